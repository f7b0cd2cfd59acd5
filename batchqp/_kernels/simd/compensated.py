"""Sums of products in twice the precision, as a head and a tail.

Factors are split into halves whose products are exact (Dekker, 1971). So it does not matter whether
LLVM fuses a product into a sum, and no CPU needs a fused multiply-add.
"""

from llvmlite import ir

from ..compiler.jit import step
from .lanes import I64, Builder, Lanes, instruction
from .memory import Vector


@instruction(lambda x: x(x))
def _leading_half(builder: Builder, x: Lanes) -> Lanes:
    """The first 26 bits of x."""
    width = getattr(x.type, "count", 0)
    mask = ir.VectorType(I64, width)([-1 << 27] * width) if width else I64(-1 << 27)
    return builder.bitcast(builder.and_(builder.bitcast(x, mask.type), mask), x.type)


@step
def _add(head: Lanes, tail: Lanes, x: Lanes) -> tuple[Lanes, Lanes]:
    """Knuth's two-sum."""
    total = head + x
    taken = total - head
    return total, tail + ((head - (total - taken)) + (x - taken))


@step(inline=False)
def add_product(head: Lanes, tail: Lanes, a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    a_high, b_high = _leading_half(a), _leading_half(b)
    a_low, b_low = a - a_high, b - b_high
    head, tail = _add(head, tail, a_high * b_high)
    head, tail = _add(head, tail, a_high * b_low)
    head, tail = _add(head, tail, a_low * b_high)
    return head, tail + a_low * b_low


@step(inline=False)
def compensated_dot(a: Vector, b: Vector, n: int, start: float) -> tuple[float, float]:
    """start + a . b, at width 1."""
    head, tail = start, 0.0
    for j in range(n):
        if a[j] != 0.0 and b[j] != 0.0:
            head, tail = add_product(head, tail, a[j], b[j])
    return head, tail
