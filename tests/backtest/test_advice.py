"""What a team acts on: the most accurate model, the share, the cause and the intervals."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import ttest_1samp
from sklearn.linear_model import HuberRegressor
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage, PinballLoss
from sktime.split import ExpandingWindowSplitter
from support import series

from sk_portmanteau import BacktestValidator, PortmanteauTest
from sk_portmanteau.backtest.accuracy import diebold_mariano
from sk_portmanteau.backtest.regression import fit
from sk_portmanteau.cli.main import main

DAYS = pd.date_range("2024-01-01", periods=400)
WEEK = np.tile([2, 2, 2, 2, 1, -4, -5], 60)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def table_of(spacing=None, **errors):
    """Lay out each model's errors, given by (series, window, step)."""
    shape = next(iter(errors.values())).shape
    key, window, step = np.indices(shape).reshape(3, -1)
    cutoff = window * (spacing or shape[2])
    table = pd.DataFrame({"unique_id": key, "ds": DAYS[cutoff + step + 1], "cutoff": DAYS[cutoff]})
    return table.assign(y=100.0, **{name: 100 - e.ravel() for name, e in errors.items()})


def row_of(errors, test=None, spacing=None):
    return BacktestValidator(test).fit(table_of(spacing, model=errors)).by_model_.iloc[0]


def filtered(ma, ar, shape=(60, 8, 5)):
    return lfilter(ma, ar, noise(shape[0], shape[1] * shape[2])).reshape(shape)


@pytest.mark.parametrize(
    ("errors", "reason", "advice"),
    [
        (filtered([1], [1, -0.7]), "errors known at the cutoff predict", "follow the latest"),
        (filtered([1], [1, 0.7]), "the latest errors reverse", "overreacts"),
        (filtered([1], [1, *[0] * 6, -0.6]), "errors repeat with the season", "seasonal term"),
        (filtered([1, *[0] * 6, -1], [1]), "errors reverse a season later", "several seasons"),
        (noise(60, 8, 7) + WEEK[:7], "errors repeat with the season", "seasonal term"),
        (noise(60, 8, 5) + noise(60, 1, 1, seed=1), "each series has its own bias", "own level"),
        (noise(60, 8, 7) + np.arange(7) / 3, "bias by step ahead", "drift"),
        (noise(60, 8, 5) + np.eye(5)[2] * 2, "bias by step ahead", "changes with the step"),
        (noise(60, 8, 5) + 1, "bias", "remove the bias"),
    ],
)
def test_the_advice_follows_the_predictor_that_carries_the_gain(errors, reason, advice):
    validator = BacktestValidator().fit(table_of(model=errors))
    assert validator.by_model_["reason"].iloc[0].startswith(reason)
    assert advice in validator.summary().splitlines()[2]


@pytest.mark.parametrize("windows", [3, 4, 6])
def test_each_series_own_bias_is_found_and_measured(windows):
    row = row_of(noise(400, windows, 6) + noise(400, 1, 1, seed=1))
    assert not row["passed"]
    assert 0.35 < row["removable_share"] < 0.5  # of a half, as far as few errors show it


def test_the_share_is_what_the_true_predictor_removes():
    errors = filtered([1], [1, -0.8], (300, 8, 4))
    truth = np.mean(0.8 ** (2 * np.arange(1, 5)))
    assert row_of(errors)["removable_share"] == pytest.approx(truth, abs=0.04)


def test_a_holiday_across_one_cutoff_promises_nothing():
    errors = noise(20, 8, 7)
    errors[:, 3, -2:] = errors[:, 4, :2] = -15
    assert row_of(errors)["removable_share"] < 0.02


def test_an_outlier_hides_no_share():
    errors = filtered([1], [1, -0.9], (1, 60, 2))
    errors[0, 30, 0] = 1e4
    assert row_of(errors)["removable_share"] > 0.2


def test_overlapping_windows_do_not_teach_each_other_their_shared_surprises():
    walk = noise(30, 40).cumsum(axis=1) + 3 * noise(1, 40, seed=1).cumsum(axis=1)
    errors = np.stack([walk[:, c + 1 : c + 25] - walk[:, [c]] for c in range(8)], axis=1)
    assert row_of(errors, spacing=1)["removable_share"] < 0.02


def test_the_regression_is_hubers():
    values = noise(1, 2, 2000)
    errors = (
        0.7 * values[:, 0] + np.random.default_rng(1).standard_t(2, 2000) + 50 * (values[:, 1] > 3)
    )
    expected = HuberRegressor(fit_intercept=False).fit(values[0].T, errors[0]).coef_
    np.testing.assert_allclose(
        fit(values, errors, np.ones((1, 2000), bool), np.ones((1, 2), bool))[0, 0, 0],
        expected,
        atol=0.04,
    )


def test_a_trifle_passes_by_default_and_in_the_command(tmp_path, capsys):
    table = table_of(model=noise(600, 8, 5) + 0.15 * noise(600, 1, 1, seed=1))
    validator = BacktestValidator().fit(table)
    assert validator.pvalue_ < 0.05
    assert "within the tolerance of 0.01" in validator.summary()
    assert not BacktestValidator(PortmanteauTest()).fit(table).passed_
    table.to_csv(tmp_path / "table.csv", index=False)
    command = ["check", str(tmp_path / "table.csv"), "--cutoff", "cutoff"]
    assert (main(command), main([*command, "--tolerance", "0"])) == (0, 1)


def test_a_large_share_that_three_windows_cannot_prove_asks_for_more():
    validator = BacktestValidator().fit(table_of(model=filtered([1], [1, -0.9], (30, 3, 1))))
    assert validator.passed_
    assert "Backtest on more windows" in validator.summary().splitlines()[2]


def test_errors_with_a_mean_of_zero_are_not_called_biased():
    assert (
        "is biased"
        not in BacktestValidator().fit(table_of(m=noise(20, 12, 7) + WEEK[:7])).summary()
    )


def test_skewed_errors_are_not_called_biased():
    errors = np.exp(noise(500, 8, 4)) - np.exp(0.5)
    assert row_of(errors, PortmanteauTest(bias=True))["pvalue"] > 0.05


def test_the_most_accurate_model_leads_and_is_the_one_diagnosed():
    best = filtered([1], [1, -0.6])
    table = table_of(
        crude=6 * noise(60, 8, 5, seed=1), best=best, twin=best + 0.05 * noise(60, 8, 5, seed=2)
    )
    validator = BacktestValidator().fit(table.assign(twin=table["twin"].where(table.index > 9)))
    lines = validator.summary().splitlines()
    assert lines[1].endswith("of the squared error of 'best'.")
    assert lines[2].startswith("What to try: Keep 'best'")
    assert lines[3] == (
        "Most accurate: 'best' has the least absolute error, and is rejected. 'twin' (0.1% more "
        "error) is not clearly worse. 'crude' (5.03 times the error) passes, but is far less "
        "accurate."
    )
    assert validator.by_model_["pvalue_vs_best"].round(4).tolist()[:2] == [0, 1]


def test_the_comparison_is_students_t_over_cutoffs_of_scaled_losses():
    units = np.geomspace(1, 1e4, 10)[:, None, None]
    first, second = units * noise(10, 6, 4), units * 1.2 * noise(10, 6, 4, seed=1)
    scale = (np.abs(first) + np.abs(second)).mean(axis=(1, 2), keepdims=True) / 2
    differences = ((np.abs(second) - np.abs(first)) / scale).mean(axis=(0, 2))
    found = BacktestValidator().fit(table_of(first=first, second=second)).by_model_
    expected = [1, ttest_1samp(differences, 0).pvalue]
    assert found["pvalue_vs_best"].tolist() == pytest.approx(expected)


def test_overlapping_windows_are_not_counted_as_independent_evidence():
    def overlapping(seed):
        walk = noise(1, 20, seed=seed).cumsum(axis=1) + noise(5, 20, seed=seed + 500)
        return np.stack([walk[:, c + 1 : c + 13] - walk[:, [c]] for c in range(6)], axis=1)

    tables = (table_of(1, a=overlapping(seed), b=overlapping(seed + 100)) for seed in range(25))
    assert (
        sum(BacktestValidator().fit(t).by_model_["pvalue_vs_best"].min() <= 0.05 for t in tables)
        <= 3
    )


@pytest.mark.parametrize("alive", [0, 1])
def test_a_dead_series_does_not_decide_the_ranking(alive):
    errors = noise(40, 8, 5)
    table = table_of(good=errors, poor=1.3 * errors, poorer=1.4 * errors)
    table["y"] += table["ds"].dt.day
    table[["good", "poor", "poorer"]] = table[["good", "poor", "poorer"]].add(
        table["ds"].dt.day, axis=0
    )
    table.loc[table["unique_id"] == 0, ["y", "good", "poor", "poorer"]] = [0, 1e-9, 0, 0]
    table.loc[:alive, ["y", "poor", "poorer"]] = alive * 1e-9
    assert BacktestValidator().fit(table).by_model_["relative_error"].idxmin() == "good"


@pytest.mark.filterwarnings("ignore:.*could not be tested")
@pytest.mark.parametrize("names", [(1, 2.5), (("a", 1), ("b", 2))])
def test_a_model_with_one_window_does_not_lead_and_names_stay_as_given(names):
    table = table_of(whole=noise(20, 8, 5), part=noise(20, 8, 5) / 2)
    table["part"] = table["part"].where(table["cutoff"] == DAYS[0])
    table.columns = pd.Index([*table.columns[:4], *names], tupleize_cols=False)
    line = BacktestValidator().fit(table).summary().splitlines()[3]
    assert line == (
        f"Most accurate: {names[0]} has the least absolute error, and passes. There are too few "
        f"forecasts to compare {names[1]}."
    )


def test_sparse_errors_of_a_true_mean_leave_no_share():
    sales = np.random.default_rng(0).poisson(0.05, (200, 8, 5)) * 4.0
    assert row_of(sales - 0.2)["removable_share"] < 0.01


def test_a_model_is_not_the_best_for_lacking_the_hard_rows():
    errors = noise(20, 8, 5) * [1, 1, 1, 9, 9]
    table = table_of(whole=errors, part=np.where(np.arange(5) < 3, 1.3 * errors, np.nan))
    assert BacktestValidator().fit(table).by_model_["relative_error"].tolist() == pytest.approx(
        [1, 1.3]
    )


@pytest.mark.parametrize(
    ("model", "lower", "upper", "level"),
    [
        ("ETS", "ETS-lo-80", "ETS-hi-80", 80),
        ("N-median", "N-lo-99.5", "N-hi-99.5", 99.5),
        ("yhat", "yhat_lower", "yhat_upper", 80),
        ("mean", "0.05", "0.95", 90),
        ("pred", "q_0.1", "q_0.9", 80),
        ("pred", "P10", "P90", 80),
        ("pred", "lower_bound", "upper_bound", np.nan),
    ],
)
def test_intervals_are_counted_in_every_spelling(model, lower, upper, level, tmp_path, capsys):
    errors = noise(10, 8, 5)
    table = table_of(**{model: errors, lower: errors + 1, upper: errors - 0.5})
    validator = BacktestValidator().fit(table)
    expected = [level, np.mean((errors >= -1) & (errors <= 0.5)), np.mean(errors < -1)]
    for found, name in [(validator, model), (BacktestValidator().fit({7: table}), 7)]:
        row = found.by_interval_.reset_index().set_index("model").loc[name]
        np.testing.assert_allclose(row[["level", "coverage", "below"]].astype(float), expected)
    assert validator.passed_
    assert validator.to_dict()["by_interval"][0]["coverage"] == expected[1]
    table.to_csv(tmp_path / "table.csv", index=False)
    main(["check", str(tmp_path / "table.csv"), "--cutoff", "cutoff", "--predicted", model])
    assert f"{expected[1]:.0%} (nominal" in capsys.readouterr().out


def test_another_models_interval_is_not_taken():
    table = table_of(**dict.fromkeys(["a", "b", "b-lo-80", "b-hi-80"], noise(10, 8, 5)))
    assert BacktestValidator(predicted="a").fit(table).by_interval_.empty
    assert BacktestValidator().fit(table.drop(columns="b")).by_interval_.empty


@pytest.mark.parametrize("metric", [EmpiricalCoverage(coverage=0.8), PinballLoss(alpha=[0.1, 0.9])])
def test_the_intervals_of_evaluate(metric):
    cv = ExpandingWindowSplitter([1, 2], 30, 2)
    scoring = [MeanAbsoluteError(), metric]
    folds = evaluate(NaiveForecaster(), cv, series(50, d=1), scoring=scoring, return_data=True)
    assert 0.6 <= BacktestValidator().fit(folds).by_interval_.loc[("y_pred", 80), "coverage"] <= 1


@pytest.mark.filterwarnings("ignore")
def test_failed_folds_are_named_as_the_cause():
    cv = ExpandingWindowSplitter([1, 2], 20, 2)
    y = pd.Series(noise(40), DAYS[:40].to_period())
    folds = evaluate(NaiveForecaster("mean", window_length=33), cv, y, return_data=True)
    with pytest.raises(ValueError, match="7 of the 10 folds of evaluate failed") as raised:
        BacktestValidator().fit(folds)
    assert "more windows" not in str(raised.value)
    sound = evaluate(NaiveForecaster("mean"), cv, y, return_data=True)
    reasons = BacktestValidator().fit({"sound": sound, "long": folds}).by_model_["reason"]
    assert reasons.str.contains("folds of evaluate failed").tolist() == [False, True]


def prophets_table(times, horizon, period, seed):
    cutoffs = pd.date_range(end=times[-1] - pd.Timedelta(horizon), periods=60, freq=period)
    pairs = [
        (c, t) for c in cutoffs for t in times[(times > c) & (times <= c + pd.Timedelta(horizon))]
    ]
    table = pd.DataFrame(pairs, columns=["cutoff", "ds"])
    return table.assign(y=noise(len(times), seed=seed)[times.get_indexer(table["ds"])], yhat=0.0)


@pytest.mark.parametrize(
    ("frequency", "horizon", "period", "covers"),
    [
        ("D", "1D", "12h", "1 step ahead from 31 cutoffs 1 step apart; sp = 7"),
        ("B", "5D", "1D", r"1 to 5 steps ahead from \d+ cutoffs 1 step apart; sp = 5;"),
        ("B", "5D", "60h", r"1 to 5 steps ahead from \d+ cutoffs 2 steps apart; sp = 5;"),
        ("W", "30D", "15D", r"1 to 5 steps ahead from \d+ cutoffs 2 steps apart; sp = 52"),
        ("MS", "90D", "45D", "1 to 3 steps ahead .*; sp = 12"),
    ],
)
def test_cutoffs_between_observations_are_read_as_the_observation_before(
    frequency, horizon, period, covers
):
    times = pd.date_range("2001", periods=200, freq=frequency)
    table = prophets_table(times, horizon, period, 0)
    validator = BacktestValidator().fit(table)
    assert re.search(covers, validator.summary())
    snapped = table.assign(cutoff=times[times.searchsorted(table["cutoff"], "right") - 1])
    assert validator.pvalue_ == BacktestValidator().fit(snapped.drop_duplicates()).pvalue_


def test_windows_of_unequal_length_hold_the_level():
    days = pd.bdate_range("2020", periods=90)
    table = prophets_table(days, "5D", "B", 0).drop(columns="y")
    errors = noise(150, 90)[:, days.get_indexer(table["ds"])]
    panel = pd.concat(table.assign(unique_id=key, y=y) for key, y in enumerate(errors))
    assert (BacktestValidator().fit(panel).by_series_["pvalue"] <= 0.05).mean() <= 0.08


def test_the_advice_names_the_calendar_if_that_was_most_worth_correcting():
    table = table_of(model=noise(20, 12, 7) + WEEK[:7] / 4)
    table = table.assign(y=200 - table["model"], model=100.0)
    advice, correction = BacktestValidator().fit(table).summary().splitlines()[2:4]
    assert "using the day of the week" in correction
    assert "add calendar indicators" in advice


@pytest.mark.parametrize(("windows", "horizon"), [(3, 30), (6, 15), (90, 1)])
def test_ninety_days_prove_a_large_excess_error_and_hold_the_level(windows, horizon):
    ends = np.arange(1.0, 91)
    origins = (ends - 1) // horizon * horizon

    def rejected(ratio, memory):
        errors = np.abs(lfilter([1], [1, -memory], noise(300, 2, 90)))
        pvalues = [diebold_mariano(ratio * a - b, origins, ends, np.ones(90)) for a, b in errors]
        return np.mean(np.array(pvalues) <= 0.025)

    assert rejected(1.7, 0) > 0.9
    assert max(rejected(1, 0), rejected(1, 0.6)) < 0.05


def test_a_model_that_is_worse_only_on_tiny_series_is_not_called_clearly_worse():
    units = np.where(np.arange(40) < 4, 10, 0.001)[:, None, None]
    first, second = units * noise(40, 8, 5), units * noise(40, 8, 5, seed=1)
    table = table_of(first=first, second=second * np.where(units > 1, 0.7, 1.4))
    line = BacktestValidator().fit(table).summary().splitlines()[3]
    assert line.startswith("Most accurate: 'first'")
    assert "runner-up" not in line
    assert "'second' is worse mainly on small series" in line
    by_volume = BacktestValidator(weight_by="volume").fit(table).by_model_
    np.testing.assert_allclose(
        by_volume["relative_error"], by_volume["mae"] / by_volume["mae"].min()
    )
