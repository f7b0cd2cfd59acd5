"""The start with every variable held.

Each change then costs n times the moving variables, so it suits answers that lie mostly on bounds
or centres. It needs no factor, and so takes a singular P.
"""

from math import inf

from ..block.pace import count_iteration
from ..compiler.jit import step
from ..cones.l1_rows import first_l1_row
from ..contract.tolerances import GUESS_DEPENDENT, NEGLIGIBLE
from ..deadline import cut_short
from ..simd import Block, Vector, maximum, minimum, part, where
from ..simd.loops import Slice, slices
from ..simd.packs import greatest, integers, spread
from . import basis, vectors
from .basis import rates
from .columns import let_go, multipliers
from .descent import size_of
from .pieces import breakpoints, enter_piece, is_soft_row
from .start import load_point, set_guess
from .vectors import NOWHERE, add_multiple, keep_best, winner

#: An equality is exchanged only for a variable that has this share of its largest rate.
_PIVOT = 0.01
#: A warm start is tried if its reduced gradient is below this share of the gradient.
_STALE = 0.3


@step
def start_at_vertex(w: Block) -> bool:
    """Hold each variable as near as it can be to its centre, or zero. Then meet A."""
    _hold_all(w, False)
    for i in range(w.n_8, w.n_8 + w.general_p):
        if not _meet_greedily(w, i):
            return False
    return True


@step(inline=False)
def start_at_guess(w: Block) -> bool:
    """The working set of the warm start, at its x. Returns False if that x is too poor to pay.

    It is if the reduced gradient along the variables that it leaves free is hardly reduced.
    """
    set_guess(w)
    load_point(w)
    if not size_of(w, w.level):
        return False
    _hold_all(w, True)
    terms = maximum(_largest_scaled(w, multipliers(w)), _largest_scaled(w, w.q))
    for i in range(w.n_8, w.n_8 + w.general_count):
        if (i < w.n_8 + w.general_p or w.guess[i]) and not cut_short(w):
            _hold_row(w, i)
    for s in slices(w.n_8):
        w.along[s] = where(w.least[s] == w.most[s], multipliers(w)[s] - w.least[s], 0.0)
    if not _largest_scaled(w, w.along) <= _STALE * terms:
        return False
    for c in range(0 if w.linear else w.n):
        if w.least[c] == w.most[c] and not cut_short(w):
            curve = basis.curve_of(w, c)
            if curve * w.col_scale[c] * w.col_scale[c] > GUESS_DEPENDENT:
                let_go(w, c, True)
                basis.release(w, c, curve)
    return True


@step
def _largest_scaled(w: Block, gradient: Vector) -> float:
    return vectors.largest_product(gradient, w.col_scale, w.n_8)


@step
def _hold_row(w: Block, i: int) -> None:
    """In place of a variable, by preference one that is between its bounds."""
    at = w.ceiling[i] if w.guess[i] > 0.0 else w.floor[i]
    basis.set_rates(w, i)
    if is_soft_row(w, i) and abs(w.guess[i]) >= breakpoints(w, i)[0]:
        enter_piece(w, i, at, w.guess[i] > 0.0)
        add_multiple(multipliers(w), -w.slope[i], rates(w), w.n_8)
        return
    best, place = spread(0.0), spread(NOWHERE)
    for s in slices(w.n_8):
        rate = abs(rates(w)[s]) * w.col_scale[s] * w.size[i]
        held = where(w.guess[s] == 0.0, _PIVOT, _PIVOT * _PIVOT)
        score = rate * where(w.least[s] == w.most[s], 1.0, held)
        able = (rate * rate > GUESS_DEPENDENT) & (w.wanted[s] == 0.0)
        best, place = keep_best(best, place, where(able, score, 0.0), s)
    c = winner(best, place)[1]
    if c >= 0:
        let_go(w, c, w.least[c] > -inf)
        basis.curve_of(w, c)
        basis.exchange(w, c, i, at)


@step(inline=False)
def _hold_all(w: Block, warm: bool) -> None:
    w.count, w.free_end, w.lasting, w.span, w.growth = 0, 0, 0, w.n, 1.0
    if w.is_soft:
        vectors.pad(w.along, part(w.soft, first_l1_row(w)), w.job.l1_rows)
        vectors.pad(w.across, part(w.upper, first_l1_row(w)), w.job.l1_rows)
        vectors.set_all(w.stretch, 0.0, w.n_8)
    for s in slices(w.n_8):
        _hold_pack(w, s, warm)
    for j in range(w.n_8):
        integers(w.active)[j], integers(w.owner)[j] = (j, j) if j < w.n else (-1, w.n_8 + 7)
    vectors.set_multiple(multipliers(w), 1.0, w.q, w.n_8)
    vectors.combine_sparse(w, multipliers(w), w.P, integers(w.every), w.n, w.level)
    for s in slices(w.n_8):
        damping = w.ridge[s] * w.level[s] if w.is_fit else spread(0.0)
        multipliers(w)[s] = -multipliers(w)[s] - damping


@step
def _hold_pack(w: Block, s: Slice, warm: bool) -> None:
    """`set_column` for eight variables, with l1 weights in `along` and centres in `across`."""
    x, low, high = w.level[s], w.low[s], w.high[s]
    weight = centre = spread(0.0)
    if w.is_soft and w.job.l1_rows:
        weight, centre = w.along[s], w.across[s]
        x = x if warm else where(weight > 0.0, centre, 0.0)
    if warm:  # a bound that has moved takes its variable along
        x = where(w.guess[s] > weight, high, where(w.guess[s] < -weight, low, x))
    x = minimum(high, maximum(low, x))
    w.least[s] = where(x <= low, -inf, where(x > centre, weight, -weight))
    w.most[s] = where(x >= high, inf, where(x < centre, -weight, weight))
    w.level[s] = w.goal[s] = x
    w.is_free[s] = w.wanted[s] = 0.0
    w.worth[s], w.curves[s] = w.col_scale[s], w.diagonal[s]


@step
def _meet_greedily(w: Block, i: int) -> bool:
    """Move the cheapest variables in turn to their next stops, until one can close equality i."""
    basis.set_rates(w, i)
    gap = w.low[i] - vectors.dot(w.normal, w.level, w.n_8)
    least = maximum(_PIVOT * _largest_rate(w), NEGLIGIBLE / w.size[i])
    while count_iteration(w, True):
        c = _cheapest(w, gap, least)
        if c < 0:
            return True  # the row depends on others, or the dual phase will show it unattainable
        move = gap / rates(w)[c]
        rising = (gap >= 0.0) == (rates(w)[c] > 0.0)
        let_go(w, c, rising)
        basis.curve_of(w, c)
        at = w.high[c] if rising else w.low[c]
        closes = not abs(at - w.level[c]) < abs(move)
        move = move if closes else at - w.level[c]
        add_multiple(w.level, move, w.edge, w.n_8)
        add_multiple(multipliers(w), -move, w.bend, w.n_8)
        if closes:
            basis.exchange(w, c, i, w.low[i])
            return True
        basis.hold(w, c, c, at)
        gap -= move * rates(w)[c]
    return False


@step
def _largest_rate(w: Block) -> float:
    """In units, among the variables that are still held."""
    top = spread(0.0)
    for s in slices(w.n_8):
        held = (w.least[s] > -inf) | (w.most[s] < inf)
        top = maximum(where(held, abs(rates(w)[s]) * w.worth[s], 0.0), top)
    return greatest(top)


@step
def _cheapest(w: Block, gap: float, least: float) -> int:
    """The variable that closes a unit of the gap at least cost. Each still has its own column."""
    best, at = spread(-inf), spread(NOWHERE)
    for s in slices(w.n_8):
        rate = rates(w)[s] * (1.0 if gap >= 0.0 else -1.0)
        multiplier = multipliers(w)[s]
        slope = where(rate > 0.0, w.most[s] - multiplier, multiplier - w.least[s])
        inverse = 1.0 / abs(rate)
        move = minimum(abs(gap) * inverse, w.high[s] - w.low[s])
        cost = (slope + 0.5 * w.diagonal[s] * move) * inverse
        best, at = keep_best(best, at, where(abs(rate) * w.worth[s] > least, -cost, -inf), s)
    return winner(best, at)[1]
