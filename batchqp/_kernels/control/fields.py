"""Views of the fields that the table describes, and their moves to and from the caller's arrays."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..block.load import load
from ..compiler.jit import step
from ..simd import Block, Matrix, Vector, part, places, scalars, write_one, write_pair
from ..simd.lanes import lanes_of
from ..simd.memory import View, make_view
from . import table as t


@intrinsic
def _matrix(_: Any, w: Block, address: int, height: int, length: int) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        entry = context.get_value_type(lanes_of(w.width))
        return make_view(builder, builder.inttoptr(args[1], entry.as_pointer()), *args[2:])

    return View(w.width, 2)(w, types.int64, types.int64, types.int64), emit


@intrinsic
def corner(_: Any, M: Matrix, i: int, j: int) -> Any:
    """`M[i:, j:]`"""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pointer, height, length = cgutils.unpack_tuple(builder, args[0])
        pointer = builder.gep(pointer, [builder.add(builder.mul(args[1], length), args[2])])
        return make_view(builder, pointer, builder.sub(height, args[1]), length)

    return M(M, types.int64, types.int64), emit


@intrinsic
def row_length(_: Any, M: Matrix) -> Any:
    """The entries from one row to the next."""
    return types.int64(M), lambda c, builder, s, args: builder.extract_value(args[0], 2)


@step
def told(w: Block, word: int) -> int:
    return scalars(w.job.table, np.int64)[word]


@step
def _about(w: Block, field: int) -> Any:
    return scalars(w.job.table + 8 * (t.HEADER + t.WORDS * field), np.int64)


@step
def at(w: Block, field: int, k: int) -> Matrix:
    """A field's matrix for step k."""
    about = _about(w, field)
    address = w.fields + 8 * w.width * (about[t.OFFSET] + k * about[t.PITCH])
    return _matrix(w, address, about[t.HEIGHT], about[t.LENGTH])


@step
def vector(w: Block, field: int, k: int) -> Vector:
    return part(at(w, field, k), 0)


@step
def state_weight(w: Block, k: int) -> Matrix:
    """The weight of x[k+1]."""
    is_replaced = (k + 1 == told(w, t.HORIZON)) & (told(w, t.ENDING) != t.NOTHING)
    return at(w, t.Q_TERMINAL if is_replaced else t.Q, k)


@step
def row_name(w: Block, row: int) -> tuple[int, int]:
    """The step and the signal of a row of G."""
    return told(w, t.ROW_LIST + 2 * row), told(w, t.ROW_LIST + 2 * row + 1)


@step
def _whole(w: Block, about: Any) -> tuple[Vector, int]:
    length = about[t.STEPS] * about[t.HEIGHT] * about[t.LENGTH]
    return _matrix(w, w.fields + 8 * w.width * about[t.OFFSET], 1, length)[0], length


@step(inline=False)
def symmetrise(M: Matrix, n: int) -> None:
    for i in range(n):
        for j in range(i):
            M[i, j] = M[j, i] = 0.5 * (M[i, j] + M[j, i])


@step
def read_fields(w: Block, first: bool) -> None:
    """What the plants share stays from the `first` block of a call."""
    for field in range(t.FIELDS):
        about = _about(w, field)
        if about[t.MOVES] & t.READ and (first or about[t.STRIDE]):
            entries, length = _whole(w, about)
            load(w, entries, about[t.ADDRESS], about[t.STRIDE], length)
            for k in range(about[t.STEPS] if field <= t.Q_TERMINAL else 0):
                symmetrise(at(w, field, k), about[t.LENGTH])


@step
def write_fields(w: Block) -> None:
    for field in range(t.FIELDS):
        about = _about(w, field)
        if about[t.MOVES] & t.WRITE:
            entries, length = _whole(w, about)
            target = places(w, w.problems, about[t.ADDRESS], about[t.STRIDE])
            for pair in range(length >> 1):
                write_pair(target, 2 * pair, entries[2 * pair], entries[2 * pair + 1])
            if length & 1:
                write_one(target, length - 1, entries[length - 1])
