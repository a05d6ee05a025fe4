"""What no adapter vouches for is rolled, and another series than the fitted one is noticed."""

import numpy as np
import pandas as pd
import pmdarima
import pytest
from adapters.helpers import limiting_test, notes_of, residuals_of
from arch import arch_model
from pmdarima.pipeline import Pipeline
from pmdarima.preprocessing import LogEndogTransformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVR
from sktime.forecasting import compose
from sktime.forecasting.arima import ARIMA
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.croston import Croston
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.sarimax import SARIMAX
from sktime.forecasting.trend import STLForecaster, TrendForecaster
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.compose import YtoX
from sktime.transformations.detrend import Detrender
from sktime.transformations.difference import Differencer
from sktime.transformations.exponent import ExponentTransformer
from sktime.transformations.fourier import FourierFeatures
from sktime.transformations.impute import Imputer
from sktime.transformations.lag import Lag
from statsmodels.tsa import api as sm
from statsmodels.tsa.forecasting.theta import ThetaModel
from support import panel, series

from sk_portmanteau import DiagnosticWarning
from sk_portmanteau.adapters.sktime.registry import ADAPTERS

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")
Y = series(18, ar=[0.5], mean=20)
X = series(18, seed=1).to_frame("x")


class Halved(NaiveForecaster):
    def _predict(self, fh=None, X=None):
        return super()._predict(fh, X) / 2


class FittedToLogs(NaiveForecaster):
    def _fit(self, y, X, fh):
        return super()._fit(np.log(y), X, fh)


class HalvedPipeline(compose.TransformedTargetForecaster):
    def _predict(self, fh=None, X=None):
        return super()._predict(fh, X) / 2


class NewOption(NaiveForecaster):
    """As if a later sktime had added an option."""

    def __init__(self, strategy="last", damping=None):
        self.damping = damping
        super().__init__(strategy)


class CentredLog(LogTransformer):
    def _transform(self, X, y=None):
        return np.log(X) - np.log(X).mean()


@pytest.mark.parametrize(
    ("forecaster", "y", "reason"),
    [
        (Halved(), Y, "Halved overrides NaiveForecaster._predict"),
        (FittedToLogs(), Y, "FittedToLogs overrides NaiveForecaster._fit"),
        (HalvedPipeline([NaiveForecaster()]), Y, "HalvedPipeline overrides"),
        (NewOption(damping=0.5), Y, "the option damping of"),
        (CentredLog() * NaiveForecaster(), Y, "CentredLog overrides LogTransformer._transform"),
        (NaiveForecaster() * LogTransformer(), Y, "a transformer after the forecaster"),
        (SARIMAX((0, 1, 0), simple_differencing=True), Y, "forecasts the differences"),
        (Imputer("linear") * NaiveForecaster(), Y.mask(Y.index == 9), "from later values"),
        (ExponentTransformer(2) * NaiveForecaster(), Y - 20, "cannot be undone"),
        (
            AutoREG(1),
            Y.set_axis(pd.period_range("2000", periods=19, freq="Y").delete(9)),
            "skip",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:.*seasonal lag", "ignore:One point")
def test_what_no_adapter_covers_is_rolled_and_the_summary_says_why(forecaster, y, reason):
    fitted = forecaster.clone().fit(y)
    forecast = forecaster.clone().fit(y[:-1]).predict([1]).iloc[0]
    test = limiting_test(y, fitted)
    assert reason in " ".join(test.summary().split())
    assert test.residuals_.iloc[-1] == pytest.approx(y.iloc[-1] - forecast)


def test_a_subclass_that_changes_nothing_keeps_its_adapter():
    pd.testing.assert_series_equal(residuals_of(Y, NewOption().fit(Y)), Y.diff()[1:])


def test_regressors_made_from_the_target_are_rolled():
    lagged = YtoX() * Lag(1, index_out="original") * Imputer("mean")
    forecaster = compose.ForecastingPipeline([lagged, compose.YfromX(LinearRegression())])
    from sk_portmanteau.adapters.sktime.compositions import branches

    assert "YtoX is not known" in str(branches(forecaster.fit(Y), None)[0].obstacle)


def test_every_listed_class_exists():
    from sktime.registry import all_estimators

    installed = {f"sktime.{name}" for name, _ in all_estimators("forecaster")}
    assert {name for name in ADAPTERS if name.startswith("sktime.")} <= installed


def test_a_pipeline_step_that_sees_later_rows_is_rolled():
    centred = FunctionTransformer(lambda table: table.rolling(3, 1, center=True).mean())
    regressor = make_pipeline(centred, LinearRegression()).fit(X, Y)
    assert "depend on later rows" in notes_of(limiting_test(Y, regressor, exog=X))


def test_values_that_mark_a_gap_are_not_tested():
    y = Y.mask(Y.index == 12, -999)
    for method in ("ffill", "linear"):
        forecaster = (Imputer(method, missing_values=-999) * NaiveForecaster()).fit(y)
        assert np.isnan(residuals_of(y, forecaster)[12])


LONG = series(40, ar=[0.5], mean=20)
FITS = {
    "behind a log": lambda: (LogTransformer() * AutoREG(1)).fit(LONG),
    "behind a differencer": lambda: (Differencer() * NaiveForecaster()).fit(LONG),
    "behind a detrender": lambda: (Detrender() * NaiveForecaster()).fit(LONG),
    "trend": lambda: TrendForecaster().fit(LONG),
    "croston": lambda: Croston().fit(LONG),
    "rolled": lambda: STLForecaster(sp=4).fit(LONG),
    "updated": lambda: ARIMA().fit(LONG[:20]).update(LONG[20:]),
    "statsmodels": lambda: sm.AutoReg(LONG, 1).fit(),
    "theta": lambda: ThetaModel(LONG, period=4).fit(),
    "arch": lambda: arch_model(LONG / 100, rescale=True).fit(disp="off"),
    "pmdarima": lambda: pmdarima.ARIMA((1, 0, 0)).fit(LONG),
    "pmdarima pipeline": lambda: Pipeline(
        [("log", LogEndogTransformer()), ("arima", pmdarima.ARIMA((1, 0, 0)))]
    ).fit(LONG),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.filterwarnings("ignore")
def test_another_series_is_refused_by_every_library(name):
    model = FITS[name]()
    y = LONG / 100 if name == "arch" else LONG
    assert len(residuals_of(y, model)) > 20
    for other in (y.mask(y.index == 30, y * 1.1), y + y.mean()):
        with pytest.raises(ValueError, match="not the series"):
            limiting_test(other, model)


def test_in_a_panel_only_the_changed_series_is_refused():
    y = panel(a=LONG, b=LONG * 2)
    forecaster = (Differencer() * Detrender() * NaiveForecaster()).fit(y)
    with pytest.warns(DiagnosticWarning, match="could not be tested"):
        test = limiting_test(panel(a=LONG, b=LONG * 3), forecaster)
    assert test.by_series_.pvalue.isna().tolist() == [False, True]
    assert "not the series" in test.by_series_.reason["b"]


def test_results_whose_private_attribute_has_moved_are_rolled(monkeypatch):
    from sk_portmanteau.adapters.libraries import autoregression

    monkeypatch.setattr(autoregression, "labels", lambda model, start: model._renamed)
    with pytest.warns(DiagnosticWarning, match="could not be read.*_renamed"):
        errors = residuals_of(sm.AutoReg(Y, 1).fit())
    assert errors[17] == pytest.approx(Y[17] - sm.AutoReg(Y[:17], 1).fit().forecast().iloc[0])
    results = sm.VAR(pd.concat([Y, X], axis=1)).fit(1)
    with pytest.warns(DiagnosticWarning, match="Those that it reports"):
        np.testing.assert_allclose(residuals_of(results), results.resid)


def test_a_rolled_forecaster_gets_the_regressors_that_it_was_fitted_with():
    inner = compose.YfromX(SVR(kernel="linear"))
    forecaster = (LogTransformer() * inner).fit(Y, X=X)
    expected = residuals_of(Y, forecaster, exog=X)
    pd.testing.assert_series_equal(residuals_of(Y, forecaster), expected)
    with pytest.warns(DiagnosticWarning, match="exog differs"):
        pd.testing.assert_series_equal(residuals_of(Y, forecaster, exog=X**2), expected)


def test_regressors_that_the_forecaster_ignored_are_not_rolled_with():
    inner = compose.make_reduction(SVR(), window_length=2)
    ignoring = compose.IgnoreX(inner).fit(Y, X=X)
    expected = residuals_of(Y, inner.clone().fit(Y))
    pd.testing.assert_series_equal(residuals_of(Y, ignoring, exog=X), expected)


def test_a_differencer_whose_forecasts_are_not_the_models_is_warned_of():
    seasonal = Differencer(4) * NaiveForecaster()
    limiting_test(Y, seasonal.fit(Y, fh=[1, 2, 3, 4]))
    with pytest.warns(DiagnosticWarning, match="asked for 4 steps or more"):
        limiting_test(Y, seasonal.fit(Y, fh=[1]))
    updated = (Differencer() * NaiveForecaster()).fit(Y[:10])
    for end in (14, 18):
        updated.update(Y[end - 4 : end])
        with pytest.warns(DiagnosticWarning, match="has ignored the updates"):
            errors = residuals_of(Y[:end], updated)
        assert errors.iloc[-1] == pytest.approx(Y.diff().diff()[end - 1])


def test_a_series_in_single_precision_is_still_the_fitted_one():
    y = (LONG + 100).astype("float32")
    forecaster = (LogTransformer() * Differencer() * NaiveForecaster()).fit(y)
    np.testing.assert_allclose(
        residuals_of(y, forecaster), np.log(y).diff().fillna(0).diff()[1:], atol=1e-6
    )


def test_regressors_without_numbers_are_taken():
    days = pd.DataFrame(index=LONG.index)
    forecaster = (FourierFeatures([4], [1]) ** compose.YfromX(LinearRegression())).fit(LONG, X=days)
    expected = LONG - forecaster.predict(range(-39, 1), X=days)
    np.testing.assert_allclose(residuals_of(LONG, forecaster, exog=days), expected)
