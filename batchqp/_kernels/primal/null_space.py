"""The primal method's working set, as updated orthogonal factors. Width 1 only.

The rows of Q are orthonormal. The last `held` span the working set, with active constraint k's row
equal to `L[k]` times them in reverse order. The others span its null space. On the first `free` of
those the cost is strictly convex, with reduced Hessian FF'. The rest are pseudo-constraints:
directions that are not moved in until their curvature has been looked at. That is inertia control
(Gill, Murray, Saunders and Wright, 1991).
"""

from ..compiler.jit import step
from ..contract.tolerances import FLAT
from ..linalg import absolute_dot, add_multiple, copy, dot, fill, largest, set_abs, times
from ..linalg.matrices import set_identity
from ..linalg.orthogonal import rotate, rotate_columns, rotation, solve_lower, solve_upper
from ..simd import Block, Matrix, Vector, sqrt

SCRATCH = dict(
    held=int,
    free=int,
    flat_share=(),  # curvature below this share of its terms counts as none
    Q=("n", "n"),
    L=("n", "n"),
    F=("n", "n"),
    active=("n",),
    side=("constraints",),  # 1 or -1 for an active constraint at its upper or lower side, else 0
    multiplier=("n",),  # of each active constraint, for its row as it is written
    direction=("n",),
    parts=("n",),  # a vector in the basis Q
    spare=("n",),
)


@step(inline=False)
def reset(w: Block) -> None:
    set_identity(w.Q, w.n)
    fill(w.side, 0.0, w.constraints)
    w.held = w.free = 0


@step(inline=False)
def add_row(w: Block, out: Vector, i: int, factor: float) -> None:
    """out += factor * the scaled row of constraint i"""
    if i < w.rows:
        add_multiple(out, factor, w.N[i], w.n)
    else:
        out[i - w.rows] += factor


@step(inline=False)
def product(out: Vector, M: Matrix, v: Vector, rows: int, columns: int) -> None:
    """One copy of `times` for a kernel where size matters more than speed."""
    times(out, M, v, rows, columns)


@step(inline=False)
def gather(w: Block, into: int, other: int) -> tuple[float, float]:
    """Rotate two rows of Q so that the vector in `parts` has nothing along the `other`."""
    if w.parts[other] == 0.0:
        return 1.0, 0.0
    c, s, w.parts[into] = rotation(w.parts[into], w.parts[other])
    w.parts[other] = 0.0
    rotate(w.Q[into], w.Q[other], c, s, w.n)
    return c, s


@step(inline=False)
def hold(w: Block, i: int, side: float, least: float) -> None:
    """Add constraint i, unless less than `least` of its row is outside the working set."""
    fill(w.spare, 0.0, w.n)
    add_row(w, w.spare, i, 1.0)
    product(w.parts, w.Q, w.spare, w.n, w.n)
    k, last = w.held, w.n - 1 - w.held
    if not dot(w.parts, w.parts, last + 1) > least * least:
        return
    if largest(w.parts, w.free) > 0.0:
        for j in range(w.free - 1):
            c, s = gather(w, j + 1, j)
            w.F[j, j + 1] = 0.0
            rotate(w.F[j + 1], w.F[j], c, s, j + 2)
            rotate_columns(w.F, j, w.free)
        w.free -= 1
    for j in range(w.free, last):
        gather(w, last, j)
    for j in range(k + 1):
        w.L[k, j] = w.parts[w.n - 1 - j]
    w.active[k], w.side[i], w.held = i, side, k + 1


@step(inline=False)
def release(w: Block, k: int) -> None:
    """Active constraint k leaves, and the direction that it opens becomes a pseudo-constraint."""
    i = int(w.active[k])
    add_row(w, w.cost, i, -w.base[i] / w.row_factor[i])
    w.side[i] = w.base[i] = 0.0
    w.held -= 1
    for j in range(k, w.held):
        copy(w.L[j], w.L[j + 1], j + 2)
        w.active[j] = w.active[j + 1]
    for j in range(k, w.held):
        c, s = rotate_columns(w.L, j, w.held)
        rotate(w.Q[w.n - 1 - j], w.Q[w.n - 2 - j], c, s, w.n)


@step(inline=False)
def _subtract_free(w: Block) -> None:
    """direction -= the free rows, weighted by F'^-1 `parts`"""
    solve_upper(w.parts, w.F, w.free)
    for j in range(w.free):
        add_multiple(w.direction, -w.parts[j], w.Q[j], w.n)


@step(inline=False)
def newton_direction(w: Block, gradient: Vector) -> None:
    """direction = -Z (FF')^-1 Z' gradient, where Z' is the free rows."""
    product(w.parts, w.Q, gradient, w.free, w.n)
    solve_lower(w.parts, w.F, w.free)
    fill(w.direction, 0.0, w.n)
    _subtract_free(w)


@step(inline=False)
def try_to_free(w: Block) -> bool:
    """Free the first pseudo-constraint if the cost curves up along it.

    Otherwise `direction` is along it, conjugate to the free rows, and is flat or curves down.
    """
    r = w.free
    copy(w.direction, w.Q[r], w.n)
    if w.curvature == 0.0:
        return False
    product(w.spare, w.H, w.direction, w.n, w.n)
    product(w.parts, w.Q, w.spare, r, w.n)
    solve_lower(w.parts, w.F, r)
    copy(w.F[r], w.parts, r)
    _subtract_free(w)
    curve = _curve_along(w)
    if curve > 0.0:
        w.F[r, r], w.free = sqrt(curve), r + 1
    return curve > 0.0


@step
def _curve_along(w: Block) -> float:
    """The curvature along `direction`, or 0 if that is round-off."""
    curve = terms = 0.0
    set_abs(w.spare, w.direction, w.n)
    for j in range(w.n):
        curve += w.direction[j] * dot(w.H[j], w.direction, w.n)
        terms += w.spare[j] * absolute_dot(w.H[j], w.spare, w.n)
    # The direction's own noise may be all that touches the curved variables.
    noise = w.flat_share * terms + 1e3 * FLAT * FLAT * w.curvature * dot(w.spare, w.spare, w.n)
    return curve if abs(curve) > noise else 0.0


@step(inline=False)
def find_multipliers(w: Block, gradient: Vector, rounds: int) -> None:
    """Least squares for gradient + N'multiplier = 0. Rounds after the first refine it."""
    fill(w.multiplier, 0.0, w.held)
    for done in range(rounds):
        copy(w.spare, gradient, w.n)
        for k in range(w.held if done else 0):
            add_row(w, w.spare, int(w.active[k]), w.multiplier[k])
        for k in range(w.held):
            w.parts[k] = dot(w.Q[w.n - 1 - k], w.spare, w.n)
        solve_upper(w.parts, w.L, w.held)
        add_multiple(w.multiplier, -1.0, w.parts, w.held)


@step
def whole_multiplier(w: Block, k: int) -> float:
    """That of active constraint k, with the part that the cost of Phase II holds."""
    i = int(w.active[k])
    return w.multiplier[k] + (w.base[i] / w.row_factor[i] if w.target < 0 else 0.0)
