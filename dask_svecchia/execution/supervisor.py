"""Runs one child, and ends all that descends from it once it or its owner has gone.

This is a script of the standard library and psutil, started by `hosts.py`. It outlives an owner
that is killed outright, which is when nobody else could clean up.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

POLL_SECONDS = 0.05
SETTLING_SECONDS = 1.0
"""A batch system signals the processes of a job one by one, and has reached them all by then."""

_GRACE_SECONDS = 1.0  # in which a launcher such as mpirun can end its ranks on other nodes
_PR_SET_CHILD_SUBREAPER = 36
_STOPPING = ("SIGTERM", "SIGKILL", "SIGINT", "SIGHUP")


def adopt_orphans() -> None:
    """On Linux, keep as descendants even those whose parents exit, as a daemon's does."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def end_descendants(pid: int) -> None:
    """Ask all below this process to stop, and kill those that have not within a second."""
    import psutil

    def living() -> list[psutil.Process]:
        found = []
        with suppress(psutil.Error):
            for each in psutil.Process(pid).children(recursive=True):
                with suppress(psutil.Error):
                    found += [each] * (each.status() != psutil.STATUS_ZOMBIE)
        return found

    start, known = time.monotonic(), set[psutil.Process]()
    while (left := living()) and (waited := time.monotonic() - start) < 5 * _GRACE_SECONDS:
        for each in left:
            with suppress(psutil.Error):
                if waited > _GRACE_SECONDS:
                    each.kill()
                elif each not in known:
                    each.terminate()
        known.update(left)
        time.sleep(0.01)


def end_group(leader: int) -> None:
    """Where orphans are not adopted, their process group still finds most of them."""
    if sys.platform not in ("linux", "win32"):
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def was_stopped(code: int) -> bool:
    """Whether an exit code is that of a process which was told to stop, or of its shell."""
    numbers = [getattr(signal, name) for name in _STOPPING if hasattr(signal, name)]
    return -code in numbers or code - 128 in numbers


def _supervise(owner: int, token: Path, command: list[str]) -> None:
    if hasattr(signal, "pthread_sigmask"):  # local workers block some, and children inherit that
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    adopt_orphans()
    child = subprocess.Popen(command, start_new_session=True)
    try:
        while child.poll() is None:
            if (os.name == "posix" and os.getppid() != owner) or not token.exists():
                return
            time.sleep(POLL_SECONDS)
        time.sleep(SETTLING_SECONDS * was_stopped(child.returncode))
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        end_descendants(os.getpid())
        end_group(child.pid)
    with suppress(OSError):
        os.write(1, pickle.dumps(("died", child.returncode)))


if __name__ == "__main__":
    _supervise(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
