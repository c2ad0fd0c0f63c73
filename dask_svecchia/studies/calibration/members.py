"""The models of a study. Each gives quantities that are weighted sums of its processes."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.fields import FieldEmulator
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.fields.basis import Basis
from dask_svecchia.studies.resuming.sources import digest

Model: TypeAlias = ScaledVecchia | FieldEmulator
Models: TypeAlias = Model | Sequence[Model] | Mapping[str, Model]
"""One model or several. Those of a list are called 1, 2 and so on."""


@dataclass(frozen=True, eq=False)
class Member:
    """A model whose cells are its outputs, or else the cells of its field."""

    name: str  # empty if it is the only one
    model: ScaledVecchia  # a copy, which a later `update` of the user's does not change
    basis: Basis | None

    @cached_property
    def spreads(self) -> Floats:
        """The deviation of each process's output over its runs."""
        fits = self.model.fits_
        return np.array([np.std(fit.held_out.y) or fit.parameters.output.scale for fit in fits])

    @cached_property
    def offsets(self) -> Floats:
        """(cells,) to which the processes add. It is NaN where a field is masked."""
        return np.zeros(len(self.spreads)) if self.basis is None else _flat(self.basis.mean)

    @cached_property
    def loadings(self) -> Floats:
        """(cells, processes) the weights."""
        count = len(self.spreads)
        return np.eye(count) if self.basis is None else _flat(self.basis.modes).reshape(count, -1).T

    @cached_property
    def truncation(self) -> Floats:
        """(cells,) the variance of what the processes leave out."""
        return 0 * self.offsets if self.basis is None else _flat(self.basis.truncation_variance)

    @cached_property
    def scales(self) -> Floats:
        """(cells,) how much each varies over the runs; for a field, how much cells like it do."""
        if self.basis is None:
            return self.spreads
        scale = _flat(self.basis.scale)
        return scale * np.sqrt(np.nanmean(self.loadings**2 @ self.spreads**2 / scale**2))

    @property
    def fingerprint(self) -> str:
        """Changes with the model's runs or its fit, but not by saving it."""
        model = self.model
        fits = [
            (f.record.runs, f.record.log_likelihood, f.held_out.y[:64], f.held_out.x[:8])
            for f in model.fits_
        ]
        return digest(model.inputs_, model.outputs_, model.m_predict, fits, self.offsets)

    def called(self, output: str) -> str:
        """An output's name among those of all the models."""
        return f"{self.name}:{output}" if self.name else output


def members_of(models: Models) -> tuple[Member, ...]:
    """Check the models that a user gave."""
    if isinstance(models, list | tuple):
        models = {str(i): each for i, each in enumerate(models, 1)}
    named: Mapping[str, Any] = models if isinstance(models, Mapping) else {"": models}
    if not named:
        raise InputError("There are no models; pass one, or a dictionary of them by name.")
    return tuple(_member(str(name), each) for name, each in named.items())


def _member(name: str, model: Any) -> Member:
    if not isinstance(model, ScaledVecchia | FieldEmulator):
        raise InputError(
            f"The model is a {type(model).__name__}; pass a fitted ScaledVecchia or FieldEmulator, "
            "or a dictionary of them by name."
        )
    processes = model if isinstance(model, ScaledVecchia) else model._fitted()
    processes._fitted()
    return Member(name, copy.copy(processes), None if processes is model else model.basis_)


def _flat(array: xr.DataArray) -> Floats:
    return array.to_numpy().astype(float).ravel()
