"""P and C in compressed rows, on one `Pattern`, with a problem's values in each lane.

It has the steps of `dense`.
"""

from math import inf, nan

from ..compiler.jit import step
from ..cones.l1_rows import first_l1_row
from ..linalg import fill
from ..simd import (
    Block,
    Lanes,
    Mask,
    Vector,
    maximum,
    minimum,
    places,
    read_one,
    some,
    splat,
    where,
)
from ..simd.compensated import add_product
from . import ldl
from .dense import set_asymmetry
from .ldl import entries, indices
from .scaling import set_column_scales, set_row_scales

__all__ = ["set_column_scales", "set_row_scales"]

MATRICES = dict(P=("cost_entries",), C=("row_entries",))
SCRATCH = ldl.SCRATCH


@step(inline=False)
def _add_input(w: Block, out: Vector, matrix: int, address: int, stride: int) -> None:
    job, source = w.job, places(w, w.problems, address, stride)
    for e in entries(job.input_starts, matrix):
        out[indices(job.targets)[e]] += read_one(source, indices(job.sources)[e])


@step
def load_cost(w: Block) -> None:
    """P becomes its symmetric part."""
    job, mirrors = w.job, indices(w.job.mirrors)
    fill(w.P, 0.0, w.cost_entries)
    _add_input(w, w.P, 0, job.P_values, job.P_values_stride)
    for j in range(w.n if job.ridge else 0):
        ridge = read_one(places(w, w.problems, job.ridge, job.ridge_stride), j)
        w.P[indices(job.diagonals)[j]] += where(ridge >= 0.0, ridge, nan)
    skew = below = above = w.asymmetry = splat(w, 0.0)
    for e in range(w.cost_entries):
        if mirrors[e] < e:
            low, high = w.P[e], w.P[mirrors[e]]
            skew = maximum(abs(low - high), skew)
            below, above = below + abs(low), above + abs(high)
            w.P[e] = w.P[mirrors[e]] = 0.5 * (low + high)
    if some(skew > 0.0):
        set_asymmetry(w, skew, (below == 0.0) | (above == 0.0))


@step
def load_rows(w: Block) -> None:
    job = w.job
    fill(w.C, 0.0, w.row_entries)
    _add_input(w, w.C, 1, job.A_values, job.A_values_stride)
    _add_input(w, w.C, 2, job.G_values, job.G_values_stride)
    _add_input(w, w.C, 3, job.G_cone_values, job.G_cone_values_stride)
    for i in range(first_l1_row(w), w.rows):
        w.C[indices(job.row_starts)[i]] = 1.0


@step(inline=False)
def _times(out: Vector, M: Vector, starts: int, columns: int, v: Vector, rows: int) -> None:
    for i in range(rows):
        total = splat(v, 0.0)
        for e in entries(starts, i):
            total += M[e] * v[indices(columns)[e]]
        out[i] = total


@step
def _absolute_dot(M: Vector, starts: int, columns: int, i: int, sizes: Vector) -> Lanes:
    total = splat(sizes, 0.0)
    for e in entries(starts, i):
        total += abs(M[e]) * sizes[indices(columns)[e]]
    return total


@step
def cost_times(w: Block, out: Vector, v: Vector) -> None:
    _times(out, w.P, w.job.cost_starts, w.job.cost_columns, v, w.n)


@step
def rows_times(w: Block, out: Vector, v: Vector) -> None:
    _times(out, w.C, w.job.row_starts, w.job.row_columns, v, w.rows)


@step(inline=False)
def rows_transposed_times(w: Block, out: Vector, z: Vector) -> None:
    fill(out, 0.0, w.n)
    for i in range(w.rows):
        multiplier = z[i]
        for e in entries(w.job.row_starts, i):
            out[indices(w.job.row_columns)[e]] += w.C[e] * multiplier


@step
def add_exact_products(w: Block, head: Vector, tail: Vector) -> None:
    job = w.job
    for M, v, starts, columns, rows in (
        (w.P, w.x, job.cost_starts, job.cost_columns, w.n),
        (w.C, w.z, job.row_starts, job.row_columns, w.rows),
    ):
        for i in range(rows):
            for e in entries(starts, i):
                j = indices(columns)[e]
                head[j], tail[j] = add_product(head[j], tail[j], M[e], v[i])


@step
def cost_diagonal(w: Block, j: int) -> Lanes:
    return w.P[indices(w.job.diagonals)[j]]


@step
def raise_cost_diagonal(w: Block, share: Lanes) -> None:
    for j in range(w.n):
        w.P[indices(w.job.diagonals)[j]] += share * cost_diagonal(w, j)


@step(inline=False)
def is_definite_with(w: Block, V: Vector, inverse: Vector, shift: Vector) -> Mask:
    ldl.place_cost(w, V, 1.0)
    for j in range(w.n):
        w.pivot[w.rows + j] += shift[j]
    ldl.factor(w, V, 0.0)
    definite = splat(w, w.broken_off) == 0.0
    for j in range(w.n):
        inverse[j] = w.pivot[w.rows + j]
        definite &= inverse[j] > 0.0
    return definite


@step
def row_entries(w: Block, i: int) -> Lanes:
    count = splat(w, 0.0)
    for e in entries(w.job.row_starts, i):
        count += where(w.C[e] != 0.0, 1.0, 0.0)
    return count


@step
def add_row_pattern(w: Block, out: Vector, i: int, amount: Lanes) -> None:
    for e in entries(w.job.row_starts, i):
        out[indices(w.job.row_columns)[e]] += where(w.C[e] != 0.0, amount, 0.0)


@step
def largest_in_cost_row(w: Block, j: int) -> Lanes:
    size = splat(w, 0.0)
    for e in entries(w.job.cost_starts, j):
        size = maximum(abs(w.P[e]), size)
    return size


@step
def row_extremes(w: Block, i: int) -> tuple[Lanes, Lanes]:
    least, most = splat(w, inf), splat(w, 0.0)
    for e in entries(w.job.row_starts, i):
        least = minimum(where(w.C[e] != 0.0, abs(w.C[e]), inf), least)
        most = maximum(abs(w.C[e]), most)
    return least, most


@step
def cost_absolute_dot(w: Block, j: int, sizes: Vector) -> Lanes:
    return _absolute_dot(w.P, w.job.cost_starts, w.job.cost_columns, j, sizes)


@step
def row_absolute_dot(w: Block, i: int, sizes: Vector) -> Lanes:
    return _absolute_dot(w.C, w.job.row_starts, w.job.row_columns, i, sizes)


@step
def add_absolute_row(w: Block, out: Vector, i: int, factor: Lanes) -> None:
    for e in entries(w.job.row_starts, i):
        out[indices(w.job.row_columns)[e]] += abs(w.C[e]) * factor
