"""Problems in stages: a primal-dual active-set method from the warm start, then the interior point.

Each round holds the guessed constraints, solves, drops every one whose multiplier has the wrong
sign and adds every violated one (Hintermueller, Ito and Kunisch, 2002). Near the answer that takes
a round or two. It may also cycle, and it proves no infeasibility.
"""

from math import inf

from ..block.pace import count_iteration
from ..compiler.jit import step
from ..cones import intervals
from ..cones.guess import guess_signs
from ..contract import codes
from ..contract.tolerances import HUGE
from ..iterative.convex_frame import accept, admit, classify, size_data
from ..kkt import riccati
from ..linalg import copy, fill, fill_where, largest
from ..simd import Block, Mask, maximum, some, splat, where
from ..structure import sparse
from ..verdicts.verify import optimal_by_all_terms, set_objective
from . import loop, polish

PARTS = dict(structure=sparse, cone=intervals, kkt=riccati)
LAYOUT = loop.layout("staged", parts=PARTS, is_sparse=True)

#: The rounds after which a lane is left to the interior point, and the answers that it may offer.
_ROUNDS, _TRIES = 20, 5
#: A limit on a state is added only if it is violated by this share of the most that any is.
_SHARE = 0.9
#: An unstable plant's curvature can dwarf any fixed penalty on an input.
_INPUT_PENALTY = 1e9


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost:
        classify(w)
    lanes = admit(w, w.convex > 0.0)
    size_data(w)
    _guess_sides(w)
    _exchange(w, lanes)
    set_objective(w)
    lanes &= w.status == codes.NUMERICAL_ERROR
    if some(w.status != codes.SOLVED):
        fill(w.least_penalty, 0.0, w.rows)
        fill_where(lanes, w.x, 0.0, w.n)
        loop.follow(w, lanes)


@step
def _guess_sides(w: Block) -> None:
    """Then `x` is zero, and evaluated. Multipliers stay, since dependent rows leave them free."""
    if w.job.start_x:
        guess_signs(w)
    for i in range(w.constraints):
        z = w.z[i]
        w.side[i] = where(z < 0.0, -1.0, where((z > 0.0) | (i < w.job.p), 1.0, 0.0))
        if w.is_soft:
            w.beyond[i] = where((z != 0.0) & (abs(z) >= w.soft[i]), 1.0, 0.0)
    fill(w.x, 0.0, w.n)
    fill(w.value, 0.0, w.constraints)
    copy(w.gradient, w.q, w.n)


@step
def _exchange(w: Block, lanes: Mask) -> None:
    """Lanes wait for each other with their sides settled, so that one check serves the block."""
    ratio, noise = w.data_z_norm / w.data_x_norm, polish.NOISE * w.data_x_norm
    changing, rounds = lanes, splat(w, 0.0)
    for tried in range(_TRIES):
        while some(changing):
            running = count_iteration(w, changing & (rounds < _ROUNDS))
            lanes, rounds = lanes & (running | ~changing), rounds + where(running, 1.0, 0.0)
            if some(running):
                polish.release(w, running)
                _set_least_penalties(w)
                polish.hold(w, splat(w, polish.USUAL), ratio)
                polish.refine(w, running, ratio)
            changing = running & polish.revise_sides(w, running, noise)
            _thin_out(w, changing)
        if not some(lanes):
            return
        polish.refine(w, lanes, ratio)
        changing = lanes & polish.revise_sides(w, lanes, noise)
        settled = lanes & ~changing
        if some(settled):
            lanes &= ~accept(w, settled, settled & (tried == 0), w.data_x_norm, w.data_z_norm)
        if tried >= _TRIES - 2 and some(lanes & settled):
            lanes &= ~_accept_runaway(w, lanes & settled)


@step
def _thin_out(w: Block, lanes: Mask) -> None:
    """Holding every state of a run that is past its limit would take more inputs than there are."""
    most, miss = splat(w, 0.0), w.wide_1
    for i in range(w.job.p, w.rows):
        is_new = lanes & (w.side[i] != 0.0) & (w.z[i] == 0.0) & riccati.is_on_states(w, i)
        outside = maximum(w.value[i] - w.upper[i], w.lower[i] - w.value[i]) * w.row_scale[i]
        miss[i] = where(is_new, outside, 0.0)
        most = maximum(miss[i], most)
    for i in range(w.job.p, w.rows):
        w.side[i] = where((miss[i] > 0.0) & (miss[i] < _SHARE * most), 0.0, w.side[i])


@step
def _set_least_penalties(w: Block) -> None:
    for i in range(w.job.p, w.rows):
        held = w.side[i] != 0.0
        if w.is_soft:
            held &= w.beyond[i] == 0.0
        w.least_penalty[i] = where(held, _INPUT_PENALTY, 0.0)


@step(inline=False)
def _accept_runaway(w: Block, lanes: Mask) -> Mask:
    """States that no input can stop outgrow the ordinary numbers, which no refinement can undo."""
    size = largest(w.x, w.n)
    lanes &= (size > 0.01 * HUGE) & (size < inf)
    lanes = optimal_by_all_terms(w, splat(w, w.job.tol), lanes, True)
    w.status = where(lanes, codes.SOLVED, w.status)
    return lanes
