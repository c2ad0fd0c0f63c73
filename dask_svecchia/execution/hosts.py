"""Processes that run code which may crash or hang, and whose whole tree ends with their owner.

A host is a Python process under a supervisor. It is given one callable, and then calls it with each
request. It lasts until it is closed, its owner dies, or its token, a file, is removed.
"""

import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from dask_svecchia.errors import SvecchiaError
from dask_svecchia.execution import supervisor

_SERVE = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"import {__name__} as hosts; hosts.serve()"
)


class HostDied(Exception):
    """The code that it ran ended the process, with this exit code."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


class HostStalled(Exception):
    """It was taken to hang, and has been ended."""


class HostStopped(Exception):
    """It was ended from outside, which says nothing of the code that it ran."""


class Host:
    """One host. After any of the errors above it is closed."""

    def __init__(self, served: Any, token: Path, environment: Mapping[str, str]) -> None:
        watched = [str(os.getpid()), str(token), sys.executable, "-BP", "-c", _SERVE]
        self._process = subprocess.Popen(
            [sys.executable, "-P", supervisor.__file__, *watched],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **environment},
            start_new_session=True,
        )
        self._replies = SimpleQueue[tuple[str, Any]]()
        threading.Thread(target=self._listen, daemon=True).start()
        self._send([str(Path(each).absolute()) for each in sys.path])
        self._send(served)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, request: Any, stalled: Callable[[], bool] = bool) -> Any:
        """What the callable returns. Meanwhile `stalled` is asked many times a second."""
        self._send(request)
        try:
            while True:
                with suppress(Empty):
                    kind, value = self._replies.get(timeout=supervisor.POLL_SECONDS)
                    break
                if stalled():
                    raise HostStalled
            if kind == "returned":
                return value
            raise {"raised": value, "died": HostDied(value)}.get(kind, HostStopped())
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self.alive:
            if os.name != "posix":  # where the supervisor gets no chance to
                supervisor.end_descendants(self._process.pid)
            self._process.terminate()
        self._process.wait()

    def _send(self, message: Any) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):  # it has ended, and the listener says how
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()

    def _listen(self) -> None:
        assert self._process.stdout
        with suppress(OSError, EOFError, pickle.UnpicklingError), self._process:
            while True:
                self._replies.put(pickle.load(self._process.stdout))
        self._replies.put(("stopped", None))


def serve() -> None:
    """The host's own loop. What its code reads or prints never meets these pipes."""
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    served = pickle.load(requests)
    with suppress(EOFError, BrokenPipeError):
        # Nothing more is sent before the first reply, so the old buffer is left empty.
        request, requests = pickle.load(requests), os.fdopen(os.dup(0), "rb")
        for stream in 0, 1:
            os.dup2(os.open(os.devnull, os.O_RDWR), stream)
        while True:
            try:
                reply = "returned", served(request)
            except (SvecchiaError, OSError) as error:
                reply = "raised", error
            except Exception:
                reply = "raised", RuntimeError(traceback.format_exc())
            replies.write(pickle.dumps(reply))
            replies.flush()
            request = pickle.load(requests)
