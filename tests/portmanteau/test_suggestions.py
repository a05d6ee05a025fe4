"""Advice names what the tested model can change, and following it helps."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from sktime.datasets import load_airline
from sktime.forecasting.arima import ARIMA, StatsModelsARIMA
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import (
    EnsembleForecaster,
    MultiplexForecaster,
    TransformedTargetForecaster,
    make_reduction,
)
from sktime.forecasting.ets import AutoETS
from sktime.forecasting.exp_smoothing import ExponentialSmoothing
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.sarimax import SARIMAX
from sktime.forecasting.theta import ThetaForecaster
from sktime.forecasting.var import VAR
from sktime.forecasting.vecm import VECM
from sktime.split import SingleWindowSplitter
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.detrend import Deseasonalizer
from statsmodels.tsa.arima.model import ARIMA as StatsmodelsARIMA
from statsmodels.tsa.holtwinters import SimpleExpSmoothing
from support import quick, series

import sk_portmanteau as skp

pytestmark = pytest.mark.filterwarnings("ignore")

AIRLINE = load_airline()
LOG = LogTransformer()
AR2 = series(300, ar=[0.5, -0.4], mean=20)
PAIR = pd.DataFrame({"a": AR2, "b": series(300, ar=[0.2, 0.5], seed=1)})
SEASON = pd.Series(
    50 + np.tile([8.0, -3, -9, 4], 30) + series(120, seed=2).to_numpy(),
    pd.period_range("1990", periods=120, freq="Q"),
)


def advice(model):
    return next(line for line in model.summary().splitlines() if line.startswith("What to try"))


def test_from_a_plain_arima_the_first_suggestion_is_the_airline_model():
    model = (LOG * StatsModelsARIMA((0, 1, 1)) * quick()).fit(AIRLINE)
    assert model.suggested_params_[0] == {"StatsModelsARIMA__seasonal_order": (0, 1, 1, 12)}
    assert "set StatsModelsARIMA__seasonal_order=(0, 1, 1, 12)." in advice(model)
    assert model.set_params(**model.suggested_params_[0]).fit(AIRLINE).passed_
    assert model.suggested_params_ == []


@pytest.mark.parametrize(
    ("forecaster", "y"),
    [
        (SARIMAX((0, 1, 1)), SEASON),
        (ARIMA((0, 0, 0)), AR2),
        (StatsModelsARIMA((0, 0, 0), trend="c"), series(200, ar=[0.999])),
        (StatsModelsARIMA((0, 0, 0), trend="c"), SEASON),
        (AutoREG(1), AR2),
        (AutoREG([1]), AR2),
        (AutoREG(1, hold_back=1), AR2),
        (ThetaForecaster(deseasonalize=False), SEASON - 50),
        (MultiplexForecaster([("a", AutoREG(1)), ("b", NaiveForecaster())]), AR2),
        (TransformedTargetForecaster([("log", LOG), ("forecaster", AutoREG(1) * quick())]), AR2),
        (ExponentialSmoothing(), SEASON),
        (AutoETS(), SEASON),
        (ThetaForecaster(), SEASON),
        (NaiveForecaster("mean"), SEASON),
        (VAR(maxlags=1), PAIR),
        (VAR(maxlags=1, ic="bic"), PAIR),
        (VECM(), PAIR.cumsum()),
        (make_reduction(LinearRegression(), window_length=1), AR2),
        (MultiplexForecaster([("a", NaiveForecaster()), ("b", AutoREG(1))], "b"), AR2),
        (TransformedTargetForecaster([("s", Deseasonalizer()), ("forecaster", AutoETS())]), SEASON),
        (AutoREG(1) * quick(residual_transform="squared", p_threshold=0.01), AR2),
        (AutoREG(1), pd.concat({"a": AR2, "b": 2 * AR2}).to_frame("y")),
    ],
)
def test_following_the_first_suggestion_ends_in_a_pass(forecaster, y):
    model = (forecaster.clone() * quick()).fit(y)
    assert not model.passed_
    for _ in range(3):
        if not model.passed_:
            first = model.suggested_params_[0]
            assert all(f"{key}={value!r}" in advice(model) for key, value in first.items())
            model.set_params(**first).fit(y)
    assert model.passed_


@pytest.mark.parametrize("kind", [StatsModelsARIMA, SARIMAX, ARIMA])
def test_every_suggestion_can_be_fitted_and_a_second_difference_drops_the_constant(kind):
    constant = {StatsModelsARIMA: {"trend": "t"}}.get(kind, {})
    model = (kind((0, 1, 0), **constant) * quick()).fit(SEASON)
    first = model.suggested_params_[0]
    assert first.get("trend") == "n" or first.get("with_intercept") is False
    for params in model.suggested_params_:
        assert np.isfinite(model.clone().set_params(**params).fit(SEASON).pvalue_)


TREE = make_reduction(DecisionTreeRegressor(random_state=0), window_length=13)
ENSEMBLE = EnsembleForecaster([("a", NaiveForecaster()), ("b", NaiveForecaster("drift"))])


@pytest.mark.parametrize(
    ("forecaster", "named"),
    [
        (ThetaForecaster(sp=12), "ARIMA"),
        (NaiveForecaster(sp=12), "ARIMA"),
        (TREE, "Differencer()"),
        (ENSEMBLE, "Deseasonalizer(sp=12)"),
    ],
)
def test_where_no_parameter_helps_a_transformer_or_another_model_is_named(forecaster, named):
    model = (forecaster * quick()).fit(AIRLINE)
    assert model.suggested_params_ == []
    assert named in advice(model)
    assert "CorrectedForecaster" in advice(model)
    assert "MA term" not in advice(model)


def test_a_search_is_told_to_widen_its_grid():
    search = ForecastingGridSearchCV(AutoREG(), SingleWindowSplitter(1), {"lags": [1]})
    model = (search * quick()).fit(AR2)
    assert model.suggested_params_ == []
    assert "let the search try lags=3" in advice(model)


def test_a_test_of_volatility_suggests_no_lags():
    bursts = AR2 + np.repeat([1, 20, 1, 20, 1, 20], 50) * series(300, seed=5)
    model = (AutoREG(1) * quick(residual_transform="squared")).fit(bursts)
    assert not model.passed_
    assert model.suggested_params_ == []


def test_fitted_results_and_regressors_get_their_own_terms():
    arima = quick().fit(StatsmodelsARIMA(np.log(AIRLINE), order=(0, 1, 1)).fit())
    assert "seasonal_order=(0, 1, 1, 12)" in advice(arima)
    assert "seasonal_periods=4" in advice(
        quick().fit(SimpleExpSmoothing(SEASON, initialization_method="estimated").fit())
    )
    X = np.arange(300.0)[:, None]
    regression = quick().fit(AR2, model=LinearRegression().fit(X, AR2), exog=X)
    assert "to the features" in advice(regression)


@pytest.mark.parametrize("lag", [11, 13, 23, 25])
def test_no_new_season_is_proposed_beside_the_known_one(lag):
    errors = series(240, ma=[*[0] * (lag - 1), 0.9])
    test = quick(lags=30).fit(errors.set_axis(pd.period_range("2000", periods=240, freq="M")))
    assert test.to_dict()["next_step"] == "Add a seasonal term (seasonal AR or MA) at lag 12."


def test_growing_errors_are_reported_and_steady_ones_are_not():
    noise = np.random.default_rng(1).standard_normal((100, 144))
    test = skp.PortmanteauTest("ljung_box", "asymptotic")
    growing, steady, shrinking = (
        sum("take logarithms" in advice(test.fit(each)) for each in noise * sizes)
        for sizes in (np.linspace(1, 3, 144), 1, np.linspace(3, 1, 144))
    )
    assert growing >= 75
    assert steady + shrinking <= 1


def test_logarithms_are_not_advised_twice_or_for_negative_values():
    growing = np.linspace(0.1, 1, 200) * series(200)
    mean = NaiveForecaster("mean")
    assert "LogTransformer()" in advice((mean * quick()).fit(growing + 10))
    for model in ((LOG * mean * quick()).fit(growing + 10), (mean * quick()).fit(growing)):
        assert "the errors grow" in model.summary()
        assert "logarithms" not in model.summary()


def test_growth_is_found_in_a_series_too_long_to_rank():
    errors = np.random.default_rng(0).standard_normal(250_000) * np.linspace(1, 4, 250_000)
    summary = quick(method="asymptotic", lags=5).fit(errors).summary()
    assert "their last third is 2.3 times" in summary  # 3.5 over 1.5


@pytest.mark.parametrize("forecaster", [AutoREG(1), ExponentialSmoothing()])
def test_a_panels_suggestions_suit_its_shortest_series(forecaster):
    y = pd.concat({"long": SEASON, "short": SEASON[:7]}).to_frame("y")
    model = (forecaster * quick()).fit(y)
    assert not model.passed_
    for params in model.suggested_params_:
        assert forecaster.clone().set_params(**params).fit(y).is_fitted


@pytest.mark.filterwarnings("ignore")
def test_two_seasons_are_too_few_to_show_that_the_season_lasts():
    y = np.sin(np.arange(24) * np.pi / 6) + 0.1 * series(24)
    step = quick("ljung_box", "asymptotic", sp=12).fit(y).to_dict()["next_step"]
    assert step
    assert "seasonal difference" not in step
