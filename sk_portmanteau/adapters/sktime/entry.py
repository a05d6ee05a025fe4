"""A fitted sktime forecaster, checked against its series or panel and adapted."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._exceptions import UntestableError
from ...inference.panel import Member
from ...inference.workers import Workers
from ...inputs.observations import as_pandas, matching_rows, read
from ...models.adapted import AdaptedModel
from .. import rolling
from ..alignment import on_grid
from . import forecasters


def _adapt_share(share: Any, y: Any, exog: Any, library: bool, workers: Workers) -> AdaptedModel:
    rows = matching_rows(exog, y, read(y, "y"))
    return forecasters.adapt(share, y, rows, library, workers)


def _check_forecaster(model: Any, y: Any) -> None:
    model.check_is_fitted()
    times, cutoff = as_pandas(y, "y").index, model.cutoff
    if cutoff[0] not in times:
        raise ValueError(
            f"y is not the series that the forecaster was fitted to, which ends at {cutoff[0]}"
        )
    if times.max() > cutoff[0]:
        raise ValueError(
            f"y runs to {times.max()}, past {cutoff[0]} where the forecaster's training series "
            "ends; pass that series, or update the forecaster first"
        )


def _fail(message: str) -> AdaptedModel:
    raise UntestableError(message)


def _adapt_pooled(y: Any, rolled: dict[Any, Any], title: str) -> AdaptedModel:
    data = read(y, "y")
    made = [rolled[time] for time in data.index if time in rolled]
    return on_grid([rolling.adapt_errors(data, made, title)])


def from_forecaster(model: Any, y: Any, exog: Any, library: bool, workers: Workers) -> AdaptedModel:
    """Adapt a forecaster of one series."""
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = forecasters.labelled(as_pandas(y, "y"), model)
        exog = None if exog is None else np.asarray(exog)
    _check_forecaster(model, y)
    return _adapt_share(forecasters.unwrap(model), y, exog, library, workers)


def forecaster_members(
    model: Any,
    y: Any,
    exog: Any,
    series: dict[Any, Any],
    regressors: dict[Any, Any],
    library: bool,
    workers: Workers,
) -> list[Member]:
    """Return, for each series of the panel ``y``, a function that adapts its forecaster."""
    members: list[Member] = []
    rolled = None
    for key, own in series.items():
        try:
            share = forecasters.unwrap(model, key)
        except UntestableError as error:
            members.append(partial(_fail, str(error)))
            continue
        if share.pooled:
            rolled = rolled or rolling.roll_panel(share.forecaster, y, exog, workers)
            mine = {t: m if isinstance(m, str) else m.get(key, "none") for t, m in rolled.items()}
            members.append(partial(_adapt_pooled, own, mine, type(share.forecaster).__name__))
        else:
            members.append(
                partial(_adapt_share, share, own, regressors.get(key), library, Workers())
            )
    return members
