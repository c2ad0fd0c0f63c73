"""The columns that a model wants of its queries, and what it does without some of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dask_svecchia.storage.category import Category, listed
from dask_svecchia.storage.coding import matched
from dask_svecchia.storage.pieces import with_inputs
from dask_svecchia.storage.runs import Dataset


@dataclass(frozen=True, eq=False)
class Wanted:
    """Queries may lack a fidelity, a category that was found, and by name the `constants`."""

    inputs: tuple[str, ...]
    constants: Mapping[str, float] = field(default_factory=dict)
    categories: Sequence[Category] = ()

    @property
    def optional(self) -> list[str]:
        return [*self.constants, *self._ranked, *self._found]

    @property
    def texts(self) -> list[str]:
        """The inputs that may be text."""
        return [self.inputs[c.input] for c in self.categories if c.is_text or not c.levels]

    @property
    def _ranked(self) -> list[str]:
        return [self.inputs[c.input] for c in self.categories if c.default is not None]

    @property
    def _found(self) -> list[str]:
        return [self.inputs[c.input] for c in self.categories if c.found and c.default is None]

    def fitting(self, *widths: int, worded: bool = True) -> tuple[str, ...]:
        """The inputs that are meant by one of so many unnamed columns, which may be `worded`."""
        ranked, found = self._ranked, self._found
        for without in ([], ranked, found, ranked + found)[0 if worded else 2 :]:
            if len(self.inputs) - len(without) in widths:
                return tuple(name for name in self.inputs if name not in without)
        return self.inputs

    def completed(self, queries: Dataset) -> Dataset:
        """`queries`, which have some of the inputs, with them all and with the model's codes."""
        absent = [name for name in self.inputs if name not in queries.inputs]
        if not absent:
            return matched(queries, self.categories) if self.categories else queries
        own = {self.inputs[c.input]: c for c in self.categories if self.inputs[c.input] in absent}
        plain = {name: float(self.constants[name]) for name in absent if name not in own}
        added = plain | {name: _stand_in(category) for name, category in own.items()}
        order = [*map([*queries.inputs, *added].index, self.inputs)]
        queries = with_inputs(queries, order, range(len(queries.outputs)), added)
        values = ", ".join(f"{name} = {value:g}" for name, value in plain.items())
        note = f"The queries lack inputs that were constant in the runs; took {values}."
        lacking = [c for c in own.values() if c.default is None and len(c.levels) != 1]
        queries = replace(
            queries,
            notes=queries.notes + (note,) * bool(plain),
            categories=(*queries.categories, *own.values()),
            lacking=(*queries.lacking, *(category.input for category in lacking)),
        )
        return matched(queries, self.categories)


def surmises(queries: Dataset) -> list[str]:
    """What was assumed of the queries' categories."""
    if not queries.lacking:
        return [*queries.surmises]
    names = listed(queries.inputs[k] for k in queries.lacking)
    lacking = (
        f"The queries lack the category {names}, so each prediction is an average over its levels, "
        "with error bars that span them; add that column to predict one level."
    )
    return [lacking, *queries.surmises]


def _stand_in(category: Category) -> float:
    return float(np.append(category.codes, 0)[0]) if category.default is None else category.default
