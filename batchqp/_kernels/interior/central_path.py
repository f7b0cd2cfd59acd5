"""Mehrotra's predictor-corrector step along the central path, over the intervals and the cones."""

from ..compiler.jit import step
from ..linalg import add_where
from ..simd import Block, Lanes, Mask, Vector, maximum, minimum, part, where
from ..verdicts.verify import residual
from . import nesterov_todd as cones
from . import sides

SCRATCH = dict(
    **sides.SCRATCH,
    **cones.SCRATCH,
    barriers=(),  # how many there are, and at least 1
    unbalanced=("n",),  # the gradient of the Lagrangian
)

#: Proximal terms, relative to x_norm / z_norm and its inverse. They alter steps, never the answer.
_COMPLIANCE, _DAMPING = 1e-9, 1e-12
#: A barrier pushes x out along a flat valley. This share of the relative gap holds it back.
_TETHER = 0.1
#: The share of the way to the boundary that a step may go.
_TO_BOUNDARY = 0.99
#: A predictor shorter than this says little about the second-order term.
_TRUSTED = 0.3


@step
def list_barriers(w: Block) -> None:
    barriers = sides.list_sides(w)
    if w.has_cones:
        barriers += cones.count_barriers(w)
    w.barriers = maximum(barriers, 1.0)


@step(inline=False)
def centre(w: Block, lanes: Mask, x_norm: Lanes, z_norm: Lanes) -> None:
    """Give every barrier a slack of at least `x_norm`, and the same product x_norm * z_norm."""
    sides.centre(w, lanes, x_norm, x_norm * z_norm)
    if w.has_cones:
        cones.centre(w, lanes, x_norm, x_norm * z_norm)
    gather_multipliers(w, lanes)


@step(inline=False)
def _gather(w: Block, lanes: Mask, out: Vector, of_sides: Vector, of_cones: Vector) -> None:
    sides.gather(w, lanes, out, of_sides)
    if w.has_cones:
        cones.gather(w, lanes, out, of_cones)


@step
def gather_multipliers(w: Block, lanes: Mask) -> None:
    _gather(w, lanes, w.z, w.multiplier, w.cone_multiplier)


@step
def gather_step(w: Block, lanes: Mask, out: Vector) -> None:
    """The last step of `z`."""
    _gather(w, lanes, out, w.multiplier_step, w.cone_multiplier_step)


@step
def residuals(w: Block) -> tuple[Lanes, Lanes, Lanes]:
    """Of an evaluated iterate: the largest scaled primal and dual ones, and the mean product."""
    primal, total = sides.residuals(w)
    if w.has_cones:
        worst, products = cones.residuals(w)
        primal, total = maximum(worst, primal), total + products
    dual = 0.0 * w.barriers
    for j in range(w.n):
        w.unbalanced[j] = residual(w, j)
        dual = maximum(dual, abs(w.unbalanced[j]) * w.col_scale[j])
    return primal, dual, total / w.barriers


@step
def newton_step(w: Block, lanes: Mask, gap: Lanes, x_norm: Lanes, z_norm: Lanes) -> Lanes:
    """Move the lanes, given their mean product and sizes. Returns the step's length."""
    damping = _DAMPING + where(w.definite > 0.0, 0.0, _TETHER * gap / (x_norm * z_norm))
    sides.weigh(w, _COMPLIANCE * x_norm / z_norm)
    if w.has_cones:
        cones.weigh(w)
    w.kkt.factor(w, 1.0, damping * z_norm / x_norm)
    length = minimum(1.0 / _direction(w), 1.0)
    _aim(w, gap, length)
    length = minimum(_TO_BOUNDARY / _direction(w), 1.0)
    add_where(lanes, w.x, length, part(w.rate, w.rows), w.n)
    sides.move(w, lanes, length)
    if w.has_cones:
        cones.move(w, lanes, length)
    gather_multipliers(w, lanes)
    return length


@step(inline=False)
def _direction(w: Block) -> Lanes:
    """Solve for the steps. Returns 1 / the length at which they reach a boundary."""
    sides.pose(w)
    if w.has_cones:
        cones.pose(w)
    w.kkt.respond(w, w.unbalanced)
    return maximum(cones.recover(w), sides.recover(w)) if w.has_cones else sides.recover(w)


@step
def _aim(w: Block, gap: Lanes, length: Lanes) -> None:
    """Centre the corrector as much as the predictor fell short, and add its second-order term."""
    total = sides.products_after(w, length)
    if w.has_cones:
        total += cones.products_after(w, length)
    # The target is sigma * mu, with sigma = (mu_affine / mu)^3 (Mehrotra, 1992).
    left = where(gap > 0.0, total / (w.barriers * gap), 0.0)
    target, trust = left * left * left * gap, where(length < _TRUSTED, length, 1.0)
    sides.correct(w, trust, target)
    if w.has_cones:
        cones.correct(w, trust, target)
