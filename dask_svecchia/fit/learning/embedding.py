"""Give the runs of several species the same features, whatever their columns and levels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Integers
from dask_svecchia.fit import starts
from dask_svecchia.fit.problem import Problem
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.model.terms.shared import Embedding
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.storage.runs import Runs

_CLEAR = 0.1  # of the median
_GROUP = np.uint64(0x9E3779B97F4A7C15)


def embeddings(problems: Mapping[str, Problem]) -> dict[str, Embedding]:
    """Inputs go by their names, and levels by their labels."""
    columns: dict[str, list[tuple[Problem, int]]] = {}
    for problem in problems.values():
        for k, name in enumerate(problem.cells.dataset.inputs):
            if k not in problem.counts and k != problem.settings.fidelity:
                columns.setdefault(name, []).append((problem, k))
    numbers = sorted(columns)
    floors = np.array([_floor(columns[name]) for name in numbers])
    middles = np.array([np.median(p.sample.x[:, k]) for p, k in (columns[n][0] for n in numbers)])
    middles[floors > 0] = np.log(middles[floors > 0])
    levels = {species: _levels(problem) for species, problem in problems.items()}
    features = [*numbers, *sorted({label for own in levels.values() for label in own})]
    logged = _in_proportion([*problems.values()])
    found: dict[str, Embedding] = {}
    for i, (species, problem) in enumerate(problems.items()):
        own = [(k, j) for j, n in enumerate(numbers) for p, k in columns[n] if p is problem]
        marks = [(k, features.index(label)) for label, (k, _) in levels[species].items()]
        found[species] = Embedding(
            np.r_[middles, np.zeros(len(features) - len(numbers)), np.eye(len(problems))[i]],
            np.array(own, int).reshape(-1, 2).T,
            floors[[j for _, j in own]],
            np.array(marks, int).reshape(-1, 2).T,
            np.array([code for _, code in levels[species].values()]),
            _output(problem, logged),
            tuple(name for name in problems if name != species),
        )
    return found


def _floor(columns: Sequence[tuple[Problem, int]]) -> float:
    """Where the logarithm of a column levels off, if it is positive and spans decades; else 0."""
    least = min(problem.extent.low[k] for problem, k in columns)
    return least / 2 if least > 0 and any(starts.decades(p)[k] for p, k in columns) else 0.0


def _in_proportion(problems: Sequence[Problem]) -> bool:
    """Whether to learn the outputs' logarithms, as species that differ by a factor then do not.

    They must be positive, and span decades or else stay well clear of 0.
    """
    clear = all(p.extent.low[-1] > _CLEAR * np.median(p.sample.y) > 0 for p in problems)
    return clear or _floor([(problem, -1) for problem in problems]) > 0


def _levels(problem: Problem) -> dict[tuple[str, str], tuple[int, float]]:
    """The input and the code of each level, by its input's name and its label."""
    data, found = problem.cells.dataset, dict[tuple[str, str], tuple[int, float]]()
    for k, (codes, _) in problem.counts.items():
        labels = by_input(data.categories).get(k, Category(k)).shown(codes)
        found |= {(data.inputs[k], str(a)): (k, b) for a, b in zip(labels, codes, strict=True)}
    return found


def _output(problem: Problem, logged: bool) -> OutputMap:
    """Centred and scaled for this species alone."""
    settings, extent = problem.settings, problem.extent
    fixed = settings.box_cox is not None or not logged
    warp = starts.box_cox(settings if fixed else replace(settings, box_cox=0.0), extent)
    output = OutputMap(extent.low[-1], extent.span[-1], 0.0, 1.0, warp)
    values = output(problem.sample.y[:, 0])
    return replace(output, centre=float(values.mean()), scale=float(values.std()) or output.span)


def site_keys(embedding: Embedding, features: Sequence[int], runs: Runs) -> Integers:
    """(2, runs) numbers that any species gives to runs with these `features` alike; to a group.

    Features are alike if they agree in single precision, as those read from unlike files may.
    """
    keys: Integers = np.zeros(len(runs.row), np.uint64)
    for column in embedding(runs.x).T[features]:
        keys = scramble(keys ^ (column.astype(np.float32) + np.float32(0)).view(np.uint32))
    return np.stack([keys, keys if runs.group is None else scramble(runs.group) ^ _GROUP])
