"""A quick guess at the energy, which steers particles between the costly evaluations."""

from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.sampling.goals import Goal
from dask_svecchia.studies.sampling.mixture import root_of
from dask_svecchia.studies.sampling.target import Cloud, Target

_TRIAL = 250  # points on which the forms are compared
_SHAPES = ((0.15, 1.0), (1.5, 0.1))  # the sharpness and the height of the kernel's bump
_RIDGES = 10.0 ** np.arange(-10, 2)


@dataclass(frozen=True, eq=False)
class Guide:
    """Kernel ridge regression of each misfit, and of what they leave of the score."""

    target: Target
    goal: Goal
    centre: Floats
    whitener: Floats
    points: Floats
    flat: bool
    shape: tuple[float, float]
    coefficients: Floats
    offsets: Floats
    least: float  # no guess is better than the best energy seen, so none lures particles far off
    error: float  # the typical one, at points left out

    @classmethod
    def of(cls, target: Target, goal: Goal, cloud: Cloud, most: int) -> "Guide":
        """From the first distinct points of `cloud`, in the form that suits some of them best."""
        distinct = np.sort(np.unique(cloud.z.sum(axis=1), return_index=True)[1])
        cloud = cloud.take(distinct[np.isfinite(cloud.score[distinct])][:most])
        few = cloud.take(slice(None, None, -(-len(cloud.z) // _TRIAL)))
        trials = (cls._fit(target, goal, few, flat, s) for flat in (True, False) for s in _SHAPES)
        best = min(trials, key=lambda guide: guide.error)
        return cls._fit(target, goal, cloud, best.flat, best.shape)

    @classmethod
    def _fit(
        cls, target: Target, goal: Goal, cloud: Cloud, flat: bool, shape: tuple[float, float]
    ) -> "Guide":
        v, energy = target.space.smooth(cloud.z, flat), goal.energy(cloud.score, cloud.misfits)
        centre, dims = v.mean(axis=0), v.shape[1]
        spread = (v - centre).T @ (v - centre) / len(v) + np.diag(1e-2 * (np.ptp(v, axis=0) == 0))
        whitener = np.asarray(np.linalg.inv(root_of(spread * dims)).T, float)
        points = (v - centre) @ whitener
        values = np.column_stack([cloud.misfits, cloud.score - target.combine(cloud.misfits)])
        offsets = values.mean(axis=0)
        coefficients, missed = _ridge(_kernel(points, points, shape), values - offsets)
        error = float(np.median(abs(_energy(target, goal, values - missed) - energy)))
        fitted = coefficients, offsets, float(energy.min()), error
        return cls(target, goal, centre, whitener, points, flat, shape, *fitted)

    def log_density(self, z: Floats) -> Floats:
        x = (self.target.space.smooth(z, self.flat) - self.centre) @ self.whitener
        values = _kernel(x, self.points, self.shape) @ self.coefficients + self.offsets
        energy = np.maximum(_energy(self.target, self.goal, values), self.least)
        return self.goal.softened(energy, self.error)


def _energy(target: Target, goal: Goal, values: Floats) -> Floats:
    return goal.energy(target.combine(values[:, :-1]) + values[:, -1], values[:, :-1])


def _kernel(a: Floats, b: Floats, shape: tuple[float, float]) -> Floats:
    """A quadratic, which goes on rising far from the points, plus a bump."""
    sharpness, height = shape
    products = a @ b.T
    bump = products * (2 * sharpness)
    bump -= sharpness * np.sum(a**2, axis=1)[:, None]
    bump -= sharpness * np.sum(b**2, axis=1) - np.log(height)
    np.exp(np.maximum(bump, -100, out=bump), out=bump)
    products *= 0.2
    products += 1
    bump += np.square(products, out=products)
    return bump


def _ridge(kernel: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Coefficients and leave-one-out errors, each column under the ridge that suits it best."""
    sizes, vectors = np.linalg.eigh(kernel)
    turned, squares = vectors.T @ values, vectors**2
    best, missed = np.zeros((2, *values.shape))
    least = np.full(values.shape[1], np.inf)
    for ridge in _RIDGES:
        inverse = 1 / (np.maximum(sizes, 0) + ridge)
        coefficients = vectors @ (turned * inverse[:, None])
        errors = coefficients / (squares @ inverse)[:, None]
        better = (loss := abs(errors).sum(axis=0)) < least
        best[:, better], missed[:, better] = coefficients[:, better], errors[:, better]
        least = np.minimum(least, loss)
    return best, missed
