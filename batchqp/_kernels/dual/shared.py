"""The dual active-set method on a tableau, for batches that share a definite P and all their rows.

An iteration never touches x, P or the rows. The price is accuracy and range: whatever this kernel
cannot verify, infeasible problems included, goes on to `dual_active_set`.
"""

from math import inf

from ..block.guess import guess_signs
from ..compiler.jit import step
from ..contract import codes
from ..contract.layout import Layout
from ..contract.tolerances import VIOLATION
from ..linalg import copy, fill, times, transposed_times
from ..simd import Block, Lanes, Mask, maximum, part, some, splat, where
from ..verdicts.convexity import invert_if_definite
from ..verdicts.verify import (
    evaluate,
    optimal,
    residual,
    set_objective,
    snap_to_bounds,
    strict_tolerance,
)
from . import tableau
from .tableau import replay, solve_with_cost
from .tableau_steps import add_guesses, drop_wrong_signs, iterate

LAYOUT = Layout(
    "shared",
    matrices=dict(usable=int, **tableau.MATRICES),
    # `narrow` is 1 if the answer needs refining, whatever its residuals.
    basis=dict(narrow=(), **tableau.BASIS),
    scratch=dict(
        # All in the tableau's scale. `y` is a multiplier where `side` is 1 or -1, else a value.
        y=("limits_1",),
        low=("limits_1",),
        high=("limits_1",),
        queue=("limits_1",),
        **tableau.SCRATCH,
    ),
)


#: A kept tableau is rebuilt once it has this many more changes than active limits.
_CLUTTER = 10


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost | new_rows:
        w.usable = some(invert_if_definite(w, w.J)) and w.job.p <= w.n
        if w.usable:
            tableau.build(w)
    if not w.usable:
        return
    noise = _start(w)
    if w.job.start_x:
        w.changes = drop_wrong_signs(w, w.changes)
    w.changes, lanes = iterate(w, noise, w.changes)
    fill(w.z, 0.0, w.limits)
    for refined in range(2):
        _apply_multipliers(w, lanes | (refined == 0))
        evaluate(w)
        lanes &= abs(w.gradient[0]) < inf
        ready = lanes & ((w.narrow == 0.0) | (refined > 0))
        passed = optimal(w, splat(w, strict_tolerance(w)), ready)
        w.status, lanes = where(passed, codes.SOLVED, w.status), lanes & ~passed
        if refined or not some(lanes):
            break
        _refine(w, lanes)
    if some(lanes):
        w.changes = w.pivots  # not to be resumed
    set_objective(w)


@step
def _start(w: Block) -> Lanes:
    """Minimise on the active set that is kept, guessed or empty. Returns the size of round-off."""
    job, version = w.job, w.job.cost_version + w.job.rows_version
    if w.basis_version != version:
        tableau.exchange_equalities(w)
        w.basis_version, w.changes = version, w.pivots
    resumed = job.kept_basis != 0 and _can_resume(w)
    if not resumed:
        fill(w.side, 0.0, w.live)
        w.changes, w.narrow = job.p, 0.0
        if job.start_x:
            guess_signs(w)
    size = _minimise_on_active_set(w)
    if job.start_x and not resumed:
        w.changes = add_guesses(w)
    return VIOLATION * size


@step
def _can_resume(w: Block) -> bool:
    active = splat(w, w.job.p + _CLUTTER)
    for i in range(w.job.p, w.live):
        side = w.side[i]
        active += abs(side)
        if some(((side > 0.0) & (w.upper[i] == inf)) | ((side < 0.0) & (w.lower[i] == -inf))):
            return False
    return w.changes < w.pivots and some(active >= w.changes)


@step
def _minimise_on_active_set(w: Block) -> Lanes:
    for j in range(w.n):
        w.x[j] = -w.q[j]
    solve_with_cost(w, w.x)
    _set_values(w)
    size = splat(w, 0.0)
    for i in range(w.live):
        scale, side = w.scale[i], w.side[i]
        low, high = scale * w.lower[i], scale * w.upper[i]
        y = scale * w.value[i] - where(
            (side > 0.0) | (i < w.job.p), high, where(side < 0.0, low, 0.0)
        )
        w.low[i], w.high[i], w.y[i], size = low, high, y, maximum(abs(y), size)
    replay(w, w.y, w.changes)
    return size


@step
def _set_values(w: Block) -> None:
    times(w.value, w.C, w.x, w.rows, w.n)
    copy(part(w.value, w.rows), w.x, w.n)


@step
def _apply_multipliers(w: Block, lanes: Mask) -> None:
    """Add the multipliers in `y` to z, and move x to match."""
    for i in range(w.live):
        held = w.inverse[i] != 0.0 if i < w.job.p else w.side[i] != 0.0
        z = w.z[i] + where(lanes & held, w.scale[i] * w.y[i], 0.0)
        z = where(w.side[i] * z < 0.0, 0.0, z)
        w.y[i], w.z[i] = z - w.z[i], z
    transposed_times(w.force, w.C, w.y, w.rows, w.n)
    for j in range(w.job.bounds):
        w.force[j] += w.y[w.rows + j]
    _push(w)
    snap_to_bounds(w)


@step
def _push(w: Block) -> None:
    solve_with_cost(w, w.force)
    for j in range(w.n):
        w.x[j] -= w.force[j]


@step(inline=False)
def _refine(w: Block, lanes: Mask) -> None:
    """Cancel the gradient's residual, and set `y` to what then cancels the active limits'."""
    for j in range(w.n):
        w.force[j] = where(lanes, residual(w, j), 0.0)
    _push(w)
    _set_values(w)
    for i in range(w.live):
        miss = w.value[i] - where(w.side[i] < 0.0, w.lower[i], w.upper[i])
        w.y[i] = where((w.side[i] != 0.0) | (i < w.job.p), w.scale[i] * miss, 0.0)
    replay(w, w.y, w.changes)
