"""What closes a node: a bound on its cost, a certificate, or a verified whole point.

All of them read the problem as given, with the node's bounds, and none reads a factor.
"""

from math import inf
from typing import Any

import numpy as np

from ..compiler.jit import step
from ..cones.intervals import limit_of, snap_to_bounds
from ..cones.l1_rows import snap_to_centres
from ..contract import codes
from ..contract.tolerances import CANCELLED
from ..dual.active_set import set_multipliers
from ..dual.steps import set_certificate
from ..linalg import copy, copy_where, dot, max_product, max_ratio
from ..simd import Block, Lanes, Mask, maximum, minimum, part, scalars, some, splat, where
from ..verdicts.allowances import allow_for_constraints, allow_for_gradient
from ..verdicts.verify import (
    evaluate,
    optimal,
    proves_infeasible,
    residual,
    set_objective,
    strict_tolerance,
)
from .tree import nearest_whole

SCRATCH = dict(
    best=(),  # the cost of the incumbent, or infinity
    best_x=("n",),
    best_z=("constraints_1",),
    cutoff=(),  # the bound that closes a node
    constant=(),  # the caller's part of the cost
    node_x=("n",),  # what a step puts aside, and puts back
    node_lower=("n",),
    node_upper=("n",),
    node_z=("n",),
)

#: A row with less than this share of a certificate is in it by round-off.
_NOISE = 1e-9


@step
def integers(w: Block) -> Any:
    return scalars(w.job.integers, np.int32)


@step(inline=False)
def survey(w: Block, lanes: Mask, whole: Mask) -> None:
    """Set `z` and evaluate. Where x is nearly `whole`, it first goes onto its exact values."""
    copy(w.saved, w.multiplier, w.top)
    set_multipliers(w, lanes)
    copy_where(~lanes, w.multiplier, w.saved, w.top)
    if some(whole):
        copy(w.node_x, w.x, w.n)
        # Where all of x should be zero, no size is left to excuse round-off by.
        noise = where(w.attempts == 1.0, CANCELLED * max_product(w.q, w.col_scale, w.n), 0.0)
        for j in range(w.n):
            w.x[j] = where(abs(w.x[j]) < noise * w.col_scale[j], 0.0, w.x[j])
        if w.is_soft:
            snap_to_centres(w)
        snap_to_bounds(w)
        for k in range(w.job.integer_count):
            w.x[integers(w)[k]] = nearest_whole(w.x[integers(w)[k]])
        copy_where(~whole, w.x, w.node_x, w.n)
    evaluate(w)


@step
def lagrangian(w: Block) -> Lanes:
    total = 0.5 * (dot(w.x, w.gradient, w.n) + dot(w.x, w.q, w.n))
    for i in range(w.constraints):
        z = w.z[i]
        total += z * (w.value[i] - limit_of(w, i, z))
        if w.is_soft:  # less the conjugate of the penalty
            excess = abs(z) - w.soft[i]
            total -= where(excess > 0.0, 0.5 * excess * excess * w.compliance[i], 0.0)
    return total


@step(inline=False)
def shortfall(w: Block, allowed: bool) -> Lanes:
    """How far below `lagrangian` a feasible point's cost can be, by weak duality.

    A residual r can gain only as far as the bounds, and only |r|^2 / 2 over the least curvature.
    With `allowed`, one that the verifier would pass counts for nothing.
    """
    in_box = square = splat(w, 0.0)
    for j in range(w.n):
        r, x = residual(w, j), w.x[j]
        gain = where(r != 0.0, r * (x - limit_of(w, w.rows + j, -r)), 0.0)
        if allowed:
            gain = where(abs(r) <= w.gradient_size[j], minimum(abs(r * x), gain), gain)
        in_box, square = in_box + gain, square + (r * w.col_scale[j]) * (r * w.col_scale[j])
    return minimum(where(w.least_eigenvalue > 0.0, 0.5 * square / w.least_eigenvalue, inf), in_box)


@step(inline=False)
def shortfall_to_tolerance(w: Block) -> Lanes:
    """Round-off alone makes the other endless, for a variable with no bound and no curvature."""
    tol = splat(w, strict_tolerance(w))
    allow_for_constraints(w, tol)
    return where(allow_for_gradient(w, tol, False)[0], inf, shortfall(w, True))


@step(inline=False)
def refuted(w: Block, lanes: Mask) -> Mask:
    """Whether the entering row's certificate holds, once the bounds take up what they can."""
    set_certificate(w, lanes)
    noise = _NOISE * max_ratio(w.z, w.row_scale, w.constraints)
    for i in range(w.rows):
        w.z[i] = where(abs(w.z[i]) > noise * w.row_scale[i], w.z[i], 0.0)
    w.structure.rows_transposed_times(w, w.Ctz, w.z)
    for j in range(w.n):
        wanted = -w.Ctz[j]
        w.z[w.rows + j] = where(abs(limit_of(w, w.rows + j, wanted)) < inf, wanted, 0.0)
    return lanes & proves_infeasible(w, w.z)


@step(inline=False)
def try_as_incumbent(w: Block, lanes: Mask, tol: Lanes) -> None:
    """Keep x if it is cheaper, and optimal with its integers fixed."""
    lower, upper, z_box = part(w.lower, w.rows), part(w.upper, w.rows), part(w.z, w.rows)
    for k in range(w.job.integer_count):
        j = integers(w)[k]
        w.node_lower[j], w.node_upper[j], w.node_z[j] = lower[j], upper[j], z_box[j]
        lanes &= (lower[j] <= w.x[j]) & (w.x[j] <= upper[j])
        lower[j] = upper[j] = w.x[j]
        z_box[j] = -(w.gradient[j] + w.Ctz[j])
    status, lanes = w.status, optimal(w, tol, lanes)
    w.status = codes.SOLVED
    set_objective(w)
    w.status, lanes = status, lanes & (w.objective < w.best)
    copy_where(lanes, w.best_x, w.x, w.n)
    copy_where(lanes, w.best_z, w.z, w.constraints)
    gap = scalars(w.job.gap, np.float64)[0] * maximum(abs(w.objective + w.constant), 1.0)
    w.best, w.cutoff = where(lanes, w.objective, w.best), where(lanes, w.objective - gap, w.cutoff)
    for k in range(w.job.integer_count):
        j = integers(w)[k]
        lower[j], upper[j], z_box[j] = w.node_lower[j], w.node_upper[j], w.node_z[j]
