"""Distributions as users spell them in text."""

from typing import Any

from scipy import stats

from dask_svecchia.errors import InputError


def law_of(text: str) -> Any:
    """One of scipy.stats, with its parameters after colons.

    >>> float(law_of("norm:10:2").std())
    2.0
    """
    name, *parameters = text.split(":")
    family = getattr(stats, name.strip().lower(), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"scipy.stats has no distribution {name!r}; try norm or loguniform.")
    try:
        return family(*map(_number, parameters))
    except TypeError:
        wanted = [family.shapes, "[loc]", "[scale]" * isinstance(family, stats.rv_continuous)]
        raise InputError(f"{name} takes {', '.join(filter(None, wanted))}.") from None


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number.") from None
