"""The loops of `_kernels/linalg/` beside the CPU's peak: python -m benchmarks.limits.peak.

With BATCHQP_LANES=4 it times them for AVX2. This file is also the kernel that runs them.
"""

import sys
from collections.abc import Callable
from functools import partial

from batchqp._kernels import linalg
from batchqp._kernels.compiler import build, loader, target
from batchqp._kernels.compiler.jit import step
from batchqp._kernels.contract.job import Counts, Job
from batchqp._kernels.contract.layout import Layout, Variant
from batchqp._kernels.linalg import gram, packed
from batchqp._kernels.simd import BLOCK, Block, open_block, plain
from batchqp._kernels.simd.packs import integers
from batchqp._runtime.stage import aligned_zeros

from ..timing import interleave, ratio, table
from . import roofline

_SQUARE, _LINE = ("n_8", "n_8"), ("n_8",)
LAYOUT = Layout("peak", scratch=dict(M=_SQUARE, out=_SQUARE, u=_LINE, v=_LINE, every=_LINE))
_SIZES, _REPEATS = (16, 32), 500

#: Each loop's multiply-adds, in the order of the steps below.
IN_LANES = {
    "Cholesky": lambda n: n**3 / 6,
    "Cholesky with its inverse": lambda n: n**3 / 3,
    "two triangular solves": lambda n: n**2,
    "rank-one update": lambda n: n**2,
    "own matrix times vector": lambda n: n**2,
    "shared matrix times vector": lambda n: n**2,
    "Gram matrix": lambda n: n**3 / 2,
}
PACKED = {
    "packed: sum of rows": lambda n: n**2,
    "packed: rows times vector": lambda n: n**2,
    "packed: rank-two update": lambda n: 2 * n**2,
}


def run(job: int, workspace: int, which: int, repeats: int) -> int:
    w = open_block(BLOCK, job, workspace)
    for j in range(w.n):
        w.M[j, j], integers(w.every)[j] = 1.0, j
    for _ in range(repeats):
        _once(w, which)
    return 0


@step
def _once(w: Block, which: int) -> None:
    if w.is_packed:
        _packed(w, which)
    else:
        _in_lanes(w, which)


@step
def _in_lanes(w: Block, which: int) -> None:
    n = w.n
    if which == 0:
        linalg.factor(w, w.out, w.u, w.M, w.v, w.work_1, n)
    elif which == 1:
        linalg.inverse_cholesky(w, w.out, w.M, w.v, w.work_1, w.work_2, n)
    elif which == 2:
        linalg.substitute_forward(w.v, w.M, w.u, n)
        linalg.substitute_back(w.v, w.M, w.u, n)
    elif which == 3:
        for i in range(n):
            linalg.add_multiple(w.out[i], w.u[i], w.v, n)
    elif which == 4:
        linalg.times(w.u, w.M, w.v, n, n)
    elif which == 5:
        linalg.plain_times(w.u, plain(w.M, n, n), w.v, n, n)
    else:
        gram.set_gram(w, w.out, w.M, w.u, n, n)


@step
def _packed(w: Block, which: int) -> None:
    rows, n = integers(w.every), w.n
    if which == 0:
        packed.add_rows(w.M, rows, n, n, w.v, w.u)
    elif which == 1:
        packed.pack_dots(w.u, w.M, rows, n >> 3, w.v, n)
    else:
        packed.add_two_outer(w.out, rows, n, n, w.u, w.v, w.v, w.u)


def measure(loops: dict[str, Callable[[int], float]], variant: Variant) -> list[list[str]]:
    """Each loop's share of the peak, at each size."""
    sys.modules["batchqp._kernels.peak"] = sys.modules[__name__]
    kernel = loader.Kernel("peak", variant, target.usable_levels()[0])
    code, (fma, flops) = loader.Code(kernel, *build.build([kernel])), roofline.fma_probe()
    rows = [[name] for name in loops]
    for n in _SIZES:
        job = Job(n=n)
        for which, (row, count) in enumerate(zip(rows, loops.values(), strict=True)):
            _memory, workspace = aligned_zeros(sum(code.group_bytes(n, 0, Counts())))
            own, peak = interleave(partial(code.run, job.address, workspace, which, _REPEATS), fma)
            done = 2 * count(n) * variant.width * _REPEATS
            row.append(f"{ratio(peak / flops, own / done):.0%}")
    return rows


def main() -> None:
    rows = measure(IN_LANES, Variant(roofline.WIDTH)) + measure(PACKED, Variant(1, packed=True))
    print(table([f"with {roofline.WIDTH} lanes", *(f"n = {n}" for n in _SIZES)], rows))


if __name__ == "__main__":
    main()
