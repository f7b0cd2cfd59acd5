"""Gradient projection at width 1, with the full test for saddle points."""

from . import codes, gradient_projection, saddles
from .box_steps import clip
from .gradient_projection import descend, prepare
from .jit import step
from .layout import Layout
from .saddles import leave_saddle
from .simd import Block

_BOX = gradient_projection.LAYOUT
LAYOUT = Layout("saddle", _BOX.matrices, scratch=_BOX.scratch | saddles.SCRATCH, has_rows=False)


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    prepare(w, new_cost)
    descend(w)
    while w.status == codes.LOCAL_MINIMUM and leave_saddle(w):
        for j in range(w.n):
            w.x[j] = clip(w, j, w.x[j])
        descend(w)
