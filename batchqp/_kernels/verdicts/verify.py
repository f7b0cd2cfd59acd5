"""The checks behind every verdict. They read the problem as given, never a method's factors.

`allowances` says how large each residual may be. Every test is written so that NaN fails it.
"""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import (
    ANNIHILATED,
    CERTIFICATE,
    DESCENT,
    FAINT,
    FIRST_TRY,
    FLAT,
    GAP_FACTOR,
    HUGE,
    HUGE_GRADIENT,
    LOOSEST,
    ORDINARY,
    RESOLVED,
    ROUND_OFF,
    UNIT_ROUND_OFF,
)
from ..linalg import absolute_dot, add_multiple, copy, dot, largest
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, some, splat, sqrt
from ..simd.compensated import add_product
from .allowances import (
    allow_for_constraints,
    allow_for_gradient,
    allow_for_noise,
    cancelling_share,
    resolves_cost,
    rests_on_regularisation,
)


@step
def strict_tolerance(w: Block) -> float:
    """What an answer must meet before it has been refined."""
    return minimum(w.job.tol, FIRST_TRY)


@step
def set_gradient(w: Block) -> None:
    w.structure.cost_times(w, w.gradient, w.x)
    for j in range(w.n):
        w.gradient[j] += w.q[j]


@step
def evaluate(w: Block) -> None:
    """Set `gradient`, `Ctz` and `value` from `x` and the rows' multipliers."""
    set_gradient(w)
    w.structure.rows_times(w, w.value, w.x)
    copy(part(w.value, w.rows), w.x, w.n)
    w.structure.rows_transposed_times(w, w.Ctz, w.z)


@step
def optimal(w: Block, tol: Lanes, wanted: Mask) -> Mask:
    """The wanted lanes whose `x` and `z` meet the KKT conditions. Call `evaluate` first."""
    # Most answers pass against lower bounds on what is allowed, which cost no pass over a matrix.
    size = largest(w.x, w.n)
    within = w.cone.is_met(w, w.value, tol, ORDINARY * w.job.tol)
    passed = (size <= HUGE) & _is_stationary(w, tol, cancelling_share(w, tol, size))
    if w.has_rows and some(wanted & passed & ~within):
        within |= _within_noise(w, tol, size)
    passed &= within
    if some(wanted & ~passed):
        passed |= optimal_by_all_terms(w, tol, wanted & ~passed, False)
    if some(w.regularised > 0.0):
        passed &= ~rests_on_regularisation(w)
    return wanted & passed


@step(vectorize=True)
def _is_stationary(w: Block, tol: Lanes, share: Lanes) -> Mask:
    passed = splat(w, 0.0) == 0.0
    for j in range(w.n):
        net, q = abs(w.gradient[j]), abs(w.q[j])
        passed &= (abs(residual(w, j)) - tol * net - share * q <= 0.0) & (net + q <= HUGE_GRADIENT)
    return passed


@step(inline=False)
def _within_noise(w: Block, tol: Lanes, size: Lanes) -> Mask:
    allow_for_noise(w, tol, size)
    return meets_constraints(w)


@step(inline=False)
def optimal_by_all_terms(w: Block, tol: Lanes, wanted: Mask, refined: bool) -> Mask:
    """An answer is `refined` if compensated arithmetic could no longer improve it."""
    unresolved = allow_for_constraints(w, tol) & (not refined)
    passed = wanted & ~unresolved & meets_constraints(w)
    if not some(passed):
        return passed
    blind, cost_terms, row_terms = allow_for_gradient(w, tol, refined)
    passed &= ~blind & _gap_closed(w, tol, cost_terms, row_terms, refined)
    for j in range(w.n):
        passed &= abs(residual(w, j)) - w.gradient_size[j] <= 0.0
    return passed & resolves_cost(w, FAINT if refined else RESOLVED)


@step(inline=False)
def feasible(w: Block) -> Mask:
    """The lanes whose `x` meets the limits, and those with a multiplier exactly. Set `value`."""
    allow_for_constraints(w, splat(w, w.job.tol))
    return meets_constraints(w)


@step
def meets_constraints(w: Block) -> Mask:
    return w.cone.is_met(w, w.value_size, splat(w, 1.0), inf)


@step
def residual(w: Block, j: int) -> Lanes:
    """Entry j of Px + q + C'z + z_box."""
    return (w.gradient[j] + w.Ctz[j] if w.has_rows else w.gradient[j]) + w.z[w.rows + j]


@step
def set_exact_residual(w: Block, out: Vector) -> None:
    """Every `residual`, in compensated arithmetic."""
    tail = w.work_1
    for j in range(w.n):
        out[j], tail[j] = add_product(w.q[j], splat(w, 0.0), w.z[w.rows + j], splat(w, 1.0))
    w.structure.add_exact_products(w, out, tail)
    add_multiple(out, splat(w, 1.0), tail, w.n)


@step
def net_size(w: Block, j: int) -> Lanes:
    size = abs(w.q[j]) + abs(w.gradient[j])
    return size + abs(w.Ctz[j]) if w.has_rows else size


@step
def _gap_closed(w: Block, tol: Lanes, cost_terms: Lanes, row_terms: Lanes, refined: bool) -> Mask:
    """Large multipliers, or a large x, can make much of small residuals.

    The rows' misses, times their multipliers, are also the error of the cost. Under a huge price
    that can be far more than is paid at `x`, and round-off hides more.
    """
    gap = size = splat(w, 0.0)
    for j in range(w.n):
        gap, size = gap + residual(w, j) * w.x[j], size + net_size(w, j) * abs(w.x[j])
    slackness, error, paid = w.cone.complementarity(w)
    closed = abs(gap) + slackness <= GAP_FACTOR * tol * size + ROUND_OFF * cost_terms
    closed &= cost_terms < inf  # once they overflow, so do all the allowances
    if w.has_rows and not refined:
        allowed = max(w.job.tol, LOOSEST) * (ORDINARY + paid + gradient_terms(w))
        closed &= error + UNIT_ROUND_OFF * row_terms <= allowed
    return closed


@step
def gradient_terms(w: Block) -> Lanes:
    """The size of the terms of x'(Px + q). Terms that cancel each other add nothing to it."""
    size = splat(w, 0.0)
    for j in range(w.n):
        size += abs(w.gradient[j] * w.x[j])
    return size


@step
def set_objective(w: Block) -> None:
    """The cost at `x`, with the penalties of soft rows. Call `evaluate` first."""
    w.objective = 0.5 * (dot(w.x, w.gradient, w.n) + dot(w.x, w.q, w.n))
    w.cone.add_penalties(w)


@step(inline=False)
def proves_infeasible(w: Block, z: Vector) -> Mask:
    """The lanes where z is a Farkas certificate: C'z + z_box = 0, yet its limits sum below zero.

    The sum must be negative by a margin of what the rows may miss at `x`, which can be any point of
    the problem's own size.
    """
    allow_for_constraints(w, splat(w, w.job.tol))
    total, size = w.work_1, w.work_2
    most, _, margin = w.cone.support(w, z)
    passed = most < 0.0
    w.structure.rows_transposed_times(w, total, z)
    for j in range(w.n):
        total[j], size[j] = total[j] + z[w.rows + j], abs(z[w.rows + j])
    for i in range(w.rows):
        w.structure.add_absolute_row(w, size, i, abs(z[i]))
    for j in range(w.n):
        passed &= abs(total[j]) - CERTIFICATE * size[j] <= 0.0
        # What is left beyond round-off must not decide it at an ordinary x either.
        margin += maximum(abs(total[j]) - ROUND_OFF * size[j], abs(total[j] * w.x[j]))
    return passed & (most + margin < 0.0)


@step(inline=False)
def proves_unbounded(w: Block, ray: Vector, convex: Mask) -> Mask:
    """The lanes where the cost falls for ever from `x` along `ray`, and no limit stops it.

    The caller answers for `x` being feasible. The ray curves down, or is straight and descends.
    """
    size, bend, rates, noise = w.work_1, w.work_2, w.wide_1, w.wide_2
    for j in range(w.n):
        size[j], rates[w.rows + j], noise[w.rows + j] = abs(ray[j]), ray[j], 0.0
    w.structure.rows_times(w, rates, ray)
    for i in range(w.rows):
        noise[i] = CERTIFICATE * w.structure.row_absolute_dot(w, i, size)
    passed, penalty, bent = w.cone.recession(w, rates, noise)
    w.structure.cost_times(w, bend, ray)
    flat, curve_terms, cross_terms = splat(w, 0.0) == 0.0, splat(w, 0.0), splat(w, 0.0)
    for j in range(w.n):
        terms = w.structure.cost_absolute_dot(w, j, size)
        flat &= abs(bend[j]) <= ANNIHILATED * terms
        curve_terms, cross_terms = curve_terms + terms * size[j], cross_terms + terms * abs(w.x[j])
    curve, slope = dot(bend, ray, w.n) + bent, dot(w.q, ray, w.n) + penalty
    margin, slope_terms = DESCENT * minimum(w.job.tol, LOOSEST), absolute_dot(w.q, size, w.n)
    # A regularised P is known only so well. A q in its range leans on the ray by the root of that.
    flat |= w.regularised > 0.0
    flat &= curve <= (ROUND_OFF + 2.0 * w.regularised) * curve_terms
    # Where P is stiff, a ray can stray unseen into its range, and find a slope that Px cancels.
    here = slope + dot(bend, w.x, w.n)
    steepest = maximum(here + ROUND_OFF * cross_terms, slope)
    linear = flat & (steepest < -(margin + sqrt(w.regularised)) * slope_terms)
    # An indefinite P can be straight along a ray without annihilating it, as x1 * x2 is.
    tilted = here < -margin * (slope_terms + cross_terms)
    straight = ~convex & (curve <= ROUND_OFF * curve_terms) & tilted
    return passed & (linear | straight | (~convex & (curve < -FLAT * curve_terms)))
