"""Daily backtests of made-up panels, with the window that follows."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

DAYS = pd.date_range("2024-01-01", periods=400)


def persistent(n_series=100, n_days=50, seed=0):
    """Return AR(0.9) series about 100, with a deviation of 7."""
    shocks = np.random.default_rng(seed).normal(0, 3, (n_series, 50 + n_days))
    return 100 + lfilter([1], [1, -0.9], shocks)[:, 50:]


def backtest_of(y, horizon=7, days=DAYS, **columns):
    """Lay out windows end to end. The columns are numbers, or arrays like ``y``."""
    n_windows = (y.shape[1] - 1) // horizon
    key, window, step = np.indices((len(y), n_windows, horizon)).reshape(3, -1)
    time = horizon * window + step + 1
    table = pd.DataFrame({"unique_id": key, "ds": days[time], "cutoff": days[horizon * window]})
    for name, values in {"y": y, **columns}.items():
        table[name] = np.broadcast_to(values, y.shape)[key, time]
    last = window == n_windows - 1
    return table[~last].reset_index(drop=True), table[last].reset_index(drop=True)


def at_cutoff(values, horizon=7):
    """Repeat over each window the value that its cutoff knew."""
    return values[:, np.maximum(np.arange(values.shape[1]) - 1, 0) // horizon * horizon]


def mean_error(table, model="m"):
    return (table["y"] - table[model]).abs().mean()
