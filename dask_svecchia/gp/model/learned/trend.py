"""A learned trend: its members, and which runs each of them never saw."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.gp.model.learned.expansion import Expansion
from dask_svecchia.gp.model.learned.network import Network
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.gp.model.repeats import Merger

_BEYOND = 0.5  # so many widths outside the training box, a member stops changing


def lots(codes: Integers, seed: int) -> Floats:
    """A number from 0 to 1 for each code, which looks random."""
    return (scramble(scramble(codes) + np.uint64(seed % 2**63 + 1)) >> np.uint64(11)) / 2.0**53


@dataclass(frozen=True, eq=False)
class Withheld:
    """Folds of runs, drawn by lot, so that any task can tell a run's fold. Repeats share theirs."""

    folds: int
    share: float  # of the runs, in each
    seed: int
    merger: Merger | None  # tells repeats; None if whole groups are withheld
    last_row: int  # later runs were added after training, and are dealt out to all the folds

    def __call__(self, x: Floats, row: Floats | Integers, group: Integers | None) -> Integers:
        """Each run's fold, or -1."""
        codes = np.asarray(group) if self.merger is None else self.merger.codes(x).view(np.uint64)
        drawn = lots(codes, self.seed)
        fold = np.floor(np.where(row > self.last_row, drawn * self.folds, drawn / self.share))
        return np.where(fold < self.folds, fold, -1).astype(int)


class View(NamedTuple):
    """Runs as members see them: in the unit box, `warped` or not, with a transformed output."""

    parameters: Parameters
    warped: bool

    def __call__(self, x: Floats) -> Floats:
        inputs = self.parameters.inputs
        return np.clip(inputs.warped(x) if self.warped else inputs.unit(x), -_BEYOND, 1 + _BEYOND)

    def slope(self, x: Floats) -> Floats:
        """The derivative of each such input by its raw one."""
        inputs, inside = self.parameters.inputs, abs(self(x) - 0.5) < 0.5 + _BEYOND
        return inside * (inputs.slope(x) if self.warped else 1 / inputs.span)


@dataclass(frozen=True, eq=False)
class Learned:
    """The mean of some members. The k-th has not seen fold k, counting round the folds."""

    members: tuple[Network | Expansion, ...]
    warped: bool  # see `View`
    withheld: Withheld
    effects: Floats  # how much it changes when one input alone is drawn again
    weight: float = 1.0  # its share of the process's mean; the rest is the ordinary trend's
    left: float = 1.0  # the share of the process's variance that it leaves

    @property
    def name(self) -> str:
        return "network" if isinstance(self.members[0], Network) else "expansion"

    def __call__(self, parameters: Parameters, x: Floats) -> Floats:
        """Its estimate of the transformed output."""
        u = View(parameters, self.warped)(x)
        return _mean(member(u) for member in self.members)

    def step_variance(self, parameters: Parameters, x: Floats) -> Floats:
        """From the doubt about where its steps are; 0 but within one."""
        u = View(parameters, self.warped)(x)
        return _mean(member.variance(u) for member in self.members)

    def variance(self, parameters: Parameters, x: Floats) -> Floats:
        """The doubt that held-out runs cannot show: where its steps are, and how folds disagree."""
        total, folds = self.step_variance(parameters, x), self.withheld.folds
        if folds > 1:
            each = [self.blind_to(k)(parameters, x) for k in range(folds)]
            middle = _mean(each)
            total += _mean((values - middle) ** 2 for values in each) / (folds - 1)
        return self.weight**2 * total

    def gradient(self, parameters: Parameters, x: Floats) -> Floats:
        view = View(parameters, self.warped)
        return _mean(member.gradient(view(x)) for member in self.members) * view.slope(x)

    def blind_to(self, fold: int) -> "Learned":
        """Only those members that have not seen this fold."""
        members = self.members[fold :: self.withheld.folds]
        return replace(self, members=members, withheld=replace(self.withheld, folds=1))


def _mean(parts: Iterable[Floats]) -> Floats:
    first, *rest = parts
    return sum(rest, first) / (1 + len(rest))
