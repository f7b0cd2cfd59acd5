"""Minimising over a box by gradient projection (Nocedal and Wright, section 16.7)."""

from math import inf
from typing import Any

from .. import linalg
from ..compiler.jit import step
from ..contract.tolerances import FLAT, ROUND_OFF
from ..linalg import add_multiple, copy_where, dot, four_dots, rescale, times
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, pick, some, splat, where
from ..verdicts.verify import set_gradient

SCRATCH = dict(
    V=("n", "n"),
    inverse=("n",),
    shift=("n",),
    direction=("n",),
    Hd=("n",),  # P times `direction`
    arrival=("n",),  # the step at which each variable meets its bound
    trial=("n",),
    ray=("n",),
)


@step
def clip(w: Block, j: int, x: Lanes) -> Lanes:
    return minimum(w.upper[j], maximum(w.lower[j], x))


@step
def is_inside(w: Block, j: int, x: Lanes) -> Mask:
    return (x > w.lower[j]) & (x < w.upper[j])


@step
def bound_multiplier(w: Block, j: int, x: Lanes, slope: Lanes) -> Lanes:
    """It takes up a slope that leads out of the box."""
    held = ((slope > 0.0) & (x <= w.lower[j])) | ((slope < 0.0) & (x >= w.upper[j]))
    return where(held, -slope, 0.0)


@step
def sweep(w: Block, step_size: Vector) -> None:
    """Minimise over each variable in turn. It finds most active bounds, and costs little."""
    for tile in range(w.n >> 2):
        j = 4 * tile
        a, b, c, d = four_dots(w.P, j, w.x, w.n)
        move = _relax(w, step_size, j, a)
        b, c, d = b + move * w.P[j, j + 1], c + move * w.P[j, j + 2], d + move * w.P[j, j + 3]
        move = _relax(w, step_size, j + 1, b)
        c, d = c + move * w.P[j + 1, j + 2], d + move * w.P[j + 1, j + 3]
        _relax(w, step_size, j + 3, d + _relax(w, step_size, j + 2, c) * w.P[j + 2, j + 3])
    for j in range(w.n & -4, w.n):
        _relax(w, step_size, j, dot(w.P[j], w.x, w.n))


@step
def _relax(w: Block, step_size: Vector, j: int, product: Lanes) -> Lanes:
    """Move x[j], given entry j of Px. Returns how far it went."""
    old = w.x[j]
    new = clip(w, j, old - step_size[j] * w.q[j] - step_size[j] * product)
    w.x[j] = new
    return new - old


@step
def cauchy_step(w: Block, lanes: Mask) -> Mask:
    """Go to the first minimiser on the projected steepest-descent path, in scaled variables."""
    for j in range(w.n):
        w.direction[j] = -w.gradient[j] * w.col_scale[j] * w.col_scale[j]
    return follow_path(w, lanes, lanes)


@step(inline=False)
def follow_path(w: Block, lanes: Mask, bending: Mask) -> Mask:
    """`search_path` for the block's own cost."""
    return search_path(w, w.x, w.gradient, _set_Hd, _turn, lanes, bending)


@step
def _set_Hd(w: Block) -> None:
    times(w.Hd, w.P, w.direction, w.n, w.n)


@step
def _turn(w: Block, variable: Lanes, rate: Lanes) -> None:
    for j in range(w.n):
        w.Hd[j] -= rate * pick(w.P, (variable, j))


@step
def search_path(
    w: Block, x: Vector, gradient: Vector, set_Hd: Any, turn: Any, lanes: Mask, bending: Mask
) -> Mask:
    """Descend along `direction`, past the bounds that it meets in the `bending` lanes.

    `x` has an entry for every constraint. The Hessian comes as two steps: `set_Hd` multiplies
    `direction` by it, and `turn` updates that product once a variable has lost its rate. Returns
    the lanes where the cost falls for ever. Their direction is left in `ray`.
    """
    _find_arrivals(w, x, lanes)
    set_Hd(w)
    endless, elapsed = lanes & False, splat(w, 0.0)
    while True:
        slope, curve, end, first = _survey(w, gradient)
        lanes &= (slope < 0.0) | ((slope <= 0.0) & (curve < 0.0))
        length = minimum(where(curve > 0.0, -slope / curve, inf), end - elapsed)
        # Round-off must not stretch a step: in a flat valley it would lead as far as any bound.
        if not w.has_rows and some(lanes & (length > 1.0) & (curve >= 0.0)):
            level = (curve >= 0.0) & (-slope <= _slope_noise(w))
            length = where(level, minimum(length, 1.0), length)
        if some(lanes & (length == inf)):
            endless |= lanes & (length == inf)
            copy_where(lanes & (length == inf), w.ray, part(w.direction, w.rows), w.n)
        lanes &= length < inf
        arrived = lanes & (length >= end - elapsed)
        length, first = where(lanes, length, 0.0), where(arrived, first, -1.0)
        elapsed += length
        add_multiple(gradient, length, w.Hd, w.constraints)
        stopped = _advance(w, x, length, first)
        lanes = arrived & bending
        if not some(lanes):
            return endless
        turn(w, maximum(first, 0.0), stopped)


@step
def _find_arrivals(w: Block, x: Vector, lanes: Mask) -> None:
    """Also removes from `direction` whatever points out of the box."""
    for j in range(w.constraints):
        rate = w.direction[j]
        time = (where(rate > 0.0, w.upper[j], w.lower[j]) - x[j]) / rate
        moves = lanes & (time > 0.0) & (abs(rate) > 0.0)
        w.direction[j], w.arrival[j] = where(moves, rate, 0.0), where(moves, time, inf)


@step
def _survey(w: Block, gradient: Vector) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The path's slope and curvature, where its segment ends, and the variable that ends it."""
    slope = curve = size = first = splat(w, 0.0)
    end = splat(w, inf)
    for j in range(w.constraints):
        rate = w.direction[j]
        slope, curve = slope + rate * gradient[j], curve + rate * w.Hd[j]
        if j >= w.rows:
            size += rate * rate * abs(w.P[j - w.rows, j - w.rows])
        first, end = where(w.arrival[j] < end, j, first), minimum(w.arrival[j], end)
    return slope, where(abs(curve) <= FLAT * size, 0.0, curve), end, first


@step
def _slope_noise(w: Block) -> Lanes:
    """The round-off in the cost's slope along `direction`. P's diagonal bounds its entries."""
    linear = moved = size = splat(w, 0.0)
    for j in range(w.n):
        rate, root = abs(w.direction[j]), where(w.P[j, j] > 0.0, w.row_scale[j], 0.0)
        linear += rate * abs(w.q[j])
        moved, size = moved + rate * root, size + abs(w.x[j]) * root
    return ROUND_OFF * (linear + moved * size)


@step
def _advance(w: Block, x: Vector, length: Lanes, arriving: Lanes) -> Lanes:
    """Move, and stop the arriving variable on its bound. Returns the rate that it had."""
    stopped = splat(w, 0.0)
    for j in range(w.constraints):
        here, rate = arriving == j, w.direction[j]
        bound = where(rate > 0.0, w.upper[j], w.lower[j])
        x[j] = where(here, bound, clip(w, j, x[j] + length * rate))
        stopped = where(here, rate, stopped)
        w.direction[j], w.arrival[j] = where(here, 0.0, rate), where(here, inf, w.arrival[j])
    return stopped


@step
def face_direction(w: Block, opening: Mask) -> Mask:
    """Newton's direction for the variables inside their bounds, or one of negative curvature.

    In the `opening` lanes, a variable that the gradient takes off its bound counts as inside.
    Returns the lanes where the face curves down.
    """
    for j in range(w.n):
        x, slope = w.x[j], where(opening, w.gradient[j], 0.0)
        inside = ((x > w.lower[j]) | (slope < 0.0)) & ((x < w.upper[j]) | (slope > 0.0))
        w.shift[j] = where(inside, w.damping * w.row_scale[j] * w.row_scale[j], inf)
        w.direction[j] = -w.gradient[j]
    failed = linalg.factor(w, w.V, w.inverse, w.P, w.shift, w.work_1, w.n)
    linalg.substitute_forward(w.direction, w.V, w.inverse, w.n)
    concave = failed < w.n
    # Back substitution from the first failed pivot gives a direction with that curvature.
    for j in range(w.n if some(concave) else 0):
        w.direction[j] = where(concave, where(failed == j, 1.0, 0.0), w.direction[j])
        w.inverse[j] = where(concave & (failed <= j), 0.0, w.inverse[j])
    linalg.substitute_back(w.direction, w.V, w.inverse, w.n)
    if some(concave):
        sign = where(concave & (dot(w.direction, w.gradient, w.n) > 0.0), -1.0, 1.0)
        rescale(w.direction, sign, w.n)
    return concave


@step
def try_projected_step(w: Block, lanes: Mask) -> tuple[Mask, Mask]:
    """Take the whole of `direction`, clipped to the box, where that lowers the cost.

    Returns the lanes that moved, and those of them that needed no clipping.
    """
    whole = lanes
    for j in range(w.n):
        free = w.x[j] + w.direction[j]
        w.trial[j] = clip(w, j, free)
        whole &= w.trial[j] == free
    gradient, change = w.work_1, splat(w, 0.0)
    times(gradient, w.P, w.trial, w.n, w.n)
    for j in range(w.n):
        gradient[j] += w.q[j]
        change += (w.gradient[j] + gradient[j]) * (w.trial[j] - w.x[j])
    moved = whole | (lanes & (change < 0.0))
    for j in range(w.n):
        w.x[j] = where(moved, w.trial[j], w.x[j])
        w.gradient[j] = where(moved, gradient[j], w.gradient[j])
    return moved, whole


@step
def go_to_first_bound(w: Block, lanes: Mask) -> Mask:
    """Along a Newton `direction` that leaves the box. Returns the lanes that cannot move."""
    length = splat(w, 1.0)
    for j in range(w.n):
        rate = w.direction[j]
        beyond = w.trial[j] != w.x[j] + rate
        w.arrival[j] = time = where(beyond, (w.trial[j] - w.x[j]) / rate, inf)
        length = minimum(time, length)
    for j in range(w.n):
        x = where(w.arrival[j] == length, w.trial[j], clip(w, j, w.x[j] + length * w.direction[j]))
        w.x[j] = where(lanes, x, w.x[j])
    set_gradient(w)
    return lanes & ~(length > 0.0)
