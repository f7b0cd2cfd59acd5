"""Whether P is convex, allowing for round-off. Every method decides it here."""

from ..compiler.jit import step
from ..contract.tolerances import CONVEX, ENTRY_NOISE, SINGULAR
from ..linalg import factor, fill, inverse_cholesky, largest
from ..simd import Block, Mask, Matrix, Vector, maximum, part, splat, where


@step
def round_off_shift(w: Block, shift: Vector) -> None:
    """The diagonal that makes P definite if its negative eigenvalues are only round-off.

    Round-off is judged with a unit diagonal, so that small variables are not excused. The
    exception is a variable whose whole row of P is noise.
    """
    noise = ENTRY_NOISE * w.n * largest(part(w.P, 0), w.n * w.n)
    for j in range(w.n):
        scaled = CONVEX * maximum(w.P[j, j], 0.0)
        floor = where(noise > 0.0, 2.0 * noise, 1.0)
        shift[j] = where(largest(w.P[j], w.n) <= noise, floor, scaled)


@step(inline=False)
def is_convex(w: Block, scratch: Matrix) -> Mask:
    """Overwrites the lower triangle of `scratch`, and the vectors that `verify` sets."""
    round_off_shift(w, w.x_size)
    return factor(scratch, w.gradient_size, w.P, w.x_size, w.pull, w.n) == w.n


@step
def invert_if_definite(w: Block, J: Matrix) -> Mask:
    """Set lower triangular J so that J'J inverts P. Returns where P is safely definite."""
    fill(w.x_size, 0.0, w.n)
    definite = inverse_cholesky(J, w.P, w.x_size, w.gradient_size, w.pull, w.n)
    # Pivots can hide a singular P. The trace of its inverse, with a unit diagonal, cannot.
    trace = splat(w, 0.0)
    for j in range(w.n):
        column = splat(w, 0.0)
        for i in range(j, w.n):
            column += J[i, j] * J[i, j]
        trace += column * w.P[j, j]
    return definite & (trace < 1.0 / SINGULAR)
