"""Operations on the first n entries of vectors. Sizes ignore NaN."""

from ..compiler.jit import step
from ..simd import Lanes, Mask, Vector, maximum, splat, where


@step(vectorize=True)
def fill(v: Vector, value: Lanes, n: int) -> None:
    for j in range(n):
        v[j] = value


@step(vectorize=True)
def copy(out: Vector, v: Vector, n: int) -> None:
    for j in range(n):
        out[j] = v[j]


@step(vectorize=True)
def dot(a: Vector, b: Vector, n: int) -> Lanes:
    total = splat(a, 0.0)
    for j in range(n):
        total += a[j] * b[j]
    return total


@step(vectorize=True)
def absolute_dot(a: Vector, sizes: Vector, n: int) -> Lanes:
    """|a| . sizes"""
    total = splat(a, 0.0)
    for j in range(n):
        total += abs(a[j]) * sizes[j]
    return total


@step(vectorize=True)
def add_multiple(out: Vector, factor: Lanes, v: Vector, n: int) -> None:
    """out += factor * v"""
    for j in range(n):
        out[j] += factor * v[j]


@step
def largest(v: Vector, n: int) -> Lanes:
    """max |v|, ignoring NaN."""
    size = splat(v, 0.0)
    for j in range(n):
        size = maximum(abs(v[j]), size)
    return size


@step(vectorize=True)
def rescale(v: Vector, factor: Lanes, n: int) -> None:
    for j in range(n):
        v[j] *= factor


@step
def set_abs(out: Vector, v: Vector, n: int) -> None:
    for j in range(n):
        out[j] = abs(v[j])


@step
def set_product(out: Vector, a: Vector, b: Vector, n: int) -> None:
    for j in range(n):
        out[j] = a[j] * b[j]


@step
def fill_where(lanes: Mask, v: Vector, value: Lanes, n: int) -> None:
    for j in range(n):
        v[j] = where(lanes, value, v[j])


@step
def copy_where(lanes: Mask, out: Vector, v: Vector, n: int) -> None:
    for j in range(n):
        out[j] = where(lanes, v[j], out[j])


@step
def add_where(lanes: Mask, out: Vector, factor: Lanes, v: Vector, n: int) -> None:
    for j in range(n):
        out[j] = where(lanes, out[j] + factor * v[j], out[j])


@step
def max_product(v: Vector, scale: Vector, n: int) -> Lanes:
    size = splat(v, 0.0)
    for j in range(n):
        size = maximum(abs(v[j]) * scale[j], size)
    return size


@step
def max_ratio(v: Vector, scale: Vector, n: int) -> Lanes:
    size = splat(v, 0.0)
    for j in range(n):
        size = maximum(abs(v[j]) / scale[j], size)
    return size
