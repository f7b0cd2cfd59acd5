"""The Newton system of `system` for a problem in `Stages`, by a Riccati recursion.

The variables are (u[k-1], x[k]) for k = 0 to N. The first equalities hold the first pair at zero,
and the others are F[k] (x[k], u[k]) - x[k+1] = b, with every entry of F in the pattern. A step
meets them exactly. The rows of G come in the order of their steps. Each is in x[k+1] alone, or in
u[k-1] and u[k], and so is each row of P.

The state s[k] is x[k], after u[k-1] where that is `carried`. Stage k has a Hessian in (s[k], u[k]).
Eliminating u[k] in place leaves the cost to go from s[k] in its corner.
"""

from ..compiler.jit import step
from ..linalg import add_multiple, copy, dot, fill, times, transposed_times
from ..linalg.matrices import LEFT, add, add_lower_product, multiply
from ..simd import Block, Lanes, Matrix, Vector, maximum, part, reshaped, some, where
from ..simd.memory import corner
from ..structure.ldl import entries, indices
from . import system

SCRATCH = dict(
    **system.SCRATCH,
    N=("factor_entries",),  # the stages' Hessians, and then room for one more
    costate=("n",),  # the gradient of each cost to go, and of each input's cost
    stage_vector=("n",),
    # While constraints are held, each on an input has this many times its input's curvature.
    least_penalty=("rows",),
)

#: Each pivot gains this share of its diagonal entry, so that none is pure round-off.
_PIVOT_FLOOR = 1e-15


@step
def _sizes(w: Block) -> tuple[int, int, int, int]:
    """The lengths of x, of u, of s, and of the pair (u, x)."""
    job = w.job
    return job.states, job.inputs, job.carried + job.states, job.inputs + job.states


@step
def _first(w: Block, k: int) -> int:
    """The variable at which s[k] starts."""
    return k * (w.job.inputs + w.job.states) + w.job.inputs - w.job.carried


@step
def _hessian(w: Block, k: int) -> Matrix:
    size = w.job.carried + w.job.states + w.job.inputs
    return reshaped(part(w.N, k * size * size), size, size)


@step
def _dynamics(w: Block, k: int) -> Matrix:
    nx, _, _, pair = _sizes(w)
    return reshaped(part(w.C, pair + k * nx * (pair + 1)), nx, pair + 1)


@step
def _last_column(w: Block, row: int) -> int:
    return indices(w.job.row_columns)[indices(w.job.row_starts)[row + 1] - 1]


@step
def is_on_states(w: Block, row: int) -> bool:
    return _last_column(w, row) % (w.job.inputs + w.job.states) >= w.job.inputs


@step(inline=False)
def factor(w: Block, cost: float, damping: Lanes) -> None:
    """Factor for `cost` times P, and `damping` times the scaled identity."""
    (nx, nu, ns, pair), horizon, end = _sizes(w), w.job.horizon, w.rows
    for i in range(w.job.p):  # a multiplier leaves through `rate`, so each needs some weight
        square = w.row_scale[i] * w.row_scale[i]
        w.normal_weight[i] = where(w.normal_weight[i] > 0.0, w.normal_weight[i], square)
    fill(part(_hessian(w, horizon), 0), 0.0, ns * (ns + nu))
    for k in range(horizon - 1, -1, -1):
        to_go, H, start = _hessian(w, k + 1), _hessian(w, k), end
        while start > w.job.p and _last_column(w, start - 1) >= (k + 1) * pair:
            start -= 1
        _add_cost(w, to_go, k + 1, ns - nx, ns, cost, damping)
        for row in range(start, end):
            if _last_column(w, row) >= (k + 1) * pair + nu:
                _add_row(w, to_go, k + 1, row)
        _propagate(w, H, to_go, _dynamics(w, k))
        _add_cost(w, H, k, ns, ns + nu, cost, damping)
        for row in range(start, end):
            j = _last_column(w, row) - _first(w, k)
            if j < ns + nu:
                least = w.least_penalty[row] * H[j, j]
                w.normal_weight[row] = maximum(least, w.normal_weight[row])
        for row in range(start, end):
            if _last_column(w, row) < (k + 1) * pair + nu:
                _add_row(w, H, k, row)
        _eliminate(w, H)
        end = start


@step
def _add_cost(
    w: Block, H: Matrix, k: int, first: int, last: int, cost: float, damping: Lanes
) -> None:
    """Some rows of stage k's lower triangle.

    u[k-1]'s own part of a cost on its change is in the stage before, so this corner may be
    indefinite until that is added.
    """
    base, columns = _first(w, k), indices(w.job.cost_columns)
    for i in range(first, last):
        for e in entries(w.job.cost_starts, base + i):
            if columns[e] <= base + i:
                H[i, columns[e] - base] += cost * w.P[e]
        scale = w.row_scale[w.rows + base + i]
        H[i, i] += damping * scale * scale


@step
def _add_row(w: Block, H: Matrix, k: int, row: int) -> None:
    base, columns, weight = _first(w, k), indices(w.job.row_columns), w.normal_weight[row]
    if some(weight != 0.0):
        for e in entries(w.job.row_starts, row):
            out, multiple = H[columns[e] - base], weight * w.C[e]
            for other in range(indices(w.job.row_starts)[row], e + 1):
                out[columns[other] - base] += multiple * w.C[other]


@step
def _propagate(w: Block, H: Matrix, to_go: Matrix, F: Matrix) -> None:
    """The lower triangle of the cost to go from s[k+1], as a function of x[k] and u[k]."""
    nx, nu, ns, pair = _sizes(w)
    carried, weighted = ns - nx, _hessian(w, w.job.horizon + 1)
    for i in range(ns):
        for j in range(i):
            to_go[j, i] = to_go[i, j]
    multiply(weighted, corner(to_go, carried, 0), F, ns, nx, pair, LEFT)
    for i in range(ns + nu):
        fill(H[i], 0.0, i + 1)
    if carried:
        add(corner(weighted, 0, nx), 1.0, to_go, ns, nu)
        add(corner(H, ns, carried), 1.0, weighted, nu, pair)
    add_lower_product(corner(H, carried, carried), F, corner(weighted, carried, 0), pair, nx)


@step
def _eliminate(w: Block, H: Matrix) -> None:
    """The inputs, last first. Each diagonal becomes 1 / its pivot, or 0 where there is none."""
    _, nu, ns, _ = _sizes(w)
    for j in range(ns, ns + nu):
        H[j, j] += _PIVOT_FLOOR * H[j, j]
    for j in range(ns + nu - 1, ns - 1, -1):
        H[j, j] = inverse = where(H[j, j] > 0.0, 1.0 / H[j, j], 0.0)
        for i in range(j):
            add_multiple(H[i], -inverse * H[j, i], H[j], i + 1)


@step(inline=False)
def respond(w: Block, gradient: Vector) -> None:
    columns = indices(w.job.row_columns)
    copy(w.costate, gradient, w.n)
    for i in range(w.job.p):
        w.rate[i] = w.estimate[i] / w.normal_weight[i]  # by how much the step must lower each
    for i in range(w.job.p, w.rows):
        for e in entries(w.job.row_starts, i):
            w.costate[columns[e]] += w.C[e] * w.estimate[i]
    _sweep_back(w)
    _sweep_forward(w)
    for i in range(w.job.p, w.rows):
        total = 0.0 * w.rate[0]
        for e in entries(w.job.row_starts, i):
            total += w.C[e] * w.rate[w.rows + columns[e]]
        w.rate[i] = total


@step
def _sweep_back(w: Block) -> None:
    """Leave in `costate` the gradient of each cost to go, and of each input as it is eliminated.

    An input that is carried has one entry for both, in its own stage.
    """
    nx, nu, ns, pair = _sizes(w)
    carried, later, own = ns - nx, w.stage_vector, part(w.stage_vector, ns)
    for k in range(w.job.horizon - 1, -1, -1):
        H, slope = _hessian(w, k), part(w.costate, _first(w, k))
        times(later, corner(_hessian(w, k + 1), 0, carried), part(w.rate, pair + k * nx), ns, nx)
        add_multiple(part(later, carried), 1.0, part(slope, ns + nu), nx)
        add_multiple(part(slope, ns), 1.0, later, carried)
        transposed_times(own, _dynamics(w, k), part(later, carried), nx, pair)
        add_multiple(part(slope, carried), 1.0, own, pair)
        for j in range(ns + nu - 1, ns - 1, -1):
            add_multiple(slope, -H[j, j] * slope[j], H[j], j)


@step
def _sweep_forward(w: Block) -> None:
    nx, nu, ns, pair = _sizes(w)
    move, multiplier = part(w.rate, w.rows), w.stage_vector
    for i in range(pair):
        move[i], w.rate[i] = 0.0, -w.costate[i] / w.normal_weight[i] - w.rate[i]
    for k in range(w.job.horizon):
        H, here, slope = _hessian(w, k), part(move, _first(w, k)), part(w.costate, _first(w, k))
        for j in range(ns, ns + nu):
            here[j] = -H[j, j] * (slope[j] + dot(H[j], here, j))
        after, miss = part(here, ns + nu), part(w.rate, pair + k * nx)
        times(after, _dynamics(w, k), part(here, ns - nx), nx, pair)
        add_multiple(after, 1.0, miss, nx)
        to_go = corner(_hessian(w, k + 1), ns - nx, 0)
        times(multiplier, to_go, part(move, _first(w, k + 1)), nx, ns)
        for i in range(nx):
            gain = multiplier[i] + slope[ns + nu + i]
            miss[i] = gain / w.normal_weight[pair + k * nx + i] - miss[i]
