"""What the forecasters that wrap another one share: their tags, their data and their forecasts."""

from typing import Any

from sktime.forecasting.base import BaseForecaster

from .._core.estimator import SktimeMixin
from ..inputs.for_sktime import (
    Layout,
    ReadsLongTables,
    in_order_of_series,
    is_indexed_like,
    matched_to,
    models_by_part,
    series_of,
)
from ..inputs.observations import extended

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


class Wrapping(ReadsLongTables, SktimeMixin, BaseForecaster):
    """Forecasts as the first of its fitted `_members` does, and keeps the data in ``_history``."""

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
    forecaster: BaseForecaster

    def __post_init__(self) -> None:
        if isinstance(self.forecaster, BaseForecaster):
            self.clone_tags(self.forecaster, COPIED_TAGS)

    def _check_forecaster(self) -> None:
        if not isinstance(self.forecaster, BaseForecaster):
            raise TypeError(f"forecaster must be an sktime forecaster; got {self.forecaster!r}")

    @property
    def _members(self) -> list[BaseForecaster]:
        raise NotImplementedError

    @property
    def _inner(self) -> BaseForecaster:
        return self._members[0]

    def _fitted_target(self) -> Any:
        return getattr(self, "_history", (None, None))[0]

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> Any:
        seen_y, seen_X = getattr(self, "_history", (None, None))
        target, converted = (None, False) if y is None else self._read_target(y)
        members = self._members_of_all_series()
        target = matched_to(members, target, must_match=not self._takes_new_series())
        if hasattr(X, "columns"):
            if seen_y is None:
                by_columns = converted or not is_indexed_like(X, y)
            elif seen_X is None:  # the forecaster has ignored them
                by_columns = X.index.names != seen_y.index.names if hasattr(X, "index") else True
            else:  # a column that was a regressor in the fit stays one
                by_columns = seen_y.index.names[-1] not in getattr(seen_X, "columns", ())
            X = self._read_regressors(X, seen_y if y is None else target, by_columns=by_columns)
            models = models_by_part(members)
            X = in_order_of_series(X, series_of(target) if models is None else models.index)
        X, target, *schemas = super()._check_X_y(X=X, y=target, **options)
        target, X = self._numbered_on(y, target, X)
        return X, target, *schemas

    def _members_of_all_series(self) -> list[BaseForecaster]:
        return self._members if self.is_fitted else []

    def _takes_new_series(self) -> bool:
        return False

    def _remember(self, y: Any, X: Any) -> None:
        self._history = y.copy(), None if X is None else X.copy()

    def _remember_more(self, y: Any, X: Any) -> None:
        seen = extended(self._history[0], y)
        if seen.index.nlevels == 1:  # older data move the cutoff back
            seen = seen[seen.index <= self.cutoff[0]]
        layout = self._known_layout() or Layout()
        self._remember(layout.continued(seen, "y"), extended(self._history[1], X))

    def _predict(self, fh: Any, X: Any) -> Any:
        with self._needing_a_frequency(fh):
            return self._inner.predict(fh=fh, X=X)

    def _predict_interval(self, fh: Any, X: Any, coverage: Any) -> Any:
        return self._inner.predict_interval(fh=fh, X=X, coverage=coverage)

    def _predict_quantiles(self, fh: Any, X: Any, alpha: Any) -> Any:
        return self._inner.predict_quantiles(fh=fh, X=X, alpha=alpha)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> Any:
        return self._inner.predict_var(fh=fh, X=X, cov=cov)

    def _predict_proba(self, fh: Any, X: Any, marginal: bool = True) -> Any:
        return self._inner.predict_proba(fh=fh, X=X, marginal=marginal)
