"""A fitted sktime forecaster, checked against its series or panel and adapted."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.exceptions import UntestableError
from ..._core.workers import Workers
from ...inputs.keys import is_total
from ...inputs.observations import Observations, matching_rows, read
from ...models.base import AdaptedModel, Member, complete_rows
from ..alignment import on_grid
from ..common import (
    MOVED_ATTRIBUTE,
    UnknownModel,
    check_varies,
    class_names,
    left_untested,
    moved_warning,
    with_note,
    with_warning,
)
from ..rolling import THAWED_NOTE, holds_frozen, reason_note, roll_frozen, thawed
from . import compositions, regressors, transformers
from .compositions import Branch
from .final_estimators import FinalEstimator, reach
from .registry import adapter_of
from .regressors import FittedExog
from .rolling_origin import (
    Rolled,
    errors_of,
    refittable_series,
    roll_panel,
    roll_series,
    usable_labels,
)
from .transformers import DIFFERENCER, Transform, missing


def from_forecaster(
    model: Any, y: Any, exog: Any, *, library: bool, workers: Workers
) -> AdaptedModel:
    """Adapt a forecaster of one series."""
    model.check_is_fitted()
    data = read(y, "y")
    if not data.labelled:
        data = ending_at_cutoff(data, model)
    _check_cutoff(model, data.index)
    series_model = model_of_series(model)
    return _adapt_series(series_model, fitted_columns(model), data, exog, workers, library=library)


def forecaster_members(
    model: Any,
    y: Any,
    exog: Any,
    series: dict[Any, Observations],
    exog_by_series: dict[Any, Any],
    *,
    library: bool,
    workers: Workers,
) -> list[Member]:
    """Return, for each series of the panel ``y``, a function that adapts its forecaster."""
    members: dict[Any, Member] = {}
    pooled = {}
    adapt_alone = partial(_adapt_series, workers=Workers(), library=library)
    columns = fitted_columns(model)
    shared = compositions.shared_template(model)
    for key, data in series.items():
        try:
            series_model = model_of_series(model, key, shared)
        except UntestableError as error:
            members[key] = partial(_refuse, error)
            continue
        if series_model.pooled:
            pooled[key] = series_model
        else:
            members[key] = partial(
                adapt_alone, series_model, columns, data, exog_by_series.get(key)
            )
    if pooled:
        template = thawed(next(iter(pooled.values())).template)
        rolled = roll_panel(template, y, _pooled_exog(pooled, series, exog), workers)
        for key, series_model in pooled.items():
            data = series[key]
            members[key] = partial(
                _adapt_pooled, series_model, columns, data, rolled.of_series(key, data)
            )
    return [members[key] for key in series]


@dataclass(frozen=True)
class SeriesModel:
    """What models one series; small enough to send to a worker.

    ``template`` is an unfitted copy to roll. ``branches`` is empty if the forecaster could not be
    taken apart, and ``warning`` then says why. ``horizon`` is how many steps the forecaster was
    last asked for, if any.
    """

    template: Any
    branches: tuple[Branch, ...]
    exog: FittedExog
    pooled: bool
    warning: str | None = None
    horizon: int | None = None


def model_of_series(forecaster: Any, key: Any = None, template: Any = None) -> SeriesModel:
    """Find what models the series ``key`` of a panel, or the only series.

    ``template`` spares making one, if all series have the same.
    """
    try:
        branches = compositions.branches(forecaster, key)
        if template is None:
            template = compositions.template(forecaster, key)
        exog = FittedExog(used=None)
        with suppress(*([UntestableError] if is_total(key) else [])):  # they may lack the totals
            exog = regressors.fitted_exog(forecaster, key)
    except UntestableError:
        if not is_total(key):
            raise
        # No part of it has seen this total, so it sums the forecasts of other series.
        return SeriesModel(compositions.template(forecaster, key), (), FittedExog(used=None), True)
    except MOVED_ATTRIBUTE as error:
        # It may or may not pool the series; rolling the whole panel is right either way.
        warning = moved_warning(forecaster, error)
        return SeriesModel(forecaster.clone(), (), FittedExog(used=None), key is not None, warning)
    pooled = any(branch.pooled for branch in branches)
    if pooled:  # only what it remembers of this series is of use
        branches = [replace(branch, forecaster=None) for branch in branches]
    asked = getattr(forecaster, "_fh", None)
    horizon = None if asked is None else len(asked)
    return SeriesModel(template, tuple(branches), exog, pooled, horizon=horizon)


def with_differencer_caveats(
    adapted: AdaptedModel, series_model: SeriesModel, data: Observations
) -> AdaptedModel:
    """Warn of the faults of any `Differencer` on the way to the final estimators."""
    steps = [
        step
        for branch in series_model.branches
        for step in branch.steps
        if isinstance(step, Transform)
    ]
    for step in steps:
        if DIFFERENCER in class_names(step.first):
            from .differencing import with_caveats

            updated = step.missed_updates(data)
            adapted = with_caveats(
                adapted, step.first, horizon=series_model.horizon, updated=updated
            )
    return replace(
        adapted,
        notes=tuple(dict.fromkeys(adapted.notes)),
        warnings=tuple(dict.fromkeys(adapted.warnings)),
    )


def _adapt_final(final: FinalEstimator) -> AdaptedModel:
    adapter = adapter_of(final.forecaster)
    check_varies(final.training.values)
    adapted = replace(adapter.adapt(final), columns=final.data.columns)
    adapted = transformers.adjusted(adapted, final.transforms, final.training.values)
    n_filled = transformers.n_filled(final.transforms)
    if not final.imputed[n_filled:].any():
        return adapted
    rows = final.data.index.get_indexer(adapted.index)
    imputed = np.asarray(final.imputed[rows].any(axis=1))
    return with_note(
        left_untested(adapted, imputed),
        f"The {imputed.sum()} imputed points are not tested, but the forecasts after them depend "
        "on them, so poor imputation can get a good model rejected.",
    )


def _from_final_estimators(
    series_model: SeriesModel, data: Observations, *, library: bool
) -> AdaptedModel:
    finals = [reach(branch, data, library=library) for branch in series_model.branches]
    for branch in series_model.branches:
        if branch.obstacle:
            raise branch.obstacle
    adapted_models = [_adapt_final(final) for final in finals]
    # A differencer fills its start-up with zeros, which are not residuals.
    start = max(transformers.n_filled(final.transforms) for final in finals)
    first = [data.index[min(start, len(data.index) - 1)]] if start else []
    adapted = on_grid(adapted_models, first, data=data)

    last = min(each.index[-1] for each in adapted_models)
    unseen = int(((data.index > last) & complete_rows(data.values)).sum())
    if not unseen:
        return adapted
    return with_warning(
        adapted,
        f"The forecaster has ignored the last {unseen} observations, so the test covers the "
        f"points up to {last}. Fit it again to include them.",
    )


def check_series(series_model: SeriesModel, data: Observations) -> None:
    """Refuse another series than the fitted one, as far as the forecaster's parts can tell."""
    for branch in series_model.branches:
        try:
            reach(branch, data, library=False)
        except (UnknownModel, *MOVED_ATTRIBUTE):
            continue


def finish_rolling(
    adapted: AdaptedModel, series_model: SeriesModel, data: Observations
) -> AdaptedModel:
    """Leave out values that only mark a gap, and place rolling errors on the series' times."""
    for branch in series_model.branches:
        first = branch.steps[0] if branch.steps else None
        if isinstance(first, Transform) and type(first.first).__name__ == "Imputer":
            markers = missing(first.first, data.values[-len(adapted.index) :])
            adapted = left_untested(adapted, np.asarray(markers.any(axis=1)))
    sp = series_model.template.get_params(deep=False).get("sp")
    if isinstance(sp, int | np.integer) and sp > 1:
        adapted = replace(adapted, sp=int(sp))
    return on_grid([adapted], data=data)


def _rolled(
    series_model: SeriesModel, data: Observations, exog: Any, workers: Workers
) -> AdaptedModel:
    chosen = regressors.to_roll_with(
        series_model.exog, exog, data, type(series_model.template).__name__
    )
    errors_of = partial(roll_series, data=data, exog=chosen.frame, workers=workers)
    if holds_frozen(series_model.template):
        index = usable_labels(data)
        refittable = partial(refittable_series, data=data, exog=chosen.frame, index=index)
        title = type(series_model.template).__name__
        adapted = roll_frozen(series_model.template, data.values, refittable, errors_of, title)
    else:
        adapted = errors_of(series_model.template)
    return chosen.reported_in(finish_rolling(adapted, series_model, data))


def adapt(
    series_model: SeriesModel, data: Observations, exog: Any, workers: Workers, *, library: bool
) -> AdaptedModel:
    """Adapt one series' forecaster; ``exog`` has the rows of ``data``."""
    if series_model.warning:
        return with_warning(_rolled(series_model, data, exog, workers), series_model.warning)
    try:
        adapted = _from_final_estimators(series_model, data, library=library)
    except UnknownModel as unknown:
        note = reason_note(unknown)
    except MOVED_ATTRIBUTE as error:
        warning = moved_warning(series_model.template, error)
        return with_warning(_rolled(series_model, data, exog, workers), warning)
    else:
        return regressors.caveats(series_model.exog, exog).reported_in(adapted)
    return with_note(_rolled(series_model, data, exog, workers), note)


def ending_at_cutoff(data: Observations, forecaster: Any) -> Observations:
    """Give bare values the labels that end at the forecaster's cutoff."""
    end = forecaster.cutoff
    n = len(data.index)
    if isinstance(end, pd.PeriodIndex):
        return data.relabelled(pd.period_range(end=end[0], periods=n))
    if isinstance(end, pd.DatetimeIndex) and end.freq:
        return data.relabelled(pd.date_range(end=end[0], periods=n, freq=end.freq))
    if end.dtype.kind in "iu":
        return data.relabelled(pd.RangeIndex(end[0] + 1 - n, end[0] + 1))
    return data


def _check_cutoff(forecaster: Any, times: pd.Index) -> None:
    cutoff = forecaster.cutoff[0]
    if cutoff not in times:
        raise ValueError(
            f"y is not the series that the forecaster was fitted to, which ends at {cutoff}"
        )
    if times[-1] > cutoff:
        raise ValueError(
            f"y runs to {times[-1]}, past {cutoff} where the forecaster's training series "
            "ends; pass that series, or update the forecaster first"
        )


def fitted_columns(forecaster: Any) -> list[Any]:
    """Return the names of the variables that a forecaster was fitted to."""
    return list(forecaster._y_metadata["feature_names"])


def _adapt_series(
    series_model: SeriesModel,
    columns: list[Any],
    data: Observations,
    exog: Any,
    workers: Workers,
    *,
    library: bool,
) -> AdaptedModel:
    """Adapt a series whose variables the forecaster has in the order ``columns``."""
    data = data.in_order_of(columns)
    rows = matching_rows(exog, None, data)
    adapted = adapt(series_model, data, rows, workers, library=library)
    return with_differencer_caveats(adapted, series_model, data)


def _refuse(error: UntestableError) -> AdaptedModel:
    raise error


def _adapt_pooled(
    series_model: SeriesModel, columns: list[Any], data: Observations, rolled: Rolled
) -> AdaptedModel:
    check_series(series_model, data.in_order_of(columns))
    adapted = errors_of(rolled, data, type(series_model.template).__name__)
    if holds_frozen(series_model.template):
        adapted = with_note(adapted, THAWED_NOTE)
    if series_model.warning:
        adapted = with_warning(adapted, series_model.warning)
    else:
        adapted = with_note(
            adapted, "Rolling errors are tested because it sees the whole panel at once."
        )
    adapted = finish_rolling(adapted, series_model, data)
    return with_differencer_caveats(adapted, series_model, data)


def _pooled_exog(
    series_models: dict[Any, SeriesModel], series: dict[Any, Observations], exog: Any
) -> Any:
    """Return the panel of regressors to roll with: the user's, or those that the model kept."""
    if all(series_model.exog.used is False for series_model in series_models.values()):
        return None
    if exog is not None:
        return exog
    kept = {
        key: regressors.to_roll_with(series_model.exog, None, series[key], "the forecaster").frame
        for key, series_model in series_models.items()
    }
    return None if any(frame is None for frame in kept.values()) else pd.concat(kept)
