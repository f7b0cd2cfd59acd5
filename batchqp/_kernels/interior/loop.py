"""The primal-dual interior-point method, for convex problems with any constraints.

It follows the log barrier's central path from a start that need not be feasible. Near the end it
polishes, and goes further along the path if that fails. Steps that diverge are purified into a
certificate or a ray.
"""

from math import inf
from typing import Any

from ..block.pace import count_iteration
from ..compiler.jit import step
from ..contract import codes
from ..contract.job import InteriorJob
from ..contract.layout import Layout
from ..iterative import convex_frame
from ..iterative.convex_frame import (
    admit,
    classify,
    conclude,
    drop_cost,
    measure,
    refresh,
    size_data,
)
from ..iterative.purify import seek_certificate, seek_ray
from ..linalg import copy_where, fill_where
from ..simd import Block, Lanes, Mask, maximum, minimum, some, splat, sqrt, where
from ..verdicts.verify import feasible
from . import adjoint, central_path, polish
from .central_path import centre, gather_multipliers, gather_step, newton_step, residuals
from .sides import guess_sides

SCRATCH = dict(
    **convex_frame.SCRATCH,
    **central_path.SCRATCH,
    **polish.SCRATCH,
    **adjoint.SCRATCH,
    first_x_norm=(),  # the sizes at which the path was last centred
    first_z_norm=(),
    gap=(),  # the mean of slack * multiplier
    error=(),
    missed=(),  # the largest residual of a constraint
    short_steps=(),  # in a row
    steps_left=(),
)

#: The error at which polishing is first tried, and the share of it that each later try waits for.
_FIRST_TARGET, _CLOSER, _TRIES = 1e-5, 1e-2, 8
_FEW_SIDES, _LEAST_TARGET = 30.0, 1e-9
#: Residuals that are this far behind the gap have stopped falling.
_LAG = 1e-4
#: So many steps in a row below this length mean that the start was too small by about this factor.
_STALL, _SHORT, _WIDER = 4, 0.1, 100.0
#: A longer step that leaves at most this share of the residuals leads to no certificate.
_LONG, _LEFT = 0.3, 0.8
#: A step is purified when it rules out this many times the iterate's size of x.
_RULED_OUT = 30.0
#: The steps that a path takes hardly grow with the problem's size. After this many it is lost.
_MOST_STEPS = 300


def layout(name: str, **kind: Any) -> Layout:
    return Layout(name, convex_frame.MATRICES, scratch=SCRATCH, job=InteriorJob, **kind)


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost:
        classify(w)
    lanes = admit(w, w.convex > 0.0)
    if w.has_cones and w.job.upstream_x:
        central_path.list_barriers(w)
        adjoint.differentiate(w, lanes)
    else:
        follow(w, lanes)


@step
def follow(w: Block, lanes: Mask) -> None:
    """From x = 0 to a verdict."""
    central_path.list_barriers(w)
    while some(lanes):
        _run(w, lanes)
        lanes = drop_cost(w, lanes)
    conclude(w)


@step
def _run(w: Block, lanes: Mask) -> None:
    """Lanes wait for each other at their targets, so that one polish serves the whole block."""
    size_data(w)
    refresh(w)
    _restart(w, lanes, w.data_x_norm, w.data_z_norm)
    target, w.steps_left = splat(w, _FIRST_TARGET), _MOST_STEPS
    if w.is_sparse and not w.cones:  # among many sides, an early guess is sure to have a wrong one
        share = minimum(_FEW_SIDES / w.barriers, 1.0)
        target = maximum(share * share * share * target, _LEAST_TARGET)
    for _ in range(_TRIES):
        lanes = _follow_path(w, lanes, target)
        if not some(lanes):
            return
        target = _CLOSER * minimum(w.error, target)
        lanes &= ~polish.polish(w, lanes, w.x_norm, w.z_norm)
        if not some(lanes):
            return
        gather_multipliers(w, lanes)


@step
def _restart(w: Block, lanes: Mask, x_norm: Lanes, z_norm: Lanes) -> None:
    w.first_x_norm = where(lanes, x_norm, w.first_x_norm)
    w.first_z_norm = where(lanes, z_norm, w.first_z_norm)
    w.short_steps = where(lanes, 0.0, w.short_steps)
    centre(w, lanes, x_norm, z_norm)


@step
def _follow_path(w: Block, running: Mask, target: Lanes) -> Mask:
    """Take at least one step. Returns the lanes that reached their target, with `side` set."""
    arrived, stuck = running & False, running
    _survey(w)
    while True:
        running = count_iteration(w, running & (w.steps_left > 0.0))
        w.steps_left -= where(running, 1.0, 0.0)
        if not some(running):
            return arrived
        length = newton_step(w, running, w.gap, w.x_norm, w.z_norm)
        short = running & (length < _SHORT)
        w.short_steps = where(short, w.short_steps + 1.0, where(running, 0.0, w.short_steps))
        running &= ~_diverges(w, running, running & (stuck | (length < _LONG)), short)
        before = w.missed
        _survey(w)
        stuck = w.missed > maximum(_LEFT * before, polish.NOISE * w.x_norm)
        if some(running & (w.has_ray == 2.0)):
            running &= ~_completes_ray(w, running & (w.has_ray == 2.0))
        near = running & (w.error < target)
        if some(near):
            guess_sides(w, near)
        arrived, running = arrived | near, running & ~near & (w.error < inf)
        stalled = running & (w.short_steps >= _STALL)
        if some(stalled):
            _restart(w, stalled, _WIDER * w.x_norm, _WIDER * w.z_norm)
            _survey(w)


@step(inline=False)
def _survey(w: Block) -> None:
    """Evaluate the iterate, and set its sizes and its relative `error`."""
    refresh(w)
    w.missed, unbalanced, w.gap = residuals(w)
    x_norm, z_norm, slope = measure(w)
    # The start's sizes fade with the gap. They matter where the answer or its multipliers are zero.
    fading = maximum(minimum(sqrt(w.gap / (w.first_x_norm * w.first_z_norm)), 1.0), 1e-12)
    fading = where(w.gap > 0.0, fading, 1.0)
    w.x_norm = maximum(x_norm, fading * w.first_x_norm)
    w.z_norm = maximum(maximum(z_norm, slope), fading * w.first_z_norm)
    gap, error = w.gap / (w.x_norm * w.z_norm), maximum(w.missed / w.x_norm, unbalanced / w.z_norm)
    w.error = maximum(gap, where(w.gap > 0.0, minimum(gap / _LAG, error), error))


@step(inline=False)
def _completes_ray(w: Block, lanes: Mask) -> Mask:
    """A ray needs only a feasible point, which comes long before the end of the path."""
    fill_where(lanes, w.z, 0.0, w.constraints)
    found = lanes & feasible(w)
    w.status = where(found, codes.SOLVED, w.status)
    gather_multipliers(w, lanes)
    return found


@step
def _diverges(w: Block, lanes: Mask, blocked: Mask, short: Mask) -> Mask:
    """The lanes whose last step led to a certificate or a ray."""
    endless = seek_ray(w, lanes, w.rate)
    lanes = blocked & ~endless
    if not some(lanes):
        return endless
    gather_step(w, lanes, w.guess)
    if some(short):  # a blocked step is a poor guide, but by then z itself has grown
        copy_where(short, w.guess, w.z, w.live)
    return endless | seek_certificate(w, lanes, where(short, 1.0, _RULED_OUT) * w.x_norm)
