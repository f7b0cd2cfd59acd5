"""The primal active-set method's iteration (Nocedal and Wright, section 16.5). Width 1 only."""

from math import inf

from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract.tolerances import ROUND_OFF
from ..deadline import cut_short
from ..linalg import (
    absolute_dot,
    add_multiple,
    copy,
    dot,
    fill,
    largest,
    rescale,
    set_abs,
    set_product,
    values_at,
)
from ..linalg.orthogonal import norm, solve_lower
from ..simd import Block, maximum, minimum, part
from . import null_space
from .scaled_copy import compensated_quadratic

SCRATCH = dict(
    target=int,  # the violated constraint that Phase I is reducing, or -1 in Phase II
    may_widen=int,  # whether the next long stall is to be broken by relaxing the constraints
    stalls=int,  # steps since the last that got anywhere
    cautious=int,  # whether to hold a far, nearly parallel constraint without going to it
    target_side=(),
    accuracy=(),  # a violation, slope or multiplier below this share of its scale is noise
    flatness=(),  # a direction of zero curvature is not followed for a slope below this share
    peak=(),  # the largest that `point` has been
    slope_size=(),
    slope=("n",),  # the gradient of the phase's cost
    level=("constraints",),  # the scaled rows at `point`
    rate=("constraints",),  # and along `direction`
    ray=("n",),
)

# How a descent ends.
STATIONARY, SATISFIED, ENDLESS, STOPPED = range(4)

#: After this many stalls, and as many as there are variables, Bland's rule takes over.
_PATIENCE = 10
#: A row whose rate is below this many times `accuracy` is parallel to the step.
_PARALLEL = 100.0
#: A slope this much smaller than a wrong multiplier is a long way round: release first.
_GENTLE = 1e-3
#: A row met at a smaller angle than this, this many times further out than `point`, is suspect.
_GRAZING, _FAR = 1e-5, 1e3
#: Ties are broken by moving bounds about this share of the problem's size.
_WIDENING = 1e-7
#: Compensated sums are trusted to `accuracy` times this share of their terms.
_COMPENSATED = 1e-11
#: A slope that may be round-off in the data is followed for this many times the size of x, and
#: in this many rounds of refinement.
_NEAR, _EAGER_ROUNDS = 30.0, 7


@step(inline=False)
def descend(w: Block) -> int:
    """Lower the phase's cost until it is least, keeping every constraint that is met.

    Invariant: the active constraints are independent, and `point` lies on them.
    """
    settled, w.stalls, shortened = False, 0, 0
    while True:
        measure(w)
        if w.may_widen and follows_bland(w):
            _widen_limits(w)
        curved = True
        if settled or not w.free:
            steepness = _find_slope(w)
            if steepness <= _GENTLE * w.slope_size and _release_worst(w, steepness / _GENTLE):
                continue
            sloping = steepness > 0.0
            curved = sloping and _open_direction(w)
            if not (curved or (sloping and shortened < 2 * w.n and _is_worth_following(w))):
                if not (sloping and _release_worst(w, 0.0)):
                    return STATIONARY
                continue
        if not count_iteration(w, True):
            return STOPPED
        if curved:
            free_curved_directions(w)
            null_space.newton_direction(w, w.slope)
        length, blocking = ratio_test(w, 1.0 if curved else inf)
        bottom = inf if curved else _near_bottom(w)
        if bottom < length:
            length, blocking, shortened = bottom, -1, shortened + 1
        if length == inf:
            return ENDLESS
        advance(w, 0.0 if _is_far_and_grazing(w, length, blocking) else length, blocking)
        if blocking >= 0 and blocking == w.target:
            return SATISFIED
        settled = blocking < 0


@step(inline=False)
def measure(w: Block) -> None:
    """Set `level` and `slope`, and the size of the slope's terms."""
    values_at(w, w.level, w.N, w.point)
    if w.target >= 0:
        fill(w.slope, 0.0, w.n)
        null_space.add_row(w, w.slope, w.target, w.target_side)
        w.slope_size = 1.0
        return
    copy(w.slope, w.cost, w.n)
    w.slope_size = maximum(largest(w.cost, w.n), _COMPENSATED * w.all_terms)
    set_abs(w.spare, w.point, w.n)
    for j in range(w.n if w.curvature > 0.0 else 0):
        w.slope[j] += dot(w.H[j], w.point, w.n)
        w.slope_size = maximum(absolute_dot(w.H[j], w.spare, w.n), w.slope_size)


@step
def _slope_noise(w: Block) -> float:
    """It grows while the method stalls, since chasing round-off is one way to cycle."""
    return w.accuracy * w.slope_size * (1.0 + (w.stalls // (w.n + _PATIENCE)) ** 3)


@step
def _find_slope(w: Block) -> float:
    """Turn the pseudo-constraints so that the first carries all their slope, and return it."""
    for j in range(w.free, w.n - w.held):
        w.parts[j] = dot(w.Q[j], w.slope, w.n)
    steepness = norm(part(w.parts, w.free), w.n - w.held - w.free)
    if not steepness > _slope_noise(w):
        return 0.0
    for j in range(w.free + 1, w.n - w.held):
        null_space.gather(w, w.free, j)
    return steepness


@step
def _open_direction(w: Block) -> bool:
    """Free the first pseudo-constraint, or failing that point `direction` downhill along it."""
    if w.target >= 0:
        copy(w.direction, w.Q[w.free], w.n)
    elif null_space.try_to_free(w):
        return True
    if dot(w.direction, w.slope, w.n) > 0.0:
        rescale(w.direction, -1.0, w.n)
    return False


@step
def _is_worth_following(w: Block) -> bool:
    """A barely sloping valley can lead so far that more is lost to round-off than was gained."""
    slope, size = dot(w.direction, w.slope, w.n), largest(w.direction, w.n)
    if w.target >= 0 or not w.centred:
        return slope < -w.flatness * size * (largest(w.cost, w.n) if w.target < 0 else 1.0)
    terms = absolute_dot(w.direction, w.terms, w.n)
    if slope < -w.flatness * terms - ROUND_OFF * size * w.free_terms:
        return True
    length = minimum(ratio_test(w, inf)[0], _near_bottom(w))
    visible = w.centred <= _EAGER_ROUNDS and -slope * maximum(length, w.extent / size) > w.job.tol
    return length * size <= _NEAR * w.extent and (visible or slope < -ROUND_OFF * terms)


@step(inline=False)
def _near_bottom(w: Block) -> float:
    """Where a flat direction turns uphill after all. Far away, that is round-off in P."""
    if not w.centred or w.target >= 0:
        return inf
    set_product(w.spare, w.direction, w.scale, w.n)
    curve = compensated_quadratic(w, w.spare, 0.0)  # which plain sums could not resolve
    length = -dot(w.direction, w.slope, w.n) / curve if curve > 0.0 else inf
    return length if length * largest(w.direction, w.n) <= _NEAR * w.extent else inf


@step
def free_curved_directions(w: Block) -> None:
    while w.free + w.held < w.n and not cut_short(w) and null_space.try_to_free(w):
        pass


@step
def follows_bland(w: Block) -> bool:
    """Choosing the lowest index, both to add and to release, cannot cycle."""
    return w.stalls > w.n + _PATIENCE


@step
def _widen_limits(w: Block) -> None:
    """Where far more constraints meet than there are variables, Bland's rule takes for ever.

    Each inequality moves out by its own small amount. `recentre` puts them back.
    """
    size = largest(w.point, w.n) + (violation(w, w.target) if w.target >= 0 else 0.0)
    size, spread = _WIDENING * (size if size > 0.0 else 1.0), 1.0
    for i in range(w.live):
        spread += 0.618034 if spread < 1.381966 else -0.381966  # evenly over 1 to 2
        if w.side[i] == 0.0 and w.low[i] < w.high[i]:
            w.low[i], w.high[i] = w.low[i] - spread * size, w.high[i] + spread * size
    w.may_widen = w.stalls = 0


@step(inline=False)
def _release_worst(w: Block, least: float) -> bool:
    """Release the constraint whose multiplier has the wrong sign by most, if by over `least`."""
    if least > 0.0 and follows_bland(w):
        return False
    null_space.find_multipliers(w, w.slope, 1)
    noise, best, leaving = maximum(least, _slope_noise(w)), -inf, -1
    for k in range(w.held):
        i = int(w.active[k])
        wrong = -w.side[i] * null_space.whole_multiplier(w, k)
        score = -w.active[k] if follows_bland(w) else wrong
        if wrong > noise and w.low[i] < w.high[i] and score > best:
            best, leaving = score, k
    if leaving >= 0:
        null_space.release(w, leaving)
    return leaving >= 0


@step
def _is_far_and_grazing(w: Block, length: float, blocking: int) -> bool:
    """Such a constraint may block only by round-off, and out there round-off would hide the cost.

    It is held where the point is, as one more pseudo-constraint.
    """
    if blocking < 0 or w.target >= 0 or not w.cautious:
        return False
    size = largest(w.direction, w.n)
    far = _FAR * (largest(w.point, w.n) + w.extent)
    return abs(w.rate[blocking]) < _GRAZING * size and length * size > far


@step
def release_unmet(w: Block) -> None:
    """Let go of the active constraints that were held from afar."""
    values_at(w, w.level, w.N, w.point)
    for k in range(w.held - 1, -1, -1):
        i = int(w.active[k])
        room = w.high[i] - w.level[i] if w.side[i] > 0.0 else w.level[i] - w.low[i]
        if room > _PARALLEL * w.accuracy * w.peak:
            null_space.release(w, k)


@step
def violation(w: Block, i: int) -> float:
    return maximum(w.level[i] - w.high[i], w.low[i] - w.level[i])


@step
def allowance(w: Block) -> float:
    """The violation that counts as none."""
    return w.accuracy * largest(w.point, w.n)


@step
def _room(w: Block, i: int, parallel: float, slack: float) -> float:
    """How far constraint i's row can go in the sense of its rate."""
    rate, level = w.rate[i], w.level[i]
    if w.side[i] != 0.0:
        return inf
    if i == w.target:
        return level - w.high[i] if w.target_side > 0.0 else w.low[i] - level
    unmet = w.target >= 0 and violation(w, i) > 4.0 * slack
    if unmet or not abs(rate) > parallel:
        return inf
    return w.high[i] - level if rate > 0.0 else level - w.low[i]


@step(inline=False)
def ratio_test(w: Block, longest: float) -> tuple[float, int]:
    """The step to take, and the constraint that ends it or -1.

    Of the constraints met within round-off of the first, the most head-on is chosen (Harris, 1973).
    """
    values_at(w, w.rate, w.N, w.direction)
    parallel = _PARALLEL * w.accuracy * norm(w.direction, w.n)
    slack, furthest = allowance(w), longest
    for i in range(w.live):
        room = maximum(0.0, _room(w, i, parallel, slack) + slack)
        furthest = minimum(room / abs(w.rate[i]), furthest)
    if not furthest < longest:
        return longest, -1
    length, blocking, steepest = longest, -1, 0.0
    for i in range(w.live):
        rate = abs(w.rate[i])
        ratio = maximum(0.0, _room(w, i, parallel, slack)) / rate
        margin = 1e3 if follows_bland(w) else 1.0  # even Bland must not pick a tiny pivot
        if ratio <= furthest and (i == w.target or rate > margin * steepest):
            length, blocking, steepest = ratio, i, inf if i == w.target else rate
    return length, blocking


@step(inline=False)
def advance(w: Block, length: float, blocking: int) -> None:
    # A long step along a level valley gets no further than a step of zero.
    gain = -length * dot(w.direction, w.slope, w.n)
    w.stalls = 0 if gain > _PARALLEL * allowance(w) * w.slope_size else w.stalls + 1
    add_multiple(w.point, length, w.direction, w.n)
    w.peak = maximum(largest(w.point, w.n), w.peak)
    if blocking >= 0:
        side = w.target_side if blocking == w.target else 1.0 if w.rate[blocking] > 0.0 else -1.0
        null_space.hold(w, blocking, side, 0.0)


@step(inline=False)
def restore(w: Block) -> None:
    """Put `point` back on the working set. A miss of pure round-off stays, lest it be magnified."""
    values_at(w, w.level, w.N, w.point)
    set_abs(w.spare, w.point, w.n)
    for k in range(w.held):
        i = int(w.active[k])
        miss = w.level[i] - (w.high[i] if w.side[i] > 0.0 else w.low[i])
        terms = absolute_dot(w.N[i], w.spare, w.n) if i < w.rows else abs(w.level[i])
        w.parts[k] = miss if abs(miss) > ROUND_OFF * terms else 0.0
    solve_lower(w.parts, w.L, w.held)  # the least move that cancels those misses
    for k in range(w.held):
        add_multiple(w.point, -w.parts[k], w.Q[w.n - 1 - k], w.n)
    w.peak = maximum(largest(w.point, w.n), w.peak)
