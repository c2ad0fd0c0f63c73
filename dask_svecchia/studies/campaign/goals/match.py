"""A history match, in waves."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import pandas as pd

from dask_svecchia.errors import InputError
from dask_svecchia.estimators.loading import load
from dask_svecchia.studies.calibration.implausibility import Wave
from dask_svecchia.studies.calibration.match import Match
from dask_svecchia.studies.calibration.matching import match_waves
from dask_svecchia.studies.calibration.prior import Beliefs
from dask_svecchia.studies.calibration.summaries import indented
from dask_svecchia.studies.calibration.table import Sheet
from dask_svecchia.studies.campaign.goals.goal import Goal, Knowledge, Standing, options_of
from dask_svecchia.studies.campaign.inputs import Ranges
from dask_svecchia.studies.campaign.keys import Keys, at_least, positive, share
from dask_svecchia.studies.campaign.register import MODEL
from dask_svecchia.studies.report.calibration import write_calibration_report
from dask_svecchia.studies.report.studies import StudySection

_RUNS_AN_INPUT, _USUAL_WAVES = 10, 5
_HEADS = {"parameter": "Parameter", "chance": "Share", "low": "From", "high": "To"}
_BLURRED = 0.5  # the emulator's share of the variance, past which it may be what holds the region


class MatchGoal(Goal):
    """Each wave's emulator has all the runs so far. What a wave rules out stays so."""

    key = "match"
    overlaps = False
    measure = "Share that remains"
    caption = "The share of the inputs' range that no wave has ruled out. Each point is a wave."

    def __init__(self, keys: Keys, ranges: Ranges) -> None:
        others = ("waves", "threshold", "rank", "shrink")
        keys, main = options_of(keys, self.key, "observations", others)
        self._sheet = keys.get(main, partial(_observations, keys))
        given = keys.get(main)
        self.sources = (keys.file(given),) if isinstance(given, str | os.PathLike) else ()
        self._waves, self._shrink = (
            keys.get("waves", at_least(1), None),
            keys.get("shrink", share, 0.2),
        )
        self._rule = keys.get("threshold", positive, 3.0), keys.get("rank", at_least(1), None), True

    @property
    def outputs(self) -> Sequence[str]:
        column = self._sheet.find("output")
        return [name for name in dict.fromkeys(self._sheet.texts(column)) if name] if column else []

    @property
    def question(self) -> Any:
        return [self._sheet.frame.to_csv(), self._rule]

    def first(self, inputs: int, budget: int) -> int:
        if self._waves:
            return max(2, budget // self._waves)
        return max(10, min(_RUNS_AN_INPUT * inputs, budget // 2), budget // _USUAL_WAVES)

    def assess(self, known: Knowledge) -> Standing:
        sheet, request = self._named(known), known.request()
        # An input that every observation gives is a control, and has no prior.
        given = [n for n in known.ranges.names if (c := sheet.find(n)) and all(sheet.texts(c))]
        for key in "bounds", "distributions", "kinds":
            request[key] = {name: each for name, each in request[key].items() if name not in given}
        models = [*(load(each.folder / MODEL) for each in known.rounds), known.estimator]
        waves = [Wave.of(model, sheet, Beliefs(**request), *self._rule) for model in models]
        match = match_waves(waves, None, None, False, known.seed, known.executor)
        shares = [*(each["value"] for each in known.history), match.fraction]
        words = f"{match.share.lower()} of the range remains after wave {len(waves)}"
        # A poor emulator rules out little, so then two waves in a row must fail to shrink it.
        idle = 1 + (not match.empty and match.emulator_share > _BLURRED)
        stalls = [after > (1 - self._shrink) * before for before, after in pairwise(shares)]
        reached = ""
        if stalls[-idle:] == [True] * idle:
            reached = f"{words}, and the region no longer shrinks"
        elif self._waves and len(waves) >= self._waves and not match.empty:
            reached = f"{words}, the last that the plan asks for"
        size = known.batch or self.first(len(known.ranges.domain.free), known.budget)
        return Standing(
            {"value": match.fraction, "wave": len(waves)},
            f"nothing remains after wave {len(waves)}" if match.empty else words,
            partial(_next_wave, known, match, size),
            reached,
            match.warnings["empty"] if match.empty else "",
            match,
            {"region": match.points} | {n: each for n, each in match.tables.items() if len(each)},
            {"match": partial(write_calibration_report, match, overwrite=True)},
            [] if match.empty else [*match.warnings.values()],
        )

    def sections(self, result: Any) -> list[StudySection]:
        words = f"{result.rule} region.csv has points that are even over what remains."
        table = indented(result.spelled_out).filter([*_HEADS]).rename(columns=_HEADS)
        return [StudySection("What remains", words, [], [], table, [])]

    def _named(self, known: Knowledge) -> Sheet:
        """With cells that are named as in the table of runs under the model's names for them."""
        sheet = self._sheet
        if not (column := sheet.find("output")):
            return sheet
        names = {name: known.name(name) if "[" in name else name for name in self.outputs}
        return replace(
            sheet,
            frame=sheet.frame.assign(**{column: [names.get(n, n) for n in sheet.texts(column)]}),
        )


def _observations(keys: Keys, given: Any) -> Sheet:
    sheet = Sheet.of(keys.file(given) if isinstance(given, str | os.PathLike) else given)
    for name in "value", "std":
        if not (len(sheet) and (column := sheet.find(name))):
            raise InputError(
                f"the observations have no {name}; give a row for each measurement, under the "
                "names output, value and std."
            )
        sheet.numbers(column)
    return sheet


def _next_wave(known: Knowledge, match: Match, size: int, room: int) -> pd.DataFrame:
    """A rest that is too small for a wave of its own joins this one."""
    runs = match.sample(room if 2 * room < 3 * size else size, executor=known.executor)
    known.estimator.save(known.folder / MODEL, executor=known.executor)
    return runs
