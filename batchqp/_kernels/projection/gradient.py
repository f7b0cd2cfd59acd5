"""Gradient projection, for bounds alone. P may be singular or indefinite."""

from math import inf

from ..block.load import load_start
from ..block.look_ahead import look_ahead
from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract import codes
from ..contract.job import BoxJob
from ..contract.layout import MOST_TINY_N
from ..contract.tolerances import FAINT, ROUND_OFF, SINGULAR, WEAK
from ..layouts import DENSE, dense_layout
from ..linalg import copy_where
from ..presolve import bounds
from ..primal.saddles import gradient_scale
from ..simd import Block, Lanes, Mask, some, splat, where
from ..structure.convexity import is_convex, is_definite
from ..verdicts.verify import (
    optimal,
    proves_unbounded,
    set_gradient,
    set_objective,
    strict_tolerance,
)
from . import steps
from .steps import bound_multiplier, cauchy_step, clip, follow_path, is_inside, sweep

LAYOUT = dense_layout(
    "box",
    matrices=dict(definite=(), convex=(), damping=(), step_size=("n",)),
    scratch=steps.SCRATCH,
    has_rows=False,
    parts=DENSE | dict(presolve=bounds),
    job=BoxJob,
)

_OVERSHOOT = 1.1
#: Sweeps converge slowly where the factor's pivots average less than this share of the diagonal.
_SLOW = 0.03
#: After this many iterations a bound is released only at the minimiser of a face.
_EAGER = 4


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    prepare(w, new_cost)
    descend(w)
    if some(w.status == codes.LOCAL_MINIMUM):
        _doubt_weak_minima(w)


@step
def prepare(w: Block, new_cost: bool) -> None:
    if new_cost:
        _classify(w)
    load_start(w)
    for j in range(w.n):
        w.x[j] = clip(w, j, w.x[j])
    usual = 3 + (w.n >> 2) if w.n < 20 else 8
    for _ in range(1 if w.job.start_x else usual):
        look_ahead(w)
        sweep(w, w.step_size)
    slow = (w.least_eigenvalue * w.n < _SLOW) & (w.job.start_x == 0)
    if w.n > MOST_TINY_N and some(slow):
        for j in range(w.n):
            w.work_1[j] = where(slow, w.step_size[j], 0.0)
        for _ in range(usual):
            sweep(w, w.work_1)


@step
def descend(w: Block) -> None:
    """Each iteration chooses a face that lowers the cost, then takes Newton's step on it.

    The Cauchy point gives that face. With a definite P, the gradient's signs are tried first. Once
    eagerness ends no face's minimiser is met twice, so the method cannot cycle.
    """
    set_gradient(w)
    running, settled, done = count_iteration(w, splat(w, 0.0) == 0.0), splat(w, 0.0) == 0.0, 0
    definite, stuck = w.definite > 0.0, running & False
    if not some(running):
        _set_multipliers(w)
    while some(running):
        projecting = running & (stuck | (~definite & (settled | (done < _EAGER))))
        endless = cauchy_step(w, projecting) if some(projecting) else projecting
        opening = definite & settled & (done > 0)  # at first, the sweeps have just done this job
        concave = steps.face_direction(w, opening) & running
        moved, settled = steps.try_projected_step(w, running & definite)
        short = running & definite & ~moved
        stuck = steps.go_to_first_bound(w, short) if some(short) else short
        if some(running & ~definite):
            endless, settled = _search_face(w, running & ~definite & ~endless, endless, settled)
        running &= ~_conclude(w, running & settled & ~concave, endless, done)
        if some(running):
            running, done = count_iteration(w, running & _is_sound(w)), done + 1
    set_objective(w)
    if some(w.status == codes.UNBOUNDED):
        copy_where(w.status == codes.UNBOUNDED, w.x, w.ray, w.n)


@step
def _classify(w: Block) -> None:
    definite = convex = is_definite(w, w.V, w.inverse, SINGULAR)
    if some(~definite):
        convex = definite | is_convex(w, w.V)
        definite = _look_closer(w, definite)
    w.definite, w.convex = where(definite, 1.0, 0.0), where(convex, 1.0, 0.0)
    w.damping = where(w.least_eigenvalue > 0.0, 0.0, SINGULAR)
    for j in range(w.n):
        w.step_size[j] = where(definite, _OVERSHOOT * w.col_scale[j] * w.col_scale[j], 0.0)


@step(inline=False)
def _look_closer(w: Block, definite: Mask) -> Mask:
    """Damping would drown faint curvature. Returns the lanes that are definite if regularised."""
    least_eigenvalue = w.least_eigenvalue
    is_definite(w, w.V, w.inverse, FAINT)
    w.least_eigenvalue = where(definite, least_eigenvalue, w.least_eigenvalue)
    return definite | ((w.regularised > 0.0) & (w.least_eigenvalue > SINGULAR))


@step
def _is_sound(w: Block) -> Mask:
    """The lanes with finite numbers and a box that is not empty. `diagnose` explains the others."""
    sound = splat(w, 0.0) == 0.0
    for j in range(w.n):
        apart = w.lower[j] - w.upper[j]
        sound &= (abs(w.gradient[j]) < inf) & (apart - w.job.tol * abs(w.x[j]) <= 0.0)
    return sound


@step(inline=False)
def _search_face(w: Block, lanes: Mask, endless: Mask, settled: Mask) -> tuple[Mask, Mask]:
    """Descend along the face's direction, where P is not definite."""
    free = _count_free(w)
    endless |= follow_path(w, lanes, lanes & False)
    set_gradient(w)
    return endless, settled | (lanes & (_count_free(w) == free))


@step
def _count_free(w: Block) -> Lanes:
    free = splat(w, 0.0)
    for j in range(w.n):
        free += where(is_inside(w, j, w.x[j]), 1.0, 0.0)
    return free


@step
def _set_multipliers(w: Block) -> None:
    for j in range(w.n):
        w.z[j], w.value[j] = bound_multiplier(w, j, w.x[j], w.gradient[j]), w.x[j]


@step
def _conclude(w: Block, candidates: Mask, endless: Mask, done: int) -> Mask:
    """Give the verdicts that can be verified. Returns the lanes that are finished."""
    _set_multipliers(w)
    tol = w.job.tol
    if done <= 20 + 3 * w.n:  # with cond(P) large, x can be far off while `tol` is met
        tol = strict_tolerance(w)
        for j in range(w.n):  # and no bound may be left to release
            balanced = abs(w.gradient[j] + w.z[j]) <= 10.0 * ROUND_OFF * abs(w.q[j])
            candidates &= is_inside(w, j, w.x[j]) | balanced
    passed = optimal(w, splat(w, tol), candidates | endless) & candidates
    w.status = where(passed, where(w.convex > 0.0, codes.SOLVED, codes.LOCAL_MINIMUM), w.status)
    if some(endless):
        proved = endless & proves_unbounded(w, w.ray, w.convex > 0.0)
        w.status = where(proved, codes.UNBOUNDED, w.status)
    return passed | endless


@step(inline=False)
def _doubt_weak_minima(w: Block) -> None:
    """A bound met without a multiplier can hide a way down. Those lanes need `saddles`."""
    terms = gradient_scale(w)
    for j in range(w.n):
        on_one_bound = (w.x[j] == w.lower[j]) & (w.x[j] < w.upper[j])
        on_one_bound |= (w.x[j] == w.upper[j]) & (w.x[j] > w.lower[j])
        weak = on_one_bound & (abs(w.z[j]) * w.col_scale[j] <= WEAK * terms)
        w.status = where(weak & (w.status == codes.LOCAL_MINIMUM), codes.NUMERICAL_ERROR, w.status)
