"""Gross faults, growth, horizons, tolerances and skewed errors: what alarms, and what does not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from sk_portmanteau import ResidualMonitor

pytestmark = pytest.mark.filterwarnings("ignore::sk_portmanteau.DiagnosticWarning")


def noise(n, n_series=None, seed=0):
    return np.random.default_rng(seed).standard_normal(n if n_series is None else (n, n_series))


def each_alone(errors, **settings):
    """Monitor each column, at the threshold of one series alone."""
    monitor = ResidualMonitor(period=1, p_threshold=0.999, **settings)
    monitor.set_params(period=round(7300 / errors.shape[1]))
    return monitor.fit(pd.DataFrame(errors)).by_series_


def ahead(shocks, horizon):
    """Return the errors of a random walk's forecasts, with the variance of the shocks."""
    return lfilter(np.ones(horizon) / np.sqrt(horizon), 1, shocks, axis=0)[horizon:]


@pytest.mark.parametrize("frequency", ["h", "D", "MS", "YS"])
@pytest.mark.parametrize(("bias", "side"), [(10, "low"), (-50, "high"), (1e9, "low")])
def test_a_gross_fault_alarms_at_its_third_point_and_is_dated(frequency, bias, side):
    errors = pd.Series(noise(60), pd.date_range("1950", periods=60, freq=frequency))
    errors.iloc[36:] += bias
    monitor = ResidualMonitor().fit(errors)
    assert monitor.alarm_time_ == errors.index[38]
    assert f"bias: the forecasts have been too {side}" in monitor.reason_
    assert pd.Timestamp(monitor.reason_.partition("since about ")[2]) == errors.index[36]
    assert monitor.to_dict()["warnings"] == []


@pytest.mark.parametrize("outliers", [[], [0], [15], [58], [5, 30, 40]])
def test_gross_faults_in_a_panel_of_1000_after_outliers(outliers):
    errors = noise(63, 1000)
    errors[outliers] = 1e6
    errors[60:, :500] += 10
    alarms = ResidualMonitor().fit(pd.DataFrame(errors)).by_series_["alarm_time"]
    assert (alarms[:500] == 62).mean() > 0.97
    assert alarms[500:].isna().all()


def test_half_a_gross_fault_alarms_at_its_sixth_point():
    errors = noise(106, 100)
    errors[100:] += 5.5
    assert each_alone(errors)["passed"].mean() < 0.1


def test_a_long_history_of_heavy_tails_does_not_hide_a_gross_fault():
    errors = np.random.default_rng(0).standard_t(3, (40_000, 10))
    errors[-3:] += 10 * np.sqrt(3)
    assert not ResidualMonitor().fit(pd.DataFrame(errors)).by_series_["passed"].any()


def test_a_gross_fault_in_sparse_errors_is_measured_against_all_of_them():
    errors = np.random.default_rng(0).poisson(0.05, (400, 100)) - 0.05
    errors[-3:] -= 10 * np.sqrt(0.05)
    assert each_alone(errors)["passed"].mean() < 0.3


def test_three_sales_in_a_row_are_no_gross_fault():
    errors = np.full(2000, -0.01)
    errors[50:1500:100] += 1
    errors[-3:] += 1
    assert ResidualMonitor().fit(errors).passed_


@given(st.integers(0, 1000))
def test_a_larger_fault_never_alarms_later(seed):
    errors = noise(160, seed=seed)[:, None] + np.outer(
        np.arange(160) >= 100, [1.5, 3, 5, 7, 10, 100, 1e6]
    )
    assert each_alone(errors)["alarm_time"].fillna(160).diff().max() <= 0


@pytest.mark.parametrize("max_growth", [None, 2])
def test_a_large_bias_is_called_bias_and_dated(max_growth):
    errors = noise(130, 100)
    errors[100:] += 3.5
    reasons = each_alone(errors, max_growth=max_growth)["reason"]
    assert reasons.str.contains("positive bias").mean() >= 0.92
    assert reasons.str.contains(" 10[01]$").mean() >= 0.7


@pytest.mark.parametrize("law", ["normal", "t"])
def test_errors_that_quadruple_are_caught_only_if_asked(law):
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((465, 100)) if law == "normal" else rng.standard_t(4, (465, 100))
    assert each_alone(errors, max_growth=2)["passed"].mean() >= 0.98
    assert each_alone(errors, max_growth=1.01)["passed"].mean() >= 0.95
    errors[100:] *= 4
    found = each_alone(errors, max_growth=2)
    assert found["alarm_time"].fillna(465).median() < 120
    grown = found["reason"].str.extract(r"grown to ([\d.]+) times").dropna().astype(float)
    assert len(grown) > 80
    assert 3.5 < grown[0].median() < 6
    assert each_alone(errors, max_growth=6)["passed"].mean() > 0.8
    assert each_alone(errors)["passed"].mean() > 0.8


@pytest.mark.parametrize("horizon", [2, 3, 7, 12])
def test_errors_several_steps_ahead_alarm_only_for_a_fault(horizon):
    errors = ahead(np.random.default_rng(1).standard_t(3, (365 + horizon, 200)), horizon)
    assert each_alone(errors)["passed"].mean() < 0.5
    assert each_alone(errors, horizon=horizon)["passed"].mean() >= 0.94
    for bias, points in ((3, 20 * horizon), (10, 2 * horizon + 1), (30, 3)):
        biased = errors[: 100 + points].copy()
        biased[100:] += bias * np.sqrt(3)
        assert each_alone(biased, horizon=horizon)["passed"].mean() < 0.2


def test_a_short_history_is_enough_at_a_long_horizon():
    errors = ahead(noise(12 + 36 + 61, 100), 12)
    errors[36:] += 10
    alarms = each_alone(errors, horizon=12)["alarm_time"]
    assert alarms.notna().all()
    assert alarms.median() <= 36 + 24


def test_growth_is_not_measured_against_a_few_overlapping_errors():
    errors = pd.DataFrame(ahead(np.random.default_rng(0).standard_t(3, (377, 2000)), 12))
    found = ResidualMonitor(period=18, horizon=12, max_growth=2).fit(errors).by_series_
    assert found["reason"].str.contains("grown").sum() <= 1


def test_a_variance_break_is_no_gross_fault_at_a_horizon():
    shocks = noise(372, 200) * np.where(np.arange(372) < 300, 1, 4)[:, None]
    assert each_alone(ahead(shocks, 7), horizon=7)["passed"].mean() >= 0.97


@pytest.mark.parametrize(
    ("horizon", "lag", "name"), [(3, 3, "lag 3"), (3, 4, "lag 4"), (8, 14, "the seasonal lag 14")]
)
def test_the_lags_watched_begin_at_the_horizon(horizon, lag, name):
    errors = lfilter([1], np.r_[1, np.zeros(lag - 1), 0.7], noise(1500))
    monitor = ResidualMonitor(horizon=horizon).fit(
        pd.Series(errors, pd.date_range("2020", periods=1500))
    )
    assert monitor.reason_.startswith(f"negative autocorrelation at {name} ")


@pytest.mark.parametrize("fault", ["bias", "lag"])
def test_a_tolerance_passes_what_is_below_it_and_not_what_is_above(fault):
    def errors(share):
        if fault == "bias":
            return noise(2000, 20) + np.sqrt(share / (1 - share))
        return lfilter([1], [1, -np.sqrt(share)], noise(2000, 20), axis=0)

    assert not each_alone(errors(0.15))["passed"].any()
    assert each_alone(errors(0.15), tolerance=0.16)["passed"].all()
    assert not each_alone(errors(0.6), tolerance=0.16)["passed"].any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_panel_of_skewed_errors_is_quiet_and_still_hears(sign):
    errors = sign * (np.random.default_rng(0).lognormal(0, 1.5, (365, 4000)) - np.exp(1.125))
    # With this period, each 200 of the series have the threshold of a default panel.
    assert (~ResidualMonitor(period=18).fit(pd.DataFrame(errors)).by_series_["passed"]).sum() <= 3
    errors[100:, :100] -= 9 * sign
    assert ResidualMonitor().fit(pd.DataFrame(errors[:, :200])).by_series_["passed"][:100].sum() < 5


def test_the_summary_says_when_errors_are_too_skewed_for_its_promise():
    shocks = noise(365, 50)
    assert "so skewed" in ResidualMonitor().fit(pd.DataFrame(np.exp(2.5 * shocks) - 22.8)).summary()
    assert "so skewed" not in ResidualMonitor().fit(pd.DataFrame(np.exp(shocks) - 1.65)).summary()


def test_products_that_have_not_sold_wait_longer_in_a_panel():
    errors = np.random.default_rng(0).poisson(0.01, (365, 200)) - 0.01
    assert ResidualMonitor().fit(pd.DataFrame(errors)).passed_


@pytest.mark.parametrize(
    ("frequency", "points", "default"),
    [
        ("h", 8760, "15 days"),
        ("bh", 2086, "2 months"),
        ("D", 365, "a year"),
        ("B", 261, "17 months"),
        ("W", 52, "7 years"),
        ("MS", 12, "30 years"),
        ("QE", 4, "91 years"),
        ("YS", 1, "365 years"),
    ],
)
def test_a_period_is_a_year_if_asked_and_is_given_in_time(frequency, points, default):
    errors = pd.Series(noise(80), pd.date_range("1950", periods=80, freq=frequency))
    assert f"within 365 points ({default})" in ResidualMonitor().fit(errors).summary()
    for data in [errors] if frequency in ("B", "bh") else [errors, errors.to_period()]:
        monitor = ResidualMonitor(period="year").fit(data[:1]).update(data[1:])
        assert f"within a year ({points:,} point" in monitor.summary()
        assert monitor.to_dict()["evidence_threshold"] == points / 0.05


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"period": "year"}, "needs errors with dates"),
        ({"period": "month"}, 'a number of points, or "year"'),
        ({"horizon": 0}, "horizon must be"),
        ({"tolerance": 1}, "tolerance must be"),
        ({"max_growth": 1}, "max_growth must be a number above 1"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ResidualMonitor(**settings).fit(noise(30))
