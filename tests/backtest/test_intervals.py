"""Intervals from left-out errors, a corrected model's own, and the coverage of a backtest's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from backtest.panels import at_cutoff, backtest_of, persistent
from scipy.stats import binom, norm, poisson
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.trend import TrendForecaster
from sktime.split import ExpandingWindowSplitter
from support import quick

from sk_portmanteau import BacktestValidator, CorrectedForecaster, DiagnosticWarning
from sk_portmanteau.backtest.coverage import coverage_sums, coverages
from sk_portmanteau.backtest.read import read_backtest
from sk_portmanteau.backtest.table import Columns

pytestmark = pytest.mark.filterwarnings(
    "error::sk_portmanteau.DiagnosticWarning", "error::RuntimeWarning"
)
SHAPE = (200, 50)


def noise(seed=0, shape=SHAPE):
    return np.random.default_rng(seed).standard_normal(shape)


def with_intervals(y, level=(80, 95), **columns):
    past, later = backtest_of(y, **columns)
    return BacktestValidator(quick()).fit(past).correct(later, level)


def covered(table, level=80):
    return table["y"].between(table[f"m-lo-{level}"], table[f"m-hi-{level}"])


def half_widths(table, level=80):
    return (table[f"m-hi-{level}"] - table[f"m-lo-{level}"]) / 2


def normal_bounds(centre, deviation, levels=(80, 95)):
    return {
        f"m-{side}-{level}": centre + sign * norm.ppf(0.5 + level / 200) * deviation
        for level in levels
        for side, sign in (("lo", -1), ("hi", 1))
    }


def test_they_are_the_normal_ones_of_a_random_walk_in_each_series_unit():
    units = np.geomspace(1e-3, 1e3, 200)[:, None]
    y = units * (500 + noise().cumsum(axis=1))
    found = with_intervals(y, m=at_cutoff(y))
    steps = (found["ds"] - found["cutoff"]).dt.days
    deviations = units[found["unique_id"], 0] * np.sqrt(steps)
    for level in (80, 95):
        ratios = half_widths(found, level) / deviations / norm.ppf(0.5 + level / 200)
        np.testing.assert_allclose(ratios.groupby(steps).mean(), 1, atol=0.07)
    assert list(found)[-4:] == ["m-lo-95", "m-lo-80", "m-hi-80", "m-hi-95"]
    ordered = found[["m-lo-95", "m-lo-80", "m", "m-hi-80", "m-hi-95"]]
    assert (np.diff(ordered, axis=1) > 0).all()


def test_they_cover_where_a_few_errors_give_a_poor_size():
    y = np.exp(noise(1, (1500, 1))) * noise(0, (1500, 6))
    past, later = backtest_of(y, 1, m=0.0)
    found = BacktestValidator(quick()).fit(past).correct(later, 80)
    assert covered(found).mean() == pytest.approx(0.8, abs=0.03)


def test_they_grow_with_the_forecast():
    level = 50 * 1.04 ** np.arange(50)
    found = with_intervals(level * (1 + 0.1 * noise()), m=level)
    assert (half_widths(found) / found["m"]).mean() == pytest.approx(0.128, rel=0.06)


def test_a_shared_shock_counts_with_either_sign():
    y = 100 + noise() + 4 * np.isin(np.arange(50) // 7, [1, 4])
    found = with_intervals(y, m=100.0)
    below, above = (abs(found[f"m-{side}-95"] - found["m"]).mean() for side in ("lo", "hi"))
    assert below == pytest.approx(above, rel=0.15)


@pytest.mark.parametrize("where", [np.s_[:, 20], np.s_[0, 20]], ids=["odd day", "absurd cell"])
def test_an_accident_does_not_widen_them(where):
    y = 100 + noise()
    y[where] *= 50
    with warnings.catch_warnings(action="ignore", category=DiagnosticWarning):
        found = with_intervals(y, m=100.0)
    assert half_widths(found, 95).max() < 2.5


def test_sparse_counts_get_poissons_quantiles():
    rates = np.tile([0.2, 0.7], 100)[:, None]
    found = with_intervals(np.random.default_rng(0).poisson(rates, SHAPE), m=rates)
    assert (found[["m-lo-80", "m-lo-95"]] == 0).all(axis=None)
    assert (found["m-hi-80"] == poisson.ppf(0.9, found["m"])).mean() > 0.85


def test_dead_series_do_not_change_the_intervals_of_the_others():
    rates = np.exp(noise(1, (200, 1)) - 1)
    y = np.random.default_rng(0).poisson(rates, SHAPE)
    alone = with_intervals(y, m=rates)
    with_dead = with_intervals(np.r_[y, 0 * y], m=np.r_[rates, 0 * rates])
    pd.testing.assert_frame_equal(with_dead[: len(alone)], alone)


def test_a_series_with_one_window_gets_an_interval():
    past, later = backtest_of(persistent(50), m=100.0)
    past = past[(past["unique_id"] > 0) | (past["cutoff"] == past["cutoff"].max())]
    with pytest.warns(DiagnosticWarning, match="fewer than 3 cutoffs"):
        validator = BacktestValidator(quick()).fit(past)
    assert (half_widths(validator.correct(later, 80)) > 0).all()


def test_only_a_series_that_was_negative_gets_a_negative_bound():
    y = np.exp(noise())
    y[0, 5] = -0.1
    found = with_intervals(y, 99, m=np.where(np.arange(50) > 42, 0.1, 1.6))
    assert found["unique_id"][found["m-lo-99"] < 0].unique().tolist() == [0]


def test_a_series_without_errors_has_no_width():
    y = 100 + noise()
    y[0] = 100
    assert (half_widths(with_intervals(y, m=100.0))[:7] == 0).all()


def test_a_level_is_refused_with_the_size_that_it_needs():
    y = 100 + noise(0, (1, 41))
    past, later = backtest_of(y, 1, m=100.0)
    assert "m-lo-95" in BacktestValidator(quick()).fit(past).correct(later, 95)
    with pytest.raises(
        ValueError, match=r"at 95%: that needs at least 39 .* of 'm', and it has 38"
    ):
        BacktestValidator(quick()).fit(past[1:]).correct(later, [80, 95])


@pytest.mark.parametrize("level", [0.8, 100, "80", [80, None], True])
def test_a_wrong_level_is_refused(level):
    with pytest.raises(ValueError, match="level"):
        with_intervals(noise(0, (3, 50)), level, m=0.0)


# A corrected model's own bounds

PERSISTENT = persistent(200)


@pytest.mark.parametrize("in_backtest", [True, False])
def test_own_bounds_shrink_with_the_errors_at_each_step(in_backtest):
    bounds = normal_bounds(100, 6.9)
    past, later = backtest_of(PERSISTENT, m=100.0, **bounds)
    past = past if in_backtest else past.drop(columns=list(bounds))
    found = BacktestValidator(quick()).fit(past).correct(later)
    steps = (found["ds"] - found["cutoff"]).dt.days
    expected = 1.2816 * 6.9 * np.sqrt(1 - 0.81**steps)
    np.testing.assert_allclose(half_widths(found), expected, rtol=0.15)


def test_own_bounds_that_were_too_narrow_are_widened_and_stay_in_order():
    bounds = normal_bounds(100, 2, [80]) | normal_bounds(100, 9, [95])
    past, later = backtest_of(PERSISTENT, m=100.0, **bounds)
    later.loc[0, "m-hi-80"] = 110
    found = BacktestValidator(quick()).fit(past).correct(later)
    assert [covered(found, level).mean() for level in (80, 95)] == pytest.approx(
        [0.8, 0.95], abs=0.04
    )
    assert (found["m-hi-80"] <= found["m-hi-95"]).all()


def test_own_bounds_that_left_out_the_bias_are_not_shrunk_with_it():
    past, later = backtest_of(105 + noise(), m=100.0)
    found = BacktestValidator(quick()).fit(past).correct(later.assign(**normal_bounds(100, 1)))
    assert covered(found).mean() == pytest.approx(0.8, abs=0.04)


def test_own_bounds_at_other_levels_stay_nested_with_those_that_are_asked_for():
    found = with_intervals(100 + noise(), 80, m=100.0, **normal_bounds(100, 0.3, [95]))
    assert found["m-hi-95"].equals(found["m-hi-80"])
    assert found["m-lo-95"].equals(found["m-lo-80"])


def test_own_bounds_stay_where_the_forecast_does():
    past, later = backtest_of(PERSISTENT, m=100.0, **normal_bounds(100, 6.9))
    later.loc[:6, "unique_id"] = -1
    with pytest.warns(DiagnosticWarning, match="Left uncorrected"):
        assert BacktestValidator(quick()).fit(past).correct(later)[:7].equals(later[:7])
    past, later = backtest_of(100 + noise(), m=100.0, **normal_bounds(100, 9))
    assert BacktestValidator(quick()).fit(past).correct(later).equals(later)


def test_a_lone_quantile_is_not_taken_for_the_forecast():
    validator = BacktestValidator(quick()).fit(backtest_of(PERSISTENT[:1], 2, m=100.0)[0])
    quantile = NaiveForecaster().fit(pd.Series(PERSISTENT[0])).predict_quantiles([1], alpha=0.95)
    with pytest.raises(ValueError, match="quantiles with no point forecast"):
        validator.correct(quantile)


# by_interval_


def test_the_score_is_winklers_and_the_pvalue_of_independent_errors_the_binomial():
    past = backtest_of(noise(3, (300, 50)), m=0.0, **normal_bounds(0, 0.97, [80]))[0]
    validator = BacktestValidator(quick()).fit(past)
    row = validator.by_interval_.iloc[0]
    outside = (past["y"].abs() - past["m-hi-80"]).clip(lower=0)
    assert row["score"] == pytest.approx((2 * past["m-hi-80"] + 10 * outside).mean())
    assert 2 * binom.cdf(covered(past).sum(), len(past), 0.8) <= row["pvalue"] < 0.05
    (chart,) = (ax for ax in validator.plot().axes if ax.get_title().startswith("Coverage"))
    by_step = covered(past).groupby(past["ds"] - past["cutoff"]).mean()
    np.testing.assert_allclose(chart.lines[-1].get_ydata(), 100 * by_step)
    assert validator.passed_


def test_shared_shocks_do_not_reject_exact_intervals():
    rejections = []
    for seed in range(60):
        y = (noise(seed, (60, 8)) + noise(99 + seed, (1, 8))) / np.sqrt(2)
        past = backtest_of(y, 1, m=0.0, **normal_bounds(0, 1))[0]
        records = coverages(coverage_sums(read_backtest(past, None, Columns()), "m"))
        rejections.append([each["pvalue"] <= 0.05 for each in records])
    assert np.mean(rejections, axis=0).max() <= 0.05


# CorrectedForecaster

SERIES = pd.Series(persistent(1, 130)[0], name="sales")
CV = ExpandingWindowSplitter([1, 2], initial_window=30, step_length=2)
MODEL = CorrectedForecaster(TrendForecaster(), CV, quick()).fit(SERIES)


def test_any_forecaster_gets_intervals_quantiles_and_a_distribution():
    interval = MODEL.predict_interval([1, 2], coverage=0.8)
    own = MODEL.forecaster_.predict([1, 2])
    np.testing.assert_allclose(interval, MODEL.validator_.correct(own, 80).iloc[:, 1:])
    np.testing.assert_allclose(interval, MODEL.predict_quantiles([1, 2], alpha=[0.1, 0.9]))
    normal = MODEL.predict_proba([1, 2]).quantile([0.1, 0.9])
    np.testing.assert_allclose(np.diff(normal), np.diff(interval))


@pytest.mark.parametrize(
    ("steps", "coverage", "message"), [([1], 0.999, "at least 1,999"), ([3], 0.8, "no errors for")]
)
def test_where_the_backtest_cannot_serve_a_forecasters_own_intervals_do(steps, coverage, message):
    model = CorrectedForecaster(NaiveForecaster("mean"), CV, quick()).fit(SERIES)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = model.predict_interval(steps, coverage=coverage).sub(model.predict(steps), axis=0)
        with pytest.raises(ValueError, match=message):
            MODEL.predict_interval(steps, coverage=coverage)
    assert any("own intervals are used" in str(each.message) for each in caught)
    inner = model.forecaster_
    expected = inner.predict_interval(steps, coverage=coverage).sub(inner.predict(steps), axis=0)
    np.testing.assert_allclose(found, expected)


def test_only_the_level_that_is_too_high_falls_back():
    model = CorrectedForecaster(NaiveForecaster("mean"), CV, quick()).fit(SERIES)
    with pytest.warns(DiagnosticWarning, match="own intervals"):
        both = model.predict_interval([1], coverage=[0.8, 0.999])
    np.testing.assert_allclose(both.iloc[:, :2], model.predict_interval([1], coverage=0.8))


def test_recent_errors_count_more_for_a_series_width_than_early_ones():
    late, early = np.linspace(1, 5, SHAPE[1]), np.r_[np.linspace(4.4, 1, 43), np.ones(7)]
    spread = np.where(np.arange(SHAPE[0])[:, None] % 2, late, early)
    spread *= np.geomspace(0.1, 3, SHAPE[0] // 2).repeat(2)[:, None]  # so that own sizes matter
    found = with_intervals(100 + spread * noise(), m=100.0)
    calmer, wilder = half_widths(found).groupby(found["unique_id"] % 2).mean()
    assert wilder > 1.1 * calmer


def test_one_outlier_does_not_widen_its_series_intervals():
    y = 100 + np.geomspace(3, 0.1, SHAPE[0])[:, None] * noise()  # so that own sizes matter
    spoiled = y.copy()
    spoiled[0, 38] += 200
    plain, found = (half_widths(with_intervals(each, m=100.0))[:7] for each in (y, spoiled))
    np.testing.assert_allclose(found, plain, rtol=0.1)
