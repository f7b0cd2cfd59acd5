"""The two working sets to start from: every variable held, or every one free.

Each change costs n times the moving variables, so the first suits answers that lie mostly on
bounds or centres. It also needs no factor, and so takes a singular P.
"""

from math import inf

from ..block.load import load_start
from ..block.look_ahead import look_ahead
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import FAINT, NEGLIGIBLE, SINGULAR
from ..deadline import cut_short
from ..simd import (
    Block,
    count,
    maximum,
    minimum,
    part,
    read_pair,
    row_places,
    sqrt,
    start_of,
    where,
)
from ..simd.packs import counting, from_column, greatest, integers, pack, set_pack, spread, total
from .basis import (
    clear_column,
    curve_of,
    exchange,
    forces,
    free_part,
    hold,
    is_independent,
    join,
    let_go,
    rates,
    set_column,
    set_path,
    set_rates,
)
from .limits import row_count
from .vectors import (
    add_multiple,
    combine,
    combine_sparse,
    dot,
    dots,
    keep_best,
    pad,
    set_all,
    set_multiple,
    winner,
)

MATRICES = dict(
    W=("n_8", "n_8"),  # lower triangular, and W'W inverts P
    trace=(),  # of that inverse, in units
    # The free start of a batch that shares P, G and A:
    saved=int,
    saved_D=("n", "n_8"),
    saved_member=("n_8",),
)

#: The vertex is the nearer start once this share of the free minimum lies outside its bounds,
_OUTSIDE = 0.35
#: if there are this many variables for each equality.
_FEW_EQUALITIES = 8
#: An equality is exchanged only for a variable that has this share of its largest rate.
_PIVOT = 0.01


@step(inline=False)
def invert(w: Block) -> bool:
    """Set W. Returns whether P is safely definite.

    Until it is needed, column j of Cholesky's factor lies above the diagonal in column j of W.
    """
    factors, trace = w.edge, spread(0.0)
    for j in range(w.n):
        row = w.W[j]
        look_ahead(w)
        for t in range(j):
            factors[t], w.W[t, j] = -w.W[t, j], 0.0
        for k in range(w.n_8 >> 3):
            set_pack(row, 8 * k, where(counting() < j - 8 * k, 0.0, pack(w.H[j], 8 * k)))
        combine(row, w.W, integers(w.every), j, factors, w.n_8)
        pivot = w.H[j, j] - total(_squares(w, j))
        if not pivot > 0.0 or cut_short(w):
            return False
        scale = 1.0 / sqrt(pivot)
        for k in range(w.n_8 >> 3):
            place = counting() - (j - 8 * k)
            entry = scale * where(place == 0.0, 1.0, pack(row, 8 * k))
            set_pack(row, 8 * k, entry)
            trace += where(place <= 0.0, entry * entry, 0.0) * pack(w.diagonal, 8 * k)
    w.trace = total(trace)
    w.firmness = 1.0 / w.trace if w.trace < 1.0 / FAINT else 0.0
    return w.trace < 1.0 / SINGULAR


@step(inline=False)
def is_firm(w: Block) -> bool:
    """Whether P stays definite without a little of its diagonal, in half the time of `invert`.

    Row j of W is left with row j of Cholesky's factor, unscaled, from the pack of its diagonal on.
    """
    factors, inverses, trace = w.edge, w.along, 0.0
    for j in range(w.n):
        look_ahead(w)
        for t in range(j):
            factors[t] = -w.W[t, j] * inverses[t]
        first = j & -8
        row, length = part(w.W[j], first), w.n_8 - first
        set_multiple(row, 1.0, part(w.H[j], first), length)
        combine(row, from_column(w.W, first), integers(w.every), j, factors, length)
        pivot = w.W[j, j] - SINGULAR * w.diagonal[j]
        if not pivot > 0.0 or cut_short(w):
            return False
        inverses[j] = 1.0 / pivot
        trace += inverses[j] * w.diagonal[j]
    w.firmness = 1.0 / trace
    return True


@step
def _squares(w: Block, j: int) -> float:
    sums = spread(0.0)
    for k in range(j + 7 >> 3):
        entry = where(counting() < j - 8 * k, pack(w.edge, 8 * k), 0.0)
        sums += entry * entry
    return sums


@step
def is_near_a_vertex(w: Block) -> bool:
    """Judged from the free minimum, for a definite P."""
    if w.job.start_x or w.job.origin != codes.EITHER:
        return w.job.start_x != 0 or w.job.origin == codes.VERTEX
    if not w.job.bounds or _FEW_EQUALITIES * w.job.p > w.n:
        return False
    set_all(w.edge, 0.0, w.n_8)
    dots(w.edge, w.W, integers(w.every), w.n, w.cost, w.n_8)
    set_all(w.path, 0.0, w.n_8)
    combine(w.path, w.W, integers(w.every), w.n, w.edge, w.n_8)
    outside = 0
    for k in range(w.n_8 >> 3):
        x = -pack(w.path, 8 * k)
        outside += count((x < pack(w.low, 8 * k)) | (x > pack(w.high, 8 * k)))
    return outside > _OUTSIDE * w.n


@step(inline=False)
def start_free(w: Block) -> None:
    """Hold the equalities alone. x is still zero."""
    w.count, w.free_end, w.growth = w.n, w.n, w.trace
    for j in range(w.n_8):
        integers(w.moving)[j] = j
        clear_column(w, j, 1.0 if j < w.n else 0.0)
    if w.saved:
        set_multiple(part(w.D, 0), 1.0, part(w.saved_D, 0), w.n * w.n_8)
        for c in range(w.n if w.job.p else 0):
            if integers(w.saved_member)[c] >= 0:
                set_column(w, c, integers(w.saved_member)[c], w.low[integers(w.saved_member)[c]])
                w.free_end -= 1
    else:
        _transpose(w)
        for i in range(w.n_8, w.n_8 + w.job.p):
            set_rates(w, i)
            square = free_part(w, rates(w))
            if is_independent(w, i, square) and not cut_short(w):
                set_path(w)
                join(w, i, w.low[i], square)
        if not w.job.P_stride | w.job.G_stride | w.job.A_stride | w.job.ridge_stride:
            _save(w)
    set_all(forces(w), 0.0, w.n_8)


@step
def _transpose(w: Block) -> None:
    for k in range(w.n_8 >> 3):
        source = row_places(8.0 * k + counting(), start_of(w.W), 8 * w.n_8)
        for pair in range(w.n + 1 >> 1):
            even, odd = read_pair(source, 2 * pair)
            set_pack(w.D[2 * pair], 8 * k, even)
            set_pack(w.D[2 * pair + 1], 8 * k, odd)


@step
def _save(w: Block) -> None:
    """Also price each limit by its distance in the metric of P, which saves iterations."""
    set_multiple(part(w.saved_D, 0), 1.0, part(w.D, 0), w.n * w.n_8)
    for c in range(w.n):
        integers(w.saved_member)[c] = integers(w.member)[c]
    w.saved = True
    for i in range(w.n_8 + row_count(w)):
        if w.wanted[i] > 0.0 and not cut_short(w):
            set_rates(w, i)
            square = free_part(w, rates(w))
            if is_independent(w, i, square):
                w.wanted[i] = w.price[i] = 1.0 / sqrt(square)
                w.least_price = minimum(w.price[i] / w.size[i], w.least_price)


@step(inline=False)
def start_at_vertex(w: Block) -> bool:
    """Hold each variable as near as it can be to its warm start, centre or zero. Then meet A."""
    w.count, w.free_end, w.growth = 0, 0, 1.0
    if w.job.start_x:
        load_start(w)
        pad(w.level, w.x, w.n, 0.0)
    if w.is_soft:
        pad(w.along, part(w.soft, row_count(w)), w.n, 0.0)
        pad(w.across, part(w.upper, row_count(w)), w.n, 0.0)
    for k in range(w.n_8 >> 3):
        _hold_pack(w, 8 * k)
    for j in range(w.n_8):
        integers(w.member)[j], integers(w.owner)[j] = (j, j) if j < w.n else (-1, w.n_8 + 7)
    set_multiple(forces(w), 1.0, w.cost, w.n_8)
    combine_sparse(w, forces(w), w.H, integers(w.every), w.n, w.level)
    for k in range(w.n_8 >> 3):
        damping = pack(w.ridge, 8 * k) * pack(w.level, 8 * k) if w.is_fit else spread(0.0)
        set_pack(forces(w), 8 * k, -pack(forces(w), 8 * k) - damping)
    for i in range(w.n_8, w.n_8 + w.job.p):
        if not _meet_greedily(w, i):
            return False
    return True


@step
def _hold_pack(w: Block, j: int) -> None:
    """`set_column` for eight variables, with l1 weights in `along` and centres in `across`."""
    x, low, high, weight = pack(w.level, j), pack(w.low, j), pack(w.high, j), spread(0.0)
    centre = weight
    if w.is_soft:
        weight, centre = pack(w.along, j), pack(w.across, j)
        x = x if w.job.start_x else where(weight > 0.0, centre, 0.0)
    x = minimum(high, maximum(low, x))
    set_pack(w.least, j, where(x <= low, -inf, where(x > centre, weight, -weight)))
    set_pack(w.most, j, where(x >= high, inf, where(x < centre, -weight, weight)))
    for v in (w.level, w.goal):
        set_pack(v, j, x)
    for v in (w.is_free, w.wanted):
        set_pack(v, j, spread(0.0))
    set_pack(w.worth, j, pack(w.units, j))


@step
def _meet_greedily(w: Block, i: int) -> bool:
    """Move the cheapest variables in turn to their next stops, until one can close equality i."""
    set_rates(w, i)
    gap = w.low[i] - dot(w.normal, w.level, w.n_8)
    while count_iteration(w, True):
        c = _cheapest(w, i, gap)
        if c < 0:
            return True  # the row depends on others, or the dual phase will show it unattainable
        move = gap / rates(w)[c]
        rising = (gap >= 0.0) == (rates(w)[c] > 0.0)
        let_go(w, c, rising)
        curve_of(w, c)
        at = w.high[c] if rising else w.low[c]
        closes = not abs(at - w.level[c]) < abs(move)
        move = move if closes else at - w.level[c]
        add_multiple(w.level, move, w.edge, w.n_8)
        add_multiple(forces(w), -move, w.bend, w.n_8)
        if closes:
            exchange(w, c, i, w.low[i])
            return True
        hold(w, c, c, at)
        gap -= move * rates(w)[c]
    return False


@step
def _cheapest(w: Block, i: int, gap: float) -> int:
    """The variable that closes a unit of the gap at least cost. Each still has its own column."""
    top = spread(0.0)
    for k in range(w.n_8 >> 3):
        held = pack(w.least, 8 * k) > -inf
        held |= pack(w.most, 8 * k) < inf
        top = maximum(where(held, abs(pack(rates(w), 8 * k)) * pack(w.worth, 8 * k), 0.0), top)
    least = maximum(_PIVOT * greatest(top), NEGLIGIBLE / w.size[i])
    best, at = spread(-inf), spread(-1.0)
    for k in range(w.n_8 >> 3):
        j = 8 * k
        rate, force = pack(rates(w), j) * (1.0 if gap >= 0.0 else -1.0), pack(forces(w), j)
        slope = where(rate > 0.0, pack(w.most, j) - force, force - pack(w.least, j))
        inverse = 1.0 / abs(rate)
        move = minimum(abs(gap) * inverse, pack(w.high, j) - pack(w.low, j))
        cost = (slope + 0.5 * pack(w.diagonal, j) * move) * inverse
        best, at = keep_best(best, at, where(abs(rate) * pack(w.worth, j) > least, -cost, -inf), k)
    return winner(best, at)[1]
