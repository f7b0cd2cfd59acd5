"""``batchqp compile``. The planner gives the list, so a new method needs nothing here."""

import itertools
import logging
import multiprocessing
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from .._engine.methods import METHODS, Method, Traits, sequence
from .._engine.plan import Stage, stage_for
from .._engine.structure import FEWEST_FOR_STRUCTURE, suits_interior
from .._engine.threads import available_cores
from .._kernels.contract.layout import Variant

_USUAL = ("auto", "lstsq")
_EITHER = (False, True)
#: Sizes to put to the planner: each n that it might specialise for, and some that it cannot.
_VARIABLES = (*range(1, 17), 128, 512)
_ROWS = (0, 512)
_LARGEST_BATCH = 1 << 30
#: Each process holds a compiler, which takes several hundred megabytes.
_MOST_JOBS = 4


class Kernel(NamedTuple):
    """A stage without its sizes, in a form that can be sent to another process."""

    kind: type[Stage]
    method: Method
    variant: Variant

    def __str__(self) -> str:
        return f"{self.method.module}_{self.variant}"


def reachable(names: Iterable[str], max_batch: int = _LARGEST_BATCH) -> dict[str, Kernel]:
    """The kernels that these methods, or "lstsq", may run on up to `max_batch` problems."""
    counts = [count for count in (1, 64, max_batch) if count <= max_batch]
    found = {}
    for count, name, n, rows in itertools.product(counts, names, _VARIABLES, _ROWS):
        for stage in _stages(name, n, rows, count):
            kernel = Kernel(type(stage), stage.method, stage.variant)
            found[str(kernel)] = kernel
    return found


def _stages(name: str, n: int, rows: int, count: int) -> Iterator[Stage]:
    if name == "lstsq":
        from .._engine import fit  # it imports Numba

        yield from (fit._pass_for(own, n, rows, count > 2) for own in ("reduction", "residuals"))
        yield stage_for(fit._POLISH, n, rows, False, count)
        return
    structured = (False, count >= FEWEST_FOR_STRUCTURE)
    interior = (False, suits_interior(n, rows, count))
    for soft, *traits in itertools.product(_EITHER, _EITHER, structured, structured, interior):
        for method in sequence(name, Traits(*traits)):
            yield stage_for(method, n, rows, soft and method.soft, count)


def compile_kernels(
    methods: list[str] | None, max_batch: int | None, jobs: int | None, only_list: bool
) -> bool:
    for flag, value in (("--max-batch", max_batch), ("--jobs", jobs)):
        if value is not None and value < 1:
            raise ValueError(f"{flag} is {value}, but must be 1 or more.")
    names = [*_USUAL, *METHODS] if "all" in (methods or ()) else methods or _USUAL
    kernels = list(reachable(names, max_batch or _LARGEST_BATCH).values())
    if only_list:
        print(*kernels, sep="\n")
        return True
    jobs = min(len(kernels), jobs or min(available_cores(), _MOST_JOBS))
    for k, was_cached in enumerate(_compile_all(kernels, jobs)):
        done = "already cached" if was_cached else "compiled"
        print(f"[{k + 1}/{len(kernels)}] {kernels[k]}: {done}", flush=True)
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
        compiled = kernel.kind(kernel.method, kernel.variant, kernel.variant.n or 1, 0).kernel
    finally:
        logger.disabled = was_disabled
    if compiled.stats.cache_hits:
        return True
    # A solve carries on when a kernel cannot be saved, but saving is all that this is for.
    if compiled._cache.load_overload(compiled.signatures[0], compiled.targetctx) is None:
        raise OSError("a kernel could not be saved. Set NUMBA_CACHE_DIR to a writable folder.")
    return False
