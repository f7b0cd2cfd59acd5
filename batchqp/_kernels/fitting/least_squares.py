"""A primal active-set method for a fit with all its terms, which never works with R'R.

On the present `pieces` the cost is |Rx - c|^2 / 2 + s'x, with R augmented as in `basis` and s the
sum of the inactive constraints' rows times their slopes. The kernel reads the records of
`reduction`, and starts from the answer that is stored for their quadratic program, which is
feasible. So it only ever runs as a retry. Each round factors afresh, descends until no multiplier
is out of its range by more than its own round-off, and verifies.
"""

from math import inf

from ..block.load import load, load_answer
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..cones.l1_rows import first_l1_row, split_l1_multipliers
from ..contract import codes
from ..contract.job import NULL_SHARE
from ..contract.tolerances import CANCELLED, GUESS_ACTIVE, UNIT_ROUND_OFF, VIOLATION
from ..layouts import dense_layout
from ..linalg import (
    absolute_dot,
    add_multiple,
    dot,
    fill,
    largest,
    max_ratio,
    set_abs,
    set_product,
    transposed_times,
    values_at,
)
from ..linalg.orthogonal import norm, solve_upper
from ..simd import Block, part, places, read_one
from ..verdicts.verify import feasible
from . import basis, pieces
from .basis import adds_rank, hold, release, set_rates, set_residual, tail_length
from .pieces import enter_piece, is_l1_row, is_quadratic, is_violated, nearest_multiplier

LAYOUT = dense_layout(
    "least_squares",
    matrices=dict(R=("n", "n")),
    scratch=dict(
        path=("n",),
        refused=("n",),
        linear=("n",),  # s, scaled
        offset=("n",),  # the head of `miss` at the minimum, where the residual balances s
        **basis.FIELDS,
        **pieces.FIELDS,
    ),
)

_ROUNDS = 5
#: A constraint depends on the held ones when the sine of its angle to them is below this.
_DEPENDENT = 1e-13
#: What is left of a gradient is round-off below this many null shares of its terms.
_GRADIENT_NOISE = 10.0
#: A fit this close is exact: its part of each multiplier is round-off, and is given as zero.
_EXACT = 1e-14
#: After this many steps of no length, ties go to the lowest index: Bland's rule cannot cycle.
_STALLED = 30


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost:
        load(w, part(w.R, 0), w.job.P + 8 * w.n * w.n, w.job.P_stride, w.n * w.n)
    load(w, w.c, w.job.q + 8 * w.n, w.job.q_stride, w.n)
    load(w, w.ridge, w.job.ridge, w.job.ridge_stride, w.n if w.job.ridge else 0)
    w.null_share = read_one(places(w, w.problems, w.job.q + 16 * w.n, w.job.q_stride), NULL_SHARE)
    _take_up_answer(w)
    for done in range(_ROUNDS):
        _factor(w)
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
    return max(norm(w.c, w.n), max_ratio(w.x, w.col_scale, w.n))


@step(inline=False)
def _terms(w: Block, i: int) -> float:
    if i >= w.rows:
        return abs(w.x[i - w.rows])
    set_abs(w.work_2, w.x, w.n)
    return absolute_dot(w.C[i], w.work_2, w.n)


@step(inline=False)
def _free_length(w: Block, i: int) -> float:
    """The scaled size of constraint i's row, without the variables that are held."""
    if i >= w.rows:
        return w.col_scale[i - w.rows]
    total = 0.0
    for j in range(w.n):
        if not w.is_active[w.rows + j]:
            total += abs(w.C[i, j]) * w.col_scale[j]
    return total


@step
def _take_up_answer(w: Block) -> None:
    """Start at the stored x, on the breakpoints that it meets and that its multipliers need."""
    load_answer(w)
    for j in range(w.n):
        x = w.x[j] if abs(w.x[j]) < inf else 0.0
        w.x[j] = min(max(x, w.lower[w.rows + j]), w.upper[w.rows + j])
    values_at(w, w.value, w.C, w.x)
    for i in range(w.constraints):
        value, rising = w.value[i], w.z[i] > 0.0
        if i >= w.rows:  # the piece that lies within the bounds
            rising = value < w.upper[i] and (rising or value == w.lower[i])
        enter_piece(w, i, value, rising)
        w.goal[i] = w.high[i] if w.high[i] - value < value - w.low[i] else w.low[i]
        near = abs(value - w.goal[i]) <= GUESS_ACTIVE * _terms(w, i)
        needed = (near and w.z[i] != w.slope[i]) or w.low[i] == w.high[i]
        w.is_active[i] = 1.0 if needed and not is_l1_row(w, i) else 0.0


@step(inline=False)
def _factor(w: Block) -> None:
    """Hold the active set and the rows that have left their pieces, put x on them, and factor."""
    basis.start_from_bounds(w)
    values_at(w, w.value, w.C, w.x)
    for i in range(first_l1_row(w)):
        wanted, w.is_active[i] = w.is_active[i] != 0.0, 0.0
        excess = max(w.value[i] - w.high[i], w.low[i] - w.value[i])
        if not wanted and excess > 0.0 and excess > VIOLATION * _terms(w, i):
            wanted, w.goal[i] = True, w.high[i] if w.value[i] > w.high[i] else w.low[i]
        if wanted and set_rates(w, i) > _DEPENDENT * _free_length(w, i):
            hold(w, i)
    fill(w.path, 0.0, w.n)
    for k in range(w.moving, w.n):
        i = int(w.active[k])
        add_multiple(w.path, w.goal[i] - w.value[i], w.T[k], w.n)
    _advance(w, 1.0, CANCELLED)
    basis.factor_afresh(w)


@step(inline=False)
def _advance(w: Block, share: float, cancelled: float) -> None:
    """Move x along `path`. It stays exactly within its pieces, and on the goals that are held."""
    for j in range(w.n):
        w.work_1[j] = share * w.path[j] * w.col_scale[j]
        x, i = w.x[j] + w.work_1[j], w.rows + j
        x = 0.0 if abs(x) <= cancelled * abs(w.x[j]) else x
        w.x[j] = w.goal[i] if w.is_active[i] else min(max(x, w.low[i]), w.high[i])
    for i in range(w.rows if w.is_soft else 0):
        if is_violated(w, i):
            w.excess[i] += dot(w.C[i], w.work_1, w.n)


@step
def _descend(w: Block) -> bool:
    """Returns whether the way was too short for the factors and `miss` to have drifted."""
    farthest, before, stalls = _size(w), w.iterations, 0
    while True:
        lowest = stalls > _STALLED
        share, blocking = _step(w, lowest)
        size = _size(w)
        farthest = max(farthest, size)
        leaving, rising, curved = _leaving(w, size, lowest) if blocking < 0 else (-1, False, False)
        if (blocking < 0 and leaving < 0) or not count_iteration(w, True):
            return farthest <= 4.0 * size and (first_l1_row(w) == 0 or w.iterations == before)
        if leaving >= 0:
            share, blocking = _leave(w, leaving, rising, curved, lowest)
        if blocking >= 0:
            stalls = stalls + 1 if share <= _DEPENDENT else 0
            set_rates(w, blocking)
            hold(w, blocking)
            _advance(w, 0.0, 0.0)


@step
def _step(w: Block, lowest: bool) -> tuple[float, int]:
    """Go towards the best point that the moving directions reach, as far as the pieces allow.

    With the triangle U = M', that is x + T'mix for U mix = miss - offset, and U'offset = Ts.
    """
    _set_offset(w)
    for k in range(w.moving):
        w.mix[k] = w.miss[k] - w.offset[k]
    solve_upper(w.mix, w.M, w.moving)
    transposed_times(w.path, w.T, w.mix, w.moving, w.n)
    share, blocking = _ratio_test(w, 1.0, lowest)
    _advance(w, share, 8.0 * UNIT_ROUND_OFF)
    for k in range(w.moving):
        w.miss[k] = (1.0 - share) * w.miss[k] + share * w.offset[k]
    return share, blocking


@step(inline=False)
def _set_offset(w: Block) -> None:
    if w.is_soft:
        for j in range(w.n):
            w.linear[j] = 0.0 if w.is_active[w.rows + j] else w.slope[w.rows + j]
        for i in range(first_l1_row(w)):
            if w.slope[i] != 0.0 and not w.is_active[i]:
                add_multiple(w.linear, w.slope[i], w.C[i], w.n)
        set_product(w.linear, w.linear, w.col_scale, w.n)
        for k in range(w.moving):
            w.offset[k] = (dot(w.T[k], w.linear, w.n) - dot(w.M[k], w.offset, k)) / w.M[k, k]


@step(inline=False)
def _ratio_test(w: Block, longest: float, lowest: bool) -> tuple[float, int]:
    """The share of `path` that stays on the pieces, and the constraint that ends it, or -1.

    That constraint gets its `goal`.
    """
    set_product(w.work_1, w.path, w.col_scale, w.n)
    noise = _DEPENDENT * norm(w.path, w.n) if first_l1_row(w) or longest == inf else 0.0
    share, blocking, goal, steepest = longest, -1, 0.0, inf
    for i in range(w.live):
        if not (w.is_active[i] or is_l1_row(w, i)):
            is_row = i < w.rows
            rate = dot(w.C[i], w.work_1, w.n) if is_row else w.work_1[i - w.rows]
            value = dot(w.C[i], w.x, w.n) if is_row else w.x[i - w.rows]
            end = w.high[i] if rate > 0.0 else w.low[i]
            room = max(end - value if rate > 0.0 else value - end, 0.0)
            if rate != 0.0 and room <= share * abs(rate) and room < inf:
                own, steep = min(room / abs(rate), share), abs(rate) / _free_length(w, i)
                if steep > noise and (own < share or (steep > steepest and not lowest)):
                    share, blocking, goal, steepest = own, i, end, steep
    if blocking >= 0:
        w.goal[blocking] = goal
    return share, blocking


@step(inline=False)
def _multiplier(w: Block, k: int, curved: bool) -> float:
    """How fast the cost falls along stopped direction k. Without rank its tail is round-off."""
    image, tail = w.M[k], w.n - w.moving
    fall = dot(part(image, w.moving), part(w.miss, w.moving), tail) if curved else 0.0
    return fall + dot(image, w.offset, w.moving) - dot(w.T[k], w.linear, w.n) if w.is_soft else fall


@step(inline=False)
def _out_of_range(w: Block, k: int, curved: bool) -> float:
    """By how much a `_multiplier` is above its range, or if negative below it."""
    i, z = int(w.active[k]), _multiplier(w, k, curved)
    return z - nearest_multiplier(w, i, z) if i >= 0 else z


@step
def _leaving(w: Block, size: float, lowest: bool) -> tuple[int, bool, bool]:
    """A stopped direction that descends, or -1. Also whether it rises, and whether it adds rank."""
    left = tail_length(w, w.miss)
    linear = 4.0 * (norm(w.offset, w.moving) + norm(w.linear, w.n))
    fill(w.refused, 0.0, w.n)
    while True:
        best, best_score, best_noise = -1, -inf, 0.0
        for k in range(w.moving, w.n):
            length, tail = norm(w.T[k], w.n), tail_length(w, w.M[k])
            curved = tail > w.null * length
            wrong = abs(_out_of_range(w, k, curved))
            noise = UNIT_ROUND_OFF * (length * left + tail * size if curved else 0.0)
            score = -w.active[k] if lowest else wrong / length
            if wrong > noise and score > best_score and not w.refused[k]:
                best, best_score, best_noise = k, score, noise
        if best < 0:
            return -1, False, False
        curved = adds_rank(w, best)
        wrong = _out_of_range(w, best, curved)
        noise = UNIT_ROUND_OFF * linear * (norm(w.T[best], w.n) + norm(w.mix, w.moving))
        if abs(wrong) > noise + (best_noise if curved else 0.0):
            return best, wrong > 0.0, curved
        w.refused[best] = 1.0


@step
def _leave(w: Block, k: int, rising: bool, curved: bool, lowest: bool) -> tuple[float, int]:
    """Free direction k, whose `mix` is set. Returns the step taken, and the constraint that it met.

    One that adds no rank changes only the linear terms, so x follows it to the next breakpoint.
    """
    i, share, blocking = int(w.active[k]), 0.0, -1
    if i >= 0:
        enter_piece(w, i, w.goal[i], rising)
        w.is_active[i] = 0.0
    if not (curved or (is_quadratic(w, i) and w.outside[i])):
        transposed_times(w.path, w.T, w.mix, w.moving, w.n)
        for j in range(w.n):
            w.path[j] = (w.T[k, j] - w.path[j]) * (1.0 if rising else -1.0)
        share, blocking = _ratio_test(w, inf, lowest)
        _advance(w, share if blocking >= 0 else 0.0, 8.0 * UNIT_ROUND_OFF)
    if is_quadratic(w, i) or not (curved or blocking >= 0):
        if blocking >= 0:
            w.is_active[blocking] = 1.0
        _factor(w)
        return share, -1
    release(w, k, curved)
    return share, blocking


@step
def _publish(w: Block) -> None:
    for i in range(w.constraints):
        w.z[i] = 0.0 if is_l1_row(w, i) else w.slope[i]
        if is_violated(w, i):
            w.z[i] += w.outside[i] * max(w.outside[i] * w.excess[i], 0.0) / w.compliance[i]
    _set_offset(w)
    exact = tail_length(w, w.miss) <= _EXACT * _size(w)
    for k in range(w.moving, w.n):
        i, z = int(w.active[k]), _multiplier(w, k, not exact)
        if i >= 0:
            w.z[i] = nearest_multiplier(w, i, z)
    if w.is_soft:
        split_l1_multipliers(w)


@step
def _verified(w: Block) -> bool:
    """The KKT conditions, from R, c and the weights as given.

    `verify.optimal` refuses an x so large that round-off in x'Px hides the cost. Here that is an
    ordinary answer.
    """
    n, tol, passed = w.n, w.job.tol, True
    set_residual(w)
    noise = _GRADIENT_NOISE * w.null_share * (norm(w.c, n) + max_ratio(w.x, w.col_scale, n))
    allowed = noise + tol * norm(w.miss, n)
    for j in range(n):
        left, terms = w.z[w.rows + j] + w.ridge[j] * w.x[j] - dot(w.R[j], w.miss, j + 1), 0.0
        for i in range(w.rows):
            left, terms = left + w.C[i, j] * w.z[i], terms + abs(w.C[i, j] * w.z[i])
        passed &= abs(left) <= allowed / w.col_scale[j] + tol * terms
    values_at(w, w.value, w.C, w.x)
    return passed and largest(w.x, n) < inf and feasible(w)
