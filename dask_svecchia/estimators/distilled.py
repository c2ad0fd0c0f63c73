"""A distilled copy as its user sees it."""

from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from dask_svecchia.arguments import seed_of
from dask_svecchia.distilled.distilling import copy_of
from dask_svecchia.distilled.fields import CopiedFieldSurrogate
from dask_svecchia.distilled.processes import refuse_joint
from dask_svecchia.distilled.store import read_copy, write_copy
from dask_svecchia.distilled.surrogate import CopiedSurrogate, usage_of
from dask_svecchia.errors import InputError, warn
from dask_svecchia.estimators.base import Predicting
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.exports.writing import write_export
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.kernels.copies import INSIDE
from dask_svecchia.storage.places import Name
from dask_svecchia.studies.domain import Bounds, Correlation, Distributions, Domain, Kinds
from dask_svecchia.surrogate.surrogate import surrogate_of

_FEW = 1024  # so few rows of a plain array go straight to the networks


@serial_blas()
def distill(
    model: Any,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    tolerance: float = 0.05,
    effort: str = "standard",
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> "DistilledEmulator":
    """A small, smooth copy of a model, which answers in microseconds and can be exported.

    For each output, or component of a field, a network learns the emulator's mean from as many of
    its predictions as it needs. Two smaller ones learn its deviation and its noise. The copy's own
    distance from the emulator is measured on fresh points, and added to that deviation.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator
    bounds, distributions, correlation, kinds : optional
        Where the copy will be used, as in `propagate`. By default it is the training box.
    tolerance : float
        The networks grow until the copy's error is at most this share above the emulator's, or
        until the `effort` is spent.
    effort : {"quick", "standard", "thorough"}
        The most work. The standard is about 50 s of one core, or twice a long fit. The others are
        a tenth of that, and ten times.
    random_state : int or None
    executor : Executor, optional
        Each output is a task.

    Examples
    --------
    >>> import dask_svecchia as sv
    >>> X = np.random.default_rng(0).random((40, 2))
    >>> y = X[:, 0] + X[:, 1] ** 2 + 0.01 * np.cos(1000 * X[:, 0])
    >>> small = distill(sv.ScaledVecchia(effort="quick").fit(X, y), effort="quick")
    >>> small.predict([[0.55, 0.5]]).round(1).tolist()
    [0.8]
    """
    source, seed = surrogate_of(model), seed_of(random_state)
    if isinstance(source, CopiedSurrogate):
        raise InputError("This is a distilled copy already; export it, or distil its emulator.")
    domain = Domain.of(source, bounds, distributions, kinds, executor)
    domain = domain.correlated(correlation, as_spread=True)
    if bounds is not None or distributions is not None:
        domain.warn_beyond(source)
    record = copy_of(source, domain, tolerance, effort, seed, source.placed(executor))
    usage = usage_of(source.usage.n_jobs)
    if isinstance(source, FieldSurrogate):
        cells = source.outputs.basis, source.outputs.bounds
        copied: CopiedSurrogate = CopiedFieldSurrogate.with_basis(record, usage, *cells)
    else:
        copied = CopiedSurrogate.of(record, usage)
    for message in copied.warnings:
        warn(message)
    return DistilledEmulator(copied)


class DistilledEmulator(Predicting):
    """What `distill` gives. Print it to see how much accuracy was lost.

    Its results are shaped as its emulator's are, and its laws are normal. It serves the studies
    that need no joint law of several points.

    Attributes
    ----------
    inputs_, outputs_ : tuple of str
    bounds_ : (inputs, 2)
        The box in which it learned.
    losses_ : DataFrame
        For each output or field, root mean squares in its own units: the `spread` of the runs, the
        `emulator_error`, the copy's `distance` from the emulator, and the `error` that those two
        make. Also their `ratio`, error over the emulator's, and the `width` of the network.
    notes_ : tuple of str
        What was inferred of the inputs from the runs.
    """

    def __init__(self, copied: CopiedSurrogate) -> None:
        self._copied, self.notes_ = copied, copied.record.notes
        self.inputs_, self.outputs_ = copied.inputs.names, copied.outputs.names
        self.bounds_, self.losses_ = (
            copied.inputs.bounds,
            pd.DataFrame(copied.described()[1]["losses"]),
        )

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """How much was lost, in words."""
        return self._copied.described()[0]

    def as_surrogate(self) -> CopiedSurrogate:
        """The copy as studies see it. That class is internal."""
        return self._copied

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        noise: bool = True,
        executor: Executor | None = None,
    ) -> Any:
        """The mean at each row of `X`, and perhaps its deviation. Fields give a Dataset of both.

        `X` and `noise` are as in `ScaledVecchia.predict`. A NumPy array is quickest.
        """
        model = self._copied
        if self._is_plain(X):
            found, place = model.record.laws(X, return_std, return_std and noise)
            if place == INSIDE:
                found = found[..., 0] if model.outputs.flat else found
                return (found[0], found[1]) if return_std else found[0]
        if isinstance(model, CopiedFieldSurrogate):
            return model.predict(X, False, noise, False, executor)
        laws = model.marginals(X, noise, False, executor, return_std)
        mean, std = np.stack([(law.mean, law.std) for law in laws], axis=-1)
        return model.outputs.shaped(mean, std, return_std)

    def predict_gradient(self, X: Any, *, executor: Executor | None = None) -> Any:
        """The mean's derivatives, shaped as the emulator's. They are continuous, but at bounds."""
        if self._is_plain(X):
            slopes, place = self._copied.record.laws.gradient(X)
            if place == INSIDE:
                return slopes[:, 0] if self._copied.outputs.flat else slopes
        return self._copied.gradient(X, executor)

    def predict_joint(self, X: Any, **options: Any) -> Any:
        """A copy has no joint law, so this is an error that says so."""
        refuse_joint()

    def export(
        self, folder: str | Path, to: str = "c", name: str = "emulator", *, overwrite: bool = False
    ) -> list[Path]:
        """Write source code that needs nothing of this package, and give the files' paths.

        With it come a README, an example and check values. No run is written.

        Parameters
        ----------
        folder : path
            It may hold other files, and exports of other names.
        to : {"c", "fortran", "onnx", "numpy"}
            ONNX needs the extra of that name.
        name : str
            Of the files, and the start of each function's.
        overwrite : bool
            Replace files of these names even if they are not an earlier export.
        """
        return write_export(self._copied, folder, to, name, overwrite)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write one small Zarr store, which `load` opens. It holds a sample of the runs."""
        write_copy(path, self._copied, overwrite)

    @classmethod
    def load(cls, path: Name) -> Self:
        """Open a saved copy, which predicts bit for bit as it did."""
        return cls(read_copy(path, usage_of()))

    def _is_plain(self, X: Any) -> bool:
        return (
            type(X) is np.ndarray
            and X.shape[1:] == self._plain_row
            and X.dtype == float
            and len(X) <= _FEW
        )

    @cached_property
    def _plain_row(self) -> tuple[int] | None:
        """The shape of a row of numbers that needs no reading, if its results need no labels."""
        model = self._copied
        worded = any(each.is_text for each in model.inputs.categories)
        return None if worded or isinstance(model, CopiedFieldSurrogate) else (len(self.inputs_),)
