"""A 999-replicate test beside 999 library fits, R's arima and the floor, on one core."""

import shutil
import subprocess
import time

import numpy as np
import pandas as pd
from arch import arch_model
from arch.univariate import GARCH, ConstantMean, Normal
from sktime.datasets import load_airline
from statsmodels.tsa.api import ARIMA, VAR, AutoReg, ETSModel

from sk_portmanteau import PortmanteauTest
from sk_portmanteau.simulation import simulate_varima

AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
R_LOOP = """
y <- scan(file("stdin"), quiet = TRUE)
cat(system.time(for (i in 1:50) arima(y, %s))[["elapsed"]] / 50)
"""


def seconds(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def race(*functions, rounds=15):
    """Return median times. The functions take turns, so a busy machine slows them alike."""
    for function in functions:
        function()
    return np.median([[seconds(function) for function in functions] for _ in range(rounds)], axis=0)


def floor(series):
    """Draw the signs and compute the autocorrelations, in plain NumPy."""
    n = len(series)
    batch = series * (np.random.default_rng(0).integers(0, 2, (999, n), np.int8) * 2 - 1)
    batch -= batch.mean(axis=1, keepdims=True)
    return [np.vecdot(batch[:, lag:], batch[:, : n - lag]) for lag in range(25)]


def r_fit(series, arguments):
    if arguments is None or not shutil.which("Rscript"):
        return np.nan
    command, data = ["Rscript", "-e", R_LOOP % arguments], "\n".join(map(str, series))
    return float(subprocess.run(command, input=data, capture_output=True, text=True).stdout)


def cases():
    """Yield a name, the series, the library's fit, R's arguments and the target."""
    air = np.log(load_airline()).to_numpy()
    arma = simulate_varima(500, ar=[0.6], ma=[0.3], random_state=0)
    volatile = ConstantMean(volatility=GARCH(), distribution=Normal(seed=0))
    returns = volatile.simulate([0, 0.1, 0.1, 0.8], 1000)["data"].to_numpy()
    three = simulate_varima(500, ar=0.4 * np.eye(3) + 0.1, random_state=0)
    in_r = "c(0, 1, 1), list(order = c(0, 1, 1), period = 12)"
    smoothing = {"trend": "add", "seasonal": "add", "seasonal_periods": 12}
    yield "ARMA(1,1), n = 500", arma, lambda y: ARIMA(y, order=(1, 0, 1)).fit(), "c(1, 0, 1)", 1000
    yield "Airline model", air, lambda y: ARIMA(y, **AIRLINE).fit(), in_r, 1000
    ets = lambda y: ETSModel(pd.Series(y), **smoothing).fit(disp=False)  # noqa: E731
    yield "ETS(A,A,A), log airline", air, ets, None, 150
    yield "GARCH(1,1), n = 1,000", returns, lambda y: arch_model(y).fit(disp="off"), None, 150
    yield "VAR(1), 3 variables, n = 500", three, lambda y: VAR(y).fit(1), None, 25


def library():
    test = PortmanteauTest("gvtest", lags=24)
    print("| Model | Test (ms) | One library fit (ms) | Speed-up | Target | One R fit (ms) |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, y, fit, in_r, target in cases():
        results, loop = fit(y), 20 if target == 25 else 3
        ours, theirs = race(
            lambda results=results: test.fit(results),
            lambda fit=fit, y=y, loop=loop: [fit(y) for _ in range(loop)],
        )
        theirs, r = theirs / loop, f"{1e3 * r_fit(y, in_r):.1f}".replace("nan", "")
        times = f"{1e3 * ours:.0f} | {1e3 * theirs:.1f} | {999 * theirs / ours:,.0f}"
        print(f"| {name} | {times} | {target:,} | {r} |")
    print("\n| Model, n = 500 | Test (ms) | Floor (ms) | Ratio | Target |\n|---|--:|--:|--:|--:|")
    noise = simulate_varima(500, random_state=0)
    subjects = {"White noise": noise, **{f"AR({p})": AutoReg(noise, p).fit() for p in (1, 3, 12)}}
    for name, subject in subjects.items():
        ours, least = race(
            lambda subject=subject: test.fit(subject), lambda: floor(noise), rounds=50
        )
        print(f"| {name} | {1e3 * ours:.1f} | {1e3 * least:.1f} | {ours / least:.1f} | 3 |")
