"""The kinds of model that 0.2.0 added: the runs of each, and the sign that a store is one.

The runs are noisy, as in `stores`. The signs read format 2, and are only checked when freezing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.released.stores import PLAIN, table

METALS = {"tin": 0.0, "zinc": 0.1, "gold": 0.9, "foam": -0.6}
QUICK = {"effort": "quick", "nu": 2.5}


class Kind(NamedTuple):
    runs: Callable  # (rows, seed) to (X, y)
    rows: int
    settings: dict
    sign: Callable  # of an output's summary, and of its model in the store's JSON
    asked: Callable = lambda x: {}  # further forms of the queries, by name


def _noise(rows, seed, size=0.02):
    return size * np.random.default_rng([seed, 1]).standard_normal(rows)


def metals(rows, seed):
    x, y = table(rows, seed)
    x["metal"] = np.resize(list(METALS), rows)
    return x, (y + x.metal.map(METALS) * (1 + x.a)).rename("y")


def numbered(rows, seed):
    x, y = metals(rows, seed)
    return x.assign(metal=x.metal.map({"tin": 7, "zinc": 40, "gold": 12, "foam": 3})), y


def meshes(*levels):
    """Runs whose fidelities follow this pattern, over and over."""

    def runs(rows, seed):
        x, y = table(rows, seed)
        x["mesh"] = np.resize(levels, rows)
        coarseness = x.mesh.map({0: 1, 1: 0.4, 2: 0, "low": 1, "medium": 0.4, "high": 0})
        return x, (y * (1 - 0.2 * coarseness) + 0.3 * coarseness * x.a).rename("y")

    return runs


def crashing(rows, seed):
    x, y = table(rows, seed)
    return x, y.where(x.a + x.b < 3.35)


def crashing_metals(rows, seed):
    x, y = metals(rows, seed)
    return x, y.where(x.a < 0.75 + 0.3 * x.metal.map(METALS), -999)


def floored(rows, seed):
    x, y = table(rows, seed)
    return x, np.maximum(y - 1.1, 0)


def louder(rows, seed):
    x, y = table(rows, seed)
    return x, y + 15 ** x.a.to_numpy() * _noise(rows, seed)


def scattered(rows, seed):
    x = table(rows, seed)[0]
    return x, (np.sin(9 * x.a) * np.cos(7 * x.b) + _noise(rows, seed, 0.1)).rename("y")


def stepped(rows, seed):
    x = table(rows, seed)[0]
    return x, (x.a + x.c**2 + 2 * (x.b > 2.4) + _noise(rows, seed, 0.01)).rename("y")


def _box(rows, seed, inputs):
    return pd.DataFrame(np.random.default_rng(seed).random((rows, inputs))).add_prefix("u")


def creased(rows, seed):
    x = _box(rows, seed, 6)
    ridges = (x.to_numpy() - 0.5) @ np.random.default_rng(3).standard_normal((6, 5))
    y = pd.Series(abs(ridges) @ [1, -1, 1, -1, 1]) / 2
    return x, (y + _noise(rows, seed, 0.005)).rename("y")


def rippled(rows, seed):
    x = _box(rows, seed, 5)
    return x, (np.sin(5 * x).sum(axis=1) + _noise(rows, seed)).rename("y")


def weak(rows, seed):
    """Some inputs have effects too slight for a few neighbours to show."""
    x = _box(rows, seed, 5)
    y = np.sin(9 * x.u0) * np.cos(7 * x.u1) + 0.03 * np.cos(6 * x[["u2", "u3", "u4"]]).sum(axis=1)
    return x, (y + _noise(rows, seed)).rename("y")


def gridded(rows, seed):
    x = table(rows, seed)[0]
    x["a"] = np.resize([0, 0.3, 0.6, 1], rows)
    return x, (np.sin(5 * x.a) + x.b * x.c + _noise(rows, seed)).rename("y")


def _fidelities(facts):
    return 1 + _fidelities(facts["fidelity"]["lower"]) if facts and facts["fidelity"] else 0


def _learned(facts):
    return facts["learned_trend"] or {}


def _at(*levels):
    return lambda x: (
        {"at no level": x.drop(columns="mesh")}
        | {f"at {level}": x.assign(mesh=level) for level in levels}
    )


def _without_metal(x):
    return {"without the category": x.drop(columns="metal")}


MESH = QUICK | {"fidelity": "mesh"}
KINDS = {
    "text-category": Kind(
        metals, 100, QUICK, lambda facts, _: len(facts["categories"]["metal"]) == 4, _without_metal
    ),
    "number-category": Kind(
        numbered,
        100,
        PLAIN | {"categorical": ["metal"]},
        lambda facts, _: sorted(facts["categories"]["metal"]) == [3, 7, 12, 40],
    ),
    "few-good-runs": Kind(
        meshes(2, *[0] * 9),
        80,
        MESH,
        lambda facts, _: _fidelities(facts) == 2 and facts["runs"] < 25,
        _at(0),
    ),
    "many-good-runs": Kind(
        meshes(2, 0, 0),
        150,
        MESH,
        lambda facts, _: (
            _fidelities(facts) == 2 and facts["runs"] > 25 and facts["fidelity"]["gain"]
        ),
        _at(0),
    ),
    "three-fidelities": Kind(
        meshes("high", *["medium"] * 3, *["low"] * 6),
        120,
        MESH,
        lambda facts, _: _fidelities(facts) == 3,
        _at("low", "medium"),
    ),
    "failures": Kind(
        crashing, 80, PLAIN | {"drop_failed": True}, lambda facts, _: facts["failed_runs"] > 10
    ),
    "failures-by-category": Kind(
        crashing_metals,
        80,
        PLAIN | {"failed_values": -999},
        lambda facts, _: facts["failed_runs"] > 10 and facts["categories"],
        _without_metal,
    ),
    "bounds": Kind(floored, 100, QUICK | {"output_bounds": (0, None)}, lambda _, m: m["pile"]),
    "noise-law": Kind(louder, 300, QUICK, lambda facts, _: facts["noise_varies"]),
    "network": Kind(
        creased,
        700,
        {"nu": 2.5, "warping": "inputs"},
        lambda facts, _: _learned(facts).get("kind") == "network",
    ),
    "expansion": Kind(stepped, 300, {}, lambda facts, _: _learned(facts).get("jumps")),
    "all-runs": Kind(rippled, 200, QUICK | {"m_predict": 40}, lambda facts, _: facts["all_runs"]),
    "warped-all-runs": Kind(
        table, 300, QUICK | {"warping": "log"}, lambda _, model: model["dense"] and model["sharp"]
    ),
    "shared-sets": Kind(scattered, 300, QUICK, lambda _, model: model["shared"]),
    "gaps": Kind(
        gridded,
        100,
        QUICK,
        lambda _, model: model["calibration"]["gaps"],
        lambda x: {"between the levels": x.assign(a=0.8)},
    ),
    "drift": Kind(
        weak,
        800,
        QUICK | {"m_predict": 15, "m_fit": 10, "warping": None},
        lambda _, model: model["calibration"]["drift"],
    ),
}
