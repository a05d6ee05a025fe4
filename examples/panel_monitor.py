"""Watch the daily errors of many stores, with a 5% chance a year that any sound one alarms."""

import numpy as np
import pandas as pd

from sk_portmanteau import ResidualMonitor

rng = np.random.default_rng(0)
stores = [f"store {i}" for i in range(50)]
days = pd.date_range("2024-01-01", periods=240)


def errors_on(day):
    """Store 7's forecasts fall short from May, and store 49 opens in March."""
    errors = pd.DataFrame({"unique_id": stores, "ds": day, "error": rng.standard_normal(50)})
    if day.month >= 5:
        errors.loc[7, "error"] += 1.5
    return errors if day.month >= 3 else errors[:49]


monitor = ResidualMonitor().fit(errors_on(days[0]))
reported = set()
for day in days[1:]:
    table = monitor.update(errors_on(day)).by_series_
    for store in set(table.index[~table["passed"]]) - reported:
        print(f"{day.date()}: {store} has {table.loc[store, 'reason']}")
        reported.add(store)
print(monitor.summary().splitlines()[0])
