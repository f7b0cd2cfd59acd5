"""Moves between the caller's arrays, one problem after another, and lanes.

"Places" are a tuple of addresses, one for each lane. Two entries move at a time, which lets the
transposition use whole-register shuffles.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import (
    F64,
    I32,
    I64,
    Lanes,
    assemble,
    element,
    lanes_of,
    shuffle,
    whole_numbers,
    width_of,
)

_PAIR = ir.VectorType(F64, 2)


@intrinsic
def scalars(_: Any, address: int, dtype: Any) -> Any:
    """An address as a pointer to `dtype`, to be indexed."""
    kind = types.CPointer(dtype.dtype)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(types.int64, dtype), emit


@intrinsic
def prefetch(_: Any, address: int) -> Any:
    """Start to bring a cache line in. Any address is safe."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pointer = builder.inttoptr(args[0], ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, I32(0), I32(2), I32(1)])  # to read, into L2, as data
        return context.get_dummy_value()

    return types.none(types.int64), emit


@intrinsic
def places(_: Any, like: Any, problems: Any, address: int, stride: int) -> Any:
    """`address + stride * problems[k]` for each lane k of `like`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        indices = [builder.load(builder.gep(args[1], [I64(k)])) for k in range(like.width)]
        addresses = [builder.add(args[2], builder.mul(args[3], index)) for index in indices]
        return cgutils.pack_array(builder, addresses)

    return types.UniTuple(types.int64, like.width)(like, problems, types.int64, types.int64), emit


@intrinsic
def start_of(_: Any, view: Any) -> Any:
    """The address of a vector or matrix, whose memory a step can then use for plain floats."""
    return types.int64(view), lambda c, b, s, args: b.ptrtoint(b.extract_value(args[0], 0), I64)


@intrinsic
def row_places(_: Any, rows: Lanes, address: int, stride: int) -> Any:
    """`address + stride * rows[k]` for each lane k."""
    width = width_of(rows)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        indices = whole_numbers(builder, args[0])
        return cgutils.pack_array(
            builder, [builder.add(args[1], builder.mul(args[2], i)) for i in indices]
        )

    return types.UniTuple(types.int64, width)(lanes_of(width), types.int64, types.int64), emit


def _pointers(builder: ir.IRBuilder, where: ir.Value, j: ir.Value, kind: ir.Type) -> list[ir.Value]:
    starts = [builder.inttoptr(a, F64.as_pointer()) for a in cgutils.unpack_tuple(builder, where)]
    return [builder.bitcast(builder.gep(start, [j]), kind.as_pointer()) for start in starts]


def _join(builder: ir.IRBuilder, parts: list[ir.Value]) -> ir.Value:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[i], parts[i + 1], order) for i in range(0, len(parts), 2)]
    return parts[0]


def _interleave(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> list[ir.Value]:
    """Transpose each 2-by-2 tile of two vectors."""
    width = first.type.count
    order = [k + side for k in range(0, width, 2) for side in (0, width)]
    return [shuffle(builder, first, second, [k + odd for k in order]) for odd in (0, 1)]


@intrinsic
def read_one(_: Any, where: Any, j: int) -> Any:
    """Entry j at each place."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return assemble(
            builder, [builder.load(p) for p in _pointers(builder, args[0], args[1], F64)]
        )

    return lanes_of(where.count)(where, types.int64), emit


@intrinsic
def read_counts(_: Any, where: Any) -> Any:
    """The int32 at each place."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        counts = [builder.load(p) for p in _pointers(builder, args[0], I64(0), I32)]
        return assemble(builder, [builder.sitofp(count, F64) for count in counts])

    return lanes_of(where.count)(where), emit


@intrinsic
def read_pair(_: Any, where: Any, j: int) -> Any:
    """Entries j and j + 1 at each place."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pairs = [builder.load(p, align=8) for p in _pointers(builder, args[0], args[1], _PAIR)]
        if where.count == 1:
            return cgutils.pack_array(builder, [element(builder, pairs[0], k) for k in (0, 1)])
        even, odd = _join(builder, pairs[::2]), _join(builder, pairs[1::2])
        return cgutils.pack_array(builder, _interleave(builder, even, odd))

    return types.UniTuple(lanes_of(where.count), 2)(where, types.int64), emit


@intrinsic
def write_one(_: Any, where: Any, j: int, value: Lanes) -> Any:
    """Set entry j at each place."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        for k, pointer in enumerate(_pointers(builder, args[0], args[1], F64)):
            builder.store(element(builder, args[2], I32(k)), pointer)
        return context.get_dummy_value()

    return types.none(where, types.int64, lanes_of(where.count)), emit


@intrinsic
def write_pair(_: Any, where: Any, j: int, first: Lanes, second: Lanes) -> Any:
    """Set entries j and j + 1 at each place."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        if where.count == 1:
            pairs = [assemble(builder, list(args[2:]))]
        else:
            tiles = _interleave(builder, *args[2:])
            pairs = [
                shuffle(builder, t, t, [k, k + 1]) for k in range(0, where.count, 2) for t in tiles
            ]
        for pair, pointer in zip(pairs, _pointers(builder, args[0], args[1], _PAIR), strict=True):
            builder.store(pair, pointer, align=8)
        return context.get_dummy_value()

    kind = lanes_of(where.count)
    return types.none(where, types.int64, kind, kind), emit


@intrinsic
def write_in_order(_: Any, address: int, first: int, value: Lanes, dtype: Any) -> Any:
    """Set the entries from `first` on, of the array of `dtype` at an address, to the lanes."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        entry, lanes, width = context.get_value_type(dtype.dtype), args[2], width_of(value)
        if entry != F64:
            lanes = builder.fptosi(lanes, ir.VectorType(entry, width) if width > 1 else entry)
        pointer = builder.gep(builder.inttoptr(args[0], entry.as_pointer()), [args[1]])
        builder.store(lanes, builder.bitcast(pointer, lanes.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, value, dtype), emit
