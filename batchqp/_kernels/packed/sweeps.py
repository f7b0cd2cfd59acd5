"""Coordinate descent, which finds a vertex near the answer for a fraction of the iterations' cost.

It looks at the bounds, and at the equalities through an augmented Lagrangian. Its point is only a
start: no answer depends on how good it is.
"""

from ..block.look_ahead import look_ahead
from ..compiler.jit import step
from ..presolve.tiles import plain_index
from ..simd import Block, Vector, maximum, minimum, where
from ..simd.packs import greatest, integers, pack, set_pack, spread
from .vectors import add_multiple, combine_sparse, dot, set_multiple

SCRATCH = dict(stiffness=("rows_8",), ease=("n_8",))

_SWEEPS = 5
#: An equality's penalty adds at most this share to a variable's curvature.
_PENALTY = 0.1


@step(inline=False)
def sweep_towards_answer(w: Block) -> None:
    """Move `level`, within the bounds. `rise` is the gradient with the penalties."""
    _weigh_equalities(w)
    for k in range(w.n_8 >> 3):
        x = minimum(pack(w.high, 8 * k), maximum(pack(w.low, 8 * k), pack(w.level, 8 * k)))
        set_pack(w.level, 8 * k, x)
    set_multiple(w.rise, 1.0, w.q, w.n_8)
    combine_sparse(w, w.rise, w.P, integers(w.every), w.n, w.level)
    for _ in range(_SWEEPS):
        look_ahead(w)
        for g in range(w.general_p):
            miss = dot(_equality(w, g), w.level, w.n_8) - w.low[w.n_8 + g]
            add_multiple(w.rise, w.stiffness[g] * miss, _equality(w, g), w.n_8)
        for j in range(w.n):
            _relax(w, j)


@step
def _equality(w: Block, g: int) -> Vector:
    return w.C[plain_index(w, w.n_8 + g)]


@step
def _weigh_equalities(w: Block) -> None:
    """Set each one's `stiffness`, and `ease` to 1 over each variable's curvature."""
    set_multiple(w.ease, 1.0, w.diagonal, w.n_8)
    for g in range(w.general_p):
        row, longest = _equality(w, g), spread(0.0)
        for k in range(w.n_8 >> 3):
            longest = maximum(abs(pack(row, 8 * k)) * pack(w.unit, 8 * k), longest)
        length = greatest(longest)
        w.stiffness[g] = stiffness = _PENALTY / (length * length) if length > 0.0 else 0.0
        for k in range(w.n_8 >> 3):
            entry = pack(row, 8 * k)
            set_pack(w.ease, 8 * k, pack(w.ease, 8 * k) + stiffness * entry * entry)
    for k in range(w.n_8 >> 3):
        set_pack(
            w.ease, 8 * k, where(pack(w.diagonal, 8 * k) > 0.0, 1.0 / pack(w.ease, 8 * k), 0.0)
        )


@step
def _relax(w: Block, j: int) -> None:
    old = w.level[j]
    new = minimum(w.high[j], maximum(w.low[j], old - w.ease[j] * w.rise[j]))
    if new != old:
        w.level[j] = new
        add_multiple(w.rise, new - old, w.P[j], w.n_8)
        for g in range(w.general_p):
            row = _equality(w, g)
            add_multiple(w.rise, (new - old) * (w.stiffness[g] * row[j]), row, w.n_8)
