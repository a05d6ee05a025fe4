"""Whether an object is what an adapter was written for: its class, options and parts."""

import inspect
from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np

from .common import UnknownModel, class_name

#: A subclass may override these without changing a point forecast.
_HARMLESS = frozenset(
    [
        "get_test_params",
        "create_test_instance",
        "summary",
        "_get_fitted_params",
        "get_fitted_params",
        "_predict_interval",
        "_predict_quantiles",
        "_predict_var",
        "_predict_proba",
        "__init__",
        "__repr__",
        "__str__",
        "__sklearn_tags__",
        "__dynamic_tags__",
    ]
)


def known_base(obj: Any, known: Collection[str]) -> str | None:
    """Return the "package.Class" in ``known`` that ``obj`` is, or is a harmless subclass of.

    Raises `UnknownModel` for a subclass that may fit or predict in a way of its own.
    """
    lineage = type(obj).__mro__
    for depth, base in enumerate(lineage):
        if class_name(base) in known:
            for subclass in lineage[:depth]:
                _check_inherits(subclass, base)
            return class_name(base)
    return None


def _check_inherits(subclass: type, base: type) -> None:
    for name, member in vars(subclass).items():
        is_method = inspect.isroutine(member) or isinstance(member, property)
        if is_method and name not in _HARMLESS and hasattr(base, name):
            raise UnknownModel(f"{subclass.__name__} overrides {base.__name__}.{name}")


@cache
def _defaults(cls: type) -> dict[str, Any]:
    parameters = inspect.signature(cls).parameters
    return {name: parameter.default for name, parameter in parameters.items()}


def _is_default(value: Any, default: Any) -> bool:
    if value is default:
        return True
    comparable = isinstance(value, str | tuple | int | float | np.generic)
    return comparable and np.array_equal(value, default)


def check_options(estimator: Any, understood: Collection[str]) -> None:
    """Raise `UnknownModel` if any other option than those ``understood`` is not at its default."""
    for name, default in _defaults(estimator.__class__).items():
        if name in understood:
            continue
        if not _is_default(getattr(estimator, name, default), default):
            raise UnknownModel(
                f"the adapter of {type(estimator).__name__} does not cover its option {name}"
            )


def holds(value: Any, is_wanted: Callable[[Any], bool]) -> bool:
    """Whether a wanted estimator is anywhere in an estimator, or in a list of steps."""
    if isinstance(value, list | tuple):
        return any(holds(item, is_wanted) for item in value)
    if isinstance(value, type) or not hasattr(value, "get_params"):
        return False
    return is_wanted(value) or holds(list(value.get_params(deep=False).values()), is_wanted)


def with_parts_replaced(
    value: Any, is_wanted: Callable[[Any], bool], replacement: Callable[[Any], Any]
) -> Any:
    """Return an estimator, to be cloned, with each wanted one inside it replaced."""
    if not holds(value, is_wanted):
        return value
    if isinstance(value, list | tuple):
        return type(value)(with_parts_replaced(item, is_wanted, replacement) for item in value)
    if is_wanted(value):
        return with_parts_replaced(replacement(value), is_wanted, replacement)
    options = value.get_params(deep=False).items()
    return type(value)(
        **{name: with_parts_replaced(option, is_wanted, replacement) for name, option in options}
    )
