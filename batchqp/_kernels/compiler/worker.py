"""A compile, in a process of its own.

The caller then never imports Numba, keeps none of the compiler's memory, and can be interrupted.
"""

import os
import pickle
import subprocess
import sys

from . import disk
from .disk import Kernel

_PROGRAM = f"from {__package__}.build import main; main()"


class Worker:
    """Starts at once on kernels that `build.build` can make together."""

    def __init__(self, kernels: list[Kernel]) -> None:
        self.kernels, self._process = kernels, None
        # A program that embeds Python names itself as the executable.
        if "python" in os.path.basename(sys.executable or "").lower():
            path = os.pathsep.join([str(disk.ROOT.parent.parent), *filter(None, sys.path)])
            single = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
            env = os.environ | single | dict(PYTHONPATH=path, NUMBA_DISABLE_JIT="0")
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            command = [sys.executable, *["-B"] * sys.dont_write_bytecode, "-c", _PROGRAM]
            self._process = subprocess.Popen(command, env=env, cwd=disk.ROOT.parent.parent, **pipes)  # type: ignore[call-overload]

    def files(self) -> list[bytes]:
        """Wait for the contents of each kernel's file."""
        if self._process is None:
            from .build import build

            return build(self.kernels)
        try:
            output, errors = self._process.communicate(pickle.dumps(self.kernels))
        finally:
            self.stop()
        if self._process.returncode:
            reason = errors.decode(errors="replace") or f"exit code {self._process.returncode}"
            raise RuntimeError(f"batchqp could not compile {self.kernels[0]}: {reason}")
        return [disk.MAGIC + part for part in output.split(disk.MAGIC)[1:]]

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
