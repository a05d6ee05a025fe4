"""What a new process, and a new environment, wait for."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from sktime.datasets import load_airline
from timing import python, race, seconds

FIRST_USE = """
import time, numpy as np, sktime.forecasting.base, sktime.param_est.base
start = time.process_time()
from sk_portmanteau import DiagnosedForecaster, GatedSearchCV, PortmanteauTest
imported = time.process_time() - start
from statsmodels.tsa.api import ARIMA
results = ARIMA(np.random.default_rng(0).standard_normal(200), order=(1, 0, 1)).fit()
start = time.process_time()
PortmanteauTest().fit(results)
print(imported, time.process_time() - start)
"""
EVERY_FAMILY = """
import numpy as np, pandas as pd, sk_portmanteau as skp
from arch import arch_model
from numba.core import event
from statsmodels.tsa.api import ARIMA, VAR, AutoReg, ETSModel
from sk_portmanteau._compile.loops import all_loops
rng = np.random.default_rng(0)
y, x = pd.Series(rng.standard_normal(200)), rng.standard_normal((200, 2))
subjects = [
    ARIMA(y, order=(1, 0, 1)).fit(), ARIMA(y.mask(y.index == 9), order=(1, 0, 0)).fit(),
    AutoReg(y, 2).fit(), AutoReg(y.cumsum() + 1e5, 2).fit(),
    AutoReg(rng.standard_normal(40_000), 1).fit(),
    VAR(x).fit(1), ETSModel(y).fit(disp=False), arch_model(y).fit(disp="off"),
    y.mask(y.index % 50 == 7, 30.0),
]
with event.install_recorder("numba:compile") as compilations:
    for subject in subjects:
        skp.PortmanteauTest(n_replicates=19).fit(subject)
    skp.ARFIMA().fit(y)
    skp.ResidualMonitor().fit(y)
    skp.PoincareTest().fit(y, x)
    skp.HiddenCorrelationRegressor().fit(x, y)
used = [kernel for kernel in all_loops() if kernel.dispatcher.signatures]
print(len(used), len(all_loops()), len(compilations.buffer))
"""
ORDERS = {
    "ARIMA(1,1,1)": "--order 1,1,1",
    "the airline model": "--order 0,1,1 --seasonal-order 0,1,1,12",
    "ARIMA(2,1,1)(1,1,1)12": "--order 2,1,1 --seasonal-order 1,1,1,12",
}


def command(*arguments, cache):
    """Run the command line; a rejection, whose status is 1, is no failure here."""
    code = "import sys; from sk_portmanteau.cli.main import main; sys.exit(main() > 1)"
    return python("-c", code, *arguments, NUMBA_CACHE_DIR=cache)


def with_empty_cache(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        command(*arguments, cache=cache)


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        for name in ("new environment", "later process"):
            imported, first = map(float, python("-c", FIRST_USE, NUMBA_CACHE_DIR=cache).split())
            print(f"{name}: import {imported:.2f} s, first ARIMA diagnosis {first:.2f} s")


def first_check():
    with tempfile.TemporaryDirectory() as cache:
        print(f"compile: {seconds(partial(command, 'compile', cache=cache)):.0f} s")
        used, kernels, compilations = python("-c", EVERY_FAMILY, NUMBA_CACHE_DIR=cache).split()
        print(f"a later process used {used} of {kernels} kernels, and compiled {compilations}")
        assert compilations == "0"

        print("\n| `check` of log airline | Empty cache (s) | After `compile` (s) | Ratio |")
        print("|---|--:|--:|--:|")
        path = Path(cache) / "airline.csv"
        np.log(load_airline()).rename("y").to_csv(path)
        for name, flags in ORDERS.items():
            check = "check", path, "--column", "y", *flags.split()
            rivals = partial(with_empty_cache, *check), partial(command, *check, cache=cache)
            cold, warm = race(*rivals, rounds=2, warm_up=False)
            print(f"| {name} | {cold:.1f} | {warm:.1f} | {cold / warm:.2f} |")


PARTS = [start_up, first_check]
