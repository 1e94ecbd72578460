"""A process that runs jobs, and that can be killed if one hangs.

It is a plain subprocess, so it can be started from a Dask worker, a notebook or a script with no
main guard. Jobs and results travel as pickles over its standard input and output. `Worker` is the
parent's end, and `serve` is the child's.
"""

import enum
import os
import pickle
import pkgutil
import queue
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple, TypeVar, cast

T = TypeVar("T")

_HEARTBEAT_SECONDS = 0.25  # the least time between two heartbeats
_START_SECONDS = 300.0  # for imports and a cold cache, before a job's first heartbeat
# There is a worker for each core, so none of them should start threads for linear algebra.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_STDIN = 0
_STDOUT = 1
_STDERR = 2

# These two are set only in a worker process.
_to_parent: IO[bytes] | None = None
_last_heartbeat = 0.0


@dataclass(frozen=True)
class Failure:
    """The outcome of a job that raised an error, hung, or killed its process."""

    reason: str


class RunOrigin(NamedTuple):
    """Where a run was started, so that its jobs find the same files and modules."""

    folder: str
    import_path: list[str]

    @classmethod
    def here(cls) -> "RunOrigin":
        """Return this process's working folder and import path."""
        return cls(os.getcwd(), [os.path.abspath(entry) for entry in sys.path])

    def enter(self) -> None:
        """Move this process to the folder, and extend its import path."""
        if os.path.isdir(self.folder):  # Another machine may have no such folder, and need none.
            os.chdir(self.folder)
        sys.path += [entry for entry in self.import_path if entry not in sys.path]


class _WorkerEvent(enum.Enum):
    """What the parent may learn of a worker, other than a job's outcome."""

    HEARTBEAT = enum.auto()
    GONE = enum.auto()


def attempt(function: Callable[..., T], arguments: tuple[object, ...]) -> T | Failure:
    """Call a function. An error, or a call of `sys.exit`, becomes a `Failure` with its place."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        # The user's own line says more than one deep in a library.
        users_frames = [frame for frame in frames if "site-packages" not in frame.filename]
        frame = (users_frames or frames)[-1]
        place = f"{os.path.basename(frame.filename)}, line {frame.lineno}"
        return Failure(f"{type(error).__name__}: {error} ({place})")


def heartbeat(*_: object) -> None:
    """Tell whoever waits for this job that it is getting on. Outside a worker it does nothing.

    It ignores any arguments, so that it can serve as a `progress` callback.
    """
    global _last_heartbeat
    if _to_parent is not None and time.monotonic() - _last_heartbeat > _HEARTBEAT_SECONDS:
        _last_heartbeat = time.monotonic()
        _send(_to_parent, _WorkerEvent.HEARTBEAT)


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _listen(pipe: IO[bytes], messages: queue.Queue[T], at_end: Callable[[], None]) -> None:
    """Start a thread that queues a pipe's messages, and calls `at_end` when the pipe closes."""

    def read() -> None:
        try:
            while True:
                messages.put(pickle.load(pipe))
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            at_end()

    threading.Thread(target=read, daemon=True).start()


class Worker:
    """A subprocess that runs one job at a time.

    Args:
        warm_up: a function, as "module:name", and its arguments. The process calls it before its
            first job, and ignores any error.
    """

    def __init__(self, warm_up: Sequence[str] = ()) -> None:
        # With -P, no file in the working folder can stand in for a module that is imported.
        code = f"import {__name__} as worker; worker.serve()"
        command = [sys.executable, "-P", "-c", code, *warm_up]
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,  # so that Ctrl-C reaches only the parent, which stops it
        )
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._to_child = self._process.stdin
        messages = queue.Queue[object]()
        self._messages = messages
        _listen(self._process.stdout, messages, at_end=lambda: messages.put(_WorkerEvent.GONE))

    @property
    def is_alive(self) -> bool:
        """Whether the process is still running."""
        return self._process.poll() is None

    def run(
        self,
        function: Callable[..., T],
        arguments: tuple[object, ...],
        origin: RunOrigin,
        timeout: float,
    ) -> T | Failure:
        """Return a job's result or its `Failure`. A job that hangs ends the process.

        Args:
            timeout: the seconds that may pass between two heartbeats.

        Raises:
            ChildProcessError: if the process has died.
        """
        try:
            # The job is pickled apart, since the child can load it only after entering the origin.
            _send(self._to_child, (origin, pickle.dumps((function, arguments))))
            message = self._messages.get(timeout=max(timeout, _START_SECONDS))
            while message is _WorkerEvent.HEARTBEAT:
                message = self._messages.get(timeout=timeout + _HEARTBEAT_SECONDS)
        except queue.Empty:
            self.stop()
            return Failure(f"It hung: there was no progress for {timeout:g} s (see --timeout).")
        except OSError:
            message = _WorkerEvent.GONE
        if message is _WorkerEvent.GONE:
            self.stop()
            raise ChildProcessError(f"Its process died, with exit code {self._process.returncode}.")
        return cast("T | Failure", message)

    def stop(self) -> None:
        """Kill the process, and wait until it has gone."""
        self._process.kill()
        self._process.wait()


def _run_pickled(job: bytes) -> object:
    function, arguments = pickle.loads(job)
    return function(*arguments)


def serve() -> None:
    """Run the parent's jobs. The process ends when the parent goes, even in the midst of a job."""
    global _to_parent, _last_heartbeat
    # The pipes move to descriptors of their own. What a job prints then goes to standard error,
    # and a job finds nothing to read.
    from_parent = os.fdopen(os.dup(_STDIN), "rb")
    _to_parent = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(_STDERR, _STDOUT)
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)

    jobs = queue.Queue[tuple[RunOrigin, bytes]]()
    _listen(from_parent, jobs, at_end=lambda: os._exit(0))
    if warm_up := sys.argv[1:]:
        del sys.argv[1:]  # A user's file may read its arguments.
        attempt(lambda: pkgutil.resolve_name(warm_up[0])(*warm_up[1:]), ())
    while True:
        origin, job = jobs.get()
        origin.enter()
        _last_heartbeat = 0.0  # so that the job's first heartbeat is sent at once
        _send(_to_parent, attempt(_run_pickled, (job,)))
