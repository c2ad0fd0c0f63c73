"""How the workers that we start are set up, on this machine or in a batch job."""

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # glibc returns large arrays to the system once they are freed, and keeps a bounded pool for
    # small ones. With Dask's own threshold, every array over 128 kB is paged in afresh.
    "MALLOC_MMAP_THRESHOLD_": str(4 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(32 * 2**20),
}

DASK_CONFIG = {
    # A worker's memory is nearly all a running task's arrays and the cache, which Dask cannot
    # spill. A worker that paused to let it fall would never resume. Results are still spilled if
    # they pile up, and the nanny still restarts a worker that reaches its limit.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    # Only the dashboard reads the profile.
    "distributed.worker.profile.enabled": False,
    # Ticks only notice a stalled event loop. At Dask's 50 a second they take 2% of a laptop.
    "distributed.admin.tick.interval": "500ms",
    # Only the dashboard needs the load so often. The nanny watches memory by itself.
    "distributed.admin.system-monitor.interval": "5s",
    # Dask's web pages ask for no credentials, even under TLS.
    "distributed.worker.http.routes": [],
    "distributed.scheduler.http.routes": [],
}

PRIVATE_HTTP = "127.0.0.1:0"
"""Dask opens an HTTP port even with no pages to serve, so it is kept to loopback."""

SCHEDULER_OPTIONS = {"dashboard": False, "dashboard_address": PRIVATE_HTTP}
