"""Operations on the top left corners of small matrices. Each is compiled once, for many callers."""

from ..compiler.jit import step
from ..simd import Matrix, part, some, splat, where
from ..simd.memory import corner, row_length

#: How to `multiply`: add to the result instead of setting it, and transpose one factor.
SET, ADD, LEFT, RIGHT = 0, 1, 2, 4


@step(inline=False)
def multiply(out: Matrix, L: Matrix, R: Matrix, rows: int, inner: int, n: int, how: int) -> None:
    """out = L R, with n columns, in tiles of two by four. What a tile lacks repeats its last."""
    down, along = (1, row_length(L)) if how & LEFT else (row_length(L), 1)
    deeper, across = (1, row_length(R)) if how & RIGHT else (row_length(R), 1)
    left, right = part(L, 0), part(R, 0)
    for pair in range((rows + 1) >> 1):
        i, i1 = 2 * pair, min(2 * pair + 1, rows - 1)
        top, low = out[i], out[i1]
        for tile in range((n + 3) >> 2):
            j = 4 * tile
            j1, j2, j3 = min(j + 1, n - 1), min(j + 2, n - 1), min(j + 3, n - 1)
            a = b = c = d = e = f = g = h = splat(out, 0.0)
            if how & ADD:
                a, b, c, d = top[j], top[j1], top[j2], top[j3]
                e, f, g, h = low[j], low[j1], low[j2], low[j3]
            for k in range(inner):
                x, y, row = left[i * down + k * along], left[i1 * down + k * along], k * deeper
                p, q = right[row + j * across], right[row + j1 * across]
                r, s = right[row + j2 * across], right[row + j3 * across]
                a, b, c, d = a + x * p, b + x * q, c + x * r, d + x * s
                e, f, g, h = e + y * p, f + y * q, g + y * r, h + y * s
            top[j], top[j1], top[j2], top[j3] = a, b, c, d
            low[j], low[j1], low[j2], low[j3] = e, f, g, h


@step(inline=False)
def assign(out: Matrix, M: Matrix, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = M[i, j]


@step(inline=False)
def add(out: Matrix, factor: float, M: Matrix, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] += factor * M[i, j]


@step(inline=False)
def divide(M: Matrix, n: int, columns: int) -> None:
    """Gauss-Jordan: in [S, X], with S n by n, X becomes S^-1 X. A singular S gives no number."""
    for k in range(n):
        pivot = M[k]
        for i in range(k + 1, n):
            row, larger = M[i], abs(M[i, k]) > abs(pivot[k])
            for j in range(k, columns if some(larger) else 0):
                a, b = pivot[j], row[j]
                pivot[j], row[j] = where(larger, b, a), where(larger, a, b)
        scale = 1.0 / pivot[k]
        for j in range(k + 1, columns):
            pivot[j] *= scale
        for i in range(n):
            row, factor = M[i], M[i, k]
            for j in range(k + 1, columns if i != k else 0):
                row[j] -= factor * pivot[j]


@step(inline=False)
def add_lower_product(out: Matrix, L: Matrix, R: Matrix, n: int, inner: int) -> None:
    """out += L'R, on and below the diagonal, and on a little of what is above it."""
    for tile in range((n + 3) >> 2):
        i = 4 * tile
        rows = min(4, n - i)
        multiply(corner(out, i, 0), corner(L, 0, i), R, rows, inner, i + rows, ADD | LEFT)


@step(inline=False)
def set_identity(out: Matrix, n: int) -> None:
    for i in range(n):
        for j in range(n):
            out[i, j] = 1.0 if i == j else 0.0
