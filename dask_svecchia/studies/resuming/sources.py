"""The named data sets of a study, and fingerprints that tell when they or the settings change."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arguments import seed_of
from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.settings import LATER_SETTINGS, named_categories
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.placement import PLACEMENT, check_visible
from dask_svecchia.storage.datasets import open_runs
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.runs import Dataset, Piece, ScratchPiece
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.summary.facts import plain_json

_PROBE_ROWS = 64
_SALT = "0.1.0"  # in the format: stored studies know their results by these digests


def named(data: Any) -> dict[str, Any]:
    """A mapping as it is, paths by their file names, and anything else as "data".

    >>> named(["runs/O.csv.gz", "runs/He.zarr"])
    {'O': 'runs/O.csv.gz', 'He': 'runs/He.zarr'}
    """
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        pairs = [(str(name), each) for name, each in data.items()]
    else:
        items = data if isinstance(data, list) else [data]
        if isinstance(data, tuple) and all(map(is_path, data)):
            items = list(data)
        if len(items) > 1 and not all(map(is_path, items)):
            raise InputError("The data sets have no names; pass a dict such as {'O': (X, y)}.")
        pairs = [(name_of(each) if is_path(each) else "data", each) for each in items]
    check_names([name for name, _ in pairs])
    return dict(pairs)


def name_of(path: str | Path) -> str:
    """A file's name without its ending."""
    return Path(Path(os.path.normpath(path)).name.removesuffix(".gz")).stem


def check_names(names: list[str]) -> None:
    """Refuse names that could not each have a file, even where letter case is ignored."""
    if not names or not all(names):
        raise InputError("A study needs data; pass at least one data set, and a name for each.")
    folded = [name.casefold() for name in names]
    if repeated := [name for name in names if folded.count(name.casefold()) > 1]:
        raise InputError(
            f"Two data sets are called {repeated[0]!r}; name them with a dict (or NAME=FILE)."
        )


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def opened(data: Any, scratch: Scratch, parameters: Mapping[str, Any]) -> Dataset:
    """Runs from a path, (X, y), (X, y, groups), or any data that hold their own outputs."""
    named = named_categories(parameters)
    if is_path(data):
        texts = None if named is None else [name for name in named if isinstance(name, str)]
        return open_runs(data, shelf=scratch, categorical=texts)
    if not isinstance(data, tuple):
        return as_runs(data, work_dir=scratch.work_dir, categorical=named)
    if len(data) not in (2, 3):
        raise InputError(f"A data set is a tuple of {len(data)}; pass (X, y) or (X, y, groups).")
    groups = data[2] if len(data) == 3 else None
    return as_runs(data[0], data[1], groups=groups, work_dir=scratch.work_dir, categorical=named)


def shared(dataset: Dataset, executor: Executor, scratch: Scratch) -> Dataset:
    """`dataset`, moved to `scratch` if its arrays would otherwise travel with every task."""
    check_visible(executor, None, [dataset])
    if not (executor.remote and dataset.in_memory):
        return dataset
    pieces = tuple(ScratchPiece.of(piece.load(), scratch) for piece in dataset.pieces)
    return replace(dataset, pieces=pieces, in_memory=False, shelf=scratch)


def parameters_of(estimator: Any) -> dict[str, Any]:
    """The parameters of `estimator` or of the default one, with the seed settled."""
    if estimator is not None and getattr(estimator, "kind", None) != ScaledVecchia.kind:
        raise InputError(f"estimator is a {type(estimator).__name__}; pass a ScaledVecchia.")
    given = (estimator or ScaledVecchia()).get_params()
    return {**given, "random_state": seed_of(given["random_state"])}


def digest(*values: Any) -> str:
    """A short name for plain values, which changes if any of them does."""
    text = json.dumps(plain_json([_SALT, *values]), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What one pass over a data set finds. How it is cut into pieces has no effect."""

    inputs: str  # a digest of the names and values of the inputs, and of any groups
    outputs: tuple[str, ...]  # likewise of each output, with its noise and the inputs
    finite: Mask  # for each output, whether no run failed
    probe: Floats  # the inputs of the first few runs

    @classmethod
    def of(cls, dataset: Dataset, executor: Executor) -> "Fingerprint":
        label = "Checking the data" if len(dataset.pieces) > 1 else None
        sums, finite, probes = zip(*executor.map(_hash, dataset.pieces, label), strict=True)
        first, *rest = np.sum(sums, axis=0).tolist()
        levels = ((each.input, each.levels) for each in dataset.categories)
        inputs = digest(dataset.inputs, dataset.size, first, *levels)
        outputs = (digest(inputs, *each) for each in zip(dataset.outputs, rest, strict=True))
        return cls(inputs, tuple(outputs), np.all(finite, axis=0), np.concatenate(probes))

    def settings(self, given: Mapping[str, Any], outputs: int | slice) -> dict[str, Any]:
        """Those of the estimator's parameters that can change these outputs' fits."""
        plain = {name: value for name, value in given.items() if name not in PLACEMENT}
        plain["drop_failed"] = bool(given["drop_failed"] and not self.finite[outputs].all())
        if callable(given["trend"]):  # a function is known by its values
            plain["trend"] = digest(np.asarray(given["trend"](self.probe), float))
        for name in ("nu", "nugget", "variance", "select", "ranges", *LATER_SETTINGS):
            if name in ("categorical", "fidelity") and not isinstance(given[name], str | None):
                plain[name] = np.array(given[name], str)
            elif isinstance(given[name], Mapping):
                plain[name] = {key: np.asarray(ends, float) for key, ends in given[name].items()}
            elif not isinstance(given[name], str | None):  # so that 0 equals 0.0
                plain[name] = np.asarray(given[name], float)
            elif name in LATER_SETTINGS and given[name] == LATER_SETTINGS[name]:
                del plain[name]
        return plain_json(plain)


class _Hashed(NamedTuple):
    sums: Integers
    finite: Mask
    probe: Floats


def _hash(piece: Piece) -> _Hashed:
    """Each run is hashed with its row, so the sums wrap round to the same total in any order."""
    runs = piece.load()

    def mixed(codes: Integers, columns: Floats) -> Integers:
        for column in columns:
            codes = scramble(codes ^ np.where(np.isnan(column), np.nan, column).view(np.uint64))
        return codes

    codes = scramble(runs.row + 1)
    if runs.group is not None:
        codes = scramble(codes ^ runs.group.astype(np.uint64))
    values = runs.y[None] if runs.noise is None else np.stack([runs.y, runs.noise])
    outputs = [mixed(codes, values[:, :, k]).sum() for k in range(runs.y.shape[1])]
    usable = np.isfinite(runs.x).all(axis=1)
    return _Hashed(
        np.array([mixed(codes, runs.x.T).sum(), *outputs], np.uint64),
        np.asarray(np.isfinite(values).all(axis=(0, 1)) & usable.all()),
        runs.x[usable & (runs.row < _PROBE_ROWS)],
    )
