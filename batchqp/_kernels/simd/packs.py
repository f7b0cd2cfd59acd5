"""Packs: eight consecutive numbers of one problem, as `Lanes`. For kernels of width 1.

The products at the end hold a stretch of one vector in registers while they pass over a
list of a matrix's rows. Nearly all the arithmetic of a packed kernel is theirs.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..contract.layout import PACK
from .lanes import (
    F64,
    HAS_MASK_REGISTERS,
    I32,
    I64,
    Lanes,
    LanesType,
    assemble,
    call_llvm,
    fence,
    shuffle,
)
from .memory import Matrix, Vector, apart, check_index

_PACK, _VALUE = LanesType(PACK), ir.VectorType(F64, PACK)
_INDICES = types.CPointer(types.int64)
#: The packs that fit in registers beside a product's operands.
_IN_REGISTERS = 8 if HAS_MASK_REGISTERS else 4


def _at(builder: ir.IRBuilder, start: ir.Value, offset: Any) -> ir.Value:
    offset = I64(offset) if isinstance(offset, int) else offset
    return builder.gep(start, [offset], inbounds=True)


def _load(builder: ir.IRBuilder, start: ir.Value, offset: Any) -> ir.Value:
    return builder.load(builder.bitcast(_at(builder, start, offset), _VALUE.as_pointer()), align=8)


def _store(builder: ir.IRBuilder, start: ir.Value, offset: Any, value: ir.Value) -> None:
    pointer = builder.bitcast(_at(builder, start, offset), _VALUE.as_pointer())
    apart(builder.store(value, pointer, align=8), "arrays")


def _start(context: Any, builder: ir.IRBuilder, view: ir.Value, end: ir.Value) -> ir.Value:
    """A vector's address, checked for entries up to `end`."""
    check_index(context, builder, end, builder.add(builder.extract_value(view, 1), I64(1)))
    return builder.extract_value(view, 0)


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(_VALUE, None), value, I32(0))
    return shuffle(builder, first, first, [0] * PACK)


def _fold(builder: ir.IRBuilder, value: ir.Value, join: Callable[..., ir.Value]) -> ir.Value:
    while (width := value.type.count) > 2:
        halves = range(width // 2), range(width // 2, width)
        value = join(*(shuffle(builder, value, value, half) for half in halves))
    return join(*(builder.extract_element(value, I32(k)) for k in (0, 1)))


def _totals(builder: ir.IRBuilder, sums: list[ir.Value]) -> ir.Value:
    """The total of each of eight packs, as a pack."""
    pairs, quarters = [0, 8, 2, 10, 4, 12, 6, 14], [0, 1, 4, 5, 8, 9, 12, 13]
    for order, offset in ((pairs, 1), (quarters, 2), (quarters, 2)):
        halves = order, [k + offset for k in order]
        sums = [
            builder.fadd(*(shuffle(builder, a, b, half) for half in halves))
            for a, b in zip(sums[::2], sums[1::2], strict=True)
        ]
    return sums[0]


@intrinsic
def pack(_: Any, vector: Vector, j: int) -> Any:
    """Entries j to j + 7."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        start = _start(context, builder, args[0], builder.add(args[1], I64(PACK)))
        return _load(builder, start, args[1])

    return _PACK(vector, types.int64), emit


@intrinsic
def read_pack(_: Any, address: int, j: int) -> Any:
    """Entries j to j + 7 of the floats at an address."""
    return _PACK(types.int64, types.int64), lambda c, builder, s, args: _load(
        builder, builder.inttoptr(args[0], F64.as_pointer()), args[1]
    )


@intrinsic
def read_some(_: Any, address: int, j: int, end: int) -> Any:
    """`read_pack`, with zeros from entry `end` on. That memory is not touched."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        start = _at(builder, builder.inttoptr(args[0], F64.as_pointer()), args[1])
        places = ir.Constant(ir.VectorType(I32, PACK), list(range(PACK)))
        left = builder.trunc(builder.sub(args[2], args[1]), I32)
        left = builder.insert_element(ir.Constant(places.type, None), left, I32(0))
        mask = builder.icmp_signed("<", places, shuffle(builder, left, left, [0] * PACK))
        operands = [builder.bitcast(start, _VALUE.as_pointer()), I32(8), mask, _VALUE(None)]
        kind = ir.FunctionType(_VALUE, [operand.type for operand in operands])
        load = cgutils.get_or_insert_function(builder.module, kind, "llvm.masked.load.v8f64.p0")
        return builder.call(load, operands)

    return _PACK(types.int64, types.int64, types.int64), emit


@intrinsic
def set_pack(_: Any, vector: Vector, j: int, value: Lanes) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        start = _start(context, builder, args[0], builder.add(args[1], I64(PACK)))
        _store(builder, start, args[1], fence(builder, args[2]))  # or short loops would call memset
        return context.get_dummy_value()

    return types.none(vector, types.int64, _PACK), emit


@intrinsic
def spread(_: Any, x: float) -> Any:
    """A pack of one number."""
    return _PACK(_PACK), lambda context, builder, signature, args: args[0]


@intrinsic
def counting(_: Any) -> Any:
    """The pack 0, 1, ..., 7."""
    return _PACK(), lambda *_: ir.Constant(_VALUE, [float(k) for k in range(PACK)])


@intrinsic
def total(_: Any, x: Lanes) -> Any:
    return types.float64(_PACK), lambda c, builder, s, args: _fold(builder, args[0], builder.fadd)


@intrinsic
def greatest(_: Any, x: Lanes) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        larger = lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)  # noqa: E731
        return _fold(builder, args[0], larger)

    return types.float64(_PACK), emit


@intrinsic
def integers(_: Any, vector: Vector) -> Any:
    """A vector's memory as int64, to be indexed."""
    return _INDICES(vector), lambda c, b, s, args: b.bitcast(
        b.extract_value(args[0], 0), I64.as_pointer()
    )


@intrinsic
def gather(_: Any, vector: Vector, indices: Any, j: int) -> Any:
    """The entries at `indices[j]` to `indices[j + 7]`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        first, entries = _at(builder, args[1], args[2]), []
        for k in range(PACK):
            index = builder.load(_at(builder, first, k))
            start = _start(context, builder, args[0], builder.add(index, I64(1)))
            entries.append(builder.load(_at(builder, start, index)))
        return assemble(builder, entries)

    return _PACK(vector, _INDICES, types.int64), emit


@intrinsic
def diagonal_pack(_: Any, M: Matrix, j: int) -> Any:
    """M[j, j] to M[j + 7, j + 7]."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        start, height, stride = cgutils.unpack_tuple(builder, args[0])
        check_index(context, builder, builder.add(args[1], I64(PACK - 1)), height)
        step = builder.add(stride, I64(1))
        offsets = [builder.mul(builder.add(args[1], I64(k)), step) for k in range(PACK)]
        return assemble(builder, [builder.load(_at(builder, start, k)) for k in offsets])

    return _PACK(M, types.int64), emit


@intrinsic
def from_column(_: Any, M: Matrix, j: int) -> Any:
    """M, for the products below, with each row starting at its entry j."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        start = _at(builder, builder.extract_value(args[0], 0), args[1])
        return builder.insert_value(args[0], start, 0)

    return M(M, types.int64), emit


class _Pass:
    """Emits a product's loops: over stretches of the columns, and in each over the listed rows."""

    def __init__(self, context: Any, builder: ir.IRBuilder, args: Any) -> None:
        self.context, self.builder = context, builder
        self.matrix, self.rows, self.count, self.columns, *vectors = args
        self.vectors = [builder.extract_value(vector, 0) for vector in vectors]

    def over_stretches(self, most: int, emit: Callable[[ir.Value, range], None]) -> ir.Value:
        """`emit(first, offsets)` makes the code for a stretch of each length up to `most` packs."""
        builder = self.builder
        with cgutils.for_range_slice(builder, I64(0), self.columns, I64(most * PACK)) as (first, _):
            packs = builder.udiv(builder.sub(self.columns, first), I64(PACK))
            cases = [builder.append_basic_block() for _ in range(most)]
            done, switch = builder.append_basic_block(), builder.switch(packs, cases[-1])
            for length, case in enumerate(cases, 1):
                switch.add_case(I64(length), case)
                builder.position_at_end(case)
                emit(first, range(0, PACK * length, PACK))
                builder.branch(done)
            builder.position_at_end(done)
        return self.context.get_dummy_value()

    def row(self, position: ir.Value, first: ir.Value) -> tuple[ir.Value, ir.Value]:
        """The index at a position in the list, and the address of that row's stretch."""
        builder = self.builder
        start, height, stride = cgutils.unpack_tuple(builder, self.matrix)
        index = builder.load(_at(builder, self.rows, position))
        check_index(self.context, builder, index, height)
        return index, _at(builder, start, builder.add(builder.mul(index, stride), first))

    def stretch(self, start: ir.Value, first: ir.Value, offsets: range) -> list[ir.Value]:
        return [_load(self.builder, _at(self.builder, start, first), k) for k in offsets]

    def products(self, row: ir.Value, held: list[ir.Value]) -> ir.Value:
        """A row's stretch times one that is held, summed into a single pack."""
        sums = self.builder.fmul(held[0], _load(self.builder, row, 0))
        for k, value in enumerate(held[1:], 1):
            sums = call_llvm(
                self.builder, "fmuladd", value, _load(self.builder, row, PACK * k), sums
            )
        return sums

    def factor(self, start: ir.Value, index: ir.Value) -> ir.Value:
        return _spread(self.builder, self.builder.load(_at(self.builder, start, index)))


def _signature(M: types.Type, *vectors: types.Type) -> Any:
    return types.none(M, _INDICES, types.int64, types.int64, *vectors)


def _sum_rows(loops: _Pass, factor: Callable[[ir.Value], ir.Value]) -> ir.Value:
    """Add each listed row, times the `factor` of its index, to the last vector."""
    builder, target = loops.builder, loops.vectors[-1]

    def stretch(first: ir.Value, offsets: range) -> None:
        starts = loops.stretch(target, first, offsets)
        sums = [cgutils.alloca_once_value(builder, value) for value in starts]
        with cgutils.for_range(builder, loops.count) as loop:
            index, row = loops.row(loop.index, first)
            multiple = factor(index)
            for k, place in zip(offsets, sums, strict=True):
                terms = multiple, _load(builder, row, k), builder.load(place)
                builder.store(call_llvm(builder, "fmuladd", *terms), place)
        for k, place in zip(offsets, sums, strict=True):
            _store(builder, _at(builder, target, first), k, builder.load(place))

    return loops.over_stretches(_IN_REGISTERS, stretch)


@intrinsic
def add_rows(_: Any, M: Matrix, rows: Any, count: int, columns: int, u: Vector, out: Vector) -> Any:
    """out += u[i] * M[i] for the first `count` of `rows`. `columns` is a multiple of 8."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        loops = _Pass(context, builder, args)
        return _sum_rows(loops, lambda index: loops.factor(loops.vectors[0], index))

    return _signature(M, u, out), emit


@intrinsic
def subtract_rows(
    _: Any, M: Matrix, rows: Any, count: int, columns: int, column: Vector, out: Vector
) -> Any:
    """out -= M[i, j] * M[i] for those rows, where `column` starts at M[0, j]."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        loops, stride = _Pass(context, builder, args), builder.extract_value(args[0], 2)
        return _sum_rows(
            loops, lambda i: builder.fneg(loops.factor(loops.vectors[0], builder.mul(i, stride)))
        )

    return _signature(M, column, out), emit


@intrinsic
def add_dots(_: Any, M: Matrix, rows: Any, count: int, columns: int, v: Vector, out: Vector) -> Any:
    """out[i] += M[i] . v for those rows."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        loops = _Pass(context, builder, args)

        def stretch(first: ir.Value, offsets: range) -> None:
            held = loops.stretch(loops.vectors[0], first, offsets)
            with cgutils.for_range(builder, loops.count) as loop:
                index, row = loops.row(loop.index, first)
                place = _at(builder, loops.vectors[1], index)
                dot = _fold(builder, loops.products(row, held), builder.fadd)
                builder.store(builder.fadd(builder.load(place), dot), place)

        return loops.over_stretches(8, stretch)  # on every CPU, so that all round alike

    return _signature(M, v, out), emit


@intrinsic
def set_dots(_: Any, M: Matrix, rows: Any, count: int, columns: int, v: Vector, out: Vector) -> Any:
    """out[t] = M[rows[t]] . v, for `count` packs of the list. There must be some columns."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        loops = _Pass(context, builder, args)
        vector, target = loops.vectors

        def stretch(first: ir.Value, offsets: range) -> None:
            held = loops.stretch(vector, first, offsets)
            with cgutils.for_range(builder, loops.count) as loop:
                t = builder.mul(loop.index, I64(PACK))
                rows = (loops.row(builder.add(t, I64(k)), first)[1] for k in range(PACK))
                dots = _totals(builder, [loops.products(row, held) for row in rows])
                is_first = builder.icmp_signed("==", first, I64(0))
                more = builder.fadd(dots, _load(builder, target, t))
                _store(builder, target, t, builder.select(is_first, dots, more))

        return loops.over_stretches(8, stretch)

    return _signature(M, v, out), emit


@intrinsic
def add_two_outer(
    _: Any,
    M: Matrix,
    rows: Any,
    count: int,
    columns: int,
    a: Vector,
    b: Vector,
    u: Vector,
    v: Vector,
) -> Any:
    """M[i] += a[i] * b, and then += u[i] * v, for those rows."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        loops = _Pass(context, builder, args)

        def stretch(first: ir.Value, offsets: range) -> None:
            held = [loops.stretch(vector, first, offsets) for vector in loops.vectors[1::2]]
            with cgutils.for_range(builder, loops.count) as loop:
                index, row = loops.row(loop.index, first)
                factors = [loops.factor(vector, index) for vector in loops.vectors[::2]]
                for k, *values in zip(offsets, *held, strict=True):
                    entry = _load(builder, row, k)
                    for factor, value in zip(factors, values, strict=True):
                        entry = call_llvm(builder, "fmuladd", factor, value, entry)
                    _store(builder, row, k, entry)

        return loops.over_stretches(_IN_REGISTERS, stretch)

    return _signature(M, a, b, u, v), emit
