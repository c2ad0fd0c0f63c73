"""Checks of the arguments that many functions take."""

import math
from typing import Any

import numpy as np

from dask_svecchia.errors import InputError


def whole(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """`value`, if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}; pass a whole number, at least {least}.")
    if value > most:
        memory = f" and would need {32 * int(value) ** 2 / 1e9:,.1f} GB a thread"
        raise InputError(
            f"{name}={value:,} is over the limit of {most:,}{memory * name.startswith('m_')}; "
            "pass a smaller number."
        )
    return int(value)


def seed_of(random_state: Any) -> int:
    """A seed from a whole number, a NumPy generator of either kind, or None for a fresh one."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole(random_state, "random_state", 0)
