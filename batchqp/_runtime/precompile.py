"""Compiling ahead of time, for `batchqp compile` and for an install. The planner gives the list."""

import queue
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any

from .._kernels.compiler import disk, target
from .._kernels.compiler.disk import CompileError, Kernel
from .._kernels.compiler.worker import Worker
from .._plan.methods import METHODS, PASSES, reached_by
from .stage import forms
from .threads import most_threads

USUAL = ("auto", "lstsq", "gradients", "mpc")
EVERYTHING = ("auto", *PASSES, *METHODS)
#: What an install builds for AVX-512 too, and what only a very large problem runs in one lane.
_BUSIEST = ("dual.active_set", "dual.on_tableau", "projection.gradient", "packed.quadratic")
_RARELY_ALONE = ("dual.on_tableau", "dual.lasso")
#: Each process holds a compiler, which takes 300 MB, and 30 more for each further kernel.
_MOST_JOBS, _MOST_IN_A_GROUP = 4, 7


def reachable(
    names: Iterable[str], max_batch: int | None = None, levels: Iterable[str] | None = None
) -> list[Kernel]:
    """The kernels that these uses may run on up to `max_batch` problems."""
    return [
        kernel
        for level in levels or target.usable_levels()[:1]
        for method in sorted(set().union(*map(reached_by, names)), key=lambda k: k.module)
        for soft in sorted({not method.plain, method.soft})
        for kernel in forms(method, soft, max_batch or 1 << 62, level)
    ]


def compile_all(
    kernels: list[Kernel], jobs: int | None
) -> Iterator[tuple[Kernel, bytes | CompileError | None]]:
    """Yields each kernel as it is finished, with its file, its error, or None if it was on disk."""
    missing, jobs = [], jobs or min(most_threads(None), _MOST_JOBS)
    for kernel in kernels:
        if disk.find(kernel):
            yield kernel, None
        else:
            missing.append(kernel)
    waiting = list(_groups(missing, jobs))[::-1]
    running: set[Worker] = set()
    finished: queue.SimpleQueue[tuple[Worker, Any]] = queue.SimpleQueue()
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                running.add(worker := Worker(waiting.pop()))
                threading.Thread(target=_wait, args=(worker, finished), daemon=True).start()
            try:
                worker, files = finished.get(timeout=0.2)  # Windows cannot interrupt a plain wait
            except queue.Empty:
                continue
            running.remove(worker)
            if isinstance(files, CompileError) and len(worker.kernels) > 1:
                waiting += ([kernel] for kernel in worker.kernels)  # to find which it was
            elif isinstance(files, CompileError):
                yield worker.kernels[0], files
            elif isinstance(files, Exception):
                raise files
            else:
                yield from zip(worker.kernels, files, strict=True)
    finally:
        for worker in running:
            worker.stop()


def _groups(kernels: list[Kernel], jobs: int) -> Iterator[list[Kernel]]:
    """Kernels that share a process share its start. The last groups are small, to end together."""
    while kernels:
        size = min(-(-len(kernels) // (2 * jobs)), _MOST_IN_A_GROUP)
        group = [kernel for kernel in kernels[:size] if kernel.level == kernels[0].level]
        yield group
        kernels = [kernel for kernel in kernels if kernel not in group]


def _wait(worker: Worker, finished: Any) -> None:
    try:
        finished.put((worker, worker.files()))
    except Exception as error:
        finished.put((worker, error))


def build_package(everything: bool) -> None:
    """Put the kernels of an install into this copy of the package.

    One that fails leaves a note for `loader`, unless `everything` is wanted: then it is an error.
    """
    kernels = for_install(everything)
    disk.BUILT.mkdir(exist_ok=True)
    for done, (kernel, sealed) in enumerate(compile_all(kernels, None), 1):
        print(f"[{done}/{len(kernels)}] {kernel} for {kernel.level}", flush=True)
        if not isinstance(sealed, CompileError):
            (disk.BUILT / disk.file_name(kernel)).write_bytes(sealed or disk.find(kernel) or b"")
        elif everything:
            raise sealed
        else:
            disk.note_failure(kernel.module, sealed)
            print(sealed, file=sys.stderr, flush=True)


def for_install(everything: bool) -> list[Kernel]:
    """All kernels for every level, or those that ordinary calls reach.

    Those are built for AVX2 on any x86 CPU, so that an image made on one machine starts at once on
    another. There is time to build only the busiest again for AVX-512.
    """
    if everything:
        return reachable(EVERYTHING, levels=target.LEVELS)
    levels = sorted({*target.usable_levels(), *[target.AVX2] * target.IS_X86}, reverse=True)
    return [k for k in reachable(("lstsq", "mpc"), levels=levels) if _is_ordinary(k)]


def _is_ordinary(kernel: Kernel) -> bool:
    alone = kernel.variant.width == 1 and not kernel.variant.packed
    busy = kernel.module in _BUSIEST and not kernel.variant.soft
    if kernel.variant.n or (alone and kernel.module in _RARELY_ALONE):
        return False
    return kernel.level != target.AVX512 or (busy and not alone)
