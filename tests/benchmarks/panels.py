"""Panels beside a loop of chi-square Ljung-Box tests; their growth, and what workers gain.

The rows of statsforecast are left out where it is not installed.
"""

import importlib.util
import multiprocessing
import re
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sktime.forecasting.auto_reg import AutoREG
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import ARIMA
from timing import race, seconds

from sk_portmanteau import PortmanteauTest
from sk_portmanteau.simulation import simulate_varima

LENGTH = 100


def panel(values, unequal=False):
    """Return rows of values as a panel; ``unequal`` keeps the last 60 to 100% of each."""
    index = pd.MultiIndex.from_product(map(range, values.shape), names=["unique_id", "ds"])
    series = pd.Series(values.ravel(), index, name="y")
    if not unequal:
        return series
    starts = np.random.default_rng(1).integers(0.4 * values.shape[1], size=len(values))
    return series[(np.arange(values.shape[1]) >= starts[:, None]).ravel()]


def noise(count):
    return np.random.default_rng(0).standard_normal((count, LENGTH))


def autoregressions(count, unequal=False):
    y = panel(lfilter([1], [1, -0.5], noise(count)), unequal).to_frame()
    return y, AutoREG(lags=2).fit(y)


def by_statsforecast(name, count, unequal=False):
    from statsforecast import StatsForecast, models

    model, filters = {
        "ETS": (models.AutoETS(), ([1, -0.7], [1, -1])),
        "SES": (models.AutoETS(model="ANN"), ([1, -0.7], [1, -1])),
        "ARIMA": (models.ARIMA((1, 0, 1)), ([1, 0.3], [1, -0.6])),
    }[name]
    table = panel(50 + lfilter(*filters, noise(count)), unequal).reset_index()
    return table, StatsForecast([model], freq=1).fit(table)


def cases():
    """Map each row's name to a function of ``unequal`` that gives its data and its model."""
    rng = np.random.default_rng(0)
    without_model = {
        "White noise": noise(1000),
        "Series that fail: AR(1) of 0.5": lfilter([1], [1, -0.5], noise(1000)),
        "t(3) errors": rng.standard_t(3, (1000, LENGTH)),
        "Sparse counts": rng.poisson(0.2, (1000, LENGTH)) - 0.2,
    }
    found = {
        name: lambda unequal, values=values: (panel(values, unequal), None)
        for name, values in without_model.items()
    }
    found["AR(2), through sktime"] = partial(autoregressions, 300)
    if importlib.util.find_spec("statsforecast"):
        found["ETS(A,N,N), from statsforecast"] = partial(by_statsforecast, "SES", 300)
        found["AutoETS, from statsforecast"] = partial(by_statsforecast, "ETS", 300)
        found["ARIMA(1,0,1), from statsforecast"] = partial(by_statsforecast, "ARIMA", 300)
    return found


def against_the_loop(data, model):
    """Return the seconds of the test, and their ratio to those of the loop."""
    values = data.set_index(["unique_id", "ds"]) if data.index.nlevels == 1 else data
    rows = [np.ravel(y) for _, y in values.groupby(level=0)]
    test = partial(PortmanteauTest().fit, data, model=model)
    ours, theirs = race(test, lambda: [len(acorr_ljungbox(y, lags=[10])) for y in rows], rounds=9)
    return ours, ours / theirs


def panels():
    print("| Panel | Test (s) | Times the loop | With unequal lengths |\n|---|--:|--:|--:|")
    for name, make in cases().items():
        duration, ratio = against_the_loop(*make(False))
        print(f"| {name} | {duration:.2f} | {ratio:.1f} | {against_the_loop(*make(True))[1]:.1f} |")


def peak_megabytes():
    return int(re.search("VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]) / 1024


def many_series():
    """This needs statsforecast, and for its last line dask and distributed."""
    table, fitted = by_statsforecast("SES", 30_000)
    few, few_fitted = by_statsforecast("SES", 3_000)
    test = PortmanteauTest(progress=True)
    (short,) = race(partial(test.fit, few, model=few_fitted), rounds=3)
    long = seconds(partial(test.fit, table, model=fitted))
    print(f"3,000 fitted series: {short:.1f} s; 30,000: {long:.0f} s ({long / short:.1f}x)")
    print(f"peak {peak_megabytes():,.0f} MB, with the models")
    if importlib.util.find_spec("distributed"):
        from distributed import Client

        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
            on_dask = PortmanteauTest(backend="dask")
            wall = seconds(partial(on_dask.fit, table, model=fitted), time.perf_counter)
        print(f"on a local dask cluster of two workers: {wall:.0f} s")
        assert on_dask.by_series_.equals(test.by_series_)


def _repeat(function, started, finished):
    function()
    started.wait()
    function()
    finished.wait()


def plain_speed_up(function):
    """Return what two plain processes gain, each doing the whole work once."""
    alone = race(function, rounds=1, clock=time.perf_counter)[0]
    context = multiprocessing.get_context("fork")
    started, finished = context.Barrier(3), context.Barrier(3)
    for _ in range(2):
        context.Process(target=_repeat, args=(function, started, finished)).start()
    started.wait()
    return 2 * alone / seconds(finished.wait, time.perf_counter)


def parallel():
    """These are wall times, so they need two idle cores."""
    long = simulate_varima(20_000, ar=[0.6], ma=[0.3], random_state=0)
    subjects = {
        "ARMA(1,1), n = 20,000": (ARIMA(long, order=(1, 0, 1)).fit(), None),
        "10,000 series of white noise": (panel(noise(10_000)), None),
        "2,000 fitted AR(2)": autoregressions(2_000),
    }
    if importlib.util.find_spec("statsforecast"):
        subjects["3,000 fitted ETS"] = by_statsforecast("ETS", 3_000)
    print("| Work | One worker (s) | Speed-up of two | Of two plain processes |\n|---|--:|--:|--:|")
    for name, (data, model) in subjects.items():
        one, two = PortmanteauTest(), PortmanteauTest(n_jobs=2)
        rivals = [partial(test.fit, data, model=model) for test in (one, two)]
        serial, both = race(*rivals, rounds=3, clock=time.perf_counter)
        plain = np.median([plain_speed_up(rivals[0]) for _ in range(3)])
        print(f"| {name} | {serial:.1f} | {serial / both:.2f} | {plain:.2f} |", flush=True)
        assert one.results_.equals(two.results_)


PARTS = [panels, many_series, parallel]
