"""A batch's queries and composition, and the weighted sum of its species, a chunk at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.model.training_runs import refuse_failed
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.datasets import open_queries
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.pieces import with_inputs
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.readers.names import inputs_called
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.runs import Dataset, Piece, piece_rows
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of
from dask_svecchia.studies.resuming.sources import is_path
from dask_svecchia.surrogate.outputs import PredictionFormat
from dask_svecchia.surrogate.species import between_species
from dask_svecchia.surrogate.surrogate import Surrogate


def open_request(
    queries: Any,
    composition: Any,
    datasets: Mapping[str, Dataset],
    mix: bool,
    scratch: Scratch,
    text_options: Mapping[str, Any],
    fidelity: str | int | None = None,
) -> tuple[Dataset, Dataset | None]:
    """The inputs that any species needs, and with `mix` the amount of each species."""
    species, by_name = tuple(datasets), all(runs.named for runs in datasets.values())
    inputs = tuple(dict.fromkeys(name for runs in datasets.values() for name in runs.inputs))
    if not by_name and any(runs.inputs != inputs for runs in datasets.values()):
        raise InputError(
            "The species differ in their inputs, and some have no column names; name the columns."
        )

    spare = {runs.inputs[c.input] for runs in datasets.values() for c in runs.categories if c.found}
    spare |= {inputs[inputs_called(inputs, fidelity)[0]]} if fidelity is not None else set()
    texts = {
        runs.inputs[c.input] for runs in datasets.values() for c in runs.categories if c.is_text
    }

    def columns(table: Any, names: Sequence[str], by_name: bool) -> Dataset:
        """Without those that are spare and absent, for which each model has its own rule."""
        levelled = [
            Category(k, found=n in spare) for k, n in enumerate(names) if n in texts | spare
        ]
        given: dict[str, Any] = {"by_name": by_name, "categories": levelled}
        if is_path(table):
            found = open_queries(table, names, scratch=scratch, **given, **text_options)
        else:
            table = _frame(table) if isinstance(table, dict) else table
            found = as_queries(table, names, work_dir=scratch.work_dir, **given)
        if found.lacking:
            found = with_inputs(found, [k for k in range(len(names)) if k not in found.lacking])
        return replace(found, named=True)

    if not mix:
        return columns(queries, inputs, by_name), None
    if composition is not None:
        points, amounts = columns(queries, inputs, by_name), columns(composition, species, True)
        if points.shuffled or amounts.shuffled:
            raise InputError(
                "Rows from a Dask shuffle cannot be paired with another table's; put the "
                "composition in the queries, or persist their frame first."
            )
        if amounts.size != points.size:
            raise InputError(
                f"The composition has {amounts.size:,} rows but there are {points.size:,} "
                "queries; pass one row for each."
            )
        return points, amounts
    if not by_name or set(inputs) & set(species):
        raise InputError(
            "The composition cannot be told from the inputs by name; pass it apart, as "
            "composition (--composition)."
        )
    try:
        both = columns(queries, inputs + species, True)
    except InputError as error:
        columns(queries, inputs, True)  # if an input is at fault, that is the error
        raise InputError(
            f"The queries need a column with the amount of each species, unless composition "
            f"(--composition) or mix=False (--no-mix) is passed. {error}"
        ) from None
    return columns(both, inputs, True), columns(both, species, True)


def _frame(columns: dict[str, Any]) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise InputError(f"A dict is not a table ({error}); pass columns of one length.") from None


def masses_of(masses: Mapping[str, Any] | None, species: Sequence[str]) -> Floats:
    """Each species' factor, which is 1 if no masses are given."""
    if masses is None:
        return np.ones(len(species))
    try:
        values = np.array([float(masses[name]) for name in species])
    except (KeyError, TypeError, ValueError):
        values = np.zeros(1)
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"The masses are {masses!r}; pass a number above 0 for each of {', '.join(species)}."
        )
    return values


def mixed_outputs(datasets: Mapping[str, Dataset]) -> tuple[str, ...]:
    """The names of the mixture's outputs. Lone outputs are mixed whatever they are called."""
    (first, outputs), *others = ((name, runs.outputs) for name, runs in datasets.items())
    for name, own in others:
        if own != outputs and len(own) + len(outputs) > 2:
            raise InputError(
                f"{name!r} has the outputs {list(own)} but {first!r} has {list(outputs)}; to mix "
                "them, give each species the same outputs in the same order."
            )
    return outputs if all(own == outputs for _, own in others) else ("y",)


def weights(
    composition: Dataset, masses: Floats, columns: int, executor: Executor, scratch: Scratch
) -> list[Bucket]:
    """Amount × mass over its sum, in chunks that suit results of so many columns."""
    rows = piece_rows(columns + len(masses))
    weigh = partial(_weigh, composition.inputs, masses, rows, scratch)
    return buckets_of(executor.map(weigh, composition.pieces))


def _weigh(
    species: Sequence[str], masses: Floats, rows: int, scratch: Scratch, piece: Piece
) -> Spill:
    runs = piece.load()
    refuse_failed(runs, tuple(species), "the composition needs an amount of every species")
    if (bad := (runs.x < 0).any(axis=1) | ~runs.x.any(axis=1)).any():
        raise InputError(
            f"Row {runs.row[np.argmax(bad)]} (counting from 0) has the composition "
            f"{runs.x[np.argmax(bad)].tolist()}; pass amounts of 0 or more, not all of them 0."
        )
    shares = runs.x / runs.x.max(axis=1, keepdims=True) * masses
    shares /= shares.sum(axis=1, keepdims=True)
    return Spill.of({"row": runs.row, "weight": shares}, runs.row // rows, scratch)


def mixed_format(
    formats: Mapping[str, PredictionFormat], outputs: tuple[str, ...]
) -> PredictionFormat:
    """The mixture's, given the species' and the names of the `mixed_outputs`."""
    (first, form), *others = formats.items()
    for name, own in others:
        if own.labels != form.labels and len(own.labels) + len(form.labels) > 2:
            raise InputError(
                f"The fields of {name!r} and {first!r} differ in their grids or masked cells, so "
                "they cannot be mixed; give them the same, or pass mix=False (--no-mix)."
            )
    return form.named(outputs)


def correlations(
    models: Sequence[Surrogate], noise: bool, executor: Executor
) -> list[ErrorCorrelation]:
    """Those of the species' errors: for each output, or one for all the cells of a field."""
    names = [model.outputs.names for model in models]
    if len(names[0]) == 1:
        return [between_species(models, noise, executor)]
    selected = ([model.select(name) for model in models] for name in names[0])
    return [between_species(each, noise, executor) for each in selected]


class MixtureSources(NamedTuple):
    """What a task needs to mix some rows."""

    stores: Sequence[tuple[Path, PredictionFormat]]
    errors: Sequence[ErrorCorrelation]  # see `correlations`
    bounds: Floats  # (2, as many) which no species' outputs pass
    samples: bool

    def chunks(self, weights: Sequence[Bucket]) -> list[Chunk]:
        """Of Σ w y. Its mean is Σ w μ, and its variance (wσ)ᵀ R (wσ).

        Each species' samples are its own. Their weighted sum is spread about the mean, to have that
        variance in place of Σ w² σ².
        """
        return [Deferred(bucket.size, _mixed, (self, bucket)) for bucket in weights]


def _mixed(mixing: MixtureSources, weights: Bucket) -> dict[str, Floats]:
    arrays = weights.load(by="row")
    rows = slice(int(arrays["row"][0]), int(arrays["row"][-1]) + 1)

    def terms(key: str) -> Iterator[Floats]:
        for (store, form), weight in zip(mixing.stores, arrays["weight"].T, strict=True):
            yield (form.read(store, key, rows).T * weight).T

    found = {key: reduce(np.add, terms(key)) for key in ["mean", *["samples"] * mixing.samples]}
    deviations = np.stack([*terms("std")], axis=-1)
    apart = np.hypot.reduce(deviations, axis=-1)
    found["std"] = apart.copy()
    for k, errors in enumerate(mixing.errors):
        if not errors.groups:
            continue
        at = np.s_[:, k : k + 1] if mixing.errors[1:] else np.s_[:, :]
        found["std"][at] = errors.deviation(deviations[at])
        if mixing.samples:
            wider = (found["std"][at] + 1e-150) / (apart[at] + 1e-150) - 1
            draws = found["samples"][at]
            draws += (draws - found["mean"][at][..., None]) * wider[..., None]
            np.clip(draws, *mixing.bounds[:, k], out=draws)
    return found
