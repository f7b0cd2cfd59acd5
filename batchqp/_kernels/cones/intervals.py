"""Intervals: each constraint's `value` lies between `lower` and `upper`, or pays to leave them.

The driver and the verifier ask a cone for the steps from `load_limits` to `precision`, and read
no limit. A multiplier is positive at an upper limit. Every test is written so that NaN fails it.
"""

from math import inf, nan

from ..block.load import load, load_through
from ..block.store import store_vector
from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import (
    HUGE,
    INFINITE,
    MARGIN,
    NOISE_SHARE,
    ORDINARY,
    ROUND_OFF,
    UNIT_ROUND_OFF,
    ZERO_ROW,
)
from ..linalg import fill
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, some, splat, where
from .l1_rows import first_l1_row, merge_l1_multipliers, set_l1_limits

SCRATCH = dict(
    lower=("constraints_1",),
    upper=("constraints_1",),
    soft=("soft_1",),  # linear weights, infinite for a hard constraint
    compliance=("soft_1",),  # 1 / quadratic weight
)


@step
def load_limits(w: Block, first: bool) -> None:
    """Shared ones stay from the `first` block of a call."""
    job, p, rows = w.job, w.job.p, w.rows
    if rows:
        if first or job.b_stride:
            load(w, w.upper, job.b, job.b_stride, p)
            for i in range(p):
                w.lower[i] = w.upper[i]
        if first or job.h_stride:
            _load_limits(w, part(w.upper, p), job.h, job.h_stride, job.m, inf)
        if first or job.h_lower_stride:
            _load_limits(w, part(w.lower, p), job.h_lower, job.h_lower_stride, job.m, -inf)
    if first or job.ub_stride:
        _load_limits(w, part(w.upper, rows), job.ub, job.ub_stride, w.n, inf)
    if first or job.lb_stride:
        _load_limits(w, part(w.lower, rows), job.lb, job.lb_stride, w.n, -inf)
    if w.is_soft:
        _load_weights(w)


@step
def in_cone(w: Block, i: int) -> bool:
    """Whether row i is one of G_cone. Its interval is endless, and its multiplier not ours."""
    return w.has_cones and w.job.p + w.job.m <= i < first_l1_row(w)


@step
def pool(w: Block, sizes: Vector) -> None:
    """Give rows that are in the same units the sum of their sizes. No two intervals are."""


@step
def share_scales(w: Block) -> None:
    """Give such rows one `row_scale`."""


@step
def is_soft_row(w: Block, i: int) -> Mask:
    return w.soft[i] < inf


@step
def has_soft_rows(w: Block) -> bool:
    return w.is_soft and w.job.soft | w.job.soft_quadratic != 0


@step
def store_multipliers(w: Block) -> None:
    job = w.job
    if w.rows:
        store_vector(w, w.z, job.y, job.p)
        store_vector(w, part(w.z, job.p), job.z, job.m)
    if w.is_soft:
        merge_l1_multipliers(w)
    if job.z_box >= 0:
        store_vector(w, part(w.z, w.rows), job.z_box, w.n)


@step(vectorize=True)
def is_met(w: Block, sizes: Vector, tol: Lanes, most: float) -> Mask:
    """Feasibility, and that only an active constraint has a multiplier, of the right sign."""
    passed = splat(w, 0.0) == 0.0
    for i in range(w.live):
        if in_cone(w, i):
            continue
        value, z, allowed = w.value[i], w.z[i], minimum(tol * abs(sizes[i]), most)
        if w.is_soft:
            bought = slack(w, i)
            value, allowed = value - bought, allowed + ROUND_OFF * (_stretch(w, i) + abs(bought))
        above, below = value - w.upper[i], w.lower[i] - value
        # A multiplier turns its side into an equality.
        above, below = where(z > 0.0, abs(above), above), where(z < 0.0, abs(below), below)
        passed &= (above <= allowed) & (below <= allowed)
    return passed


@step
def complementarity(w: Block) -> tuple[Lanes, Lanes, Lanes]:
    """The sum of the rows' misses times their multipliers: beyond noise, and whole for exact data.

    Then what their violations cost at those multipliers. `value_size` must be set.
    """
    gap = error = paid = splat(w, 0.0)
    for i in range(w.rows):
        if in_cone(w, i):
            continue
        z, bought, inexact = w.z[i], slack(w, i) if w.is_soft else 0.0, precision(w, i) > 0.0
        miss = where(z != 0.0, abs(w.value[i] - bought - limit_of(w, i, z)), 0.0)
        beyond = miss - (1.0 if inexact else NOISE_SHARE) * w.value_size[i]
        gap += where(beyond > 0.0, abs(z) * beyond, 0.0)
        error, paid = error + where(inexact, 0.0, abs(z) * miss), paid + abs(z * bought)
    return gap, error, paid


@step
def add_penalties(w: Block) -> None:
    """To `objective`, at `value`. An optimum misses a row by round-off only, unless it pays."""
    for i in range(w.rows if w.is_soft else 0):
        miss = maximum(w.value[i] - w.upper[i], w.lower[i] - w.value[i])
        penalty = miss * (w.soft[i] + 0.5 * miss / w.compliance[i])
        pays = (w.status != codes.SOLVED) | (abs(w.z[i]) >= w.soft[i])
        w.objective += where((miss > 0.0) & (w.soft[i] < inf) & pays, penalty, 0.0)


@step
def support(w: Block, z: Vector) -> tuple[Lanes, Lanes, Lanes]:
    """The most that z'value can be, its terms' size, and a margin of what the rows may miss by."""
    total = terms = margins = splat(w, 0.0)
    for i in range(w.constraints):
        if in_cone(w, i):
            continue
        limit = limit_of(w, i, z[i])
        margin = ROUND_OFF * abs(limit)
        if i < w.rows:  # bounds hold exactly
            least = w.job.tol * minimum(abs(limit), ORDINARY) + 4.0 * precision(w, i) * abs(limit)
            margin += MARGIN * maximum(w.value_size[i], least)
        total, terms = total + z[i] * limit, terms + abs(z[i] * limit)
        margins += abs(z[i]) * margin
        if w.is_soft:
            total = where((z[i] == 0.0) | (w.soft[i] == inf), total, inf)
    return total, terms, margins


@step
def recession(w: Block, rates: Vector, noise: Vector) -> tuple[Mask, Lanes, Lanes]:
    """Whether values may change at these rates for ever, and the slope and curvature of that."""
    passed, slope, curve = splat(w, 0.0) == 0.0, splat(w, 0.0), splat(w, 0.0)
    for i in range(w.constraints):
        rate = rates[i]
        clear = (abs(rate) <= noise[i]) | (rate * limit_of(w, i, rate) == inf)
        if w.is_soft:
            slope += where(clear, 0.0, w.soft[i] * abs(rate))
            curve += where(clear, 0.0, rate * rate / w.compliance[i])
            clear |= w.soft[i] < inf
        passed &= clear
    return passed, slope, curve


@step
def nearest_boundary(w: Block, i: int) -> Lanes:
    return where(w.upper[i] - w.value[i] < w.value[i] - w.lower[i], w.upper[i], w.lower[i])


@step
def suggested_size(w: Block, far: Mask) -> Lanes:
    """The scaled size of x that the limits suggest: those that exclude zero, or that are met.

    Where x is `far` out, a huge limit that would allow zero suggests none.
    """
    size = splat(w, 0.0)
    for i in range(w.live):
        for room in (-w.lower[i], w.upper[i]):
            met = abs(abs(w.value[i]) - abs(room)) < 0.5 * abs(room)
            counts = (room < 0.0) | (met & ((room < HUGE) | ~far))
            size = maximum(where(counts, abs(room) * w.row_scale[i], 0.0), size)
    return size


@step
def find_invalid(w: Block) -> Lanes:
    """The cause for which the limits or weights are refused, or 0."""
    cause = splat(w, 0.0)
    for i in range(w.constraints):
        lower, upper = w.lower[i], w.upper[i]
        bad = (lower != lower) | (upper != upper) | ((abs(upper) == inf) & (i < w.job.p))
        cause = where(bad, codes.BAD_LIMIT + codes.CAUSE_KINDS * i, cause)
    for i in range(w.rows if w.is_soft else 0):
        bad = ~((w.soft[i] >= 0.0) & (w.compliance[i] > 0.0))
        cause = where(bad, codes.BAD_WEIGHT + codes.CAUSE_KINDS * i, cause)
    return cause


@step
def find_empty(w: Block, lanes: Mask) -> Mask:
    """The lanes with a constraint that nothing can meet by itself. Sets their `z` and `cause`."""
    crossed, zero_row, side = splat(w, 0.0), splat(w, -1.0), splat(w, 0.0)
    for i in range(w.constraints):
        lower, upper = w.lower[i], w.upper[i]
        apart = is_crossed(w, i) | (lower == inf) | (upper == -inf)
        crossed = where(apart, codes.CROSSED + codes.CAUSE_KINDS * i, crossed)
        unmet = (w.row_scale[i] == 0.0) & ((upper < -ZERO_ROW) | (lower > ZERO_ROW))
        if w.is_soft:
            unmet &= w.soft[i] == inf
        zero_row = where(unmet, i, zero_row)
        side = where(unmet, where(upper < 0.0, 1.0, -1.0), side)
    lanes &= (crossed > 0.0) | (zero_row >= 0.0)
    # One multiplier cannot stand on both sides, so crossed limits get no certificate.
    for i in range(w.constraints if some(lanes) else 0):
        w.z[i] = where(lanes, where((zero_row == i) & (crossed == 0.0), side, 0.0), w.z[i])
    w.cause = where(lanes, crossed, w.cause)
    return lanes


@step
def largest_limit(w: Block, i: int) -> Lanes:
    lower, upper = abs(w.lower[i]), abs(w.upper[i])
    return maximum(where(lower < inf, lower, 0.0), where(upper < inf, upper, 0.0))


@step
def precision(w: Block, i: int) -> float:
    """The round-off of the types that constraint i came in, or 0 for float64."""
    job = w.job
    rest = job.G_coarseness if i < first_l1_row(w) else job.bound_coarseness
    return UNIT_ROUND_OFF * (job.A_coarseness if i < job.p else rest)


@step
def limit_of(w: Block, i: int, sign: Lanes) -> Lanes:
    """The side of constraint i that a multiplier of this sign belongs to, and 0 for none."""
    return where(sign > 0.0, w.upper[i], where(sign < 0.0, w.lower[i], 0.0))


@step
def is_crossed(w: Block, i: int) -> Mask:
    share = w.job.tol + 2.0 * precision(w, i)
    return w.lower[i] - w.upper[i] > share * abs(w.upper[i])


@step
def snap_to_bounds(w: Block) -> None:
    """Put x exactly within its bounds, and on those that have a multiplier."""
    for j in range(w.job.bounds):
        x, z, lower, upper = w.x[j], w.z[w.rows + j], w.lower[w.rows + j], w.upper[w.rows + j]
        w.x[j] = where((z > 0.0) | (x > upper), upper, where((z < 0.0) | (x < lower), lower, x))


@step
def soft_range(
    lower: Lanes, upper: Lanes, base: Lanes, weight: Lanes, compliance: Lanes
) -> tuple[Lanes, Lanes]:
    """The values at which a soft row is content with its multiplier `base`."""
    low, high = where(base > 0.0, upper, lower), where(base < 0.0, lower, upper)
    linear = compliance == inf
    return where(linear & (base == -weight), -inf, low), where(linear & (base == weight), inf, high)


@step
def slack(w: Block, i: int) -> Lanes:
    """The signed violation of soft row i that its multiplier pays for."""
    z, value, excess = w.z[i], w.value[i], abs(w.z[i]) - w.soft[i]
    over = where(z >= 0.0, maximum(value - w.upper[i], 0.0), 0.0)
    under = where(z <= 0.0, maximum(w.lower[i] - value, 0.0), 0.0)
    beyond = where(z > 0.0, excess, -excess) * w.compliance[i]
    return where(
        excess > 0.0, beyond, where((excess == 0.0) & (w.compliance[i] == inf), over - under, 0.0)
    )


@step
def _stretch(w: Block, i: int) -> Lanes:
    """The size of the terms from which a quadratic row's slack is found."""
    quadratic = (abs(w.z[i]) >= w.soft[i]) & (w.compliance[i] < inf)
    return where(quadratic, abs(w.z[i]) * w.compliance[i], 0.0)


@step
def unlimited(limit: Lanes) -> Lanes:
    return where(abs(limit) >= INFINITE, limit * inf, limit)


@step(inline=False)
def _load_limits(
    w: Block, out: Vector, address: int, stride: int, length: int, absent: float
) -> None:
    if address:
        load_through(w, out, address, stride, length, unlimited)
    else:
        fill(out, absent, length)


@step
def _load_weights(w: Block) -> None:
    """A row is hard, with an infinite `soft`, when either of its weights is infinite."""
    job, p, first = w.job, w.job.p, first_l1_row(w)
    fill(w.soft, inf, w.constraints_1)
    fill(w.compliance, inf, w.constraints_1)
    if job.soft | job.soft_quadratic:
        _load_limits(w, part(w.soft, p), job.soft, job.soft_stride, job.m, 0.0)
        quadratic = part(w.compliance, p)
        _load_limits(w, quadratic, job.soft_quadratic, job.soft_quadratic_stride, job.m, 0.0)
    if job.l1_rows:
        _load_limits(w, part(w.soft, first), job.l1, job.l1_stride, w.n, 0.0)
        _load_limits(w, part(w.upper, first), job.l1_center, job.l1_center_stride, w.n, 0.0)
        set_l1_limits(w)
    for i in range(p, w.rows):
        hard = w.compliance[i] == inf
        # An inactive row's weights are never read, so a bad one must fail the check another way.
        w.q[0] = where((w.soft[i] >= 0.0) & (w.compliance[i] >= 0.0), w.q[0], nan)
        w.soft[i] = where(hard & (w.soft[i] >= 0.0), inf, w.soft[i])
        w.compliance[i] = where(hard, inf, 1.0 / (w.compliance[i] + 0.0))  # + 0.0 mends -0.0
