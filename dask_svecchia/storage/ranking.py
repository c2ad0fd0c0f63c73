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


def ranked(
    category: Category, codes: Floats, runs: Floats, name: str, best: str | float | None = None
) -> list[float]:
    """Some of its codes in order. Text is ranked by the one word or number in which it differs.

    The order may go either way to end at the level `best`. If it does not, those with more `runs`
    are the cheaper.

    >>> meshes, codes = Category(0, ("1mm", "2mm", "4mm")), np.arange(3.0)
    >>> ranked(meshes, codes, codes, "mesh"), ranked(meshes, codes, codes, "mesh", "1mm")
    ([0.0, 1.0, 2.0], [2.0, 1.0, 0.0])
    """
    order, labels = _by_meaning(category, codes), category.shown(codes)
    if best is None:
        if order is None:
            raise InputError(
                f"The levels of the fidelity {name!r} are {listed(labels)}, whose order is not "
                "clear; name the best with best_fidelity (--best-fidelity), or give numbers that "
                "rise from the cheapest."
            )
        return order
    if category.is_text:
        found = codes[codes == category.find(best)]
    else:  # which may have been stored in single precision
        import pandas as pd

        found = codes[np.isclose(codes, pd.to_numeric(best, errors="coerce"), 1e-7, 0)]
    if not len(found):
        raise InputError(
            f"best_fidelity is {best!r}; pass one of the levels of {name!r}: {listed(labels)}."
        )
    if order and found[0] in (order[0], order[-1]):
        return order if order[-1] == found[0] else order[::-1]
    return codes[np.lexsort((-runs, codes == found[0]))].tolist()  # type: ignore[no-any-return]


def _by_meaning(category: Category, codes: Floats) -> list[float] | None:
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
    return None
