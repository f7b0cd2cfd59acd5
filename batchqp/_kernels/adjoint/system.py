"""The equality-constrained QP of the backward pass, by the null-space method.

In variables scaled to give P a unit diagonal, and with held variables scaled to nothing, the held
rows are R times the orthonormal rows of Q. H is P projected off Q, and is factored with pivoting
as L' diag(1 / pivots) L. P itself is never inverted, so it may be singular or indefinite.

A violated row adds its weight to P, unless it is *heavy*: its round-off would then erase P. Heavy
rows follow the held ones in Q, the heaviest first, and how far u moves along their rows of Q is
found from the Schur complement S. No weight touches a later row of Q, so S is graded, and
Cholesky's factor keeps every scale.

A row that depends on earlier ones gets no multiplier, and a direction without curvature no
movement. Where the solution is differentiable, neither choice changes the derivative.
"""

from math import inf

from .. import linalg
from ..compiler.jit import step
from ..contract.tolerances import DEPENDENT, ENTRY_NOISE, NEGLIGIBLE
from ..linalg import (
    add_multiple,
    copy,
    copy_where,
    dot,
    fill,
    rescale,
    set_product,
    times,
    transposed_times,
)
from ..simd.block import Block
from ..simd.lanes import Lanes, Mask, maximum, minimum, some, sqrt, where
from ..simd.memory import Vector, part, pick, put, splat

SCRATCH = dict(
    top=int,  # the rows of Q that any lane uses; a lane's others are zero
    steps=int,  # likewise for L
    scale=("n",),
    added=("soft_1",),  # the quadratic weight of a violated row that is not heavy, else 0
    heavy_weight=("soft_1",),  # that of a heavy row, else 0
    queue=("rows_1",),  # the held rows, then the heavy ones
    curvature=("soft_1",),  # a heavy row's weight times its squared scaled length
    residual=("n",),
    held_rank=(),
    K=("soft_1", "n"),  # each heavy row's coordinates in Q
    S=("n", "n"),  # on and above the diagonal, and its factor below
    S_inverse=("n",),
    active=("n",),  # the row behind each row of Q
    H=("n", "n"),
    Q=("n", "n"),
    R=("n", "n"),  # with its diagonal inverted
    L=("n", "n"),
    pivot=("n",),  # the variable that each row of L eliminates
    inverse=("n",),
    # Vectors that a step may use as it likes.
    row=("n",),
    image=("n",),
    overlap=("n",),
    amounts=("n",),
)

#: A violated row's multiplier is a large weight times a small c'u, which needs refinement.
_SOFT_ROUNDS = 3
#: A row is heavy when its curvature is this many times that of P, or of another violated row.
_HEAVY = 1e5


@step
def solve(w: Block, lanes: Mask) -> None:
    """Set `u` and `adjoint`, which start as zeros."""
    heavy = w.is_soft and _split_weights(w)
    size = _scale_cost(w, lanes)
    rank = _hold_rows(w, heavy)
    freedom = -rank
    for j in range(w.n):
        freedom += where(w.scale[j] > 0.0, 1.0, 0.0)
    _factor(w, freedom, ENTRY_NOISE * w.n * size)
    if heavy:
        _factor_complement(w, rank)
    copy(w.residual, w.upstream, w.n)
    for done in range(_SOFT_ROUNDS if w.is_soft else 1):
        if heavy and done:
            _move_heavy_rows(w)
        _move(w)
    _find_multipliers(w)


@step
def _split_weights(w: Block) -> bool:
    """Set `added` and `heavy_weight`. Returns whether there are heavy rows."""
    curvature, least = w.curvature, splat(w, 1.0)
    for i in range(w.job.p, w.rows):
        w.added[i] = curvature[i] = where(w.violated[i] > 0.0, 1.0 / w.compliance[i], 0.0)
        if some(w.added[i] > 0.0):
            set_product(w.row, w.C[i], w.col_scale, w.n)
            curvature[i] *= dot(w.row, w.row, w.n)
            least = minimum(where(curvature[i] > 0.0, curvature[i], inf), least)
    found = False
    for i in range(w.job.p, w.rows):
        heavy = curvature[i] > _HEAVY * least
        w.heavy_weight[i] = where(heavy, w.added[i], 0.0)
        w.added[i], curvature[i] = where(heavy, 0.0, w.added[i]), where(heavy, curvature[i], 0.0)
        found |= some(heavy)
    return found


@step
def _scale_cost(w: Block, lanes: Mask) -> Lanes:
    """Set `scale` and H. Returns the size of H's largest entry."""
    cost = w.H if w.is_soft else w.P
    if w.is_soft:
        copy(part(w.H, 0), part(w.P, 0), w.n * w.n)
        for i in range(w.job.p, w.rows):
            for j in range(w.n if some(w.added[i] > 0.0) else 0):
                add_multiple(w.H[j], w.added[i] * w.C[i, j], w.C[i], w.n)
    for j in range(w.n):
        col_scale = w.col_scale[j]
        if w.is_soft:
            col_scale = where(cost[j, j] > abs(w.P[j, j]), 1.0 / sqrt(cost[j, j]), col_scale)
        w.scale[j] = where(lanes & (w.held[w.rows + j] == 0.0), col_scale, 0.0)
    size = splat(w, 0.0)
    for i in range(w.n):
        scale, row_size = w.scale[i], splat(w, 0.0)
        for j in range(w.n):
            entry = scale * cost[i, j] * w.scale[j]
            w.H[i, j], row_size = entry, maximum(abs(entry), row_size)
        size = maximum(row_size, size)
    return size


@step
def _hold_rows(w: Block, heavy: bool) -> Lanes:
    """Build Q and R, each lane from its own rows, and project H. Returns their rank."""
    waiting = rank = splat(w, 0.0)
    for i in range(w.rows):
        put(w.queue, waiting, i)
        waiting += w.held[i]
    held, w.held_rank = waiting, rank
    if heavy:
        waiting = _queue_heavy_rows(w, waiting)
    w.top = k = 0
    while some(waiting > k):
        index = where(waiting > k, w.queue[k], w.rows)
        for j in range(w.n):
            w.row[j] = pick(w.C, (index, j)) * w.scale[j]
        # A row with a multiplier is kept unless only round-off is left of it.
        least = where(pick(w.z, index) == 0.0, DEPENDENT, NEGLIGIBLE * NEGLIGIBLE)
        inverse = _orthogonalise(w, least, rank < w.n)
        joins = inverse > 0.0
        if some(joins):
            _insert(w, where(joins, rank, -1.0), index, inverse)
            _project_cost(w)
            rank += where(joins, 1.0, 0.0)
        if heavy:
            w.held_rank = where(held > k, rank, w.held_rank)
            _keep_coordinates(w, index, rank, inverse)
        k += 1
    return rank


@step(inline=False)
def _queue_heavy_rows(w: Block, waiting: Lanes) -> Lanes:
    """In order of the curvatures that `_split_weights` left. Returns the queue's new length."""
    fill(part(w.K, 0), 0.0, w.rows * w.n)
    while True:
        most = row = splat(w, 0.0)
        for i in range(w.job.p, w.rows):
            row, most = where(w.curvature[i] > most, i, row), maximum(w.curvature[i], most)
        if not some(most > 0.0):
            return waiting
        put(w.queue, waiting, row)
        put(w.curvature, row, 0.0)
        waiting += where(most > 0.0, 1.0, 0.0)


@step(inline=False)
def _keep_coordinates(w: Block, index: Lanes, rank: Lanes, inverse: Lanes) -> None:
    """Those on later rows of Q stay exactly zero: a weight would magnify their round-off."""
    for i in range(w.job.p, w.rows):
        if some(index == i):
            for k in range(w.top):
                entry = where((inverse > 0.0) & (rank == k + 1), 1.0 / inverse, w.amounts[k])
                w.K[i, k] = where((index == i) & _gives(w, k, rank), entry, w.K[i, k])


@step
def _gives(w: Block, k: int, rank: Lanes) -> Mask:
    """Where row k of Q comes from a heavy row."""
    return (w.held_rank <= k) & (rank > k)


@step(inline=False)
def _project(w: Block, v: Vector) -> None:
    """Remove the part of v that Q spans, and leave its coordinates in `overlap`."""
    times(w.overlap, w.Q, v, w.top, w.n)
    transposed_times(w.image, w.Q, w.overlap, w.top, w.n)
    add_multiple(v, -1.0, w.image, w.n)


@step
def _orthogonalise(w: Block, least: Lanes, has_room: Mask) -> Lanes:
    """Gram-Schmidt: turn `row` into the next row of Q, and `amounts` into that of R.

    Returns the inverse of R's diagonal entry, or 0 where the row's squared sine is below `least`.
    """
    length = dot(w.row, w.row, w.n)
    _project(w, w.row)
    copy(w.amounts, w.overlap, w.top)
    _project(w, w.row)  # once is not enough for nearly parallel rows
    add_multiple(w.amounts, 1.0, w.overlap, w.top)
    rest = dot(w.row, w.row, w.n)
    inverse = where(has_room & (rest > least * length), 1.0 / sqrt(rest), 0.0)
    rescale(w.row, inverse, w.n)
    return inverse


@step
def _insert(w: Block, slot: Lanes, index: Lanes, inverse: Lanes) -> None:
    if some(slot == w.top):
        fill(w.Q[w.top], 0.0, w.n)
        fill(w.R[w.top], 0.0, w.top + 1)
        w.active[w.top] = w.constraints
        w.top += 1
    for k in range(w.top):
        here = slot == k
        if some(here):
            copy_where(here, w.Q[k], w.row, w.n)
            copy_where(here, w.R[k], w.amounts, k)
            w.R[k, k] = where(here, inverse, w.R[k, k])
            w.active[k] = where(here, index, w.active[k])


@step
def _project_cost(w: Block) -> None:
    """H = (I - rr') H (I - rr'), for r in `row`."""
    times(w.image, w.H, w.row, w.n, w.n)
    add_multiple(w.image, -0.5 * dot(w.row, w.image, w.n), w.row, w.n)
    for i in range(w.n):
        target, r, image = w.H[i], w.row[i], w.image[i]
        for j in range(w.n):
            target[j] = target[j] - r * w.image[j] - image * w.row[j]


@step
def _factor(w: Block, freedom: Lanes, noise: Lanes) -> None:
    """Cholesky on the largest remaining diagonal entry, until all that remains is noise."""
    diagonal = w.work_1
    for j in range(w.n):
        diagonal[j] = w.H[j, j]
    w.steps = 0
    for k in range(w.n):
        best, pivot = noise, splat(w, 0.0)
        for j in range(w.n):
            pivot, best = where(diagonal[j] > best, j, pivot), maximum(diagonal[j], best)
        curved = (best > noise) & (freedom > k)
        if not some(curved):
            return
        inverse = where(curved, 1.0 / best, 0.0)
        w.pivot[k], w.inverse[k], w.steps = pivot, inverse, k + 1
        for i in range(k):
            w.amounts[i] = pick(w.L[i], pivot) * w.inverse[i]
        transposed_times(w.image, w.L, w.amounts, k, w.n)
        for j in range(w.n):
            entry = w.L[k, j] = pick(w.H, (pivot, j)) - w.image[j]
            diagonal[j] -= entry * entry * inverse


@step(inline=False)
def _factor_complement(w: Block, rank: Lanes) -> None:
    """Column k of S is how the residual changes with a unit move along row k of Q."""
    for k in range(w.top):
        gives = _gives(w, k, rank)
        fill(w.amounts, 0.0, k + 1)
        if some(gives):
            for j in range(w.n):
                w.row[j], w.residual[j] = where(gives, -w.Q[k, j], 0.0), 0.0
            _take_step(w)
            _move(w)
            _resolve_residual(w)
            for i in range(w.job.p, w.rows):
                if some(w.heavy_weight[i] > 0.0):
                    add_multiple(w.amounts, w.heavy_weight[i] * w.K[i, k], w.K[i], k + 1)
        for j in range(k + 1):
            w.S[j, k] = w.amounts[j]
        w.work_1[k] = where(gives, 0.0, inf)  # the other rows drop out
    linalg.factor(w, w.S, w.S_inverse, w.S, w.work_1, w.work_2, w.top)
    fill(w.u, 0.0, w.n)
    fill(w.adjoint, 0.0, w.constraints_1)


@step
def _resolve_residual(w: Block) -> None:
    """Set `amounts` to the residual's coordinates in Q."""
    set_product(w.row, w.residual, w.scale, w.n)
    times(w.amounts, w.Q, w.row, w.top, w.n)


@step(inline=False)
def _move_heavy_rows(w: Block) -> None:
    """Let them take up the residual that `_move` has left."""
    y = w.amounts
    _resolve_residual(w)
    linalg.substitute_forward(y, w.S, w.S_inverse, w.top)
    linalg.substitute_back(y, w.S, w.S_inverse, w.top)
    for i in range(w.job.p, w.rows):
        if some(w.heavy_weight[i] > 0.0):
            _add_multiplier(w, i, w.heavy_weight[i] * dot(w.K[i], y, w.top))
    transposed_times(w.row, w.Q, y, w.top, w.n)
    _take_step(w)


@step
def _move(w: Block) -> None:
    """Take the step off Q that best reduces `residual`."""
    v = w.row
    set_product(v, w.residual, w.scale, w.n)
    for _ in range(2):  # what held constraints take up can dwarf the rest
        _project(w, v)
    for k in range(w.steps):
        w.amounts[k] = pick(v, w.pivot[k]) * w.inverse[k]
        add_multiple(v, -w.amounts[k], w.L[k], w.n)
    fill(v, 0.0, w.n)
    for k in range(w.steps - 1, -1, -1):
        amount, pivot = w.amounts[k] - w.inverse[k] * dot(w.L[k], v, w.n), w.pivot[k]
        for j in range(w.n):
            v[j] += where(pivot == j, amount, 0.0)
    _project(w, v)
    _take_step(w)


@step
def _take_step(w: Block) -> None:
    """Move u by the scaled `row`. `residual` stays g less Pu and the violated rows' C'z."""
    for j in range(w.n):
        w.row[j] *= w.scale[j]
        w.u[j] += w.row[j]
    times(w.image, w.P, w.row, w.n, w.n)
    add_multiple(w.residual, -1.0, w.image, w.n)
    for i in range(w.job.p, w.rows if w.is_soft else 0):
        if some(w.added[i] > 0.0):
            _add_multiplier(w, i, w.added[i] * dot(w.C[i], w.row, w.n))


@step
def _add_multiplier(w: Block, i: int, multiplier: Lanes) -> None:
    w.adjoint[i] += multiplier
    add_multiple(w.residual, -multiplier, w.C[i], w.n)


@step
def _find_multipliers(w: Block) -> None:
    """The held rows, and then the held variables, take up the residual."""
    _resolve_residual(w)
    for k in range(w.top - 1, -1, -1):
        multiplier, active = w.amounts[k] * w.R[k, k], w.active[k]
        add_multiple(w.amounts, -multiplier, w.R[k], k)
        put(w.adjoint, active, pick(w.adjoint, active) + multiplier if w.is_soft else multiplier)
        index = where(active < w.rows, active, w.rows)
        for j in range(w.job.bounds):
            w.residual[j] -= multiplier * pick(w.C, (index, j))
    for j in range(w.job.bounds):
        w.adjoint[w.rows + j] = where(w.held[w.rows + j] > 0.0, w.residual[j], 0.0)
