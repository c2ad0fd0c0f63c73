"""Run, fit, ask the goal, and run again."""

import logging
import math
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_svecchia.errors import InputError, StoreError, silenced
from dask_svecchia.estimators.loading import load
from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.halting import halting_pool
from dask_svecchia.progress import compiling_only, shown_on, thread_initializer
from dask_svecchia.studies.campaign.emulating import Emulation
from dask_svecchia.studies.campaign.goals.goal import Goal, Knowledge, Round, Standing
from dask_svecchia.studies.campaign.keys import blaming
from dask_svecchia.studies.campaign.plan import Plan
from dask_svecchia.studies.campaign.register import DONE, MODEL, WAITING, Register
from dask_svecchia.studies.campaign.running import Dispatcher
from dask_svecchia.studies.resuming.sources import digest

Value = TypeVar("Value")

logger = logging.getLogger("dask_svecchia")


class Ending(NamedTuple):
    """Where a campaign stopped."""

    standing: Standing | None  # if it has a goal, and runs enough to judge it
    progress: list[dict[str, Any]]
    exhausted: str = ""  # why no further run could be chosen


@dataclass(eq=False)
class Fitter:
    """Fits each set of runs once. The model in the folder counts, if it is of the same."""

    register: Register
    plan: Plan
    executor: Executor
    work_dir: Path
    latest: tuple[str, Any] = "", None

    @property
    def emulation(self) -> Emulation:
        assert self.register.layout
        goal = self.plan.goal
        with blaming(f"goal.{goal.key}" if goal else "goal"):
            return Emulation.of(self.register.layout, goal.outputs if goal else ())

    def fitted(self, stop: int) -> Any:
        register, settings = self.register, self.plan.settings
        if (identity := self.emulation.identity(register, stop, settings)) != self.latest[0]:
            model = None
            if identity == register.facts.get("model"):
                with suppress(StoreError, InputError):
                    model = load(register.folder / MODEL)
            with silenced():  # the last model's warnings are given at the end
                model = model or self.emulation.fit(
                    register, stop, settings, self.executor, self.work_dir
                )
            self.latest = identity, model
        return self.latest[1]


class Loop:
    """Each round is a function of the runs before it, so a kill changes nothing but the time."""

    def __init__(self, plan: Plan, dispatcher: Dispatcher, fitter: Fitter) -> None:
        self._plan, self._dispatcher, self._fitter = plan, dispatcher, fitter
        self._register = dispatcher.register
        self._last = self._register.earlier + plan.runs  # no run from this one on is made
        self._inputs = len(plan.ranges.domain.free) if plan.ranges else 0
        self._noted = False

    def run(self) -> Ending:
        plan, register = self._plan, self._register
        self._dispatcher.add(np.flatnonzero(register.status[: self._last] == WAITING))
        if plan.design is not None and len(
            x := plan.design[len(register.designed) :][: self._room]
        ):
            self._add(x, design=True)
        if plan.goal:
            return self._pursue(plan.goal)
        if plan.design is None and self._room:
            self._add(plan.hypercube(self._room, register.size))
        self._dispatcher.finish(self._last)
        return Ending(None, [])

    @property
    def _room(self) -> int:
        return max(0, self._last - self._register.size)

    def _add(self, x: Any, **facts: Any) -> None:
        self._dispatcher.add(self._register.add(x, **facts))

    def _pursue(self, goal: Goal) -> Ending:
        plan, register = self._plan, self._register
        if not self._explore(goal):
            return Ending(None, [])
        lag, exhausted = plan.overlap, ""
        while True:
            lag = lag and self._room > 0 and "progress" in register.rounds[-1]
            stop = register.rounds[-2]["ends"] if lag else register.size
            self._dispatcher.finish(min(stop, self._last))
            known = self._meanwhile(self._knowledge, goal, stop)
            standing = self._meanwhile(goal.assess, known)
            progress = {"runs": known.runs, **standing.progress}
            self._dispatcher.standing = standing.words
            if not known.rounds or known.rounds[-1].progress["runs"] != known.runs:
                logger.info("After %s runs: %s.", f"{known.runs:,}", standing.words)
            if standing.reached or standing.hopeless or exhausted or not self._room:
                if not lag:
                    return Ending(standing, [*map(dict, known.history), progress], exhausted)
                lag = False
                continue
            try:
                x = self._meanwhile(standing.choose, self._room)
            except InputError as error:  # such as that every possible run has been made
                exhausted = str(error)
                continue
            self._note_idle(len(x))
            self._add(plan.columns.coded(x), goal=self._question(goal), progress=progress)
            lag = plan.overlap

    def _explore(self, goal: Goal) -> bool:
        """Run hypercubes until a model can be fitted. Says whether one can."""
        plan, register = self._plan, self._register
        first = plan.initial or goal.first(self._inputs, plan.runs)
        if plan.design is None and not register.size - register.earlier and first > register.size:
            self._add(plan.hypercube(min(first - register.size, self._room), register.size))
        while not any("progress" in each for each in register.rounds):
            self._check_names()
            self._dispatcher.finish(self._last)
            done = int(np.sum(register.status == DONE))
            if done >= max(2, min(first, max(first // 2, self._inputs + 2))):
                break
            if not self._room:
                return done >= 2
            wanted = math.ceil((first - done) * min(register.size / max(done, 1), 4))
            self._add(plan.hypercube(min(wanted, self._room), register.size))
        return True

    def _check_names(self) -> None:
        """Refuse a goal about no output as soon as the outputs are known."""
        register = self._register
        while not register.layout and (register.status[: self._last] == WAITING).any():
            self._dispatcher.step()
        if register.layout:
            self._fitter.emulation  # noqa: B018

    def _question(self, goal: Goal) -> str:
        return digest(
            goal.key, goal.question, [each.name for each in self._fitter.emulation.quantities]
        )

    def _knowledge(self, goal: Goal, stop: int) -> Knowledge:
        plan, register, fitter = self._plan, self._register, self._fitter
        assert plan.ranges
        starts, question = [0, *(each["ends"] for each in register.rounds)], self._question(goal)
        rounds = [
            Round(np.arange(starts[k], each["ends"]), each["progress"], register.memo(k))
            for k, each in enumerate(register.rounds)
            if each.get("goal") == question
        ]
        shutil.rmtree(folder := register.memo(len(register.rounds)), ignore_errors=True)
        model = fitter.fitted(stop)
        # A study's tasks would wait behind the runs, and a small model needs no cluster.
        executor = fitter.executor.local if model.as_surrogate().runs.in_memory else fitter.executor
        parts = fitter.emulation, model, plan.ranges, rounds, folder, plan.batch, plan.runs
        return Knowledge(register, stop, *parts, plan.seed, executor)

    def _note_idle(self, runs: int) -> None:
        places = self._dispatcher.stream.places
        if runs < min(places, self._room) and not (self._noted or self._plan.batch):
            self._noted = True
            logger.info(
                "Note: a round has %d runs, and there is room for %d at once; to use it, put "
                "batch: %d in the plan.",
                *(runs, places, places),
            )

    def _meanwhile(self, work: Callable[..., Value], *arguments: Any) -> Value:
        """`work(*arguments)`, quietly, while any runs that are under way go on."""

        def quietly() -> Value:
            with silenced(), shown_on(compiling_only()):
                return work(*arguments)

        if not (self._register.status[: self._last] == WAITING).any():
            return quietly()
        with halting_pool(1, thread_initializer()) as pool:
            future = pool.submit(quietly)
            while not future.done():
                self._dispatcher.step(0.02)
            return future.result()
