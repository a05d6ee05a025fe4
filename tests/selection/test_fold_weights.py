"""How `refit_adequate` combines the p-values of folds."""

import numpy as np
import pytest
from scipy.stats import chi2
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from support import quick, series

from sk_portmanteau import NoAdequateModelError, portmanteau_scorer, refit_adequate


def combined(folds):
    """Return what the rule records for p-values by (fold, candidate)."""
    folds = np.asarray(folds, float).reshape(len(folds), -1)
    results = {f"split{i}_test_pvalue": row for i, row in enumerate(folds)}
    results["mean_test_pvalue"] = folds.mean(axis=0)
    results["mean_test_r2"] = np.zeros(folds.shape[1])
    results["params"] = [{}] * folds.shape[1]
    refit_adequate("r2", p_threshold=1e-300)(results)
    return results["combined_pvalue"]


@pytest.mark.parametrize("n_folds", [1, 3, 10])
def test_the_combined_pvalue_is_uniform_when_estimates_inflate_each_fold(n_folds):
    # Fold i's statistic is a chi-square of two degrees of freedom, times 1 + 1 / (2 i).
    inflation = 1 + 0.5 / np.arange(1, n_folds + 1)[:, None]
    statistics = inflation * np.random.default_rng(1).chisquare(2, (n_folds, 40_000))
    pvalues = combined(chi2.sf(statistics, 2))
    for level in (0.01, 0.05, 0.5):
        assert (pvalues <= level).mean() == pytest.approx(level, rel=0.15)


@pytest.mark.parametrize(
    "folds",
    [
        [0.001, 0.001, 0.9, 0.9, 0.9],
        [0.9, 0.9, 0.9, 0.9, 0.001],
        [0.001, *[0.6] * 9],
        [0.001, 0.001, *[0.9] * 18],
        [0.1] * 5,
    ],
)
def test_much_evidence_in_a_few_folds_or_a_little_in_all_rejects(folds):
    assert combined(folds) < 0.05


def test_later_folds_weigh_more():
    assert combined([0.5, 0.5, 0.1, 0.1]) < combined([0.1, 0.1, 0.5, 0.5])


def test_the_search_keeps_the_pvalue_that_decided():
    y = series(400, ar=[0.2])

    def search(threshold):
        scoring = {"mse": "neg_mean_squared_error", "p": portmanteau_scorer(quick())}
        rule = refit_adequate("mse", p_threshold=threshold)
        grid = {"strategy": ["mean"]}
        found = GridSearchCV(
            DummyRegressor(), grid, scoring=scoring, refit=rule, cv=TimeSeriesSplit(3)
        )
        return found.fit(np.zeros((400, 1)), y)

    (pvalue,) = search(1e-9).cv_results_["combined_pvalue"]
    assert search(0.99 * pvalue).best_index_ == 0
    with pytest.raises(NoAdequateModelError, match=f"p = {pvalue:.3g}"):
        search(1.01 * pvalue)
