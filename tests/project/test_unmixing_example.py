"""The unmixing example recovers its scene, and takes one from a file."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("matplotlib")

main = runpy.run_path(str(Path(__file__).parents[2] / "examples/unmixing.py"))["main"]


def test_generated_then_from_a_file(tmp_path):
    scene, result = main([str(tmp_path / "generated.png")])
    assert result.solved.all() and abs(result.x - scene["truth"]).mean() < 0.005
    endmembers = scene["endmembers"] * scene["scale"]
    np.savez(tmp_path / "scene.npz", cube=scene["cube"][:30], endmembers=endmembers)
    _, part = main([str(tmp_path / "read.png"), str(tmp_path / "scene.npz")])
    np.testing.assert_allclose(part.x, result.x[:30], atol=1e-10)
    for name in ("generated.png", "read.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
