"""How the components of a model of fields make its cells, as plain arrays for any study."""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.marginals import Marginals


class FlatBasis(NamedTuple):
    """The cells that are not masked, in the order of the flattened field."""

    name: str
    cells: Integers  # their places in it
    labels: tuple[str, ...]
    mean: Floats
    scale: Floats
    modes: Floats  # (components, cells)
    truncation: Floats  # the variance of what the components leave out
    shares: Floats  # (components,) of the scaled variance

    def __call__(self, scores: Floats) -> Floats:
        """The cells of (..., components) scores."""
        return self.mean + scores @ self.modes

    def std(self, deviations: Floats) -> Floats:
        """Each cell's standard deviation, given those of independent scores."""
        return np.sqrt(deviations**2 @ self.modes**2 + self.truncation)

    def scores(self, values: Floats) -> Floats:
        return ((values - self.mean) / self.scale**2) @ self.modes.T


def steadied(law: Marginals) -> Floats:
    """A component's means, or its medians where a long tail would decide the mean.

    A few extreme runs give a component a steep transform, under which one unsure query can have a
    mean far beyond any run's score. Its mode would then spread that error over the whole field.
    """
    return np.where(law.lopsided, law.quantile(0.5), law.mean)
