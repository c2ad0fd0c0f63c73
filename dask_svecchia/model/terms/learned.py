"""A learned trend: its members, and which runs each of them never saw."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.model.codec import stored
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Merger
from dask_svecchia.model.terms.term import Effect, Frame, SharedError, Term
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.storage.runs import Runs

_BEYOND = 0.5  # so many widths outside the training box, a member stops changing


def lots(codes: Integers, seed: int) -> Floats:
    """A number from 0 to 1 for each code, which looks random."""
    return (scramble(scramble(codes) + np.uint64(seed % 2**63 + 1)) >> np.uint64(11)) / 2.0**53


@stored("withheld")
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


@stored("features")
class Features(NamedTuple):
    """Runs as members see them.

    Inputs are in the unit box, `warped` or not. Outputs are transformed, less the ordinary trend
    with the coefficients of these `parameters`, so that it still leads far from the runs.
    """

    parameters: Parameters
    warped: bool

    def __call__(self, x: Floats) -> Floats:
        return _features(self.parameters.inputs, self.warped, x)

    def examples(self, runs: Runs) -> tuple[Floats, Floats]:
        """The inputs and outputs to learn from."""
        return self(runs.x), self.parameters.output(runs.y[:, 0]) - self.parameters.mean(runs.x)


def _features(inputs: InputMap, warped: bool, x: Floats) -> Floats:
    u = inputs.warped(x) if warped else inputs.unit(x)
    for category in inputs.categories:
        u[:, category.input] = category.boxed(u[:, category.input])
    return np.clip(u, -_BEYOND, 1 + _BEYOND)


class TrendMember(Protocol):
    """A function of the `Features` of runs, such as a `Network` or an `Expansion`."""

    @property
    def name(self) -> str: ...

    def __call__(self, u: Floats) -> Floats: ...

    def variance(self, u: Floats) -> Floats: ...

    def gradient(self, u: Floats) -> Floats: ...

    def facts(self) -> dict[str, Any]: ...


@stored("learned")
@dataclass(frozen=True, eq=False)
class Learned(Term):
    """The mean of some members. The k-th has not seen fold k, counting round the folds."""

    members: tuple[TrendMember, ...]
    warped: bool  # see `Features`
    beta: Floats  # the coefficients of the ordinary trend that they add to
    withheld: Withheld
    effects: Floats  # how much it changes when one input alone is drawn again
    weight: float = 1.0  # its share of the process's mean; the rest is the ordinary trend's
    left: float = 1.0  # the share of the process's variance that it leaves
    nugget: float = 0.0  # see `added_nugget`; where it finds all the signal, it leaves only noise

    @property
    def name(self) -> str:
        return self.members[0].name

    @property
    def variance_left(self) -> float:
        return self.left

    @property
    def added_nugget(self) -> float:
        return self.nugget

    def at(self, frame: Frame, x: Floats, place: Floats) -> Effect:
        mean, steps, spread = self._moments(frame, x)
        return Effect(mean, steps + spread)

    def removed(self, frame: Frame, x: Floats, values: Floats) -> Floats:
        """A run within a step tells where the jump is, and nothing of the rest."""
        mean, steps, _ = self._moments(frame, x)
        return values - np.where(steps > 0, self.weight * values, mean)

    def gradient(self, frame: Frame, x: Floats) -> Floats:
        inputs, u = frame.inputs, _features(frame.inputs, self.warped, x)
        slope = (abs(u - 0.5) < 0.5 + _BEYOND) * (
            inputs.slope(x) if self.warped else 1 / inputs.span
        )
        own = _mean(member.gradient(u) for member in self.members) * slope
        return self.weight * (own + frame.trend.slopes(x, inputs, self.beta - frame.beta))

    def shared_errors(
        self, frame: Frame, x: Floats, place: Floats, variance: Floats
    ) -> Sequence[SharedError]:
        return [SharedError(np.sqrt(self.at(frame, x, place).variance))]

    def shift(self, beta: Floats) -> Floats:
        return self.weight * (self.beta - beta)

    def relevance(self, others: Floats) -> Floats:
        """Inputs that act through it alone get their due."""
        if not (seen := self.effects[others > 0].sum()):
            return others
        return np.where(others > 0, others, self.effects * (others.sum() / seen))

    def blinded(
        self, x: Floats, row: Floats, group: Integers | None
    ) -> Sequence[tuple[Term, Integers]]:
        if self.withheld.folds == 1:
            return super().blinded(x, row, group)
        folds = self.withheld(x, row, group)
        return [(self.blind_to(k), np.flatnonzero(folds == k)) for k in np.unique(folds)]

    def facts(self) -> dict[str, Any]:
        own = {"kind": self.name, "members": len(self.members), "weight": self.weight}
        return {"learned_trend": own | self.members[0].facts()}

    def _moments(self, frame: Frame, x: Floats) -> tuple[Floats, Floats, Floats]:
        """What it adds to the ordinary trend, and two variances that held-out runs cannot show.

        The first is from the doubt about where its steps are. The second is from how its folds
        disagree, and from how far it may bend outside the box: as much as it does just inside.
        """
        u, folds = _features(frame.inputs, self.warped, x), self.withheld.folds
        values = [member(u) for member in self.members]
        mean, steps = _mean(values), _mean(member.variance(u) for member in self.members)
        spread = _mean((_mean(values[k::folds]) - mean) ** 2 for k in range(folds)) / max(
            folds - 1, 1
        )
        if len(rows := np.flatnonzero((abs(u - 0.5) > 0.5).any(axis=1))):
            edge, first = np.clip(u[rows], 0, 1), self.members[0]
            spread[rows] += (values[0][rows] - 2 * first(edge) + first(2 * edge - u[rows])) ** 2
        mean += (frame.trend.basis(x, frame.inputs) * (self.beta - frame.beta)).sum(axis=1)
        return self.weight * mean, self.weight**2 * steps, self.weight**2 * spread

    def blind_to(self, fold: int) -> "Learned":
        """Only those members that have not seen this fold."""
        members = self.members[fold :: self.withheld.folds]
        return replace(self, members=members, withheld=replace(self.withheld, folds=1))


def _mean(parts: Iterable[Floats]) -> Floats:
    first, *rest = parts
    return sum(rest, first) / (1 + len(rest))
