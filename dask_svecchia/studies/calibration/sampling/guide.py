"""A quick guess at the score, which steers particles between the costly evaluations."""

from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.calibration.sampling.mixture import root_of
from dask_svecchia.studies.calibration.sampling.target import Cloud, Target

_MOST_POINTS = 400
_SHAPES = ((0.15, 1.0), (2.0, 0.05))  # the sharpness and the height of the kernel's bump
_RIDGES = 10.0 ** np.arange(-10, 2)


@dataclass(frozen=True, eq=False)
class Guide:
    """Kernel ridge regression of each misfit, and of what they leave of the score."""

    target: Target
    centre: Floats
    whitener: Floats
    points: Floats
    shape: tuple[float, float]
    coefficients: Floats
    offsets: Floats
    least: float  # no guess is better than the best score seen, so none lures particles far off
    error: float  # the typical one, at points left out

    @classmethod
    def of(cls, target: Target, cloud: Cloud, weights: Floats) -> "Guide":
        """From the distinct particles, judged where they have weight."""
        distinct = np.unique(cloud.z[:, 0], return_index=True)[1]
        distinct = distinct[np.isfinite(cloud.score[distinct])]
        rows = distinct[np.argsort(cloud.score[distinct], kind="stable")[:_MOST_POINTS]]
        cloud, weights = cloud.take(rows), weights[rows] / weights[rows].sum()
        v = target.space.plain(cloud.z)
        centre, dims = v.mean(axis=0), v.shape[1]
        spread = (v - centre).T @ (v - centre) / len(v) + np.diag(1e-2 * (np.ptp(v, axis=0) == 0))
        whitener = np.linalg.inv(root_of(spread * dims)).T
        points = (v - centre) @ whitener
        values = np.column_stack([cloud.misfits, cloud.score - target.combine(cloud.misfits)])
        offsets, guides = values.mean(axis=0), []
        for shape in _SHAPES:
            coefficients, missed = _ridge(_kernel(points, points, shape), values - offsets, weights)
            error = float(weights @ abs(_score(target, values - missed) - cloud.score))
            fitted = shape, coefficients, offsets, float(cloud.score.min()), error
            guides.append(cls(target, centre, whitener, points, *fitted))
        return min(guides, key=lambda guide: guide.error)

    def __call__(self, z: Floats) -> Floats:
        x = (self.target.space.plain(z) - self.centre) @ self.whitener
        values = _kernel(x, self.points, self.shape) @ self.coefficients + self.offsets
        return np.maximum(_score(self.target, values), self.least)


def _score(target: Target, values: Floats) -> Floats:
    return target.combine(values[:, :-1]) + values[:, -1]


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


def _ridge(kernel: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Coefficients and leave-one-out errors, each column under the ridge that suits it best."""
    sizes, vectors = np.linalg.eigh(kernel)
    turned, squares = vectors.T @ values, vectors**2
    best, missed = np.zeros((2, *values.shape))
    least = np.full(values.shape[1], np.inf)
    for ridge in _RIDGES:
        inverse = 1 / (np.maximum(sizes, 0) + ridge)
        coefficients = vectors @ (turned * inverse[:, None])
        errors = coefficients / (squares @ inverse)[:, None]
        better = (loss := weights @ abs(errors)) < least
        best[:, better], missed[:, better] = coefficients[:, better], errors[:, better]
        least = np.minimum(least, loss)
    return best, missed
