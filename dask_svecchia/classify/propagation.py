"""Expectation propagation (Minka 2001), with every run's site updated at once.

A run's site is a normal factor, exp(shift × f − precision × f² / 2), that stands in for its label.
Its cavity is the law of f given all the other sites, and so a prediction that leaves it out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, spans
from dask_svecchia.classify.labels import LabelSource
from dask_svecchia.classify.link import Link, sure
from dask_svecchia.classify.surface import KnotBasis, Surface, inverse_factor, row_squares
from dask_svecchia.execution.executor import Executor
from dask_svecchia.progress import stage
from dask_svecchia.storage.scratch import Parcel, Scratch

_DAMPING = 0.7
_MOST_SWEEPS, _SETTLED = 30, 3e-3
_BLOCK = 4096


class SiteFactors(NamedTuple):
    """One entry for each run."""

    precision: Floats
    shift: Floats
    score: Floats  # of the cavity from which the site was made

    @classmethod
    def blank(cls, size: int) -> "SiteFactors":
        return cls(*np.zeros((3, size)))

    def take(self, which: Mask) -> "SiteFactors":
        return SiteFactors(*(array[which] for array in self))

    def renewed(
        self, surface: Surface, link: Link, features: Floats, positive: Mask, step: float = _DAMPING
    ) -> "SiteFactors":
        """Moved by `step` towards the sites under which each run's moments are right."""
        spread = row_squares(features @ surface.root)
        kept = np.maximum(1 - self.precision * spread, 1e-6)
        mean, variance = (features @ surface.mean - spread * self.shift) / kept, spread / kept
        total = variance + surface.basis.noise(features)
        pull = link.pull(mean, total, positive)
        gain = 1 / (1 - pull.curvature * variance)
        precision, shift = gain * pull.curvature, gain * (pull.slope + pull.curvature * mean)
        return SiteFactors(
            self.precision + step * (precision - self.precision),
            self.shift + step * (shift - self.shift),
            mean / np.sqrt(total),
        )

    def sums(self, features: Floats) -> Floats:
        """What the sites add to the weights' precision matrix, above a row of their shifts."""
        weighted = features * np.sqrt(self.precision)[:, None]
        return np.vstack([weighted.T @ weighted, self.shift @ features])


def posterior(basis: KnotBasis, sums: Floats) -> Surface:
    root = inverse_factor(np.eye(sums.shape[1]) + sums[:-1])
    return Surface(basis, root @ (sums[-1] @ root), root)


@dataclass(frozen=True, eq=False)
class _Swept:
    """Blocks of runs with their sites, and the sums of those."""

    blocks: tuple[Parcel, ...]
    sums: Floats
    change: float  # the sum of the squared changes in the chances of their labels
    doubt: float  # the sum of those chances' variances

    def __add__(self, other: "_Swept") -> "_Swept":
        totals = self.sums + other.sums, self.change + other.change, self.doubt + other.doubt
        return _Swept(self.blocks + other.blocks, *totals)


def propagate(
    start: Surface,
    link: Link,
    sources: Sequence[LabelSource],
    wanted: Integers,
    executor: Executor,
    scratch: Scratch,
    sweeps: int = _MOST_SWEEPS,
) -> tuple[Surface, Floats]:
    """The posterior given every run, from that given a sample; and the `wanted` rows' cavities.

    Their scores are NaN for runs that were too predictable to need a site.
    """
    section = scratch.section()
    with stage("Fitting the classifier"):
        swept = executor.sum(partial(_begin, start, link, section), sources)
        for _ in range(sweeps if swept.blocks else 0):
            before, section = section, scratch.section()
            sweep = partial(_sweep, posterior(start.basis, swept.sums), link, section)
            swept = executor.sum(sweep, swept.blocks)
            before.clear()
            if swept.change <= _SETTLED**2 * swept.doubt:
                break
    scores, order = np.full(len(wanted), np.nan), np.argsort(wanted)
    for rows, found in executor.map(partial(_scores, wanted), swept.blocks):
        scores[order[np.searchsorted(wanted[order], rows)]] = found
    section.clear()
    return posterior(start.basis, swept.sums), scores


def _begin(surface: Surface, link: Link, scratch: Scratch, source: LabelSource) -> _Swept:
    runs, basis, size = source(), surface.basis, len(surface.mean)
    sums, kept = np.zeros((size + 1, size)), []
    for span in spans(len(runs.row), _BLOCK):
        block = runs.take(span)
        features = basis.features(block.x)
        sites = SiteFactors.blank(len(features)).renewed(
            surface, link, features, block.positive, 1.0
        )
        live = ~sure(sites.score, block.positive)
        sums += sites.take(live).sums(features[live])
        kept.append({**block.take(live)._asdict(), **sites.take(live)._asdict()})
    joined = {name: np.concatenate([each[name] for each in kept]) for name in kept[0]}
    blocks = spans(len(joined["row"]), _BLOCK)
    parcels = (scratch.put({name: a[span] for name, a in joined.items()}) for span in blocks)
    return _Swept(tuple(parcels), sums, 0.0, 0.0)


def _sweep(surface: Surface, link: Link, scratch: Scratch, block: Parcel) -> _Swept:
    arrays = block.get()
    old = SiteFactors(*(arrays[name] for name in SiteFactors._fields))
    features = surface.basis.features(arrays["x"])
    new = old.renewed(surface, link, features, arrays["positive"])
    chance, parcel = link(new.score), scratch.put({**arrays, **new._asdict()})
    change = float(np.sum((chance - link(old.score)) ** 2))
    return _Swept((parcel,), new.sums(features), change, float(chance @ (1 - chance)))


def _scores(wanted: Integers, block: Parcel) -> tuple[Integers, Floats]:
    arrays = block.get()
    found = np.isin(arrays["row"], wanted)
    return arrays["row"][found], arrays["score"][found]
