"""An emulator of a whole curve or map."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from dask_svecchia.emulator import ScaledVecchia, load
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp.model.settings import Settings
from dask_svecchia.limits import check_memory
from dask_svecchia.placement import executor_for
from dask_svecchia.storage import schema
from dask_svecchia.storage.atomic import check_destination, replacing
from dask_svecchia.storage.manifest import begin_store, read_manifest, write_manifest
from dask_svecchia.storage.memory import as_runs, together
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.objects import is_a
from dask_svecchia.storage.runs import Dataset, Piece, Runs, piece_rows
from dask_svecchia.studies.fields.basis import compress_source
from dask_svecchia.studies.fields.source import COMPONENT, as_source, open_path
from dask_svecchia.studies.fields.store import read_basis, write_basis, write_dataset

VERSION = 1
_BASIS, _MODEL = "basis", "model"


class FieldEmulator(BaseEstimator):
    """Principal components of the outputs, each emulated by a process of its own.

    With mₖ and vₖ the predicted mean and variance of score k, a cell has the mean μ + Σ mₖ φₖ and
    the variance Σ vₖ φₖ² + τ², where τ² is its truncation error.

    Parameters
    ----------
    emulator : ScaledVecchia, optional
        The settings for the components. It is copied, and not fitted itself.
    components, explained, standardize, mask_gaps
        As in `compress`.

    Attributes
    ----------
    basis_ : Basis
    model_ : ScaledVecchia
        Its outputs are the scores, pc1, pc2 and so on.

    Examples
    --------
    >>> X, t = np.random.default_rng(0).random((60, 2)), np.linspace(0, 1, 50)
    >>> curves = FieldEmulator().fit(X, X[:, :1] * t + X[:, 1:] * t**2)
    >>> curves.predict([[0.5, 0.25]]).y_mean[0, -1].round(3).item()
    0.75
    """

    def __init__(
        self,
        emulator: ScaledVecchia | None = None,
        *,
        components: int | None = None,
        explained: float = 0.9999,
        standardize: bool = False,
        mask_gaps: bool = False,
    ) -> None:
        self.emulator = emulator
        self.components = components
        self.explained = explained
        self.standardize = standardize
        self.mask_gaps = mask_gaps

    def fit(
        self,
        X: Any,
        fields: Any = None,
        *,
        variable: str | None = None,
        dim: str | None = None,
        groups: Any = None,
        executor: Executor | None = None,
    ) -> Self:
        """Compress the fields, and fit the components in parallel.

        Parameters
        ----------
        X : (runs, inputs)
            Of any kind that `ScaledVecchia.fit` takes.
        fields, variable, dim
            As in `compress`. Leave out `fields` if `X` is a store or Dataset that holds them too.
        groups, executor : optional
            As in `ScaledVecchia.fit`.
        """
        model = ScaledVecchia() if self.emulator is None else clone(self.emulator)
        if fields is None:
            X = fields = open_path(X, inputs=True) if isinstance(X, str | os.PathLike) else X
            if not (isinstance(X, Dataset) or (isinstance(X, xr.Dataset) and schema.X.name in X)):
                raise InputError(
                    "There are no fields; pass them after X, or pass a store or Dataset that has "
                    "them beside x(run, input)."
                )
        if X is fields:
            X = fields = together({"X": X}, model.work_dir)[0]["X"]
        else:
            given = {"X": X, "fields": fields, "groups": groups}
            X, fields, groups = together(given, model.work_dir)[0].values()
        source = as_source(fields, variable, dim)
        if X is fields and isinstance(X, Dataset):
            runs = X
        else:  # with a stand-in for the fields, so that the rows and their labels are checked
            blank = np.zeros(source.size)
            runs = as_runs(X, blank if source.labels is None else pd.Series(blank, source.labels))
        Settings.checked(model.get_params(), len(runs.inputs))
        if model.output_bounds is not None or model.failed_values is not None:
            raise InputError(
                "A model of fields emulates their components, which output_bounds and "
                "failed_values do not describe; leave them out, and put NaN for failed values."
            )
        executor = executor or executor_for(model.n_jobs, replace(runs, in_memory=source.in_memory))
        check_memory(24 * runs.size * len(runs.inputs), "The inputs", "fit a sample of the runs")
        basis, labelled = compress_source(
            source, self.components, self.explained, self.standardize, self.mask_gaps, executor
        )
        scores = labelled.to_numpy()
        if not model.drop_failed and (failed := np.isnan(scores[:, 0])).any():
            raise InputError(
                f"Run {failed.argmax()} (counting from 0) has no finite value; remove such runs, "
                "or pass emulator=ScaledVecchia(drop_failed=True)."
            )
        # The inputs are read once, since each reading may bring the fields along.
        read = Runs.join((executor.local if runs.in_memory else executor).map(_inputs, runs.pieces))
        names = tuple(f"pc{k + 1}" for k in range(scores.shape[1]))
        scored = as_runs(read.x, scores, groups=read.group if groups is None else groups)
        scored = replace(runs, outputs=names, pieces=scored.pieces, in_memory=True, shelf=None)
        self.model_, self.basis_ = model.fit(scored, executor=executor), basis
        return self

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
        model, basis = self._fitted(), self.basis_
        if not lazy and hasattr(X, "shape") and X.shape:
            remedy = "pass lazy=True, or write them with predict_to"
            check_memory(32 * X.shape[0] * basis.mean.size, "The predicted fields", remedy)
        moments = model.predict(X, True, noise=noise, grouped=grouped, executor=executor)
        mean, std = (
            xr.DataArray(m.reshape(len(m), len(basis.modes)), dims=(schema.RUN, COMPONENT))
            for m in moments
        )
        if lazy:
            chunks = {schema.RUN: piece_rows(2 * basis.mean.size)}
            mean, std = mean.chunk(chunks), std.chunk(chunks)
        units = {key: value for key, value in basis.mean.attrs.items() if key == "units"}
        spread = (basis.variance(std**2) ** 0.5).drop_attrs(deep=False).assign_attrs(units)
        name = basis.mean.name
        result = xr.Dataset({f"{name}_mean": basis.reconstruct(mean), f"{name}_std": spread})
        if is_a(X, "pandas", "DataFrame") and X.index.nlevels == 1:
            result = result.assign_coords({schema.RUN: X.index.to_numpy()})
        return result

    def predict_to(
        self,
        X: Any,
        path: str | Path,
        *,
        noise: bool = True,
        grouped: bool = False,
        overwrite: bool = False,
        executor: Executor | None = None,
    ) -> None:
        """Write what `predict` gives to a Zarr store, a chunk of runs at a time."""
        if Path(path).suffix.lower() != ".zarr":
            raise InputError(f"Fields are written to Zarr stores; end {path} with .zarr.")
        sources = [X] if isinstance(X, str | Path) else []
        check_destination(path, "predictions", overwrite=overwrite, sources=sources)
        result = self.predict(X, lazy=True, noise=noise, grouped=grouped, executor=executor)
        with replacing(path, "predictions", overwrite=overwrite) as store:
            writing = write_dataset(store, result, compute=False)
            (executor or executor_for(self.model_.n_jobs)).compute([writing], "Writing")
            write_manifest(store, "predictions", schema.PREDICTIONS_VERSION)

    def save(
        self, path: str | Path, *, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store, which `FieldEmulator.load` opens."""
        model, settings = self._fitted(), self.get_params(deep=False)
        del settings["emulator"]
        with replacing(path, "fields", overwrite=overwrite) as store:
            begin_store(store, "fields")
            write_basis(store / _BASIS, self.basis_)
            model.save(store / _MODEL, executor=executor)
            plain = {name: np.asarray(value).item() for name, value in settings.items()}
            write_manifest(store, "fields", VERSION, settings=plain)

    @classmethod
    def load(cls, path: str | Path, *, trend: Any = None) -> Self:
        """Open a saved emulator, which predicts as it did. `trend` is as in `load`."""
        manifest = read_manifest(path, "fields", VERSION)
        model = load(Place.of(path) / _MODEL, trend=trend)
        try:
            self = cls(clone(model), **manifest["settings"])
        except (KeyError, TypeError) as error:
            raise StoreError(f"{path} has a damaged manifest; copy or fit it again.") from error
        self.model_, self.basis_ = model, read_basis(Place.of(path) / _BASIS)
        return self

    def _fitted(self) -> ScaledVecchia:
        if not hasattr(self, "model_"):
            raise NotFittedError("This FieldEmulator is not fitted yet; call fit or load first.")
        return self.model_


def _inputs(piece: Piece) -> Runs:
    runs = piece.load()
    return runs._replace(y=np.empty((piece.size, 0)), noise=None)
