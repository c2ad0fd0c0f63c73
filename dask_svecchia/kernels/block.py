"""Gather, build and factor one conditioning set in each lane, for fitting and prediction alike.

The correlation matrix is K = 1 − Γ + diag(τ). One point, the anchor, is eliminated by hand: with
g its variogram to the others and a = (τ₀ + g) / (1 + τ₀), what remains is

    S_ij = a_i + g_j (1 − g_i) / (1 + τ₀) − Γ_ij + τ_i [i = j].

No term is near 1, so rounding is relative to the block's own variogram and not to the process
variance. Vectors have `size` entries for S, nearest point last, and then the anchor's.
"""

from typing import NamedTuple

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.cholesky import TILE, cholesky, row, solve, solve_transposed
from dask_svecchia.kernels.compiler import inline, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Lanes,
    Slots,
    bits,
    scalars,
    skip,
    slots,
    splat,
    sqrt,
    where,
)
from dask_svecchia.kernels.matern import VALUE, Curve, roundings, variogram

_FAR = 1e60  # unused slots are points so far apart that they correlate with nothing
_ROUNDING = 2.0**-52
_JITTER = 4.0  # the first jitter tried, in units of √size times the variogram's rounding error
_ATTEMPTS = 40


class Block(NamedTuple):
    """Scratch space. Each vector, and each column of `points`, takes `stride` slots."""

    size: int
    stride: int
    dims: int
    columns: int
    points: Slots  # columns: `dims` scaled inputs, the nugget τ, then whatever the caller needs
    factor: Slots
    reach: Slots  # g, in the row below the factor
    slack: Slots  # a
    rest: Slots  # where the caller's own scratch space begins


def block_size(members: int) -> int:
    """The size of S for sets of at most `members` points."""
    return max(TILE, -(-(members - 1) // TILE) * TILE)


@inline
def triangle(size: int) -> int:
    """The slots in a packed lower triangle that has the anchor's row too."""
    return (size + 1) * (size + 2) // 2


def block_slots(size: int, columns: int, triangles: int = 0) -> int:
    """How many slots `new_block` takes, with room for more `triangles` of the caller's."""
    packed = triangle.py_func(size)  # type: ignore[attr-defined]
    return (size + TILE) * (columns + 1) + (1 + triangles) * (packed + TILE)


@inline
def new_block(scratch: Floats, size: int, dims: int, columns: int) -> Block:
    """Lay a block out at the start of `scratch`, which is cleared."""
    start, stride = slots(scratch), size + TILE
    for i in range(scratch.size // WIDTH):
        start[i] = splat(0.0)
    slack = skip(start, stride * columns)
    factor = skip(slack, stride)
    rest = skip(factor, triangle(size) + TILE)
    return Block(size, stride, dims, columns, start, factor, row(factor, size), slack, rest)


@inline
def column(block: Block, which: int) -> Slots:
    """One column of the gathered points."""
    return skip(block.points, which * block.stride)


@inline
def slot_of(block: Block, position: int, anchor: int) -> int:
    """Where the member at `position` of its set is kept."""
    return block.size if position == anchor else block.size - 1 - position


@inline
def count_members(sets: Integers, which: int) -> int:
    """How many entries of a set come before its padding."""
    count = sets.shape[1]
    while count and sets[which, count - 1] < 0:
        count -= 1
    return count


@inline
def set_in_lane(sets: Integers, first: int, k: int) -> int:
    """Which set lane `k` holds. Spare lanes repeat the last."""
    return min(first + k, len(sets) - 1)


@routine
def gather(block: Block, pool: Floats, sets: Integers, first: int, targets: Integers) -> None:
    """Fill the lanes from the sets from `first` on.

    A set's last member is the anchor, unless it has no more members than its `targets`.
    """
    size, out, counts = block.size, scalars(block.points), scalars(block.slack)
    for k in range(WIDTH):
        count = count_members(sets, set_in_lane(sets, first, k))
        anchored = not len(targets) or count > targets[set_in_lane(sets, first, k)]
        counts[k], counts[WIDTH + k] = count - anchored, anchored
    step = block.stride * WIDTH
    for slot in range(size + 1):  # lanes innermost, so each cache line is written at one go
        for k in range(WIDTH):
            position, at = size - 1 - slot, slot * WIDTH + k
            if slot == size:
                position = int(counts[k]) if counts[WIDTH + k] else -1
            elif position >= counts[k]:
                position = -1
            if position >= 0:
                run = sets[set_in_lane(sets, first, k), position]
                for c in range(block.columns):
                    out[c * step + at] = pool[run, c]
            else:
                for c in range(block.columns):
                    out[c * step + at] = 0.0
                out[at] = _FAR * (slot + 1)


@inline
def distances(block: Block, point: Slots, step: int, count: int, out: Slots) -> None:
    """Write the squared distances from a point, whose inputs are `step` apart, to `count` slots.

    It writes whole tiles, so up to three more.
    """
    for j in range(0, count, TILE):
        s0 = s1 = s2 = s3 = splat(0.0)
        for c in range(block.dims):
            x, others = point[c * step], skip(column(block, c), j)
            d0, d1, d2, d3 = x - others[0], x - others[1], x - others[2], x - others[3]
            s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
        out[j], out[j + 1], out[j + 2], out[j + 3] = s0, s1, s2, s3


@inline
def anchor_nugget(block: Block) -> Lanes:
    """τ₀."""
    return column(block, block.dims)[block.size]


@inline
def reduce_row(block: Block, g: Lanes, entries: Slots, count: int) -> Lanes:
    """Turn a point's variogram into its row of S, and return its diagonal entry without τ."""
    share = 1.0 / (1.0 + anchor_nugget(block))
    a, b = (anchor_nugget(block) + g) * share, (1.0 - g) * share
    for j in range(count):
        entries[j] = a + b * block.reach[j] - entries[j]
    return a + b * g


@routine
def factorise(block: Block, curve: Curve, added: float, squares: Slots) -> tuple[Lanes, Lanes]:
    """Build and factor S. Return the jitter added to its diagonal, and its ratio to the least.

    The least jitter is `added` and just enough to cover rounding. A lane whose pivots fall well
    below it gets ten times as much for rounding, until none does; other lanes are unaffected.
    The triangle `squares` is left holding the squared distances, unless it is the factor itself.
    """
    size, nuggets, raised = block.size, column(block, block.dims), splat(1.0)
    least = _JITTER * _ROUNDING * roundings(curve) * size**0.5
    for _ in range(_ATTEMPTS):
        for i in range(size + 1):
            distances(block, skip(block.points, i), block.stride, i + 1, row(squares, i))
        variogram(curve, VALUE, squares, triangle(size), block.factor)
        for i in range(size):
            block.slack[i] = (nuggets[size] + block.reach[i]) / (1.0 + nuggets[size])
        floor = (block.slack[size - 1] + 1e-30) * least
        jitter = floor * raised + added
        for i in range(size):
            entries = row(block.factor, i)
            entries[i] = reduce_row(block, block.reach[i], entries, i) + (nuggets[i] + jitter)
        failed = cholesky(block.factor, size) < jitter * 0.25
        if not bits(failed):
            break
        raised = where(failed, raised * 10.0, raised)
    return jitter, raised


@inline
def detach(block: Block, v: Slots, out: Slots) -> None:
    """Remove from a vector what its anchor's entry predicts, and scale that entry."""
    anchored = v[block.size]
    for i in range(block.size):
        out[i] = (v[i] - anchored) + block.slack[i] * anchored
    out[block.size] = anchored / sqrt(1.0 + anchor_nugget(block))


@routine
def whiten(block: Block, vectors: Slots, count: int) -> None:
    """Replace `count` vectors v by L⁻¹v, where L is the factor of the whole of K."""
    for i in range(count):
        v = skip(vectors, i * block.stride)
        detach(block, v, v)
    solve(block.factor, block.size, vectors, block.stride, count)


@routine
def unwhiten(block: Block, v: Slots) -> None:
    """Replace v by L⁻ᵀv, where L is the factor of the whole of K."""
    solve_transposed(block.factor, block.size, v)
    total = kept = splat(0.0)
    for i in range(block.size):
        total, kept = total + v[i], kept + block.slack[i] * v[i]
    v[block.size] = v[block.size] / sqrt(1.0 + anchor_nugget(block)) + kept - total
