"""Telling a saddle point from a local minimum, and leaving it. Width 1 only.

A stationary point is a local minimum if no feasible direction of zero slope curves down. Those
directions are a cone: along the constraints that have a multiplier, and along or off the "weak"
ones that are met without one. The lowest curvature in it is an eigenvector's on one of its faces,
so the faces are searched. That is NP-hard in the number of weak constraints, hence the budget.
"""

from math import inf

from .. import linalg
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import CERTIFICATE, CONVEX, ROUND_OFF, WEAK
from ..deadline import out_of_time
from ..linalg import (
    absolute_dot,
    add_multiple,
    copy,
    dot,
    factor,
    fill,
    largest,
    max_product,
    max_ratio,
    rescale,
    set_abs,
    set_product,
    times,
)
from ..linalg.matrices import set_identity
from ..linalg.orthogonal import householder
from ..simd import Block, Lanes, Vector, maximum, minimum, sqrt
from ..verdicts.verify import proves_unbounded

SCRATCH = dict(
    # All in scaled variables.
    face=("n", "n"),  # orthonormal rows
    reduced=("n", "n"),
    pivoted=("n", "n"),
    role=("constraints",),
    outward=("constraints",),  # 1 or -1 for a weak constraint met at its upper or lower side
    trail=("constraints",),  # the weak constraints decided so far, in order
    down=("n",),
    mode=("n",),
    normal=("n",),
    ray=("n",),
    reciprocal=("n",),
)

_SLACK, _HELD, _OPEN, _NEVER_HELD = 0.0, 1.0, 2.0, 3.0
#: The most faces to look at, for a small problem. Large ones get fewer.
_FACES = 4096


@step(inline=False)
def leave_saddle(w: Block) -> bool:
    """Give stationary `x` its status, or move it down a direction that curves down.

    Returns whether it moved. Call `evaluate` first.
    """
    _assign_roles(w)
    w.status = codes.LOCAL_MINIMUM
    if not _search_faces(w):
        return False
    w.status = codes.NUMERICAL_ERROR
    if not count_iteration(w, True):
        return False
    length = inf
    for i in range(w.live):
        rate = _rate(w, i)
        if w.role[i] != _HELD and abs(rate) > CERTIFICATE:
            room = (w.upper[i] if rate > 0.0 else w.lower[i]) - w.value[i]
            length = minimum(maximum(0.0, room * w.row_scale[i] / rate), length)
    if length == inf:
        report_ray(w, w.down, w.col_scale, False)
        return False
    if length > 0.0 and not _lowers_cost(w, length):
        w.status = codes.LOCAL_MINIMUM
        return False
    for j in range(w.n):
        w.x[j] += length * w.down[j] * w.col_scale[j]
    return True


@step
def _lowers_cost(w: Block, length: float) -> bool:
    """A multiplier that was taken for zero can still outweigh a curvature as faint as itself."""
    move, bend = w.work_1, w.work_2
    set_product(move, w.down, w.col_scale, w.n)
    times(bend, w.P, move, w.n, w.n)
    return dot(w.gradient, move, w.n) < -0.25 * dot(move, bend, w.n) * length


@step(inline=False)
def report_ray(w: Block, direction: Vector, scale: Vector, convex: bool) -> bool:
    """If a scaled direction from feasible `x` is a ray, once rid of round-off, say so."""
    size, ray = largest(direction, w.n), w.ray
    for noise in (10.0 * ROUND_OFF, CERTIFICATE, 0.0):
        for j in range(w.n):
            ray[j] = direction[j] / size * scale[j] if abs(direction[j]) > noise * size else 0.0
        if proves_unbounded(w, ray, convex):
            copy(w.x, ray, w.n)
            w.status = codes.UNBOUNDED
            return True
    return False


@step
def gradient_scale(w: Block) -> Lanes:
    """The largest scaled size of the terms of an entry of Px + q."""
    set_abs(w.work_1, w.x, w.n)
    for j in range(w.n):
        w.work_2[j] = abs(w.q[j]) + absolute_dot(w.P[j], w.work_1, w.n)
    return max_product(w.work_2, w.col_scale, w.n)


@step
def _assign_roles(w: Block) -> None:
    size, terms = max_ratio(w.x, w.col_scale, w.n), gradient_scale(w)
    for i in range(w.live):
        at_upper = (w.upper[i] - w.value[i]) * w.row_scale[i] <= WEAK * size
        at_lower = (w.value[i] - w.lower[i]) * w.row_scale[i] <= WEAK * size
        strong = (at_upper and at_lower) or abs(w.z[i]) > WEAK * terms * w.row_scale[i]
        w.role[i] = _HELD if strong else _OPEN if at_upper or at_lower else _SLACK
        w.role[i] = w.role[i] if w.row_scale[i] > 0.0 else _SLACK
        w.outward[i] = 1.0 if at_upper else -1.0


@step
def _search_faces(w: Block) -> bool:
    """Depth first: hold the weak constraint most in the way, and later try never holding it."""
    depth = 0
    for _ in range(w.n + 2 + _FACES * 1000 // (1000 + w.n * w.n * w.n // 8)):
        if out_of_time(w):
            w.status = codes.TIME_LIMIT
            return False
        inward, branch = _point_inward(w) if _curves_down(w, _span_face(w)) else (False, -1)
        if inward:
            return True
        if branch >= 0:
            w.role[branch], w.trail[depth] = _HELD, branch
            depth += 1
            continue
        while depth and w.role[int(w.trail[depth - 1])] == _NEVER_HELD:
            depth -= 1
            w.role[int(w.trail[depth])] = _OPEN
        if not depth:
            break
        w.role[int(w.trail[depth - 1])] = _NEVER_HELD
    return False


@step(inline=False)
def _rate(w: Block, i: int) -> float:
    """Of constraint i along `down`. Sets its `normal`."""
    for j in range(w.n):
        entry = w.C[i, j] if i < w.rows else 1.0 if i - w.rows == j else 0.0
        w.normal[j] = entry * w.col_scale[j] * w.row_scale[i]
    return dot(w.normal, w.down, w.n)


@step
def _span_face(w: Block) -> int:
    """Make the first rows of `face` span the held constraints' null space. Returns how many.

    For each, a reflection leaves only the last row with a part along its normal, if any has one.
    """
    set_identity(w.face, w.n)
    size, v, image = w.n, w.work_1, w.work_2
    for i in range(w.live):
        if w.role[i] == _HELD and size:
            _rate(w, i)
            times(v, w.face, w.normal, size, w.n)
            gain, entry = householder(v, size - 1, size)
            if abs(entry) > CERTIFICATE:
                linalg.transposed_times(image, w.face, v, size, w.n)
                for k in range(size):
                    add_multiple(w.face[k], -gain * v[k], image, w.n)
                size -= 1
    return size


@step
def _curves_down(w: Block, size: int) -> bool:
    """Whether the face has negative curvature. If so `down` is close to its lowest eigenvector."""
    high = _reduce(w, size)
    low = CONVEX * high / w.n
    if _definite_with(w, low, size):
        return False
    for _ in range(24):
        middle = sqrt(low * high)
        low, high = (low, middle) if _definite_with(w, middle, size) else (middle, high)
    _definite_with(w, high, size)
    for k in range(size):
        w.mode[k] = 1.0 / sqrt(k + 1.5)  # no special direction
    for _ in range(6):  # inverse iteration
        linalg.substitute_forward(w.mode, w.pivoted, w.reciprocal, size)
        linalg.substitute_back(w.mode, w.pivoted, w.reciprocal, size)
        rescale(w.mode, 1.0 / largest(w.mode, size), size)
    linalg.transposed_times(w.down, w.face, w.mode, size, w.n)
    return True


@step
def _reduce(w: Block, size: int) -> float:
    """Set `reduced` to the face's Hessian. Returns a bound on the eigenvalues of the whole one."""
    for a in range(size):
        set_product(w.work_1, w.face[a], w.col_scale, w.n)
        times(w.work_2, w.P, w.work_1, w.n, w.n)
        set_product(w.work_2, w.work_2, w.col_scale, w.n)
        times(w.reduced[a], w.face, w.work_2, size, w.n)
    bound = 0.0
    for j in range(w.n):
        bound = maximum(w.col_scale[j] * absolute_dot(w.P[j], w.col_scale, w.n), bound)
    return 2.0 * bound


@step(inline=False)
def _definite_with(w: Block, shift: float, size: int) -> bool:
    fill(w.work_1, shift, size)
    return factor(w, w.pivoted, w.reciprocal, w.reduced, w.work_1, w.work_2, size) == size


@step
def _point_inward(w: Block) -> tuple[bool, int]:
    """Give `down` the sign that leaves the cone by less. Returns whether it then stays in it.

    Also returns the open constraint that is most in its way, or -1.
    """
    forward, backward, leaving = 0.0, 0.0, w.wide_1
    for i in range(w.live):
        if w.role[i] >= _OPEN:
            leaving[i] = w.outward[i] * _rate(w, i)
            forward, backward = maximum(leaving[i], forward), maximum(-leaving[i], backward)
    sign, worst, found = -1.0 if backward < forward else 1.0, -inf, -1
    rescale(w.down, sign, w.n)
    for i in range(w.live):
        if w.role[i] == _OPEN and sign * leaving[i] > worst:
            worst, found = sign * leaving[i], i
    return minimum(forward, backward) <= CERTIFICATE, found
