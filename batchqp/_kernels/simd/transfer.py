"""Moves between the caller's arrays, one problem after another, and lanes.

"Places" are a tuple of addresses, one for each lane. Two entries move at a time, which lets the
transposition use whole-register shuffles.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..compiler.jit import step
from . import lanes
from .lanes import F64, I64, INT, Builder, Lanes, Value, instruction, lanes_of, shuffle, width_of
from .memory import Vector

_PAIR = ir.VectorType(F64, 2)


@instruction(lambda address, dtype: types.CPointer(dtype.dtype)(INT, dtype))
def scalars(builder: Builder, address: Value, dtype: Any, signature: Any) -> Value:
    """An address as a pointer to `dtype`, to be indexed."""
    return builder.inttoptr(address, lanes.CONTEXT.get_value_type(signature.return_type))


@instruction(lambda address: types.none(INT))
def prefetch(builder: Builder, address: Value) -> None:
    """Start to bring a cache line in. Any address is safe."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    hints = map(lanes.I32, (0, 2, 1))  # to read, into L2, as data
    lanes.call_named(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)


@instruction(lambda like, problems, *_: types.UniTuple(INT, like.width)(like, problems, INT, INT))
def places(builder: Builder, like: Any, problems: Any, at: Any, stride: Any, signature: Any) -> Any:
    """`at + stride * problems[k]` for each lane k of `like`."""
    width = signature.return_type.count
    indices = [builder.load(builder.gep(problems, [I64(k)])) for k in range(width)]
    return cgutils.pack_array(builder, [builder.add(at, builder.mul(stride, i)) for i in indices])


@instruction(lambda view: INT(view))
def start_of(builder: Builder, view: Any) -> Value:
    """The address of a vector or matrix, whose memory a step can then use for plain floats."""
    return builder.ptrtoint(builder.extract_value(view, 0), I64)


@instruction(lambda k, *_: types.UniTuple(INT, width_of(k))(lanes_of(width_of(k)), INT, INT))
def row_places(builder: Builder, rows: Lanes, address: Value, stride: Value) -> Value:
    """`address + stride * rows[k]` for each lane k."""
    offsets = [builder.mul(stride, i) for i in lanes.whole_numbers(builder, rows)]
    return cgutils.pack_array(builder, [builder.add(address, offset) for offset in offsets])


def _pointers(builder: Builder, where: Value, j: Value, kind: ir.Type) -> list[Value]:
    starts = [builder.inttoptr(a, F64.as_pointer()) for a in cgutils.unpack_tuple(builder, where)]
    return [builder.bitcast(builder.gep(start, [j]), kind.as_pointer()) for start in starts]


def _join(builder: Builder, parts: list[Value]) -> Value:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[i], parts[i + 1], order) for i in range(0, len(parts), 2)]
    return parts[0]


def _interleave(builder: Builder, first: Value, second: Value) -> list[Value]:
    """Transpose each 2-by-2 tile of two vectors."""
    width = first.type.count
    order = [k + side for k in range(0, width, 2) for side in (0, width)]
    return [shuffle(builder, first, second, [k + odd for k in order]) for odd in (0, 1)]


@instruction(lambda where, j: lanes_of(where.count)(where, INT))
def read_one(builder: Builder, where: Value, j: Value) -> Lanes:
    """Entry j at each place."""
    return lanes.assemble(builder, [builder.load(p) for p in _pointers(builder, where, j, F64)])


@instruction(lambda where: lanes_of(where.count)(where))
def read_counts(builder: Builder, where: Value) -> Lanes:
    """The int32 at each place."""
    counts = [builder.load(p) for p in _pointers(builder, where, I64(0), lanes.I32)]
    return lanes.assemble(builder, [builder.sitofp(count, F64) for count in counts])


@instruction(lambda where, j: types.UniTuple(lanes_of(where.count), 2)(where, INT))
def read_pair(builder: Builder, where: Value, j: Value) -> Value:
    """Entries j and j + 1 at each place."""
    pairs = [builder.load(p, align=8) for p in _pointers(builder, where, j, _PAIR)]
    if len(pairs) == 1:
        return cgutils.pack_array(builder, [lanes.lane(builder, pairs[0], k) for k in (0, 1)])
    even, odd = _join(builder, pairs[::2]), _join(builder, pairs[1::2])
    return cgutils.pack_array(builder, _interleave(builder, even, odd))


@instruction(lambda where, j, value: types.none(where, INT, lanes_of(where.count)))
def write_one(builder: Builder, where: Value, j: Value, value: Lanes) -> None:
    """Set entry j at each place."""
    for k, pointer in enumerate(_pointers(builder, where, j, F64)):
        builder.store(lanes.lane(builder, value, k), pointer)


@instruction(lambda where, j, *values: types.none(where, INT, *[lanes_of(where.count)] * 2))
def write_pair(builder: Builder, where: Value, j: Value, first: Lanes, second: Lanes) -> None:
    """Set entries j and j + 1 at each place."""
    if (width := where.type.count) == 1:
        pairs = [lanes.assemble(builder, [first, second])]
    else:
        tiles = _interleave(builder, first, second)
        pairs = [shuffle(builder, t, t, [k, k + 1]) for k in range(0, width, 2) for t in tiles]
    for pair, pointer in zip(pairs, _pointers(builder, where, j, _PAIR), strict=True):
        builder.store(pair, pointer, align=8)


@instruction(lambda address, first, value, dtype: types.none(INT, INT, value, dtype))
def write_in_order(builder: Builder, at: Any, first: Any, x: Any, _: Any, signature: Any) -> None:
    """Set the entries from `first` on, of the array of a dtype at an address, to the lanes."""
    value, dtype = signature.args[2:]
    entry, width = lanes.CONTEXT.get_value_type(dtype.dtype), width_of(value)
    if entry != F64:
        x = builder.fptosi(x, ir.VectorType(entry, width) if width > 1 else entry)
    pointer = builder.gep(builder.inttoptr(at, entry.as_pointer()), [first])
    builder.store(x, builder.bitcast(pointer, x.type.as_pointer()), align=1)


@step
def write_vector(where: Any, v: Vector, length: int) -> None:
    for pair in range(length >> 1):
        write_pair(where, 2 * pair, v[2 * pair], v[2 * pair + 1])
    if length & 1:
        write_one(where, length - 1, v[length - 1])


@step
def read_vector(out: Vector, where: Any, length: int) -> None:
    for pair in range(length >> 1):
        out[2 * pair], out[2 * pair + 1] = read_pair(where, 2 * pair)
    if length & 1:
        out[length - 1] = read_one(where, length - 1)
