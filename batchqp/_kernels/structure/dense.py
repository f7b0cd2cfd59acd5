"""Dense P and C, with a problem in each lane. C is the rows of A, G and G_cone.

The driver and the verifier ask a structure for the public steps here, and read no matrix. Products
skip the zeros where `patterns` finds many. Otherwise they read a shared matrix from one plain copy,
which fits in a nearer cache.
"""

from math import inf, nan

from ..block.load import load
from ..compiler.jit import step
from ..cones.l1_rows import first_l1_row
from ..contract import codes
from ..contract.tolerances import ASYMMETRY, UNIT_ROUND_OFF
from ..linalg import (
    absolute_dot,
    copy_first_lane,
    factor,
    fill,
    largest,
    plain_times,
    times,
    transposed_times,
)
from ..simd import (
    Block,
    Lanes,
    Mask,
    Matrix,
    Vector,
    maximum,
    minimum,
    part,
    pick,
    places,
    plain,
    read_one,
    read_vector,
    row_places,
    some,
    splat,
    start_of,
    where,
)
from ..simd.compensated import add_product
from . import patterns
from .scaling import largest_in_cost, set_column_scales, set_row_scales

__all__ = ["set_column_scales", "set_row_scales"]

MATRICES = dict(
    P=("n", "n"),
    C=("rows_1", "n"),  # it ends with a row of zeros
    sparse_cost=int,  # whether these patterns are set
    sparse_rows=int,
    dense_rows=int,  # whether the last rows got none
    cost_pattern=("n", "pattern"),
    row_pattern=("rows", "pattern"),
    shared_cost=int,  # and whether these copies are, as plain floats
    shared_rows=int,
    plain_P=("n", "n_shared"),
    plain_C=("rows_1", "n_shared"),
)

#: A pattern or a copy pays from this n.
_LEAST_N = 12


@step
def load_cost(w: Block) -> None:
    w.asymmetry = 0.0
    load(w, part(w.P, 0), w.job.P, w.job.P_stride, w.n * w.n)
    finish_cost(w, True)


@step
def finish_cost(w: Block, may_be_skew: bool) -> None:
    """Make P its symmetric part, with any ridge.

    Its pattern holds the diagonal, through which a NaN in x reaches the gradient.
    """
    skew = splat(w, 0.0)
    for i in range(w.n if may_be_skew else 0):
        for j in range(i):
            skew += abs(w.P[i, j] - w.P[j, i])
    if not w.is_fit and w.job.ridge:
        _add_ridge(w)
    if some(skew > 0.0):
        _symmetrise(w, skew)
    if not w.is_tiny and w.n >= _LEAST_N:
        w.sparse_cost = not w.job.P_stride and patterns.find(w.cost_pattern, w.P, w.n, w.n, True)
        w.shared_cost = w.width > 1 and not w.job.P_stride | w.job.ridge_stride
        if w.shared_cost:
            copy_first_lane(plain(w.plain_P, w.n, w.n), w.P, w.n, w.n)


@step(inline=False)
def _add_ridge(w: Block) -> None:
    """A negative entry becomes NaN, so that the problem is refused."""
    source = places(w, w.problems, w.job.ridge, w.job.ridge_stride)
    for j in range(w.n):
        ridge = read_one(source, j)
        w.P[j, j] += where(ridge >= 0.0, ridge, nan)


@step(inline=False)
def _symmetrise(w: Block, skew: Lanes) -> None:
    """`skew` is the sum of the differences. Mostly it is round-off, as P's first entry shows."""
    if some(skew > ASYMMETRY * abs(w.P[0, 0])):
        _judge_asymmetry(w)
    for i in range(w.n):
        for j in range(i):
            w.P[i, j] = w.P[j, i] = 0.5 * (w.P[i, j] + w.P[j, i])


@step
def _judge_asymmetry(w: Block) -> None:
    skew = below = above = splat(w, 0.0)
    for i in range(w.n):
        for j in range(i):
            low, high = w.P[i, j], w.P[j, i]
            skew = maximum(abs(low - high), skew)
            below, above = below + abs(low), above + abs(high)
    set_asymmetry(w, skew, (below == 0.0) | (above == 0.0))


@step
def set_asymmetry(w: Block, skew: Lanes, triangular: Mask) -> None:
    """From the largest difference across the diagonal."""
    size = largest_in_cost(w)
    inexact = max(ASYMMETRY, w.job.tol, 4.0 * UNIT_ROUND_OFF * w.job.P_coarseness)
    cause = where(triangular, codes.TRIANGULAR, codes.ASYMMETRIC)
    w.asymmetry = where(skew > where(triangular, ASYMMETRY, inexact) * size, cause, 0.0)


@step
def load_rows(w: Block) -> None:
    job = w.job
    if job.p:
        load(w, part(w.C, 0), job.A, job.A_stride, job.p * w.n)
    load(w, part(w.C, job.p), job.G, job.G_stride, job.m * w.n)
    if w.has_cones:
        load(w, part(w.C, job.p + job.m), job.G_cone, job.G_cone_stride, job.cone_rows * w.n)
    set_l1_rows(w)
    if not w.is_tiny:
        shared = not job.G_stride | job.A_stride | job.G_cone_stride
        pays = w.n >= _LEAST_N and (w.width > 1 or shared)  # one lane does not repay each search
        pays &= shared or not w.dense_rows or w.problems[0] == 0  # nor does a batch of dense rows
        w.sparse_rows = pays and patterns.find(w.row_pattern, w.C, w.rows, w.n, False)
        w.dense_rows = not w.sparse_rows
        w.shared_rows = shared and w.width > 1 and w.rows * w.n >= _LEAST_N * _LEAST_N
        if w.shared_rows:
            copy_first_lane(plain(w.plain_C, w.rows_1, w.n), w.C, w.rows_1, w.n)


@step
def set_l1_rows(w: Block) -> None:
    for j in range(w.job.l1_rows if w.is_soft else 0):
        fill(w.C[first_l1_row(w) + j], 0.0, w.n)
        w.C[first_l1_row(w) + j, j] = 1.0


@step(inline=False)
def _plain_transposed_times(out: Vector, M: Matrix, v: Vector, rows: int, n: int) -> None:
    transposed_times(out, plain(M, rows, n), v, rows, n)


@step
def cost_times(w: Block, out: Vector, v: Vector) -> None:
    if not w.is_tiny and w.sparse_cost:
        patterns.times(out, w.P, w.cost_pattern, v, w.n)
    elif not w.is_tiny and w.width > 1 and w.shared_cost:
        plain_times(out, plain(w.plain_P, w.n, w.n), v, w.n, w.n)
    else:
        times(out, w.P, v, w.n, w.n)


@step
def rows_times(w: Block, out: Vector, v: Vector) -> None:
    if not w.is_tiny and w.sparse_rows:
        patterns.times(out, w.C, w.row_pattern, v, w.rows)
    elif not w.is_tiny and w.width > 1 and w.shared_rows:
        plain_times(out, plain(w.plain_C, w.rows, w.n), v, w.rows, w.n)
    else:
        times(out, w.C, v, w.rows, w.n)


@step
def rows_transposed_times(w: Block, out: Vector, z: Vector) -> None:
    if not w.is_tiny and w.sparse_rows:
        fill(out, 0.0, w.n)
        for i in range(w.rows):
            columns, row, multiplier = patterns.columns_of(w.row_pattern, i), w.C[i], z[i]
            for k in range(columns[0]):
                out[columns[k + 1]] += row[columns[k + 1]] * multiplier
    elif not w.is_tiny and w.width > 1 and w.shared_rows:
        _plain_transposed_times(out, w.plain_C, z, w.rows, w.n)
    else:
        transposed_times(out, w.C, z, w.rows, w.n)


@step
def pick_row(w: Block, out: Vector, i: Lanes) -> None:
    """Each lane's own row of C. In the plain copy a row lies on few cache lines."""
    if not w.is_tiny and w.width > 1 and w.shared_rows:
        read_vector(out, row_places(i, start_of(w.plain_C), 8 * w.n), w.n)
    else:
        for j in range(w.n):
            out[j] = pick(w.C, (i, j))


@step
def add_exact_products(w: Block, head: Vector, tail: Vector) -> None:
    """Add Px + C'z, in compensated arithmetic."""
    for i in range(w.n + w.rows):
        row, factor = (w.P[i], w.x[i]) if i < w.n else (w.C[i - w.n], w.z[i - w.n])
        for j in range(w.n):
            head[j], tail[j] = add_product(head[j], tail[j], row[j], factor)


@step
def cost_diagonal(w: Block, j: int) -> Lanes:
    return w.P[j, j]


@step
def raise_cost_diagonal(w: Block, share: Lanes) -> None:
    for j in range(w.n):
        w.P[j, j] += share * w.P[j, j]
    w.shared_cost = False  # its copy is of P as it was


@step
def is_definite_with(w: Block, V: Matrix, inverse: Vector, shift: Vector) -> Mask:
    """Whether P + diag(shift) has a factor. Leaves it in `V`, with 1 / its pivots in `inverse`."""
    return factor(w, V, inverse, w.P, shift, w.work_3, w.n) == w.n


@step(vectorize=True)
def row_entries(w: Block, i: int) -> Lanes:
    """How many are not zero."""
    row, entries = w.C[i], splat(w, 0.0)
    for j in range(w.n):
        entries += where(row[j] != 0.0, 1.0, 0.0)
    return entries


@step(vectorize=True)
def add_row_pattern(w: Block, out: Vector, i: int, amount: Lanes) -> None:
    """Add `amount` to the variables in row i."""
    row = w.C[i]
    for j in range(w.n):
        out[j] += where(row[j] != 0.0, amount, 0.0)


@step
def largest_in_cost_row(w: Block, j: int) -> Lanes:
    return largest(w.P[j], w.n)


@step
def row_extremes(w: Block, i: int) -> tuple[Lanes, Lanes]:
    """The least and the largest size among the entries of row i that are not zero."""
    least = splat(w, inf)
    for j in range(w.n):
        least = minimum(where(w.C[i, j] != 0.0, abs(w.C[i, j]), inf), least)
    return least, largest(w.C[i], w.n)


@step
def cost_absolute_dot(w: Block, j: int, sizes: Vector) -> Lanes:
    if not w.is_tiny and w.sparse_cost:
        return patterns.absolute_dot(w.P, w.cost_pattern, j, sizes)
    return absolute_dot(w.P[j], sizes, w.n)


@step
def row_absolute_dot(w: Block, i: int, sizes: Vector) -> Lanes:
    if not w.is_tiny and w.sparse_rows:
        return patterns.absolute_dot(w.C, w.row_pattern, i, sizes)
    return absolute_dot(w.C[i], sizes, w.n)


@step(vectorize=True)
def add_absolute_row(w: Block, out: Vector, i: int, factor: Lanes) -> None:
    """out += factor * |row i|"""
    row = w.C[i]
    if not w.is_tiny and w.sparse_rows:
        columns = patterns.columns_of(w.row_pattern, i)
        for k in range(columns[0]):
            out[columns[k + 1]] += abs(row[columns[k + 1]]) * factor
    else:
        for j in range(w.n):
            out[j] += abs(row[j]) * factor
