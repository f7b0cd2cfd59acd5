"""A test of P's curvature, and products with its inverse H."""

from math import inf

from ..compiler.jit import step
from ..contract.tolerances import FAINT, SINGULAR
from ..linalg.packed import pack_dots
from ..simd import Block, Vector, count, maximum, part, where
from ..simd.loops import is_at, is_before, offset, slices
from ..simd.memory import corner
from ..simd.packs import counting, integers, spread, total
from .cholesky import LARGE, decompose
from .vectors import combine, eliminate, extent, set_all, set_multiple

MATRICES = dict(
    W=("n_8", "n_8"),  # lower triangular, and W'W is H
    is_diagonal=int,  # if so, there is no W
    ease=("n_8",),  # the diagonal of H
    kept=("n_8",),  # 1 for the variables that are in the factor, else 0
    order=("n_8",),  # integers: those variables
    kept_count=int,
)
SCRATCH = dict(image=("n_8",))

#: A product with W skips its zeros in blocks of this many rows.
_BLOCK = 32


@step
def choose_variables(w: Block, without_fixed: bool) -> bool:
    """Leave out those that P does not touch. Returns whether there are none."""
    order, kept, flat = integers(w.order), 0, False
    for s in slices(w.n_8):
        w.kept[s] = w.is_open[s] if without_fixed else where(is_before(s, w.n), 1.0, 0.0)
    for j in range(w.n):
        if w.diagonal[j] == 0.0 and w.kept[j] > 0.0 and not _entries(w, j):
            w.kept[j], flat = 0.0, True
        order[kept] = j
        kept += w.kept[j] > 0.0
    w.kept_count = kept
    w.is_diagonal = _is_diagonal(w)
    return not flat


@step
def _entries(w: Block, j: int) -> int:
    entries = 0
    for s in slices(w.n_8):
        entries += count(w.P[j][s] != 0.0)
    return entries


@step
def _is_diagonal(w: Block) -> bool:
    for t in range(w.kept_count):
        j = integers(w.order)[t]
        if _entries(w, j) > 1 or not 0.0 < w.diagonal[j] < inf:
            return False
    return True


@step
def is_safely_definite(w: Block) -> bool:
    """Whether P stays definite without a little of its diagonal, in half the time of `invert`."""
    trace = float(w.kept_count) if w.is_diagonal else decompose(w, False)
    w.least_eigenvalue = 1.0 / maximum(1.0, trace) if trace < inf else 0.0
    return trace < inf


@step(inline=False)
def invert(w: Block) -> bool:
    """Set W and `ease`. Returns whether P is safely definite."""
    if w.is_diagonal:
        for s in slices(w.n_8):
            col_scale = where(w.kept[s] > 0.0, w.col_scale[s], 0.0)
            w.ease[s] = col_scale * col_scale
        return is_safely_definite(w)
    trace = _keep_inverse(w) if decompose(w, True) < inf else inf
    w.least_eigenvalue = 1.0 / maximum(1.0, trace) if trace < 1.0 / FAINT else 0.0
    return trace < 1.0 / SINGULAR


@step
def _keep_inverse(w: Block) -> float:
    """Returns the trace of H, scaled."""
    trace = spread(0.0)
    for s in slices(w.n_8):
        kept, squares = w.kept[s], spread(0.0)
        scale = 1.0 / (LARGE * w.diagonal[s])
        for j in range(offset(s)):
            w.W[j][s] = 0.0
        for j in range(offset(s), w.n):
            inside = (counting() <= j - offset(s)) & (kept * w.kept[j] > 0.0)
            w.W[j][s] = entry = where(inside, scale * w.W[j][s], 0.0)
            squares += entry * entry
        w.ease[s] = squares
        trace += squares * w.diagonal[s]
    return total(trace)


@step(inline=False)
def apply_inverse(w: Block, out: Vector, v: Vector) -> None:
    """out = H v"""
    if w.is_diagonal:
        for s in slices(w.n_8):
            out[s] = w.ease[s] * v[s]
        return
    first, last = extent(v, w.n_8)
    for s in slices(first, w.n_8):
        rows, length = integers(part(w.every, s)), min(offset(s) + 8, last) - first
        pack_dots(part(w.image, s), corner(w.W, 0, first), rows, 1, part(v, first), length)
    set_all(out, 0.0, w.n_8)
    while first < w.n:
        last = _block_end(w, first)
        combine(out, w.W, integers(part(w.every, first)), last - first, w.image, last + 7 & -8)
        first = last


@step
def inverse_column(w: Block, out: Vector, j: int) -> None:
    """out = H[j]"""
    if w.is_diagonal:
        for s in slices(w.n_8):
            out[s] = where(is_at(s, j), w.ease[s], 0.0)
        return
    set_all(out, 0.0, w.n_8)
    first, column = j, part(w.W[0], j)
    while first < w.n:
        last = _block_end(w, first)
        eliminate(out, w.W, integers(part(w.every, first)), last - first, column, last + 7 & -8)
        first = last
    set_multiple(out, -1.0, out, w.n_8)


@step
def _block_end(w: Block, first: int) -> int:
    last = (first & -_BLOCK) + _BLOCK
    return w.n if w.n - last < 8 else last
