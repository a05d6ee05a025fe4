"""The calibration study's parts on errors further ahead and on backtest tables."""

from itertools import product

import numpy as np
import pandas as pd
from errors import ERRORS
from harness import markdown, pvalues, settings
from scipy.signal import lfilter

from sk_portmanteau import BacktestValidator, PortmanteauTest

#: The MA and AR polynomials of each true process.
PROCESSES = {
    "AR(1)": ([1], [1, -0.7]),
    "ARIMA(0,1,1)": ([1, -0.4], [1, -1]),
    "seasonal": ([1], np.convolve([1, -0.5], np.r_[1, np.zeros(11), -0.7])),
}
LAWS = ["Gaussian", "GARCH", "skewed"]
HORIZONS = [1, 4, 12]
BURN = 60
#: Independent series that one table holds; each is a trial.
BATCH = 100


def optimal_errors(shocks, process, cutoffs, horizon):
    """Return the series, and the errors of its best forecasts by (series, cutoff, step)."""
    weights = lfilter(*process, np.eye(1, horizon)[0])
    ahead = shocks[:, cutoffs[:, None] + np.arange(1, horizon + 1)]
    return lfilter(*process, shocks), lfilter(weights, [1], ahead)


def long_table(y, errors, cutoffs):
    series, window, step = np.indices(errors.shape).reshape(3, -1)
    times = cutoffs[window] + step + 1
    actual = y[series, times]
    columns = {"unique_id": series, "ds": times, "cutoff": cutoffs[window], "y": actual}
    return pd.DataFrame({**columns, "model": actual - errors.ravel()})


def ar_errors(shocks, truth, used, cutoffs, horizon):
    """Forecast an AR(1) with another coefficient."""
    y = lfilter([1], [1, -truth], shocks)
    steps = np.arange(1, horizon + 1)
    return y, y[:, cutoffs[:, None] + steps] - used**steps * y[:, cutoffs, None]


def draw(rng, law, n_series, n, common=0.0):
    """Draw shocks; about ``common`` of their variance is shared, with unequal loadings."""
    shocks = np.array([ERRORS[law](rng, n) for _ in range(n_series)])
    loadings = rng.uniform(0.2, 1.6, (n_series, 1))
    return np.sqrt(1 - common) * shocks + np.sqrt(common) * loadings * ERRORS[law](rng, n)


def verdict(rng, table, **options):
    test = PortmanteauTest(n_replicates=399, random_state=int(rng.integers(2**31)), **options)
    return {"p": BacktestValidator(test).fit(table).pvalue_}


def true_forecasts(rng, layout, process, law, horizon):
    """Return the share of a batch of sound series that is rejected."""
    spacing, count = {
        "each origin": (1, 300),
        "end to end": (horizon, 30),
        "overlapping": (horizon // 3, 60),
        "with gaps": (horizon + 3, 30),
    }[layout]
    cutoffs = BURN + spacing * np.arange(count)
    shocks = draw(rng, law, BATCH, cutoffs[-1] + horizon + 1)
    y, errors = optimal_errors(shocks, PROCESSES[process], cutoffs, horizon)
    options = {"sp": 12 if process == "seasonal" else 1, "n_replicates": 399}
    if layout == "each origin":
        tests = {"p": settings(horizon=horizon, **options)}
        found = [pvalues(rng, tests, series)["p"] for series in errors[:, :, -1]]
    else:
        test = PortmanteauTest(random_state=int(rng.integers(2**31)), **options)
        found = BacktestValidator(test).fit(long_table(y, errors, cutoffs)).by_series_["pvalue"]
    return {"rejected": 100 * float(np.mean(np.array(found) <= 0.05))}


def horizons(study):
    trials = {}
    for layout in ["each origin", "end to end", "overlapping", "with gaps"]:
        steps = HORIZONS if layout == "each origin" else HORIZONS[1:]
        cells = [(layout, *cell) for cell in product(PROCESSES, LAWS, steps)]
        share = 1 if layout == "each origin" else 4
        trials |= study.trials(true_forecasts, cells, share / BATCH)
    rates = pd.Series({cell: f"{table['rejected'].mean():.1f}" for cell, table in trials.items()})
    table = rates.groupby(level=[0, 1, 2], sort=False).agg(" / ".join).unstack(sort=False)
    return markdown(table.rename_axis(["Layout", "Truth"]))


def true_panel(rng, n_series, count, horizon, law, common):
    cutoffs = BURN + horizon * np.arange(count)
    shocks = draw(rng, law, n_series, cutoffs[-1] + horizon + 1, common)
    y, errors = optimal_errors(shocks, PROCESSES["AR(1)"], cutoffs, horizon)
    return verdict(rng, long_table(y, errors, cutoffs))


def pooling(study):
    shapes = [(500, 5, 1), (500, 5, 4), (500, 4, 12), (30, 8, 4), (10, 24, 4)]
    laws = [("Gaussian", 0.0), ("Gaussian", 0.5), ("GARCH", 0.5), ("skewed", 0.5)]
    cells = [(*shape, *law) for shape in shapes for law in laws]
    rates = study.rates(true_panel, cells, 0.8)["p"].to_numpy().reshape(len(shapes), -1)
    index = pd.MultiIndex.from_tuples(shapes, names=["Series", "Windows", "Horizon"])
    names = ["Independent", *(f"Common shock, {law}" for law, _ in laws[1:])]
    return markdown(pd.DataFrame(rates, index, names))


#: Series, cutoffs, their spacing, horizon, true and used coefficient, and the common share.
WRONG = {
    "AR(0.9) forecast with 0.6; 300 origins, 4 steps ahead": (1, 300, 1, 4, 0.9, 0.6, 0),
    "AR(0.8) by its mean; 30 windows of 5": (1, 30, 5, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 12 windows of 5": (1, 12, 5, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 500 series, 5 windows of 5": (500, 5, 5, 5, 0.8, 0, 0),
    "The same with a common shock": (500, 5, 5, 5, 0.8, 0, 0.5),
    "AR(0.8) by its mean; 500 series, 5 origins one apart": (500, 5, 1, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 20 series, 5 windows of 5": (20, 5, 5, 5, 0.8, 0, 0),
}


def wrong_forecasts(rng, case):
    n_series, count, spacing, horizon, truth, used, common = WRONG[case]
    cutoffs = BURN + spacing * np.arange(count)
    shocks = draw(rng, "Gaussian", n_series, cutoffs[-1] + horizon + 1, common)
    table = long_table(*ar_errors(shocks, truth, used, cutoffs, horizon), cutoffs)
    if count == 300:
        table = table[table["ds"] - table["cutoff"] == horizon]
    return verdict(rng, table)


def backtest_power(study):
    rates = study.rates(wrong_forecasts, [(case,) for case in WRONG])
    rates.index = pd.Index(list(WRONG), name="Mistake")
    return markdown(rates.rename(columns={"p": "Rejected (%)"}))
