"""An emulator of a given accuracy, judged on runs that were predicted before they were made."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.studies.campaign.goals.goal import Goal, Knowledge, Round, Standing, options_of
from dask_svecchia.studies.campaign.inputs import Ranges
from dask_svecchia.studies.campaign.keys import Keys, at_least, each, share, text
from dask_svecchia.studies.campaign.register import DONE
from dask_svecchia.studies.choosing.error_map import ErrorMap, Forecast
from dask_svecchia.studies.choosing.sharpening import points_for, sharpening_runs
from dask_svecchia.studies.report.studies import StudySection
from dask_svecchia.summary.verdict import percent

_TEST = 8  # the fewest runs that can show the goal to be reached
_SURER = 40  # so many seldom all miss a tenth of the range
_NEAR = 3.0  # from so many times the goal on, rounds are small, so as not to pass it by much
_EVEN = 0.25  # the share of such a round that heeds no forecast, lest that miss something
_REMEMBERED = 4  # rounds that say how far the forecasts are out
_MOST_POINTS = 2**18
_FORECAST = "forecast.npz"
_ROUGH = f". So few can miss rare large errors; to be surer, put tests: {_SURER} in the goal"
_SMOOTHED = "Every possible run is made; to pass through them, put model: {nugget: 0} in the plan."


class AccuracyGoal(Goal):
    """Each round's errors, over those that were forecast, scale the forecast for the whole domain.

    A round goes where the error is forecast, and near the goal partly to any gaps. Each run counts
    inversely to the density of that mixture (Veach and Guibas 1995).
    """

    key = "accuracy"
    measure = "Error, as a share of the spread"
    caption = (
        "The RMSE over all the inputs' ranges, judged on each round's runs, which were predicted "
        "before they were made. The dashed line is the goal."
    )
    target: float

    def __init__(self, keys: Keys, ranges: Ranges) -> None:
        keys, main = options_of(keys, self.key, "error", ("outputs", "tests"))
        self.target, self._outputs = keys.get(main, share), keys.get("outputs", each(text), ())
        self._tests = keys.get("tests", at_least(_TEST), _TEST)

    @property
    def outputs(self) -> Sequence[str]:
        return self._outputs  # type: ignore[no-any-return]

    @property
    def question(self) -> Any:
        return self._outputs

    def first(self, inputs: int, budget: int) -> int:
        return max(12, min(4 * inputs, budget // 4), 2 * inputs + 2)

    def assess(self, known: Knowledge) -> Standing:
        judge = _Judge(known, self._outputs)
        last = next((r for r in reversed(known.rounds) if r.runs[-1] < known.stop), None)
        errors, excess, tested = judge.of(last) if last else (judge.expected * np.nan, np.nan, 0)
        if exhausted := not judge.errors.open.any():
            errors, tested = judge.at_runs(), 0
        # The spread may have changed since, and so each quantity's error is scaled afresh.
        value, name = float(errors.max()), judge.names[int(np.nan_to_num(errors).argmax())]
        progress = {"value": value, "tested": tested, "forecast": float(judge.expected.max())}
        progress["excess"] = excess
        ratios = [p["excess"] for p in [*known.history, progress] if p["excess"] > 0]
        ahead = progress["forecast"] * np.sqrt(np.square(ratios[-_REMEMBERED:] or [1]).mean())
        goal, of = percent(self.target), f" of {name}" * (len(errors) > 1)
        words = f"the error{of} is about {percent(value)} of the spread, for a goal of {goal}"
        if math.isnan(value):
            words = f"the error is forecast at {percent(ahead)} of the spread, for a goal of {goal}"
        reached = ""
        if tested >= self._tests and max(value, ahead) <= self.target and not judge.constant.all():
            reached = (
                f"on {tested:,} runs that were predicted before they were made, the "
                f"error{of} was {percent(value)} of the spread, within {goal}"
            ) + _ROUGH * (tested < _SURER)
        elif exhausted and value <= self.target:
            reached = f"every possible run is made, and the emulator keeps within {goal} of them"
        table = pd.DataFrame({"output": judge.names, "error": errors, "noise": judge.noise})
        choose = partial(judge.choose, self._tests, bool(ahead <= _NEAR * self.target))
        warnings = [] if reached else _of_noise(table, self.target)
        warnings += [
            f"{name} is the same in every run. If it differs in a small region, no run has found "
            "it; raise initial in the plan."
            for name in np.compress(judge.constant, judge.names)
        ]
        return Standing(
            progress, words, choose, reached, _SMOOTHED * exhausted, table, warnings=warnings
        )

    def sections(self, result: Any) -> list[StudySection]:
        words = "In the last round, as shares of each output's spread. No emulator foresees noise."
        table = result.set_axis(["Output", "RMSE", "Of which noise"], axis=1)
        return [StudySection("The errors", words, [], [], table, [])] * (len(result) > 1)


class _Judge:
    """Sums over each quantity's cells, from the forecasts of the processes."""

    def __init__(self, known: Knowledge, outputs: Sequence[str]) -> None:
        self._known, model, own = known, known.model, known.emulation.own
        predicted = known.emulation.predicted(model)
        self.names, groups = [], []
        for name in outputs or [*own.spans]:
            label = known.name(name)
            if label in model.outputs.labels:
                groups.append(np.array([model.outputs.labels.index(label)]))
            else:
                span = own.spans[label]
                groups.append(np.flatnonzero((span.start <= predicted) & (predicted < span.stop)))
            self.names.append(name)
        self._groups = groups
        loadings = [model.outputs.loadings[predicted[cells]] for cells in groups]
        self._loads = np.array([np.square(each).sum(axis=0) for each in loadings]).T
        self._left = np.array(
            [model.outputs.truncation[predicted[cells]].sum() for cells in groups]
        )
        served = np.flatnonzero(self._loads.any(axis=1)).tolist()
        points = min(points_for(known.round_size(4, 6)), _MOST_POINTS)
        domain = known.domain()
        self.errors = ErrorMap.of(model, domain, served, points, 0.25, known.seed, known.executor)
        forecast = self.errors.forecast
        between = np.atleast_2d(np.cov(forecast.mean.T))
        self._squares = self._summed(forecast).mean(axis=0)
        varied = np.array([np.sum(each @ between * each) for each in loadings])
        self.constant = varied <= 1e-20 * (np.square(forecast.mean).mean(axis=0) @ self._loads)
        self._spreads = np.where(self.constant, np.inf, varied + self._squares)
        self.expected = np.sqrt(self._squares / self._spreads)
        self.noise = np.sqrt((forecast.noise @ self._loads).mean(axis=0) / self._spreads)

    def of(self, last: Round) -> tuple[Floats, float, int]:
        """Each quantity's error; the worst over its forecast; and how many runs tell so."""
        try:
            with np.load(last.folder / _FORECAST, allow_pickle=False) as stored:
                mean, squares, weights, whole = (stored[name] for name in stored.files)
        except (OSError, ValueError) as error:
            raise StoreError(f"{last.folder} is damaged ({error}); copy it again.") from None
        y, done = self._known.y(last.runs), self._known.register.status[last.runs] == DONE
        if not done.any():
            return self.expected * np.nan, np.nan, 0
        missed = np.square(y - mean[:, self._known.emulation.predicted(self._known.model)])[done]
        found = self._by_quantity(missed)
        ratios = (weights[done] @ found) / (weights[done] @ squares[done] + 1e-300)
        errors = np.sqrt(whole * ratios / self._spreads)
        return errors, float(np.sqrt(ratios[errors.argmax()])), int(done.sum())

    def at_runs(self) -> Floats:
        """Each quantity's error at the runs themselves."""
        known = self._known
        runs = np.flatnonzero(known.register.status[: known.stop] == DONE)
        mean = self.errors.at(known.points(known.register.x[runs])).mean
        missed = np.square(known.y(runs) - known.model.outputs.expanded(mean))
        return np.asarray(np.sqrt(self._by_quantity(missed).mean(axis=0) / self._spreads))

    def choose(self, tests: int, near: bool, room: int) -> pd.DataFrame:
        """A rest of the budget that is too small to judge the goal joins this round."""
        known, errors = self._known, self.errors
        succeeding = np.mean(known.register.status[: known.stop][-4 * _TEST :] == DONE)
        size = known.round_size(4, 16 if near else 6)
        size = max(size, near * math.ceil(tests / max(succeeding, 0.25)))
        size = room if room < size + tests else size
        generator = np.random.default_rng((known.seed, known.register.size))
        pending = known.pending_points
        gaps = errors.nearest[0] + 0.01 * errors.nearest[0].mean() + 1e-300
        even = errors.drawn(gaps, int(_EVEN * size * near), generator, pending)[0]
        pending = np.vstack([pending, x := errors.x[even]])
        x = np.vstack([x, sharpening_runs(errors, size - len(x), pending, known.seed)])
        if not len(x):
            raise InputError("Every possible run is made; let the inputs take more values.")
        forecast = errors.at(x)
        density = forecast.error @ errors.weights / np.mean(errors.forecast.error @ errors.weights)
        weights = 1 / (len(even) + (len(x) - len(even)) * density)
        mean = np.full((len(x), len(known.emulation.cells)), np.nan)
        mean[:, known.emulation.predicted(known.model)] = known.model.outputs.expanded(
            forecast.mean
        )
        known.folder.mkdir(parents=True)
        np.savez(known.folder / _FORECAST, mean, self._summed(forecast), weights, self._squares)
        return errors.domain.frame(x)

    def _by_quantity(self, squares: Floats) -> Floats:
        return np.column_stack([np.nansum(squares[:, cells], axis=1) for cells in self._groups])

    def _summed(self, forecast: Forecast) -> Floats:
        """(points, quantities) the squared errors that runs are expected to show."""
        return (forecast.error + forecast.noise) @ self._loads + self._left


def _of_noise(table: pd.DataFrame, target: float) -> list[str]:
    return [
        f"The noise of {row.output} alone is about {percent(row.noise)} of its spread, so no "
        "emulator predicts single runs within the goal; raise the goal, or make the runs quieter."
        for row in table[table.noise > target].itertuples()
    ]
