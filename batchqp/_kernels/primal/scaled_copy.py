"""The equilibrated problem on which the primal method works. Width 1 only.

Orthogonal factors, unlike Cholesky's, care how variables are scaled. They need the rows well
apart more than they need a unit diagonal in P, so here P counts as just one more row.

`recentre` refines it (after Gleixner, Steffy and Wolter, 2016). The origin moves to the answer so
far, and its multipliers move into the cost. Both are done in compensated arithmetic on the problem
as given. What is left has the same matrices and no huge terms that cancel, so the same iteration
can find what their round-off had hidden.
"""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import HUGE, MARGIN, ROUND_OFF, UNIT_ROUND_OFF, VISIBLE
from ..linalg import absolute_dot, copy, fill, largest, rescale, set_abs, set_product
from ..linalg.orthogonal import norm
from ..simd import Block, Vector, maximum, minimum, part, sqrt
from ..simd.compensated import add_product, compensated_dot
from ..verdicts.allowances import allow_for_constraints
from ..verdicts.verify import gradient_terms

MATRICES = dict(
    curvature=(),  # H's largest entry
    scale=("n",),  # of `point`
    H=("n", "n"),
    N=("rows_1", "n"),  # rows of length 1, or 0
    row_factor=("constraints",),  # a scaled row over the caller's
)
SCRATCH = dict(
    cost=("n",),
    point=("n",),
    low=("constraints",),
    high=("constraints",),
    shared=int,  # whether constraints that conflict within the tolerance were moved to meet
    # What `recentre` sets. Until then they are 0.
    centred=int,  # how many times it has
    anchor=("n",),  # x = anchor + scale * point
    base=("constraints",),  # the part of z that `cost` holds
    leeway=("constraints",),  # a violation that is not worth removing
    extent=(),  # the largest that `point` was before
    terms=("n",),  # the size of the terms that cancelled in `cost`
    all_terms=(),  # the largest of those
    free_terms=(),  # and among the variables that no bound holds
)

_SWEEPS = 8
#: A constraint that misses by less than this share of its allowance is left as it is.
_CONTENT = 1.2 * MARGIN


@step(inline=False)
def scale_matrices(w: Block) -> None:
    for j in range(w.n):
        w.scale[j], w.N[w.rows, j] = w.col_scale[j], sqrt(maximum(w.P[j, j], 0.0))
    for _ in range(_SWEEPS):
        _balance(w)
    for i in range(w.rows):
        set_product(w.N[i], w.C[i], w.scale, w.n)
        length = norm(w.N[i], w.n)
        w.row_factor[i] = 1.0 / length if length > 0.0 else 0.0
        rescale(w.N[i], w.row_factor[i], w.n)
    for j in range(w.n):
        w.row_factor[w.rows + j] = 1.0 / w.scale[j]
        for k in range(w.n):
            w.H[j, k] = w.scale[j] * w.P[j, k] * w.scale[k]
    w.curvature = largest(part(w.H, 0), w.n * w.n)


@step
def _balance(w: Block) -> None:
    """Give each variable a fair share of the rows that it is in."""
    share, fair = w.work_1, w.work_2
    fill(share, 0.0, w.n)
    fill(fair, 0.0, w.n)
    for i in range(w.rows + 1):
        row = w.C[i] if i < w.rows else w.N[i]
        entries, length = 0, absolute_dot(row, w.scale, w.n)
        for j in range(w.n):
            entries += abs(row[j]) * w.scale[j] > 1e-15 * length
        for j in range(w.n if entries > 1 else 0):
            share[j] += abs(row[j]) * entries / length
            fair[j] += abs(row[j]) * w.scale[j] > 1e-15 * length
    for j in range(w.n):
        if fair[j] > 0.0:
            w.scale[j] = fair[j] / share[j]


@step
def scale_vectors(w: Block) -> None:
    """Also takes the starting point from `x`. A row of zeros is left for `diagnose`."""
    w.centred = w.shared = 0
    w.extent = w.all_terms = 0.0
    for i in range(w.constraints):
        row_factor, w.base[i], w.leeway[i] = w.row_factor[i], 0.0, 0.0
        w.high[i] = w.upper[i] * row_factor if row_factor > 0.0 else inf
        w.low[i] = minimum(w.lower[i] * row_factor, w.high[i]) if row_factor > 0.0 else -inf
    for j in range(w.n):
        w.cost[j], w.anchor[j], i = w.q[j] * w.scale[j], 0.0, w.rows + j
        w.point[j] = minimum(w.high[i], maximum(w.low[i], w.x[j] / w.scale[j]))


@step(inline=False)
def recentre(w: Block) -> None:
    """Around `x` and `z`, which must belong to the working set."""
    allow_for_constraints(w, w.job.tol)
    copy(w.anchor, w.x, w.n)
    copy(w.base, w.z, w.constraints)
    if not w.centred:
        w.extent = w.peak
    fill(w.point, 0.0, w.n)
    w.centred, w.peak = w.centred + 1, 0.0
    _move_cost(w)
    _move_limits(w)


@step
def _move_cost(w: Block) -> None:
    head, tail = w.work_1, w.work_2
    w.all_terms = w.free_terms = 0.0
    for j in range(w.n):
        first, second = compensated_dot(w.P[j], w.x, w.n, w.q[j])
        head[j], tail[j] = add_product(first, second, 1.0, w.z[w.rows + j])
        w.terms[j] = (abs(w.q[j]) + absolute_dot(w.P[j], w.x_size, w.n)) * w.scale[j]
        w.all_terms = maximum(w.terms[j], w.all_terms)
        w.free_terms = maximum(0.0 if w.z[w.rows + j] else w.terms[j], w.free_terms)
    for i in range(w.rows):
        for j in range(w.n if w.z[i] else 0):
            if w.C[i, j] != 0.0:
                head[j], tail[j] = add_product(head[j], tail[j], w.C[i, j], w.z[i])
    for j in range(w.n):
        w.cost[j] = (head[j] + tail[j]) * w.scale[j]


@step
def _move_limits(w: Block) -> None:
    """An active row's miss stays if it was shared, or is pure round-off, lest it be magnified."""
    unseen = w.job.tol * maximum(minimum(abs(w.objective), gradient_terms(w)), 1.0)
    for j in range(w.n):
        w.spare[j] = 0.0 if w.side[w.rows + j] else minimum(abs(w.x[j]), HUGE)
    for i in range(w.constraints):
        row_factor, head, tail, kept = w.row_factor[i], w.x[max(i - w.rows, 0)], 0.0, 0.0
        if i < w.rows:
            head, tail = compensated_dot(w.C[i], w.x, w.n, 0.0)
            kept = 2.0 * UNIT_ROUND_OFF * absolute_dot(w.C[i], w.spare, w.n)
            kept = minimum(unseen / abs(w.z[i]), minimum(kept, VISIBLE))
        content = _CONTENT * w.value_size[i]
        high = w.upper[i] - head - tail
        low = minimum(w.lower[i] - head - tail, high)
        miss = high if w.side[i] > 0.0 else low
        if w.side[i] and abs(miss) <= (content if w.shared else kept):
            low, high = low - miss, high - miss
        w.low[i] = low * row_factor if row_factor > 0.0 else -inf
        w.high[i] = high * row_factor if row_factor > 0.0 else inf
        # Bounds have none: putting x back on one could move a row with a big M by far more.
        leeway = content if w.shared else minimum(content, VISIBLE)
        w.leeway[i] = row_factor * leeway if i < w.rows else 0.0


@step
def meets_rows_closely(w: Block) -> bool:
    """With compensated sums, a row's round-off is only that of x. `value_size` must be set."""
    unearned = max(min(ROUND_OFF, w.job.tol) - 3.0 * UNIT_ROUND_OFF, 0.0)
    set_abs(w.spare, w.x, w.n)
    for i in range(w.rows):
        head, tail = compensated_dot(w.C[i], w.x, w.n, 0.0)
        above, below = head - w.upper[i] + tail, w.lower[i] - head - tail
        miss = abs(above) if w.z[i] > 0.0 else abs(below) if w.z[i] < 0.0 else max(above, below)
        if miss > w.value_size[i] - unearned * absolute_dot(w.C[i], w.spare, w.n):
            return False
    return True


@step
def compensated_quadratic(w: Block, v: Vector, linear: float) -> float:
    """v'Pv + linear * q'v, in compensated arithmetic."""
    head = tail = 0.0
    for j in range(w.n):
        first, second = compensated_dot(w.P[j], v, w.n, linear * w.q[j])
        head, tail = add_product(head, tail + second * v[j], first, v[j])
    return head + tail
