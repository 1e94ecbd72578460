"""A process that runs jobs, and that can be killed if one hangs.

It is a plain subprocess, so it can be started from a Dask worker, a notebook or a script with no
main guard. Jobs and results travel as pickles over its standard input and output.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any, NamedTuple, TypeVar

T = TypeVar("T")

_BEAT = "beat"
_GONE = "gone"
_BEAT_SECONDS = 0.25
_START_SECONDS = 300.0  # for imports and a cold cache, before a job's first heartbeat
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

_channel: IO[bytes] | None = None
_last_beat = 0.0


@dataclass(frozen=True)
class Failure:
    reason: str


class Place(NamedTuple):
    """Where a run was started, so that its jobs find the same files and modules."""

    folder: str
    import_path: list[str]

    @classmethod
    def here(cls) -> "Place":
        return cls(os.getcwd(), [os.path.abspath(entry) for entry in sys.path])

    def enter(self) -> None:
        if os.path.isdir(self.folder):  # another machine may have no such folder, and need none
            os.chdir(self.folder)
        sys.path += [entry for entry in self.import_path if entry not in sys.path]


def attempt(function: Callable[..., T], arguments: tuple[object, ...]) -> T | Failure:
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        # The user's own line says more than one deep in a library.
        users = [frame for frame in frames if "site-packages" not in frame.filename]
        frame = (users or frames)[-1]
        place = f"{os.path.basename(frame.filename)}, line {frame.lineno}"
        return Failure(f"{type(error).__name__}: {error} ({place})")


def _send(channel: IO[bytes], message: object) -> None:
    channel.write(pickle.dumps(message))
    channel.flush()


def heartbeat(*_: object) -> None:
    """Tell whoever waits for this job that it is getting on. Outside a worker it does nothing."""
    global _last_beat
    if _channel is not None and time.monotonic() - _last_beat > _BEAT_SECONDS:
        _last_beat = time.monotonic()
        _send(_channel, _BEAT)


def _listen(source: IO[bytes], messages: queue.Queue[Any], at_end: Callable[[], None]) -> None:
    try:
        while True:
            messages.put(pickle.load(source))
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        at_end()


class Worker:
    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", f"import {__name__} as worker; worker.serve()"]
        self.process: Any = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,  # so that Ctrl-C reaches only the parent, which stops it
        )
        messages = self._messages = queue.Queue[Any]()
        listening = self.process.stdout, messages, lambda: messages.put(_GONE)
        threading.Thread(target=_listen, args=listening, daemon=True).start()

    def run(
        self,
        function: Callable[..., T],
        arguments: tuple[object, ...],
        place: Place,
        timeout: float,
    ) -> T | Failure:
        """The job's result or `Failure`. Raises ChildProcessError if the process has died."""
        try:
            _send(self.process.stdin, (place, pickle.dumps((function, arguments))))
            message = self._messages.get(timeout=max(timeout, _START_SECONDS))
            while message == _BEAT:
                message = self._messages.get(timeout=timeout + _BEAT_SECONDS)
        except queue.Empty:
            self.stop()
            return Failure(f"It hung: there was no progress for {timeout:g} s (see --timeout).")
        except OSError:
            message = _GONE
        if message == _GONE:
            self.stop()
            raise ChildProcessError(f"Its process died, with exit code {self.process.returncode}.")
        return message[0]

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


def _run(job: bytes) -> object:
    function, arguments = pickle.loads(job)
    return function(*arguments)


def serve() -> None:
    global _channel, _last_beat
    # What a job prints goes to standard error, and it finds nothing to read.
    source = os.fdopen(os.dup(0), "rb")
    _channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    jobs = queue.Queue[tuple[Place, bytes]]()
    threading.Thread(target=_listen, args=(source, jobs, lambda: os._exit(0)), daemon=True).start()
    while True:
        place, job = jobs.get()
        place.enter()
        _last_beat = 0.0
        _send(_channel, [attempt(_run, (job,))])
