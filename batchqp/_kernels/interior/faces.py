"""The cones' part of the polish. Each is held inside K, on its surface or at its tip.

Optimal s and z are the two parts of y = z - ratio * s in Moreau's decomposition: z is its
projection on K, for any positive ratio. The polish is Newton's method on that equation.
"""

from ..compiler.jit import step
from ..cones.lorentz import set_axis, span, tail_dot, tail_norm
from ..cones.second_order import set_inset
from ..contract.tolerances import ROUND_OFF
from ..kkt.system import set_cone_weight
from ..simd import Block, Lanes, Mask, maximum, minimum, splat, where

SCRATCH = dict(face=("cones",), moreau=("cone_rows_end",))  # y
INSIDE, SURFACE, TIP = 0.0, 1.0, 2.0

#: The surface's curvature is at least this share of the penalty across it.
_FLATTEST = 1e-12
#: A depth below this share of the radius is round-off, which that penalty would magnify.
_NOISE = 0.25 * ROUND_OFF


@step
def _decompose(w: Block, k: int, ratio: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Set y. Returns the length of its tail plus its head and less it, and the cone's own ratio.

    Near the surface of a huge cone that sum cancels, so it is found from the depth of s.
    """
    (head, end), s, z = set_inset(w, k), w.inset, w.z
    ratio = ratio * w.row_scale[head] * w.row_scale[head]
    for i in range(head, end):
        w.moreau[i] = z[i] - ratio * s[i]
    length, radius = tail_norm(w.moreau, head, end), tail_norm(s, head, end)
    depth = where(abs(s[head] - radius) < _NOISE * radius, 0.0, s[head] - radius)
    squares = tail_dot(z, z, head, end) - 2.0 * ratio * tail_dot(z, s, head, end)
    longer = where(length > 0.0, squares / (length + ratio * radius), -ratio * radius)
    return z[head] + longer - ratio * depth, length - w.moreau[head], ratio


@step(inline=False)
def choose(w: Block, lanes: Mask, ratio: Lanes) -> Mask:
    """Set `face` from y. Returns the lanes where one changed."""
    changed = lanes & False
    for k in range(w.cones):
        plus, minus, _ = _decompose(w, k, ratio)
        face = where(minus < 0.0, TIP, where(plus > 0.0, SURFACE, INSIDE))
        changed |= lanes & (face != w.face[k])
        w.face[k] = where(lanes, face, w.face[k])
    return changed


@step
def curved(w: Block) -> Mask:
    """The lanes whose equations are not linear."""
    found = splat(w, 0.0) > 0.0
    for k in range(w.cones):
        found |= w.face[k] == SURFACE
    return found


@step
def weigh(w: Block, level: Lanes, ratio: Lanes) -> None:
    """A penalty of `level` holds a tip, or acts across a surface. Around that it is |z| / |s|."""
    for k in range(w.cones):
        (head, end), (plus, minus, own) = span(w, k), _decompose(w, k, ratio)
        set_axis(w.axis, w.moreau, -1.0, head, end)
        bend = maximum(minimum(plus / abs(minus), level), _FLATTEST * level)
        surface = w.face[k] == SURFACE
        weight = where(surface, bend, where(w.face[k] == TIP, level, 0.0))
        set_cone_weight(w, k, weight * own, where(surface, level / bend, 1.0))


@step(inline=False)
def settle(w: Block, lanes: Mask, ratio: Lanes) -> None:
    """Put z on its face, and set `offset` to how far s is from its own."""
    for k in range(w.cones):
        (head, end), (plus, _, own) = span(w, k), _decompose(w, k, ratio)
        surface, tip, y = w.face[k] == SURFACE, w.face[k] == TIP, w.moreau
        share = 0.5 * plus / tail_norm(y, head, end)
        for i in range(head, end):
            z = where(surface, 0.5 * plus if i == head else share * y[i], 0.0)
            w.offset[i] = where(surface, (z - w.z[i]) / own, -w.inset[i])
            w.z[i] = where(lanes & ~tip, z, w.z[i])
        z_head = where(plus < 0.0, -1.0, 1.0) * tail_norm(w.z, head, end)
        w.z[head] = where(lanes & ~tip, z_head, w.z[head])
