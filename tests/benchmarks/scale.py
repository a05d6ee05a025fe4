"""Start-up, searches, growth with the size of the work, memory and workers."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from refits import race, seconds
from sktime.datasets import load_airline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import ExpandingWindowSplitter
from statsmodels.tsa.api import ARIMA, VAR

from sk_portmanteau import GatedSearchCV, PortmanteauTest
from sk_portmanteau.simulation import simulate_varima

FIRST_USE = """
import time, numpy as np, sktime.forecasting.base, sktime.param_est.base
start = time.perf_counter()
from sk_portmanteau import DiagnosedForecaster, GatedSearchCV, PortmanteauTest
imported = time.perf_counter() - start
from statsmodels.tsa.api import ARIMA
results = ARIMA(np.random.default_rng(0).standard_normal(200), order=(1, 0, 1)).fit()
start = time.perf_counter()
PortmanteauTest().fit(results)
print(imported, time.perf_counter() - start)
"""
MILLION = """
import re, time, numpy as np
from sk_portmanteau import PortmanteauTest
from statsmodels.tsa.api import AutoReg
y = np.random.default_rng(0).standard_normal(1_000_000)
subject, start = %s, time.perf_counter()
PortmanteauTest().fit(subject)
# getrusage would report the parent's peak.
peak = re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]
print(time.perf_counter() - start, int(peak) / 1024)
"""


def fresh(code, **environment):
    command = [sys.executable, "-W", "ignore", "-c", code]
    # Without bytecode, each process would compile numba's own source again.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    return map(float, subprocess.check_output(command, env=environment).split())


def panel(count):
    index = pd.MultiIndex.from_product([range(count), range(100)])
    return pd.Series(np.random.default_rng(0).standard_normal(len(index)), index)


def arma(n):
    return ARIMA(simulate_varima(n, ar=[0.6], ma=[0.3], random_state=0), order=(1, 0, 1)).fit()


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        for name in ("new environment", "later process"):
            imported, first = fresh(FIRST_USE, NUMBA_CACHE_DIR=cache)
            print(f"{name}: import {imported:.2f} s, first ARIMA diagnosis {first:.2f} s")


def search():
    y = np.log(load_airline())
    seasons = {
        "(0,D,Q)": [(0, d, q, 12) for d in (0, 1) for q in (0, 1)],
        "(P,1,Q)": [(p, 1, q, 12) for p in (0, 1) for q in (0, 1)],
    }
    orders = [(p, 1, q) for p in (0, 1, 2) for q in (0, 1)]
    cv = ExpandingWindowSplitter(range(1, 13), initial_window=84, step_length=12)
    for name, seasonal in seasons.items():
        grid = {"order": orders, "seasonal_order": seasonal}
        gated = GatedSearchCV(StatsModelsARIMA(), cv, grid)
        plain = ForecastingGridSearchCV(StatsModelsARIMA(), cv, grid, backend=None)
        times = race(partial(gated.fit, y), partial(plain.fit, y), rounds=2)
        print(f"{name}: {gated.cv_results_['passed'].sum()} of 24 pass; {gated.n_splits_} folds")
        print("gated {:.1f} s, sktime's search {:.1f} s".format(*times))


def growth():
    test, more = PortmanteauTest(), PortmanteauTest(n_replicates=9999)
    short, long, few, many = arma(500), arma(5000), panel(20), panel(200)
    pairs = {
        "ARMA(1,1) length, 500": (lambda: test.fit(short), lambda: test.fit(long)),
        "replicates, 999": (lambda: test.fit(short), lambda: more.fit(short)),
        "series, 20": (lambda: test.fit(few), lambda: test.fit(many)),
    }
    for name, functions in pairs.items():
        usual, tenfold = race(*functions, rounds=3)
        print(f"{name}: {usual:.3f} s; ten times as many: {tenfold:.2f} s ({tenfold / usual:.1f}x)")


def large():
    for name, subject in (("white noise", "y"), ("AR(1)", "AutoReg(y, 1).fit()")):
        print(
            f"a million points, {name}: "
            + "{:.0f} s, peak {:.0f} MB".format(*fresh(MILLION % subject))
        )
    for sp, n in ((52, 312), (168, 1008)):
        y = simulate_varima(n, ar=[0.5], ma=[0] * (sp - 1) + [0.5], random_state=0)
        # Given parameters spare the benchmark statsmodels' fit, which takes minutes at 168.
        model = ARIMA(y, None, (1, 0, 0), (0, 0, 1, sp), "n")
        results = model.fit([0.5, 0.5, 1], method_kwargs={"maxiter": 1}, cov_type="none")
        print(f"ARIMA(1,0,0)(0,0,1){sp}, n = {n}: {seconds(PortmanteauTest().fit, results):.1f} s")
    results = VAR(simulate_varima(500, ar=0.5 * np.eye(20), random_state=0)).fit(1)
    print(f"VAR(1), 20 variables, n = 500: {seconds(PortmanteauTest().fit, results):.1f} s")


def parallel():
    results, members = arma(20_000), panel(10_000)
    one, two = PortmanteauTest(), PortmanteauTest(n_jobs=2)
    serial, both = race(lambda: one.fit(results), lambda: two.fit(results), rounds=3)
    print(f"ARMA(1,1), n = 20,000: {serial:.2f} s; two workers {both:.2f} s ({serial / both:.2f}x)")
    assert one.pvalue_ == two.pvalue_
    serial, both = seconds(one.fit, members), seconds(two.fit, members)
    print(f"10,000 series of 100: {serial:.0f} s; two workers {both:.0f} s ({serial / both:.2f}x)")
    assert one.by_series_.equals(two.by_series_)
