"""Active sets of a sample, from which the other problems of a batch start.

Where matrices are shared, so is the tableau of any active set. A *seed* is one such tableau, and a
record in `job.seeds`: rows of `order + 1` floats, which `contract.job` names. The first seed is the
empty set. While `seed_count` is 0, the table instead takes each problem's multipliers.
"""

from math import inf, sqrt

from ..compiler.jit import step
from ..contract.job import (
    SEED_FACTS,
    SEED_FORCES,
    SEED_IS_BUILT,
    SEED_IS_NARROW,
    SEED_MEMBERS,
    SEED_SIDES,
    SEED_SIZE,
    SEED_TABLEAU,
)
from ..contract.tolerances import GUESS_DEPENDENT, NARROW
from ..linalg import add_multiple, copy, dot, fill
from ..simd import (
    Block,
    Lanes,
    Mask,
    Matrix,
    Vector,
    matrix_at,
    maximum,
    part,
    places,
    read_one,
    splat,
    where,
    write_one,
)
from .tableau import replay, seed_rows, shared
from .tableau_steps import drop_wrong_signs


@step
def _record(w: Block, s: int) -> Matrix:
    height, length = SEED_TABLEAU + w.order + 1, w.order + 1
    return matrix_at(w.job.seeds + 8 * s * height * length, height, length)


@step
def report(w: Block, solved: Mask) -> None:
    """If this is the sample, write out the multipliers that `y` holds."""
    if not w.is_tiny and w.job.seeds and not w.job.seed_count:
        target = places(w, w.problems, w.job.seeds, 8 * w.order)
        for i in range(w.order):
            write_one(target, i, where(solved & (w.side[i] * w.y[i] > 0.0), w.y[i], 0.0))


@step(inline=False)
def build(w: Block) -> None:
    """Complete each record from its multipliers. The first call of a batch does it, alone."""
    for s in range(w.job.seed_count):
        record = _record(w, s)
        if not record[SEED_FACTS, SEED_IS_BUILT]:
            copy(part(record, SEED_TABLEAU), part(shared(w), 0), (w.order + 1) * (w.order + 1))
            _activate(w, record)
            _normalise(w, record[SEED_FORCES])
            record[SEED_FACTS, SEED_IS_BUILT] = 1.0


@step
def _activate(w: Block, record: Matrix) -> None:
    forces, size, change = record[SEED_FORCES], 0, record[SEED_TABLEAU + w.order]
    for i in range(w.order + 1):
        record[SEED_MEMBERS, i] = w.order
    for i in range(w.order):
        diagonal = record[SEED_TABLEAU + i, i]
        if forces[i] == 0.0 or not diagonal > GUESS_DEPENDENT:
            forces[i] = 0.0
            continue
        copy(change, record[SEED_TABLEAU + i], w.order)  # the spare row serves as scratch
        change[i] -= 1.0
        for k in range(w.order):
            add_multiple(record[SEED_TABLEAU + k], -change[k] / diagonal, change, w.order)
        record[SEED_SIDES, i], record[SEED_MEMBERS, size] = where(forces[i] > 0.0, 1.0, -1.0), i
        record[SEED_FACTS, SEED_IS_NARROW] += diagonal < NARROW
        size += 1
    fill(change, 0.0, w.order)
    record[SEED_FACTS, SEED_SIZE] = size


@step
def _normalise(w: Block, forces: Vector) -> None:
    square = 0.0
    for i in range(w.order):
        square += forces[i] * dot(shared(w)[i], forces, w.order)
    for i in range(w.order):
        forces[i] = forces[i] / sqrt(square) if square > 0.0 else 0.0


@step(inline=False)
def start_from_seed(w: Block) -> int:
    """From the values in `y` to a seed's set, less what is wrong in it. Returns the changes."""
    w.seed = _best_seed(w)
    sides, facts = seed_rows(w, splat(w, SEED_SIDES)), seed_rows(w, splat(w, SEED_FACTS))
    w.narrow = read_one(facts, SEED_IS_NARROW)
    for i in range(w.order):
        w.side[i] = side = read_one(sides, i)
        w.y[i] -= where(side > 0.0, w.high[i], where(side < 0.0, w.low[i], 0.0))
    replay(w, w.y, 0)
    return drop_wrong_signs(w, 0)


@step
def _best_seed(w: Block) -> Lanes:
    """The one whose multipliers, at their best multiple, raise the dual's objective most."""
    over, under = w.value_size, w.queue
    for i in range(w.order):
        over[i], under[i] = w.y[i] - w.high[i], w.y[i] - w.low[i]
    best = chosen = splat(w, 0.0)
    for s in range(1, w.job.seed_count):
        record, gain = _record(w, s), splat(w, 0.0)
        for k in range(int(record[SEED_FACTS, SEED_SIZE])):
            i = int(record[SEED_MEMBERS, k])
            force = record[SEED_FORCES, i]
            gain += force * (over if force > 0.0 else under)[i]
        chosen, best = where((gain > best) & (gain < inf), s, chosen), maximum(gain, best)
    return chosen
