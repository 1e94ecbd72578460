"""The connection to a Dask cluster, whose failures are never put down to an agent."""

import contextlib
import math
import time

from distributed import Client

from dpsgym.experiments.workers import processes

_CONNECT_SECONDS = 10  # the wait for the scheduler, on connecting and on closing


class Cluster:
    """A connection to a Dask scheduler.

    Args:
        patience: how many seconds the cluster may be without any worker.
    """

    def __init__(self, address: str, patience: float) -> None:
        self.address = address
        self._patience = patience
        self._empty_since = math.inf  # when it was first seen with no worker, if it has none
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answers at {address} ({error}). Start one with "
                "`dask scheduler`, and give its address, such as tcp://127.0.0.1:8786."
            ) from error
        self.executor = self._client.get_executor(pure=False)

    def lost(self, cause: object) -> ConnectionError:
        """Return the error to raise when the cluster itself has failed."""
        return ConnectionError(
            f"The Dask cluster at {self.address} failed ({cause}). Nothing was recorded of the "
            "unfinished jobs. Start it again, and repeat the command."
        )

    def threads(self) -> int:
        """Return how many threads the workers have in all."""
        if self._client.status != "running":
            raise self.lost("its scheduler has gone")
        try:
            return sum(self._client.nthreads().values())
        except (OSError, AttributeError) as error:  # A client drops its scheduler as it closes.
            raise self.lost("its scheduler has gone") from error

    def check(self) -> None:
        """Raise ConnectionError if the scheduler has gone, or has had no worker for too long.

        Call this regularly while jobs are waiting.
        """
        if self.threads():
            self._empty_since = math.inf
            return
        self._empty_since = min(self._empty_since, time.monotonic())
        if time.monotonic() - self._empty_since > self._patience:
            raise ConnectionError(
                f"The Dask cluster at {self.address} has had no worker for {self._patience:.0f} s. "
                f"Start one with `dask worker {self.address}`, or wait longer with --timeout."
            )

    def close(self, run_id: str) -> None:
        """Stop a run's worker processes on every machine, and disconnect."""
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                self.executor.shutdown(wait=False)
                self._client.run(processes.stop, run_id, on_error="ignore")
        with contextlib.suppress(OSError):
            self._client.close(timeout=_CONNECT_SECONDS)
