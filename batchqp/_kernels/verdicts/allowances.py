"""How large a residual may be, and when a small one shows nothing.

`tol` applies to what is left of a sum. Terms that cancel earn their round-off and no more. Where
that round-off is visible beside the ordinary numbers, the residual is *swamped*: only a method that
has refined its answer in compensated arithmetic may still claim it.
"""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import (
    ERROR_FACTOR,
    FAINT,
    HUGE,
    NEGLIGIBLE,
    NOISE_SHARE,
    ORDINARY,
    RESOLVED,
    ROUND_OFF,
    SINGULAR,
    VISIBLE,
    WELL_RESOLVED,
    ZERO_ROW,
)
from ..linalg import fill, largest, set_abs
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, some, splat, where


@step
def _round_off(w: Block) -> float:
    """A `tol` that float64 cannot reach is not reported as met."""
    return min(ROUND_OFF, w.job.tol)


@step
def cancelling_share(w: Block, tol: Lanes, size: Lanes) -> Lanes:
    """The share of Px and q that may be left of them, since curvature keeps x near the answer."""
    share = minimum(ERROR_FACTOR * w.job.tol * w.least_eigenvalue, tol)
    if some(size > ORDINARY):
        share *= minimum(ORDINARY / size, 1.0)
    return share


@step(vectorize=True)
def allow_for_noise(w: Block, tol: Lanes, size: Lanes) -> None:
    """Set `value_size` from vectors alone, to no more than `allow_for_constraints` would.

    A row whose value is zero still has the noise of each variable in it. `size` is x's largest.
    """
    scaled, widest = splat(w, 0.0), largest(w.col_scale, w.n)
    for j in range(w.n):
        scaled = maximum(w.coupled[j] * abs(w.x[j]) * w.row_scale[w.rows + j], scaled)
    share = NOISE_SHARE * minimum(10.0 * tol, w.job.tol)
    noise = share * minimum(scaled, minimum(size, ORDINARY) / widest)
    for i in range(w.live):
        own = noise / w.row_scale[i]
        own = maximum(where(own <= w.job.tol, own, 0.0), tol * abs(w.value[i]))
        w.value_size[i] = minimum(own, ORDINARY * w.job.tol)


@step(inline=False)
def allow_for_constraints(w: Block, tol: Lanes) -> Mask:
    """Set `x_size`, and `value_size` to the miss that each constraint may have at `x`.

    Returns the lanes where a row is swamped, if `value` is set.
    """
    leeway, plain, scaled = part(w.value_size, w.rows), largest(w.x, w.n), splat(w, 0.0)
    for j in range(w.n):
        scaled = maximum(w.coupled[j] * abs(w.x[j]) / w.col_scale[j], scaled)
    for j in range(w.n):
        # Noise must be small both when scaled and as the user wrote x.
        noise = NOISE_SHARE * minimum(scaled * w.col_scale[j], minimum(plain, HUGE))
        w.x_size[j] = size = abs(w.x[j]) + noise
        leeway[j] = tol * minimum(size, ORDINARY) + _round_off(w) * size
    unresolved, ordinary = plain < 0.0, minimum(ORDINARY * w.job.tol, VISIBLE)
    set_abs(w.work_1, w.x, w.n)
    for i in range(w.rows):
        w.value_size[i] = where(
            w.row_scale[i] == 0.0, ZERO_ROW, w.structure.row_absolute_dot(w, i, leeway)
        )
        if some(w.value_size[i] > ordinary):
            unresolved |= _allow_for_large_row(w, i, w.work_1, plain > HUGE)
    job = w.job
    coarse = job.A_coarseness | job.G_coarseness | job.bound_coarseness
    for i in range(w.constraints if coarse else 0):
        size = w.structure.row_absolute_dot(w, i, w.x_size) if i < w.rows else w.x_size[i - w.rows]
        # A method that asks for more than `tol` can still improve its answer.
        w.value_size[i] += where(tol < job.tol, 0.0, 4.0 * w.cone.precision(w, i) * size)
    return unresolved


@step
def _allow_for_large_row(w: Block, i: int, sizes: Vector, far: Mask) -> Mask:
    """A huge term, such as a big M, must not hide a unit of the variable that counts least."""
    terms, least = w.structure.row_absolute_dot(w, i, sizes), w.structure.row_extremes(w, i)[0]
    most = ORDINARY * w.job.tol * maximum(least, 1.0) + ROUND_OFF * terms
    w.value_size[i] = allowed = minimum(most, w.value_size[i])
    value, limit = w.value[i], w.cone.nearest_boundary(w, i)
    left = where((limit != 0.0) | far, minimum(abs(limit), least), least)
    return (abs(value - limit) <= allowed) & _hides(terms, left)


@step
def _least(size: Lanes, least: Lanes) -> Lanes:
    """Zero says nothing of what is ordinary."""
    return minimum(where(size > 0.0, size, inf), least)


@step
def _hides(terms: Lanes, left: Lanes) -> Mask:
    return ROUND_OFF * terms > VISIBLE * maximum(left, 1.0)


@step
def allow_for_gradient(w: Block, tol: Lanes, refined: bool) -> tuple[Mask, Lanes, Lanes]:
    """Set `gradient_size` to the residual that each variable may have. `x_size` must be set.

    Returns the lanes that are too swamped for this answer, the size of the cost's terms, and the
    size of those of z'Cx among them.
    """
    allowed = w.gradient_size
    fill(allowed, 0.0, w.n)
    for i in range(w.rows):
        if some(w.z[i] != 0.0):
            w.structure.add_absolute_row(w, allowed, i, abs(w.z[i]))
    least = least_net = splat(w, inf)
    most_net, plain_net = splat(w, 0.0), largest(w.gradient, w.n)
    for j in range(w.n):
        least = _least(abs(w.q[j]) * w.col_scale[j], least)
        least_net = _least(abs(w.gradient[j]) * w.col_scale[j], least_net)
        most_net = maximum(abs(w.gradient[j]) * w.col_scale[j], most_net)
    spare = VISIBLE * minimum(least_net, least)  # what terms that cancel each other may leave
    share = cancelling_share(w, tol, largest(w.x, w.n))
    firm = VISIBLE * w.least_eigenvalue > ROUND_OFF
    faint, unresolved = (w.least_eigenvalue > 0.0) & (w.least_eigenvalue < SINGULAR), firm & False
    plain = scaled = hidden = slope = cost_terms = row_terms = splat(w, 0.0)
    for j in range(w.n):
        q = abs(w.q[j])
        held = abs(w.z[w.rows + j])
        multipliers = allowed[j]
        col_scale = w.col_scale[j]
        curved = w.structure.cost_absolute_dot(w, j, w.x_size)
        terms, net = q + curved + multipliers, abs(w.gradient[j]) + held
        own = tol * net + share * (q + curved) + minimum(tol * multipliers, spare / col_scale)
        rounding = _round_off(w) * terms
        if refined:  # what is left lies along a flat valley, and is the data's own round-off
            own += minimum(tol * terms, VISIBLE * minimum(q + net, 1.0) + 2.0 * ROUND_OFF * terms)
        allowed[j], noise = own + rounding, NOISE_SHARE * own + rounding
        noise = where(held > 0.0, minimum(noise, NEGLIGIBLE), noise)  # its bound takes it all
        plain, scaled = maximum(noise, plain), maximum(w.coupled[j] * noise * col_scale, scaled)
        # Firm curvature answers for the round-off in Px + q.
        doubtful = multipliers + where(firm | refined, 0.0, curved)
        # A singular P may hide faint curvature. Only the terms that remain show what is small.
        remaining = minimum(most_net / col_scale, plain_net) + NEGLIGIBLE
        linear = where(w.least_eigenvalue > 0.0, q, minimum(q, remaining))
        left = where(q * multipliers > 0.0, minimum(linear, multipliers), linear + multipliers)
        left = where(held > 0.0, held, where(faint & (multipliers == 0.0), 0.0, left))
        unresolved |= ((left > 0.0) | faint) & _hides(doubtful, left)
        hidden = maximum((doubtful - held) * col_scale, hidden)
        slope = maximum((q + abs(w.gradient[j])) * col_scale, slope)
        cost_terms = cost_terms + terms * abs(w.x[j])
        row_terms = row_terms + multipliers * abs(w.x[j])
    # The noise of one huge cost must not hide the others.
    for j in range(w.n):
        noise = minimum(scaled / w.col_scale[j], plain)
        allowed[j] += minimum(noise, maximum(VISIBLE * least / w.col_scale[j], NEGLIGIBLE))
    # Far along a ray, or where opposed rows meet, round-off hides the whole slope.
    blind = (RESOLVED * hidden > slope) & (least < inf)
    return blind | (unresolved & (not refined)), cost_terms, row_terms


@step(inline=False)
def resolves_cost(w: Block, share: float) -> Mask:
    """Far along a flat direction, round-off hides the cost. It must be a `share` of x'Px's terms.

    A cost that rightly cancels is given the size that q and the limits that are met suggest. Only
    the cost can call x out to a huge limit that would allow x = 0.
    """
    size = slope = terms = linear = quadratic = far = splat(w, 0.0)
    for j in range(w.n):
        x, col_scale = w.x[j], w.col_scale[j]
        size = maximum(abs(x * w.structure.cost_diagonal(w, j)) * col_scale, size)
        slope = maximum(abs(w.q[j]) * col_scale, slope)
        terms = terms + abs(w.q[j] * x)
        far = maximum(where(abs(x) > HUGE, abs(x) / col_scale, 0.0), far)
        linear, quadratic = linear + w.q[j] * x, quadratic + (w.gradient[j] - w.q[j]) * x
    reach = w.cone.suggested_size(w, far > 0.0)
    cost, drive = abs(linear) + abs(quadratic), maximum(terms / size, reach)
    straight = (reach + far == 0.0) | (WELL_RESOLVED * terms <= cost + slope * reach)
    # If P may be singular and q'x cancels too, x may have strayed along a valley. Only a refined
    # answer, which is judged at `FAINT`, shows that it has not.
    strayed = (w.least_eigenvalue == 0.0) & (terms > ORDINARY * cost) & (share > FAINT)
    needed = where(strayed, WELL_RESOLVED, share) * size * size
    curved = (size == 0.0) | (slope == 0.0) | (needed <= cost + 1e-3 * drive * drive)
    called_for = (share * far <= 1e-6 * reach) | (share * size * far < cost) | (terms > 0.0)
    return straight & curved & called_for


@step(inline=False)
def rests_on_regularisation(w: Block) -> Mask:
    """The lanes where a real slope is stopped only by the curvature that made P convex."""
    added = linear = terms = splat(w, 0.0)
    for j in range(w.n):
        x = w.x[j]
        added += w.regularised * w.structure.cost_diagonal(w, j) * x * x
        linear, terms = linear + w.q[j] * x, terms + abs(w.q[j] * x)
    return (added > -0.1 * linear) & (-linear > 10.0 * w.regularised * terms)
