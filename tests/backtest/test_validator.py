"""Tables of backtest forecasts."""

import json
import pickle
import re
import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import ttest_1samp
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter
from support import ROOT, panel, series

from sk_portmanteau import BacktestValidator, DiagnosticWarning, PortmanteauTest
from sk_portmanteau.backtest import tests as pooled

WRITTEN = ROOT / "tests" / "data" / "backtests"


def backtest(n_series=1, windows=30, spacing=4, horizon=4, seed=0, shared=0.0):
    """An AR(0.8), forecast soundly and by its mean."""
    rng = np.random.default_rng(seed)
    cutoffs = 20 + spacing * np.arange(windows)
    n = cutoffs[-1] + horizon + 1
    shocks = rng.standard_normal((n_series, n)) + shared * rng.standard_normal(n)
    y = lfilter([1], [1, -0.8], shocks)
    key, window, step = np.indices((n_series, windows, horizon)).reshape(3, -1)
    cutoff = cutoffs[window]
    ds = cutoff + step + 1
    table = pd.DataFrame({"unique_id": key, "ds": ds, "cutoff": cutoff, "y": y[key, ds]})
    return table.assign(sound=0.8 ** (step + 1) * y[key, cutoff], mean=0.0)


def fitted(table, **options):
    return BacktestValidator(PortmanteauTest(**options)).fit(table)


def dated(table, frequency):
    dates = pd.date_range("2020-01-01", periods=table["ds"].max() + 1, freq=frequency)
    return table.assign(ds=dates[table["ds"]], cutoff=dates[table["cutoff"]])


@pytest.mark.parametrize(
    ("table", "layout"),
    [
        (backtest(), "windows end to end"),
        (backtest(windows=80, spacing=1), "overlapping windows"),
        (backtest(windows=80, spacing=5), "windows with gaps between them"),
        (backtest(windows=300, spacing=1).query("ds - cutoff == 4"), "one error for each origin"),
        (backtest(200, windows=5, seed=1), "windows end to end"),
        (backtest(200, windows=5, spacing=1), "overlapping windows"),
        (backtest(6).query("cutoff > 20 * unique_id"), "windows end to end"),
    ],
)
def test_every_layout_is_named_and_tells_sound_from_wrong(table, layout):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        validator = fitted(table)
    assert f"; {layout}\n" in validator.summary()
    assert validator.by_model_["passed"].to_dict() == {"sound": True, "mean": False}
    assert not validator.passed_


def test_errors_and_bias_by_model_series_and_step():
    table = backtest(3)
    validator = fitted(table)
    errors = table["y"] - table["sound"]
    assert validator.by_model_.loc["sound", ["mae", "bias"]].tolist() == pytest.approx(
        [errors.abs().mean(), errors.mean()]
    )
    by_key = errors.abs().groupby(table["unique_id"]).mean()
    assert validator.by_series_.loc["sound", "mae"].tolist() == pytest.approx(by_key.tolist())
    by_step = errors.groupby(table["ds"] - table["cutoff"]).mean()
    assert validator.by_step_.loc["sound", "bias"].to_dict() == pytest.approx(by_step.to_dict())
    assert validator.by_model_["n_failed"].tolist() == [0, 3]


def test_the_pooled_pvalue_counts_the_orders_of_the_windows(monkeypatch):
    monkeypatch.setattr(pooled, "_students_t", lambda *_: 1.0)
    table = backtest(40, windows=5, spacing=1, horizon=1, seed=5)
    errors = (table["y"] - table["sound"]).to_numpy().reshape(40, 5)
    errors = (errors - errors.mean(axis=1, keepdims=True)) / errors.std(axis=1, keepdims=True)
    errors /= np.sqrt((errors**2).mean(axis=0))
    sums = np.array([(errors[:, o[:-1]] * errors[:, o[1:]]).sum() for o in permutations(range(5))])
    distances = np.abs(sums - sums.mean())
    expected = (distances >= distances[0] - 1e-9).mean()
    assert fitted(table).by_model_.loc["sound", "pvalue"] == pytest.approx(min(2 * expected, 1))


def test_the_test_across_cutoffs_is_students_t_of_products_in_past_units():
    table = backtest(40, windows=3, seed=4)
    errors = (table["y"] - table["mean"]).to_numpy().reshape(40, 3, 4)
    sums = []
    for window in (1, 2):
        unit = np.sqrt((errors[:, :window] ** 2).mean(axis=(1, 2)))[:, None]
        before, now = errors[:, window - 1] / unit, errors[:, window] / unit
        level = (before.mean(axis=1) + errors[:, :window].mean(axis=(1, 2)) / unit[:, 0]) / 2
        pairs = [(before[:, -1], now[:, 0]), (level, now.mean(axis=1)), (before, now)]
        sums.append([(x * y).sum() / np.sqrt((x**2).sum()) for x, y in pairs])
    expected = (np.sort(ttest_1samp(sums, 0).pvalue) * 3 / [1, 2, 3]).min()
    assert fitted(table).by_model_.loc["mean", "pvalue"] == pytest.approx(expected)


@pytest.mark.parametrize("windows", [3, 5])
def test_a_shared_shock_does_not_fool_the_pooled_tests(windows):
    tables = (backtest(50, windows, seed=seed, shared=2.0) for seed in range(60))
    assert sum(not fitted(table.drop(columns="mean")).passed_ for table in tables) <= 6


def test_series_too_short_to_test_alone_are_not_marked_as_passed():
    rows = fitted(backtest(50, windows=5)).by_series_
    assert not rows["passed"].any()
    assert rows["reason"].str.contains("too few windows").all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (backtest(4, windows=2), "has 2, and at least 3 are needed"),
        (backtest(500, windows=2, horizon=1, spacing=1), "has 2, and at least 3"),
        (backtest(windows=6), "has 6, and at least 7"),
        (backtest(windows=1), "has 1, and at least 7"),
        (backtest(windows=20, spacing=1).query("ds - cutoff == 4"), "has 20, and at least 25"),
    ],
)
def test_too_few_cutoffs(table, message):
    with pytest.raises(ValueError, match=message):
        fitted(table)


def test_too_few_replicates_to_reject_are_refused():
    with pytest.raises(ValueError, match="cannot reject"):
        fitted(backtest(), n_replicates=9)


@pytest.mark.parametrize("table", [backtest(windows=60), backtest(100, windows=5)])
def test_tolerance_and_bias_apply(table):
    strict = fitted(table).by_model_.loc["mean"]
    assert 0.1 < strict["removable_share"] < 0.5
    lenient = fitted(table, tolerance=0.5).by_model_.loc["mean"]
    assert lenient["passed"]
    assert lenient["pvalue"] == strict["pvalue"]
    biased = table.drop(columns="mean").assign(sound=table["sound"] - 3)
    assert fitted(biased).passed_ == (table["unique_id"].nunique() == 1)
    assert "'sound' is biased" in fitted(biased).summary().splitlines()[1]
    assert fitted(biased, bias=True, tolerance=0.5).by_model_["reason"].tolist() == ["bias"]


def test_a_missed_season_is_found_across_windows():
    y = series(400, ar=[0] * 6 + [0.7]).to_numpy()
    ds = np.arange(1, 400)
    table = pd.DataFrame({"ds": ds, "cutoff": (ds - 1) // 3 * 3, "y": y[ds], "zero": 0.0})
    assert "season" in fitted(dated(table, "D")).by_model_.loc["zero", "reason"]


@given(st.integers(0, 9), st.sampled_from([-1e-9, 1e9]), st.sampled_from(["D", "MS", "B", "W"]))
def test_row_order_units_and_calendar_play_no_part(seed, factor, frequency):
    table = backtest(3, windows=12, spacing=seed % 5 + 2, seed=seed)
    expected = fitted(table, sp=1, n_replicates=99)
    other = dated(table, frequency).sample(frac=1, random_state=seed)
    other[["y", "sound", "mean"]] *= factor
    again = fitted(other, sp=1, n_replicates=99)
    np.testing.assert_allclose(again.by_series_["qvalue"], expected.by_series_["qvalue"])
    numbers = ["pvalue", "removable_share", "relative_error"]
    np.testing.assert_allclose(again.by_model_[numbers], expected.by_model_[numbers], atol=1e-9)


@pytest.mark.parametrize(
    ("table", "covers"),
    [
        (backtest(spacing=7), "1 to 4 steps ahead .* 7 steps apart"),
        (backtest(spacing=30), "1 to 4 steps ahead .* 30 steps apart"),
        (
            backtest(spacing=10).query("ds - cutoff == 4"),
            "forecast 4 steps ahead .* 10 steps apart",
        ),
    ],
)
def test_days_between_windows_are_counted(table, covers):
    assert re.search(covers, fitted(dated(table, "D"), n_replicates=19).summary())


def test_workers_change_nothing():
    table = backtest(120, windows=12)
    assert fitted(table, backend="threading", n_jobs=2).by_series_.equals(fitted(table).by_series_)


@pytest.mark.parametrize("name", ["statsforecast", "mlforecast"])
def test_tables_that_the_libraries_wrote(name):
    expected = {"LinearRegression": True}
    if name == "statsforecast":
        expected = {"AutoRegressive": True, "HistoricAverage": False}
    for table in (
        pd.read_parquet(WRITTEN / f"{name}_pandas.parquet"),
        pd.read_parquet(WRITTEN / f"{name}_pandas.parquet").set_index("unique_id"),
        pl.read_parquet(WRITTEN / f"{name}_polars.parquet"),
    ):
        assert fitted(table).by_model_["passed"].to_dict() == expected


def test_prophets_columns_and_its_cutoffs_between_two_times():
    table = dated(backtest().drop(columns=["unique_id", "mean"]), "MS")
    table = table.rename(columns={"sound": "yhat"}).assign(yhat_lower=-9.0, yhat_upper=9.0)
    shifted = fitted(table.assign(cutoff=table["cutoff"] + pd.Timedelta("9.5D")), sp=12)
    assert shifted.by_model_.equals(fitted(table).by_model_)
    assert shifted.by_step_.index.tolist() == [("yhat", step) for step in (1, 2, 3, 4)]


def test_neuralforecasts_quantiles_and_parameters_are_no_models():
    others = ["N-median", "N-lo-80.0", "N-hi-90", "N_ql0.1", "N-loc", "N-scale", "N-mu-1"]
    table = backtest().rename(columns={"sound": "N", "mean": "Q-median"}).reset_index()
    validator = fitted(table.assign(**dict.fromkeys(others, 0.5)))
    assert validator.by_model_.index.tolist() == ["N", "Q-median"]
    assert "The models are 'N', 'Q-median'." in validator.summary()


def test_the_folds_of_sktimes_evaluate():
    walk = series(60, d=1)
    cv = ExpandingWindowSplitter([1, 2], initial_window=40, step_length=2)
    for y, n_series in (
        (walk, 1),
        (panel(a=walk, b=2 * walk), 2),
        (walk.to_frame().assign(z=walk), 2),
    ):
        validator = fitted(evaluate(NaiveForecaster(), cv, y, return_data=True))
        assert len(validator.by_series_) == n_series
        errors = [walk[t + step] - walk[t] for t in range(39, 58, 2) for step in (1, 2)]
        assert validator.by_series_["mae"].iloc[0] == pytest.approx(np.abs(errors).mean())
    with pytest.raises(ValueError, match="return_data=True"):
        fitted(evaluate(NaiveForecaster(), cv, walk))


def changed(row, **values):
    table = backtest(spacing=2)
    for name, value in values.items():
        table.loc[row, name] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(5, ds=22), "must come after its cutoff, and does not in row 5 "),
        (changed(5, ds=23), "rows 4, 5 repeat one forecast"),
        (changed(5, y=7.0), "rows 3, 5 give two actual values"),
        (changed(5, sound=np.inf), "infinite value at 5"),
        (changed(5, unique_id=np.nan), "names no series in row 5"),
        (backtest().drop(columns=["sound", "mean"]), "no model column"),
        (backtest().drop(columns="cutoff"), "no column 'cutoff'; set cutoff="),
        (backtest(2).drop(columns="unique_id"), "name their column with group="),
    ],
)
def test_bad_input_names_its_rows(table, message):
    with pytest.raises(ValueError, match=message):
        fitted(table)


def test_a_model_that_cannot_be_tested_does_not_pass_or_cost_the_others_their_verdict():
    with pytest.warns(DiagnosticWarning, match="'mean' could not be tested"):
        validator = fitted(backtest().assign(mean=np.nan))
    assert validator.by_model_["passed"].tolist() == [True, False]
    assert "<img" in validator.to_html()


def test_options_without_effect_are_named():
    with pytest.warns(DiagnosticWarning, match="statistic has no effect on windows"):
        fitted(backtest(), statistic="ljung_box")


def test_reports_pickles_and_updates():
    table = backtest(3)
    validator = fitted(table)
    report = validator.to_dict()
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    documented = (ROOT / "docs" / "reference" / "reports.md").read_text("utf-8")
    assert [key for key in report if f"`{key}`" not in documented] == []
    assert "<img" in validator.to_html()
    assert pickle.loads(pickle.dumps(validator)).summary() == validator.summary()
    in_two = fitted(table.query("cutoff < 80")).update(table.query("cutoff >= 80"))
    assert in_two.by_series_.equals(validator.by_series_)
