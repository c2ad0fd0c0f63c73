"""The best run, or the Pareto front of the runs."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.studies.campaign.goals.goal import Goal, Knowledge, Standing, options_of
from dask_svecchia.studies.campaign.inputs import Ranges, read_limits
from dask_svecchia.studies.campaign.keys import Keys, blaming, number
from dask_svecchia.studies.campaign.register import DONE
from dask_svecchia.studies.choosing.aims import Aims, signs_of, sorted_constraints
from dask_svecchia.studies.choosing.pareto import hypervolume, undominated
from dask_svecchia.studies.choosing.suggestions import MOST_BATCH, suggest_runs
from dask_svecchia.studies.domain.limits import in_words
from dask_svecchia.studies.report.page import MOST_LISTED, picture
from dask_svecchia.studies.report.plots import INK, prepared, short
from dask_svecchia.studies.report.studies import StudySection
from dask_svecchia.summary.verdict import percent

_ROUNDS, _LEAST_RUNS, _RUNS_AN_INPUT = 3, 16, 4  # without a gain, before the search ends


class OptimumGoal(Goal):
    """It is reached at any `target`, and otherwise once further runs have stopped gaining."""

    key = "optimize"
    logarithmic = False

    def __init__(self, keys: Keys, ranges: Ranges) -> None:
        others = ("constraints", "target", "tolerance")
        keys, main = options_of(keys, self.key, "objectives", others)
        self._signs = keys.get(main, lambda given: signs_of(_aims(given)))
        if inputs := [name for name in self._signs if name in ranges.names]:
            keys.refuse(main, f"{inputs[0]} is an input; an objective is an output.")
        with blaming(keys.name("constraints")):
            given = keys.get("constraints", read_limits, {})
            self._limits, self._linear = sorted_constraints(given, ranges.names, [*self._signs])
        (name, sign), *more = self._signs.items()
        self.target = keys.get("target", number, None)
        if more and self.target is not None:
            keys.refuse("target", "a front has no one value; give a tolerance.")
        self._tolerance = keys.get("tolerance", number, 0.005 if more else 1e-4)
        if not 0 <= self._tolerance < 1:
            keys.refuse("tolerance", "give a share under 1, or 0 to spend the whole budget.")
        self.measure = "Hypervolume" if more else f"The {'most' if sign > 0 else 'least'} {name}"
        self.caption = (
            "How much of the objectives' range the front of the runs betters. It levels off as "
            "the front is found."
            if more
            else "The best run that keeps any limits. Noisy runs count by the emulator's mean."
        )

    @property
    def outputs(self) -> Sequence[str]:
        return [*self._signs, *self._limits]

    @property
    def constraints(self) -> Mapping[str, Any]:
        return self._linear

    @property
    def question(self) -> Any:
        return [self._signs, {name: str(ends) for name, ends in self._limits.items()}]

    def first(self, inputs: int, budget: int) -> int:
        return max(10, 2 * inputs + 2)

    def assess(self, known: Knowledge) -> Standing:
        objectives = {known.name(n): "max" if s > 0 else "min" for n, s in self._signs.items()}
        limits = {known.name(name): ends for name, ends in self._limits.items()}
        aims, register = Aims.of(known.model, objectives, limits), known.register
        runs = np.flatnonzero(register.status[: known.stop] == DONE)
        labels, y = known.model.outputs.labels, _steadied(known, runs)
        own = (y[:, [labels.index(r.name)]] if r.name in labels else y for r in aims.responses)
        costs, excess = aims.judged([*own])
        kept = (excess == 0) & known.domain().allows(known.points(register.x[runs]))
        front = np.flatnonzero(kept)[undominated(costs[kept])]
        table = register.columns.frame(register.x[runs[front]]).set_axis(
            pd.Index(runs[front], name="run")
        )
        named = (name for name in self.outputs if known.name(name) in labels)
        table = table.assign(**{n: y[front, labels.index(known.name(n))] for n in named})
        table.attrs["objectives"] = [*self._signs]
        choose = partial(self._choose, known, objectives, limits)
        if not len(front):
            words = " and ".join(in_words(*each) for each in self._limits.items()) or "the limits"
            return Standing({"value": np.nan}, f"no run has {words}", choose)
        # The first runs set the scale, so that it stays as the search crowds into one place.
        first = costs[
            : max(2, np.searchsorted(runs, known.rounds[0].runs[0]) if known.rounds else len(runs))
        ]
        scale, reference = np.ptp(first, axis=0) + 1e-300, first.max(axis=0)
        if several := len(self._signs) > 1:
            reference = np.maximum(reference, costs[kept][:1].max(axis=0)) + 0.1 * scale
            value = hypervolume((costs[front] - reference) / scale)
            words = f"the front has {len(front):,} runs and a hypervolume of {value:.4g}"
        else:
            ((name, sign),) = self._signs.items()
            value = float(-sign * costs[front[0], 0])
            words = f"the {'most' if sign > 0 else 'least'} {name} is {value:.6g}"
        reached = ""
        if self.target is not None:
            reached = f"{words}, for a target of {self.target:g}" * (
                sign * (value - self.target) >= 0
            )
        elif (since := self._recent(known)) and (before := kept & (runs < since)).any():
            if several:
                gain = 1 - hypervolume((costs[before] - reference) / scale) / (value or 1)
            else:
                gain = (costs[before].min() - costs[front[0], 0]) / (first.std() or 1)
            share = f"{percent(self._tolerance)} of {'it' if several else 'its spread'}"
            gained = f"{words}, and the last {known.stop - since:,} runs gained under {share}"
            reached = gained * bool(gain < self._tolerance)
        tables = {"best": table.reset_index(names="_run" if "run" in table else "run")}
        return Standing({"value": value}, words, choose, reached, "", table, tables)

    def sections(self, result: Any) -> list[StudySection]:
        names, table = result.attrs["objectives"], result.head(MOST_LISTED)
        table = table.rename_axis("Run").reset_index()
        if len(names) == 1:
            return [StudySection("The best run", "It is in best.csv.", [], [], table, [])]
        words = "No run betters one of these in every objective. They are in best.csv."
        drawn = picture(_plot_front, result, *names[:2]), "The trade-off", ""
        return [StudySection("The Pareto front", words, [], [drawn], table, [])]

    def _recent(self, known: Knowledge) -> int:
        """The first of the runs that must have gained nothing; 0 if there are not so many yet."""
        starts = [int(each.runs[0]) for each in known.rounds if each.runs[-1] < known.stop]
        least = max(_LEAST_RUNS, _RUNS_AN_INPUT * len(known.ranges.domain.free))
        early = starts[: max(0, len(starts) - _ROUNDS + 1)]
        return max((start for start in early if known.stop - start >= least), default=0)

    def _choose(
        self, known: Knowledge, objectives: Mapping[str, str], limits: Mapping[str, Any], room: int
    ) -> pd.DataFrame:
        request = known.request(laws=False)
        return suggest_runs(
            known.model,
            min(known.round_size(4, 8), room, MOST_BATCH),
            objectives=objectives,
            constraints={**limits, **request.pop("constraints")},
            pending=known.pending,
            random_state=known.seed,
            executor=known.executor,
            **request,
        )


def _aims(given: Any) -> Any:
    """`{min: mass}` says the same as `{mass: min}`."""
    if not isinstance(given, Mapping):
        raise InputError(f"it is {given!r}; say which way, as in {{{given}: min}}.")
    turned = given.keys() <= {"min", "max"} and not any(v in ("min", "max") for v in given.values())
    return {n: way for way, names in given.items() for n in np.ravel(names)} if turned else given


def _steadied(known: Knowledge, runs: Integers) -> Floats:
    """The runs' values; but for what is noisy the mean response, so that luck does not count."""
    model, y = known.model, known.y(runs)
    if not (noisy := model.noisy).any():
        return y
    with model.opened(known.executor) as predictor:
        points = model.inputs.points(known.points(known.register.x[runs]))
        laws = predictor.marginals(points, False)
    means = model.outputs.expanded(np.column_stack([*map(model.outputs.centre, laws)]))
    moved = model.outputs.loadings[known.emulation.predicted(model)][:, noisy].any(axis=1)
    return np.where(moved, means, y)


def _plot_front(front: pd.DataFrame, across: str, up: str, *, ax: Any = None) -> Any:
    ax = prepared(ax, short(across, 40), short(up, 40))
    ax.plot(front[across], front[up], "o", color=INK, markersize=4)
    return ax
