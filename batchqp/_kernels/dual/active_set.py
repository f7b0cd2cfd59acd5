"""The dual active-set method, for convex problems with any constraints.

Each round takes a Newton step on the working set, iterates to a feasible point and verifies it.
One round is the rule. Later ones refine. If P is singular, J comes from P plus a small diagonal
while residuals still come from P, which makes the rounds a proximal-point iteration.
"""

from math import inf

from ..block.kept import has_kept_basis, matrix_version
from ..compiler.jit import step
from ..cones.intervals import snap_to_bounds
from ..cones.l1_rows import snap_to_centres
from ..contract import codes
from ..contract.job import DualJob
from ..contract.tolerances import HUGE, PROXIMAL, VIOLATION, WELL_RESOLVED
from ..layouts import dense_layout
from ..linalg import copy, fill, fill_where, inverse_cholesky, transposed_times
from ..simd import Block, Mask, maximum, minimum, pick, put, some, splat, sqrt, where
from ..structure.convexity import invert_if_definite, is_convex
from ..structure.scaling import largest_in_cost
from ..verdicts.allowances import resolves_cost
from ..verdicts.verify import evaluate, net_size, optimal, residual, set_objective, strict_tolerance
from . import restart, steps, working_set
from .working_set import span

LAYOUT = dense_layout(
    "dual",
    matrices=dict(J=("n", "n"), convex=(), singular=(), linear=(), **steps.MATRICES),
    basis=working_set.BASIS,
    scratch=working_set.SCRATCH,
    job=DualJob,
)

_ROUNDS, _PROXIMAL_ROUNDS = 3, 8
#: How far the first proximal step of an LP reaches, as a multiple of its typical limit.
_LINEAR_REACH = 1e4


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost:
        factor_cost(w, PROXIMAL)
    if new_cost | new_rows:
        steps.set_prices(w)
    declined = (w.convex == 0.0) | ((w.singular > 0.0) & (w.job.definite_only != 0))
    w.status = where(declined, codes.UNSUPPORTED, w.status)
    kept = has_kept_basis(w)
    if not (w.is_soft and kept):  # its caps are in the units of its gain
        w.gain = 1.0
        if some(w.linear > 0.0):
            set_gain(w)
    w.ill_conditioned, warm = 0.0, kept or _make_working_set(w)
    while True:
        start_at_zero(w, _undecided(w))
        _run_rounds(w)
        if not (warm and some(_undecided(w))):
            break
        warm = False
        _start_over(w, _undecided(w))
    w.status = where(_undecided(w) & (w.singular > 0.0), codes.UNSUPPORTED, w.status)


@step
def _run_rounds(w: Block) -> None:
    lanes, noise = _undecided(w), VIOLATION
    for done in range(_PROXIMAL_ROUNDS):
        if done or w.top or w.is_soft:
            restart.newton_step(w, lanes)
            restart.drop_wrong_signs(w, lanes)
        else:
            restart.go_to_free_minimum(w, lanes)
        steps.iterate(w, lanes, noise)
        _publish(w)
        evaluate(w)
        _accept(w, lanes & _undecided(w), done == 0)
        set_objective(w)
        lanes &= _undecided(w) & (abs(w.objective) < inf)
        lanes &= (w.singular > 0.0) | (done + 1 < _ROUNDS)
        if not some(lanes):
            return
        noise = maximum(0.03 * noise, 1e-15)
        if some(lanes & (w.singular == 0.0) & (w.ill_conditioned == 0.0)):
            w.basis_version = 0  # a kept factor may have drifted


@step
def _accept(w: Block, lanes: Mask, first: bool) -> None:
    singular = w.singular > 0.0
    if first:
        lanes &= (w.ill_conditioned == 0.0) & ~singular
    elif some(lanes & singular):
        lanes &= ~singular | _has_settled(w)
    # An unbounded problem can pass a loose test on its way out, so singular lanes get none.
    tol = where(singular | first, strict_tolerance(w), w.job.tol)
    w.status = where(optimal(w, tol, lanes), codes.SOLVED, w.status)


@step(inline=False)
def _has_settled(w: Block) -> Mask:
    """A loose proximal term lets x wander far, and a stiff one leaves its round-off in z.

    Verification could excuse either as noise, but the primal method would do better.
    """
    settled = resolves_cost(w, WELL_RESOLVED)
    for j in range(w.n):
        settled &= (abs(residual(w, j)) <= w.job.tol * net_size(w, j)) | (w.q[j] == 0.0)
    return settled


@step
def _undecided(w: Block) -> Mask:
    return w.status == codes.NUMERICAL_ERROR


@step(inline=False)
def factor_cost(w: Block, share: float) -> None:
    """A singular P gains this `share` of a unit diagonal, unless it is zero."""
    shift, definite = w.work_1, invert_if_definite(w, w.J)
    w.convex, w.singular, w.linear = 1.0, where(definite, 0.0, 1.0), 0.0
    if some(~definite):
        w.convex = where(definite | is_convex(w, w.J), 1.0, 0.0)
        if some(w.regularised > 0.0):
            w.singular = where(invert_if_definite(w, w.J), 0.0, 1.0)
        w.linear = where(largest_in_cost(w) == 0.0, 1.0, 0.0)
        for j in range(w.n):
            proximal = where(w.linear > 0.0, PROXIMAL, share) / (w.col_scale[j] * w.col_scale[j])
            shift[j] = where(w.least_eigenvalue > 0.0, 0.0, proximal)
        inverse_cholesky(w, w.J, w.P, shift, w.work_2, w.work_3, w.n)


@step(inline=False)
def set_gain(w: Block) -> None:
    """An LP has no curvature to relate its cost to its variables, so its limits must do that."""
    slope, near, far = splat(w, 0.0), splat(w, inf), splat(w, 0.0)
    for j in range(w.n):
        slope = maximum(abs(w.q[j]) * w.col_scale[j], slope)
    for i in range(w.constraints):
        for limit in (w.lower[i], w.upper[i]):
            distance = abs(limit) * w.row_scale[i]
            counts = (distance > 0.0) & (distance < inf)
            near = minimum(where(counts, distance, inf), near)
            unneeded = (abs(limit) >= HUGE) & (w.lower[i] <= 0.0) & (w.upper[i] >= 0.0)
            far = maximum(where(counts & ~unneeded, distance, 0.0), far)
    far = where(near < inf, maximum(near, far), 0.0)
    typical = where(far > 0.0, sqrt(maximum(near, 1e-6 * far) * far), 1.0)
    reach = _LINEAR_REACH * PROXIMAL * typical
    w.gain = where((w.linear > 0.0) & (slope > 0.0), reach / slope, 1.0)


@step
def _make_working_set(w: Block) -> bool:
    """The equalities, and the caller's guess. Returns whether there is one."""
    w.basis_version = matrix_version(w)
    working_set.reset(w)
    restart.hold_equalities(w, _undecided(w))
    if w.job.start_x:
        restart.hold_guesses(w, _undecided(w))
    return w.job.start_x != 0


@step(inline=False)
def _start_over(w: Block, lanes: Mask) -> None:
    working_set.clear(w, lanes)
    restart.hold_equalities(w, lanes)


@step
def start_at_zero(w: Block, lanes: Mask) -> None:
    """Set what `newton_step` reads to its value at x = 0, with no multipliers."""
    for j in range(w.n):
        w.x[j], w.Ctz[j] = where(lanes | (w.status == codes.UNSUPPORTED), 0.0, w.x[j]), 0.0
        w.z[w.rows + j] = where(lanes, 0.0, w.z[w.rows + j])
    fill_where(lanes, w.multiplier, 0.0, span(w))
    copy(w.gradient, w.q, w.n)
    fill(w.value, 0.0, w.constraints_1 if w.job.p | w.job.start_x else 0)
    if w.is_soft:
        transposed_times(w.Ctz, w.C, w.base, w.rows, w.n)


@step
def _publish(w: Block) -> None:
    """Write the multipliers to `z`, unless it holds a certificate, and put x on its bounds."""
    set_multipliers(w, w.status != codes.INFEASIBLE)
    if w.is_soft:
        snap_to_centres(w)
    snap_to_bounds(w)


@step
def set_multipliers(w: Block, lanes: Mask) -> None:
    """`z`, from the working set."""
    share = 1.0 / w.gain
    for i in range(w.constraints):
        w.z[i] = where(lanes, w.base[i] if w.is_soft else 0.0, w.z[i])
    for k in range(span(w)):
        row = where(lanes, w.active[k], w.constraints)
        w.multiplier[k] = where(row < w.job.p, w.multiplier[k], maximum(0.0, w.multiplier[k]))
        z = w.sign[k] * w.multiplier[k] * share
        if w.is_soft:
            w.multiplier[k] = minimum(w.cap[k], w.multiplier[k])
            size = where(w.multiplier[k] < w.cap[k], w.multiplier[k] * share, pick(w.soft, row))
            z = pick(w.base, row) + w.sign[k] * size
        put(w.z, row, z)
