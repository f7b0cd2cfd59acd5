"""Imports, and kernels on disk, each in fresh processes on a copy of the package."""

import ast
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
from batchqp._kernels.compiler import disk, loader, target
from batchqp._plan.methods import METHODS
from batchqp._runtime import precompile
from batchqp._runtime import stage as plan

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

BROKEN_SOURCE = SMALL_SOURCE.replace("job + 1", "job.nonsense")
FAILS_TWICE = """
from batchqp._kernels.compiler import disk, loader, target
from batchqp._kernels.contract.layout import Variant
for _ in range(2):
    try:
        loader.load(disk.Kernel("broken", Variant(1), target.usable_levels()[0]), "breaking")
    except loader.CompileError as error:
        assert isinstance(error, RuntimeError) and "broken_w1n0" in str(error), error
    else:
        raise AssertionError
"""
BROKEN_AND_SMALL = """
from batchqp._runtime import precompile
from batchqp._kernels.compiler import disk, target
from batchqp._kernels.contract.layout import Variant
kernels = [disk.Kernel(k, Variant(1), target.usable_levels()[0]) for k in ("broken", "small")]
precompile.for_install = precompile.reachable = lambda *_: kernels
precompile._MOST_JOBS = 1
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
        (self.kernels / "broken.py").write_text(BROKEN_SOURCE)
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
        assert "could not compile" not in errors or "broken" in errors, errors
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


def test_with_no_process_to_be_had_it_compiles_in_its_own(install):
    assert install.compiles("import sys; sys.executable = 'absent/python'" + SMALL_KERNEL)


@pytest.mark.parametrize(
    ("start", "source", "reason"),
    [
        ("", BROKEN_SOURCE, "nonsense"),
        ("import sys; sys.executable = 'editor'", BROKEN_SOURCE, "nonsense"),
        ("", "import os; os._exit(7)", "exit code 7"),
        ("", "import os; os._exit(0)", "exit code 0"),
    ],
    ids=["typing", "embedded", "crash", "silence"],
)
def test_a_failed_compile_is_tried_once_and_logged_once(install, start, source, reason):
    (install.kernels / "broken.py").write_text(source)
    logged = "\n".join(install.run(start + FAILS_TWICE))
    assert logged.count("is compiling") == logged.count("could not compile") == 1
    assert reason in logged and not list(install.site.parent.rglob("*.kernel"))


def test_an_install_builds_past_a_failure_and_reports_it_at_the_first_miss(install):
    install.run(BROKEN_AND_SMALL + "precompile.build_package(False)")
    assert install.run(SMALL_KERNEL) == []
    (install.kernels / "broken.py").write_text(SMALL_SOURCE)
    notice = "\n".join(install.run(mended := SMALL_KERNEL.replace('"small"', '"broken"')))
    assert "At install, batchqp could not compile broken_w1n0" in notice and "nonsense" in notice
    assert install.run(mended) == []


def test_a_build_of_everything_fails_with_any_kernel(install):
    process = install.start("-c", BROKEN_AND_SMALL + "precompile.build_package(True)")
    assert "nonsense" in process.communicate()[1] and process.returncode


def test_compile_goes_past_a_failure_and_exits_with_2(install):
    code = BROKEN_AND_SMALL + "from batchqp._command import main; assert main(['compile']) == 2"
    assert "nonsense" in "".join(install.run(code))
    assert install.run(SMALL_KERNEL) == []


def test_the_compiler_has_its_parents_path_in_the_same_order(install, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    code = f"""
import batchqp, os, pathlib, sys
sys.path.append(sys.path.pop(0))
pathlib.Path("pathlib.py").write_text("raise ImportError('a backport')")
os.chdir({str(elsewhere)!r})
sys.path += ["a" + os.pathsep + "b", pathlib.Path("ignored")]
expected = [k or {str(install.site)!r} for k in sys.path[:-1]]
with open({str(install.kernels / "small.py")!r}, "a") as source:
    source.write(f"import sys; assert sys.path == {{expected}}, sys.path")
"""
    assert install.compiles(code + SMALL_KERNEL)


def test_the_compiler_has_its_parents_package_though_the_path_has_lost_it(install):
    assert install.compiles("import batchqp, sys; sys.path.remove('')" + SMALL_KERNEL)


def test_what_python_prints_or_reads_as_it_starts_spoils_no_kernel(install, tmp_path):
    (hooks := tmp_path / "hooks").mkdir()
    (hooks / "sitecustomize.py").write_text(f"""
import atexit, builtins, os, sys
builtins.customised = "added later" not in sys.path
print("buffered")
os.write(1, {disk.MAGIC!r})
atexit.register(print, "at exit")
if sys.flags.no_site:  # in the compiler alone, since the tests' own input may never end
    sys.stdin.read()
sys.stdout = sys.stderr
""")
    install.edit("small.py", "\n", "\nassert customised; print('imported', flush=True)\n")
    code = "import sys; sys.path.append('added later')" + SMALL_KERNEL
    assert install.compiles(code, PYTHONPATH=str(hooks))
    assert not install.compiles(code, PYTHONPATH=str(hooks))


def test_no_step_loops_over_a_starred_tuple():
    """From Python 3.14 that is a loop over a list, which a step cannot type."""
    loops = [
        f"{path.name}:{loop.lineno}"
        for path in disk.ROOT.rglob("*.py")
        for function in ast.walk(ast.parse(path.read_text("utf-8")))
        if any(ast.unparse(k).startswith("step") for k in getattr(function, "decorator_list", ()))
        for loop in ast.walk(function)
        if isinstance(loop, ast.For) and isinstance(loop.iter, ast.Tuple)
        if any(isinstance(item, ast.Starred) for item in loop.iter.elts)
    ]
    assert not loops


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
from batchqp._runtime.precompile import EVERYTHING, disk, reachable
print(*map(disk.file_name, reachable(EVERYTHING)), sep="\\n", file=sys.stderr)
"""
    first = set(install.run(code))
    install.edit("dual/tableau.py", "\n", "\n\n")
    second = set(install.run(code))
    assert {name.split("_w")[0] for name in second - first} == {"dual.on_tableau", "dual.lasso"}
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


def test_a_cached_caller_runs_in_a_new_process(install):
    install.build("gradient_projection", "primal_active_set", "dual_active_set")
    (install.site / "caller.py").write_text(CACHED_CALLER)
    install.run("import caller")
    install.run("import caller; assert caller.nearest.stats.cache_hits")


def test_compiled_runs_as_python_when_numba_is_switched_off(install):
    install.build("gradient_projection", "primal_active_set", "dual_active_set")
    assert install.run(CACHED_CALLER, NUMBA_DISABLE_JIT="1") == []


@pytest.mark.kernels
@pytest.mark.parametrize("m, p, shared", [(0, 0, ""), (6, 0, ""), (6, 0, "PG"), (5, 1, "PGA")])
def test_a_kernel_for_one_size_is_never_waited_for_and_changes_no_bit(monkeypatch, m, p, shared):
    problem, _ = backwards(np.random.default_rng(0), 2000, 3, m, p, bounds=True, shared=shared)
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
