"""Imports and the kernel cache, each in fresh processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import batchqp

SOLVE = """
import batchqp
result = batchqp.solve([[2.0, 0.0], [0.0, 2.0]], [-1.0, -6.0], lb=0, ub=1)
assert result.solved and abs(result.x - [0.5, 1.0]).max() < 1e-12
"""

# A one-line kernel goes through the same cache as a real one, and compiles at once.
SMALL_KERNEL = """
from batchqp._kernels.compiler.jit import compile_kernel
from batchqp._kernels.small import successor
assert compile_kernel(successor, "successor")(41) == 42
"""

# Permissions do not stop root, so the process is denied these writes itself.
READ_ONLY_DISK = """
import errno, os, sys
def deny(event, args):
    if event == "os.mkdir" or event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(deny)
"""

FULL_DISK = """
import errno, sys
def deny(event, args):
    if event == "open" and ".nb" in str(args[0]) and args[1] == "w":
        raise OSError(errno.ENOSPC, "No space left on device")
sys.addaudithook(deny)
"""


class Install:
    """A copy of the package with no cached kernels, and a user with an empty home folder."""

    def __init__(self, root):
        self.site, self.home = root / "site", root / "home"
        self.kernels = self.site / "batchqp" / "_kernels"
        no_caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(batchqp.__file__).parent, self.site / "batchqp", ignore=no_caches)
        (self.kernels / "small.py").write_text("def successor(k):\n    return k + 1\n")
        self.home.mkdir()

    def run(self, code, **variables):
        """The lines that a new process logs."""
        env = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")} | variables
        env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(self.home))
        command = [sys.executable, "-B", "-c", code]  # -c imports from the working folder first
        done = subprocess.run(command, cwd=self.site, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr.splitlines()

    def compiles(self, code, **variables):
        return any("compiling" in line for line in self.run(code, **variables))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_import_is_silent_and_loads_neither_numba_nor_an_extra(install):
    heavy = "numba scipy pandas matplotlib torch jax dask zarr xarray".split()
    code = f"import sys, batchqp; assert not (found := set({heavy}) & set(sys.modules)), found"
    assert install.run(code) == []


def test_a_read_only_install_compiles_once_into_the_users_cache(install):
    (install.kernels / "__pycache__").touch()  # no folder can be made here, even by root
    (notice,) = install.run(SOLVE)
    assert "compiling" in notice
    assert list(install.home.rglob("*.nbc"))
    assert install.run(SOLVE) == []


def test_with_no_writable_folder_it_solves_and_says_what_to_set(install):
    notice, advice = install.run(READ_ONLY_DISK + SOLVE)
    assert "compiling" in notice and "NUMBA_CACHE_DIR" in advice


def test_a_cache_filled_ahead_of_time_is_read_from_a_read_only_disk(install):
    assert install.compiles(SMALL_KERNEL)
    assert install.run(READ_ONLY_DISK + SMALL_KERNEL) == []


def test_numba_cache_dir_comes_before_the_installed_cache(install, tmp_path):
    folder = str(tmp_path / "chosen")
    assert install.compiles(SMALL_KERNEL)
    assert install.compiles(SMALL_KERNEL, NUMBA_CACHE_DIR=folder)
    shutil.rmtree(install.kernels / "__pycache__")
    assert install.run(READ_ONLY_DISK + SMALL_KERNEL, NUMBA_CACHE_DIR=folder) == []


def test_a_full_disk_costs_only_the_cache(install):
    assert "NUMBA_CACHE_DIR" in install.run(FULL_DISK + SMALL_KERNEL)[-1]


def test_a_damaged_cache_is_rebuilt(install):
    install.run(SMALL_KERNEL)
    for path in install.kernels.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:40])
    assert install.compiles(SMALL_KERNEL)
    assert not install.compiles(SMALL_KERNEL)


def test_an_edit_to_any_kernel_source_compiles_afresh(install):
    install.run(SMALL_KERNEL)
    with open(install.kernels / "linalg.py", "a") as source:
        source.write("\n")
    assert install.compiles(SMALL_KERNEL)
