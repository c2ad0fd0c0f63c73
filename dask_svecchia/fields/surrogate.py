"""What a fitted model of fields does. It needs no scikit-learn, which is slow to import."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.flat_basis import FlatBasis, steadied
from dask_svecchia.fields.modes import Basis
from dask_svecchia.fields.source import COMPONENT
from dask_svecchia.fields.store import BASIS, MODEL, VERSION, read_basis, write_dataset
from dask_svecchia.limits import check_memory
from dask_svecchia.placement import executor_for
from dask_svecchia.predict import extrapolation
from dask_svecchia.storage import schema
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.manifest import read_manifest, write_manifest
from dask_svecchia.storage.places import Name, Place
from dask_svecchia.storage.readers.objects import is_a
from dask_svecchia.storage.runs import Dataset, piece_rows
from dask_svecchia.storage.writers import check_output, write_predictions
from dask_svecchia.surrogate.surrogate import (
    FittedEmulator,
    Written,
    checked_sampling,
    load_to_predict,
)


class FittedFields:
    """The predictions of a `FieldEmulator`, which describes these attributes."""

    model_: Any
    basis_: Basis

    def predict(
        self,
        X: Any,
        *,
        lazy: bool = False,
        noise: bool = True,
        grouped: bool = False,
        executor: Executor | None = None,
    ) -> xr.Dataset:
        """The fields at each row of `X`, as NAME_mean and NAME_std along "run".

        Parameters
        ----------
        X, noise, grouped, executor
            As in `ScaledVecchia.predict`. The truncation error is included even without `noise`.
        lazy : bool
            Predict only the scores now, and give Dask arrays that expand them when asked.
        """
        model = self._fitted()
        if not lazy and hasattr(X, "shape") and X.shape:
            remedy = "pass lazy=True, or write them with predict_to"
            check_memory(32 * X.shape[0] * self.basis_.mean.size, "The predicted fields", remedy)
        mean, std = score_moments(model, X, noise=noise, grouped=grouped, executor=executor)
        return _indexed(self._expanded(mean, std, lazy), X)

    def predict_failure(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The (n,) probabilities that a run gives no field. See `ScaledVecchia.predict_failure`."""
        return self._fitted().predict_failure(X, executor=executor)

    def outside(self, X: Any) -> Mask:
        """Which rows of `X` are extrapolated. See `ScaledVecchia.outside`."""
        return self._fitted().outside(X)

    def predict_to(
        self,
        X: Any,
        path: str | Path,
        *,
        joint: bool = False,
        samples: int = 0,
        noise: bool = True,
        grouped: bool = False,
        failure: bool = False,
        interval: float | None = None,
        extrapolated: bool = False,
        keep: Any = (),
        random_state: Any = 0,
        overwrite: bool = False,
        executor: Executor | None = None,
    ) -> Written:
        """Write what `predict` gives to a Zarr store or a table, a chunk of runs at a time.

        A table has columns for each cell that is not masked. In samples, the truncation error is
        independent from cell to cell. Arguments are as in `ScaledVecchia.predict_to`.
        """
        model, (samples, seed) = (
            self._fitted(),
            checked_sampling(samples, random_state, joint, grouped),
        )
        sources = [X] if isinstance(X, str | Path) else []
        queries = model._queries(X)
        columns = model._columns(X, queries, keep, interval, extrapolated)
        check_output(path, "predictions", columns=[*columns], overwrite=overwrite, sources=sources)
        executor = executor or executor_for(model.n_jobs, queries)
        scores = self._scores(queries, joint, samples, noise, grouped, seed, executor)
        result = _indexed(self._expanded(*scores[:2], True, scores[2], seed), X)
        if interval is not None:
            name = self.basis_.mean.name
            mean, reach = result[f"{name}_mean"], result[f"{name}_std"] * ndtri((1 + interval) / 2)
            result = result.assign({f"{name}_low": mean - reach, f"{name}_high": mean + reach})
        if failure:
            chances = model.predict_failure(queries, executor=executor)
            result[schema.FAILURE.name] = schema.RUN, chances
        if Path(path).suffix.lower() == ".zarr":
            beside = {name: (schema.RUN, values) for name, values in columns.items()}
            write_fields(result.assign(beside), path, executor, overwrite)
        else:
            flat, rows = self._flat_basis(), self._rows(samples)
            parts = (
                result.isel({schema.RUN: slice(i, i + rows)}) for i in range(0, queries.size, rows)
            )
            chunks = [_Flattened(part, flat.name, flat.cells) for part in parts]
            write_predictions(chunks, flat.labels, path, overwrite=overwrite, columns=columns)
        return Written(queries.size, *extrapolation.count(model._box, queries, executor))

    def _scores(
        self,
        queries: Dataset,
        joint: bool,
        samples: int,
        noise: bool,
        grouped: bool,
        seed: int,
        executor: Executor,
    ) -> tuple[Floats, Floats, Floats]:
        """Their (n, components) means and deviations, and (n, components, samples) draws."""
        size = 16 * queries.size * len(self.basis_.modes) * samples
        check_memory(size, "The samples", "ask for fewer")
        extrapolation.warn_far(self.model_._samples(), queries)
        predictor, _ = self.model_._predictor(queries, executor, joint=joint, warn=False)
        with predictor.scratch:
            if joint:
                law = predictor.joint(queries, noise)
                return law.mean, law.std, law.sample(samples, seed)
            laws, generator = (
                predictor.marginals(queries, noise, grouped),
                np.random.default_rng(seed),
            )
        return *_moments(laws), np.stack([law.sample(samples, generator) for law in laws], axis=1)

    def _rows(self, samples: int) -> int:
        return piece_rows((2 + samples) * self.basis_.mean.size)

    def _expanded(
        self, mean: Floats, std: Floats, lazy: bool, draws: Floats | None = None, seed: int = 0
    ) -> xr.Dataset:
        basis, samples = self.basis_, 0 if draws is None else draws.shape[2]

        def labelled(scores: Floats) -> xr.DataArray:
            array = xr.DataArray(scores, dims=(schema.RUN, COMPONENT, schema.SAMPLE)[: scores.ndim])
            return array.chunk({schema.RUN: self._rows(samples)}) if lazy else array

        units = {key: value for key, value in basis.mean.attrs.items() if key == "units"}
        spread = (basis.variance(labelled(std) ** 2) ** 0.5).drop_attrs(deep=False)
        fields = {"mean": basis.reconstruct(labelled(mean)), "std": spread.assign_attrs(units)}
        if draws is not None and samples:
            from dask.array.random import default_rng

            smooth = basis.reconstruct(labelled(draws)).transpose(..., schema.SAMPLE)
            rough = default_rng([seed, 1]).standard_normal(smooth.shape, chunks=smooth.chunks)
            rough = smooth.copy(data=rough) * basis.truncation_variance**0.5
            fields["samples"] = (smooth + rough).assign_attrs(units)
        return xr.Dataset({f"{basis.mean.name}_{key}": each for key, each in fields.items()})

    def _flat_basis(self) -> FlatBasis:
        self._fitted()
        return self.basis_._flat

    def _fitted(self) -> Any:
        if not hasattr(self, "model_"):
            from sklearn.exceptions import NotFittedError

            raise NotFittedError("This FieldEmulator is not fitted yet; call fit or load first.")
        return self.model_


def score_moments(
    model: FittedEmulator,
    X: Any,
    noise: bool = True,
    grouped: bool = False,
    executor: Executor | None = None,
    warn: bool = True,
) -> tuple[Floats, Floats]:
    """The (n, components) means and deviations."""
    predictor, queries = model._predictor(X, executor, warn=warn)
    return _moments(predictor.marginals(queries, noise, grouped))


def _moments(laws: list[Any]) -> tuple[Floats, Floats]:
    return np.column_stack([*map(steadied, laws)]), np.column_stack([law.std for law in laws])


def _indexed(result: xr.Dataset, X: Any) -> xr.Dataset:
    if is_a(X, "pandas", "DataFrame") and X.index.nlevels == 1:
        return result.assign_coords({schema.RUN: X.index.to_numpy()})
    return result


def write_fields(result: xr.Dataset, path: str | Path, executor: Executor, overwrite: bool) -> None:
    """Write lazy predicted fields as a store."""
    with replacing(path, "predictions", overwrite=overwrite) as store:
        executor.compute([write_dataset(store, result, compute=False)], "Writing")
        write_manifest(store, "predictions", schema.PREDICTIONS_VERSION)


@dataclass(frozen=True, eq=False)
class _Flattened:
    """Some runs of predicted fields, as a table's writer takes them."""

    part: xr.Dataset
    name: str
    cells: Integers

    @property
    def size(self) -> int:
        return self.part.sizes[schema.RUN]

    def load(self) -> dict[str, Floats]:
        part, arrays = self.part.compute(scheduler="synchronous"), {}
        for key in schema.PREDICTIONS:
            if (array := part.get(f"{self.name}_{key}")) is not None:
                last = array.shape[-1:] if key == "samples" else ()
                arrays[key] = array.to_numpy().reshape(self.size, -1, *last)[:, self.cells]
        if schema.FAILURE.name in part:
            arrays["failure"] = part[schema.FAILURE.name].to_numpy()
        return arrays


def load_fields_to_predict(path: Name, **settings: Any) -> FittedFields:
    """As `load_to_predict`."""
    read_manifest(path, "fields", VERSION)
    fields = FittedFields()
    fields.model_ = load_to_predict(Place.of(path) / MODEL, **settings)
    fields.basis_ = read_basis(Place.of(path) / BASIS)
    return fields
