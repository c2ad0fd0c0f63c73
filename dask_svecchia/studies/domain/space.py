"""A study's inputs together, as a map from the unit cube to values that can be run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.predict.extrapolation import MUCH, shortfall
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.studies.domain.assembly import Assembly
from dask_svecchia.studies.domain.detection import InputSurvey
from dask_svecchia.studies.domain.factors import Columns, Factor, Law
from dask_svecchia.studies.domain.request import Bounds, Distributions, Kinds, Request, named_inputs
from dask_svecchia.surrogate.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Domain:
    """Independent factors set the inputs that vary, and the others are held at `low`."""

    names: tuple[str, ...]
    low: Floats
    high: Floats
    laws: Mapping[int, Any]  # the distributions, by position
    factors: tuple[Factor, ...]
    notes: tuple[str, ...] = ()  # what was inferred from the runs, which the user should be told
    categories: tuple[Category, ...] = ()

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
    def _assembled(cls, request: Request, survey: InputSurvey | None) -> "Domain":
        assembly, (low, high), varying = Assembly(request, survey), request.box.T.copy(), []
        for factor in assembly.factors():
            low[list(factor.columns)], high[list(factor.columns)] = factor.box.T
            if np.ptp(factor.box, axis=1).any():
                varying.append(factor)
        if not varying:
            raise InputError("Every input is held fixed; give bounds to at least one.")
        laws = {each.columns[0]: each.law for each in varying if isinstance(each, Law)}
        categories = tuple(request.categories.values())
        return cls(request.names, low, high, laws, tuple(varying), assembly.notes(), categories)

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

    def __call__(self, unit: Floats) -> Floats:
        """(n, inputs) values from (n, free) probabilities."""
        x, free = np.tile(self.low, (len(unit), 1)), self.free
        for factor in self.factors:
            x[:, factor.columns] = factor(unit[:, np.searchsorted(free, factor.columns)])
        return x

    def nearest(self, x: Floats) -> Floats:
        """The nearest points within the bounds that can be run."""
        x = np.clip(x, self.low, self.high)
        for factor in self.factors:
            x[:, factor.columns] = factor.nearest(x[:, factor.columns])
        return x

    def moved(self, x: Floats, part: Columns, values: Floats) -> Floats:
        """`x` with one of `parts` at other values. If it is a fraction, the others make room."""
        x, factor = x.copy(), self._owner(part)
        values = np.broadcast_to(values, (len(x), len(part)))
        x[:, factor.columns] = factor.moved(x[:, factor.columns], part, values)
        return x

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

    def noting(self, notes: tuple[str, ...]) -> "Domain":
        return replace(self, notes=self.notes + notes)

    def noted(self, table: pd.DataFrame) -> pd.DataFrame:
        """A study's result, with the notes in its ``attrs["notes"]``."""
        table.attrs["notes"] = list(self.notes)
        return table

    def _owner(self, part: Columns) -> Factor:
        return next(factor for factor in self.factors if part[0] in factor.columns)

    def warn_beyond(self, model: Surrogate) -> None:
        """Warn of inputs that reach farther past the runs than a design stops short of its box."""
        low, high = model.inputs.bounds.T
        slack = shortfall(model.inputs.runs) * (high - low)
        if (beyond := (self.low < low - slack) | (self.high > high + slack)).any():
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
        if (share := model.far_share(x)) > MUCH:
            warn(
                f"About {share:.0%} of the inputs' joint range lies far from every run, so "
                f"{outcome}. If the runs obey a constraint, or have a few far outliers, declare "
                'it in kinds, narrow the bounds, or pass distributions="runs".'
            )
