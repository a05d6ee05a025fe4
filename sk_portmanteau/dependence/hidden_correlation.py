"""Regression whose errors are correlated along one covariate, and its likelihood-ratio test.

The test's null lies on a boundary and has no range, so no chi-square law holds. The ratio is
maximized over one grid for the data and for permuted residuals alike.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core import checks
from .._core.estimator import LoadsOlderVersions
from .._core.monte_carlo import Chunk, MonteCarlo, Sampler, Simulation, simulate
from .._core.pickles import public
from .._core.types import Array
from ..models.correlated_regression import (
    INDEPENDENT,
    CorrelatedRegression,
    Correlation,
    Estimates,
    ExponentialGls,
)
from ..portmanteau.innovations import innovations
from ..reporting.rendering import Summaries
from ..reporting.report import WHAT_TO_TRY, Listing, Report

_REPLICATES = 999
_MANY_ROWS = 10_000
_REPLICATES_FOR_MANY_ROWS = 199
_COLUMNS = "ols", "gls", "se_classical", "se_sandwich", "se_gls"

#: Each chunk whitens the design again, so chunks are made this many times as large as usual.
_CHUNK_FACTOR = 8


@public
class HiddenCorrelationRegressor(Summaries, LoadsOlderVersions, RegressorMixin, BaseEstimator):
    """Generalized least squares with exponential covariance along one covariate.

    Errors a distance h apart have correlation ``(1 - nugget) * exp(-h / range)``. Both are
    estimated by maximum likelihood, in time linear in the number of rows. `predict` gives the
    regression line, and `score` is R², as for any regressor.

    Parameters
    ----------
    order_by : int or str, default=0
        The position or name of the covariate.
    correlation_range, nugget : float, optional
        Fix that parameter instead of estimating it.
    fit_intercept : bool, default=True
        Whether the regression has a constant.
    n_replicates : int, optional
        Permutations for the likelihood-ratio test: 999 up to 10,000 rows, then 199.
    p_threshold, random_state
        As in `PortmanteauTest`.

    Attributes
    ----------
    coef_, intercept_
        The GLS estimates.
    range_, nugget_, sigma2_ : float
        The covariance. The range means nothing when the nugget is near one.
    results_ : DataFrame
        For each term, the ``ols`` and ``gls`` estimates and three standard errors:
        ``se_classical`` (OLS, assuming independence), ``se_sandwich`` (OLS, under the fitted
        covariance) and ``se_gls``.
    test_statistic_, pvalue_, passed_
        The likelihood-ratio test; passing means that no hidden correlation was found.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_portmanteau import HiddenCorrelationRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 30, (300, 2))
    >>> y = X[:, 1] + np.sin(X[:, 0]) + 0.3 * rng.standard_normal(300)
    >>> model = HiddenCorrelationRegressor(order_by=0).fit(X, y)
    >>> model.passed_, round(float(model.coef_[1]), 1)
    (False, 1.0)
    """

    def __init__(
        self,
        order_by: int | str = 0,
        *,
        correlation_range: float | None = None,
        nugget: float | None = None,
        fit_intercept: bool = True,
        n_replicates: int | None = None,
        p_threshold: float = 0.05,
        random_state: Any = 0,
    ) -> None:
        self.order_by = order_by
        self.correlation_range = correlation_range
        self.nugget = nugget
        self.fit_intercept = fit_intercept
        self.n_replicates = n_replicates
        self.p_threshold = p_threshold
        self.random_state = random_state

    def _check_covariance(self) -> None:
        if self.correlation_range is not None:
            checks.between("correlation_range", self.correlation_range, 0, np.inf)
        is_share = isinstance(self.nugget, Real) and 0 <= self.nugget <= 1
        if not (is_share or self.nugget is None):
            raise ValueError(f"nugget must be a share from 0 to 1; got {self.nugget!r}")

    def _covariate_position(self, names: list[str]) -> int:
        for position, name in enumerate(names):
            if self.order_by in (position, position - len(names), name):
                return position
        raise ValueError(f"order_by must be a position or one of {names}; got {self.order_by!r}")

    def _monte_carlo(self, n_rows: int) -> MonteCarlo:
        n_replicates = self.n_replicates
        if n_replicates is None:
            n_replicates = _REPLICATES if n_rows <= _MANY_ROWS else _REPLICATES_FOR_MANY_ROWS
        return MonteCarlo(
            checks.replicates(n_replicates),
            checks.between("p_threshold", self.p_threshold, 0, 1),
            checks.seed(self.random_state),
        )

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate the regression and its covariance, and test for hidden correlation."""
        self._check_covariance()
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=3)
        names = list(getattr(self, "feature_names_in_", [f"x{i}" for i in range(X.shape[1])]))
        position = self._covariate_position(names)
        run = self._monte_carlo(len(y))

        regression = CorrelatedRegression(
            X,
            np.asarray(y, float),
            position,
            intercept=bool(self.fit_intercept),
            reach=self.correlation_range,
            nugget=self.nugget,
        )
        correlation = regression.fit_correlation()
        pvalue = 1.0
        if not regression.is_exact:
            pvalue = simulate_ratio(regression.model, regression.residuals, run).pvalue

        self._store_estimates(regression.estimates(correlation), names)
        self.range_ = correlation.reach
        self.nugget_ = correlation.nugget
        self.test_statistic_ = regression.likelihood_ratio(correlation)
        self.pvalue_ = pvalue
        self.passed_ = pvalue > run.threshold
        self._covariate = names[position]
        self._seed = run.seed
        self._replicates = run.n_replicates
        return self

    def _store_estimates(self, estimates: Estimates, names: list[str]) -> None:
        terms = ["intercept", *names] if self.fit_intercept else names
        self.results_ = pd.DataFrame({name: getattr(estimates, name) for name in _COLUMNS}, terms)
        self.coef_ = estimates.gls[-len(names) :]
        self.intercept_ = float(estimates.gls[0]) if self.fit_intercept else 0.0
        self.sigma2_ = estimates.variance

    def predict(self, X: Any) -> Array:
        """Return the fitted regression line."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_ + self.intercept_

    def _described(self) -> "_Description":
        check_is_fitted(self)
        numbers = {
            "test_statistic": self.test_statistic_,
            "range": self.range_,
            "nugget": self.nugget_,
            "sigma2": self.sigma2_,
        }
        table = self.results_.reset_index(names="term")
        return _Description(
            self.passed_,
            self.pvalue_,
            numbers,
            table,
            self._covariate,
            self._replicates,
            self._seed,
        )


@dataclass(frozen=True)
class _Description:
    passed: bool
    pvalue: float
    numbers: dict[str, float]
    table: pd.DataFrame
    covariate: str
    n_replicates: int
    seed: int

    def report(self) -> Report:
        verdict = "Passed: no hidden"
        advice = {}
        if not self.passed:
            verdict = "Rejected: there is hidden"
            advice[WHAT_TO_TRY] = (
                "Use the coefficients in the column gls, with the standard errors se_gls. Those in "
                "se_classical assume independent errors."
            )
        covariance = "variance {sigma2:.4g}, range {range:.4g}, nugget {nugget:.3g}"
        facts = {
            "Method": f"likelihood ratio {self.numbers['test_statistic']:.4g}, against "
            f"{self.n_replicates} permutations of the least-squares residuals",
            "Covariance": covariance.format(**self.numbers),
        }
        headline = f"{verdict} correlation along {self.covariate} (p = {self.pvalue:.3g})."
        return Report(self.passed, headline, facts, (Listing("Coefficients", self.table),), advice)

    def fields(self, report: Report) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "pvalue": self.pvalue,
            **self.numbers,
            "verdict": report.headline,
            "results": self.table.to_dict("records"),
            "seed": self.seed,
        }


@dataclass(frozen=True)
class _Ratios:
    model: ExponentialGls
    grid: list[Correlation]
    draw: Sampler

    def measure(self, targets: Array) -> Array:
        """Return a row for each column of residuals."""
        best = np.min([self.model.deviance(targets, point) for point in self.grid], axis=0)
        return (self.model.deviance(targets, INDEPENDENT) - best)[:, None]

    def __call__(self, replicates: range) -> Chunk:
        permuted = self.draw(replicates)[..., 0]
        return Chunk(self.measure(np.ascontiguousarray(permuted.T)))


def simulate_ratio(model: ExponentialGls, residuals: Array, run: MonteCarlo) -> Simulation:
    """Rank the ratio of least-squares residuals among those of their permutations."""
    n = len(residuals)
    permute = innovations("permutation", residuals[:, None]).draw
    job = _Ratios(model, model.grid(), Sampler(permute, n, run.seed))
    observed = job.measure(residuals[:, None])[0]
    return simulate(job, observed, max(n // _CHUNK_FACTOR, 1), run)
