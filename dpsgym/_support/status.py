"""The logger `dpsgym.status`, which shows on a terminal what a slow first run is waiting for."""

import contextlib
import logging
import multiprocessing
import sys
from collections.abc import Iterator

log = logging.getLogger("dpsgym.status")
_waiting: list[str] = []  # the messages of the waits in progress, with the innermost last


class _StatusLine(logging.Handler):
    """A handler that shows the latest record on one line of a terminal. DEBUG clears the line."""

    def emit(self, record: logging.LogRecord) -> None:
        if not sys.stderr or not sys.stderr.isatty():
            return
        if multiprocessing.parent_process() is not None:  # workers would write over each other
            return
        text = f"dpsgym: {record.getMessage()}..." if record.levelno > logging.DEBUG else ""
        # The padding erases what is left of the previous text.
        print(f"\r{text:<72}\r", end="", file=sys.stderr, flush=True)


log.addHandler(_StatusLine())
log.setLevel(logging.DEBUG)
log.propagate = False  # otherwise a program's own handlers would print every compilation


@contextlib.contextmanager
def waiting_for(what: str, *, once: bool = True) -> Iterator[None]:
    """Show `what` on the status line during the block, and then the enclosing wait's text again.

    With `once`, the line adds that the work is done only once.
    """
    _waiting.append(f"{what}, which is done once" if once else what)
    log.info("%s", _waiting[-1])
    try:
        yield
    finally:
        _waiting.pop()
        log.debug("done %s", what)
        if _waiting:
            log.info("%s", _waiting[-1])
