"""Searches, growth with the size of the work, and memory."""

from functools import partial

import numpy as np
import pandas as pd
from sktime.datasets import load_airline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import ExpandingWindowSplitter
from statsmodels.tsa.api import ARIMA, VAR, AutoReg
from timing import python, race

from sk_portmanteau import BacktestValidator, GatedSearchCV, PortmanteauTest
from sk_portmanteau.simulation import simulate_varima

MILLION = """
import re, time, numpy as np
from sk_portmanteau import PortmanteauTest
from statsmodels.tsa.api import AutoReg
y = np.random.default_rng(0).standard_normal(1_000_000)
subject, start = %s, time.process_time()
PortmanteauTest().fit(subject)
# getrusage would report the parent's peak.
peak = re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]
print(time.process_time() - start, int(peak) / 1024)
"""


def panel(count):
    index = pd.MultiIndex.from_product([range(count), range(100)])
    return pd.Series(np.random.default_rng(0).standard_normal(len(index)), index)


def arma(n):
    return ARIMA(simulate_varima(n, ar=[0.6], ma=[0.3], random_state=0), order=(1, 0, 1)).fit()


def search():
    y = np.log(load_airline())
    seasons = {
        "(0,D,Q)": [(0, d, q, 12) for d in (0, 1) for q in (0, 1)],
        "(P,1,Q)": [(p, 1, q, 12) for p in (0, 1) for q in (0, 1)],
    }
    orders = [(p, 1, q) for p in (0, 1, 2) for q in (0, 1)]
    cv = ExpandingWindowSplitter(range(1, 13), initial_window=84, step_length=12)
    PortmanteauTest().fit(ARIMA(y, order=(0, 1, 1)).fit())  # compiles
    for name, seasonal in seasons.items():
        grid = {"order": orders, "seasonal_order": seasonal}
        gated = GatedSearchCV(StatsModelsARIMA(), cv, grid)
        plain = ForecastingGridSearchCV(StatsModelsARIMA(), cv, grid, backend=None)
        times = race(partial(gated.fit, y), partial(plain.fit, y), rounds=1, warm_up=False)
        print(f"{name}: {gated.cv_results_['passed'].sum()} of 24 pass; {gated.n_splits_} folds")
        print("gated {:.1f} s, sktime's search {:.1f} s".format(*times))


def growth():
    test = PortmanteauTest()
    short = arma(500)
    pairs = {
        "ARMA(1,1) length, 500": (partial(test.fit, short), partial(test.fit, arma(5000))),
        "replicates, 999": (
            partial(test.fit, short),
            partial(PortmanteauTest(n_replicates=9999).fit, short),
        ),
        "series, 20": (partial(test.fit, panel(20)), partial(test.fit, panel(200))),
    }
    for name, functions in pairs.items():
        usual, tenfold = race(*functions, rounds=3)
        print(f"{name}: {usual:.3f} s; ten times as many: {tenfold:.2f} s ({tenfold / usual:.1f}x)")


def long_arma(y):
    """Start at the true parameters, which spares the benchmark most of statsmodels' fit."""
    series = simulate_varima(len(y), ar=[0.6], ma=[0.3], innovations=y)
    model = ARIMA(series, order=(1, 0, 1), trend="n")
    return model.fit([0.6, 0.3, 1], method_kwargs={"maxiter": 0}, cov_type="none")


def long_series():
    noise = np.random.default_rng(0).standard_normal(500_000)
    fits = {
        "White noise": np.asarray,
        "AR(1)": lambda y: AutoReg(y, 1).fit(),
        "ARMA(1,1)": long_arma,
    }
    test = PortmanteauTest()
    print("| Model | 50,000 points (s) | 500,000 (s) | Ratio |\n|---|--:|--:|--:|")
    for name, fit in fits.items():
        short = partial(test.fit, fit(noise[:50_000]))
        long = partial(test.fit, fit(noise))
        short()
        # The long run is its own average; the short one is timed on both sides of it.
        before, tenfold, after = race(short, long, short, rounds=1, warm_up=False)
        usual = (before + after) / 2
        print(f"| {name} | {usual:.2f} | {tenfold:.1f} | {tenfold / usual:.1f} |")


def large():
    for name, subject in (("white noise", "y"), ("AR(1)", "AutoReg(y, 1).fit()")):
        duration, peak = map(float, python("-c", MILLION % subject).split())
        print(f"a million points, {name}: {duration:.0f} s, peak {peak:.0f} MB")
    subjects = {}
    for sp, n in ((52, 312), (168, 1008)):
        y = simulate_varima(n, ar=[0.5], ma=[0] * (sp - 1) + [0.5], random_state=0)
        # Given parameters spare the benchmark statsmodels' fit, which takes minutes at 168.
        model = ARIMA(y, None, (1, 0, 0), (0, 0, 1, sp), "n")
        results = model.fit([0.5, 0.5, 1], method_kwargs={"maxiter": 1}, cov_type="none")
        subjects[f"ARIMA(1,0,0)(0,0,1){sp}, n = {n}"] = results
    wide = simulate_varima(500, ar=0.5 * np.eye(20), random_state=0)
    subjects["VAR(1), 20 variables, n = 500"] = VAR(wide).fit(1)
    for name, results in subjects.items():
        print(f"{name}: {race(partial(PortmanteauTest().fit, results), rounds=1)[0]:.1f} s")


def lazy_search():
    """This needs lightgbm."""
    from lightgbm import LGBMRegressor
    from sktime.forecasting.compose import make_reduction

    y = pd.Series(50 + simulate_varima(300, ar=[0.5], random_state=0))
    trees = LGBMRegressor(n_estimators=50, min_child_samples=5, verbose=-1, n_jobs=1)
    grid = {"window_length": [3, 6, 12], "estimator__num_leaves": [4, 8]}
    grid["estimator__learning_rate"] = [0.05, 0.1]
    test = PortmanteauTest(tolerance=0.1)
    print(
        "| Folds | sktime's search (s) | Gated, times that | With `lazy=True` |\n|---|--:|--:|--:|"
    )
    for n_folds in (3, 5):
        cv = ExpandingWindowSplitter(range(1, 13), 300 - 12 * n_folds, 12)
        searches = [
            ForecastingGridSearchCV(make_reduction(trees), cv, grid, backend=None),
            GatedSearchCV(make_reduction(trees), cv, grid, test=test),
            GatedSearchCV(make_reduction(trees), cv, grid, test=test, lazy=True),
        ]
        searches[-1].fit(y)  # compiles
        plain, gated, lazy = race(*(partial(s.fit, y) for s in searches), rounds=1, warm_up=False)
        print(f"| {n_folds} | {plain:.1f} | {gated / plain:.1f} | {lazy / plain:.1f} |")
        assert searches[0].best_params_ == searches[1].best_params_ == searches[2].best_params_


def backtest_search():
    """This needs lightgbm."""
    from lightgbm import LGBMRegressor
    from sktime.forecasting.compose import make_reduction

    noise = pd.Series(simulate_varima(300, ar=[0.5], random_state=0))
    cases = {
        "Noise": 50 + noise,
        "A long wave": 50 + noise + 9 * np.sin(noise.index / 20) * noise.index / 99,
    }
    trees = LGBMRegressor(n_estimators=50, min_child_samples=5, verbose=-1, n_jobs=1)
    grid = {"window_length": [3, 6, 12], "estimator__num_leaves": [4, 8]}
    grid["estimator__learning_rate"] = [0.05, 0.1]
    print("| Series | Horizon | Folds | Pass | sktime's search (s) | Gated, times that |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, y in cases.items():
        for horizon, n_folds in ((12, 8), (1, 20)):
            cv = ExpandingWindowSplitter(range(1, horizon + 1), 300 - horizon * n_folds, horizon)
            options = {"test": BacktestValidator(), "if_none_pass": "warn"}
            plain = ForecastingGridSearchCV(make_reduction(trees), cv, grid, backend=None)
            gated = GatedSearchCV(make_reduction(trees), cv, grid, **options)
            theirs, ours = race(partial(plain.fit, y), partial(gated.fit, y), rounds=1)
            passed = gated.cv_results_["passed"].sum()
            print(
                f"| {name} | {horizon} | {n_folds} | {passed} | {theirs:.1f} |",
                f"{ours / theirs:.2f} |",
            )


PARTS = [search, lazy_search, backtest_search, growth, long_series, large]
