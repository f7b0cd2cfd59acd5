"""What one core can do, and the least that a workload asks of it."""

import functools
from collections.abc import Callable

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

import batchqp
from batchqp._kernels.compiler import target
from batchqp._runtime.stage import aligned_zeros

from ..workloads import Arrays, is_shared, sizes

WIDTH = 8 if target.is_wide(target.usable_levels()[0]) else 4
#: Enough independent sums to hide the latency of an FMA, and few enough to stay in registers.
_CHAINS = 12
_STEPS = 2_000_000
#: Far more bytes than any cache holds.
_UNCACHED = 1 << 28


@intrinsic
def _chains(_, steps, factor):
    """The loop is spelled out in vectors, since LLVM may vectorise at half the CPU's width."""

    def emit(context, builder, signature, args):
        kind = ir.VectorType(ir.DoubleType(), WIDTH)
        scale = builder.insert_element(kind([0.5] * WIDTH), args[1], ir.IntType(32)(0))
        starts = np.linspace(1, 2, _CHAINS * WIDTH).reshape(_CHAINS, WIDTH).tolist()
        sums = [cgutils.alloca_once_value(builder, kind(start)) for start in starts]
        with cgutils.for_range(builder, args[0]):
            for total in sums:
                product = builder.fmul(builder.load(total), scale, flags=("contract",))
                builder.store(builder.fadd(product, scale, flags=("contract",)), total)
        vector = functools.reduce(builder.fadd, map(builder.load, sums))
        lanes = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(WIDTH)]
        return functools.reduce(builder.fadd, lanes)

    return numba.float64(numba.int64, numba.float64), emit


@numba.njit
def _multiply_and_add(steps, factor):
    return _chains(steps, factor)


@intrinsic
def _sum_vectors(_, address, count):
    """Eight at a time, as integers, whose sums have no latency to hide."""

    def emit(context, builder, signature, args):
        kind = ir.VectorType(ir.IntType(64), WIDTH)
        start = builder.inttoptr(args[0], kind.as_pointer())
        sums = [cgutils.alloca_once_value(builder, kind(None)) for _ in range(8)]
        with cgutils.for_range_slice(builder, args[1].type(0), args[1], args[1].type(8)) as (i, _):
            for k, total in enumerate(sums):
                entry = builder.load(builder.gep(start, [builder.add(i, i.type(k))]))
                builder.store(builder.add(builder.load(total), entry), total)
        vector = functools.reduce(builder.xor, map(builder.load, sums))
        lanes = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(WIDTH)]
        return functools.reduce(builder.xor, lanes)

    return numba.int64(numba.int64, numba.int64), emit


@numba.njit
def _read(memory, address, size, passes):
    for _ in range(passes):
        memory[-1] += _sum_vectors(address, size // (8 * WIDTH))


@numba.njit
def _tick(steps, x):
    for k in range(steps):
        x = (x ^ k) + k
    return x


def bandwidth_probe(size: int = _UNCACHED) -> tuple[Callable[[], object], int]:
    """A call that reads an array of this size again and again, and the bytes that it reads."""
    (memory, address), passes = aligned_zeros(size), _UNCACHED // size
    memory.fill(1)  # or its pages would all be one
    return lambda: _read(memory, address, size, passes), size * passes


def clock_probe() -> tuple[Callable[[], object], int]:
    """A chain of instructions that each take one cycle, and its length."""
    return lambda: _tick(_STEPS, 1), 2 * _STEPS


def fma_probe() -> tuple[Callable[[], object], int]:
    """A call that does only fused multiply-adds in registers, and its flops."""
    return lambda: _multiply_and_add(_STEPS, 0.5), 2 * WIDTH * _CHAINS * _STEPS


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
