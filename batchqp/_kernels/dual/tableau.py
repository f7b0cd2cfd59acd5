"""The dual problem's tableau in product form, for batches that share P, G and A.

With rows scaled to unit length in the metric of P's inverse, the limits' values are `y0 - K z`
for one matrix K that all problems share. Making a limit active, or inactive again, exchanges the
roles of its value and its multiplier: a symmetric rank-one change of K. Each lane keeps the list
of its changes instead of applying them, so adding and dropping are the same work in every lane.
"""

from typing import Any

import numpy as np

from ..compiler.jit import step
from ..contract.tolerances import INDEPENDENT
from ..linalg import (
    add_multiple,
    dot,
    fill,
    lower_times,
    lower_transposed_times,
    times,
)
from ..simd import (
    Block,
    Lanes,
    Mask,
    Vector,
    lane,
    part,
    pick,
    put,
    read_pair,
    row_places,
    scalars,
    splat,
    sqrt,
    start_of,
    where,
)

MATRICES = dict(
    J=("n", "n"),  # J'J inverts P
    scale=("limits_1",),
    K=("limits_1", "packed"),  # plain floats, with a last row of zeros
)
BASIS = dict(
    basis_version=int,
    changes=int,
    side=("limits_1",),  # 1 or -1 for a limit that is active at its upper or lower side, else 0
    # The tableau is K less the sum of `inverse[t]` times the square of `change[t]`.
    change=("pivots", "limits_1"),
    inverse=("pivots",),
    pivot=("pivots",),  # the limit that change t exchanged
)
SCRATCH = dict(share=("pivots",), image=("n",), force=("n",))


@step
def solve_with_cost(w: Block, v: Vector) -> None:
    """v = P^-1 v"""
    lower_times(w.image, w.J, v, w.n)
    lower_transposed_times(v, w.J, w.image, w.n)


@step(inline=False)
def build(w: Block) -> None:
    """Set `scale` and K. All lanes hold the same matrices, and the first speaks for them."""
    for i in range(w.live):
        _response(w, i)
        length = dot(w.image, w.image, w.n)
        w.scale[i] = where(length > 0.0, 1.0 / sqrt(length), 0.0)
    for i in range(w.live):
        _response(w, i)
        times(w.value, w.C, w.force, w.rows, w.n)
        row = scalars(start_of(w.K[i]), np.float64)
        for j in range(w.live):
            product = w.value[j] if j < w.rows else w.force[j - w.rows]
            row[j] = lane(w.scale[i] * product * w.scale[j], 0)


@step(inline=False)
def _response(w: Block, i: int) -> None:
    """Set `force` to P^-1 times limit i's row, and `image` to J times it."""
    if i < w.rows:
        for j in range(w.n):
            w.force[j] = w.C[i, j]
    else:
        fill(w.force, 0.0, w.n)
        w.force[i - w.rows] = 1.0
    solve_with_cost(w, w.force)


@step
def column(w: Block, target: Lanes, t: int) -> Vector:
    """Each lane's `target` column after t changes, in `change[t]`.

    For an active target, the entry on the diagonal is too large by 2.
    """
    out, length = w.change[t], w.live
    source = row_places(target, start_of(w.K), 8 * w.width * w.packed)
    for k in range(t):
        w.share[k] = w.inverse[k] * pick(w.change[k], target)
    if length >= 8:
        for tile in range((length + 7) >> 3):
            _eight_entries(w, source, t, min(8 * tile, length - 8))  # the last tile may overlap
    else:
        for pair in range((length + 1) >> 1):  # an odd length spills into a spare entry
            _two_entries(w, source, t, 2 * pair)
    out[w.limits] = 0.0
    return out


@step
def _two_entries(w: Block, source: Any, t: int, j: int) -> None:
    a, b = read_pair(source, j)
    for k in range(t):
        a, b = a - w.share[k] * w.change[k, j], b - w.share[k] * w.change[k, j + 1]
    w.change[t, j], w.change[t, j + 1] = a, b


@step
def _eight_entries(w: Block, source: Any, t: int, j: int) -> None:
    (a, b), (c, d) = read_pair(source, j), read_pair(source, j + 2)
    (e, f), (g, h) = read_pair(source, j + 4), read_pair(source, j + 6)
    for k in range(t):
        x, v = w.share[k], part(w.change[k], j)
        a, b, c, d = a - x * v[0], b - x * v[1], c - x * v[2], d - x * v[3]
        e, f, g, h = e - x * v[4], f - x * v[5], g - x * v[6], h - x * v[7]
    out = part(w.change[t], j)
    out[0], out[1], out[2], out[3] = a, b, c, d
    out[4], out[5], out[6], out[7] = e, f, g, h


@step
def exchange(w: Block, t: int, lanes: Mask, target: Lanes, diagonal: Lanes) -> None:
    """Turn `column` t into a change. Its `diagonal` is positive if the limit becomes active."""
    put(w.change[t], target, diagonal - where(diagonal > 0.0, 1.0, -1.0))
    w.inverse[t], w.pivot[t] = where(lanes, 1.0 / diagonal, 0.0), target


@step
def replay(w: Block, y: Vector, changes: int) -> None:
    """From the active limits' violations to the multipliers that cancel them."""
    for t in range(changes):
        add_multiple(y, -w.inverse[t] * pick(y, w.pivot[t]), w.change[t], w.live)


@step(inline=False)
def exchange_equalities(w: Block) -> None:
    """The first changes are the same for every problem. A dependent equality changes nothing."""
    for t in range(w.job.p):
        target = splat(w, t)
        diagonal = pick(column(w, target, t), target)
        exchange(w, t, diagonal > INDEPENDENT, target, diagonal)
