"""After fit(y_train, model=m), score(y_test) tests m's held-out one-step errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import boxcox, inv_boxcox
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from sktime.forecasting.arima import ARIMA, StatsModelsARIMA
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.base import BaseForecaster
from sktime.forecasting.compose import (
    ColumnEnsembleForecaster,
    EnsembleForecaster,
    YfromX,
    make_reduction,
)
from sktime.forecasting.croston import Croston
from sktime.forecasting.ets import AutoETS
from sktime.forecasting.exp_smoothing import ExponentialSmoothing
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.theta import ThetaForecaster
from sktime.forecasting.trend import STLForecaster, TrendForecaster
from sktime.forecasting.var import VAR
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.detrend import Deseasonalizer
from sktime.transformations.difference import Differencer
from sktime.transformations.summarize import WindowSummarizer
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa import api as tsa
from statsmodels.tsa.forecasting.theta import ThetaModel
from support import quick, series

import sk_portmanteau as skp

N, H = 96, 30
MONTHS = pd.period_range("2000-01", periods=N + H, freq="M")
X = pd.DataFrame({"b": series(N + H, seed=1), "a": series(N + H, seed=2)}).set_axis(MONTHS)
Y = (series(N + H, ar=[0.6], mean=30).set_axis(MONTHS) + X["b"] + np.sin(MONTHS.month)).rename("y")
TWO = pd.DataFrame({"y": Y, "c": Y.shift().fillna(30) + X["a"]})
pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning"),
]


def ljung_box():
    return skp.PortmanteauTest("ljung_box", "asymptotic", lags=5, sp=1, model_df=0)


def pvalue_of(errors):
    return pytest.approx(acorr_ljungbox(np.asarray(errors), [5])["lb_pvalue"].iloc[0], rel=1e-5)


def smoothed(alpha, level, values):
    """Return the level before each value."""
    levels = [level]
    for value in values[:-1]:
        levels.append(levels[-1] + alpha * (value - levels[-1]))
    return np.array(levels)


def by_update(model, y=Y, exog=None):
    model = pickle.loads(pickle.dumps(model))
    forecasts = []
    for t in range(N, N + H):
        now = None if exog is None else exog.iloc[t : t + 1]
        forecasts.append(model.predict([1], X=now))
        model.update(y.iloc[t : t + 1], X=now, update_params=False)
    return pd.concat(forecasts)


def by_ar(model, y=Y):
    constant, slope = model._fitted_forecaster.params
    return (constant + slope * y.shift())[N:]


def by_smoothing(model):
    results = model._fitted_forecaster
    alpha = getattr(results, "smoothing_level", None) or results.params["smoothing_level"]
    return smoothed(alpha, results.level.iloc[-1], Y.to_numpy()[N:])


def by_theta(model):
    season = model.deseasonalizer_.inverse_transform(0 * Y[N:] + 1)
    first = model.predict([1]).iloc[0] / season.iloc[0]
    level = model._fitted_forecaster.level.iloc[-1]
    return (first - level + smoothed(model.initial_level_, level, list(Y[N:] / season))) * season


def by_season(model):
    season = model.transformers_pre_[0][1].inverse_transform(0 * Y)
    return by_ar(model.forecaster_, Y - season) + season[N:]


FORECASTERS = {
    "AutoREG": (AutoREG(lags=1), by_ar),
    "ARIMA": (StatsModelsARIMA((1, 1, 1)), by_update),
    "log": (LogTransformer() * StatsModelsARIMA((1, 0, 0)), by_update),
    "differences": (
        Differencer() * AutoREG(lags=1),
        lambda m: by_ar(m.forecaster_, Y.diff()) + Y.shift()[N:],
    ),
    "season": (Deseasonalizer(12) * AutoREG(lags=1), by_season),
    "ETS": (AutoETS(), by_smoothing),
    "Holt-Winters": (ExponentialSmoothing(), by_smoothing),
    "theta": (ThetaForecaster(sp=12), by_theta),
    "naive": (NaiveForecaster(sp=12), lambda m: Y.shift(12)[N:]),
    "drift": (NaiveForecaster("drift"), lambda m: Y.shift()[N:] + Y[:N].diff().mean()),
    "window": (NaiveForecaster("mean", 3), lambda m: Y.shift().rolling(3).mean()[N:]),
    "mean": (NaiveForecaster("mean"), lambda m: Y[:N].mean()),
    "trend": (TrendForecaster(), lambda m: m.predict(MONTHS[N:])),
    "Croston": (
        Croston(),
        lambda m: [Croston().fit(Y[:t]).predict(1).iloc[0] for t in range(N, N + H)],
    ),
    "reduction": (make_reduction(DecisionTreeRegressor(max_depth=2), window_length=2), by_update),
    "ARFIMA": (skp.ARFIMA(), by_update),
    "ensemble": (
        EnsembleForecaster([("ar", AutoREG(lags=1)), ("last", NaiveForecaster())]),
        lambda m: (by_ar(m.forecasters_[0][1]) + Y.shift()[N:]) / 2,
    ),
}


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_forecasters_errors_are_those_of_its_fixed_parameters(name):
    template, forecasts = FORECASTERS[name]
    model = template.clone().fit(Y[:N], fh=[1])
    before = model.predict()
    assert ljung_box().fit(Y[:N], model=model).score(Y[N:]) == pvalue_of(Y[N:] - forecasts(model))
    assert model.predict([1]).equals(before)


@pytest.mark.parametrize(
    "template", [StatsModelsARIMA((1, 0, 0)), YfromX(LinearRegression()), ARIMA((1, 0, 0))]
)
def test_a_forecasters_later_regressors_are_matched_by_name(template):
    model = template.clone().fit(Y[:N], X=X[:N])
    if isinstance(model, ARIMA):
        forecasts = model._forecaster.arima_res_.apply(Y, X).fittedvalues[N:]
    else:
        forecasts = by_update(model, exog=X)
    test = ljung_box().fit(Y[:N], model=model)
    assert test.score(Y[N:], exog=X[["a", "b"]][N:]) == pvalue_of(Y[N:] - forecasts)
    with pytest.raises(ValueError, match="exog=X_test"):
        test.score(Y[N:])


def by_filter(fit):
    return lambda results: fit(N + H).smooth(results.params).fittedvalues[N:]


def arima(n):
    return tsa.ARIMA(Y[:n], X[:n], order=(1, 0, 1))


def ets(n):
    return tsa.ETSModel(Y[:n], "mul", "add", True, "add", 12)


def holt_winters(results):
    known = {f"initial_{name}": results.params[f"initial_{name}"] for name in ("level", "trend")}
    weights = {
        f"smoothing_{name}": results.params[f"smoothing_{name}"] for name in ("level", "trend")
    }
    model = tsa.ExponentialSmoothing(Y, "add", initialization_method="known", **known)
    return model.fit(**weights, optimized=False).fittedvalues[N:]


def theta(results):
    first = results.forecast(1).iloc[0]
    return first - 30 + smoothed(results.params["alpha"], 30, list(Y[N:] - results._one_step + 30))


def glsar(results):
    line = X @ results.params
    return (line + results.model.rho[0] * (Y - line).shift())[N:]


RESULTS = {
    "ARIMA": (lambda: arima(N).fit(), by_filter(arima), X),
    "ETS": (lambda: ets(N).fit(disp=False), by_filter(ets), None),
    "Holt-Winters": (lambda: tsa.ExponentialSmoothing(Y[:N], "add").fit(), holt_winters, None),
    "theta": (lambda: ThetaModel(Y[:N], deseasonalize=False).fit(), theta, None),
    "AutoReg": (
        lambda: tsa.AutoReg(Y[:N], 2, "ct", True, X[:N]).fit(),
        lambda r: tsa.AutoReg(Y, 2, "ct", True, X).predict(r.params)[N:],
        X,
    ),
    "ARDL": (
        lambda: tsa.ARDL(Y[:N], 1, X[:N], 1).fit(),
        lambda r: tsa.ARDL(Y, 1, X, 1).predict(r.params)[N:],
        X,
    ),
    "OLS": (lambda: sm.OLS(Y[:N], X[:N]).fit(), lambda r: r.predict(X[N:]), X),
    "GLSAR": (lambda: sm.GLSAR(Y[:N], X[:N], 1).iterative_fit(3), glsar, X),
}


@pytest.mark.parametrize("name", RESULTS)
def test_statsmodels_errors_are_those_of_its_fixed_parameters(name):
    fit, forecasts, exog = RESULTS[name]
    results = fit()
    test = ljung_box().fit(results)
    later = None if exog is None else exog[["a", "b"]][N:]
    assert test.score(Y[N:], exog=later) == pvalue_of(Y[N:] - forecasts(results))
    assert test.score(Y[:N]) == test.pvalue_


def test_the_variables_of_a_vector_model_are_matched_by_name():
    results = tsa.VAR(TWO[:N]).fit(1)
    errors = (TWO - (results.intercept + TWO.shift().to_numpy() @ results.coefs[0].T))[N:]
    expected = pytest.approx(ljung_box().score(errors))
    swapped = TWO[["c", "y"]]
    assert ljung_box().fit(swapped[:N], model=results).score(swapped[N:]) == expected
    assert ljung_box().fit(TWO[:N], model=VAR(1).fit(TWO[:N])).score(swapped[N:]) == expected
    by_column = ColumnEnsembleForecaster([(c, NaiveForecaster(), c) for c in "cy"]).fit(TWO[:N])
    expected = pytest.approx(ljung_box().score(TWO.diff()[N:]))
    assert ljung_box().fit(TWO[:N], model=by_column).score(TWO[N:]) == expected


@pytest.mark.parametrize("convert", [lambda data: data, np.asarray], ids=["pandas", "numpy"])
def test_a_regressor_is_scored_as_it_was_when_the_test_was_fitted(convert):
    y, later_y, features, later = map(convert, (Y[:N], Y[N:], X[:N], X[N:]))
    model = LinearRegression().fit(features, y)
    expected = pvalue_of(later_y - model.predict(later))
    test = ljung_box().fit(y, model=model, exog=features)
    model.fit(features, -y)
    assert test.score(later_y, exog=later) == test.score(later, later_y) == expected
    assert test.score(y) == test.pvalue_


@pytest.mark.parametrize("pooling", ["local", "global"])
def test_each_series_of_a_panel_is_scored(pooling):
    def panel(rows):  # sktime cannot pool periods
        numbered = TWO.reset_index(drop=True)
        return pd.concat(
            {name: numbered[name][rows] for name in sorted(TWO)}, names=["id", "t"]
        ).to_frame("y")

    lag = {"window_length": None, "transformers": [WindowSummarizer({"lag": [1]}, n_jobs=1)]}
    options = lag if pooling == "global" else {"window_length": 1}
    reduction = make_reduction(LinearRegression(), pooling=pooling, **options)
    model = (LogTransformer() * reduction).fit(panel(slice(N)), fh=[1])
    inner = model.forecaster_
    errors = {}
    for name in TWO:
        line = (inner if pooling == "global" else inner.forecasters_.loc[name].iloc[0]).estimator_
        errors[name] = TWO[name] - np.exp(
            line.intercept_ + line.coef_[0] * np.log(TWO[name]).shift()
        )
    expected = ljung_box().score(pd.concat({name: e[N:] for name, e in errors.items()}))
    test = ljung_box().fit(panel(slice(N)), model=model)
    assert test.score(panel(slice(N, None))) == pytest.approx(expected)
    assert test.score(panel(slice(N))) == test.pvalue_


def test_a_forecaster_that_ignores_updates_is_refitted_with_a_warning():
    y = Y[-30:]
    forecasts = [STLForecaster(4).fit(y[:t]).predict(1).iloc[0] for t in range(20, 30)]
    test = ljung_box().fit(y[:20], model=STLForecaster(4).fit(y[:20]))
    with pytest.warns(skp.DiagnosticWarning, match="refitted before each held-out point"):
        assert test.score(y[20:]) == pvalue_of(y[20:] - forecasts)


@pytest.mark.parametrize(
    "other",
    [Y[N + 3 :], Y[N - 3 :], Y[:N] * 2, Y[N:].to_numpy()],
    ids=["gap", "overlap", "2y", "bare"],
)
def test_any_other_series_is_tested_as_it_is_with_a_warning(other):
    test = ljung_box().fit(Y[:N], model=AutoREG(lags=1).fit(Y[:N]))
    with pytest.warns(skp.DiagnosticWarning, match="model="):
        assert test.score(other) == pvalue_of(other)


def test_a_forecaster_that_was_changed_since_is_refused():
    model = AutoREG(lags=1).fit(Y[:N])
    test = ljung_box().fit(Y[:N], model=model)
    saved = pickle.dumps(test)
    expected = test.score(Y[N:])
    model.set_params(lags=2).fit(Y[:N])
    with pytest.raises(ValueError, match="fitted or updated after"):
        test.score(Y[N:])
    assert pickle.loads(saved).score(Y[N:]) == expected


def test_a_test_is_saved_even_if_its_model_cannot_be():
    model = skp.CustomModel(lambda y: (0, y - y.mean()), lambda state, shocks: shocks)
    test = ljung_box().fit(Y[:N], model=model)
    with pytest.raises(ValueError, match="y_test - y_pred"):
        test.score(Y[N:])
    with pytest.warns(skp.DiagnosticWarning, match="not saved.*model="):
        assert pickle.loads(pickle.dumps(test)).score(Y[N:]) == pvalue_of(Y[N:])


def test_the_errors_of_the_estimates_are_allowed_for():
    """With as many held-out points as training points they double the first lags' variance."""
    allowed = plain = 0
    for seed in range(150):
        y = series(200, seed, ar=[0.2])
        results = tsa.AutoReg(y[:100], 4).fit()
        test = quick(random_state=seed).fit(results)
        allowed += test.score(y[100:]) <= 0.05
        plain += quick(random_state=seed).score(results.apply(y).resid[-100:]) <= 0.05
    assert allowed <= 13 < 20 <= plain


def test_a_box_cox_power_is_held_fixed_too():
    results = tsa.ExponentialSmoothing(Y[:N], use_boxcox=True).fit()
    power = results.params["lamda"]
    levels = smoothed(
        results.params["smoothing_level"],
        boxcox(results.forecast(1).iloc[0], power),
        list(boxcox(Y[N:], power)),
    )
    assert ljung_box().fit(results).score(Y[N:]) == pvalue_of(Y[N:] - inv_boxcox(levels, power))


@pytest.mark.parametrize("drop", [False, True], ids=["NaN", "no row"])
def test_a_missing_point_keeps_its_place_and_costs_only_its_own_error(drop):
    results = tsa.AutoReg(Y[:N], 1, seasonal=True).fit()
    model = tsa.AutoReg(Y, 1, seasonal=True)
    filled = Y.mask(MONTHS[N + 3] == MONTHS, model.predict(results.params))
    errors = (Y - tsa.AutoReg(filled, 1, seasonal=True).predict(results.params))[N:]
    later = Y[N:].mask(MONTHS[N:] == MONTHS[N + 3])
    expected = ljung_box().score(errors.where(later.notna()))
    assert ljung_box().fit(results).score(later.dropna() if drop else later) == pytest.approx(
        expected
    )


def test_working_days_follow_over_a_weekend_but_not_over_a_gap():
    y = Y.set_axis(pd.bdate_range("2024-01-05", periods=N + H))  # the training ends on a Friday
    results = tsa.AutoReg(y[:N], 1).fit()
    test = ljung_box().fit(results)
    assert test.score(y[N:]) == pvalue_of(results.apply(y).resid[-H:])
    with pytest.warns(skp.DiagnosticWarning, match="model="):
        test.score(y[N + 1 :])


def test_a_missing_last_training_value_does_not_lose_the_model():
    y = Y.mask(MONTHS[N - 1] == MONTHS)
    results = tsa.ARIMA(y[:N], order=(1, 0, 0)).fit()
    assert ljung_box().fit(results).score(y[N:]) == pvalue_of(results.apply(y).resid[N:])


def test_columns_with_other_names_are_refused():
    with pytest.raises(ValueError, match=r"regressors \['a'\] are not among"):
        ljung_box().fit(arima(N).fit()).score(Y[N:], exog=X.rename(columns={"a": "A"}))
    with pytest.raises(ValueError, match=r"variables \['c'\] are not among"):
        ljung_box().fit(tsa.VAR(TWO[:N]).fit(1)).score(TWO[N:].rename(columns={"c": "C"}))


def test_a_formula_with_a_transformed_response_wants_values_on_its_scale():
    table = X.assign(y=Y)
    results = sm.OLS.from_formula("np.log(y) ~ b", table[:N]).fit()
    test = ljung_box().fit(results)
    logs = np.log(Y[N:])
    assert test.score(logs, exog=table[N:]) == pvalue_of(logs - results.predict(table[N:]))
    with pytest.raises(ValueError, match="on that scale"):
        test.score(Y[N:], exog=table[N:])


def test_rows_from_a_shuffled_split_are_refused():
    test = ljung_box().fit(Y[::2], model=LinearRegression().fit(X[::2], Y[::2]), exog=X[::2])
    with pytest.raises(ValueError, match="must come later"):
        test.score(Y[1::2], exog=X[1::2])


def test_a_seasonal_coefficient_is_allowed_for_at_its_own_lag():
    test = quick()
    test.fit(tsa.ARIMA(Y[:N], order=(1, 0, 0), seasonal_order=(1, 0, 0, 12)).fit())
    assert test._result.estimation_error.lags == (1, 12)


class Last(BaseForecaster):
    """Forecasts the last value of its fit, and of its updates if it heeds them."""

    _tags = {"requires-fh-in-fit": False, "capability:exogenous": False}  # noqa: RUF012

    def __init__(self, heeds=True):
        self.heeds = heeds
        super().__init__()

    def _fit(self, y, X, fh):
        self.last_ = y.iloc[-1]

    def _update(self, y, X=None, update_params=True):
        if self.heeds:
            self.last_ = y.iloc[-1]

    def _predict(self, fh, X):
        return pd.Series(self.last_, fh.to_absolute_index(self.cutoff), name="y")


def test_an_unknown_forecaster_is_updated_only_if_that_has_an_effect():
    expected = pvalue_of(Y.diff()[20:40])
    assert ljung_box().fit(Y[:20], model=Last().fit(Y[:20])).score(Y[20:40]) == expected
    test = ljung_box().fit(Y[:20], model=Last(heeds=False).fit(Y[:20]))
    with pytest.warns(skp.DiagnosticWarning, match="refitted before each"):
        assert test.score(Y[20:40]) == expected


def test_a_direct_reduction_for_a_later_step_is_not_taken_for_one_step_ahead():
    direct = make_reduction(LinearRegression(), "direct", window_length=1)
    test = ljung_box().fit(Y[:20], model=direct.clone().fit(Y[:20], fh=[3]))
    forecasts = [direct.clone().fit(Y[:t], fh=[1]).predict().iloc[0] for t in range(20, 30)]
    with pytest.warns(skp.DiagnosticWarning, match="not fitted to forecast one step ahead"):
        assert test.score(Y[20:30]) == pvalue_of(Y[20:30] - forecasts)


def test_a_series_that_starts_at_the_last_training_point_is_not_held_out():
    y = series(160, ar=[0.7])
    test = quick().fit(y[:100], model=AutoREG(1).fit(y[:100]))
    with pytest.warns(UserWarning, match="not the training series and"):
        assert test.score(y[99:]) == quick().score(y[99:])
