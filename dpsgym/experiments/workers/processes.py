"""The worker processes of each run, as kept by the process that starts them.

That process is the user's own, or a Dask worker. A **run** is the life of one `Pool`. Each run gets
new worker processes, and so reads the user's code afresh.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence

from dpsgym.experiments.workers.process import Failure, RunOrigin, T, Worker

_ATTEMPTS = 2  # A process may die through no fault of its job, so a second one is tried.

_lock = threading.Lock()
_workers: dict[str, dict[int, Worker]] = {}  # by the run's id, then by thread
_stopped_runs: set[str] = set()
_started_ahead: list[Worker] = []


@contextlib.contextmanager
def started_ahead(count: int, names: Sequence[str]) -> Iterator[None]:
    """Start workers for the first pool in the block, which get ready while this process does.

    Args:
        names: of the plants and agents that the jobs will need.
    """
    warm_up = ["dpsgym.experiments.warming_up:load", *names]
    _started_ahead.extend(Worker(warm_up) for _ in range(count))
    try:
        yield
    finally:
        while _started_ahead:
            _started_ahead.pop().stop()


def _this_threads_worker(run_id: str) -> Worker:
    """Return this thread's worker, and start one if it has none that is alive."""
    with _lock:
        if run_id in _stopped_runs:
            raise InterruptedError("The run was stopped.")
        by_thread = _workers.setdefault(run_id, {})
        thread = threading.get_ident()
        if thread not in by_thread or not by_thread[thread].is_alive:
            by_thread[thread] = _started_ahead.pop() if _started_ahead else Worker()
        return by_thread[thread]


def work(
    run_id: str,
    function: Callable[..., T],
    arguments: tuple[object, ...],
    origin: RunOrigin,
    timeout: float,
) -> T | Failure:
    """Run a job in this thread's own worker. If that dies, a new worker tries once more."""
    for _ in range(_ATTEMPTS):
        try:
            return _this_threads_worker(run_id).run(function, arguments, origin, timeout)
        except ChildProcessError as error:
            reason = str(error)
    return Failure(reason)


def stop(run_id: str) -> None:
    """Kill a run's workers, and let it start no more."""
    with _lock:
        _stopped_runs.add(run_id)
        workers = _workers.pop(run_id, {})
    for worker in workers.values():
        worker.stop()
