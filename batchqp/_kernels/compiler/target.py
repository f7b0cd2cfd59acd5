"""Which instructions a kernel may use. The CPU's features decide, never its model."""

import functools
import os
import platform
from typing import Any

import llvmlite.binding as llvm

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
AVX512, AVX2, BASELINE = "x86-64-v4", "x86-64-v3", "x86-64" if IS_X86 else "generic"

_V2 = "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3"
_V3 = f"{_V2} avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
_V4 = f"{_V3} avx512bw avx512cd avx512dq avx512f avx512vl"
#: The levels of this platform, best first, under LLVM's names, with the features that each needs.
LEVELS = ({AVX512: _V4, AVX2: _V3} if IS_X86 else {}) | {BASELINE: ""}


def _features() -> set[str]:
    """The CPU's own, less those that Numba's variables switch off."""
    found = {name for name, has in llvm.get_host_cpu_features().items() if has}
    generic = os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic"
    allowed = os.environ.get("NUMBA_CPU_FEATURES", "" if generic else None)
    if allowed is not None:
        found &= {name[1:] for name in allowed.split(",") if name.startswith("+")}
    return found - {"avx"} if os.environ.get("NUMBA_ENABLE_AVX") == "0" else found


def _forced_lanes() -> str:
    lanes = os.environ.get("BATCHQP_LANES", "")
    if lanes not in ("", "4", "8"):
        raise ValueError(f"BATCHQP_LANES is {lanes!r}, but must be 4 or 8.")
    return lanes


@functools.cache
def usable_levels() -> tuple[str, ...]:
    """The level to compile for, then any whose kernels will do if they are on disk.

    The baseline is no stand-in for the others: it is several times slower, and rounds otherwise.
    """
    try:
        features = _features() - ({"avx512f"} if _forced_lanes() == "4" else set())
    except RuntimeError:  # LLVM cannot read them on this system
        features = set()
    *special, _ = (level for level, needs in LEVELS.items() if features >= set(needs.split()))
    return tuple(special) or (BASELINE,)


def is_wide(level: str) -> bool:
    """Whether every lane kernel has eight lanes."""
    return level == AVX512 or _forced_lanes() == "8"


def machine(level: str) -> Any:
    """LLVM's code generator for a level, set up as Numba's own is on each platform."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if IS_X86 else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(level, opt=3, reloc=reloc, jit=True)
