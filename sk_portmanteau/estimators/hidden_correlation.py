"""Regression whose errors are correlated along one covariate."""

from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _checks as checks
from .._types import Array
from ..inference.resampling.monte_carlo import MonteCarlo
from .base import LoadsOlderVersions

if TYPE_CHECKING:
    from ..models.correlated_regression import Estimates
    from ..reporting.report import Report

_REPLICATES = 999
_MANY_ROWS = 10_000
_REPLICATES_FOR_MANY_ROWS = 199
_COLUMNS = "ols", "gls", "se_classical", "se_sandwich", "se_gls"


class HiddenCorrelationRegressor(LoadsOlderVersions, RegressorMixin, BaseEstimator):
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
        from ..inference.resampling.likelihood_ratio import simulate_ratio
        from ..models.correlated_regression import CorrelatedRegression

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

    def _store_estimates(self, estimates: "Estimates", names: list[str]) -> None:
        terms = ["intercept", *names] if self.fit_intercept else names
        self.results_ = pd.DataFrame({name: getattr(estimates, name) for name in _COLUMNS}, terms)
        self.coef_ = estimates.gls[-len(names) :]
        self.intercept_ = float(estimates.gls[0]) if self.fit_intercept else 0.0
        self.sigma2_ = estimates.variance

    def predict(self, X: Any) -> Array:
        """Return the fitted regression line."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_ + self.intercept_

    def _report(self) -> "Report":
        from ..reporting.report import Report

        check_is_fitted(self)
        if self.passed_:
            verdict = "Passed: no hidden"
            advice = {}
        else:
            verdict = "Rejected: there is hidden"
            advice = {"Next step": "Use gls with se_gls; se_classical misleads."}
        facts = {
            "Null": f"likelihood ratio {self.test_statistic_:.4g}, against "
            f"{self._replicates} permutations of the least-squares residuals",
            "Covariance": f"variance {self.sigma2_:.4g}, range {self.range_:.4g}, "
            f"nugget {self.nugget_:.3g}",
        }
        headline = f"{verdict} correlation along {self._covariate} (p = {self.pvalue_:.3g})."
        return Report(
            self.passed_, headline, facts, self.results_.reset_index(names="term"), advice
        )

    def summary(self) -> str:
        """Return the verdict, the covariance, and the estimates with their standard errors."""
        from ..reporting.summary import summary

        return summary(self._report())

    def to_dict(self) -> dict[str, Any]:
        """Return the same as strict JSON values."""
        from ..reporting.strict_json import document

        report = self._report()
        return document(
            self,
            passed=self.passed_,
            pvalue=self.pvalue_,
            test_statistic=self.test_statistic_,
            range=self.range_,
            nugget=self.nugget_,
            sigma2=self.sigma2_,
            verdict=report.headline,
            results=report.table.to_dict("records"),
            seed=self._seed,
        )
