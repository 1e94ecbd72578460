"""The logger `dpsgym.status`, which says on standard error what a wait of over two seconds is for.

A record of level INFO says what is going on, and one of level DEBUG that nothing is. A terminal has
one line, which is written over. A file, or a notebook, gets a new line now and then. Nothing is
shown if the environment variable DPSGYM_QUIET is set.
"""

import contextlib
import logging
import math
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

PATIENCE = 2.0  # seconds that a wait lasts before it is shown
LONGEST_PAUSE = 0.5  # seconds between two waits that count as one
FILE_INTERVAL = 10.0  # the fewest seconds between two lines of a file
_LINE_WIDTH = 72

log = logging.getLogger("dpsgym.status")
_waiting: list[list[str]] = []  # for each wait in progress its message, with the innermost last


def is_quiet() -> bool:
    """Return whether the user has asked not to be told of waits."""
    return bool(os.environ.get("DPSGYM_QUIET"))


class _Display(logging.Handler):
    """The handler that shows the latest record, once the wait has lasted long enough.

    Attributes:
        shown_by: what takes every message in place of standard error, if anything does.
    """

    def __init__(self) -> None:
        super().__init__()
        self.shown_by: Callable[[str], None] | None = None
        self._text = ""
        self._is_on_screen = False
        self._idle_since = -math.inf
        self._due = 0.0  # when the next text may be shown
        self._timer: threading.Timer | None = None

    def emit(self, record: logging.LogRecord) -> None:
        is_worker = multiprocessing.parent_process() is not None  # Those would all write at once.
        if is_worker or is_quiet() or not sys.stderr:
            return
        text = record.getMessage() if record.levelno > logging.DEBUG else ""
        if self.shown_by:
            self.shown_by(text)
        elif text:
            self._show_when_due(text)
        else:
            self._clear()

    def _show_when_due(self, text: str) -> None:
        now = time.monotonic()
        if not self._text and now - self._idle_since > LONGEST_PAUSE:
            self._due = now + PATIENCE
        self._text = text
        if now >= self._due:
            self._show()
        elif self._timer is None:
            self._timer = threading.Timer(self._due - now, self._show)
            self._timer.daemon = True
            self._timer.start()

    def _show(self) -> None:
        with self.lock or contextlib.nullcontext(), contextlib.suppress(OSError, ValueError):
            self._stop_timer()
            if not self._text:
                return
            line = f"dpsgym: {self._text}..."
            if sys.stderr.isatty():
                self._write_over(line)
            else:
                self._due = time.monotonic() + FILE_INTERVAL
                print(line, file=sys.stderr, flush=True)

    def _clear(self) -> None:
        self._stop_timer()
        self._text = ""
        self._idle_since = time.monotonic()
        if self._is_on_screen:
            self._write_over("")

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _write_over(self, line: str) -> None:
        print(f"\r{line[:_LINE_WIDTH]:<{_LINE_WIDTH}}\r", end="", file=sys.stderr, flush=True)
        self._is_on_screen = bool(line)


_display = _Display()
log.addHandler(_display)
log.setLevel(logging.DEBUG)
log.propagate = False  # otherwise a program's own handlers would print every compilation


def end_of(what: str) -> None:
    """Say that something is done, and what the enclosing wait is for, if there is one."""
    log.debug("done %s", what)
    for (message,) in _waiting[-1:]:
        log.info("%s", message)


@contextlib.contextmanager
def waiting_for(what: str, *, once: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Show `what` during the block, and yield a function that takes the work done and its total.

    With `once`, the message adds that the work is done only once.
    """
    wait = [f"{what}, which is done once" if once else what]

    def advance(done: int, total: int) -> None:
        wait[0] = f"{what}, {done:,} of {total:,} done"
        log.info("%s", wait[0])

    _waiting.append(wait)
    log.info("%s", wait[0])
    try:
        yield advance
    finally:
        # Waits in threads, or in generators, need not end in the order in which they began.
        _waiting[:] = [other for other in _waiting if other is not wait]
        end_of(what)


@contextlib.contextmanager
def shown_by(show: Callable[[str], None]) -> Iterator[None]:
    """Give each message to `show` during the block. It gets an empty text when a wait ends."""
    _display.shown_by = show
    try:
        yield
    finally:
        _display.shown_by = None
