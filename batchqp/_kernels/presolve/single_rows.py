"""Rows that are bounds. In a packed kernel, a row on one variable tightens that variable's bounds.

`floor` and `ceiling` are the limits after presolve, in padded order. A bound's *owner* is the row
that set it, and gets its multiplier.
"""

from math import inf

from ..block.kinks import first_kink
from ..compiler.jit import step
from ..simd import Block, bits, lowest_bit, maximum, minimum, part, start_of, where
from ..simd.packs import integers, pack, read_some, set_pack, spread
from .tiles import pad_limits

SCRATCH = dict(
    floor=("limits_8",),
    ceiling=("limits_8",),
    lower_owner=("n_8",),
    upper_owner=("n_8",),
    pull=("n_8",),
    z=("limits_8",),
)


@step(inline=False)
def fold_single_rows(w: Block) -> None:
    pad_limits(w, w.floor, w.lower, -inf)
    pad_limits(w, w.ceiling, w.upper, inf)
    for k in range(w.n_8 >> 3):
        set_pack(w.lower_owner, 8 * k, spread(-1.0))
        set_pack(w.upper_owner, 8 * k, spread(-1.0))
    for i in range(first_kink(w) if w.general_count < first_kink(w) else 0):
        if w.entry[i] != 0.0:
            tighten(w, i, integers(w.column)[i], w.entry[i], 0.0)


@step
def tighten(w: Block, i: int, j: int, entry: float, rest: float) -> None:
    """Row i is `entry * x[j] + rest`.

    A bound stops at the other one. The verifier judges whether they crossed by more than round-off.
    """
    inverse = 1.0 / entry
    a, b = (w.lower[i] - rest) * inverse, (w.upper[i] - rest) * inverse
    low, high = where(entry > 0.0, a, b), where(entry > 0.0, b, a)
    floor, ceiling = w.floor[j], w.ceiling[j]
    if high < inf:
        w.upper_owner[j] = where(high < ceiling, i, w.upper_owner[j])
        w.ceiling[j] = ceiling = minimum(maximum(high, floor), ceiling)
    if low > -inf:
        w.lower_owner[j] = where(low > floor, i, w.lower_owner[j])
        w.floor[j] = maximum(minimum(low, ceiling), floor)


@step
def return_to_owner(w: Block, j: int) -> None:
    """The inverse, for one variable's entry of `z`. It keeps `pull` up to date."""
    box = part(w.z, w.rows)
    i = int(w.upper_owner[j] if box[j] > 0.0 else w.lower_owner[j])
    if i < 0 or box[j] == 0.0:
        return
    if w.entry[i] != 0.0:
        w.z[i] = z = box[j] / w.entry[i]
        w.pull[j] += z * w.entry[i]
    else:  # its other variables are fixed, and take up what it adds
        w.z[i] = z = box[j] / w.C[i, j]
        for k in range(w.n_8 >> 3):
            force = z * pack(w.C[i], 8 * k)
            set_pack(w.pull, 8 * k, pack(w.pull, 8 * k) + force)
            set_pack(box, 8 * k, pack(box, 8 * k) - force)
    box[j] = 0.0


@step
def unfold_open_variables(w: Block) -> None:
    """The inverse, for all that are not fixed."""
    for k in range(w.n_8 >> 3):
        z = read_some(start_of(part(w.z, w.rows)), 8 * k, w.n)
        owner = where(z > 0.0, pack(w.upper_owner, 8 * k), pack(w.lower_owner, 8 * k))
        left = bits((z != 0.0) & (owner >= 0.0) & (pack(w.is_open, 8 * k) > 0.0))
        while left:
            return_to_owner(w, 8 * k + lowest_bit(left))
            left &= left - 1
