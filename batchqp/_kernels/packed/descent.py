"""The primal phase: lower the cost until every multiplier is in its range.

It looks only at the constraints that it must. A curved step stops at the variables' bounds, and
leaves the rows and whatever is already violated to the dual phase. A straight step stops at every
constraint.
"""

from math import inf

from ..block.look_ahead import look_ahead
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract.tolerances import NEGLIGIBLE, VIOLATION
from ..presolve.tiles import extend_to_rows, padded_count
from ..simd import Block, Lanes, Vector, maximum, where
from ..simd.loops import Slice, slices
from ..simd.packs import integers, spread
from . import basis
from .basis import rates
from .columns import excess, let_go, multipliers
from .vectors import NOWHERE, add_multiple, keep_best, largest_product, set_multiple, winner

# How a phase ends. After `SHIFTED`, x or the multipliers must be corrected before it goes on.
DONE, SHIFTED, STOPPED = range(3)
#: A straight edge is level if its slope is below this many times a multiplier's round-off.
_BLOCKED, _UNBLOCKED = 30.0, 1e5
#: Edges with less curvature than this, scaled, are ranked by their slopes alone.
_LEAST_CURVE = 1e-6

SCRATCH = dict(play=())  # each constraint gives this much, so that ties go to the most head-on


@step(inline=False)
def descend(w: Block, noise: float) -> int:
    """Invariant: x minimises the cost on the working set. Multipliers may be out by `noise`."""
    outcome, rows_are_set = DONE, False
    while True:
        c, w.play = _steepest_edge(w, noise), 1e-2 * VIOLATION * size_of(w, w.level) + 1e-300
        if c < 0:
            return outcome
        if not count_iteration(w, True):
            return STOPPED
        look_ahead(w)
        rising = multipliers(w)[c] > w.most[c]
        leaving, curve = let_go(w, c, rising), basis.curve_of(w, c)
        sign, multiplier = 1.0 if rising else -1.0, multipliers(w)[c]
        set_multiple(w.path, sign, w.edge, w.n_8)
        if curve == 0.0:
            extend_to_rows(w, w.path)
            if not rows_are_set:
                extend_to_rows(w, w.level)
            length, i = _first_constraint(w)
        else:
            length, i = _first_bound(w, abs(multiplier) / curve, w.count + (leaving < w.n_8))
        if curve == 0.0 and _is_level(w, multiplier, _UNBLOCKED if length == inf else _BLOCKED):
            multipliers(w)[c] = 0.0
            basis.hold(w, c, leaving, w.goal[c])
            continue
        if length == inf:
            return STOPPED
        rows_are_set = curve == 0.0
        add_multiple(w.level, length, w.path, padded_count(w) if rows_are_set else w.n_8)
        if i < 0:
            basis.release(w, c, curve)  # which also gives the multipliers at the minimum
            multipliers(w)[c] = 0.0
            continue
        add_multiple(multipliers(w), -sign * length, w.bend, w.n_8)
        at = w.high[i] if w.path[i] > 0.0 else w.low[i]
        if curve == 0.0 and (w.level[i] - at) * w.path[i] > 0.0 and _is_beyond(w, i, at):
            outcome = SHIFTED
        if i == leaving:
            basis.hold(w, c, i, at)
        elif curve == 0.0:
            basis.set_rates(w, i)
            basis.exchange(w, c, i, at)
        else:
            basis.release(w, c, curve)
            if not _slide(w, i, at):
                return STOPPED


@step
def _steepest_edge(w: Block, noise: float) -> int:
    """The active row whose release would lower the cost most, or a negative number.

    Along its column the cost falls by its multiplier's excess, squared, over twice the curvature.
    """
    best, at = spread(0.0), spread(NOWHERE)
    for s in slices(w.span + 7):
        worth = w.worth[s]
        wrong = excess(w, s, multipliers(w)[s]) * worth
        curve = maximum(w.curves[s] * worth * worth, _LEAST_CURVE)
        best, at = keep_best(best, at, where(wrong > noise, wrong * wrong / curve, 0.0), s)
    return winner(best, at)[1]


@step
def most_wrong(w: Block, noise: float) -> int:
    """The active row whose multiplier is furthest out of range, or a negative number."""
    best, at = spread(noise), spread(NOWHERE)
    for s in slices(w.span + 7):
        best, at = keep_best(best, at, excess(w, s, multipliers(w)[s]) * w.worth[s], s)
    return winner(best, at)[1]


@step
def _is_level(w: Block, multiplier: float, margin: float) -> bool:
    """A valley that slopes only by round-off can lead so far that more is lost than gained."""
    return abs(multiplier) <= margin * w.give * size_of(w, w.edge)


@step
def size_of(w: Block, v: Vector) -> float:
    """The largest of a vector's variables, scaled."""
    return largest_product(v, w.size, w.n_8)


@step
def _is_beyond(w: Block, i: int, at: float) -> bool:
    return abs(w.level[i] - at) * w.size[i] > VIOLATION * size_of(w, w.level)


@step
def _first_bound(w: Block, longest: float, listed: int) -> tuple[float, int]:
    """How far to go along `path`, and the `moving` variable that ends the step, or -1."""
    best, first, play = 1.0 / longest, -1, w.play
    for t in range(listed):
        j = integers(w.moving)[t]
        room, speed = _approach(w, j)
        score = where(room > -1e2 * play, speed / (maximum(room, 0.0) + play), 0.0)
        first, best = j if score > best else first, maximum(score, best)
    return (longest if first < 0 else _length_to(w, first)), first


@step(inline=False)
def _first_constraint(w: Block) -> tuple[float, int]:
    """The same for a straight step, among all the constraints."""
    parallel, best, at = NEGLIGIBLE * size_of(w, w.path), spread(0.0), spread(NOWHERE)
    for s in slices(padded_count(w)):
        room, speed = _approach(w, s)
        counts = (speed > parallel) & (w.wanted[s] > 0.0)
        best, at = keep_best(best, at, where(counts, speed / (maximum(room, 0.0) + w.play), 0.0), s)
    first = winner(best, at)[1]
    return (inf if first < 0 else _length_to(w, first)), first


@step
def _approach(w: Block, i: int | Slice) -> tuple[Lanes, Lanes]:
    """How far a constraint is from the end that `path` leads to, and its speed. Both are scaled."""
    rate, level, size = w.path[i], w.level[i], w.size[i]
    return size * where(rate > 0.0, w.high[i] - level, level - w.low[i]), size * abs(rate)


@step
def _length_to(w: Block, i: int) -> float:
    return maximum((where(w.path[i] > 0.0, w.high[i], w.low[i]) - w.level[i]) / w.path[i], 0.0)


@step
def _slide(w: Block, i: int, at: float) -> bool:
    """Hold the variable that was met, and go on to the minimum on what is left."""
    while True:
        basis.set_rates(w, i)
        square = basis.free_part(w, rates(w))
        if not (basis.is_independent(w, i, square) and count_iteration(w, True)):
            return False
        basis.set_path(w)
        basis.join(w, i, at, square)
        basis.free_part(w, multipliers(w))
        basis.set_path(w)
        length, i = _first_bound(w, 1.0, w.count)
        add_multiple(w.level, length, w.path, w.n_8)
        add_multiple(multipliers(w), -length, w.along, w.n_8)
        if i < 0:
            return True
        at = w.high[i] if w.path[i] > 0.0 else w.low[i]
