"""A passing line on a terminal that says what a slow first run is waiting for."""

import contextlib
import multiprocessing
import sys
from collections.abc import Iterator

_shown: list[str] = []


def _write(text: str) -> None:
    stream = sys.stderr
    if stream is not None and stream.isatty() and multiprocessing.parent_process() is None:
        print(f"\r{text:<72}\r", end="", file=stream, flush=True)


def begin(what: str) -> None:
    _shown.append(f"dpsgym: {what}, which is done once...")
    _write(_shown[-1])


def end() -> None:
    del _shown[-1:]
    _write(_shown[-1] if _shown else "")


@contextlib.contextmanager
def waiting_for(what: str) -> Iterator[None]:
    begin(what)
    try:
        yield
    finally:
        end()
