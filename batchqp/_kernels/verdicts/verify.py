"""The checks behind every verdict. They read the problem as given, never a method's factors.

Each residual is compared with the sizes of its own terms, so rescaling a row, a variable or the
cost changes nothing. Every test is written so that NaN fails it.
"""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import (
    ANNIHILATED,
    CERTIFICATE,
    FIRST_TRY,
    FLAT,
    GAP_FACTOR,
    LOOSEST,
    MARGIN,
    NOISE_SHARE,
    RESOLVED,
    ROUND_OFF,
    WELL_RESOLVED,
    ZERO_ROW,
)
from ..linalg import absolute_dot, copy, dot, fill, largest, times, transposed_times
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, some, splat, where


@step
def strict_tolerance(w: Block) -> float:
    """What an answer must meet before it has been refined."""
    return minimum(w.job.tol, FIRST_TRY)


@step
def snap_to_bounds(w: Block) -> None:
    """Put x exactly within its bounds, and on those that have a multiplier."""
    for j in range(w.job.bounds):
        x, z, lower, upper = w.x[j], w.z[w.rows + j], w.lower[w.rows + j], w.upper[w.rows + j]
        w.x[j] = where((z > 0.0) | (x > upper), upper, where((z < 0.0) | (x < lower), lower, x))


@step
def evaluate(w: Block) -> None:
    """Set `gradient`, `pull` and `value` from `x` and the rows' multipliers."""
    times(w.gradient, w.P, w.x, w.n, w.n)
    for j in range(w.n):
        w.gradient[j] += w.q[j]
    times(w.value, w.C, w.x, w.rows, w.n)
    copy(part(w.value, w.rows), w.x, w.n)
    transposed_times(w.pull, w.C, w.z, w.rows, w.n)


@step
def optimal(w: Block, tol: Lanes, wanted: Mask) -> Mask:
    """The wanted lanes whose `x` and `z` meet the KKT conditions. Call `evaluate` first."""
    # Most answers pass against lower bounds on the sizes, which cost no pass over the matrices.
    passed = _within_limits(w, w.value, tol)
    for j in range(w.n):
        passed &= abs(residual(w, j)) - tol * net_size(w, j) <= 0.0
    if some(wanted & ~passed):
        passed |= _optimal_by_all_terms(w, tol)
    return wanted & passed


@step(inline=False)
def _optimal_by_all_terms(w: Block, tol: Lanes) -> Mask:
    _size_values(w, tol)
    fill(w.gradient_size, 0.0, w.n)
    for i in range(w.rows):
        row, force = w.C[i], abs(w.z[i])
        for j in range(w.n):
            w.gradient_size[j] += abs(row[j]) * force
    closed = _resolves_slope(w, w.gradient_size) & resolves_cost(w, RESOLVED)
    for j in range(w.n):
        w.gradient_size[j] += abs(w.q[j]) + absolute_dot(w.P[j], w.x_size, w.n)
    _add_gradient_noise(w)
    closed &= _gap_closed(w, tol)
    return closed & _stationary(w, tol) & _within_limits(w, w.value_size, tol)


@step(inline=False)
def feasible(w: Block) -> Mask:
    """The lanes whose `x` meets the limits. Call `evaluate` first, with `z` zero."""
    tol = splat(w, w.job.tol)
    _size_values(w, tol)
    return _within_limits(w, w.value_size, tol)


@step
def _size_values(w: Block, tol: Lanes) -> None:
    _size_variables(w)
    for i in range(w.rows):
        size = absolute_dot(w.C[i], w.x_size, w.n)
        w.value_size[i] = where(w.weight[i] == 0.0, ZERO_ROW / tol, size)
    copy(part(w.value_size, w.rows), w.x_size, w.n)


@step
def _size_variables(w: Block) -> None:
    """|x| plus an allowance for noise, which is small both in units and as the user wrote x."""
    plain, in_units = largest(w.x, w.n), splat(w, 0.0)
    for j in range(w.n):
        in_units = maximum(w.coupled[j] * abs(w.x[j]) / w.unit[j], in_units)
    for j in range(w.n):
        w.x_size[j] = abs(w.x[j]) + NOISE_SHARE * minimum(in_units * w.unit[j], plain)


@step
def _add_gradient_noise(w: Block) -> None:
    plain, in_units = largest(w.gradient_size, w.n), splat(w, 0.0)
    for j in range(w.n):
        in_units = maximum(w.coupled[j] * w.gradient_size[j] * w.unit[j], in_units)
    for j in range(w.n):
        w.gradient_size[j] += NOISE_SHARE * minimum(in_units / w.unit[j], plain)


@step
def residual(w: Block, j: int) -> Lanes:
    """Entry j of Px + q + C'z + z_box."""
    return (w.gradient[j] + w.pull[j] if w.has_rows else w.gradient[j]) + w.z[w.rows + j]


@step
def net_size(w: Block, j: int) -> Lanes:
    size = abs(w.q[j]) + abs(w.gradient[j])
    return size + abs(w.pull[j]) if w.has_rows else size


@step
def _stationary(w: Block, tol: Lanes) -> Mask:
    passed = splat(w, 0.0) == 0.0
    for j in range(w.n):
        passed &= abs(residual(w, j)) - tol * w.gradient_size[j] <= 0.0
    return passed


@step
def _gap_closed(w: Block, tol: Lanes) -> Mask:
    """Far along a ray of an unbounded problem, huge terms that cancel would excuse any residual.

    So the residual and the duality gap must also be small beside what is left after cancelling.
    """
    gap = size = terms = worst = net = splat(w, 0.0)
    for j in range(w.n):
        left, x = net_size(w, j), w.x[j]
        gap, size = gap + residual(w, j) * x, size + left * abs(x)
        terms += w.gradient_size[j] * abs(x)
        beyond_noise = abs(residual(w, j)) - 4.0 * ROUND_OFF * w.gradient_size[j]
        worst = maximum(beyond_noise * w.unit[j], worst)
        net = maximum((GAP_FACTOR * abs(w.q[j]) + left) * w.unit[j], net)
    gap = abs(gap)
    for i in range(w.rows):
        z, value = w.z[i], w.value[i] - slack(w, i) if w.is_soft else w.value[i]
        noise = NOISE_SHARE * tol * w.value_size[i]
        miss = abs(value - where(z > 0.0, w.upper[i], w.lower[i])) - noise
        gap += where((z != 0.0) & (miss > 0.0), abs(z) * miss, 0.0)
    return (gap <= GAP_FACTOR * tol * size + ROUND_OFF * terms) & (worst <= tol * net)


@step
def _resolves_slope(w: Block, forces: Vector) -> Mask:
    """Rows opposed to within round-off meet far away, with forces whose round-off hides q."""
    force = slope = splat(w, 0.0)
    for j in range(w.n):
        force = maximum(forces[j] * w.unit[j], force)
        slope = maximum((abs(w.q[j]) + abs(w.gradient[j])) * w.unit[j], slope)
    return (RESOLVED * force <= slope) | (largest(w.q, w.n) == 0.0)


@step(inline=False)
def resolves_cost(w: Block, share: float) -> Mask:
    """Far along a flat direction, round-off hides the cost. It must be a `share` of x'Px's terms.

    A cost that rightly cancels is given the size that q and the limits that are met suggest.
    """
    size = slope = terms = linear = quadratic = reach = splat(w, 0.0)
    for j in range(w.n):
        size = maximum(abs(w.x[j] * w.P[j, j]) * w.unit[j], size)
        slope, terms = maximum(abs(w.q[j]) * w.unit[j], slope), terms + abs(w.q[j] * w.x[j])
        linear, quadratic = linear + w.q[j] * w.x[j], quadratic + (w.gradient[j] - w.q[j]) * w.x[j]
    for i in range(w.live):
        for limit in (w.lower[i], w.upper[i]):
            met = abs(w.value[i] - limit) < 0.5 * abs(limit)
            reach = maximum(where(met, abs(limit) * w.weight[i], 0.0), reach)
    cost, drive = abs(linear) + abs(quadratic), maximum(terms / size, reach)
    straight = (reach == 0.0) | (WELL_RESOLVED * terms <= cost + slope * reach)
    curved = (size == 0.0) | (slope == 0.0) | (share * size * size <= cost + 1e-3 * drive * drive)
    return straight & curved


@step
def _within_limits(w: Block, sizes: Vector, tol: Lanes) -> Mask:
    """Feasibility, and that only a limit that is met has a multiplier, of the right sign."""
    passed = splat(w, 0.0) == 0.0
    for i in range(w.live):
        value, z, allowed = w.value[i], w.z[i], tol * abs(sizes[i])
        if w.is_soft:
            bought = slack(w, i)
            value, allowed = value - bought, allowed + ROUND_OFF * (_stretch(w, i) + abs(bought))
        above, below = value - w.upper[i], w.lower[i] - value
        # A multiplier turns its side into an equality.
        above, below = where(z > 0.0, abs(above), above), where(z < 0.0, abs(below), below)
        passed &= (above <= allowed) & (below <= allowed)
    return passed


@step
def slack(w: Block, i: int) -> Lanes:
    """The signed violation of soft limit i that its multiplier pays for."""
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
def set_objective(w: Block) -> None:
    """The cost at `x`, with the penalties of soft rows. Call `evaluate` first."""
    cost = 0.5 * (dot(w.x, w.gradient, w.n) + dot(w.x, w.q, w.n))
    if w.is_soft:
        for i in range(w.rows):
            miss = maximum(w.value[i] - w.upper[i], w.lower[i] - w.value[i])
            penalty = miss * (w.soft[i] + 0.5 * miss / w.compliance[i])
            cost += where((miss > 0.0) & (w.soft[i] < inf), penalty, 0.0)
    w.objective = cost


@step(inline=False)
def proves_infeasible(w: Block, z: Vector) -> Mask:
    """The lanes where z is a Farkas certificate: C'z + z_box = 0, yet its limits sum below zero.

    The sum must be negative by more than round-off in the rows at `x`, which can be any point
    of the problem's own size.
    """
    total, size = w.x_size, w.gradient_size
    bound = terms = splat(w, 0.0)
    passed = bound == 0.0
    for j in range(w.n):
        total[j], size[j] = z[w.rows + j], abs(z[w.rows + j])
    for i in range(w.rows):
        for j in range(w.n):
            total[j] += w.C[i, j] * z[i]
            size[j] += abs(w.C[i, j] * z[i])
    for j in range(w.n):
        passed &= abs(total[j]) - CERTIFICATE * size[j] <= 0.0
        terms += size[j] * abs(w.x[j])
    for i in range(w.limits):
        term = z[i] * where(z[i] > 0.0, w.upper[i], where(z[i] < 0.0, w.lower[i], 0.0))
        bound, terms = bound + term, terms + abs(term)
        if w.is_soft:
            passed &= (z[i] == 0.0) | (w.soft[i] == inf)
    return passed & (bound + MARGIN * minimum(w.job.tol, LOOSEST) * terms < 0.0)


@step(inline=False)
def proves_unbounded(w: Block, ray: Vector, convex: Mask) -> Mask:
    """The lanes where the cost falls for ever from `x` along `ray`, and no limit stops it.

    The caller answers for `x` being feasible. The ray curves down, or is straight and descends.
    """
    size, bend = w.x_size, w.gradient_size
    for j in range(w.n):
        size[j] = abs(ray[j])
    passed = flat = splat(w, 0.0) == 0.0
    for i in range(w.rows):
        rate, allowed = dot(w.C[i], ray, w.n), CERTIFICATE * absolute_dot(w.C[i], size, w.n)
        passed &= ((rate <= allowed) | (w.upper[i] == inf)) & (
            (rate >= -allowed) | (w.lower[i] == -inf)
        )
    curve_terms = cross_terms = splat(w, 0.0)
    for j in range(w.n):
        lower, upper = w.lower[w.rows + j], w.upper[w.rows + j]
        passed &= ((ray[j] <= 0.0) | (upper == inf)) & ((ray[j] >= 0.0) | (lower == -inf))
        bend[j], terms = dot(w.P[j], ray, w.n), absolute_dot(w.P[j], size, w.n)
        flat &= abs(bend[j]) <= ANNIHILATED * terms
        curve_terms, cross_terms = curve_terms + terms * size[j], cross_terms + terms * abs(w.x[j])
    curve, slope = dot(bend, ray, w.n), dot(w.q, ray, w.n)
    margin, slope_terms = MARGIN * minimum(w.job.tol, LOOSEST), absolute_dot(w.q, size, w.n)
    linear = flat & (curve <= FLAT * curve_terms) & (slope < -margin * slope_terms)
    # An indefinite P can be straight along a ray without annihilating it, as x1 * x2 is.
    tilted = slope + dot(bend, w.x, w.n) < -margin * (slope_terms + cross_terms)
    straight = ~convex & (curve <= ROUND_OFF * curve_terms) & tilted
    return passed & (linear | straight | (~convex & (curve < -FLAT * curve_terms)))
