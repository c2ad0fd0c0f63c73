"""Processes that stand in for threads, where work spends much of its time in the interpreter.

Nobody waits for one to start, and whatever one fails to do is done by the thread that asked. So a
short job pays nothing, an error is raised where the caller can see it, and a machine that allows
no further process is only slower. One that has just started takes over from the latest of the
threads that queue for the interpreter, so work must be safe to halt and begin again.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import cloudpickle

from dask_svecchia.execution.halting import Halted, check_wanted, heed
from dask_svecchia.execution.threads import crew
from dask_svecchia.limits import room_for

Item = TypeVar("Item")
Result = TypeVar("Result")

DELAY = 0.5
"""The seconds that a job must last before it gets subprocesses."""

_BYTES, _GLANCE = 500e6, 0.05  # a subprocess's memory; the seconds between looks for a halt


def python_process(function: Callable[[], None]) -> "subprocess.Popen[bytes]":
    """A new interpreter that calls a module's function. The user's script is not run again."""
    if getattr(sys, "frozen", False) or not sys.executable:
        raise OSError("There is no interpreter to start.")
    code = f"from {function.__module__} import {function.__name__} as f; f()"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )


@contextmanager
def offloaded(function: Callable[[Item], Result], most: int) -> Iterator[Callable[[Item], Result]]:
    """`function`, which up to `most` of the threads that call it at once hand to a process."""
    subprocesses = _Subprocesses(function, most)
    try:
        yield subprocesses
    finally:
        subprocesses.dismiss()


class _Subprocesses:
    def __init__(self, function: Callable[[Any], Any], most: int) -> None:
        self.function, self.over, self.lock = function, threading.Event(), threading.Lock()
        self.processes: list[subprocess.Popen[bytes]] = []
        self.idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
        self.working: list[threading.Event] = []  # what would relieve each thread at work here
        self.couriers = ThreadPoolExecutor(most + 1)  # they block on pipes, in callers' stead
        if most:
            self.couriers.submit(self._recruit, most)

    def __call__(self, item: Any) -> Any:
        with suppress(Empty):
            process = self.idle.get_nowait()
            answer = self.couriers.submit(self._ask, process, item)
            while not wait([answer], _GLANCE).done:
                check_wanted()
            if answer.exception() is None:
                return answer.result()
            process.kill()
            check_wanted()
        with suppress(Halted):
            return copy_context().run(self._until_relieved, item)
        check_wanted()
        return self(item)

    def dismiss(self) -> None:
        with self.lock:
            self.over.set()
        for process in self.processes:
            process.kill()
        self.couriers.shutdown()
        for process in self.processes:
            with suppress(OSError), process:  # which closes its pipes, and waits
                pass

    def _until_relieved(self, item: Any) -> Any:
        heed(relief := threading.Event())
        with self.lock:
            self.working.append(relief)
        try:
            return self.function(item)
        finally:
            with self.lock, suppress(ValueError):
                self.working.remove(relief)

    def _recruit(self, most: int) -> None:
        if self.over.wait(DELAY):
            return
        packed = cloudpickle.dumps(self.function)
        for _ in range(room_for(most, _BYTES)):
            with self.lock:
                if self.over.is_set():
                    return
                self.processes.append(process := python_process(serve))
                self.couriers.submit(self._brief, process, packed)

    def _brief(self, process: "subprocess.Popen[bytes]", packed: bytes) -> None:
        self._ask(process, packed)
        with self.lock:
            if len(self.working) > 1:
                self.working.pop().set()

    def _ask(self, process: "subprocess.Popen[bytes]", message: Any) -> Any:
        assert process.stdin and process.stdout
        pickle.dump(message, process.stdin)
        process.stdin.flush()
        answer = pickle.load(process.stdout)
        self.idle.put(process)
        return answer


def serve() -> None:
    """A subprocess's life: take the function, then answer each item until the pipe closes."""
    questions, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed gets among the answers
    function, answer = pickle.loads(pickle.load(questions)), None
    with crew(1):
        while True:
            cloudpickle.dump(answer, answers)
            answers.flush()
            answer = function(pickle.load(questions))
