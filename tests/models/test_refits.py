"""The compiled refits against the libraries they stand in for, replicate by replicate."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate import GARCH, ConstantMean, Normal
from statsmodels.tsa.api import ARIMA, SARIMAX, VAR, AutoReg, ETSModel, ExponentialSmoothing
from support import AIRLINE, fitted_model, log_airline, quick, series

from sk_portmanteau import PortmanteauTest
from sk_portmanteau.models.least_squares import LeastSquares

ARMA = series(120, ar=[0.6], ma=[0.3], mean=5)
EXOG = series(120, seed=1).to_frame("x")
RETURNS = ConstantMean(volatility=GARCH(o=1), distribution=Normal(seed=1)).simulate(
    [0.1, 0.1, 0.1, 0.1, 0.7], 600
)["data"]
SEASONS = {"seasonal_periods": 4}
QUARTERS = (50 + series(80, ma=[-0.5], d=1, drift=0.3) + np.tile([3, -1, -4, 2], 20)).rename("y")


def with_gaps(y):
    return y.mask(y.index.isin([30, 31, 77]))


MODELS = {
    "arma": lambda: ARIMA(ARMA, order=(1, 0, 1)).fit(),
    "trend and regressors": lambda: ARIMA(ARMA + 2 * EXOG.x, EXOG, (2, 0, 0), trend="ct").fit(),
    "drift": lambda: ARIMA(ARMA.cumsum(), order=(1, 1, 0), trend="t").fit(),
    "sarimax constant": lambda: SARIMAX(ARMA, order=(1, 0, 1), trend="c").fit(disp=False),
    "subset": lambda: ARIMA(series(120, ar=[0.3, 0, 0.2]), order=([1, 3], 0, [2])).fit(),
    "fixed": lambda: ARIMA(ARMA, order=(2, 0, 1)).fit_constrained({"ma.L1": 0.3}),
    "gaps": lambda: ARIMA(with_gaps(ARMA.cumsum() - 5 * ARMA.index), order=(1, 1, 1)).fit(),
    "burg": lambda: ARIMA(ARMA - 5, order=(2, 0, 0), trend="n").fit(method="burg"),
    "short seasonal": lambda: ARIMA(100 * log_airline()[:50], **AIRLINE).fit(),
    "seasonal ar": lambda: ARIMA(QUARTERS, None, (0, 1, 1), (1, 1, 0, 4)).fit(),
    "near unit root": lambda: ARIMA(series(120, ar=[0.98]), order=(1, 0, 0)).fit(),
    "ma at -1": lambda: ARIMA(series(120, seed=2), order=(0, 1, 1)).fit(),
    "autoreg": lambda: AutoReg(ARMA, [1, 3], "ct", True, EXOG, period=4).fit(),
    "var": lambda: VAR(series(ar=0.4 * np.eye(3)), series(seed=3)).fit(2, trend="ct"),
    "ets": lambda: ETSModel(QUARTERS, trend="add", seasonal="add", **SEASONS).fit(disp=False),
    "ets multiplicative": lambda: ETSModel(QUARTERS, "mul", "add", True, "mul", **SEASONS).fit(
        disp=False
    ),
    "holt-winters": lambda: ExponentialSmoothing(QUARTERS, "add", False, "add", **SEASONS).fit(),
    "simple smoothing": lambda: ExponentialSmoothing(series(ma=[-0.5], d=1)).fit(),
    "garch": lambda: arch_model(RETURNS).fit(disp="off"),
    "gjr, ar, t": lambda: arch_model(RETURNS, mean="AR", lags=2, o=1, dist="t").fit(disp="off"),
    "arx": lambda: arch_model(RETURNS, series(600).to_frame(), "ARX", 1).fit(disp="off"),
    "zero mean": lambda: arch_model(RETURNS, mean="Zero", vol="ARCH", p=2).fit(disp="off"),
}


@pytest.mark.parametrize("name", MODELS)
def test_replicates_match_the_librarys_at_low_and_high_lags(name):
    results = MODELS[name]()
    ours, theirs = (
        quick("gvtest", lags=[2, 12], n_replicates=20, refit=refit).fit(results)
        for refit in ("auto", "library")
    )
    assert "compiled" in ours.summary()
    assert "library" in theirs.summary()
    assert ours.n_failed_ == theirs.n_failed_ == 0
    gaps = np.abs(ours.null_distribution_ - theirs.null_distribution_)
    # The library's own search sometimes stops short, so a few replicates may differ.
    assert (np.median(gaps, axis=0) < 0.03 * theirs.null_distribution_.mean(axis=0)).all()


@pytest.mark.parametrize(
    "name", ["arma", "subset", "short seasonal", "gaps", "ets", "garch", "var"]
)
def test_the_observed_innovations_give_back_the_observed_residuals(name):
    model = fitted_model(MODELS[name]())
    again = model.replicate(np.nan_to_num(model.residuals)[None])[0]
    assert np.nanmax(np.abs(again - model.residuals)) < 0.05 * np.nanstd(model.residuals)


@pytest.mark.parametrize(
    ("options", "other"),
    [
        ({"order": (1, 0, 1)}, series(144, 5, ar=[0.4], ma=[0.5])),
        (AIRLINE, 100 * log_airline()[::-1].reset_index(drop=True)),
    ],
)
def test_estimates_match_statsmodels(options, other):
    start = 100 * log_airline() if options is AIRLINE else series(144, ar=[0.6], ma=[0.3])
    model = fitted_model(ARIMA(start, **options).fit())
    estimates = model.coefficients(model.estimate(model.prepare(other.to_numpy()[None, :, None])))
    expected = ARIMA(other, **options).fit().params.filter(regex=r"^(ar|ma)\.")
    np.testing.assert_allclose(np.ravel(estimates), expected, atol=2e-3)


@pytest.mark.parametrize("name", ["arma", "ets", "garch", "var", "autoreg"])
def test_results_ignore_chunks_and_workers(name, monkeypatch):
    results = MODELS[name]()
    whole = quick().fit(results)
    monkeypatch.setattr("sk_portmanteau._core.monte_carlo.CHUNK_CELLS", 2000)
    parts = quick(n_jobs=2).fit(results)
    assert parts.pvalue_ == whole.pvalue_
    np.testing.assert_allclose(parts.null_distribution_, whole.null_distribution_, rtol=1e-5)


@pytest.mark.parametrize(
    ("order", "seasonal", "passes"),
    [((0, 1, 1), 1, True), ((0, 1, 0), 1, False), ((0, 1, 1), 0, False)],
)
def test_the_airline_model_needs_both_terms(order, seasonal, passes):
    results = ARIMA(log_airline(), None, order, (0, 1, seasonal, 12)).fit()
    assert PortmanteauTest().fit(results).passed_ is passes
    assert PortmanteauTest("gvtest", "wild_mc").fit(results).passed_ is passes


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_least_squares_ignores_extreme_scales(unit):
    plain, scaled = (quick().fit(AutoReg(ARMA * u, 1, "n").fit()) for u in (1, unit))
    pd.testing.assert_frame_equal(plain.results_, scaled.results_)


def test_a_model_that_may_be_non_stationary_is_refitted_as_by_statsmodels():
    results = SARIMAX(ARMA - 5, order=(2, 0, 1), enforce_stationarity=False).fit(disp=False)
    other = series(120, 4, ar=[0.6], ma=[0.3]).to_numpy()[None, :, None]
    ours, theirs = (
        fitted_model(results, library=library).refit(other) for library in (False, True)
    )
    np.testing.assert_allclose(ours / ours.std(), theirs / theirs.std(), atol=0.02)


@pytest.mark.parametrize("offset", [0, 1e3, 1e9])
@pytest.mark.parametrize("lags", [[], [1, 2, 3], [2, 3, 7]])
@pytest.mark.parametrize("k", [1, 3])
def test_least_squares_is_accurate_however_badly_conditioned(k, lags, offset):
    walks = np.random.default_rng(0).standard_normal((4, 90, k)).cumsum(axis=1)
    fixed, ar = np.vander(np.arange(80.0), 2), np.zeros((len(lags), k, k))
    model = LeastSquares(walks[0] + offset, walks[0, 10:], np.array(lags), ar, fixed, 60)
    for walk, actual in zip(walks, model.refit(walks + offset), strict=True):
        design = np.hstack([fixed, *(walk[10 - lag : -lag] for lag in lags)])
        expected = walk[10:] - design @ np.linalg.lstsq(design[:60], walk[10:70])[0]
        np.testing.assert_allclose(actual, expected, atol=1e-8 + 1e-13 * offset)
