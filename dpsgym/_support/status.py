"""What a slow first run is waiting for: the logger `dpsgym.status`, which a terminal shows."""

import contextlib
import logging
import multiprocessing
import sys
from collections.abc import Iterator

log = logging.getLogger("dpsgym.status")
_waiting: list[str] = []


class _PassingLine(logging.Handler):
    """A record at INFO stays on one line until the next record, and one at DEBUG clears it."""

    def emit(self, record: logging.LogRecord) -> None:
        if sys.stderr and sys.stderr.isatty() and multiprocessing.parent_process() is None:
            text = f"dpsgym: {record.getMessage()}..." if record.levelno > logging.DEBUG else ""
            print(f"\r{text:<72}\r", end="", file=sys.stderr, flush=True)


log.addHandler(_PassingLine())
log.setLevel(logging.DEBUG)
log.propagate = False  # or a program's own handlers would print every compilation


@contextlib.contextmanager
def waiting_for(what: str, *, once: bool = True) -> Iterator[None]:
    """Once it is done, the line goes back to what was being waited for before."""
    _waiting.append(f"{what}, which is done once" if once else what)
    log.info("%s", _waiting[-1])
    try:
        yield
    finally:
        _waiting.pop()
        log.debug("done %s", what)
        if _waiting:
            log.info("%s", _waiting[-1])
