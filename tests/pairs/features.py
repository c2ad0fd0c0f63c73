"""The table of features. A new one joins every test of pairs by adding one entry to `FEATURES`.

Each changes one made-up simulator, and the way that it is fitted. Values of outputs are always
(runs, outputs, cells) here, whichever of those the model has.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import dask_svecchia as sv

METALS = {"tin": 0.0, "zinc": 0.05, "gold": 0.4}
FLOOR, WILD = 1.0, 11


def _same(x, values):
    return values


@dataclass(frozen=True)
class Feature:
    """What a feature changes. Those of a pair are applied in the order of the table."""

    settings: dict = field(default_factory=dict)
    estimator: Callable | None = None  # from the settings, unless it is a ScaledVecchia
    arguments: Callable = lambda x: {}  # of `fit`
    rows: int = 120
    inputs: Callable = lambda x, generator: x  # adds columns to both the runs and the queries
    design: Callable = lambda x, generator: x  # changes the runs alone
    surface: Callable = _same  # changes the smooth response
    exact: bool = False  # whether the simulator loses its slight, even noise
    noise: Callable = lambda x, generator: 0.0
    link: Callable = _same  # from the response, with its noise, to what is written down
    spoils: Callable = lambda y: y  # changes the outputs of the runs alone
    fails: Callable = lambda x: np.zeros(len(x), bool)
    by_hand: Callable | None = None  # (predict, runs, queries), where `predict` lacks the feature
    shows: Callable = lambda model, facts, queries: True  # whether the fit used it
    word: str = ""  # or else `not_tried` must hold this
    costly: bool = False  # whether it multiplies the time of a fit
    everyday: bool = False  # pairs of these are in the default run


def column(values):
    return np.asarray(values, float)[:, None, None]


def _normal(generator, std):
    return column(std * generator.standard_normal(len(std)))


def _known_variance(x):
    return 0.03**2 * (0.2 + x.b.to_numpy())


def _each_level_alone(predict, runs, queries):
    found = np.empty((len(queries), *runs.y.shape[1:]))
    for metal in METALS:
        asked = (queries.metal == metal).to_numpy()
        own = runs.take(runs.x.metal == metal, without="metal")
        found[asked] = predict(own, queries[asked].drop(columns="metal"))
    return found


def _best_runs_alone(predict, runs, queries):
    return predict(runs.take(runs.x.mesh == 1, without="mesh"), queries.drop(columns="mesh"))


def _ended_runs_alone(predict, runs, queries):
    return predict(runs.take(np.isfinite(runs.y).all(axis=(1, 2))), queries)


def _inner_runs_and_a_clip(predict, runs, queries):
    return np.maximum(predict(runs.take(~(runs.y == FLOOR).any(axis=(1, 2))), queries), FLOOR)


def _logarithms(predict, runs, queries):
    noise = runs.arguments.get("noise")
    known = {} if noise is None else {"noise": noise / np.nan_to_num(runs.y[:, 0, 0], nan=1) ** 2}
    logged = runs._replace(y=np.log(runs.y), arguments=runs.arguments | known)
    floor = {"output_bounds": (np.log(FLOOR), None)} if np.nanmin(runs.y) == FLOOR else {}
    return np.exp(predict(logged, queries, **floor))


def _one_at_a_time(axis):
    def by_hand(predict, runs, queries):
        parts = np.split(runs.y, runs.y.shape[axis], axis)
        return np.concatenate([predict(runs._replace(y=y), queries) for y in parts], axis)

    return by_hand


def _without(predict, runs, queries):
    return predict(runs, queries)


def _levels(facts):
    """The facts of each fidelity, or of the only one."""
    lower = facts["fidelity"] and facts["fidelity"]["lower"]
    return [facts, *(_levels(lower) if lower else [])]


def _foresees_failure(model, _, queries):
    safe, unsafe = (model.predict_failure(queries[:30].assign(a=0.9, b=b)) for b in (0.8, 0.1))
    return safe.max() < 0.2 and unsafe.min() > 0.7


def _finds_the_loud_side(model, _, queries):
    quiet, loud = (model.predict_noise(queries[:30].assign(a=0.55, b=b)) for b in (0.3, 0.95))
    return np.ravel(np.median(loud / np.maximum(quiet, 1e-12), axis=0))[0] > 2


def _classifier(settings):
    """It takes the settings that it has. Its runs have the other features all the same."""
    known = sv.VecchiaClassifier().get_params()
    return sv.VecchiaClassifier(**{name: settings[name] for name in settings.keys() & known})


FEATURES = {
    "categories": Feature(
        inputs=lambda x, generator: x.assign(metal=generator.choice(list(METALS), len(x))),
        surface=lambda x, f: f + column(x.metal.map(METALS) * (0.5 + x.b)),
        by_hand=_each_level_alone,
        shows=lambda model, *_: sorted(model.categories_["metal"]) == sorted(METALS),
        everyday=True,
    ),
    "fidelities": Feature(
        {"fidelity": "mesh"},
        rows=180,
        inputs=lambda x, _: x.assign(mesh=1),
        design=lambda x, generator: x.assign(mesh=1 * (generator.random(len(x)) < 0.35)),
        surface=lambda x, f: f - column(1 - x.mesh) * (0.1 * f + column(0.2 * x.b - 0.1)),
        by_hand=_best_runs_alone,
        shows=lambda _, facts, __: len(_levels(facts)) == 2,
        everyday=True,
    ),
    "failed runs": Feature(
        {"drop_failed": True},
        fails=lambda x: (x.a - x.b > 0.55).to_numpy(),
        by_hand=_ended_runs_alone,
        shows=_foresees_failure,
        everyday=True,
    ),
    "varying noise": Feature(
        rows=200,
        noise=lambda x, generator: _normal(generator, 0.15 * x.b**3),
        shows=_finds_the_loud_side,
        word="noise",
    ),
    "known noise": Feature(
        arguments=lambda x: {"noise": _known_variance(x)},
        noise=lambda x, generator: _normal(generator, np.sqrt(_known_variance(x))),
        by_hand=_without,
        shows=lambda _, facts, __: facts["known_noise"],
    ),
    "groups": Feature(
        arguments=lambda x: {"groups": np.unique(x.a, return_inverse=True)[1]},
        design=lambda x, _: x.assign(a=x.a.to_numpy()[np.arange(len(x)) // 3]),
        by_hand=_without,
        shows=lambda _, facts, __: "groups" in " ".join(facts["notes"]),
    ),
    "learned trend": Feature(
        {"effort": "standard"},
        rows=200,
        inputs=lambda x, generator: x.assign(**{name: generator.random(len(x)) for name in "cde"}),
        surface=lambda x, f: f + column(0.08 * np.sin(7 * x[list("cde")]).sum(axis=1)),
        by_hand=_without,
        shows=lambda _, facts, __: any(each["learned_trend"] for each in _levels(facts)),
        word="trend",
        costly=True,
    ),
    "logarithm": Feature(
        {"warping": "log"},
        link=lambda x, y: np.exp(y - 1),
        by_hand=_logarithms,
        shows=lambda _, facts, __: "output" in facts["transforms"],
    ),
    "output bounds": Feature(
        {"output_bounds": (FLOOR, None)},
        link=lambda x, y: np.maximum(y, FLOOR),
        by_hand=_inner_runs_and_a_clip,
        everyday=True,
    ),
    "few levels": Feature(
        design=lambda x, _: x.assign(b=np.floor(6 * x.b) / 5),
        shows=lambda _, facts, __: "levels" in " ".join(facts["notes"] + facts["warnings"]),
    ),
    "wild runs": Feature(
        {"outliers": "drop"},
        spoils=lambda y: y + column(np.arange(len(y)) == WILD) * 30,
        shows=lambda _, facts, __: any(WILD in each["outliers"] for each in _levels(facts)),
    ),
    "many outputs": Feature(
        surface=lambda x, f: f + column(0.5 * x.b**2) * np.array([[0], [1]]),
        by_hand=_one_at_a_time(axis=1),
        costly=True,
    ),
    "families": Feature(
        surface=lambda x, f: f[:, :1] + column(0.5 * x.b**2) * np.linspace(0, 1, 8)[:, None],
        by_hand=_one_at_a_time(axis=1),
        costly=True,
    ),
    "fields": Feature(
        estimator=lambda settings: sv.FieldEmulator(sv.ScaledVecchia(**settings), components=2),
        surface=lambda x, f: f + column(x.b**2) * np.array([0, 0.15, 0.3]),
        by_hand=_one_at_a_time(axis=2),
        costly=True,
    ),
    "two classes": Feature(
        estimator=_classifier,
        rows=300,
        link=lambda x, y: np.where(np.isnan(y), np.nan, y > 1.4),
        everyday=True,
    ),
    "cells": Feature({"cell_size": 48}, by_hand=_without),
    "paper": Feature(
        {"nu": 3.5, "nugget": 0, "warping": None, "calibration": "global"},
        exact=True,
        everyday=True,
    ),
}
