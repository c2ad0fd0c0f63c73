"""Gather, build and factor one conditioning set in each lane, for fitting and prediction alike.

The correlation matrix is K = 1 − Γ + diag(τ). One point, the anchor, is eliminated by hand: with
g its variogram to the others and a = (τ₀ + g) / (1 + τ₀), what remains is

    S_ij = a_i + g_j (1 − g_i) / (1 + τ₀) − Γ_ij + τ_i [i = j].

No term is near 1, so rounding is relative to the block's own variogram and not to the process
variance. Vectors have `size` entries for S, nearest point last, and then the anchor's.
"""

from typing import NamedTuple

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.cholesky import (
    TILE,
    Column,
    Rows,
    close,
    eliminate,
    row,
    rows_at,
    rows_of,
    solve,
    solve_transposed,
)
from dask_svecchia.kernels.compiler import inline, routine
from dask_svecchia.kernels.lanes import (
    EVERY_LANE,
    REGISTERS,
    WIDTH,
    Lanes,
    Slots,
    bits,
    greatest,
    multiply_add,
    pick,
    scalars,
    skip,
    slots,
    splat,
    sqrt,
    where,
)
from dask_svecchia.kernels.matern import (
    SERIES_SLOTS,
    VALUE,
    Curve,
    Series,
    roundings,
    series_for,
    summed,
    variogram,
)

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
    spare: Slots  # room for 2 TILE vectors, and TILE columns of points
    terms: Slots  # of its `Series`
    rest: Slots  # where the caller's own scratch space begins


def block_size(members: int) -> int:
    """The size of S for sets of at most `members` points."""
    return max(TILE, -(-(members - 1) // TILE) * TILE)


@inline
def triangle(size: int) -> int:
    """The slots in a packed lower triangle that has the anchor's row too."""
    return (size + 1) * (size + 2) // 2


def block_slots(size: int, columns: int) -> int:
    """How many slots `new_block` takes."""
    packed = triangle.py_func(size)  # type: ignore[attr-defined]
    vectors = (size + TILE) * (columns + 1 + 2 * TILE)
    return vectors + TILE * columns + packed + TILE + SERIES_SLOTS


@inline
def new_block(scratch: Floats, size: int, dims: int, columns: int) -> Block:
    """Lay a block out at the start of `scratch`. All but the factor is cleared."""
    factor, stride, cleared = slots(scratch), size + TILE, triangle(size)
    for i in range(cleared, scratch.size // WIDTH):
        factor[i] = splat(0.0)
    points = skip(factor, cleared + TILE)
    slack = skip(points, stride * columns)
    spare = skip(slack, stride)
    terms = skip(spare, TILE * (2 * stride + columns))
    reach, rest = row(factor, size), skip(terms, SERIES_SLOTS)
    return Block(size, stride, dims, columns, points, factor, reach, slack, spare, terms, rest)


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
def gather(block: Block, pool: Floats, sets: Integers, first: int, targets: Integers) -> None:
    """Fill the lanes from the sets from `first` on.

    A set's last member is the anchor, unless it has no more members than its `targets`.
    """
    size, start, places = block.size, scalars(slots(pool)), scalars(block.slack)
    for k in range(WIDTH):
        which = min(first + k, len(sets) - 1)  # spare lanes repeat the last
        count = count_members(sets, which)
        others = count - (not len(targets) or count > targets[which])
        for position in range(size):
            run = sets[which, position] if position < others else -1
            places[(size - 1 - position) * WIDTH + k] = run * pool.shape[1]
        places[size * WIDTH + k] = sets[which, others] * pool.shape[1] if others < count else -1
    for slot in range(size + 1):
        unused, at = block.slack[slot] < 0.0, greatest(block.slack[slot], splat(0.0))
        for c in range(block.columns if len(pool) else 0):
            column(block, c)[slot] = where(unused, splat(0.0), pick(start, at, c))
        block.points[slot] = where(unused, splat(_FAR * (slot + 1)), block.points[slot])


@routine
def distances(block: Block, point: Slots, step: int, count: int, out: Slots) -> None:
    """Write the squared distances from a point, whose inputs are `step` apart, to `count` slots.

    It writes whole tiles, so up to three more.
    """
    for j in range(0, count, TILE):
        s = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for c in range(block.dims):
            s = _farther(s, point[c * step], skip(column(block, c), j))
        _store(skip(out, j), s)


@inline
def _farther(sums: Column, x: Lanes, others: Slots) -> Column:
    d0, d1, d2, d3 = x - others[0], x - others[1], x - others[2], x - others[3]
    return sums[0] + d0 * d0, sums[1] + d1 * d1, sums[2] + d2 * d2, sums[3] + d3 * d3


@routine
def _four_distances(block: Block, four: Slots, step: int, last: int, out: Rows) -> None:
    """`distances` from four points, up to the tile at `last`. That goes first, as a row follows."""
    for j in range(last, -1, -TILE):
        s = t = u = v = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
        for c in range(block.dims):
            x, others = skip(four, c * step), skip(column(block, c), j)
            s, t = _farther(s, x[0], others), _farther(t, x[1], others)
            if REGISTERS >= 32:
                u, v = _farther(u, x[2], others), _farther(v, x[3], others)
        _store(skip(out[0], j), s)
        _store(skip(out[1], j), t)
        for c in range(block.dims if REGISTERS < 32 else 0):  # sixteen sums would spill
            x, others = skip(four, c * step), skip(column(block, c), j)
            u, v = _farther(u, x[2], others), _farther(v, x[3], others)
        _store(skip(out[2], j), u)
        _store(skip(out[3], j), v)


@inline
def _store(out: Slots, tile: Column) -> None:
    out[0], out[1], out[2], out[3] = tile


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
        entries[j] = multiply_add(b, block.reach[j], a) - entries[j]
    return multiply_add(b, g, a)


@inline
def _series(block: Block, curve: Curve) -> Series:
    """No two points are more than twice as far apart as the farthest is from the nearest."""
    distances(block, skip(block.points, block.size - 1), block.stride, block.size + 1, block.spare)
    widest = splat(0.0)
    for i in range(block.size + 1):
        widest = greatest(widest, where(block.spare[i] < _FAR**2 / 4, block.spare[i], splat(0.0)))
    return series_for(curve, widest * 4.0, block.terms)


@routine
def _variogram(
    block: Block, curve: Curve, series: Series, s: Slots, count: int, out: Slots
) -> None:
    """By each lane's series, if it has one."""
    near = bits(series.lanes)
    if near:
        summed(series, VALUE, s, count, out if near == EVERY_LANE else block.spare)
    if near != EVERY_LANE:
        variogram(curve, VALUE, s, count, out)
        for i in range(count if near else 0):
            out[i] = where(series.lanes, block.spare[i], out[i])


@inline
def _factor_each(
    block: Block, curve: Curve, series: Series, jitter: Lanes, squares: Slots
) -> Lanes:
    """Four rows at a time, which stay in the cache from first to last. Return the least pivot."""
    smallest, nuggets = splat(1.0), column(block, block.dims)
    for i in range(0, block.size, TILE):
        rows, apart = rows_at(block.factor, i), rows_at(squares, i)
        _four_distances(block, skip(block.points, i), block.stride, i, apart)
        _variogram(block, curve, series, apart[0], TILE * i + 10, rows[0])
        for j in range(i, i + TILE):
            entries = row(block.factor, j)
            entries[j] = reduce_row(block, block.reach[j], entries, j) + (nuggets[j] + jitter)
        eliminate(block.factor, 0, i, rows)
        smallest = close(block.factor, i, smallest)
    return smallest


@inline
def _factor_one(block: Block, curve: Curve, series: Series, jitter: Lanes) -> Lanes:
    """The same, to the bit, for one set in all the lanes. Each lane works on four other rows."""
    smallest, nuggets = splat(1.0), column(block, block.dims)
    panel = skip(block.spare, TILE * block.stride)
    own = skip(panel, TILE * block.stride)  # each lane's four points, and then their g
    for start in range(0, block.size, TILE * WIDTH):
        stop = min(start + TILE * WIDTH, block.size)
        for c in range(block.dims + 1):
            source = scalars(column(block, c) if c < block.dims else block.reach)
            for j in range(TILE * WIDTH):
                at = (c * TILE + j % TILE) * WIDTH + j // TILE
                scalars(own)[at] = source[min(start + j, stop - 1) * WIDTH]
        rows = rows_of(panel, stop)
        _four_distances(block, own, TILE, stop - TILE, rows)
        _variogram(block, curve, series, panel, TILE * stop, panel)
        for j in range(TILE):
            reduce_row(block, own[block.dims * TILE + j], skip(panel, j * stop), stop)
        eliminate(block.factor, 0, start, rows)
        for i in range(start, stop, TILE):
            for j in range(i, i + TILE):
                entries, source = row(block.factor, j), scalars(skip(panel, (j - i) * stop))
                for k in range(j):
                    entries[k] = splat(source[k * WIDTH + (i - start) // TILE])
                entries[j] = reduce_row(block, block.reach[j], entries, 0) + (nuggets[j] + jitter)
            smallest = close(block.factor, i, smallest)
            eliminate(block.factor, i, i + TILE, rows)
    return smallest


@routine
def factorise(
    block: Block, curve: Curve, added: float, squares: Slots, alone: bool
) -> tuple[Lanes, Lanes, Series]:
    """Build and factor S. Return its jitter, the ratio of that to the least, and its series.

    The least jitter is `added` and just enough to cover rounding. A lane whose pivots fall well
    below it gets ten times as much for rounding, until none does; other lanes are unaffected.
    The triangle `squares` is left holding the squared distances, unless it is the factor itself,
    as it must be for a set that is `alone` in all the lanes.
    """
    size, raised, series = block.size, splat(1.0), _series(block, curve)
    distances(block, skip(block.points, size), block.stride, size + 1, row(squares, size))
    _variogram(block, curve, series, row(squares, size), size + 1, block.reach)
    for i in range(size):
        block.slack[i] = (anchor_nugget(block) + block.reach[i]) / (1.0 + anchor_nugget(block))
    floor = (block.slack[size - 1] + 1e-30) * (_JITTER * _ROUNDING * roundings(curve) * size**0.5)
    for _ in range(_ATTEMPTS):
        jitter = floor * raised + added
        if alone:
            failed = _factor_one(block, curve, series, jitter) < jitter * 0.25
        else:
            failed = _factor_each(block, curve, series, jitter, squares) < jitter * 0.25
        if not bits(failed):
            break
        raised = where(failed, raised * 10.0, raised)
    return jitter, raised, series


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
