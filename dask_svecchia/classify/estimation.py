"""The ranges, variance and stray rates that make a sample's labels most likely.

Each step renews the sites and then follows the gradient of the marginal likelihood with the sites
held, which is exact where they have settled (Seeger 2005). The steps are Adam's, since the sites
lag too much for a line search.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.classify.categories import by_likeness
from dask_svecchia.classify.labels import Labelled
from dask_svecchia.classify.link import CLEARLY, MOST_STRAY, Link, is_gain, sure
from dask_svecchia.classify.propagation import SiteFactors, posterior
from dask_svecchia.classify.surface import NU, KnotBasis, LatentPrior, Surface, row_squares
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.kernels.matern import SLOPE
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.progress import stage

_STARTS = (4.0, 16.0, 64.0)  # ranges across the diagonal of the box
_FLAT = 0.01  # the scale and variance of a process that says next to nothing
_ROUNDS, _STEPS = 4, 10  # each round has its own knots
_STRIDE = 0.3  # in the logarithms
_FOLDS = 4
_COLD, _WARM = 12, 2  # sweeps
_SCALE_SPREAD, _COMMON_SPREAD, _VARIANCE_SPREAD = 1.5, 2.0, 5.0  # of the priors on the logarithms
_MOST_VARIANCE = 1e8
_FIRST_STRAYS = 0.01  # of each class
_STRAY_PRIOR = 20.0  # a stray rate costs as much as so many runs that were not stray


class Hyperparameters(NamedTuple):
    prior: LatentPrior
    link: Link


def search(runs: Labelled, inputs: InputMap, knots: int) -> Hyperparameters:
    """The better of two climbs, if any is of use. Inputs have a scale of 1, or 0 to stay out.

    The first starts from long ranges. An input that acts only in ripples then looks idle until the
    others are learned, when its gradient has gone. So the second starts with every input as strong
    as the strongest, or from short ranges if those are better already.
    """
    unit = inputs.stretched(1 / math.sqrt(max(inputs.relevance.sum(), 1)))
    rate = runs.positive.mean()
    link = Link(_FIRST_STRAYS * rate, _FIRST_STRAYS * (1 - rate))
    smooth, *rough = (
        Hyperparameters(LatentPrior(unit.stretched(size), 4.0), link) for size in _STARTS
    )
    first = climb(runs, smooth, knots)
    if (start := _judged(runs, [first, *rough], knots)) is first:
        strong = inputs.stretched(first.prior.inputs.relevance.max() or 1.0)
        start = Hyperparameters(replace(first.prior, inputs=strong), link)
    flat = Hyperparameters(LatentPrior(unit.stretched(_FLAT), _FLAT), link)
    return _judged(runs, [flat, first, climb(runs, start, knots)], knots, 1.0)


def _judged(
    runs: Labelled, tried: list[Hyperparameters], knots: int, margin: float = CLEARLY
) -> Hyperparameters:
    """The first, unless a later one is clearly better on runs that are left out."""
    scores = [e.link.log_chance(conditioned(runs, e, knots)[1].score, runs.positive) for e in tried]
    best = 0
    for k in range(1, len(tried)):
        best = k if is_gain(scores[k] - scores[best], margin) else best
    return tried[best]


def with_likeness(runs: Labelled, plain: Hyperparameters, knots: int) -> Hyperparameters:
    """With like levels of categories near each other, if that is better on runs that are left out.

    Their coordinates are too many to be judged on the runs that gave them, so folds read their own.
    """
    if all(len(each.codes) < 3 for each in plain.prior.inputs.categories):
        return plain
    inputs = by_likeness(conditioned(runs, plain, knots)[0], runs.x)
    found = climb(runs, plain._replace(prior=replace(plain.prior, inputs=inputs)), knots)
    folds, gains = np.argsort(scramble(runs.row)) % _FOLDS, []
    for fold in range(_FOLDS):
        known, test = runs.take(folds != fold), runs.take(folds == fold)
        before = conditioned(known, plain, knots)[0]
        anew = _unpacked(_vector(found), by_likeness(before, runs.x))
        after = conditioned(known, anew, knots)[0]
        gains.append(
            found.link.log_chance(after.score(test.x), test.positive)
            - plain.link.log_chance(before.score(test.x), test.positive)
        )
    return found if is_gain(np.concatenate(gains), 1.0) else plain


def climb(runs: Labelled, start: Hyperparameters, knots: int) -> Hyperparameters:
    """Raise the penalised marginal likelihood. Inputs with a scale of 0 stay out."""
    if not start.prior.inputs.relevance.any():
        return start
    estimate, adam, sites = start, _Adam(_vector(start)), SiteFactors.blank(len(runs.row))
    with stage("Estimating the classifier's ranges", _ROUNDS) as advance:
        for _ in range(_ROUNDS):
            surface, sites = conditioned(runs, estimate, knots, sites)
            # Most runs may be too far from the boundary to tell of anything but the stray rates.
            live = ~sure(sites.score, runs.positive)
            counts = _STRAY_PRIOR + np.bincount(runs.positive[~live], minlength=2)
            near, own = runs.take(live), sites.take(live)
            for _ in range(_STEPS):
                (prior, link), points = estimate, surface.basis.knots
                surface, own, features = _settled(KnotBasis.of(prior, points), link, near, own, 1)
                by_prior = gradient(surface, own, features, near.x) + _penalty(adam.vector[:-2])
                by_link = link.gradient(own.score, near.positive) - counts * np.array(link)
                estimate = _unpacked(adam.step(np.append(by_prior, by_link)), prior.inputs)
                # The latent values grow with their deviation, so the sites must follow.
                growth = math.sqrt(estimate.prior.total / prior.total)
                own = SiteFactors(own.precision / growth, own.shift / math.sqrt(growth), own.score)
            sites = SiteFactors.blank(len(live))
            for array, values in zip(sites, own, strict=True):
                array[live] = values
            advance()
    return estimate


class _Adam:
    """Kingma and Ba's (2015) ascent, with strides that shrink to nothing by the last step."""

    def __init__(self, vector: Floats) -> None:
        self.vector, self.taken = vector, 0
        self.velocity, self.power = np.zeros((2, len(vector)))

    def step(self, slope: Floats) -> Floats:
        stride = _STRIDE * min(1.0, 2.5 * (1 - self.taken / (_ROUNDS * _STEPS)))
        self.taken += 1
        self.velocity += (slope - self.velocity) * max(0.4, 1 / self.taken)
        self.power += (slope**2 - self.power) * max(0.2, 1 / self.taken)
        self.vector = self.vector + stride * self.velocity / np.sqrt(self.power + 1e-6)
        self.vector[-3] = min(self.vector[-3], math.log(_MOST_VARIANCE))
        return self.vector


def _vector(estimate: Hyperparameters) -> Floats:
    """The logarithms of the scales and the variance, and then the logits of the stray rates.

    The scales are those of the numbers, of the levels' coordinates, and of the levels' own axes.
    """
    inputs, strays = estimate.prior.inputs, np.array(estimate.link) / MOST_STRAY
    scales = [
        *inputs.scales[inputs.scales > 0],
        *(2 * spread for each in inputs.categories for spread in each.further.std(axis=0)),
        *(math.exp(each.own) for each in inputs.categories),
    ]
    return np.append(np.log([*scales, estimate.prior.variance]), logit(strays))


def _unpacked(vector: Floats, inputs: InputMap) -> Hyperparameters:
    scales, old = inputs.scales.copy(), inputs.categories
    sizes = np.count_nonzero(scales), *(each.further.shape[1] for each in old)
    scales[scales > 0], *spreads, own = np.split(np.exp(vector[:-3]), np.cumsum(sizes))
    categories = tuple(
        replace(
            each, further=each.further * wide / (2 * each.further.std(axis=0)), own=math.log(far)
        )
        for each, wide, far in zip(old, spreads, own, strict=True)
    )
    prior = LatentPrior(replace(inputs, scales=scales, categories=categories), math.exp(vector[-3]))
    return Hyperparameters(prior, Link(*(MOST_STRAY * expit(vector[-2:])).tolist()))


def conditioned(
    runs: Labelled, estimate: Hyperparameters, knots: int, sites: SiteFactors | None = None
) -> tuple[Surface, SiteFactors]:
    """The surface given these runs alone, of which some are its knots."""
    prior, link = estimate
    basis = KnotBasis.of(prior, runs.x[prior.pick(runs.x, knots)])
    sites = SiteFactors.blank(len(runs.row)) if sites is None else sites
    return _settled(basis, link, runs, sites, _WARM if sites.shift.any() else _COLD)[:2]


def _settled(
    basis: KnotBasis, link: Link, runs: Labelled, sites: SiteFactors, sweeps: int
) -> tuple[Surface, SiteFactors, Floats]:
    features = basis.features(runs.x)
    surface = posterior(basis, sites.sums(features))
    for _ in range(sweeps):
        sites = sites.renewed(surface, link, features, runs.positive)
        surface = posterior(basis, sites.sums(features))
    return surface, sites, features


def gradient(surface: Surface, sites: SiteFactors, features: Floats, x: Floats) -> Floats:
    """Of the log marginal likelihood, by the logarithms of the scales and then of the variance.

    With Q = ΦΦᵀ and the sites as noisy data, it is tr(G dQ) + Σ hᵢ dkᵢᵢ, where h is the diagonal
    of H = (ααᵀ − (Q + T⁻¹)⁻¹) / 2, and G is H without it.
    """
    basis, prior, tau = surface.basis, surface.basis.prior, sites.precision
    rooted = features @ surface.root
    alpha = sites.shift - tau * (features @ surface.mean)
    h = (alpha**2 - tau + tau**2 * row_squares(rooted)) / 2
    pulled = (np.outer(alpha, surface.mean) - (tau[:, None] * rooted) @ surface.root.T) / 2
    pulled -= h[:, None] * features
    by_cross = 2 * pulled @ basis.whitening.T
    by_knots = -basis.whitening @ (features.T @ by_cross) / 2
    by_scales, by_variance = np.zeros(basis.scaled.shape[1]), 2 * h.sum()
    by_own = np.zeros(len(prior.inputs.categories))
    for z, weights in ((prior.points(x), by_cross), (basis.scaled, by_knots)):
        squares = prior.squared(z, basis.scaled)
        by_variance += np.vdot(weights, 2 - variogram(NU, squares))
        weights = weights * variogram(NU, squares, SLOPE)
        by_scales -= 2 * (weights.sum(axis=1) @ z**2 + weights.sum(axis=0) @ basis.scaled**2)
        by_scales += 4 * np.einsum("ij,ij->j", z, weights @ basis.scaled)
        by_own -= [2 * np.vdot(weights, each) for each in prior.apart(z, basis.scaled)]
    return np.array([*by_scales[_scaled(prior.inputs)], *by_own, by_variance]) * prior.variance


def _scaled(inputs: InputMap) -> Integers:
    """Which coordinates of a prior's points have a scale."""
    kept = list(inputs.scales[inputs.axes] > 0)
    for each in inputs.categories:
        kept += [True] * each.further.shape[1] + [False]  # the last is for levels without runs
    return np.flatnonzero(kept)


def _penalty(logs: Floats) -> Floats:
    """The gradient of a prior under which the scales are alike, and about 1 together."""
    scales, centre = logs[:-1], logs[:-1].mean()
    common = (centre + math.log(len(scales)) / 2) / _COMMON_SPREAD**2 / len(scales)
    return -np.append((scales - centre) / _SCALE_SPREAD**2 + common, logs[-1] / _VARIANCE_SPREAD**2)
