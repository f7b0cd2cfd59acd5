"""The simplex method: the primal active-set method's two phases at P = 0, ending on a vertex."""

from math import inf

from ..compiler.jit import step
from ..contract import codes
from ..contract.tolerances import HUGE
from ..layouts import dense_layout
from ..linalg import add_multiple, fill, largest, max_product
from ..simd import Block, maximum
from . import phases
from .phases import conclude, minimise, start
from .scaled_copy import scale_matrices
from .steps import advance, measure, ratio_test

LAYOUT = dense_layout("simplex", matrices=phases.MATRICES, scratch=phases.SCRATCH)


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost | new_rows:
        w.convex = True
        scale_matrices(w)
    if w.curvature > 0.0:
        w.status = codes.UNSUPPORTED
    elif start(w) and minimise(w):
        while _slide_to_a_constraint(w):
            pass
        if conclude(w):
            w.status = codes.SOLVED


@step
def _slide_to_a_constraint(w: Block) -> bool:
    """Move along the optimal face until one more constraint is met. Whole lines meet none.

    A huge limit stands for none.
    """
    measure(w)
    for j in range(w.n - w.held):
        for sign in (1.0, -1.0):
            fill(w.direction, 0.0, w.n)
            add_multiple(w.direction, sign, w.Q[j], w.n)
            length, blocking = ratio_test(w, inf)
            move = length * max_product(w.direction, w.scale, w.n)
            if blocking >= 0 and not move > HUGE * maximum(largest(w.x, w.n), 1.0):
                advance(w, length, blocking)
                return True
    return False
