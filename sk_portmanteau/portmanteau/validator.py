"""What the tests of fitted models share: their fitted attributes, `score` and `update`."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sktime.base import BaseObject
from sktime.param_est.base import BaseParamFitter

from .._core.checks import squash
from .._core.estimator import Composes, SktimeMixin, defaults_of, refuse_keywords, warn_caller
from .._core.exceptions import DiagnosticWarning
from ..adapters.dispatch import kind_of
from ..inputs.observations import extended_table
from ..inputs.roles import Roles
from ..reporting.rendering import Reports
from ..reporting.report import ReportedResult
from .settings import Settings

_SECOND_ARGUMENT = (
    "The second argument of fit was not used: the first alone was tested. To test forecast "
    "errors, call fit(y_true - y_pred); for a fitted model, call fit(y, model=..., exog=...)."
)


class Validator(Reports, Composes, SktimeMixin, BaseParamFitter):
    """A test. A subclass gives `_diagnose`, which must not change ``self``."""

    _tags = {  # noqa: RUF012
        "authors": "sk_portmanteau developers",
        "maintainers": "sk_portmanteau developers",
        "capability:missing_values": True,
        "capability:multivariate": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }

    #: The arguments of a usual call to `fit`.
    _usage = "X, y"

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> ReportedResult:
        raise NotImplementedError

    def _roles(self) -> Roles:
        """Return the columns of a table that the parameters name."""
        return Roles()

    def _attributes(self, diagnosis: Any) -> dict[str, Any]:
        """Return the fitted attributes beyond the shared ones."""
        return {}

    def _data_first(self, X: Any, y: Any) -> tuple[Any, Any]:
        """Let a test of one input take it as ``y``, as a forecaster does."""
        if X is None and not self.get_tag("capability:pairwise", False, raise_error=False):
            return y, None
        return X, y

    def fit(
        self, X: Any = None, y: Any = None, *, model: Any = None, exog: Any = None, **others: Any
    ) -> Self:
        """Run the test. If it raises, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or fitted results
            What to test; the class says which kinds it takes.
        y : array-like, optional
            The second series or the covariates, for the tests that have them. The others take
            ``fit(y=y)`` for ``fit(y)``.
        model : fitted model, optional
            The model that was fitted to ``X``. It is never changed.
        exog : array-like, optional
            The regressors that ``model`` was fitted with.

        Returns
        -------
        self
        """
        refuse_keywords(self, "fit", others, self._usage)
        X, y = self._data_first(X, y)
        if X is None and model is None:
            raise TypeError(f"there is nothing to test; call fit({self._usage})")
        result = self._diagnose(X, y, model, exog)
        self._adopt(result)._remember(X, y, model, exog)
        _announce(result)
        return self

    def _remember(self, X: Any, y: Any, model: Any, exog: Any) -> None:
        """Keep what `update` and `score` need of the arguments of `fit`."""
        if model is None and kind_of(X) is None:
            self._X = X
            self._y = y

    def _adopt(self, result: ReportedResult) -> Self:
        self.reset()
        self._result = result
        self.pvalue_ = result.pvalue
        self.passed_ = result.passed
        self.results_ = result.results_table()
        strongest = np.nan_to_num(result.table["pvalue"], nan=np.inf).argmin()
        self.test_statistic_ = float(result.table["value"][strongest])
        self.null_distribution_ = result.null
        self.n_failed_ = result.n_failed
        for name, value in self._attributes(result).items():
            setattr(self, name, value)
        self._is_fitted = True
        return self

    def update(self, X: Any, y: Any = None) -> Self:
        """Append observations to the series given to `fit`, and test them all again."""
        self.check_is_fitted()
        if self._X is None:
            raise ValueError(
                "this test was fitted to a model; update the model and call fit again, or use "
                "DiagnosedForecaster"
            )
        roles = self._roles()
        return self.fit(extended_table(self._X, X, roles), extended_table(self._y, y, roles))

    def score(
        self, X: Any = None, y: Any = None, *, model: Any = None, exog: Any = None, **others: Any
    ) -> float:
        """Return the overall p-value; higher is better.

        With no arguments it is the fitted one. With `fit`'s arguments they are tested and the
        estimator stays as it was. A `PortmanteauTest` that was fitted with a model takes the
        points that follow the training series, and tests the model's one-step errors on them.
        """
        refuse_keywords(self, "score", others, self._usage)
        X, y = self._data_first(X, y)
        if X is None:
            if not (y is None and model is None and exog is None):
                raise ValueError("score needs the series too: call score(y, model=...)")
            self.check_is_fitted()
            return self._result.pvalue
        result = self._score(X, y, model, exog)
        _announce(result)
        return result.pvalue

    def _score(self, X: Any, y: Any, model: Any, exog: Any) -> ReportedResult:
        return self._diagnose(X, y, model, exog)

    def _described(self) -> Any:
        self.check_is_fitted()
        return self._result

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The result had another name up to 0.2.
        state = {"_result" if name == "_outcome" else name: state[name] for name in state}
        super().__setstate__(state)


def _announce(result: ReportedResult) -> None:
    """Raise here the warnings that may have come back from a worker."""
    for text in result.warnings:
        warn_caller(text, DiagnosticWarning)


# Arguments that have no effect, each named in a warning that says what to do


def _is_set(test: BaseObject, name: str) -> bool:
    kind: type = type(test)
    default = defaults_of(kind)[name]
    value = getattr(test, name)
    if default is None:
        return value is not None
    if isinstance(default, str):
        return squash(str(value)) != squash(default)
    return bool(value != default)


def without_effect(
    test: BaseObject, names: tuple[str, ...], when: str, remedy: str
) -> Iterator[str]:
    """Yield a warning for each of the named parameters that is not at its default."""
    for name in names:
        if _is_set(test, name):
            yield f"{name} has no effect {when}; {remedy}, or leave it out."


def unused_replicates(test: BaseObject, method: str) -> Iterator[str]:
    """Yield a warning if ``n_replicates`` is set, for a test that uses its limiting law."""
    when = 'with method="asymptotic"'
    return without_effect(test, ("n_replicates",), when, f'use method="{method}"')


def unused_parameters(test: BaseObject, settings: Settings) -> Iterator[str]:
    """Yield a warning for each parameter of a `PortmanteauTest` that its others switch off."""
    with_method = f'with method="{settings.method}"'
    if settings.method != "wild_mc":
        wild = ("kernel", "bandwidth", "multiplier")
        yield from without_effect(test, wild, with_method, 'use method="wild_mc"')
    if not settings.simulated:
        simulation: tuple[str, ...] = ("n_replicates", "refit")
        if settings.innovations != "stable":  # that one has a limiting law of its own
            simulation += ("innovations",)
        yield from without_effect(test, simulation, with_method, 'use method="mc"')
    backend = str(test.backend).lower()
    if backend == "none" and test.backend is not None and test.backend_params:
        yield from without_effect(test, ("backend_params",), "without a backend", "set backend")
    elif backend == "dask":
        yield from without_effect(test, ("n_jobs",), "with dask", "size the cluster instead")
    elif (test.backend_params or {}).get("n_jobs", test.n_jobs) != test.n_jobs:
        yield from without_effect(test, ("n_jobs",), "beside backend_params", "set it there")


def unused_arguments(
    test: BaseObject, settings: Settings, X: Any, y: Any, model: Any, exog: Any
) -> Iterator[str]:
    """Yield a warning for each argument of `PortmanteauTest.fit` that the test does not read."""
    has_results = kind_of(X) == "results"
    kind = "results" if has_results else kind_of(model)
    if y is not None and not (kind == "regressor" and exog is None):
        yield _SECOND_ARGUMENT
    if "exog" in settings.predictors:
        exog = None
    if exog is not None and kind == "custom":
        yield "exog was not used: a CustomModel's functions must hold any regressors themselves."
    if exog is not None and kind == "statsforecast":
        yield "exog was not used, as a StatsForecast keeps its regressors; leave it out."
    if has_results:
        columns = ("time", "group", "column")
        yield from without_effect(test, columns, "on fitted results", "pass a table")
    if kind is None and settings.simulated:
        yield from without_effect(test, ("refit",), "without a model", "pass the fitted model")
