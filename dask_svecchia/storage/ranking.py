"""The order of the levels of a fidelity, from the cheapest to the best."""

import re

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.category import Category, listed

_WORDS = (
    ("low", "lo", "lf", "lowfi", "coarse", "cheap", "fast"),
    ("medium", "mid", "med", "middle", "mf"),
    ("high", "hi", "hf", "hifi", "fine", "expensive", "slow", "best"),
)
_RANKS = {word: float(rank) for rank, words in enumerate(_WORDS) for word in words}


def ranked(category: Category, codes: Floats, name: str) -> list[float]:
    """Some of its codes in order. Text is ranked by the one word or number in which it differs.

    >>> ranked(Category(0, ("mesh_high", "mesh_low")), np.array([0.0, 1.0]), "mesh")
    [1.0, 0.0]
    """
    if not category.is_text or category.ordered:
        return sorted(codes.tolist())
    labels = category.shown(codes)
    tokens = [re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?", label.lower()) for label in labels]
    differing = [each for each in zip(*tokens, strict=False) if len({*each}) > 1]
    if len({*map(len, tokens)}) == len(differing) == 1:
        numbers = all(token[0].isdigit() for token in differing[0])
        ranks = [float(t) if numbers else _RANKS.get(t, np.nan) for t in differing[0]]
        if len({*ranks}) == len(ranks) and not np.isnan(ranks).any():
            return codes[np.argsort(ranks)].tolist()  # type: ignore[no-any-return]
    raise InputError(
        f"The levels of the fidelity {name!r} are {listed(labels)}, whose order is not clear; give "
        "numbers that rise from the cheapest to the best, or an ordered pandas category."
    )
