"""The iteration of the dual active-set method (Goldfarb and Idnani, 1983)."""

from math import inf

from ..block.look_ahead import look_ahead
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..cones.guess import scaled_size
from ..cones.intervals import soft_range
from ..contract import codes
from ..contract.tolerances import NEGLIGIBLE
from ..deadline import cut_short
from ..linalg import add_multiple, dot, fill_where, lower_times
from ..simd import Block, Lanes, Mask, maximum, minimum, pick, put, some, splat, sqrt, where
from ..structure.dense import rows_times
from ..verdicts.verify import proves_infeasible
from .working_set import directions, insert, remove, saturate, select, span

MATRICES = dict(
    price=("constraints_1",),  # with a kept basis, what a unit of each violation counts for
    least_price=(),  # the least of those over the limit's weight
)


@step
def set_prices(w: Block) -> None:
    """Distance in the metric of P saves iterations, but repays its cost only if it is kept."""
    w.least_price = 1.0
    if w.job.kept_basis:
        _price_by_cost(w)


@step(inline=False)
def _price_by_cost(w: Block) -> None:
    for i in range(w.live):
        if cut_short(w):
            return
        for j in range(w.n):
            w.primal[j] = w.C[i, j] if i < w.rows else where(i == w.rows + j, 1.0, 0.0)
        lower_times(w.image, w.J, w.primal, w.n)
        usable = (w.singular == 0.0) & (w.row_scale[i] > 0.0)
        w.price[i] = where(usable, 1.0 / sqrt(dot(w.image, w.image, w.n)), w.row_scale[i])
        w.least_price = minimum(w.price[i] / w.row_scale[i], w.least_price)


@step
def iterate(w: Block, running: Mask, noise: float) -> None:
    """Add violated limits until none is left, or until one proves that none can be met.

    Invariant: x minimises the cost on the working set, and every multiplier is in its range. A lane
    whose entering constraint made another leave is `pending`: it goes on with the same one.
    """
    pending, gap, reach = running & False, splat(w, 0.0), splat(w, 0.0)
    while True:
        reach = maximum(scaled_size(w), reach)
        row = most_violated(w, noise * reach * w.least_price)
        running &= pending | (row < w.constraints)
        if some(running):
            running = count_iteration(w, running)
        if not some(running):
            return
        gap = where(pending, gap, choose(w, ~pending, row))
        look_ahead(w)
        directions(w)
        length, joins, leaving = step_length(w, running, gap)
        stuck = running & ~(length < inf)
        if some(stuck):
            certify(w, stuck)
            running &= ~stuck
        gap -= advance(w, where(running, length, 0.0))
        pending = exchange(w, joins, running & ~joins, leaving)


@step
def step_length(w: Block, running: Mask, gap: Lanes) -> tuple[Lanes, Mask, Lanes]:
    """How far to go, the lanes where that closes the `gap`, and the slot that blocks the others."""
    length, leaving = ratio_test(w)
    full = where(w.curve > 0.0, maximum(gap, 0.0) / w.curve, inf)
    return minimum(full, length), running & (full <= length) & (full < inf), leaving


@step
def most_violated(w: Block, threshold: Lanes) -> Lanes:
    """The constraint that x is furthest beyond, or `constraints` if none passes the threshold."""
    rows_times(w, w.value, w.x)
    for j in range(w.n):
        w.value[w.rows + j] = w.x[j]
    worst, row, index = threshold, splat(w, w.constraints), splat(w, 0.0)
    price = w.price if w.job.kept_basis else w.row_scale
    one_sided = 0 if w.is_soft or w.job.p | w.job.h_lower else w.rows
    for i in range(one_sided):
        distance = (w.value[i] - w.upper[i]) * price[i]
        row, worst = where(distance > worst, index, row), maximum(distance, worst)
        index += 1.0
    for i in range(one_sided, w.live):
        lower, upper, weight = w.lower[i], w.upper[i], price[i]
        if w.is_soft:
            lower, upper = soft_range(lower, upper, w.base[i], w.soft[i], w.compliance[i])
            weight = where((weight == 0.0) & (w.soft[i] < inf), 1.0, weight) * (1.0 - w.held[i])
        distance = maximum(w.value[i] - upper, lower - w.value[i]) * weight
        row, worst = where(distance > worst, index, row), maximum(distance, worst)
        index += 1.0
    held = row < 0.0
    for k in range(span(w)):  # an active one is violated only by round-off, and so is the rest
        held |= w.active[k] == row
    return where(held, w.constraints, row)


@step
def choose(w: Block, lanes: Mask, row: Lanes) -> Lanes:
    """Make `row` the entering constraint. Returns its violation."""
    value, lower, upper = pick(w.value, row), pick(w.lower, row), pick(w.upper, row)
    if w.is_soft:
        weights = pick(w.base, row), pick(w.soft, row), pick(w.compliance, row)
        lower, upper = soft_range(lower, upper, weights[0], weights[1], weights[2])
    select(w, lanes, row, where(value > upper, 1.0, -1.0))
    return maximum(value - upper, lower - value)


@step
def ratio_test(w: Block) -> tuple[Lanes, Lanes]:
    """The step at which a multiplier leaves its range, and that slot: -1 for the entering one."""
    length, leaving = splat(w, inf), splat(w, -1.0)
    if w.is_soft:
        length = w.row_cap - w.row_multiplier
    for k in range(w.top):
        rate, room = w.dual[k], maximum(w.multiplier[k], 0.0)
        if w.is_soft:
            room, rate = where(rate < 0.0, maximum(w.cap[k] - room, 0.0), room), abs(rate)
        blocks = (rate > 0.0) & (w.active[k] >= w.job.p) & _matters(w, k)
        ratio = where(blocks, room / rate, inf)
        leaving, length = where(ratio < length, k, leaving), minimum(ratio, length)
    return length, leaving


@step
def _matters(w: Block, k: int) -> Mask:
    """Whether the entering row leans on slot k by more than round-off."""
    return w.dual[k] * w.dual[k] * w.length[k] > NEGLIGIBLE * NEGLIGIBLE * w.row_length


@step
def advance(w: Block, length: Lanes) -> Lanes:
    """Take the step. Returns the violation that it removes."""
    add_multiple(w.x, -length, w.primal, w.n)
    add_multiple(w.multiplier, -length, w.dual, span(w))
    w.row_multiplier += length
    return length * w.curve


@step
def exchange(w: Block, joins: Mask, blocked: Mask, leaving: Lanes) -> Mask:
    """Update the working sets. Returns the lanes whose entering constraint is still waiting."""
    if w.is_soft:
        saturate(w, blocked & (leaving < 0.0), w.row, w.row_sign)
        blocked &= leaving >= 0.0
    insert(w, joins)
    if some(blocked):
        remove(w, blocked, leaving)
    return blocked


@step(inline=False)
def certify(w: Block, lanes: Mask) -> None:
    """The entering row is a combination of active rows that oppose it: check that proof."""
    set_certificate(w, lanes)
    w.status = where(lanes & proves_infeasible(w, w.z), codes.INFEASIBLE, w.status)


@step
def set_certificate(w: Block, lanes: Mask) -> None:
    fill_where(lanes, w.z, 0.0, w.constraints)
    for k in range(span(w)):
        put(w.z, where(lanes & _matters(w, k), w.active[k], w.constraints), -w.sign[k] * w.dual[k])
    put(w.z, where(lanes, w.row, w.constraints), w.row_sign)
