"""The primal phase: lower the cost until every member's force is in its range.

It looks only at the limits that it must. A curved step stops at the variables' bounds, and leaves
the rows and whatever is already violated to the dual phase. A straight step stops at every limit.
"""

from math import inf

from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract.tolerances import NEGLIGIBLE, VIOLATION
from ..simd import Block, Vector, maximum, where
from ..simd.packs import greatest, pack, set_pack, spread
from .basis import (
    curve_of,
    exchange,
    forces,
    free_part,
    hold,
    is_independent,
    join,
    let_go,
    rates,
    release,
    set_path,
    set_rates,
)
from .limits import extend_to_rows, padded_count
from .vectors import add_multiple, keep_best, set_multiple, winner

# How a phase ends. After `SHIFTED`, x or the forces must be corrected before it goes on.
DONE, SHIFTED, STOPPED = range(3)
#: A straight edge is level if its slope is below this many times a force's round-off.
_BLOCKED, _UNBLOCKED = 30.0, 1e5


@step(inline=False)
def descend(w: Block, noise: float) -> int:
    """Invariant: x minimises the cost on the working set. A force out by `noise` is in range."""
    outcome = DONE
    while True:
        c = _most_wrong(w, noise)
        if c < 0:
            return outcome
        if not count_iteration(w, True):
            return STOPPED
        rising = forces(w)[c] > w.most[c]
        leaving, curve = let_go(w, c, rising), curve_of(w, c)
        sign, force = 1.0 if rising else -1.0, forces(w)[c]
        set_multiple(w.path, sign, w.edge, w.n_8)
        if curve == 0.0:
            extend_to_rows(w, w.path)
            extend_to_rows(w, w.level)
        length, i = _ratio_test(w, abs(force) / curve, curve == 0.0)
        if curve == 0.0 and _is_level(w, force, _UNBLOCKED if length == inf else _BLOCKED):
            forces(w)[c] = 0.0
            hold(w, c, leaving, w.goal[c])
            continue
        if length == inf:
            return STOPPED
        add_multiple(w.level, length, w.path, w.n_8)
        add_multiple(forces(w), -sign * length, w.bend, w.n_8)
        if i < 0:
            release(w, c, curve)
            forces(w)[c] = 0.0
            continue
        at = w.high[i] if w.path[i] > 0.0 else w.low[i]
        if curve == 0.0 and (w.level[i] - at) * w.path[i] > 0.0 and _is_beyond(w, i, at):
            outcome = SHIFTED
        if i == leaving:
            hold(w, c, i, at)
        elif curve == 0.0:
            set_rates(w, i)
            exchange(w, c, i, at)
        else:
            release(w, c, curve)
            if not _slide(w, i, at):
                return STOPPED


@step
def _most_wrong(w: Block, noise: float) -> int:
    best, at = spread(noise), spread(-1.0)
    for k in range(w.n_8 >> 3):
        force = pack(forces(w), 8 * k)
        excess = maximum(force - pack(w.most, 8 * k), pack(w.least, 8 * k) - force)
        best, at = keep_best(best, at, excess * pack(w.worth, 8 * k), k)
    return winner(best, at)[1]


@step
def _is_level(w: Block, force: float, margin: float) -> bool:
    """A valley that slopes only by round-off can lead so far that more is lost than gained."""
    return abs(force) <= margin * w.give * size_of(w, w.edge)


@step
def size_of(w: Block, v: Vector) -> float:
    """The largest of a vector's variables, in units."""
    size = spread(0.0)
    for k in range(w.n_8 >> 3):
        size = maximum(abs(pack(v, 8 * k)) * pack(w.size, 8 * k), size)
    return greatest(size)


@step
def _is_beyond(w: Block, i: int, at: float) -> bool:
    return abs(w.level[i] - at) * w.size[i] > VIOLATION * size_of(w, w.level)


@step(inline=False)
def _ratio_test(w: Block, longest: float, straight: bool) -> tuple[float, int]:
    """How far to go along `path`, and the limit that ends the step, or a negative number.

    Each limit gives a little, so that of those met together the most head-on is chosen.
    """
    give = 1e-2 * VIOLATION * size_of(w, w.level) + 1e-300
    parallel, best, at = NEGLIGIBLE * size_of(w, w.path), spread(1.0 / longest), spread(-1.0)
    ignored = -inf if straight else -1e2 * give
    for k in range((padded_count(w) if straight else w.n_8) >> 3):
        j = 8 * k
        rate, level, size = pack(w.path, j), pack(w.level, j), pack(w.size, j)
        room = size * where(rate > 0.0, pack(w.high, j) - level, level - pack(w.low, j))
        speed = size * abs(rate)
        counts = (speed > parallel) & (room > ignored) & (pack(w.wanted, j) > 0.0)
        best, at = keep_best(best, at, where(counts, speed / (maximum(room, 0.0) + give), 0.0), k)
    i = winner(best, at)[1]
    if i < 0:
        return longest, i
    return maximum(((w.high[i] if w.path[i] > 0.0 else w.low[i]) - w.level[i]) / w.path[i], 0.0), i


@step
def _slide(w: Block, i: int, at: float) -> bool:
    """Hold the variable that was met, and go on to the minimum on what is left."""
    while True:
        set_rates(w, i)
        square = free_part(w, rates(w))
        if not (is_independent(w, i, square) and count_iteration(w, True)):
            return False
        set_path(w)
        join(w, i, at, square)
        free_part(w, forces(w))
        set_path(w)
        length, i = _ratio_test(w, 1.0, False)
        add_multiple(w.level, length, w.path, w.n_8)
        for k in range(w.n_8 >> 3):
            set_pack(forces(w), 8 * k, pack(forces(w), 8 * k) - length * pack(w.along, 8 * k))
        if i < 0:
            return True
        at = w.high[i] if w.path[i] > 0.0 else w.low[i]
