"""The steps that a packed kernel takes for each problem, and their inverses in reverse order."""

from ..compiler.jit import step
from ..simd import Block
from . import fixed, single_rows, tiles
from .fixed import fix_variables, unfold_fixed_variables
from .single_rows import fold_single_rows, unfold_open_variables
from .tiles import make_tiles

MATRICES = tiles.MATRICES
SCRATCH = single_rows.SCRATCH | fixed.SCRATCH


@step
def presolve(w: Block, new_rows: bool) -> None:
    if new_rows:
        make_tiles(w)
    fold_single_rows(w)
    fix_variables(w)


@step(inline=False)
def postsolve(w: Block) -> None:
    """From multipliers, or a certificate, of the presolved problem to those of the one given.

    Call `fixed.balance_fixed_variables` first.
    """
    unfold_open_variables(w)
    unfold_fixed_variables(w)
