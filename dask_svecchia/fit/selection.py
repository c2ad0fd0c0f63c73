"""The one rule that selects among models, and the record of what it decided and why.

Three witnesses each give a model's typical error: the RMSE of held-out runs, their log score, and
the deviation that the model itself states between the runs. The last sees a transform that runs
wild where no run happens to be. A candidate's risk is the root of their summed squares, so that the
worst of them counts most. The least risk wins a step, and the end of a search goes by consensus.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dask_svecchia.arrays import Floats, root_mean_square
from dask_svecchia.model.codec import stored
from dask_svecchia.model.marginals import Marginals

Model = TypeVar("Model")

_NORMAL_SCORE = math.log(2 * math.pi * math.e) / 2  # of a normal law with a deviation of 1
_EXPLAINED = 3.0
_TRUST, _UNHEARD = 0.25, 1e-3  # a say falls e-fold for 4 / √runs of risk; the least that counts
_ENOUGH = 500  # from so many runs, a risk counts as much as a distance from the consensus


@stored("trial")
@dataclass(frozen=True)
class Trial:
    """A change that was tried. Its figures are None if it was not worth testing."""

    name: str  # one of `PARTS`, or such as "nu=2.5"
    description: str
    accepted: bool
    rmse_ratio: float | None = None  # of the held-out runs, new over old
    log_score_gain: float | None = None  # in nats a run
    stated_ratio: float | None = None  # of the deviation that is stated between the runs


class Witnesses(NamedTuple):
    """The witnesses, in the user's units."""

    error: float
    stated: float
    score: float
    probed: Floats  # its means at the probes
    flattery: float = 1.0  # see `flattery`

    @classmethod
    def of(cls, held_out: Marginals, y: Floats, probed: Marginals) -> "Witnesses":
        span = math.log(abs(held_out.output.span))  # a mass on a bound has no units of its own
        score = -float(np.mean(held_out.log_density(y) - span * held_out.output.on_bound(y)))
        share = min(len(probed.std) / len(y), 1)  # a probe counts for no more than a run
        error = root_mean_square(held_out.mean - y)
        stated = max(root_mean_square(probed.std), error)  # a model gains nothing by understating
        return cls(error, stated * math.sqrt(share), score, probed.mean)

    @property
    def size(self) -> float:
        """The witnesses together."""
        scored = math.exp(min(self.score - _NORMAL_SCORE, 700))
        return math.hypot(self.error, self.stated, scored) * self.flattery

    def risk(self, reference: "Witnesses") -> float:
        """The logarithm of its size, with what no run supports of how it differs from `reference`.

        If the two differ at the probes by far more than the reference errs, the runs have not shown
        which is right, or the reference's held-out errors would be that large too.
        """
        apart = root_mean_square(self.probed - reference.probed) - _EXPLAINED * reference.size
        size = math.hypot(self.size, apart if apart > 0 else 0)
        risk = math.log(size + 1e-300)
        return risk if math.isfinite(risk) else math.inf

    def against(self, old: "Witnesses", name: str, words: str, accepted: bool) -> Trial:
        if not math.isfinite(self.size + self.score + old.size + old.score):
            return Trial(name, words, accepted)
        error, stated = (
            (a + 1e-300) / (b + 1e-300) for a, b in zip(self[:2], old[:2], strict=True)
        )
        return Trial(name, words, accepted, error, old.score - self.score, stated)


def flattery(parameters: float, runs: float) -> float:
    """How much larger the error of new runs is than that of the fitted ones (Akaike 1970)."""
    return math.sqrt((runs + parameters) / max(runs - parameters, 1))


@dataclass(frozen=True, eq=False)
class Candidate(Generic[Model]):
    """A model, and the change by which it came from its `parent`."""

    model: Model
    evidence: Witnesses
    name: str = ""
    description: str = ""
    parent: "Candidate[Model] | None" = None
    toll: float = 0.0  # the risk that it must save, as for being slower; 0.01 is about 1%

    @cached_property
    def risk(self) -> float:
        return self.evidence.risk(self.lineage[0].evidence) + self.toll

    @property
    def lineage(self) -> "list[Candidate[Model]]":
        return [*self.parent.lineage, self] if self.parent else [self]


def ranked(candidates: Sequence[Candidate[Model]]) -> list[Candidate[Model]]:
    """By risk; ties go to the earlier. All must have been tested on the same runs."""
    return sorted(candidates, key=lambda each: each.risk)


def select(candidates: Sequence[Candidate[Model]]) -> Candidate[Model]:
    return ranked(candidates)[0]


def central(candidates: Sequence[Candidate[Model]], runs: int) -> Candidate[Model]:
    """The one nearest to their consensus, when each was tested on so many `runs`.

    The best of many owes its lead partly to luck, and more so with few runs. So each has a say in
    the consensus by its risk, and the leader wins only as far as its near rivals agree with it.
    """
    leader, *others = ranked(candidates)
    if not math.isfinite(leader.risk):
        return leader
    says = np.exp([_TRUST * math.sqrt(runs) * (leader.risk - each.risk) for each in others])
    heard = [leader, *compress(others, says > _UNHEARD)]
    means = [each.evidence.probed for each in heard]
    consensus = np.average(means, axis=0, weights=np.r_[1, says[says > _UNHEARD]])

    def loss(each: Candidate[Model]) -> float:
        own = math.exp(each.risk) * runs / _ENOUGH
        return math.hypot(root_mean_square(each.evidence.probed - consensus), own)

    return min(heard, key=loss)


def trials_of(winner: Candidate[Any], candidates: Sequence[Candidate[Any]]) -> Iterator[Trial]:
    """Each change that led to the winner, beside its parent; and the rest, beside the winner."""
    for each in winner.lineage:
        if each.parent:
            yield each.evidence.against(each.parent.evidence, each.name, each.description, True)
    told = {each.name for each in winner.lineage}
    for each in ranked(candidates):
        if each.parent and each.name not in told:
            told.add(each.name)
            yield each.evidence.against(winner.evidence, each.name, each.description, False)


def hear(
    old: Witnesses, new: Witnesses, name: str = "", words: str = "", toll: float = 0.0
) -> Trial:
    """The selection between a model and one change to it."""
    first = Candidate(False, old)
    accepted = select([first, Candidate(True, new, name, words, first, toll)]).model
    return new.against(old, name, words, accepted)
