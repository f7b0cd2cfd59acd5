"""The working set of a start at the free minimum, as the space that its members span.

A row of B is a direction of x, then the change of the members' forces that drives it. The
directions are orthonormal in the metric of P. So the work grows with the members, which are fewer
than the variables, and P is never touched. `trend` is a vector like those rows: x falls by its
first part while the forces rise by its second. Members have columns, as in `basis`.
"""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import NARROW
from ..presolve.tiles import plain_index
from ..simd import Block, Vector, part, sqrt, where
from ..simd.packs import add_outer, counting, integers, pack, set_pack, spread
from .basis import clear_column, forces, set_column
from .factor import apply_inverse, inverse_column
from .vectors import (
    add_multiple,
    combine,
    dot,
    eliminate,
    extent,
    leading_dots,
    set_all,
    set_multiple,
)

MATRICES = dict(
    B=("n_8", "double_8"),
    # If the batch shares P and the rows:
    responses=("limits_8", "n_8"),  # H times each limit's row,
    is_known=("limits_8",),  # once it has been needed
)
SCRATCH = dict(
    rank=int,  # the rows of B, and the members
    lasting=int,  # the first rows, which are the equalities'
    vacant=("n_8",),  # integers: the columns before `span` that are empty
    trend=("double_8",),
    shadow=("double_8",),
    overlap=("n_8",),  # over the rows of B
)


@step
def shares_matrices(w: Block) -> bool:
    return not w.job.P_stride | w.job.G_stride | w.job.A_stride | w.job.ridge_stride


@step
def row_length(w: Block) -> int:
    return w.n_8 + (w.span + 7 & -8)


@step
def force_rates(w: Block) -> Vector:
    return part(w.trend, w.n_8)


@step
def rate_of(w: Block, i: int, v: Vector) -> float:
    """Limit i's row times v."""
    return v[i] if i < w.n_8 else dot(w.C[plain_index(w, i)], v, w.n_8)


@step(inline=False)
def respond(w: Block, i: int) -> float:
    """Set x's part of `trend` to H times limit i's row. Returns the row's rate along it."""
    shared = shares_matrices(w)
    if shared and w.is_known[i] > 0.0:
        set_multiple(w.trend, 1.0, w.responses[i], w.n_8)
        return w.is_known[i]
    if i < w.n_8:
        inverse_column(w, w.trend, i)
    else:
        apply_inverse(w, w.trend, w.C[plain_index(w, i)])
    length = rate_of(w, i, w.trend)
    if shared:
        set_multiple(w.responses[i], 1.0, w.trend, w.n_8)
        w.is_known[i] = length
    return length


@step
def project(w: Block, i: int) -> float:
    """After `respond`, make `trend` keep the members. Returns limit i's rate along it."""
    set_all(force_rates(w), 0.0, w.span + 7)
    if i < w.n_8:
        eliminate(w.trend, w.B, integers(w.every), w.rank, part(w.B[0], i), row_length(w))
    else:
        take_out(w, w.C[plain_index(w, i)], w.n_8)
    return rate_of(w, i, w.trend)


@step
def take_out(w: Block, v: Vector, length: int) -> None:
    """Subtract from `trend` each row of B, times its product with the first entries of v."""
    first, last = extent(v, length)
    leading_dots(w, w.overlap, w.B, w.rank, v, first, last)
    set_multiple(w.overlap, -1.0, w.overlap, w.rank + 7)
    combine(w.trend, w.B, integers(w.every), w.rank, w.overlap, row_length(w))


@step(inline=False)
def project_again(w: Block, i: int) -> float:
    """Start afresh from what the members leave of limit i's row. Returns its rate, as `project`."""
    rest = w.shadow
    set_all(rest, 0.0, w.n_8)
    _add_normal(w, rest, i, 1.0)
    for c in range(w.span):
        if integers(w.member)[c] >= 0:
            _add_normal(w, rest, integers(w.member)[c], force_rates(w)[c])
    apply_inverse(w, w.trend, rest)
    take_out(w, rest, w.n_8)
    return dot(rest, w.trend, w.n_8)


@step
def _add_normal(w: Block, out: Vector, i: int, factor: float) -> None:
    if i < w.n_8:
        out[i] += factor
    else:
        add_multiple(out, factor, w.C[plain_index(w, i)], w.n_8)


@step
def move(w: Block, length: float, with_x: bool) -> None:
    add_multiple(forces(w), length, force_rates(w), w.span + 7)
    if with_x:
        add_multiple(w.level, -length, w.trend, w.n_8)


@step
def open_column(w: Block) -> int:
    c = w.span
    if c & 7 == 0:
        for b in range(w.rank):
            set_pack(w.B[b], w.n_8 + c, spread(0.0))
        for v in (forces(w), force_rates(w), w.worth):
            set_pack(v, c, spread(0.0))
        set_pack(w.least, c, spread(-inf))
        set_pack(w.most, c, spread(inf))
    w.span = c + 1
    return c


@step
def admit(w: Block, i: int, at: float, curve: float, length: float, force: float) -> None:
    """Make the entering limit i a member. `curve` and `length` are its rates, now and at first."""
    w.narrow |= curve < NARROW * length
    c = integers(w.vacant)[w.span - w.rank - 1] if w.rank < w.span else open_column(w)
    row, scale = w.B[w.rank], 1.0 / sqrt(curve)
    set_multiple(row, scale, w.trend, w.n_8)
    for k in range(w.span + 7 >> 3):
        here = counting() == c - 8 * k
        set_pack(row, w.n_8 + 8 * k, scale * where(here, 1.0, pack(force_rates(w), 8 * k)))
        set_pack(forces(w), 8 * k, where(here, force, pack(forces(w), 8 * k)))
    set_column(w, c, i, at)
    w.rank += 1


@step(inline=False)
def dismiss(w: Block, c: int) -> float:
    """Free member c, in `trend` too. Returns what the entering limit's rate gains.

    A reflection leaves only the last row of B touching that member, and the row then goes.
    """
    length, place, last, rows = (
        row_length(w),
        w.n_8 + c,
        w.rank - 1,
        integers(part(w.every, w.lasting)),
    )
    set_all(w.shadow, 0.0, length)
    eliminate(w.shadow, w.B, rows, w.rank - w.lasting, part(w.B[0], place), length)
    square, lead = -w.shadow[place], w.B[last, place]
    norm = sqrt(square) if lead > 0.0 else -sqrt(square)
    share, mirror = w.trend[place] / square, 1.0 / (square + norm * lead)
    gain = share * w.trend[place]
    for k in range(length >> 3):
        here, shadow = counting() == place - 8 * k, pack(w.shadow, 8 * k)
        set_pack(w.trend, 8 * k, where(here, 0.0, pack(w.trend, 8 * k) + share * shadow))
        shadow = mirror * (shadow - norm * pack(w.B[last], 8 * k))
        set_pack(w.shadow, 8 * k, where(here, -1.0, shadow))
    for b in range(w.lasting, last):
        w.overlap[b] = w.B[b, place]
    add_outer(w.B, rows, last - w.lasting, length, w.overlap, w.shadow)
    i = integers(w.member)[c]
    w.wanted[i], forces(w)[c] = w.price[i], 0.0
    clear_column(w, c, 0.0)
    integers(w.vacant)[w.span - w.rank], w.rank = c, last
    return gain
