"""The parts of a QR factor (Golub and Van Loan, chapter 5). Rotations are for width 1 only."""

from ..compiler.jit import step
from ..simd import Lanes, Matrix, Vector, sqrt, where
from .vectors import add_multiple, dot

#: A sum of squares is accurate from this size up to its reciprocal.
_UNDERFLOW = 1e-290


@step
def norm(v: Vector, n: int) -> Lanes:
    return sqrt(dot(v, v, n))


@step
def rotation(kept: float, zeroed: float) -> tuple[float, float, float]:
    """Givens's cosine and sine that move all of `zeroed` into `kept`, and what `kept` becomes."""
    square, size = kept * kept + zeroed * zeroed, max(abs(kept), abs(zeroed))
    radius = sqrt(square)
    if not _UNDERFLOW < square < 1.0 / _UNDERFLOW:
        radius = size * sqrt((kept / size) ** 2 + (zeroed / size) ** 2)
    return (kept / radius, zeroed / radius, radius) if radius > 0.0 else (1.0, 0.0, 0.0)


@step(vectorize=True)
def rotate(kept: Vector, zeroed: Vector, c: float, s: float, n: int) -> None:
    for j in range(n):
        kept[j], zeroed[j] = c * kept[j] + s * zeroed[j], c * zeroed[j] - s * kept[j]


@step
def rotate_columns(M: Matrix, j: int, last: int) -> tuple[float, float]:
    """Zero M[j, j + 1] into M[j, j], and carry the rows below it along."""
    c, s, M[j, j] = rotation(M[j, j], M[j, j + 1])
    M[j, j + 1] = 0.0
    for i in range(j + 1, last):
        M[i, j], M[i, j + 1] = c * M[i, j] + s * M[i, j + 1], c * M[i, j + 1] - s * M[i, j]
    return c, s


@step
def householder(v: Vector, k: int, n: int) -> tuple[Lanes, Lanes]:
    """Change v so that I - gain vv' maps the old v to `entry` times e_k. Returns both numbers."""
    square = dot(v, v, n)
    entry = where(v[k] > 0.0, -sqrt(square), sqrt(square))
    gain = where(square <= _UNDERFLOW, 0.0, 1.0 / (square - entry * v[k]))
    v[k] -= entry
    return gain, entry


@step
def reflect(x: Vector, v: Vector, gain: Lanes, n: int) -> None:
    add_multiple(x, -gain * dot(v, x, n), v, n)


@step(inline=False)
def solve_lower(v: Vector, L: Matrix, n: int) -> None:
    for i in range(n):
        v[i] = (v[i] - dot(L[i], v, i)) / L[i, i]


@step(inline=False)
def solve_upper(v: Vector, L: Matrix, n: int) -> None:
    """With the transpose of L."""
    for i in range(n - 1, -1, -1):
        v[i] /= L[i, i]
        add_multiple(v, -v[i], L[i], i)
