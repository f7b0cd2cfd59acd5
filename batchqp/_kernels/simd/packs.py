"""Packs: eight consecutive numbers of one problem, as `Lanes`. For kernels of width 1."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..contract.layout import PACK
from . import lanes
from .lanes import F64, I32, I64, INT, Builder, Lanes, Value, instruction, repeated
from .memory import Matrix, Vector, apart, check_index

_PACK, _VALUE = lanes.LanesType(PACK), ir.VectorType(F64, PACK)
INDICES = types.CPointer(INT)


def entry_at(builder: Builder, start: Value, offset: Any) -> Value:
    offset = I64(offset) if isinstance(offset, int) else offset
    return builder.gep(start, [offset], inbounds=True)


def load_pack(builder: Builder, start: Value, offset: Any) -> Value:
    return builder.load(
        builder.bitcast(entry_at(builder, start, offset), _VALUE.as_pointer()), align=8
    )


def store_pack(builder: Builder, start: Value, offset: Any, value: Value) -> None:
    pointer = builder.bitcast(entry_at(builder, start, offset), _VALUE.as_pointer())
    apart(builder.store(value, pointer, align=8), "arrays")


def _start(builder: Builder, view: Value, end: Value) -> Value:
    """A vector's address, checked for entries up to `end`."""
    check_index(builder, end, builder.add(builder.extract_value(view, 1), I64(1)))
    return builder.extract_value(view, 0)


def _fold(builder: Builder, value: Value, join: Callable[..., Value]) -> Value:
    while (width := value.type.count) > 2:
        halves = range(width // 2), range(width // 2, width)
        value = join(*(lanes.shuffle(builder, value, value, half) for half in halves))
    return join(*(builder.extract_element(value, I32(k)) for k in (0, 1)))


@instruction(lambda vector, j: _PACK(vector, INT))
def pack(builder: Builder, vector: Vector, j: Value) -> Lanes:
    """Entries j to j + 7."""
    return load_pack(builder, _start(builder, vector, builder.add(j, I64(PACK))), j)


@instruction(lambda address, j: _PACK(INT, INT))
def read_pack(builder: Builder, address: Value, j: Value) -> Lanes:
    """Entries j to j + 7 of the floats at an address."""
    return load_pack(builder, builder.inttoptr(address, F64.as_pointer()), j)


@instruction(lambda address, j, end: _PACK(INT, INT, INT))
def read_some(builder: Builder, address: Value, j: Value, end: Value) -> Lanes:
    """`read_pack`, with zeros from entry `end` on. That memory is not touched."""
    start = entry_at(builder, builder.inttoptr(address, F64.as_pointer()), j)
    left = repeated(builder, builder.trunc(builder.sub(end, j), I32), PACK)
    mask = builder.icmp_signed("<", left.type(list(range(PACK))), left)
    operands = [builder.bitcast(start, _VALUE.as_pointer()), I32(8), mask, _VALUE(None)]
    return lanes.call_named(builder, "llvm.masked.load.v8f64.p0", _VALUE, *operands)


@instruction(lambda vector, j, value: types.none(vector, INT, _PACK))
def set_pack(builder: Builder, vector: Vector, j: Value, value: Lanes) -> None:
    start = _start(builder, vector, builder.add(j, I64(PACK)))
    store_pack(builder, start, j, lanes.fence(builder, value))  # or short loops would call memset


@instruction(lambda x: _PACK(_PACK))
def spread(builder: Builder, x: Lanes) -> Lanes:
    """A pack of one number."""
    return x


@instruction(lambda: _PACK())
def counting(builder: Builder) -> Lanes:
    """The pack 0, 1, ..., 7."""
    return ir.Constant(_VALUE, [float(k) for k in range(PACK)])


@instruction(lambda x: types.float64(_PACK))
def total(builder: Builder, x: Lanes) -> Value:
    return _fold(builder, x, builder.fadd)


@instruction(lambda x: types.float64(_PACK))
def greatest(builder: Builder, x: Lanes) -> Value:
    return _fold(builder, x, lambda a, b: lanes.maximum(builder, a, b))


@instruction(lambda vector: INDICES(vector))
def integers(builder: Builder, vector: Vector) -> Value:
    """A vector's memory as int64, to be indexed."""
    return builder.bitcast(builder.extract_value(vector, 0), I64.as_pointer())


@instruction(lambda vector, indices, j: _PACK(vector, INDICES, INT))
def gather(builder: Builder, vector: Vector, indices: Value, j: Value) -> Lanes:
    """The entries at `indices[j]` to `indices[j + 7]`."""
    first, entries = entry_at(builder, indices, j), []
    for k in range(PACK):
        index = builder.load(entry_at(builder, first, k))
        start = _start(builder, vector, builder.add(index, I64(1)))
        entries.append(builder.load(entry_at(builder, start, index)))
    return lanes.assemble(builder, entries)


@instruction(lambda M, j: _PACK(M, INT))
def diagonal_pack(builder: Builder, M: Matrix, j: Value) -> Lanes:
    """M[j, j] to M[j + 7, j + 7]."""
    start, height, stride = cgutils.unpack_tuple(builder, M)
    check_index(builder, builder.add(j, I64(PACK - 1)), height)
    step = builder.add(stride, I64(1))
    offsets = [builder.mul(builder.add(j, I64(k)), step) for k in range(PACK)]
    return lanes.assemble(builder, [builder.load(entry_at(builder, start, k)) for k in offsets])
