"""Imports run only downwards, as the diagram in docs/architecture.md shows."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import batchqp

ROOT = Path(batchqp.__file__).parent

#: From the bottom up. A part may import from those on earlier lines, and from itself.
LAYERS = """
_kernels.contract
_kernels.compiler
_kernels.simd
_kernels.deadline
_kernels.linalg
_kernels.block _kernels.verdicts
_kernels.cones _kernels.driver
_kernels.structure _kernels.presolve
_kernels.layouts
_kernels.dual _kernels.primal _kernels.fitting _kernels.adjoint _kernels.packed _kernels.control
_kernels.stacking _kernels.recheck
_kernels.projection _kernels.kkt _kernels.branch
_kernels.iterative
_kernels.interior
_model _plan
_runtime
_batch
_api _files
_autodiff
_command compiled cvxpy dask mpc nonlinear
jax torch
"""
HEIGHT = {part: k for k, line in enumerate(LAYERS.split("\n")) for part in line.split()}


def imports():
    """Each module's name, and those of the package that it imports anywhere in its text."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.rglob("*.py")}
    found = {}
    for name, path in paths.items():
        targets = found[name] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = name.split(".")[: -node.level] + (node.module or "").split(".")
                for alias in node.names:
                    options = ([*base, alias.name], base, [*base, "__init__"])
                    names = (".".join(filter(None, parts)) for parts in options)
                    targets.add(next(n for n in names if n in paths))
    return found


def part_of(module):
    return ".".join(module.split(".")[: 2 if module.startswith("_kernels.") else 1])


def test_imports_run_only_downwards():
    pairs = {(part_of(a), part_of(b)) for a, targets in imports().items() for b in targets}
    pairs = {(a, b) for a, b in pairs if a != b and "__" not in a + b}
    assert len(pairs) > 50
    assert [(a, b) for a, b in sorted(pairs) if HEIGHT[a] <= HEIGHT[b]] == []


def test_no_import_cycle():
    assert list(graphlib.TopologicalSorter(imports()).static_order())  # a cycle raises


def test_no_folder_holds_more_than_20_files():
    sources = [*ROOT.rglob("*.py"), *Path(__file__).parents[1].rglob("*.py")]
    folder, count = collections.Counter(path.parent for path in sources).most_common(1)[0]
    assert count <= 20, folder


def test_the_driver_and_the_verdicts_read_no_matrix_and_no_limit():
    """They ask the structure and the cone, so that they serve any of either."""
    paths = [ROOT / "_kernels/driver.py", *(ROOT / "_kernels/verdicts").glob("*.py")]
    assert len(paths) > 3
    for path in paths:
        assert not re.findall(r"\bw\.(?:P|C|lower|upper)\b", path.read_text("utf-8")), path
