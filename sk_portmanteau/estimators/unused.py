"""Arguments that have no effect, each named in a warning that says what to do."""

import inspect
from collections.abc import Iterator
from functools import cache
from typing import Any

from sktime.base import BaseObject

from .._checks import squash
from ..adapters.dispatch import kind_of
from ..inference.settings import Settings

_SECOND_ARGUMENT = (
    "The second argument of fit was not used: the first alone was tested. To test forecast "
    "errors, call fit(y_true - y_pred); for a fitted model, call fit(y, model=..., exog=...)."
)


@cache
def _defaults(kind: type) -> dict[str, Any]:
    return {name: entry.default for name, entry in inspect.signature(kind).parameters.items()}


def _is_set(test: BaseObject, name: str) -> bool:
    kind: type = type(test)
    default = _defaults(kind)[name]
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
    if backend == "none" and test.backend_params:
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
    if exog is not None and kind == "custom":
        yield "exog was not used: a CustomModel's functions must hold any regressors themselves."
    if has_results:
        columns = ("time", "group", "column")
        yield from without_effect(test, columns, "on fitted results", "pass a table")
    if kind is None and settings.simulated:
        yield from without_effect(test, ("refit",), "without a model", "pass the fitted model")
