"""What the two forecasters that wrap and diagnose another one share."""

import sys
import warnings
from types import FrameType
from typing import Any, Self

from sktime.forecasting.base import BaseForecaster

from .._exceptions import (
    DiagnosticWarning,
    InadequateModelError,
    InadequateModelWarning,
    UntestableError,
)
from ..adapters.held_out import Training
from ..inputs.observations import extended
from ..inputs.tables import is_indexed_like, regressors_for_sktime, target_for_sktime
from .base import SktimeMixin
from .portmanteau import PortmanteauTest
from .verdicts import Failure, Verdict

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
    """Forecasts as `_inner` does, and tests the fitted forecasters in `_members`."""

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
    test: PortmanteauTest | None
    #: One for each member.
    _verdicts: tuple[Verdict, ...]

    def __post_init__(self) -> None:
        self._verdicts = ()
        if isinstance(self.forecaster, BaseForecaster):
            self.clone_tags(self.forecaster, COPIED_TAGS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_untested" in state:  # 0.1 stored the failure as text, and "" for none
            state = dict(state)
            step, _, cause = state.pop("_untested").partition(": ")
            failure = Failure(step, cause) if step else None
            state["_verdicts"] = (Verdict(state["test_"], failure),)
        super().__setstate__(state)

    @property
    def _members(self) -> list[BaseForecaster]:
        raise NotImplementedError

    @property
    def _inner(self) -> BaseForecaster:
        return self._members[0]

    def summary(self) -> str:
        raise NotImplementedError

    def raise_if_failed(self) -> Self:
        """Raise `InadequateModelError`, with the summary as its message, unless ``passed_``."""
        self.check_is_fitted()
        if not self.passed_:
            raise InadequateModelError(str(self.summary()))
        return self

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> Any:
        """Read long tables too. Every public method of sktime's sends its data through here."""
        seen_y, seen_X = getattr(self, "_history", (None, None))
        target = y
        if hasattr(y, "columns"):  # anything but a table is sktime's to read or refuse
            target = target_for_sktime(y, seen_y)
        if hasattr(X, "columns"):
            if seen_y is None:
                by_columns = target is not y or not is_indexed_like(X, y)
            else:  # a column that was a regressor in the fit stays one
                by_columns = seen_y.index.names[-1] not in getattr(seen_X, "columns", ())
            X = regressors_for_sktime(X, seen_y if y is None else target, by_columns=by_columns)
        return super()._check_X_y(X=X, y=target, **options)

    def _new_test(self, forecaster: Any = None) -> PortmanteauTest:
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

    def _remember_more(self, y: Any, X: Any) -> None:
        seen = extended(self._history[0], y)
        if seen.index.nlevels == 1:  # older data move the cutoff back
            seen = seen[seen.index <= self.cutoff[0]]
        self._remember(seen, extended(self._history[1], X))

    def _judge(self, forecaster: BaseForecaster) -> Verdict:
        """Test a forecaster on all the data seen. A mistake in the set-up is raised."""
        test = self._new_test(forecaster)
        y, X = self._history
        try:
            diagnosis = test._diagnose(y, None, forecaster, X)
        except UntestableError as error:
            step = f"{type(forecaster).__name__} could not be tested"
            return Verdict(test, Failure.of(step, error))
        return Verdict(test._adopt(diagnosis))

    def _record(self, verdicts: list[Verdict]) -> None:
        self._verdicts = tuple(verdicts)
        self.test_ = verdicts[0].test
        if not verdicts[0].failure:
            y, X = self._history
            self.test_._training = Training.of(y, self._members[0], X, shared=True)
        self.pvalue_ = verdicts[0].pvalue
        self.passed_ = all(verdict.passed for verdict in verdicts)

    def _check(self, on_failure: str) -> None:
        """Test the members as they now are, and warn or raise if one does not pass."""
        # The last verdict must not outlive an error in this test.
        unfinished = Verdict(self._new_test(), Failure("not tested", "the test raised an error"))
        self._record([unfinished for _ in self._members])
        self._record([self._judge(member) for member in self._members])
        for text in self._test_warnings():
            warn_caller(text, DiagnosticWarning)
        if self.passed_ or on_failure == "ignore":
            return
        position = [verdict.passed for verdict in self._verdicts].index(False)
        verdict = self._verdicts[position]
        if verdict.failure:
            error: Exception = UntestableError(str(verdict.failure))
        else:
            name = type(self._members[position]).__name__
            error = InadequateModelError(f"{name}: {verdict.test.summary()}")
        if on_failure == "raise":
            raise error
        warn_caller(str(error), InadequateModelWarning)

    def _test_warnings(self) -> list[str]:
        texts = (text for verdict in self._verdicts for text in verdict.warnings)
        return list(dict.fromkeys(texts))

    def _update_members(self, y: Any, X: Any, *, update_params: bool, on_failure: str) -> None:
        for member in self._members:
            member.update(y, X=X, update_params=update_params)
        self._remember_more(y, X)
        self._check(on_failure)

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


def warn_caller(text: str, category: type[Warning]) -> None:
    """Warn at the user's line, however many frames of ours and sktime's lie between."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sk_portmanteau.", "sktime.")):
        frame = frame.f_back
        level += 1
    warnings.warn(text, category, stacklevel=level)
