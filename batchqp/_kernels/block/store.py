"""From a block into the result."""

from math import inf, nan

import numpy as np

from ..compiler.jit import step
from ..contract import codes
from ..contract.layout import PACK
from ..linalg import fill_where
from ..simd import Block, Vector, lane, matrix_at, some, splat, where
from ..simd.packs import pack, set_pack
from ..simd.transfer import places, scalars, write_in_order, write_one, write_pair
from .look_ahead import ask_if_short


@step
def store(w: Block) -> int:
    """Write the block's answers. Returns a bit for each status among them."""
    job = w.job
    store_vector(w, w.x, job.x, w.n)
    w.cone.store_multipliers(w)
    first = w.problems[0]
    if some(w.status != codes.SOLVED) or not w.in_order:
        return _store_by_lane(w)
    write_in_order(job.results + job.objective, first, w.objective, np.float64)
    write_in_order(job.results + job.iterations, first, w.iterations, np.int32)
    write_in_order(job.results + job.status, first, splat(w, codes.SOLVED), np.int8)
    write_in_order(job.results + job.method, first, splat(w, job.method_code), np.int8)
    return 1 << codes.SOLVED


@step(inline=False)
def _store_by_lane(w: Block) -> int:
    job, seen = w.job, 0
    for k in range(w.width):
        problem, status = w.problems[k], int(lane(w.status, k))
        scalars(job.results + job.objective, np.float64)[problem] = lane(w.objective, k)
        scalars(job.results + job.iterations, np.int32)[problem] = np.int32(lane(w.iterations, k))
        scalars(job.results + job.status, np.int8)[problem] = status
        scalars(job.results + job.method, np.int8)[problem] = job.method_code
        if status != codes.SOLVED:
            scalars(job.results + job.cause, np.int32)[problem] = np.int32(lane(w.cause, k))
        seen |= 1 << status
    return seen


@step
def store_vector(w: Block, v: Vector, offset: int, length: int) -> None:
    # Adding zero turns -0.0 into 0.0: its sign can depend on how long the other lanes ran.
    target = places(w, w.problems, w.job.results + offset, 8 * length)
    ask_if_short(w, target[0], 8 * length)
    if w.is_packed and length >= PACK:
        for k in range(length + PACK - 1 >> 3):
            j = min(PACK * k, length - PACK)  # the last pack may overlap
            set_pack(matrix_at(target[0], 1, length)[0], j, pack(v, j) + 0.0)
        return
    for pair in range(length >> 1):
        write_pair(target, 2 * pair, v[2 * pair] + 0.0, v[2 * pair + 1] + 0.0)
    if length & 1:
        write_one(target, length - 1, v[length - 1] + 0.0)


@step(inline=False)
def blank_failures(w: Block, started: bool) -> None:
    """Put NaN in whatever a lane's status leaves without meaning. A ray stays in `x`."""
    infeasible, unbounded = w.status == codes.INFEASIBLE, w.status == codes.UNBOUNDED
    refused = (w.status == codes.INVALID_INPUT) | (w.status == codes.UNSUPPORTED) | (not started)
    fill_where(refused | infeasible, w.x, nan, w.n)
    fill_where(refused | unbounded, w.z, nan, w.constraints)
    w.objective = where(refused, nan, where(infeasible, inf, where(unbounded, -inf, w.objective)))
