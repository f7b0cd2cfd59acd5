"""From a kernel's source to the contents of its file. `worker` gives this its own process."""

import gc
import importlib
import json
import types as pytypes
from typing import Any

import llvmlite.binding as llvm
import numba

from ..contract.layout import GROUPS, Layout
from . import jit, target
from .disk import Kernel, seal

_PACKAGE = __name__.rsplit(".", 2)[0]


def build(kernels: list[Kernel]) -> list[bytes]:
    """Their files. They must be of one level, since the first fixes that for the process."""
    files: list[bytes] = []
    for kernel in kernels:
        if files and not gc.isenabled():
            gc.collect()  # or each would keep 100 MB
            gc.freeze()
        entry, layout = translate(kernel)
        terms = [list(layout.terms(group).items()) for group in GROUPS]
        header = json.dumps(dict(terms=terms, has_rows=layout.has_rows)).encode() + b"\n"
        files.append(seal(header + _assemble(jit.link(entry), kernel.level)))
    return files


def translate(kernel: Kernel) -> tuple[Any, Layout]:
    """A kernel, typed and ready for `jit.link`, and its workspace."""
    name, variant, jit.level = kernel
    module = importlib.import_module(f"{_PACKAGE}.{name}")
    run = _bound_entry(module, variant)
    with jit.compiling():
        return jit.translate(run, (numba.int64,) * 4, inline=False), module.LAYOUT


def _bound_entry(module: Any, variant: Any) -> Any:
    """A module's own `run`, or else the driver's around its `solve`, for one type of block."""
    block = importlib.import_module(f"{_PACKAGE}.simd.block").BlockType(module.LAYOUT, variant)
    run = getattr(module, "run", None) or importlib.import_module(f"{_PACKAGE}.driver").run
    bound = dict(BLOCK=block, solve=getattr(module, "solve", None))
    return pytypes.FunctionType(run.__code__, run.__globals__ | bound)


def _assemble(module: Any, level: str) -> bytes:
    machine = target.machine(level)
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization, options.slp_vectorization = True, False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))
