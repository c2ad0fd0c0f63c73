"""The estimator's settings, checked once and put in the form that fitting uses."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.fit.effort import EFFORTS, Effort
from dask_svecchia.limits import MOST_INPUTS, MOST_NEIGHBORS, MOST_SHARING
from dask_svecchia.model.matern import MOST_SMOOTHNESS
from dask_svecchia.model.parts import PARTS
from dask_svecchia.model.terms.shared import Offer
from dask_svecchia.model.terms.trend import NAMED, Trend
from dask_svecchia.storage.category import listed
from dask_svecchia.storage.readers.names import inputs_called
from dask_svecchia.storage.runs import Dataset

METHODS = ("scaled", "unscaled", "lowrank")
LATER_SETTINGS = {
    "output_bounds": None,
    "failed_values": None,
    "effort": "standard",
    "categorical": "auto",
    "fidelity": None,
    "best_fidelity": None,
    "outliers": "keep",
}
"""Those that stored work may lack, each with the value that leaves that work as it was."""

_LEAST_SMOOTHNESS = 0.05


@dataclass(frozen=True, eq=False)
class Settings:
    """See `ScaledVecchia` for their meanings. None stands for "estimate", or "every run"."""

    nu: float | None
    choose_nu: bool
    nugget: float | None
    trend: Trend
    parts: tuple[str, ...]  # those of `PARTS` that are fitted, or tried if `choose_warping`
    choose_warping: bool
    box_cox: float | None  # a fixed exponent for the output; 0 is the logarithm
    correction: str | None  # the setting `calibration`
    ranges: Floats | None
    variance: float | None
    m_fit: int
    m_predict: int
    n_fit: int | None
    method: str
    select: float | None
    sharing: int  # the setting `group_fit`
    max_iter: int
    drop_failed: bool
    cell_size: int | None
    seed: int
    output_bounds: Mapping[str, tuple[float, float]]  # by output
    failed_values: tuple[float, ...]
    plain_because: str  # why it must be the paper's model, with no learned trend; else empty
    effort: Effort
    categories: tuple[int, ...]  # the inputs that have levels, but for any fidelity
    fidelity: int | None
    best_fidelity: str | float | None
    drop_outliers: bool
    offers: Mapping[str, Offer] = field(default_factory=dict)  # from other species, by output

    @property
    def extended(self) -> bool:
        return not self.plain_because

    @property
    def revision(self) -> int:
        """Of the method behind these settings: the model, what is maximised, and what is chosen.

        A release raises it where it changes those, but not for another way to the same maximum.
        """
        chooses = self.choose_nu or self.parts or self.extended or self.correction == "local"
        return 5 if chooses else 1

    @classmethod
    def checked(cls, given: Mapping[str, Any], runs: Dataset) -> "Settings":
        """From the estimator's parameters, for these runs."""
        inputs, (categories, fidelity) = len(runs.inputs), _levelled(given, runs)
        if inputs > MOST_INPUTS:
            raise InputError(
                f"The data have {inputs:,} inputs, over the limit of {MOST_INPUTS:,}; check which "
                "columns are outputs, or screen the inputs first."
            )
        nu = _nu(given["nu"])
        ranges = None if given["ranges"] is None else _ranges(given["ranges"], runs, fidelity)
        variance = _number(given, "variance", None, positive=True)
        parts, box_cox = parsed_warping(given["warping"])
        automatic = _is(given["warping"], "auto")
        fixed = ranges is not None or variance is not None
        if automatic and fixed:
            parts = ()
        reasons = {
            "warping=None asks for the paper's model": given["warping"] is None,
            "the ranges or the variance are fixed": fixed,
            f"method={given['method']!r} is a baseline": not _is(given["method"], "scaled"),
        }
        trend, failed = given["trend"], _failed_values(given["failed_values"])
        return cls(
            nu=nu,
            choose_nu=_is(given["nu"], "auto"),
            nugget=_number(given, "nugget", "estimate", positive=False),
            trend=Trend(trend if callable(trend) else _choice(given, "trend", NAMED)),
            parts=parts,
            choose_warping=automatic,
            box_cox=box_cox,
            correction=_choice(given, "calibration", ("local", "global", None)),
            ranges=ranges,
            variance=variance,
            m_fit=whole(given["m_fit"], "m_fit", 1, MOST_NEIGHBORS),
            m_predict=whole(given["m_predict"], "m_predict", 1, MOST_NEIGHBORS),
            n_fit=None if given["n_fit"] is None else whole(given["n_fit"], "n_fit", 2),
            method=_choice(given, "method", METHODS),
            select=_number(given, "select", None, positive=True),
            sharing=whole(given["group_fit"], "group_fit", 1, MOST_SHARING),
            max_iter=whole(given["max_iter"], "max_iter", 0),
            drop_failed=bool(_choice(given, "drop_failed", (False, True)) or failed),
            cell_size=given["cell_size"] and whole(given["cell_size"], "cell_size", 16),
            seed=seed_of(given["random_state"]),
            output_bounds=_bounds_by_output(given["output_bounds"], runs.outputs),
            failed_values=failed,
            effort=EFFORTS[_choice(given, "effort", tuple(EFFORTS))],
            plain_because=next((reason for reason, holds in reasons.items() if holds), ""),
            categories=categories,
            fidelity=fidelity,
            best_fidelity=_best_fidelity(given),
            drop_outliers=_choice(given, "outliers", ("keep", "drop")) == "drop",
        )


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _choice(given: Mapping[str, Any], name: str, options: Sequence[Any]) -> Any:
    value = given[name]
    if np.ndim(value) or value not in options:
        raise InputError(f"{name} is {value!r}; pass one of {', '.join(map(repr, options))}.")
    return value


def _number(given: Mapping[str, Any], name: str, word: str | None, positive: bool) -> float | None:
    value = given[name]
    if value is None if word is None else _is(value, word):
        return None
    if not (_real(value) and 0 <= value < math.inf) or (positive and value == 0):
        sign = "above 0" if positive else "0 or more"
        raise InputError(f"{name} is {value!r}; pass a finite number, {sign}, or {word!r}.")
    return float(value)


def _nu(value: Any) -> float | None:
    if _is(value, "estimate"):
        return None
    if _is(value, "auto"):
        return 3.5
    if _real(value) and (_LEAST_SMOOTHNESS <= value <= MOST_SMOOTHNESS or value == math.inf):
        return float(value)
    raise InputError(
        f"nu is {value!r}; pass a number from {_LEAST_SMOOTHNESS} to {MOST_SMOOTHNESS:g}, inf for "
        'the squared exponential, "estimate" or "auto".'
    )


def named_categories(given: Mapping[str, Any]) -> list[str | int] | None:
    """The columns that the parameters `categorical` and `fidelity` name. None if text is none."""
    value, fidelity = given["categorical"], given["fidelity"]
    if value is None and fidelity is None:
        return None
    named = (
        [] if value is None or _is(value, "auto") else np.ravel(np.array(value, object)).tolist()
    )
    for setting, names in (
        ("categorical", named),
        ("fidelity", [fidelity] * (fidelity is not None)),
    ):
        if any(isinstance(n, bool) or not isinstance(n, str | int | np.integer) for n in names):
            raise InputError(f"{setting} is {given[setting]!r}; pass names or positions of inputs.")
    return [*named, *[fidelity] * (fidelity is not None)]


def _levelled(given: Mapping[str, Any], runs: Dataset) -> tuple[tuple[int, ...], int | None]:
    named = [k for name in named_categories(given) or () for k in inputs_called(runs.inputs, name)]
    fidelity = None if given["fidelity"] is None else named[-1]
    if fidelity is not None and len(runs.inputs) == 1:
        raise InputError("The fidelity is the only input; pass the simulator's inputs with it.")
    return tuple(sorted({*named, *(each.input for each in runs.categories)} - {fidelity})), fidelity


def _best_fidelity(given: Mapping[str, Any]) -> str | float | None:
    if (value := given["best_fidelity"]) is None:
        return None
    if given["fidelity"] is None:
        raise InputError("best_fidelity names a level; name its input with fidelity (--fidelity).")
    if not isinstance(value, str | numbers.Real | np.bool_):
        raise InputError(f"best_fidelity is {value!r}; pass one level of {given['fidelity']!r}.")
    return value if isinstance(value, str) else float(value)


def _ranges(value: Any, runs: Dataset, fidelity: int | None) -> Floats:
    """Those of a fidelity, and of categories that were found, may be left out."""
    inputs = len(runs.inputs)
    spare = {fidelity, *(category.input for category in runs.categories if category.found)}
    ranges, given = np.full(inputs, np.inf), [k for k in range(inputs) if k not in spare]
    try:
        ranges[given if np.shape(value) == (len(given),) else slice(None)] = value
        ranges[[fidelity] if fidelity is not None else []] = np.inf
    except (TypeError, ValueError):
        raise InputError(
            f"ranges is {value!r}; pass one number, or one for each of the {inputs} inputs."
        ) from None
    if not (ranges > 0).all():
        raise InputError(f"ranges holds {ranges[~(ranges > 0)][0]}; pass numbers above 0.")
    return ranges


def _bounds_by_output(value: Any, outputs: Sequence[str]) -> dict[str, tuple[float, float]]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(outputs, output_bounds(value))
    if unknown := [name for name in value if name not in outputs]:
        raise InputError(
            f"output_bounds names {unknown[0]!r}; choose among the outputs, {listed(outputs)}."
        )
    return {name: output_bounds(value.get(name)) for name in outputs}


def output_bounds(value: Any) -> tuple[float, float]:
    """A pair of ends, checked, with infinity for one that is open."""
    try:
        low, high = (None, None) if value is None else value
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if _real(low) and _real(high) and low < high:
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"output_bounds is {value!r}; pass (low, high) with the lower first, and None for an end "
        "that is open."
    )


def refuse_beyond(name: str, low: float, high: float, bounds: tuple[float, float]) -> None:
    """It is an error if an output's runs, which span from `low` to `high`, pass its bounds."""
    if low < bounds[0] or high > bounds[1]:
        value, bound = (low, bounds[0]) if low < bounds[0] else (high, bounds[1])
        raise InputError(
            f"{name!r} reaches {float(value)!r}, past its bound of {bound!r}; widen "
            "output_bounds, clip such runs, or if they failed name the value in failed_values."
        )


def _failed_values(value: Any) -> tuple[float, ...]:
    values = () if value is None else np.ravel(np.array(value, object))
    if not all(_real(each) and math.isfinite(each) for each in values):
        raise InputError(f"failed_values is {value!r}; pass finite numbers, such as [-999].")
    return tuple(sorted(set(map(float, values))))


def parsed_warping(value: Any) -> tuple[tuple[str, ...], float | None]:
    """The parts that the setting `warping` names, and any fixed exponent of the output."""
    if value is None:
        return (), None
    if _is(value, "auto"):
        return tuple(PARTS), None
    words = [word.strip() for word in value.split("+")] if isinstance(value, str) else [""]
    outputs = [word for word in words if word not in PARTS or PARTS[word].moves_output]
    learned = tuple(name for name in PARTS if name in words)
    if len(outputs) <= 1 and PARTS.keys() >= set(outputs):
        return learned, None
    if outputs == ["log"]:
        return learned, 0.0
    name, _, exponent = outputs[0].partition(":")
    try:
        if len(outputs) == 1 and name == "boxcox" and abs(float(exponent)) <= 3:
            return learned, float(exponent)
    except ValueError:
        pass
    raise InputError(
        f'warping is {value!r}; pass "auto", None, or parts joined by "+": "inputs", "linear", and '
        'one of "output", "log" or "boxcox:0.5" (an exponent from -3 to 3).'
    )
