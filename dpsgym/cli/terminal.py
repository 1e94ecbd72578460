"""Tables, messages and progress bars. Nothing that is printed is read as markup."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from dpsgym._support import status
from dpsgym.reports.formats import one_line, without_empty_columns

UNLIMITED_WIDTH = 10_000  # of a table that must not wrap, in characters

# The real standard output, which `output` keeps for the JSON while other text is diverted.
_json_stream: TextIO | None = None


def _printable(text: str) -> str:
    """Replace the signs that would steer a terminal, but keep the line breaks."""
    return "\n".join(one_line(line) for line in text.split("\n"))


def _print(text: str, stream: TextIO | None) -> None:
    """Print text. If the reader has gone, as `head` does, the command still finishes its work."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(text: str) -> None:
    """Print text to standard output."""
    _print(_printable(text), sys.stdout)


def warn(text: str) -> None:
    """Print text to standard error."""
    _print(_printable(text), sys.stderr)


@contextlib.contextmanager
def output(*, as_json: bool) -> Iterator[None]:
    """Set up standard output for the length of a command.

    A sign that the terminal cannot encode is printed as an escape. With `as_json`, everything but
    `show_json` goes to standard error, so that what users' code prints cannot spoil the JSON.
    """
    global _json_stream
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _json_stream = sys.stdout
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        yield


def show_json(content: object) -> None:
    """Print JSON to the real standard output."""
    _print(json.dumps(content, indent=1), _json_stream)


def show_table(table: Sequence[Sequence[str]], *, wrap: bool = False) -> None:
    """Print a header and its rows, without the columns that are empty in every row.

    With `wrap`, the cells wrap to fit the terminal. Without it they are never broken or cut short,
    and each title's last word goes on a second line, to keep the columns narrow.
    """
    header, *rows = without_empty_columns(table)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for title in header:
        heading = title if wrap else "\n".join(title.rsplit(" ", 1))
        grid.add_column(Text(heading), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_printable(cell)) for cell in row))
    console = Console(width=None if wrap else UNLIMITED_WIDTH, highlight=False)
    with console.capture() as captured:  # Rich itself would exit with 1 at a closed pipe.
        console.print(grid)
    _print(captured.get().removesuffix("\n"), sys.stdout)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the total, which moves a bar if there is a terminal."""
    console = Console(stderr=True)
    if status.is_quiet() or not console.is_terminal:
        with status.waiting_for(title.lower(), once=False) as advance:
            yield advance
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(title, total=None)

        def describe(text: str) -> None:
            bar.update(task, description=escape(one_line(text)) or title)

        with status.shown_by(describe):
            yield lambda done, total: bar.update(task, completed=done, total=total)
