"""Write the parts of the docs that come from the code, the results and the benchmarks: make docs"""

import json
import re
from pathlib import Path

import plant_pages
import result_tables

import dpsgym
from dpsgym.reports import formats

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"<!-- generated: ((\w+)(, last row)?) -->\n.*?<!-- end -->", re.DOTALL)


def table(name):
    """From the leaderboard's results, or else one that a benchmark has kept."""
    if name in result_tables.TABLES:
        return [*result_tables.TABLES[name]()]
    return json.loads((ROOT / f"benchmarks/measured/{name}.json").read_bytes())


def filled(path):
    def replaced(found):
        rows = table(found[2])
        shown = formats.markdown([rows[0], rows[-1]] if found[3] else rows)
        return f"<!-- generated: {found[1]} -->\n\n{shown}\n\n<!-- end -->"

    return BLOCK.sub(replaced, path.read_text(encoding="utf-8"))


def texts():
    pages = {ROOT / f"docs/plants/{name}.md": plant_pages.page(name) for name in dpsgym.PLANTS}
    pages[ROOT / "docs/plants/index.md"] = plant_pages.index()
    return pages | {path: filled(path) for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


if __name__ == "__main__":
    for path, text in texts().items():
        path.write_text(text, encoding="utf-8")
    for name in dpsgym.PLANTS:
        plant_pages.picture(name, plant_pages.shown_agents(name), ROOT / f"docs/plants/{name}.png")
    plant_pages.picture("CounterFlowPFR", ["pid", "nmpc", "dpc"], ROOT / "docs/under-control.png")
