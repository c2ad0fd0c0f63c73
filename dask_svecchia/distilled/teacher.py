"""One process of the emulator, as what a copy learns from."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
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


class Answers(NamedTuple):
    """The emulator's, in the user's units."""

    x: Floats
    usual: Mask  # see `Region.points`
    mean: Floats
    target: Floats  # the mean, which goes on through a bound and so has no corner there
    own: Floats  # the deviation without noise
    whole: Floats  # and with it, if that was asked for

    def joined(self, other: "Answers") -> "Answers":
        return Answers(*map(np.concatenate, zip(self, other, strict=True)))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Teacher:
    """It is small to pickle, as its process is."""

    process: Process
    metric: InputMap
    centre: Centre
    spread: float
    region: Region

    @property
    def work(self) -> float:
        """Roughly, the microseconds of one answer."""
        return 10 + self.process.m**2 / 450

    @property
    def bounds(self) -> tuple[float, float]:
        """Which its output never passes."""
        output = self.process.marginals(self.process.predict(self.region.runs[:1])).output
        return output.floor, output.ceiling

    def answers(self, count: int, stream: int, noise: bool = False) -> Answers:
        """At so many points, which differ from stream to stream."""
        x, usual = self.region.points(count, stream)
        return Answers(x, usual, *self.at(x, noise))

    def at(self, x: Floats, noise: bool = False) -> Floats:
        """The last four arrays of `Answers`. Near points go together, to need the same runs."""
        order = KDTree(self.metric(x)).order.astype(int)
        blocks = [x[order[rows]] for rows in spans(len(x), _BLOCK)]
        return np.hstack(shared_map(partial(self._block, noise), blocks))[:, np.argsort(order)]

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
