"""From iterates that diverge to an exact Farkas certificate, or an exact ray.

Their direction is only close to one. It is projected onto the equations that it nearly meets, and
what that leaves as round-off is set to zero, until `verify` accepts it or the rounds run out.
"""

from math import inf

from ..compiler.jit import step
from ..cones.intervals import in_cone, is_soft_row, limit_of
from ..contract import codes
from ..contract.tolerances import FLAT, NEGLIGIBLE
from ..kkt.system import add_response, combine_rows, extend_to_rows
from ..linalg import add_multiple, copy, copy_where, dot, fill, max_product, max_ratio, set_product
from ..simd import Block, Lanes, Mask, Vector, maximum, part, some, splat, where
from ..verdicts.verify import proves_infeasible, proves_unbounded
from . import purify_cones

SCRATCH = dict(
    guess=("constraints",),
    remainder=("n",),  # what a projection is to cancel
    proved_ray=("n",),
    has_ray=(),  # 1 once a ray is verified, and 2 while a feasible point is sought for it
)

_ROUNDS, _PROJECTIONS = 6, 3
#: Entries of a first guess below this share of the largest are not part of the certificate.
_SUPPORT = 1e-7
#: A step is purified when it bends, or nears a constraint, by less than this share of its descent.
_NEARLY_A_RAY = 1e-3
#: A ray keeps this share of the step's slope. Otherwise the step followed a weak curvature, and
#: what is left may be the round-off of its projection.
_KEPT = 1e-3
#: A ray is first aimed this far inside each cone, where round-off cannot put it out again.
_INWARDS = 1e-3


@step(inline=False)
def seek_certificate(w: Block, lanes: Mask, radius: Lanes) -> Mask:
    """Mark as infeasible, and return, the lanes where `guess` leads to a certificate.

    It is only tried where it already shows that no feasible point has a scaled size below `radius`.
    """
    bound = purify_cones.admit_multipliers(w) if w.has_cones else splat(w, 0.0)
    for i in range(w.live):
        if in_cone(w, i):
            continue
        limit = limit_of(w, i, w.guess[i])
        if w.is_soft:
            limit = where(is_soft_row(w, i), inf, limit)
        w.guess[i] = where(abs(limit) < inf, w.guess[i], 0.0)
        bound += where(abs(limit) < inf, w.guess[i] * limit, 0.0)
    lanes &= bound < 0.0
    if not some(lanes):
        return lanes
    fill(part(w.guess, w.live), 0.0, w.constraints - w.live)
    combine_rows(w, w.work_1, w.guess)
    lanes &= max_product(w.work_1, w.col_scale, w.n) * radius < -bound
    found = lanes & False
    for done in range(_ROUNDS):
        if not some(lanes):
            break
        # Scale the guess to a size of 1, and drop its entries below a share of that.
        size = max_ratio(w.guess, w.row_scale, w.constraints)
        for i in range(w.constraints):
            z, share = w.guess[i] / size, NEGLIGIBLE if done else _SUPPORT
            w.guess[i] = where(abs(z) > share * w.row_scale[i], z, 0.0)
        if w.has_cones:
            purify_cones.admit_multipliers(w)
        proved = lanes & proves_infeasible(w, w.guess)
        copy_where(proved, w.z, w.guess, w.constraints)
        found, lanes = found | proved, lanes & ~proved
        if some(lanes):
            _balance_multipliers(w)
    w.status = where(found, codes.INFEASIBLE, w.status)
    return found


@step
def _balance_multipliers(w: Block) -> None:
    """Make C'guess zero, changing small entries least. One that changes sign is dropped."""
    for i in range(w.constraints):
        w.normal_weight[i] = abs(w.guess[i]) * w.row_scale[i]
    if w.has_cones:
        purify_cones.weigh_multipliers(w)
    w.kkt.factor(w, 0.0, splat(w, 0.0))
    balanced = w.wide_1
    copy(balanced, w.guess, w.constraints)
    for _ in range(_PROJECTIONS):
        combine_rows(w, w.remainder, balanced)
        fill(w.estimate, 0.0, w.constraints)
        w.kkt.respond(w, w.remainder)
        add_response(w)
        add_multiple(balanced, 1.0, w.estimate, w.live)
    for i in range(w.constraints):
        kept = (balanced[i] * w.guess[i] > 0.0) | (w.lower[i] == w.upper[i]) | in_cone(w, i)
        w.guess[i] = where(kept, balanced[i], 0.0)


@step(inline=False)
def seek_ray(w: Block, lanes: Mask, rates: Vector) -> Mask:
    """The lanes where a step's `rates` lead to a ray. Sets `proved_ray` and `has_ray`."""
    lanes = _nearly_a_ray(w, lanes & (w.definite == 0.0), rates)
    found, ray = lanes & False, part(w.guess, w.rows)
    if not some(lanes):
        return found
    copy(w.guess, rates, w.constraints)
    fill(w.normal_weight, 0.0, w.constraints)
    slope = dot(w.q, ray, w.n) / max_product(ray, part(w.row_scale, w.rows), w.n)
    for done in range(_ROUNDS):
        _project_ray(w, _INWARDS if 2 * done < _ROUNDS else 0.0)
        descends = dot(w.q, ray, w.n) < _KEPT * slope
        proved = lanes & descends & proves_unbounded(w, ray, w.convex > 0.0)
        copy_where(proved, w.proved_ray, ray, w.n)
        found, lanes = found | proved, lanes & ~proved
        if not some(lanes):
            break
    w.has_ray = where(found, 1.0, w.has_ray)
    return found


@step
def _approach(w: Block, i: int, rate: Lanes) -> Lanes:
    """How fast a rate nears constraint i, scaled. A linear weight is no obstacle."""
    stops = abs(limit_of(w, i, rate)) < inf
    if w.is_soft:
        stops &= ~is_soft_row(w, i) | (w.compliance[i] < inf)
    return where(stops, abs(rate) * w.row_scale[i], 0.0)


@step
def _nearly_a_ray(w: Block, lanes: Mask, rates: Vector) -> Mask:
    if not some(lanes):
        return lanes
    move, flaw = part(rates, w.rows), splat(w, 0.0)
    slope = dot(w.q, move, w.n)
    for i in range(w.rows if w.is_soft else 0):
        pays = is_soft_row(w, i) & (abs(limit_of(w, i, rates[i])) < inf)
        slope += where(pays, w.soft[i] * abs(rates[i]), 0.0)
    allowed = -_NEARLY_A_RAY * slope / max_product(w.q, w.col_scale, w.n)
    if not some(lanes & (allowed > 0.0)):
        return lanes & False
    if w.has_cones:
        flaw = purify_cones.fastest_approach(w, rates)
    for i in range(w.live):
        flaw = maximum(_approach(w, i, rates[i]), flaw)
    lanes &= flaw < allowed
    if some(lanes):
        w.structure.cost_times(w, w.remainder, move)
        lanes &= max_product(w.remainder, w.col_scale, w.n) < allowed
    return lanes


@step
def _project_ray(w: Block, inwards: float) -> None:
    """Project `guess` onto the null space of P and of every constraint that it has ever neared."""
    ray = part(w.guess, w.rows)
    for i in range(w.constraints):
        nears = _approach(w, i, w.guess[i]) > 0.0
        w.normal_weight[i] = where(nears, w.row_scale[i] * w.row_scale[i], w.normal_weight[i])
    size = max_product(ray, part(w.row_scale, w.rows), w.n)
    if w.has_cones:
        purify_cones.weigh_rates(w, size)
    w.kkt.factor(w, 1.0, splat(w, FLAT))
    for _ in range(_PROJECTIONS):
        w.structure.cost_times(w, w.remainder, ray)
        set_product(w.estimate, w.normal_weight, w.guess, w.constraints)
        if w.has_cones:
            purify_cones.pose_rates(w, inwards)
        w.kkt.respond(w, w.remainder)
        add_multiple(ray, 1.0, part(w.rate, w.rows), w.n)
        extend_to_rows(w, w.guess)
    for j in range(w.n):
        moves = (abs(ray[j]) > FLAT * size * w.col_scale[j]) & (w.normal_weight[w.rows + j] == 0.0)
        ray[j] = where(moves, ray[j] / size, 0.0)
    extend_to_rows(w, w.guess)
