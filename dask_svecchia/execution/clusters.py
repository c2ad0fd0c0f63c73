"""From a user's choice of where to run, to an executor that is cleaned up afterwards."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor

# SLURM sends the first at the walltime, and a dropped login the second, which Windows lacks.
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def open_executor(
    *,
    n_jobs: int | None = -1,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    cluster: str | Path | None = None,
    wait: float | None = None,
    work_dir: str | Path | None = None,
) -> Iterator[Executor]:
    """An executor on local threads, on local worker processes or on a cluster.

    A cluster started here is closed, and its jobs cancelled, when the block ends, by an error,
    Ctrl-C, SIGTERM or SIGHUP too. Inside the block its client is Dask's default.

    Parameters
    ----------
    n_jobs : int or None
        Threads in this process, counted as in scikit-learn: -1 is every core.
    workers : int, optional
        Start this many local processes of one thread each. TLS keeps other users out.
    memory_limit : str or int, optional
        The memory of each of `workers`, such as "1GB". By default they share the machine's.
    cluster : str or Path, optional
        A YAML file as ``svecchia cluster`` prints, or the address or scheduler file of a
        running Dask scheduler, which is left running.
    wait : float, optional
        Seconds to wait for the scheduler, or with no worker, before raising `ClusterError`. By
        default it is Dask's setting ``svecchia.wait``, or else 600.
    work_dir : str or Path, optional
        A folder that every worker can see, for temporary TLS keys. By default, the current one.

    Examples
    --------
    >>> with open_executor(n_jobs=2) as executor:
    ...     executor.map(abs, [-1, -2, 3])
    [1, 2, 3]
    """
    if workers is not None and cluster is not None:
        raise InputError("--workers and --cluster both say where to run; give only one.")
    if memory_limit is not None and workers is None:
        raise InputError(
            "--memory-limit applies to local workers; add --workers, or use a cluster file."
        )
    if wait is not None and not wait > 0:
        raise InputError(f"--wait is {wait}; give a positive number of seconds.")
    local = Executor.for_jobs(n_jobs)
    if workers is None and cluster is None:
        with _unwinding_on_signals():
            yield local
        return

    # Importing distributed takes longer than a small fit.
    from dask_svecchia.execution.clients import open_client
    from dask_svecchia.execution.settings import LocalSettings, checked, read_cluster

    if cluster is not None:
        target = read_cluster(cluster)
    else:
        memory = {} if memory_limit is None else {"memory": memory_limit}
        target = checked(LocalSettings, {"workers": workers, **memory}, "the options")
    with _unwinding_on_signals(), open_client(target, wait, work_dir) as client:
        yield Executor(local.threads, client)


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Turn a request to stop into an exit that runs clean-up code.

    A signal that is ignored, as SIGHUP is under nohup, or that has a handler, is left alone.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = [s for s in _STOPS if in_main_thread and signal.getsignal(s) == signal.SIG_DFL]

    def stop(number: int, _: object) -> None:
        # The terminal and the shell each send a hang-up, and the second must not cut the clean-up.
        if not unwinding:
            unwinding.append(number)
            sys.exit(128 + number)

    unwinding: list[int] = []
    for each in ours:
        signal.signal(each, stop)
    try:
        yield
    finally:
        for each in ours:
            signal.signal(each, signal.SIG_DFL)
