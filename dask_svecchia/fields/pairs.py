"""Fields together with the inputs of their runs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.modes import placed
from dask_svecchia.fields.noise import noise_of
from dask_svecchia.fields.source import FieldBlock, Source, as_source, open_path
from dask_svecchia.fit.settings import refuse_beyond
from dask_svecchia.limits import check_memory
from dask_svecchia.placement import executor_for
from dask_svecchia.storage import schema
from dask_svecchia.storage.memory import WorkDir, as_runs, together
from dask_svecchia.storage.runs import Dataset, Piece, Runs


class Paired(NamedTuple):
    """The outputs of `runs` mean nothing."""

    runs: Dataset
    source: Source
    noise: Source | None = None  # the cells' known variances

    @classmethod
    def of(
        cls,
        X: Any,
        fields: Any = None,
        variable: str | None = None,
        dim: str | None = None,
        groups: Any = None,
        work_dir: WorkDir = None,
        categorical: Sequence[str | int] | None = (),
        noise: Any = None,
    ) -> "Paired":
        """From the arguments of `FieldEmulator.fit`."""
        if isinstance(X, Paired):
            return X if noise is None else X._replace(noise=noise_of(noise, None, X.source, dim))
        if fields is None:
            X = fields = open_path(X, inputs=True) if isinstance(X, str | os.PathLike) else X
            if not (isinstance(X, Dataset) or (isinstance(X, xr.Dataset) and schema.X.name in X)):
                raise InputError(
                    "There are no fields; pass them after X, or pass a store or Dataset that has "
                    "them beside x(run, input)."
                )
        if X is fields:
            X = fields = together({"X": X}, work_dir)[0]["X"]
        else:
            given = {"X": X, "fields": fields, "groups": groups}
            X, fields, groups = together(given, work_dir)[0].values()
        source = as_source(fields, variable, dim)
        if isinstance(X, Dataset) and X.size != source.size:
            numbered = "If their first row names the cells, say so (--header). "
            raise InputError(
                f"The fields have {source.size:,} runs but the inputs have {X.size:,}; give a "
                f"field for each run, in the same order. {numbered * (source.size == X.size + 1)}"
                "If the runs lie along another dimension of the fields, name it with dim (--dim)."
            )
        # A stand-in for the fields, so that the rows and their labels are checked.
        blank: Any = np.zeros(source.size)
        blank = blank if source.labels is None else pd.Series(blank, source.labels)
        runs = as_runs(
            X,
            None if X is fields and isinstance(X, Dataset) else blank,
            groups=groups,
            categorical=categorical,
        )
        check_memory(24 * runs.size * len(runs.inputs), "The inputs", "fit a sample of the runs")
        return cls(runs, source, noise_of(noise, fields, source, dim))

    def take(self, runs: Runs, rows: Integers) -> "Paired":
        """Some of its loaded `runs`, in rising order."""
        some = self.holding(runs.take(rows), runs.y[rows])
        return Paired(some, self.source.take(rows), self.noise and self.noise.take(rows))

    def executor(self, n_jobs: int | None) -> Executor:
        return executor_for(n_jobs, replace(self.runs, in_memory=self.source.in_memory))

    def inputs(self, executor: Executor) -> Runs:
        """Read them once, since each reading may bring the fields along."""
        executor = executor.local if self.runs.in_memory else executor
        return Runs.join(executor.map(_inputs, self.runs.pieces))

    def scored(self, scores: Floats, executor: Executor) -> Dataset:
        """The runs, in memory, with these outputs, which are called pc1, pc2 and so on."""
        return self.holding(self.inputs(executor), scores)

    def holding(self, runs: Runs, scores: Floats, noise: Floats | None = None) -> Dataset:
        """Some of the runs, likewise."""
        names = tuple(f"pc{k + 1}" for k in range(scores.shape[1]))
        pieces = as_runs(runs.x, scores, noise=noise, groups=runs.group).pieces
        held = replace(self.runs, outputs=names, pieces=pieces, in_memory=True, shelf=None)
        return replace(held, commensurate=True)


def require_complete(scores: Floats, drop_failed: bool) -> Floats:
    """`scores`, unless a run failed and such runs are not to be dropped."""
    if not drop_failed and (failed := np.isnan(scores[:, 0])).any():
        raise InputError(
            f"Run {failed.argmax()} (counting from 0) has no finite field; remove such runs, or "
            "pass emulator=ScaledVecchia(drop_failed=True) (--drop-failed)."
        )
    return scores


def check_bounds(source: Source, bounds: tuple[float, float], executor: Executor) -> None:
    """Refuse fields that pass the bounds that were given for them."""
    if np.isfinite(bounds).any():
        ends = np.array(placed(source, executor).map(_ends, source.blocks))
        refuse_beyond(str(source.template.name), ends[:, 0].min(), ends[:, 1].max(), bounds)


def _ends(block: FieldBlock) -> tuple[float, float]:
    finite = np.isfinite(values := block.load())
    return values.min(where=finite, initial=np.inf), values.max(where=finite, initial=-np.inf)


def _inputs(piece: Piece) -> Runs:
    runs = piece.load()
    return runs._replace(y=np.empty((piece.size, 0)), noise=None)
