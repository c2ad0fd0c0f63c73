"""How the components of a model of fields make its cells, as plain arrays."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.marginals import Marginals


class FlatBasis(NamedTuple):
    """The cells that are not masked, in the order of the flattened field."""

    template: xr.DataArray  # the mean field, which is NaN where it is masked
    cells: Integers  # their places in it
    labels: tuple[str, ...]
    mean: Floats
    scale: Floats
    modes: Floats  # (components, cells)
    truncation: Floats  # the variance of what the components leave out
    shares: Floats  # (components,) of the scaled variance

    @property
    def name(self) -> str:
        return str(self.template.name)

    def unflattened(self, values: Floats, *dims: str) -> xr.DataArray:
        """Values of the cells that are not masked, as fields along these leading dimensions."""
        return xr.DataArray(self.whole(values), self.template.coords, (*dims, *self.template.dims))

    def whole(self, values: Floats) -> Floats:
        """The same, with no labels."""
        if len(self.cells) < self.template.size:
            values, own = np.full((*values.shape[:-1], self.template.size), np.nan), values
            values[..., self.cells] = own
        return values.reshape(*values.shape[:-1], *self.template.shape)

    def __call__(self, scores: Floats) -> Floats:
        """The cells of (..., components) scores."""
        return self.mean + scores @ self.modes

    def std(self, deviations: Floats) -> Floats:
        """Each cell's standard deviation, given those of independent scores."""
        return np.sqrt(deviations**2 @ self.modes**2 + self.truncation)

    def scores(self, values: Floats) -> Floats:
        return ((values - self.mean) / self.scale**2) @ self.modes.T

    def residuals(self, values: Floats) -> Floats:
        """What the components leave of some fields; 0 in a gap."""
        seen = np.isfinite(values)
        scores = self.scores(np.where(seen, values, self.mean))
        for run in np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)):
            own, scale = seen[run], self.scale[seen[run]]
            scaled = (self.modes[:, own] / scale).T, (values[run] - self.mean)[own] / scale
            scores[run] = np.linalg.lstsq(*scaled)[0]
        return np.where(seen, values - self(scores), 0.0)


def steadied(law: Marginals) -> Floats:
    """A component's means, or its medians where a long tail would decide the mean.

    A few extreme runs give a component a steep transform, under which one unsure query can have a
    mean far beyond any run's score. Its mode would then spread that error over the whole field.
    """
    if not np.count_nonzero(lopsided := law.lopsided):
        return law.mean
    return np.where(lopsided, law.quantile(0.5), law.mean)
