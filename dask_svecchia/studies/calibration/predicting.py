"""Outputs at new controls, over the draws of the parameters and of any discrepancy."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.predict.extrapolation import warn_outside
from dask_svecchia.studies.calibration.discrepancy import Gap
from dask_svecchia.studies.calibration.likelihood import DataLikelihood
from dask_svecchia.studies.calibration.members import Member
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.prior import texts_of
from dask_svecchia.studies.calibration.table import columns_of
from dask_svecchia.studies.sampling.target import in_batches

_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class DiscrepancyDraws:
    """A draw of one series' discrepancy for each draw of the parameters."""

    gap: Gap
    cells: Integers
    normals: Floats  # (draws, knots)
    sizes: Floats
    lengths: Integers

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """The (draws, cells) mean at one row of inputs, and the variance that the knots leave."""
        mean, left = np.empty((2, len(self.sizes), len(self.cells)))
        for length in np.unique(self.lengths).tolist():
            roots = self.gap.roots(np.tile(x, (len(self.cells), 1)), self.cells, length)
            mean[self.lengths == length] = self.normals[self.lengths == length] @ roots.T
            left[self.lengths == length] = self.gap.member.surrogate.outputs.scales[
                self.cells
            ] ** 2 - np.sum(roots**2, 1)
        return mean * self.sizes[:, None], np.maximum(left, 0) * self.sizes[:, None] ** 2


def corrections(
    observed: Observations, likelihood: DataLikelihood, z: Floats, executor: Executor
) -> list[list[DiscrepancyDraws]]:
    """Each member's, given the observations, at the particles `z`."""
    found: list[list[DiscrepancyDraws]] = [[] for _ in observed.members]
    if not len(likelihood.discrepancy):
        return found
    mean, deviation, _ = in_batches(partial(_linear, likelihood), z, likelihood.work, executor)
    sizes, lengths = likelihood.discrepancy(z)
    generator = np.random.default_rng(0)
    for block in likelihood.blocks:
        shapes = {k: (len(z), roots.shape[2]) for k, roots in block.gaps.items()}
        normals = {k: generator.standard_normal(shape) for k, shape in shapes.items()}
        for some in spans(len(z), max(1, 16 * _AT_ONCE // len(block.data) ** 2)):
            own, residual = (sizes[some], lengths[some]), block.residual(mean[some])[..., None]
            precision = np.linalg.inv(block.emulator(deviation[some]) + block.others(*own))
            for k, roots in block.gaps.items():
                loadings = roots[lengths[some]] * sizes[some, k, None, None]
                gains = (precision @ loadings).mT
                left, axes = np.linalg.eigh(np.eye(roots.shape[2]) - gains @ loadings)
                noise = np.sqrt(np.maximum(left, 0)) * normals[k][some]
                normals[k][some] = (gains @ residual + axes @ noise[..., None])[..., 0]
        for k in block.gaps:
            series, gap = observed.series[k], likelihood.discrepancy.gaps[k]
            found[series.member].append(
                DiscrepancyDraws(gap, series.cells, normals[k], sizes[:, k], lengths)
            )
    return found


def _linear(likelihood: DataLikelihood, z: Floats) -> tuple[Floats, ...]:
    return likelihood.linear(z, likelihood.forward.laws(likelihood.prior(z)))


def controls_of(T: Any, observed: Observations) -> pd.DataFrame:
    """The user's rows of controls. Without controls there is one row."""
    if T is None and observed.controls:
        raise InputError(f"T is missing; pass a table of the controls {list(observed.controls)}.")
    texts = texts_of([observed], observed.controls)
    x = np.empty((1, 0)) if T is None else columns_of(T, observed.controls, {}, texts)
    return pd.DataFrame(x, columns=observed.controls)


def predicted(
    member: Member,
    controls: pd.DataFrame,
    draws: pd.DataFrame,
    corrected: list[DiscrepancyDraws],
    noise: bool,
    executor: Executor,
) -> tuple[Floats, Floats]:
    """The (rows, cells) means and deviations."""
    model, outputs, count = member.surrogate, member.surrogate.outputs, len(draws)
    check_memory(16 * len(controls) * len(outputs.offsets), "These predictions", "ask for fewer")
    given = controls.reindex(columns=model.inputs.names).to_numpy(float)
    drawn = draws.reindex(columns=model.inputs.names).to_numpy(float)
    middles = np.where(np.isnan(given), model.inputs.bounds.mean(axis=1), given)
    warn_outside(model.inputs.bounds, model.size, model.inputs.points(middles))
    mean, std = np.empty((2, len(given), len(outputs.offsets)))
    with model.opened(executor) as predictor:
        for span in spans(len(given), max(1, _AT_ONCE // count)):
            x = np.where(np.isnan(given[span, None]), drawn, given[span, None])
            laws = predictor.marginals(model.inputs.points(x.reshape(-1, x.shape[2])), noise)
            means = np.stack([law.mean.reshape(-1, count) for law in laws], axis=-1)
            errors = np.stack([law.std.reshape(-1, count) for law in laws], axis=-1)
            for i, scores, deviations in zip(
                range(span.start, span.stop), means, errors, strict=True
            ):
                values = scores @ outputs.loadings.T + outputs.offsets
                variance = outputs.loadings**2 @ np.mean(deviations**2, axis=0) + outputs.truncation
                for each in corrected:
                    shift, left = each.at(given[i])
                    values[:, each.cells] += shift
                    variance[each.cells] += left.mean(axis=0)
                mean[i], std[i] = values.mean(axis=0), np.sqrt(variance + values.var(axis=0))
    return mean, std
