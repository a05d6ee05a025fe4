"""What a planner needs of a correction: right totals, plausible values and an honest summary."""

import warnings

import numpy as np
import pandas as pd
import pytest
from backtest.panels import DAYS, at_cutoff, backtest_of, mean_error, persistent
from support import published, quick

from sk_portmanteau import BacktestValidator, DiagnosticWarning

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")


def fitted(past, **options):
    return BacktestValidator(quick(tolerance=0.01), **options).fit(past)


def lead(validator):
    return validator.summary().split("\n\n")[0]


def sparse_demand(rate, n_series=600, n_days=33):
    """Return lumpy demand at unequal rates and sizes, and its mean."""
    rng = np.random.default_rng(0)
    rates = np.minimum(rate * rng.lognormal(-0.1, 0.5, (n_series, 1)), 0.7)
    sizes = 3 * rng.lognormal(0, 0.5, (n_series, 1))
    sales = (rng.random((n_series, n_days)) < rates) * (
        1.0 + rng.poisson(sizes, (n_series, n_days))
    )
    return sales, rates * (1 + sizes)


# The mean and the total


@pytest.mark.parametrize("rate", [0.05, 0.25])
def test_sparse_demand_is_corrected_to_its_total_and_ranked_by_squared_error(rate):
    y, mean = sparse_demand(rate)
    past, later = backtest_of(y, 4, zero=0.0, true=mean, high=1.6 * mean, low=0.5 * mean)
    validator = fitted(past, predicted=["zero", "true", "high", "low"])
    totals = validator.correct(later)[["true", "high", "low"]].sum() / later["true"].sum()
    np.testing.assert_allclose(totals, 1, atol=0.1)
    assert validator.by_model_["relative_error"].idxmin() == "true"
    assert "has the least squared error" in lead(validator)
    by_median = fitted(past, predicted=["zero", "true"], loss="absolute")
    assert by_median.by_model_["relative_error"].idxmin() == "zero"
    assert by_median.correct(later)["true"].sum() < 0.5 * later["true"].sum()


@pytest.mark.parametrize(
    ("loss", "aim", "sign"), [("auto", np.e**0.5, -1), ("squared", np.e**0.5, 1)]
)
def test_a_forecast_of_the_median_of_skewed_demand_is_raised_to_the_mean(loss, aim, sign):
    y = np.random.default_rng(0).lognormal(size=(200, 41))
    past, later = backtest_of(y, 4, m=1.0)
    validator = fitted(past, loss=loss)
    assert validator.correct(later)["m"].mean() == pytest.approx(aim, rel=0.08)
    assert np.sign(validator.by_model_["gain"].item()) == sign
    assert "It moved their total from 39% too low to 4.6% too low" in lead(validator)
    assert fitted(past, loss="absolute").correct(later)["m"].mean() == pytest.approx(1, rel=0.03)


def test_real_spare_parts_are_corrected_to_within_15_percent_of_their_demand():
    table = published("backtests/carparts", "parquet")
    window = table["cutoff"].rank(method="dense") - 1
    models = ["Croston", "ADIDA"]
    found = pd.concat(
        fitted(table[window.between(end - 6, end - 1)], predicted=models).correct(
            table[window == end]
        )
        for end in range(6, 12)
    )
    np.testing.assert_allclose(found[models].sum(), found["y"].sum(), rtol=0.15)


def test_a_biased_leader_is_not_advised_over_a_model_that_passes():
    y = np.random.default_rng(0).lognormal(size=(200, 41))
    text = lead(fitted(backtest_of(y, 4, median=1.0, mean=np.e**0.5)[0]))
    assert "40% too low for 'median'" in text or "39% too low for 'median'" in text
    assert "set loss='squared'" in text
    assert "'mean' passes and comes near the total" in text


def test_by_volume_the_large_series_decide_the_correction():
    units = np.where(np.arange(60) < 6, 1000.0, 1.0)[:, None]
    noise = np.random.default_rng(0).standard_normal((60, 17))
    past, later = backtest_of(units * noise, 2, m=units * np.where(units > 1, -1.0, 0.3))
    errors = [
        mean_error(fitted(past, predicted="m", weight_by=each).correct(later).assign(y=0.0))
        for each in ("series", "volume")
    ]
    assert errors[1] < 0.7 * errors[0]


def test_percent_bias_is_the_errors_share_of_the_absolute_total():
    past = backtest_of(persistent(5) - 95, m=3.0)[0]
    past.loc[:3, "m"] = np.nan
    known = past.dropna()
    expected = 100 * (known["y"] - known["m"]).sum() / known["y"].abs().sum()
    assert fitted(past, predicted="m").by_model_["percent_bias"].item() == pytest.approx(expected)


@pytest.mark.parametrize("options", [{"loss": "mape"}, {"weight_by": None}])
def test_a_wrong_option_is_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be one of"):
        fitted(backtest_of(persistent(5), m=100.0)[0], **options)


# Plausible values


def test_an_item_that_always_sold_stays_positive_and_is_corrected_by_a_factor():
    rng = np.random.default_rng(0)
    promotion = rng.random((60, 41)) < 0.2
    level = 100 * np.exp(rng.normal(0, 0.3, (60, 41)).cumsum(axis=1))
    y = level * np.exp(rng.normal(0, 0.1, level.shape)) * np.where(promotion, 3, 0.3)
    past, later = backtest_of(y, 4, m=level, promotion=promotion)
    found = fitted(past, exog="promotion", predicted="m").correct(later)
    assert found["m"].min() > 0
    assert (found["m"] / found["y"]).groupby(later["promotion"]).median().between(0.7, 1.4).all()


def test_a_shift_stops_above_zero_and_leaves_a_negative_forecast_negative():
    y = 10 + np.random.default_rng(0).standard_normal((30, 50))
    past, later = backtest_of(y, m=y + 5 + np.sin(np.arange(50)) / 3)
    past.loc[past["unique_id"] == 0, ["y", "m"]] -= 10
    validator = fitted(past)
    found = validator.correct(later.assign(m=1.0)).groupby("unique_id")["m"].min()
    assert found[0] < 0 < found[1:].min()
    assert validator.correct(later.assign(m=-7.0))["m"].max() <= -7


@pytest.mark.parametrize("sold", [[], [10], [10, 11], list(range(25)), list(range(37))])
@pytest.mark.parametrize("size", [100, 9999])
def test_a_dead_series_stays_at_zero_in_a_growing_panel(sold, size):
    y = 100 + (1 + np.random.default_rng(0).standard_normal((50, 50))).cumsum(axis=1)
    y[0] = np.isin(np.arange(50), sold) * size
    past, later = backtest_of(y, m=at_cutoff(y))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*9999.* far beyond the series")
        found = fitted(past).correct(later)
    assert (found["m"][:7] == 0).all()
    assert mean_error(found[7:]) < 0.6 * mean_error(later[7:])


def test_zeros_that_have_been_right_stay_zero():
    is_open = DAYS[:64].day_of_week < 5
    y = np.random.default_rng(0).poisson(20, (30, 64)) * is_open * 1.0
    past, later = backtest_of(y, m=np.where(is_open, 14.0, 0))
    found = fitted(past).correct(later)["m"].groupby(later["m"] > 0)
    assert found.max()[False] == 0
    assert found.mean()[True] == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize(
    "names",
    [
        ["Total", *"abcdef"],
        list(range(7)),
        ["north", "north/1", "north/2", "north/3", "x", "y", "z"],
    ],
)
@pytest.mark.parametrize("n_more", [0, 100])  # with more series than times, the names must tell
def test_forecasts_that_added_up_get_a_warning_to_reconcile(names, n_more):
    names = [*names, *(range(7, 7 + n_more) if 0 in names else (f"s{i}" for i in range(n_more)))]
    y = persistent(len(names), 99)
    y[0] = y[1 : 4 if "north" in names else None].sum(axis=0)
    past, later = (
        table.assign(unique_id=np.array(names)[table["unique_id"]])
        for table in backtest_of(y, m=y[:, :1] * 0.9)
    )
    validator = fitted(past)
    with pytest.warns(DiagnosticWarning, match="Reconcile them again"):
        validator.correct(later)
    validator.correct(later.assign(m=later["m"] + later.index / 7))


def test_sums_are_found_by_the_values_whatever_the_names():
    y = persistent(7, 99)
    y[0] = y[2] + y[5]
    past, later = backtest_of(y, m=y[:, :1] * 0.9)
    with pytest.warns(DiagnosticWarning, match="Reconcile them again"):
        fitted(past).correct(later)


def test_the_night_is_no_death():
    hours = pd.date_range("2024", periods=300, freq="h")
    y = np.random.default_rng(0).poisson(20, (20, 295)) * (hours[:295].hour % 18 >= 7) * 1.0
    y *= hours[:295].hour < 18
    past, later = backtest_of(y, 6, hours, m=at_cutoff(y, 6))
    past, later = past[past["ds"] <= hours[270]], past[past["cutoff"] == hours[270]]
    assert (later["m"] == 0).all()
    assert fitted(past, predicted="m").correct(later)["m"].mean() > 15


def test_forecasts_that_add_up_by_chance_get_no_warning():
    past, later = backtest_of(persistent(4, 99), m=90.0)
    assert fitted(past).correct(later.assign(m=np.repeat([90.0, 30, 30, 30], 7)))["m"][0] != 90


# The summary


def test_errors_that_a_correction_removes_are_not_called_unpredictable():
    rng = np.random.default_rng(0)
    past = backtest_of(rng.normal(100, 1, (1, 200)), 1, m=rng.normal(100, 8, (1, 200)))[0]
    validator = fitted(past)
    assert validator.passed_
    assert validator.by_model_["gain"].item() > 0.5
    assert "cannot be predicted" not in validator.summary()
    largest = validator.to_dict()["contributions"][0]
    assert largest["predictor"] == "change"
    assert "the forecast less the latest values" in validator.to_html()


def test_a_large_shortfall_is_in_the_first_lines_of_a_pass_but_not_for_returns():
    noise = np.random.default_rng(0).standard_normal((1, 29))
    validator = fitted(backtest_of(10 + 8 * noise, 1, m=7.0)[0])
    assert validator.passed_
    assert f"{validator.by_model_['percent_bias'].item():.0f}% too low for 'm'" in lead(validator)
    assert "total" not in lead(fitted(backtest_of(noise, 1, m=-0.3)[0], predicted="m"))
