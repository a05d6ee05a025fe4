"""One series' share of an sktime forecaster: its leaves' innovations, or else rolling errors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...inference.workers import Workers
from ...inputs.observations import Observations
from ...models.adapted import AdaptedModel
from ...models.base import complete_rows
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
from ..frozen import holds_frozen, roll_frozen
from ..rolling import reason_note
from . import causal, compositions, regressors, rollers, transformers
from .compositions import Part
from .leaf import Leaf, reach
from .leaves import adapter_of
from .regressors import FittedExog
from .transformers import Transform


@dataclass(frozen=True)
class Share:
    """What models one series; small enough to send to a worker.

    ``template`` is an unfitted copy to roll. ``parts`` is empty if the forecaster could not be
    taken apart, and ``warning`` then says why. ``horizon`` is how many steps the forecaster was
    last asked for, if any.
    """

    template: Any
    parts: tuple[Part, ...]
    exog: FittedExog
    pooled: bool
    warning: str | None = None
    horizon: int | None = None


def share_of(forecaster: Any, key: Any = None) -> Share:
    """Find what models the series ``key`` of a panel, or the only series."""
    try:
        parts = compositions.parts(forecaster, key)
        template = compositions.template(forecaster, key)
        exog = regressors.fitted_exog(forecaster, key)
    except MOVED_ATTRIBUTE as error:
        # It may or may not pool the series; rolling the whole panel is right either way.
        warning = moved_warning(forecaster, error)
        return Share(forecaster.clone(), (), FittedExog(used=None), key is not None, warning)
    pooled = any(part.pooled for part in parts)
    if pooled:  # only what it remembers of this series is of use
        parts = [replace(part, forecaster=None) for part in parts]
    asked = getattr(forecaster, "_fh", None)
    horizon = None if asked is None else len(asked)
    return Share(template, tuple(parts), exog, pooled, horizon=horizon)


def with_differencer_caveats(
    adapted: AdaptedModel, share: Share, data: Observations
) -> AdaptedModel:
    """Warn of the faults of any `Differencer` on the way to the leaves."""
    steps = [step for part in share.parts for step in part.steps if isinstance(step, Transform)]
    for step in steps:
        if causal.DIFFERENCER in class_names(step.first):
            from .differencing import with_caveats

            updated = step.missed_updates(data)
            adapted = with_caveats(adapted, step.first, horizon=share.horizon, updated=updated)
    return replace(
        adapted,
        notes=tuple(dict.fromkeys(adapted.notes)),
        warnings=tuple(dict.fromkeys(adapted.warnings)),
    )


def _adapt_leaf(leaf: Leaf) -> AdaptedModel:
    adapter = adapter_of(leaf.forecaster)
    check_varies(leaf.training.values)
    adapted = replace(adapter.adapt(leaf), columns=leaf.data.columns)
    adapted = transformers.adjusted(adapted, leaf.transforms, leaf.training.values)
    n_filled = transformers.n_filled(leaf.transforms)
    if not leaf.imputed[n_filled:].any():
        return adapted
    rows = leaf.data.index.get_indexer(adapted.index)
    imputed = np.asarray(leaf.imputed[rows].any(axis=1))
    return with_note(
        left_untested(adapted, imputed),
        f"The {imputed.sum()} imputed points are not tested, but the forecasts after them rest on "
        "them: a poor fill can make a sound model fail.",
    )


def _from_leaves(share: Share, data: Observations, *, library: bool) -> AdaptedModel:
    leaves = [reach(part, data, library=library) for part in share.parts]
    for part in share.parts:
        if part.obstacle:
            raise part.obstacle
    adapted_models = [_adapt_leaf(leaf) for leaf in leaves]
    # A differencer fills its start-up with zeros, which are not residuals.
    start = max(transformers.n_filled(leaf.transforms) for leaf in leaves)
    first = [data.index[min(start, len(data.index) - 1)]] if start else []
    adapted = on_grid(adapted_models, first, data=data)

    last = min(each.index[-1] for each in adapted_models)
    unseen = int(((data.index > last) & complete_rows(data.values)).sum())
    if not unseen:
        return adapted
    return with_warning(
        adapted,
        f"The forecaster has not taken in the last {unseen} observations, so the test covers "
        f"the points up to {last}. Fit it again to include them.",
    )


def check_series(share: Share, data: Observations) -> None:
    """Refuse another series than the fitted one, as far as the forecaster's parts can tell."""
    for part in share.parts:
        try:
            reach(part, data, library=False)
        except (UnknownModel, *MOVED_ATTRIBUTE):
            continue


def finish_rolling(adapted: AdaptedModel, share: Share, data: Observations) -> AdaptedModel:
    """Leave out values that only mark a gap, and place rolling errors on the series' times."""
    for part in share.parts:
        first = part.steps[0] if part.steps else None
        if isinstance(first, Transform) and type(first.first).__name__ == "Imputer":
            markers = causal.missing(first.first, data.values[-len(adapted.index) :])
            adapted = left_untested(adapted, np.asarray(markers.any(axis=1)))
    sp = share.template.get_params(deep=False).get("sp")
    if isinstance(sp, int | np.integer) and sp > 1:
        adapted = replace(adapted, sp=int(sp))
    return on_grid([adapted], data=data)


def _rolled(share: Share, data: Observations, exog: Any, workers: Workers) -> AdaptedModel:
    chosen = regressors.to_roll_with(share.exog, exog, data, type(share.template).__name__)
    errors_of = partial(rollers.roll_series, data=data, exog=chosen.frame, workers=workers)
    if holds_frozen(share.template):
        index = rollers.usable_labels(data)
        roller = partial(rollers.series_roller, data=data, exog=chosen.frame, index=index)
        adapted = roll_frozen(share.template, data.values, roller, errors_of)
    else:
        adapted = errors_of(share.template)
    return chosen.reported_in(finish_rolling(adapted, share, data))


def adapt(
    share: Share, data: Observations, exog: Any, workers: Workers, *, library: bool
) -> AdaptedModel:
    """Adapt one series' forecaster; ``exog`` has the rows of ``data``."""
    if share.warning:
        return with_warning(_rolled(share, data, exog, workers), share.warning)
    try:
        adapted = _from_leaves(share, data, library=library)
    except UnknownModel as unknown:
        note = reason_note(unknown)
    except MOVED_ATTRIBUTE as error:
        warning = moved_warning(share.template, error)
        return with_warning(_rolled(share, data, exog, workers), warning)
    else:
        return regressors.caveats(share.exog, exog).reported_in(adapted)
    return with_note(_rolled(share, data, exog, workers), note)
