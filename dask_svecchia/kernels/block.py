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
from dask_svecchia.kernels.matern import VALUE, Curve, variogram

_FAR = 1e60  # unused slots are points so far apart that they correlate with nothing
_ROUNDING = 2.0**-52
_JITTER = 4.0  # the first jitter tried, in units of rounding times √size times the variogram
_ATTEMPTS = 40


class Block(NamedTuple):
    """Scratch space. Each vector, and each column of `points`, takes `stride` slots."""

    size: int
    stride: int
    dims: int
    points: Slots  # columns: `dims` scaled inputs, the nugget τ, then whatever the caller needs
    factor: Slots
    reach: Slots  # g
    slack: Slots  # a
    squares: Slots
    rest: Slots  # where the caller's own scratch space begins


def block_size(members: int) -> int:
    """The size of S for sets of at most `members` points."""
    return max(TILE, -(-(members - 1) // TILE) * TILE)


def block_slots(size: int, columns: int) -> int:
    """How many slots `new_block` takes."""
    return (size + TILE) * (columns + 3) + size * (size + 1) // 2 + TILE


@inline
def new_block(scratch: Floats, size: int, dims: int, columns: int) -> Block:
    """Lay a block out at the start of `scratch`, which is cleared."""
    start, stride = slots(scratch), size + TILE
    for i in range(scratch.size // WIDTH):
        start[i] = splat(0.0)
    reach = skip(start, stride * columns)
    factor = skip(reach, 3 * stride)
    rest = skip(row(factor, size), TILE)
    slack, squares = skip(reach, stride), skip(reach, 2 * stride)
    return Block(size, stride, dims, start, factor, reach, slack, squares, rest)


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


@routine
def gather(block: Block, k: int, pool: Floats, sets: Integers, which: int, targets: int) -> None:
    """Fill lane `k` from a set. Its last member is the anchor, unless all are `targets`."""
    count = count_members(sets, which)
    anchor = count - 1 if count > targets else -1
    out, step = scalars(block.points), block.stride * WIDTH
    for slot in range(block.size + 1):
        position = anchor if slot == block.size else block.size - 1 - slot
        at = slot * WIDTH + k
        if 0 <= position < count and slot == slot_of(block, position, anchor):
            member = sets[which, position]
            for c in range(pool.shape[1]):
                out[c * step + at] = pool[member, c]
        else:
            for c in range(pool.shape[1]):
                out[c * step + at] = 0.0
            out[at] = _FAR * (slot + 1)


@routine
def distances(block: Block, point: Slots, step: int, count: int) -> None:
    """Fill `squares` from a point, whose inputs are `step` apart, to the first `count` slots."""
    for j in range(0, count, TILE):
        s0 = s1 = s2 = s3 = splat(0.0)
        for c in range(block.dims):
            x, others = point[c * step], skip(column(block, c), j)
            d0, d1, d2, d3 = x - others[0], x - others[1], x - others[2], x - others[3]
            s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
        out = skip(block.squares, j)
        out[0], out[1], out[2], out[3] = s0, s1, s2, s3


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
def factorise(block: Block, curve: Curve, added: float) -> tuple[Lanes, Lanes]:
    """Build and factor S. Return the jitter added to its diagonal, and its ratio to the least.

    The least jitter is `added` and just enough to cover rounding. A lane whose pivots fall well
    below it gets ten times as much for rounding, until none does; other lanes are unaffected.
    """
    size, nuggets = block.size, column(block, block.dims)
    distances(block, skip(block.points, size), block.stride, size)
    variogram(curve, VALUE, block.squares, size, block.reach)
    for i in range(size):
        block.slack[i] = (nuggets[size] + block.reach[i]) / (1.0 + nuggets[size])
    floor = (block.slack[size - 1] + 1e-30) * (_JITTER * _ROUNDING * size**0.5)
    raised = splat(1.0)
    for _ in range(_ATTEMPTS):
        jitter = floor * raised + added
        for i in range(size):
            entries = row(block.factor, i)
            distances(block, skip(block.points, i), block.stride, i)
            variogram(curve, VALUE, block.squares, i, entries)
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
