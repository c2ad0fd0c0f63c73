"""The chance of passing a limit, to a given precision."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from dask_svecchia.studies.campaign.goals.goal import Goal, Knowledge, Standing
from dask_svecchia.studies.campaign.inputs import Ranges
from dask_svecchia.studies.campaign.keys import Keys, number, share, text
from dask_svecchia.studies.report.studies import StudySection, section_of
from dask_svecchia.studies.spread.exceeding import MOST_RUNS, Exceedance, exceedance
from dask_svecchia.studies.spread.tails import LEAST
from dask_svecchia.summary.verdict import percent

_OPTIONS = ("output", "above", "below", "precision")
_SAMPLES, _MOST_SAMPLES = 32768, 2**20  # the first suit a precision of a tenth
_VAIN_ROUNDS = 4


class ExceedanceGoal(Goal):
    """It is reached once the interval is narrow enough, and a further round has not moved it."""

    key = "exceedance"
    caption = "The band is the 95% interval, from the emulator's error and from sampling."

    def __init__(self, keys: Keys, ranges: Ranges) -> None:
        if ranges.constraints:
            keys.refuse(self.key, "a chance is over the inputs' own laws; leave out constraints.")
        outer = Keys.of(keys.values, keys.path, keys.folder, (self.key, *_OPTIONS))
        keys = outer
        if isinstance(outer.get(self.key), Mapping):
            beside = {key: outer.values[key] for key in _OPTIONS if key in outer}
            inner = outer.within(self.key, _OPTIONS)
            keys = Keys({**beside, **inner.values}, inner.path, inner.folder)
        self._output = keys.get("output" if keys is not outer else self.key, text, None)
        side = keys.one_of("above", "below")
        self._limit, self._precision = (
            {side: keys.get(side, number)},
            keys.get("precision", share, 0.1),
        )
        self.measure = f"Chance {side} {self._limit[side]:g}"

    @property
    def outputs(self) -> Sequence[str]:
        return [self._output] if self._output else []

    @property
    def question(self) -> Any:
        return [self._output, self._limit]

    def assess(self, known: Knowledge) -> Standing:
        found = exceedance(
            known.model,
            self._output and known.name(self._output),
            samples=int(np.clip(_SAMPLES * (0.1 / self._precision) ** 2, _SAMPLES, _MOST_SAMPLES)),
            random_state=known.seed,
            executor=known.executor,
            **self._limit,
            **{key: each for key, each in known.request().items() if key != "constraints"},
        )
        chance, history = found.probability, known.history
        progress = {"value": chance, "low": found.low, "high": found.high}
        words = (
            f"the chance of {found.event} is {chance:.3g}, from {found.low:.3g} to {found.high:.3g}"
        )
        others = [found.low, found.high, history[-1]["value"] if history else np.inf]
        near = chance > 0 and max(abs(each - chance) for each in others) <= self._precision * chance
        highs = [each["high"] for each in [*history, progress]][-_VAIN_ROUNDS:]
        vain = len(highs) == _VAIN_ROUNDS and max(highs) <= LEAST
        return Standing(
            progress,
            words if found.high > LEAST else f"no chance of {found.event} is found",
            partial(_next_runs, known, found),
            f"{words}, and so within {percent(self._precision)}" * near,
            f"It is under {LEAST:g}; check the limit and its units." * vain,
            found,
            {"drivers": found.drivers},
            warnings=[text for kind, text in found.warnings.items() if kind != "emulator"],
        )

    def sections(self, result: Any) -> list[StudySection]:
        return [section_of(result, [])._replace(findings=[])]


def _next_runs(known: Knowledge, found: Exceedance, room: int) -> pd.DataFrame:
    """Each run that is under way stands in for the nearest of those that are wanted."""
    pending, domain = known.pending_points, found.domain
    count = min(known.round_size(8, 8), room, MOST_RUNS // 2)
    wanted = found.next_runs(min(count + len(pending), MOST_RUNS), executor=known.executor)
    x = domain.even(known.points(known.register.columns.coded(wanted)))
    free = np.ones(len(x), bool)
    for distances in cdist(domain.even(pending), x)[: len(x) - count]:
        free[np.where(free, distances, np.inf).argmin()] = False
    return wanted[free]
