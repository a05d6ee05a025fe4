"""What every estimator of this package shares."""

import inspect
import sys
import warnings
from functools import cache
from types import FrameType
from typing import Any


@cache
def defaults_of(kind: type) -> dict[str, Any]:
    """Return the default of each of a class's parameters that has one."""
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


class LoadsOlderVersions:
    """Gives an estimator that was stored before a parameter existed that parameter's default."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        kind: type = type(self)
        state = defaults_of(kind) | state
        library_setstate = getattr(super(), "__setstate__", None)
        if library_setstate is None:
            vars(self).update(state)
        else:
            library_setstate(state)


class Composes:
    """Gives a test the ``*`` operator. ``_instead`` says how to use one that follows no model."""

    _instead = ""

    def _with_forecaster(self, forecaster: Any) -> Any:
        raise TypeError(
            f"{type(self).__name__} cannot follow a forecaster in a pipeline: {self._instead}. To "
            "test the forecaster's own residuals, write forecaster * PortmanteauTest(), which is "
            "a DiagnosedForecaster"
        )

    def __mul__(self, other: Any) -> Any:
        from .composing import times

        return times(self, other)

    def __rmul__(self, other: Any) -> Any:
        from .composing import times

        return times(other, self)


def refuse_keywords(estimator: Any, method: str, keywords: dict[str, Any], usage: str) -> None:
    """Answer a guessed keyword with the call that works."""
    for name in keywords:
        raise TypeError(
            f"{type(estimator).__name__}.{method} has no argument {name!r}; call {method}({usage})"
        )


class SktimeMixin(LoadsOlderVersions):
    """Also lets scikit-learn's `check_is_fitted` and `Pipeline` take an sktime estimator."""

    is_fitted: bool

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __sklearn_is_fitted__(self) -> bool:
        return self.is_fitted


def warn_caller(text: str, category: type[Warning]) -> None:
    """Warn at the user's line, however many frames of ours and sktime's lie between."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sk_portmanteau.", "sktime.")):
        frame = frame.f_back
        level += 1
    warnings.warn(text, category, stacklevel=level)
