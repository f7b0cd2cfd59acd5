"""Limits in padded order: the variables, then from `n_8` on the rows of A and G.

A limit that is not held moves on a *piece* from `low` to `high`, where it has a constant multiplier
`slope`. That is all of its range and zero, unless an l1 term splits a variable's at its centre.
"""

from math import inf

from ..block.kinks import first_kink
from ..compiler.jit import step
from ..simd import (
    Block,
    Vector,
    minimum,
    part,
    read_one,
    read_pair,
    row_places,
    some,
    start_of,
    where,
)
from ..simd.packs import counting, integers, pack, set_pack, spread
from .vectors import pad, set_all

MATRICES = dict(
    # The rows in groups of eight, each as the list of its columns that are not all zero.
    tiles=("n", "rows_8"),
    tile_column=("n", "rows_8"),
    tile_end=("rows_8",),
    size=("limits_8",),  # `weight`, padded
    units=("n_8",),  # `unit`, padded
    price=("limits_8",),  # what a unit of each violation counts for
    least_price=(),  # the least of those over `size`
)
SCRATCH = dict(
    level=("limits_8",),  # x, then the rows' values
    low=("limits_8",),
    high=("limits_8",),
    slope=("limits_8",),
    wanted=("limits_8",),  # `price`, or 0 for a limit that is held
)


@step
def row_count(w: Block) -> int:
    """Without the rows that stand for an l1 term."""
    return first_kink(w)


@step
def padded_count(w: Block) -> int:
    return w.n_8 + (row_count(w) + 7 & -8)


@step
def plain_index(w: Block, i: int) -> int:
    """Where limit i is in the vectors that all methods share."""
    return w.rows + i if i < w.n_8 else i - w.n_8


@step(inline=False)
def make_tiles(w: Block) -> None:
    tiles, column, t = part(w.tiles, 0), integers(part(w.tile_column, 0)), 0
    for group in range(row_count(w) + 7 >> 3):
        rows = 8.0 * group + counting()
        source = row_places(where(rows < row_count(w), rows, w.rows), start_of(w.C), 8 * w.n)
        for pair in range(w.n >> 1):
            j = 2 * pair
            for tile in read_pair(source, j):
                set_pack(tiles, 8 * t, tile)
                column[t], j = j, j + 1
                t += some(tile != 0.0)
        if w.n & 1:
            set_pack(tiles, 8 * t, read_one(source, w.n - 1))
            column[t] = w.n - 1
            t += some(pack(tiles, 8 * t) != 0.0)
        integers(w.tile_end)[group] = t


@step
def tile_count(w: Block) -> int:
    return integers(w.tile_end)[row_count(w) - 1 >> 3] if row_count(w) else 0


@step(inline=False)
def extend_to_rows(w: Block, v: Vector) -> None:
    """Set the rows' entries of a vector over the limits from its variables'."""
    tiles, column, t = part(w.tiles, 0), integers(part(w.tile_column, 0)), 0
    for group in range(row_count(w) + 7 >> 3):
        end = integers(w.tile_end)[group]
        a = b = c = d = spread(0.0)
        while t + 4 <= end:
            a += v[column[t]] * pack(tiles, 8 * t)
            b += v[column[t + 1]] * pack(tiles, 8 * t + 8)
            c += v[column[t + 2]] * pack(tiles, 8 * t + 16)
            d += v[column[t + 3]] * pack(tiles, 8 * t + 24)
            t += 4
        while t < end:
            a += v[column[t]] * pack(tiles, 8 * t)
            t += 1
        set_pack(v, w.n_8 + 8 * group, (a + b) + (c + d))


@step(inline=False)
def pad_limits(w: Block, out: Vector, v: Vector, filler: float) -> None:
    pad(out, part(v, w.rows), w.n, filler)
    pad(part(out, w.n_8), v, row_count(w), filler)


@step
def open_limits(w: Block) -> None:
    pad_limits(w, w.low, w.lower, -inf)
    pad_limits(w, w.high, w.upper, inf)
    set_all(w.slope, 0.0, padded_count(w))
    set_all(w.level, 0.0, padded_count(w))


@step
def kink(w: Block, i: int) -> tuple[float, float]:
    """The weight and centre of limit i's l1 term. Without one, every value is above the centre."""
    if w.is_soft and i < w.job.kinks and w.soft[first_kink(w) + i] > 0.0:
        return w.soft[first_kink(w) + i], w.upper[first_kink(w) + i]
    return 0.0, -inf


@step
def force_range(w: Block, i: int, at: float) -> tuple[float, float]:
    """The multipliers with which limit i is content to stay at this value."""
    (weight, centre), k = kink(w, i), plain_index(w, i)
    least, most = weight if at > centre else -weight, -weight if at < centre else weight
    return -inf if at <= w.lower[k] else least, inf if at >= w.upper[k] else most


@step
def enter_piece(w: Block, i: int, at: float, rising: bool) -> None:
    """Limit i leaves this value."""
    if w.is_soft:
        (weight, centre), k = kink(w, i), plain_index(w, i)
        if at > centre or (at == centre and rising):
            w.low[i], w.high[i], w.slope[i] = max(w.lower[k], centre), w.upper[k], weight
        else:
            w.low[i], w.high[i], w.slope[i] = w.lower[k], minimum(w.upper[k], centre), -weight
