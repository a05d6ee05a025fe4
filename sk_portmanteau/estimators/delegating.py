"""What the two forecasters that wrap and diagnose another one share."""

import warnings
from typing import Any, Self

import numpy as np
from sktime.forecasting.base import BaseForecaster

from .._exceptions import InadequateModelError, InadequateModelWarning, UntestableError
from ..inputs.observations import extended
from .base import SktimeMixin
from .portmanteau import PortmanteauTest
from .validator import announce

_PANDAS = ["pd.DataFrame", "pd.Series", "pd-multiindex", "pd_multiindex_hier"]
COPIED_TAGS = [
    "capability:exogenous",
    "capability:insample",
    "capability:missing_values",
    "capability:non_contiguous_X",
    "capability:pred_int",
    "capability:pred_int:insample",
    "capability:categorical_in_X",
    "capability:unequal_length",
    "capability:update",
    "enforce_index_type",
    "requires-fh-in-fit",
    "X-y-must-have-same-index",
]


class Delegating(SktimeMixin, BaseForecaster):
    """Forecasts as the fitted forecaster in the attribute ``_inner_name`` does."""

    _tags = {  # noqa: RUF012
        "authors": "sk_portmanteau developers",
        "maintainers": "sk_portmanteau developers",
        # Panels and columns go whole to the inner forecaster, so one test sees them all.
        "capability:multivariate": True,
        "capability:pred_int": True,
        "requires-fh-in-fit": False,
        "y_inner_mtype": _PANDAS,
        "X_inner_mtype": _PANDAS,
    }
    _inner_name: str
    forecaster: Any
    test: Any

    def __post_init__(self) -> None:
        if isinstance(self.forecaster, BaseForecaster):
            self.clone_tags(self.forecaster, COPIED_TAGS)

    @property
    def _inner(self) -> Any:
        return getattr(self, self._inner_name)

    def _new_test(self) -> PortmanteauTest:
        """Check both components, before any time is spent on a fit."""
        if not isinstance(self.forecaster, BaseForecaster):
            raise TypeError(f"forecaster must be an sktime forecaster; got {self.forecaster!r}")
        if not isinstance(self.test, PortmanteauTest | None):
            raise TypeError(f"test must be a PortmanteauTest; got {self.test!r}")
        test = PortmanteauTest() if self.test is None else self.test.clone()
        test._settings()
        return test

    def _remember(self, y: Any, X: Any) -> None:
        self._history = y.copy(), None if X is None else X.copy()

    def _check(self, on_failure: str) -> None:
        """Diagnose the inner forecaster as it now is."""
        test = self._new_test()
        self.test_, self.pvalue_, self.passed_, self._untested = test, np.nan, False, ""
        y, X = self._history
        try:
            found = test._diagnose(y, None, self._inner, X)
        except UntestableError as error:
            self._untested = f"{type(self._inner).__name__} could not be tested: {error}"
            if on_failure == "raise":
                raise
        else:
            test._adopt(found)
            self.pvalue_, self.passed_ = found.pvalue, found.passed
            announce(found)
        if not self.passed_ and on_failure != "ignore":
            message = self._untested or f"{type(self._inner).__name__}: {test.summary()}"
            if on_failure == "raise":
                raise InadequateModelError(message)
            warnings.warn(message, InadequateModelWarning, stacklevel=4)

    def _on_failure(self) -> str:
        return "warn"

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        self._inner.update(y, X=X, update_params=update_params)
        seen, regressors = extended(self._history[0], y), extended(self._history[1], X)
        if seen.index.nlevels == 1:  # older data move the cutoff back
            seen = seen[seen.index <= self._inner.cutoff[0]]
        self._remember(seen, regressors)
        self._check(self._on_failure())
        return self

    def _predict(self, fh: Any, X: Any) -> Any:
        return self._inner.predict(fh=fh, X=X)

    def _predict_interval(self, fh: Any, X: Any, coverage: Any) -> Any:
        return self._inner.predict_interval(fh=fh, X=X, coverage=coverage)

    def _predict_quantiles(self, fh: Any, X: Any, alpha: Any) -> Any:
        return self._inner.predict_quantiles(fh=fh, X=X, alpha=alpha)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> Any:
        return self._inner.predict_var(fh=fh, X=X, cov=cov)

    def _predict_proba(self, fh: Any, X: Any, marginal: bool = True) -> Any:
        return self._inner.predict_proba(fh=fh, X=X, marginal=marginal)

    def _get_fitted_params(self) -> dict[str, Any]:
        return {**self._inner.get_fitted_params(), **self._get_fitted_params_default()}
