"""The backward pass for cones and sparse matrices: the polish's equations, for another right side.

With g the loss's gradient in x, the adjoint u and its multipliers v solve Pu + C'v = g, where u
keeps every active constraint active. They are left in `x` and `z`, and Python forms the gradients.
"""

from math import inf

from ..block.load import load
from ..compiler.jit import step
from ..cones.intervals import in_cone, is_soft_row, slack
from ..cones.l1_rows import first_l1_row, split_l1_multipliers
from ..cones.lorentz import boost, span, tail_dot
from ..contract import codes
from ..iterative.convex_frame import measure, refresh, size_data
from ..kkt.system import add_response, combine_rows
from ..linalg import add_where, copy, fill
from ..simd import Block, Mask, maximum, part, where
from . import faces
from .polish import USUAL, hold, stretch_of

SCRATCH = dict(upstream=("n",))

_REFINEMENTS = 6


@step(inline=False)
def differentiate(w: Block, lanes: Mask) -> None:
    _load_answer(w)
    refresh(w)
    size_data(w)
    x_norm, z_norm, slope = measure(w)
    x_norm, z_norm = where(x_norm > 0.0, x_norm, w.data_x_norm), maximum(z_norm, slope)
    ratio = where(z_norm > 0.0, z_norm, w.data_z_norm) / x_norm
    _find_active_set(w)
    faces.choose(w, lanes, ratio)
    hold(w, 0.0 * ratio + USUAL, ratio)
    fill(w.x, 0.0, w.n)
    fill(w.z, 0.0, w.constraints)
    for _ in range(_REFINEMENTS):
        _refine(w, lanes)
    for j in range(w.job.l1_rows):  # in `z_box` it would be merged with that of a bound
        i = first_l1_row(w) + j
        w.z[i] = where(w.beyond[i] > 0.0, 0.0, w.z[i])
    w.status = where(lanes, codes.SOLVED, w.status)


@step
def _load_answer(w: Block) -> None:
    job = w.job
    load(w, w.upstream, job.upstream_x, job.upstream_x_stride, w.n)
    load(w, w.x, job.found_x, job.found_x_stride, w.n)
    load(w, w.z, job.found_y, job.found_y_stride, job.p)
    load(w, part(w.z, job.p), job.found_z, job.found_z_stride, job.m)
    load(w, part(w.z, job.p + job.m), job.found_z_cone, job.found_z_cone_stride, job.cone_rows)
    load(w, part(w.z, w.rows), job.found_z_box, job.found_z_box_stride, job.bounds)
    split_l1_multipliers(w)


@step
def _find_active_set(w: Block) -> None:
    """Equalities, and whatever has a multiplier."""
    for i in range(w.constraints):
        z, equal = w.z[i], (w.lower[i] == w.upper[i]) & (w.soft[i] > 0.0)
        side = where(z < 0.0, -1.0, where((z > 0.0) | equal, 1.0, 0.0))
        w.side[i] = where(in_cone(w, i), 0.0, side)
        w.beyond[i] = where(is_soft_row(w, i) & (z != 0.0) & (slack(w, i) != 0.0), 1.0, 0.0)


@step
def _refine(w: Block, lanes: Mask) -> None:
    w.structure.rows_times(w, w.value, w.x)
    copy(part(w.value, w.rows), w.x, w.n)
    for i in range(w.constraints):
        w.estimate[i] = w.normal_weight[i] * (w.value[i] - stretch_of(w, i, w.z[i]))
    for k in range(w.cones):
        _pose_cone(w, k)
    w.structure.cost_times(w, w.gradient, w.x)
    combine_rows(w, w.unbalanced, w.z)
    for j in range(w.n):
        w.unbalanced[j] += w.gradient[j] - w.upstream[j]
    w.kkt.respond(w, w.unbalanced)
    add_response(w)
    add_where(lanes, w.x, 1.0, part(w.rate, w.rows), w.n)
    add_where(lanes, w.z, 1.0, w.estimate, w.live)


@step
def _pose_cone(w: Block, k: int) -> None:
    """On a surface Cu has no part across it, and v none along it. Around it, v = weight * Cu."""
    (head, end), surface = span(w, k), w.face[k] == faces.SURFACE
    boost(w.offset, w.z, w.axis, 0.0, 0.0, head, end)
    across = 0.5 * (w.value[head] - tail_dot(w.axis, w.value, head, end))
    along = 0.5 * (w.z[head] + tail_dot(w.axis, w.z, head, end))
    compliance = where(surface, 1.0 / w.normal_weight[head], 0.0)
    slide = where(surface, w.value[head] - across, 0.0)
    for i in range(head, end):
        generator = 1.0 + 0.0 * along if i == head else w.axis[i]
        w.offset[i] = w.value[i] - slide * generator - compliance * w.offset[i]
        w.z[i] -= where(surface & (abs(along) < inf), along * generator, 0.0)
