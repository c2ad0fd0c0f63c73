"""What a user said of the prior, as JSON and back. No distribution is pickled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr, ndtri

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.calibration.prior import Beliefs
from dask_svecchia.studies.domain.quantiles import with_ppf

_KIND = "svecchia_kind"  # the key that marks what JSON has no type for
_SCORES = np.linspace(-7, 7, 4001)  # the normal scores at which other quantiles are tabulated


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A distribution by its quantiles at 0, at `_SCORES` and at 1."""

    quantiles: Floats

    @classmethod
    def of(cls, law: Any) -> "Tabulated":
        quantiles = np.array(with_ppf(law).ppf(np.r_[0, ndtr(_SCORES), 1]), float)
        if _is_discrete(quantiles[1:-1]):  # SciPy puts its 0 quantile below its support
            quantiles[0] = quantiles[1]
        return cls(quantiles)

    def ppf(self, shares: ArrayLike) -> Floats:
        shares, inner = np.asarray(shares, float), self.quantiles[1:-1]
        place = np.interp(ndtri(shares), _SCORES, np.arange(len(inner)))
        if _is_discrete(inner):
            place = np.round(place)
        found = np.interp(place, np.arange(len(inner)), inner)
        return np.select([shares == 0, shares == 1], list(self.quantiles[[0, -1]]), found)


def as_json(beliefs: Beliefs) -> list[Any]:
    """Plain values. Infinity and NaN are left for `json` to write."""
    return [_plain(each) for each in beliefs]


def from_json(stored: list[Any]) -> Beliefs:
    """What `as_json` was given. A law that is not one of SciPy's frozen ones is `Tabulated`."""
    bounds, laws, *rest = map(_restored, stored)
    if isinstance(laws, dict):  # release 0.2 listed a law's name and then its arguments
        laws = {n: _frozen(v[0], v[1:], {}) if isinstance(v, list) else v for n, v in laws.items()}
    return Beliefs(bounds, laws, *rest)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return {_KIND: "table", "columns": _plain(value.to_dict("list"))}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != _KIND for key in value):
            return {key: _plain(each) for key, each in value.items()}
        return {_KIND: "pairs", "pairs": _plain([*value.items()])}
    if hasattr(value, "ppf") or hasattr(value, "icdf"):
        return _of_law(value)
    if isinstance(value, str | None):
        return value
    if np.iterable(value):
        return [_plain(each) for each in value]
    return np.asarray(value).item()


def _of_law(law: Any) -> dict[str, Any]:
    family = getattr(law, "dist", None)
    name = str(getattr(family, "name", ""))
    if name and type(family) is type(getattr(stats, name, None)):
        return {_KIND: "frozen", "name": name, "args": _plain(law.args), "kwds": _plain(law.kwds)}
    table = law if isinstance(law, Tabulated) else Tabulated.of(law)
    return {_KIND: "quantiles", "values": table.quantiles.tolist()}


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_restored, value)]
    if not isinstance(value, dict):
        return value
    match value.get(_KIND):
        case "table":
            return pd.DataFrame(_restored(value["columns"]))
        case "pairs":
            pairs = _restored(value["pairs"])
            return {tuple(key) if isinstance(key, list) else key: each for key, each in pairs}
        case "frozen":
            return _frozen(value["name"], value["args"], value["kwds"])
        case "quantiles":
            return Tabulated(np.array(value["values"], float).reshape(len(_SCORES) + 2))
    return {key: _restored(each) for key, each in value.items()}


def _frozen(name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    family = getattr(stats, name)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(name)
    return family(*arguments, **keywords)


def _is_discrete(quantiles: Floats) -> bool:
    whole = (quantiles == np.round(quantiles)).all()
    return bool(whole or len(np.unique(quantiles)) < len(quantiles) / 4)
