"""Bring the JSON of each output of a stored model from an earlier format to today's."""

import math
from typing import Any

import numpy as np

from dask_svecchia.model.codec import decode, encode
from dask_svecchia.model.parts.output_warp import margin
from dask_svecchia.model.tails import NORMAL

Output = dict[str, Any]

_FIRST_ORDER = (
    *("ranges", "mixing", "bend", "nu"),
    *("nugget", "variance", "output_bend", "output_power"),
)


def _from_format_1(output: Output) -> None:
    """It lacks bounds, levels and the runs' footprint, and has one vector of standard errors."""
    model, record = output["model"], output["record"]
    parameters, places = model["parameters"], decode(record["free"]["places"])
    ends = np.cumsum([len(places.get(name, ())) for name in _FIRST_ORDER])
    errors = zip(_FIRST_ORDER, np.split(decode(record["errors"]), ends[:-1]), strict=True)
    record |= {"between_levels": 0.0, "doubts": [], "footprint": None}
    record["errors"] = encode(dict(errors))
    output |= {"failed_values": [], "level": None, "lower": None, "link": None}
    model |= {"pile": None, "learned": None, "dense": False, "shared": False, "sharp": False}
    model["calibration"] |= {"sparsity": None, "gaps": [], "drift": None, "fallback": None}
    parameters["output"] |= encode({"floor": -math.inf, "ceiling": math.inf})
    parameters["noise_law"], parameters["inputs"]["categories"] = None, []
    parameters["parts"] = parts = {}
    if warp := parameters["inputs"]["warp"]:
        parts["inputs"] = {"bend": warp["bend"]}
    if mixing := parameters["inputs"]["mixing"]:
        parts["linear"] = {"mixing": mixing}
    if warp := parameters["output"]["warp"]:
        arrays = {"output_bend": warp["bend"], "output_power": warp["power"]}
        parts["output"] = arrays | {"reach": encode(np.array([warp["reach"]]))}


def _from_format_2(output: Output) -> None:
    """It has a key for each feature, and the arrays of the transforms apart from their maps."""
    model, correction = output["model"], output["model"]["calibration"]
    parameters = model["parameters"]
    _put_back(decode(parameters["parts"]), parameters["inputs"], parameters["output"])
    parameters["noise"] = parameters["noise_law"] or {"kind": "even_noise"}
    if link := output["link"]:
        link = {"output": parameters["output"], "cut": True, "units": 1.0, **link}
        parameters["trend"] = {"kind": "linked_trend", **link}
    if learned := model["learned"]:
        learned["nugget"] = 0.0
        for member in learned["members"]:
            member |= {"margin": 0.0} if member["kind"] == "expansion" else {}
    correction |= encode({"tails": NORMAL, "loudest": math.inf, "detail": 0.0})
    model["terms"] = [*correction["gaps"], *filter(None, [model["learned"], correction["drift"]])]
    model["observation"] = {"kind": "normal", "known_noise": model["known_noise"]}
    if model["pile"]:
        model["observation"] |= model["pile"] | {"kind": "censored"}
    model["solver"] = _solver(model)
    output["record"] |= {"not_tried": {}, "first_rmse": None, "outgrown": False}
    output["record"] |= {"noise_rmse": 0.0, "own_rmse": None, "outliers": [], "grouped": False}
    output["record"]["family"] = 0
    output["dropped"] = []
    for trial in output["record"]["trials"]:
        trial["stated_ratio"] = None
    if output["lower"]:
        _from_format_2(output["lower"])


def _put_back(parts: dict[str, Any], inputs: dict[str, Any], output: dict[str, Any]) -> None:
    inputs |= {"warp": None, "mixing": encode(parts.get("linear", {}).get("mixing"))}
    output |= encode({"widest": math.inf})
    output["warp"], plain = None, {"kind": "warp", "reach": 1.0, "margin": None, "eases": False}
    if part := parts.get("inputs"):
        inputs["warp"] = encode(
            plain | {"bend": part["bend"], "power": np.zeros_like(part["bend"])}
        )
    if part := parts.get("output"):
        bend, power = part["output_bend"], part["output_power"]
        ends = {"margin": margin(bend.item(), power.item())}
        ends = {"reach": part["reach"].item()} if "reach" in part else ends
        output["warp"] = encode(plain | {"bend": bend, "power": power} | ends)


def _solver(model: dict[str, Any]) -> dict[str, Any]:
    if model["knots"]:
        return {"kind": "low_rank", "knots": model["knots"]}
    if model["shared"]:
        return {"kind": "shared_sets", "widening": 1.0}
    return {"kind": "all_runs" if model["dense"] else "own_neighbors"}


MIGRATIONS = (_from_format_1, _from_format_2)
"""The k-th goes, in place, from format k to the next. Keys that a format drops may stay."""
