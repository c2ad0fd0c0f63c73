"""A case: runs to fit and queries to test, all drawn from the case's name."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from benchmarks.league.designs import DESIGNS
from benchmarks.league.families import Function
from dask_svecchia.arrays import Floats


class Data(NamedTuple):
    """Training runs `X`, `y`; and at queries `T`, `new` runs and the `mean` response, if known."""

    X: Floats
    y: Floats
    T: Floats
    new: Floats
    mean: Floats | None


@dataclass(frozen=True)
class Case:
    """The labels that the report groups by, and how to make the data."""

    name: str
    family: str
    design: str
    noise: str
    make: Callable[[], Data]

    @cached_property
    def data(self) -> Data:
        return self.make()

    @cached_property
    def digest(self) -> str:
        """Changes whenever the data do."""
        digest = hashlib.sha256()
        for array in self.data:
            if array is not None:
                digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()[:16]


def stream(name: str, purpose: str) -> np.random.Generator:
    """Random numbers that depend on nothing but the two words."""
    return np.random.default_rng(list(hashlib.sha256(f"{name} {purpose}".encode()).digest()))


class Noise(NamedTuple):
    """Noise of mean zero, whose `level` is a share of the function's deviation.

    The `kind` is "none", "even", "varying" (tenfold along the first input) or "relative" (a
    lognormal factor of mean 1, and then `level` is the deviation of its logarithm).
    """

    kind: str = "none"
    level: float = 0.0

    def added(self, mean: Floats, u: Floats, deviation: float, normals: Floats) -> Floats:
        if self.kind == "relative":
            return mean * np.exp(self.level * normals - self.level**2 / 2)
        shape = 10 ** (u[:, 0] - 0.7) if self.kind == "varying" else 1
        return mean + self.level * deviation * shape * normals


class Recipe(NamedTuple):
    """A function on the unit box, and how it is run."""

    function: Function
    inputs: int
    runs: int
    design: str = "hypercube"
    noise: Noise = Noise()
    box: Floats | None = None  # (inputs, 2): the inputs' ranges in the units that the fit sees
    scale: float = 1.0  # of the output
    offset: float = 0.0  # in deviations of the output

    def case(self, name: str, family: str) -> Case:
        return Case(name, family, self.design, self.noise.kind, lambda: self._data(name))

    def _data(self, name: str) -> Data:
        """Queries fill the whole box, so some lie just outside the runs' own."""
        X = DESIGNS[self.design](self.runs, self.inputs, stream(name, "design"))
        queries = 2000 if self.runs >= 1000 else 1000
        u = np.vstack([X, stream(name, "queries").random((queries, self.inputs))])
        mean, n = self.function(u), len(X)
        deviation, normals = mean[n:].std(), stream(name, "noise").standard_normal(len(u))
        y = self.noise.added(mean, u, deviation, normals)
        y, mean = (self.scale * (each + self.offset * deviation) for each in (y, mean))
        x = u if self.box is None else self.box[:, 0] + u * np.ptp(self.box, axis=1)
        return Data(x[:n], y[:n], x[n:], y[n:], mean[n:])
