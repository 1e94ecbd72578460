"""Keeping a benchmark's table in measured/, from where `make docs` puts it into the manual."""

import json
from pathlib import Path

from dpsgym._support import files
from dpsgym.reports import formats

FOLDER = Path(__file__).parent / "measured"


def keep(name, table):
    """Print and save a table, which is a header and then rows of text."""
    rows = list(table)
    print(formats.aligned(rows), end="\n\n", flush=True)
    lines = ",\n".join(f" {json.dumps(row, ensure_ascii=False)}" for row in rows)
    files.write_text(FOLDER / f"{name}.json", f"[\n{lines}\n]\n")
