"""The two phases of the primal method, and the verdicts that end them. Width 1 only."""

from math import inf

from ..block.load import load_start
from ..compiler.jit import step
from ..cones.intervals import is_crossed, snap_to_bounds
from ..contract import codes
from ..contract.tolerances import CERTIFICATE, MARGIN, ROUND_OFF
from ..deadline import cut_short
from ..linalg import absolute_dot, add_multiple, fill, largest, values_at
from ..simd import Block, maximum, sqrt
from ..verdicts import verify
from . import null_space, scaled_copy, steps
from .null_space import find_multipliers, hold, newton_direction, whole_multiplier
from .saddles import report_ray
from .scaled_copy import compensated_quadratic, meets_rows_closely, recentre
from .steps import ENDLESS, SATISFIED, STATIONARY, STOPPED, allowance, descend, measure, restore

MATRICES = dict(convex=int, **scaled_copy.MATRICES)
SCRATCH = scaled_copy.SCRATCH | null_space.SCRATCH | steps.SCRATCH

#: `accuracy`, `flatness` and `cautious` for each attempt, which starts afresh from the last point.
_ATTEMPTS = (
    (5e-14, 1e-10, True),
    (5e-14, 1e-10, True),
    (5e-14, 1e-12, True),
    (5e-14, 5e-14, False),
    (2e-15, 2e-15, False),
    (1e-12, 1e-12, False),
    (1e-16, 1e-16, False),
)
#: Refinement has settled when a round changes the answer by the first share. From half of its
#: rounds on, the second will do.
_ROUNDS, _SETTLED, _NEARLY_SETTLED = 10, 1e-9, 1e-5
#: With a pivot this far below the largest curvature, small residuals say little about x.
_WEAK_PIVOT = 1e-8


@step
def start(w: Block) -> bool:
    """Returns False for input that only `diagnose` can speak about."""
    load_start(w)
    if w.job.retry and w.convex:  # the start may be where another method went astray
        fill(w.x, 0.0, w.n)
    fill(w.z, 0.0, w.constraints)
    verify.evaluate(w)
    verify.set_objective(w)
    sound = abs(w.objective) < inf
    for i in range(w.constraints):
        sound &= (w.lower[i] < inf) & (w.upper[i] > -inf) & (abs(w.value[i]) < inf)
        sound &= not is_crossed(w, i)
    return sound


@step(inline=False)
def minimise(w: Block) -> bool:
    """From `x`. Returns whether `x` and `z` are verified as stationary, or may set a status."""
    w.flat_share = ROUND_OFF
    for attempt, settings in enumerate(_ATTEMPTS):
        w.accuracy, w.flatness, w.cautious = settings
        _hold_equalities(w)
        w.may_widen = attempt == 0
        for _ in range(_ROUNDS):
            if not _run_phases(w):
                if w.status == codes.MAX_ITER and (attempt > 0 or steps.follows_bland(w)):
                    w.cause = codes.STALLED
                return False
            passed = conclude(w)
            if not w.centred and passed and (attempt > 0 or _is_well_determined(w)):
                return True
            share = _SETTLED if 2 * w.centred < _ROUNDS else _NEARLY_SETTLED
            terms = maximum(w.all_terms, w.curvature * w.extent)
            small = w.peak <= share * w.extent and (w.slope_size <= share * terms or terms == 0.0)
            if w.centred and small:
                if passed:
                    return True
                break
            _publish(w, 0.0)
            recentre(w)
            w.may_widen = False
            restore(w)
    return False


@step
def finds_ray_without_shift(w: Block) -> bool:
    """Descend once as if the curvature that made P convex were not there."""
    w.accuracy, w.flatness, w.cautious = _ATTEMPTS[0][0], sqrt(w.regularised), True
    w.flat_share, w.may_widen = 2.0 * w.regularised, False
    _hold_equalities(w)
    return not _run_phases(w)


@step(inline=False)
def _run_phases(w: Block) -> bool:
    """Returns False if they ended with a status."""
    outcome = _find_feasible_point(w)
    if outcome == SATISFIED:
        w.target = -1
        steps.free_curved_directions(w)
        outcome = descend(w)
        steps.release_unmet(w)
    if outcome == STOPPED:
        fill(w.multiplier, 0.0, w.n)
        _publish(w, 0.0)
        return False
    return not (w.status == codes.INFEASIBLE or (outcome == ENDLESS and _is_unbounded(w)))


@step
def _is_well_determined(w: Block) -> bool:
    """Whether refinement could not visibly change an answer that has passed."""
    for k in range(w.free):
        if w.F[k, k] * w.F[k, k] < _WEAK_PIVOT * w.curvature:
            return False
    for j in range(w.n):
        if ROUND_OFF * w.slope_size > w.job.tol * w.scale[j]:
            return False
    return True


@step(inline=False)
def _hold_equalities(w: Block) -> None:
    scaled_copy.scale_vectors(w)
    w.peak = largest(w.point, w.n)
    null_space.reset(w)
    for i in range(w.live):
        if w.low[i] == w.high[i] and not cut_short(w):
            hold(w, i, 1.0, 1e-7)  # a nearly dependent one stays an ordinary constraint
    restore(w)


@step
def _find_feasible_point(w: Block) -> int:
    """Phase I: remove the worst violation and keep every met constraint, until none is left.

    A violation that cannot be removed gives a certificate, or else is within the tolerance.
    """
    excused = 0.0
    for _ in range(2 * w.live + 1):
        values_at(w, w.level, w.N, w.point)
        worst, w.target = maximum(4.0 * allowance(w), excused), -1
        for i in range(w.live):
            miss = steps.violation(w, i)
            if miss > maximum(worst, w.leeway[i]) and w.side[i] == 0.0:
                worst, w.target, w.target_side = miss, i, 1.0 if w.level[i] > w.high[i] else -1.0
        if w.target < 0:
            break
        w.free = 0
        outcome = descend(w)
        if outcome == STOPPED or (outcome == STATIONARY and _is_infeasible(w)):
            return outcome
        if outcome != SATISFIED and not (outcome == STATIONARY and _share_miss(w)):
            excused = maximum(excused, 2.0 * steps.violation(w, w.target))
    return SATISFIED


@step
def _is_infeasible(w: Block) -> bool:
    find_multipliers(w, w.slope, 3)
    for noise in (10.0 * ROUND_OFF, 0.1 * CERTIFICATE, 0.0):
        _publish_point(w, 0.0)
        _publish_multipliers(w, noise * maximum(largest(w.multiplier, w.held), 1.0))
        w.z[w.target] = w.target_side * w.row_factor[w.target]
        if verify.proves_infeasible(w, w.z):
            w.status = codes.INFEASIBLE
            return True
    return False


@step
def _share_miss(w: Block) -> bool:
    """Move the rows of a failed certificate to meet, if the target alone may not miss by so much.

    Each gives way by the same share of its allowance, which is in `value_size`. Before `recentre`
    the miss may be the method's own round-off.
    """
    i, miss = w.target, steps.violation(w, w.target)
    excused = i < w.rows and miss <= MARGIN * w.value_size[i] * w.row_factor[i]
    room = absolute_dot(w.z, w.value_size, w.rows)
    if excused or not (w.centred and 10.0 * allowance(w) < miss <= room):
        return False
    for k in range(w.rows):
        if w.z[k] != 0.0:
            move = (miss if w.z[k] > 0.0 else -miss) / room * w.value_size[k] * w.row_factor[k]
            w.low[k], w.high[k] = w.low[k] + move, w.high[k] + move
    w.shared = True
    restore(w)
    return True


@step
def _is_unbounded(w: Block) -> bool:
    restore(w)
    fill(w.multiplier, 0.0, w.n)
    for point_noise in (0.0, 10.0 * ROUND_OFF):
        _publish(w, point_noise)
        if verify.feasible(w) and report_ray(w, w.direction, w.scale, w.convex != 0):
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
        passed = w.centred != 0 and verify.optimal_by_all_terms(w, w.job.tol, True, True)
        if passed and meets_rows_closely(w):
            w.objective = 0.5 * compensated_quadratic(w, w.x, 2.0)
            return True
        if not w.centred and verify.optimal(w, w.job.tol, True):
            return True
    return False


@step(inline=False)
def _publish(w: Block, noise: float) -> None:
    _publish_point(w, noise * (w.peak + w.extent))
    _publish_multipliers(w, noise * maximum(w.slope_size, w.curvature * w.peak))
    snap_to_bounds(w)
    verify.evaluate(w)
    verify.set_objective(w)


@step
def _publish_point(w: Block, noise: float) -> None:
    for j in range(w.n):
        i, x = w.rows + j, w.anchor[j] + w.point[j] * w.scale[j]
        x = x if abs(x) > noise * w.scale[j] else 0.0
        w.x[j] = x if w.side[i] == 0.0 else w.upper[i] if w.side[i] > 0.0 else w.lower[i]


@step
def _publish_multipliers(w: Block, noise: float) -> None:
    fill(w.z, 0.0, w.constraints)
    for k in range(w.held):
        i, multiplier = int(w.active[k]), whole_multiplier(w, k)
        if (w.side[i] * multiplier if w.low[i] < w.high[i] else abs(multiplier)) > noise:
            w.z[i] = w.multiplier[k] * w.row_factor[i] + (w.base[i] if w.target < 0 else 0.0)
