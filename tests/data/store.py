"""Store one fitted instance of everything public: python tests/data/store.py NEW_FOLDER.

Run it once for each release. `behaviour` records what each object did then, and the tests ask
the same of it after loading.
"""

import io
import json
import pickle
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter, SingleWindowSplitter
from sktime.transformations.boxcox import LogTransformer

import sk_portmanteau as skp
from sk_portmanteau.cli.main import main
from sk_portmanteau.simulation import fit_stable, simulate_varima

MONTHS = pd.period_range("2020-01", periods=72, freq="M")
Y = pd.Series(50 + simulate_varima(72, ar=[0.7], random_state=0), MONTHS, name="y")
NOISE = pd.Series(simulate_varima(72, random_state=1), MONTHS, name="noise")
QUICK = {"n_replicates": 39}
CANDIDATES = {
    "params": [{"alpha": 1}, {"alpha": 2}],
    "mean_test_r2": np.array([0.9, 0.5]),
    "mean_test_pvalue": np.array([0.001, 0.5]),
    "split0_test_pvalue": np.array([0.001, 0.5]),
}


def backtest():
    time = np.arange(2, 72)
    cutoff = time // 2 * 2 - 1
    rows = pd.DataFrame({"ds": MONTHS[time], "cutoff": MONTHS[cutoff], "mean": 50.0})
    members = {"a": Y.to_numpy(), "b": 50 + NOISE.to_numpy()}
    return pd.concat(rows.assign(unique_id=key, y=y[time]) for key, y in members.items())


def promotions():
    """Return a daily backtest with a weekday effect and a promotion, and its next window."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=53)
    store, window, step = np.indices((4, 13, 4)).reshape(3, -1)
    time = days[4 * window + step + 1]
    table = pd.DataFrame({"unique_id": store, "ds": time, "cutoff": days[4 * window]})
    table["promotion"] = (rng.random(len(table)) < 0.3) * 1.0
    table["y"] = 50 + 6 * table["promotion"] + 5 * (time.day_of_week == 4)
    table["y"] += rng.standard_normal(len(table))
    table = table.assign(**{"flat": 50.0, "flat-lo-80": 46.0, "flat-hi-80": 54.0})
    return table[window < 12], table[window == 12].drop(columns=["y", "cutoff"])


def with_effects():
    """Return the objects whose corrections use the calendar and regressors."""
    past, _ = promotions()
    validator = skp.BacktestValidator(skp.PortmanteauTest(**QUICK), exog="promotion")
    early = past["cutoff"] < "2024-02-01"
    one = past[past["unique_id"] == 0].set_index("ds").asfreq("D")
    corrected = skp.CorrectedForecaster(
        NaiveForecaster("mean"), ExpandingWindowSplitter([1, 2], 8, 2)
    )
    return {
        "backtest_effects": validator.clone().fit(past),
        "backtest_effects_updated": validator.clone().fit(past[early]).update(past[~early]),
        "corrected_effects": corrected.fit(one["y"], X=one[["promotion"]]),
    }


def with_several():
    """Return the objects that compare or combine models, or hold several tests."""
    test = skp.PortmanteauTest(**QUICK)
    squares = test.clone().set_params(residual_transform="squared")
    table = backtest().assign(low=47.0)
    folds = ExpandingWindowSplitter([1, 2, 3], 6, 3)
    both = [("mean", NaiveForecaster("mean")), ("last", NaiveForecaster())]
    grid = {"strategy": ["last", "mean"]}
    gate = skp.BacktestValidator(test)
    return {
        "backtest_combined": skp.BacktestValidator(test, loss="squared", weight_by="volume").fit(
            table
        ),
        "backtest_baseline": skp.BacktestValidator(test, baseline="low", max_windows=20).fit(table),
        "forecaster_combined": skp.CorrectedForecaster(both, folds, test).fit(Y),
        "diagnosed_twice": (NaiveForecaster() * test * squares).fit(Y),
        "pipeline": (LogTransformer() * (NaiveForecaster() * test)).fit(Y),
        "search_on_folds": skp.GatedSearchCV(
            NaiveForecaster(), folds, grid, test=gate, if_none_pass="warn", n_iter=2, random_state=0
        ).fit(Y),
        "monitor_strict": skp.ResidualMonitor(strict=True).fit(
            NOISE.mask(MONTHS >= "2025-01", 0.0)
        ),
    }


def run_monitor(state, rows):
    """Send the command these rows of two series' errors, and return its report."""
    errors = pd.concat({"a": NOISE[rows], "b": NOISE[rows] + 3}, names=["id", "month"])
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(printed):
        errors.to_csv(path := Path(folder, "errors.csv"))
        main(
            [
                "monitor",
                str(path),
                "--state",
                str(state),
                "--time",
                "month",
                "--group",
                "id",
                "--json",
            ]
        )
    return json.loads(printed.getvalue())


def fitted():
    test = skp.PortmanteauTest(**QUICK)
    panel = pd.concat({"a": Y, "b": NOISE, "flat": 0 * Y}, names=["id", "month"]).to_frame("y")
    grid = {"strategy": ["last", "mean"]}
    search = skp.GatedSearchCV(NaiveForecaster(), SingleWindowSplitter([1, 2]), grid, test=test)
    regressor = skp.HiddenCorrelationRegressor(**QUICK)
    return {
        "portmanteau": test.clone().fit(Y),
        "portmanteau_limit": skp.PortmanteauTest("ljung_box", "asymptotic").fit(NOISE),
        "portmanteau_panel": test.clone().fit(panel),
        "cross_correlation": skp.CrossCorrelationTest(**QUICK).fit(Y, NOISE),
        "poincare": skp.PoincareTest(**QUICK).fit(NOISE, y=Y),
        "hidden_correlation": regressor.fit(NOISE.to_frame(), Y),
        "arfima": skp.ARFIMA((1, 0)).fit(Y),
        "fractional_noise": skp.FractionalGaussianNoise().fit(Y),
        "diagnosed": skp.DiagnosedForecaster(skp.ARFIMA(), test, "ignore").fit(Y),
        "diagnosed_untested": skp.DiagnosedForecaster(NaiveForecaster(), test, "ignore").fit(0 * Y),
        "search_with_a_short_series": search.clone()
        .set_params(tune_by_instance=True, if_none_pass="warn", cv=ExpandingWindowSplitter(1, 70))
        .fit(pd.concat({"a": 50 + NOISE, "short": 50 + NOISE[:30]}).to_frame("y")),
        "search": search.fit(50 + NOISE),
        "search_by_series": search.clone()
        .set_params(tune_by_instance=True, combine=2)
        .fit(pd.concat({"a": 50 + NOISE, "b": 70 - NOISE}).to_frame("y")),
        "portmanteau_ahead": test.clone().set_params(horizon=2, bias=True, tolerance=0.01).fit(Y),
        "portmanteau_outlier": test.clone().fit(Y.mask(MONTHS == "2022-01", 5000)),
        "backtest": skp.BacktestValidator(test).fit(backtest()),
        "monitor": skp.ResidualMonitor().fit(NOISE + 3),
        "monitor_panel": skp.ResidualMonitor().fit(pd.DataFrame({"a": NOISE, "b": NOISE + 3})),
        "monitor_ahead": skp.ResidualMonitor(horizon=2, tolerance=0.01, max_growth=3).fit(
            NOISE + 3
        ),
        "portmanteau_with_model": test.clone()
        .set_params(predictors=["calendar", "shift"])
        .fit(Y[:48], model=NaiveForecaster().fit(Y[:48])),
        "backtest_corrected": skp.BacktestValidator(test).fit(backtest().assign(low=47.0)),
        "corrected": skp.CorrectedForecaster(
            NaiveForecaster("mean"), ExpandingWindowSplitter([1, 2, 3], 6, 3), test
        ).fit(Y + np.arange(72)),
        "search_lazy": search.clone().set_params(lazy=True).fit(50 + NOISE),
        "scorer": skp.portmanteau_scorer(test),
        "refit_rule": skp.refit_adequate("r2"),
        "custom_model": skp.CustomModel(np.modf, np.add, model_df=1),
        "stable_law": fit_stable(NOISE),
    }


def behaviour(name, stored):
    """Return what an object prints, reports and forecasts, as JSON values."""
    features = NOISE.to_frame()
    if name == "scorer":
        return {"score": stored(LinearRegression().fit(features, Y), features, NOISE + 50)}
    if name == "refit_rule":
        return {"choice": stored(CANDIDATES)}
    record = {"repr": " ".join(repr(stored).split())}
    if hasattr(stored, "to_dict"):
        record["report"] = stored.to_dict()
        record["summary"] = str(stored.summary())
    if name == "portmanteau_with_model":
        record["score"] = stored.score(Y[48:])
    later = pd.DataFrame({"unique_id": ["a", "b"], "ds": MONTHS[-1] + 1, "mean": 50.0, "low": 47.0})
    if name == "forecaster_combined":
        record["interval"] = np.ravel(stored.predict_interval([1, 2], coverage=0.8)).tolist()
    if name == "backtest_corrected":
        record["forecast"] = stored.correct(later)["low"].tolist()
    elif name == "backtest_combined":
        record["forecast"] = np.ravel(stored.combine(later, 80).filter(like="combined")).tolist()
    elif name.startswith("backtest_effects"):
        record["forecast"] = stored.correct(promotions()[1])["flat"].tolist()
    elif name == "corrected_effects":
        later = promotions()[1][:2].set_index("ds").asfreq("D")[["promotion"]]
        record["forecast"] = stored.predict([1, 2], X=later).tolist()
    elif name == "hidden_correlation":
        record["forecast"] = stored.predict(features[:3]).tolist()
    elif hasattr(stored, "predict"):
        record["forecast"] = np.ravel(stored.predict([1, 2, 3])).tolist()
    return record


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()  # a release's files are never remade
    records = {}
    for name, estimator in (fitted() | with_effects() | with_several()).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        records[name] = behaviour(name, estimator)
    run_monitor(folder / "monitor_state.json", slice(0, 40))
    with tempfile.TemporaryDirectory() as scratch:
        records["monitor_state"] = run_monitor(Path(scratch, "whole.json"), slice(0, 72))
    (folder / "behaviour.json").write_text(json.dumps(records, indent=1) + "\n")
