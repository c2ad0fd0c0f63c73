"""The kinds of learned trend, and how much work each gets. Budgets follow the number of runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy  # which loads a submodule when it is first used

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.learning.expansion import grow, rescued
from dask_svecchia.fit.learning.network import Recipe, train
from dask_svecchia.model.codec import stored
from dask_svecchia.model.terms.expansion import Expansion
from dask_svecchia.model.terms.learned import Features
from dask_svecchia.model.terms.network import Network

Loaders = Sequence[Callable[[], tuple[Floats, Floats]]]

LEARNING = "Learning a trend"

_NEAR = 0.01  # of the spacing that an even design would have


@dataclass(frozen=True, eq=False)
class Learner(ABC):
    """A way to train members, for so many runs and standard budgets."""

    view: Features
    runs: int
    folds: int
    effort: int

    name: ClassVar[str]
    description: ClassVar[str]
    ahead: ClassVar[float]  # as how many more rungs the whole training counts
    finest: ClassVar[float]  # the least error within its reach, as a share of the spread

    @property
    @abstractmethod
    def rungs(self) -> Sequence[float]:
        """The shares of a standard member's work that trials get."""

    @property
    @abstractmethod
    def members(self) -> int:
        """How many to train: a multiple of the folds."""

    @abstractmethod
    def member(
        self, shards: Loaders, seed: Sequence[int], rung: float | None
    ) -> Network | Expansion:
        """One with a `rung`'s share of the work, or else with all of it."""

    def together(self, members: Sequence[Any], shards: Sequence[Loaders]) -> Sequence[Any]:
        """The trained members, each with its `shards`, once they have learned from one another."""
        return members


@stored("expansions")
class Expansions(Learner):
    name, description = "expansion", "a learned trend of polynomials and steps"
    ahead = finest = 0.0

    @property
    def rungs(self) -> Sequence[float]:
        """Few runs cannot use the work of the higher ones."""
        inputs = len(self.view.parameters.inputs.low)
        return [*{_sizes(work, self.runs, inputs): work for work in (1 / 6, 1 / 2, 1.0)}.values()]

    @property
    def members(self) -> int:
        return self.folds

    def member(self, shards: Loaders, seed: Sequence[int], rung: float | None) -> Expansion:
        u, y = shards[0]()
        rows, terms = _sizes(rung or math.sqrt(self.effort), *u.shape)
        u, y = _distinct(u[:rows], y[:rows])
        return grow(u, y, min(terms, len(y) // 2))

    def together(self, members: Sequence[Any], shards: Sequence[Loaders]) -> Sequence[Any]:
        return rescued(members, [each[0]() for each in shards]) if members[1:] else members


def _distinct(u: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The mean of each site's runs, at the first of any sites that nearly coincide.

    Such runs share their quirks, so counted apart they would pass those for signal.
    """
    sites, first, site = np.unique(u, axis=0, return_index=True, return_inverse=True)
    spacing = len(sites) ** (-1 / max(int(np.count_nonzero(np.ptp(u, axis=0))), 1))
    pairs = scipy.spatial.KDTree(sites).query_pairs(_NEAR * spacing, np.inf, output_type="ndarray")
    kept = ~np.isin(first, first[pairs].max(axis=1))
    return sites[kept], (np.bincount(site, y) / np.bincount(site))[kept]


def _sizes(work: float, runs: int, inputs: int) -> tuple[int, int]:
    """How many of the runs an expansion uses, and the most terms that it may have."""
    terms = round(240 * work + min(6 * work, 3) * inputs)
    rows = min(runs, max(round(6000 * work), 4 * terms))
    return rows, min(terms, rows // 2, 2000)


@stored("networks")
class Networks(Learner):
    name, description = "network", "a learned trend of small neural networks"
    ahead = 1.3
    finest = 1e-5  # they are trained in single precision

    # So many runs; then the units in a layer, and how many runs all the members' steps go through.
    _SIZES = (1e2, 1e3, 3e3, 1e4, 1e5, 1e6)
    _WIDTHS = (16, 24, 32, 48, 48, 48)
    _WORK = (1.5e6, 5e6, 8e6, 11e6, 15e6, 20e6)
    # With far more runs than weights a member hardly overfits, so a mean of many gains less than
    # longer training does. Half as many members then do as well with this share of the work.
    _AMPLE, _SHARE = 50_000, 0.6
    _MANY, _FAINT = 10_000, 0.25  # from so many runs, they see idle inputs at this deviation

    @property
    def rungs(self) -> Sequence[float]:
        return 1 / 48, 1 / 12, 1 / 3

    @property
    def members(self) -> int:
        return self._members(self.effort)

    @property
    def seen(self) -> Floats:
        """Many runs can show an input that was idle in the few that the process was fitted to."""
        faint = self._FAINT if self.runs >= self._MANY else 0.0
        return np.where(self.view.parameters.inputs.relevance > 0, 1.0, faint)

    def member(self, shards: Loaders, seed: Sequence[int], rung: float | None) -> Network:
        effort = 1 if rung else self.effort
        base, work = (
            np.interp(np.log(self.runs), np.log(self._SIZES), v) for v in (self._WIDTHS, self._WORK)
        )
        width = 8 * round(base * effort**0.125 / 8)
        batch = 64 if self.runs < 500 else 128 if self.runs < 20_000 else 256
        work *= self._SHARE if self.runs >= self._AMPLE else 1
        steps = work * (rung or effort**0.8) / batch / self._members(effort)
        pace = effort**-0.4  # longer training needs less haste
        recipe = Recipe(width, batch, round(steps), pace)
        return train(shards, self.seen, recipe, np.random.default_rng(seed))

    def _members(self, effort: int) -> int:
        usual = 2 if self.runs >= self._AMPLE else 4
        return self.folds * math.ceil(usual * effort**0.3 / self.folds)


@stored("regional networks")
class RegionalNetworks(Networks):
    """Those that could beat the process only with a network for each region."""


DESCRIPTIONS = {kind.name: kind.description for kind in (Expansions, Networks)}
