"""How much a copy lost of its emulator's accuracy."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.model.codec import stored
from dask_svecchia.storage.category import listed

_SHOWN = 30
_ROUNDING, _EXACT = 1e-12, 1e-3  # of the spread


@stored("loss")
class Loss(NamedTuple):
    """Root mean squares of one output or field, in its own units, where the copy was to learn."""

    output: str
    spread: float  # of the runs
    emulator_error: float
    distance: float  # from the copy's mean to the emulator's, at fresh points
    width: int  # of the layers of its mean

    @classmethod
    def pooled(cls, name: str, parts: Sequence["Loss"], loads: Floats, left: float) -> "Loss":
        """Of a field, from each component's mean square in a cell, and that of what is `left`."""
        squares = loads @ np.array([part[1:4] for part in parts]) ** 2 + [left, left, 0.0]
        spread, error, distance = np.sqrt(squares).tolist()
        return cls(name, spread, error, distance, max(part.width for part in parts))

    def against(self, better: float) -> "Loss":
        """If it was copied from a cruder form of an emulator that has this error."""
        distance = math.sqrt(max(self.error**2 - better**2, self.distance**2))
        return self._replace(emulator_error=better, distance=distance)

    @property
    def error(self) -> float:
        """The copy's, if the two errors are independent."""
        return math.hypot(self.emulator_error, self.distance)

    @property
    def ratio(self) -> float:
        """That over the emulator's."""
        least = _ROUNDING * self.spread
        return max(self.error, least) / max(self.emulator_error, least)


def loss_warnings(losses: Sequence[Loss], aligned: bool) -> tuple[str, ...]:
    """Of outputs whose error is mostly the copy's own. The emulator may be of `aligned` curves."""
    poor = sorted((each for each in losses if each.ratio**2 > 2), key=lambda each: -each.ratio)
    if not poor:
        return ()
    worst, remedy = poor[0], 'narrow the bounds, or pass effort="thorough" (--effort thorough)'
    if aligned:
        cause = "A copy is of the curves' plain components, and not of their alignment"
        remedy = "emulate the position and size of the moving feature as outputs"
    elif worst.distance < _EXACT * worst.spread:
        cause = "The emulator is nearly exact, and a small network is not"
    else:
        cause = "A small smooth network cannot follow a jump or very fine detail"
    return (
        f"Most of the error in {listed((each.output for each in poor), 5)} is the copy's own: it "
        f"is {'up to ' * (len(poor) > 1)}{worst.ratio:.3g} times the emulator's, and "
        f"{100 * worst.error / worst.spread:.2g}% of the output's spread. {cause}. The copy's "
        f"error bars include this; to lose less, {remedy}.",
    )


def in_words(losses: Sequence[Loss], failure: float | None) -> str:
    """A table of the outputs that lost most, and how far off any chance of `failure` is."""
    shown = sorted(losses, key=lambda each: -each.ratio)[:_SHOWN]
    rows: list[tuple[str, ...]] = [
        ("output", "emulator's error", "copy's distance", "copy's error", "rise")
    ]
    rows += [
        (
            textwrap.shorten(each.output, 60),
            *(f"{value:.3g}" for value in (each.emulator_error, each.distance, each.error)),
            f"{each.ratio - 1:.1%}" if each.ratio < 2 else f"{each.ratio:.3g} times",
        )
        for each in losses
        if each in shown
    ]
    first = max(len(row[0]) for row in rows)
    lines = [f"  {a:{first}}  {b:>16}  {c:>15}  {d:>12}  {e:>10}" for a, b, c, d, e in rows]
    if more := len(losses) - len(shown):
        lines.append(f"  and {more:,} more outputs, which lost less")
    lines.append("Errors are root mean squares. The copy's error bars include its distance.")
    if failure is not None:
        lines.append(f"The chance of failure is typically within {failure:.2g} of the emulator's.")
    return "\n".join(lines)
