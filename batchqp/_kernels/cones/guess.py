"""Which constraints a warm start suggests are active."""

from math import inf

from ..block.load import load, load_start
from ..compiler.jit import step
from ..contract.tolerances import GUESS_ACTIVE
from ..linalg import copy, fill, max_product
from ..simd import Block, Lanes, part, some, splat, where
from .intervals import limit_of
from .l1_rows import split_l1_multipliers

#: What stands for the multiplier of a constraint that a point meets. It is below any weight.
TOUCHING = 1e-300


@step
def has_multipliers(w: Block) -> bool:
    return w.job.start_z | w.job.start_z_box != 0


@step
def load_guess(w: Block) -> None:
    """The start's multipliers into `z`, with zero for the equalities."""
    job = w.job
    fill(w.z, 0.0, job.p)
    fill(part(w.z, job.p + job.m), 0.0, w.constraints_1 - job.p - job.m)
    if has_multipliers(w):
        load(w, part(w.z, job.p), job.start_z, job.start_z_stride, job.m)
        load(w, part(w.z, w.rows), job.start_z_box, job.start_z_box_stride, job.bounds)
    else:
        _guess_from_point(w)


@step
def guess_signs(w: Block) -> None:
    """`load_guess`, for the methods that hold an l1 term as rows. Infinite sides are left out."""
    load_guess(w)
    if w.is_soft and w.job.l1_rows and has_multipliers(w):
        load_start(w)
        split_l1_multipliers(w)
    for i in range(w.job.p, w.live):
        w.z[i] = where(abs(w.z[i] * limit_of(w, i, w.z[i])) < inf, w.z[i], 0.0)


@step
def forget_saturated(w: Block) -> None:
    """Those rows of the guess that have reached their linear weight."""
    for i in range(w.job.p, w.rows if w.is_soft else 0):
        usable = (abs(w.z[i]) < w.soft[i]) | ((w.soft[i] == 0.0) & (w.compliance[i] < inf))
        w.z[i] = where(usable, w.z[i], 0.0)


@step
def screen(w: Block) -> None:
    """Forget a guess that does not raise the dual objective, from the `value` without it.

    Its slope is z'(value - limit). A stale or absurd guess mostly fails.
    """
    slope = splat(w, 0.0)
    for i in range(w.job.p, w.live):
        slope += w.z[i] * (w.value[i] - limit_of(w, i, w.z[i]))
    for i in range(w.job.p, w.live if has_multipliers(w) and some(~(slope > 0.0)) else 0):
        w.z[i] = where(slope > 0.0, w.z[i], 0.0)


@step(inline=False)
def _guess_from_point(w: Block) -> None:
    load_start(w)
    w.structure.rows_times(w, w.wide_1, w.x)
    copy(part(w.wide_1, w.rows), w.x, w.n)
    near = GUESS_ACTIVE * scaled_size(w)
    for i in range(w.job.p, w.constraints):
        at_upper = abs(w.wide_1[i] - w.upper[i]) * w.row_scale[i] <= near
        at_lower = abs(w.wide_1[i] - w.lower[i]) * w.row_scale[i] <= near
        w.z[i] = where(at_upper, TOUCHING, where(at_lower, -TOUCHING, 0.0))


@step
def scaled_size(w: Block) -> Lanes:
    return max_product(w.x, part(w.row_scale, w.rows), w.n)
