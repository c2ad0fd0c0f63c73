"""A study's inputs together, as a map from the unit cube to values that can be run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.predict.extrapolation import MUCH, shortfall
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.studies.domain.assembly import Assembly
from dask_svecchia.studies.domain.copula import Copula, Correlation, Ranks, given_ranks, ranks_in
from dask_svecchia.studies.domain.detection import InputSurvey
from dask_svecchia.studies.domain.draws import Draws
from dask_svecchia.studies.domain.factors import Columns, Decades, Factor, Law, Spread
from dask_svecchia.studies.domain.fractions import Fractions
from dask_svecchia.studies.domain.limits import Constraints, limits_of
from dask_svecchia.studies.domain.polytope import Polytope
from dask_svecchia.studies.domain.request import (
    RUNS,
    Bounds,
    Distributions,
    Kinds,
    Request,
    named_inputs,
)
from dask_svecchia.surrogate.surrogate import Surrogate

REJOIN = (
    'To keep them together, pass correlation="runs" (--correlation runs); if they are independent, '
    "give their distributions."
)

_PUSHES = 30
_STRONG = 0.25  # a correlation in the runs that a study should not ignore unannounced

_NO_LAWS = (
    "No distributions were given, so the inputs are taken as spread evenly over their bounds, by "
    "default the runs' own. If they are not, pass distributions (--distribution)."
)


@dataclass(frozen=True, eq=False)
class Domain:
    """Factors set the inputs that vary, and the others are held at `low`.

    The factors are independent, but for the `copula`. A point need not meet the `polytope`'s
    inequalities; `drawing` has the ways to get those that do.
    """

    names: tuple[str, ...]
    low: Floats
    high: Floats
    factors: tuple[Factor, ...]
    notes: tuple[str, ...]  # what was inferred from the runs, which the user should be told
    categories: tuple[Category, ...]
    seen: Ranks  # the correlations in the runs, of inputs that were not both described
    copula: Copula
    polytope: Polytope

    @classmethod
    def of(
        cls,
        model: Surrogate,
        bounds: Bounds = None,
        distributions: Distributions = None,
        kinds: Kinds = None,
        executor: Executor | None = None,
    ) -> "Domain":
        """A model's training box, with inputs of the kinds in its runs, but for what is given."""
        names, box, categories = model.inputs.names, model.inputs.bounds, model.inputs.categories
        request = Request.of(names, box, bounds, distributions, kinds, categories)
        return cls._assembled(request, InputSurvey.of(model.runs, model.placed(executor)))

    @classmethod
    def given(
        cls, bounds: Bounds, distributions: Distributions = None, kinds: Kinds = None
    ) -> "Domain":
        """Exactly the inputs that are given. Those of an array are called x0, x1 and so on."""
        names = named_inputs(bounds, distributions, kinds)
        box = np.full((len(names), 2), np.nan)
        return cls._assembled(Request.of(names, box, bounds, distributions, kinds), None)

    @classmethod
    def joining(
        cls,
        names: Sequence[str],
        held: Floats,
        factors: Sequence[Factor],
        notes: Sequence[str],
        categories: Sequence[Category],
    ) -> "Domain":
        """Of independent factors. Inputs that none sets are `held`."""
        low, high = held.copy(), held.copy()
        for factor in factors:
            low[list(factor.columns)], high[list(factor.columns)] = factor.box.T
        varying = tuple(factor for factor in factors if np.ptp(factor.box, axis=1).any())
        if not varying:
            raise InputError("Every input is held fixed; give bounds to at least one.")
        ties = Copula.of({}, names), Polytope.none(len(names))
        return cls(tuple(names), low, high, varying, tuple(notes), tuple(categories), {}, *ties)

    @classmethod
    def _assembled(cls, request: Request, survey: InputSurvey | None) -> "Domain":
        assembly, categories = Assembly(request, survey), [*request.categories.values()]
        factors = list(assembly.factors())
        self = cls.joining(request.names, request.box[:, 0], factors, assembly.notes(), categories)
        seen, said = ranks_in(survey.x, self._ranked) if survey else {}, {*request.laws}
        return replace(self, seen={pair: rho for pair, rho in seen.items() if {*pair} - said})

    def correlated(self, correlation: Correlation, as_spread: bool = False) -> "Domain":
        """With these correlations. With `as_spread`, inputs drawn as in the runs keep theirs."""
        ranks: Ranks = {}
        if isinstance(correlation, str) and correlation == RUNS:
            ranks = self.seen
        elif correlation is not None:
            ranks = given_ranks(correlation, self.names, self._ranked)
        elif as_spread:
            ranks = {pair: rho for pair, rho in self.seen.items() if {*pair} <= self._spread}
        taken = ranks and not isinstance(correlation, Mapping)
        notes = (f"As in the runs, {self._pairs(ranks)}.",) if taken else ()
        # What is given of the correlations is all that is meant of them.
        seen = {} if correlation is not None else self.seen
        return replace(self, copula=Copula.of(ranks, self.names), seen=seen).noting(notes)

    def constrained(self, constraints: Constraints) -> "Domain":
        """With these linear constraints."""
        if not (limits := limits_of(constraints)):
            return self
        texts = [each.input for each in self.categories if each.is_text]
        box = np.column_stack([self.low, self.high])
        return replace(self, polytope=Polytope.of(limits, self.names, box, self.factors, texts))

    def smoothed(self) -> "Domain":
        """With a smooth law in place of each table of draws."""
        factors = (each.smoothed() if isinstance(each, Draws) else each for each in self.factors)
        return replace(self, factors=tuple(factors))

    @property
    def _ranked(self) -> list[int]:
        """The inputs that vary alone, along an order."""
        lone = (f.columns[0] for f in self.factors if len(f.columns) == 1 and f not in self.tables)
        return sorted({*lone} - {each.input for each in self.categories if each.is_text})

    @property
    def _spread(self) -> set[int]:
        return {i for i, law in self.laws.items() if isinstance(law, Spread)}

    @property
    def laws(self) -> dict[int, Any]:
        """The distributions, by position."""
        return {each.columns[0]: each.law for each in self.factors if isinstance(each, Law)}

    @property
    def tables(self) -> list[Draws]:
        return [each for each in self.factors if isinstance(each, Draws)]

    @cached_property
    def logged(self) -> Mask:
        """The inputs that lie over decades."""
        factors = (each.support if isinstance(each, Law) else each for each in self.factors)
        columns = [each.columns[0] for each in factors if isinstance(each, Decades)]
        return np.isin(range(len(self.names)), columns)

    @cached_property
    def ends(self) -> Floats:
        """(inputs, 2) where each one's values stop, which may be at infinity."""
        ends = np.column_stack([self.low, self.high])
        for i, law in self.laws.items():
            ends[i] = np.where(np.isinf(tips := law.ppf(np.array([0.0, 1.0]))), tips, ends[i])
        return ends

    @property
    def free(self) -> Integers:
        """The positions of the inputs that vary."""
        return np.flatnonzero(self.low < self.high)

    @property
    def grain(self) -> Floats:
        """Each input's usual step from one value to the next; 0 if it is continuous."""
        steps = np.zeros(len(self.names))
        for factor in self.factors:
            steps[list(factor.columns)] = factor.grain
        return steps

    @property
    def parts(self) -> list[Columns]:
        """The inputs that vary, as sensitivity counts them: a category's columns are one."""
        return sorted(part for factor in self.factors for part in factor.parts)

    @property
    def groups(self) -> list[Columns]:
        """The same, but correlated inputs are one."""
        tied = {*self.copula.columns}
        return sorted([*(part for part in self.parts if part[0] not in tied), *self.copula.groups])

    def __call__(self, unit: Floats) -> Floats:
        """(n, inputs) values from (n, free) independent probabilities."""
        x, unit = np.tile(self.low, (len(unit), 1)), self._widened(unit)
        if tied := self.copula.columns:
            unit[:, tied] = self.copula(unit[:, tied])
        for factor in self.factors:
            x[:, factor.columns] = factor(unit[:, factor.columns])
        return self.polytope.completed(x)

    def _widened(self, unit: Floats) -> Floats:
        """With a column for every input."""
        wide = np.zeros((len(unit), len(self.names)))
        wide[:, self.free] = unit
        return wide

    def redrawn(self, x: Floats, kept: Collection[int], unit: Floats, fresh: Floats) -> Floats:
        """`x` with some inputs `kept`, and the rest drawn given those. `fresh` is `self(unit)`."""
        keep = np.isin(range(len(self.names)), list(kept))
        new, unit, tied = np.where(keep, x, fresh), self._widened(unit), self.copula.columns
        for factor in (each for each in self.factors if len(each.columns) > 1):
            if (own := keep[columns := list(factor.columns)]).any() and not own.all():
                new[:, columns] = factor.redrawn(x[:, columns], own, unit[:, columns])
        if (own := keep[list(tied)]).any() and not own.all():
            ends = self._ranks(x, np.compress(own, tied))
            chances = self.copula.redrawn(*ends, np.flatnonzero(own), unit[:, tied])
            for i, chance in zip(np.compress(~own, tied), chances.T, strict=True):
                new[:, [i]] = self._owner((i,))(chance[:, None])
        return new

    def log_density(self, x: Floats) -> Floats:
        """Up to a constant, if there are fractions or constraints."""
        own = (f for f in self.factors if f.columns[0] not in self.polytope.solved)
        total = sum((f.log_density(x[:, f.columns]) for f in own), np.zeros(len(x)))
        if tied := self.copula.columns:
            total += self.copula.log_density(np.mean(self._ranks(x, tied), axis=0))
        held = np.isclose(x, self.low, 1e-9, 0)[:, self.low == self.high].all(axis=1)
        return np.where(held & self.allows(x, rounded=True), total, -np.inf)

    def _ranks(self, x: Floats, columns: Any) -> tuple[Floats, Floats]:
        below, up_to = np.stack([self._owner((i,)).ranks(x[:, [i]]) for i in columns], axis=-1)
        return below, up_to

    def allows(self, x: Floats, rounded: bool = False) -> Mask:
        """Which points meet the linear constraints. A user's own may be `rounded` past a limit."""
        return self.polytope.excess(x) <= 1e-9 * rounded

    def even(self, x: Floats) -> Floats:
        """Coordinates in which the bounds are the unit box, and decades are of one width."""
        low, high, x = (self._logs(each) for each in (self.low, self.high, x))
        return (x - low) / np.where(high > low, high - low, 1)

    def uneven(self, v: Floats) -> Floats:
        """The way back."""
        x = (low := self._logs(self.low)) + v * (self._logs(self.high) - low)
        return np.where(self.logged, np.exp(x * self.logged), x)

    def _logs(self, x: Floats) -> Floats:
        return np.where(self.logged, np.log(np.maximum(x, 1e-300)), x)

    def snapped(self, x: Floats) -> Floats:
        """The nearest points within the bounds that can be run, but for any inequalities."""
        x = np.clip(x, self.low, self.high)
        for factor in self.factors:
            x[:, factor.columns] = factor.nearest(x[:, factor.columns])
        return self.polytope.completed(x)

    def nearest(self, x: Floats) -> Floats:
        """The same, moved toward the inequalities too. A few may still not be `allowed`."""
        x, box = self.snapped(x), np.column_stack([self.low, self.high])
        for _ in range(_PUSHES):
            if not (out := (self.polytope.slack(x) < 0).any(axis=1)).any():
                break
            x[out] = self.snapped(self.polytope.pushed(x[out], box))
        return x

    def moved(self, x: Floats, part: Columns, values: Floats) -> Floats:
        """`x` with one of `groups` at other values. If it is a fraction, the others make room."""
        x, factor = x.copy(), self._owner(part)
        values = np.broadcast_to(values, (len(x), len(part)))
        if isinstance(factor, Fractions):
            x[:, factor.columns] = factor.moved(x[:, factor.columns], part, values)
        else:
            x[:, part] = values
        return x

    def given_that(self, x: Floats, unit: Floats, part: Columns, values: Floats) -> Floats:
        """`x`, which is `self(unit)`, with one of `parts` at these values and the rest to suit."""
        moved = self.moved(x, part, values)
        return (
            moved
            if isinstance(self._owner(part), Fractions)
            else self.redrawn(moved, part, unit, x)
        )

    def grid(self, part: Columns, points: int) -> Floats:
        """Rows of values of one of `parts`: all its levels, or up to so many from end to end."""
        return self._owner(part).grid(part, points)

    def label(self, part: Columns) -> str:
        return " + ".join(self.names[column] for column in part)

    def frame(self, x: Floats) -> pd.DataFrame:
        """Points as the user sees them."""
        levels = {self.names[c.input]: c.shown(x[:, c.input]) for c in self.categories}
        return self.noted(pd.DataFrame(x, columns=self.names).assign(**levels))

    def shown(self, column: int, value: float) -> Any:
        """One value, likewise."""
        category = by_input(self.categories).get(column, Category(column))
        return category.shown(np.array([value]))[0]

    def noting_defaults(self, distributions: Any) -> "Domain":
        """For a result that rests wholly on how the inputs are spread."""
        if distributions is not None and not (
            isinstance(distributions, dict) and not distributions
        ):
            return self
        return self.noting((_NO_LAWS,))

    def noting(self, notes: tuple[str, ...]) -> "Domain":
        return replace(self, notes=self.notes + notes)

    def noted(self, table: pd.DataFrame) -> pd.DataFrame:
        """A study's result, with the notes in its ``attrs["notes"]``."""
        table.attrs["notes"] = list(self.notes)
        return table

    def _owner(self, part: Columns) -> Factor:
        return next(factor for factor in self.factors if part[0] in factor.columns)

    def _pairs(self, ranks: Ranks) -> str:
        """The strongest few, in words."""
        pairs = sorted(ranks, key=lambda pair: -abs(ranks[pair]))
        words = (f"{self.names[i]} and {self.names[j]} ({ranks[i, j]:.2f})" for i, j in pairs[:3])
        more = f", and {len(pairs) - 3:,} more pairs" * (len(pairs) > 3)
        return f"there are rank correlations between {', '.join(words)}{more}"

    @property
    def apart(self) -> str:
        """Says so, if inputs that go together in the runs are drawn independently."""
        tied = {*self.copula.columns}
        strong = {p: rho for p, rho in self.seen.items() if abs(rho) > _STRONG and {*p} - tied}
        opening = f"In the runs {self._pairs(strong)}"
        return f"{opening}, but this study draws them independently." * bool(strong)

    def warn_apart(self) -> None:
        if self.apart:
            warn(f"{self.apart} {REJOIN}")

    def warn_beyond(self, model: Surrogate) -> None:
        """Warn of inputs that reach farther past the runs than a design stops short of its box."""
        (low, high), own = (
            self.even(model.inputs.bounds.T),
            self.even(np.array([self.low, self.high])),
        )
        slack = shortfall(model.inputs.runs) * (high - low)
        if (beyond := (own[0] < low - slack) | (own[1] > high + slack)).any():
            warn(
                f"The values of {', '.join(np.array(self.names)[beyond])} reach outside the "
                "training box, where the emulator extrapolates; narrow them, or add runs there."
            )
        else:
            self.warn_empty(model, "the results are extrapolated")

    def warn_empty(self, model: Surrogate, outcome: str, x: Floats | None = None) -> None:
        """Warn if much of the mass, or of the points `x`, lies where the box holds no runs."""
        if x is None:
            x = self(np.random.default_rng(0).random((256, len(self.free))))
            x = x[self.allows(x)]
        if (share := model.far_share(x)) > MUCH:
            warn(
                f"About {share:.0%} of the inputs' joint range lies far from every run, so "
                f"{outcome}. If the runs obey a constraint, or have a few far outliers, declare "
                'it in kinds, narrow the bounds, or pass distributions="runs".'
            )
