"""`Lanes`, a float64 for each problem of a block, and `Mask`, a truth value for each.

The width is part of the type. At width 1 they are plain floats and bools, so one source serves a
block and a single problem. Scalars mix freely with both. Every comparison with NaN is false.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_cast
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from ..compiler import jit, target

HAS_MASK_REGISTERS = jit.level == target.AVX512

# For annotations: Numba infers the real types.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any

F64, I64, I32, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(1)


class _Wide(types.Type):  # type: ignore[misc]
    element: ir.Type
    scalars: Any

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, self.scalars) else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, self.scalars) else None


class LanesType(_Wide):
    element, scalars = F64, (types.Float, types.Integer)


class MaskType(_Wide):
    """Without mask registers a lane is 64 equal bits: LLVM would keep repacking single ones."""

    element, scalars = BIT if HAS_MASK_REGISTERS else I64, types.Boolean


@register_model(LanesType)
@register_model(MaskType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Wide) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, kind.width))


def lanes_of(width: int) -> types.Type:
    return LanesType(width) if width > 1 else types.float64


def mask_of(width: int) -> types.Type:
    return MaskType(width) if width > 1 else types.boolean


def width_of(*kinds: types.Type) -> int:
    return max(getattr(kind, "width", 1) for kind in kinds)


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: Any) -> ir.Value:
    indices = ir.Constant(ir.VectorType(I32, len(order)), list(order))
    return builder.shuffle_vector(first, second, indices)


def element(builder: ir.IRBuilder, value: ir.Value, k: int | ir.Value) -> ir.Value:
    """Lane k of an LLVM value of any width."""
    if not isinstance(value.type, ir.VectorType):
        return value
    return builder.extract_element(value, I32(k) if isinstance(k, int) else k)


def whole_numbers(builder: ir.IRBuilder, value: ir.Value) -> list[ir.Value]:
    """Each lane of an LLVM value as an index."""
    width = getattr(value.type, "count", 1)
    whole = builder.fptosi(value, ir.VectorType(I32, width) if width > 1 else I32)
    return [builder.zext(element(builder, whole, k), I64) for k in range(width)]


def assemble(builder: ir.IRBuilder, elements: list[ir.Value]) -> ir.Value:
    """The LLVM value whose lanes are `elements`."""
    if len(elements) == 1:
        return elements[0]
    value = ir.Constant(ir.VectorType(elements[0].type, len(elements)), None)
    for k, item in enumerate(elements):
        value = builder.insert_element(value, item, I32(k))
    return value


@lower_cast(types.Number, LanesType)
@lower_cast(types.IntegerLiteral, LanesType)
@lower_cast(types.Boolean, MaskType)
@lower_cast(types.BooleanLiteral, MaskType)
def _broadcast(context: Any, builder: ir.IRBuilder, source: Any, target: _Wide, value: Any) -> Any:
    if isinstance(target, LanesType):
        value = context.cast(builder, value, source, types.float64)
    else:
        value = builder.sext(context.cast(builder, value, source, types.boolean), target.element)
    first = builder.insert_element(ir.Constant(context.get_value_type(target), None), value, I32(0))
    return shuffle(builder, first, first, [0] * target.width)


def call_llvm(builder: ir.IRBuilder, name: str, value: ir.Value, *others: ir.Value) -> ir.Value:
    suffix = f"v{value.type.count}f64" if isinstance(value.type, ir.VectorType) else "f64"
    kind = ir.FunctionType(value.type, [value.type] * (1 + len(others)))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, [value, *others])


def fence(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """`value`, at no cost, with its origin hidden from the optimiser."""
    return (
        call_llvm(builder, "arithmetic.fence", value)
        if isinstance(value.type, ir.VectorType)
        else value
    )


def _define(op: Any, arity: int, takes: type[_Wide], gives: type[_Wide], emit: Callable) -> None:
    """Give `op` a meaning for wide operands. This compiles much sooner than `overload` does."""

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = op

        def generic(self, args: tuple[types.Type, ...], keywords: Any) -> Any:
            wide = [kind for kind in args if isinstance(kind, takes)]
            if wide and all(isinstance(kind, (takes, takes.scalars)) for kind in args):
                return gives(wide[0].width)(*[wide[0]] * arity)
            return None

    infer_global(op, types.Function(Typing))
    lower_builtin(op, *[takes] * arity)(lambda context, builder, sig, args: emit(builder, *args))


def _arithmetic(name: str) -> Callable:
    """A product is fused with the sum that it is written in, and with no other.

    Left to LLVM, that choice would change with unrolling, and with it the last bits.
    """

    def emit(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
        signed = builder.fneg if name == "fsub" else lambda value: value
        if name in ("fadd", "fsub") and getattr(y, "opname", "") == "fmul":
            return call_llvm(builder, "fmuladd", signed(y.operands[0]), y.operands[1], x)
        if name in ("fadd", "fsub") and getattr(x, "opname", "") == "fmul":
            return call_llvm(builder, "fmuladd", *x.operands, signed(y))
        return getattr(builder, name)(x, y)

    return emit


def _comparison(sign: str) -> Callable:
    def emit(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
        truth = (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, x, y)
        if HAS_MASK_REGISTERS:
            return truth
        kind = ir.VectorType(I64, x.type.count)
        return builder.bitcast(
            fence(builder, builder.bitcast(builder.sext(truth, kind), x.type)), kind
        )

    return emit


def _truth(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """A mask as single bits."""
    if getattr(mask.type, "element", BIT) == BIT:
        return mask
    return builder.icmp_signed("<", mask, ir.Constant(mask.type, None))


for _name, _code in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), 2, LanesType, LanesType, _arithmetic(_code))
for _name, _code in dict(lt="<", le="<=", gt=">", ge=">=", eq="==", ne="!=").items():
    _define(getattr(operator, _name), 2, LanesType, MaskType, _comparison(_code))
for _op in (operator.and_, operator.iand):
    _define(_op, 2, MaskType, MaskType, ir.IRBuilder.and_)
for _op in (operator.or_, operator.ior):
    _define(_op, 2, MaskType, MaskType, ir.IRBuilder.or_)
_define(operator.invert, 1, MaskType, MaskType, ir.IRBuilder.not_)
_define(operator.neg, 1, LanesType, LanesType, lambda b, x: b.fneg(x))
_define(abs, 1, LanesType, LanesType, lambda b, x: call_llvm(b, "fabs", x))


@intrinsic
def where(_: Any, mask: Mask, yes: Lanes, no: Lanes) -> Any:
    """`yes` in the lanes of `mask` and `no` in the others."""
    width = width_of(mask, yes, no)
    kind = lanes_of(width)
    return kind(mask_of(width), kind, kind), lambda c, b, s, args: b.select(
        _truth(b, args[0]), *args[1:]
    )


def _extreme(sign: str, x: types.Type, y: types.Type) -> Any:
    kind = lanes_of(width_of(x, y))
    return kind(kind, kind), lambda c, b, s, args: b.select(b.fcmp_ordered(sign, *args), *args)


@intrinsic
def maximum(_: Any, x: Lanes, y: Lanes) -> Any:
    """The larger in each lane, and `y` if either is NaN."""
    return _extreme(">", x, y)


@intrinsic
def minimum(_: Any, x: Lanes, y: Lanes) -> Any:
    """The smaller in each lane, and `y` if either is NaN."""
    return _extreme("<", x, y)


@intrinsic
def sqrt(_: Any, x: Lanes) -> Any:
    kind = lanes_of(width_of(x))
    return kind(kind), lambda c, builder, s, args: call_llvm(builder, "sqrt", args[0])


def _bits(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.zext(
        builder.bitcast(_truth(builder, mask), ir.IntType(getattr(mask.type, "count", 1))), I64
    )


@intrinsic
def some(_: Any, mask: Mask) -> Any:
    """Whether any lane is true."""
    signature = types.boolean(mask_of(width_of(mask)))
    return signature, lambda c, b, s, args: b.icmp_unsigned("!=", _bits(b, args[0]), I64(0))


@intrinsic
def count(_: Any, mask: Mask) -> Any:
    """How many lanes are true."""
    return types.int64(mask_of(width_of(mask))), lambda c, b, s, args: b.ctpop(_bits(b, args[0]))


@intrinsic
def bits(_: Any, mask: Mask) -> Any:
    """An integer whose bit k is lane k."""
    return types.int64(mask_of(width_of(mask))), lambda c, b, s, args: _bits(b, args[0])


@intrinsic
def lowest_bit(_: Any, number: int) -> Any:
    """Its place, or 64 if there is none."""
    return types.int64(types.int64), lambda c, builder, s, args: builder.cttz(args[0], BIT(0))


@intrinsic
def lane(_: Any, x: Lanes, k: int) -> Any:
    """Lane k as a float."""
    return types.float64(x, types.int64), lambda c, builder, s, args: element(builder, *args)
