"""Soft rows on a tableau, as breakpoints.

An entry's multiplier is its linear weight times its `base`, which is 1, 0 or -1, plus what `y`
holds while it is active. `low` and `high` enclose the values at which that base is right. A row
that is pushed beyond its linear weight yields, which adds its compliance to the tableau's diagonal.
"""

from math import inf

from ..compiler.jit import step
from ..cones.intervals import soft_range
from ..linalg import add_multiple
from ..simd import Block, Lanes, Mask, pick, put, some, where
from .tableau import is_plain, own, shared


@step
def resistance(w: Block, i: int, side: Lanes) -> tuple[Lanes, Lanes]:
    """How far entry i's multiplier can grow on this side, and how far it yields for each unit."""
    return _resistance(w.base[i], w.weight[i], w.give[i], side)


@step
def resistance_of(w: Block, target: Lanes, side: Lanes) -> tuple[Lanes, Lanes]:
    return _resistance(pick(w.base, target), pick(w.weight, target), pick(w.give, target), side)


@step
def _resistance(base: Lanes, weight: Lanes, give: Lanes, side: Lanes) -> tuple[Lanes, Lanes]:
    yields = (base * side > 0.0) | (weight == 0.0)
    return where(yields, inf, weight), where(yields & (give < inf), give, 0.0)


@step
def _piece(base: Lanes, weight: Lanes, give: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    """Here a base counts in units of its weight."""
    return soft_range(low, high, base, where(weight == 0.0, 0.0, 1.0), give)


@step
def guess_bases(w: Block) -> None:
    """From the guess in `z`. Those rows stay in it that yield."""
    for i in range(w.job.p, w.rows):
        z, weight = w.z[i], w.soft[i]
        saturated = (abs(z) >= weight) & (z != 0.0)
        w.base[i - w.job.p] = where(saturated & (weight > 0.0), where(z > 0.0, 1.0, -1.0), 0.0)
        w.z[i] = where(saturated & (w.compliance[i] == inf), 0.0, z)


@step(inline=False)
def set_pieces(w: Block) -> None:
    """From the limits in `low` and `high`, and the values in `y`, without the bases."""
    for i in range(w.order):
        scale, k = w.scale[i], w.job.p + i
        w.weight[i] = where(scale > 0.0, w.soft[k] / scale, inf)
        w.give[i] = where(w.weight[i] < inf, w.compliance[k] * scale * scale, inf)
        w.low[i], w.high[i] = _piece(w.base[i], w.weight[i], w.give[i], w.low[i], w.high[i])
        if some(w.base[i] != 0.0):
            paid = where(w.base[i] != 0.0, w.base[i] * w.weight[i], 0.0)
            if is_plain(w):
                add_multiple(w.y, -paid, shared(w)[i], w.order)
            else:
                add_multiple(w.y, -paid, own(w)[i], w.order)
    w.weight[w.order] = w.give[w.order] = inf


@step(inline=False)
def pass_breakpoint(w: Block, lanes: Mask, target: Lanes, side: Lanes) -> None:
    """An entry that is not active has had its multiplier moved to this side by all its weight."""
    target = where(lanes, target, w.order)
    base, scale = pick(w.base, target) + where(lanes, side, 0.0), pick(w.scale, target)
    low, high = scale * pick(w.lower, target + w.job.p), scale * pick(w.upper, target + w.job.p)
    low, high = _piece(base, pick(w.weight, target), pick(w.give, target), low, high)
    put(w.base, target, base)
    put(w.low, target, low)
    put(w.high, target, high)
