"""The calibration study's parts on errors further ahead and on backtest tables."""

from functools import cache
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
    shocks = np.array([PANEL_LAWS[law](rng, n) for _ in range(n_series)])
    shared = PANEL_LAWS["Gaussian" if law == "sparse" else law](rng, n)
    loadings = rng.uniform(0.2, 1.6, (n_series, 1))
    return np.sqrt(1 - common) * shocks + np.sqrt(common) * loadings * shared


def verdict(rng, table):
    test = PortmanteauTest(random_state=int(rng.integers(2**31)))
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


def sparse_demand(rng, n):
    """One period in ten has a sale; the forecast is the mean."""
    return (rng.random(n) < 0.1) * rng.poisson(3, n) - 0.3


PANEL_LAWS = {name: ERRORS[name] for name in LAWS} | {
    "t(3)": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "sparse": sparse_demand,
}


def true_panel(rng, n_series, count, horizon, law, common):
    cutoffs = BURN + horizon * np.arange(count)
    shocks = draw(rng, law, n_series, cutoffs[-1] + horizon + 1, common)
    process = ([1], [1]) if law == "sparse" else PROCESSES["AR(1)"]
    return verdict(rng, long_table(*optimal_errors(shocks, process, cutoffs, horizon), cutoffs))


def pooling(study):
    shapes = [(10, 3, 4), (300, 3, 1), (300, 3, 6), (10, 4, 4), (300, 4, 12), (300, 5, 1)]
    shapes += [(300, 6, 4), (30, 8, 4), (300, 12, 1), (10, 24, 4), (120, 60, 1)]
    cells = [(*shape, law, common) for shape in shapes for law in PANEL_LAWS for common in (0, 0.5)]
    rates = study.rates(true_panel, cells, 0.8)["p"].map("{:.1f}".format)
    table = rates.groupby(level=[0, 1, 2, 3], sort=False).agg(" / ".join).unstack(sort=False)
    return markdown(table.rename_axis(["Series", "Windows", "Horizon"]))


def with_missing(rng, n_series, count, share, case):
    """Forecast an AR(1) of 0.7, or sparse demand, and blank a share of the actual values."""
    cutoffs = 4 * BURN + 4 * np.arange(count)
    law = case if case in PANEL_LAWS else "Gaussian"
    shocks = draw(rng, law, n_series, cutoffs[-1] + 5, 0.5)
    truth = 0 if case == "sparse" else 0.7
    y, errors = ar_errors(shocks, truth, 0.4 if case == "wrong" else truth, cutoffs, 4)
    for window, cutoff in enumerate(cutoffs if case == "estimated" else ()):
        known = y[:, : cutoff + 1]
        slope = (known[:, 1:] * known[:, :-1]).sum(1) / (known[:, :-1] ** 2).sum(1)
        forecasts = slope[:, None] ** np.arange(1, 5) * known[:, -1:]
        errors[:, window] = y[:, cutoff + 1 : cutoff + 5] - forecasts
    table = long_table(y, errors, cutoffs)
    return verdict(rng, table.assign(y=table["y"].mask(rng.random(len(table)) < share)))


def missing_values(study):
    cases = ["Gaussian", "skewed", "sparse", "estimated", "wrong"]
    shapes = [(*shape, share) for shape in [(1, 30), (100, 6)] for share in (0, 0.02, 0.3)]
    cells = [(*shape, case) for shape in shapes for case in (cases if shape[2] else ["wrong"])]
    rates = study.rates(with_missing, cells, 0.8)["p"].unstack(sort=False)[cases]
    rates = rates.rename(index="{:.0%}".format, level=2)
    return markdown(rates.rename_axis(["Series", "Windows", "Missing"]))


def prophets_layout(times, horizon, period, n_cutoffs):
    """Step back from the end by ``period``; a window has the times within ``horizon``."""
    cutoffs = [times[-1] - horizon]
    while len(cutoffs) < n_cutoffs and cutoffs[-1] - period > times[0] + horizon:
        cutoff = cutoffs[-1] - period
        if times[times > cutoff][0] > cutoff + horizon:  # an empty window moves to earlier data
            cutoff = times[times <= cutoff][-1] - horizon
        cutoffs.append(cutoff)
    windows = [times[(times > cutoff) & (times <= cutoff + horizon)] for cutoff in cutoffs]
    return pd.concat(
        pd.DataFrame({"ds": ds, "cutoff": cutoff})
        for ds, cutoff in zip(windows, cutoffs, strict=True)
    )


#: The horizons in calendar days that are tried at each frequency.
CALENDARS = {
    "h": [1 / 24, 0.25, 1],
    "D": [1, 3, 7, 30],
    "B": [1, 3, 5, 10, 30],
    "W": [7, 30, 90],
    "MS": [31, 90, 365],
}
#: The period between cutoffs, as a share of the horizon. Prophet's default is a half.
PERIODS = [0.2, 0.5, 1, 1.7]


@cache
def calendar_layout(frequency, days, share):
    times = pd.date_range(end="2024-12-01", periods=2500, freq=frequency)
    horizon = pd.Timedelta(days=days).round("s")
    layout = prophets_layout(times, horizon, horizon * share, 80).reset_index(drop=True)
    return layout, *(times.searchsorted(layout[name], "right") - 1 for name in ("cutoff", "ds"))


def on_a_calendar(rng, frequency, days, share):
    layout, known, target = calendar_layout(frequency, days, share)
    y = lfilter([1], [1, -0.7], rng.standard_normal(2500))
    return verdict(rng, layout.assign(y=y[target], yhat=0.7 ** (target - known) * y[known]))


def calendars(study):
    cells = [(f, days, share) for f in CALENDARS for days in CALENDARS[f] for share in PERIODS]
    rates = study.rates(on_a_calendar, cells, 2)["p"].unstack(sort=False)
    rates = rates.rename(index=lambda days: f"{days:.3g}", level=1).add_prefix("Period ")
    return markdown(rates.rename_axis(["Frequency", "Horizon in days"]))


def estimated(rng, refit):
    """Fit an AR(1) to each of 500 series on 48 points, and at five cutoffs if ``refit``."""
    cutoffs = 47 + 4 * np.arange(5)
    y = lfilter([1], [1, -0.7], rng.standard_normal((500, BURN + cutoffs[-1] + 5)))[:, BURN:]
    errors = np.empty((500, 5, 4))
    for window, cutoff in enumerate(cutoffs):
        known = y[:, : (cutoff if refit else cutoffs[0]) + 1]
        past = known[:, :-1] - known[:, :-1].mean(axis=1, keepdims=True)
        slope = (past * known[:, 1:]).sum(axis=1) / (past**2).sum(axis=1)
        constant = known[:, 1:].mean(axis=1) - slope * known[:, :-1].mean(axis=1)
        forecast = y[:, cutoff]
        for step in range(4):
            forecast = constant + slope * forecast
            errors[:, window, step] = y[:, cutoff + step + 1] - forecast
    row = BacktestValidator().fit(long_table(y, errors, cutoffs)).by_model_.iloc[0]
    return {
        "p ≤ 0.05 (%)": 100 * float(row["pvalue"] <= 0.05),
        "Rejected (%)": 100 * float(not row["passed"]),
        "Mean share (%)": 100 * float(row["removable_share"]),
    }


def estimation_error(study):
    found = study.trials(estimated, [(True,), (False,)], 0.8)
    names = pd.Index(["Refitted at each cutoff", "Fitted once"], name="A true AR(1)")
    return markdown(pd.DataFrame([table.mean() for table in found.values()], names))


def equal_models(rng, n_series, count, spacing, n_models, worse):
    """Each model misses a shock of its own, half of which the series share."""
    cutoffs = BURN + spacing * np.arange(count)

    def missed():
        shocks = rng.standard_normal((n_series + 1, cutoffs[-1] + 7))
        shocks = shocks[1:] + shocks[0]
        return optimal_errors(shocks, PROCESSES["AR(1)"], cutoffs, 6)

    y, unavoidable = missed()
    table = long_table(y, unavoidable, cutoffs)
    for model in range(n_models):
        errors = (unavoidable + missed()[1]) * (worse if model == 0 else 1)
        table[model] = table["y"] - errors.ravel()
    found = (
        BacktestValidator(predicted=list(range(n_models))).fit(table).by_model_["pvalue_vs_best"]
    )
    return {"p": found.min() if n_models == 2 and worse == 1 else found[0]}


def accuracy(study):
    shapes = [(50, 3, 6), (50, 6, 6), (50, 5, 1), (50, 24, 1), (1, 30, 6)]
    cases = {"Two equal models": (2, 1), "One of five equal": (5, 1), "20% more error": (2, 1.2)}
    cells = [(*shape, *case) for shape in shapes for case in cases.values()]
    rates = study.rates(equal_models, cells, 0.8)["p"].to_numpy().reshape(len(shapes), -1)
    index = pd.MultiIndex.from_tuples(shapes, names=["Series", "Windows", "Steps apart"])
    return markdown(pd.DataFrame(rates, index, list(cases)))


#: Series, cutoffs, their spacing, horizon, true and used coefficient, and the common share.
WRONG = {
    "AR(0.9) forecast with 0.6; 300 origins, 4 steps ahead": (1, 300, 1, 4, 0.9, 0.6, 0),
    "AR(0.8) by its mean; 30 windows of 5": (1, 30, 5, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 12 windows of 5": (1, 12, 5, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 500 series, 5 windows of 5": (500, 5, 5, 5, 0.8, 0, 0),
    "The same with a common shock": (500, 5, 5, 5, 0.8, 0, 0.5),
    "AR(0.8) by its mean; 500 series, 5 origins one apart": (500, 5, 1, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 20 series, 5 windows of 5": (20, 5, 5, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 20 series, 4 windows of 5": (20, 4, 5, 5, 0.8, 0, 0),
    "AR(0.8) by its mean; 500 series, 3 windows of 5": (500, 3, 5, 5, 0.8, 0, 0),
    "Each series' own bias; 200 series, 6 windows of 6": (200, 6, 6, 6, 0, 0, 0),
    "Each series' own bias; 200 series, 4 windows of 6": (200, 4, 6, 6, 0, 0, 0),
    "Each series' own bias; 200 series, 3 windows of 6": (200, 3, 6, 6, 0, 0, 0),
}


def wrong_forecasts(rng, case):
    n_series, count, spacing, horizon, truth, used, common = WRONG[case]
    cutoffs = BURN + spacing * np.arange(count)
    shocks = draw(rng, "Gaussian", n_series, cutoffs[-1] + horizon + 1, common)
    table = long_table(*ar_errors(shocks, truth, used, cutoffs, horizon), cutoffs)
    if count == 300:
        table = table[table["ds"] - table["cutoff"] == horizon]
    if "own bias" in case:  # half of the variance
        table["model"] += rng.standard_normal(n_series)[table["unique_id"]]
    found = BacktestValidator().fit(table)
    return {"p ≤ 0.05 (%)": found.pvalue_, "Rejected (%)": float(found.passed_)}


def backtest_power(study):
    rates = study.rates(wrong_forecasts, [(case,) for case in WRONG])
    rates.index = pd.Index(list(WRONG), name="Mistake")
    return markdown(rates)
