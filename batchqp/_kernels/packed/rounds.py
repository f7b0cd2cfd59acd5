"""What the packed kernels share: preparing, the two phases, and refinement between rounds."""

from ..block.kinks import first_kink, split_kink_multipliers
from ..compiler.jit import step
from ..contract.tolerances import VIOLATION
from ..linalg import fill
from ..simd import Block, maximum, minimum, part, where
from ..simd.packs import greatest, integers, pack, set_pack, spread
from . import ascent, basis, descent, limits, starts, vectors
from .ascent import ascend
from .basis import express, forces, free_part, set_path
from .descent import DONE, descend, size_of
from .limits import extend_to_rows, make_tiles, open_limits, pad_limits, padded_count, row_count
from .vectors import add_multiple, combine, combine_sparse, dots, pad, set_all, set_multiple, unpad

MATRICES = vectors.MATRICES | limits.MATRICES | basis.MATRICES | starts.MATRICES
SCRATCH = dict(
    **vectors.SCRATCH,
    **limits.SCRATCH,
    **basis.SCRATCH,
    **descent.SCRATCH,
    **ascent.SCRATCH,
    give=(),  # round-off in a force, in units
    cost=("n_8",),  # q
    rise=("spare_8",),  # the gradient, and then with the rows' pull
)

#: A force is out of its range only by more than this share of the gradient's terms.
_WRONG = 3e-14
#: Each round takes this share of the last one's noise for its own.
_FINER = 0.03


@step(inline=False)
def prepare(w: Block, new_cost: bool, new_rows: bool) -> None:
    if new_cost:
        pad_cost(w)
    if new_rows:
        make_tiles(w)
    if new_cost | new_rows:
        pad_limits(w, w.size, w.weight, 0.0)
        pad(w.units, w.unit, w.n, 0.0)
        set_multiple(w.price, 1.0, w.size, padded_count(w))
        w.saved, w.least_price = False, 1.0
    pad(w.cost, w.q, w.n, 0.0)
    open_limits(w)
    set_multiple(w.wanted, 1.0, w.price, padded_count(w))
    w.narrow = False


@step(inline=False)
def pad_cost(w: Block) -> None:
    curved = False
    for j in range(w.n):
        pad(w.H[j], w.P[j], w.n, 0.0)
        w.diagonal[j], integers(w.every)[j] = w.P[j, j], j
        curved |= w.P[j, j] != 0.0
    w.linear = not curved


@step
def optimise(w: Block, done: int) -> int:
    """Both phases, after this many rounds."""
    fineness, load = 1.0, spread(0.0)
    for _ in range(min(done, 2)):
        fineness *= _FINER
    for k in range(w.n_8 >> 3):
        size = pack(w.size, 8 * k)
        terms = abs(pack(w.cost, 8 * k)) + pack(w.diagonal, 8 * k) * abs(pack(w.level, 8 * k))
        load = maximum(where(size > 0.0, terms / size, 0.0), load)
    w.give = fineness * _WRONG * greatest(load) + 1e-300
    outcome = descend(w, w.give)
    return ascend(w, fineness * VIOLATION) if outcome == DONE else outcome


@step(inline=False)
def meet_goals(w: Block) -> None:
    """Put x on the members."""
    member = integers(w.member)
    if row_count(w):
        extend_to_rows(w, w.level)
        for c in range(w.n_8):
            w.along[c] = w.goal[c] - w.level[member[c]] if member[c] >= 0 else 0.0
        dots(w.level, w.D, integers(w.moving), w.count, w.along, w.n_8)
    settle(w)


@step
def settle(w: Block) -> None:
    """Put each held variable exactly on its goal."""
    for c in range(w.n):
        j = integers(w.owner)[c]
        if j < w.n_8:
            w.level[j] = w.goal[c]


@step
def clip(w: Block) -> None:
    """And each moving one within its piece."""
    for k in range(w.n_8 >> 3):
        x = pack(w.level, 8 * k)
        within = minimum(pack(w.high, 8 * k), maximum(pack(w.low, 8 * k), x))
        set_pack(w.level, 8 * k, where(pack(w.wanted, 8 * k) > 0.0, within, x))


@step(inline=False)
def set_gradient(w: Block) -> None:
    set_multiple(w.rise, 1.0, w.cost, w.n_8)
    if not w.linear:
        combine_sparse(w, w.rise, w.H, integers(w.every), w.n, w.level)


@step(inline=False)
def add_pull(w: Block, in_range: bool) -> None:
    """Set the rows' entries of `z`, and `gradient` and `pull`. Then add `pull` to `rise`."""
    picked, found = integers(w.picked), 0
    fill(w.z, 0.0, w.rows)
    for c in range(w.n if row_count(w) else 0):
        row, force = integers(w.member)[c] - w.n_8, forces(w)[c]
        if row >= 0:
            w.z[row] = minimum(w.most[c], maximum(w.least[c], force)) if in_range else force
            picked[found], found = row, found + 1
    set_all(w.bend, 0.0, w.n_8)
    combine(w.bend, w.C, picked, found, w.z, w.n_8)  # reads on into the next row
    unpad(w.pull, w.bend, w.n)
    unpad(w.gradient, w.rise, w.n)
    pad(w.bend, w.pull, w.n, 0.0)
    add_multiple(w.rise, 1.0, w.bend, w.n_8)


@step(inline=False)
def balance(w: Block) -> float:
    """Correct the forces, and go to the minimum on the working set. Returns the move's size."""
    add_pull(w, False)
    for k in range(w.n_8 >> 3 if w.is_soft else 0):
        slope = where(pack(w.wanted, 8 * k) > 0.0, pack(w.slope, 8 * k), 0.0)
        set_pack(w.rise, 8 * k, pack(w.rise, 8 * k) + slope)
    for c in range(w.n):
        w.rise[integers(w.owner)[c]] += forces(w)[c]
    w.rise[w.n_8 + 7] = 0.0
    express(w, w.bend, w.rise, False)
    free_part(w, w.bend)
    for k in range(w.n_8 >> 3):
        force = pack(forces(w), 8 * k) - pack(w.bend, 8 * k)
        set_pack(forces(w), 8 * k, where(pack(w.is_free, 8 * k) > 0.0, 0.0, force))
    set_path(w)
    add_multiple(w.level, -1.0, w.path, w.n_8)
    return size_of(w, w.path)


@step(inline=False)
def publish(w: Block) -> None:
    """Set `x`, `z` and all that `verify.evaluate` would, given the gradient in `rise`."""
    add_pull(w, True)
    extend_to_rows(w, w.level)
    unpad(w.x, w.level, w.n)
    unpad(w.value, part(w.level, w.n_8), row_count(w))
    unpad(part(w.value, w.rows), w.level, w.n)
    unpad(part(w.z, w.rows), w.slope, w.n)
    for c in range(w.n):
        j = integers(w.owner)[c]
        if j < w.n_8:
            w.z[w.rows + j] = minimum(w.most[c], maximum(w.least[c], -w.rise[j]))
    if w.is_soft:
        unpad(part(w.value, first_kink(w)), w.level, w.job.kinks)
        split_kink_multipliers(w)
        for j in range(w.job.kinks):
            w.pull[j] += w.z[first_kink(w) + j]
