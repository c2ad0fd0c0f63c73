"""Distributions of either of SciPy's interfaces, as the one method that studies use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats


@dataclass(frozen=True)
class _RandomVariable:
    variable: Any

    def ppf(self, shares: ArrayLike) -> Floats:
        shares, (low, high) = np.asarray(shares, float), self.variable.support()
        # A mixture finds its quantiles by a search, which stops short of infinity.
        return np.select([shares == 0, shares == 1], [low, high], self.variable.icdf(shares))


def with_ppf(law: Any) -> Any:
    """`law`, with a `ppf` if it is like ``scipy.stats.Normal()``, which calls that `icdf`.

    >>> from scipy import stats
    >>> with_ppf(stats.Uniform(a=1, b=3)).ppf([0, 0.25]).tolist()
    [1.0, 1.5]
    """
    return _RandomVariable(law) if hasattr(law, "icdf") and not hasattr(law, "ppf") else law
