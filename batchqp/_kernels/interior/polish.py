"""From a point near the end of the central path to one that is exactly complementary.

The constraints that look active become equalities, and the others lose their multipliers. Large
penalties and refinement then find the nearest solution, so dependent constraints and a singular P
do no harm.
"""

from math import inf

from ..compiler.jit import step
from ..cones.intervals import in_cone, limit_of
from ..contract import codes
from ..contract.tolerances import FIRST_TRY, FLAT, ROUND_OFF, WELL_RESOLVED
from ..iterative.convex_frame import accept, measure
from ..kkt.system import add_response, combine_rows
from ..linalg import absolute_dot, add_multiple, add_where, copy, copy_where, dot, max_product
from ..simd import Block, Lanes, Mask, part, some, splat, where
from ..verdicts.allowances import resolves_cost
from ..verdicts.verify import optimal_by_all_terms, set_exact_residual, set_gradient
from . import faces

SCRATCH = dict(
    **faces.SCRATCH,
    side=("constraints",),  # 1 or -1 for a constraint held at its upper or lower side, else 0
    beyond=("soft_1",),  # 1 for a soft row that is past that side instead, and pays for it
    unpolished=("n",),
)

_ROUNDS, _REFINEMENTS = 6, 3
#: In this many first rounds, an answer counts only if its sides and its surfaces have settled.
_EARLY = 2
#: After this many rounds, sides that keep changing while x moves by less than this share are only
#: round-off in a degenerate answer.
_PATIENT, _STILL = 3, 1e-6
#: Penalties, relative to z_norm / x_norm. Small ones leave a weak curvature its digits, and large
#: ones tell nearly dependent constraints apart.
_SMALL, USUAL, _LARGE = 1e2, 1e7, 1e11
#: The proximal term of a singular P, on the same scale.
_DAMPING = 1e-12
#: A last refinement above this share of the size of x was still creeping towards the answer.
_SETTLED = 1e-11
#: A violation below this share of the size of x is round-off.
NOISE = 1e-14
#: A point this many times further out than the iterate comes from a wrong guess.
_ASTRAY = 1e3


@step(inline=False)
def polish(w: Block, lanes: Mask, x_norm: Lanes, z_norm: Lanes) -> Mask:
    """Returns the lanes that it solved, starting from `side`. The others get their `x` back."""
    copy(w.unpolished, w.x, w.n)
    trying, solved, level, ratio = lanes, lanes & False, splat(w, USUAL), z_norm / x_norm
    creeping, lowered = lanes & False, w.definite == 0.0
    if w.has_cones:
        faces.choose(w, lanes, ratio)
    for done in range(_ROUNDS):
        release(w, trying)
        hold(w, level, ratio)
        refining, last_move, travel = trying, 0.0 * ratio, 0.0 * ratio
        for count in range(_REFINEMENTS):
            refine(w, refining, ratio)
            move = max_product(part(w.rate, w.rows), part(w.row_scale, w.rows), w.n)
            last_move = where(refining, move, last_move)
            travel += where(refining, move, 0.0)
            refining &= (last_move > _SETTLED * x_norm) | (count == 0)
            if not some(refining):
                break
        trying &= measure(w)[0] < _ASTRAY * x_norm
        same = ~revise_sides(w, trying, NOISE * x_norm)
        moving = last_move > _SETTLED * x_norm
        if w.has_cones:  # on a surface, the next round is the next step of Newton's method
            same &= ~faces.choose(w, trying, ratio) & ~(moving & faces.curved(w) & (done < _EARLY))
            moving &= same
            faces.settle(w, trying, ratio)
        lowered |= level == _SMALL
        creeping = ~lowered & (creeping | moving)
        # When the same sides did not do, try a large penalty, then perhaps a small one.
        third = where(creeping | moving, _SMALL, USUAL)
        level = where(same, where(level == USUAL, _LARGE, third), USUAL)
        # A definite P has one answer, and small residuals can still be far from it.
        creeping &= (done + 1 < _ROUNDS) | (last_move > _SETTLED * x_norm)
        idle = (done >= _PATIENT) & (travel < _STILL * x_norm)
        ready = trying & ~creeping & (same | idle | ((w.definite == 0.0) & (done >= _EARLY)))
        strict = trying & ((done == 0) | (last_move > _SETTLED * x_norm))
        if some(ready):
            solved |= accept(w, ready, strict, x_norm, z_norm)
        if w.has_cones and w.cones and some(ready & same & ~solved):
            solved |= _accept_as_refined(w, ready & same & ~solved, x_norm, ratio)
        trying &= ~solved
        if not some(trying):
            break
    copy_where(lanes & ~solved, w.x, w.unpolished, w.n)
    return solved


@step
def release(w: Block, lanes: Mask) -> None:
    """Set the multipliers that no equation finds."""
    for i in range(w.constraints):
        if not in_cone(w, i):
            w.z[i] = where(lanes & (w.side[i] == 0.0), 0.0, w.z[i])
    for i in range(w.rows if w.is_soft else 0):
        pays_flat = (w.beyond[i] > 0.0) & (w.compliance[i] == inf)
        w.z[i] = where(lanes & pays_flat, w.side[i] * w.soft[i], w.z[i])


@step(inline=False)
def hold(w: Block, level: Lanes, ratio: Lanes) -> None:
    """Factor the equations of `side`, `beyond` and `face`, with penalties of `level` * `ratio`."""
    for i in range(w.constraints):
        penalty = level * ratio * w.row_scale[i] * w.row_scale[i]
        w.normal_weight[i] = where(w.side[i] != 0.0, penalty, 0.0)
    for i in range(w.rows if w.is_soft and w.paired > w.listed else 0):
        in_series = 1.0 / (1.0 / w.normal_weight[i] + w.compliance[i])
        w.normal_weight[i] = where(w.beyond[i] > 0.0, in_series, w.normal_weight[i])
    if w.has_cones:
        faces.weigh(w, level, ratio)
    w.kkt.factor(w, 1.0, where(w.definite > 0.0, 0.0, _DAMPING * ratio))


@step
def stretch_of(w: Block, i: int, excess: Lanes) -> Lanes:
    """How far a row that is `beyond` its limit must pass it for this much more of a multiplier."""
    return where((w.beyond[i] > 0.0) & (w.compliance[i] < inf), excess * w.compliance[i], 0.0)


@step(inline=False)
def refine(w: Block, lanes: Mask, ratio: Lanes) -> None:
    """One Newton step with the factor at hand. It needs and leaves `gradient` and `value`."""
    if w.has_cones:
        faces.settle(w, lanes, ratio)
    combine_rows(w, w.unbalanced, w.z)
    add_multiple(w.unbalanced, 1.0, w.gradient, w.n)
    _find_step(w)
    add_response(w)
    add_where(lanes, w.x, 1.0, part(w.rate, w.rows), w.n)
    add_where(lanes, w.z, 1.0, w.estimate, w.live)
    set_gradient(w)
    w.structure.rows_times(w, w.value, w.x)
    copy(part(w.value, w.rows), w.x, w.n)


@step(inline=False)
def _find_step(w: Block) -> None:
    """Set `rate` to the step that cancels `unbalanced` and what the held constraints miss by."""
    for i in range(w.constraints):
        miss = w.value[i] - limit_of(w, i, w.side[i])
        if w.is_soft:
            miss -= stretch_of(w, i, w.z[i] - w.side[i] * w.soft[i])
        w.estimate[i] = w.normal_weight[i] * miss
    w.kkt.respond(w, w.unbalanced)


@step(inline=False)
def _accept_as_refined(w: Block, lanes: Mask, x_norm: Lanes, ratio: Lanes) -> Mask:
    """Where round-off swamps a residual, the step from its compensated sum shows what that hides.

    The answer stands if that step is round-off too, or follows a valley that is flat and level to
    the data's own precision. Without cones, the primal method refines such answers.
    """
    lanes = optimal_by_all_terms(w, splat(w, min(w.job.tol, FIRST_TRY)), lanes, True)
    if not some(lanes):
        return lanes
    _, z_size, slope = measure(w)  # huge multipliers can hide an error by leaving their cones
    lanes &= resolves_cost(w, WELL_RESOLVED) & (w.regularised == 0.0) & (z_size < _ASTRAY * slope)
    faces.settle(w, lanes & False, ratio)
    set_exact_residual(w, w.unbalanced)
    _find_step(w)
    move, size, bend = part(w.rate, w.rows), w.work_1, w.work_2
    for j in range(w.n):
        size[j] = abs(move[j])
    w.structure.cost_times(w, bend, move)
    terms = splat(w, 0.0)
    for j in range(w.n):
        terms += size[j] * w.structure.cost_absolute_dot(w, j, size)
    flat = dot(bend, move, w.n) < ROUND_OFF * terms
    level = abs(dot(w.unbalanced, move, w.n)) < FLAT * absolute_dot(w.q, size, w.n)
    settled = max_product(move, part(w.row_scale, w.rows), w.n) <= _SETTLED * x_norm
    lanes &= settled | (flat & level)
    w.status = where(lanes, codes.SOLVED, w.status)
    return lanes


@step(inline=False)
def revise_sides(w: Block, lanes: Mask, noise: Lanes) -> Mask:
    """Drop constraints whose multiplier has the wrong sign, add violated ones, and say where."""
    changed = lanes & False
    for i in range(w.live):
        side, value, scale = w.side[i], w.value[i], w.row_scale[i]
        wrong = lanes & (w.z[i] * side < 0.0) & (w.lower[i] < w.upper[i])
        above, below = (value - w.upper[i]) * scale > noise, (w.lower[i] - value) * scale > noise
        violated = where(above, 1.0, where(below, -1.0, 0.0))
        w.side[i] = where(wrong, 0.0, where(side != 0.0, side, violated))
        w.z[i] = where(wrong, 0.0, w.z[i])
        if w.is_soft:
            changed |= _revise_soft_row(w, i, noise)
        changed |= w.side[i] != side
    return changed


@step
def _revise_soft_row(w: Block, i: int, noise: Lanes) -> Mask:
    """A row passes its limit once its multiplier passes its weight, until its value comes back."""
    side, z, was = w.side[i], w.z[i], w.beyond[i] > 0.0
    is_back = side * (limit_of(w, i, side) - w.value[i]) * w.row_scale[i] > noise
    beyond = (side != 0.0) & ((was & ~is_back) | (~was & (abs(z) >= w.soft[i])))
    idle = (w.soft[i] == 0.0) & ((w.compliance[i] == inf) | (was & is_back))
    w.side[i] = where(idle, 0.0, where(beyond & ~was & (z * side < 0.0), -side, side))
    w.beyond[i] = where(beyond & ~idle, 1.0, 0.0)
    return (w.beyond[i] > 0.0) & ~was | was & (w.beyond[i] == 0.0)
