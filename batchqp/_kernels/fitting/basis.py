"""The factors of `least_squares`, one problem at a time.

The quadratic terms of a fit are more rows under R. Rotations take each into the `triangle`, so a
small weight is never added to a square.

    | R             |       | c                 |
    | sqrt(ridge)   | x  ~  | 0                 |
    | sqrt(v) g'    |       | sqrt(v) h         |    for each violated row with a quadratic weight v

The rows of T are n directions, in scaled variables. The first `moving` are orthonormal and keep
every held constraint. Each of the others changes one held constraint, its `active`, at unit rate,
or is a temporary constraint (-1): no constraint holds it, but R cannot tell it from a mix of the
moving ones.

For one orthogonal Q, M[k] is Q'R T[k] and `miss` is Q'(c - Rx), and the moving rows of M are a
triangle. What lies beyond the triangle gives the multipliers without forming R'R, as in Lawson and
Hanson's NNLS (1974). With bounds alone, T stays a signed permutation.
"""

from ..compiler.jit import step
from ..linalg import add_multiple, copy, dot, fill, rescale, set_product, times
from ..linalg.orthogonal import (
    householder,
    norm,
    reflect,
    rotate,
    rotate_columns,
    rotation,
    solve_upper,
)
from ..simd import Block, Vector, part, sqrt
from .pieces import is_violated

FIELDS = dict(
    moving=int,
    null_share=(),  # a direction that R shrinks to this share is in its null space
    null=(),  # the same for the `triangle`
    c=("n",),
    ridge=("n",),
    triangle=("n", "n"),  # by columns, as R
    new_row=("n",),
    # How far a row is outside its range. It follows each step, since a large weight would magnify
    # the round-off in g'x - h.
    excess=("rows",),
    T=("n", "n"),
    M=("n", "n"),
    miss=("n",),
    active=("n",),
    is_active=("constraints_1",),
    rates=("n",),
    mix=("n",),
)


@step
def tail_length(w: Block, v: Vector) -> float:
    return norm(part(v, w.moving), w.n - w.moving)


@step
def _subtract(w: Block, k: int, factor: float, other: int) -> None:
    if factor != 0.0:
        add_multiple(w.T[k], -factor, w.T[other], w.n)
        add_multiple(w.M[k], -factor, w.M[other], w.n)


@step
def start_from_bounds(w: Block) -> None:
    """Hold the variables that are active, and let every other variable move."""
    fill(part(w.T, 0), 0.0, w.n * w.n)
    fill(part(w.M, 0), 0.0, w.n * w.n)
    w.moving, back = 0, w.n
    for j in range(w.n):
        if not w.is_active[w.rows + j]:
            w.T[w.moving, j], w.active[w.moving] = 1.0, -1.0
            w.moving += 1
        else:
            back -= 1
            w.T[back, j], w.active[back] = 1.0 / w.col_scale[j], w.rows + j


@step(inline=False)
def set_rates(w: Block, constraint: int) -> float:
    """How each direction changes a constraint. Returns how fast the moving ones can."""
    if constraint < w.rows:
        set_product(w.work_1, w.C[constraint], w.col_scale, w.n)
        times(w.rates, w.T, w.work_1, w.n, w.n)
    else:
        for k in range(w.n):
            w.rates[k] = w.T[k, constraint - w.rows] * w.col_scale[constraint - w.rows]
    return norm(w.rates, w.moving)


@step(inline=False)
def hold(w: Block, constraint: int) -> None:
    """Gather a constraint's `rates` in the last moving direction, and stop that."""
    n, last = w.n, w.moving - 1
    for k in range(last):
        if w.rates[k] != 0.0:
            c, s, w.rates[k + 1] = rotation(w.rates[k + 1], w.rates[k])
            rotate(w.T[k + 1], w.T[k], c, s, n)
            rotate(w.M[k + 1], w.M[k], c, s, k + 2)
            if w.M[k, k + 1] != 0.0:  # restore the triangle
                c, s = rotate_columns(w.M, k, n)
                rotate(part(w.miss, k), part(w.miss, k + 1), c, s, 1)
    rescale(w.T[last], 1.0 / w.rates[last], n)
    rescale(w.M[last], 1.0 / w.rates[last], n)
    for k in range(last + 1, n):
        _subtract(w, k, w.rates[k], last)
    for k in range(n if constraint >= w.rows else 0):
        if k != last:
            w.T[k, constraint - w.rows] = 0.0
    w.moving, w.active[last], w.is_active[constraint] = last, constraint, 1.0


@step
def adds_rank(w: Block, k: int) -> bool:
    """Whether direction k reaches beyond the moving ones by more than round-off in their mix."""
    copy(w.mix, w.M[k], w.moving)
    solve_upper(w.mix, w.M, w.moving)  # the mix whose image is nearest to that of k
    return tail_length(w, w.M[k]) > w.null * (norm(w.T[k], w.n) + norm(w.mix, w.moving))


@step(inline=False)
def release(w: Block, k: int, curved: bool) -> None:
    """Let direction k move, which nothing holds now. Unless it adds rank, `hold` must follow."""
    n, new = w.n, w.moving
    for j in range(n):
        w.T[k, j], w.T[new, j] = w.T[new, j], w.T[k, j]
        w.M[k, j], w.M[new, j] = w.M[new, j], w.M[k, j]
    w.active[k], w.active[new] = w.active[new], -1.0
    factor = 1.0 / norm(w.T[new], n)
    rescale(w.T[new], factor, n)
    rescale(w.M[new], factor, n)
    for i in range(new + 1, n if w.rows else 0):
        _subtract(w, i, dot(w.T[i], w.T[new], n), new)
    v, diagonal = part(w.M[new], new), 0.0
    if curved:  # the triangle grows
        gain, diagonal = householder(v, 0, n - new)
        for i in range(new + 1, n + 1):
            reflect(part(w.M[i] if i < n else w.miss, new), v, gain, n - new)
    fill(v, 0.0, n - new)
    v[0] = diagonal
    w.moving = new + 1


@step
def factor_afresh(w: Block) -> None:
    """Set M and `miss` for the present T and x, and fix what adds no rank."""
    w.null = w.null_share * _augment(w)
    for k in range(w.n):
        for j in range(w.n):
            if w.T[k, j] != 0.0:
                add_multiple(w.M[k], w.T[k, j] * w.col_scale[j], w.triangle[j], j + 1)
    free, w.moving = w.moving, 0
    while w.moving < free:
        best, longest = w.moving, 0.0
        for k in range(w.moving, free):
            tail = tail_length(w, w.M[k])
            if tail > longest:
                best, longest = k, tail
        if not adds_rank(w, best):
            return
        release(w, best, True)


@step
def set_residual(w: Block) -> None:
    """miss = c - Rx"""
    copy(w.miss, w.c, w.n)
    for j in range(w.n):
        add_multiple(w.miss, -w.x[j], w.R[j], j + 1)


@step
def _augment(w: Block) -> float:
    """Set `triangle` and `miss` at x. Returns the longest row's scaled length, at least 1."""
    copy(part(w.triangle, 0), part(w.R, 0), w.n * w.n)
    set_residual(w)
    longest = 1.0
    for j in range(w.n):
        if w.ridge[j] > 0.0:
            fill(w.new_row, 0.0, w.n)
            w.new_row[j] = sqrt(w.ridge[j])
            _rotate_in(w, -w.new_row[j] * w.x[j])
    for i in range(w.rows):
        if is_violated(w, i):
            root, end = 1.0 / sqrt(w.compliance[i]), w.low[i] if w.outside[i] > 0.0 else w.high[i]
            w.excess[i] = dot(w.C[i], w.x, w.n) - end
            for j in range(w.n):
                w.new_row[j] = root * w.C[i, j]
            set_product(w.work_1, w.new_row, w.col_scale, w.n)
            longest = max(longest, norm(w.work_1, w.n))
            _rotate_in(w, -root * w.excess[i])
    return longest


@step(inline=False)
def _rotate_in(w: Block, miss: float) -> None:
    """Givens rotations make `new_row`, which has this residual, zero."""
    row, R = w.new_row, w.triangle
    for k in range(w.n):
        if row[k] != 0.0:
            cosine, sine, R[k, k] = rotation(R[k, k], row[k])
            for j in range(k + 1, w.n):
                row[j], R[j, k] = cosine * row[j] - sine * R[j, k], sine * row[j] + cosine * R[j, k]
            miss, w.miss[k] = cosine * miss - sine * w.miss[k], sine * miss + cosine * w.miss[k]
