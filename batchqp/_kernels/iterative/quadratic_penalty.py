"""The quadratic penalty method: the augmented Lagrangian with its multipliers held at zero."""

from ..compiler.jit import step
from ..simd import Block
from . import augmented_lagrangian
from .augmented_lagrangian import minimise

LAYOUT = augmented_lagrangian.LAYOUT


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    minimise(w, new_cost, 0.0)
