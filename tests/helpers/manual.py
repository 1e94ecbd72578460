"""A way to run the Python blocks of a page of the manual."""

import re


def run_page(name, code, capsys):
    """The Python blocks of a page of the manual must print figures, and no NaN."""
    exec(compile(code, name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert "nan" not in printed
