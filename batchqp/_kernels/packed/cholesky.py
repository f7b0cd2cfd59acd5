"""Cholesky's method by packs, four rows at a time, on the `kept` variables.

Row j of W is left with the factor's row from its diagonal on. If the inverse is wanted, its row
grows in the columns up to j, as if `LARGE` times P's diagonal had stood beside P. What the factor
leaves in those columns is below its round-off.
"""

from math import inf

from ..block.look_ahead import look_ahead
from ..compiler.jit import step
from ..contract.tolerances import SINGULAR
from ..deadline import cut_short
from ..simd import Block, Lanes, lane, sqrt, where
from ..simd.packs import counting, pack, set_pack, spread

LARGE = 2.0**60

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@step(inline=False)
def decompose(w: Block, inverse: bool) -> float:
    """Returns the sum of the diagonal over the pivots, or infinity if one is not positive."""
    trace, margin = 0.0, 0.0 if inverse else SINGULAR
    for panel in range(w.n + 3 >> 2):
        j, own = 4 * panel, 4 * panel & -8
        a, b, c, d = _reduce(w, j, own, 0, True)
        # The panel's own rows, from each other.
        ia = _invert_pivot(w, j, a, margin)
        ba, ca, da = lane(a, j + 1 & 7) * ia, lane(a, j + 2 & 7) * ia, lane(a, j + 3 & 7) * ia
        a = _mark(w, j, a, inverse)
        b, c, d = b - ba * a, c - ca * a, d - da * a
        ib = _invert_pivot(w, j + 1, b, margin)
        cb, db = lane(b, j + 2 & 7) * ib, lane(b, j + 3 & 7) * ib
        b = _mark(w, j + 1, b, inverse)
        c, d = c - cb * b, d - db * b
        ic = _invert_pivot(w, j + 2, c, margin)
        dc, c = lane(c, j + 3 & 7) * ic, _mark(w, j + 2, c, inverse)
        d = d - dc * c
        id_ = _invert_pivot(w, j + 3, d, margin)
        diagonal = w.diagonal
        trace += (
            ia * diagonal[j] + ib * diagonal[j + 1] + ic * diagonal[j + 2] + id_ * diagonal[j + 3]
        )
        if not trace < inf or cut_short(w):
            return inf
        scales = sqrt(ia), sqrt(ib), sqrt(ic), sqrt(id_)
        _store(w, j, own, (a, b, c, _mark(w, j + 3, d, inverse)), scales)
        for k in range(0 if inverse else own >> 3, w.n_8 >> 3):
            if 8 * k != own:
                a, b, c, d = _reduce(w, j, 8 * k, 8 * k if 8 * k < own else 0, 8 * k > own)
                b = b - ba * a
                c = c - ca * a - cb * b
                _store(w, j, 8 * k, (a, b, c, d - da * a - db * b - dc * c), scales)
    return trace


@step
def _reduce(w: Block, j: int, k: int, first: int, with_cost: bool) -> Four:
    """The pack at column k of four rows, less the finished rows from `first` on."""
    look_ahead(w)
    a = b = c = d = spread(0.0)
    if with_cost:
        a, b, c, d = pack(w.P[j], k), pack(w.P[j + 1], k), pack(w.P[j + 2], k), pack(w.P[j + 3], k)
    for t in range(first, j):
        row = w.W[t]
        x = pack(row, k)
        a, b, c, d = a - row[j] * x, b - row[j + 1] * x, c - row[j + 2] * x, d - row[j + 3] * x
    return a, b, c, d


@step
def _invert_pivot(w: Block, j: int, row: Lanes, margin: float) -> float:
    """It is 0 for a variable that is left out."""
    pivot = lane(row, j & 7) - margin * w.diagonal[j]
    return where(w.kept[j] > 0.0, where(pivot > 0.0, 1.0 / pivot, inf), 0.0)


@step
def _mark(w: Block, j: int, row: Lanes, inverse: bool) -> Lanes:
    return where(counting() == (j & 7 if inverse else -1), LARGE * w.diagonal[j], row)


@step
def _store(w: Block, j: int, k: int, rows: Four, scales: Four) -> None:
    set_pack(w.W[j], k, scales[0] * rows[0])
    set_pack(w.W[j + 1], k, scales[1] * rows[1])
    set_pack(w.W[j + 2], k, scales[2] * rows[2])
    set_pack(w.W[j + 3], k, scales[3] * rows[3])
