"""The gate for scikit-learn's searches."""

import re
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import between
from .._core.estimator import Composes
from .._core.exceptions import DiagnosticWarning, NoAdequateModelError, UntestableError
from .._core.types import Array
from ..inputs.frames import as_pandas, columns_like
from ..inputs.observations import matrix
from ..portmanteau.estimator import PortmanteauTest, checked_test

#: The p-value that counts neither for nor against a candidate when folds are combined.
_NEUTRAL = 0.5
#: Estimates from a training set as long as the fold enlarge the fold's statistic by about this
#: share. Chosen by simulation; it holds the level for a few lags, but not for ten.
_ESTIMATION_NOISE = 0.5
#: A p-value of exactly 0 or 1 would outweigh every other fold.
_PVALUE_RANGE = (1e-300, 0.999)
#: Leaves enough of the level for one fold of ten to reject with the smallest p-value, 0.001.
_STOUFFER_HANDICAP = 1.5
_CALIBRATION_DRAWS = 50_000
_LISTED_CANDIDATES = 5
NOT_A_METRIC = (
    "A test cannot be used as a forecasting metric, since errors several steps ahead are "
    "correlated even for a perfect model. To gate a search, call GatedSearchCV(forecaster, cv, "
    "param_grid, test=PortmanteauTest()); to judge a backtest, call "
    "BacktestValidator().fit(evaluate(forecaster, cv, y, return_data=True))."
)

#: scikit-learn turns a scorer's error into a score, so the error waits here for the refit rule.
_scoring_errors: list[Exception] = []


def _remember(error: Exception) -> None:
    """Keep one error; a mistake in the set-up takes the place of an untestable fold."""
    if not _scoring_errors or isinstance(_scoring_errors[0], UntestableError):
        _scoring_errors[:] = [error]


def _fold_errors(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    actual = as_pandas(y, "y")
    values = matrix(actual, "y")
    predictions = columns_like(as_pandas(estimator.predict(X), "the predictions"), actual)
    predicted = matrix(predictions, "the predictions")
    errors = values - predicted.reshape(values.shape)
    if sample_weight is not None:
        weights = matrix(as_pandas(sample_weight, "sample_weight"), "sample_weight")
        errors *= np.sqrt(np.where(weights > 0, weights, np.nan))
    return pd.DataFrame(errors, actual.index) if actual is y else errors


def _score(test: PortmanteauTest, errors: Any) -> float:
    if not test.tolerance:
        return test.score(errors)
    # Folds that each pass can still fail together, so ask about any that would count against.
    fitted = test.clone().set_params(p_threshold=_NEUTRAL).fit(errors)
    return max(fitted.pvalue_, _NEUTRAL) if fitted.passed_ else fitted.pvalue_


def _held_out_pvalue(
    test: PortmanteauTest, estimator: Any, X: Any, y: Any, sample_weight: Any = None
) -> float:
    """Score one fold. Scorers stored by version 0.1 name this function."""
    errors = _fold_errors(estimator, X, y, sample_weight)  # a failure here is the candidate's
    try:
        return _score(test, errors)
    except Exception as error:
        _remember(error)
        raise


class _Scorer:
    """What `portmanteau_scorer` returns."""

    def __init__(self, test: PortmanteauTest) -> None:
        self.test = test
        _scoring_errors.clear()

    def __call__(
        self,
        estimator: Any = None,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        **as_a_metric: Any,
    ) -> float:
        if as_a_metric or not hasattr(estimator, "predict"):
            # sktime turns a metric's error into a NaN, so the warning may be all that is seen.
            warnings.warn(NOT_A_METRIC, DiagnosticWarning, stacklevel=2)
            raise TypeError(NOT_A_METRIC)
        return _held_out_pvalue(self.test, estimator, X, y, sample_weight)

    def __reduce__(self) -> tuple[Any, ...]:
        # It is about to score elsewhere, so an error from here is not that search's.
        _scoring_errors.clear()
        return type(self), (self.test,)

    def __repr__(self) -> str:
        return f"portmanteau_scorer({self.test!r})"

    def _accept_sample_weight(self) -> bool:
        """Answer what scikit-learn asks of each scorer when a search is given weights."""
        return True


def is_test(scoring: Any) -> bool:
    """Whether something given as ``scoring`` is one of our tests, or a scorer made of one."""
    return isinstance(scoring, Composes | _Scorer)


def portmanteau_scorer(test: PortmanteauTest | None = None) -> Any:
    """Make a scikit-learn scorer: the p-value of a regressor's errors on a held-out fold.

    The rows of a fold must be consecutive in time, as with ``TimeSeriesSplit``, and each
    prediction one step ahead. Use it beside an accuracy metric, with `refit_adequate`.

    A fold whose removable share is within the test's ``tolerance`` scores at least 0.5, so that
    it does not count against the candidate. Errors are multiplied by the square root of any
    ``sample_weight``.

    Parameters
    ----------
    test : PortmanteauTest, optional
        By default ``PortmanteauTest()``.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``; higher is better.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sk_portmanteau import portmanteau_scorer
    >>> X = np.arange(100.0)[:, None]
    >>> y = np.sin(X[:, 0] / 5)
    >>> portmanteau_scorer()(LinearRegression().fit(X[:50], y[:50]), X[50:], y[50:]) < 0.05
    True
    """
    return _Scorer(checked_test(test))


def _by_fold(results: dict[str, Any], scorer: str) -> Array:
    """Return a scorer's scores, a row a fold and a column a candidate."""
    pattern = rf"split\d+_test_{re.escape(scorer)}"
    return np.array([results[key] for key in results if re.fullmatch(pattern, key)], float)


def _failed_fits(results: dict[str, Any], metric: str, gate: str) -> Array:
    """Mark the folds on which a candidate failed: each scorer then gets the ``error_score``."""
    pvalues = _by_fold(results, gate)
    scores = _by_fold(results, metric)
    if scores.shape != pvalues.shape:
        return np.zeros(pvalues.shape, bool)
    return (scores == pvalues) | (np.isnan(scores) & np.isnan(pvalues))


def _gate_name(results: dict[str, Any], metric: str, given: str | None) -> str:
    scorers = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    if metric not in scorers:
        raise ValueError(f"metric must be one of the scorers {scorers}; got {metric!r}")
    others = [name for name in scorers if name != metric and given in (None, name)]
    if len(others) > 1:
        others = [name for name in others if re.search("p_?val|portmanteau", name, re.I)]
    if len(others) == 1:
        scored = _by_fold(results, others[0])[~_failed_fits(results, metric, others[0])]
        # An error_score is one value; a metric that is no p-value strays with many.
        strays = np.unique(scored[(scored < 0) | (scored > 1)])
        if len(strays) == 0 or (len(strays) == 1 and scored.size > 1):
            return others[0]
    raise ValueError(f"name the portmanteau_scorer among {scorers} with pvalue=...")


def _check_the_test_ran(pvalues: Array, failed_fits: Array) -> None:
    """Raise the scorer's own error, unless it only says that some candidates are untestable."""
    error = _scoring_errors.pop() if _scoring_errors else None
    in_range = (pvalues >= 0) & (pvalues <= 1)
    unscored = ~failed_fits & (~in_range | ((pvalues == 0) & (error is not None)))
    if not unscored.any():
        return
    none_tested = (unscored | failed_fits).any(axis=0).all()
    if error is not None and (none_tested or not isinstance(error, UntestableError)):
        raise error
    if none_tested:
        raise ValueError(
            "the portmanteau_scorer raised an error for every candidate, in another process; "
            'give the search error_score="raise" to see it'
        )


def _smaller_of_two_rules(pvalues: Array, powers: Array) -> Array:
    """Look for a little evidence in every fold, and for much in a few.

    The first is Stouffer's rule, in which later folds, trained on more data, weigh more. The
    second is Simes': the count of p-values this small that chance gives, over the count seen.
    """
    from scipy.special import ndtr, ndtri

    counts = np.arange(1, len(pvalues) + 1)
    scores = ndtri(np.clip(pvalues ** powers[:, None], *_PVALUE_RANGE))
    everywhere = ndtr(counts @ scores / np.linalg.norm(counts))
    ordered = np.sort(pvalues, axis=0)
    somewhere = (sum(ordered**power for power in powers) / counts[:, None]).min(axis=0)
    return np.minimum(_STOUFFER_HANDICAP * everywhere, somewhere)


def _combined(pvalues: Array) -> Array:
    """Combine the folds (rows) of each candidate into one p-value.

    Even the true model's held-out errors are correlated, through the errors of its estimates.
    Fold i is trained on about i times its own length, so -log p is deflated by that share. The
    better of two rules is then referred to its own distribution.
    """
    powers = 1 / (1 + _ESTIMATION_NOISE / np.arange(1, len(pvalues) + 1))
    uniform = np.random.default_rng(0).random((len(pvalues), _CALIBRATION_DRAWS))
    null = _smaller_of_two_rules(uniform ** (1 / powers[:, None]), powers)
    levels = np.linspace(0, 1, 1001)  # below the first, the distribution is close to linear
    quantiles = np.r_[0, np.quantile(null, levels[1:])]
    return np.interp(_smaller_of_two_rules(pvalues, powers), quantiles, levels)


def _best_adequate(metric: str, gate: str | None, threshold: float, results: Any) -> int:
    """Choose the candidate. Rules stored by version 0.1 name this function."""
    gate = _gate_name(results, metric, gate)
    by_fold = _by_fold(results, gate)
    failed_fits = _failed_fits(results, metric, gate)
    _check_the_test_ran(by_fold, failed_fits)
    usable = ~failed_fits & (by_fold >= 0) & (by_fold <= 1)
    pvalues = _combined(np.where(usable, by_fold, np.nan))
    results["combined_pvalue"] = pvalues  # the search keeps this dict as its cv_results_
    scores = np.asarray(results[f"mean_test_{metric}"])
    adequate = (pvalues > threshold) & np.isfinite(scores)
    if adequate.any():
        return int(np.where(adequate, scores, -np.inf).argmax())
    lines = [f"None of the {len(pvalues)} candidates passed. Closest:"]
    for i in np.argsort(-pvalues)[:_LISTED_CANDIDATES]:
        how = "a fold failed" if np.isnan(pvalues[i]) else f"p = {pvalues[i]:.3g}"
        lines.append(f"  {results['params'][i]}: {how}")
    raise NoAdequateModelError("\n".join(lines))


def refit_adequate(metric: str, *, pvalue: str | None = None, p_threshold: float = 0.05) -> Any:
    """Make a ``refit=`` rule that picks the best candidate among the adequate ones.

    The folds' p-values are combined into one, which the search then holds in
    ``cv_results_["combined_pvalue"]``. It is small if all folds show a little structure or a few
    show much, and allows for the errors of estimates from an expanding window, as
    ``TimeSeriesSplit`` gives. A candidate with a failed fold is out, and
    with no survivor the search raises `NoAdequateModelError`. If the test itself could not run,
    the search raises that error instead.

    Parameters
    ----------
    metric : str
        The key, in ``scoring``, of the score to maximize.
    pvalue : str, optional
        The key of the `portmanteau_scorer`, if there are more than two scorers.
    p_threshold : float, default=0.05
        The level of the gate. A scorer passes on only its p-value, not its test's threshold.

    Returns
    -------
    callable
        For ``GridSearchCV(refit=...)``.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> from sk_portmanteau import portmanteau_scorer, refit_adequate
    >>> from sk_portmanteau.simulation import simulate_varima
    >>> y = simulate_varima(400, ar=[0.7], random_state=0)
    >>> scoring = {"r2": "r2", "pvalue": portmanteau_scorer()}
    >>> search = GridSearchCV(
    ...     Ridge(), {"alpha": [1e5, 1]}, scoring=scoring, refit=refit_adequate("r2"),
    ...     cv=TimeSeriesSplit(3),
    ... )
    >>> search.fit(y[:-1, None], y[1:]).best_params_
    {'alpha': 1}
    """
    return partial(_best_adequate, metric, pvalue, between("p_threshold", p_threshold, 0, 1))
