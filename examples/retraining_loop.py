"""Retrain when the monitor raises an alarm, and not on a schedule."""

import numpy as np
import pandas as pd
from statsmodels.tsa.api import AutoReg

from sk_portmanteau import ResidualMonitor
from sk_portmanteau.simulation import simulate_varima

days = pd.date_range("2024-01-01", periods=480)
higher_level = np.where(days >= "2025-01-01", 4.0, 0.0)
y = pd.Series(simulate_varima(480, ar=[0.6], mean=20, random_state=1) + higher_level, days)


def train(history):
    """Return a function from yesterday's value to today's forecast."""
    constant, slope = AutoReg(history, 1).fit().params
    return lambda yesterday: constant + slope * yesterday


forecast = train(y[:300])
monitor = ResidualMonitor().fit((y - forecast(y.shift()))[270:300])
for today in range(300, len(y)):
    monitor.update(y.iloc[[today]] - forecast(y.iloc[today - 1]))
    if not monitor.passed_:
        print(f"{days[today].date()}: retraining after {monitor.reason_}")
        forecast = train(y[today - 14 : today + 1])
        monitor.restart()
print(monitor.summary().splitlines()[0])
