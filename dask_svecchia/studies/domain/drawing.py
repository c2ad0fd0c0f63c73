"""Evenly spread points of a domain. Constraints that leave a sliver of it are met all the same."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc, t

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.studies.domain.factors import normal_scores
from dask_svecchia.studies.domain.space import Domain
from dask_svecchia.studies.sampling.goals import Below
from dask_svecchia.studies.sampling.stages import Run, descend
from dask_svecchia.studies.sampling.target import Space

REPLICATES = 8
"""Independent scramblings of the Sobol sequence, whose spread gives the error of sampling."""

_MOST_REJECTED, _PARTICLES = 32, 1000
_GRID, _MOST_STEPS = 1024, 100


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def sobol(dimensions: int, rows: int, seed: tuple[int, ...]) -> Floats:
    """A scrambled Sobol sequence."""
    return qmc.Sobol(dimensions, rng=np.random.default_rng(seed)).random(rows)


def sampling_error(each: Floats, level: float) -> Floats:
    """Student's half-width for the mean of the replicates along the first axis."""
    factor = t.ppf((1 + level) / 2, len(each) - 1) / np.sqrt(len(each))
    return np.asarray(factor * each.std(axis=0, ddof=1))


def hypercube(domain: Domain, runs: int, seed: tuple[int, ...]) -> Floats:
    """A Latin hypercube in the user's units. Under inequalities, the points of some that obey."""
    generator = np.random.default_rng(seed)
    if domain.polytope:
        return domain(ndtr(Allowed(domain).normals(runs, generator)))
    return domain(qmc.LatinHypercube(len(domain.free), rng=generator).random(runs))


def space_of(domain: Domain) -> Space:
    """What a sampler should know of the normal scores of the inputs that vary."""
    count, bounded, steps = len(domain.free), [], []
    for k in range(count):
        u = np.full((_GRID, count), 0.5)
        u[:, k] = (np.arange(_GRID) + 0.5) / _GRID
        changes = np.diff(domain(u), axis=0) != 0
        edges = np.flatnonzero(changes.any(axis=1)) + 1
        steps.append(np.r_[0, edges / _GRID, 1] if len(edges) < _MOST_STEPS else np.empty(0))
        bounded.append(np.isfinite(domain.ends[changes.any(axis=0)]).all())
    return Space(np.array(bounded), tuple(steps), Allowed(domain) if domain.polytope else None)


@dataclass(frozen=True, eq=False)
class Allowed:
    """The normal scores that meet a domain's constraints, and a target that leads to them."""

    domain: Domain
    work: float = 1.0

    def holds(self, z: Floats) -> Mask:
        return self._excess(z) == 0

    def normals(self, count: int, generator: np.random.Generator) -> Floats:
        """By rejection, or if that would take long, by the sampler for small regions."""
        cube, found = qmc.LatinHypercube(len(self.domain.free), rng=generator), []
        for _ in range(_MOST_REJECTED):
            z = normal_scores(cube.random(count))
            found.append(z[self.holds(z)])
            if sum(map(len, found)) >= count:
                return np.vstack(found)[:count]
        run = Run(int(generator.integers(2**31)), _PARTICLES, INLINE, lambda _: None)
        state = descend(run, run.start(self), self, 0.0)
        if state.level > 0:
            raise InputError(
                f"No inputs were found that have {' and '.join(self.domain.polytope.words)}; "
                "loosen the limits, or give one number for a sum that must be exact."
            )
        return generator.permutation(run.draw(state, self, Below(0.0), count)[1])

    @property
    def space(self) -> Space:
        count = len(self.domain.free)
        return Space(np.ones(count, bool), (np.empty(0),) * count)

    def __call__(self, z: Floats) -> tuple[Floats, Floats]:
        excess = self._excess(z)
        return excess, excess[:, None]

    def combine(self, misfits: Floats) -> Floats:
        return misfits[:, 0]

    def _excess(self, z: Floats) -> Floats:
        return self.domain.polytope.excess(self.domain(ndtr(z[:, : len(self.domain.free)])))
