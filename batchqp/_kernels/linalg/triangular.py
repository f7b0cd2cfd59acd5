"""Cholesky's method on lanes, and products and solves with its factors."""

import numpy as np

from ..compiler.jit import step
from ..deadline import cut_short
from ..simd import Block, Lanes, Mask, Matrix, Vector, scalars, some, splat, sqrt, start_of, where
from .products import column_dot, four_column_dots, four_dots
from .vectors import dot


@step
def lower_times(out: Vector, L: Matrix, v: Vector, n: int) -> None:
    """out = L v, where L holds zeros above its diagonal."""
    for i in range(n & 3):  # the rows that fill no tile are the shortest
        out[i] = dot(L[i], v, i + 1)
    for tile in range(n >> 2):
        i = 4 * tile + (n & 3)
        out[i], out[i + 1], out[i + 2], out[i + 3] = four_dots(L, i, v, i + 4)


@step(inline=False)
def lower_times_sparse(out: Vector, L: Matrix, v: Vector, scratch: Vector, n: int) -> None:
    """`lower_times`, over the entries of v that some lane has."""
    columns, count, seen = scalars(start_of(scratch), np.int32), 0, 0
    for j in range(n):
        columns[count] = np.int32(j)
        count += some(v[j] != 0.0)
    for tile in range(n + 3 >> 2):
        i = min(4 * tile, n - 4)  # the last may overlap
        while seen < count and columns[seen] < i + 4:
            seen += 1
        a = b = c = d = splat(v, 0.0)
        for k in range(seen):
            j = columns[k]
            x = v[j]
            a += L[i, j] * x
            b += L[i + 1, j] * x
            c += L[i + 2, j] * x
            d += L[i + 3, j] * x
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d


@step
def lower_transposed_times(out: Vector, L: Matrix, v: Vector, n: int) -> None:
    """out = L' v, where L holds zeros above its diagonal."""
    for tile in range(n >> 2):
        j = 4 * tile
        out[j], out[j + 1], out[j + 2], out[j + 3] = four_column_dots(L, j, v, j, n)
    for j in range(n & -4, n):
        out[j] = column_dot(L, j, v, j, n)


@step(inline=False)
def inverse_cholesky(
    w: Block, J: Matrix, P: Matrix, shift: Vector, row: Vector, back: Vector, n: int
) -> Mask:
    """Set the lower triangle of J so that J'J inverts P + diag(shift), with two vectors of scratch.

    Returns the lanes where that matrix is positive definite. The others get a finite, useless J.
    """
    definite = splat(J, 0.0) == 0.0
    for i in range(n):
        if cut_short(w):
            return definite & False
        lower_times(row, J, P[i], i)
        pivot = P[i, i] + shift[i] - dot(row, row, i)
        definite &= pivot > 0.0
        scale = where(definite, 1.0 / sqrt(pivot), 0.0)
        lower_transposed_times(back, J, row, i)
        for j in range(i):
            J[i, j] = -scale * back[j]
        J[i, i] = scale
    return definite


@step(inline=False)
def factor(
    w: Block, V: Matrix, inverse: Vector, P: Matrix, shift: Vector, row: Vector, n: int
) -> Lanes:
    """Factor P + diag(shift) as V diag(inverse) V', with V lower triangular and `row` as scratch.

    A variable whose shift is infinite drops out. So does one whose pivot is not positive: returns
    the index of the first of those, or n where there is none.
    """
    failed = splat(V, n)
    for j in range(n):
        if cut_short(w):
            return splat(V, j)
        pivot = P[j, j] + shift[j]
        for k in range(j):
            row[k] = V[j, k] * inverse[k]
            pivot -= V[j, k] * row[k]
        inverse[j] = where(pivot > 0.0, 1.0 / pivot, 0.0)
        failed = where((pivot > 0.0) | (failed < n), failed, j)
        tiles = (n - 1 - j) >> 2
        for tile in range(tiles):
            i = j + 1 + 4 * tile
            a, b, c, d = four_dots(V, i, row, j)
            V[i, j], V[i + 1, j] = P[j, i] - a, P[j, i + 1] - b
            V[i + 2, j], V[i + 3, j] = P[j, i + 2] - c, P[j, i + 3] - d
        for i in range(j + 1 + 4 * tiles, n):
            V[i, j] = P[j, i] - dot(V[i], row, j)
    return failed


@step
def substitute_forward(v: Vector, V: Matrix, inverse: Vector, n: int) -> None:
    """The first half of solving with a `factor`, in place."""
    for i in range(n):
        v[i] = (v[i] - dot(V[i], v, i)) * inverse[i]


@step
def substitute_back(v: Vector, V: Matrix, inverse: Vector, n: int) -> None:
    """The second half."""
    for i in range(n - 1, -1, -1):
        total = splat(v, 0.0)
        for k in range(n - 1, i, -1):  # the entry found last is needed last
            total += V[k, i] * v[k]
        v[i] -= inverse[i] * total
