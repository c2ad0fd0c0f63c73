"""The spread of each output when the inputs are uncertain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.errors import InputError, heard, warn
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import check_level
from dask_svecchia.storage.category import listed
from dask_svecchia.storage.readers.names import among, position
from dask_svecchia.studies.domain import Bounds, Correlation, Distributions, Domain, Kinds
from dask_svecchia.studies.domain.detection import spans_decades
from dask_svecchia.studies.domain.drawing import REPLICATES, power_of_two, sampling_error, sobol
from dask_svecchia.studies.domain.factors import normal_scores
from dask_svecchia.studies.probing import (
    SHARING_RATIO,
    joint_draws,
    margins,
    means,
    noise_notes,
    noise_shares,
    spare_runs,
    warn_of_failures,
)
from dask_svecchia.studies.responses import own_share
from dask_svecchia.surrogate.outputs import Outputs
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of

PARTS = ("", "_low", "_high", "_sampling", "_emulator")
"""The endings of a statistic's columns."""

_MANY = 256  # with more outputs than this, the samples are fewer and only some get a density
_BINS, _TAIL = 60, 0.001
_ENTRIES = 2**22
_FAINT = 1e-3  # noise below this share of an output's spread is left out
_ROUGH = 0.1  # an error of the mean, over the deviation, that deserves a warning


class Propagation(pd.DataFrame):
    """A DataFrame with a row for each output: `output`, `mean`, `std`, and quantiles such as `q05`.

    Each statistic, say `mean`, also has the ends of its interval, `mean_low` and `mean_high`, and
    the half-widths that each error would give alone, `mean_sampling` and `mean_emulator`.
    ``attrs["notes"]`` and ``attrs["warnings"]`` hold what was said.

    Attributes
    ----------
    density : DataFrame
        output, value, density, low and high: a histogram of all but 0.1% at each end. Of over 256
        outputs, only some evenly spaced ones have one.
    """

    _metadata: ClassVar[list[str]] = ["density"]
    density: pd.DataFrame

    @property
    def statistics(self) -> list[str]:
        """The columns that have intervals."""
        return [name for name in self.columns if f"{name}_emulator" in self.columns]


@serial_blas()
def propagate(
    model: Any,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    outputs: Sequence[str] | str | None = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    noise: bool = True,
    samples: int | None = None,
    level: float = 0.95,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> Propagation:
    """Each output's mean, deviation, quantiles and density, when the inputs are uncertain.

    They are those of the emulator's predictions on eight scrambled Sobol sequences, whose
    differences give the error of sampling. The emulator's error is how far they move on joint
    draws of the process, each of which is a simulator that the runs allow.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator
        Each cell of a field is an output.
    bounds, distributions, correlation, kinds : optional
        As in `sobol_indices`, but inputs that are spread as in the runs keep their correlations.
    outputs : names, optional
        By default, all.
    quantiles : sequence of float
        For rarer values than about 1 in 1,000, use `exceedance`.
    noise : bool
        Whether the spread is that of single runs of a noisy simulator, or of its mean response.
    samples : int, optional
        Rounded up to a power of two. By default 65,536, or 8,192 for over 256 outputs.
    level : float
        The probability of the intervals.
    random_state : int or None
    executor : Executor, optional

    Examples
    --------
    >>> import dask_svecchia as sv
    >>> box = {"a": (0, 1), "b": (0, 1)}
    >>> runs = sv.latin_hypercube(box, 30)
    >>> gp = sv.ScaledVecchia(warping=None).fit(runs, runs.a + runs.b)
    >>> propagate(gp, bounds=box)[["mean", "std", "q95"]].round(2).to_numpy().tolist()
    [[1.0, 0.41, 1.68]]
    """
    check_level(level)
    model, seed, shares = surrogate_of(model), seed_of(random_state), _shares(quantiles)
    labels, width = model.outputs.labels, len(model.outputs.processes)
    chosen = np.arange(len(labels)) if outputs is None else _positions(labels, outputs)
    many = len(chosen) > _MANY
    count = (8192 if many else 65536) if samples is None else whole(samples, "samples", 64)
    rows = power_of_two(count) // REPLICATES
    size = 8 * rows * (3 * REPLICATES * width + 4 * len(model.inputs.names))
    check_memory(size, f"The outputs at {count:,} samples", "ask for fewer samples")
    with heard() as warnings:
        domain = Domain.of(model, bounds, distributions, kinds, executor).noting_defaults(
            distributions
        )
        domain = domain.correlated(correlation, as_spread=True)
        domain.warn_beyond(model)
        domain.warn_apart()
        warn_of_failures(model, domain, executor)

        def block(replicate: int) -> Floats:
            return domain(sobol(len(domain.free), rows, (seed, replicate)))

        values = means(model, block, REPLICATES, None, executor)
        few = domain(sobol(len(domain.free), 512 if many else 2048, (seed, REPLICATES)))
        centre, draws = joint_draws(model, few, 64 if many else 256, seed, executor)
        if noise and (loudness := noise_shares(model, domain, executor)).max() > _FAINT:
            for k in range(REPLICATES):
                values[k] += _scatter(model, block(k), (seed, k, 1), executor)
            scatter = _scatter(model, few, (seed, REPLICATES, 1), executor)
            centre, draws = centre + scatter, draws + scatter
            domain = domain.noting(noise_notes(loudness))
        summing = _Summing(
            model.outputs, values, centre, draws, shares, level, spare_runs(model), seed
        )
        groups = [chosen[s] for s in spans(len(chosen), max(1, _ENTRIES // draws[..., 0].size))]
        local = model.placed(executor).local
        found = np.concatenate(local.map(summing.statistics, groups, "Summing up"), axis=-1)
        names = ["mean", "std", *(f"q{100 * share:02.10g}" for share in shares)]
        columns = dict(zip(names, found[0], strict=True))
        for k, name in enumerate(names):
            columns |= {name + ending: own for ending, own in zip(PARTS, found[:, k], strict=True)}
        table = Propagation({"output": [labels[k] for k in chosen], **columns})
        _warn_if_rough(table)
    shown = chosen[:: -(-len(chosen) // _MANY)]
    table.density = pd.concat(local.map(summing.density, shown), ignore_index=True)
    table.attrs = {"notes": list(domain.notes), "warnings": warnings, "level": level}
    return table


@dataclass(frozen=True, eq=False)
class _Summing:
    """The processes' values, from which those of a few outputs at a time are made."""

    outputs: Outputs
    values: Floats  # (replicates, rows, processes)
    centre: Floats  # (points, processes) at fewer points
    draws: Floats  # (draws, points, processes) at those
    shares: Floats
    level: float
    spare: int  # see `spare_runs`
    seed: int

    def statistics(self, chosen: Integers) -> Floats:
        """(`PARTS`, statistics, outputs)."""

        def summary(y: Floats) -> Floats:
            return np.array([y.mean(-1), y.std(-1), *np.quantile(y, self.shares, axis=-1)])

        found = self._with_errors(summary, *self._of(chosen))
        found[1, 1] = np.maximum(found[1, 1], 0)
        ends = np.broadcast_to(self.outputs.ends, (2, len(self.outputs.labels)))[:, chosen]
        places = np.arange(found.shape[1]) != 1  # all but the deviation
        found[:3, places] = found[:3, places].clip(*ends)
        return found

    def density(self, k: int) -> pd.DataFrame:
        arrays = self._of(np.array([k]))
        low, high = np.quantile(arrays[0], [_TAIL, 1 - _TAIL])
        logged = low > 0 and spans_decades(arrays[0][0, 0])
        edges = np.unique((np.geomspace if logged else np.linspace)(low, high, _BINS + 1))

        def heights(y: Floats) -> Floats:
            each = [np.histogram(row, edges)[0] for row in y.reshape(-1, y.shape[-1])]
            return (np.array(each) / np.diff(edges) / y.shape[-1]).T.reshape(-1, *y.shape[:-1])

        varies = high - low > 1e-12 * abs(high)
        found = self._with_errors(heights, *arrays)[:3, :, 0] if varies else np.empty((3, 0))
        table = pd.DataFrame(np.maximum(found, 0).T, columns=["density", "low", "high"])
        table.insert(0, "value", (edges[1:] + edges[:-1])[: len(table)] / 2)
        table.insert(0, "output", self.outputs.labels[k])
        return table

    def _of(self, chosen: Integers) -> list[Floats]:
        """`values`, `centre` and `draws` of some outputs, which lie along the first axis."""
        outputs = self.outputs
        cells = np.concatenate([own for own, _ in outputs.coupled])[chosen]
        used = np.flatnonzero(outputs.loadings[cells].any(axis=0))
        loadings, found = outputs.loadings[np.ix_(cells, used)], []
        for each in self.values, self.centre[None], self.draws:
            y = np.tensordot(loadings, each[..., used], (1, 2))
            found.append(y + outputs.offsets[cells, None, None])
        if outputs.truncation[cells].any():  # what the components leave out is an error too
            errors = np.random.default_rng(self.seed).standard_normal(self.draws.shape[:2])
            found[2] += np.sqrt(outputs.truncation[cells, None, None]) * errors
        return [outputs.bounded(each) for each in found]

    def _with_errors(self, summary: Any, values: Floats, centre: Floats, draws: Floats) -> Floats:
        """`summary` takes the points along its last axis, and puts its statistics first."""
        estimate = summary(values.reshape(len(values), -1))
        sampling = sampling_error(np.moveaxis(summary(values), -1, 0), self.level)
        own = margins(np.moveaxis(summary(draws) - summary(centre), -1, 0), self.level, self.spare)
        below, above = np.hypot(own, sampling)
        return np.array([estimate, estimate - below, estimate + above, sampling, own.mean(axis=0)])


def _shares(quantiles: Any) -> Floats:
    try:
        shares = np.unique(np.asarray(quantiles, float))
        if ((shares > 0) & (shares < 1)).all():
            return shares
    except (TypeError, ValueError):
        pass
    raise InputError(f"quantiles is {quantiles!r}; pass numbers between 0 and 1, such as 0.95.")


def _positions(labels: Sequence[str], outputs: Sequence[str] | str) -> Integers:
    if not len(chosen := among(labels, outputs)):
        raise InputError("outputs is empty; name some, or leave it out for them all.")
    return np.array([position(labels, name, "output") for name in chosen])


def _scatter(
    model: Surrogate, x: Floats, seed: tuple[int, ...], executor: Executor | None
) -> Floats:
    """(n, processes) how far a run at each point might lie from the mean response."""
    with model.opened(executor) as predictor:
        queries, shared = model.inputs.points(x), len(x) >= SHARING_RATIO * model.size
        quiet, noisy = (predictor.marginals(queries, noise, shared) for noise in (False, True))
    unit = stats.qmc.LatinHypercube(len(quiet), rng=np.random.default_rng(seed)).random(len(x))
    found = []
    for own, run, deviates in zip(quiet, noisy, normal_scores(unit).T, strict=True):
        value = run.at(np.sqrt(1 - own_share(own.at, run.at) ** 2) * deviates)
        found.append(value - model.outputs.centre(own))
    return np.column_stack(found)


def _warn_if_rough(table: pd.DataFrame) -> None:
    errors = table[["mean_emulator", "std_emulator"]].max(axis=1)
    rough = table.output[(errors > _ROUGH * table["std"]) & (errors > 1e-9 * abs(table["mean"]))]
    if len(rough) > len(table) * 0.05 * (len(table) > _MANY):
        warn(
            f"The emulator's error in the mean or deviation of {listed(rough, 5)} is over "
            f"{_ROUGH:.0%} of that deviation, so go by the intervals; to narrow them, add runs "
            "from next_runs (svecchia design) with the same distributions."
        )
