"""`Vector` and `Matrix`: views of a workspace whose entries are `Lanes`.

They are bare pointers with a length, so passing one costs no reference counting. `M[i]` is a row.
"""

import functools
import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from ..compiler.jit import CHECKED
from .lanes import F64, I64, Lanes, assemble, element, fence, lanes_of, whole_numbers

Vector: TypeAlias = Any
Matrix: TypeAlias = Any


class View(types.Type):  # type: ignore[misc]
    """A pointer followed by `ndim` lengths."""

    def __init__(self, width: int, ndim: int) -> None:
        self.width, self.ndim = width, ndim
        super().__init__(f"View{ndim}d{width}")


@register_model(View)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: View) -> None:
        pointer = manager.lookup(lanes_of(kind.width)).get_value_type().as_pointer()
        super().__init__(manager, kind, ir.LiteralStructType([pointer] + [I64] * kind.ndim))


def make_view(builder: ir.IRBuilder, pointer: ir.Value, *lengths: ir.Value) -> ir.Value:
    return cgutils.make_anonymous_struct(builder, [pointer, *lengths])


def apart(access: ir.Instruction, region: str) -> ir.Instruction:
    """Tell LLVM that a load or store touches nothing that another `region` names."""
    add = access.module.add_metadata
    kind = add([region, add(["batchqp"]), I64(0)])
    access.set_metadata("tbaa", add([kind, kind, I64(0)]))
    return access


def check_index(context: Any, builder: ir.IRBuilder, index: ir.Value, length: ir.Value) -> None:
    if CHECKED:
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, length)):
            context.call_conv.return_user_exc(builder, IndexError, ("index outside a workspace",))


def _address(context: Any, builder: ir.IRBuilder, view: ir.Value, indices: list[ir.Value]) -> Any:
    """The address of an entry, or of a row when a matrix gets one index."""
    pointer, *lengths = cgutils.unpack_tuple(builder, view)
    for axis, index in enumerate(indices):
        check_index(context, builder, index, lengths[axis])
        for length in lengths[axis + 1 :]:
            index = builder.mul(index, length, flags=("nsw",))
        pointer = builder.gep(pointer, [index], inbounds=True)
    return pointer


def _index_type(index: types.Type) -> types.Type:
    return types.UniTuple(types.int64, 2) if isinstance(index, types.BaseTuple) else types.int64


def _indices(builder: ir.IRBuilder, index: ir.Value) -> list[ir.Value]:
    return [index] if index.type == I64 else cgutils.unpack_tuple(builder, index)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: tuple[types.Type, ...], keywords: Any) -> Any:
        view, index = args[0], _index_type(args[1])
        if not isinstance(view, View):
            return None
        is_row = view.ndim == 2 and index == types.int64
        return (View(view.width, 1) if is_row else lanes_of(view.width))(view, index)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: tuple[types.Type, ...], keywords: Any) -> Any:
        if not isinstance(args[0], View):
            return None
        return types.none(args[0], _index_type(args[1]), lanes_of(args[0].width))


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    pointer = _address(context, builder, args[0], _indices(builder, args[1]))
    if isinstance(signature.return_type, View):
        return make_view(builder, pointer, builder.extract_value(args[0], 2))
    return apart(builder.load(pointer), "arrays")


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    # LLVM would make a masked store of `v[j] = where(m, x, v[j])`, which is slow on AMD with AVX2.
    pointer = _address(context, builder, args[0], _indices(builder, args[1]))
    apart(builder.store(fence(builder, args[2]), pointer), "arrays")
    return context.get_dummy_value()


@intrinsic
def part(_: Any, view: Any, start: int) -> Any:
    """`view[start:]`. Of a matrix it gives the same rows as one long vector."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pointer, length, *columns = cgutils.unpack_tuple(builder, args[0])
        step = columns[0] if columns else I64(1)
        pointer = builder.gep(pointer, [builder.mul(args[1], step)], inbounds=True)
        return make_view(builder, pointer, builder.mul(builder.sub(length, args[1]), step))

    return View(view.width, 1)(view, types.int64), emit


@intrinsic
def splat(_: Any, like: Any, x: float) -> Any:
    """`x` in every lane, as wide as `like`: a view or a block."""
    kind = lanes_of(like.width)
    return kind(like, kind), lambda context, builder, signature, args: args[1]


def _lane_addresses(context: Any, builder: ir.IRBuilder, args: Any) -> list[ir.Value]:
    """For each lane k, the address of lane k of `view[index[k], *rest]`."""
    view, index, *rest = args
    addresses = []
    for k, row in enumerate(whole_numbers(builder, index)):
        entry = builder.bitcast(_address(context, builder, view, [row, *rest]), F64.as_pointer())
        addresses.append(builder.gep(entry, [I64(k)], inbounds=True))
    return addresses


@intrinsic
def pick(_: Any, view: Any, index: Any) -> Any:
    """`vector[i]` or `matrix[i, j]` where each lane has an `i` of its own: `pick(M, (i, j))`."""
    kind = lanes_of(view.width)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        indices = cgutils.unpack_tuple(builder, args[1]) if view.ndim == 2 else [args[1]]
        addresses = _lane_addresses(context, builder, [args[0], *indices])
        return assemble(builder, [builder.load(address) for address in addresses])

    return kind(view, types.Tuple([kind, types.int64]) if view.ndim == 2 else kind), emit


@intrinsic
def put(_: Any, vector: Vector, index: Lanes, value: Lanes) -> Any:
    """`vector[index] = value` where each lane has an index of its own."""
    kind = lanes_of(vector.width)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        for k, address in enumerate(_lane_addresses(context, builder, args[:2])):
            apart(builder.store(element(builder, args[2], k), address), "arrays")
        return context.get_dummy_value()

    return types.none(vector, kind, kind), emit


def _reshape(view: View, width: int) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pointer, *lengths = cgutils.unpack_tuple(builder, args[0])
        room = functools.reduce(builder.mul, lengths, I64(view.width // width))
        check_index(context, builder, builder.mul(*args[1:]), builder.add(room, I64(1)))
        entry = context.get_value_type(lanes_of(width))
        return make_view(builder, builder.bitcast(pointer, entry.as_pointer()), *args[1:])

    return View(width, 2)(view, types.int64, types.int64), emit


@intrinsic
def reshaped(_: Any, view: Any, rows: int, columns: int) -> Any:
    """A field's memory as a matrix of another shape."""
    return _reshape(view, view.width)


@intrinsic
def matrix_at(_: Any, address: int, rows: int, columns: int) -> Any:
    """The single floats at an address."""
    return View(1, 2)(types.int64, types.int64, types.int64), lambda c, builder, s, args: make_view(
        builder, builder.inttoptr(args[0], F64.as_pointer()), *args[1:]
    )


@intrinsic
def plain(_: Any, view: Any, rows: int, columns: int) -> Any:
    """A field's memory as a matrix of single floats, which all lanes share."""
    return _reshape(view, 1)
