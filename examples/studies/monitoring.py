"""False alarms and delays of the monitor, beside a daily Ljung-Box test of the last 90 points."""

import numpy as np
import pandas as pd
from errors import ERRORS, gaussian
from harness import Study, markdown
from messy import demand
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from scipy.special import chdtrc

from sk_portmanteau import ResidualMonitor

YEAR = 365
CHANGE = 100
WINDOW = 90


def rare(rate):
    return lambda rng, n: rng.poisson(rate, n) - rate


def patterned(pattern):
    return lambda rng, n: np.subtract(*demand(rng, pattern, n))


SOUND = {
    "Gaussian": gaussian,
    "GARCH": ERRORS["GARCH"],
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "skewed": ERRORS["skewed"],
    "counts, 2 a day": rare(2.0),
    "variance break": ERRORS["break"],
    "sparse, 0.2 a day": rare(0.2),
    "sparse, 0.05 a day": rare(0.05),
    "sparse, 0.01 a day": rare(0.01),
    **{name: patterned(name) for name in ("launched", "summer item", "promotions", "lumpy")},
}
#: The mean and the AR polynomial of the errors after the change.
FAULTS = {
    "bias of 1 standard deviation": (1.0, [1]),
    "bias of 0.5": (0.5, [1]),
    "0.5 at lag 1": (0.0, [1, -0.5]),
    "-0.5 at lag 1": (0.0, [1, 0.5]),
    "0.5 at lag 7": (0.0, [1, 0, 0, 0, 0, 0, 0, -0.5]),
}


def daily_ljung_box(errors):
    """Return the first point at which Ljung-Box, at lag 10, rejects the window that ends there."""
    windows = sliding_window_view(errors, WINDOW)
    centred = windows - windows.mean(axis=1, keepdims=True)
    lags = np.arange(1, 11)
    sums = np.array([np.vecdot(centred[:, lag:], centred[:, :-lag]) for lag in lags])
    squares = (sums / np.vecdot(centred, centred)) ** 2
    values = WINDOW * (WINDOW + 2) * (1 / (WINDOW - lags)) @ squares
    rejections = np.flatnonzero(chdtrc(len(lags), values) <= 0.05)
    return int(rejections[0]) + WINDOW - 1 if len(rejections) else np.inf


def alarm_times(errors):
    time = ResidualMonitor(sp=7).fit(errors).alarm_time_
    return {"Monitor": np.inf if time is None else time, "Daily Ljung-Box": daily_ljung_box(errors)}


def sound_year(rng, law):
    return alarm_times(SOUND[law](rng, YEAR))


def false_alarms(study):
    trials = study.trials(sound_year, [(law,) for law in SOUND])
    rates = pd.DataFrame({law: 100 * np.isfinite(times).mean() for (law,), times in trials.items()})
    return markdown(rates.T.rename_axis("Errors"))


def faulty(rng, fault):
    mean, ar = FAULTS[fault]
    later = mean + lfilter([1], ar, gaussian(rng, 600))
    return alarm_times(np.r_[gaussian(rng, CHANGE), later])


def delays(study):
    trials = study.trials(faulty, [(fault,) for fault in FAULTS], share=0.5)
    medians = {fault: (t[t >= CHANGE] - CHANGE + 1).median() for (fault,), t in trials.items()}
    return markdown(pd.DataFrame(medians).T.rename_axis("Fault"), digits=0)


def panel_year(rng, n_series):
    errors = rng.standard_t(5, (CHANGE + YEAR, n_series))
    sound = ResidualMonitor(sp=7).fit(pd.DataFrame(errors[:YEAR])).passed_
    errors[CHANGE:, 0] += errors[:, 0].std()
    # One series among n alarms when it would alone at a threshold n times smaller.
    time = ResidualMonitor(sp=7, p_threshold=0.05 / n_series).fit(errors[:, 0]).alarm_time_
    return {"alarm": not sound, "delay": np.inf if time is None else time - CHANGE + 1}


def panels(study):
    trials = study.trials(panel_year, [(10,), (100,), (1000,)], share=0.1)
    rows = {
        n_series: {"False alarm (%)": 100 * t["alarm"].mean(), "Delay": t["delay"].median()}
        for (n_series,), t in trials.items()
    }
    return markdown(pd.DataFrame(rows).T.rename_axis("Series"))


if __name__ == "__main__":
    Study(__doc__, "evidence/monitoring.md", series=2000).run(false_alarms, delays, panels)
