"""The dual active-set method on a tableau, for a definite P.

The tableau's entries are the constraints that follow the equalities, and an iteration never touches
x, P or the rows. The price is accuracy and range: whatever this kernel cannot verify, infeasible
problems included, goes on to the next method.
"""

from math import inf

from ..block.kept import has_kept_basis, matrix_version
from ..compiler.jit import step
from ..cones.guess import forget_saturated, guess_signs, screen
from ..cones.intervals import slack, snap_to_bounds
from ..contract.job import TableauJob
from ..contract.tolerances import VIOLATION
from ..layouts import dense_layout
from ..linalg import copy, fill
from ..simd import Block, Lanes, Mask, maximum, part, some, splat, where
from ..structure.dense import rows_times, rows_transposed_times
from ..verdicts.verify import residual, set_gradient, set_objective
from . import references, tableau, tableau_matrices
from .tableau import has_references, replay, to_multipliers
from .tableau_matrices import lift, push, restore_multipliers
from .tableau_soft import guess_bases, resistance, set_pieces
from .tableau_steps import accept, add_guesses, drop_wrong_signs, iterate

LAYOUT = dense_layout(
    "tableau",
    matrices=tableau_matrices.MATRICES | tableau.MATRICES,
    basis=tableau.BASIS,
    scratch=dict(multiplier=("n",), **tableau_matrices.SCRATCH, **tableau.SCRATCH),
    job=TableauJob,
)

#: A kept tableau may have this many changes, and this many for each active constraint.
_CLUTTER, _CLUTTER_EACH = 3.0, 1.6


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost | new_rows:
        tableau_matrices.build(w, new_cost)
        if has_references(w) and some(w.usable > 0.0):
            references.build(w)
    usable = w.usable > 0.0
    if not some(usable):
        return
    if w.followed:
        tableau.ask_for_sides(w)
    noise = where(usable, _start(w), inf)
    if w.job.start_x or has_references(w):
        w.changes = drop_wrong_signs(w, w.changes)
    w.changes, lanes = iterate(w, noise, w.changes)
    references.report(w, lanes)
    fill(w.z, 0.0, w.constraints)
    for refined in range(2):
        if w.followed and not refined:
            tableau.ask_for_changes(w, 0)
        _apply_multipliers(w, lanes | (refined == 0), refined == 0)
        if w.followed and not refined:
            tableau.ask_for_changes(w, 1)
        _evaluate(w, refined == 0)
        lanes = accept(w, lanes & usable & (abs(w.gradient[0]) < inf), refined > 0)
        if refined or not some(lanes):
            break
        _refine(w, lanes)
    if some(lanes):
        w.changes = w.pivots  # not to be resumed
    set_objective(w)


@step
def _start(w: Block) -> Lanes:
    """Minimise on the active set that is kept, guessed or empty. Returns the size of round-off."""
    job, resumed = w.job, has_kept_basis(w) and _can_resume(w)
    if not resumed:
        fill(w.side, 0.0, w.order + 1)
        w.basis_version, w.changes, w.ill_conditioned = matrix_version(w), 0, 0.0
        fill(w.base, 0.0, w.order + 1 if w.is_soft else 0)
        if job.start_x:
            guess_signs(w)
    size = _minimise_on_active_set(w, resumed)
    if has_references(w) and not resumed:
        references.start_from_reference(w)
    if job.start_x and not resumed:
        w.changes = add_guesses(w, part(w.z, job.p))
    return VIOLATION * size


@step
def _can_resume(w: Block) -> bool:
    active, lost = splat(w, _CLUTTER), splat(w, 0.0) > 0.0
    for i in range(w.order):
        side, k = w.side[i], w.job.p + i
        active += _CLUTTER_EACH * abs(side)
        if w.is_soft:
            side = where(w.base[i] != 0.0, w.base[i], side)
        lost |= ((side > 0.0) & (w.upper[k] == inf)) | ((side < 0.0) & (w.lower[k] == -inf))
    return w.changes < w.pivots and some(active >= w.changes) and not some(lost)


@step
def _minimise_on_active_set(w: Block, resumed: bool) -> Lanes:
    fill(w.x, 0.0, w.n)
    if w.job.p:
        lift(w, w.x, w.upper)
    push(w, w.q)
    _set_values(w)
    size = splat(w, 0.0)
    for i in range(w.order):
        scale, k = w.scale[i], w.job.p + i
        w.low[i], w.high[i], w.y[i] = scale * w.lower[k], scale * w.upper[k], scale * w.value[k]
        size = maximum(abs(w.y[i]), size)
    if w.job.start_x and not resumed:
        screen(w)
        if has_references(w):
            forget_saturated(w)
        elif w.is_soft:
            guess_bases(w)
    if w.is_soft:
        set_pieces(w)
    if resumed:
        to_multipliers(w)
    return size


@step
def _set_values(w: Block) -> None:
    rows_times(w, w.value, w.x)
    copy(part(w.value, w.rows), w.x, w.n)


@step
def _apply_multipliers(w: Block, lanes: Mask, first: bool) -> None:
    """Add the multipliers in `y` to z, and move x to match."""
    added, p = w.wide_1, w.job.p
    fill(added, 0.0, p)
    for i in range(w.order):
        old, side, base = w.z[p + i], w.side[i], splat(w, 0.0)
        if w.is_soft:
            base = where(w.base[i] != 0.0, w.base[i] * w.soft[p + i], 0.0)
        change = where(lanes & (side != 0.0), w.scale[i] * w.y[i], 0.0) + (base if first else 0.0)
        z = where(side * (old + change - base) < 0.0, base, old + change)
        if w.is_soft:
            over = (side * (z - base) > w.soft[p + i]) & (resistance(w, i, side)[0] < inf)
            z = where(over, base + side * w.soft[p + i], z)
        # x needs all of a correction, even one that is lost in the round-off of z.
        w.z[p + i], added[p + i] = z, where(z == old + change, change, z - old)
    if w.job.m:
        rows_transposed_times(w, w.Ctz, added)
    else:
        fill(w.Ctz, 0.0, w.n)
    copy(w.multiplier, w.Ctz, w.n)
    for j in range(w.job.bounds):
        w.multiplier[j] += added[w.rows + j]
    push(w, w.multiplier)
    snap_to_bounds(w)


@step
def _evaluate(w: Block, first: bool) -> None:
    """`verify.evaluate`, with the multipliers of the equalities taking up what they can.

    The `first` multipliers that were added are all of z, so `Ctz` holds their product already.
    """
    set_gradient(w)
    _set_values(w)
    fill(w.z, 0.0, w.job.p)
    for done in range(1 if first else 0, 2 if w.job.p else 1):
        if done:
            for j in range(w.n):
                w.multiplier[j] = -w.gradient[j] - w.z[w.rows + j] - w.Ctz[j]
            restore_multipliers(w, w.multiplier)
        rows_transposed_times(w, w.Ctz, w.z)


@step(inline=False)
def _refine(w: Block, lanes: Mask) -> None:
    """Cancel the residuals of the gradient and of A, and set `y` to what cancels the others'."""
    for i in range(w.job.p):
        w.value[i] = where(lanes, w.upper[i] - w.value[i], 0.0)
    lift(w, w.move, w.value)
    for j in range(w.n):
        w.x[j] += w.move[j]
        w.multiplier[j] = where(lanes, residual(w, j), 0.0)
    push(w, w.multiplier)
    _set_values(w)
    for i in range(w.order):
        k, side = w.job.p + i, w.side[i]
        if w.is_soft:
            side = where(w.base[i] != 0.0, w.base[i], side)
        miss = w.value[k] - where(side < 0.0, w.lower[k], w.upper[k])
        if w.is_soft:
            miss -= where(resistance(w, i, w.side[i])[1] > 0.0, slack(w, k), 0.0)
        w.y[i] = where(w.side[i] != 0.0, w.scale[i] * miss, 0.0)
    replay(w, w.y, w.changes)
