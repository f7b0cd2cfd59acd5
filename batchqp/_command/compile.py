"""``batchqp compile``. The planner gives the list, so a new method needs nothing here."""

import logging
import multiprocessing
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor

from .._engine.methods import METHODS, Method, reached_by
from .._engine.plan import Stage, variants
from .._engine.threads import available_cores
from .._kernels.contract.layout import Variant

_USUAL = ("auto", "lstsq")
_LARGEST_BATCH = 1 << 30
#: Each process holds a compiler, which takes several hundred megabytes.
_MOST_JOBS = 4


Kernel = tuple[Method, Variant]


def reachable(names: Iterable[str], max_batch: int = _LARGEST_BATCH) -> dict[str, Kernel]:
    """The kernels that these methods, or "lstsq", may run on up to `max_batch` problems."""
    return {
        f"{method.module}_{variant}": (method, variant)
        for method in sorted(set().union(*map(reached_by, names)))
        for soft in {False, method.soft}
        for variant in variants(method, soft, max_batch)
    }


def compile_kernels(
    methods: list[str] | None, max_batch: int | None, jobs: int | None, only_list: bool
) -> bool:
    for flag, value in (("--max-batch", max_batch), ("--jobs", jobs)):
        if value is not None and value < 1:
            raise ValueError(f"{flag} is {value}, but must be 1 or more.")
    names = [*_USUAL, *METHODS] if "all" in (methods or ()) else methods or _USUAL
    kernels = reachable(names, max_batch or _LARGEST_BATCH)
    if only_list:
        print(*kernels, sep="\n")
        return True
    jobs = min(len(kernels), jobs or min(available_cores(), _MOST_JOBS))
    for k, (name, was_cached) in enumerate(
        zip(kernels, _compile_all([*kernels.values()], jobs), strict=True)
    ):
        done = "already cached" if was_cached else "compiled"
        print(f"[{k + 1}/{len(kernels)}] {name}: {done}", flush=True)
    return True


def _compile_all(kernels: list[Kernel], jobs: int) -> Iterator[bool]:
    if jobs == 1:
        yield from map(_compile, kernels)
        return
    # Numba compiles under a global lock, so threads would not help.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        yield from pool.map(_compile, kernels)
    finally:
        pool.shutdown(cancel_futures=True)


def _compile(kernel: Kernel) -> bool:
    """Returns whether the kernel was on disk already."""
    logger = logging.getLogger("batchqp")
    was_disabled, logger.disabled = logger.disabled, True  # here the wait needs no explaining
    try:
        compiled = Stage(*kernel, kernel[1].n or 1, 0).kernel
    finally:
        logger.disabled = was_disabled
    if compiled.stats.cache_hits:
        return True
    # A solve carries on when a kernel cannot be saved, but saving is all that this is for.
    if compiled._cache.load_overload(compiled.signatures[0], compiled.targetctx) is None:
        raise OSError("a kernel could not be saved. Set NUMBA_CACHE_DIR to a writable folder.")
    return False
