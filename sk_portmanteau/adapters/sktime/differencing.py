"""Two ways in which sktime's `Differencer` spoils the forecasts of a sound model.

It cannot undo a difference over a horizon shorter than the lag, and it forgets updates.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sktime.transformations.difference import Differencer

from ...models.base import AdaptedModel
from ..common import with_note, with_parts_replaced, with_warning


class OneStepDifferencer(Differencer):
    """A `Differencer` that undoes a single forecast as the original undoes the first of many."""

    _tags = {"X_inner_mtype": "pd.DataFrame"}  # noqa: RUF012 (sktime then splits a panel)

    def _inverse_transform(self, X: Any, y: Any = None) -> Any:
        if len(X) > 1 or X.index[0] <= self._X.index[-1]:
            return super()._inverse_transform(X, y)
        # What differencing makes of a next value of zero is all due to the past.
        from_past = pd.concat([self._X, 0 * X.set_axis(self._X.columns, axis=1)])
        for lag in self._lags:
            from_past = from_past.diff(int(lag))
        return X - from_past.iloc[-1:].to_numpy()


def _is_seasonal(estimator: Any) -> bool:
    return type(estimator) is Differencer and np.max(estimator.lags) > 1


def for_one_step(template: Any) -> Any:
    """Return a template whose seasonal differences are undone correctly one step ahead."""
    return with_parts_replaced(
        template, _is_seasonal, lambda original: OneStepDifferencer(**original.get_params())
    )


@cache
def _fails_on_short_horizons() -> bool:
    """Whether the installed sktime has the fault."""
    differencer = Differencer(2).fit(pd.Series([1.0, 2.0, 4.0, 8.0]))
    return bool(differencer.inverse_transform(pd.Series([0.0], [4])).iloc[0] != 4.0)


def with_caveats(
    adapted: AdaptedModel, differencer: Any, *, horizon: int | None, updated: bool
) -> AdaptedModel:
    """Say where the forecaster's own forecasts are not those of the model that was tested."""
    if updated:
        adapted = with_warning(
            adapted,
            "sktime's Differencer has ignored the updates, so this forecaster's forecasts are not "
            "those of the model that was tested. Fit it again on the whole series.",
        )
    lag = int(np.max(differencer.lags))
    if lag == 1 or (horizon or 0) >= lag or not _fails_on_short_horizons():
        return adapted
    caveat = (
        f"sktime's Differencer gives wrong forecasts unless it is asked for {lag} steps or more; "
        "the errors tested are those of the first step of a forecast that long."
    )
    return with_warning(adapted, caveat) if horizon else with_note(adapted, caveat)
