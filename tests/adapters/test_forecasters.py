"""The right residuals for each kind of forecaster."""

import pickle

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sktime.datasets import load_airline
from sktime.forecasting.arima import ARIMA, AutoARIMA, StatsModelsARIMA
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import (
    ColumnEnsembleForecaster,
    EnsembleForecaster,
    FallbackForecaster,
    ForecastingPipeline,
    MultiplexForecaster,
    YfromX,
    make_reduction,
)
from sktime.forecasting.ets import AutoETS
from sktime.forecasting.exp_smoothing import ExponentialSmoothing
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.sarimax import SARIMAX
from sktime.forecasting.structural import UnobservedComponents
from sktime.forecasting.theta import ThetaForecaster
from sktime.forecasting.trend import PolynomialTrendForecaster, STLForecaster
from sktime.forecasting.var import VAR
from sktime.forecasting.varmax import VARMAX
from sktime.forecasting.vecm import VECM
from sktime.split import SingleWindowSplitter
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.detrend import Deseasonalizer, Detrender
from sktime.transformations.difference import Differencer
from sktime.transformations.exponent import ExponentTransformer
from statsmodels.tsa import api as sm
from support import AIRLINE, log_airline, quick, series

from sk_portmanteau import DiagnosedForecaster, DiagnosticWarning, PortmanteauTest

pytestmark = pytest.mark.filterwarnings("error:The innovations of")
AR, X = series(ar=[0.6]), series(seed=7).to_frame("x")
WALK, PAIR = series(d=1, drift=0.5, mean=100), series(100, ar=[[0.5, 0.2], [0.0, 0.4]])


def diagnosed(forecaster, y, exog=None, **options):
    return quick(**options).fit(y, model=forecaster.fit(y, X=exog), exog=exog)


@pytest.mark.parametrize("kind", [ARIMA, StatsModelsARIMA, SARIMAX])
def test_a_log_pipeline_gives_the_innovations_after_start_up(kind):
    options = {"with_intercept": False} if kind is ARIMA else {"trend": "n"}
    forecaster = LogTransformer() * kind(**AIRLINE, **options)
    test = diagnosed(forecaster, load_airline(), statistic="ljung_box", method="asymptotic")
    assert test.residuals_.index.equals(load_airline().index[13:])
    np.testing.assert_allclose([test.test_statistic_, test.pvalue_], [23.914, 0.352], atol=0.03)


def test_a_high_level_does_not_hide_a_wrong_differenced_model():
    y = series(ar=[0.7], d=1, mean=1e4)
    assert not quick().fit(sm.ARIMA(y, order=(0, 1, 0)).fit()).passed_


@pytest.mark.parametrize(
    "build",
    [
        lambda k: NaiveForecaster(sp=k(12)),
        lambda k: NaiveForecaster("mean", window_length=k(3)),
        lambda k: NaiveForecaster("mean", sp=k(12)),
        lambda k: ThetaForecaster(sp=k(12)),
        lambda k: STLForecaster(sp=k(12)),
        lambda k: AutoETS(seasonal="add", sp=k(12)),
        lambda k: ExponentialSmoothing(seasonal="add", sp=k(12)),
        lambda k: StatsModelsARIMA((k(0), k(1), k(1)), (k(1), k(0), k(0), k(12))),
        lambda k: Deseasonalizer(k(12)) * AutoREG(k(2)),
        lambda k: AutoREG(k(1), seasonal=True, period=k(12)),
        lambda k: make_reduction(LinearRegression(), window_length=k(2)),
    ],
)
@pytest.mark.filterwarnings("ignore:The seasonal lag")
def test_numpy_integers_from_a_grid_change_nothing(build):
    y = log_airline()[:60].reset_index(drop=True)
    plain, from_grid = (diagnosed(build(kind), y).summary() for kind in (int, np.int64))
    assert str(from_grid) == str(plain)


TRUE_MODELS = {
    "differencer": (Differencer() * AutoREG(1), series(ar=[0.5], d=1, mean=1e3), None),
    "theta": (ThetaForecaster(), WALK, None),
    "drift": (NaiveForecaster("drift"), WALK, None),
    "mean": (NaiveForecaster("mean", sp=4), series() + np.arange(150) % 4, None),
    "trend": (PolynomialTrendForecaster(degree=2), series(trend=0.3), None),
    "detrender": (Detrender() * AutoREG(1), series(ar=[0.5], trend=0.3), None),
    "season": (Deseasonalizer(4) * AutoREG(1), AR + np.arange(150) % 4, None),
    "reduction": (make_reduction(LinearRegression(), window_length=2), AR, None),
    "penalized reduction": (make_reduction(Ridge(), window_length=2), AR, None),
    "reduction with X": (make_reduction(LinearRegression(), window_length=2), AR, X),
    "y from X": (YfromX(LinearRegression()), series() + X.x, X),
    "auto arima": (AutoARIMA(max_p=2, max_q=1, start_q=0, seasonal=False), AR, None),
    "exogenous pipeline": (
        ForecastingPipeline([ExponentTransformer(2, offset=0), StatsModelsARIMA((1, 0, 0))]),
        AR + X.x**2,
        X,
    ),
    "ets": (AutoETS(trend="add"), WALK, None),
    "damped growth": (ExponentialSmoothing("mul", damped_trend=True), WALK, None),
    "damped": (ExponentialSmoothing("add", damped_trend=True), WALK, None),
    "box-cox": (ExponentialSmoothing("add", use_boxcox=True), WALK, None),
    "local level": (UnobservedComponents("llevel"), series(60, ma=[-0.5], d=1), None),
    "var": (VAR(), PAIR, None),
    "varmax": (VARMAX(), PAIR[:50], None),
    "vecm": (VECM(), PAIR.assign(v0=WALK, v1=WALK + PAIR.v1), None),
    "by column": (AutoREG(2), PAIR, None),
    "column ensemble": (
        ColumnEnsembleForecaster([("b", AutoREG(1), 1), ("a", NaiveForecaster(), 0)]),
        pd.DataFrame({"walk": WALK, "ar": series(seed=3, ar=[0.5])}),
        None,
    ),
    "multiplexer": (
        MultiplexForecaster([("a", NaiveForecaster()), ("b", AutoREG(1))], "b"),
        AR,
        None,
    ),
    "fallback": (FallbackForecaster([("a", AutoREG(1)), ("b", NaiveForecaster())]), AR, None),
    "search": (
        ForecastingGridSearchCV(
            AutoREG(), SingleWindowSplitter([1]), {"lags": [1, 2]}, backend=None
        ),
        AR,
        None,
    ),
}


@pytest.mark.parametrize("name", TRUE_MODELS)
def test_a_true_model_passes_on_its_own_innovations(name):
    forecaster, y, exog = TRUE_MODELS[name]
    test = diagnosed(forecaster.clone(), y, exog, n_replicates=39)
    assert test.passed_
    assert "rolling" not in test.summary()
    assert test.residuals_.index[-1] == y.index[-1]
    assert test.residuals_.ndim == y.ndim


def test_seasonal_naive_drops_its_start_up():
    y = log_airline()
    test = diagnosed(NaiveForecaster(sp=12), y)
    pd.testing.assert_series_equal(test.residuals_, y.diff(12)[12:])


def test_multiplicative_errors_are_relative():
    y = load_airline()
    forecaster = AutoETS(error="mul", trend="add", seasonal="mul", sp=12)
    test = diagnosed(forecaster, y)
    np.testing.assert_allclose(test.residuals_, y / forecaster.predict(y.index) - 1, atol=1e-8)


def test_seasonal_theta_is_tested_on_its_innovations():
    assert "theta" in diagnosed(ThetaForecaster(sp=12), load_airline()).summary()


@pytest.mark.parametrize("name", ["reduction", "vecm", "differencer"])
def test_the_forecaster_is_never_changed(name):
    forecaster, y, _ = TRUE_MODELS[name]
    forecaster = forecaster.clone().fit(y, fh=[1, 2])
    expected = pickle.loads(pickle.dumps(forecaster)).predict()
    quick(n_replicates=19).fit(y, model=forecaster)
    assert forecaster.predict().equals(expected)


def test_a_numpy_series_gives_the_same_result():
    assert diagnosed(AutoREG(1), AR.to_numpy()).results_.equals(diagnosed(AutoREG(1), AR).results_)


@pytest.mark.parametrize(
    "forecaster",
    [
        STLForecaster(sp=4),
        make_reduction(DecisionTreeRegressor(random_state=0), window_length=2),
        EnsembleForecaster([("a", NaiveForecaster()), ("b", PolynomialTrendForecaster())]),
    ],
    ids=["stl", "tree", "ensemble"],
)
def test_other_forecasters_get_one_step_errors_that_never_saw_the_future(forecaster):
    y = AR[:30]
    test = diagnosed(forecaster.clone(), y)
    assert "rolling one-step errors" in test.summary()
    for t in (15, 29):
        made = forecaster.clone().fit(y[:t]).predict([1]).iloc[0]
        assert test.residuals_[t] == pytest.approx(y[t] - made)


def test_an_adapter_that_misses_its_results_warns_and_rolls():
    forecaster = AutoREG(1).fit(AR[:30])
    del forecaster._fitted_forecaster
    with pytest.warns(DiagnosticWarning, match="could not be read"):
        assert "rolling" in quick().fit(AR[:30], model=forecaster).summary()


@pytest.mark.parametrize("update_params", [True, False])
@pytest.mark.parametrize(
    "inner",
    [
        AutoREG(1),
        StatsModelsARIMA((1, 0, 0)),
        ARIMA(),
        NaiveForecaster(),
        AutoETS(),
        ThetaForecaster(),
    ],
    ids=lambda f: type(f).__name__,
)
@pytest.mark.filterwarnings("ignore:The forecaster has not taken in")
def test_after_an_update_the_summary_says_which_points_it_covers(inner, update_params):
    y = AR + 20
    model = DiagnosedForecaster(inner, quick(), "ignore").fit(y[:120])
    test = model.update(y[120:], update_params=update_params).test_
    last = test.residuals_.index[-1]
    assert f"to {last};" in test.summary()
    assert last == 149 or "has ignored the last 30" in test.summary()


def test_a_series_other_than_the_training_one_is_refused():
    with pytest.raises(ValueError, match="not the series"):
        quick().fit(AR * 2, model=AutoREG(1).fit(AR))
    with pytest.raises(ValueError, match="update the forecaster"):
        quick().fit(AR, model=AutoREG(1).fit(AR[:100]))
    with pytest.raises(ValueError, match="does not keep its training series"):
        quick().fit(AutoREG(1).fit(AR))
    with pytest.raises(ValueError, match="by name"):
        quick().fit(AR, AutoREG(1).fit(AR))


@pytest.mark.parametrize(
    ("fit", "expected"),
    [
        (lambda: sm.ARIMA(AR, X, (2, 0, 1), trend="ct").fit(), 3),
        (lambda: sm.ARIMA(AR, order=(1, 0, 1)).fit_constrained({"ma.L1": 0.1}), 1),
        (lambda: sm.AutoReg(AR, [1, 2, 4, 10, 11]).fit(), 5),
        (lambda: sm.VAR(PAIR).fit(2), 2),
    ],
)
def test_model_df_counts_the_free_dynamic_coefficients(fit, expected):
    assert PortmanteauTest(method="asymptotic").fit(fit()).model_df_ == expected


@pytest.mark.parametrize("vol", ["EGARCH", "APARCH"])
def test_other_volatility_models_are_refitted_by_arch(vol):
    results = arch_model(series(200), mean="AR", lags=1, vol=vol).fit(disp="off")
    test = quick(n_replicates=19).fit(results)
    assert "own library" in test.summary()
    np.testing.assert_allclose(test.residuals_, results.std_resid[1:])


def test_a_scikit_learn_pipeline_on_lags_is_tested_as_an_autoregression():
    features, target = AR.shift().to_frame("lag")[1:], AR[1:]
    pipeline = make_pipeline(StandardScaler(), LinearRegression()).fit(features, target)
    ours = quick().fit(target, model=pipeline, exog=features)
    pd.testing.assert_frame_equal(ours.results_, quick().fit(sm.AutoReg(AR, 1).fit()).results_)
    tree = DecisionTreeRegressor().fit(features, target)
    assert "rolling" in quick().fit(target, model=tree, exog=features).summary()
