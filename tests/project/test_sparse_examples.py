"""The examples with ridge and l1 terms show what they claim."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("matplotlib")


def run(name, folder):
    path = next(p for p in Path(__file__).parents if (p / "pyproject.toml").exists()) / "examples"
    found = runpy.run_path(str(path / f"{name}.py"))["main"](folder / "figure.png")
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    return found


def test_each_pixels_own_ridge_steadies_its_fraction(tmp_path):
    plain, own = run("t2_spectra", tmp_path)
    assert own < 0.9 * plain


def test_charging_the_fee_trades_less_and_earns_more(tmp_path):
    wealth, traded = run("backtest", tmp_path)
    assert (np.diff(traded.mean((0, 2))) < 0).all()
    assert np.median(wealth[-1, 2]) > np.median(wealth[-1, 0])
