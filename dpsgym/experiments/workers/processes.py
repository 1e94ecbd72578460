"""The worker processes of each run, as the process that starts them keeps them.

That is the user's own, or a Dask worker. Each run gets new ones, and so reads the code afresh.
"""

import threading
from collections.abc import Callable

from dpsgym.experiments.workers.process import Failure, Place, T, Worker

_lock = threading.Lock()
_workers: dict[str, dict[int, Worker]] = {}  # by run, then by thread
_stopped: set[str] = set()


def _worker(run: str) -> Worker:
    with _lock:
        if run in _stopped:
            raise InterruptedError("The run was stopped.")
        by_thread = _workers.setdefault(run, {})
        thread = threading.get_ident()
        if thread not in by_thread or by_thread[thread].process.poll() is not None:
            by_thread[thread] = Worker()
        return by_thread[thread]


def work(
    run: str,
    function: Callable[..., T],
    arguments: tuple[object, ...],
    place: Place,
    timeout: float,
) -> T | Failure:
    """Run a job in this thread's own worker. If that dies, a new one tries once more."""
    for _ in range(2):
        try:
            return _worker(run).run(function, arguments, place, timeout)
        except ChildProcessError as error:
            reason = str(error)
    return Failure(reason)


def stop(run: str) -> None:
    with _lock:
        _stopped.add(run)
        workers = _workers.pop(run, {})
    for worker in workers.values():
        worker.stop()
