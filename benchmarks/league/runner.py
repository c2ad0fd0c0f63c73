"""Hands fits to worker processes, each on one thread and with one entrant's code."""

import os
import pickle
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import Any

from benchmarks.league.cases import Data, Recipe
from benchmarks.league.entrants import Entrant, EntrantError
from benchmarks.league.formulas import hill
from benchmarks.league.results import Fit, Results

_THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA")
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGKILL, signal.SIGHUP)
_WARM_UP = Recipe(hill, 2, 60).case("warm-up", "")


class Stopped(Exception):
    """A worker was ended from outside, which says nothing of its fit."""


class Worker:
    """A process that runs `worker.py` with the package in `code`."""

    def __init__(self, code: Path) -> None:
        one_thread = {f"{name}_NUM_THREADS": "1" for name in _THREADS}
        self.process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("worker.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | one_thread | {"PYTHONPATH": str(code)},
        )

    def warm_up(self, entrant: Entrant) -> None:
        """Check that the code is the entrant's, and pay for imports and compiling."""
        assert self.process.stdout
        try:
            imported = pickle.load(self.process.stdout)
        except EOFError:
            raise EntrantError(f"The package of {entrant.name} cannot be imported.") from None
        if not Path(imported).is_relative_to(entrant.code):
            raise EntrantError(f"{entrant.name} imported {imported}, and not {entrant.code}.")
        if failure := self.ask(_WARM_UP.data, entrant.settings, 0).get("failure"):
            raise EntrantError(f"{entrant.name} cannot fit the simplest case. {failure}")

    def ask(self, data: Data, settings: dict[str, Any], seed: int) -> dict[str, Any]:
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump((tuple(data), settings, seed), self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (EOFError, BrokenPipeError):
            status = self.process.wait()
        if -status in _STOPS:
            raise Stopped(f"A worker got {signal.Signals(-status).name}; run again to resume.")
        cause = "ran out of time" if -status == signal.SIGPROF else f"died with status {status}"
        return {"failure": f"The process {cause}."}


class Workers:
    """Keeps warm workers for each entrant, and starts another when all are busy or dead."""

    def __init__(self) -> None:
        self._idle: defaultdict[str, list[Worker]] = defaultdict(list)
        self._started: list[Worker] = []

    def prepare(self, entrant: Entrant) -> None:
        self._idle[entrant.name].append(self._start(entrant))

    def measure(self, fit: Fit) -> dict[str, Any]:
        idle = self._idle[fit.entrant.name]
        try:
            worker = idle.pop()
        except IndexError:
            worker = self._start(fit.entrant)
        figures = worker.ask(fit.case.data, fit.entrant.settings, fit.seed)
        if worker.process.poll() is None:
            idle.append(worker)
        return figures

    def kill(self) -> None:
        for worker in self._started:
            worker.process.kill()

    def close(self) -> None:
        self.kill()
        for worker in self._started:
            with suppress(BrokenPipeError), worker.process:
                pass

    def _start(self, entrant: Entrant) -> Worker:
        self._started.append(worker := Worker(entrant.code))
        worker.warm_up(entrant)
        return worker


def run(fits: Sequence[Fit], results: Results, jobs: int) -> Iterator[tuple[Fit, dict[str, Any]]]:
    """Make the fits, `jobs` at once, and yield each when it has been recorded."""
    workers, threads = Workers(), ThreadPoolExecutor(jobs)
    try:
        # One worker for each copy of the package compiles it, and the others load its work.
        list(threads.map(workers.prepare, {f.entrant.code: f.entrant for f in fits}.values()))
        pending = {threads.submit(workers.measure, fit): fit for fit in fits}
        for future in as_completed(pending):
            results.add(pending[future], future.result())
            yield pending[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.kill()
        threads.shutdown()
        workers.close()
