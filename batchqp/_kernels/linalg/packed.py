"""Products along one problem, on rows that are padded to whole packs.

Each holds a stretch of one vector in registers while it passes over a list of a matrix's rows.
Nearly all the arithmetic of a packed kernel is theirs.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core import cgutils

from ..compiler.jit import step
from ..contract.layout import PACK
from ..simd import Matrix, Vector, lanes
from ..simd.lanes import I64, INT, Builder, Value, call_llvm, instruction, repeated
from ..simd.memory import check_index
from ..simd.packs import INDICES, entry_at, load_pack, store_pack, total

#: The packs that fit in registers beside a product's operands.
_IN_REGISTERS = 8 if lanes.HAS_MASK_REGISTERS else 4


def _totals(builder: Builder, sums: list[Value]) -> Value:
    """The total of each of eight packs, as a pack."""
    pairs, quarters = [0, 8, 2, 10, 4, 12, 6, 14], [0, 1, 4, 5, 8, 9, 12, 13]
    for order, offset in ((pairs, 1), (quarters, 2), (quarters, 2)):
        halves = order, [k + offset for k in order]
        sums = [
            builder.fadd(*(lanes.shuffle(builder, a, b, half) for half in halves))
            for a, b in zip(sums[::2], sums[1::2], strict=True)
        ]
    return sums[0]


class _Pass:
    """Emits a product's loops: over stretches of the columns, and in each over the listed rows."""

    def __init__(self, builder: Builder, M: Matrix, rows: Value, count: Value, columns: Value):
        self.builder, self.matrix = builder, M
        self.rows, self.count, self.columns = rows, count, columns

    def stretches(self, most: int) -> Iterator[range]:
        """The caller makes the code for the offsets of a stretch of each length to `most` packs."""
        builder = self.builder
        with cgutils.for_range_slice(builder, I64(0), self.columns, I64(most * PACK)) as (first, _):
            self.first, packs = first, builder.udiv(builder.sub(self.columns, first), I64(PACK))
            cases = [builder.append_basic_block() for _ in range(most)]
            done, switch = builder.append_basic_block(), builder.switch(packs, cases[-1])
            for length, case in enumerate(cases, 1):
                switch.add_case(I64(length), case)
                builder.position_at_end(case)
                yield range(0, PACK * length, PACK)
                builder.branch(done)
            builder.position_at_end(done)

    def row(self, position: Value) -> tuple[Value, Value]:
        """The index at a position in the list, and the address of that row's stretch."""
        builder = self.builder
        start, height, stride = cgutils.unpack_tuple(builder, self.matrix)
        index = builder.load(entry_at(builder, self.rows, position))
        check_index(builder, index, height)
        return index, entry_at(builder, start, builder.add(builder.mul(index, stride), self.first))

    def stretch(self, start: Value, offsets: range) -> list[Value]:
        return [
            load_pack(self.builder, entry_at(self.builder, start, self.first), k) for k in offsets
        ]

    def products(self, row: Value, held: list[Value]) -> Value:
        """A row's stretch times one that is held, summed into a single pack."""
        builder = self.builder
        sums = builder.fmul(held[0], load_pack(builder, row, 0))
        for k, value in enumerate(held[1:], 1):
            sums = call_llvm(builder, "fmuladd", value, load_pack(builder, row, PACK * k), sums)
        return sums

    def factor(self, start: Value, index: Value) -> Value:
        return repeated(self.builder, self.builder.load(entry_at(self.builder, start, index)), PACK)


def _product(emit: Any) -> Any:
    """Kernels call it with `(M, rows, count, columns, *vectors)`. It gets the vectors' starts."""

    @instruction(lambda M, rows, count, columns, *rest: types.none(M, INDICES, INT, INT, *rest))
    def product(builder: Builder, *args: Value) -> None:
        emit(builder, _Pass(builder, *args[:4]), *(builder.extract_value(v, 0) for v in args[4:]))

    return functools.update_wrapper(product, emit)


def _sum_rows(builder: Builder, loops: _Pass, factor: Callable, out: Value) -> None:
    """Add each listed row, times the `factor` of its index, to `out`."""
    for offsets in loops.stretches(_IN_REGISTERS):
        sums = [cgutils.alloca_once_value(builder, value) for value in loops.stretch(out, offsets)]
        with cgutils.for_range(builder, loops.count) as loop:
            index, row = loops.row(loop.index)
            multiple = factor(index)
            for k, place in zip(offsets, sums, strict=True):
                terms = multiple, load_pack(builder, row, k), builder.load(place)
                builder.store(call_llvm(builder, "fmuladd", *terms), place)
        for k, place in zip(offsets, sums, strict=True):
            store_pack(builder, entry_at(builder, out, loops.first), k, builder.load(place))


@_product
def add_rows(builder: Builder, loops: _Pass, u: Value, out: Value) -> None:
    """out += u[i] * M[i] for the first `count` of `rows`. `columns` is a multiple of 8."""
    _sum_rows(builder, loops, lambda i: loops.factor(u, i), out)


@_product
def subtract_rows(builder: Builder, loops: _Pass, column: Value, out: Value) -> None:
    """out -= M[i, j] * M[i] for those rows, where `column` starts at M[0, j]."""
    n = builder.extract_value(loops.matrix, 2)
    _sum_rows(builder, loops, lambda i: builder.fneg(loops.factor(column, builder.mul(i, n))), out)


@_product
def add_dots(builder: Builder, loops: _Pass, v: Value, out: Value) -> None:
    """out[i] += M[i] . v for those rows."""
    for offsets in loops.stretches(8):  # on every CPU, so that all round alike
        held = loops.stretch(v, offsets)
        with cgutils.for_range(builder, loops.count) as loop:
            index, row = loops.row(loop.index)
            place, dot = entry_at(builder, out, index), total(builder, loops.products(row, held))
            builder.store(builder.fadd(builder.load(place), dot), place)


@_product
def set_dots(builder: Builder, loops: _Pass, v: Value, out: Value) -> None:
    """out[t] = M[rows[t]] . v, for `count` packs of the list. There must be some columns."""
    for offsets in loops.stretches(8):
        held = loops.stretch(v, offsets)
        with cgutils.for_range(builder, loops.count) as loop:
            t = builder.mul(loop.index, I64(PACK))
            rows = (loops.row(builder.add(t, I64(k)))[1] for k in range(PACK))
            dots = _totals(builder, [loops.products(row, held) for row in rows])
            is_first = builder.icmp_signed("==", loops.first, I64(0))
            more = builder.fadd(dots, load_pack(builder, out, t))
            store_pack(builder, out, t, builder.select(is_first, dots, more))


@_product
def add_two_outer(builder: Builder, loops: _Pass, a: Value, b: Value, u: Value, v: Value) -> None:
    """M[i] += a[i] * b, and then += u[i] * v, for those rows."""
    for offsets in loops.stretches(_IN_REGISTERS):
        held = loops.stretch(b, offsets), loops.stretch(v, offsets)
        with cgutils.for_range(builder, loops.count) as loop:
            index, row = loops.row(loop.index)
            factors = loops.factor(a, index), loops.factor(u, index)
            for k, *values in zip(offsets, *held, strict=True):
                entry = load_pack(builder, row, k)
                for factor, value in zip(factors, values, strict=True):
                    entry = call_llvm(builder, "fmuladd", factor, value, entry)
                store_pack(builder, row, k, entry)


@step(inline=False)
def pack_dots(out: Vector, M: Matrix, rows: Any, packs: int, v: Vector, length: int) -> None:
    """For one lane and padded rows: out[t] = M[rows[t]] . v, over whole packs of the list."""
    set_dots(M, rows, packs, length, v, out)
