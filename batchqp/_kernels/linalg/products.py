"""Products of a matrix and a vector, on lanes.

They take four rows or columns at a time: four independent sums hide the latency of a multiply-add,
and share each load of the vector. Each sum runs in index order whatever the blocking, so a lane's
result does not depend on its neighbours.
"""

from ..compiler.jit import step
from ..simd import Block, Lanes, Matrix, Vector, lane, part, splat
from .vectors import copy, dot


@step(vectorize=True)
def four_dots(M: Matrix, i: int, v: Vector, n: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Rows i to i + 3 of M, times v."""
    a = b = c = d = splat(v, 0.0)
    for j in range(n):
        x = v[j]
        a += M[i, j] * x
        b += M[i + 1, j] * x
        c += M[i + 2, j] * x
        d += M[i + 3, j] * x
    return a, b, c, d


@step
def four_column_dots(
    M: Matrix, j: int, v: Vector, first: int, last: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """v times columns j to j + 3 of M, over the rows from `first` up to `last`."""
    a = b = c = d = splat(v, 0.0)
    for i in range(first, last):
        x, row = v[i], M[i]
        a += row[j] * x
        b += row[j + 1] * x
        c += row[j + 2] * x
        d += row[j + 3] * x
    return a, b, c, d


@step
def column_dot(M: Matrix, j: int, v: Vector, first: int, last: int) -> Lanes:
    total = splat(v, 0.0)
    for i in range(first, last):
        total += M[i, j] * v[i]
    return total


@step
def times(out: Vector, M: Matrix, v: Vector, rows: int, columns: int) -> None:
    """out = M v"""
    for tile in range(rows >> 2):
        i = 4 * tile
        out[i], out[i + 1], out[i + 2], out[i + 3] = four_dots(M, i, v, columns)
    for i in range(rows & -4, rows):
        out[i] = dot(M[i], v, columns)


@step(inline=False)
def plain_times(out: Vector, M: Matrix, v: Vector, rows: int, columns: int) -> None:
    """`times`, for plain floats. They load so fast that it takes eight sums to keep up."""
    if rows < 8:
        times(out, M, v, rows, columns)
    for tile in range(rows + 7 >> 3 if rows >= 8 else 0):
        i = min(8 * tile, rows - 8)  # the last may overlap
        a = b = c = d = e = f = g = h = splat(v, 0.0)
        for j in range(columns):
            x = v[j]
            a, b, c = a + M[i, j] * x, b + M[i + 1, j] * x, c + M[i + 2, j] * x
            d, e, f = d + M[i + 3, j] * x, e + M[i + 4, j] * x, f + M[i + 5, j] * x
            g, h = g + M[i + 6, j] * x, h + M[i + 7, j] * x
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
        out[i + 4], out[i + 5], out[i + 6], out[i + 7] = e, f, g, h


@step
def transposed_times(out: Vector, M: Matrix, v: Vector, rows: int, columns: int) -> None:
    """out = M' v"""
    for tile in range(columns >> 2):
        j = 4 * tile
        out[j], out[j + 1], out[j + 2], out[j + 3] = four_column_dots(M, j, v, 0, rows)
    if columns & 3:  # the rest in one pass: a column that is missing repeats the last
        j, last = columns & -4, columns - 1
        middle = min(j + 1, last)
        a = b = c = splat(v, 0.0)
        for i in range(rows):
            a, b, c = a + M[i, j] * v[i], b + M[i, middle] * v[i], c + M[i, last] * v[i]
        out[j], out[middle], out[last] = a, b, c


@step(inline=False)
def values_at(w: Block, out: Vector, C: Matrix, x: Vector) -> None:
    """out = (Cx, x), an entry for each constraint."""
    times(out, C, x, w.rows, w.n)
    copy(part(out, w.rows), x, w.n)


@step(inline=False)
def copy_first_lane(out: Matrix, M: Matrix, rows: int, n: int) -> None:
    for i in range(rows):
        for j in range(n):
            out[i, j] = lane(M[i, j], 0)
