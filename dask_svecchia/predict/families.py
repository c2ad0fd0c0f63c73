"""Predict the outputs of a family at once, through one search and one factor."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.kernels.conditionals import roughnesses
from dask_svecchia.model.matern import family
from dask_svecchia.model.process import Process
from dask_svecchia.model.solvers.all_runs import AllRuns
from dask_svecchia.model.solvers.dense import DenseFactor
from dask_svecchia.model.solvers.solver import Pool, Solution
from dask_svecchia.model.terms.drift import Drift
from dask_svecchia.model.variance_correction import Correction, Moments


def families_in(processes: Sequence[Process]) -> Iterator[list[int]]:
    """The positions of those that have one `kinship`, and each of the rest by itself."""
    found: dict[bytes | int, list[int]] = {}
    for k, process in enumerate(processes):
        found.setdefault((len(processes) > 1 and process.kinship) or k, []).append(k)
    return iter(found.values())


def family_laws(
    members: Sequence[Process], noise: bool, variances: bool, x: Floats
) -> tuple[Floats, Floats, Mask]:
    """The (members, n) location, scale and `unskewed` of their marginals."""
    first, key = members[0], tuple((m.model.parameters, m.model.correction) for m in members)
    stack = first.forest[0].keep(key, lambda: _Stack.of(members))
    (place, z, points), spread = first.placed(x), variances or bool(stack.others)
    means, variance = stack.factor.conditionals(stack.duals, z, spread)
    location, scale, unskewed = (
        means + stack.trends,
        np.zeros(means.shape),
        np.zeros(means.shape, bool),
    )
    if not spread:
        return location, scale, unskewed
    sets, none = AllRuns().nearest(first.conditioning, points), np.zeros(len(x))
    roughness = roughnesses(family(stack.factor.nu), stack.pool, sets, z.shape[1])
    sizes = variance * stack.variances, stack.nuggets, none, roughness / stack.variances[..., None]
    scale = np.sqrt(stack.correction.variance(Moments(location, *sizes, place, none), noise))
    for k in stack.others:
        own = members[k].moments(
            x, place, Solution(means[k], variance, roughness[k], none, none), none
        )
        law = members[k].marginals(own, noise)
        location[k], scale[k], unskewed[k] = law.location, law.scale, law.unskewed
    return location, scale, unskewed


class _Stack(NamedTuple):
    """What differs between the members has a row for each."""

    factor: DenseFactor
    duals: Floats
    pool: Floats  # see `roughnesses`
    trends: Floats
    variances: Floats
    nuggets: Floats  # as variances
    correction: Correction
    others: list[int]  # those with a transform or a term, which finish their own laws

    @classmethod
    def of(cls, members: Sequence[Process]) -> "_Stack":
        models = [each.model for each in members]
        pools = [Pool.of(each.forest[0].resident().payload) for each in members]
        dense = [AllRuns.dense(each.conditioning) for each in members]
        variances = np.array([[each.variance] for each in models])
        plain = (
            each.parameters.output.linear and all(isinstance(term, Drift) for term in each.terms)
            for each in models
        )
        return cls(
            dense[0].factor,
            np.array([each.padded_dual for each in dense]),
            np.ascontiguousarray(
                np.column_stack([*pools[0][:2], *(each.residual for each in pools)])
            ),
            np.array([each.parameters.beta for each in models]),
            variances,
            models[0].parameters.nugget * variances,
            Correction.stacked([each.correction for each in models]),
            [k for k, each in enumerate(plain) if not each],
        )

    @property
    def nbytes(self) -> int:
        return self.factor.lower.nbytes + self.duals.nbytes + self.pool.nbytes
