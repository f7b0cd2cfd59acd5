"""All Numba options: `step` for the parts of a kernel, `compile_kernel` for a whole."""

import functools
import hashlib
import logging
import types as pytypes
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import compiler, cpu
from numba.core.analysis import dead_branch_prune
from numba.core.codegen import JITCodeLibrary
from numba.core.ir import Assign, Const
from numba.core.ir_utils import build_definitions
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from .cache import KernelCache

logger = logging.getLogger("batchqp")

#: With NUMBA_BOUNDSCHECK=1 every access to a workspace checks its index.
CHECKED = bool(numba.config.BOUNDSCHECK)

HAS_MASK_REGISTERS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]


class _StepLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a kernel.

    Numba optimises and assembles each function by itself, then again inside every caller. Skipping
    all but the last round makes a kernel compile several times sooner.
    """

    inline = True
    vectorize = False

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if function.blocks:
                function.attributes.add("alwaysinline" if self.inline else "noinline")
                _annotate_loops(function, self.vectorize)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _annotate_loops(function: ir.Function, vectorize: bool) -> None:
    """Trip counts are small here: the prologues of an unrolled loop cost more than it saves."""
    module, order = function.module, {block: i for i, block in enumerate(function.blocks)}
    hints = [
        ["llvm.loop.unroll.runtime.disable"],
        ["llvm.loop.interleave.count", ir.IntType(32)(1)],
    ]
    if not vectorize:
        hints.append(["llvm.loop.vectorize.width", ir.IntType(32)(1)])
    for block, position in order.items():
        if any(order.get(target, position + 1) <= position for target in block.terminator.operands):
            loop = ir.MDValue(module, [], name=str(len(module.metadata)))
            loop.operands = (loop, *map(module.add_metadata, hints))
            block.terminator.set_metadata("llvm.loop", loop)


def _specialised(function: Any, argtypes: tuple[types.Type, ...]) -> Any:
    """A step's Numba IR, with what its block fixes as constants: dead branches are never typed."""
    code = compiler.run_frontend(function)
    truths = {k: getattr(t, "truths", {}) for k, t in zip(code.arg_names, argtypes, strict=True)}
    for block in code.blocks.values():
        for statement in block.find_insts(Assign):
            read = statement.value
            if getattr(read, "op", "") == "getattr" and read.attr in truths.get(
                read.value.name, ()
            ):
                statement.value = Const(truths[read.value.name][read.attr], read.loc)
    code._definitions = build_definitions(code.blocks)
    dead_branch_prune(code, argtypes)
    return code


def step(function: Any = None, *, inline: bool = True, vectorize: bool = False) -> Any:
    """Make a function callable from kernels, compiled in nopython mode for the types it is given.

    `inline=False` keeps one copy of a long step that has several callers. `vectorize=True` lets a
    kernel of width 1 reorder the step's sums and vectorise its loops.
    """
    if function is None:
        return functools.partial(step, inline=inline, vectorize=vectorize)

    @functools.cache
    def compiled(*argtypes: types.Type) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_rewrites = True
        flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model = False, "numpy"
        # Never "nnan" or "ninf": the checks rely on NaN and infinity keeping their meaning.
        flags.fastmath = cpu.FastMathOptions({"contract", "reassoc"} if vectorize else {"contract"})
        target = cpu_target.target_context
        library = _StepLibrary(target.codegen(), function.__name__)
        library.inline, library.vectorize = inline, vectorize
        typing, code = cpu_target.typing_context, _specialised(function, argtypes)
        return compiler.compile_ir(typing, target, code, argtypes, None, flags, {}, library=library)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, args: tuple[types.Type, ...], keywords: Any) -> Any:
            return compiled(*map(types.unliteral, args)).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        result = compiled(*signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, args)

    infer_global(function, types.Function(Typing))
    return function


@functools.cache
def _source_hash() -> str:
    """Numba's cache sees edits to a kernel's own file only, so ours is keyed on all of them."""
    digest = hashlib.sha256(bytes([CHECKED]))
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@functools.cache
def _announce(message: str) -> None:
    logger.warning(message)


def _announce_no_cache() -> None:
    _announce(
        "batchqp found no writable cache folder, so every process compiles its kernels again."
        " Set NUMBA_CACHE_DIR to a writable folder."
    )


def compile_kernel(template: Callable[..., int], name: str, **bindings: Any) -> Any:
    """Compile, or load from disk, `template` with `bindings` as extra globals.

    The kernel takes 64-bit integers and releases the GIL. Its parts come as globals because a
    closure over compiled functions never hits the cache.
    """
    function = pytypes.FunctionType(template.__code__, template.__globals__ | bindings)
    function.__qualname__ = f"{name}_{_source_hash()}"
    options = dict(nogil=True, error_model="numpy", fastmath=False, no_cfunc_wrapper=True)
    kernel = numba.njit(_nrt=False, **options)(function)
    kernel._cache = KernelCache(function, on_unsaved=_announce_no_cache)
    with numba.core.event.install_listener("numba:compile", _CompileNotice()):
        kernel.compile((types.int64,) * template.__code__.co_argcount)
    kernel.disable_compile()
    return kernel


class _CompileNotice(numba.core.event.Listener):  # type: ignore[misc]
    """Explains the wait. Numba sends this event on a cache miss only."""

    def on_start(self, event: Any) -> None:
        _announce("batchqp is compiling a kernel for this CPU. Later runs load it from disk.")

    def on_end(self, event: Any) -> None:
        pass
