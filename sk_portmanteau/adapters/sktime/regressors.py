"""The regressors that a forecaster was fitted with, so that rolling refits it with the same."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..._core.exceptions import UntestableError
from ...inputs.frames import columns_like
from ...inputs.observations import Observations
from ...models.base import AdaptedModel
from ..common import UnknownModel, class_names, same_values
from .broadcast import copies_of, rows_of
from .compositions import (
    TARGET_PIPELINE,
    combined,
    composite_kind,
    delegate,
    fitted_parts,
    remembered_series,
)
from .transformers import first_copy, flattened, kind_of


@dataclass(frozen=True)
class FittedExog:
    """What a forecaster remembers of its regressors.

    ``used`` is None if it does not say; ``frame`` is None if it does not keep them as given.
    """

    used: bool | None
    frame: Any = None


def _is_forecaster(estimator: Any) -> bool:
    return "sktime.BaseForecaster" in class_names(estimator)


def _ignore_regressors(steps: list[tuple[str, Any]]) -> bool:
    """Whether a pipeline's transformers are all known ones, which look at the target alone."""
    try:
        return all(kind_of(first_copy(each)) for _, step in steps for each in flattened(step))
    except UnknownModel:
        return False


def _of_any(candidates: list[FittedExog]) -> FittedExog:
    """Speak for several forecasters: regressors are needed if any of them used them."""
    return max(candidates, key=lambda each: [False, None, True].index(each.used))


def fitted_exog(forecaster: Any, key: Any) -> FittedExog:
    """Find the regressors that a forecaster was fitted with, for the series ``key``."""
    if not forecaster.get_tag("capability:exogenous", True, raise_error=False):
        return FittedExog(used=False)
    if (copies := copies_of(forecaster, "forecasters_", key)) is not None:
        return _of_any([fitted_exog(each, copies.key) for each in copies.estimators])
    if members := combined(forecaster):
        return _of_any([fitted_exog(member, key) for member in members])
    if (inner := delegate(forecaster)) is not None:
        return fitted_exog(inner, key)
    for attribute in ("_cur_X", "_X"):
        if hasattr(frame := getattr(forecaster, attribute, None), "iloc"):
            return FittedExog(used=True, frame=rows_of(frame, key))
    # sktime keeps the two together, so one without the other raises, as having been renamed.
    keeps_series = hasattr(forecaster, "_cur_y") and remembered_series(forecaster, key) is not None
    if keeps_series and forecaster._cur_X is None:
        return FittedExog(used=False)
    if composite_kind(forecaster) == TARGET_PIPELINE:
        inner_exog = fitted_exog(forecaster.forecaster_, key)
        if inner_exog.used or _ignore_regressors(forecaster.transformers_pre_):
            return inner_exog
    for component in filter(_is_forecaster, fitted_parts(forecaster)):
        with suppress(UntestableError):  # it may serve only some of a panel's series
            if fitted_exog(component, key).used:
                return FittedExog(used=True)
    return FittedExog(used=None)


def _differ(given: Any, kept: Any) -> bool:
    """Whether two tables of regressors disagree in the numbers of the rows that they share."""
    shared = given.index.intersection(kept.index)
    first, second = (
        pd.DataFrame(each).loc[shared].select_dtypes(["number", "bool"]) for each in (given, kept)
    )
    if not first.size or not second.size:
        return False
    first = columns_like(first, second)
    numbers = (table.to_numpy(float, na_value=float("nan")) for table in (first, second))
    return not same_values(*numbers)


@dataclass(frozen=True)
class Regressors:
    """The regressors to roll with, and what to tell the user about them."""

    frame: Any = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def reported_in(self, adapted: AdaptedModel) -> AdaptedModel:
        """Add the notes and warnings to a model's."""
        return replace(
            adapted,
            notes=(*adapted.notes, *self.notes),
            warnings=(*adapted.warnings, *self.warnings),
        )


def caveats(fitted: FittedExog, given: Any) -> Regressors:
    """Compare the regressors that the user passed with the forecaster's own."""
    if given is None:
        return Regressors()
    if fitted.used is False:
        return Regressors(notes=("exog is left out, as the forecaster's fit used no regressors.",))
    own = list(getattr(fitted.frame, "columns", ()))
    if own and set(own) < set(given.columns):
        checked = caveats(fitted, given[own])
        return replace(checked, notes=(f"Of exog, the forecaster itself uses only {own}.",))
    if fitted.frame is not None and _differ(given, fitted.frame):
        warning = "exog differs from the regressors that the forecaster was fitted with"
        return Regressors(warnings=(f"{warning}; those are used in its place.",))
    return Regressors(given)


def to_roll_with(fitted: FittedExog, given: Any, data: Observations, name: str) -> Regressors:
    """Choose between the regressors that the user passed and those that the forecaster kept."""
    checked = caveats(fitted, given)
    if checked.frame is not None or fitted.used is False:
        return checked
    if fitted.used is None:
        return Regressors(notes=(f"If {name} was fitted with regressors, pass them as exog.",))
    if fitted.frame is None or not data.index.isin(fitted.frame.index).all():
        raise ValueError(
            f"{name} was fitted with regressors; pass them as fit(y, model=..., exog=X)"
        )
    return Regressors(pd.DataFrame(fitted.frame).loc[data.index], warnings=checked.warnings)
