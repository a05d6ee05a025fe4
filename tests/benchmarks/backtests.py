"""A large backtest, and ten times that, beside a loop of statsmodels' Ljung-Box."""

import resource
import time

import numpy as np
import pandas as pd
from statsmodels.stats.diagnostic import acorr_ljungbox

from sk_portmanteau import BacktestValidator

WINDOWS = 20
STEPS = 12
MODELS = ["a", "b", "c"]


def table(n_series, windows=WINDOWS, steps=STEPS):
    key, window, step = np.indices((n_series, windows, steps)).reshape(3, -1)
    days = pd.date_range("2024", periods=windows * steps + 1)
    cutoff = window * steps
    frame = pd.DataFrame({"unique_id": key, "ds": days[cutoff + step + 1], "cutoff": days[cutoff]})
    rng = np.random.default_rng(0)
    return frame.assign(y=0.0, **{name: rng.standard_normal(len(frame)) for name in MODELS})


def cpu_seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def ljung_box_loop(frame):
    for name in MODELS:
        for errors in (
            (frame["y"] - frame[name]).to_numpy().reshape(frame["unique_id"].max() + 1, -1)
        ):
            acorr_ljungbox(errors, [10])


def fit(frame):
    """The corrections are learned when they are first asked for."""
    return BacktestValidator().fit(frame).by_model_


if __name__ == "__main__":
    fit(table(10))
    for shape in [(20, 1), (240, 1), (WINDOWS, STEPS)]:
        frame = table(1000, *shape)
        rounds = [[cpu_seconds(fit, frame), cpu_seconds(ljung_box_loop, frame)] for _ in range(3)]
        ours, loop = np.median(rounds, axis=0)
        print(f"1,000 series, windows and steps {shape}: {ours:.1f} s, {ours / loop:.1f} loops")
    print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    tenfold = cpu_seconds(fit, table(10_000))
    print(f"10,000 series: {tenfold:.0f} s, {tenfold / ours:.1f} times as long")
    for n_series, *shape in [(100, 6, 4), (1000, 6, 14), (1000, WINDOWS, STEPS), (10_000, 6, 14)]:
        validator = BacktestValidator()
        verdict = cpu_seconds(validator.fit, table(n_series, *shape))
        ratio = cpu_seconds(getattr, validator, "weights_") / verdict
        print(f"{n_series:,} series, {shape}: the three stages take {ratio:.2f} times the verdict")
