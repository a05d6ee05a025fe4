"""A forecaster that tests itself after each fit."""

import os
from typing import Any, Self

from sktime.forecasting.base import BaseForecaster

from .._checks import choice
from .._exceptions import UntestableError
from .delegating import Delegating
from .portmanteau import PortmanteauTest
from .verdicts import Failure


class DiagnosedForecaster(Delegating):
    """Forecast exactly as another forecaster does, and test it after `fit` and `update`.

    ``forecaster * test`` and sktime's ``make_pipeline(transformer, forecaster, test)`` build one.

    Parameters
    ----------
    forecaster : sktime forecaster
        It is cloned, never changed.
    test : PortmanteauTest, optional
        By default ``PortmanteauTest()``.
    on_failure : {"warn", "raise", "ignore"}, default="warn"
        Whether a rejection gives `InadequateModelWarning`, `InadequateModelError` or nothing.
        A model that cannot be tested does not pass; ``raise`` then gives a ``ValueError``.
        A mistake in the test's set-up is always raised.

    Attributes
    ----------
    forecaster_ : sktime forecaster
        The fitted clone.
    test_ : PortmanteauTest
        The latest diagnosis; not fitted if the model could not be tested.
    pvalue_ : float
        NaN if the model could not be tested.
    passed_ : bool
        The verdict.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from sktime.forecasting.naive import NaiveForecaster
    >>> from sk_portmanteau import DiagnosedForecaster
    >>> model = DiagnosedForecaster(NaiveForecaster(), on_failure="ignore").fit(load_airline())
    >>> model.passed_, model.predict(fh=[1]).tolist()
    (False, [432.0])
    """

    def __init__(
        self,
        forecaster: BaseForecaster,
        test: PortmanteauTest | None = None,
        on_failure: str = "warn",
    ) -> None:
        self.forecaster = forecaster
        self.test = test
        self.on_failure = on_failure
        super().__init__()

    @property
    def _members(self) -> list[BaseForecaster]:
        return [self.forecaster_]

    def _on_failure(self) -> str:
        return choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))

    def _fit(self, y: Any, X: Any, fh: Any) -> Self:
        on_failure = self._on_failure()
        self._new_test()
        self._remember(y, X)
        self.forecaster_ = self.forecaster.clone().fit(y, X=X, fh=fh)
        self._check(on_failure)
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        self._update_members(y, X, update_params=update_params, on_failure=self._on_failure())
        return self

    def _get_fitted_params(self) -> dict[str, Any]:
        return self.forecaster_.get_fitted_params() | self._get_fitted_params_default()

    def _failure(self) -> Failure | None:
        self.check_is_fitted()
        return self._verdicts[0].failure

    def _tested(self) -> PortmanteauTest:
        if failure := self._failure():
            raise UntestableError(str(failure))
        return self.test_

    def summary(self) -> str:
        """Return the summary of the latest diagnosis, or why there is none."""
        if failure := self._failure():
            return f"Not passed: {failure}"
        return self.test_.summary()

    def to_dict(self) -> dict[str, Any]:
        """Return the latest diagnosis as strict JSON values, as `PortmanteauTest` does."""
        from ..reporting.strict_json import document

        if not self._failure():
            return self.test_.to_dict()
        verdict = self.summary()
        return document(
            self.test_, passed=False, pvalue=None, verdict=verdict, results=[], seed=None
        )

    def plot(self) -> Any:
        """Return a matplotlib figure of the latest diagnosis."""
        return self._tested().plot()

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the latest diagnosis as one HTML page; with ``path``, also write it there."""
        return self._tested().to_html(path)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        from sktime.forecasting.trend import PolynomialTrendForecaster, TrendForecaster

        simulated, limiting = (PortmanteauTest(**p) for p in PortmanteauTest.get_test_params())
        return [
            {"forecaster": PolynomialTrendForecaster(prediction_intervals=True), "test": simulated},
            {"forecaster": TrendForecaster(), "test": limiting, "on_failure": "ignore"},
        ]
