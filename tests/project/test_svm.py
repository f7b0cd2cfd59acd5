"""The SVM example matches scikit-learn, and its primal and dual values are equal."""

import runpy
from pathlib import Path

import pytest


def test_the_example():
    pytest.importorskip("sklearn")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "svm.py"))
    gap, difference = example["main"](count=200)
    assert gap < 1e-9
    assert 0 < difference < 1e-4  # libsvm keeps its kernel in single precision
