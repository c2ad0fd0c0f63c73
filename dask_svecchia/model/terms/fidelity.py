"""The emulator of the next cheaper fidelity, as a term of the trend of a better one."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.model.transforms import OutputMap

if TYPE_CHECKING:
    from dask_svecchia.model.process import Process


@dataclass(frozen=True, eq=False)
class Lower:
    """Gives the cheaper level's median and variance, in the units of the better level's process."""

    process: "Process"
    output: OutputMap  # the better level's
    gain: float = 1.0  # what multiplies the term
    free: bool = False  # the gain is only a first guess, and the trend's last coefficient holds
    _known: tuple[Any, Floats] | None = field(default=None, repr=False)

    def __call__(self, x: Floats) -> Floats:
        """The (2, n) term and its variance."""
        location, scale = self._laws(x)
        term, pull = self.carried(location)
        return np.array([term, (pull * scale) ** 2])

    def carried(self, location: Floats) -> tuple[Floats, Floats]:
        """The term where the cheaper process has these values, and its derivative by them."""
        theirs = self.process.model.parameters.output
        median = theirs.inverse(location)
        return self.output(median), self.output.slope(median) / theirs.slope(median)

    def knowing(self, x: Floats) -> "Lower":
        """One that will not predict these points again."""
        keys, first = np.unique(_keys(x), return_index=True)
        return replace(self, _known=(keys, self._laws(x[first]))) if len(x) else self

    def _laws(self, x: Floats) -> Floats:
        found, new, process = np.empty((2, len(x))), np.arange(len(x)), self.process
        if self._known is not None:
            keys, (known, values) = _keys(x), self._known
            at = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            found, new = values[:, at], np.flatnonzero(known[at] != keys)
        for span in spans(len(new), process.block_rows):
            laws = process.marginals(process.predict(process.selection.moved(x[new[span]])), False)
            found[:, new[span]] = laws.location, laws.scale
        return found


def _keys(x: Floats) -> Any:
    return np.ascontiguousarray(x).view(f"V{8 * x.shape[1]}")[:, 0]
