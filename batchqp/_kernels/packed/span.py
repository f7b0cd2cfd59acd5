"""The working set of the start from the free minimum, as the space that its rows span.

A row of B is a direction of x, then the change of the multipliers that drives it. The directions
are orthonormal in the metric of P. So the work grows with the active constraints, which are fewer
than the variables, and P is never touched. `trend` is a vector like those rows: x falls by its
first part while the multipliers rise by its second. Constraints have columns, as in `basis`.

A soft row that yields has a slack, which is its multiplier times its `stretch` and is not stored.
"""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import REPROJECT, SMALL_ANGLE
from ..linalg.packed import pack_dots
from ..presolve.tiles import plain_index
from ..simd import Block, Vector, part, sqrt, where
from ..simd.loops import is_at, slices
from ..simd.memory import corner
from ..simd.packs import counting, integers, pack, set_pack, spread
from .columns import clear_column, let_go, multipliers, set_column, set_stretch
from .factor import apply_inverse, inverse_column
from .vectors import add_multiple, combine, dot, eliminate, extent, set_all, set_multiple

BASIS = dict(
    B=("active_8", "pair_8"),
    rank=int,  # the rows of B, and the active constraints
    stretched=int,  # those of them that yield
    vacant=("active_8",),  # integers: the columns before `span` that are empty
)
SCRATCH = dict(
    # If the batch shares P and the rows:
    responses=("constraints_8", "n_8"),  # H times each constraint's row,
    is_known=("constraints_8",),  # once it has been needed
    length=(),  # the entering row's square in the metric of H
    trend=("pair_8",),
    shadow=("pair_8",),
    overlap=("active_8",),  # over the rows of B
    cosine=("active_8",),
    sine=("active_8",),
)

#: The multipliers rise by `dual_step`.
FALL = -1.0
#: Below this squared sine of its angle to the active rows, a row depends on them.
_DEPENDENT = 1e-13
#: A dependent row that leans on an active one by less than this share may do so by round-off.
_DOUBTFUL = 1e-5


@step
def shares_matrices(w: Block) -> bool:
    return not w.job.P_stride | w.job.G_stride | w.job.A_stride | w.job.ridge_stride


@step
def row_length(w: Block) -> int:
    return w.n_8 + (w.span + 7 & -8)


@step
def dual_step(w: Block) -> Vector:
    return part(w.trend, w.n_8)


@step
def _rate_of(w: Block, i: int, v: Vector) -> float:
    """Constraint i's row times v."""
    return v[i] if i < w.n_8 else dot(w.C[plain_index(w, i)], v, w.n_8)


@step(inline=False)
def respond(w: Block, i: int) -> float:
    """Set x's part of `trend` to H times constraint i's row. Returns the row's rate along it."""
    shared = shares_matrices(w)
    if shared and w.is_known[i] > 0.0:
        set_multiple(w.trend, 1.0, w.responses[i], w.n_8)
        return w.is_known[i]
    if i < w.n_8:
        inverse_column(w, w.trend, i)
    else:
        apply_inverse(w, w.trend, w.C[plain_index(w, i)])
    length = _rate_of(w, i, w.trend)
    if shared:
        set_multiple(w.responses[i], 1.0, w.trend, w.n_8)
        w.is_known[i] = length
    return length


@step
def _project(w: Block, i: int) -> float:
    """After `respond`, make `trend` keep the active rows. Returns constraint i's rate along it."""
    set_all(dual_step(w), 0.0, w.span + 7)
    if i < w.n_8:
        eliminate(w.trend, w.B, integers(w.every), w.rank, part(w.B[0], i), row_length(w))
    else:
        take_out(w, w.C[plain_index(w, i)], w.n_8)
    return _rate_of(w, i, w.trend)


@step
def take_out(w: Block, v: Vector, length: int) -> None:
    """Subtract from `trend` each row of B, times its product with the first entries of v."""
    first, last = extent(v, length)
    rows, packs = corner(w.B, 0, first), w.rank + 7 >> 3
    pack_dots(w.overlap, rows, integers(w.every), packs, part(v, first), last - first)
    set_multiple(w.overlap, -1.0, w.overlap, w.rank + 7)
    combine(w.trend, w.B, integers(w.every), w.rank, w.overlap, row_length(w))


@step(inline=False)
def _project_again(w: Block, i: int) -> float:
    """`_project` once more, from what the active rows leave of constraint i's row."""
    rest = w.shadow
    set_all(rest, 0.0, w.n_8)
    _add_normal(w, rest, i, 1.0)
    for c in range(w.span):
        if integers(w.active)[c] >= 0:
            _add_normal(w, rest, integers(w.active)[c], dual_step(w)[c])
    length = row_length(w) if w.is_soft and w.stretched else w.n_8
    for c in range(length - w.n_8):
        rest[w.n_8 + c] = w.stretch[c] * dual_step(w)[c] if c < w.span else 0.0
    apply_inverse(w, w.trend, rest)
    take_out(w, rest, length)
    return dot(rest, w.trend, length)


@step
def _add_normal(w: Block, out: Vector, i: int, factor: float) -> None:
    if i < w.n_8:
        out[i] += factor
    else:
        add_multiple(out, factor, w.C[plain_index(w, i)], w.n_8)


@step
def advance(w: Block, length: float, with_x: bool) -> None:
    add_multiple(multipliers(w), length, dual_step(w), w.span + 7)
    if with_x:
        add_multiple(w.level, -length, w.trend, w.n_8)


@step
def open_column(w: Block) -> int:
    c = w.span
    if c & 7 == 0:
        for b in range(w.rank):
            set_pack(w.B[b], w.n_8 + c, spread(0.0))
        for v in (multipliers(w), dual_step(w), w.worth):
            set_pack(v, c, spread(0.0))
        set_pack(w.least, c, spread(-inf))
        set_pack(w.most, c, spread(inf))
    w.span = c + 1
    return c


@step
def admit(w: Block, i: int, at: float, curve: float, side: float, multiplier: float) -> None:
    """Make the entering constraint i active. `curve` is its rate along `trend`."""
    w.ill_conditioned |= curve < SMALL_ANGLE * w.length
    c = integers(w.vacant)[w.span - w.rank - 1] if w.rank < w.span else open_column(w)
    row, scale = w.B[w.rank], 1.0 / sqrt(curve)
    set_multiple(row, scale, w.trend, w.n_8)
    for s in slices(w.span + 7):
        here = is_at(s, c)
        part(row, w.n_8)[s] = scale * where(here, 1.0, dual_step(w)[s])
        multipliers(w)[s] = where(here, multiplier, multipliers(w)[s])
    set_column(w, c, i, at)
    w.rank += 1
    if w.is_soft:
        set_stretch(w, c, w.yielding, side)
        w.stretched += w.yielding > 0.0


@step(inline=False)
def dismiss(w: Block, c: int, rising: bool) -> float:
    """Free column c, in `trend` too. Returns what the entering constraint's rate gains.

    Rotations gather all that touches that active row into one row, which then goes. The rows that
    are older than the active row do not touch it, and the order of the others is kept.
    """
    place, first = w.n_8 + c, w.lasting
    while first < w.rank - 1 and w.B[first, place] == 0.0:
        first += 1
    square = _find_rotations(w, place, first)
    share = -w.trend[place] / square
    gain = -share * w.trend[place]
    for pair in range(row_length(w) + 8 >> 4):  # the last may be spare
        _rotate(w, 16 * pair, place, first, share)
    let_go(w, c, rising)
    multipliers(w)[c] = 0.0
    if w.is_soft:
        w.stretched -= w.stretch[c] > 0.0
    clear_column(w, c, 0.0)
    integers(w.vacant)[w.span - w.rank] = c
    w.rank -= 1
    return gain


@step
def _find_rotations(w: Block, place: int, first: int) -> float:
    """Returns the square of a column of B, whose entries from `first` on go to `overlap`."""
    square = 0.0
    for t in range(w.rank - first):
        w.overlap[t] = entry = w.B[first + t, place]
        w.cosine[t], square = square, square + entry * entry
    for s in slices(w.rank - first + 7):
        before, entry = w.cosine[s], w.overlap[s]
        scale = 1.0 / sqrt(before * (before + entry * entry))
        w.cosine[s], w.sine[s] = before * scale, entry * scale
    return square


@step
def _rotate(w: Block, j: int, place: int, first: int, share: float) -> None:
    """Two packs of each row. What is gathered is not normalised, and `sine` allows for that."""
    left, right = counting() != place - j, counting() != place - j - 8
    a, b = w.overlap[0] * pack(w.B[first], j), w.overlap[0] * pack(w.B[first], j + 8)
    for t in range(1, w.rank - first):
        cosine, sine, entry = w.cosine[t], w.sine[t], w.overlap[t]
        x, y = pack(w.B[first + t], j), pack(w.B[first + t], j + 8)
        set_pack(w.B[first + t - 1], j, where(left, cosine * x - sine * a, 0.0))
        set_pack(w.B[first + t - 1], j + 8, where(right, cosine * y - sine * b, 0.0))
        a, b = a + entry * x, b + entry * y
    set_pack(w.trend, j, where(left, pack(w.trend, j) + share * a, 0.0))
    set_pack(w.trend, j + 8, where(right, pack(w.trend, j + 8) + share * b, 0.0))


@step(inline=False)
def aim(w: Block, i: int) -> float:
    """Set `trend` and `length` for constraint i. Returns its rate, or 0 if it is dependent."""
    w.length = respond(w, i)
    curve = _project(w, i)
    if _counted(w, abs(curve) + _own(w)) and curve + _own(w) < REPROJECT * w.length:
        curve = _project_again(w, i)
    return _counted(w, curve + _own(w))


@step
def aim_again(w: Block, i: int) -> float:
    return _counted(w, _project_again(w, i) + _own(w))


@step
def _own(w: Block) -> float:
    return w.yielding if w.is_soft else 0.0


@step
def _counted(w: Block, curve: float) -> float:
    rigid = w.rank - w.stretched - (w.yielding > 0.0) if w.is_soft else w.rank
    fits = rigid < w.kept_count and w.rank < w.active_8
    return curve if curve > _DEPENDENT * w.length and fits else 0.0


@step
def doubts_dependence(w: Block, i: int, c: int) -> bool:
    return c < 0 or abs(dual_step(w)[c]) * w.worth[c] * w.size[i] < _DOUBTFUL


@step
def add(w: Block, i: int, at: float, curve: float, side: float, grown: float) -> None:
    admit(w, i, at, curve, side, side * grown + (w.slope[i] if w.is_soft else 0.0))


@step
def drop(w: Block, c: int, entering: tuple[int, float, float, float, float], curve: float) -> float:
    side = entering[2]
    return _counted(w, curve + dismiss(w, c, side * dual_step(w)[c] > 0.0))
