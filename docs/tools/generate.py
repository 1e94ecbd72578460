"""Write the parts of the docs that come from the code, the results and the benchmarks: make docs"""

import json
import re
from pathlib import Path

import plant_pages
import result_tables

import dpsgym
from dpsgym.experiments import listing
from dpsgym.reports import formats

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"<!-- generated: ((\w+)(, last row)?) -->\n.*?<!-- end -->", re.DOTALL)


def table(name):
    """Return a table from the leaderboard's results, or else the one that a benchmark has kept."""
    if name in result_tables.TABLES:
        return [*result_tables.TABLES[name]()]
    return json.loads((ROOT / f"benchmarks/measured/{name}.json").read_bytes())


def filled(path):
    """Return a page's text with each generated block written anew."""

    def replaced(match):
        label, name, only_last_row = match.groups()
        rows = table(name)
        if only_last_row:
            rows = [rows[0], rows[-1]]
        return f"<!-- generated: {label} -->\n\n{formats.markdown(rows)}\n\n<!-- end -->"

    return BLOCK.sub(replaced, path.read_text(encoding="utf-8"))


def texts():
    """Return the text that each page should have, by its path."""
    pages = {ROOT / f"docs/plants/{name}.md": plant_pages.page(name) for name in dpsgym.PLANTS}
    pages[ROOT / "docs/plants/index.md"] = plant_pages.index()
    pages[listing.KEPT] = listing.text_to_keep()
    return pages | {path: filled(path) for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


if __name__ == "__main__":
    for path, text in texts().items():
        path.write_text(text, encoding="utf-8")
    for name in dpsgym.PLANTS:
        plant_pages.picture(name, plant_pages.shown_agents(name), ROOT / f"docs/plants/{name}.png")
    plant_pages.picture("CounterFlowPFR", ["pid", "nmpc", "dpc"], ROOT / "docs/under-control.png")
    delays = {"hidden.actuators.Tj.delay": [0, 0.1, 0.2, 0.3, 0.4]}
    (ROOT / "docs/sweep.png").unlink(missing_ok=True)  # It may be from another machine.
    dpsgym.sweep("PFR", ["pid", "nmpc", "dpc"], delays).plot(ROOT / "docs/sweep.png")
