"""The runs on which a model is judged, and its predictions of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.record import Fit
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.training_runs import finite, without_values
from dask_svecchia.storage.runs import Dataset, Piece, Runs
from dask_svecchia.summary.baseline import baseline_rmse
from dask_svecchia.summary.facts import Summary
from dask_svecchia.summary.verdict import LEVEL, Error, Judgement, Verdict, judged, spread_of
from dask_svecchia.surrogate.surrogate import Surrogate

MOST_NUMBERS = 12_000_000
"""Test runs that hold more numbers than this, inputs and outputs together, are sampled."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Runs of one output, each predicted by a model that did not condition on it."""

    name: str
    model: Surrogate  # of this output alone
    row: Integers
    x: Floats
    y: Floats
    laws: Marginals
    notes: tuple[str, ...] = ()
    between_levels: float = 0.0  # the RMSE that other queries add, if these are all at levels

    @property
    def summary(self) -> Summary:
        return Summary.of([self._fit])

    @property
    def relevance(self) -> Floats:
        return self._fit.process.model.relevance

    @property
    def runs(self) -> int:
        """Those in training, at every fidelity."""
        return sum(level.record.runs for level in self._fit.levels)

    @property
    def _fit(self) -> Fit:
        return self.model.fits[0]

    @cached_property
    def spread(self) -> float:
        """The output's standard deviation, in training too if these runs alone have none."""
        return spread_of(self.y) or spread_of(np.concatenate([self.y, self._fit.held_out.y]))

    @cached_property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.laws.mean - self.y) ** 2)))

    @cached_property
    def coverage(self) -> float:
        low, high = self.laws.interval(LEVEL)
        return float(np.mean((low <= self.y) & (self.y <= high)))

    @property
    def share(self) -> float:
        """The error as a share of the spread."""
        return self.rmse / self.spread if self.spread else 0.0

    @property
    def verdict(self) -> Verdict:
        return self._judgement.verdict

    @property
    def own(self) -> Error | None:
        """The error of the mean response, where noise is most of the RMSE."""
        return self._judgement.own

    @cached_property
    def _judgement(self) -> Judgement:
        record = self._fit.record
        return judged(self.laws, self.y, self.row, self.spread, record, self.between_levels)

    @cached_property
    def baseline(self) -> float:
        """The RMSE of a straight-line fit on the same runs."""
        own = self.x is self._fit.held_out.x
        return baseline_rmse(self._fit) if own else baseline_rmse(self._fit, self.x, self.y)


def held_out(model: Surrogate) -> list[Evidence]:
    """For each output, the runs that the fit predicted from all the others."""
    found = []
    for name, fit in zip(model.outputs.names, model.fits, strict=True):
        runs, between = (*fit.held_out[:3], fit.held_out_marginals), fit.record.between_levels
        found.append(Evidence(name, model.select(name), *runs, between_levels=between))
    return found


def tested(model: Surrogate, X: Any, y: Any, executor: Executor | None) -> list[Evidence]:
    """For each output, the test runs that did not fail."""
    data, names = model.test_runs(X, y), model.outputs.names
    most = MOST_NUMBERS // (len(data.inputs) + len(data.outputs))
    runs = Runs.join([_thinned(most / data.size, piece) for piece in data.pieces])
    notes = []
    if len(runs.row) < data.size:
        notes.append(f"A random {len(runs.row):,} of the {data.size:,} test runs were used.")
    drawn, runs = len(runs.row), finite(runs, inputs_only=True)
    usable = np.isfinite(without_values(runs.y, model.selection.failed_values))
    if not usable.any(axis=0).all():
        name = names[np.argmin(usable.any(axis=0))]
        raise InputError(f"No test run has finite inputs and a finite {name!r}; check the data.")
    points = replace(model.inputs.points(runs.x), lacking=data.lacking)
    if outside := np.count_nonzero(model.outside(points)):
        notes.append(
            f"Test runs outside the training box or far from its runs, extrapolated: {outside:,}."
        )
    if seen := count_seen(runs, model.runs):
        notes.append(
            f"{seen:,} of the {len(runs.row):,} test runs are also training runs, so the verdict "
            "flatters the model; test it on new runs."
        )
        warn(notes[-1])
    laws, found = model.marginals(points, executor=executor), []
    for k, (name, law) in enumerate(zip(names, laws, strict=True)):
        failed = drawn - np.count_nonzero(usable[:, k])
        keep = usable[:, k] if failed else slice(None)
        law = law.take(keep)
        own = [f"Failed test runs, left out: {failed:,}."] if failed else []
        kept = runs.row[keep], runs.x[keep], runs.y[keep, k]
        found.append(Evidence(name, model.select(name), *kept, law, (*notes, *own)))
    return found


def count_seen(runs: Runs, training: Dataset, outputs: bool = True) -> int:
    """How many of `runs` equal a training run in every input, and perhaps in the `outputs`."""
    import pandas as pd

    def codes(each: Runs) -> Any:
        values = np.hstack([each.x, each.y]) if outputs else each.x
        return pd.util.hash_pandas_object(pd.DataFrame(values), index=False)

    wanted, seen = codes(runs), np.zeros(len(runs.row), bool)
    for piece in training.pieces:
        seen |= wanted.isin(codes(piece.load())).to_numpy()
    return int(seen.sum())


def _thinned(share: float, piece: Piece) -> Runs:
    runs = piece.load()
    if share >= 1 or not piece.size:
        return runs
    return runs.take(np.random.default_rng(runs.row[0]).random(piece.size) < share)
