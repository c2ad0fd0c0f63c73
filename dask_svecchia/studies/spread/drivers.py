"""Which inputs make an output pass its limit."""

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.storage.category import by_input
from dask_svecchia.studies.domain import Domain

DRIVER_COLUMNS = ("input", "share", "usual", "typical", "low", "high")

_BINS = 12


def drivers_of(domain: Domain, x: Floats, weights: Floats, passes: Mask) -> pd.DataFrame:
    """An input's share is that of the information, in Kullback and Leibler's sense, that passing
    the limit gives of each input alone. Unlike a slope, it sees regions on both sides."""
    rows, levelled = [], by_input(domain.categories)
    for i in domain.free if weights[passes].any() else ():
        values, own = x[passes, i], weights[passes]
        if i in levelled and levelled[i].is_text:
            bins = x[:, i].astype(int)
            usual, typical = (
                float(np.bincount(bins, each).argmax()) for each in (weights, weights * passes)
            )
            found = [domain.shown(i, usual), domain.shown(i, typical), np.nan, np.nan]
        else:
            # The outer edges are far out, so that the last stretch on each side is a narrow one.
            edges = _quantiles(values, own, np.r_[0.01, np.arange(1, _BINS) / _BINS, 0.99])
            bins = np.searchsorted(edges, x[:, i]) + np.searchsorted(edges, x[:, i], side="right")
            found = [
                *_quantiles(x[:, i], weights, [0.5]),
                *_quantiles(values, own, [0.5, 0.05, 0.95]),
            ]
        before, after = (np.bincount(bins, w / w.sum()) for w in (weights, weights * passes))
        seen = after > 0
        # Less what chance alone would show, among so many effective points.
        noise = (np.count_nonzero(after > 0.005) - 1) * (own @ own) / own.sum() ** 2 / 2
        told = max(after[seen] @ np.log(after[seen] / before[seen]) - noise, 0)
        rows.append([domain.names[i], told, *found])
    table = pd.DataFrame(rows, columns=DRIVER_COLUMNS)
    table["share"] /= table["share"].sum() or 1
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def _quantiles(values: Floats, weights: Floats, shares: Floats | list[float]) -> Floats:
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")
