"""One trajectory for each plant. At v = 0 it gives the QP's vectors, and at the answer the plan."""

from ..compiler.jit import step
from ..linalg import column_dot
from ..simd import Block, Lanes, Matrix, Vector, maximum, minimum, part, some, splat, where
from . import table as t
from .fields import at, state_weight, told, vector

#: Departures up to this many times the inputs lose too few digits to matter.
_HARMLESS = 1e4


@step
def _dot(a: Vector, b: Vector, n: int, total: Lanes) -> Lanes:
    """total + a . b. These are too short to vectorise."""
    for j in range(n):
        total += a[j] * b[j]
    return total


@step
def predict(w: Block) -> None:
    nx, nu, ny, fed = told(w, t.NX), told(w, t.NU), told(w, t.NY), told(w, t.FED)
    path, x, u = at(w, t.TRAJECTORY, 0), vector(w, t.X, 0), vector(w, t.U_PREVIOUS, 0)
    for i in range(nx):
        path[0, i] = x[i]
    for i in range(nu):
        path[0, nx + i] = u[i]
    for k in range(told(w, t.HORIZON)):
        A, B, C, K = at(w, t.A, k), at(w, t.B, k), at(w, t.C, k), at(w, t.GAINS, k)
        before, now, v, offset = path[k], path[k + 1], vector(w, t.V, k), vector(w, t.OFFSETS, k)
        for i in range(nu):
            now[nx + i] = _dot(K[i], before, fed, v[i])
            now[nx + nu + i] = now[nx + i] - before[nx + i]
        for i in range(nx):
            now[i] = _dot(B[i], part(now, nx), nu, _dot(A[i], before, nx, offset[i]))
        for i in range(ny):
            now[nx + 2 * nu + i] = _dot(C[i], now, nx, splat(w, 0.0))


@step
def _weigh(slope: Vector, W: Matrix, error: Vector, n: int) -> Lanes:
    """Add W error to `slope`. Returns error' W error."""
    total = splat(W, 0.0)
    for i in range(n):
        force = _dot(W[i], error, n, splat(W, 0.0))
        slope[i] += force
        total += force * error[i]
    return total


@step
def set_slope(w: Block) -> None:
    """The trajectory's cost and its gradient by v, from the last step to the first."""
    nx, nu, fed, path = told(w, t.NX), told(w, t.NU), told(w, t.FED), at(w, t.TRAJECTORY, 0)
    later, earlier = vector(w, t.COSTATES, 0), vector(w, t.COSTATES, 1)
    error, cost = vector(w, t.COSTATES, 2), splat(w, 0.0)
    for i in range(nx + nu):
        later[i] = 0.0
    for k in range(told(w, t.HORIZON) - 1, -1, -1):
        now, x_ref, u_ref = path[k + 1], vector(w, t.X_REF, k), vector(w, t.U_REF, k)
        A, B, K, q = at(w, t.A, k), at(w, t.B, k), at(w, t.GAINS, k), vector(w, t.SLOPE, k)
        for i in range(nx):
            error[i] = now[i] - x_ref[i]
        cost += _weigh(later, state_weight(w, k), error, nx)
        for i in range(nu):
            error[i], earlier[nx + i] = now[nx + i] - u_ref[i], 0.0
        cost += _weigh(part(later, nx), at(w, t.R, k), error, nu)
        rated = told(w, t.KNOWN) - nx
        cost += _weigh(part(earlier, nx), at(w, t.R_RATE, k), part(now, nx + nu), rated)
        for i in range(nu):
            poison = 0.0 * now[nx + nu + i]  # a bad u[-1] is refused even where it has no cost
            q[i] = later[nx + i] + earlier[nx + i] + column_dot(B, i, later, 0, nx) + poison
            earlier[nx + i] = -earlier[nx + i]
        for i in range(nx):
            earlier[i] = column_dot(A, i, later, 0, nx)
        for i in range(fed):
            earlier[i] += column_dot(K, i, q, 0, nu)
        later, earlier = earlier, later
    vector(w, t.CONSTANT, 0)[0] = 0.5 * cost


@step
def finish_plan(w: Block) -> bool:
    """Put the inputs exactly within their hard limits. Returns whether some plan diverges."""
    nx, nu, path, hard = told(w, t.NX), told(w, t.NU), at(w, t.TRAJECTORY, 0), vector(w, t.HARD, 0)
    departure = ordinary = splat(w, 0.0)
    for k in range(told(w, t.HORIZON)):
        lower, upper, v = vector(w, t.LOWER, k), vector(w, t.UPPER, k), vector(w, t.V, k)
        for i in range(nu):
            u = path[k + 1, nx + i]
            u = where(hard[i] > 0.0, minimum(upper[nx + i], maximum(lower[nx + i], u)), u)
            path[k + 1, nx + i] = u
            departure, ordinary = maximum(abs(v[i]), departure), maximum(abs(u), ordinary)
        if k == 0:
            ordinary += departure
    diverges = departure > _HARMLESS * ordinary
    vector(w, t.DEPARTURE, 0)[0] = where(diverges, departure, 0.0)
    _remember_input(w, part(path[0], nx), part(path[1], nx), nu)
    return some(diverges)


@step
def _remember_input(w: Block, given: Vector, u: Vector, nu: int) -> None:
    """A plant with no input keeps its last one, so that it can recover at the next step."""
    last, previous, first = vector(w, t.LAST_U, 0), vector(w, t.U_PREVIOUS, 0), vector(w, t.U, 0)
    bad_given = bad_u = splat(w, 0.0)
    for i in range(nu):
        bad_given, bad_u = bad_given + 0.0 * given[i], bad_u + 0.0 * u[i]
    for i in range(nu):
        kept = where(bad_u == 0.0, u[i], where(bad_given == 0.0, given[i], last[i]))
        first[i], last[i], previous[i] = u[i], kept, kept
