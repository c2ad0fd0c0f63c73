"""A learned trend: its members, and which runs each of them never saw."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Merger
from dask_svecchia.model.terms.expansion import Expansion
from dask_svecchia.model.terms.network import Network
from dask_svecchia.storage.runs import Runs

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


class Features(NamedTuple):
    """Runs as members see them.

    Inputs are in the unit box, `warped` or not. Outputs are transformed, less the ordinary trend
    with the coefficients of these `parameters`, so that it still leads far from the runs.
    """

    parameters: Parameters
    warped: bool

    def __call__(self, x: Floats) -> Floats:
        inputs = self.parameters.inputs
        u = inputs.warped(x) if self.warped else inputs.unit(x)
        for category in inputs.categories:
            u[:, category.input] = category.boxed(u[:, category.input])
        return np.clip(u, -_BEYOND, 1 + _BEYOND)

    def slope(self, x: Floats) -> Floats:
        """The derivative of each such input by its raw one."""
        inputs, inside = self.parameters.inputs, abs(self(x) - 0.5) < 0.5 + _BEYOND
        return inside * (inputs.slope(x) if self.warped else 1 / inputs.span)

    def examples(self, runs: Runs) -> tuple[Floats, Floats]:
        """The inputs and outputs to learn from."""
        return self(runs.x), self.parameters.output(runs.y[:, 0]) - self.parameters.mean(runs.x)


@dataclass(frozen=True, eq=False)
class Learned:
    """The mean of some members. The k-th has not seen fold k, counting round the folds."""

    members: tuple[Network | Expansion, ...]
    warped: bool  # see `Features`
    beta: Floats  # the coefficients of the ordinary trend that they add to
    withheld: Withheld
    effects: Floats  # how much it changes when one input alone is drawn again
    weight: float = 1.0  # its share of the process's mean; the rest is the ordinary trend's
    left: float = 1.0  # the share of the process's variance that it leaves

    @property
    def name(self) -> str:
        return "network" if isinstance(self.members[0], Network) else "expansion"

    def __call__(self, parameters: Parameters, x: Floats) -> tuple[Floats, Floats, Floats]:
        """What it adds to the ordinary trend, and two variances that held-out runs cannot show.

        The first is from the doubt about where its steps are. The second is from how its folds
        disagree, and from how far it may bend outside the box: as much as it does just inside.
        """
        u, folds = Features(parameters, self.warped)(x), self.withheld.folds
        values = [member(u) for member in self.members]
        mean, steps = _mean(values), _mean(member.variance(u) for member in self.members)
        spread = _mean((_mean(values[k::folds]) - mean) ** 2 for k in range(folds)) / max(
            folds - 1, 1
        )
        if len(rows := np.flatnonzero((abs(u - 0.5) > 0.5).any(axis=1))):
            edge, first = np.clip(u[rows], 0, 1), self.members[0]
            spread[rows] += (values[0][rows] - 2 * first(edge) + first(2 * edge - u[rows])) ** 2
        mean += replace(parameters, beta=self.beta - parameters.beta).mean(x)
        return self.weight * mean, self.weight**2 * steps, self.weight**2 * spread

    def gradient(self, parameters: Parameters, x: Floats) -> Floats:
        """Of what it adds."""
        view = Features(parameters, self.warped)
        own = _mean(member.gradient(view(x)) for member in self.members) * view.slope(x)
        shift = parameters.trend.gradient(x, parameters.inputs, self.beta - parameters.beta)
        return self.weight * (own + shift)

    def blind_to(self, fold: int) -> "Learned":
        """Only those members that have not seen this fold."""
        members = self.members[fold :: self.withheld.folds]
        return replace(self, members=members, withheld=replace(self.withheld, folds=1))


def _mean(parts: Iterable[Floats]) -> Floats:
    first, *rest = parts
    return sum(rest, first) / (1 + len(rest))
