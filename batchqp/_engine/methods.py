"""Every kernel that exists, and the order in which `auto` runs them."""

import functools
import itertools
from typing import NamedTuple


class Method(NamedTuple):
    """How the engine may run a module of `batchqp._kernels`."""

    module: str
    purpose: str  # for the notice of a compile
    width: int = 4  # its lanes on a CPU without 512-bit vectors; 1 if it has no lane form
    rows: bool = True  # whether it takes G and A
    soft: bool = False  # whether it takes soft rows without slack variables
    iterations: int = 20  # the default `max_iter` is this many times (n + rows + 10)
    sized: bool = False  # whether forms for one n alone earn their keep
    packed: bool = False  # whether its vectors lie along one problem, at width 1
    bulk: int = 1  # about how many arrays of limits by variables its workspace holds


METHODS = {
    "dual_active_set": Method(
        "dual.active_set", "the dual active-set method", soft=True, iterations=5, sized=True
    ),
    "gradient_projection": Method(
        "projection.gradient", "gradient projection", 8, rows=False, iterations=5, sized=True
    ),
    "primal_active_set": Method("primal.active_set", "the primal method", 1, iterations=50),
    "simplex": Method("primal.simplex", "the simplex method", 1, iterations=50),
    "interior_point": Method("iterative.interior_point", "the interior point", iterations=5),
    "augmented_lagrangian": Method("iterative.augmented_lagrangian", "the augmented Lagrangian"),
    "quadratic_penalty": Method("iterative.quadratic_penalty", "the quadratic penalty"),
    "dual_cg": Method("iterative.dual_cg", "dual conjugate gradients", iterations=100),
}

#: A faster form of the dual method, for large batches that share P, G and A.
_SHARED_DUAL = Method("dual.shared", "shared matrices", iterations=5, sized=True, bulk=5)
PACKED = Method("packed.quadratic", "larger problems", 1, soft=True, iterations=3, packed=True)
#: What `auto` ends with.
_RESCUE = (METHODS["primal_active_set"],)
#: Gradient projection, one problem at a time, for the saddle points that its lanes cannot judge.
_PAST_SADDLES = Method("projection.past_saddles", "leaving saddle points", 1, rows=False)

#: The passes of a fit, around the methods that solve its normal equations.
REDUCTION = Method("fitting.reduction", "factoring least squares", 8, bulk=2)
RESIDUALS = Method("fitting.residuals", "residuals of least squares", 8)
POLISH = Method("fitting.least_squares", "ill-conditioned least squares", 1, iterations=100)
PACKED_FIT = PACKED._replace(module="packed.fit", purpose="sparse or wide least squares")
STACKING = Method("stacking", "stacking lists", 1)
ADJOINT = Method("adjoint.backward", "gradients", soft=True, bulk=2)
CONDENSING = Method("control.condensing", "condensing MPC", 8)
#: What each use runs beside the methods of `auto`.
PASSES = dict(
    lstsq={REDUCTION, RESIDUALS, PACKED_FIT, POLISH}, gradients={ADJOINT}, mpc={CONDENSING}
)


class Traits(NamedTuple):
    """What the choice of methods depends on. `structure` finds all but the first."""

    rows: bool
    shared: bool = False  # the tableau will pay
    folded: bool = False  # the rows are bounds in disguise
    interior: bool = False  # a singular P is better left to the interior point


@functools.cache
def sequence(name: str, traits: Traits) -> tuple[Method, ...]:
    """The methods to run: each takes what those before it left undecided."""
    tableau, dual = (_SHARED_DUAL,) * traits.shared, (METHODS["dual_active_set"],)
    box = (METHODS["gradient_projection"],)
    if name != "auto":
        longer = dict(dual_active_set=tableau + dual, gradient_projection=(*box, _PAST_SADDLES))
        return longer.get(name, (METHODS[name],))
    if traits.folded:
        return box + dual + _RESCUE
    if traits.rows:
        return tableau + dual + (METHODS["interior_point"],) * traits.interior + _RESCUE
    return tableau + box + _RESCUE


def reached_by(name: str) -> set[Method]:
    """The kernels that "auto", a method or one of `PASSES` may run."""
    if name in PASSES:
        return PASSES[name] | reached_by("auto")
    every = itertools.product((False, True), repeat=len(Traits._fields))
    return {STACKING} | {method for traits in every for method in sequence(name, Traits(*traits))}
