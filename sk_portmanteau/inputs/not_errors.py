"""Signs that what was given as one-step errors is something else."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .frames import DARTS_WINDOWS, is_darts
from .names import ACTUAL_WORDS, words
from .roles import FOLD
from .tables import Table

_PREDICTED = {"yhat", "hat", "pred", "predicted", "prediction", "forecast", "fcst", "fitted"}
_ERROR = {"e", "err", "error", "errors", "resid", "residual", "residuals"}
#: A column forecasts another if their difference has less than this share of its mean square.
_CLOSE = 0.1


def not_errors(given: Any, table: Table) -> Iterator[str]:
    """Yield a warning if the data, read into ``table``, look like forecasts or their windows."""
    if isinstance(given, Table):  # the command line names its columns
        return
    if isinstance(given, list | tuple) and len(given) > 2 and _are_windows(given):
        yield f"These look like the windows of one backtest, not a panel. {DARTS_WINDOWS}."
    if table.frame.ndim == 2 and {FOLD, "pred"} <= set(table.frame.columns):
        yield (
            "These look like skforecast's forecasts, but were taken as errors. Call "
            "BacktestValidator().fit(predictions, y)."
        )
    elif table.frame.ndim == 2 and (pair := _actual_and_forecast(table)):
        actual, forecast = map(repr, pair)
        named = "" if pair[0] == "y" else f", actual={actual}"
        yield (
            f"{actual} and {forecast} look like actual values beside forecasts, but were taken "
            f"as errors. Call BacktestValidator(cutoff=None{named}).fit(table), or pass their "
            "difference. If they are errors, name them with column=."
        )


def _are_windows(series: Any) -> bool:
    """Whether darts' series have one length, name and description, and start ever later."""
    if not all(map(is_darts, series)):
        return False
    starts = pd.Index([each.start_time() for each in series])
    alike = len({(len(s), tuple(s.components), str(s.static_covariates)) for s in series}) == 1
    return alike and starts.is_unique and starts.is_monotonic_increasing


def _actual_and_forecast(table: Table) -> tuple[Any, Any] | None:
    frame = table.frame
    if not frame.columns.is_unique:
        return None
    names = {name: set(words(name)) for name in frame if frame[name].dtype.kind in "iuf"}
    names = {name: parts for name, parts in names.items() if not parts & _ERROR}
    predicted = [name for name, parts in names.items() if parts & _PREDICTED]
    actuals = [name for name, parts in names.items() if parts and parts <= ACTUAL_WORDS]
    if actuals and predicted:
        return actuals[0], predicted[0]
    # In Nixtla's layout, y is the target, and a model may have any name.
    is_target = table.roles.time == ("ds",) and "y" in names
    pairs = [(a, b) for a in actuals for b in names] + [(a, b) for a in names for b in predicted]
    if table.roles.time == ("ds",) and not actuals and names:  # the target comes first
        first = next(iter(names))
        if abs(frame[first].mean()) > frame[first].std():  # errors would lie around zero
            pairs += [(first, name) for name in names if _is_named_like_a_model(name)]
    for actual, forecast in pairs:
        if actual == forecast:
            continue
        if is_target and actual == "y" and _is_named_like_a_model(forecast):
            return actual, forecast
        both = frame[[actual, forecast]].dropna().to_numpy(float)
        with np.errstate(all="ignore"):
            share = np.square(both[:, 0] - both[:, 1]).sum() / np.square(both[:, 0]).sum()
        if share < (1 if is_target and actual == "y" else _CLOSE):
            return actual, forecast
    return None


def _is_named_like_a_model(name: Any) -> bool:
    """Nixtla's libraries name a column after the model's class."""
    return isinstance(name, str) and len(name) > 2 and name[0].isupper()
