"""The dual method's working set: limits held as equalities, with a factor that follows them.

J'J inverts P. Each active row has a slot k, where `M[k]` is J times its row, signed so that its
`multiplier[k]` is positive. T'T inverts MM'. Lanes fill slots independently: an empty slot
has a zero row and column in T, and `top` bounds the slots that any lane uses.

A soft row's multiplier is `base`, which rests at 0 or at an l1 weight, plus a multiplier of at most
`cap`. Beyond its l1 weight the row stretches by `give` per unit of multiplier, which adds to MM'.
"""

from math import inf

from .. import linalg
from ..compiler.jit import step
from ..contract.layout import MOST_TINY_N
from ..contract.tolerances import DEPENDENT, EXACTLY_DEPENDENT, REPROJECT, SMALL_ANGLE
from ..linalg import copy_where, dot, fill, fill_where, times, transposed_times
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, pick, put, some, splat, sqrt, where
from ..structure.dense import pick_row

#: From this n it pays to skip the zeros that all lanes have in their entering rows.
_SPARSE_N = 28

BASIS = dict(
    gain=(),  # the method works on this times the cost
    top=int,
    active=("slots",),  # the limit in a slot, or `constraints` if it is empty
    sign=("slots",),
    multiplier=("slots",),
    length=("slots",),  # |M[k]| squared
    cap=("soft_slots",),
    give=("soft_slots",),
    base=("soft_1",),
    held=("soft_1",),  # 1 for active rows
    M=("slots", "n"),
    T=("slots", "slots"),
)

SCRATCH = dict(
    # The constraint about to enter, described as an active one is.
    row=(),
    row_sign=(),
    row_multiplier=(),
    row_length=(),
    row_cap=(),
    row_give=(),
    curve=(),  # how fast its violation falls as its multiplier grows, or 0 if it is dependent
    ill_conditioned=(),  # 1 once a constraint has joined at so small an angle that x needs refining
    vacancy=(),  # the slot that it would take
    entering=("n",),  # J times its row
    image=("n",),  # J times a gradient
    rest=("n",),  # the part of either outside the span of M
    primal=("n",),  # x falls by this
    dual=("slots",),  # and the multipliers by this, per unit of step
    overlap=("slots",),
    half=("slots",),
    saved=("slots",),
)


@step
def span(w: Block) -> int:
    """The slots to visit. For tiny n that is all: unrolled loops beat mispredicted short ones."""
    return w.slots if w.is_tiny else w.top


@step
def reset(w: Block) -> None:
    """Empty every lane's working set."""
    for k in range(w.slots if w.is_tiny else 0):
        _open_slot(w, k)
    w.top = 0
    fill(w.base, 0.0, w.soft_1)
    fill(w.held, 0.0, w.soft_1)


@step
def clear(w: Block, lanes: Mask) -> None:
    """Empty the working sets of some lanes."""
    fill_where(lanes, w.active, w.constraints, span(w))
    fill_where(lanes, w.multiplier, 0.0, span(w))
    for k in range(span(w)):
        fill_where(lanes, w.M[k], 0.0, w.n)
        fill_where(lanes, w.T[k], 0.0, span(w))
    if w.is_soft:
        fill_where(lanes, w.give, 0.0, span(w))
        fill_where(lanes, w.base, 0.0, w.soft_1)
        fill_where(lanes, w.held, 0.0, w.soft_1)


@step
def select(w: Block, lanes: Mask, row: Lanes, sign: Lanes) -> None:
    """Make `row` the entering constraint in some lanes, pushed at its upper side if `sign` is 1."""
    w.row, w.row_sign = where(lanes, row, w.row), where(lanes, sign, w.row_sign)
    w.row_multiplier = where(lanes, 0.0, w.row_multiplier)
    if w.is_soft:
        weight = pick(w.soft, w.row)
        stretching = (pick(w.base, w.row) * w.row_sign > 0.0) | (weight == 0.0)
        w.row_cap = where(stretching, inf, w.gain * weight)
        w.row_give = where(stretching, pick(w.compliance, w.row) / w.gain, 0.0)


@step
def directions(w: Block) -> None:
    """How x and the multipliers move as that of the entering constraint grows."""
    dual_direction(w)
    linalg.lower_transposed_times(w.primal, w.J, w.rest, w.n)


@step
def dual_direction(w: Block) -> None:
    general, bound, sign = minimum(w.row, w.rows), w.row - w.rows, w.row_sign
    pick_row(w, w.primal, general)
    for j in range(w.n):
        w.primal[j] = where(bound == j, sign, sign * w.primal[j])
    if not w.is_tiny and w.width > 1 and w.n >= _SPARSE_N and (w.sparse_rows or not w.rows):
        linalg.lower_times_sparse(w.entering, w.J, w.primal, w.rest, w.n)
    else:
        linalg.lower_times(w.entering, w.J, w.primal, w.n)
    times(w.overlap, w.M, w.entering, span(w), w.n)
    _project(w, w.entering)
    length, curve = dot(w.entering, w.entering, w.n), _curve(w)
    if w.is_soft:
        length += w.row_give
    blurred = (curve < REPROJECT * length) & (curve > EXACTLY_DEPENDENT * length)
    if some(blurred):
        _project_again(w, blurred)
        curve = _curve(w)
    vacancy = splat(w, span(w))
    for k in range(span(w) - 1, -1, -1):
        vacancy = where(w.active[k] == w.constraints, k, vacancy)
    w.curve = where((curve > DEPENDENT * length) & (vacancy < w.slots), curve, 0.0)
    w.row_length, w.vacancy = length, vacancy


@step
def _project(w: Block, image: Vector) -> None:
    """From `overlap` and `image` to `dual` and `rest`."""
    if w.is_tiny and w.top < 2:  # the first two iterations, each unrolled for its own size
        fill(w.dual, 0.0, w.slots)
        if w.top:
            _project_on(w, image, 1)
        else:
            _project_on(w, image, 0)
    else:
        _project_on(w, image, span(w))


@step
def _project_on(w: Block, image: Vector, top: int) -> None:
    times(w.half, w.T, w.overlap, top, top)
    transposed_times(w.dual, w.T, w.half, top, top)
    transposed_times(w.rest, w.M, w.dual, top, w.n)
    for j in range(w.n):
        w.rest[j] = image[j] - w.rest[j]


@step(inline=False)
def project_with_misses(w: Block) -> None:
    """Find `dual` and `rest` for a step that undoes `image`, and active rows' misses in `saved`."""
    times(w.overlap, w.M, w.image, span(w), w.n)
    for k in range(span(w)):
        w.overlap[k] -= w.saved[k]
    project_overlap(w)


@step(inline=False)
def project_overlap(w: Block) -> None:
    _project(w, w.image)


@step(inline=False)
def _project_again(w: Block, lanes: Mask) -> None:
    first_dual, first_rest = w.wide_1, w.work_1
    for j in range(w.n):
        first_rest[j], w.image[j] = w.rest[j], where(lanes, w.rest[j], 0.0)
    for k in range(span(w)):
        first_dual[k] = w.dual[k]
        w.saved[k] = where(lanes, w.give[k] * w.dual[k], 0.0) if w.is_soft else 0.0
    project_with_misses(w)
    copy_where(~lanes, w.rest, first_rest, w.n)
    for k in range(span(w)):
        w.dual[k] += first_dual[k]


@step
def _curve(w: Block) -> Lanes:
    curve = dot(w.rest, w.rest, w.n)
    if w.is_soft:
        curve += w.row_give
        for k in range(span(w)):
            curve += w.give[k] * w.dual[k] * w.dual[k]
    return curve


@step
def insert(w: Block, lanes: Mask) -> None:
    """Make the entering constraint active. T gains one row, and nothing else in it changes."""
    slot = where(lanes, w.vacancy, -1.0)
    if w.is_tiny:
        w.top = min(w.top + 1, w.slots)  # a bound that branches can predict
    elif some(slot == w.top):
        _open_slot(w, w.top)
    top, scale = span(w), 1.0 / sqrt(w.curve)
    is_oblique = w.curve < SMALL_ANGLE * w.row_length
    w.ill_conditioned = where(lanes & is_oblique, 1.0, w.ill_conditioned)
    for k in range(top):
        here = slot == k
        if k < w.top if w.is_tiny else some(here):
            copy_where(here, w.M[k], w.entering, w.n)
            for j in range(top):
                w.T[k, j] = where(here, -scale * w.dual[j], w.T[k, j])
            w.T[k, k] = where(here, scale, w.T[k, k])
            w.active[k] = where(here, w.row, w.active[k])
            w.sign[k] = where(here, w.row_sign, w.sign[k])
            w.multiplier[k] = where(here, w.row_multiplier, w.multiplier[k])
            w.length[k] = where(here, w.row_length, w.length[k])
            if w.is_soft:
                w.cap[k] = where(here, w.row_cap, w.cap[k])
                w.give[k] = where(here, w.row_give, w.give[k])
    if w.is_soft:
        put(w.held, where(lanes, w.row, w.constraints), 1.0)


@step
def _open_slot(w: Block, k: int) -> None:
    w.top, w.active[k] = k + 1, w.constraints
    fill(w.M[k], 0.0, w.n)
    for j in range(k + 1):
        w.T[k, j] = w.T[j, k] = 0.0
    w.sign[k] = w.multiplier[k] = w.length[k] = w.dual[k] = 0.0
    if w.is_soft:
        w.cap[k], w.give[k] = inf, 0.0


@step(inline=False)
def remove(w: Block, lanes: Mask, slot: Lanes) -> None:
    """Empty a slot: reflect T's rows so that only that slot's row touches it, then clear it."""
    top, mirror, shadow = span(w), w.half, w.overlap
    slot, length, lead = where(lanes, slot, -1.0), splat(w, 0.0), splat(w, 0.0)
    for k in range(top):
        mirror[k] = where(lanes, pick(w.T[k], maximum(slot, 0.0)), 0.0)
        length, lead = length + mirror[k] * mirror[k], where(slot == k, mirror[k], lead)
    norm = where(lead < 0.0, -sqrt(length), sqrt(length))
    scale = where(lanes, 1.0 / (length + norm * lead), 0.0)
    for k in range(top):
        mirror[k] = where(slot == k, lead + norm, mirror[k])
    transposed_times(shadow, w.T, mirror, top, top)
    for k in range(top):
        shadow[k] = where(slot == k, 1.0, scale * shadow[k])  # exactly 1, so the column becomes 0
    if w.is_soft:
        _rest_at_breakpoint(w, lanes, maximum(slot, 0.0))
    for k in range(top):
        here, row = slot == k, w.T[k]
        keep, share = where(here, 0.0, 1.0), where(here, 0.0, mirror[k])
        for j in range(top):
            row[j] = keep * row[j] - share * shadow[j]
        w.active[k] = where(here, w.constraints, w.active[k])
        w.multiplier[k] *= keep


@step
def _rest_at_breakpoint(w: Block, lanes: Mask, slot: Lanes) -> None:
    """A soft row leaves with no multiplier, or with its cap, which becomes part of its base."""
    row, cap = where(lanes, pick(w.active, slot), w.constraints), pick(w.cap, slot)
    put(w.held, row, 0.0)
    saturate(w, lanes & (pick(w.multiplier, slot) > 0.5 * cap), row, pick(w.sign, slot))


@step
def saturate(w: Block, lanes: Mask, row: Lanes, sign: Lanes) -> None:
    put(w.base, row, pick(w.base, row) + where(lanes, sign * pick(w.soft, row), 0.0))


@step(inline=False)
def compact(w: Block) -> None:
    """Close the last slot while every lane can spare it, moving its active row to an empty one."""
    # A kernel for one n must give the bits of the general one, and cannot close slots.
    while not w.is_tiny and w.n > MOST_TINY_N and w.top:
        last, hole = w.top - 1, splat(w, w.top)
        for k in range(last, -1, -1):
            hole = where(w.active[k] == w.constraints, k, hole)
        if some(hole > last):
            return
        hole = where(w.active[last] < w.constraints, hole, -1.0)
        for k in range(last):
            if some(hole == k):
                _move_slot(w, hole == k, last, k)
        w.top = last


@step
def _move_slot(w: Block, lanes: Mask, source: int, target: int) -> None:
    copy_where(lanes, w.M[target], w.M[source], w.n)
    copy_where(lanes, w.T[target], w.T[source], w.top)
    for j in range(w.top):
        w.T[j, target] = where(lanes, w.T[j, source], w.T[j, target])
    for v in (w.active, w.sign, w.multiplier, w.length):
        v[target] = where(lanes, v[source], v[target])
    if w.is_soft:
        for v in (w.cap, w.give):
            v[target] = where(lanes, v[source], v[target])
