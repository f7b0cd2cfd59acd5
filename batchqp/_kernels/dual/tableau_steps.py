"""The iteration of the dual active-set method on a tableau, its warm start and its verdict."""

from math import inf

import numpy as np

from ..block.look_ahead import look_ahead
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import GUESS_DEPENDENT, INDEPENDENT, NEGLIGIBLE, SMALL_ANGLE
from ..linalg import add_multiple
from ..simd import (
    Block,
    Lanes,
    Mask,
    Vector,
    maximum,
    minimum,
    pick,
    put,
    scalars,
    some,
    splat,
    start_of,
    where,
)
from ..verdicts.verify import optimal, strict_tolerance
from .tableau import changed, column, entry, has_references, is_short, place
from .tableau_soft import pass_breakpoint, resistance, resistance_of


@step(inline=False)
def add_guesses(w: Block, guess: Vector) -> int:
    """Make active the entries with a multiplier in `guess`. Returns the number of changes."""
    queued, t = splat(w, 0.0), 0
    for i in range(w.order):
        wanted = (guess[i] != 0.0) & (w.side[i] == 0.0)
        if some(wanted):
            put(w.queue, queued, i)
            queued += where(wanted, 1.0, 0.0)
    while t < w.n and some(queued > t):
        target = where(queued > t, w.queue[t], w.order)
        sign = where(pick(guess, target) > 0.0, 1.0, -1.0)
        rates = _column(w, target, sign, t)
        diagonal = pick(rates, target)
        limit = where(sign > 0.0, pick(w.high, target), pick(w.low, target))
        joins = diagonal > GUESS_DEPENDENT
        multiplier = where(joins, (pick(w.y, target) - limit) / diagonal, 0.0)
        add_multiple(w.y, -multiplier, rates, w.order)
        _swap_roles(w, joins, joins & False, target, sign, multiplier)
        _exchange(w, t, joins, joins & False, target, diagonal)
        t += 1
    return t


@step(inline=False)
def drop_wrong_signs(w: Block, first: int) -> int:
    """Drop the entries whose multipliers are out of range, the worst first."""
    for t in range(first, w.pivots):
        worst, target = splat(w, 0.0), splat(w, w.order)
        for i in range(w.order):
            room = w.side[i] * w.y[i]
            if w.is_soft:
                room = minimum(room, resistance(w, i, w.side[i])[0] - room)
            target, worst = where(room < worst, i, target), minimum(room, worst)
        drops = worst < 0.0
        if not some(drops):
            return t
        side = pick(w.side, target)
        rates, capped = _column(w, target, side, t), side * pick(w.y, target) > 0.0
        diagonal = pick(rates, target) - 2.0
        length = where(drops, where(capped, -side, side) * worst / diagonal, 0.0)
        add_multiple(w.y, -length, rates, w.order)
        _swap_roles(w, drops & False, drops, target, side, -length)
        _exchange(w, t, drops & False, drops, target, diagonal)
        if w.is_soft and some(drops & capped):
            pass_breakpoint(w, drops & capped, target, side)
    return w.pivots


@step
def _column(w: Block, target: Lanes, side: Lanes, t: int) -> Vector:
    rates = column(w, target, t)
    if w.is_soft and w.job.soft_quadratic:
        put(rates, target, pick(rates, target) + resistance_of(w, target, side)[1])
    return rates


@step
def iterate(w: Block, noise: Lanes, first: int) -> tuple[int, Mask]:
    """Returns the number of changes to the tableau, and the lanes that reached a feasible point.

    A lane that is blocked on the way to its entering constraint spends the next turn on dropping
    the limit that blocks it, and then goes on.
    """
    running, zero = splat(w, 0.0) == 0.0, splat(w, 0.0)
    dropping = pending = ~running
    entering, sign, limit, multiplier, leaving = zero, zero, zero, zero, zero
    # Correcting a reference takes up to n changes. No lane's room may depend on its neighbours.
    last = first + w.pivots - w.n if has_references(w) else w.pivots
    for t in range(first, min(last, w.pivots)):
        entering = where(pending, entering, _most_violated(w, noise))
        running = count_iteration(w, running & (entering < w.order) & ~dropping) | dropping
        if not some(running):
            return t, entering == w.order
        value, low, high = _entries(w, entering)
        sign = where(pending, sign, where(value > high, 1.0, -1.0))
        limit, multiplier = where(sign > 0.0, high, low), where(pending, multiplier, 0.0)
        target = where(running, where(dropping, leaving, entering), w.order)
        side, room, capped = sign, zero + inf, dropping & False
        if w.is_soft:
            side = where(dropping, pick(w.side, target), sign)
            cap = resistance_of(w, target, side)[0]
            room, capped = cap - abs(multiplier), dropping & (abs(pick(w.y, target)) > 0.5 * cap)
        look_ahead(w)
        rates = _column(w, target, side, t)
        diagonal = entry(w, rates, target) - where(dropping, 2.0, 0.0)
        adding = running & ~dropping
        full = where(diagonal > INDEPENDENT, sign * (value - limit) / diagonal, inf)
        longest = minimum(full, room) if w.is_soft else full
        length, blocking = _ratio_test(w, rates, sign, where(adding, longest, 0.0))
        running &= length < inf
        length, arrives = where(running, sign * length, 0.0), running & adding & (blocking < 0.0)
        joins = arrives & (full <= room) if w.is_soft else arrives
        multiplier += length
        add_multiple(w.y, -length, rates, w.order)
        _swap_roles(w, joins, dropping, target, sign, where(dropping, 0.0, multiplier))
        _exchange(w, t, joins, dropping, target, diagonal)
        if w.is_soft and some(capped | (arrives & ~joins)):
            pass_breakpoint(w, capped | (arrives & ~joins), target, side)
        pending = (entering < w.order) & ~arrives
        dropping, leaving = running & (blocking >= 0.0), blocking
    return min(last, w.pivots), entering == w.order


@step
def _most_violated(w: Block, noise: Lanes) -> Lanes:
    worst, row, index = noise, splat(w, w.order), splat(w, 0.0)
    for i in range(w.order):
        distance = where(w.side[i] == 0.0, maximum(w.y[i] - w.high[i], w.low[i] - w.y[i]), 0.0)
        row, worst = where(distance > worst, index, row), maximum(distance, worst)
        index += 1.0
    return row


@step
def _entries(w: Block, target: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """`entry` of the value and its limits, in one pass."""
    if not is_short(w):
        return pick(w.y, target), pick(w.low, target), pick(w.high, target)
    value = low = high = index = splat(w, 0.0)
    for i in range(w.order):
        here, index = target == index, index + 1.0
        value = where(here, w.y[i], value)
        low, high = where(here, w.low[i], low), where(here, w.high[i], high)
    return value, low, high


@step
def _ratio_test(w: Block, rates: Vector, sign: Lanes, full: Lanes) -> tuple[Lanes, Lanes]:
    """The step before a multiplier leaves its range, and whose it is: -1 if the step is clear."""
    # Few entries can block in any lane, and they show without a division.
    listed, count, signed = scalars(start_of(w.queue), np.int32), 0, sign * minimum(full, 1e300)
    for i in range(w.order):
        listed[count] = np.int32(i)
        count += some(_is_out_of_range(w, i, w.y[i] - signed * rates[i]))
    length, blocking = full, splat(w, -1.0)
    for k in range(count):
        i = listed[k]
        rate, room = sign * w.side[i] * rates[i], w.side[i] * w.y[i]
        if w.is_soft:
            room = where(rate > 0.0, room, resistance(w, i, w.side[i])[0] - room)
            rate = abs(rate)
        blocks = _is_out_of_range(w, i, w.y[i] - signed * rates[i]) & (rate > NEGLIGIBLE)
        ratio = where(blocks, maximum(room, 0.0) / rate, inf)
        blocking, length = where(ratio < length, i, blocking), minimum(ratio, length)
    return length, blocking


@step
def _is_out_of_range(w: Block, i: int, multiplier: Lanes) -> Mask:
    size = w.side[i] * multiplier
    return (size < 0.0) | (size > w.weight[i]) if w.is_soft else size < 0.0


@step
def _swap_roles(
    w: Block, joins: Mask, drops: Mask, target: Lanes, sign: Lanes, multiplier: Lanes
) -> None:
    """A joining constraint's entry of `y` becomes its multiplier, and a dropped one's its value.

    `multiplier` is that multiplier, or how far the value is beyond the limit.
    """
    row = where(joins | drops, target, w.order)
    if some(drops):
        limit = where(pick(w.side, row) > 0.0, pick(w.high, row), pick(w.low, row))
        multiplier += where(drops, limit, 0.0)
    place(w, w.y, row, multiplier)
    place(w, w.side, row, where(joins, sign, 0.0))


@step
def _exchange(w: Block, t: int, joins: Mask, drops: Mask, target: Lanes, diagonal: Lanes) -> None:
    """Turn `column` t into a change. Its `diagonal` is positive if the entry becomes active."""
    place(w, changed(w)[t], target, diagonal - where(diagonal > 0.0, 1.0, -1.0))
    w.inverse[t], w.pivot[t] = where(joins | drops, 1.0 / diagonal, 0.0), target
    w.ill_conditioned = where(joins & (diagonal < SMALL_ANGLE), 1.0, w.ill_conditioned)


@step
def accept(w: Block, lanes: Mask, refined: bool) -> Mask:
    """Verify the answers that need no refining first. Returns the lanes that are left."""
    ready = lanes & ((w.ill_conditioned == 0.0) | refined)
    passed = optimal(w, splat(w, strict_tolerance(w)), ready)
    w.status = where(passed, codes.SOLVED, w.status)
    return lanes & ~passed
