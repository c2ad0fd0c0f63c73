"""What a user must be told of a posterior."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.calibration.blocks import whitened
from dask_svecchia.studies.calibration.comparison import Compared, Rows, beside, in_conflict
from dask_svecchia.studies.calibration.likelihood import DataLikelihood
from dask_svecchia.studies.calibration.linearising import Linear
from dask_svecchia.studies.calibration.modes import ends_reached, levels_of, modes_of
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.prior import Prior
from dask_svecchia.studies.sampling.convergence import diagnose
from dask_svecchia.studies.sampling.target import in_batches

DOMINANT = 0.5
"""Past this share of the uncertainty, the emulator's error is what limits the result."""

_RARE = 1e-3  # a misfit that chance gives less often than this is a conflict
_MOST_R_HAT, _LEAST_EFFECTIVE = 1.05, 0.2
_TAIL, _VAGUE = 0.005, 3.0
_MINOR = 0.1  # a mode with a smaller share of the draws may lie where it likes


class Agreement(NamedTuple):
    """How the posterior's predictions stand to the observations."""

    table: pd.DataFrame
    conflicts: list[int]  # the rows' positions
    complaint: str | None
    emulator_share: float
    vagueness: float  # the emulator's deviation at the draws over its usual one; upper quartile
    noise_share: float  # of the emulator's variance at the draws, which no further runs remove


def agreement(
    observed: Observations, likelihood: DataLikelihood, z: Floats, executor: Executor
) -> Agreement:
    """From some of the draws `z`."""
    rows, owner = Rows.of(observed), np.empty(len(observed), int)
    for k, each in enumerate(observed.series):
        owner[each.rows] = k
    z, scales = rows.few(z), observed.by_row("scales")
    earlier = z.copy()  # with the discrepancy that was found, so that only the parameters differ
    earlier[:, : len(likelihood.prior)] = likelihood.prior.normals[: len(z)]
    look = partial(_look, likelihood, rows, owner, scales)
    found = [in_batches(look, each, likelihood.work + rows.work, executor) for each in (earlier, z)]
    before, after = (Compared(*each[:3]) for each in found)
    doubts, own, squares, estimated, *linear = found[1][3:]
    usual = np.median(found[0][3], axis=0) + 1e-150
    table = beside(observed, before, after)
    table["discrepancy"] = np.hypot(observed.discrepancy, np.median(estimated, axis=0))

    n = len(observed)
    chance = float(chdtrc(n, squares + sum(block.leftover for block in likelihood.blocks)).mean())
    limit, sizes = -ndtri(_RARE / (2 * n)), np.quantile(abs(after.misfit), 0.1, axis=0)
    conflicts, complaint = [], None
    if chance < _RARE or sizes.max() > limit:
        conflicts = np.flatnonzero(sizes >= min(max(3, limit - 1), sizes.max() / 2)).tolist()
        complaint = (
            "No values of the parameters explain the observations, so the posterior is not to be "
            f"believed. {in_conflict(observed, conflicts, before, after, 3)} Check those values "
            "and their std, widen the bounds, or allow a discrepancy."
        )
    share = _emulator_share(likelihood, z, Linear(*linear))
    vagueness = float(np.quantile(np.median(doubts, axis=0) / usual, 0.75))
    noise = 1 - np.mean((own + 1e-150) ** 2 / (doubts + 1e-150) ** 2)
    return Agreement(table, conflicts, complaint, share, vagueness, float(noise))


def _look(
    likelihood: DataLikelihood, rows: Rows, owner: Integers, scales: Floats, z: Floats
) -> tuple[Floats, ...]:
    forward, moments = likelihood.forward, likelihood.forward.moments(likelihood.prior(z))
    laws, quiet = (forward.laws_of(moments, noise) for noise in (forward.noise, False))
    linear, sizes = likelihood.linear(z, laws), likelihood.discrepancy(z)[0]
    estimated = (sizes[:, owner] if sizes.size else np.zeros((len(z), 1))) * scales
    squares = np.sum(likelihood.errors(z, linear)[0] ** 2, axis=1)
    doubts = (np.hstack([law.scale.reshape(len(z), -1) for law in each]) for each in (laws, quiet))
    return *rows.compared(laws, linear, estimated**2), *doubts, squares, estimated, *linear


def _emulator_share(likelihood: DataLikelihood, z: Floats, linear: Linear) -> float:
    """How much of the posterior's variance a perfect emulator would remove, roughly.

    The draws' predictions scatter as far as the errors let them. Along each direction of that
    scatter, the emulator has some share of those errors.
    """
    scatter, gaps = np.zeros(2), likelihood.discrepancy(z[:64])
    for block in likelihood.blocks:
        residual = block.residual(linear.mean)
        residual = (residual - residual.mean(axis=0))[:64]
        others = block.others(*gaps)
        whole = block.emulator(linear.deviation[:64]) + others
        scatter += [np.sum(whitened(each, residual)[0] ** 2) for each in (whole, others)]
    return float(1 - scatter[0] / scatter[1]) if scatter[1] else 0.0


def diagnosed(prior: Prior, theta: Floats) -> pd.DataFrame:
    """The `ess` and `r_hat` of each parameter's draws."""
    return pd.DataFrame([*map(diagnose, theta.T)], prior.names, ["ess", "r_hat"])


def unconverged(blurred: bool, summary: pd.DataFrame, z: Floats) -> str | None:
    """Says so, if the draws cannot be taken for the posterior."""
    remedy = "Try more particles (--particles), narrower bounds, or fewer parameters."
    if blurred:
        return (
            "The sampler has not converged: it gave up before the observations had their full "
            f"weight. Check the units of std. {remedy}"
        )
    draws, distinct = len(z), len(np.unique(z, axis=0))
    if distinct < _LEAST_EFFECTIVE * draws:  # copies of one point would have no diagnostics at all
        return f"The sampler has not converged: only {distinct:,} draws are distinct. {remedy}"
    poor = (summary["r_hat"] > _MOST_R_HAT) | (summary["ess"] < _LEAST_EFFECTIVE * draws)
    if not poor.any():
        return None
    return (
        f"The sampler has not converged for {', '.join(summary.index[poor][:8])}: the {draws:,} "
        f"draws are worth {summary['ess'].min():,.0f}, and R-hat reaches "
        f"{summary['r_hat'].max():.2f}. {remedy}"
    )


def of_emulator(agreed: Agreement) -> dict[str, str]:
    """What is to be said if the emulator's error limits the result."""
    if agreed.emulator_share <= DOMINANT or agreed.complaint:
        return {}
    opening = f"The emulator's error makes up about {min(agreed.emulator_share, 0.99):.0%} of the "
    if agreed.noise_share > DOMINANT:
        remedy = (
            "uncertainty. Most of that looks like noise in the simulator, which more runs would "
            "not remove. If the measurements are of its mean, pass noise=False (--no-noise)."
        )
    else:
        remedy = (
            "uncertainty, so more runs of the simulator would sharpen the result; next_runs() "
            "proposes them (next.csv)."
        )
    said = {"emulator": opening + remedy}
    if agreed.vagueness > _VAGUE:
        said["vague"] = (
            f"The posterior lies where the emulator is {agreed.vagueness:.0f} times as unsure as "
            "usual, for some rows. That error may be hiding a conflict between simulator and "
            "observations; allow a discrepancy (--discrepancy estimate), or add runs there."
        )
    return said


def pressed(prior: Prior, theta: Floats, explained: bool) -> dict[str, str]:
    """By parameter, the end of its prior against which a mode is piled.

    Draws at both ends are those of an angle, as long as they have `explained` the observations.
    """
    found = {}
    for k in prior.free:
        sample, modes = prior.sample[:, k], modes_of(prior, theta, k)
        if levels_of(prior, k) is not None or (explained and all(ends_reached(prior, k, modes))):
            continue  # each of a few levels is a proper answer
        outer, ends = (modes[0], modes[-1]), []
        for side, values, end in zip((1, -1), outer, prior.ends[k], strict=True):
            beyond = np.mean(side * sample < side * np.median(values))
            word = "lower" if side > 0 else "upper"
            if len(values) < _MINOR * len(theta):
                continue
            if np.isinf(end) and beyond < _TAIL:
                ends.append(f"the far {word} tail of its prior")
            elif beyond < 0.2 and abs(values.mean() - end) <= 2 * values.std():
                ends.append(f"its {word} bound, {end:.4g}")
        if ends:
            found[prior.names[k]] = ", and on ".join(ends)
    return found
