"""The cones' part of the central path, with the steps of `sides`.

Each cone is `value + s = apex`, with s and its multiplier z inside K. The scaling of Nesterov and
Todd is the boost B for which Bz = c inv(B) s, with c^2 = det z / det s. Then W = c inv(B)^2, and

    Bz o (B dz / c + inv(B) ds) = -excess

where o is the Jordan product (Vandenberghe, "The CVXOPT linear and quadratic cone program
solvers", 2010). Where a cone cannot bind, s and z stay at (1, 0) and count for nothing.
"""

from ..compiler.jit import step
from ..cones.lorentz import boost, cone_dot, set_axis, span, tail_dot, tail_norm
from ..cones.second_order import set_inset
from ..contract.tolerances import UNIT_ROUND_OFF
from ..kkt.system import set_cone_weight
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, splat, sqrt, where

SCRATCH = dict(
    cone_slack=("cone_rows_end",),
    cone_multiplier=("cone_rows_end",),
    cone_multiplier_step=("cone_rows_end",),
    cone_miss=("cone_rows_end",),
    scaled_point=("cone_rows_end",),  # Bz
    scaled_excess=("cone_rows_end",),  # over Bz, by the Jordan product
    scaled_slack_step=("cone_rows_end",),  # inv(B) ds
    scaled_multiplier_step=("cone_rows_end",),  # B dz
    slack_det=("cones",),
    multiplier_det=("cones",),
    rotation=("cones",),  # B multiplies by this along (1, axis)
    over_rotation=("cones",),
    over_ratio=("cones",),  # 1 / c
    over_det=("cones",),  # of z
)

#: A first slack's head passes its tail by this share, up to this many times the size of x. A cone
#: that is larger still looks flat from there.
_WELL_INSIDE, _FLAT_BEYOND = 0.1, 10.0


@step
def count_barriers(w: Block) -> Lanes:
    barriers = splat(w, 0.0)
    for k in range(w.cones):
        barriers += w.binding[k]
    return barriers


@step
def _det(v: Vector, head: int, end: int) -> Lanes:
    square = v[head] * v[head]
    return maximum(square - tail_dot(v, v, head, end), UNIT_ROUND_OFF * square)


@step
def centre(w: Block, lanes: Mask, x_norm: Lanes, product: Lanes) -> None:
    """Lift s into K, and make z = product / s."""
    s = w.inset
    for k in range(w.cones):
        (head, end), binding = set_inset(w, k), w.binding[k] > 0.0
        tail, reach = tail_norm(s, head, end), x_norm / w.row_scale[head]
        lowest = tail + reach + minimum(_WELL_INSIDE * tail, _FLAT_BEYOND * reach)
        s[head] = where(binding, maximum(s[head], lowest), 1.0)
        share = where(binding, product / _det(s, head, end), 1.0)
        for i in range(head, end):
            z = share * s[i] if i == head else -share * s[i]
            w.cone_slack[i] = where(lanes, s[i], w.cone_slack[i])
            w.cone_multiplier[i] = where(lanes, z, w.cone_multiplier[i])


@step
def gather(w: Block, lanes: Mask, out: Vector, multipliers: Vector) -> None:
    for k in range(w.cones):
        (head, end), taken = span(w, k), lanes & (w.binding[k] > 0.0)
        for i in range(head, end):
            out[i] = where(taken, multipliers[i], out[i])


@step
def residuals(w: Block) -> tuple[Lanes, Lanes]:
    worst = total = splat(w, 0.0)
    s, z = w.cone_slack, w.cone_multiplier
    for k in range(w.cones):
        (head, end), most = set_inset(w, k), splat(w, 0.0)
        w.slack_det[k], w.multiplier_det[k] = _det(s, head, end), _det(z, head, end)
        for i in range(head, end):
            w.cone_miss[i] = s[i] - w.inset[i]
            most = maximum(abs(w.cone_miss[i]), most)
        visible = most * s[head] > 1e-3 * w.slack_det[k]
        worst = maximum(where(visible, most * w.row_scale[head], 0.0), worst)
        total += w.binding[k] * cone_dot(s, z, head, end)
    return worst, total


@step
def weigh(w: Block) -> None:
    """With s and z scaled to a determinant of 1, B takes (1, 0) to a multiple of s + Jz."""
    s, z = w.cone_slack, w.cone_multiplier
    for k in range(w.cones):
        head, end = span(w, k)
        s_root, z_root = sqrt(w.slack_det[k]), sqrt(w.multiplier_det[k])
        over_s, over_z = 1.0 / s_root, 1.0 / z_root
        for i in range(head + 1, end):
            w.axis[i] = over_s * s[i] - over_z * z[i]
        reach = over_s * s[head] + over_z * z[head] + set_axis(w.axis, w.axis, 1.0, head, end)
        root = sqrt(2.0 + 2.0 * maximum(cone_dot(s, z, head, end) * over_s * over_z, 1.0))
        w.rotation[k], w.over_rotation[k] = rotation, over_rotation = reach / root, root / reach
        w.over_ratio[k], w.over_det[k] = s_root * over_z, over_z * over_z
        set_cone_weight(w, k, w.binding[k] * z_root * over_s, rotation * rotation)
        boost(w.scaled_point, z, w.axis, over_rotation, rotation, head, end)
        for i in range(head, end):
            w.scaled_excess[i] = w.scaled_point[i] * w.over_ratio[k]


@step
def pose(w: Block) -> None:
    """offset = miss - B scaled_excess"""
    for k in range(w.cones):
        head, end = span(w, k)
        boost(w.offset, w.scaled_excess, w.axis, w.over_rotation[k], w.rotation[k], head, end)
        for i in range(head, end):
            w.offset[i] = w.cone_miss[i] - w.offset[i]


@step
def _loss(w: Block, k: int, step: Vector, scale: Lanes) -> Lanes:
    """1 / the length at which Bz + scale * step leaves K: a root of its determinant."""
    (head, end), point = span(w, k), w.scaled_point
    mixed = (point[head] * step[head] - tail_dot(point, step, head, end)) * w.over_det[k]
    own = (step[head] * step[head] - tail_dot(step, step, head, end)) * w.over_det[k]
    return scale * (sqrt(maximum(mixed * mixed - own, 0.0)) - mixed)


@step
def recover(w: Block) -> Lanes:
    loss, dz, ds = splat(w, 0.0), w.scaled_multiplier_step, w.scaled_slack_step
    for k in range(w.cones):
        head, end = span(w, k)
        for i in range(head, end):
            ds[i] = w.rate[i] + w.offset[i]
        boost(ds, ds, w.axis, w.rotation[k], w.over_rotation[k], head, end)
        for i in range(head, end):
            dz[i], ds[i] = w.normal_weight[head] * ds[i], -(ds[i] + w.scaled_excess[i])
        most = maximum(_loss(w, k, dz, 1.0), _loss(w, k, ds, w.normal_weight[head]))
        loss = maximum(most, loss)
    return loss


@step
def products_after(w: Block, length: Lanes) -> Lanes:
    total = splat(w, 0.0)
    for k in range(w.cones):
        (head, end), product = span(w, k), splat(w, 0.0)
        for i in range(head, end):
            slack = w.scaled_point[i] * w.over_ratio[k] + length * w.scaled_slack_step[i]
            product += slack * (w.scaled_point[i] + length * w.scaled_multiplier_step[i])
        total += where(w.binding[k] > 0.0, product, 0.0)
    return total


@step
def correct(w: Block, trust: Lanes, target: Lanes) -> None:
    """Add (trust * ds o dz - (target, 0)) / Bz to `scaled_excess`."""
    ds, dz, point = w.scaled_slack_step, w.scaled_multiplier_step, w.scaled_point
    for k in range(w.cones):
        head, end = span(w, k)
        top = trust * cone_dot(ds, dz, head, end) - target
        mixed = ds[head] * tail_dot(point, dz, head, end) + dz[head] * tail_dot(
            point, ds, head, end
        )
        first, over_head = (point[head] * top - trust * mixed) * w.over_det[k], 1.0 / point[head]
        w.scaled_excess[head] += first
        for i in range(head + 1, end):
            product = trust * (ds[head] * dz[i] + dz[head] * ds[i])
            w.scaled_excess[i] += (product - first * point[i]) * over_head


@step
def move(w: Block, lanes: Mask, length: Lanes) -> None:
    s, z, dz = w.cone_slack, w.cone_multiplier, w.cone_multiplier_step
    for k in range(w.cones):
        (head, end), moving = span(w, k), lanes & (w.binding[k] > 0.0)
        boost(dz, w.scaled_multiplier_step, w.axis, w.rotation[k], w.over_rotation[k], head, end)
        for i in range(head, end):
            s[i] = where(moving, s[i] - length * (w.cone_miss[i] + w.rate[i]), s[i])
            z[i] = where(moving, z[i] + length * dz[i], z[i])
