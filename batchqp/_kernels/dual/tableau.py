"""A tableau in product form.

Its first `order` entries are values `y0 - K z`, for a matrix K with a unit diagonal. Making an
entry active, or inactive again, exchanges the roles of its value and its multiplier: a symmetric
rank-one change of K. Each lane keeps the list of its changes instead of applying them, so adding
and dropping are the same work in every lane, and lanes may share one K.
"""

from typing import Any

from ..block.look_ahead import ask_for, following
from ..compiler.jit import step
from ..contract.job import REF_ACTIVE, REF_TABLEAU
from ..linalg import add_multiple
from ..simd import Block, Lanes, some, splat, where
from ..simd.memory import Matrix, Vector, part, pick, plain, put, reshaped
from ..simd.transfer import read_one, read_pair, row_places, start_of

_BLENDED = 8

MATRICES = dict(
    order=int,
    scale=("constraints_1",),
    K=("constraints_1", "packed"),  # plain floats, if the lanes share it
    own_K=("own_order", "own_order"),
)
BASIS = dict(
    changes=int,
    ill_conditioned=(),  # 1 if the answer needs refining, whatever its residuals
    reference=(),  # whose tableau stands for K: see references.py
    side=("constraints_1",),  # 1 or -1 for an entry that is active at `high` or `low`, else 0
    base=("soft_1",),  # see tableau_soft.py
    # The tableau is K less the sum of `inverse[t]` times the square of `change[t]`.
    change=("pivots", "constraints_1"),
    inverse=("pivots",),
    pivot=("pivots",),  # the entry that change t exchanged
)
SCRATCH = dict(
    share=("pivots",),
    # All in the tableau's scale. `y` is a multiplier where `side` is 1 or -1, else a value.
    y=("constraints_1",),
    low=("constraints_1",),
    high=("constraints_1",),
    weight=("soft_1",),
    give=("soft_1",),  # compliance
    queue=("constraints_1",),
)


@step
def shared(w: Block) -> Matrix:
    """K, whose row `order` is zero."""
    return plain(w.K, w.order + 1, w.order + 1)


@step
def own(w: Block) -> Matrix:
    return reshaped(w.own_K, w.order + 1, w.order + 1)


@step
def is_plain(w: Block) -> bool:
    """Whether one K serves all the lanes."""
    job = w.job
    return w.width == 1 or not job.P_stride | job.ridge_stride | job.G_stride | job.A_stride


@step
def has_references(w: Block) -> bool:
    return not w.is_tiny and w.job.reference_count != 0


@step
def reference_rows(w: Block, rows: Lanes) -> Any:
    """The places of a row in each lane's reference."""
    first = w.reference * (REF_TABLEAU + w.order + 1)
    return row_places(first + rows, w.job.references, 8 * (w.order + 1))


@step
def changed(w: Block) -> Matrix:
    """`change`, with rows no longer than they need be. Entry `order` of each is spare."""
    return reshaped(w.change, w.pivots, w.order + 1)


@step
def column(w: Block, target: Lanes, t: int) -> Vector:
    """Each lane's `target` column after t changes, in row t of `changed`.

    For an active target, the entry on the diagonal is too large by 2.
    """
    changes, length = changed(w), w.order
    for k in range(t):
        w.share[k] = w.inverse[k] * entry(w, changes[k], target)
    if not is_plain(w):
        _subtract_changes(w, changes, (own(w), target), _pick_pair, t)
    else:
        _subtract_changes(w, changes, _shared_rows(w, target), _read_pair, t)
    changes[t, length] = 0.0
    return changes[t]


@step
def _shared_rows(w: Block, rows: Lanes) -> Any:
    if has_references(w):
        return reference_rows(w, REF_TABLEAU + rows)
    return row_places(rows, start_of(w.K), 8 * (w.order + 1))


@step
def _read_pair(places: Any, j: int) -> tuple[Lanes, Lanes]:
    return read_pair(places, j)


@step
def _pick_pair(source: tuple[Matrix, Lanes], j: int) -> tuple[Lanes, Lanes]:
    K, rows = source
    return pick(K, (rows, j)), pick(K, (rows, j + 1))


@step
def _subtract_changes(w: Block, changes: Matrix, source: Any, read: Any, t: int) -> None:
    length = w.order
    if length >= 8:
        for tile in range((length + 7) >> 3):
            j = min(8 * tile, length - 8)  # the last may overlap
            _eight_entries(w, changes, source, read, t, j)
    else:
        for pair in range((length + 1) >> 1):  # an odd length spills into the spare entry
            _two_entries(w, changes, source, read, t, 2 * pair)


@step
def _two_entries(w: Block, changes: Matrix, source: Any, read: Any, t: int, j: int) -> None:
    a, b = read(source, j)
    for k in range(t):
        a, b = a - w.share[k] * changes[k, j], b - w.share[k] * changes[k, j + 1]
    changes[t, j], changes[t, j + 1] = a, b


@step
def _eight_entries(w: Block, changes: Matrix, source: Any, read: Any, t: int, j: int) -> None:
    (a, b), (c, d) = read(source, j), read(source, j + 2)
    (e, f), (g, h) = read(source, j + 4), read(source, j + 6)
    for k in range(t):
        x, v = w.share[k], part(changes[k], j)
        a, b, c, d = a - x * v[0], b - x * v[1], c - x * v[2], d - x * v[3]
        e, f, g, h = e - x * v[4], f - x * v[5], g - x * v[6], h - x * v[7]
    out = part(changes[t], j)
    out[0], out[1], out[2], out[3] = a, b, c, d
    out[4], out[5], out[6], out[7] = e, f, g, h


@step
def is_short(w: Block) -> bool:
    return w.is_tiny and w.order <= _BLENDED


@step
def entry(w: Block, v: Vector, target: Lanes) -> Lanes:
    """`pick`, but for the spare entry. In a short tableau, blends cost less than single loads."""
    if not is_short(w):
        return pick(v, target)
    value = index = splat(w, 0.0)
    for i in range(w.order):
        value, index = where(target == index, v[i], value), index + 1.0
    return value


@step
def place(w: Block, v: Vector, target: Lanes, value: Lanes) -> None:
    """`put`. In a short tableau, the loads that follow would wait longer for its single stores."""
    if is_short(w):
        index = splat(w, 0.0)
        for i in range(w.order):
            v[i], index = where(target == index, value, v[i]), index + 1.0
    else:
        put(v, target, value)


@step
def to_multipliers(w: Block) -> None:
    """From the values in `y` with no entry active, to what it holds with these `side`s."""
    for i in range(w.order):
        w.y[i] -= where(w.side[i] > 0.0, w.high[i], where(w.side[i] < 0.0, w.low[i], 0.0))
    replay(w, w.y, w.changes)


@step
def replay(w: Block, y: Vector, changes: int) -> None:
    """From the active entries' violations to the multipliers that cancel them."""
    if has_references(w):
        _replay_reference(w, y)
    for t in range(changes):
        add_multiple(y, -w.inverse[t] * pick(y, w.pivot[t]), changed(w)[t], w.order)


@step(inline=False)
def _replay_reference(w: Block, y: Vector) -> None:
    """All of a reference's changes at once: y less each active row's violation times its row."""
    members, size = reference_rows(w, splat(w, REF_ACTIVE)), 0
    y[w.order] = 0.0
    while some(read_one(members, size) < w.order):
        w.queue[size] = read_one(members, size)
        w.share[size], size = pick(y, w.queue[size]), size + 1
    for k in range(size):
        source, share = reference_rows(w, REF_TABLEAU + w.queue[k]), w.share[k]
        for pair in range(w.order + 1 >> 1):  # an odd length spills into the spare entry
            even, odd = read_pair(source, 2 * pair)
            y[2 * pair], y[2 * pair + 1] = y[2 * pair] - share * even, y[2 * pair + 1] - share * odd
    for k in range(size):
        put(y, w.queue[k], pick(y, w.queue[k]) + w.share[k])


@step
def ask_for_sides(w: Block) -> None:
    """The next block's, and where its changes are."""
    ahead = following(w)
    ask_for(w, ahead.side, w.order + 1)
    ask_for(w, ahead.pivot, w.changes + 1)
    ask_for(w, ahead.inverse, w.changes + 1)


@step
def ask_for_changes(w: Block, half: int) -> None:
    """Half at a time, since the prefetches would stall as loads do."""
    ahead = following(w)
    for t in range(half, min(ahead.changes, w.pivots), 2):
        ask_for(w, reshaped(ahead.change, w.pivots, w.order + 1)[t], w.order)
