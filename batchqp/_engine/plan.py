"""Which kernel runs a batch, and what it needs."""

import copy
import functools
import importlib
from typing import Any

import numpy as np

from .._kernels.contract.layout import Variant, entries
from .inputs import address
from .methods import Method

#: Fewer problems than this run one at a time.
_FEWEST_FOR_LANES = 3
#: A block larger than this runs from memory, where lanes are no faster.
_LARGEST_BLOCK_BYTES = 6 << 20
#: Up to this n a kernel is compiled for the one size, if the batch has this many problems.
_FIXED_N, _FEWEST_FOR_FIXED_N = 4, 1 << 16


class Stage:
    """One method, ready to run problems of one size."""

    def __init__(self, method: Method, variant: Variant, n: int, rows: int) -> None:
        self.method, self.variant = method, variant
        self.grain = variant.width  # a chunk is a multiple of this many problems
        self.max_iter = method.iterations * (n + rows + 10)
        layout = importlib.import_module(f"batchqp._kernels.{method.module}").LAYOUT
        self.group_bytes = [8 * variant.width * k for k in entries(layout, variant, n, rows)]
        self.workspace_bytes = sum(self.group_bytes)
        # A rough time for one problem, which only sizes chunks and decides on threads.
        per_entry = 1e-10 if variant.width > 1 else 5e-10
        self.seconds = 3e-8 + per_entry * n * (n + rows) * (8 + (n if rows else n / 4))

    def paced(self, seconds: float, grain: int = 0) -> "Stage":
        """The same kernel, for a pass whose cost is not that of solving."""
        other = copy.copy(self)
        other.seconds, other.grain = seconds, grain or self.grain
        return other

    @functools.cached_property
    def kernel(self) -> Any:
        from .._kernels.driver import kernel  # Numba takes most of a second to import

        return kernel(self.method.module, self.variant)


_stage = functools.lru_cache(maxsize=256)(Stage)


def variants(method: Method, soft: bool, count: int) -> list[Variant]:
    """Every form of a method that a batch of this size may run in."""
    from .._kernels.compiler.jit import HAS_MASK_REGISTERS

    found = [Variant(1, 0, soft)]
    if method.width > 1 and count >= _FEWEST_FOR_LANES:
        found.append(Variant(8 if HAS_MASK_REGISTERS else method.width, 0, soft))
        if method.sized and count >= _FEWEST_FOR_FIXED_N:
            width = 8 if HAS_MASK_REGISTERS else 4
            found += [Variant(width, n + 1, soft) for n in range(_FIXED_N)]
    return found


@functools.lru_cache(maxsize=256)
def stage_for(method: Method, n: int, rows: int, soft: bool, count: int) -> Stage:
    """The most special of the `variants` that fits."""
    alone, *lanes = (v for v in variants(method, soft, count) if v.n in (0, n))
    if (
        lanes
        and (stage := _stage(method, lanes[-1], n, rows)).workspace_bytes <= _LARGEST_BLOCK_BYTES
    ):
        return stage
    return _stage(method, alone, n, rows)


def aligned_zeros(size: int) -> tuple[np.ndarray, int]:
    """Memory to keep alive, and the address in it of `size` bytes that start a cache line."""
    memory = np.zeros(size + 64, np.uint8)
    return memory, address(memory) + 63 & -64
