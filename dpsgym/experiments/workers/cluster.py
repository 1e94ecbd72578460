"""A Dask cluster, whose failures are never put down to an agent."""

import contextlib
import math
import time

from distributed import Client

from dpsgym.experiments.workers import processes

_CONNECT_SECONDS = 10


class Cluster:
    """`patience` is how many seconds it may be without any worker."""

    def __init__(self, address: str, patience: float) -> None:
        self.address = address
        self._patience = patience
        self._empty_since = math.inf
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answers at {address} ({error}). Start one with "
                "`dask scheduler`, and give its address, such as tcp://127.0.0.1:8786."
            ) from error
        self.executor = self._client.get_executor(pure=False)

    def lost(self, cause: object) -> ConnectionError:
        return ConnectionError(
            f"The Dask cluster at {self.address} failed ({cause}). Nothing was recorded of the "
            "unfinished jobs. Start it again, and repeat the command."
        )

    def threads(self) -> int:
        if self._client.status != "running":
            raise self.lost("its scheduler has gone")
        try:
            return sum(self._client.nthreads().values())
        except (OSError, AttributeError) as error:  # the client drops its scheduler as it closes
            raise self.lost("its scheduler has gone") from error

    def check(self) -> None:
        """While jobs are waiting."""
        self._empty_since = math.inf if self.threads() else min(self._empty_since, time.monotonic())
        if time.monotonic() - self._empty_since > self._patience:
            raise ConnectionError(
                f"The Dask cluster at {self.address} has had no worker for {self._patience:.0f} s. "
                f"Start one with `dask worker {self.address}`, or wait longer with --timeout."
            )

    def close(self, run: str) -> None:
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                self.executor.shutdown(wait=False)
                self._client.run(processes.stop, run, on_error="ignore")
        with contextlib.suppress(OSError):
            self._client.close(timeout=_CONNECT_SECONDS)
