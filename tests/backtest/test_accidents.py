"""One absurd cell, series or window stays local, and is named."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from backtest.panels import DAYS, backtest_of, mean_error, persistent
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quick

from sk_portmanteau import BacktestValidator, DiagnosticWarning, PortmanteauTest

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")


def fitted(past, **options):
    return BacktestValidator(quick(tolerance=0.01), predicted="m", **options).fit(past)


def quietly(past):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiagnosticWarning)
        return fitted(past)


PAST, LATER = backtest_of(persistent(), m=100.0)
CORRECTED = fitted(PAST).correct(LATER)


@settings(max_examples=25)
@given(
    column=st.sampled_from(["y", "m"]),
    start=st.integers(0, 41),
    length=st.sampled_from([1, 7, 42]),
    factor=st.sampled_from([0, -1, 3, 1e3, 1e12, np.nan]),
)
def test_spoiling_one_series_hardly_moves_the_corrections_of_the_others(
    column, start, length, factor
):
    past = PAST.copy()
    past.loc[start : min(start + length, 42) - 1, column] *= factor
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiagnosticWarning)
        validator = fitted(past)
        found = validator.correct(LATER)["m"]
    assert not validator.passed_
    moved, correction = (each[7:].abs().mean() for each in (found - CORRECTED["m"], found - 100))
    assert moved < 0.1 * correction


@pytest.mark.parametrize(("column", "value"), [("y", 99999.0), ("m", 2e9)])
def test_an_absurd_value_is_named_and_does_not_reach_its_own_series(column, value):
    past = PAST.copy()
    past.loc[3 * 42 + 20, column] = value
    with pytest.warns(DiagnosticWarning, match="of series 3 at 2024-01-22 is .*far beyond"):
        validator = fitted(past)
    assert "Outliers: for 'm', the forecast of series 3" in validator.summary()
    np.testing.assert_allclose(validator.correct(LATER)["m"], CORRECTED["m"], atol=1.5)


def test_a_later_forecast_that_has_exploded_is_named():
    with pytest.warns(DiagnosticWarning, match=r"of series 1 at 2024-02-13 is 1e\+07"):
        fitted(PAST).correct(LATER.assign(m=LATER["m"].mask(LATER.index == 7, 1e7)))


@pytest.mark.parametrize("week", [0, 2, 4])
@pytest.mark.parametrize("factor", [1.3, 1.15, 0.5])
def test_an_odd_week_neither_passes_a_faulty_model_nor_stops_its_correction(week, factor):
    past = PAST.assign(y=PAST["y"].mask(PAST["cutoff"] == DAYS[7 * week], PAST["y"] * factor))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'m' is rejected once its outliers")
        validator = fitted(past)
    assert not validator.passed_
    assert f"the errors from {DAYS[7 * week + 1]:%F} to" in validator.summary()
    assert validator.by_model_["mae"].item() == pytest.approx(mean_error(past))
    assert mean_error(validator.correct(LATER)) < (mean_error(CORRECTED) + mean_error(LATER)) / 2


def test_an_odd_week_does_not_reject_sound_models():
    noise = np.random.default_rng(0).normal(100, 3, (20, 30, 50))
    noise[..., 15:22] += 30
    assert sum(not quietly(backtest_of(y, m=100.0)[0]).passed_ for y in noise) <= 2


@pytest.mark.parametrize("n_days", [1, 3])
@pytest.mark.parametrize("share_of_series", [1, 0.15])
def test_last_days_that_are_half_loaded_are_named_and_not_carried_forward(n_days, share_of_series):
    partial = (PAST["ds"] > DAYS[42 - n_days]) & (PAST["unique_id"] < 100 * share_of_series)
    with pytest.warns(DiagnosticWarning, match="2024-02-12 are far larger|rejected once"):
        validator = fitted(PAST.assign(y=PAST["y"].mask(partial, PAST["y"] / 2)))
    with pytest.warns(DiagnosticWarning, match="At the end of the backtest.*2024-02-12"):
        assert mean_error(validator.correct(LATER)) < mean_error(LATER)


def test_large_errors_that_recur_are_a_pattern_and_are_learnt():
    y = np.random.default_rng(0).normal(100, 1, (20, 50)) + 50 * (DAYS[:50].day_of_week == 0)
    past, later = backtest_of(y, m=100.0)
    validator = fitted(past)
    assert "Outliers" not in validator.summary()
    assert mean_error(validator.correct(later)) < 0.2 * mean_error(later)


def test_without_its_spikes_a_true_mean_is_not_taken_for_biased_but_another_bias_shows():
    noise = np.random.default_rng(0).normal(100, 1, (10, 50, 50))
    noise[..., [9, 30]] += 21
    assert sum(not quietly(backtest_of(y, m=101.0)[0]).passed_ for y in noise) <= 1
    assert not quietly(backtest_of(noise[0], m=99.0)[0]).passed_
    noise[0, 0, 5] = 1e6
    assert not quietly(backtest_of(noise[0], m=110.0)[0]).passed_


def test_an_earlier_bad_day_does_not_hide_the_last_one():
    past = PAST.assign(y=PAST["y"].mask(PAST["ds"].isin(DAYS[[11, 42]]), 0))
    with pytest.warns(DiagnosticWarning, match="at 2024-01-12 and at 2024-02-12|rejected once"):
        assert mean_error(fitted(past).correct(LATER)) < 1.1 * mean_error(CORRECTED)


def test_a_last_day_of_counts_that_was_not_loaded_is_named():
    y = np.random.default_rng(0).poisson(2, (100, 50)) * (np.arange(50) != 42)
    with pytest.warns(DiagnosticWarning, match="At the end of the backtest.*2024-02-12"):
        fitted(backtest_of(y, m=2.0)[0])


def test_a_shift_that_has_lasted_is_followed():
    y = np.random.default_rng(0).normal(100, 3, (50, 50)) + 40 * (np.arange(50) > 27)
    past, later = backtest_of(y, m=100.0)
    assert fitted(past).correct(later)["m"].mean() > 130


@pytest.mark.parametrize("factor", [10, 100])
def test_by_volume_a_series_in_another_unit_does_not_stop_the_others(factor):
    past = PAST.copy()
    past.loc[21:41, "y"] *= factor
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = fitted(past, weight_by="volume").correct(LATER)
    assert any("of series 0" in str(each.message) for each in said) == (factor == 100)
    assert mean_error(found[7:]) < 1.1 * mean_error(CORRECTED[7:])


def test_one_series_or_forecast_does_not_rescale_other_sparse_series():
    past, later = backtest_of(np.random.default_rng(0).poisson(0.3, (200, 50)) * 1.0, m=0.4)
    large = past.assign(
        y=past["y"] * (past["unique_id"] > 0), m=0.4 + 900 * (past["unique_id"] == 0)
    )
    large.loc[[3, 9], "y"] = 1000
    for table in (past, large, past.assign(m=past["m"].mask(past.index == 20, 60))):
        assert quietly(table).correct(later)["m"][7:].mean() == pytest.approx(0.3, rel=0.07)


def test_a_peak_that_was_foreseen_is_not_absurd():
    peaks = np.where(np.random.default_rng(0).random((100, 50)) < 0.02, 40, 1)
    assert fitted(backtest_of(persistent() * peaks, m=70.0 * peaks)[0]).pvalue_ < 1


# Regressors

RNG = np.random.default_rng(0)
ON, PRICE = RNG.random((30, 50)) < 0.2, RNG.uniform(9, 11, (30, 50))
SALES = RNG.normal(100, 1, (30, 50)) + 10 * ON - 2 * PRICE
WITH_EXOG = backtest_of(SALES, m=80.0, kind=np.where(ON, "1", "0"), price=PRICE, holiday=0.0)
USING_EXOG = fitted(WITH_EXOG[0], exog=["kind", "price", "holiday"])


@pytest.mark.parametrize(
    "change",
    [
        {"kind": 1},
        {"kind": None},
        {"price": np.nan},
        {"price": 15.0},
        {"price": 999.0},
        {"holiday": 1.0},
    ],
)
def test_regressor_values_that_were_never_seen_are_named(change):
    assert mean_error(USING_EXOG.correct(WITH_EXOG[1])) < 1.2
    with pytest.warns(
        DiagnosticWarning, match=f"exog '{next(iter(change))}' has 210 values unlike"
    ):
        USING_EXOG.correct(WITH_EXOG[1].assign(**change))


def test_one_absurd_regressor_value_hides_no_effect():
    past, later = backtest_of(SALES, m=80.0, promotion=ON * 1.0)
    past.loc[5, "promotion"] = 9999
    test = PortmanteauTest(predictors="exog", n_replicates=99, random_state=0)
    with pytest.warns(DiagnosticWarning, match="far from all others, such as 9999"):
        validator = BacktestValidator(test, exog="promotion").fit(past)
    assert validator.pvalue_ < 0.01
    assert mean_error(validator.correct(later)) < 1.5
    exog = pd.DataFrame({"price": np.r_[9999, PRICE.ravel()[1:200]]})
    with pytest.warns(DiagnosticWarning, match="such as 9999"):
        test.fit(SALES.ravel()[:200] - 10 * ON.ravel()[:200], exog=exog)
    assert not test.passed_


# Forecasts that come back


def test_forecasts_that_were_already_corrected_are_recognized_once():
    validator = fitted(PAST)
    published = validator.correct(LATER).round({"m": 0})
    with pytest.warns(DiagnosticWarning, match="are now corrected twice"):
        validator.correct(published[:200])
    with pytest.warns(DiagnosticWarning, match="new forecasts of 'm' were already corrected"):
        validator.update(published)
    validator.update(published).update(LATER)
    assert validator.by_model_.equals(fitted(pd.concat([PAST, LATER])).by_model_)


def test_they_are_recognized_in_a_new_process():
    validator = fitted(PAST)
    published = validator.correct(LATER)
    script = "import pickle, sys; v, t = pickle.load(sys.stdin.buffer); v.update(t)"
    saved = pickle.dumps((validator, published))
    done = subprocess.run(
        [sys.executable, "-c", script], input=saved, capture_output=True, check=True
    )
    assert b"already corrected" in done.stderr


@pytest.mark.parametrize(("frequency", "sp"), [("s", None), ("ms", None), ("D", 10**9)])
def test_memory_follows_the_table_at_any_frequency(frequency, sp):
    times = pd.date_range("2024", periods=50, freq=frequency)
    past, later = backtest_of(persistent(30), days=times, m=100.0)
    tracemalloc.start()
    try:
        found = BacktestValidator(quick(sp=sp)).fit(past).correct(later)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert mean_error(found) < mean_error(later)
