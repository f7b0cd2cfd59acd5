"""What one core can do, and the least that a workload asks of it."""

import functools
from collections.abc import Callable

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

import batchqp

from ..workloads import Arrays, is_shared, sizes

_WIDTH = 8 if binding.get_host_cpu_features().get("avx512f") else 4
#: Enough independent sums to hide the latency of an FMA, and few enough to stay in registers.
_CHAINS = 12
_STEPS = 2_000_000


@intrinsic
def _chains(_, steps, factor):
    """The loop is spelled out in vectors, since LLVM may vectorise at half the CPU's width."""

    def emit(context, builder, signature, args):
        kind = ir.VectorType(ir.DoubleType(), _WIDTH)
        scale = builder.insert_element(kind([0.5] * _WIDTH), args[1], ir.IntType(32)(0))
        starts = np.linspace(1, 2, _CHAINS * _WIDTH).reshape(_CHAINS, _WIDTH).tolist()
        sums = [cgutils.alloca_once_value(builder, kind(start)) for start in starts]
        with cgutils.for_range(builder, args[0]):
            for total in sums:
                product = builder.fmul(builder.load(total), scale, flags=("contract",))
                builder.store(builder.fadd(product, scale, flags=("contract",)), total)
        vector = functools.reduce(builder.fadd, map(builder.load, sums))
        lanes = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(_WIDTH)]
        return functools.reduce(builder.fadd, lanes)

    return numba.float64(numba.int64, numba.float64), emit


@numba.njit
def _multiply_and_add(steps, factor):
    return _chains(steps, factor)


@numba.njit(fastmath=True)
def _read(streams):
    total = 0.0
    for j in range(streams.shape[1]):
        total += streams[0, j] + streams[1, j] + streams[2, j] + streams[3, j]
    return total


def bandwidth_probe() -> tuple[Callable[[], object], int]:
    """A call that reads an array far larger than any cache, and the bytes that it reads."""
    streams = np.ones((4, 8_000_000))
    return lambda: _read(streams), streams.nbytes


def fma_probe() -> tuple[Callable[[], object], int]:
    """A call that does only fused multiply-adds in registers, and its flops."""
    return lambda: _multiply_and_add(_STEPS, 0.5), 2 * _WIDTH * _CHAINS * _STEPS


def bytes_moved(problem: Arrays, result: batchqp.Result) -> int:
    """Every input read once and every output written once."""
    outputs = [result.x, result.z, result.y, result.objective, result.status, result.iterations]
    if "lb" in problem or "ub" in problem:
        outputs.append(result.z_box)
    return sum(array.nbytes for array in [*problem.values(), *outputs])


def flops(problem: Arrays, result: batchqp.Result) -> float:
    """The flops of a textbook dual active-set method that never drops a constraint.

    With r rows: n^3 / 3 to factor a P that is not shared and 2n^2 for the free minimum; 2rn to scan
    the rows and 4n^2 to step and update, for each constraint active at the solution; and
    2n^2 + 4rn to verify the answer. It counts useful work, whichever method ran.
    """
    (n, m, p), count = sizes(problem), len(result.x)
    active = np.count_nonzero(result.z) + np.count_nonzero(result.z_box) + p * count
    factor = 0 if is_shared(problem, "P") else n**3 / 3
    return count * (factor + 4 * n * n + 4 * (m + p) * n) + active * (2 * (m + p) * n + 4 * n * n)
