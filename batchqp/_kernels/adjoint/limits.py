"""Which constraints the backward pass holds.

A verified answer has a multiplier only on a constraint that it meets, and those constraints are
held. One that is met without a multiplier has only a one-sided derivative, and is let go, so that
learning can start from it. The exception is an equality written as two constraints: x can leave it
in neither direction, or pays a quadratic penalty in both.
"""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import FLAT, VIOLATION, VISIBLE
from ..linalg import absolute_dot, dot, set_abs, times
from ..simd import Block, Lanes, Mask, maximum, minimum, some, splat, where

SCRATCH = dict(
    side=("constraints",),  # 1 at or beyond an upper limit, -1 for a lower one, else 0
    held=("constraints",),
    touch=("constraints",),  # the side of a constraint that is met without a multiplier
    normal=("n",),  # a touching row, times the squared column scales
    square=("rows",),  # the squared scaled length of each
    violated=("soft_1",),
    miss=("soft_1",),  # of each violated row
)

#: A soft row has used up its l1 weight when its multiplier is this share of it.
_SATURATED = 1.0 - 1e-8


@step
def find_active_set(w: Block, lanes: Mask) -> None:
    """Set `side` and `held`, and for soft rows `violated` and `miss`."""
    times(w.value, w.C, w.x, w.rows, w.n)
    set_abs(w.x_size, w.x, w.n)
    for i in range(w.live):
        z, lower, upper = w.z[i], w.lower[i], w.upper[i]
        side = where(z < 0.0, -1.0, where((z > 0.0) | (lower == upper), 1.0, 0.0))
        w.side[i] = where(lanes, side, 0.0)
        w.held[i] = abs(w.side[i])
    for i in range(w.job.p, w.rows if w.is_soft else 0):
        _find_violation(w, lanes, i)
    if w.job.m and some(_find_touching_rows(w, lanes)):
        _hold_opposed_rows(w)
        if w.is_soft:
            _violate_opposed_rows(w)


@step
def _find_violation(w: Block, lanes: Mask, i: int) -> None:
    above, below = w.value[i] - w.upper[i], w.lower[i] - w.value[i]
    # A row whose weights are both zero is violated with no multiplier to show it.
    costless = lanes & (w.soft[i] == 0.0) & (w.compliance[i] == inf)
    side = where(costless, where(above > 0.0, 1.0, where(below > 0.0, -1.0, 0.0)), w.side[i])
    violated = (side != 0.0) & (abs(w.z[i]) >= _SATURATED * w.soft[i])
    w.side[i], w.held[i] = side, where(violated, 0.0, abs(side))
    w.violated[i] = where(violated, 1.0, 0.0)
    miss, bought = maximum(above, below), (abs(w.z[i]) - w.soft[i]) * w.compliance[i]
    if some(violated & (w.compliance[i] < inf)):  # round-off in x hides a heavy row's violation
        hidden = abs(w.z[i]) * w.compliance[i] < VISIBLE * absolute_dot(w.C[i], w.x_size, w.n)
        miss = where(hidden, bought, miss)
    w.miss[i] = where(violated, maximum(miss, 0.0), 0.0)


@step
def _is_quadratic(w: Block, i: int) -> Mask:
    """Whether row i has a quadratic penalty alone, so that no multiplier can hold it."""
    if w.is_soft:
        return (w.soft[i] == 0.0) & (w.compliance[i] < inf)
    return splat(w, 0.0) > 0.0


@step
def _touch(w: Block, i: int, value: Lanes, size: Lanes) -> Lanes:
    above, below = abs(value - w.upper[i]), abs(value - w.lower[i])
    # Round-off alone gives a quadratic row a multiplier.
    idle = (w.side[i] == 0.0) | (_is_quadratic(w, i) & (w.lower[i] < w.upper[i]))
    met = idle & (minimum(above, below) <= VIOLATION * size)
    return where(met, where(above <= below, 1.0, -1.0), 0.0)


@step
def _find_touching_rows(w: Block, lanes: Mask) -> Mask:
    found = lanes & False
    for i in range(w.job.p, w.rows):
        costs = lanes & ((w.soft[i] > 0.0) | (w.compliance[i] < inf)) if w.is_soft else lanes
        touch = _touch(w, i, w.value[i], absolute_dot(w.C[i], w.x_size, w.n))
        w.touch[i] = where(costs, touch, 0.0)
        found |= w.touch[i] != 0.0
    return found


@step(inline=False)
def _hold_opposed_rows(w: Block) -> None:
    """Hold a touching row that faces a touching bound, or an earlier touching row."""
    for j in range(w.job.bounds):
        w.touch[w.rows + j] = _touch(w, w.rows + j, w.x[j], w.x_size[j])
    for i in range(w.job.p, w.rows):
        if not some(w.touch[i] != 0.0):
            continue
        opposed = _faces_bound(w, i)
        for k in range(w.job.p, i):
            if some(w.touch[i] * w.touch[k] != 0.0):
                opposed |= _compare(w, i, k)[0] & ~_is_quadratic(w, k)
        opposed &= ~_is_quadratic(w, i)
        w.side[i], w.held[i] = where(opposed, w.touch[i], w.side[i]), where(opposed, 1.0, w.held[i])


@step(inline=False)
def _violate_opposed_rows(w: Block) -> None:
    """Where touching constraints face each other, only one side's quadratic rows are violated.

    That is the side of the largest multiplier, or else of the last row.
    """
    for i in range(w.job.p, w.rows):
        quadratic = _is_quadratic(w, i) & (w.touch[i] != 0.0)
        if not some(quadratic):
            continue
        faces, chosen, most = _faces_bound(w, i), quadratic, splat(w, 0.0)
        for k in range(w.job.p, w.rows):
            if some(quadratic & (w.touch[k] != 0.0)):
                opposed, parallel = _compare(w, i, k)
                leads = (opposed | parallel) & _is_quadratic(w, k) & (abs(w.z[k]) >= most)
                faces, chosen = faces | opposed, (leads & parallel) | (~leads & chosen)
                most = where(leads, abs(w.z[k]), most)
        faces &= quadratic
        w.side[i] = where(faces & chosen, w.touch[i], w.side[i])
        w.violated[i] = where(faces, where(chosen, 1.0, 0.0), w.violated[i])


@step
def _faces_bound(w: Block, i: int) -> Mask:
    """Also leaves the `normal` and `square` of touching row i."""
    for j in range(w.n):
        w.normal[j] = w.touch[i] * w.C[i, j] * w.col_scale[j] * w.col_scale[j]
    w.square[i], opposed = abs(dot(w.normal, w.C[i], w.n)), splat(w, 0.0) > 0.0
    for j in range(w.job.bounds):
        overlap = w.touch[w.rows + j] * w.normal[j]
        opposed |= _are_opposed(overlap, w.square[i] * w.col_scale[j] * w.col_scale[j])
    return opposed


@step
def _compare(w: Block, i: int, k: int) -> tuple[Mask, Mask]:
    """Where row k is opposed to row i, and where parallel. Call `_faces_bound` on i first."""
    overlap, lengths = w.touch[k] * dot(w.normal, w.C[k], w.n), w.square[i] * w.square[k]
    return _are_opposed(overlap, lengths), _are_opposed(-overlap, lengths)


@step
def _are_opposed(overlap: Lanes, squared_lengths: Lanes) -> Mask:
    return (overlap < 0.0) & (overlap * overlap >= (1.0 - FLAT) * squared_lengths)
