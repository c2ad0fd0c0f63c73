"""What the loop asks of a goal, and what it tells one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.campaign.emulating import Emulation
from dask_svecchia.studies.campaign.inputs import Ranges
from dask_svecchia.studies.campaign.keys import Keys
from dask_svecchia.studies.campaign.register import Register
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.request import LOG, REAL
from dask_svecchia.studies.report.studies import StudySection
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of


class Round(NamedTuple):
    """One that this goal chose."""

    runs: Integers
    progress: Mapping[str, Any]  # as it stood when they were chosen
    folder: Path  # what the goal kept then


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The runs before `stop`, and their emulator. Any later runs are under way."""

    register: Register
    stop: int
    emulation: Emulation
    estimator: Any
    ranges: Ranges
    rounds: Sequence[Round]  # with those that are under way
    folder: Path  # for what the goal keeps with its next round
    batch: int | None  # the size of that round, if the plan gives one
    budget: int
    seed: int
    executor: Executor

    @cached_property
    def model(self) -> Surrogate:
        return surrogate_of(self.estimator)

    @property
    def runs(self) -> int:
        return int(np.count_nonzero(self.register.status[: self.stop]))

    @property
    def history(self) -> list[Mapping[str, Any]]:
        """The progress at each smaller number of runs."""
        found = {each.progress["runs"]: each.progress for each in self.rounds}
        return [progress for runs, progress in found.items() if runs < self.runs]

    @property
    def pending(self) -> pd.DataFrame | None:
        """The runs under way, but for any at a level that the model has yet to see."""
        table = self.register.columns.frame(self.register.x[self.stop :])
        for name, levels in self._levels.items():
            table = table[table[name].isin(levels)]
        return table if len(table) else None

    @property
    def pending_points(self) -> Floats:
        """The same, with the model's codes."""
        if self.pending is None:
            return self.register.x[:0]
        return self.model.queries(self.pending, False).load().x

    def round_size(self, least: int, parts: int) -> int:
        """The plan's batch, or one of so many parts of the runs so far. Few fits then suffice.

        It does not depend on the workers, so neither do the runs.
        """
        return self.batch or max(least, self.register.size // parts)

    def points(self, x: Floats) -> Floats:
        """Stored inputs, with the model's codes."""
        return self.model.queries(self.register.columns.frame(x), False).load().x

    def domain(self) -> Domain:
        """The plan's inputs, as the model knows them."""
        request = self.request()
        correlation, constraints = request.pop("correlation"), request.pop("constraints")
        domain = Domain.of(self.model, **request, executor=self.executor)
        return domain.correlated(correlation).constrained(constraints)

    def y(self, runs: Integers) -> Floats:
        """Some runs' values of the cells that the model predicts."""
        return self.register.y(runs)[:, self.emulation.cells[self.emulation.predicted(self.model)]]

    def name(self, output: str) -> str:
        return self.emulation.name_in(self.model, output)

    def request(self, laws: bool = True) -> dict[str, Any]:
        """The plan's inputs, as arguments of a study. Without `laws`, they become bounds."""
        ranges, domain = self.ranges, self.ranges.domain
        bounds, kinds = dict(ranges.bounds), dict(ranges.kinds)
        for k, name in enumerate(domain.names):
            if name in ranges.distributions and not laws:
                bounds[name] = domain.low[k], domain.high[k]
            if name in bounds and name not in kinds:
                logged = domain.logged[k] or ranges.over_decades(name)
                kinds[name] = "whole" if domain.grain[k] else LOG if logged else REAL
        kinds |= self._levels
        parts = {"bounds": bounds, "kinds": kinds}
        parts |= {"distributions": dict(ranges.distributions)} if laws else {}
        inputs = self.model.inputs
        best = {inputs.names[each.input] for each in inputs.categories if each.default is not None}
        found = {k: {n: v for n, v in part.items() if n not in best} for k, part in parts.items()}
        # Even an empty correlation says that the runs' own is not meant.
        return (
            found
            | {"constraints": ranges.constraints}
            | ({"correlation": ranges.correlation} if laws else {})
        )

    @property
    def _levels(self) -> dict[str, list[Any]]:
        """Of each input of text, those that the model knows."""
        inputs, listed = self.model.inputs, self.register.columns.levels
        known = {inputs.names[each.input]: each for each in inputs.categories}
        return {n: [e for e in own if known[n].find(e) is not None] for n, own in listed.items()}


@dataclass(frozen=True, eq=False)
class Standing:
    """How far a goal is."""

    progress: dict[str, Any]  # plain values; the report draws "value", with any "low" and "high"
    words: str  # for the status line
    choose: Callable[[int], pd.DataFrame]  # the next round, given the most runs that are left
    reached: str = ""  # why, if it is
    hopeless: str = ""  # why more runs would not help, if they would not
    result: Any = None  # the study's own
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # to be written, by name
    pages: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)  # what writes each
    warnings: Sequence[str] = ()


class Goal:
    """All its state comes back in `Knowledge`, so it resumes as it would have gone on."""

    key: ClassVar[str]
    overlaps: ClassVar[bool] = True  # it can choose runs while others are under way

    measure: str  # what "value" is, for an axis
    caption: str  # of the picture of it
    target: float | None = None
    logarithmic: bool = True
    sources: tuple[Path, ...] = ()  # files that it reads

    def __init__(self, keys: Keys, ranges: Ranges) -> None:
        """From the mapping `goal`."""

    @property
    def outputs(self) -> Sequence[str]:
        """Those that it is about; none if it is about all."""
        raise NotImplementedError

    @property
    def constraints(self) -> Mapping[str, Any]:
        """Linear ones, which every run must keep."""
        return {}

    @property
    def question(self) -> Any:
        """Plain values, which change if its earlier progress no longer holds."""
        raise NotImplementedError

    def first(self, inputs: int, budget: int) -> int:
        """The size of the first design, for so many inputs that vary."""
        return max(10, min(8 * inputs, budget // 4), 2 * inputs + 2)

    def assess(self, known: Knowledge) -> Standing:
        raise NotImplementedError

    def sections(self, result: Any) -> list[StudySection]:
        """Of the report, on the last standing's result."""
        raise NotImplementedError


def options_of(keys: Keys, key: str, main: str, others: Sequence[str]) -> tuple[Keys, str]:
    """A goal's keys, and which holds its main value. Options go beside that, or within it."""
    keys = Keys.of(keys.values, keys.path, keys.folder, (key, *others))
    if not (isinstance(value := keys.get(key), Mapping) and main in value):
        return keys, key
    inner, beside = (
        keys.within(key, (main, *others)),
        {k: keys.values[k] for k in others if k in keys},
    )
    return Keys({**beside, **inner.values}, inner.path, inner.folder), main
