"""Write the parts of the docs that come from the code and the results: make docs"""

import re
from pathlib import Path

import plant_pages
import result_tables

import dpsgym

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"<!-- generated: (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def filled(path):
    def block(found):
        return (
            f"<!-- generated: {found[1]} -->\n\n{result_tables.BLOCKS[found[1]]()}\n\n<!-- end -->"
        )

    return BLOCK.sub(block, path.read_text(encoding="utf-8"))


def texts():
    pages = {ROOT / f"docs/plants/{name}.md": plant_pages.page(name) for name in dpsgym.PLANTS}
    pages[ROOT / "docs/plants/index.md"] = plant_pages.index()
    return pages | {path: filled(path) for path in (ROOT / "README.md", ROOT / "docs/results.md")}


if __name__ == "__main__":
    for path, text in texts().items():
        path.write_text(text, encoding="utf-8")
    for name in dpsgym.PLANTS:
        plant_pages.picture(name, ROOT / f"docs/plants/{name}.png")
