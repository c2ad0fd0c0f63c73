"""The chance that an output passes a limit, however rare that is."""

import math
import numbers
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import check_level
from dask_svecchia.notebook import frame_table
from dask_svecchia.predict.extrapolation import outside, shortfall
from dask_svecchia.storage.runs import Piece
from dask_svecchia.studies.domain import Bounds, Correlation, Distributions, Domain, Kinds
from dask_svecchia.studies.domain.drawing import power_of_two, sampling_error
from dask_svecchia.studies.domain.space import REJOIN
from dask_svecchia.studies.probing import Risk, failure_chances, noise_notes, noise_shares
from dask_svecchia.studies.responses import Limit, Response, Responses
from dask_svecchia.studies.spread.drivers import drivers_of
from dask_svecchia.studies.spread.narrowing import narrowing_runs
from dask_svecchia.studies.spread.tails import (
    LEAST,
    LIKELY,
    POSSIBLY,
    SURELY,
    Descent,
    Passing,
    TailSample,
    tail_sample,
)
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of

_WIDE = 1.5  # an interval that reaches past this factor of the chance deserves a warning
_FEW_ROWS = 10
MOST_RUNS = 1000
_NEXT = "make the runs that next_runs() gives (next.csv), add them, and ask again"


@dataclass(frozen=True, eq=False, repr=False)
class Exceedance:
    """The chance of passing a limit.

    Attributes
    ----------
    probability : float
        That which the emulator's predictions give.
    low, high : float
        The chances if the simulator lay at one end of its error bars everywhere, widened by the
        error of sampling.
    sampling_error : float
        The half-width that sampling alone would give.
    drivers : DataFrame
        A row for each input, the strongest first: its `share` of the cause; its `usual` value; and
        its `typical` one when the limit is passed, of which 90% lie from `low` to `high`.
    warnings : dict
        Under the keys "beyond", "extrapolation", "emulator", "sampling", "failures", "table" and
        "correlation".
    """

    probability: float
    low: float
    high: float
    sampling_error: float
    level: float
    model: Surrogate
    response: Response
    limit: Limit
    domain: Domain
    sample: TailSample
    farthest: float  # how far the farthest run is past the limit
    failing: float  # the chance of inputs at which the simulator fails
    seed: int

    def __repr__(self) -> str:
        table = self.drivers.head(8).to_string(index=False, float_format="{:.3g}".format)
        return "\n".join(
            [self.sentence, *[table] * bool(len(self.drivers)), *self.warnings.values()]
        )

    def _repr_html_(self) -> str:
        return frame_table(self.sentence, self.drivers, self.warnings.values())

    @property
    def event(self) -> str:
        """What is asked, in words."""
        side, anywhere = "above" if self.limit.sign > 0 else "below", self.response.cells > 1
        return f"{self.response.name} {side} {self.limit.value:g}{' anywhere' * anywhere}"

    @property
    def sentence(self) -> str:
        """The answer, in words."""
        if self.high <= LEAST:
            return f"The emulator finds no chance of {self.event}, down to {LEAST:g}."
        return (
            f"The chance of {self.event} is {self.probability:.3g}, with a {100 * self.level:g}% "
            f"interval of {self.low:.3g} to {self.high:.3g}."
        )

    @property
    def notes(self) -> list[str]:
        """What was inferred from the runs."""
        return list(self.domain.notes)

    def facts(self) -> dict[str, Any]:
        """The question and its answer, as plain values."""
        side = "above" if self.limit.sign > 0 else "below"
        answer = {
            key: getattr(self, key) for key in ("probability", "low", "high", "sampling_error")
        }
        return {"output": self.response.name, "side": side, "limit": self.limit.value, **answer}

    @cached_property
    def drivers(self) -> pd.DataFrame:
        sample = self.sample
        return drivers_of(self.domain, sample.x, sample.weights, sample.passed[:, LIKELY] > 0)

    @cached_property
    def passing(self) -> Floats:
        """(256, inputs) draws of the inputs given that the limit is passed; none if it never is."""
        total = np.cumsum(self.sample.weights * (self.sample.passed[:, LIKELY] > 0))
        rows = np.searchsorted(total, (np.arange(256) + 0.5) / 256 * total[-1])
        return self.sample.x[rows[: 256 * bool(total[-1])]]

    @cached_property
    def warnings(self) -> dict[str, str]:
        found = {**self._of_reach(), **self._of_width(), "table": self._of_tables()}
        if self.failing > 0.1 * max(min(self.probability, 1 - self.probability), 1e-3):
            found["failures"] = (
                f"The simulator itself fails with a chance of about {self.failing:.2g}, and the "
                "emulator only guesses its output there; if a failed run means that the limit is "
                "passed, add that chance."
            )
        found["correlation"] = self.domain.apart and f"{self.domain.apart} {REJOIN}"
        return {kind: text for kind, text in found.items() if text}

    @serial_blas()
    def next_runs(
        self, runs: int = 8, *, risk: float = 0.25, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Runs that would narrow the interval most. Any leading rows are a batch too.

        Each takes most from the doubt about which side of the limit likely inputs are on, given
        those before it. Every fourth goes instead to the largest gap among inputs that are as
        likely, where a region may lie unsuspected. `risk` is as in `next_runs`.
        """
        runs, executor = whole(runs, "runs", 1, MOST_RUNS), self.model.placed(executor)
        danger = Risk.of(self.model, self.sample.x, risk, executor, self.response.processes)
        safe = TailSample(*(each[danger.safe] for each in self.sample))
        x = narrowing_runs(self.model, self.response, self.domain, safe, runs, self.seed, executor)
        return self.domain.frame(x)

    def _of_reach(self) -> dict[str, str]:
        if self.farthest <= 0:
            nearest = self.limit.value + self.limit.sign * self.farthest
            far = -self.farthest > 3 * self.response.spread
            cause = "far beyond every run" if far else "beyond every run"
            check = "check the limit's units; if they are right, " * far
            return {
                "beyond": f"The limit is {cause}: none has {self.event}, and the nearest has "
                f"{nearest:.4g}. So the chance rests on extrapolation; {check}{_NEXT}."
            }
        inputs = self.model.inputs
        beyond = outside(self.passing, inputs.box, shortfall(inputs.runs))
        if len(beyond) and beyond.mean() > 0.25:
            return {
                "extrapolation": f"About {beyond.mean():.0%} of the chance lies outside the "
                f"training box, where the error bars are untested; {_NEXT}."
            }
        return {}

    def _of_width(self) -> dict[str, str]:
        chance = self.probability
        narrow = chance / _WIDE <= self.low <= self.high <= _WIDE * chance
        if narrow or self.high <= LEAST or _few_rows(self):
            return {}
        opening = f"The chance is only known to lie between {self.low:.2g} and {self.high:.2g}"
        if 4 * self.sampling_error > self.high - self.low:
            return {"sampling": f"{opening}, largely for want of samples; raise them (--samples)."}
        return {"emulator": f"{opening}, because of the emulator's error; {_NEXT}."}

    def _of_tables(self) -> str:
        if not (few := _few_rows(self)):
            return ""
        return (
            f"Only {few[0]} of the {few[1]:,} rows of the table of draws pass the limit, and it "
            "cannot show what is rarer than one row; give more draws, or distributions with a "
            "correlation."
        )


@serial_blas()
def exceedance(
    model: Any,
    output: str | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    noise: bool = True,
    samples: int = 32768,
    level: float = 0.95,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> Exceedance:
    """The chance that an output passes a limit, down to 1e-8 and beyond, in one region or several.

    Subset simulation finds the regions, and importance sampling measures them.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator
    output : str, optional
        Needed if the model has several. Of a field it is one cell, or the field's own name for the
        chance that any cell passes.
    above, below : float
        The limit. Give one of them.
    bounds, distributions, correlation, kinds, noise
        As in `propagate`.
    samples : int
        Rounded up to a power of two. The default leaves an error of a few percent.
    level : float
        The probability of the error bars from which the interval comes.
    random_state : int or None
    executor : Executor, optional

    Examples
    --------
    >>> import dask_svecchia as sv
    >>> runs = sv.latin_hypercube({"a": (-6, 6), "b": (-6, 6)}, 30)
    >>> gp = sv.ScaledVecchia(warping=None).fit(runs, runs.a + runs.b)
    >>> laws = {"a": stats.norm(), "b": stats.norm()}
    >>> print(f"{exceedance(gp, above=6, distributions=laws).probability:.1e}")
    1.1e-05
    """
    check_level(level)
    model, seed, limit = surrogate_of(model), seed_of(random_state), _limit(above, below)
    response, executor = Response.of(model, output), model.placed(executor)
    count = power_of_two(whole(samples, "samples", 512))
    check_memory(64 * count * len(model.inputs.names), f"{count:,} samples", "ask for fewer")
    domain = Domain.of(model, bounds, distributions, kinds, executor).noting_defaults(distributions)
    domain = domain.correlated(correlation, as_spread=True)
    with Responses.opened(model, [response], executor) as responses:
        target = Passing(responses, limit, domain, stats.norm.ppf((1 + level) / 2), bool(noise))
        sample, descent = tail_sample(target.heeding_noise(), count, seed, executor)
        farthest = float(max(executor.scan(partial(_farthest, responses, limit), responses.pieces)))
    fails = failure_chances(model, sample.x[::8], executor, response.processes)
    failing = float(np.average(fails * (fails > 0.5), weights=sample.weights[::8]))
    if noise:
        domain = domain.noting(
            noise_notes(noise_shares(model, domain, executor)[[*response.processes]])
        )
    answer = _interval(sample, descent, level)
    found = Exceedance(
        *answer, level, model, response, limit, domain, sample, farthest, failing, seed
    )
    if few := _few_rows(found):
        found = _as_counted(found, *few)
    for text in found.warnings.values():
        warn(text)
    return found


def _limit(above: Any, below: Any) -> Limit:
    if (above is None) == (below is None):
        raise InputError("Give one limit, as above= or below=; for both, ask twice and add.")
    value = below if above is None else above
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"The limit is {value!r}; pass a finite number, in the output's units.")
    return Limit(0, -1.0 if above is None else 1.0, float(value))


def _farthest(responses: Responses, limit: Limit, piece: Piece) -> float:
    return max(limit.farthest(y).max(initial=-np.inf) for _, (y,) in responses.observed(piece))


def _few_rows(found: Exceedance) -> tuple[int, int] | None:
    """If the chance rests on a few rows of a table of draws, their number and the table's."""
    for table in found.domain.tables:
        rows = len(np.unique(found.passing[:, table.columns], axis=0))
        if rows < min(_FEW_ROWS, len(np.unique(table.values, axis=0)) / 2):
            return rows, len(table.values)
    return None


def _as_counted(found: Exceedance, rows: int, total: int) -> Exceedance:
    """Widened to the exact interval of a Poisson count of those rows."""
    each, tail = found.probability / rows if rows else 1 / total, (1 - found.level) / 2
    low, high = stats.gamma.ppf(tail, rows) if rows else 0.0, stats.gamma.isf(tail, rows + 1)
    ends = min(found.low, each * low), np.clip(each * high, found.high, 1)
    return replace(found, low=float(ends[0]), high=float(ends[1]))


def _interval(
    sample: TailSample, descent: Descent, level: float
) -> tuple[float, float, float, float]:
    """The chance, its ends, and the half-width from sampling."""
    chances, errors = sample.chances().mean(axis=0), sampling_error(sample.chances(), level)
    # With dozens of inputs a few weights may decide all, and the descent then knows better.
    rough = stats.norm.ppf((1 + level) / 2) * descent.error * descent.chance
    if descent.chance and errors[LIKELY] / (chances[LIKELY] + 1e-300) > rough / descent.chance:
        chances, errors = chances * descent.chance / chances[LIKELY], np.full(3, rough)
    chance = float(chances[LIKELY])
    low = chances[SURELY] ** 2 / (chances[SURELY] + errors[SURELY] + 1e-300)
    high = max(chances[POSSIBLY] + errors[POSSIBLY], LEAST)
    return chance, float(min(low, chance)), float(np.clip(high, chance, 1)), float(errors[LIKELY])
