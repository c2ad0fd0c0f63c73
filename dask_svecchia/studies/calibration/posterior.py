"""The result of a calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.notebook import frame_table
from dask_svecchia.studies.calibration import checks, predicting, summaries
from dask_svecchia.studies.calibration.comparison import Rows
from dask_svecchia.studies.calibration.density import Density
from dask_svecchia.studies.calibration.discrepancy import LENGTHS
from dask_svecchia.studies.calibration.forward import Forward
from dask_svecchia.studies.calibration.likelihood import DataLikelihood
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.outcome import extrapolated, runs_for, spread_runs
from dask_svecchia.studies.calibration.prior import Prior
from dask_svecchia.studies.sampling.convergence import CHAINS
from dask_svecchia.studies.sampling.goals import Blurred


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What observations say of a simulator's parameters.

    Attributes
    ----------
    draws : DataFrame
        Equally weighted, with a column for each parameter.
    predictions : DataFrame
        Each observation beside what the prior and the posterior predict for it.
    warnings : dict
        Whatever deserves a second look, under the keys "convergence", "conflict", "bounds",
        "emulator", "vague" and "extrapolation".
    conflicts : list
        The rows of the observations that cannot be explained.
    emulator_share : float
        Roughly, the share of the posterior's variance that a perfect emulator would remove.
    log_evidence : float
        The logarithm of the density of the observations under the prior, to within about 1.
    """

    observed: Observations
    likelihood: DataLikelihood  # its processes' runs may have been in scratch storage that is gone
    z: Floats
    reached: Blurred  # it has no blur, unless the sampler gave up
    agreement: checks.Agreement = field(repr=False)

    def __repr__(self) -> str:
        table = summaries.printed(self.spelled_out, 4)
        return "\n".join([f"Posterior of {len(self.z):,} draws", table, *self.warnings.values()])

    def _repr_html_(self) -> str:
        heading = f"Posterior of {len(self.z):,} draws"
        return frame_table(heading, summaries.indented(self.spelled_out), self.warnings.values())

    @property
    def prior(self) -> Prior:
        return self.likelihood.prior

    @cached_property
    def draws(self) -> pd.DataFrame:
        return self.prior.frame(self.theta.copy())

    @cached_property
    def theta(self) -> Floats:
        """The draws as an array."""
        return self.prior(self.z)

    @property
    def predictions(self) -> pd.DataFrame:
        return self.agreement.table

    @property
    def conflicts(self) -> list[int]:
        return list(self.predictions.index[self.agreement.conflicts])

    @property
    def emulator_share(self) -> float:
        return self.agreement.emulator_share

    @property
    def log_evidence(self) -> float:
        return float(self.reached.masses.mean())

    @property
    def converged(self) -> bool:
        return "convergence" not in self.warnings

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each parameter.

        It has the `mean` and `std`; the `low` end, `median` and `high` end of the central interval
        of this `level`; `width_left`, which is the deviation over the prior's; and the diagnostics
        `ess`, the number of independent draws that these are worth, and `r_hat`, which is near 1.

        If a parameter has `levels` or several `modes`, a column of that name gives each one's
        chance in words. Text has no mean, but its likeliest `level` and that one's `chance`.
        """
        table = summaries.described(self.prior, self.theta, level)
        table[["ess", "r_hat"]] = checks.diagnosed(self.prior, self.theta)
        return table

    def levels(self) -> pd.DataFrame:
        """The `chance` of each `level` of each `parameter` that is text or has a few values."""
        return summaries.by_level(self.prior, self.theta)

    def modes(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each `mode` of each `parameter` whose draws lie in separate ranges.

        It has the mode's `chance`, and its own statistics as in `summary`.
        """
        return summaries.by_mode(self.prior, self.theta, level)

    @property
    def spelled_out(self) -> pd.DataFrame:
        """The summary as it is printed, with a row for each level and each mode."""
        return summaries.spelled_out(self.summary(), self.levels(), self.modes())

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """What a folder of results holds, by name."""
        tables = {"draws": self.draws, "summary": self.summary().reset_index()}
        tables |= {"levels": self.levels(), "modes": self.modes()}
        tables["predictions"] = self.predictions.reset_index()
        return tables | ({"next": self.next_runs()} if "emulator" in self.warnings else {})

    @cached_property
    def discrepancy(self) -> pd.DataFrame:
        """Draws of an estimated discrepancy's `length`, and of its deviation for each output."""
        estimated, table = self.likelihood.discrepancy, self.observed.table
        if not len(estimated):
            return pd.DataFrame(index=range(len(self.z)))
        sizes, lengths = estimated(self.z)
        scales, columns = self.observed.by_row("scales"), {"length": LENGTHS[lengths]}
        for series, size in zip(self.observed.series, sizes.T, strict=True):
            outputs = table["output"].iloc[series.rows]
            for name, scale in pd.Series(scales[series.rows], outputs).groupby(level=0):
                columns[f"std of {name}"] = size * scale.mean()
        return pd.DataFrame(columns)

    @cached_property
    def warnings(self) -> dict[str, str]:
        pressed = checks.pressed(self.prior, self.theta, explained=not self.agreement.complaint)
        piled = [f"{name} on {end}" for name, end in pressed.items()]
        found = {
            "convergence": checks.unconverged(any(self.reached.blurs), self.summary(), self.z),
            "conflict": self.agreement.complaint,
            "bounds": f"The posterior presses {'; '.join(piled)}. The best values may lie beyond; "
            "if such values are possible, widen the prior and add runs there." * bool(piled),
            **checks.of_emulator(self.agreement),
            "extrapolation": extrapolated(self.observed, self.prior, self.theta),
        }
        return {kind: text for kind, text in found.items() if text}

    @cached_property
    def best(self) -> pd.Series:
        """The value of each parameter where `log_density` is highest.

        A skewed posterior has most of its draws to one side of this.
        """
        with self._density(None) as (density, executor):
            return self.prior.frame(density.mode(self.z, executor)).iloc[0].rename("best")

    def log_density(self, T: Any, *, executor: Executor | None = None) -> Floats:
        """The logarithm of the posterior's density at each row of `T`, for use in other samplers.

        It is that of the prior, in the parameters' own units, plus the log-likelihood, less
        `log_evidence`; so differences are exact, and the constant is as good as the evidence. It
        is −∞ where the prior rules a row out. An estimated discrepancy is integrated out by
        quadrature. `T` has a column for each parameter that is not fixed; one row may be a vector.
        """
        theta = self.prior.rows(T.to_dict() if isinstance(T, pd.Series) else T)
        with self._density(executor) as (density, executor):
            return density(theta, executor) - self.log_evidence

    @contextmanager
    def _density(self, executor: Executor | None) -> Iterator[tuple[Density, Executor]]:
        executor = self.observed.members[0].surrogate.placed(executor)
        noise = self.likelihood.forward.noise
        with serial_blas(), Forward.opened(self.observed, self.prior.names, noise, executor) as own:
            yield Density.of(replace(self.likelihood, forward=own), self.z), executor

    def predict(
        self,
        T: Any = None,
        return_std: bool = False,
        *,
        discrepancy: bool = True,
        executor: Executor | None = None,
    ) -> Any:
        """The outputs at the controls `T`, averaged over up to 256 of the draws.

        Parameters
        ----------
        T : (n, controls)
            Named columns are matched by name. Leave it out if there are no controls.
        return_std : bool
            The deviation covers the parameters and the emulator, but no error of measurement.
        discrepancy : bool
            Add an estimated discrepancy, to predict reality and not the simulator.

        Returns
        -------
        As the model's own `predict`; for several models, a dictionary of those by name.
        """
        observed, noise = self.observed, self.likelihood.forward.noise
        executor = observed.members[0].surrogate.placed(executor)
        controls, z = predicting.controls_of(T, observed), Rows.of(observed).few(self.z)
        with Forward.opened(observed, self.prior.names, noise, executor) as forward:
            likelihood = replace(self.likelihood, forward=forward)
            corrections = predicting.corrections(observed, likelihood, z, executor)
        draws, found = self.prior.coded(self.prior(z)), {}
        for member, own in zip(observed.members, corrections, strict=True):
            moments = predicting.predicted(
                member, controls, draws, own * discrepancy, noise, executor
            )
            found[member.name] = member.surrogate.outputs.shaped(*moments, return_std)
        return found.get("", found)

    def next_runs(self, runs: int | None = None) -> pd.DataFrame:
        """Runs that would shrink the emulator's error where it matters: over the posterior.

        By default there are ten for each free parameter. Any leading rows are a design too.
        """
        count = runs_for(self.prior, self.theta, runs)
        return spread_runs(self.observed, self.prior, self.theta, count)

    def to_arviz(self) -> Any:
        """The draws as ArviZ takes them, in four chains. It needs that package.

        Text has a 0 or a 1 for each of its levels, so that each one's mean is its chance.
        """
        import arviz

        length = len(self.z) // CHAINS
        table = pd.concat([self.draws.iloc[:, self.prior.free], self.discrepancy], axis=1)
        chains = {n: c.to_numpy()[: CHAINS * length].reshape(CHAINS, -1) for n, c in table.items()}
        texts = {self.prior.names[c.input]: [*c.levels] for c in self.prior.categories}
        texts = {name: levels for name, levels in texts.items() if name in chains}
        for name, levels in texts.items():
            chains[name] = (chains[name][..., None] == np.array(levels, object)).astype(float)
        return arviz.convert_to_dataset(
            chains,
            coords={f"{name}_level": levels for name, levels in texts.items()},
            dims={name: [f"{name}_level"] for name in texts},
        )
