"""Running jobs: in this process, over this machine's cores, or over a Dask cluster."""

import os
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from dpsgym._support import checks
from dpsgym.experiments.workers import TIMEOUT, processes
from dpsgym.experiments.workers.process import Failure, Place, T, attempt

if TYPE_CHECKING:
    from dpsgym.experiments.workers.cluster import Cluster

_CHECK_SECONDS = 1.0


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """Runs jobs, each of which gives its result or a `Failure`. A failure of the pool is raised.

    Args:
        jobs: worker processes, capped at the usable cores so that no two compete for one. None
            runs in this process, where a job that hangs cannot be stopped.
        cluster: the address of a Dask scheduler. Give each of its workers one thread a core.
        timeout: the seconds that a job may go without progress. A cluster may be without workers
            for a sixth of that.
    """

    def __init__(
        self, jobs: int | None = None, cluster: str | None = None, timeout: float = TIMEOUT
    ) -> None:
        self.timeout = checks.positive("timeout", timeout)
        self.size = 1
        self._executor: Executor | None = None
        self._cluster: Cluster | None = None
        self._run = uuid.uuid4().hex
        self._is_closed = False
        if cluster is not None:
            checks.installed("A cluster", ".[cluster]", "distributed")
            from dpsgym.experiments.workers import cluster as dask

            self._cluster = dask.Cluster(cluster, self.timeout / 6)
            self._executor = self._cluster.executor
            self.size = max(1, self._cluster.threads())
        elif jobs is not None:
            self.size = min(checks.whole("jobs", jobs, 1, 4096), usable_cores())
            self._executor = ThreadPoolExecutor(self.size)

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
        self._check()
        finished = queue.Queue[Future[T | Failure]]()
        place = Place.here()
        indices = {}
        for k, task in enumerate(tasks):
            future = self._executor.submit(
                processes.work, self._run, function, task, place, self.timeout
            )
            indices[future] = k
            future.add_done_callback(finished.put)
        while indices:
            try:
                future = finished.get(timeout=_CHECK_SECONDS)
            except queue.Empty:
                self._check()
            else:
                yield indices.pop(future), self._outcome(future)

    def _outcome(self, future: Future[T]) -> T:
        self._refuse_if_closed()  # a job cut short by closing has not failed
        try:
            return future.result()
        except Exception as error:
            if self._cluster:
                raise self._cluster.lost(repr(error)) from error
            raise

    def _refuse_if_closed(self) -> None:
        if self._is_closed:
            raise RuntimeError("The pool was closed.")

    def _check(self) -> None:
        self._refuse_if_closed()
        if self._cluster:
            self._cluster.check()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        if self._cluster:
            self._cluster.close(self._run)
        elif self._executor:
            processes.stop(self._run)
            self._executor.shutdown(cancel_futures=True)
