"""A model's inputs: their names, box and levels, and how queries must give them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.record import Fit
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.memory import WorkDir
from dask_svecchia.storage.pieces import constant_inputs
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.surrogate.categories import categories_of


@dataclass(frozen=True, eq=False)
class Inputs:
    names: tuple[str, ...]
    named: bool  # by the user, so that columns are matched by name
    bounds: Floats  # (inputs, 2) the training box, with the best fidelity alone
    categories: tuple[Category, ...]  # any fidelity too
    runs: int  # how many span the box

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "Inputs":
        data, runs = fits[0].process.cells.dataset, fits[0].levels[0].record.runs
        low, high = (np.array([getattr(f.record, end) for f in fits]) for end in ("low", "high"))
        bounds = np.column_stack([low.min(axis=0), high.max(axis=0)])
        return cls(data.inputs, data.named, bounds, categories_of(fits), runs)

    @cached_property
    def constants(self) -> dict[str, float]:
        """Those that queries may leave out."""
        return constant_inputs(self.names, self.bounds)

    @cached_property
    def box(self) -> Floats:
        """`bounds`, with every level."""
        box = self.bounds.copy()
        for category in self.categories:
            box[category.input] = category.codes.min(), category.codes.max()
        return box

    def holds(self, X: Any) -> bool:
        """Whether it is a plain array of points within the box, which needs no reading."""
        plain = type(X) is np.ndarray and X.dtype == float and X.shape[1:] == (len(self.names),)
        if self.categories or not plain:
            return False
        low, high = self._ends
        return bool(np.count_nonzero((low <= X) & (high >= X)) == X.size)

    @cached_property
    def _ends(self) -> tuple[Floats, ...]:
        return tuple(self.bounds.T.copy())

    def queries(self, X: Any, work_dir: WorkDir = None, warns: bool = True) -> Dataset:
        """A user's rows, of any kind. See `as_queries`."""
        return as_queries(
            X,
            self.names,
            by_name=self.named,
            constants=self.constants,
            work_dir=work_dir,
            warns=warns,
            categories=self.categories,
        )

    def points(self, x: Floats) -> Dataset:
        """Queries whose categories already have the model's codes."""
        return replace(as_queries(x, self.names, by_name=False), categories=self.categories)
