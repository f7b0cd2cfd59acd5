"""Imports, and kernels on disk, each in fresh processes on a copy of the package."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from truth import backwards

import batchqp
from batchqp._engine import plan, precompile
from batchqp._engine.methods import METHODS
from batchqp._kernels.compiler import disk, loader, target

SOLVE = """
import batchqp, sys
result = batchqp.solve([[2.0, 0.0], [0.0, 2.0]], [-1.0, -6.0], lb=0, ub=1)
assert result.solved and abs(result.x - [0.5, 1.0]).max() < 1e-12
assert "numba" not in sys.modules
"""

# A one-line kernel takes the same way as a real one, and compiles at once.
SMALL_SOURCE = """
from .contract.layout import Layout
LAYOUT = Layout("small")
def run(job, workspace, first, last):
    return job + 1
"""
SMALL_KERNEL = """
from batchqp._kernels.compiler import disk, loader, target
from batchqp._kernels.contract.layout import Variant
kernel = disk.Kernel("small", Variant(1), target.usable_levels()[0])
assert loader.load(kernel, "counting").run(41, 0, 0, 0) == 42
"""

# Permissions do not stop root, so the process is denied these writes itself.
READ_ONLY_DISK = """
import errno, os, sys
def deny(event, args):
    is_write = event == "open" and not isinstance(args[0], int) and args[2] & os.O_WRONLY
    if event == "os.mkdir" or is_write:
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(deny)
"""

FULL_DISK = """
import errno, sys
def deny(event, args):
    if event == "open" and str(args[0]).endswith(".partial"):
        raise OSError(errno.ENOSPC, "No space left on device")
sys.addaudithook(deny)
"""

CACHED_CALLER = """
import numpy as np
from numba import njit
from batchqp import compiled

@njit(cache=True)
def nearest(work, q):
    x = np.zeros(2)
    return compiled.solve(work, x, np.eye(2), q, lb=0.0), x

status, x = nearest(compiled.workspace(2), np.array([-1.0, 3.0]))
assert status == 0 and x.tolist() == [1.0, 0.0]
"""


class Install:
    """A copy of the package with no kernels, and a user with an empty home folder."""

    def __init__(self, root):
        self.site, self.home = root / "site", root / "home"
        self.kernels = self.site / "batchqp" / "_kernels"
        no_kernels = shutil.ignore_patterns("__pycache__", "built")
        shutil.copytree(Path(batchqp.__file__).parent, self.site / "batchqp", ignore=no_kernels)
        (self.kernels / "small.py").write_text(SMALL_SOURCE)
        self.home.mkdir()

    def build(self, *methods):
        """As `pip install` would, from the kernels that this process has."""
        (self.kernels / "built").mkdir()
        for method in methods:
            stage = plan.stage_for(METHODS[method], 2, 0, METHODS[method].soft, 1)
            stage.kernel  # noqa: B018
            for kernel in (choices[0] for choices in stage.choices):
                if sealed := disk.find(kernel):
                    (self.kernels / "built" / disk.file_name(kernel)).write_bytes(sealed)

    def start(self, *arguments, **variables):
        env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
        env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(self.home))
        pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        command = [sys.executable, "-B", *arguments]  # it imports from the working folder first
        return subprocess.Popen(command, cwd=self.site, env=env | variables, **pipes)

    def run(self, code, **variables):
        """The lines that a new process logs."""
        process = self.start("-c", code, **variables)
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
        return errors.splitlines()

    def compiles(self, code, **variables):
        return any("compiling" in line for line in self.run(code, **variables))

    def edit(self, path, old, new):
        text = (self.kernels / path).read_text()
        assert old in text
        (self.kernels / path).write_text(text.replace(old, new, 1))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_import_is_silent_and_loads_neither_numba_nor_an_extra(install):
    heavy = "numba scipy pandas matplotlib torch jax dask zarr xarray cvxpy".split()
    code = f"import sys, batchqp; assert not (found := set({heavy}) & set(sys.modules)), found"
    assert install.run(code) == []


def test_built_kernels_load_without_numba_whatever_the_files_times(install):
    install.build("gradient_projection")
    for path in install.site.rglob("*"):
        os.utime(path, (0, 0))
    assert install.run(READ_ONLY_DISK + SOLVE, NUMBA_DISABLE_JIT="1") == []


def test_a_read_only_install_compiles_once_into_the_users_cache(install):
    (install.kernels / "__pycache__").touch()  # no folder can be made here, even by root
    (notice,) = install.run(SMALL_KERNEL, NUMBA_DISABLE_JIT="1")
    assert "compiling its kernel for counting" in notice and "seconds" in notice
    assert list(install.home.rglob("*.kernel"))
    assert install.run(READ_ONLY_DISK + SMALL_KERNEL) == []


@pytest.mark.parametrize("trouble", [READ_ONLY_DISK, FULL_DISK], ids=["read-only", "full"])
def test_with_no_writable_folder_it_works_and_says_what_to_set(install, trouble):
    notice, advice = install.run(trouble + SMALL_KERNEL)
    assert "compiling" in notice and "NUMBA_CACHE_DIR" in advice


def test_a_program_that_embeds_python_compiles_in_its_own_process(install):
    code = "import sys; sys.executable = 'editor'" + SMALL_KERNEL + "assert 'numba' in sys.modules"
    assert install.compiles(code, NUMBA_DISABLE_JIT="1")


def test_a_damaged_file_is_compiled_again(install, tmp_path):
    chosen = dict(NUMBA_CACHE_DIR=str(tmp_path / "chosen"))
    install.run(SMALL_KERNEL, **chosen)
    (path,) = tmp_path.glob("chosen/*/*")
    whole = path.read_bytes()
    for damaged in (
        whole[: len(whole) // 2],
        whole[:-200] + bytes([whole[-200] ^ 1]) + whole[-199:],
    ):
        path.write_bytes(damaged)
        assert install.compiles(SMALL_KERNEL, **chosen)
    assert not install.compiles(SMALL_KERNEL, **chosen)


@pytest.mark.skipif(target.usable_levels() == (target.BASELINE,), reason="needs two levels")
def test_two_kinds_of_cpu_share_a_folder_and_never_each_others_code(install):
    assert install.compiles(SMALL_KERNEL)
    assert install.compiles(SMALL_KERNEL, NUMBA_CPU_NAME="generic")
    assert not install.compiles(SMALL_KERNEL, NUMBA_CPU_NAME="another-model")


@pytest.mark.skipif(not target.IS_X86, reason="the levels are those of x86")
@pytest.mark.parametrize(
    ("missing", "levels"),
    [("", [target.AVX512, target.AVX2]), ("avx512vl", [target.AVX2]), ("fma", [target.BASELINE])],
)
def test_a_level_needs_every_one_of_its_features(monkeypatch, missing, levels):
    monkeypatch.delenv("BATCHQP_LANES", raising=False)
    features = set(target.LEVELS[target.AVX512].split()) - {missing}
    monkeypatch.setattr(target, "_features", lambda: features)
    assert list(target.usable_levels.__wrapped__()) == levels


def test_an_edit_renames_only_the_kernels_that_it_goes_into(install):
    code = """
import sys
from batchqp._engine.precompile import EVERYTHING, disk, reachable
print(*map(disk.file_name, reachable(EVERYTHING)), sep="\\n", file=sys.stderr)
"""
    first = set(install.run(code))
    install.edit("dual/tableau.py", "\n", "\n\n")
    second = set(install.run(code))
    assert {name.split("_w")[0] for name in second - first} == {"dual.shared", "dual.mirrored"}
    install.edit("simd/lanes.py", "\n", "\n\n")
    assert not second & set(install.run(code))


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_compile_reports_at_once_and_stops_on_ctrl_c(install):
    process = install.start("-m", "batchqp", "compile")
    assert "kernels" in process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    output, errors = process.communicate()
    assert process.returncode == 130 and "interrupted" in errors and "compiled" not in output


def test_a_cached_caller_outlives_an_upgrade_or_is_told_why_not(install):
    install.build("gradient_projection", "primal_active_set", "dual_active_set")
    (install.site / "caller.py").write_text(CACHED_CALLER)
    install.run("import caller")
    # The upgrade must not cost two compiles here, so it is made after the kernels are named.
    upgrade = """
import batchqp.compiled
from batchqp._engine import table
table._table[table._KERNELS + len(table._MARKS) {}] += 1
import caller
assert caller.nearest.stats.cache_hits
"""
    install.run(upgrade.format("+ 0"))  # a field is added
    errors = install.start("-c", upgrade.format("- 1")).communicate()[1]  # a field has moved
    assert "RuntimeError: this function was cached by Numba with another version" in errors


def test_compiled_runs_as_python_when_numba_is_switched_off(install):
    install.build("gradient_projection", "primal_active_set", "dual_active_set")
    assert install.run(CACHED_CALLER, NUMBA_DISABLE_JIT="1") == []


def test_the_job_keeps_the_offsets_that_the_first_release_gave_it():
    from batchqp._kernels.contract.job import Job

    offsets = dict(
        tol=0, max_iter=56, P=128, soft_quadratic=288, start_x=304, results=456, status=520
    )
    assert {name: getattr(Job, name).offset for name in offsets} == offsets


@pytest.mark.kernels
@pytest.mark.parametrize(("m", "shared"), [(0, ""), (6, ""), (6, "PG")])
def test_a_kernel_for_one_size_is_never_waited_for_and_changes_no_bit(monkeypatch, m, shared):
    problem, _ = backwards(np.random.default_rng(0), 2000, 3, m, bounds=True, shared=shared)
    load, sized = loader.load_if_built, []

    def general_only(kernel):
        if kernel.variant.n:
            sized.append(kernel)
        return None if kernel.variant.n else load(kernel)

    def answers():
        plan._stage.cache_clear()
        solver = batchqp.Solver(**problem)
        results = [batchqp.solve(**problem), solver.solve(), solver.solve(q=problem["q"][::-1])]
        return [getattr(r, name) for r in results for name in ("x", "z", "z_box", "iterations")]

    with monkeypatch.context() as patch:
        patch.setattr(loader, "load_if_built", general_only)
        general = answers()
    loader.load(sized[0], "one size")
    for expected, found in zip(general, answers(), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_an_install_builds_what_ordinary_calls_reach_for_any_cpu_with_avx2():
    built = precompile.for_install(everything=False)
    portable = target.AVX2 if target.IS_X86 else target.BASELINE
    names = {kernel.module for kernel in built if kernel.level == portable}
    assert names == {kernel.module for kernel in precompile.reachable(["lstsq", "mpc"])}
    assert {kernel.level for kernel in precompile.for_install(everything=True)} == {*target.LEVELS}
