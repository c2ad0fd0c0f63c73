"""Stepwise least squares, in which a column enters or leaves in one step: Gauss–Jordan's sweep.

The table is symmetric, and only its lower triangle is kept. Its last row is the output's, which
holds the coefficients of the columns that are inside, and ends with the residuals' sum of squares.
"""

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.kernels.compiler import kernel, routine

ALIASED = 1e-7
"""A column may not enter if those inside leave less than this share of its squares."""


@routine
def _toggle(table: Floats, inside: Mask, k: int, column: Floats) -> None:
    for i in range(len(table)):
        column[i] = table[k, i] if i < k else table[i, k]
    pivot = column[k]
    for i in range(len(table)):
        share, entries = column[i] / pivot, table[i]
        for j in range(i + 1):
            entries[j] -= share * column[j]
        table[max(i, k), min(i, k)] = -share if inside[k] else share
    table[k, k], inside[k] = -1 / pivot, not inside[k]


@kernel
def stepwise(
    table: Floats, inside: Mask, costs: Floats, room: int, spare: int, least: float, column: Floats
) -> None:
    """Let in up to `room` columns whose t² passes half their cost; put out those below all of it.

    The residuals have `spare` degrees of freedom, and count as at least `least`.
    """
    for sign in (1, -1):
        for _ in range(room if sign > 0 else len(inside)):
            variance, best, most = max(table[-1, -1], least) / spare, -1, 0.0
            for k in range(len(inside)):
                evidence = table[-1, k] * table[-1, k] / (abs(table[k, k]) + 1e-30) / variance
                merit = evidence - costs[k] / 2 if sign > 0 else costs[k] - evidence
                if merit > most and (
                    inside[k] if sign < 0 else not inside[k] and table[k, k] > ALIASED
                ):
                    best, most = k, merit
            if best < 0:
                break
            _toggle(table, inside, best, column)
            spare -= sign
