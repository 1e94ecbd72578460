"""Tables, messages and progress bars. Nothing that is printed is read as markup."""

import argparse
import contextlib
import io
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from dpsgym.reports.formats import one_line, without_empty_columns

_json_stream: TextIO | None = None


def _plain(text: str) -> str:
    return "\n".join(map(one_line, text.split("\n")))


def _print(text: str, stream: TextIO | None) -> None:
    """If the reader has gone, as `head` does, the command still finishes its work."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(text: str) -> None:
    _print(_plain(text), sys.stdout)


def warn(text: str) -> None:
    _print(_plain(text), sys.stderr)


@contextlib.contextmanager
def output(*, as_json: bool) -> Iterator[None]:
    """No sign is too rare to print. Beside JSON, what users' code prints goes to standard error."""
    global _json_stream
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _json_stream = sys.stdout
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        yield


def show_json(content: object) -> None:
    _print(json.dumps(content, indent=1), _json_stream)


def show_table(table: Sequence[Sequence[str]], *, wrap: bool = False) -> None:
    """Columns that are empty in every row are left out. Figures are never cut short."""
    header, *rows = without_empty_columns(table)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for title in header:
        grid.add_column(Text(title if wrap else "\n".join(title.rsplit(" ", 1))), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_plain(cell)) for cell in row))
    console = Console(width=None if wrap else 10_000, highlight=False)
    with console.capture() as captured:  # Rich itself would exit with 1 at a closed pipe
        console.print(grid)
    _print(captured.get().removesuffix("\n"), sys.stdout)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda done, total: None
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def keywords_of(arguments: argparse.Namespace, scenario: str | None) -> dict[str, Any]:
    return ({} if scenario is None else {"scenario": scenario}) | dict(arguments.keywords)


def workers_of(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("jobs", "cluster", "timeout")}
