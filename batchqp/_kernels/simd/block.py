"""`Block`: a job and a workspace as one value, whose attributes are the fields of a `Layout`.

Beside its fields, its parts and the names of `layout.named_sizes`, a block has `job`, `width`,
the flags in `BlockType.truths`, and `live`: the number of constraints, less
the variables if they have no bounds. Whatever is fixed is a constant to the compiler.
"""

import functools
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from ..compiler.jit import call_shared
from ..contract.job import Counts, Job, Record
from ..contract.layout import GROUPS, MOST_TINY_N, Layout, Variant, axes, named_sizes, whole_packs
from .lanes import F64, I32, I64, INT, Builder, Value, fence, instruction, lanes_of
from .memory import View, apart, make_view

Block: TypeAlias = Any
#: In a kernel's own `run`, `compiler.build` binds this name to the type of its block.
BLOCK: Any = None

_SIZES = {"width", "live", *named_sizes(0, 0, Counts(), Variant(1))}
_MEMBERS = ("job", "n", "rows", *GROUPS)


class JobType(types.Type):  # type: ignore[misc]
    def __init__(self, record: type[Record]) -> None:
        self.record = record
        super().__init__(record.__name__)


class BlockType(types.Type):  # type: ignore[misc]
    def __init__(self, layout: Layout, variant: Variant) -> None:
        self.layout, self.variant, self.width = layout, variant, variant.width
        self.fields = {k: (g, shape) for g in GROUPS for k, shape in layout.fields(g).items()}
        self.truths = dict(
            is_soft=variant.soft, has_rows=layout.has_rows, is_tiny=0 < variant.n <= MOST_TINY_N
        )
        self.truths |= dict(is_fit=layout.is_fit, is_packed=variant.packed)
        self.truths |= dict(has_cones=layout.has_cones, is_sparse=layout.is_sparse)
        self.truths["has_presolve"] = "presolve" in layout.parts
        super().__init__(f"{layout.name}_{variant}")


_JOB, _BYTES = JobType(Job), ir.IntType(8).as_pointer()
_STRUCT = ir.LiteralStructType([_BYTES, I64, I64] + [_BYTES] * len(GROUPS))
register_model(JobType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BYTES))
register_model(BlockType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _STRUCT))


class _Integer:
    """Lets `Layout`'s arithmetic emit instructions."""

    def __init__(self, builder: Builder, value: Any) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: Any) -> "_Integer":
        return _Integer(self.builder, self.builder.add(self.value, _value(other), flags=("nsw",)))

    def __mul__(self, other: Any) -> "_Integer":
        return _Integer(self.builder, self.builder.mul(self.value, _value(other), flags=("nsw",)))

    def __floordiv__(self, other: int) -> "_Integer":
        return _Integer(self.builder, self.builder.udiv(self.value, I64(other)))

    __radd__, __rmul__ = __add__, __mul__


def _value(number: Any) -> Value:
    return number.value if isinstance(number, _Integer) else I64(number)


def _smaller(first: Any, second: int) -> Any:
    if isinstance(first, int):
        return min(first, second)
    builder, pair = first.builder, (first.value, I64(second))
    return _Integer(builder, builder.select(builder.icmp_signed("<", *pair), *pair))


def _sizes(builder: Builder, kind: BlockType, block: Value) -> dict[str, Any]:
    n = kind.variant.n or _Integer(builder, builder.extract_value(block, 1))
    rows = _Integer(builder, builder.extract_value(block, 2)) if kind.layout.has_rows else 0
    job = builder.extract_value(block, 0)
    read = (_get_job(None, builder, _JOB, job, name) for name in Counts._fields)
    counts = Counts._make(_Integer(builder, value) for value in read)
    if not kind.layout.has_cones:
        counts = counts._replace(cones=0)
    return named_sizes(n, rows, counts, kind.variant, _smaller)


def _measure(builder: Builder, kind: BlockType, block: Value, name: str) -> Value:
    """A named size, or a field's offset. Their arithmetic would else be most of a step's code."""

    def emit(builder: Builder, block: Value) -> Value:
        sizes = _sizes(builder, kind, block)
        if name in sizes:
            return _value(sizes[name])
        return _value(kind.layout.offset(kind.fields[name][0], name, sizes))

    return call_shared(builder, f"{kind}.{name}", I64, emit, block)


def _locate(context: Any, builder: Builder, kind: BlockType, block: Any, name: str) -> Any:
    """A field's address, then its lengths."""
    group, shape = kind.fields[name]
    entry = context.get_value_type(lanes_of(kind.width))
    base = builder.bitcast(builder.extract_value(block, _MEMBERS.index(group)), entry.as_pointer())
    pointer = builder.gep(base, [_measure(builder, kind, block, name)], inbounds=True)
    if shape is int or name == "problems":
        pointer = builder.bitcast(pointer, I64.as_pointer())
    return pointer, *(_measure(builder, kind, block, axis) for axis in axes(shape))


def _job_field(builder: Builder, job: Value, name: str, kind: JobType = _JOB) -> Value:
    pointer = builder.gep(job, [I64(getattr(kind.record, name).offset)])
    return builder.bitcast(pointer, (F64 if name == "tol" else I64).as_pointer())


@infer_getattr
class _JobAttributes(AttributeTemplate):  # type: ignore[misc]
    key = JobType

    def generic_resolve(self, kind: JobType, name: str) -> types.Type | None:
        return types.float64 if name == "tol" else INT


@infer_getattr
class _BlockAttributes(AttributeTemplate):  # type: ignore[misc]
    key = BlockType

    def generic_resolve(self, kind: BlockType, name: str) -> types.Type | None:
        special = dict(job=JobType(kind.layout.job), problems=types.CPointer(INT))
        if name in kind.truths:
            return types.boolean
        if name in kind.layout.parts:
            return types.Module(kind.layout.parts[name])
        if name in special:
            return special[name]
        if name in _SIZES:
            return INT
        if name not in kind.fields:
            return None
        shape = kind.fields[name][1]
        if shape is int:
            return INT
        return View(kind.width, len(shape)) if shape else lanes_of(kind.width)


@lower_getattr_generic(JobType)
def _get_job(context: Any, builder: Builder, kind: JobType, job: Any, name: str) -> Value:
    value = builder.load(_job_field(builder, job, name, kind))
    return value if name == "deadline" else apart(value, "job")  # another thread may set that


@lower_setattr_generic(JobType)
def _set_job(context: Any, builder: Builder, signature: Any, args: Any, name: str) -> None:
    kind = context.typing_context.resolve_getattr(_JOB, name)
    value = context.cast(builder, args[1], signature.args[1], kind)
    apart(builder.store(value, _job_field(builder, args[0], name)), "job")


@lower_getattr_generic(BlockType)
def _get(context: Any, builder: Builder, kind: BlockType, block: Any, name: str) -> Value:
    if name == "job":
        return builder.extract_value(block, 0)
    if name in kind.layout.parts:
        return context.get_dummy_value()
    if name == "live":
        if not kind.layout.has_rows:
            return _measure(builder, kind, block, "n")
        bounds = _get_job(context, builder, _JOB, builder.extract_value(block, 0), "bounds")
        return builder.add(_measure(builder, kind, block, "rows"), bounds, flags=("nsw",))
    if name in kind.truths:
        return context.get_constant(types.boolean, kind.truths[name])
    if name not in kind.fields:
        return I64(kind.width) if name == "width" else _measure(builder, kind, block, name)
    pointer, *lengths = _locate(context, builder, kind, block, name)
    if lengths:
        return make_view(builder, pointer, *lengths)
    return pointer if name == "problems" else apart(builder.load(pointer), name)


@lower_setattr_generic(BlockType)
def _set(context: Any, builder: Builder, signature: Any, args: Any, name: str) -> None:
    kind, given = signature.args
    wanted = context.typing_context.resolve_getattr(kind, name)
    value = context.cast(builder, args[1], given, wanted)
    pointer = _locate(context, builder, kind, args[0], name)[0]
    apart(builder.store(fence(builder, value), pointer), name)


def _group_bytes(builder: Builder, kind: BlockType, block: Value, group: str) -> Value:
    entries = kind.layout.offset(group, None, _sizes(builder, kind, block))
    return _value(whole_packs(entries * kind.width) * 8)


@instruction(lambda address: _JOB(INT))
def job_at(builder: Builder, address: Value) -> Value:
    """The `Job` at an address."""
    return builder.inttoptr(address, _BYTES)


@instruction(lambda block_type, job, workspace: block_type.instance_type(block_type, INT, INT))
def open_block(builder: Builder, _: Any, job: Value, workspace: Value, signature: Any) -> Block:
    """A block for the job at one address, on the workspace at another, aligned to 64 bytes."""
    job, start = job_at(builder, job), builder.inttoptr(workspace, _BYTES)
    sizes = "n", "m", "p", "cone_rows", "l1_rows"
    n, *rows = (builder.load(_job_field(builder, job, name)) for name in sizes)
    block = ir.Constant(_STRUCT, None)
    for position, value in enumerate([job, n, functools.reduce(builder.add, rows)]):
        block = builder.insert_value(block, value, position)
    for group in GROUPS:
        block = builder.insert_value(block, start, _MEMBERS.index(group))
        start = builder.gep(start, [_group_bytes(builder, signature.return_type, block, group)])
    return block


@instruction(lambda w, number: w(w, INT))
def with_kept_groups(builder: Builder, w: Block, number: Value, signature: Any) -> Block:
    """`w`, using the groups that its job keeps for the block with this number."""
    for group in ("matrices", "basis"):
        kept = builder.load(_job_field(builder, builder.extract_value(w, 0), f"kept_{group}"))
        position, size = _MEMBERS.index(group), _group_bytes(builder, signature.args[0], w, group)
        address = builder.inttoptr(builder.add(kept, builder.mul(number, size)), _BYTES)
        is_kept, own = builder.icmp_unsigned("!=", kept, I64(0)), builder.extract_value(w, position)
        w = builder.insert_value(w, builder.select(is_kept, address, own), position)
    return w


@instruction(lambda job: INT(job))
def nanoseconds(builder: Builder, job: Value) -> Value:
    """The time on the job's clock."""
    time = cgutils.alloca_once(builder, I64, size=2)
    kind = ir.FunctionType(I32, [I32, time.type]).as_pointer()
    clock, which = (builder.load(_job_field(builder, job, k)) for k in ("clock", "clock_id"))
    builder.call(builder.inttoptr(clock, kind), [builder.trunc(which, I32), time])
    seconds, rest = (builder.load(builder.gep(time, [I64(k)])) for k in (0, 1))
    return builder.add(builder.mul(seconds, I64(10**9)), rest)
