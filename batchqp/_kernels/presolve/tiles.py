"""Sparse rows. A packed kernel's general rows, in groups of eight, without their zero columns.

A *tile* is one column of a group. A group with a long row has none, and is read from C. Vectors
over the constraints are in padded order: the variables, then from `n_8` on the general rows.
"""

from ..compiler.jit import step
from ..linalg.packed import pack_dots
from ..simd import Block, Lanes, Vector, part, places, read_pair, some, start_of, where
from ..simd.loops import is_before, slices
from ..simd.packs import gather, integers, pack, read_some, set_pack, spread

MATRICES = dict(
    tiles=("spare_8", "rows_8"),
    tile_column=("n_8", "rows_8"),  # integers
    tile_end=("rows_8",),  # integers: where each group's tiles end
    row_work=int,  # the packs that a product with the rows reads
)


#: Rows this short always get tiles, through which `fixed` may find them to be bounds.
_SHORT = 4


@step
def group_count(w: Block) -> int:
    return w.general_count + 7 >> 3


@step
def padded_count(w: Block) -> int:
    return w.n_8 + 8 * group_count(w)


@step(inline=False)
def make_tiles(w: Block) -> None:
    t = w.row_work = 0
    for group in range(group_count(w)):
        rows, before = integers(part(w.general, 8 * group)), t
        source = places(spread(0.0), rows, start_of(w.C), 8 * w.n_8)
        longest = 0
        for k in range(min(8, w.general_count - 8 * group)):
            longest = max(integers(w.filled)[rows[k]], longest)
        for pair in range(w.n + 1 >> 1 if 2 * longest <= w.n else 0):
            even, odd = read_pair(source, 2 * pair)
            t = _append(w, _append(w, t, 2 * pair, even), 2 * pair + 1, odd)
        if 2 * (t - before) > w.n_8 and longest > _SHORT:  # a tile costs twice a pack of C
            t = before
        integers(w.tile_end)[group] = t
        w.row_work += 2 * (t - before) if t > before else w.n_8


@step
def _append(w: Block, t: int, j: int, tile: Lanes) -> int:
    set_pack(part(w.tiles, 0), 8 * t, tile)
    integers(part(w.tile_column, 0))[t] = j
    return t + some(tile != 0.0)


@step
def extend_to_rows(w: Block, v: Vector) -> None:
    """Set the rows' entries of a vector over the limits from its variables'."""
    extend_from(w, v, 0)


@step(inline=False)
def extend_from(w: Block, v: Vector, first: int) -> None:
    """The same, from this group on."""
    tiles, column = part(w.tiles, 0), integers(part(w.tile_column, 0))
    t = integers(w.tile_end)[first - 1] if first else 0
    if first < group_count(w) and integers(w.tile_end)[group_count(w) - 1] == t:  # no more tiles
        _multiply_rows(w, v, first, group_count(w) - first)
        return
    for group in range(first, group_count(w)):
        end = integers(w.tile_end)[group]
        if t == end:
            _multiply_rows(w, v, group, 1)
            continue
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


@step
def _multiply_rows(w: Block, v: Vector, first: int, groups: int) -> None:
    rows = integers(part(w.general, 8 * first))
    pack_dots(part(v, w.n_8 + 8 * first), w.C, rows, groups, v, w.n_8)


@step(inline=False)
def pad_constraints(w: Block, out: Vector, v: Vector, filler: float) -> None:
    """From the order that all methods share into padded order."""
    for s in slices(w.n_8):
        entries = read_some(start_of(part(v, w.rows)), s, w.n)
        out[s] = where(is_before(s, w.n), entries, filler)
    for s in slices(w.general_count + 7):
        entries = gather(v, integers(w.general), s)
        part(out, w.n_8)[s] = where(is_before(s, w.general_count), entries, filler)


@step
def plain_index(w: Block, i: int) -> int:
    """The inverse, for one constraint."""
    return w.rows + i if i < w.n_8 else integers(w.general)[i - w.n_8]
