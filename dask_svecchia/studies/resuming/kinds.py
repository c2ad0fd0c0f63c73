"""What a study that fits its own models must know of each kind of estimator."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.learning.pooling import obstacle
from dask_svecchia.fit.settings import Settings, named_categories
from dask_svecchia.placement import executor_for
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.studies.resuming.sharing import Borrower, Offers
from dask_svecchia.studies.resuming.sources import opened, parameters_of, shared

Parameters = Mapping[str, Any]


class EstimatorKind:
    """That of numbers. `data` is whatever its estimator is fitted to."""

    one_task = True  # a small fit may run as a single task

    def parameters(self, estimator: Any) -> dict[str, Any]:
        """All its settings as one table, with the seed settled."""
        return parameters_of(estimator)

    def estimator(self, parameters: Parameters, offers: Offers) -> Any:
        estimator = Borrower(**parameters)
        estimator.offers = offers
        return estimator

    def alone_because(self, settings: Settings) -> str:
        """Why data sets cannot share their runs; empty if they can."""
        return obstacle(settings)

    def opened(self, source: Any, scratch: Scratch, parameters: Parameters) -> Any:
        """The data of a path, a tuple or a data set."""
        return opened(source, scratch, parameters)

    def executor(self, n_jobs: int | None, *data: Any) -> Executor:
        return executor_for(n_jobs, *data)

    def inputs(self, data: Any) -> Dataset:
        """Runs with its inputs, whose outputs may mean nothing."""
        return data  # type: ignore[no-any-return]

    def cells(self, data: Any) -> int:
        """How many values a run has."""
        return len(data.outputs)

    def placed(self, data: Any, executor: Executor, scratch: Scratch) -> tuple[Any, Dataset]:
        """The data where tasks can read them, and runs that change whenever they do."""
        return (runs := shared(data, executor, scratch)), runs


class FieldsKind(EstimatorKind):
    one_task = False
    own = ("components", "explained", "standardize", "mask_gaps")

    def parameters(self, estimator: Any) -> dict[str, Any]:
        return parameters_of(estimator.emulator) | {n: getattr(estimator, n) for n in self.own}

    def alone_because(self, settings: Settings) -> str:
        return "the fields of each have components of their own"

    def estimator(self, parameters: Parameters, offers: Offers) -> Any:
        from dask_svecchia.estimators.fields import FieldEmulator

        inner = ScaledVecchia(**{n: value for n, value in parameters.items() if n not in self.own})
        return FieldEmulator(inner, **{name: parameters[name] for name in self.own})

    def opened(self, source: Any, scratch: Scratch, parameters: Parameters) -> Any:
        from dask_svecchia.fields.pairs import Paired

        if isinstance(source, Paired) or not isinstance(source, tuple):
            source = (source, None)
        if len(source) not in (2, 3):
            raise InputError(f"A data set is a tuple of {len(source)}; pass (X, fields[, groups]).")
        X, fields, groups = (*source, None)[:3]
        named = named_categories(parameters)
        return Paired.of(X, fields, groups=groups, work_dir=scratch.work_dir, categorical=named)

    def executor(self, n_jobs: int | None, *data: Any) -> Executor:
        return min(data, key=lambda each: each.source.in_memory).executor(n_jobs)  # type: ignore[no-any-return]

    def inputs(self, data: Any) -> Dataset:
        return data.runs  # type: ignore[no-any-return]

    def cells(self, data: Any) -> int:
        return int(data.source.template.size)

    def placed(self, data: Any, executor: Executor, scratch: Scratch) -> tuple[Any, Dataset]:
        """The one output of those runs is a checksum of each field."""
        from dask_svecchia.fields.modes import placed

        parts = placed(data.source, executor).map(_checksums, data.source.blocks, "Reading")
        sums = np.concatenate(parts)
        if data.noise:
            noises = placed(data.noise, executor).map(_checksums, data.noise.blocks, "Reading")
            sums += np.nan_to_num(np.concatenate(noises)) / 2**32
        runs = data.scored(sums[:, None], executor)
        runs = replace(runs, outputs=(str(data.source.template.name),))
        return data._replace(runs=runs), runs


KINDS = {"model": EstimatorKind(), "fields": FieldsKind()}


def kind_of(estimator: Any) -> EstimatorKind:
    """None is the default estimator."""
    if (kind := "model" if estimator is None else getattr(estimator, "kind", None)) not in KINDS:
        raise InputError(
            f"estimator is a {type(estimator).__name__}; pass a ScaledVecchia or a FieldEmulator."
        )
    return KINDS[kind]


def _checksums(block: Any) -> Floats:
    """NaN for a run that failed."""
    values = block.load()
    sums = [zlib.crc32(np.where(np.isnan(run), np.nan, run).data) for run in values]
    return np.where(np.isfinite(values).any(axis=1), sums, np.nan)
