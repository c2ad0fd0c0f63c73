"""The emulator of the next cheaper fidelity, as a term of the trend of a better one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.model.codec import stored
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.term import Effect, Frame, Inherited
from dask_svecchia.model.terms.trend import Trend
from dask_svecchia.model.transforms import InputMap, OutputMap


def carried(theirs: OutputMap, output: OutputMap, location: Floats) -> tuple[Floats, Floats]:
    """Values under one transform as they are under another, and the derivative by them."""
    median = theirs.inverse(location)
    return output(median), output.slope(median) / theirs.slope(median)


@stored("linked_trend", without=("form", "process", "known"))
@dataclass(frozen=True, eq=False)
class LinkedTrend(Trend):
    """An ordinary trend, plus a multiple of the cheaper fidelity's median."""

    process: Process  # the cheaper fidelity's
    output: OutputMap  # the better one's
    gain: float = 1.0  # the multiple
    free: bool = False  # the gain is only a first guess, and the last coefficient holds
    cut: bool = True  # the cheaper fidelity stops at the output's bounds
    units: float = 1.0  # its values are first multiplied by this
    known: tuple[Any, Floats] | None = field(default=None, repr=False)

    @property
    def is_flat(self) -> bool:
        return False

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def theirs(self) -> OutputMap:
        """The way back from the cheaper fidelity's process."""
        output = self.process.model.parameters.output
        output = output if self.cut else replace(output, floor=-math.inf, ceiling=math.inf)
        return output.times(self.units)

    def __call__(self, x: Floats) -> Floats:
        """The (2, n) term and its variance."""
        location, scale = self._laws(x)
        term, pull = carried(self.theirs, self.output, location)
        return np.array([term, (pull * scale) ** 2])

    def gain_in(self, beta: Floats) -> float:
        """The multiple, under these coefficients."""
        return float(beta[-1]) if self.free else self.gain

    def basis(self, x: Floats, inputs: InputMap) -> Floats:
        own = super().basis(x, inputs)
        return np.column_stack([own, self(x)[0]]) if self.free else own

    def offset(self, x: Floats) -> Floats | float:
        return 0.0 if self.free else self.gain * self(x)[0]

    def error(self, x: Floats) -> Floats:
        return self.gain**2 * self(x)[1]

    def under(self, output: OutputMap) -> Self:
        return replace(self, output=output)

    def uncut(self) -> Self:
        return replace(self, cut=False)

    def following(self, change: Callable[[Process], Process]) -> Self:
        return replace(self, process=change(self.process), known=None)

    def at(self, frame: Frame, x: Floats, place: Floats) -> Effect:
        variance = self.gain_in(frame.net) ** 2 * self(x)[1]
        return Effect(self.mean(x, frame.inputs, frame.beta), variance)

    def gradient(self, frame: Frame, x: Floats) -> Floats:
        below, ((process, pull),) = self.process.selection.moved(x), self.inherited(frame)
        location = process.means(below)
        follows = pull(location) * ~self.theirs.on_bound(self.theirs.inverse(location))
        return super().gradient(frame, x) + follows[:, None] * process.location_gradient(below)

    def inherited(self, frame: Frame) -> Sequence[Inherited]:
        gain = self.gain_in(frame.net)
        return [Inherited(self.process, lambda t: gain * carried(self.theirs, self.output, t)[1])]

    def relevance(self, others: Floats) -> Floats:
        """The cheaper fidelity's, since this one's process is only a correction."""
        theirs = self.process.model.relevance
        return np.where(theirs > 0, theirs, others)

    def knowing(self, x: Floats) -> Self:
        keys, first = np.unique(_keys(x), return_index=True)
        return replace(self, known=(keys, self._laws(x[first]))) if len(x) else self

    def _own_part(self, beta: Floats) -> Floats:
        return beta[:-1] if self.free else beta

    def _laws(self, x: Floats) -> Floats:
        found, new, process = np.empty((2, len(x))), np.arange(len(x)), self.process
        if self.known is not None:
            keys, (known, values) = _keys(x), self.known
            at = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            found, new = values[:, at], np.flatnonzero(known[at] != keys)
        for span in spans(len(new), process.block_rows):
            laws = process.latent(process.predict(process.selection.moved(x[new[span]])))
            found[:, new[span]] = laws.location, laws.scale
        return found


def _keys(x: Floats) -> Any:
    return np.ascontiguousarray(x).view(f"V{8 * x.shape[1]}")[:, 0]
