"""The working set, as n directions: the columns of D (Best, 1984).

An *active* column raises one active constraint at unit rate and keeps the others. A *free* column
keeps them all. Free columns are orthonormal in the metric of P and conjugate to the active ones, so
P itself may be singular. The row of a variable on a bound is a row of the identity, and is neither
stored nor visited: a change of the working set costs n times the number of `moving` variables.

Two more rows change as those do. `multipliers` is minus the gradient times D. `rates` is the
entering constraint's row times D. The steps from `aim` on are those that `ascent` asks for.
"""

from ..compiler.jit import step
from ..contract.tolerances import FLAT, SMALL_ANGLE
from ..linalg.packed import add_two_outer
from ..presolve.tiles import plain_index
from ..simd import Block, Vector, maximum, sqrt, where
from ..simd.loops import is_at, slices
from ..simd.packs import gather, integers, spread, total
from . import columns
from .columns import clear_column, let_go, multipliers, set_column
from .vectors import add_multiple, combine, combine_sparse, dots, set_all, set_multiple

MATRICES = dict(
    diagonal=("n_8",),  # of P, with any ridge
    linear=int,  # whether that is zero
)
BASIS = dict(
    **columns.BASIS,
    moving=("spare_8",),  # integers: the variables that are not held, then the two rows more
    count=int,  # of those variables
    free_end=int,  # no free column lies from here on
    curves=("n_8",),  # of the cost along each active column, for pricing by steepest edge
    growth=(),  # the largest squared length that a free column has had, scaled
)
SCRATCH = dict(
    ridge=("n_8",),
    ill_conditioned=int,  # whether a constraint joined at so small an angle that x needs refining
    # Over the rows of D, with that zero last:
    normal=("spare_8",),
    edge=("spare_8",),
    path=("constraints_8",),
    # Over its columns:
    bend=("n_8",),
    across=("n_8",),
    along=("n_8",),
)

#: What is left of a row among the free columns is round-off below this share, squared.
_NOISE = 1e-24
#: The multipliers fall by `dual_step`.
FALL = 1.0


@step
def rates(w: Block) -> Vector:
    return w.D[w.n_8 + 1]


dual_step = rates


@step(inline=False)
def express(w: Block, out: Vector, v: Vector, sparse: bool) -> None:
    """out = v times D"""
    for s in slices(w.n_8):
        out[s] = gather(v, integers(w.owner), s)
    if sparse:
        combine_sparse(w, out, w.D, integers(w.moving), w.count, v)
    else:
        combine(out, w.D, integers(w.moving), w.count, v, w.n_8)


@step
def set_rates(w: Block, i: int) -> None:
    """Make constraint i, which is not held, the entering one."""
    if i < w.n_8:
        set_multiple(rates(w), 1.0, w.D[i], w.n_8)
    else:
        set_multiple(w.normal, 1.0, w.C[plain_index(w, i)], w.n_8)
        express(w, rates(w), w.normal, True)


@step
def free_part(w: Block, v: Vector) -> float:
    """Set `along` to the free entries of a vector over the columns. Returns their squared norm."""
    square = spread(0.0)
    for s in slices(w.n_8):
        w.along[s] = entry = v[s] * w.is_free[s]
        square += entry * entry
    return total(square)


@step
def is_independent(w: Block, i: int, square: float) -> bool:
    """Whether constraint i, with this `free_part` of its rates, can join the active rows."""
    return square * w.size[i] * w.size[i] > _NOISE * w.growth


@step
def set_path(w: Block) -> None:
    """path = D times `along`"""
    set_all(w.path, 0.0, w.n_8)
    dots(w.path, w.D, integers(w.moving), w.count, w.along, w.free_end + 7 & -8)


@step
def set_edge(w: Block, c: int) -> int:
    """Copy out column c. Returns how many variables it moves: `moving` then lists its own too."""
    moving, own = integers(w.moving), integers(w.owner)[c]
    set_all(w.edge, 0.0, w.n_8)
    for t in range(w.count):
        w.edge[moving[t]] = w.D[moving[t], c]
    moving[w.count], w.edge[own] = own, 1.0
    return w.count + (own < w.n_8)


@step(inline=False)
def curve_of(w: Block, c: int) -> float:
    """Set `edge` to column c, and `bend` to how the multipliers fall along it.

    Returns its curvature, or 0 if that is round-off.
    """
    moved = set_edge(w, c)
    if w.linear:
        set_all(w.bend, 0.0, w.n_8)
        return 0.0
    set_all(w.normal, 0.0, w.n_8)
    combine(w.normal, w.P, integers(w.moving), moved, w.edge, w.n_8)
    terms = length = 0.0
    for t in range(moved):
        j = integers(w.moving)[t]
        square = w.edge[j] * w.edge[j]
        terms, length = terms + square * w.diagonal[j], length + square * w.size[j] * w.size[j]
    for s in slices(w.n_8 if w.is_fit and w.job.ridge else 0):
        w.normal[s] += w.ridge[s] * w.edge[s]
    express(w, w.bend, w.normal, False)
    # The edge's own noise may be all that touches the curved variables.
    curve = w.bend[c]
    if not curve > FLAT * terms + _NOISE * length:
        return 0.0
    w.growth = maximum(length / curve, w.growth)
    return curve


@step(inline=False)
def _change(w: Block, u: Vector, c: int) -> None:
    """Add `edge` times `along`, and then u times `across`, to every row. `edge` is column c."""
    moving, count = integers(w.moving), w.count
    moving[count], moving[count + 1] = w.n_8, w.n_8 + 1
    w.edge[w.n_8], w.edge[w.n_8 + 1] = multipliers(w)[c], rates(w)[c]
    add_two_outer(w.D, moving, count + 2, w.n_8, w.edge, w.along, u, w.across)


@step
def _pivot(w: Block, c: int, v: Vector, factor: float, own: float) -> None:
    """Add `factor` times v[j] times column c to every other column j, and scale it by `own`."""
    for s in slices(w.n_8):
        here = is_at(s, c)
        w.along[s] = where(here, -1.0, 0.0)
        w.across[s] = where(here, own, factor * v[s])
    _change(w, w.edge, c)


@step
def _start_moving(w: Block, c: int) -> None:
    own = integers(w.owner)[c]
    if own < w.n_8:
        for s in slices(w.n_8):
            w.D[own][s] = where(is_at(s, c), 1.0, 0.0)
        integers(w.moving)[w.count] = own
        w.count += 1


@step
def _stop_moving(w: Block, i: int) -> None:
    moving, place = integers(w.moving), w.count
    if i < w.n_8:
        for t in range(w.count):
            place = t if moving[t] == i else place
        w.count -= 1
        moving[place] = moving[w.count]


@step
def hold(w: Block, c: int, i: int, at: float) -> None:
    """The inverse of `let_go`."""
    set_column(w, c, i, at)
    if w.is_soft:
        multipliers(w)[c] += w.slope[i]


@step(inline=False)
def release(w: Block, c: int, curve: float) -> None:
    """Free a column that was let go, after `curve_of`."""
    _start_moving(w, c)
    _pivot(w, c, w.bend, -1.0 / curve, 1.0 / sqrt(curve))
    for s in slices(w.n_8):
        w.curves[s] += w.across[s] * w.bend[s]
    clear_column(w, c, 1.0)
    w.free_end = max(c + 1, w.free_end)


@step(inline=False)
def exchange(w: Block, c: int, i: int, at: float) -> None:
    """The entering constraint i takes a column that was let go, after `curve_of`.

    That column must be straight, or else none may be free.
    """
    _start_moving(w, c)
    _stop_moving(w, i)
    inverse = 1.0 / rates(w)[c]
    _pivot(w, c, rates(w), -inverse, inverse)
    curve = w.bend[c]
    for s in slices(w.n_8):
        share = w.across[s]
        others = w.curves[s] + share * (2.0 * w.bend[s] + share * curve)
        w.curves[s] = where(is_at(s, c), share * share * curve, others)
    hold(w, c, i, at)


@step(inline=False)
def join(w: Block, i: int, at: float, square: float) -> int:
    """The entering constraint i takes the last free column, and returns it.

    Call `free_part` of its rates and `set_path` first. A reflection of the free columns leaves
    only the last one touching the limit.
    """
    while w.is_free[w.free_end - 1] == 0.0:
        w.free_end -= 1
    c = w.free_end = w.free_end - 1
    w.ill_conditioned |= square * w.size[i] * w.size[i] < SMALL_ANGLE
    _stop_moving(w, i)
    set_edge(w, c)
    norm = sqrt(square) if rates(w)[c] > 0.0 else -sqrt(square)
    mirror, inverse, left = 1.0 / (square + norm * rates(w)[c]), 1.0 / square, spread(0.0)
    for s in slices(w.n_8):
        here, free = is_at(s, c), w.along[s]
        left += free * multipliers(w)[s]
        share = where(w.is_free[s] > 0.0, mirror, inverse)
        w.across[s] = where(here, inverse, -share * rates(w)[s])
        w.along[s] = where(here, -1.0, -mirror * norm * free)
        w.curves[s] = where(here, inverse, w.curves[s] + inverse * rates(w)[s] * rates(w)[s])
    w.path[w.n_8], w.path[w.n_8 + 1] = total(left), square
    _change(w, w.path, c)
    hold(w, c, i, at)
    return c


@step
def aim(w: Block, i: int) -> float:
    set_rates(w, i)
    return aim_again(w, i)


@step
def aim_again(w: Block, i: int) -> float:
    square = free_part(w, rates(w))
    return square if is_independent(w, i, square) else 0.0


@step
def doubts_dependence(w: Block, i: int, c: int) -> bool:
    return False


@step
def advance(w: Block, t: float, with_x: bool) -> None:
    for s in slices(w.n_8):
        held = rates(w)[s] - w.along[s]
        multipliers(w)[s] -= t * held
    if with_x:
        set_path(w)
        add_multiple(w.level, -t, w.path, w.n_8)


@step
def add(w: Block, i: int, at: float, curve: float, side: float, grown: float) -> None:
    multipliers(w)[join(w, i, at, curve)] += side * grown


@step
def drop(w: Block, c: int, entering: tuple[int, float, float, float, float], curve: float) -> float:
    """A straight column closes the gap at no cost, and the entering constraint takes it."""
    i, at, side, gap, grown = entering
    let_go(w, c, side * rates(w)[c] < 0.0)
    multipliers(w)[c], curve = 0.0, curve_of(w, c)
    if curve > 0.0:
        release(w, c, curve)
        return aim_again(w, i)
    add_multiple(w.level, -side * gap / rates(w)[c], w.edge, w.n_8)
    exchange(w, c, i, at)
    multipliers(w)[c] += side * grown
    return -1.0
