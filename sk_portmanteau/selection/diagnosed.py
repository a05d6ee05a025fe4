"""A forecaster that tests itself after each fit, and what it shares with the gated search."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

from sktime.forecasting.base import BaseForecaster

from .._core.checks import choice
from .._core.estimator import warn_caller
from .._core.exceptions import (
    DiagnosticWarning,
    InadequateModelError,
    InadequateModelWarning,
    UntestableError,
)
from .._core.pickles import public
from .._core.results import Failure
from .._core.warnings import recorded_warnings
from ..adapters.options import options_of
from ..adapters.sktime.compositions import fitted_parts
from ..adapters.wrapping import Wrapping
from ..inputs.for_sktime import matched_to
from ..portmanteau.advice import full_params, revisions_of
from ..portmanteau.estimator import PortmanteauTest, as_fitted
from ..portmanteau.results import Diagnosis
from ..reporting.rendering import Reports
from ..reporting.text import in_brief, to_text
from .verdict import Check, Verdict, copied_tests, is_backtest

_INTERRUPTED = Failure("the test raised an error", "not tested")


class Delegating(Reports, Wrapping):
    """Forecasts as `_inner` does, and tests the fitted forecasters in `_members`."""

    test: Any
    #: The latest verdict on each member.
    _results: tuple[Verdict, ...]

    def __post_init__(self) -> None:
        self._results = ()
        super().__post_init__()
        tests = self.test if isinstance(self.test, list | tuple) else [self.test]
        if any("exog" in str(getattr(test, "predictors", "")).lower() for test in tests):
            self.set_tags(**{"capability:exogenous": True})  # or sktime would drop X

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_untested" in state:  # 0.1 saved a failure as its text, and "" for none
            step, _, cause = state.pop("_untested").partition(": ")
            state["_results"] = (Failure(cause, step) if step else state["test_"]._result,)
        if "_verdicts" in state:  # 0.2 saved a test for each member
            saved = state.pop("_verdicts")
            state["_results"] = tuple(each.failure or each.test._result for each in saved)
        state["_results"] = tuple(  # up to 0.3, there was one test
            each if isinstance(each, Verdict) else Verdict((Check(state["test_"], each),))
            for each in state.get("_results", ())
        )
        super().__setstate__(state)

    def __rmul__(self, other: Any) -> Any:
        from .pipeline import showing_verdict

        return showing_verdict(super().__rmul__(other))

    def _given_test(self, member: Any) -> Any:
        """Return the ``test`` argument that gates a member."""
        return self.test

    def _new_tests(self, member: Any) -> list[Any]:
        return copied_tests(self._given_test(member))

    def _judge(self, member: BaseForecaster) -> Verdict:
        raise NotImplementedError

    def _checks(self) -> Iterator[Check]:
        """Yield what an enclosing gate must count."""
        for verdict in self._results:
            yield from verdict.checks

    def _record(self, verdicts: list[Verdict]) -> None:
        self._results = tuple(verdicts)
        member = self._members[0]
        tests = self._new_tests(member)
        for test, check in zip(tests, verdicts[0].checks[-len(tests) :], strict=True):
            if check.forecasts is not None:
                with recorded_warnings():  # they are the verdict's, too
                    test.fit(check.forecasts)
            elif check.ran:
                as_fitted(test, check.result, member, *self._history)
        self.test_ = tests if isinstance(self._given_test(member), list | tuple) else tests[0]
        self.pvalue_ = verdicts[0].pvalue
        self.passed_ = all(verdict.passed for verdict in verdicts)

    def _check(self, on_failure: str) -> None:
        """Test the members as they now are, and warn or raise if one does not pass."""
        members = self._members
        # The last verdict must not outlive an error in this test.
        unjudged = [[Check(test, _INTERRUPTED) for test in self._new_tests(m)] for m in members]
        self._record([Verdict(tuple(checks)) for checks in unjudged])
        self._record([self._judge(member) for member in members])
        # The tests within a member have given their own warnings.
        own = [
            Verdict(verdict.checks[-len(checks) :])
            for verdict, checks in zip(self._results, unjudged, strict=True)
        ]
        for text in dict.fromkeys(text for verdict in own for text in verdict.warnings):
            warn_caller(text, DiagnosticWarning)
        if on_failure == "ignore":
            return
        for member, verdict in zip(
            members, self._results if on_failure == "raise" else own, strict=True
        ):
            if not verdict.passed:
                _object(member, verdict, on_failure)
                return

    def _update_members(self, y: Any, X: Any, *, update_params: bool, on_failure: str) -> None:
        for member in self._members:  # matched again, as a full refit lets new series through
            member.update(matched_to(member, y), X=X, update_params=update_params)
        self._remember_more(y, X)
        self._check(on_failure)


def checks_within(estimator: Any) -> Iterator[Check]:
    """Yield what the tests found that a fitted forecaster holds, at any depth."""
    if isinstance(estimator, Delegating):
        yield from estimator._checks()
    else:
        for part in fitted_parts(estimator):
            yield from checks_within(part)


def _unwrapped(forecaster: Any) -> Any:
    while isinstance(forecaster, DiagnosedForecaster):
        forecaster = forecaster.forecaster
    return forecaster


def _object(forecaster: Any, verdict: Verdict, on_failure: str) -> None:
    """Raise with the whole summary, or warn in brief: a search may warn in every fold."""
    name = type(_unwrapped(forecaster)).__name__
    if on_failure == "warn":
        brief = f"{name}: {in_brief(verdict.report())}" if verdict.results else verdict.reason
        warn_caller(brief, InadequateModelWarning)
    elif verdict.deciding.ran:
        raise InadequateModelError(f"{name}: {to_text(verdict.report())}")
    else:
        raise UntestableError(verdict.reason)


@public
class DiagnosedForecaster(Delegating):
    """Forecast exactly as another forecaster does, and test it after `fit` and `update`.

    ``forecaster * test`` and sktime's ``make_pipeline(transformer, forecaster, test)`` build one.

    Parameters
    ----------
    forecaster : sktime forecaster
        It is cloned, never changed.
    test : PortmanteauTest or list of them, optional
        By default ``PortmanteauTest()``. The model passes only if every test does, including
        those that ``forecaster`` itself holds.
    on_failure : {"warn", "raise", "ignore"}, default="warn"
        Whether a rejection gives `InadequateModelWarning`, `InadequateModelError` or nothing.
        A model that cannot be tested does not pass; ``raise`` then gives a ``ValueError``.
        A mistake in the test's set-up is always raised.

    Attributes
    ----------
    forecaster_ : sktime forecaster
        The fitted clone.
    test_ : PortmanteauTest or list of them
        The latest diagnosis by ``test``; not fitted if the model could not be tested.
    pvalue_ : float
        The smallest of the tests' p-values; NaN if the model could not be tested.
    passed_ : bool
        The verdict.
    suggested_params_ : list of dict
        The advice as arguments of `set_params`, best first. It is empty after a pass, and where no
        parameter helps; the summary then names a transformer or another model.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from sktime.forecasting.naive import NaiveForecaster
    >>> from sk_portmanteau import DiagnosedForecaster
    >>> model = DiagnosedForecaster(NaiveForecaster(), on_failure="ignore").fit(load_airline())
    >>> model.passed_, model.predict(fh=[1]).tolist()
    (False, [432.0])
    >>> model.suggested_params_
    [{'sp': 12}]
    """

    def __init__(
        self,
        forecaster: BaseForecaster,
        test: PortmanteauTest | list[PortmanteauTest] | None = None,
        on_failure: str = "warn",
    ) -> None:
        self.forecaster = forecaster
        self.test = test
        self.on_failure = on_failure
        super().__init__()

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Every key that the forecaster takes goes to it, so its grids work here.

        ``forecaster``, ``test``, ``on_failure`` and ``test__lags`` and so on name this object's
        own. A short key such as ``lags`` goes to the test only if the forecaster has none.

        Returns
        -------
        self
        """
        if not params:
            return self
        inner = params.get("forecaster", self.forecaster)
        for key in params.keys() & {"forecaster", "forecaster__forecaster"}:
            self._warn_of_another_meaning(key, params[key])
        routed = {self._full_key(key, value, inner): value for key, value in params.items()}
        if nested := [key for key in routed if key.startswith("test__")]:
            test = routed.get("test", self.test)
            if isinstance(test, list | tuple):
                raise ValueError(
                    f"{nested[0]!r} could mean any test of the list; set 'test' as a whole"
                )
            routed["test"] = PortmanteauTest() if test is None else test
        if "on_failure" in routed and isinstance(
            routed.get("forecaster", self.forecaster), type(self)
        ):
            routed.setdefault("forecaster__on_failure", routed["on_failure"])
        super().set_params(**routed)
        return self.reset()  # the tags follow the forecaster's new parameters

    def _warn_of_another_meaning(self, key: str, value: Any) -> None:
        """These keys name one level less deep than they do on the forecaster alone."""
        model = _unwrapped(self.forecaster)
        meant = [name for name in _matches(model, key) if name in model.get_params()]
        if len(meant) == 1 and not _matches(_unwrapped(value), "forecaster"):
            warn_caller(
                f"The key {key!r} names an outer forecaster here, since the "
                f"{type(model).__name__} is wrapped with a test. To replace only the component of "
                f"that name inside it, write 'forecaster__{meant[0]}'.",
                DiagnosticWarning,
            )

    def _full_key(self, key: str, value: Any, inner: Any) -> str:
        """Return a key of `set_params` as sktime must be given it."""
        head, _, rest = key.partition("__")
        model = _unwrapped(inner)
        if key == "test":  # AutoARIMA has one too, for its unit root test
            inward = isinstance(value, str) and bool(_matches(model, key))
        elif key == "forecaster":  # in forecaster * a * b, a new forecaster must keep the test a
            inward = isinstance(self.forecaster, type(self)) and not isinstance(value, type(self))
        elif head == "forecaster" and rest:  # a pipeline's last step often has this name
            is_known = any(len(_matches(each, rest)) == 1 for each in (inner, model))
            inward = not is_known and _has_forecaster(model)
        elif head in ("forecaster", "test", "on_failure"):
            inward = False
        else:
            inward = bool(_matches(model, key)) or not _matches(self, key)
        return f"forecaster__{key}" if inward else key

    @property
    def _members(self) -> list[BaseForecaster]:
        return [self.forecaster_]

    @property
    def suggested_params_(self) -> list[dict[str, Any]]:
        """Changes for `set_params` that may remove what the tests found, best first."""
        verdict = self._described()
        model = options_of(self.forecaster_, self._history[0])
        if model is None or model.searched:
            return []
        found = [
            full_params(revision, model)
            for result in sorted(verdict.results, key=lambda result: result.pvalue)
            if isinstance(result, Diagnosis)
            for revision in revisions_of(result, model)
        ]
        return [params for i, params in enumerate(found) if params not in found[:i]]

    def _on_failure(self) -> str:
        return choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))

    def _fit(self, y: Any, X: Any, fh: Any) -> Self:
        on_failure = self._on_failure()
        self._check_forecaster()
        if any(map(is_backtest, copied_tests(self.test))):
            raise TypeError(
                "a BacktestValidator needs folds, and this forecaster has none; use "
                "GatedSearchCV(forecaster, cv, {}, test=BacktestValidator())"
            )
        self._remember(y, X)
        self.forecaster_ = self.forecaster.clone().fit(y, X=X, fh=fh)
        self._check(on_failure)
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        self._update_members(y, X, update_params=update_params, on_failure=self._on_failure())
        return self

    def _judge(self, member: BaseForecaster) -> Verdict:
        own = [Check.of(test, member, *self._history) for test in self._new_tests(member)]
        model = options_of(member, self._history[0])  # so that all advice has this object's keys
        within = [
            replace(c, result=c.result.amended(model=model))
            if isinstance(c.result, Diagnosis)
            else c
            for c in checks_within(member)
        ]
        return Verdict((*within, *own))

    def _get_fitted_params(self) -> dict[str, Any]:
        return self.forecaster_.get_fitted_params() | self._get_fitted_params_default()

    def _described(self) -> Verdict:
        self.check_is_fitted()
        return self._results[0]

    def _reported_estimator(self) -> Any:
        return self._described().deciding.test

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        from sktime.forecasting.trend import PolynomialTrendForecaster, TrendForecaster

        simulated, limiting = (PortmanteauTest(**p) for p in PortmanteauTest.get_test_params())
        return [
            {"forecaster": PolynomialTrendForecaster(prediction_intervals=True), "test": simulated},
            {"forecaster": TrendForecaster(), "test": limiting, "on_failure": "ignore"},
        ]


def _matches(estimator: Any, key: str) -> list[str]:
    """Return the parameters that a key may mean: sktime also takes the end of a full name."""
    names = estimator.get_params() if hasattr(estimator, "get_params") else {}
    if key.partition("__")[0] in names:
        return [key]
    return [name for name in names if name.endswith(f"__{key}")]


def _has_forecaster(forecaster: Any) -> bool:
    return _matches(_unwrapped(forecaster), "forecaster") == ["forecaster"]
