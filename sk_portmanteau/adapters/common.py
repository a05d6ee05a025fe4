"""What the adapters share, and the checks that an object is what one was written for."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError, describe
from .._core.types import Array
from ..models.base import AdaptedModel, LibraryModel, WhiteNoise
from ..models.wrappers import Adjusted, Aligned, remove_season, remove_trend

BY_LIBRARY = "simulated from the model and refitted by its own library"
#: What an adapter raises when a library's private attributes are not as it knows them.
MOVED_ATTRIBUTE = (AttributeError, ImportError, LookupError, TypeError)
_LIBRARIES = ("arch", "pmdarima", "sktime", "statsforecast", "statsmodels")
#: Two series are the same within this, which allows for a trip through float32.
_SAME_SERIES = 1e-6
#: Residuals carry rounding errors of up to this many times those of the data.
ROUNDING_GROWTH = 100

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
        "__rmul__",
        "_repr_html_",
        "_repr_mimebundle_",
        "__sklearn_tags__",
        "__dynamic_tags__",
    ]
)


class UnknownModel(Exception):
    """No adapter vouches for this model; the message says why, as a clause.

    Unlike a failing adapter, that is ordinary and deserves no warning.
    """


def class_name(cls: type) -> str:
    """Return "package.Class", which names a class without importing it."""
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def class_names(obj: Any) -> tuple[str, ...]:
    """Return "package.Class" for an object's class and its bases."""
    kind: Any = type(obj)
    return _lineage(kind)


@lru_cache(256)
def _lineage(kind: type) -> tuple[str, ...]:
    return tuple(map(class_name, kind.__mro__))


def column(values: Any) -> Array:
    """Return values as a float array of shape (time, variable)."""
    return np.asarray(values, float).reshape(len(values), -1)


def same_values(first: Array, second: Array, slack: float = 0.0) -> bool:
    """Whether two series agree, gaps included, up to rounding and any further ``slack``."""
    if first.shape != second.shape:
        return False
    if (np.abs(first - second) <= _SAME_SERIES * np.abs(second)).all():  # quick, and the rule
        return True
    # A difference or a detrended value near zero still has the rounding of the larger ones.
    floor = _SAME_SERIES * np.median(np.abs(np.nan_to_num(second)))
    return bool(np.allclose(first, second, rtol=_SAME_SERIES, atol=floor + slack, equal_nan=True))


def check_varies(values: Array) -> None:
    """Refuse a series with a constant variable."""
    if not (np.nanmax(values, axis=0) > np.nanmin(values, axis=0)).all():
        raise UntestableError("the series is constant, so its residuals have no autocorrelation")


def labels(model: Any, start: int = 0) -> pd.Index:
    """Return the labels of a statsmodels model's observations, from ``start`` on.

    Without any, they are positions in the series that the user gave.
    """
    if model.data.row_labels is not None:
        return model.data.row_labels[start:]
    dropped = getattr(model.data, "missing_row_idx", None) or []
    n_given = len(getattr(model, "orig_endog", model.endog))  # before simple differencing
    positions = pd.RangeIndex(n_given - len(model.endog), n_given + len(dropped))
    if dropped:
        positions = positions.delete(dropped)
    return positions[start:]


def names(model: Any) -> tuple[Any, ...]:
    """Return the names of a statsmodels model's variables."""
    if isinstance(model.endog_names, list):
        return tuple(model.endog_names)
    return (model.endog_names,)


def after_start_up(n_points: int) -> str:
    """Return the end of a `source` that says how many first points have no residual."""
    if n_points == 1:
        return ", after 1 start-up point"
    return f", after {n_points} start-up points" if n_points else ""


def with_note(adapted: AdaptedModel, note: str) -> AdaptedModel:
    """Add something that is reported only."""
    return replace(adapted, notes=(*adapted.notes, note))


def with_warning(adapted: AdaptedModel, warning: str) -> AdaptedModel:
    """Add a caveat that is raised as well as reported."""
    return replace(adapted, warnings=(*adapted.warnings, warning))


def through_library(adapted: AdaptedModel, fit: Callable[[Array], Array]) -> AdaptedModel:
    """Keep the model's simulation but refit each replicate with ``fit``."""
    compiled = adapted.model
    model = LibraryModel(
        compiled.residuals,
        compiled.simulate,
        fit,
        compiled.model_df,
        compiled.gradients,
        compiled.leverage_adjusted(),
    )
    model.seasonal_df = compiled.seasonal_df
    model.exact_df = compiled.exact_df
    model.location = compiled.location
    return replace(adapted, model=model, refitted=BY_LIBRARY)


def unestimated(adapted: AdaptedModel) -> AdaptedModel:
    """Take residuals as white noise because these data did not produce the parameters."""
    return with_warning(
        replace(adapted, model=WhiteNoise(adapted.model.residuals), refitted=None),
        "The model's parameters were not estimated on these data, so its errors are tested as "
        "white noise, with no refit.",
    )


def left_untested(adapted: AdaptedModel, skipped: Array) -> AdaptedModel:
    """Turn the residuals marked in ``skipped`` into gaps."""
    if not skipped.any():
        return adapted
    if type(adapted.model) is WhiteNoise:
        residuals = np.where(skipped[:, None], np.nan, adapted.model.residuals)
        return replace(adapted, model=WhiteNoise(residuals))
    positions = np.where(skipped, -1, np.arange(len(skipped)))
    return replace(adapted, model=Aligned([adapted.model], [positions], len(skipped)))


def moved_warning(
    model: Any, error: Exception, instead: str = "Its rolling one-step errors"
) -> str:
    """Say that an adapter failed on a library's private attributes."""
    return (
        f"The residuals of {type(model).__name__} could not be read, perhaps because its library "
        f"has changed ({describe(error)}). {instead} are tested instead."
    )


@contextmanager
def naming_moved_attributes() -> Iterator[None]:
    """Explain the absence of another library's private attribute, where no fallback served."""
    try:
        yield
    except AttributeError as error:
        library = type(error.obj).__module__.partition(".")[0]
        if library not in _LIBRARIES or not re.match("_[a-z]", error.name or ""):
            raise
        raise ValueError(
            f"this {type(error.obj).__name__} has no attribute {error.name!r}, which "
            f"sk_portmanteau needs; {library} {version(library)} may have renamed it. Install an "
            f"earlier {library} or a later sk_portmanteau, or test the model's one-step errors"
        ) from error


def unsupported(model: Any) -> str:
    """Say what to pass in place of a model that no adapter knows."""
    name = type(model).__name__
    if hasattr(model, "endog") and hasattr(model, "fit"):
        return f"{name} is a model that has not been fitted; pass the results of its fit()"
    if hasattr(getattr(model, "model", None), "endog"):
        return (
            f"the results of {type(model.model).__name__} are not supported. Pass its one-step "
            "errors as a series, or wrap the model in a CustomModel so that it is refitted"
        )
    return (
        f"{name} is not a supported model. Pass fitted statsmodels or arch results, a fitted "
        "sktime, pmdarima or statsforecast forecaster, a scikit-learn regressor, or a CustomModel"
    )


# Whether an object is what an adapter was written for: its class, options and parts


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
                f"the option {name} of {type(estimator).__name__} may change its residuals"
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


# Trends and seasons that were estimated before the model


def _through(adapted: AdaptedModel, adjust: Callable[[Array], Array], name: str) -> AdaptedModel:
    refitted = f"{adapted.refitted or 'drawn as white noise'}, through {name} too"
    return replace(adapted, model=Adjusted(adapted.model, adjust), refitted=refitted)


def through_trend(adapted: AdaptedModel, degree: int, name: str) -> AdaptedModel:
    """Make replicates pass through polynomial detrending."""
    return _through(adapted, partial(remove_trend, degree=degree), name)


def through_season(adapted: AdaptedModel, sp: int, scaled: Array | None, name: str) -> AdaptedModel:
    """Make replicates pass through classical deseasonalizing.

    A multiplicative season scales with the trend of the deseasonalized series ``scaled``.
    """
    level = None
    if scaled is not None:
        level = pd.Series(scaled).rolling(sp, min_periods=1, center=True).mean().to_numpy()
    return _through(adapted, partial(remove_season, sp=sp, level=level), name)
