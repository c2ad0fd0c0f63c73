"""Merge runs made at the same inputs, so that they neither crowd a set nor make it singular."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.model.codec import stored
from dask_svecchia.storage.runs import Runs

_GRID = 2.0**24  # runs are at one site if they round alike to this many steps across the box
_DECADES = 1e3  # an input whose ends differ by this factor is rounded in its logarithm
_STEEPEST = 1e3  # outputs agree if a slope of this, in the unit box, explains their difference


class Sites(NamedTuple):
    """Distinct inputs, in the order of their first rows."""

    x: Floats
    y: Floats  # the mean of the site's runs
    row: Floats  # its first row
    runs: Floats  # how many independent runs that mean stands for
    within: Floats  # their sum of squares about it
    noise: Floats  # the known noise variance of the mean
    code: Floats  # equal for runs at one site

    def take(self, which: Integers | Mask | slice) -> "Sites":
        return Sites(*(array[which] for array in self))

    def packed(self) -> Floats:
        """As one matrix."""
        return np.column_stack(self)

    @classmethod
    def unpacked(cls, matrix: Floats) -> "Sites":
        inputs = matrix.shape[1] - (len(cls._fields) - 1)
        return cls(np.ascontiguousarray(matrix[:, :inputs]), *matrix[:, inputs:].T.copy())


@stored("merger")
@dataclass(frozen=True, eq=False)
class Merger:
    """The rule for repeats.

    Runs that disagree are replicates: their mean has the nugget divided by their number, and their
    scatter informs the nugget, which together is the exact likelihood. Known noise variances
    weight that mean by their inverses. Copies that agree count
    once, unless `copies_count`; else they would drive an estimated nugget to zero.
    """

    low: Floats
    span: Floats
    active: Mask  # the inputs that tell sites apart
    y_span: float
    copies_count: bool

    def __call__(self, runs: Runs) -> Sites:
        """The sites of runs that have one output."""
        sites = self.separate(runs)
        x, y, noise = sites.x, sites.y, sites.noise
        members, starts = _repeats(sites.code)
        if not len(members):
            return sites
        size = np.diff(starts, append=len(members))
        first = members[starts]

        def total(values: Floats) -> Floats:
            return np.add.reduceat(values, starts)

        least = np.repeat(np.minimum.reduceat(noise[members], starts), size)
        weights = np.divide(
            least, noise[members], out=np.ones(len(members)), where=noise[members] > 0
        )
        weights /= np.repeat(total(weights), size)
        offsets = y[members] - np.repeat(y[first], size)
        shift = total(weights * offsets)
        independent = self.copies_count | self._disagree(runs, members, starts)
        count = np.where(independent, 1 / total(weights**2), 1)
        sites = Sites(*(array.copy() for array in sites))
        sites.x[first] += total(x[members] - np.repeat(x[first], size, axis=0)) / size[:, None]
        sites.y[first] += shift
        sites.runs[first] = count
        sites.within[first] = independent * total((offsets - np.repeat(shift, size)) ** 2)
        sites.noise[first] = total(weights ** (1 + np.repeat(independent, size)) * noise[members])
        keep = np.ones(len(y), bool)
        keep[members], keep[first] = False, True
        return sites.take(keep)

    def separate(self, runs: Runs) -> Sites:
        """Each run as a site of its own."""
        ones, zeros = np.ones(len(runs.row)), np.zeros(len(runs.row))
        noise = zeros if runs.noise is None else runs.noise[:, 0]
        rows, codes = runs.row.astype(float), self.codes(runs.x)
        return Sites(runs.x, runs.y[:, 0], rows, ones, zeros, noise, codes)

    def count_repeats(self, runs: Runs, must_agree: str | None) -> int:
        """How many runs repeat an earlier one. If the output is named, they must agree on it."""
        members, starts = _repeats(self.codes(runs.x))
        if must_agree is not None and len(members):
            wrong = self._disagree(runs, members, starts)
            if runs.noise is not None:
                wrong &= np.maximum.reduceat(runs.noise[members, 0], starts) == 0
            if wrong.any():
                which = np.flatnonzero(wrong)[np.argmin(runs.row[members[starts[wrong]]])]
                site = np.split(members, starts[1:])[which]
                ends = sorted(site[[np.argmin(runs.y[site]), np.argmax(runs.y[site])]])
                (a, b), (ya, yb) = runs.row[ends], runs.y[ends, 0]
                raise InputError(
                    f"Rows {a} and {b} (counting from 0) repeat the same inputs but disagree on "
                    f"{must_agree} ({ya:.10g} and {yb:.10g}), which nugget=0 cannot fit; use "
                    'nugget="estimate" (--nugget estimate), or average or remove the repeats.'
                )
        return len(members) - len(starts)

    def codes(self, x: Floats) -> Floats:
        """A number for each run, which is equal for those at one site."""
        codes = np.zeros(len(x), np.uint64)
        for c in np.flatnonzero(self.active):
            low, span = self.low[c], self.span[c]
            if 0 < low * _DECADES < span:
                u = np.log(np.maximum(x[:, c] / low, 1e-300)) / np.log1p(span / low)
            else:
                u = (x[:, c] - low) / span
            codes += np.rint(np.clip(u, -1e9, 1e9) * _GRID).astype(np.int64).view(np.uint64)
            codes *= np.uint64(0xD6E8FEB86659FD93)
            codes ^= codes >> np.uint64(32)
        # 62 bits of the hash, read as a finite double, so that it can travel in a matrix.
        return (scramble(codes) & np.uint64(~(1 << 62) % 2**64) | np.uint64(1 << 53)).view(float)

    def _disagree(self, runs: Runs, members: Integers, starts: Integers) -> Mask:
        def extent(values: Floats) -> Floats:
            return np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)

        apart = (extent(runs.x[members]) / self.span)[:, self.active].max(axis=1, initial=0.0)
        return extent(runs.y[members, 0]) > self.y_span * (1e-9 + _STEEPEST * apart)


def _repeats(codes: Floats) -> tuple[Integers, Integers]:
    """The runs that share a site, site by site in row order, and where each site starts."""
    ranked = np.sort(codes)
    repeated = ranked[1:][ranked[1:] == ranked[:-1]]
    members = np.flatnonzero(np.isin(codes, repeated)) if len(repeated) else np.empty(0, int)
    members = members[np.argsort(codes[members], kind="stable")]
    return members, np.unique(codes[members], return_index=True)[1]
