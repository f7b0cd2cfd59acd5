"""T2 spectra from multi-echo MRI, with the ridge chosen for each pixel.

    python examples/t2_spectra.py spectra.png

Each pixel gets the largest weight on a path that raises its misfit by at most 2%. The share of its
spectrum below 40 ms is the myelin water fraction. The scan is made up, so the truth is known.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import batchqp

ECHOES, TIMES = 10.0 * np.arange(1, 33), np.geomspace(10, 2000, 40)
DECAYS = np.exp(-ECHOES[:, None] / TIMES)
PATH = np.r_[0.0, np.geomspace(1e-7, 1e-1, 19)]


def scan(size=64, noise=0.002):
    """Signals of shape (size, size, echoes), and the true fractions."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    myelin = 0.05 + 0.2 * (np.hypot(x, 1.3 * y) < 0.75) * (np.hypot(x - 0.3, y - 0.1) > 0.2)
    short, long = (np.exp(-(np.log(TIMES / centre) ** 2) / 0.1) for centre in (20, 85))
    spectra = myelin[..., None] * short / short.sum() + (1 - myelin[..., None]) * long / long.sum()
    signals = spectra @ DECAYS.T
    return np.random.default_rng(0).normal(signals, noise), myelin


def fit(signals):
    """The spectra with no ridge and with each pixel's own, and those weights."""
    path = batchqp.nnls(DECAYS, signals, ridge=PATH[:, None, None, None])  # one more batch axis
    path.raise_for_status()
    chosen = (path.residual_norm**2 <= 1.02 * path.residual_norm[0] ** 2).sum(0) - 1
    return path.x[0], np.take_along_axis(path.x, chosen[None, ..., None], 0)[0], PATH[chosen]


def fraction(spectra):
    return spectra[..., TIMES < 40].sum(-1) / spectra.sum(-1)


def main(output="t2_spectra.png"):
    signals, truth = scan()
    plain, smooth, weights = fit(signals)
    figure = Figure(figsize=(12.5, 3), layout="constrained")
    *maps, curves = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.5])
    shown = {"true fraction": truth, "no ridge": fraction(plain), "own ridge": fraction(smooth)}
    for axes, (title, values) in zip(maps, shown.items(), strict=True):
        image = axes.imshow(values, vmin=0, vmax=0.35)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=maps, pad=0.01)
    curves.semilogx(TIMES, plain[32, 20], label="no ridge")
    curves.semilogx(TIMES, smooth[32, 20], label=f"ridge {weights[32, 20]:.0e}")
    curves.set(title="one pixel's spectrum", xlabel="T2, ms")
    curves.legend(frameon=False)
    figure.savefig(output, dpi=100)
    errors = [np.std(fraction(spectra) - truth) for spectra in (plain, smooth)]
    print("scatter of the fraction: {:.3f} with no ridge, {:.3f} with its own".format(*errors))
    return errors


if __name__ == "__main__":
    main(*sys.argv[1:])
