"""The packed method for a convex P of any rank, hard rows and an l1 term.

Whatever it cannot verify, unbounded problems included, goes on to the next method.
"""

from ..compiler.jit import step
from ..contract import codes
from ..contract.layout import Layout
from ..linalg import largest
from ..simd import Block, part
from ..verdicts.convexity import is_convex
from ..verdicts.verify import optimal, set_objective, strict_tolerance
from . import rounds
from .descent import DONE, STOPPED
from .rounds import (
    balance,
    clip,
    meet_goals,
    optimise,
    pad_cost,
    prepare,
    publish,
    set_gradient,
    settle,
)
from .starts import invert, is_firm, is_near_a_vertex, start_at_vertex, start_free

LAYOUT = Layout(
    "packed", matrices=dict(definite=int, convex=int, **rounds.MATRICES), scratch=rounds.SCRATCH
)

_ROUNDS = 5


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    prepare(w, new_cost, new_rows)
    if new_cost:
        _classify(w)
    stale = w.definite != 0 and not w.is_soft and not is_near_a_vertex(w)
    if stale:
        start_free(w)
    going = stale or start_at_vertex(w)
    for done in range(_ROUNDS):
        if stale:
            meet_goals(w)
            set_gradient(w)
            balance(w)
        outcome = optimise(w, done) if going and w.convex else STOPPED
        if w.status == codes.INFEASIBLE:
            return
        settle(w)
        clip(w)
        set_gradient(w)
        publish(w)
        ready = outcome == DONE and (done > 0 or not w.narrow)
        if ready and optimal(w, strict_tolerance(w), True):
            w.status = codes.SOLVED
        if w.status != codes.NUMERICAL_ERROR or outcome == STOPPED:
            break
        stale = True
    set_objective(w)


@step
def _classify(w: Block) -> None:
    """`definite` is set only with W, which a start at a vertex does without."""
    w.definite = False
    if w.linear:
        w.convex = largest(part(w.P, 0), w.n * w.n) == 0.0
    else:
        w.convex = _factor(w) or is_convex(w, w.D)
    if w.mended > 0.0:
        pad_cost(w)
        _factor(w)


@step(inline=False)
def _factor(w: Block) -> bool:
    if w.is_soft or w.job.origin == codes.VERTEX:
        return is_firm(w)
    w.definite = invert(w)
    return w.definite != 0
