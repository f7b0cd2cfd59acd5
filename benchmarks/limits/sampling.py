"""A sampling profiler for kernels, whose steps are inlined and so have no symbols.

It builds a copy of a kernel in which each chosen step writes its number to one word, and puts back
the old one when it returns. A second thread reads that word while the kernel runs.
"""

import collections
import contextlib
import ctypes
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from unittest import mock

from llvmlite import ir

from batchqp._kernels.compiler import build, jit, loader
from batchqp._kernels.simd.memory import apart
from batchqp._runtime import stage

_word = ctypes.c_int64()


def _mark(function: ir.Function, number: int) -> None:
    whole, builder = ir.IntType(64), ir.IRBuilder()
    place = whole(ctypes.addressof(_word)).inttoptr(whole.as_pointer())
    builder.position_at_start(function.blocks[0])
    outer = builder.load(place)
    apart(builder.store_atomic(whole(number), place, "monotonic", 8), "profile")
    for block in function.blocks:
        if isinstance(block.terminator, ir.Ret):
            builder.position_before(block.terminator)
            apart(builder.store_atomic(outer, place, "monotonic", 8), "profile")


@contextlib.contextmanager
def marked(steps: Sequence[str], modules: Sequence[str]) -> Iterator[None]:
    """Run the kernels of these modules with marks. A process compiles each step once."""
    add, find, codes = jit._Library.add_ir_module, loader.load_if_built, {}

    def add_with_marks(library: jit._Library, module: ir.Module) -> None:
        for function in module.functions:
            if function.blocks and library.name in steps:
                _mark(function, steps.index(library.name) + 1)
        add(library, module)

    def find_with_marks(kernel: loader.Kernel) -> loader.Code | None:
        if kernel.module in modules and kernel not in codes:
            codes[kernel] = loader.Code(kernel, *build.build([kernel]))
        return codes.get(kernel) or find(kernel)

    with (
        mock.patch.object(jit._Library, "add_ir_module", add_with_marks),
        mock.patch.object(loader, "load_if_built", find_with_marks),
    ):
        stage._stage.cache_clear()
        yield
    stage._stage.cache_clear()


def shares(call: Callable[[], object], steps: Sequence[str], seconds: float) -> dict[str, float]:
    """Of the call's time, by the innermost of the `marked` steps. What is in none is under ""."""
    seen: collections.Counter[int] = collections.Counter()
    done = threading.Event()

    def watch() -> None:
        while not done.is_set():
            seen[_word.value] += 1
            time.sleep(2e-5)

    call()
    watcher, end = threading.Thread(target=watch), time.perf_counter() + seconds
    watcher.start()
    try:
        while time.perf_counter() < end:
            call()
    finally:
        done.set()
        watcher.join()
    return {name: seen[k] / seen.total() for k, name in enumerate(["", *steps])}
