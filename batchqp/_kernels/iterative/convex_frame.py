"""How the iterative convex methods begin, measure their iterates, accept one, and end.

`x_norm` and `z_norm` are sizes of x and of the multipliers, as `structure.scaling` scales them.
"""

from math import inf

from ..block.load import load, load_start
from ..compiler.jit import step
from ..cones.intervals import in_cone, limit_of, slack, snap_to_bounds
from ..cones.l1_rows import snap_to_centres
from ..cones.lorentz import span
from ..contract import codes
from ..contract.tolerances import GAP_FACTOR, HUGE, LOOSEST, NEGLIGIBLE, ROUND_OFF, SINGULAR
from ..kkt import normal
from ..layouts import DENSE
from ..linalg import copy, copy_where, fill, fill_where, max_product, max_ratio
from ..simd import Block, Lanes, Mask, maximum, minimum, part, some, splat, sqrt, where
from ..structure.convexity import is_convex, is_definite
from ..verdicts.diagnose import diagnose
from ..verdicts.verify import evaluate, optimal, residual, set_objective
from . import purify

PARTS = DENSE | dict(kkt=normal)
MATRICES = dict(definite=(), convex=())
SCRATCH = dict(
    **purify.SCRATCH,
    given_q=("n",),
    x_norm=(),  # the sizes of the iterate
    z_norm=(),
    data_x_norm=(),  # the sizes that the data suggest
    data_z_norm=(),
)

#: Scaled, P has a diagonal of 1. Penalties sized by a `z_norm` below this share of `x_norm` are
#: weak beside it, as happens when only variables without curvature are away from zero.
_LEAST_Z_NORM = 0.1
#: An answer that could easily be improved must meet this share of `tol`.
_STRICTER = 0.02
#: Large terms excuse large residuals. So once an iterate is this many times the size of the data
#: its tolerance shrinks in proportion, down to `_TIGHTEST`, and past `_RUNAWAY` it is refused.
_LARGE, _TIGHTEST, _RUNAWAY = 1e4, 1e-13, 1e12


@step(inline=False)
def classify(w: Block) -> None:
    definite = convex = is_definite(w, w.N, w.work_2, SINGULAR)
    if some(~definite):
        convex = definite | is_convex(w, w.N)
        if some(w.regularised > 0.0):
            definite = is_definite(w, w.N, w.work_2, SINGULAR)
    w.definite, w.convex = where(definite, 1.0, 0.0), where(convex, 1.0, 0.0)


@step
def admit(w: Block, supported: Mask) -> Mask:
    """The lanes worth starting on. Faults in the input would otherwise cost many iterations."""
    fill(w.x, 0.0, w.n)
    fill(w.z, 0.0, w.constraints)
    copy(w.given_q, w.q, w.n)
    w.status, w.has_ray = where(supported, w.status, codes.UNSUPPORTED), 0.0
    diagnose(w)
    return w.status == codes.NUMERICAL_ERROR


@step
def take_warm_start(w: Block, lanes: Mask) -> None:
    """The caller's x, and those multipliers that are finite and have a bound on their side."""
    job, guess = w.job, w.wide_1
    load_start(w)
    fill(guess, 0.0, w.constraints)
    if job.start_z:
        load(w, part(guess, job.p), job.start_z, job.start_z_stride, job.m)
    if job.start_z_box:
        load(w, part(guess, w.rows), job.start_z_box, job.start_z_box_stride, w.n)
    for i in range(w.constraints):
        usable = abs(guess[i] * limit_of(w, i, guess[i])) < inf
        w.z[i] = where(lanes & usable & (w.row_scale[i] > 0.0), guess[i], w.z[i])


@step(inline=False)
def size_data(w: Block) -> None:
    """Set `data_x_norm` from the limits, and `data_z_norm` from the cost."""
    slope = missed = roots = counted = splat(w, 0.0)
    curved = slope > 0.0
    for j in range(w.n):
        slope = maximum(abs(w.q[j]) * w.col_scale[j], slope)
        curved |= w.structure.cost_diagonal(w, j) > 0.0
    nearest = splat(w, inf)
    for i in range(w.live + (w.cones if w.has_cones else 0)):
        scale, limits = _room_at_zero(w, i)
        for limit in limits:
            room = limit * scale
            counts = (room != 0.0) & (abs(room) < inf)
            if some(counts):
                missed = maximum(-room, missed)
                nearest = minimum(where(counts, abs(room), inf), nearest)
                counts &= limit < HUGE
                roots += where(counts, sqrt(sqrt(abs(room))), 0.0)
                counted += where(counts, 1.0, 0.0)
    mean = roots / counted  # of fourth roots, so that a few distant limits count for little
    typical = where(counted > 0.0, mean * mean * mean * mean, nearest)
    typical = where(curved & (slope > 0.0), minimum(typical, slope), typical)
    x_norm = maximum(where(typical < inf, typical, 0.0), missed)
    w.data_x_norm = where(x_norm > 0.0, x_norm, 1.0)
    slope = maximum(where(curved, w.data_x_norm, 0.0), slope)
    w.data_z_norm = where(slope > 0.0, slope, 1.0)


@step
def _room_at_zero(w: Block, i: int) -> tuple[Lanes, tuple[Lanes, Lanes]]:
    """A constraint's scale, and the slacks of its sides at x = 0. The cones follow the others."""
    if w.has_cones and i >= w.live:
        scale = w.row_scale[span(w, i - w.live)[0]]
        return scale, (w.cone.room_at_zero(w, i - w.live), splat(w, inf))
    return w.row_scale[i], (w.upper[i], -w.lower[i])


@step(inline=False)
def refresh(w: Block) -> None:
    """One copy of `evaluate` for the whole kernel."""
    evaluate(w)


@step(inline=False)
def measure(w: Block) -> tuple[Lanes, Lanes, Lanes]:
    """The scaled sizes of `x`, of `z`, and of the terms of Px + q."""
    x_norm = max_product(w.x, part(w.row_scale, w.rows), w.n)
    z_norm, slope, curved = max_ratio(w.z, w.row_scale, w.live), splat(w, 0.0), x_norm < 0.0
    for j in range(w.n):
        diagonal = w.structure.cost_diagonal(w, j)
        slope = maximum(maximum(abs(w.q[j]), diagonal * abs(w.x[j])) * w.col_scale[j], slope)
        curved |= diagonal > 0.0
    return x_norm, z_norm, maximum(where(curved, _LEAST_Z_NORM * x_norm, 0.0), slope)


@step(inline=False)
def accept(w: Block, lanes: Mask, strict: Mask, x_norm: Lanes, z_norm: Lanes) -> Mask:
    """Mark as solved, and return, the lanes that pass. Leaves `x` and `z` evaluated.

    `x_norm` and `z_norm` are sizes of earlier iterates. An entry that is round-off beside them
    stands for zero, which may be the only value at which it can pass a relative test.
    """
    # An unbounded problem can pass a loose test on its way out.
    tol = where(w.definite > 0.0, w.job.tol, minimum(w.job.tol, LOOSEST))
    tol, passed = where(strict, _STRICTER * tol, tol), lanes & False
    for _ in range(2):
        copy(w.work_1, w.x, w.n)
        if w.is_soft:
            snap_to_centres(w)
        snap_to_bounds(w)
        copy_where(~lanes, w.x, w.work_1, w.n)
        refresh(w)
        x_size, z_size, _slope = measure(w)
        growth = maximum(x_size / w.data_x_norm, z_size / w.data_z_norm)
        allowed = minimum(maximum(tol * _LARGE / growth, _TIGHTEST), tol)
        passed |= optimal(w, allowed, lanes & (growth < _RUNAWAY) & _gap_is_small(w, tol))
        lanes &= ~passed
        if some(lanes):
            x_noise = where(x_size < NEGLIGIBLE * x_norm, NEGLIGIBLE, ROUND_OFF) * x_norm
            z_noise = where(z_size < NEGLIGIBLE * z_norm, NEGLIGIBLE, ROUND_OFF) * z_norm
            lanes = _drop_noise(w, lanes, x_noise, z_noise)
        if not some(lanes):
            break
        x_norm = z_norm = splat(w, 0.0)
    w.status = where(passed, codes.SOLVED, w.status)
    return passed


@step
def _drop_noise(w: Block, lanes: Mask, x_norm: Lanes, z_norm: Lanes) -> Mask:
    """Zero the entries of `x` and `z` below these sizes. Returns the lanes that had any."""
    dropped = lanes & False
    for j in range(w.n):
        noise = lanes & (w.x[j] != 0.0) & (abs(w.x[j]) < x_norm * w.col_scale[j])
        w.x[j], dropped = where(noise, 0.0, w.x[j]), dropped | noise
    for i in range(w.live):
        noise = lanes & (w.z[i] != 0.0) & (abs(w.z[i]) < z_norm * w.row_scale[i])
        w.z[i], dropped = where(noise, 0.0, w.z[i]), dropped | noise
    return dropped


@step
def _gap_is_small(w: Block, tol: Lanes) -> Mask:
    """Far along a flat valley the cost's terms cancel, so the gap is compared with their sums."""
    gap = linear = quadratic = splat(w, 0.0)
    for j in range(w.n):
        gap += residual(w, j) * w.x[j]
        linear, quadratic = linear + w.q[j] * w.x[j], quadratic + (w.gradient[j] - w.q[j]) * w.x[j]
    for i in range(w.rows):
        limit = limit_of(w, i, w.z[i])
        if w.has_cones and in_cone(w, i):
            limit = where(w.z[i] != 0.0, w.apex[i], 0.0)
        gap -= w.z[i] * (w.value[i] - (limit + slack(w, i) if w.is_soft else limit))
    size = abs(linear) + abs(quadratic) + w.data_x_norm * w.data_z_norm
    return abs(gap) <= GAP_FACTOR * tol * size


@step
def drop_cost(w: Block, lanes: Mask) -> Mask:
    """The lanes that just found a ray, set up to look for the feasible point that it also needs.

    Their iterates are too far out to prove anything. Without q the cost is bounded below.
    """
    lanes &= (w.status == codes.NUMERICAL_ERROR) & (w.has_ray == 1.0)
    if some(lanes):
        w.has_ray = where(lanes, 2.0, w.has_ray)
        fill_where(lanes, w.q, 0.0, w.n)
        fill_where(lanes, w.x, 0.0, w.n)
        fill_where(lanes, w.z, 0.0, w.live)
    return lanes


@step
def conclude(w: Block) -> None:
    """Leave what the driver stores. A feasible point and a ray make a problem unbounded."""
    copy(w.q, w.given_q, w.n)
    refresh(w)
    set_objective(w)
    unbounded = (w.has_ray > 0.0) & (w.status == codes.SOLVED)
    if some(unbounded):
        w.status = where(unbounded, codes.UNBOUNDED, w.status)
        copy_where(unbounded, w.x, w.proved_ray, w.n)
