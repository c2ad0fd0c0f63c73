"""What a copy is made of, and how that is packed into the tables that kernels and exports read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, within
from dask_svecchia.kernels.copies import DEPTH, Tables, copied_laws
from dask_svecchia.model.codec import stored
from dask_svecchia.model.terms.network import Network

NEGLIGIBLE = -300.0
"""The logarithm of a variance that is as good as none."""

GRAIN = 2.0**-20
"""Every weight is a whole multiple of this, and so is short and exact in source code."""

_STRAIGHT = 8.0  # over a range that is so many times less than its scale, asinh is a line
_MOST_GRAINS = 2**30  # which an integer of four bytes holds
_CERTAIN = 1 - 2e-6
_LARGEST = np.finfo(float).max


@stored("asinh")
class Asinh(NamedTuple):
    """asinh((v − centre) / scale): a line near the centre, and a logarithm far from it.

    One smooth formula thus serves for plain values and for those over decades, and has no pole.
    """

    centre: float
    scale: float

    @classmethod
    def straight(cls, low: float, high: float) -> "Asinh":
        return cls(low / 2 + high / 2, _STRAIGHT * (high - low) or abs(low) or 1.0)

    def __call__(self, values: Floats) -> Floats:
        return np.arcsinh((values - self.centre) / self.scale)

    def inverse(self, t: Floats) -> Floats:
        return self.centre + self.scale * np.sinh(t)

    def slope(self, t: Floats) -> Floats:
        """That of `inverse`."""
        return self.scale * np.cosh(t)


@stored("odds")
class Odds(NamedTuple):
    """Half the logarithm of the odds of a chance, which is centre + scale × tanh t."""

    centre: float = 0.5
    scale: float = 0.5

    def __call__(self, values: Floats) -> Floats:
        return np.arctanh(within((values - self.centre) / self.scale, -_CERTAIN, _CERTAIN))

    def inverse(self, t: Floats) -> Floats:
        return self.centre + self.scale * np.tanh(t)

    def slope(self, t: Floats) -> Floats:
        """That of `inverse`."""
        return self.scale / np.cosh(t) ** 2


OutputLink: TypeAlias = Asinh | Odds


@stored("copied_features")
class InputFeatures(NamedTuple):
    """Each is an `Asinh` of one input, kept from low to high; or with a rate of 0, a level."""

    columns: Integers
    centres: Floats
    rates: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, rows: Sequence[tuple[float, ...]]) -> "InputFeatures":
        columns, *others = np.reshape(rows, (-1, len(cls._fields))).T
        return cls(columns.astype(np.int64), *others)

    def __call__(self, x: Floats) -> Floats:
        gaps = within(x[:, self.columns], self.low, self.high) - self.centres
        return np.where(self.rates == 0, gaps == 0, np.arcsinh(gaps * self.rates))


@stored("copied_network")
class CopiedNetwork(NamedTuple):
    """A network of the inputs, whose value stays from `least` to `most`."""

    features: InputFeatures
    network: Network
    least: float
    most: float

    @classmethod
    def constant(cls, value: float) -> "CopiedNetwork":
        network = Network(np.empty(0), np.empty(0), value, 0.0, ())
        return cls(InputFeatures.of([]), network, value, value)

    @classmethod
    def of(cls, features: InputFeatures, network: Network, least: float, most: float) -> Self:
        counts = (
            np.rint(each / GRAIN).clip(-_MOST_GRAINS, _MOST_GRAINS) for each in network.layers
        )
        layers = tuple(each * np.float32(GRAIN) for each in counts)
        return cls(features, replace(network, layers=layers), least, most)

    def raised(self, by: float) -> "CopiedNetwork":
        network = replace(self.network, offset=self.network.offset + by)
        return CopiedNetwork(self.features, network, self.least + by, self.most + by)

    @property
    def width(self) -> int:
        return len(self.network.layers[-1]) if self.network.layers else 0

    def __call__(self, x: Floats) -> Floats:
        if not self.width:
            return np.full(len(x), self.network.offset)
        return within(self.network(self.features(x)), self.least, self.most)


@stored("copied_law")
class CopiedLaw(NamedTuple):
    """The networks of one process, which all work under its `link`. See `Tables`."""

    mean: CopiedNetwork
    link: OutputLink
    floor: float = -math.inf
    ceiling: float = math.inf
    own: CopiedNetwork = CopiedNetwork.constant(NEGLIGIBLE)
    noise: CopiedNetwork = CopiedNetwork.constant(NEGLIGIBLE)
    reach: float = 0.0

    def means(self, x: Floats) -> Floats:
        return within(self.link.inverse(self.mean(x)), self.floor, self.ceiling)


@stored("copied_laws")
@dataclass(frozen=True, eq=False)
class CopiedLaws:
    """Those of some processes, and the box in which they were learned."""

    box: Floats  # as `Tables` has it
    levels: tuple[Floats, ...]  # the codes of each input, if it is a category
    each: tuple[CopiedLaw, ...]

    def __call__(self, x: Floats, own: bool = False, noise: bool = False) -> tuple[Floats, int]:
        """See `copied_laws`."""
        return copied_laws(self.tables, self.room, x, own, noise)

    def take(self, which: Sequence[int]) -> "CopiedLaws":
        return replace(self, each=tuple(self.each[k] for k in which))

    def unknown(self, x: Floats) -> Mask:
        """Which entries are not finite, or are no level that was learned."""
        pairs = zip(x.T, self.levels, strict=True)
        known = [np.isin(own, codes) if len(codes) else np.isfinite(own) for own, codes in pairs]
        return ~np.column_stack(known)

    def gradient(self, x: Floats) -> tuple[Floats, int]:
        """(n, processes, inputs), and the worst place of any row."""
        slopes = np.zeros((len(x), len(self.each), x.shape[1]))
        return slopes, copied_laws(self.tables, self.room, x, False, False, slopes)[1]

    @cached_property
    def room(self) -> int:
        """The most units in any layer."""
        return int(self.tables.shapes[:, 1:3].max()) + 1

    @cached_property
    def tables(self) -> Tables:
        columns, features, shapes, ends, weights, first, start = [], [], [], [], [], 0, 0
        for own, network, *limits in (n for e in self.each for n in (e.mean, e.own, e.noise)):
            assert len(network.layers) in (0, DEPTH + 1)
            seen, layers = np.flatnonzero(network.scales), network.layers
            rows = own.centres, own.rates, own.low, own.high, network.centres, network.scales
            columns.append(own.columns[seen])
            features.append(np.column_stack(rows)[seen])
            shapes.append((first, len(seen), len(layers[-1]) if layers else 0, start))
            ends.append((network.offset, network.size, *limits))
            weights += [layer.ravel() for layer in layers]
            first, start = first + len(seen), start + sum(layer.size for layer in layers)
        links = [(*e.link, e.floor, e.ceiling, e.reach, type(e.link) is Odds) for e in self.each]
        counts = np.array([*map(len, self.levels)])
        return Tables(
            np.array(self.box, float, order="C"),
            np.column_stack([np.cumsum(counts) - counts, counts]).astype(np.int64),
            np.concatenate(self.levels).astype(float),
            np.concatenate(columns).astype(np.int64),
            np.ascontiguousarray(np.vstack(features)),
            np.array(shapes, np.int64),
            np.array(ends, float),
            np.concatenate([np.empty(0, np.float32), *weights]),
            np.clip(np.array(links, float), -_LARGEST, _LARGEST),
        )
