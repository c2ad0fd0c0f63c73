"""The joint predictive law of many queries: means, deviations, samples and linear summaries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.kernels.sparse import Stretch
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.tails import NORMAL, Tails
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.predict.joint_factor import JointFactor

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_EXACT = 20_000
"""Joint standard deviations are exact up to so many queries, and sampled past that."""

STD_SAMPLES = 512
_PANEL, _PANEL_BYTES = 128, 2**27


@dataclass(frozen=True, eq=False)
class JointLaw:
    """The joint law of one output at n queries, in the caller's order and the user's units.

    Its `marginals` are joined by the copula of a Gaussian process.
    """

    factor: JointFactor
    output: OutputMap
    noise: bool
    executor: Executor
    lower: "JointLaw | None" = None  # of a cheaper level's process, whose errors it shares
    pull: Floats | float = 0.0  # how far each query moves with that
    tails: Tails = NORMAL  # of a new run

    def __len__(self) -> int:
        return len(self.factor.order)

    @property
    def mean(self) -> Floats:
        """(n,) means. Through a warped output they need `std`, and cost as much."""
        if self.output.linear:
            return self.output.inverse(self._location)
        return self.marginals.mean

    @property
    def std(self) -> Floats:
        """(n,) standard deviations, computed when first asked for; see `exact`."""
        return self.marginals.std

    @property
    def exact(self) -> bool:
        """Whether `std` is exact. Past `MOST_EXACT` queries it is Rao–Blackwellised sampling.

        Each query's conditional variance is still exact, and only what it inherits from earlier
        queries is estimated, from `STD_SAMPLES` draws. The relative error is at most about 3%.
        """
        return len(self) <= MOST_EXACT

    @cached_property
    def marginals(self) -> Marginals:
        """Each query's own law under the joint one, for quantiles and scores."""
        if self.noise:
            return Marginals(self._location, self._scale, self.output, tails=self.tails)
        scale = np.sqrt(self._scale**2 + self._left_out)
        runs = Marginals(self._location, scale, self.output, tails=self.tails)
        return replace(runs, scale=self._scale, tails=self.tails.symmetric).as_mean_of(runs)

    @cached_property
    def _scale(self) -> Floats:
        """The deviations of the Gaussian process."""
        variance = self._chained * self._stretch**2 + self._noise
        variance += sum(deviations**2 for deviations, _ in self._shared)
        if self.lower is not None:
            variance += (self.pull * self.lower.std) ** 2
        return np.asarray(np.sqrt(variance))

    @cached_property
    def _chained(self) -> Floats:
        """The variances that the factor alone gives."""
        n = len(self)
        if self.exact:
            parts = self.executor.map(self._exact_share, spans(n, _PANEL), "Joint variances")
            variance = sum(parts, np.zeros(n))
        else:
            variance, generator = self._variance.copy(), np.random.default_rng(0)
            for panel in spans(STD_SAMPLES, max(1, _PANEL_BYTES // (16 * n))):
                own = self._innovations(generator, panel.stop - panel.start)
                own -= self.factor.solve(own.copy())
                variance += np.einsum("ij,ij->i", own, own) / STD_SAMPLES
        return variance

    def sample(self, k: int = 1, random_state: Any = 0) -> Floats:
        """(n, k) draws of the whole path. They are exact through a warped output too."""
        return self._valued(self._errors(k, random_state))

    def _errors(self, k: int, random_state: Any) -> Floats:
        """Draws of the Gaussian process about its mean."""
        k, n = whole(k, "k", 0), len(self)
        check_memory(8 * n * k, f"{k:,} samples of {n:,} points", "draw fewer at a time")
        generator = np.random.default_rng(seed_of(random_state))
        draws = self.factor.solve(self._innovations(generator, k))
        draws *= self._stretch[:, None]
        common = [generator.standard_normal((which.max() + 1, k)) for _, which in self._shared]
        if self.lower is not None:
            draws += ((self.lower.sample(k, generator).T - self.lower.mean) * self.pull).T
        for rows in spans(n, max(1, 2**20 // max(k, 1))):
            part = draws[rows]
            for (deviations, which), errors in zip(self._shared, common, strict=True):
                part += deviations[rows, None] * errors[which[rows]]
            if self._noise.any():
                part += generator.standard_normal(part.shape) * np.sqrt(self._noise[rows, None])
        return draws

    def _valued(self, errors: Floats) -> Floats:
        for rows in spans(len(self), max(1, 2**20 // max(errors.shape[1], 1))):
            errors[rows] = self._values(rows, errors[rows])
        return errors

    def _values(self, rows: slice, errors: Floats) -> Floats:
        """From draws of the Gaussian process about its mean. A normal law needs no deviations."""
        if self.tails == NORMAL and (self.output.linear or not self._noisy(rows)):
            return self.output.inverse(self._location[rows, None] + errors)
        return self.marginals.take(rows).at(errors.T / (self._scale[rows] + 1e-150)).T

    def linear(self, A: Any) -> tuple[Floats, Floats]:
        """The mean (r,) and covariance (r, r) of `A @ y`, for a dense or sparse (r, n) `A`.

        A vector `A` gives two numbers. Through a warped output the mean is exact, and the
        covariance takes each query's exact deviation and the correlations of the normal law.
        """
        shape = np.shape(A)
        if len(shape) not in (1, 2) or shape[-1] != len(self):
            raise InputError(
                f"A has shape {shape}; pass one column for each of {len(self)} queries."
            )
        r = shape[0] if len(shape) == 2 else 1
        what = f"The covariance of {r:,} summaries of {len(self):,} points"
        check_memory(8 * r * (3 * len(self) + r), what, "ask for fewer, or draw samples")
        weights = np.atleast_2d(np.asarray(A.toarray() if hasattr(A, "toarray") else A, float))
        if not np.isfinite(weights).all():
            raise InputError("A holds NaN or infinity; pass finite weights.")
        slope = self.output.scale if self.output.linear else self.std / self._scale
        scaled = weights * slope
        roots = self.factor.solve((scaled * self._stretch).T.copy(), transposed=True)
        roots *= np.sqrt(self._variance)[:, None]
        mean, covariance = weights @ self.mean, roots.T @ roots + scaled * self._noise @ scaled.T
        for deviations, which in self._shared:
            sums = np.array([np.bincount(which, row * deviations) for row in scaled], ndmin=2)
            covariance += sums @ sums.T
        if self.lower is not None:
            covariance += self.lower.linear(scaled * self.pull)[1]
        return (mean, covariance) if len(shape) == 2 else (mean[0], covariance[0, 0])

    def inverse_cholesky(self) -> "csr_array":
        """The sparse U whose UᵀU is the precision of the noise-free, transformed output.

        With rows and columns both taken in the order `factor.order`, it is lower triangular.
        It is that of the process alone, without the errors that distant queries share.
        """
        from scipy import sparse

        n = len(self)
        total = sparse.eye_array(n, format="csr")
        for parcel in self.factor.stretches:
            rows, starts, columns, weights = Stretch(**parcel.get())
            total -= sparse.csr_array(
                (weights, (np.repeat(rows, np.diff(starts)), columns)), (n, n)
            )
        scale = 1 / np.sqrt(self.factor.variance) / self.output.scale
        return sparse.csr_array(sparse.diags_array(scale) @ total)

    @cached_property
    def _location(self) -> Floats:
        return self.factor.solve(self.factor.offset[:, None].copy())[:, 0] + self.factor.trend

    @cached_property
    def _shared(self) -> list[tuple[Floats, Integers]]:
        """Errors beside the process: each query's deviation, and a label shared with the error."""
        doubt = self.output.doubt(self._location, np.sqrt(self.factor.variance + self._noise))
        errors = [*zip(self.factor.shared.T, self.factor.labels.T, strict=True), (doubt, doubt > 0)]
        return [(deviations, which.astype(int)) for deviations, which in errors if deviations.any()]

    @cached_property
    def _noise(self) -> Floats:
        return self.factor.noise * self.factor.own * self.noise

    @cached_property
    def _stretch(self) -> Floats:
        """Detail that the runs do not resolve is an error of the mean response, and as smooth."""
        return np.sqrt(1 + self.factor.detail * (not self.noise))

    def _noisy(self, rows: slice) -> bool:
        return not self.noise and bool(self.factor.noise[rows].any())

    @cached_property
    def _left_out(self) -> Floats:
        """The variance of the noise that the law is without."""
        kept = self._chained * self.factor.detail
        return np.maximum(self.factor.noise * self.factor.own - kept, 0)

    @cached_property
    def _variance(self) -> Floats:
        return self.factor.variance * self.factor.own

    def _innovations(self, generator: np.random.Generator, k: int) -> Floats:
        draws = generator.standard_normal((len(self), k))
        draws *= np.sqrt(self._variance)[:, None]
        return draws

    def _exact_share(self, panel: slice) -> Floats:
        """What the innovations of some queries add to every variance."""
        rows = self.factor.order[panel]
        vectors = np.zeros((len(self), len(rows)))
        vectors[rows, np.arange(len(rows))] = np.sqrt(self._variance[rows])
        vectors = self.factor.solve(vectors)
        return np.einsum("ij,ij->i", vectors, vectors)


def widened(law: JointLaw, mean: Floats, between: Floats) -> JointLaw:
    """About another transformed `mean`, and with one more error that all the queries share."""
    factor = replace(
        law.factor,
        trend=law.factor.trend + (mean - law._location),
        shared=np.column_stack([law.factor.shared, between]),
        labels=np.pad(law.factor.labels, ((0, 0), (0, 1))),
    )
    return replace(law, factor=factor)


@dataclass(frozen=True, eq=False)
class JointLaws:
    """The laws of several outputs. Arrays gain an axis for the output."""

    laws: Sequence[JointLaw]
    errors: ErrorCorrelation | None = None  # of the outputs at one query; None if independent

    def __getitem__(self, output: int) -> JointLaw:
        return self.laws[output]

    @property
    def mean(self) -> Floats:
        """(n, outputs)."""
        return np.column_stack([law.mean for law in self.laws])

    @property
    def std(self) -> Floats:
        """(n, outputs)."""
        return np.column_stack([law.std for law in self.laws])

    def sample(self, k: int = 1, random_state: Any = 0) -> Floats:
        """(n, outputs, k) draws, in which the outputs' errors are correlated as held-out runs'.

        Each query keeps each output's own law. Along a path, an output's standardised errors are
        then a blend of its own and of those that go with it, as in a linear model of
        coregionalisation. If none does, the first output's are those of its own law and this seed.
        """
        n, seed = len(self.laws[0]), seed_of(random_state)
        size = 16 * n * len(self.laws) * whole(k, "k", 0)
        check_memory(size, f"{k:,} samples of {n:,} points", "draw fewer at a time")
        draws = np.stack([law._errors(k, seed + (i << 64)) for i, law in enumerate(self.laws)], 1)
        if self.errors and self.errors.groups and k:
            scales = np.stack([law._scale + 1e-150 for law in self.laws], 1)[..., None]
            for rows in spans(n, max(1, 2**20 // (k * len(self.laws)))):
                draws[rows] = self.errors.correlated(draws[rows] / scales[rows]) * scales[rows]
        for i, law in enumerate(self.laws):
            law._valued(draws[:, i])
        return draws

    def linear(self, A: ArrayLike) -> tuple[Floats, Floats]:
        """Means (r, outputs) and covariances (r, r, outputs) of `A @ y`."""
        means, covariances = zip(*(law.linear(A) for law in self.laws), strict=True)
        return np.stack(means, axis=-1), np.stack(covariances, axis=-1)
