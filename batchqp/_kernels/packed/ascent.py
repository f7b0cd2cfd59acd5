"""The dual phase: add violated limits until none is left (Goldfarb and Idnani, 1983)."""

from math import inf

from ..block.look_ahead import look_ahead
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import NEGLIGIBLE
from ..linalg import fill
from ..simd import Block, maximum, minimum, part, where
from ..simd.packs import integers, pack, set_pack, spread
from ..verdicts.verify import proves_infeasible
from .basis import (
    curve_of,
    exchange,
    forces,
    free_part,
    is_independent,
    join,
    let_go,
    rates,
    release,
    set_path,
    set_rates,
)
from .descent import DONE, SHIFTED, STOPPED, size_of
from .limits import (
    enter_piece,
    extend_to_rows,
    force_range,
    padded_count,
    plain_index,
    row_count,
    tile_count,
)
from .vectors import add_multiple, dots, keep_best, unpad, winner

#: A violation that can be neither mended nor proved is round-off, and then counts for this share.
_EXCUSED = 0.01
#: Rows are many when a product with them costs this many with D. Those violated by the first share
#: of the worst are then listed, and the list serves while it has one violated by the second.
_MANY_TILES, _LISTED, _STILL_WORTH = 2.5, 0.2, 0.2

SCRATCH = dict(shortlist=("rows_8",), listed=int, bar=())


@step(inline=False)
def ascend(w: Block, noise: float) -> int:
    """Invariant: x minimises the cost on the working set, and every force is in its range."""
    reach, w.listed = 0.0, 0
    while True:
        look_ahead(w)
        i = _most_violated_listed(w) if w.listed else -1
        if i < 0:
            reach = maximum(size_of(w, w.level), reach)
            i = _most_violated(w, noise * reach * w.least_price)
        if i < 0:
            return DONE
        outcome = _meet(w, i)
        if outcome != DONE:
            return outcome


@step
def _most_violated(w: Block, threshold: float) -> int:
    extend_to_rows(w, w.level)
    best, at = spread(threshold), spread(-1.0)
    for k in range(padded_count(w) >> 3):
        level = pack(w.level, 8 * k)
        excess = maximum(level - pack(w.high, 8 * k), pack(w.low, 8 * k) - level)
        best, at = keep_best(best, at, excess * pack(w.wanted, 8 * k), k)
    worst, i = winner(best, at)
    w.listed = 0
    if i >= 0 and tile_count(w) > _MANY_TILES * w.n * (w.n_8 >> 3):
        _list_violated(w, maximum(_LISTED * worst, threshold))
        w.bar = maximum(_STILL_WORTH * worst, threshold)
    return i


@step
def _excess(w: Block, i: int) -> float:
    return maximum(w.level[i] - w.high[i], w.low[i] - w.level[i]) * w.wanted[i]


@step(inline=False)
def _list_violated(w: Block, least: float) -> None:
    """With many rows, one look at them all serves several iterations."""
    shortlist, listed = integers(w.shortlist), 0
    for row in range(row_count(w)):
        shortlist[listed] = row
        listed += _excess(w, w.n_8 + row) > least
    w.listed = listed


@step(inline=False)
def _most_violated_listed(w: Block) -> int:
    shortlist, values, worst, found, kept = (
        integers(w.shortlist),
        part(w.level, w.n_8),
        w.bar,
        -1,
        0,
    )
    for t in range(w.listed):
        values[shortlist[t]] = 0.0
    dots(values, w.C, shortlist, w.listed, w.level, w.n_8)  # x's padding is zero
    for t in range(w.listed):
        i = w.n_8 + shortlist[t]
        excess, shortlist[kept] = _excess(w, i), shortlist[t]
        found, worst, kept = (
            i if excess > worst else found,
            maximum(excess, worst),
            kept + (excess > 0.0),
        )
    w.listed = kept
    return found


@step
def _meet(w: Block, i: int) -> int:
    """Push limit i back to its piece, freeing the members whose forces run out on the way."""
    side = 1.0 if w.level[i] > w.high[i] else -1.0
    at = w.high[i] if side > 0.0 else w.low[i]
    least, most = force_range(w, i, at)
    gap, force, cap = (
        side * (w.level[i] - at),
        0.0,
        most - w.slope[i] if side > 0.0 else w.slope[i] - least,
    )
    set_rates(w, i)
    while count_iteration(w, True):
        square = free_part(w, rates(w))
        square = square if is_independent(w, i, square) else 0.0
        full = maximum(gap, 0.0) / square if square > 0.0 else inf
        length, c = _ratio_test(w, i, side, minimum(full, cap - force))
        if not length < inf:
            _certify(w, i, side)
            w.wanted[i] *= _EXCUSED
            return STOPPED if w.status == codes.INFEASIBLE else SHIFTED if force else DONE
        _push(w, side * length, square)
        gap, force = gap - length * square, force + length
        if c < 0 and length < full:  # past the centre of an l1 term
            enter_piece(w, i, at, side > 0.0)
            return DONE
        if c < 0:
            forces(w)[join(w, i, at, square)] += side * force
            return DONE
        if _drop(w, c, i, side, at, gap):
            forces(w)[c] += side * force
            return DONE
    return STOPPED


@step
def _ratio_test(w: Block, i: int, side: float, longest: float) -> tuple[float, int]:
    """The force at which a member's runs out of its range, and its column or a negative number."""
    best, at, parallel = spread(1.0 / longest), spread(-1.0), NEGLIGIBLE / w.size[i]
    for k in range(w.n_8 >> 3):
        j = 8 * k
        rate, force, worth = side * pack(rates(w), j), pack(forces(w), j), pack(w.worth, j)
        room = where(rate > 0.0, force - pack(w.least, j), pack(w.most, j) - force)
        speed = abs(rate) * worth
        score = where(speed > parallel, speed / (maximum(room, 0.0) * worth + w.give), 0.0)
        best, at = keep_best(best, at, score, k)
    c = winner(best, at)[1]
    if c < 0:
        return longest, c
    rate = side * rates(w)[c]
    return maximum((forces(w)[c] - (w.least[c] if rate > 0.0 else w.most[c])) / rate, 0.0), c


@step
def _push(w: Block, force: float, square: float) -> None:
    """Add this to the entering limit's multiplier."""
    for k in range(w.n_8 >> 3):
        held = pack(rates(w), 8 * k) - pack(w.along, 8 * k)
        set_pack(forces(w), 8 * k, pack(forces(w), 8 * k) - force * held)
    if square > 0.0:
        set_path(w)
        add_multiple(w.level, -force, w.path, w.n_8)


@step
def _drop(w: Block, c: int, i: int, side: float, at: float, gap: float) -> bool:
    """Free member c. If it is straight it closes the gap at no cost: returns whether it did."""
    let_go(w, c, side * rates(w)[c] < 0.0)
    forces(w)[c], curve = 0.0, curve_of(w, c)
    if curve > 0.0:
        release(w, c, curve)
    else:
        add_multiple(w.level, -side * gap / rates(w)[c], w.edge, w.n_8)
        exchange(w, c, i, at)
    return curve == 0.0


@step(inline=False)
def _certify(w: Block, i: int, side: float) -> None:
    """The entering row is a combination of members that all pull against it: check that proof."""
    fill(w.z, 0.0, w.limits)
    for c in range(w.n):
        if abs(rates(w)[c]) * w.worth[c] * w.size[i] > NEGLIGIBLE:
            w.z[plain_index(w, integers(w.member)[c])] = -side * rates(w)[c]
    w.z[plain_index(w, i)] = side
    unpad(w.x, w.level, w.n)
    if proves_infeasible(w, w.z):
        w.status = codes.INFEASIBLE
