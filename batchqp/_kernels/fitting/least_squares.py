"""A primal active-set method for |Rx - c| under any limits, which never works with R'R.

It reads the records of `reduction`, and starts from the answer that is stored for their quadratic
program, which is feasible. So it only ever runs as a retry. Each round factors afresh, descends
until no multiplier has the wrong sign by more than its own round-off, and verifies.
"""

from math import inf

from ..block.load import load
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract import codes
from ..contract.job import NULL_SHARE
from ..contract.layout import Layout
from ..contract.tolerances import CANCELLED, GUESS_ACTIVE, VIOLATION
from ..linalg import add_multiple, copy, dot, fill, largest, times, transposed_times
from ..simd import Block, Vector, part, places, read_one
from ..verdicts.verify import feasible, snap_to_bounds
from .basis import (
    FIELDS,
    adds_rank,
    factor_afresh,
    hold,
    length,
    release,
    set_mix,
    set_rates,
    start_from_bounds,
    tail_length,
)

LAYOUT = Layout(
    "least_squares",
    matrices=dict(R=("n", "n")),
    scratch=dict(c=("n",), path=("n",), refused=("n",), **FIELDS),
)

_ROUNDS = 5
_EPSILON = 2.0**-53
#: A limit depends on the held ones when the sine of its angle to them is below this.
_DEPENDENT = 1e-13
#: What is left of a gradient is round-off below this many null shares of its terms.
_GRADIENT_NOISE = 10.0
#: A fit this close is exact: its multipliers are round-off, and are given as zero.
_EXACT = 1e-14
#: After this many steps of no length, ties go to the lowest limit: Bland's rule cannot cycle.
_STALLED = 30


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    job, n = w.job, w.n
    if new_cost:
        load(w, part(w.R, 0), job.P + 8 * n * n, job.P_stride, n * n)
    load(w, w.c, job.q + 8 * n, job.q_stride, n)
    w.null = read_one(places(w, w.problems, job.q + 16 * n, job.q_stride), NULL_SHARE)
    _take_up_answer(w)
    for done in range(_ROUNDS):
        _hold_limits(w)
        factor_afresh(w)
        fresh = _descend(w)
        _publish(w)
        if w.status != codes.NUMERICAL_ERROR:
            return
        if (fresh or done >= _ROUNDS - 2) and _verified(w):
            w.status = codes.SOLVED
            return


@step
def _size(w: Block) -> float:
    """Of the terms in c - Rx."""
    total = length(w.c, w.n)
    for j in range(w.n):
        total = max(total, abs(w.x[j]) / w.unit[j])
    return total


@step
def _set_values(w: Block) -> None:
    times(w.value, w.C, w.x, w.rows, w.n)
    copy(part(w.value, w.rows), w.x, w.n)


@step(inline=False)
def _terms(w: Block, limit: int) -> float:
    if limit >= w.rows:
        return abs(w.x[limit - w.rows])
    total = 0.0
    for j in range(w.n):
        total += abs(w.C[limit, j] * w.x[j])
    return total


@step(inline=False)
def _free_length(w: Block, limit: int) -> float:
    """A limit's row in units, without the variables that are held at a bound."""
    if limit >= w.rows:
        return w.unit[limit - w.rows]
    total = 0.0
    for j in range(w.n):
        if w.side[w.rows + j] == 0.0:
            total += abs(w.C[limit, j]) * w.unit[j]
    return total


@step
def _end(w: Block, limit: int, side: float) -> float:
    return w.upper[limit] if side > 0.0 else w.lower[limit]


@step
def _take_up_answer(w: Block) -> None:
    """Start at the stored x, with the limits that it meets and that have a multiplier."""
    job, n = w.job, w.n
    load(w, w.x, job.results + job.x, 8 * n, n)
    load(w, w.z, job.results + job.y, 8 * job.p, job.p)
    load(w, part(w.z, job.p), job.results + job.z, 8 * job.m, job.m)
    fill(part(w.z, w.rows), 0.0, n)
    load(w, part(w.z, w.rows), job.results + job.z_box, 8 * n, job.bounds)
    for j in range(n):
        x = w.x[j] if abs(w.x[j]) < inf else 0.0
        w.x[j] = min(max(x, w.lower[w.rows + j]), w.upper[w.rows + j])
    _set_values(w)
    for i in range(w.limits):
        side = 1.0 if w.z[i] > 0.0 else -1.0
        near = abs(w.value[i] - _end(w, i, side)) <= GUESS_ACTIVE * _terms(w, i)
        w.side[i] = side if (near and w.z[i] != 0.0) or w.lower[i] == w.upper[i] else 0.0


@step
def _hold_limits(w: Block) -> None:
    """Set T for the limits that `side` names and the violated rows, and put x on them."""
    start_from_bounds(w)
    _set_values(w)
    for i in range(w.rows):
        side, w.side[i] = w.side[i], 0.0
        excess = max(w.value[i] - w.upper[i], w.lower[i] - w.value[i])
        if side == 0.0 and excess > 0.0 and excess > VIOLATION * _terms(w, i):
            side = 1.0 if w.value[i] > w.upper[i] else -1.0
        if side != 0.0 and set_rates(w, i) > _DEPENDENT * _free_length(w, i):
            hold(w, i, side)
    fill(w.path, 0.0, w.n)
    for k in range(w.moving, w.n):
        i = int(w.member[k])
        add_multiple(w.path, _end(w, i, w.side[i]) - w.value[i], w.T[k], w.n)
    _advance(w, 1.0, CANCELLED)


@step(inline=False)
def _advance(w: Block, share: float, cancelled: float) -> None:
    """Move x along `path`. It stays exactly within its bounds, and on those that are held."""
    for j in range(w.n):
        x, i = w.x[j] + share * w.path[j] * w.unit[j], w.rows + j
        x = 0.0 if abs(x) <= cancelled * abs(w.x[j]) else x
        w.x[j] = _end(w, i, w.side[i]) if w.side[i] else min(max(x, w.lower[i]), w.upper[i])


@step
def _descend(w: Block) -> bool:
    """Returns whether the way was too short for the factors and `miss` to have drifted."""
    farthest, before, stalls = _size(w), w.iterations, 0
    while True:
        share, limit, side = _step(w, stalls > _STALLED)
        size = _size(w)
        farthest = max(farthest, size)
        leaving = -1 if limit >= 0 else _leaving(w, size, stalls > _STALLED)
        if (limit < 0 and leaving < 0) or not count_iteration(w, True):
            return farthest <= 4.0 * size and (w.rows == 0 or w.iterations == before)
        if limit >= 0:
            stalls = stalls + 1 if share <= _DEPENDENT else 0
            set_rates(w, limit)
            hold(w, limit, side)
            _advance(w, 0.0, 0.0)
        else:
            release(w, leaving)


@step
def _step(w: Block, lowest: bool) -> tuple[float, int, float]:
    """Go towards the best point that the moving directions reach, as far as the limits allow."""
    set_mix(w, w.miss)
    transposed_times(w.path, w.T, w.mix, w.moving, w.n)
    share, limit, side = _ratio_test(w, lowest)
    _advance(w, share, 8.0 * _EPSILON)
    for k in range(w.moving):
        w.miss[k] *= 1.0 - share
    return share, limit, side


@step
def _ratio_test(w: Block, lowest: bool) -> tuple[float, int, float]:
    """The share of `path` that is feasible, and the limit and side that end it, or -1."""
    for j in range(w.n):
        w.normal[j] = w.path[j] * w.unit[j]
    noise = _DEPENDENT * length(w.path, w.n) if w.rows else 0.0
    share, limit, side, steepest = 1.0, -1, 0.0, inf
    for i in range(w.live):
        if w.side[i] == 0.0:
            is_row = i < w.rows
            rate = dot(w.C[i], w.normal, w.n) if is_row else w.normal[i - w.rows]
            value = dot(w.C[i], w.x, w.n) if is_row else w.x[i - w.rows]
            room = max(w.upper[i] - value if rate > 0.0 else value - w.lower[i], 0.0)
            if rate != 0.0 and room <= share * abs(rate):
                own, steep = min(room / abs(rate), share), abs(rate) / _free_length(w, i)
                if steep > noise and (own < share or (steep > steepest and not lowest)):
                    share, limit, side, steepest = own, i, 1.0 if rate > 0.0 else -1.0, steep
    return share, limit, side


@step
def _force(w: Block, image: Vector) -> float:
    """The multiplier of the direction with this image."""
    return dot(part(image, w.moving), part(w.miss, w.moving), w.n - w.moving)


@step
def _leaving(w: Block, size: float, lowest: bool) -> int:
    """A stopped direction that descends and adds rank, or -1."""
    left = tail_length(w, w.miss)
    fill(w.refused, 0.0, w.n)
    while True:
        best, best_score = -1, -inf
        for k in range(w.moving, w.n):
            i, force = int(w.member[k]), _force(w, w.M[k])
            wrong = abs(force) if i < 0 else -w.side[i] * force
            if wrong > 0.0 and not w.refused[k] and (i < 0 or w.lower[i] < w.upper[i]):
                reach = length(w.T[k], w.n)
                noise = _EPSILON * (reach * left + tail_length(w, w.M[k]) * size)
                score = -float(i) if lowest else wrong / reach
                if wrong > noise and score > best_score:
                    best, best_score = k, score
        if best < 0 or adds_rank(w, best):
            return best
        w.refused[best] = 1.0


@step
def _publish(w: Block) -> None:
    fill(w.z, 0.0, w.limits)
    exact = tail_length(w, w.miss) <= _EXACT * _size(w)
    for k in range(w.n if exact else w.moving, w.n):
        i, force = int(w.member[k]), _force(w, w.M[k])
        if i >= 0 and (w.side[i] * force > 0.0 or w.lower[i] == w.upper[i]):
            w.z[i] = force
    snap_to_bounds(w)


@step
def _verified(w: Block) -> bool:
    """The KKT conditions, from R and c as given.

    `verify.optimal` refuses an x so large that round-off in x'Px hides the cost. Here that is an
    ordinary answer.
    """
    n, tol, passed = w.n, w.job.tol, True
    copy(w.miss, w.c, n)
    reach = 0.0
    for j in range(n):
        add_multiple(w.miss, -w.x[j], w.R[j], j + 1)
        reach = max(reach, abs(w.x[j]) / w.unit[j])
    noise = _GRADIENT_NOISE * w.null * (length(w.c, n) + reach)
    allowed, plain = noise + tol * length(w.miss, n), largest(w.x, n)
    for j in range(n):
        left, terms = w.z[w.rows + j] - dot(w.R[j], w.miss, j + 1), 0.0
        for i in range(w.rows):
            left, terms = left + w.C[i, j] * w.z[i], terms + abs(w.C[i, j] * w.z[i])
        passed &= abs(left) <= allowed / w.unit[j] + tol * terms
    _set_values(w)
    return passed and plain < inf and feasible(w)
