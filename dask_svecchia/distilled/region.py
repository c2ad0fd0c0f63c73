"""Where a copy learns: its box, and the points at which the emulator is asked."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.distilled.networks import Asinh
from dask_svecchia.predict.extrapolation import MUCH
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.drawing import power_of_two, sobol
from dask_svecchia.surrogate.surrogate import Surrogate

_RARE = 1e-5  # the box holds all but this much of each tail of a distribution
_BLURS = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03)
_PROBES = 256
_OVERHANG = 0.02  # so much of the whole box's points lie on each of its faces


@dataclass(frozen=True, eq=False)
class Region:
    """Half of the points are spread as the runs are, and most of the rest as the domain says.

    The last eighth fill the whole box and crowd its faces, whatever sums or whole numbers the
    inputs keep to. From those the copy learns where the emulator is unsure.
    """

    domain: Domain
    bounds: Floats  # (inputs, 2)
    runs: Floats  # the inputs of some, each column in order
    scores: Floats  # their normal scores, run by run
    blur: float  # how far points stray from those: at 1, only each input's own spread is kept
    seed: int

    @classmethod
    def of(cls, model: Surrogate, domain: Domain, seed: int) -> "Region":
        """With the greatest blur that leaves the points among the runs."""
        bounds, x = np.column_stack([domain.low, domain.high]), model.sample
        for i, law in domain.laws.items():
            tips = np.clip(law.ppf(np.array([_RARE, 1 - _RARE])), *model.inputs.bounds[i])
            ends = np.where(np.isinf(domain.ends[i]), tips, bounds[i])
            bounds[i] = min(bounds[i, 0], ends[0]), max(bounds[i, 1], ends[1])
        scores = ndtri((rankdata(x, axis=0) - 0.5) / len(x))
        for blur in _BLURS:
            self = cls(domain, bounds, np.sort(x, axis=0), scores, blur, seed)
            if model.far_share(self._blurred(_PROBES, (seed,)), 8) <= MUCH:
                break
        return self

    @property
    def levelled(self) -> dict[int, Floats]:
        """The codes that each category takes."""
        own = {each.input: (each.input,) for each in self.domain.categories}
        return {
            i: np.unique(self.domain.grid(part, 0)) if i in self.domain.free else self.bounds[i, :1]
            for i, part in own.items()
        }

    def box(self, spans: Floats) -> Floats:
        """As `Tables` has it. Past an input that is held, distance is measured by its span."""
        rows = []
        for i, (low, high) in enumerate(self.bounds):
            ends = np.array([low, high if high > low else low + (spans[i] or abs(low) or 1.0)])
            scale = self.measure(i) if high > low else Asinh.straight(*ends)
            rows.append((low, high, scale.centre, 1 / scale.scale, 1 / np.ptp(scale(ends))))
        return np.array(rows)

    def measure(self, i: int) -> Asinh:
        """The scale on which an input is even."""
        low, high = self.bounds[i]
        logged = self.domain.logged[i] and low > 0
        return Asinh(0.0, low / 100) if logged else Asinh.straight(low, high)

    def points(self, count: int, stream: int) -> tuple[Floats, Mask, Mask]:
        """So many; which are of the kinds that users will ask about; and which are like runs."""
        like, whole = count // 2, count // 8
        parts = (
            self._like_runs(like, stream),
            self._drawn(count - like - whole, (self.seed, stream, 2)),
            self._anywhere(whole, stream),
        )
        return np.vstack(parts), np.arange(count) < count - whole, np.arange(count) < like

    def _unit(self, count: int, dimensions: int, seed: tuple[int, ...]) -> Floats:
        return sobol(dimensions, power_of_two(count), seed)[:count]

    def _drawn(self, count: int, seed: tuple[int, ...]) -> Floats:
        return self.domain(self._unit(count, len(self.domain.free), seed))

    def _blurred(self, count: int, seed: tuple[int, ...]) -> Floats:
        """A smoothed bootstrap of the ranks, so an input that has a few values keeps them."""
        size, inputs = self.runs.shape
        near = self.scores[np.random.default_rng(seed).integers(size, size=count)]
        away = ndtri(self._unit(count, inputs, seed).clip(1e-12, 1 - 1e-12))
        places = ndtr(np.sqrt(1 - self.blur**2) * near + self.blur * away) * (size - 1)
        pairs = zip(places.T, self.runs.T, strict=True)
        return np.column_stack([np.interp(at, np.arange(size), own) for at, own in pairs])

    def _like_runs(self, count: int, stream: int) -> Floats:
        """What the user said of an input comes before what the runs show."""
        domain, x = self.domain, self._blurred(count, (self.seed, stream, 0))
        drawn, kept = self._drawn(count, (self.seed, stream, 1)), domain.low <= x
        kept &= x <= domain.high
        said = [
            *domain.laws,
            *domain.copula.columns,
            *(i for t in domain.tables for i in t.columns),
        ]
        kept[:, said] = False
        return np.where(kept, domain.snapped(np.where(kept, x, drawn)), drawn)

    def _anywhere(self, count: int, stream: int) -> Floats:
        box = replace(self.domain, low=self.bounds[:, 0], high=self.bounds[:, 1])
        unit = self._unit(count, len(self.bounds), (self.seed, stream, 3))
        x = box.uneven(
            (1 - np.cos(np.pi * np.clip(0.5 + (unit - 0.5) / (1 - 2 * _OVERHANG), 0, 1))) / 2
        )
        for i, codes in self.levelled.items():
            x[:, i] = codes[(unit[:, i] * len(codes)).astype(int)]
        return np.clip(x, box.low, box.high)
