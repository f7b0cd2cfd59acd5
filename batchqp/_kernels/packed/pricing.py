"""The constraint that enters the dual phase, the one that blocks it, and proofs."""

from math import inf

from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import NEGLIGIBLE
from ..linalg import fill
from ..linalg.packed import pack_dots
from ..presolve.chain import postsolve
from ..presolve.fixed import balance_fixed_variables
from ..presolve.tiles import extend_from, group_count, padded_count, plain_index
from ..simd import Block, Lanes, Vector, maximum, some, where
from ..simd.loops import Slice, marked, slices
from ..simd.packs import integers, spread
from ..verdicts.verify import proves_infeasible
from .columns import excess, multipliers
from .descent import size_of
from .vectors import NOWHERE, combine_sparse, keep_best, set_all, unpad, winner

SCRATCH = dict(
    shortlist=("constraints_8",),  # integers: limits,
    listed_rows=("constraints_8",),  # and their rows of C
    listed_values=("rows_8",),
    listed=int,
    lists=int,
    first_group=int,
    bar=(),
    reach=(),
)

#: Rows are many when a product with them costs as much as this many dense ones. Those violated by
#: the first share of the worst are then listed, and serve while one is violated by the second.
_MANY, _LISTED, _STILL_WORTH = 28, 0.2, 0.15
#: This many packs stay in the nearest cache, where a list saves nothing.
_CACHED = 240


@step
def choose(w: Block, noise: float) -> int:
    """The constraint to add, or a negative number if none is violated by this share of x."""
    i = _most_violated_listed(w) if w.listed else -1
    return i if i >= 0 else _most_violated(w, noise)


@step
def start(w: Block) -> None:
    """Equalities that are held stay so, and need no looking at."""
    held = 0
    while held < w.general_p and w.wanted[w.n_8 + held] == 0.0:
        held += 1
    w.first_group = group_count(w) if held == w.general_count else held >> 3
    many = w.row_work > max(_MANY * (w.n_8 >> 3), _CACHED)
    w.reach, w.listed, w.lists = 0.0, 0, many and w.general_count - held > _MANY


@step
def _most_violated(w: Block, noise: float) -> int:
    if w.first_group < group_count(w):
        extend_from(w, w.level, w.first_group)
    best, at = spread(0.0), spread(NOWHERE)
    for s in slices(padded_count(w)):
        best, at = keep_best(best, at, _violation(w, s, w.level[s]), s)
    worst, i = winner(best, at)
    w.reach, w.listed = maximum(size_of(w, w.level), w.reach), 0
    if i < 0:
        return i
    if not worst * w.size[i] > noise * w.reach * w.price[i]:
        return _furthest(w, noise * w.reach)
    if w.lists:
        _list_violated(w, _LISTED * worst)
        w.bar = _STILL_WORTH * worst
    return i


@step(inline=False)
def _furthest(w: Block, threshold: float) -> int:
    """By scaled distance. Round-off in a dear constraint must not hide a cheap one's violation."""
    best, at = spread(threshold), spread(NOWHERE)
    for s in slices(padded_count(w)):
        distance = _violation(w, s, w.level[s]) * w.size[s] / w.price[s]
        best, at = keep_best(best, at, distance, s)
    return winner(best, at)[1]


@step
def _violation(w: Block, i: int | Slice, level: Lanes) -> Lanes:
    return maximum(level - w.high[i], w.low[i] - level) * w.wanted[i]


@step(inline=False)
def _list_violated(w: Block, least: float) -> None:
    """With many rows, one look at them all serves several iterations."""
    shortlist, listed = integers(w.shortlist), 0
    for s in slices(w.n_8, padded_count(w)):
        for i in marked(_violation(w, s, w.level[s]) > least, s):
            shortlist[listed], listed = i, listed + 1
    for t in range(listed):
        integers(w.listed_rows)[t] = plain_index(w, shortlist[t])
    w.listed = listed


@step(inline=False)
def _most_violated_listed(w: Block) -> int:
    """Those that are no longer violated leave the list."""
    shortlist, rows, values = integers(w.shortlist), integers(w.listed_rows), w.listed_values
    pack_dots(values, w.C, rows, w.listed + 7 >> 3, w.level, w.n_8)
    worst, found, kept = w.bar, -1, 0
    for t in range(w.listed):
        i, level = shortlist[t], values[t]
        violation = _violation(w, i, level)
        found, worst = i if violation > worst else found, maximum(violation, worst)
        w.level[i], shortlist[kept], rows[kept] = level, i, rows[t]
        kept += violation > 0.0
    w.listed = kept
    return found


@step
def ratio_test(w: Block, i: int, rates: Vector, sign: float, longest: float) -> tuple[float, int]:
    """Multipliers fall by `sign` times `rates` as that of constraint i grows.

    Returns its multiplier when another runs out of range, and that column or a negative number.
    """
    if longest < inf and _is_clear(w, rates, sign * longest):
        return longest, -1
    best, at, parallel = spread(1.0 / longest), spread(NOWHERE), NEGLIGIBLE / w.size[i]
    for s in slices(w.span + 7):
        rate, multiplier, worth = sign * rates[s], multipliers(w)[s], w.worth[s]
        room = where(rate > 0.0, multiplier - w.least[s], w.most[s] - multiplier)
        speed = abs(rate) * worth
        score = where(speed > parallel, speed / (maximum(room, 0.0) * worth + w.give), 0.0)
        best, at = keep_best(best, at, score, s)
    c = winner(best, at)[1]
    if c < 0:
        return longest, c
    rate = sign * rates[c]
    return maximum((multipliers(w)[c] - (w.least[c] if rate > 0.0 else w.most[c])) / rate, 0.0), c


@step
def _is_clear(w: Block, rates: Vector, length: float) -> bool:
    """Most steps are, which shows without a division."""
    beyond = spread(0.0)
    for s in slices(w.span + 7):
        beyond = maximum(excess(w, s, multipliers(w)[s] - length * rates[s]), beyond)
    return not some(beyond > 0.0)


@step(inline=False)
def certify(w: Block, i: int, side: float, rates: Vector, sign: float) -> None:
    """The entering row is a combination of active rows that oppose it: check that proof."""
    fill(w.z, 0.0, w.constraints)
    for c in range(w.span):
        if abs(rates[c]) * w.worth[c] * w.size[i] > NEGLIGIBLE:
            w.z[plain_index(w, integers(w.active)[c])] = -sign * rates[c]
    w.z[plain_index(w, i)] = side
    set_all(w.Ctz, 0.0, w.n_8)
    combine_sparse(w, w.Ctz, w.C, integers(w.general), w.general_count, w.z)
    balance_fixed_variables(w, w.Ctz)
    postsolve(w)
    unpad(w.x, w.level, w.n)
    if proves_infeasible(w, w.z):
        w.status = codes.INFEASIBLE
