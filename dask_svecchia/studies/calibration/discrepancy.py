"""The gap between simulator and reality as a process of its own, after Kennedy and O'Hagan (2001).

It is Matérn 5/2 over the controls, and over a field's coordinates. Its sizes and its length are
drawn with the parameters, and its values are integrated out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.model.matern import variogram
from dask_svecchia.studies.calibration.members import Member
from dask_svecchia.studies.calibration.observations import Observations, OutputSeries
from dask_svecchia.studies.sampling.target import Space

LENGTHS = 2.0 ** np.arange(-3, 1.5)
"""The equally likely lengths, as shares of the range of each control in the runs."""

_MOST_KNOTS = 128
_OWN_FROM, _MOST_OWN = 5, 8  # so many places give a series its own size, if few have that many
_APART = 1e3  # between cells that have names and no order


@dataclass(frozen=True, eq=False)
class Gap:
    """One series' discrepancy at unit size, given by independent normals at some knots."""

    member: Member
    controls: Integers  # their places among the inputs
    knots: Floats
    size: int  # which of the sizes it has

    def roots(self, x: Floats, cells: Integers, length: int) -> Floats:
        """(n, knots) each normal's weight at these inputs and cells, for `LENGTHS[length]`."""
        places = _places(self.member, self.controls, x, cells)
        own, across = (
            1 - variogram(2.5, 5 * cdist(each, self.knots, "sqeuclidean") / LENGTHS[length] ** 2)
            for each in (self.knots, places)
        )
        factor = np.linalg.cholesky(own + 1e-9 * np.eye(len(own)))
        return (
            solve_triangular(factor, across.T, lower=True).T
            * self.member.surrogate.outputs.scales[cells, None]
        )


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """The further coordinates of a particle: the sizes, and then the length."""

    gaps: tuple[Gap, ...]  # one for each series, or none if nothing is estimated
    least: Floats  # each size is log-uniform from this to 1, in units of its output's spread

    @classmethod
    def none(cls) -> "Discrepancy":
        return cls((), np.empty(0))

    @classmethod
    def of(cls, observed: Observations) -> "Discrepancy":
        knots = [_knots(observed.members[each.member], each) for each in observed.series]
        own = np.array([len(places) >= _OWN_FROM for _, places in knots])
        own &= own.sum() <= _MOST_OWN
        _, sizes = np.unique(np.where(own, np.arange(len(own)), -1), return_inverse=True)
        ratios, least = observed.std / observed.by_row("scales"), np.full(sizes.max() + 1, 0.01)
        gaps = []
        for each, found, size in zip(observed.series, knots, sizes.tolist(), strict=True):
            gaps.append(Gap(observed.members[each.member], *found, size))
            least[size] = min(least[size], np.median(ratios[each.rows]) / 3)
        return cls(tuple(gaps), least)

    def __len__(self) -> int:
        return len(self.least) + 1 if self.gaps else 0

    def beside(self, space: Space) -> Space:
        """`space` with these coordinates after its own."""
        steps = [np.empty(0)] * len(self.least) + [np.linspace(0, 1, len(LENGTHS) + 1)]
        bounded = np.r_[space.bounded, np.ones(len(self), bool)]
        return Space(bounded, (*space.steps, *steps[: len(self)]), space.support)

    def __call__(self, z: Floats) -> tuple[Floats, Integers]:
        """The (n, series) sizes and the place in `LENGTHS`, from whole particles."""
        u = ndtr(z[:, z.shape[1] - len(self.least) - 1 :])
        sizes = (self.least ** (1 - u[:, :-1]))[:, [gap.size for gap in self.gaps]]
        return sizes, np.minimum(u[:, -1] * len(LENGTHS), len(LENGTHS) - 1).astype(int)


def _knots(member: Member, series: OutputSeries) -> tuple[Integers, Floats]:
    """The controls; and every place that was observed, or an even spread of them."""
    controls = np.flatnonzero(~np.isnan(series.points[0]))
    places = np.unique(_places(member, controls, series.points[series.point], series.cell), axis=0)
    if len(places) > _MOST_KNOTS:
        if np.ptp(places) > _APART * _MOST_KNOTS / 2:
            raise InputError(
                "A discrepancy cannot be estimated over so many cells that have names in place of "
                "coordinates; give the field numeric coordinates, or a column called discrepancy."
            )
        places = places[KDTree(places).farthest_first(np.full(len(places), np.inf), _MOST_KNOTS)[0]]
    return controls, places


def _places(member: Member, controls: Integers, x: Floats, cells: Integers) -> Floats:
    low, high = member.surrogate.inputs.bounds[controls].T
    columns = [np.zeros(len(x)), *((x[:, controls] - low) / np.where(high > low, high - low, 1)).T]
    for category in member.surrogate.inputs.categories:  # each level has a discrepancy of its own
        if category.input in controls:
            ranks = np.searchsorted(category.codes, x[:, category.input])
            columns[1 + controls.tolist().index(category.input)] = _APART * ranks
    axes = member.surrogate.outputs.axes
    for grid, index in zip(
        axes, np.unravel_index(cells, member.surrogate.outputs.template.shape), strict=False
    ):
        if grid.dtype.kind in "iufmM":
            offsets = (grid - grid.min()).astype(float)
            columns.append(offsets[index] / (offsets.max() or 1))
        else:
            columns.append(_APART * index)
    return np.column_stack(columns)
