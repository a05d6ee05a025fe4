"""One day's update of 10,000 series, beside a loop of Ljung-Box over their last 90 days."""

from functools import partial

import numpy as np
import pandas as pd
from statsmodels.stats.diagnostic import acorr_ljungbox
from timing import seconds

from sk_portmanteau import ResidualMonitor

KEYS = [f"series {i}" for i in range(10_000)]
DAYS = pd.date_range("2024", periods=500)
RNG = np.random.default_rng(0)


def rows(days):
    columns = {"unique_id": np.repeat(KEYS, len(days)), "ds": np.tile(days, len(KEYS))}
    return pd.DataFrame(columns).assign(error=RNG.standard_normal(len(KEYS) * len(days)))


def ljung_box_loop():
    for errors in RNG.standard_normal((len(KEYS), 90)):
        acorr_ljungbox(errors, [10])


if __name__ == "__main__":
    loop = seconds(ljung_box_loop)
    for history in (100, 400):
        monitor = ResidualMonitor().fit(rows(DAYS[:history]))
        days = [rows(DAYS[[day]]) for day in range(history, history + 9)]
        ours = np.median([seconds(partial(monitor.update, day)) for day in days])
        print(f"after {history} days: {1e3 * ours:.0f} ms, {ours / loop:.3f} of the loop")
