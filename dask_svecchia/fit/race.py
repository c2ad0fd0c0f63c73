"""Estimate the candidates of a search from the same runs, and test them on the same others."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.threads import shared_map
from dask_svecchia.fit import climbs, starts
from dask_svecchia.fit.delegation import delegated
from dask_svecchia.fit.diagonal import best_diagonal
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.selection import Candidate, Witnesses, flattery
from dask_svecchia.fit.sketch import COARSE
from dask_svecchia.fit.starts import Start
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.parts.part import Part
from dask_svecchia.model.solvers.all_runs import AllRuns

Found = Candidate[Estimate]

_SEARCHING = "Searching for a model"
_RUNS, _EACH = 2000, 200  # the second is for each input
_BUDGET = 6  # evaluations for a part, on 5,000 runs; fewer runs can afford more
_DENSE = 1000  # up to so many runs, one factor of them all is the cheaper test
_LIKELIER = 0.1  # the risk that a nat of likelihood for each run excuses


@dataclass(frozen=True, eq=False)
class Race:
    """Candidates are estimated from the first `size` runs of the sample, and tested on its last."""

    problem: Problem
    size: int
    ignored: set[Part] = field(default_factory=set)  # those that the likelihood had no use for

    @classmethod
    def among(cls, problem: Problem, size: int) -> "Race":
        """On some of `size` runs, since candidates gain far more from steps than from runs."""
        few = max(_RUNS, _EACH * int(problem.extent.varies[:-1].sum()))
        return cls(problem, few if size > 1.5 * few else size)

    @property
    def workers(self) -> Executor | None:
        return self.problem.workers

    def portable(self) -> "Race":
        return Race(self.problem.portable(), self.size)

    @property
    def level(self) -> float:
        """The gain in a step, in nats a run, at which a candidate has come far enough."""
        return min(max(self.problem.settings.effort.least_gain / self.size, climbs.ROUGH), COARSE)

    @property
    def tested(self) -> int:
        """How many runs candidates are tested on."""
        return min(self.problem.settings.effort.choice_runs, len(self.problem.sample.row))

    @delegated(_SEARCHING)
    def started(self, fresh: Collection[str]) -> Estimate:
        """From the plain start, with any of `starts.FRESH`."""
        problem = self.problem
        if problem.settings.choose_nu:
            problem = problem.having(nu=math.inf if starts.SHORT in fresh else 2.5)
        return climbs.plain(problem, self.size, fresh, self.level)[1]

    def entered(self, found: Estimate, start: str = "", parent: Found | None = None) -> Found:
        """One that has `started`, as a candidate."""
        names = start, starts.FRESH.get(start, "")
        if start == starts.SHORT and self.problem.settings.choose_nu:
            names = smoothness_in_words(math.inf)
        return _candidate(found, self._evidence(found), *names, parent)

    def along(self, base: Found, parts: Sequence[Part]) -> list[Found]:
        """Add each part in turn. One that predicts no better stays, since it may with the next."""
        steps, last = [], base.model
        for part in parts:
            if (new := self._with_part(last, part)) is not None:
                steps.append((last := new, part))
        found = [base]
        for (new, part), evidence in zip(
            steps, shared_map(self._evidence, [new for new, _ in steps]), strict=True
        ):
            found.append(_candidate(new, evidence, part.name, part.description, found[-1]))
        return found[1:]

    def _with_part(self, old: Estimate, part: Part) -> Estimate | None:
        """None if the part has nothing to move, or gains no more than it would by chance."""
        start = starts.with_part(self.problem, old.as_start(), part)
        if part.limits and len(start.free.names) == len(old.free.names):
            return None
        new = self._climbed(old, start, start.free, _BUDGET, part.description)
        if merit(new) > merit(old):
            return new
        self.ignored.add(part)
        return None

    def with_smoothness(self, base: Found, nu: float) -> Found:
        """What is noise at one smoothness can be a weak input's effect at another."""
        old, (name, words) = base.model, smoothness_in_words(nu)
        start = starts.with_smoothness(old.as_start(), nu)
        start = start if old.free.parts else starts.loosened(start)
        moving = Free({array: old.free[array] for array in climbs.SCALES})
        new = self._climbed(old, start, moving, _BUDGET / 2, words)
        return _candidate(new, self._evidence(new), name, words, base)

    @delegated(_SEARCHING)
    def finished(self, size: int, finalist: Found) -> Found:
        """In its place, the same model after the rest of the steps, on all `size` runs."""
        objective = self.problem.on_sample(self.size, finalist.model.parameters.active)
        objective.reorder(finalist.model.parameters.inputs)
        found = climbs.finished(self.problem, objective, finalist.model, size)
        toll = finalist.toll + _toll(finalist.model, found)
        return replace(finalist, model=found, evidence=self._evidence(found, size), toll=toll)

    @delegated(_SEARCHING)
    def _climbed(
        self, old: Estimate, start: Start, moving: Free, budget: float, words: str
    ) -> Estimate:
        new = maximise(
            self.problem.on_sample(self.size, start.parameters.active),
            start.parameters,
            moving,
            self.problem.settings.max_iter,
            level=self.level,
            budget=budget * (5000 / self.size) ** 0.25,
            label=f"Trying {words}",
        )
        return new._replace(free=start.free).after(old.iterations)

    @delegated(_SEARCHING)
    def _evidence(self, found: Estimate, size: int | None = None) -> Witnesses:
        """On a model that was estimated from `size` runs, if not from the race's."""
        problem, drawn, count = self.problem, len(self.problem.sample.row), self.tested
        sites = problem.held_out(slice(-count, None), found.parameters)
        process = problem.process(found.parameters)
        if problem.extent.size <= _DENSE and problem.settings.extended and not problem.grouped:
            process = process.changed(solver=AllRuns())
        seen = max((size or self.size) - drawn + count, 0) / count
        flattered = flattery(len(found.free.names), found.likelihood.runs) ** seen
        return best_diagonal(problem, process, sites).evidence._replace(flattery=flattered)


def _candidate(
    found: Estimate, evidence: Witnesses, name: str, words: str, parent: Found | None
) -> Found:
    toll = parent.toll + _toll(parent.model, found) if parent else 0.0
    return Candidate(found, evidence, name, words, parent, toll)


def _toll(old: Estimate, new: Estimate) -> float:
    """One or two runs can decide an RMSE, while all of them have a say in the likelihood."""
    before, after = (merit(each) / each.likelihood.runs for each in (old, new))
    return 0.0 if new.saturated else _LIKELIER * (before - after)


def merit(found: Estimate) -> float:
    """Its likelihood, less the nat that each parameter would gain by chance."""
    return found.likelihood.value - len(found.free.names)


def smoothness_in_words(nu: float) -> tuple[str, str]:
    """The name of its trial, and its description."""
    return f"nu={nu}", "the squared exponential" if math.isinf(nu) else f"smoothness {nu}"
