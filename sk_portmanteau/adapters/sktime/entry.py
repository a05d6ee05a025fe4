"""A fitted sktime forecaster, checked against its series or panel and adapted."""

from functools import partial
from typing import Any

import pandas as pd

from ..._exceptions import UntestableError
from ...inference.panel import Member
from ...inference.workers import Workers
from ...inputs.observations import Observations, matching_rows, read
from ...models.adapted import AdaptedModel
from ..common import with_note, with_warning
from ..frozen import THAWED_NOTE, holds_frozen, thawed
from . import forecasters, regressors, rollers
from .forecasters import Share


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
    return list(getattr(forecaster, "_y_metadata", {}).get("feature_names", ()))


def _adapt_share(
    share: Share,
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
    adapted = forecasters.adapt(share, data, rows, workers, library=library)
    return forecasters.with_differencer_caveats(adapted, share, data)


def from_forecaster(
    model: Any, y: Any, exog: Any, *, library: bool, workers: Workers
) -> AdaptedModel:
    """Adapt a forecaster of one series."""
    model.check_is_fitted()
    data = read(y, "y")
    if not data.labelled:
        data = ending_at_cutoff(data, model)
    _check_cutoff(model, data.index)
    share = forecasters.share_of(model)
    return _adapt_share(share, fitted_columns(model), data, exog, workers, library=library)


def _refuse(error: UntestableError) -> AdaptedModel:
    raise error


def _adapt_pooled(
    share: Share, columns: list[Any], data: Observations, rolled: rollers.Rolled
) -> AdaptedModel:
    forecasters.check_series(share, data.in_order_of(columns))
    adapted = rollers.errors_of(rolled, data, type(share.template).__name__)
    if holds_frozen(share.template):
        adapted = with_note(adapted, THAWED_NOTE)
    if share.warning:
        adapted = with_warning(adapted, share.warning)
    else:
        adapted = with_note(
            adapted, "Rolling errors are tested because it sees the whole panel at once."
        )
    adapted = forecasters.finish_rolling(adapted, share, data)
    return forecasters.with_differencer_caveats(adapted, share, data)


def _pooled_exog(shares: dict[Any, Share], series: dict[Any, Observations], exog: Any) -> Any:
    """Return the panel of regressors to roll with: the user's, or those that the model kept."""
    if all(share.exog.used is False for share in shares.values()):
        return None
    if exog is not None:
        return exog
    kept = {
        key: regressors.to_roll_with(share.exog, None, series[key], "the forecaster").frame
        for key, share in shares.items()
    }
    return None if any(frame is None for frame in kept.values()) else pd.concat(kept)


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
    adapt_alone = partial(_adapt_share, workers=Workers(), library=library)
    columns = fitted_columns(model)
    for key, data in series.items():
        try:
            share = forecasters.share_of(model, key)
        except UntestableError as error:
            members[key] = partial(_refuse, error)
            continue
        if share.pooled:
            pooled[key] = share
        else:
            members[key] = partial(adapt_alone, share, columns, data, exog_by_series.get(key))
    if pooled:
        template = thawed(next(iter(pooled.values())).template)
        rolled = rollers.roll_panel(template, y, _pooled_exog(pooled, series, exog), workers)
        for key, share in pooled.items():
            data = series[key]
            members[key] = partial(_adapt_pooled, share, columns, data, rolled.of_series(key, data))
    return [members[key] for key in series]
