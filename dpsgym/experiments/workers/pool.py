"""Running jobs: in this process, over this machine's cores, or over a Dask cluster."""

import os
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from dpsgym._support import checks
from dpsgym.experiments.workers import TIMEOUT, processes
from dpsgym.experiments.workers.process import Failure, RunOrigin, T, attempt

if TYPE_CHECKING:
    from dpsgym.experiments.workers.cluster import Cluster

MAX_JOBS = 4096
_CHECK_SECONDS = 1.0  # how often a waiting pool checks that it is open, and its cluster alive
_CLUSTER_PATIENCE_DIVISOR = 6  # A cluster may be without workers for the timeout over this.


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Pool:
    """A context manager that runs jobs, each of which gives its result or a `Failure`.

    A failure of the pool itself is raised.

    Args:
        jobs: the number of worker processes, capped at the usable cores so that no two compete for
            a core. None runs the jobs in this process, where a job that hangs cannot be stopped.
        cluster: the address of a Dask scheduler. Give each of its workers one thread a core.
        timeout: the seconds that a job may go without progress. A cluster may be without workers
            for a sixth of that.

    Attributes:
        size: how many jobs can run at once.
    """

    def __init__(
        self, jobs: int | None = None, cluster: str | None = None, timeout: float = TIMEOUT
    ) -> None:
        self.timeout = checks.positive("timeout", timeout)
        self.size = 1
        self._executor: Executor | None = None
        self._cluster: Cluster | None = None
        self._run_id = uuid.uuid4().hex
        self._is_closed = False
        if cluster is not None:
            checks.installed("A cluster", ".[cluster]", "distributed")
            from dpsgym.experiments.workers import cluster as dask_cluster

            patience = self.timeout / _CLUSTER_PATIENCE_DIVISOR
            self._cluster = dask_cluster.Cluster(cluster, patience)
            self._executor = self._cluster.executor
            self.size = max(1, self._cluster.threads())
        elif jobs is not None:
            self.size = min(checks.whole("jobs", jobs, 1, MAX_JOBS), usable_cores())
            self._executor = ThreadPoolExecutor(self.size)

    @property
    def is_inline(self) -> bool:
        """Whether the jobs run in this process."""
        return self._executor is None

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[object, ...]]
    ) -> Iterator[tuple[int, T | Failure]]:
        """Call `function(*task)` for each task, and yield its index and outcome as it finishes."""
        if self._executor is None:
            for index, task in enumerate(tasks):
                yield index, attempt(function, task)
            return
        self._check_health()
        finished = queue.Queue[Future[T | Failure]]()
        origin = RunOrigin.here()
        pending = {}  # the index of each task that is unfinished, by its future
        for index, task in enumerate(tasks):
            future = self._executor.submit(
                processes.work, self._run_id, function, task, origin, self.timeout
            )
            pending[future] = index
            future.add_done_callback(finished.put)
        while pending:
            try:
                future = finished.get(timeout=_CHECK_SECONDS)
            except queue.Empty:
                self._check_health()
            else:
                yield pending.pop(future), self._outcome(future)

    def _outcome(self, future: Future[T]) -> T:
        """Return a finished job's outcome. An error here is the pool's, and not the job's."""
        self._refuse_if_closed()  # A job that was cut short by closing has not failed.
        try:
            return future.result()
        except Exception as error:
            if self._cluster:
                raise self._cluster.lost(repr(error)) from error
            raise

    def _refuse_if_closed(self) -> None:
        if self._is_closed:
            raise RuntimeError("The pool was closed.")

    def _check_health(self) -> None:
        self._refuse_if_closed()
        if self._cluster:
            self._cluster.check()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        if self._cluster:
            self._cluster.close(self._run_id)
        elif self._executor:
            processes.stop(self._run_id)
            self._executor.shutdown(cancel_futures=True)
