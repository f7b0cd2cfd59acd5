"""The two phases of the primal method, and the verdicts that end them. Width 1 only."""

from math import inf

from ..block.load import load_start
from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import CERTIFICATE, ROUND_OFF
from ..linalg import add_multiple, fill, largest
from ..simd import Block, maximum, minimum
from ..verdicts.verify import (
    evaluate,
    feasible,
    optimal,
    proves_infeasible,
    set_objective,
    snap_to_bounds,
)
from . import null_space, scaled_copy, steps
from .null_space import find_multipliers, hold, member_at, newton_direction
from .saddles import report_ray
from .steps import (
    ENDLESS,
    MENDED,
    STATIONARY,
    STOPPED,
    allowance,
    descend,
    free_curved_directions,
    measure,
    release_unmet,
    restore,
    rows_at,
)

MATRICES = dict(convex=int, **scaled_copy.MATRICES)
SCRATCH = scaled_copy.SCRATCH | null_space.SCRATCH | steps.SCRATCH

#: `fineness`, `flatness` and `cautious` for each attempt, which starts afresh from the last point.
_ATTEMPTS = (
    (5e-14, 1e-10, 1.0),
    (5e-14, 1e-10, 1.0),
    (5e-14, 1e-12, 1.0),
    (5e-14, 5e-14, 0.0),
    (2e-15, 2e-15, 0.0),
    (1e-12, 1e-12, 0.0),
    (1e-16, 1e-16, 0.0),
)


@step
def start(w: Block) -> bool:
    """Returns False for input that only `diagnose` can speak about."""
    load_start(w)
    if w.job.retry and w.convex:  # the start may be where another method went astray
        fill(w.x, 0.0, w.n)
    fill(w.z, 0.0, w.limits)
    scaled_copy.scale_vectors(w)
    evaluate(w)
    set_objective(w)
    sound = abs(w.objective) < inf
    for i in range(w.limits):
        apart = w.lower[i] - w.upper[i] > w.job.tol * abs(w.upper[i])
        sound &= (w.lower[i] < inf) & (w.upper[i] > -inf) & (abs(w.value[i]) < inf) & ~apart
    for j in range(w.n):
        w.point[j] = minimum(w.high[w.rows + j], maximum(w.low[w.rows + j], w.point[j]))
    return sound


@step(inline=False)
def minimise(w: Block) -> bool:
    """Returns whether `x` and `z` are a verified stationary point. If not, a status may be set."""
    for fineness, flatness, cautious in _ATTEMPTS:
        w.fineness, w.flatness, w.cautious = fineness, flatness, cautious > 0.0
        w.reach = largest(w.point, w.n)
        _hold_equalities(w)
        outcome = _find_feasible_point(w)
        if outcome == MENDED:
            w.target = -1
            free_curved_directions(w)
            outcome = descend(w)
            release_unmet(w)
        if w.status == codes.INFEASIBLE or (outcome == ENDLESS and _is_unbounded(w)):
            return False
        if outcome == STOPPED:
            fill(w.multiplier, 0.0, w.n)
            _publish(w, 0.0)
            return False
        if conclude(w):
            return True
    return False


@step
def _hold_equalities(w: Block) -> None:
    null_space.reset(w)
    for i in range(w.live):
        if w.low[i] == w.high[i]:
            hold(w, i, 1.0, 1e-7)  # a nearly dependent one stays an ordinary limit
    restore(w)


@step
def _find_feasible_point(w: Block) -> int:
    """Phase I: mend the worst violation while keeping the limits that are met, until none is left.

    A violation that cannot be mended gives a certificate, or else is put down to round-off.
    """
    excused = 0.0
    for _ in range(2 * w.live + 1):
        rows_at(w, w.level, w.point)
        worst, w.target = maximum(4.0 * allowance(w), excused), -1
        for i in range(w.live):
            miss = maximum(w.level[i] - w.high[i], w.low[i] - w.level[i])
            if miss > worst and w.side[i] == 0.0:
                worst, w.target, w.target_side = miss, i, 1.0 if w.level[i] > w.high[i] else -1.0
        if w.target < 0:
            break
        outcome = descend(w)
        if outcome == STOPPED or (outcome == STATIONARY and _is_infeasible(w)):
            return outcome
        if outcome != MENDED:
            i = w.target
            excused = maximum(excused, 2.0 * maximum(w.level[i] - w.high[i], w.low[i] - w.level[i]))
    return MENDED


@step
def _is_infeasible(w: Block) -> bool:
    find_multipliers(w, w.slope, 3)
    for noise in (10.0 * ROUND_OFF, 0.1 * CERTIFICATE, 0.0):
        _publish_point(w, 0.0)
        _publish_multipliers(w, noise * maximum(largest(w.multiplier, w.held), 1.0))
        w.z[w.target] = w.target_side * w.shrink[w.target]
        if proves_infeasible(w, w.z):
            w.status = codes.INFEASIBLE
            return True
    return False


@step
def _is_unbounded(w: Block) -> bool:
    restore(w)
    fill(w.multiplier, 0.0, w.n)
    for point_noise in (0.0, 10.0 * ROUND_OFF):
        _publish(w, point_noise)
        if feasible(w) and report_ray(w, w.direction, w.scale, w.spare, w.convex != 0):
            return True
    return False


@step(inline=False)
def conclude(w: Block) -> bool:
    """Refine the point and its multipliers, and verify them: as they are, then rid of round-off."""
    w.target = -1
    for _ in range(2):
        restore(w)
        measure(w)
        newton_direction(w, w.slope)
        length, _ = steps.ratio_test(w, 1.0)
        add_multiple(w.point, length, w.direction, w.n)
    measure(w)
    find_multipliers(w, w.slope, 2)
    for noise in (0.0, 10.0 * ROUND_OFF):
        _publish(w, noise)
        if optimal(w, w.job.tol, True):
            return True
    return False


@step(inline=False)
def _publish(w: Block, noise: float) -> None:
    _publish_point(w, noise * w.reach)
    _publish_multipliers(w, noise * maximum(w.slope_size, w.curvature * w.reach))
    snap_to_bounds(w)
    evaluate(w)
    set_objective(w)


@step
def _publish_point(w: Block, noise: float) -> None:
    for j in range(w.n):
        i, x = w.rows + j, w.point[j] * w.scale[j] if abs(w.point[j]) > noise else 0.0
        w.x[j] = x if w.side[i] == 0.0 else w.upper[i] if w.side[i] > 0.0 else w.lower[i]


@step
def _publish_multipliers(w: Block, noise: float) -> None:
    fill(w.z, 0.0, w.limits)
    for k in range(w.held):
        i, multiplier = member_at(w, k), w.multiplier[k]
        if (w.side[i] * multiplier if w.low[i] < w.high[i] else abs(multiplier)) > noise:
            w.z[i] = multiplier * w.shrink[i]
