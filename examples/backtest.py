"""A rolling portfolio backtest with trading costs, for many markets and strategies at once.

    python examples/backtest.py backtest.png

Each week, every strategy weighs its forecast against risk and an l1 charge for leaving what it
holds. An asset that is not worth trading stays exactly where it is. The markets are made up.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import batchqp

ASSETS, MARKETS, WEEKS, WINDOW = 30, 40, 156, 104
FEE = 0.002
#: What each strategy charges itself for a trade, as a multiple of the fee.
CAUTION = np.array([0.0, 0.25, 1.0, 4.0])


def markets(rng):
    """Weekly returns of shape (weeks, markets, assets), and noisy forecasts of them."""
    shape = (WINDOW + WEEKS, MARKETS, ASSETS)
    drift = rng.normal(0, 0.002, shape)
    for week in range(1, len(drift)):
        drift[week] = 0.95 * drift[week - 1] + 0.31 * drift[week]
    common = rng.normal(0.001, 0.015, (*shape[:2], 1)) * rng.uniform(0.5, 1.5, ASSETS)
    return drift + common + rng.normal(0, 0.025, shape), drift + rng.normal(0, 0.002, shape)


def backtest(returns, forecasts):
    """Wealth after fees, and the share of the assets traded, by week, strategy and market."""
    held = np.full((len(CAUTION), MARKETS, ASSETS), 1 / ASSETS)
    gains, traded = [], []
    for week in range(WINDOW, len(returns)):
        past = returns[week - WINDOW : week].swapaxes(0, 1)
        risk = 5 * past.swapaxes(1, 2) @ past / WINDOW
        costs = dict(l1=FEE * CAUTION[:, None, None], l1_center=held)
        result = batchqp.solve(
            risk, -forecasts[week], A=np.ones(ASSETS), b=1, lb=0, ub=0.2, **costs
        )
        result.raise_for_status()
        grown = result.x * (1 + returns[week])
        gains.append(grown.sum(-1) - FEE * abs(result.x - held).sum(-1))
        traded.append((result.x != held).mean(-1))
        held = grown / grown.sum(-1, keepdims=True)
    return np.cumprod(gains, axis=0), np.array(traded)


def main(output="backtest.png"):
    wealth, traded = backtest(*markets(np.random.default_rng(0)))
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for k, caution in enumerate(CAUTION):
        label = f"l1 = {caution:g} fees: trades {traded[:, k].mean():.0%} of the assets a week"
        axes.plot(np.median(wealth[:, k], axis=-1), label=label)
        print(f"{label}, and ends at {np.median(wealth[-1, k]):.2f}")
    axes.set(xlabel="week", ylabel=f"wealth after fees, median of {MARKETS} markets")
    axes.legend(frameon=False)
    figure.savefig(output, dpi=100)
    return wealth, traded


if __name__ == "__main__":
    main(*sys.argv[1:])
