"""The scorer and the refit rule inside scikit-learn's searches."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from support import quick, series

from sk_portmanteau import NoAdequateModelError, portmanteau_scorer, refit_adequate
from sk_portmanteau._core.exceptions import UntestableError

pytestmark = pytest.mark.filterwarnings("ignore")
VALUES = series(400, ar=[0.7]).to_numpy()
X, Y = VALUES[:-1, None], VALUES[1:]


def search(alphas, test=None, **options):
    # This metric prefers the most shrunken model, which leaves the autocorrelation in.
    scoring = {"gate": portmanteau_scorer(test or quick()), "small": lambda m, X, y: m.alpha}
    rule = refit_adequate("small")
    cv = TimeSeriesSplit(3)
    return GridSearchCV(Ridge(), {"alpha": alphas}, scoring=scoring, refit=rule, cv=cv, **options)


@pytest.mark.parametrize("error_score", [np.nan, -np.inf, -1, 0, 0.9, 1e9])
def test_a_candidate_whose_fit_failed_is_out(error_score):
    fitted = search([-1, 0.1], error_score=error_score).fit(X, Y)
    assert fitted.best_params_ == {"alpha": 0.1}


def test_a_rejection_within_the_tolerance_does_not_gate():
    assert search([1, 1e5], quick(tolerance=0.8)).fit(X, Y).best_params_ == {"alpha": 1e5}
    assert search([1, 1e5], quick(tolerance=0.1)).fit(X, Y).best_params_ == {"alpha": 1}


def broken(residuals):
    raise ZeroDivisionError("in the statistic")


@pytest.mark.parametrize("error_score", [np.nan, 0, -np.inf])
def test_a_test_that_cannot_run_raises_its_own_error(error_score):
    with pytest.raises(ZeroDivisionError, match="in the statistic"):
        search([1, 2], quick(broken), error_score=error_score).fit(X, Y)
    with pytest.raises(ValueError, match="season"):
        search([1, 2], quick("seasonal"), error_score=error_score).fit(X, Y)


def test_folds_too_short_to_test_are_no_verdict():
    with pytest.raises(UntestableError, match="needs at least"):
        search([1, 2]).fit(X[:12], Y[:12])


def test_an_error_in_another_process_is_no_verdict_either():
    results = {"params": [{}], "mean_test_r2": [0.5], "mean_test_p": [np.nan]}
    results |= {"split0_test_r2": [0.5], "split0_test_p": [np.nan]}
    portmanteau_scorer()
    with pytest.raises(ValueError, match='error_score="raise"') as raised:
        refit_adequate("r2")(results)
    assert not isinstance(raised.value, NoAdequateModelError)


def test_sample_weights_standardize_the_errors():
    weights = np.linspace(1, 50, len(Y))
    model = LinearRegression().fit(X, Y)
    errors = (Y - model.predict(X)) * np.sqrt(weights)
    assert portmanteau_scorer(quick())(model, X, Y, weights) == quick().score(errors)
    scoring = {"r2": "r2", "pvalue": portmanteau_scorer(quick())}
    options = {"scoring": scoring, "refit": refit_adequate("r2"), "cv": TimeSeriesSplit(3)}
    fitted = GridSearchCV(Ridge(), {"alpha": [1e6, 1]}, **options).fit(X, Y, sample_weight=weights)
    assert fitted.best_params_ == {"alpha": 1}


def test_unsigned_counts_do_not_wrap():
    class Counts:
        def predict(self, X):
            return np.full(len(X), 5, np.uint8)

    y = np.random.default_rng(0).poisson(5, len(X))
    score = portmanteau_scorer(quick())(Counts(), X, y.astype(np.uint8))
    assert score == quick().score(y - 5.0)
