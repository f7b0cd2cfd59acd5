"""The intervals' part of the central path (Nocedal and Wright, section 16.6).

Each finite side of a constraint is `sign * value + slack = limit`, with a positive slack and
multiplier. An equality is one side whose slack is zero and whose multiplier is free. Only the sides
that some lane has are listed, and a lane without one holds zeros there.

A soft side may pass its limit by t >= 0, at a cost of wt + vt^2 / 2. Then t and u = w + vt - z are
a second pair, held `listed` places after the first. With w = 0 it needs no barrier: u stays zero.
"""

from math import inf

from ..compiler.jit import step
from ..cones.intervals import is_soft_row
from ..linalg import add_where, fill, fill_where
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, some, splat, sqrt, where
from ..simd.packs import integers

SCRATCH = dict(
    listed=int,
    paired=int,  # twice that if some side is soft
    owner=("sides",),  # integers: the constraint that a side belongs to
    sign=("sides",),
    limit=("sides",),
    side_penalty=("sides",),  # the side's part of `normal_weight`
    miss=("sides",),
    linear=("soft_sides",),  # w, infinite for a hard side
    quadratic=("soft_sides",),  # v
    yielding=("soft_sides",),  # 1 / (u + vt), or 0 for a hard side
    barrier=("pairs",),  # 1 for a pair that has one, else 0
    slack=("pairs",),
    multiplier=("pairs",),
    over_slack=("pairs",),  # reciprocals, and 0 without a barrier
    over_multiplier=("pairs",),
    excess=("pairs",),  # what the step should take off slack * multiplier
    slack_step=("pairs",),
    multiplier_step=("pairs",),
)


@step
def owner_of(w: Block, k: int) -> int:
    return integers(w.owner)[k]


@step
def _soft_count(w: Block) -> int:
    return w.paired - w.listed if w.is_soft else 0


@step
def list_sides(w: Block) -> Lanes:
    """Returns the number of barriers."""
    k, barriers, soft = 0, splat(w, 0.0), False
    for i in range(w.live):
        apart, real = w.lower[i] < w.upper[i], w.row_scale[i] > 0.0
        if w.is_soft:
            apart |= is_soft_row(w, i)
            real &= (w.soft[i] > 0.0) | (w.compliance[i] < inf)
            soft |= some(real & is_soft_row(w, i))
        for sign, limit in ((1.0, w.upper[i]), (-1.0, -w.lower[i])):
            present = real & (limit < inf) & (apart | (sign > 0.0))
            if some(present):
                integers(w.owner)[k], w.sign[k] = i, where(present, sign, 0.0)
                w.limit[k] = where(present, limit, 0.0)
                w.barrier[k] = where(present & apart, 1.0, 0.0)
                k += 1
    w.listed, w.paired = k, 2 * k if soft else k
    for k in range(_soft_count(w)):
        i = owner_of(w, k)
        w.linear[k] = linear = where(w.sign[k] != 0.0, w.soft[i], inf)
        w.quadratic[k] = 1.0 / w.compliance[i]
        w.barrier[w.listed + k] = where((linear > 0.0) & (linear < inf), 1.0, 0.0)
    for k in range(w.paired):
        barriers += w.barrier[k]
    return barriers


@step
def centre(w: Block, lanes: Mask, x_norm: Lanes, product: Lanes) -> None:
    """Give every side a slack of at least `x_norm`, and the same product."""
    for k in range(w.listed):
        i, inside = owner_of(w, k), w.barrier[k] > 0.0
        slack = maximum(w.limit[k] - w.sign[k] * w.value[i], x_norm / w.row_scale[i])
        w.slack[k] = where(lanes, where(inside, slack, 0.0), w.slack[k])
        w.multiplier[k] = where(lanes, where(inside, product / slack, 0.0), w.multiplier[k])
    for k in range(_soft_count(w)):
        linear, quadratic, second = w.linear[k], w.quadratic[k], w.listed + k
        root, soft = sqrt(product * quadratic), linear < inf
        z = minimum(0.5 * (linear + root), w.multiplier[k])  # low enough for u to be positive
        t = where(linear > 0.0, product / (0.5 * linear + root), z / quadratic)
        u = where(linear > 0.0, linear + quadratic * t - z, 0.0)
        w.slack[k] = where(lanes & soft, product / z, w.slack[k])
        w.multiplier[k] = where(lanes & soft, z, w.multiplier[k])
        w.slack[second] = where(lanes, where(soft, t, 0.0), w.slack[second])
        w.multiplier[second] = where(lanes, where(soft, u, 0.0), w.multiplier[second])


@step
def gather(w: Block, lanes: Mask, out: Vector, multipliers: Vector) -> None:
    """The net multiplier of each constraint, from those of its sides."""
    fill_where(lanes, out, 0.0, w.constraints)
    for k in range(w.listed):
        i = owner_of(w, k)
        out[i] = where(lanes & (w.sign[k] != 0.0), out[i] + w.sign[k] * multipliers[k], out[i])


@step
def residuals(w: Block) -> tuple[Lanes, Lanes]:
    """Set `miss`. Returns the largest that its slack does not dwarf, and the sum of products."""
    worst = total = splat(w, 0.0)
    for k in range(w.listed):
        i, slack = owner_of(w, k), w.slack[k]
        miss, total = w.sign[k] * w.value[i] - w.limit[k] + slack, total + slack * w.multiplier[k]
        if _soft_count(w):
            t = w.slack[w.listed + k]
            miss, slack, total = miss - t, slack + t, total + t * w.multiplier[w.listed + k]
        w.miss[k] = miss
        worst = maximum(where(abs(miss) > 1e-3 * slack, abs(miss) * w.row_scale[i], 0.0), worst)
    return worst, total


@step
def _invert_pair(w: Block, k: int) -> Lanes:
    """Returns slack / multiplier."""
    slack, multiplier = w.slack[k], w.multiplier[k]
    w.excess[k] = product = slack * multiplier
    inverse = where(w.barrier[k] > 0.0, 1.0 / product, 0.0)
    w.over_slack[k], w.over_multiplier[k] = multiplier * inverse, slack * inverse
    return slack * (slack * inverse)


@step
def weigh(w: Block, least_compliance: Lanes) -> None:
    """Set `normal_weight`, and the predictor's `excess`."""
    fill(w.normal_weight, 0.0, w.constraints)
    # A constant flag gives hard sides a loop of their own, whose pointers fit in registers.
    _weigh(w, least_compliance, True) if _soft_count(w) else _weigh(w, least_compliance, False)


@step
def _weigh(w: Block, least_compliance: Lanes, soft: bool) -> None:
    for k in range(w.listed):
        i, compliance = owner_of(w, k), _invert_pair(w, k)
        if w.is_soft and soft:
            second = w.listed + k
            _invert_pair(w, second)
            resistance = w.multiplier[second] + w.quadratic[k] * w.slack[second]
            w.yielding[k] = where(w.linear[k] < inf, 1.0 / resistance, 0.0)
            compliance += w.slack[second] * w.yielding[k]
        square = w.row_scale[i] * w.row_scale[i]
        side_penalty = square / (compliance * square + least_compliance)
        w.side_penalty[k] = where(w.sign[k] != 0.0, side_penalty, 0.0)
        w.normal_weight[i] += w.side_penalty[k]


@step
def _gain(w: Block, k: int, soft: bool) -> Lanes:
    """What a side's multiplier must gain, for `miss` and `excess`, if x stays."""
    wanted = w.miss[k] - w.excess[k] * w.over_multiplier[k]
    if w.is_soft and soft:
        wanted += w.barrier[w.listed + k] * w.excess[w.listed + k] * w.yielding[k]
    return w.side_penalty[k] * wanted


@step
def pose(w: Block) -> None:
    """Set `estimate`."""
    fill(w.estimate, 0.0, w.constraints)
    for k in range(w.listed):
        w.estimate[owner_of(w, k)] += w.sign[k] * _gain(w, k, _soft_count(w) > 0)


@step
def _set_steps(w: Block, k: int, slack: Lanes, multiplier: Lanes, loss: Lanes) -> Lanes:
    w.multiplier_step[k], w.slack_step[k] = multiplier, slack
    return maximum(maximum(-multiplier * w.over_multiplier[k], -slack * w.over_slack[k]), loss)


@step
def recover(w: Block) -> Lanes:
    """The steps, from `rate`. Returns the largest share of itself that any of a pair loses."""
    return _recover(w, True) if _soft_count(w) else _recover(w, False)


@step
def _recover(w: Block, soft: bool) -> Lanes:
    loss = splat(w, 0.0)
    for k in range(w.listed):
        dz = _gain(w, k, soft) + w.side_penalty[k] * w.sign[k] * w.rate[owner_of(w, k)]
        loss = _set_steps(w, k, -(w.excess[k] + w.slack[k] * dz) * w.over_multiplier[k], dz, loss)
    for k in range(w.listed if w.is_soft and soft else 0):
        second, dz = w.listed + k, w.multiplier_step[k]
        dt = (w.slack[second] * dz - w.barrier[second] * w.excess[second]) * w.yielding[k]
        loss = _set_steps(w, second, dt, w.barrier[second] * (w.quadratic[k] * dt - dz), loss)
    return loss


@step
def products_after(w: Block, length: Lanes) -> Lanes:
    total = splat(w, 0.0)
    for k in range(w.paired):
        slack = w.slack[k] + length * w.slack_step[k]
        total += slack * (w.multiplier[k] + length * w.multiplier_step[k])
    return total


@step
def correct(w: Block, trust: Lanes, target: Lanes) -> None:
    for k in range(w.paired):
        w.excess[k] += trust * w.slack_step[k] * w.multiplier_step[k] - target


@step
def move(w: Block, lanes: Mask, length: Lanes) -> None:
    add_where(lanes, w.slack, length, w.slack_step, w.paired)
    add_where(lanes, w.multiplier, length, w.multiplier_step, w.paired)


@step
def _is_closing(w: Block, k: int) -> Mask:
    """Whether the last step shrank a slack more than its multiplier.

    This is Tapia's indicator, which no scaling affects.
    """
    return w.slack_step[k] * w.over_slack[k] < w.multiplier_step[k] * w.over_multiplier[k]


@step
def guess_sides(w: Block, lanes: Mask) -> None:
    """Set `side` and `beyond`, for the polish."""
    fill_where(lanes, w.side, 0.0, w.constraints)
    fill_where(lanes, w.beyond, 0.0, w.soft_1)
    for k in range(w.listed):
        i = owner_of(w, k)
        active = where(_is_closing(w, k) & (w.sign[k] * w.z[i] > 0.0), w.sign[k], 0.0)
        held = where(w.barrier[k] > 0.0, active, w.sign[k])
        w.side[i] = where(lanes & (held != 0.0), held, w.side[i])
        if _soft_count(w):
            beyond = (held != 0.0) & (w.linear[k] < inf) & ~_is_closing(w, w.listed + k)
            w.beyond[i] = where(lanes & beyond, 1.0, w.beyond[i])
