"""The long-memory forecasters against dense Gaussian algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal, norm
from support import quick, series

from sk_portmanteau import ARFIMA, FractionalGaussianNoise, PortmanteauTest

Y = series(60, ar=[0.6], ma=[0.3], mean=4)


def covariance(model, n):
    """Integrate the spectrum, up to a constant."""
    if isinstance(model, FractionalGaussianNoise):
        h, power = np.arange(n), 2 * model.hurst_
        return toeplitz((h + 1.0) ** power - 2 * h**power + np.abs(h - 1.0) ** power)

    def smooth_part(w, lag):
        z = np.exp(-1j * w)
        arma = np.polyval(np.r_[1, model.ma_][::-1], z) / np.polyval(np.r_[1, -model.ar_][::-1], z)
        return abs(arma) ** 2 * np.sinc(w / 2 / np.pi) ** (-2 * model.d_) * np.cos(lag * w)

    weight = {"weight": "alg", "wvar": (-2 * model.d_, 0), "limit": 200}
    return toeplitz([quad(smooth_part, 0, np.pi, (lag,), **weight)[0] for lag in range(n)])


@pytest.mark.parametrize(
    "model", [ARFIMA(), ARFIMA((1, 1), d=0.2), FractionalGaussianNoise()], ids=str
)
def test_likelihood_forecasts_and_variances_are_exact(model):
    model, e = model.clone().fit(Y), (Y - Y.mean()).to_numpy()
    full = covariance(model, 64)
    full *= e @ np.linalg.solve(full[:60, :60], e) / 60
    past, cross = full[:60, :60], full[60:, :60]
    weights = np.linalg.solve(past, cross.T).T
    assert model.loglikelihood_ == pytest.approx(multivariate_normal(cov=past).logpdf(e), abs=1e-4)
    np.testing.assert_allclose(model.predict([1, 2, 3, 4]), Y.mean() + weights @ e, atol=1e-5)
    variances = np.diag(full[60:, 60:] - weights @ cross.T)
    np.testing.assert_allclose(model.predict_var([1, 2, 3, 4]).iloc[:, 0], variances, rtol=1e-5)


def test_the_estimate_maximizes_the_likelihood():
    best = ARFIMA((1, 0)).fit(Y)
    for d in best.d_ + np.array([-0.02, 0.02]):
        assert ARFIMA((1, 0), d=d).fit(Y).loglikelihood_ < best.loglikelihood_


def test_one_difference_and_no_memory_is_a_random_walk_with_drift():
    y = series(50, d=1, drift=1)
    model, steps, ahead = ARFIMA(d=0, differences=1).fit(y), y.diff(), np.array([1, 2, 5])
    np.testing.assert_allclose(model.predict(ahead), y.iloc[-1] + ahead * steps.mean())
    np.testing.assert_allclose(model.predict_var(ahead).iloc[:, 0], ahead * steps.var(ddof=0))
    np.testing.assert_allclose(model.predict([-1, 0]), y.iloc[-3:-1] + steps.mean())


def test_a_missing_ar_term_is_found():
    y = series(300, ar=[0.3, -0.6])
    assert (
        quick().score(y, model=ARFIMA().fit(y))
        <= 0.05
        < quick().score(y, model=ARFIMA((2, 0)).fit(y))
    )


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="d must be"):
        ARFIMA(d=0.7).fit(Y)
    with pytest.raises(ValueError, match="constant"):
        ARFIMA().fit(pd.Series(np.ones(30)))


def test_quantiles_are_the_normal_laws():
    model = ARFIMA().fit(Y)
    law = norm(model.predict([1, 3]), np.sqrt(model.predict_var([1, 3]).iloc[:, 0]))
    quantiles = model.predict_quantiles([1, 3], alpha=[0.1, 0.8])
    np.testing.assert_allclose(quantiles.T, [law.ppf(0.1), law.ppf(0.8)])


def test_points_added_without_a_refit_leave_the_earlier_residuals_alone():
    model = ARFIMA().fit(Y[:40])
    test = PortmanteauTest("ljung_box", "asymptotic")
    before = test.fit(Y[:40], model=model).residuals_
    shifted = Y + 3 * (Y.index >= 40)
    after = test.fit(shifted, model=model.update(shifted[40:], update_params=False)).residuals_
    pd.testing.assert_series_equal(after[:40], before)


def test_a_polars_frame_with_dates_gives_pandas_forecasts():
    pl = pytest.importorskip("polars")
    dated = Y.set_axis(pd.date_range("2020-01-01", periods=60, freq="D"))
    frame = pl.DataFrame({"date": dated.index.to_numpy(), "y": dated.to_numpy()})
    model = ARFIMA().fit(frame[:50].reverse()).update(frame[50:])
    np.testing.assert_allclose(np.ravel(model.predict([1, 2])), ARFIMA().fit(dated).predict([1, 2]))
