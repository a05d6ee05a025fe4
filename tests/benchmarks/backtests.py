"""Large backtests: beside utilsforecast's ``evaluate``, when untidy, and ten times as large.

The rows that need utilsforecast are left out where it is not installed.
"""

import copy
import time
import tracemalloc
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from timing import race, seconds

from sk_portmanteau import BacktestValidator, PortmanteauTest

MODELS = ["naive", "mean", "ar"]


def panel(n_series, first=0, windows=6, steps=14):
    """Return a backtest of AR(0.9) series, and the next window's forecasts. One model is right."""
    rng = np.random.default_rng(first)
    shocks = rng.normal(0, 3, (n_series, (windows + 1) * steps + 31))
    y = 100 + lfilter([1], [1, -0.9], shocks)[:, 30:]
    key, window, step = np.indices((n_series, windows + 1, steps)).reshape(3, -1)
    days, cutoff = pd.date_range("2024", periods=y.shape[1]), window * steps
    table = pd.DataFrame(
        {"unique_id": first + key, "ds": days[cutoff + step + 1], "cutoff": days[cutoff]}
    )
    last = y[key, cutoff]
    table = table.assign(y=y[key, cutoff + step + 1], naive=last, mean=100.0)
    table["ar"] = 100 + 0.9 ** (step + 1) * (last - 100)
    later = table[window == windows].drop(columns=["y", "cutoff"])
    return table[window < windows].reset_index(drop=True), later


def untidy_panels(past, later):
    rng = np.random.default_rng(1)
    draws = rng.random(past["unique_id"].max() + 1)

    def days(table, most):
        return pd.to_timedelta((most * draws[table["unique_id"]]).astype(int), "D").to_numpy()

    is_missing = rng.random(len(past)) < 0.02
    yield "2% of the actual values missing", past.assign(y=past["y"].mask(is_missing)), later
    yield "2% of the rows missing", past[~is_missing], later
    yield (
        "Starts up to 40 days apart",
        past[past["ds"] > past["cutoff"].min() + days(past, 40)],
        later,
    )
    yield (
        "Ends up to 100 days apart",
        past.assign(ds=past["ds"] - days(past, 100), cutoff=past["cutoff"] - days(past, 100)),
        later.assign(ds=later["ds"] - days(later, 100)),
    )


def fit(table, n_jobs=None):
    return BacktestValidator(PortmanteauTest(tolerance=0.01, n_jobs=n_jobs)).fit(table)


def times(past, later, rounds=3):
    """Return the seconds of fit, of learning the stages, of correct, and of adding a window."""
    is_last = past["cutoff"] == past.groupby("unique_id")["cutoff"].transform("max")
    earlier, window, found = fit(past[~is_last]), past[is_last], []
    for _ in range(rounds):
        validator = BacktestValidator()
        work = (
            partial(validator.fit, past),
            partial(getattr, validator, "weights_"),
            partial(validator.correct, later),
            partial(copy.copy(earlier).update, window),
        )
        found.append(list(map(seconds, work)))
    return np.median(found, axis=0)


def peak(table):
    tracemalloc.start()
    fit(table)
    largest = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return largest / table.memory_usage(deep=True).sum()


def against_evaluate(table):
    from utilsforecast.evaluation import evaluate
    from utilsforecast.losses import mae, rmse, smape

    ours, theirs = race(partial(fit, table), lambda: evaluate(table, [mae, rmse, smape], MODELS))
    print(f"fit {ours:.2f} s, evaluate {theirs:.2f} s: {ours / theirs:.1f} times")


def ljung_box_loop(table):
    for name in MODELS:
        by_series = (table["y"] - table[name]).to_numpy().reshape(table["unique_id"].max() + 1, -1)
        for errors in by_series:
            acorr_ljungbox(errors, [10])


def main():
    past, later = panel(10_000)
    times(*panel(20), rounds=1)
    if find_spec("utilsforecast"):
        against_evaluate(past)
    print("| Backtest | fit | Stages | correct | update |\n|---|--:|--:|--:|--:|")
    usual = times(past, later)
    print("| 10,000 series, in seconds |", *(f"{each:.2f} |" for each in usual))
    large = panel(100_000)
    for name, *tables in [*untidy_panels(past, later), ("100,000 series", *large)]:
        print(f"| {name} |", *(f"{each:.1f} |" for each in times(*tables) / usual), flush=True)
    print(f"peak memory over the table's: {peak(past):.1f}; of 100,000 series {peak(large[0]):.1f}")
    for shape in [(20, 12), (20, 1), (240, 1)]:
        table = panel(1_000, 0, *shape)[0]
        ours, loop = race(partial(fit, table), partial(ljung_box_loop, table), rounds=3)
        print(f"1,000 series, windows and steps {shape}: {ours:.1f} s, {ours / loop:.1f} loops")
    for table in (panel(100)[0], panel(1_000)[0], past, large[0], panel(5_000, 0, 20, 12)[0]):
        rivals = (partial(fit, table, n_jobs) for n_jobs in (None, 2))
        one, two = race(*rivals, rounds=3 if len(table) > 10**6 else 9, clock=time.perf_counter)
        print(
            f"{len(table):,} rows: {one:.2f} s, and two workers are {one / two:.2f} times as fast"
        )


if __name__ == "__main__":
    main()
