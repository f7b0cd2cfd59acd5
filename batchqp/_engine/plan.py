"""Which kernel runs a batch, and what it needs."""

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
        self.max_iter = method.iterations * (n + rows + 10)
        layout = importlib.import_module(f"batchqp._kernels.{method.module}").LAYOUT
        self.group_bytes = [8 * variant.width * k for k in entries(layout, variant, n, rows)]
        self.workspace_bytes = sum(self.group_bytes)
        # A rough time for one problem, which only sizes chunks and decides on threads.
        per_entry = 1e-10 if variant.width > 1 else 5e-10
        self.seconds = 3e-8 + per_entry * n * (n + rows) * (8 + (n if rows else n / 4))

    @functools.cached_property
    def kernel(self) -> Any:
        from .._kernels.driver import kernel  # Numba takes most of a second to import

        return kernel(self.method.module, self.variant)


_stage = functools.lru_cache(maxsize=256)(Stage)


@functools.lru_cache(maxsize=256)
def stage_for(method: Method, n: int, rows: int, soft: bool, count: int) -> Stage:
    from .._kernels.compiler.jit import HAS_MASK_REGISTERS

    if method.width > 1 and count >= _FEWEST_FOR_LANES:
        fixed = n if n <= _FIXED_N and count >= _FEWEST_FOR_FIXED_N else 0
        width = 8 if HAS_MASK_REGISTERS else 4 if fixed else method.width
        stage = _stage(method, Variant(width, fixed, soft), n, rows)
        if stage.workspace_bytes <= _LARGEST_BLOCK_BYTES:
            return stage
    return _stage(method, Variant(1, 0, soft), n, rows)


def aligned_zeros(size: int) -> tuple[np.ndarray, int]:
    """Memory to keep alive, and the address in it of `size` bytes that start a cache line."""
    memory = np.zeros(size + 64, np.uint8)
    return memory, address(memory) + 63 & -64
