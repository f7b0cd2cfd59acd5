"""Vectors and matrices whose rows are padded with zeros to whole packs."""

from typing import Any

from ..compiler.jit import step
from ..linalg.packed import add_dots, add_rows, subtract_rows
from ..simd import Block, Lanes, Matrix, Vector, maximum, some, start_of, where
from ..simd.loops import Slice, offset, slices
from ..simd.packs import counting, greatest, integers, pack, read_some, set_pack, spread, total

MATRICES = dict(every=("active_8",))  # the integers from 0
SCRATCH = dict(picked=("constraints_8",))

#: Where `keep_best` starts: the pack before the first.
NOWHERE = -8.0


@step(inline=False)
def combine(out: Vector, M: Matrix, rows: Any, count: int, u: Vector, length: int) -> None:
    """out += u[i] * M[i], over the first `count` of `rows`."""
    add_rows(M, rows, count, length, u, out)


@step(inline=False)
def eliminate(out: Vector, M: Matrix, rows: Any, count: int, column: Vector, length: int) -> None:
    """out -= M[i, j] * M[i], for those rows and the `column` that starts at M[0, j]."""
    subtract_rows(M, rows, count, length, column, out)


@step(inline=False)
def dots(out: Vector, M: Matrix, rows: Any, count: int, v: Vector, length: int) -> None:
    """out[i] += M[i] . v, for those rows."""
    add_dots(M, rows, count, length, v, out)


@step(inline=False)
def combine_sparse(w: Block, out: Vector, M: Matrix, rows: Any, count: int, u: Vector) -> None:
    """`combine`, without the rows whose factor is zero."""
    picked, found = integers(w.picked), 0
    for t in range(count):
        picked[found] = rows[t]
        found += u[rows[t]] != 0.0
    combine(out, M, picked, found, u, w.n_8)


@step
def extent(v: Vector, length: int) -> tuple[int, int]:
    """Where the packs that are not zero begin and end. There is at least one between those."""
    first, last = length - 8, 8
    for s in slices(length):
        filled, j = some(v[s] != 0.0), offset(s)
        first, last = min(j, first) if filled else first, j + 8 if filled else last
    return min(first, last - 8), last


@step
def set_all(v: Vector, value: float, length: int) -> None:
    for s in slices(length):
        v[s] = value


@step
def set_multiple(out: Vector, factor: float, v: Vector, length: int) -> None:
    for s in slices(length):
        out[s] = factor * v[s]


@step
def add_multiple(out: Vector, factor: float, v: Vector, length: int) -> None:
    for s in slices(length):
        out[s] += factor * v[s]


@step
def dot(a: Vector, b: Vector, length: int) -> float:
    sums = spread(0.0)
    for s in slices(length):
        sums += a[s] * b[s]
    return total(sums)


@step
def pad(out: Vector, v: Vector, n: int) -> None:
    """Copy n entries of `v`, and fill up the last pack with zeros."""
    for s in slices(n + 7):
        out[s] = read_some(start_of(v), s, n)


@step
def unpad(out: Vector, v: Vector, n: int) -> None:
    set_multiple(out, 1.0, v, n & -8)
    if n >= 8:
        set_pack(out, n - 8, pack(v, n - 8))
    for j in range(0 if n >= 8 else n):
        out[j] = v[j]


@step
def keep_best(best: Lanes, at: Lanes, score: Lanes, s: Slice) -> tuple[Lanes, Lanes]:
    """The highest scores so far in each lane, and where the packs that they were in begin."""
    better = score > best
    return where(better, score, best), where(better, spread(offset(s)), at)


@step
def winner(best: Lanes, at: Lanes) -> tuple[float, int]:
    """The highest of all, and its index: negative if `at` never left `NOWHERE`."""
    top = greatest(best)
    return top, int(greatest(where(best == top, at + counting(), -1.0)))


@step
def largest_product(v: Vector, scale: Vector, length: int) -> float:
    size = spread(0.0)
    for s in slices(length):
        size = maximum(abs(v[s]) * scale[s], size)
    return greatest(size)
