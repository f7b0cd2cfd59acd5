"""Second-order cones beside intervals: `apex` - `value` lies in K, for the rows of G_cone.

Each step adds the cones' part to that of `intervals`. A cone's rows are in the same units, so they
are judged together, by length. Every test is written so that NaN fails it.
"""

from math import inf

from ..block.load import load_through
from ..block.store import store_vector
from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import MARGIN, NOISE_SHARE, ORDINARY, ROUND_OFF
from ..linalg import max_product
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, splat, sqrt, where
from . import intervals
from .intervals import add_penalties, find_empty, in_cone, precision
from .lorentz import cone_dot, cone_norm, span, tail_dot, tail_norm

__all__ = ["add_penalties", "find_empty", "precision"]

MATRICES = dict(constant=("cones",))  # 1 where all its rows are zero
SCRATCH = dict(
    **intervals.SCRATCH,
    apex=("cone_rows_end",),  # h_cone
    binding=("cones",),  # 0 where no x can leave the cone, else 1
    inset=("cone_rows_end",),  # apex - value
)


@step
def pool(w: Block, sizes: Vector) -> None:
    for k in range(w.cones):
        (head, end), total = span(w, k), splat(w, 0.0)
        for i in range(head, end):
            total += sizes[i]
        for i in range(head, end):
            sizes[i] = total


@step
def share_scales(w: Block) -> None:
    """The rows of a cone all take the scale of the longest."""
    for k in range(w.cones):
        (head, end), least = span(w, k), splat(w, inf)
        for i in range(head, end):
            least = minimum(where(w.row_scale[i] > 0.0, w.row_scale[i], inf), least)
        w.constant[k] = where(least < inf, 0.0, 1.0)
        for i in range(head, end):
            w.row_scale[i] = where(least < inf, least, 1.0)


@step
def load_limits(w: Block, first: bool) -> None:
    job, start = w.job, w.job.p + w.job.m
    intervals.load_limits(w, first)
    if w.cones:
        apex = part(w.apex, start)
        load_through(w, apex, job.h_cone, job.h_cone_stride, job.cone_rows, intervals.unlimited)
    for i in range(start, start + job.cone_rows):
        w.lower[i], w.upper[i] = -inf, inf
    for k in range(w.cones):
        head, end = span(w, k)
        idle = (w.constant[k] > 0.0) & (w.apex[head] >= tail_norm(w.apex, head, end))
        w.binding[k] = where(idle | (w.apex[head] == inf), 0.0, 1.0)


@step
def store_multipliers(w: Block) -> None:
    intervals.store_multipliers(w)
    store_vector(w, part(w.z, w.job.p + w.job.m), w.job.z_cone, w.job.cone_rows)


@step
def set_inset(w: Block, k: int) -> tuple[int, int]:
    """For cone k, whose span it returns. One that cannot bind is given a point inside."""
    (head, end), binding = span(w, k), w.binding[k] > 0.0
    for i in range(head, end):
        w.inset[i] = where(binding, w.apex[i] - w.value[i], 1.0 if i == head else 0.0)
    return head, end


@step
def _is_inside(v: Vector, head: int, end: int) -> Mask:
    return tail_norm(v, head, end) <= v[head] + ROUND_OFF * v[head]


@step
def _miss(w: Block, head: int, end: int) -> Lanes:
    """How far `inset` is from the face of K that is orthogonal to z: K, a ray, or the tip."""
    s, z = w.inset, w.z
    on_surface = tail_norm(z, head, end) >= z[head] - ROUND_OFF * z[head]
    along = (s[head] * z[head] - tail_dot(s, z, head, end)) / cone_dot(z, z, head, end)
    along = where(on_surface, maximum(along, 0.0), 0.0)
    squares = (s[head] - along * z[head]) * (s[head] - along * z[head])
    for i in range(head + 1, end):
        squares += (s[i] + along * z[i]) * (s[i] + along * z[i])
    miss = where(z[head] == 0.0, tail_norm(s, head, end) - s[head], sqrt(squares))
    return where(_is_inside(z, head, end), miss, inf)


@step
def _rounding(w: Block, k: int, head: int, end: int) -> Lanes:
    return where(w.binding[k] > 0.0, ROUND_OFF * cone_norm(w.apex, head, end), 0.0)


@step
def is_met(w: Block, sizes: Vector, tol: Lanes, most: float) -> Mask:
    passed = intervals.is_met(w, sizes, tol, most)
    for k in range(w.cones):
        head, end = set_inset(w, k)
        allowed = minimum(tol * cone_norm(sizes, head, end), most)
        passed &= _miss(w, head, end) <= allowed + _rounding(w, k, head, end)
    return passed


@step
def complementarity(w: Block) -> tuple[Lanes, Lanes, Lanes]:
    gap, error, paid = intervals.complementarity(w)
    for k in range(w.cones):
        head, end = set_inset(w, k)
        product, inexact = abs(cone_dot(w.z, w.inset, head, end)), precision(w, head) > 0.0
        noise = (1.0 if inexact else NOISE_SHARE) * cone_norm(w.value_size, head, end)
        gap += maximum(product - w.z[head] * (noise + _rounding(w, k, head, end)), 0.0)
        error += where(inexact, 0.0, product)
    return gap, error, paid


@step
def support(w: Block, z: Vector) -> tuple[Lanes, Lanes, Lanes]:
    total, terms, margins = intervals.support(w, z)
    for k in range(w.cones):
        head, end = span(w, k)
        used, size = z[head] != 0.0, cone_norm(w.apex, head, end)
        least = w.job.tol * minimum(size, ORDINARY) + 4.0 * precision(w, head) * size
        margin = ROUND_OFF * size + MARGIN * maximum(cone_norm(w.value_size, head, end), least)
        total += where(used, cone_dot(z, w.apex, head, end), 0.0)
        total = where(_is_inside(z, head, end), total, inf)
        terms += where(used, z[head] * size, 0.0)
        margins += where(used, z[head] * margin, 0.0)
    return total, terms, margins


@step
def recession(w: Block, rates: Vector, noise: Vector) -> tuple[Mask, Lanes, Lanes]:
    """-rates must be in K, or zero.

    The surface curves, so round-off there hides a sideways move of its root. Such a ray must also
    descend by more than that move could.
    """
    passed, slope, curve = intervals.recession(w, rates, noise)
    grazes = passed & False
    for k in range(w.cones):
        head, end = span(w, k)
        depth, blur = -rates[head] - tail_norm(rates, head, end), cone_norm(noise, head, end)
        still = (w.binding[k] == 0.0) | (cone_norm(rates, head, end) <= blur)
        passed &= still | (depth >= ROUND_OFF * rates[head])
        grazes |= ~still & (depth <= blur)
    size = max_product(part(rates, w.rows), part(w.row_scale, w.rows), w.n)
    hidden = 10.0 * ROUND_OFF**0.5 * size * max_product(w.q, w.col_scale, w.n)
    return passed, slope + where(grazes, hidden, 0.0), curve


@step
def nearest_boundary(w: Block, i: int) -> Lanes:
    return w.apex[i] if in_cone(w, i) else intervals.nearest_boundary(w, i)


@step
def room_at_zero(w: Block, k: int) -> Lanes:
    """How far inside cone k the point x = 0 is, as a limit would say for an interval."""
    head, end = span(w, k)
    return where(w.binding[k] > 0.0, w.apex[head] - tail_norm(w.apex, head, end), inf)


@step
def suggested_size(w: Block, far: Mask) -> Lanes:
    size = intervals.suggested_size(w, far)
    for k in range(w.cones):
        (head, _), room = span(w, k), room_at_zero(w, k)
        counts = (room < 0.0) | (w.z[head] > 0.0)
        size = maximum(where(counts, abs(room) * w.row_scale[head], 0.0), size)
    return size


@step
def find_invalid(w: Block) -> Lanes:
    """Only the head of h_cone may be infinite, and only upwards."""
    cause = intervals.find_invalid(w)
    for k in range(w.cones):
        head, end = span(w, k)
        for i in range(head, end):
            valid = w.apex[i] > -inf if i == head else abs(w.apex[i]) < inf
            cause = where(valid, cause, codes.BAD_LIMIT + codes.CAUSE_KINDS * i)
    return cause


@step
def largest_limit(w: Block, i: int) -> Lanes:
    if in_cone(w, i):
        return where(w.apex[i] < inf, abs(w.apex[i]), 0.0)
    return intervals.largest_limit(w, i)
