"""Running jobs: in this process, over this machine's cores, or over a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from typing import TYPE_CHECKING

from dpsgym import checks
from dpsgym.workers import TIMEOUT
from dpsgym.workers.process import Failure, T, Worker, attempt

if TYPE_CHECKING:
    from distributed import Client

_workers: dict[int, Worker] = {}  # by thread
_closed: set[int] = set()  # threads whose pool has been shut


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _guarded(
    function: Callable[..., T], arguments: tuple[object, ...], timeout: float
) -> T | Failure:
    """Run a job in this thread's own worker. If that dies, a new one tries once more."""
    thread, reason = threading.get_ident(), "The run was stopped."
    for _ in range(2):
        if thread in _closed:
            break
        if thread not in _workers or _workers[thread].process.poll() is not None:
            _workers[thread] = Worker()
        try:
            return _workers[thread].run(function, arguments, timeout)
        except ChildProcessError as error:
            reason = str(error)
    return Failure(reason)


class Pool:
    """Runs jobs, each of which gives its result or a `Failure`.

    Args:
        jobs: worker processes, capped at the usable cores so that no two compete for one. None
            runs in this process, where a job that hangs cannot be stopped.
        cluster: the address of a Dask scheduler. Give each of its workers one thread a core.
        timeout: the seconds that a job may go without progress.
    """

    def __init__(
        self, jobs: int | None = None, cluster: str | None = None, timeout: float = TIMEOUT
    ) -> None:
        self.timeout, self.size = checks.positive("timeout", timeout), 1
        self._executor: Executor | None = None
        self._client: Client | None = None
        self._threads: list[int] = []
        self._is_closed = False
        if cluster is not None:
            self._client = _connect(cluster)
            self._executor = self._client.get_executor(pure=False)
            self.size = max(1, sum(self._client.nthreads().values()))
        elif jobs is not None:
            self.size = min(checks.whole("jobs", jobs, 1, 4096), usable_cores())
            self._executor = ThreadPoolExecutor(self.size, initializer=self._enrol)

    def _enrol(self) -> None:
        self._threads.append(threading.get_ident())

    @property
    def is_inline(self) -> bool:
        return self._executor is None

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[object, ...]]
    ) -> Iterator[tuple[int, T | Failure]]:
        """Each task's index and outcome, as they finish."""
        if self._executor is None:
            yield from ((k, attempt(function, task)) for k, task in enumerate(tasks))
            return
        submit = self._executor.submit
        futures = {
            submit(_guarded, function, task, self.timeout): k for k, task in enumerate(tasks)
        }
        for future in as_completed(futures):
            outcome = attempt(future.result, ())
            self._refuse_if_closed()  # a job cut short by closing has not failed
            yield futures[future], outcome

    def _refuse_if_closed(self) -> None:
        if self._is_closed:
            raise RuntimeError("The pool was closed.")

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        if self._executor is None:
            return
        if self._client is not None:
            self._executor.shutdown(wait=False)
            self._client.close()
        else:
            _closed.update(self._threads)
            for thread in self._threads:
                if worker := _workers.get(thread):
                    worker.stop()
            self._executor.shutdown()
            _closed.difference_update(self._threads)
            for thread in self._threads:
                _workers.pop(thread, None)


def _connect(address: str) -> "Client":
    checks.installed("A cluster", ".[cluster]", "distributed")
    from distributed import Client

    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give its address, such as tcp://127.0.0.1:8786."
        ) from error
