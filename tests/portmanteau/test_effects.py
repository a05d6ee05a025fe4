"""Remote lags, the calendar, shifts, the forecast, regressors and one-sided spikes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.stats import false_discovery_control, norm
from sklearn.linear_model import LinearRegression, Ridge
from sktime.forecasting.compose import make_reduction
from sktime.forecasting.naive import NaiveForecaster
from statsmodels.tsa.ar_model import AutoReg
from support import panel

from sk_portmanteau import (
    BacktestValidator,
    DiagnosedForecaster,
    DiagnosticWarning,
    PortmanteauTest,
)
from sk_portmanteau.cli.main import main
from sk_portmanteau.portmanteau.effects import joined
from sk_portmanteau.portmanteau.predictors import Calendar

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")
DAYS = pd.date_range("2022-01-01", periods=730)
HOURS = pd.date_range("2024-01-01", periods=1008, freq="h")


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def with_(*predictors, **options):
    return PortmanteauTest(predictors=list(predictors) or None, **{"n_replicates": 199, **options})


def row(test, name):
    return test.results_.set_index("statistic").loc[name]


def opening(test):
    return " ".join(test.summary().splitlines()[:3])


def at_lag(lag, seed=0, n=500):
    shocks = noise(n + lag, seed)
    return shocks[lag:] + 0.35 * shocks[:-lag]


@pytest.mark.parametrize("lag", [12, 48])
def test_a_remote_lag_is_found_named_and_measured(lag):
    test = with_(tolerance=0.03).fit(at_lag(lag))
    assert not test.passed_
    assert f"Add a term at lag {lag}" in opening(test)
    assert test.null_distribution_.shape == (199, len(test.results_))
    assert "<img" in test.to_html()


def test_the_remote_row_is_bonferronis_bound_on_the_largest_standardized_product():
    e = noise(100) - noise(100).mean()
    products = [e[lag:] * e[:-lag] for lag in range(11, 26)]
    scores = [abs(p.sum()) / max(p @ p, len(p) * e.var() ** 2) ** 0.5 for p in products]
    found = row(with_().fit(e + 5), "remote")
    assert found["lag"] == 11 + np.argmax(scores)
    assert found["pvalue"] == pytest.approx(min(30 * norm.sf(max(scores)), 1))


@pytest.mark.parametrize(
    "options", [{"sp": 4}, {"lags": 10}, {"statistic": "gvtest"}, {"horizon": 2}]
)
def test_there_is_no_remote_row_where_the_lags_are_known(options):
    assert "remote" not in with_(**options).fit(at_lag(30)).results_["statistic"].tolist()


def test_the_remote_row_leaves_few_replicates_able_to_reject():
    y = lfilter([1], [1, -0.5], noise(200))
    assert with_(n_replicates=19).fit(y).pvalue_ == 0.05


def test_a_large_panel_has_the_remote_row_too():
    values = {
        key: pd.Series(at_lag(20, n=800) if key == 50 else noise(800, key)) for key in range(110)
    }
    found = with_().fit(pd.concat(values).to_frame("e")).by_series_
    assert found.loc[50, "reason"] == "autocorrelation at lag 20"


MONTHS = pd.period_range("2001-01", periods=120, freq="M")
WORKING_DAYS = pd.bdate_range("2022-01-03", periods=520)
CALENDAR_EFFECTS = {
    "higher on the first day of a month": pd.Series(3.0 * (DAYS.day == 1), DAYS),
    "lower on the last day of a month": pd.Series(
        -3.0 * (WORKING_DAYS + pd.offsets.BMonthEnd(0) == WORKING_DAYS), WORKING_DAYS
    ),
    "higher at weekends": pd.Series(0.5 * (DAYS.day_of_week > 4), DAYS),
    "lower in March": pd.Series(-2.0 * (MONTHS.month == 3), MONTHS),
    "higher in hour 5": pd.Series(1.0 * (HOURS.hour == 5), HOURS),
}


@pytest.mark.parametrize("text", CALENDAR_EFFECTS)
def test_a_calendar_effect_rejects_if_asked_for_and_is_named_if_not(text):
    errors = CALENDAR_EFFECTS[text] + noise(len(CALENDAR_EFFECTS[text]), 1)
    errors -= errors.mean()
    asked = with_("calendar", tolerance=0.02).fit(errors)
    assert not asked.passed_
    assert "a calendar effect" in opening(asked)
    assert text in opening(asked)
    unasked = with_("calendar").set_params(predictors=None, lags=1, sp=1).fit(errors)
    assert unasked.passed_
    assert text in opening(unasked)
    assert 'predictors=["calendar"]' in opening(unasked)
    assert text in opening(unasked.fit(panel(a=errors, b=errors * 0 + noise(len(errors)))))


def test_times_have_only_the_effects_that_they_repeat():
    assert Calendar.of(DAYS[:30]).effects == ("the weekend", "the day of the week")
    assert Calendar.of(MONTHS[:18]).effects == Calendar.of(pd.RangeIndex(99)).effects == ()


def test_a_shift_that_a_fit_absorbs_is_found_and_dated():
    y = pd.Series(lfilter([1], [1, -0.3], noise(200)) + 1.5 * (np.arange(200) >= 120), DAYS[:200])
    test = with_("shift").fit(AutoReg(y, 1).fit())
    assert "a shift in level" in opening(test)
    assert "higher from about 2022-05-01 on" in opening(test)


def test_autocorrelation_is_not_called_a_shift_or_a_calendar_effect():
    for seed, coefficient in enumerate([0.4, 0.45, 0.6, 0.9, 1.0] * 3):
        y = pd.Series(lfilter([1], [1, -coefficient], noise(730, seed)), DAYS)
        assert "They are higher" not in opening(with_(n_replicates=19).fit(y)).replace(
            "lower", "higher"
        )


def test_errors_that_grow_with_a_regressor_do_not_depend_on_it():
    sizes = [np.exp(noise(200, seed + 100)) for seed in range(60)]
    test = with_("exog", n_replicates=19)
    with pytest.warns(DiagnosticWarning, match="holds .* of the variance"):
        found = [row(test.fit(x * noise(200, i), exog=x), "exog") for i, x in enumerate(sizes)]
    assert np.mean([each["pvalue"] <= 0.05 for each in found]) <= 0.1


def test_a_wrapper_tests_regressors_that_its_forecaster_ignores():
    model = DiagnosedForecaster(NaiveForecaster("mean"), with_("exog"), "ignore")
    assert not model.fit(Y, EXOG[["omitted"]]).passed_


def test_a_reduction_gives_its_forecasts():
    model = make_reduction(LinearRegression(), window_length=2).fit(Y)
    assert row(with_("forecast").fit(Y, model=model), "forecast")["pvalue"] > 0.05


def test_a_regressors_row_is_near_whites_t_test():
    exog = pd.DataFrame({"price": noise(400, 1)})
    errors = 0.2 * exog["price"] + noise(400) * (0.5 + exog["price"].abs())
    expected = sm.OLS(errors, sm.add_constant(exog)).fit(cov_type="HC0").tvalues["price"]
    assert row(with_("exog").fit(errors, exog=exog), "exog")["value"] == pytest.approx(
        expected, rel=0.05
    )


EXOG = pd.DataFrame(
    {"used": noise(200, 1), "omitted": noise(200, 2), "kind": ["a", "b"] * 100}, DAYS[:200]
)
Y = EXOG["used"] + EXOG["omitted"] + noise(200)


@pytest.mark.parametrize(
    "arguments",
    [
        {"X": Y - EXOG["used"]},
        {"X": AutoReg(Y, 1, exog=EXOG[["used"]]).fit()},
        {"X": AutoReg(Y.to_numpy(), 2, exog=EXOG[["used"]].to_numpy()).fit()},
        {"X": Y, "model": LinearRegression().fit(EXOG[["used"]], Y)},
        {"X": Y - EXOG["used"], "model": NaiveForecaster("mean").fit(Y - EXOG["used"])},
    ],
)
def test_an_omitted_regressor_is_named_with_any_model(arguments):
    test = with_("exog").fit(**arguments, exog=EXOG)
    assert "higher where 'omitted' is high" in opening(test)


def test_regressors_are_matched_by_label_in_a_panel_and_on_held_out_points():
    exog = pd.concat({"a": EXOG, "b": EXOG})[::-1]
    found = with_("exog").fit(panel(a=Y, b=Y * 0 + noise(200, 5)), exog=exog).by_series_
    assert found["reason"].tolist() == ["a dependence on the regressors", ""]
    model = LinearRegression().fit(EXOG[["used"]][:100], Y[:100])
    test = with_("exog").fit(Y[:100], model=model, exog=EXOG[:100])
    assert test.score(Y[100:], exog=EXOG[100:]) == 0.005


def test_forecasts_that_are_too_timid_are_found():
    features = EXOG[["used", "omitted"]]
    timid = Ridge(alpha=200).fit(features, Y)
    assert "a dependence on the forecast" in opening(
        with_("forecast").fit(Y, model=timid, exog=features)
    )


@pytest.mark.filterwarnings("ignore")
def test_sound_forecasts_do_not_show_in_their_errors_whatever_their_units():
    pvalues = []
    for seed in range(20):
        y = pd.Series(0.05 * noise(150, seed).cumsum(), DAYS[:150].to_period())
        for arguments in (
            {"X": y, "model": NaiveForecaster().fit(y)},
            {"X": sm.tsa.ARIMA(y, order=(0, 1, 0)).fit()},
        ):
            pvalues.append(
                row(with_("forecast", n_replicates=19).fit(**arguments), "forecast")["pvalue"]
            )
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.1


def test_sparse_errors_with_no_event_on_the_first_show_no_calendar_effect():
    sales = np.random.default_rng(0).poisson(0.05, 730) * (DAYS.day > 1)
    assert row(with_("calendar").fit(pd.Series(sales - 0.05, DAYS)), "calendar")["pvalue"] > 0.05


def test_overlapping_errors_show_no_shift():
    errors = (np.convolve(noise(311, seed), np.ones(12), "valid") for seed in range(20))
    found = [
        row(with_("shift", horizon=12, n_replicates=19).fit(e), "shift")["pvalue"] for e in errors
    ]
    assert np.mean(np.array(found) <= 0.05) <= 0.15


@pytest.mark.parametrize("name", ["calendar", "forecast", "exog"])
def test_a_predictor_that_the_data_lack_is_named(name):
    with pytest.warns(DiagnosticWarning, match=f'predictors="{name}" needs'):
        with_(name).fit(noise(100))


def test_an_unknown_predictor_and_untested_regressors_are_refused():
    with pytest.raises(ValueError, match="predictors must be one of"):
        with_("weather").fit(noise(100))
    with pytest.raises(ValueError, match=r'set predictors=\["exog"\]'):
        with_().fit(Y, exog=EXOG)


def test_the_command_takes_predictors(tmp_path, capsys):
    errors = CALENDAR_EFFECTS["higher on the first day of a month"] + noise(730, 1)
    errors.rename_axis("day").rename("e").to_csv(tmp_path / "errors.csv")
    command = ["check", str(tmp_path / "errors.csv"), "--column", "e", "--time", "day"]
    assert (main(command), main([*command, "--predictors", "calendar,shift"])) == (0, 1)


@pytest.mark.parametrize("n_series", [1, 20])
@pytest.mark.parametrize("name", ["calendar", "shift", "forecast"])
def test_a_backtest_takes_the_predictors_from_its_test(name, n_series):
    key, ds = np.mgrid[:n_series, 1:401].reshape(2, -1)
    table = pd.DataFrame({"unique_id": key, "ds": DAYS[ds], "cutoff": DAYS[(ds - 1) // 5 * 5]})
    table["model"] = noise(len(ds), 1)
    effect = {
        "calendar": 4 * (DAYS.day[ds] == 1),
        "shift": 1.0 * (ds > 200),
        "forecast": table["model"],
    }
    validator = BacktestValidator(with_(name, tolerance=0.05))
    sound = table.assign(y=table["model"] + noise(len(ds)))
    assert validator.fit(sound).pvalue_ > 0.05
    assert not validator.fit(sound.assign(y=sound["y"] + effect[name])).passed_
    assert name == "shift" or name in validator.by_model_["reason"].iloc[0]


@pytest.mark.parametrize("chance", [0.04, 0.12])
def test_exact_forecasts_with_spikes_in_the_peak_hours_pass(chance):
    chances = chance * np.isin(HOURS.hour, [17, 18, 19, 20])
    rejected = 0
    for seed in range(25):
        spikes = np.random.default_rng(seed).random(len(HOURS)) < chances
        errors = pd.Series(noise(len(HOURS), seed + 50) + 25 * (spikes - chances), HOURS)
        rejected += with_(n_replicates=39, sp=24).fit(errors).pvalue_ <= 0.05
    assert rejected <= 3


def test_a_few_outliers_on_one_side_still_hide_nothing():
    errors = lfilter([1], [1, -0.4], noise(300))
    errors[[30, 110, 170, 220, 290]] += 40
    assert with_().fit(errors).pvalue_ <= 0.01


def test_the_bias_of_overlapping_errors_is_in_their_own_standard_errors():
    errors = (np.convolve(noise(371, seed), np.ones(12), "valid") for seed in range(40))
    test = with_(horizon=12, method="asymptotic", n_replicates=999)
    distances = np.array([test.fit(e).to_dict()["bias_standard_errors"] for e in errors])
    assert 0.8 < np.sqrt(np.mean(distances**2)) < 1.25


def test_several_predictors_are_joined_by_simes_rule():
    errors = pd.Series(np.random.default_rng(5).standard_normal(len(DAYS)), DAYS)
    test = PortmanteauTest("ljung_box", "asymptotic", lags=5, predictors=["calendar", "shift"])
    lags, *predictors = test.fit(errors).results_["pvalue"]
    expected = joined(lags, false_discovery_control(predictors).min())
    assert test.pvalue_ == pytest.approx(expected)
    assert expected > joined(lags, min(predictors))
