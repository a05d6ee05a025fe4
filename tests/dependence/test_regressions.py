"""PoincareTest, HiddenCorrelationRegressor and the scikit-learn gate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import kendalltau
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from support import quick, series

from sk_portmanteau import (
    DiagnosticWarning,
    HiddenCorrelationRegressor,
    NoAdequateModelError,
    PoincareTest,
    portmanteau_scorer,
    refit_adequate,
)
from sk_portmanteau.dependence.regressions import adapt_glm

RNG = np.random.default_rng(0)
X = pd.DataFrame({"depth": RNG.uniform(0, 30, 150).round(1), "load": RNG.standard_normal(150)})
DESIGN, DISTANCE = sm.add_constant(X), np.abs(X[["depth"]].to_numpy() - X["depth"].to_numpy())
NOISE = RNG.standard_normal(150)


def correlation(reach, nugget):
    return (1 - nugget) * np.exp(-DISTANCE / reach) + nugget * np.eye(150)


PLAIN, HIDDEN = X["load"] + NOISE, X["load"] + np.linalg.cholesky(correlation(3, 0.2)) @ NOISE


def test_the_asymptotic_test_is_scipys_on_the_sorted_residuals():
    ordered = NOISE[np.argsort(X["depth"].to_numpy(), kind="stable")]
    test = PoincareTest("keep", method="asymptotic").fit(NOISE, y=X["depth"])
    np.testing.assert_allclose(
        [test.test_statistic_, test.pvalue_], kendalltau(ordered[:-1], ordered[1:])
    )


def test_a_model_is_tested_along_each_covariate():
    ols = PoincareTest().fit(sm.OLS(HIDDEN, DESIGN).fit())
    sklearn = PoincareTest().fit(HIDDEN, model=LinearRegression().fit(X, HIDDEN), exog=X)
    pd.testing.assert_frame_equal(ols.results_, sklearn.results_)
    assert "the order of depth" in ols.summary()
    assert PoincareTest().fit(sm.OLS(PLAIN, DESIGN).fit()).passed_
    neighbours = KNeighborsRegressor(30).fit(X, NOISE)
    assert PoincareTest(n_replicates=39).fit(NOISE, model=neighbours, exog=X).passed_


def test_sorted_rows_pass_only_with_ties_shuffled():
    residuals, groups = np.sort(NOISE), np.arange(150) % 5
    assert PoincareTest().fit(residuals, groups).passed_
    with pytest.warns(DiagnosticWarning, match="sorted by the response"):
        assert not PoincareTest("keep").fit(residuals, groups).passed_


def test_ordering_by_the_response_warns():
    y = 5 * X["load"] + NOISE
    with pytest.warns(DiagnosticWarning, match="looks like the response"):
        PoincareTest().fit(sm.OLS(y, DESIGN).fit().resid, y=y)


@pytest.mark.parametrize("name", ["Binomial", "Poisson", "Gamma", "Gaussian"])
def test_glm_replicates_are_statsmodels_fits(name):
    family = getattr(sm.families, name)(*[sm.families.links.Log()] * (name == "Gamma"))
    y = {"Binomial": PLAIN > 0, "Poisson": np.exp(PLAIN / 2).round()}.get(name, np.exp(PLAIN / 2))
    model = adapt_glm(sm.GLM(y.astype(float), DESIGN, family).fit())
    drawn = model.draw(np.random.default_rng(0), 2)
    expected = sm.GLM(drawn[1], DESIGN, family).fit().resid_deviance
    np.testing.assert_allclose(model.replicate(drawn)[1, :, 0], expected, atol=1e-4)


def test_estimates_and_errors_match_dense_algebra():
    model = HiddenCorrelationRegressor("depth").fit(X, HIDDEN)
    sigma, table = correlation(model.range_, model.nugget_), model.results_
    gls, ols = sm.GLS(HIDDEN, DESIGN, sigma).fit(), sm.OLS(HIDDEN, DESIGN).fit()
    np.testing.assert_allclose(np.r_[model.intercept_, model.coef_], gls.params)
    np.testing.assert_allclose(
        table[["se_gls", "ols", "se_classical"]].T, [gls.bse, ols.params, ols.bse]
    )
    pseudo = np.linalg.pinv(DESIGN)
    np.testing.assert_allclose(
        table["se_sandwich"] ** 2, gls.scale * np.diag(pseudo @ sigma @ pseudo.T)
    )
    assert model.test_statistic_ == pytest.approx(2 * (gls.llf - ols.llf))
    for a, b in [(1.1, 1), (0.9, 1), (1, 1.1), (1, 0.9)]:
        assert (
            sm.GLS(HIDDEN, DESIGN, correlation(a * model.range_, b * model.nugget_)).fit().llf
            < gls.llf
        )
    assert model.summary().startswith("Rejected")
    assert HiddenCorrelationRegressor().fit(X, PLAIN).to_dict()["passed"]


def gated(alphas):
    y = series(400, ar=[0.7]).to_numpy()
    # This metric prefers the most shrunken model, which leaves the autocorrelation in.
    scoring = {"gate": portmanteau_scorer(quick()), "small": lambda model, X, y: model.alpha}
    options = {"scoring": scoring, "refit": refit_adequate("small"), "cv": TimeSeriesSplit(3)}
    return GridSearchCV(Ridge(), {"alpha": alphas}, **options).fit(y[:-1, None], y[1:])


def test_grid_search_picks_the_best_adequate_model():
    assert gated([0.1, 1, 1e5]).best_params_ == {"alpha": 1}
    with pytest.raises(NoAdequateModelError, match="alpha"):
        gated([1e4, 1e5])


def test_neighbours_that_alternate_are_rejected_too():
    zigzag = NOISE + 2 * (-1.0) ** np.arange(150)
    test = PoincareTest(n_replicates=99).fit(zigzag, y=np.arange(150))
    assert test.test_statistic_ < 0
    assert test.pvalue_ == 0.01


def test_the_ratio_is_ranked_among_those_of_permuted_residuals():
    y, n = PLAIN.to_numpy(), len(PLAIN)
    fixed = {"correlation_range": 3.0, "nugget": 0.9}
    model = HiddenCorrelationRegressor("depth", **fixed).fit(X, y)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation(3.0, 0.9)))
    residuals = sm.OLS(y, DESIGN).fit().resid.to_numpy()
    permuted = np.random.default_rng(1).permuted(np.tile(residuals, (4000, 1)), axis=1)
    targets = np.column_stack([residuals, permuted.T])
    plain = np.linalg.lstsq(DESIGN, targets)[1]
    correlated = np.linalg.lstsq(whiten @ DESIGN, whiten @ targets)[1]
    ratios = n * np.log(plain / correlated)
    assert model.pvalue_ == pytest.approx(np.mean(ratios >= ratios[0]), abs=0.04)


@pytest.mark.parametrize("weighting", ["trials", "var_weights"])
def test_glm_replicates_keep_the_weights(weighting):
    sizes = 1 + 10 * (np.arange(150) % 3)
    shares = np.random.default_rng(0).binomial(sizes, 1 / (1 + np.exp(-X["load"]))) / sizes

    def fit(shares):
        family = sm.families.Binomial()
        if weighting == "var_weights":
            return sm.GLM(shares, DESIGN, family, var_weights=sizes).fit()
        return sm.GLM(np.column_stack([shares, 1 - shares]) * sizes[:, None], DESIGN, family).fit()

    model = adapt_glm(fit(shares))
    drawn = model.draw(np.random.default_rng(1), 1)
    expected = fit(drawn[0]).resid_deviance
    np.testing.assert_allclose(model.replicate(drawn)[0, :, 0], expected, atol=1e-4)
