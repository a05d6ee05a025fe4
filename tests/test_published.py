"""Values printed in the papers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sktime.datasets import load_lynx
from statsmodels.formula.api import glm
from statsmodels.genmod.families import Binomial
from statsmodels.tsa.api import ARIMA, VAR
from support import AIRLINE, log_airline, published

from sk_portmanteau import ARFIMA, FractionalGaussianNoise, PoincareTest, PortmanteauTest
from sk_portmanteau.simulation import fit_stable


def table(statistic, lags, X, model=None):
    return PortmanteauTest(statistic, "asymptotic", lags=lags).fit(X, model=model).results_


def test_lynx():
    results = ARIMA(np.log(load_lynx()), order=(2, 0, 0)).fit()
    assert_allclose(
        table("gvtest", [5, 15, 30], results)["value"], [5.568, 21.837, 44.958], atol=0.01
    )


def test_airline():
    test = PortmanteauTest("ljung_box", "asymptotic", lags=24).fit(
        ARIMA(log_airline(), **AIRLINE).fit()
    )
    assert len(test.residuals_) == 131
    assert_allclose([test.test_statistic_, test.pvalue_], [23.914, 0.352], atol=0.01)


def test_exchange_rate():
    returns = np.log(published("cad_usd")["rate"]).diff().dropna()
    ours = table("gvtest", [5, 10, 30], returns)
    assert_allclose(ours["value"], [5.726436, 12.002784, 27.248101], atol=1e-6)
    assert_allclose(ours["pvalue"], [0.2302146, 0.1431200, 0.2396022], atol=1e-6)
    assert fit_stable(returns).alpha == pytest.approx(1.564, abs=0.005)


def test_intel():
    ours = table("gvtest", [10, 40], published("intel")["ret"])
    assert_allclose(ours["value"], [9.85822, 34.86373], atol=1e-5)


def test_crsp():
    results = ARIMA(published("crsp")["ret"], order=(5, 0, 0)).fit()
    test = PortmanteauTest("gvtest", lags=[10, 20, 30], innovations="stable").fit(results)
    assert_allclose(test.results_["value"], [4.838733, 18.807192, 34.519726], atol=0.01)
    # Three standard errors of the difference of two runs of 1,000 replicates.
    expected = np.array([0.061, 0.036, 0.019])
    assert (abs(test.results_["pvalue"] - expected) < 3 * np.sqrt(expected / 500)).all()
    assert fit_stable(results.resid).alpha == pytest.approx(1.650, abs=0.005)
    assert "alpha=1.6" in test.summary()


def test_canada():
    model = VAR(published("canada"))
    assert_allclose(table("box_pierce", 4, model.fit(1, trend="ct"))["value"], 96.77914, atol=1e-5)
    ours = table("gvtest", [4, 8, 12, 16], model.fit(3, trend="ct"))
    assert_allclose(ours["value"], [19.70053, 57.65003, 109.50000, 175.40899], atol=1e-5)


def test_west_german():
    results = VAR(np.log(published("west_german")).diff().dropna().to_numpy()).fit(2)
    ours = table(["gvtest", "hosking"], [5, 10, 15], results)
    assert_allclose(ours["pvalue"], [0.331, 0.495, 0.328, 0.298, 0.480, 0.346], atol=0.001)


def test_ibm_and_sp500():
    results = VAR(np.log1p(published("ibm_sp500")[["ibm", "sp"]])).fit(3)
    ours = table(["gvtest", "hosking"], [5, 10, 15], results)
    assert_allclose(ours["pvalue"], [0.104, 0.135, 0.204, 0.006, 0.061, 0.223], atol=0.001)


def test_nile_minima():
    y = published("nile_minima")["level"]
    model = FractionalGaussianNoise().fit(y)
    assert model.hurst_ == pytest.approx(0.8315, abs=2e-4)
    ours = table("gvtest", [5, 15, 30], y, model)
    assert_allclose(ours["value"], [0.8061659, 5.6961553, 16.4277997], atol=0.002)


def test_beveridge():
    y = published("beveridge_wheat")["price"]
    test = PortmanteauTest(["box_pierce", "gvtest"], "asymptotic", lags=[5, 20, 50], model_df=0)
    ours = test.fit(y, model=ARFIMA((2, 0)).fit(y)).results_["pvalue"]
    # Xiao (2016), Table 2.12.
    assert_allclose(ours, [0.3040, 0.0032, 0.0546, 0.4994, 0.0486, 0.0096], atol=0.002)


def test_the_births_correlation_comes_from_the_row_order():
    births = published("birth_weight")
    formula = "low ~ age + lwt + C(race) + smoke + I(ptl > 0) + ht + ui + C(ftv.clip(0, 2))"
    results = glm(formula, births, family=Binomial()).fit()
    with pytest.warns(UserWarning, match="sorted by the response"):
        kept = PoincareTest("keep", method="asymptotic").fit(results.resid_deviance, births["age"])
    assert kept.pvalue_ < 1e-6
    assert PoincareTest().fit(results.resid_deviance, births["age"]).passed_
    assert PoincareTest().fit(results).passed_
