"""The gate for scikit-learn's searches."""

import re
from functools import partial
from typing import Any

import numpy as np

from .._checks import between
from .._exceptions import NoAdequateModelError
from .portmanteau import PortmanteauTest


def _held_out_pvalue(test: PortmanteauTest, estimator: Any, X: Any, y: Any) -> float:
    errors = y - np.reshape(estimator.predict(X), np.shape(y))
    return test.score(errors)


def portmanteau_scorer(test: PortmanteauTest | None = None) -> Any:
    """Make a scikit-learn scorer: the p-value of a regressor's errors on a held-out fold.

    The rows of a fold must be consecutive in time, as with ``TimeSeriesSplit``, and each
    prediction one step ahead. Use it beside an accuracy metric, with `refit_adequate`.

    Parameters
    ----------
    test : PortmanteauTest, optional
        By default ``PortmanteauTest()``.

    Returns
    -------
    callable
        ``scorer(estimator, X, y)``; higher is better.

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
    if not isinstance(test, PortmanteauTest | None):
        raise TypeError(f"test must be a PortmanteauTest; got {test!r}")
    test = PortmanteauTest() if test is None else test.clone()
    test._settings()
    return partial(_held_out_pvalue, test)


def _gate_name(results: dict[str, Any], metric: str, given: str | None) -> str:
    scorers = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    if metric not in scorers:
        raise ValueError(f"metric must be one of the scorers {scorers}; got {metric!r}")
    others = [name for name in scorers if name != metric and given in (None, name)]
    if len(others) > 1:
        others = [name for name in others if re.search("p_?val|portmanteau", name, re.I)]
    if len(others) != 1 or np.nanmin(results[f"mean_test_{others[0]}"], initial=0) < 0:
        raise ValueError(f"name the portmanteau_scorer among {scorers} with pvalue=...")
    return others[0]


def _combined(pvalues: Any) -> Any:
    """Combine folds by Stouffer's rule; later ones, trained on more data, weigh more."""
    from scipy.special import ndtr, ndtri

    weights = np.arange(1, len(pvalues) + 1)
    return ndtr(weights @ ndtri(np.clip(pvalues, 1e-300, 0.999)) / np.linalg.norm(weights))


def _best_adequate(metric: str, gate: str | None, threshold: float, results: Any) -> int:
    ending = f"_test_{_gate_name(results, metric, gate)}"
    folds = [results[key] for key in results if re.fullmatch(rf"split\d+{re.escape(ending)}", key)]
    pvalues, scores = _combined(np.array(folds, float)), np.asarray(results[f"mean_test_{metric}"])
    adequate = (pvalues > threshold) & np.isfinite(scores)
    if not adequate.any():
        closest = [f"  {results['params'][i]}: p = {pvalues[i]:.3g}" for i in np.argsort(-pvalues)]
        heading = f"None of the {len(pvalues)} candidates passed. Closest:"
        raise NoAdequateModelError("\n".join([heading, *closest[:5]]))
    return int(np.where(adequate, scores, -np.inf).argmax())


def refit_adequate(metric: str, *, pvalue: str | None = None, p_threshold: float = 0.05) -> Any:
    """Make a ``refit=`` rule that picks the best candidate among the adequate ones.

    The folds' p-values are combined into one. A candidate with a failed fold is out, and with
    no survivor the search raises `NoAdequateModelError`.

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
