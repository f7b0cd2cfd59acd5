"""Costs to go: over the horizon with no input, and for ever under the best one."""

from math import inf, nan

from ..compiler.jit import step
from ..linalg import copy_where, fill
from ..linalg.matrices import ADD, LEFT, RIGHT, SET, add, assign, divide, multiply, set_identity
from ..simd import Block, Mask, Matrix, maximum, part, some, splat
from ..simd.memory import corner
from . import table as t
from .fields import at, state_weight, symmetrise

#: The most by which a QP in the inputs themselves may magnify round-off.
MOST_INFLATION = 1e5

_DOUBLINGS = 60


@step
def sweep_back(w: Block) -> bool:
    """Set the coupling. Returns whether condensing would lose too many digits in some lane."""
    nx, nu, ns = w.job.nx, w.job.nu, w.job.known
    to_go, advance = at(w, t.SQUARES, 0), at(w, t.SQUARES, 1)
    weighted, cost = at(w, t.SQUARES, 2), at(w, t.SQUARES, 3)  # the cost is by s[k] and u[k]
    curvature, nz, inflated = corner(cost, ns, ns), ns + nu, False
    fill(part(to_go, 0), 0.0, nz * nz)
    fill(part(advance, 0), 0.0, nz * nz)
    set_identity(corner(advance, nx, ns), ns - nx)
    for k in range(w.job.horizon - 1, -1, -1):
        add(to_go, 1.0, state_weight(w, k), nx, nx)
        assign(advance, at(w, t.A, k), nx, nx)
        assign(corner(advance, 0, ns), at(w, t.B, k), nx, nu)
        multiply(weighted, to_go, advance, ns, ns, nz, SET)
        multiply(cost, advance, weighted, nz, ns, nz, LEFT)
        add(curvature, 1.0, at(w, t.R, k), nu, nu)
        for block in range(4 if ns > nx else 0):
            i, j = nx + nu * (block >> 1), nx + nu * (block & 1)
            add(corner(cost, i, j), 1.0 if i == j else -1.0, at(w, t.R_RATE, k), nu, nu)
        symmetrise(cost, nz)
        coupling = at(w, t.COUPLING, k)
        assign(coupling, corner(cost, ns, 0), nu, nz)
        assign(to_go, cost, ns, ns)
        inflated |= some(_is_inflated(w, k, curvature))
    return inflated


@step
def _is_inflated(w: Block, k: int, curvature: Matrix) -> Mask:
    """Compare a diagonal block of P with the least that cancelling can leave.

    That is R, with the share of R_rate that an input keeps when all those before it may move.
    A lane with bad numbers has no say, so that it cannot slow its neighbours.
    """
    nu, system = w.job.nu, at(w, t.SYSTEM, 0)
    assign(system, at(w, t.R, k), nu, nu)
    add(system, 1.0 / (k + 1), at(w, t.R_RATE, k), w.job.known - w.job.nx, nu)
    assign(corner(system, 0, nu), curvature, nu, nu)
    divide(system, nu, 2 * nu)
    inflation = size = splat(w, 0.0)
    for i in range(nu):
        inflation, size = inflation + abs(system[i, nu + i]), size + abs(curvature[i, i])
    return ~(inflation <= MOST_INFLATION) & (size < inf)


@step
def set_steady_cost(w: Block) -> None:
    """The last step's infinite-horizon cost, by doubling the horizon. NaN where there is none."""
    nx, nu, last = w.job.nx, w.job.nu, w.job.horizon - 1
    A, gramian, cost = at(w, t.SQUARES, 0), at(w, t.SQUARES, 1), at(w, t.SQUARES, 2)
    product, more, system = at(w, t.SQUARES, 3), at(w, t.SQUARES, 4), at(w, t.SYSTEM, 0)
    B, answer, closed = at(w, t.B, last), at(w, t.Q_TERMINAL, 0), corner(system, 0, nx)
    assign(system, at(w, t.R, last), nu, nu)
    set_identity(corner(system, 0, nu), nu)
    divide(system, nu, 2 * nu)
    multiply(product, B, corner(system, 0, nu), nx, nu, nu, SET)
    multiply(gramian, product, B, nx, nu, nx, RIGHT)
    assign(A, at(w, t.A, last), nx, nx)
    assign(cost, at(w, t.Q, last), nx, nx)
    fill(part(answer, 0), nan, nx * nx)
    # The doubling algorithm (Anderson, 1978). With G = gramian, H = cost and W = I + GH:
    #     H += A'H inv(W) A,    G += A inv(W) G A',    A = A inv(W) A
    running = splat(w, 0.0) == 0.0
    for _ in range(_DOUBLINGS):
        set_identity(system, nx)
        multiply(system, gramian, cost, nx, nx, nx, ADD)
        assign(closed, A, nx, nx)
        assign(corner(closed, 0, nx), gramian, nx, nx)
        divide(system, nx, 3 * nx)
        multiply(product, cost, closed, nx, nx, nx, SET)
        multiply(more, A, product, nx, nx, nx, LEFT)
        multiply(product, A, corner(closed, 0, nx), nx, nx, nx, SET)
        multiply(gramian, product, A, nx, nx, nx, ADD | RIGHT)
        multiply(product, A, closed, nx, nx, nx, SET)
        assign(A, product, nx, nx)
        symmetrise(more, nx)
        add(cost, 1.0, more, nx, nx)
        running = _keep_settled(answer, cost, more, nx, running)
        if not some(running):
            return


@step
def _keep_settled(answer: Matrix, cost: Matrix, more: Matrix, n: int, running: Mask) -> Mask:
    """Returns the lanes that are neither settled nor lost."""
    size = change = splat(cost, 0.0)
    for i in range(n):
        for j in range(n):
            size, change = maximum(abs(cost[i, j]), size), change + abs(more[i, j])
    running &= size + change < inf
    settled = running & (change <= 1e-16 * size)
    for i in range(n):
        copy_where(settled, answer[i], cost[i], n)
    return running & ~settled
