"""Running jobs in other processes, on this machine or on a Dask cluster."""

TIMEOUT = 120.0  # seconds without progress
