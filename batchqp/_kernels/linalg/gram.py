"""Products of many rows with many, in tiles of four by two: six loads for eight multiply-adds.

Rows go in pairs, so each matrix must have a spare row after an odd number of them.
"""

from ..compiler.jit import step
from ..deadline import cut_short
from ..simd import Block, Lanes, Matrix, Vector, splat

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@step(vectorize=True)
def _tile(rows: tuple[Vector, ...], u: Vector, v: Vector, n: int) -> tuple[Four, Four]:
    """Four rows times u, and times v."""
    a = b = c = d = e = f = g = h = splat(u, 0.0)
    for j in range(n):
        p, q, r, s, x, y = rows[0][j], rows[1][j], rows[2][j], rows[3][j], u[j], v[j]
        a, b, c, d = a + p * x, b + q * x, c + r * x, d + s * x
        e, f, g, h = e + p * y, f + q * y, g + r * y, h + s * y
    return (a, b, c, d), (e, f, g, h)


@step(inline=False)
def lower_times_rows(w: Block, out: Matrix, L: Matrix, M: Matrix, rows: int, n: int) -> None:
    """out[i] = L M[i], where L holds zeros above its diagonal."""
    for pair in range(rows + 1 >> 1):
        if cut_short(w):
            return
        first, second = out[2 * pair], out[2 * pair + 1]
        for tile in range(n + 3 >> 2):
            last = n - 1 - 4 * tile  # the shortest rows make the tile that is not full
            i, j, k = max(last - 3, 0), max(last - 2, 0), max(last - 1, 0)
            a, b = _tile((L[i], L[j], L[k], L[last]), M[2 * pair], M[2 * pair + 1], last + 1)
            first[i], first[j], first[k], first[last] = a
            second[i], second[j], second[k], second[last] = b


@step(inline=False)
def set_gram(w: Block, out: Matrix, M: Matrix, scale: Vector, rows: int, n: int) -> None:
    """out[i, k] = scale[i] * scale[k] * M[i] . M[k]"""
    for tile in range(rows + 3 >> 2):
        if cut_short(w):
            return
        i, j = 4 * tile, min(4 * tile + 2, rows - 1 & -2)
        four = M[i], M[i + 1], M[j], M[j + 1]
        for pair in range((j >> 1) + 1):
            k = 2 * pair
            a, b = _tile(four, M[k], M[k + 1], n)
            _set_square(out, scale, i, k, (a[0], b[0], a[1], b[1]))
            _set_square(out, scale, j, k, (a[2], b[2], a[3], b[3]))


@step
def _set_square(out: Matrix, scale: Vector, i: int, k: int, square: Four) -> None:
    """Two rows from i by two columns from k, and their mirror image."""
    top, low, left, right = scale[i], scale[i + 1], scale[k], scale[k + 1]
    out[i, k] = out[k, i] = top * left * square[0]
    out[i, k + 1] = out[k + 1, i] = top * right * square[1]
    out[i + 1, k] = out[k, i + 1] = low * left * square[2]
    out[i + 1, k + 1] = out[k + 1, i + 1] = low * right * square[3]
