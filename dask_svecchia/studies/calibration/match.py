"""The result of history matching."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.notebook import frame_table
from dask_svecchia.storage.memory import is_plain
from dask_svecchia.studies.calibration import summaries
from dask_svecchia.studies.calibration.comparison import Compared, beside, beyond_reach, in_conflict
from dask_svecchia.studies.calibration.implausibility import RISK, Implausibility, Wave
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.outcome import (
    CANDIDATES,
    extrapolated,
    runs_for,
    spread_runs,
)
from dask_svecchia.studies.calibration.prior import Prior
from dask_svecchia.studies.sampling.convergence import diagnose
from dask_svecchia.studies.sampling.goals import Below
from dask_svecchia.studies.sampling.stages import Run, State
from dask_svecchia.studies.sampling.target import in_batches

_MOST_R_HAT = 1.1
_WHOLE = 1 - 1e-12  # the level of an interval that holds every point


@dataclass(frozen=True, eq=False, repr=False)
class Match:
    """The values of the parameters that observations do not rule out.

    Attributes
    ----------
    fraction : float
        The share of the prior, which by default is the training box, that remains.
    points : DataFrame
        Uniform over what remains. If nothing does, it has no rows.
    least : float
        The least implausibility that was found.
    threshold, rank
        A value is ruled out if its `rank`-th largest misfit is over `threshold`.
    predictions : DataFrame
        The last wave's observations, beside the predictions before and after the match.
    conflicts : list
        If nothing remains, the rows of those observations that emptied the region.
    warnings : dict
        Under the keys "empty", "convergence", "risk" and "extrapolation".
    """

    waves: tuple[Wave, ...]
    prior: Prior
    state: State
    seed: int
    compared: tuple[tuple[Compared, Compared], ...]  # for each wave, before and after

    def __repr__(self) -> str:
        table = [] if self.empty else [summaries.printed(self.spelled_out, 4)]
        head = f"Match that leaves {self.fraction:.3g} of the prior"
        return "\n".join([head, *table, *self.warnings.values()])

    def _repr_html_(self) -> str:
        table = pd.DataFrame() if self.empty else summaries.indented(self.spelled_out)
        return frame_table(repr(self).partition("\n")[0], table, self.warnings.values())

    @property
    def observed(self) -> Observations:
        return self.waves[-1].observed

    @property
    def threshold(self) -> float:
        return self.waves[-1].threshold

    @property
    def rank(self) -> int:
        return self.waves[-1].rank

    @property
    def empty(self) -> bool:
        return self.state.level > self.threshold

    @property
    def fraction(self) -> float:
        return 0.0 if self.empty else math.exp(self.state.log_share)

    @property
    def share(self) -> str:
        """`fraction` in words."""
        if self.fraction < 1e-4:
            return f"About {self.fraction:.1e}"
        return "All" if self.fraction == 1 else f"About {float(f'{100 * self.fraction:.2g}'):g}%"

    @property
    def rule(self) -> str:
        """What rules a value out, in words."""
        rows = "any observation is" if self.rank == 1 else f"{self.rank} observations or more are"
        earlier = ", or if an earlier wave ruled it out" * (len(self.waves) > 1)
        return f"A value is ruled out if {rows} over {self.threshold:g} deviations off{earlier}."

    @property
    def least(self) -> float:
        return float(self.state.score.min())

    @cached_property
    def theta(self) -> Floats:
        """The points as an array; if nothing remains, the least implausible that were found."""
        return self.prior(self.state.z)

    @property
    def points(self) -> pd.DataFrame:
        return self.prior.frame(self.theta[: 0 if self.empty else None].copy())

    @cached_property
    def predictions(self) -> pd.DataFrame:
        return beside(self.observed, *self.compared[-1])

    @property
    def conflicts(self) -> list[int]:
        return list(self.predictions.index[self._culprits(-1)])

    @property
    def emulator_share(self) -> float:
        """The emulator's share of an observation's variance within the region, on average."""
        table = self.predictions
        own = table["emulator_std"] ** 2
        return float((own / (own + table["std"] ** 2 + table["discrepancy"] ** 2)).mean())

    def summary(self) -> pd.DataFrame:
        """Each parameter in the region, where `low` and `high` are its extremes."""
        return summaries.described(self.prior, self.theta, _WHOLE).iloc[self._rows]

    def levels(self) -> pd.DataFrame:
        """As `Posterior.levels`, where a `chance` is a share of the region."""
        return summaries.by_level(self.prior, self.theta).iloc[self._rows]

    def modes(self) -> pd.DataFrame:
        """As `Posterior.modes`: each separate range that remains of a parameter."""
        return summaries.by_mode(self.prior, self.theta, _WHOLE).iloc[self._rows]

    @property
    def _rows(self) -> slice:
        return slice(0 if self.empty else None)

    @property
    def spelled_out(self) -> pd.DataFrame:
        """The summary as it is printed, with a row for each level and each range."""
        return summaries.spelled_out(self.summary(), self.levels(), self.modes())

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """What a folder of results holds, by name, apart from the next runs."""
        tables = {"summary": self.summary(), "predictions": self.predictions}
        parts = {"levels": self.levels(), "modes": self.modes()}
        return {name: table.reset_index() for name, table in tables.items()} | parts

    @cached_property
    def warnings(self) -> dict[str, str]:
        wave, found = self.waves[-1], {}
        if self.empty:
            return {"empty": self._why_empty()}
        r_hat = max(diagnose(values)[1] for values in self.state.z.T)
        if r_hat > _MOST_R_HAT:
            found["convergence"] = (
                f"The search has not converged (R-hat is {r_hat:.2f}), so the share that remains "
                "is rough, and parts may be missing; try more particles (--particles)."
            )
        if wave.risk > RISK:
            found["risk"] = (
                f"With {len(wave.observed):,} observations, chance alone would rule out the true "
                f"values about {wave.risk:.0%} of the time; raise the threshold or the rank."
            )
        if text := extrapolated(self.observed, self.prior, self.theta):
            found["extrapolation"] = text
        return found

    def implausibility(self, T: Any, *, executor: Executor | None = None) -> Floats:
        """At each row of `T`, the greatest over the waves, on the scale of `threshold`.

        `T` has a column for each parameter that is not fixed. Those of controls are ignored.
        """
        names, model = self.prior.names, self.observed.members[0].surrogate
        if is_plain(T) and np.shape(T)[1:] == (len(model.inputs.names),) != (len(names),):
            T = pd.DataFrame(np.asarray(T), columns=model.inputs.names)
        theta = self.prior.rows(T)
        if not len(theta):
            return np.empty(0)
        executor = model.placed(executor)
        with Implausibility.opened(self.waves, self.prior, executor) as target:
            return in_batches(lambda x: target.at(x)[:1], theta, target.work, executor)[0]

    @serial_blas()
    def sample(self, runs: int | None = None, *, executor: Executor | None = None) -> pd.DataFrame:
        """Next runs, well spread over what remains. Any leading rows are a design too.

        By default there are ten for each free parameter. Controls take the observed values in turn.
        """
        runs = runs_for(self.prior, self.theta, runs)
        if self.empty:
            raise InputError(self.warnings["empty"])
        check_memory(64 * CANDIDATES * runs * len(self.prior), f"{runs:,} runs", "ask for fewer")
        theta, executor = self.theta, self.observed.members[0].surrogate.placed(executor)
        if (wanted := CANDIDATES // 2 * runs) > len(theta):
            with Implausibility.opened(self.waves, self.prior, executor) as target:
                run = Run(self.seed, len(theta), executor, lambda _: None)
                theta = self.prior(run.draw(self.state, target, Below(self.threshold), wanted)[1])
        return spread_runs(self.observed, self.prior, theta, runs)

    def _culprits(self, wave: int) -> list[int]:
        """The rows that keep the least implausibility up, or that nothing matched even alone."""
        (before, after), own = self.compared[wave], self.waves[wave].threshold
        binding = np.mean(abs(after.misfit) / own > 0.9 * self.least / self.threshold, axis=0) > 0.3
        return np.flatnonzero(self.empty & (binding | beyond_reach(before, after, own))).tolist()

    def _why_empty(self) -> str:
        causes = [
            f"In wave {k + 1}: " * (len(self.waves) > 1)
            + in_conflict(wave.observed, rows, *self.compared[k], wave.threshold)
            for k, wave in enumerate(self.waves)
            if (rows := self._culprits(k))
        ]
        return (
            f"Nothing remains: the least implausibility found is {self.least:.3g}, over the "
            f"threshold of {self.threshold:g}. {' '.join(causes)} Check those values and their "
            "std, widen the bounds, or allow a discrepancy."
        )
