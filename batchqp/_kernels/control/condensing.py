"""The three passes of linear MPC. The job names the pass.

P comes from costs to go, so condensing takes N^2 products of a plant's own small matrices.
"""

from ..block.load import take_in_order
from ..compiler.jit import step
from ..contract.layout import Layout
from ..deadline import out_of_time
from ..linalg import copy, fill, largest
from ..linalg.matrices import SET, add, assign, multiply, set_identity
from ..simd import BLOCK, Block, Matrix, open_block, part
from ..simd.memory import corner
from . import table as t
from .departures import depart, set_misses, set_reach
from .fields import at, move_fields, row_name, vector
from .limits import remember_plan, set_limits
from .riccati import set_steady_cost, sweep_back
from .rollout import finish_plan, predict, set_slope

#: The table's fields follow the block's own, at the address `fields`.
LAYOUT = Layout("condensing", scratch=dict(fields=int), has_rows=False, job=t.ControlJob)


def run(job: int, workspace: int, first: int, last: int) -> int:
    """Returns 1 if `MATRICES` finds that some plant must not be condensed, else 0."""
    w = open_block(BLOCK, job, workspace)
    w.fields, kind, flagged = workspace + w.job.start, w.job.kind, False
    for start in range(first, last, w.width):
        if out_of_time(w):
            break
        take_in_order(w, start, last)
        move_fields(w, t.READ, start == first)
        if kind == t.MATRICES:
            flagged |= _set_matrices(w)
        elif kind == t.VECTORS:
            _set_vectors(w)
        else:
            _set_trajectory(w)
            finish_plan(w)
            if w.job.rows:
                remember_plan(w)
        move_fields(w, t.WRITE, True)
    return 1 if flagged else 0


@step
def _set_matrices(w: Block) -> bool:
    if w.job.ending == t.LQR:
        set_steady_cost(w)
    if w.job.staged:
        set_reach(w)
        return False
    inflated = sweep_back(w)
    _sweep_forward(w)
    return inflated


@step
def _set_vectors(w: Block) -> None:
    _set_trajectory(w)
    if w.job.staged:
        set_misses(w)
    else:
        set_slope(w)
    if w.job.rows:
        set_limits(w)


@step(inline=False)
def _set_trajectory(w: Block) -> None:
    if w.job.staged:
        depart(w)
    else:
        predict(w)


@step
def _sweep_forward(w: Block) -> None:
    """Set P and G from the responses of each step's signals to v."""
    nu, ns, horizon, row = w.job.nu, w.job.known, w.job.horizon, 0
    P, G, row_size, n = at(w, t.P, 0), at(w, t.G, 0), vector(w, t.ROW_SIZE, 0), horizon * nu
    before, now = at(w, t.RESPONSE, 0), at(w, t.RESPONSE, 1)
    for k in range(2):
        fill(part(at(w, t.RESPONSE, k), 0), 0.0, n * (w.job.nx + 2 * nu + w.job.ny))
    for k in range(horizon):
        coupling, done = at(w, t.COUPLING, k), k * nu
        multiply(corner(P, done, 0), coupling, before, nu, ns, done, SET)
        assign(corner(P, done, done), corner(coupling, 0, ns), nu, nu)
        _respond(w, k, before, now)
        while row < w.job.rows and row_name(w, row)[0] == k:
            copy(G[row], now[row_name(w, row)[1]], n)
            row_size[row] = largest(G[row], done + nu)
            row += 1
        before, now = now, before
    for i in range(n):
        for j in range(i):
            P[j, i] = P[i, j]


@step
def _respond(w: Block, k: int, before: Matrix, now: Matrix) -> None:
    """The columns of later steps stay zero."""
    nx, nu = w.job.nx, w.job.nu
    B, inputs, done = at(w, t.B, k), corner(now, nx, 0), k * nu
    for i in range(nu):
        fill(inputs[i], 0.0, done)
    set_identity(corner(inputs, 0, done), nu)
    multiply(now, at(w, t.A, k), before, nx, nx, done, SET)
    assign(corner(now, 0, done), B, nx, nu)
    if w.job.rows:
        changes, outputs = corner(inputs, nu, 0), corner(inputs, 2 * nu, 0)
        assign(changes, inputs, nu, done + nu)
        add(changes, -1.0, corner(before, nx, 0), nu, done)
        multiply(outputs, at(w, t.C, k), now, w.job.ny, nx, done + nu, SET)
