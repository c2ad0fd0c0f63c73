"""What a copy learns from: one process of the emulator, or the chance of an event."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.distilled.networks import Asinh, Odds, OutputLink
from dask_svecchia.distilled.region import Region
from dask_svecchia.execution.threads import shared_map
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.predict.predictor import Centre

_BLOCK = 2048
_SURE = 3.0  # deviations past a bound at which all of a law lies on it
_DEEPEST = 0.3  # of the spread: how far a target goes past a bound
_EVENER = 0.8  # a link is worth a trial if it leaves this share of the deviations' unevenness
_DECADES = 12
_LEAST_WEIGHT = 0.02


class Answers(NamedTuple):
    """The emulator's, in the user's units."""

    x: Floats
    usual: Mask  # see `Region.points`
    like_runs: Mask
    mean: Floats
    target: Floats  # the mean, which goes on through a bound and so has no corner there
    own: Floats  # the deviation without noise
    whole: Floats  # and with it, if that was asked for

    def joined(self, other: "Answers") -> "Answers":
        return Answers._make(map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Teacher(ABC):
    """It is small to pickle, as processes are."""

    region: Region
    metric: InputMap
    spread: float  # of the values of the runs
    error: float  # on held-out runs, or infinity if those do not stand for the region
    idle: float  # an error that is lost among those of the model's other processes

    has_deviations = True

    @property
    @abstractmethod
    def work(self) -> float:
        """Roughly, the microseconds of one answer."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """Which its values never pass."""

    @abstractmethod
    def links(self, answers: Answers) -> list[OutputLink]:
        """Those that deserve a trial."""

    @abstractmethod
    def importance(self, answers: Answers, link: OutputLink) -> Floats:
        """How much an error under the link matters at each point, up to 1."""

    @abstractmethod
    def _block(self, noise: bool, x: Floats) -> Floats: ...

    def answers(self, count: int, stream: int, noise: bool = False) -> Answers:
        """At so many points, which differ from stream to stream."""
        x, usual, like_runs = self.region.points(count, stream)
        return Answers(x, usual, like_runs, *self.at(x, noise))

    def at(self, x: Floats, noise: bool = False) -> Floats:
        """The last four arrays of `Answers`. Near points go together, to need the same runs."""
        order = KDTree(self.metric(x)).order.astype(int)
        blocks = [x[order[rows]] for rows in spans(len(x), _BLOCK)]
        return np.hstack(shared_map(partial(self._block, noise), blocks))[:, np.argsort(order)]


@dataclass(frozen=True, eq=False)
class ProcessTeacher(Teacher):
    process: Process
    centre: Centre

    @property
    def work(self) -> float:
        return 10 + self.process.m**2 / 450

    @property
    def bounds(self) -> tuple[float, float]:
        output = self.process.model.parameters.output
        return output.floor, output.ceiling

    def links(self, answers: Answers) -> list[OutputLink]:
        """A straight one, and any that makes the emulator's deviations clearly more even.

        Under that, an output over decades is learned as closely at small values as at large.
        """
        low, high = answers.target.min(), answers.target.max()
        straight, kept = Asinh.straight(low, high), answers.usual & (answers.whole > 0)
        if not (low < high and kept.any()):
            return [straight]
        mean, logs = answers.target[kept], np.log(answers.whole[kept])

        def unevenness(link: Asinh) -> float:
            return float(np.std(logs - np.log(link.slope(link(mean)))))

        sizes = (high - low) * 10.0 ** -np.arange(0.5, _DECADES, 0.5)
        best = min((Asinh(*each) for each in product((0.0, low, high), sizes)), key=unevenness)
        return [straight, best] if unevenness(best) < _EVENER * unevenness(straight) else [straight]

    def importance(self, answers: Answers, link: OutputLink) -> Floats:
        """Below 1 only where the emulator is less sure than at nearly all points like the runs."""
        deviations = answers.whole / link.slope(link(answers.target))
        limit = np.quantile(deviations[answers.like_runs], 0.98) + 1e-150
        return np.maximum((limit / np.maximum(deviations, limit)) ** 2, _LEAST_WEIGHT)

    def _block(self, noise: bool, x: Floats) -> Floats:
        moments = self.process.predict_blocks(x)
        runs = self.process.marginals(moments, True)
        law = self.process.marginals(moments, False) if noise else runs
        mean = self.centre(runs)
        return np.array([mean, mean + self._beyond(runs), law.std, runs.std])

    def _beyond(self, law: Marginals) -> Floats | float:
        if not law.output.bounded:
            return 0.0
        output, deepest = law.output, _DEEPEST * self.spread
        free = replace(law, output=replace(output, floor=-np.inf, ceiling=np.inf))
        past = np.minimum(free.at(_SURE) - output.floor, 0)
        past += np.maximum(free.at(-_SURE) - output.ceiling, 0)
        return deepest * np.tanh(past / deepest)


@dataclass(frozen=True, eq=False)
class ChanceTeacher(Teacher):
    """Its noise is that of an outcome which is 1 with this chance, and otherwise 0."""

    chance: Callable[[Floats], Floats]

    has_deviations = False

    @property
    def work(self) -> float:
        return 20.0

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def links(self, answers: Answers) -> list[OutputLink]:
        return [Odds()]

    def importance(self, answers: Answers, link: OutputLink) -> Floats:
        return np.maximum(2 * answers.whole, 5 * _LEAST_WEIGHT)

    def _block(self, noise: bool, x: Floats) -> Floats:
        chance = np.clip(self.chance(x), 0, 1)
        return np.array([chance, chance, 0 * chance, np.sqrt(chance * (1 - chance))])
