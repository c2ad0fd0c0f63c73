"""Inputs that were run at a few levels, and the error that a query between two levels adds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.codec import stored
from dask_svecchia.model.terms.term import Effect, Frame, SharedError, Term

_MOST_LEVELS = 32, 128  # always counted as few; and the most, for the axis of a large grid
_RUNS_AT_A_LEVEL = 3
_AT_LEVELS = 0.8  # the least share of the runs that levels hold
_APART = 20.0  # gaps between levels are so many times those within one


def find_levels(x: Floats) -> dict[int, Floats]:
    """For each input of these runs that has few levels, the (levels, 2) ends of each."""
    grid = 2 * len(x) ** (1 / max(int(np.count_nonzero(np.ptp(x, axis=0))), 1))
    most = int(np.clip(grid, *_MOST_LEVELS))
    found = {k: _levels(np.sort(column), most) for k, column in enumerate(x.T)}
    return {k: ends for k, ends in found.items() if ends is not None}


def _levels(values: Floats, most: int) -> Floats | None:
    """Runs share a level if they are equal, or else if they differ by a setting's tolerance.

    One cloud and a few far outliers are no levels.
    """
    gaps = np.diff(values)
    widest = np.sort(gaps)[::-1][: most + 1]
    drops = np.flatnonzero(widest[:-1] > _APART * widest[1:])
    for tolerance in (0.0, *widest[drops[::-1] + 1]):
        edges = np.r_[0, np.flatnonzero(gaps > tolerance) + 1, len(values)]
        held = np.diff(edges) >= _RUNS_AT_A_LEVEL
        ends = np.column_stack([values[edges[:-1][held]], values[edges[1:][held] - 1]])
        if 2 <= len(ends) <= most and np.diff(edges)[held].sum() >= _AT_LEVELS * len(values):
            widths, apart = np.diff(ends)[:, 0], ends[1:, 0] - ends[:-1, 1]
            tight = (np.maximum(widths[1:], widths[:-1]) < apart / 4).all()
            if tight and not (tolerance and np.diff(edges).max() > _AT_LEVELS * len(values)):
                return ends
    return None


@stored("gaps")
@dataclass(frozen=True, eq=False)
class GridError(Term):
    """The deviation of the transformed output that one input adds away from its levels.

    It is 0 at each level and a parabola across each gap, and it rises straight past the ends.
    """

    input: int
    ends: Floats  # (levels, 2) of each level, in the warped input
    peaks: Floats  # (levels − 1,) halfway across each gap

    measured = True

    def at(self, frame: Frame, x: Floats, place: Floats) -> Effect:
        return Effect(variance=self(place)[0] ** 2)

    def variance_gradient(self, frame: Frame, x: Floats, place: Floats) -> Floats:
        gradient = np.zeros_like(place)
        gradient[:, self.input] = np.multiply(*self(place))
        return 2 * gradient * frame.inputs.slope(x)

    def shared_errors(
        self, frame: Frame, x: Floats, place: Floats, variance: Floats
    ) -> Sequence[SharedError]:
        """The queries in one gap err alike."""
        return [SharedError(self(place)[0], self.which(place))]

    def which(self, place: Floats) -> Integers:
        """The gap that each query is in, or is nearest to."""
        return np.searchsorted(self.ends[1:-1, 0], place[:, self.input], side="right")

    def __call__(self, place: Floats) -> tuple[Floats, Floats]:
        """Each query's deviation, with a sign, and its derivative by the warped input."""
        gap, u = self.which(place), place[:, self.input]
        start, stop = self.ends[gap, 1], self.ends[gap + 1, 0]
        width = np.maximum(stop - start, 1e-300)
        across = np.clip((u - start) / width, 0, 1)
        beyond = (u - np.clip(u, self.ends[0, 0], self.ends[-1, 1])) / width
        slope = np.where((across > 0) & (across < 1), 1 - 2 * across, beyond != 0) / width
        return 4 * self.peaks[gap] * (across * (1 - across) + beyond), 4 * self.peaks[gap] * slope
