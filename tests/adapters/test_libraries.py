"""Fitted results of statsmodels, pmdarima and arch, against the libraries' own definitions."""

import numpy as np
import pandas as pd
import pmdarima
import pytest
import statsmodels.api as sm
from adapters.helpers import limiting_test, notes_of, residuals_of
from arch import arch_model
from arch.univariate import FIGARCH, HARCH, ConstantMean, EWMAVariance
from hypothesis import given
from hypothesis import strategies as st
from pmdarima.pipeline import Pipeline
from pmdarima.preprocessing import BoxCoxEndogTransformer, FourierFeaturizer
from statsmodels.tsa.forecasting.theta import ThetaModel, ThetaModelResults
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from support import fitted_model, quick, series

from sk_portmanteau import DiagnosticWarning, PortmanteauTest
from sk_portmanteau.adapters.libraries.regression import own_lags

pytestmark = pytest.mark.filterwarnings("ignore", "error::sk_portmanteau.DiagnosticWarning")
Y = series(100, ar=[0.6], mean=20)
MONTHS = pd.period_range("2010-01", periods=100, freq="M")
X = sm.add_constant(pd.DataFrame({"x": series(100, seed=1), "lag": Y.shift(fill_value=20)}))
WEIGHTS = np.linspace(1, 9, 100)
COVARIANCE = 0.5 ** np.abs(np.subtract.outer(range(100), range(100)))
GENERALIZED = {
    "WLS": lambda y, X: sm.WLS(y, X, WEIGHTS).fit(),
    "GLS diagonal": lambda y, X: sm.GLS(y, X, 1 / WEIGHTS).fit(),
    "GLS": lambda y, X: sm.GLS(y, X, COVARIANCE).fit(),
    "GLSAR": lambda y, X: sm.GLSAR(y, X, 2).iterative_fit(4),
    "GLSAR given": lambda y, X: sm.GLSAR(y, X, [0.9]).fit(),
}


@pytest.mark.parametrize("name", GENERALIZED)
def test_a_generalized_regression_is_whitened_simulated_and_refitted(name):
    fit = GENERALIZED[name]
    results = fit(Y, X)
    model = fitted_model(results)
    np.testing.assert_allclose(model.residuals[:, 0], results.wresid, atol=1e-9)
    assert model.model_df == (3 if name == "GLSAR" else 1)

    shocks = np.random.default_rng(0).normal(size=model.residuals.shape)
    y = pd.Series(model.simulate(shocks[None])[0, :, 0])
    design = X.assign(lag=y.shift(fill_value=20))
    errors = (y - design @ results.params).to_numpy()
    np.testing.assert_allclose(results.model.whiten(errors), shocks[:, 0], atol=1e-9)
    refitted = model.replicate(shocks[None])[0, :, 0]
    np.testing.assert_allclose(refitted, fit(y, design).wresid, atol=1e-3)


def test_a_row_without_weight_is_a_gap():
    weights = np.where(np.arange(100) == 50, 0, WEIGHTS)
    errors = quick(n_replicates=19).fit(sm.WLS(Y, X, weights).fit()).residuals_
    assert errors.index[errors.isna()].tolist() == [50]


def test_recursive_residuals_are_errors_of_fits_to_earlier_rows():
    errors = residuals_of(sm.RecursiveLS(Y, X).fit())
    earlier = sm.OLS(Y[:60], X[:60]).fit()
    row = X.iloc[60].to_numpy()
    inflation = np.sqrt(1 + row @ earlier.normalized_cov_params @ row)
    assert errors[60] == pytest.approx((Y[60] - row @ earlier.params) / inflation)
    assert errors.index[0] == 3


@pytest.mark.parametrize("method", ["add", "mul"])
@pytest.mark.parametrize("use_mle", [False, True])
def test_theta_models_errors_are_those_of_its_own_forecast(method, use_mle):
    y = series(80, ma=[-0.5], d=1, drift=0.5, mean=90) + 4 * (np.arange(80) % 4)
    results = ThetaModel(y, period=4, method=method, use_test=False).fit(use_mle)
    slope, alpha = results.params
    season = np.resize(results._seasonal, 80)
    adjusted = (y - season if method == "add" else y / season).to_numpy()
    if use_mle:
        level = sm.tsa.SARIMAX(adjusted[:70], order=(0, 1, 1), trend="c")
        one_step = level.filter([slope, alpha - 1, results.sigma2]).forecast() - slope
    else:
        level = sm.tsa.SimpleExpSmoothing(adjusted[:70], "known", adjusted[0])
        one_step = level.fit(alpha, optimized=False).forecast()
    shorter = ThetaModel(y[:70], period=4, method=method)
    past = ThetaModelResults(slope, alpha, None, one_step, season[:4], use_mle, shorter)
    error = y[70] - past.forecast().iloc[0]
    error /= 1 if method == "add" else season[70]
    error /= np.sqrt(results.sigma2) if use_mle else 1
    assert quick(n_replicates=19).fit(results).residuals_[70] == pytest.approx(error)


@pytest.mark.parametrize(
    ("model", "options"),
    [(sm.tsa.AutoReg, {"lags": 1}), (sm.tsa.ExponentialSmoothing, {}), (sm.tsa.ARIMA, {})],
)
def test_stl_forecast_is_rolled_because_its_season_looks_ahead(model, options):
    def fit(y):
        return sm.tsa.STLForecast(y, model, model_kwargs=options, period=4, robust=True).fit()

    y = Y[:21].set_axis(MONTHS[:21].to_timestamp())
    test = PortmanteauTest("ljung_box", "asymptotic", sp=1).fit(fit(y))
    assert "has seen later values" in notes_of(test)
    expected = y.iloc[20] - fit(y[:20]).forecast().iloc[0]
    assert test.residuals_[y.index[20]] == pytest.approx(expected, abs=1e-4)


def test_a_pmdarima_pipeline_is_tested_on_the_scale_of_its_arima():
    steps = [("log", BoxCoxEndogTransformer(0)), ("waves", FourierFeaturizer(12, 1))]
    pipeline = Pipeline([*steps, ("arima", pmdarima.ARIMA((1, 0, 0)))]).fit(Y)
    test = limiting_test(Y, pipeline)
    errors = np.log(Y) - np.log(pipeline.predict_in_sample())
    spread = np.sqrt(pipeline.steps_[-1][1].params()["sigma2"])
    np.testing.assert_allclose(test.residuals_[1:], errors[1:] / spread, atol=1e-6)
    assert test.model_df_ == 1


def test_dates_survive_an_update_and_can_come_from_y():
    y = Y.set_axis(MONTHS)
    updated = pmdarima.ARIMA((1, 0, 0)).fit(y[:-1]).update(y[-1:])
    assert residuals_of(updated).index.equals(MONTHS)
    assert residuals_of(y, sm.tsa.AutoReg(y.to_numpy(), 2).fit()).index.equals(MONTHS[2:])


def test_low_memory_results_give_the_same_errors():
    model = sm.tsa.SARIMAX(Y, order=(1, 1, 0))
    low, usual = (model.fit(disp=False, low_memory=flag) for flag in (True, False))
    np.testing.assert_allclose(residuals_of(low), residuals_of(usual), atol=1e-3)


@pytest.mark.parametrize("scale", [1, 1000])
def test_append_keeps_the_estimation_sample_in_any_units(scale):
    y = scale * Y.to_numpy()
    results = sm.tsa.ARIMA(y[:97], order=(1, 0, 1)).fit().append(y[97:])
    assert fitted_model(results).n_fit == 97


def test_parameters_applied_to_other_data_are_not_refitted():
    results = sm.tsa.ARIMA(Y, order=(1, 0, 0)).fit().apply(series(100, 3, ar=[0.6], mean=20))
    with pytest.warns(DiagnosticWarning, match="not estimated on these data"):
        assert limiting_test(results).model_df_ == 0


@pytest.mark.parametrize("rank", [1, 2])
def test_a_vecm_has_the_degrees_of_freedom_of_statsmodels_own_test(rank):
    y = series(120, d=1).to_numpy()[:, None] + np.random.default_rng(0).normal(size=(120, 3))
    results = sm.tsa.VECM(y, k_ar_diff=2, coint_rank=rank).fit()
    ours = PortmanteauTest("hosking", "asymptotic", lags=10).fit(results)
    assert ours.results_.df.iloc[0] == pytest.approx(results.test_whiteness(10).df)


@pytest.mark.parametrize("initialization", ["estimated", "concentrated", "heuristic"])
def test_initial_states_are_not_dynamic_parameters(initialization):
    model = ExponentialSmoothing(Y, True, seasonal=4, initialization_method=initialization)
    assert fitted_model(model.fit(disp=False, maxiter=3)).model_df == 3


@pytest.mark.parametrize(
    ("volatility", "terms"),
    [(HARCH([1, 5, 10]), 3), (FIGARCH(1, 1, truncation=20), 3), (EWMAVariance(), 0)],
)
def test_the_variance_equations_terms_are_its_fitted_ones(volatility, terms):
    model = fitted_model(ConstantMean(Y, volatility=volatility).fit(disp="off"))
    assert (model.arch_terms, model.model_df) == (terms, 0)


def test_the_mean_of_a_volatility_model_counts_its_lagged_terms():
    model = fitted_model(arch_model(Y, mean="HAR", lags=[1, 5], vol="EGARCH", o=1).fit(disp="off"))
    assert (model.arch_terms, model.model_df) == (2, 2)


@given(st.integers(0, 99), st.integers(1, 12), st.booleans(), st.floats(-5, 5))
def test_own_lags_are_found_after_rows_were_dropped(seed, lag, labelled, offset):
    rng = np.random.default_rng(seed)
    y = pd.Series(rng.normal(size=200)).mask(np.isin(range(200), rng.choice(200, 3)))
    table = pd.DataFrame({"y": y, "x": rng.normal(size=200), "lag": 3 * y.shift(lag) + offset})
    table = table.dropna()
    positions = table.index.to_numpy() - table.index[0] if labelled else None
    (own,) = own_lags(table[["x", "lag"]].to_numpy(), table.y.to_numpy(), positions)
    assert (own.lag, own.column) == (lag, 1)
    linked = own.sources >= 0
    assert linked.mean() > 0.5
    assert (table.index[linked] - table.index[own.sources[linked]] == lag).all()


@given(st.integers(0, 999), st.sampled_from([0.1, 0.5, 3.0]))
def test_unrelated_counts_are_not_taken_for_own_lags(seed, rate):
    counts = np.random.default_rng(seed).poisson(rate, (80, 4)).astype(float)
    assert own_lags(counts[:, 1:], counts[:, 0]) == []


def test_replicates_regenerate_lags_around_a_dropped_row():
    y = Y.mask(Y.index == 50)

    def fit(y):
        return sm.OLS(y, sm.add_constant(y.shift()), missing="drop").fit()

    results = fit(y)
    model = fitted_model(results).parts[0]
    shocks = np.random.default_rng(0).normal(size=model.residuals.shape)
    simulated = y.copy()
    simulated[results.resid.index] = model.simulate(shocks[None])[0, :, 0]
    errors = simulated - results.params.iloc[0] - results.params.iloc[1] * simulated.shift()
    np.testing.assert_allclose(errors.dropna(), shocks[:, 0])
    np.testing.assert_allclose(model.replicate(shocks[None])[0, :, 0], fit(simulated).resid)


def test_a_fit_that_stopped_early_is_blamed_in_the_verdict():
    model = sm.tsa.SARIMAX(Y - 20, order=(1, 0, 0))
    stopped = quick().fit(model.fit([-0.5, 3.0], maxiter=0, disp=False))
    assert not stopped.passed_
    assert "did not converge" in stopped.summary()
    assert "maxiter" in stopped.summary()
    assert "converge" not in quick().fit(model.fit(disp=False)).summary()


@pytest.mark.parametrize(
    "model",
    [
        lambda y: sm.tsa.ARIMA(y, order=(0, 1, 1)).fit(),
        lambda y: sm.tsa.UnobservedComponents(y, "llevel").fit(disp=False),
    ],
    ids=["compiled", "library"],
)
def test_rescaling_is_advised_only_if_the_fit_suffered(model):
    y = series(80, ma=[-0.6], d=1, mean=50)
    assert "scale" not in limiting_test(model(30 * y)).summary()
    with pytest.warns(DiagnosticWarning, match="dividing it by 10"):
        limiting_test(model(1e4 * y))


def test_a_refusal_says_what_does_work():
    with pytest.raises(ValueError, match=r"QuantReg are not supported.*CustomModel"):
        limiting_test(sm.QuantReg(Y, X).fit())
    with pytest.raises(ValueError, match="has not been fitted"):
        limiting_test(sm.OLS(Y, X))
    with pytest.raises(ValueError, match="not fitted"):
        limiting_test(pmdarima.ARIMA((1, 0, 0)))
