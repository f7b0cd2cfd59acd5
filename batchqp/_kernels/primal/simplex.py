"""The simplex method: the primal active-set method's two phases at P = 0, ending on a vertex."""

from math import inf

from . import codes, primal_phases
from .jit import step
from .layout import Layout
from .linalg import add_multiple, fill
from .primal_phases import conclude, minimise, start
from .primal_steps import advance, measure, ratio_test
from .scaled_copy import scale_matrices
from .simd import Block

LAYOUT = Layout("simplex", matrices=primal_phases.MATRICES, scratch=primal_phases.SCRATCH)


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost | new_rows:
        w.convex = True
        scale_matrices(w)
    if w.curvature > 0.0:
        w.status = codes.UNSUPPORTED
    elif start(w) and minimise(w):
        while _slide_to_a_limit(w):
            pass
        if conclude(w):
            w.status = codes.SOLVED


@step
def _slide_to_a_limit(w: Block) -> bool:
    """Move along the optimal face until one more limit is met. Only whole lines meet none."""
    measure(w)
    for j in range(w.n - w.held):
        for sign in (1.0, -1.0):
            fill(w.direction, 0.0, w.n)
            add_multiple(w.direction, sign, w.Q[j], w.n)
            length, blocking = ratio_test(w, inf)
            if blocking >= 0:
                advance(w, length, blocking)
                return True
    return False
