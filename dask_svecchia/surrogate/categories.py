"""The categories and any fidelity of some fits, and what answers queries that lack them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.record import Fit
from dask_svecchia.model.process import Process
from dask_svecchia.predict.mixture import Mixture, combinations
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.storage.coding import levels_in
from dask_svecchia.storage.runs import Dataset


def categories_of(fits: Sequence[Fit]) -> tuple[Category, ...]:
    """Every category, and any fidelity, with all its levels."""
    stored, seen = by_input(fits[0].process.cells.dataset.categories), dict[int, set[float]]()
    for level in (level for fit in fits for level in fit.levels):
        for each in level.parameters.inputs.categories:
            seen.setdefault(each.input, set()).update(each.codes.tolist())
        if rank := level.process.selection.level:
            seen.setdefault(rank[0], set()).add(rank[1])
    top, found = fits[0].process.selection.level, []
    for k in sorted(seen):
        category = stored.get(k, Category(k))
        if not category.is_text:
            category = replace(category, levels=tuple(sorted(seen[k])))
        if top and top[0] == k:
            category = replace(category, default=top[1])
        elif category.found:
            category = replace(category, idle=not any(f.process.model.relevance[k] for f in fits))
        found.append(category)
    return tuple(found)


def in_order(category: Category, fits: Sequence[Fit]) -> tuple[Any, ...]:
    """Its levels; those of a fidelity from the cheapest."""
    if category.default is None:
        return category.levels
    ranks = (level.process.selection.level for level in fits[0].levels)
    return tuple(category.shown(np.array([rank[1] for rank in ranks if rank])).tolist())


def averaged(
    chance: Callable[[Floats], Floats], fits: Sequence[Fit], queries: Dataset
) -> Callable[[Floats], Floats]:
    """A function of points, over the levels of any categories that the queries lack."""
    lacking = [
        c for c in fits[0].levels[0].parameters.inputs.categories if c.input in queries.lacking
    ]
    columns = [category.input for category in lacking]
    return partial(_averaged, chance, columns, *combinations(lacking)) if lacking else chance


def _averaged(
    chance: Callable[[Floats], Floats],
    columns: list[int],
    codes: Floats,
    weights: Floats,
    x: Floats,
) -> Floats:
    x, total = x.copy(), np.zeros(len(x))
    for own, weight in zip(codes, weights, strict=True):
        x[:, columns] = own
        total += weight * chance(x)
    return total


def processes_for(fits: Sequence[Fit], queries: Dataset) -> list[Process]:
    """What answers these queries, for each output."""
    top = fits[0].process.selection.level
    cheaper = top is not None and levels_in(queries, top[0]) != top[1:]
    if not (cheaper or queries.lacking):
        return [fit.process for fit in fits]
    chains = ([level.process for level in fit.levels] for fit in fits)
    return [Mixture.where_needed(chain, queries.lacking, cheaper) for chain in chains]
