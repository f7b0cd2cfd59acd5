"""Conjugate gradients on the dual, for definite P (Polyak, 1969).

Invariant: x = -inv(P) (q + C'z), and every multiplier has the sign of a side that exists. The
dual's gradient is then each constraint's violation. Conjugate gradients run on the multipliers that
are not zero. They restart when one reaches zero, and when those that would leave zero have a larger
gradient than all the others (the proportioning of Dostal, 1997). Only P is factored.
"""

from math import inf

from ..block.pace import count_iteration
from ..compiler.jit import step
from ..cones.intervals import limit_of
from ..contract.layout import Layout
from ..contract.tolerances import ROUND_OFF
from ..kkt.system import combine_rows, extend_to_rows
from ..linalg import (
    add_where,
    copy,
    copy_where,
    dot,
    fill,
    lower_times,
    lower_transposed_times,
    max_product,
)
from ..projection.steps import clip
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, some, splat, where
from ..structure.convexity import invert_if_definite
from ..verdicts.verify import residual
from . import convex_frame
from .convex_frame import accept, admit, conclude, measure, refresh, size_data, take_warm_start
from .purify import seek_certificate

LAYOUT = Layout(
    "dual_cg",
    parts=convex_frame.PARTS,
    matrices=dict(
        **convex_frame.MATRICES,
        J=("n", "n"),  # J'J inverts P
        metric=("constraints",),  # 1 / the diagonal of the dual's Hessian: the preconditioner
    ),
    scratch=dict(
        **convex_frame.SCRATCH,
        image=("n",),
        miss=("constraints",),  # the dual's projected gradient
        direction=("constraints",),
    ),
)

#: Each round starts from residuals computed afresh. The first aims for this share of `tol`, and
#: each later one for this share of the last aim.
_ROUNDS, _FIRST_AIM, _CLOSER = 6, 1e-4, 0.1
#: A lane that is not converging has its multipliers purified once in this many iterations.
_PATIENCE = 64
#: A direction is purified when its curvature is below this share of its length.
_NEARLY_FLAT, _RULED_OUT = 1e-6, 3.0


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost:
        w.definite = where(invert_if_definite(w, w.J), 1.0, 0.0)
    if new_cost or new_rows:
        _precondition(w)
    lanes = admit(w, w.definite > 0.0)
    take_warm_start(w, lanes)
    size_data(w)
    fill(w.x, 0.0, w.n)
    refresh(w)
    noise, x_norm, z_norm = _FIRST_AIM * w.job.tol, splat(w, 0.0), splat(w, 0.0)
    for done in range(_ROUNDS):
        _restore_invariant(w, lanes)
        x_size, z_size, _ = measure(w)
        x_norm, z_norm = maximum(x_size, x_norm), maximum(z_size, z_norm)
        lanes = _iterate(w, lanes, maximum(noise, ROUND_OFF))
        lanes &= ~accept(w, lanes, lanes & (done < 2), x_norm, z_norm)
        if not some(lanes):
            break
        noise *= _CLOSER
    conclude(w)


@step(inline=False)
def _precondition(w: Block) -> None:
    for i in range(w.rows):
        length = _halve(w, w.C[i])
        w.metric[i] = where(length > 0.0, 1.0 / length, 0.0)
    for j in range(w.n):
        length = splat(w, 0.0)
        for i in range(j, w.n):
            length += w.J[i, j] * w.J[i, j]
        w.metric[w.rows + j] = 1.0 / length


@step(inline=False)
def _halve(w: Block, v: Vector) -> Lanes:
    """Set `image` to Jv. Returns its squared length."""
    lower_times(w.image, w.J, v, w.n)
    return dot(w.image, w.image, w.n)


@step(inline=False)
def _set_rate(w: Block, v: Vector) -> Lanes:
    """Set `rate` to C inv(P) v. Returns v' inv(P) v."""
    curve = _halve(w, v)
    lower_transposed_times(part(w.rate, w.rows), w.J, w.image, w.n)
    extend_to_rows(w, w.rate)
    return curve


@step
def _restore_invariant(w: Block, lanes: Mask) -> None:
    """Correct an evaluated `x`, so that no error in inv(P) and no drift outlasts a round."""
    for j in range(w.n):
        w.work_1[j] = residual(w, j)
    _set_rate(w, w.work_1)
    _advance(w, lanes, splat(w, 1.0))


@step
def _iterate(w: Block, running: Mask, noise: float) -> Mask:
    """Returns the lanes where no constraint is missed by more than `noise` times the size of x."""
    converged, blocked, before, x_norm = running & False, running, splat(w, 1.0), splat(w, 0.0)
    done = 0
    while True:
        x_norm = maximum(max_product(part(w.value, w.rows), part(w.row_scale, w.rows), w.n), x_norm)
        held, wanting, worst = _survey(w)
        converged |= running & (worst <= noise * x_norm)
        running = count_iteration(w, running & ~converged)
        if not some(running):
            return converged
        widen = wanting > held
        norm = held + where(widen, wanting, 0.0)
        size = _conjugate(w, widen, where(blocked | widen, 0.0, norm / before))
        combine_rows(w, w.work_1, w.direction)
        curve, before = _set_rate(w, w.work_1), norm
        flat = running & (curve <= _NEARLY_FLAT * size)
        if some(flat):
            copy(w.guess, w.direction, w.constraints)
            running &= ~seek_certificate(w, flat, _RULED_OUT * w.data_x_norm)
            combine_rows(w, w.work_1, w.direction)  # purifying overwrote `rate`
            _set_rate(w, w.work_1)
        best, room = dot(w.direction, w.miss, w.live) / curve, splat(w, inf)
        for i in range(w.live):
            room = minimum(_time_to_zero(w, i), room)
        length, blocked = minimum(best, room), room <= best
        running &= abs(length) < inf
        for i in range(w.live):
            z = where(_time_to_zero(w, i) <= length, 0.0, w.z[i] + length * w.direction[i])
            w.z[i] = where(running, z, w.z[i])
        _advance(w, running, length)
        done += 1
        if done % _PATIENCE == 0:
            copy(w.guess, w.z, w.constraints)
            running &= ~seek_certificate(w, running, _RULED_OUT * w.data_x_norm)


@step
def _survey(w: Block) -> tuple[Lanes, Lanes, Lanes]:
    """Set `miss`. Returns its squared norms where z is not zero and where it is, and its size."""
    held = wanting = worst = splat(w, 0.0)
    for i in range(w.live):
        value, idle = w.value[i], _is_idle(w, i)
        w.miss[i] = miss = value - where(w.z[i] == 0.0, clip(w, i, value), limit_of(w, i, w.z[i]))
        square = miss * miss * w.metric[i]
        held, wanting = held + where(idle, 0.0, square), wanting + where(idle, square, 0.0)
        worst = maximum(abs(miss) * w.row_scale[i], worst)
    return held, wanting, worst


@step
def _is_idle(w: Block, i: int) -> Mask:
    return (w.z[i] == 0.0) & (w.lower[i] < w.upper[i])


@step
def _conjugate(w: Block, widen: Mask, carried: Lanes) -> Lanes:
    """Set `direction`, with a `carried` share of the last. Returns its squared length."""
    size = splat(w, 0.0)
    for i in range(w.live):
        rate = w.miss[i] * w.metric[i] + where(carried > 0.0, carried * w.direction[i], 0.0)
        w.direction[i] = rate = where(widen | ~_is_idle(w, i), rate, 0.0)
        size += where(rate != 0.0, rate * rate / w.metric[i], 0.0)
    fill(part(w.direction, w.live), 0.0, w.constraints - w.live)
    return size


@step
def _time_to_zero(w: Block, i: int) -> Lanes:
    shrinks = (w.z[i] * w.direction[i] < 0.0) & (w.lower[i] < w.upper[i])
    return where(shrinks, -w.z[i] / w.direction[i], inf)


@step
def _advance(w: Block, lanes: Mask, length: Lanes) -> None:
    add_where(lanes, w.value, -length, w.rate, w.constraints)
    copy_where(lanes, w.x, part(w.value, w.rows), w.n)
