"""Running jobs in other processes, on this machine or on a Dask cluster.

A `Pool` hands each job to a thread, either of its own or of a Dask worker. That thread passes the
job on to a subprocess, which can be killed if the job hangs. `process.py` has one such subprocess,
and `processes.py` keeps the subprocesses of all the threads.
"""

TIMEOUT = 120.0  # the seconds that a job may go without progress, unless another limit is given
