"""The posterior's density at any values of the parameters, and where it is highest."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import differential_evolution
from scipy.special import logsumexp

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.calibration.discrepancy import LENGTHS
from dask_svecchia.studies.calibration.likelihood import DataLikelihood
from dask_svecchia.studies.domain.drawing import sobol
from dask_svecchia.studies.domain.factors import normal_scores
from dask_svecchia.studies.sampling.target import in_batches

_NODES, _WIDER = 8, 1.5  # for each length and each size of a discrepancy
_TRIED, _POPULATION, _GENERATIONS = 256, 48, 120


@dataclass(frozen=True, eq=False)
class Density:
    """The prior times the likelihood. Any discrepancy is integrated out, on fixed nodes."""

    likelihood: DataLikelihood
    nodes: Floats  # the discrepancy's coordinates
    log_weights: Floats

    @classmethod
    def of(cls, likelihood: DataLikelihood, z: Floats) -> "Density":
        """The nodes have every length, and sizes about those of the draws `z`."""
        if not len(likelihood.discrepancy):
            return cls(likelihood, np.zeros((1, 1)), np.zeros(1))
        sizes, lengths = z[:, len(likelihood.prior) : -1], len(LENGTHS)
        count = _NODES * min(sizes.shape[1], 2) ** 2
        unit = (np.arange(count)[:, None] + 0.5) / count
        unit = unit if sizes.shape[1] == 1 else sobol(sizes.shape[1], count, (0,))
        white, width = normal_scores(unit), _WIDER * sizes.std(axis=0) + 1e-3
        nodes = sizes.mean(axis=0) + width * white
        weights = np.sum((white**2 - nodes**2) / 2 + np.log(width), axis=1) - np.log(
            count * lengths
        )
        places = stats.norm.ppf((np.arange(lengths) + 0.5) / lengths)
        nodes = np.column_stack([np.tile(nodes, (lengths, 1)), np.repeat(places, count)])
        return cls(likelihood, nodes, np.tile(weights, lengths))

    def __call__(self, theta: Floats, executor: Executor) -> Floats:
        """Its logarithm. The emulators are asked only where the prior is not 0."""
        found = self.likelihood.prior.domain.log_density(theta)
        if (possible := found > -np.inf).any():
            work = self.likelihood.work
            found[possible] += in_batches(self._log_likelihood, theta[possible], work, executor)[0]
        return found

    def _log_likelihood(self, theta: Floats) -> tuple[Floats]:
        forward = self.likelihood.forward
        laws, failure = forward.laws(theta), forward.failure(theta)
        tiled = (np.tile(node, (len(theta), 1)) for node in self.nodes)
        scores = np.array([self.likelihood.scored(z, laws, failure)[0] for z in tiled])
        return (logsumexp(self.log_weights - np.nan_to_num(scores.T, nan=np.inf), axis=1),)

    def mode(self, z: Floats, executor: Executor) -> Floats:
        """By differential evolution from the best of the draws `z`, in their own coordinates."""
        prior = self.likelihood.prior

        def energy(columns: Floats) -> Floats:
            return np.minimum(-self(prior(columns.T), executor), 1e100)

        z = z[:: max(1, len(z) // _TRIED), : len(prior)]
        found = differential_evolution(
            energy,
            [(-7, 7)] * len(prior),
            strategy="currenttobest1bin",
            maxiter=_GENERATIONS,
            recombination=0.9,
            tol=0,
            atol=1e-5,
            init=z[np.argsort(energy(z.T), kind="stable")[:_POPULATION]],
            rng=0,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
        return prior(found.x[None])
