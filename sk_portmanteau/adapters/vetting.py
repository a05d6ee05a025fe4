"""Whether an object is what an adapter was written for: its class, and its options."""

import inspect
from collections.abc import Collection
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
    for name, default in _defaults(type(estimator)).items():
        if name in understood:
            continue
        if not _is_default(getattr(estimator, name, default), default):
            raise UnknownModel(
                f"the adapter of {type(estimator).__name__} does not cover its option {name}"
            )
