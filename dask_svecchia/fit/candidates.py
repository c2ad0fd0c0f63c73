"""The search for a model: which smoothnesses and optional parts are tried, and in what order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from dask_svecchia.fit import starts
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.judge import CLEARLY, Judge, Trial
from dask_svecchia.fit.obstacles import (
    OUTPUT_WARP,
    obstacles,
)
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.starts import Start
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import Objective
from dask_svecchia.model.parts import FURTHER, PARTS
from dask_svecchia.model.parts.part import Part

ROUGH = 0.002
"""Candidates are compared once their likelihood gains less than so many nats a run in a step."""

SCALES = ("ranges", "own", "spreads", "nugget", "variance")

_BUDGET, _NU_BUDGET = 10, 4  # evaluations for 5,000 runs; fewer runs can afford more
_HOPELESS = 0.2  # a smoothness that loses so many nats a run is not looked at further
_PROMISING = 0.5  # one that gains so much, and is still climbing, gets a second budget
_LADDER = (0.5, 1.5, 2.5, 3.5, math.inf)
_MOST_FURTHER = 2  # times that the levels of a category get more coordinates


def choose(problem: Problem, objective: Objective, judge: Judge) -> tuple[Estimate, list[Trial]]:
    """Try each automatic extension in turn. `objective` must not hold the judge's runs."""
    settings, search = problem.settings, _Search(problem, objective, judge)
    early = judge.best.estimate.likelihood.runs <= settings.effort.twice_smoothed
    if settings.choose_nu and early:  # transforms are found best under a smooth covariance
        search.try_smoothness([2.5], [math.inf])
    for name in settings.parts if settings.choose_warping else ():
        if not (PARTS[name].moves_output and OUTPUT_WARP in obstacles(problem)):
            search.try_part(PARTS[name])
    for _ in range(_MOST_FURTHER):
        if not search.try_part(FURTHER):
            break
    if settings.choose_nu:
        best = judge.best.estimate
        here = _LADDER.index(best.parameters.nu)
        up, down = _LADDER[here + 1 :], _LADDER[:here][::-1]
        if best.free.parts or not early:
            search.try_smoothness(up, down)
        elif best.parameters.nu == 2.5:
            search.try_smoothness(down)
    objective.reorder(judge.best.estimate.parameters.inputs)
    return judge.best.estimate, judge.trials


@dataclass
class _Search:
    """Estimates candidates, and brings them before the judge."""

    problem: Problem
    objective: Objective
    judge: Judge
    refused: dict[str | None, Estimate] = field(default_factory=dict)  # by the part's name

    def try_part(self, part: Part) -> bool:
        """Whether it stays, on the refused candidate that it `pays_with` or on the best so far."""
        judge, bases = self.judge, [([part], self.judge.best.estimate)]
        if part.pays_with in self.refused:
            bases.insert(0, ([PARTS[str(part.pays_with)], part], self.refused[part.pays_with]))
        for parts, old in bases:
            start = starts.with_part(self.problem, old.as_start(), part)
            added = len(start.free.names) - len(old.free.names)
            if part.limits and not added:  # nothing here for it to move
                continue
            new = self._fit(old, start, start.free, _BUDGET, part.description)
            if (gain := new.likelihood.value - old.likelihood.value) <= added:
                judge.hear(None, part.name, part.description)
                continue
            scored, climbing = judge.score(new), not new.converged
            if climbing and gain > _PROMISING * old.likelihood.runs and not judge.prefers(scored):
                new = self._fit(new, new.as_start(), new.free, _BUDGET, part.description)
                scored = judge.score(new)
            words = " with ".join(each.description for each in parts)
            if judge.hear(scored, "+".join(each.name for each in parts), words):
                self.refused.clear()
                return True
            self.refused[part.name] = new
        return False

    def try_smoothness(self, *walks: Sequence[float]) -> None:
        """Take the steps of a walk while they help; or, if its first does not, of the next walk.

        What is noise at one smoothness can be the effect of a weak input at another, so a plain
        model gives such inputs another chance.
        """
        for rungs in walks:
            before = self.judge.best
            for nu in rungs:
                old = self.judge.best.estimate
                start = starts.with_smoothness(old.as_start(), nu)
                start = start if old.free.parts else starts.loosened(start)
                words = "the squared exponential" if math.isinf(nu) else f"smoothness {nu}"
                moving = Free({n: old.free[n] for n in SCALES})
                new = self._fit(old, start, moving, _NU_BUDGET, words)
                loss = (old.likelihood.value - new.likelihood.value) / old.likelihood.runs
                scored = None if loss > _HOPELESS else self.judge.score(new)
                if not self.judge.hear(scored, f"nu={nu}", words):
                    break
            if self.judge.best is not before:
                return

    def _fit(self, base: Estimate, start: Start, moving: Free, budget: int, words: str) -> Estimate:
        self.objective.reorder(start.parameters.inputs)  # so a refused candidate leaves no trace
        settings, runs = self.problem.settings, base.likelihood.runs
        new = maximise(
            self.objective,
            start.parameters,
            moving,
            settings.max_iter,
            level=max(ROUGH, min(CLEARLY / runs, settings.effort.coarsest)),
            budget=budget * (5000 / runs) ** 0.25,
            label=f"Trying {words}",
        )
        return new._replace(free=start.free).after(base.iterations)
