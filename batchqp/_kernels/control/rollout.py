"""One trajectory for each plant. At v = 0 it gives the QP's vectors, and at the answer the plan."""

from ..compiler.jit import step
from ..linalg import column_dot, copy, copy_where, fill
from ..simd import Block, Lanes, Matrix, Vector, maximum, minimum, part, splat, where
from . import table as t
from .fields import at, state_weight, vector


@step
def dot_onto(a: Vector, b: Vector, n: int, total: Lanes) -> Lanes:
    """total + a . b. These are too short to vectorise."""
    for j in range(n):
        total += a[j] * b[j]
    return total


@step
def predict(w: Block) -> None:
    nx, nu, ny, v = w.job.nx, w.job.nu, w.job.ny, vector(w, t.V, 0)
    path, x, u = at(w, t.TRAJECTORY, 0), vector(w, t.X, 0), vector(w, t.U_PREVIOUS, 0)
    copy(path[0], x, nx)
    copy(part(path[0], nx), u, nu)
    for k in range(w.job.horizon):
        A, B, C = at(w, t.A, k), at(w, t.B, k), at(w, t.C, k)
        before, now, offset = path[k], path[k + 1], vector(w, t.OFFSETS, k)
        for i in range(nu):
            now[nx + i] = v[k * nu + i]
            now[nx + nu + i] = now[nx + i] - before[nx + i]
        for i in range(nx):
            now[i] = dot_onto(B[i], part(now, nx), nu, dot_onto(A[i], before, nx, offset[i]))
        for i in range(ny):
            now[nx + 2 * nu + i] = dot_onto(C[i], now, nx, splat(w, 0.0))


@step
def weigh(slope: Vector, W: Matrix, error: Vector, n: int) -> Lanes:
    """Add W error to `slope`. Returns error' W error."""
    total = splat(W, 0.0)
    for i in range(n):
        weighted = dot_onto(W[i], error, n, splat(W, 0.0))
        slope[i] += weighted
        total += weighted * error[i]
    return total


@step
def set_slope(w: Block) -> None:
    """The trajectory's cost and its gradient by v, from the last step to the first."""
    nx, nu, path = w.job.nx, w.job.nu, at(w, t.TRAJECTORY, 0)
    later, earlier = vector(w, t.COSTATES, 0), vector(w, t.COSTATES, 1)
    error, cost = vector(w, t.COSTATES, 2), splat(w, 0.0)
    fill(later, 0.0, nx + nu)
    for k in range(w.job.horizon - 1, -1, -1):
        now, x_ref, u_ref = path[k + 1], vector(w, t.X_REF, k), vector(w, t.U_REF, k)
        A, B = at(w, t.A, k), at(w, t.B, k)
        q = part(vector(w, t.SLOPE, 0), k * nu)
        for i in range(nx):
            error[i] = now[i] - x_ref[i]
        cost += weigh(later, state_weight(w, k), error, nx)
        for i in range(nu):
            error[i], earlier[nx + i] = now[nx + i] - u_ref[i], 0.0
        cost += weigh(part(later, nx), at(w, t.R, k), error, nu)
        rated = w.job.known - nx
        cost += weigh(part(earlier, nx), at(w, t.R_RATE, k), part(now, nx + nu), rated)
        for i in range(nu):
            poison = 0.0 * now[nx + nu + i]  # a bad u[-1] is refused even where it has no cost
            q[i] = later[nx + i] + earlier[nx + i] + column_dot(B, i, later, 0, nx) + poison
            earlier[nx + i] = -earlier[nx + i]
        for i in range(nx):
            earlier[i] = column_dot(A, i, later, 0, nx)
        later, earlier = earlier, later
    vector(w, t.CONSTANT, 0)[0] = 0.5 * cost


@step
def finish_plan(w: Block) -> None:
    """Put the inputs exactly within their hard limits."""
    nx, nu, path, hard = w.job.nx, w.job.nu, at(w, t.TRAJECTORY, 0), vector(w, t.HARD, 0)
    for k in range(w.job.horizon):
        lower, upper = vector(w, t.LOWER, k), vector(w, t.UPPER, k)
        for i in range(nu):
            u = path[k + 1, nx + i]
            u = where(hard[i] > 0.0, minimum(upper[nx + i], maximum(lower[nx + i], u)), u)
            path[k + 1, nx + i] = u
    # A plant with no input keeps its last one, so that it can recover at the next step.
    last, previous, first = vector(w, t.LAST_U, 0), vector(w, t.U_PREVIOUS, 0), vector(w, t.U, 0)
    bad_given = bad_u = splat(w, 0.0)
    for i in range(nx, nx + nu):
        bad_given, bad_u = bad_given + 0.0 * path[0, i], bad_u + 0.0 * path[1, i]
    copy(first, part(path[1], nx), nu)
    copy_where(bad_given == 0.0, last, part(path[0], nx), nu)
    copy_where(bad_u == 0.0, last, first, nu)
    copy(previous, last, nu)
