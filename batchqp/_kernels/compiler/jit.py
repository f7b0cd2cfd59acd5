"""All Numba options: `step` turns each part of a kernel into LLVM code, and `link` joins them."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from types import BuiltinFunctionType
from typing import Any
from unittest import mock

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler, cpu, typed_passes, untyped_passes
from numba.core.analysis import dead_branch_prune
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.ir import Assign, Const
from numba.core.ir_utils import build_definitions
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from . import target

#: With NUMBA_BOUNDSCHECK=1 every access to a workspace checks its index.
CHECKED = bool(numba.config.BOUNDSCHECK)
#: The level that lanes are compiled for. It is fixed once `simd` is imported.
level = target.usable_levels()[0]
_shared = cpu_target.target_context.create_module("shared")


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """A step's code, as it was emitted, and the libraries that it calls.

    Numba would link, optimise and assemble each function by itself, and again in every caller.
    """

    inline, vectorize = True, False

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if function.blocks:
                function.attributes.add("alwaysinline" if self.inline else "noinline")
                _annotate_loops(function, self.vectorize)
        self._final_module.link_in(llvm.parse_assembly(str(module)))

    def finalize(self) -> None:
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
        if any(order.get(to, position + 1) <= position for to in block.terminator.operands):
            loop = ir.MDValue(module, [], name=str(len(module.metadata)))
            loop.operands = (loop, *map(module.add_metadata, hints))
            block.terminator.set_metadata("llvm.loop", loop)


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """Only the passes that steps need: they have no closures, arrays or objects to release."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("step")
        manager.add_pass(untyped_passes.ReconstructSSA)
        manager.add_pass(typed_passes.NopythonTypeInference)
        manager.add_pass(typed_passes.PreLowerStripPhis)
        manager.add_pass(typed_passes.NativeLowering)
        manager.add_pass(typed_passes.NoPythonBackend)
        manager.finalize()
        return [manager]


def _specialised(function: Any, argtypes: tuple[types.Type, ...]) -> Any:
    """A step's Numba IR, with what its block fixes as constants: dead branches are never typed."""
    code, fixed = compiler.run_frontend(function), False
    truths = {k: getattr(t, "truths", {}) for k, t in zip(code.arg_names, argtypes, strict=True)}
    for block in code.blocks.values():
        for statement in block.find_insts(Assign):
            read = statement.value
            known = truths.get(read.value.name, {}) if getattr(read, "op", "") == "getattr" else {}
            if known and read.attr in known:
                statement.value, fixed = Const(known[read.attr], read.loc), True
    if fixed:
        code._definitions = build_definitions(code.blocks)
        dead_branch_prune(code, argtypes)
    return code


def translate(
    function: Any, argtypes: tuple[types.Type, ...], inline: bool = True, vectorize: bool = False
) -> Any:
    """Type a function in nopython mode and emit its code. Returns Numba's compile result."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = False, "numpy"
    # Never "nnan" or "ninf": the checks rely on NaN and infinity keeping their meaning.
    flags.fastmath = cpu.FastMathOptions({"contract", "reassoc"} if vectorize else {"contract"})
    context = cpu_target.target_context
    library = _Library(context.codegen(), function.__name__)
    library.inline, library.vectorize = inline, vectorize
    typing, code = cpu_target.typing_context, _specialised(function, argtypes)
    return compiler.compile_ir(
        typing, context, code, argtypes, None, flags, {}, library=library, pipeline_class=_Pipeline
    )


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Numba as `translate` wants it. It would type each of thousands of like operations afresh."""
    typing, context = cpu_target.typing_context, cpu_target.target_context
    resolve, known = typing.resolve_function_type, {}

    def remembered(function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function | BuiltinFunctionType):
            return resolve(function, args, keywords)
        if (key := (function, *args)) not in known:
            known[key] = resolve(function, args, keywords)
        return known[key]

    with global_compiler_lock, mock.patch.object(numba.config, "DISABLE_JIT", 0):
        context.refresh()
        with mock.patch.object(typing, "resolve_function_type", remembered):
            yield


def step(function: Any = None, *, inline: bool = True, vectorize: bool = False) -> Any:
    """Make a function callable from kernels, compiled for the types it is given.

    `inline=False` keeps one copy of a long step that has several callers. `vectorize=True` lets a
    kernel of width 1 reorder the step's sums and vectorise its loops.
    """
    if function is None:
        return functools.partial(step, inline=inline, vectorize=vectorize)

    @functools.cache
    def compiled(*argtypes: types.Type) -> Any:
        return translate(function, argtypes, inline, vectorize)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, args: tuple[types.Type, ...], keywords: Any) -> Any:
            return compiled(*map(types.unliteral, args)).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        result = compiled(*signature.args)
        context.add_linking_libs([result.library])
        if CHECKED:  # nothing else raises
            return context.call_internal(builder, result.fndesc, signature, args)
        return context.call_internal_no_propagate(builder, result.fndesc, signature, args)[1]

    infer_global(function, types.Function(Typing))
    return function


def call_shared(
    builder: ir.IRBuilder, name: str, result: ir.Type, emit: Callable, *args: ir.Value
) -> ir.Value:
    """Call a function whose body is emitted once for all steps, and inlined after `link`."""
    kind = ir.FunctionType(result, [value.type for value in args])
    if name not in _shared.globals:
        function = ir.Function(_shared, kind, name)
        function.attributes.add("alwaysinline")
        inner = ir.IRBuilder(function.append_basic_block())
        inner.ret(emit(inner, *function.args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def link(result: Any) -> Any:
    """One module with all that a function of integers calls.

    It exports the function as `numba_run`, and as `run`: a C function that returns -1 for an error.
    """
    context, argtypes = cpu_target.target_context, result.signature.args
    entry, word = context.create_module("entry"), ir.IntType(64)
    function = ir.Function(entry, ir.FunctionType(word, [word] * len(argtypes)), "run")
    builder = ir.IRBuilder(function.append_basic_block())
    callee = context.declare_function(entry, result.fndesc)
    status, value = context.call_conv.call_function(
        builder, callee, types.int64, argtypes, function.args
    )
    builder.ret(builder.select(status.is_error, word(-1), value))
    module, libraries = llvm.parse_assembly(str(entry)), [result.library]
    for library in libraries:
        if isinstance(library, _Library):
            module.link_in(library._final_module, preserve=True)
            called = dict.fromkeys(library._linking_libraries)
            libraries += [k for k in called if k not in libraries]
        else:
            module.link_in(library._get_module_for_linking(), preserve=True)
    module.link_in(llvm.parse_assembly(str(_shared)))
    module.get_function(result.fndesc.mangled_name).name = "numba_run"
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in ("run", "numba_run"):
            value.linkage = "internal"
    return module
