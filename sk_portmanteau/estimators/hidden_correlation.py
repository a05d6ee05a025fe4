"""Regression whose errors are correlated along one covariate."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _checks as checks
from .._types import Array
from ..inference.resampling.monte_carlo import MonteCarlo
from ..models.base import magnitude
from .base import LoadsOlderVersions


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

    def _checked(self, names: list[str], n: int) -> tuple[int, MonteCarlo]:
        """Return the position of the covariate, and the options of the test."""
        if self.correlation_range is not None:
            checks.between("correlation_range", self.correlation_range, 0, np.inf)
        if self.nugget is not None and not (
            isinstance(self.nugget, Real) and 0 <= self.nugget <= 1
        ):
            raise ValueError(f"nugget must be a share from 0 to 1; got {self.nugget!r}")
        places: dict[Any, int] = {
            key: i for i, name in enumerate(names) for key in (i, i - len(names), name)
        }
        if self.order_by not in places:
            raise ValueError(
                f"order_by must be a position or one of {names}; got {self.order_by!r}"
            )
        usual = 999 if n <= 10_000 else 199
        return places[self.order_by], MonteCarlo(
            checks.replicates(usual if self.n_replicates is None else self.n_replicates),
            checks.between("p_threshold", self.p_threshold, 0, 1),
            checks.seed(self.random_state),
        )

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate the regression and its covariance, and test for hidden correlation."""
        from ..inference.resampling.likelihood_ratio import simulate_ratio
        from ..models.exponential_covariance import ExponentialGls

        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=3)
        names = list(getattr(self, "feature_names_in_", [f"x{i}" for i in range(X.shape[1])]))
        place, run = self._checked(names, len(y))
        # Sorting ties by the response too makes the fit independent of the row order.
        order = np.lexsort((y, X[:, place]))
        unit, constant = float(magnitude(y)), int(self.fit_intercept)
        X, y = X[order], np.asarray(y, float)[order] / unit
        basis, back = _decomposed(X, bool(constant))
        model = ExponentialGls(np.diff(X[:, place], prepend=-np.inf), basis)
        n, rank = basis.shape
        residuals = y - basis @ (basis.T @ y)
        given = self.correlation_range, self.nugget
        reach, nugget, ratio, pvalue = model.grid(*given)[0][0], 1.0, 0.0, 1.0
        if residuals @ residuals > 1e-26 * n:  # an exact fit leaves nothing to correlate
            reach, nugget = model.fit(residuals, *given)
            fits = (model.deviance(residuals[:, None], reach, v)[0] for v in (1.0, nugget))
            ratio = max(float(np.subtract(*fits)), 0.0)
            pvalue = simulate_ratio(model, residuals, model.grid(*given), run).pvalue
        white = model.whiten(np.column_stack([basis, residuals]), reach, nugget)[0]
        inverse = np.linalg.inv(white[:, :-1].T @ white[:, :-1])
        shift = inverse @ (white[:, :-1].T @ white[:, -1])
        squares = float(((white[:, -1] - white[:, :-1] @ shift) ** 2).sum())
        covariances = {
            "se_classical": residuals @ residuals * np.eye(rank),
            "se_sandwich": squares * basis.T @ model.correlate(basis, reach, nugget),
            "se_gls": squares * inverse,
        }
        table = {"ols": back @ (basis.T @ y), "gls": back @ (basis.T @ y + shift)}
        for name, matrix in covariances.items():
            table[name] = np.sqrt(np.vecdot(back @ matrix, back) / max(n - rank, 1))
        self.results_ = pd.DataFrame(table, ["intercept"] * constant + names) * unit
        self.coef_ = table["gls"][constant:] * unit
        self.intercept_ = float(table["gls"][0] * unit) if constant else 0.0
        self.range_, self.nugget_, self.sigma2_ = reach, nugget, squares / n * unit * unit
        self.test_statistic_, self.pvalue_, self.passed_ = ratio, pvalue, pvalue > run.threshold
        self._covariate, self._seed, self._replicates = names[place], run.seed, run.n_replicates
        return self

    def predict(self, X: Any) -> Array:
        """Return the fitted regression line."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_ + self.intercept_

    def _report(self) -> Any:
        from ..reporting.report import Report

        check_is_fitted(self)
        verdict = "Passed: no hidden" if self.passed_ else "Rejected: there is hidden"
        return Report(
            self.passed_,
            f"{verdict} correlation along {self._covariate} (p = {self.pvalue_:.3g}).",
            {
                "Null": f"likelihood ratio {self.test_statistic_:.4g}, against "
                f"{self._replicates} permutations of the least-squares residuals",
                "Covariance": f"variance {self.sigma2_:.4g}, range {self.range_:.4g}, "
                f"nugget {self.nugget_:.3g}",
            },
            self.results_.reset_index(names="term"),
            {} if self.passed_ else {"Next step": "Use gls with se_gls; se_classical misleads."},
        )

    def summary(self) -> str:
        """Return the verdict, the covariance, and the estimates with their standard errors."""
        from ..reporting.html import summary

        return summary(self._report())

    def to_dict(self) -> dict[str, Any]:
        """Return the same as strict JSON values."""
        from ..reporting.strict_json import document

        report = self._report()
        own = "passed", "pvalue", "test_statistic", "range", "nugget", "sigma2"
        fields = {name: getattr(self, f"{name}_") for name in own}
        rows = report.table.to_dict("records")
        return document(self, **fields, verdict=report.headline, results=rows, seed=self._seed)


def _decomposed(X: Array, intercept: bool) -> tuple[Array, Array]:
    """Return an orthonormal basis of the design, and the map from its coefficients to X's."""
    centre = X.mean(axis=0) * intercept
    design = np.hstack([np.ones((len(X), int(intercept))), X - centre])
    units = magnitude(design)
    left, sizes, right = np.linalg.svd(design / units, full_matrices=False)
    kept = sizes > 1e-11 * sizes[0]
    back = right[kept].T / sizes[kept] / units[:, None]
    if intercept:
        back[0] -= centre @ back[1:]
    return np.ascontiguousarray(left[:, kept]), back
