"""A lane hands in its problem, and takes the next, while the others are in their trees."""

from math import inf, nan

import numpy as np

from ..block.load import load
from ..compiler.jit import step
from ..cones.l1_rows import first_l1_row
from ..contract import codes
from ..contract.tolerances import INFINITE, ROUND_OFF
from ..driver import load_matrices, load_vectors
from ..dual import restart, working_set
from ..dual.active_set import factor_cost, set_gain, start_at_zero
from ..linalg import copy, copy_where
from ..simd import (
    Block,
    Mask,
    Vector,
    bits,
    lane,
    maximum,
    minimum,
    part,
    places,
    plain,
    read_one,
    scalars,
    some,
    splat,
    where,
)
from ..verdicts.diagnose import diagnose
from . import tree
from .proofs import integers

SCRATCH = dict(
    closed=(),  # the least bound of any node that was closed
    root_bound=(),  # minus infinity until the relaxation is solved
    trying=(),  # 1 while the integers are fixed at those of the warm start
    attempts=(),  # the refinements of this node
    reach=(),  # the largest that x has been since the last, which sets its round-off
)

#: Stiffer than the dual method's own, since certificates must outlast a tree's many updates.
_PROXIMAL = 1e-4


@step(inline=False)
def take_problems(w: Block, idle: Mask, last: int, fresh: bool) -> Mask:
    """Returns the lanes that got one. Those that this method cannot search have a status."""
    for k in range(w.width):
        is_taken = bits(idle) >> k & 1 and w.cursor < last
        plain(w.work_1, 1, w.width)[0, k] = is_taken
        if is_taken:
            w.problems[k], w.cursor = w.cursor, w.cursor + 1
    lanes = w.work_1[0] > 0.0
    _load(w, lanes, fresh)
    w.best, w.cutoff = where(lanes, inf, w.best), where(lanes, inf, w.cutoff)
    w.closed, w.root_bound = where(lanes, inf, w.closed), where(lanes, -inf, w.root_bound)
    w.cost, w.iterations = where(lanes, -inf, w.cost), where(lanes, 0.0, w.iterations)
    w.depth, w.trying = where(lanes, 0.0, w.depth), where(lanes, 0.0, w.trying)
    w.attempts, w.reach = where(lanes, 0.0, w.attempts), where(lanes, 0.0, w.reach)
    _go_to_root(w, lanes)
    if w.job.start_x:
        _fix_at_start(w, lanes)
    return lanes


@step
def _load(w: Block, lanes: Mask, fresh: bool) -> None:
    """Every lane is loaded, which leaves the others' numbers as they were, but for their bounds."""
    lower, upper, gain = part(w.lower, w.rows), part(w.upper, w.rows), w.gain
    copy(w.node_lower, lower, w.n)
    copy(w.node_upper, upper, w.n)
    if load_matrices(w)[0]:
        factor_cost(w, _PROXIMAL)
    load_vectors(w, True)
    for k in range(w.job.integer_count):
        j = integers(w)[k]
        lower[j] = -tree.floor(4.0 * ROUND_OFF * minimum(abs(lower[j]), 1e9) - lower[j]) + 0.0
        upper[j] = tree.floor(4.0 * ROUND_OFF * minimum(abs(upper[j]), 1e9) + upper[j])
    w.status, w.gain = codes.NUMERICAL_ERROR, 1.0
    diagnose(w)
    w.status = where(w.convex > 0.0, w.status, codes.UNSUPPORTED)
    if some(w.linear > 0.0):
        set_gain(w)
    w.gain = where(lanes | fresh, w.gain, gain)
    copy_where(~lanes, lower, w.node_lower, w.n)
    copy_where(~lanes, upper, w.node_upper, w.n)
    w.constant = read_one(places(w, w.problems, w.job.constant, 8), 0)


@step
def _go_to_root(w: Block, lanes: Mask) -> None:
    """The minimum on the equalities. The other lanes keep their entering constraints."""
    entering = w.row, w.row_sign, w.row_multiplier, w.row_cap, w.row_give
    working_set.clear(w, lanes)
    restart.hold_equalities(w, lanes)
    start_at_zero(w, lanes)
    restart.newton_step(w, lanes)
    w.row, w.row_sign, w.row_multiplier, w.row_cap, w.row_give = entering


@step
def _fix_at_start(w: Block, lanes: Mask) -> None:
    """The root stays open, below a node with the warm start's integers."""
    load(w, w.node_x, w.job.start_x, w.job.start_x_stride, w.n)
    for k in range(w.job.integer_count):
        lanes &= abs(w.node_x[integers(w)[k]]) < INFINITE
    tree.push(w, lanes, splat(w, w.constraints), splat(w, 0.0), splat(w, 0.0))
    w.trying = where(lanes, 1.0, w.trying)
    for k in range(w.job.integer_count):
        i, start = w.rows + integers(w)[k], tree.nearest_whole(w.node_x[integers(w)[k]])
        start = minimum(maximum(start, w.lower[i]), w.upper[i])
        w.lower[i], w.upper[i] = where(lanes, start, w.lower[i]), where(lanes, start, w.upper[i])


@step(inline=False)
def hand_in(w: Block, lanes: Mask) -> int:
    """Store the incumbents, with `status` and the bound in `closed`. Returns status bits."""
    seen = 0
    for k in range(w.width):
        if bits(lanes) >> k & 1:
            seen |= store_verdict(w, k, w.problems[k], int(lane(w.status, k)))
    return seen


@step(inline=False)
def store_verdict(w: Block, k: int, problem: int, status: int) -> int:
    job, best = w.job, lane(w.best, k)
    scalars(job.results + job.status, np.int8)[problem] = status
    scalars(job.results + job.iterations, np.int32)[problem] = np.int32(lane(w.iterations, k))
    if status == codes.NUMERICAL_ERROR:  # the next step starts afresh, perhaps from this x
        return 1 << status
    ending = codes.NO_WHOLE_POINT if status == codes.INFEASIBLE else codes.OUT_OF_NODES
    scalars(job.results + job.cause, np.int32)[problem] = codes.SEARCH + codes.CAUSE_KINDS * ending
    scalars(job.results + job.method, np.int8)[problem] = job.method_code
    scalars(job.results + job.objective, np.float64)[problem] = best
    scalars(job.bound, np.float64)[problem] = min(lane(w.closed, k), best) + lane(w.constant, k)
    _store(w, k, w.best_x, job.x, problem, w.n, nan)
    absent = 0.0 if status == codes.INFEASIBLE else nan
    _store(w, k, w.best_z, job.y, problem, job.p, absent)
    _store(w, k, part(w.best_z, job.p), job.z, problem, job.m, absent)
    _store(w, k, part(w.best_z, w.rows), job.z_box, problem, w.n, absent)
    for j in range(job.l1_rows if best < inf else 0):
        of_l1 = lane(w.best_z[first_l1_row(w) + j], k)
        scalars(job.results + job.z_box, np.float64)[problem * w.n + j] += of_l1
    return 1 << status


@step
def _store(w: Block, k: int, v: Vector, offset: int, problem: int, n: int, absent: float) -> None:
    out, entries = scalars(w.job.results + offset, np.float64), plain(v, n, w.width)
    for j in range(n):
        out[problem * n + j] = entries[j, k] + 0.0 if lane(w.best, k) < inf else absent
