"""What other libraries return from a backtest, as a table with a row for each forecast."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.results import Note, Remark
from ..inputs.frames import as_pandas, columns_like, is_darts
from ..inputs.keys import with_known_keys
from ..inputs.tables import arrange, with_times
from ..inputs.time_axis import TimeAxis

USUAL_GROUP = "unique_id"
#: The column that this module adds where a library gives windows, and no cutoff.
STEP = "steps ahead"
FROM_NEXT_STEP = (
    "Each window starts one step after its cutoff. If the backtest left a gap, name a column of "
    "steps ahead with step=."
)
SHOW_THE_ERROR = 'call evaluate with error_score="raise"'
_DARTS_CALL = (
    "forecasts = model.historical_forecasts(series, forecast_horizon=h, stride=h, "
    "last_points_only=False)\nBacktestValidator().fit(forecasts, series)"
)


# sktime


@dataclass(frozen=True)
class FailedFolds(Note):
    """``evaluate`` goes on past a fold whose model raised an error."""

    n_failed: int
    n_folds: int
    model: Hashable = None

    @property
    def count(self) -> str:
        return f"{self.n_failed} of the {self.n_folds} folds of evaluate failed"

    def __str__(self) -> str:
        whose = "" if self.model is None else f"For {self.model!r}, "
        return f"{whose}{self.count}, and have no forecasts. To see why, {SHOW_THE_ERROR}."


def from_folds(folds: pd.DataFrame, notes: list[Remark], X: Any = None) -> pd.DataFrame:
    """Stack the folds that sktime's ``evaluate`` returns, with the columns of any ``X``."""
    if not {"y_train", "y_test", "y_pred"} <= set(folds.columns):
        raise ValueError(
            "this result of evaluate has no point forecasts; call it with return_data=True and a "
            "metric of point forecasts"
        )
    scored = [f for f in folds.itertuples() if isinstance(f.y_pred, pd.Series | pd.DataFrame)]
    if not scored:
        raise ValueError(
            f"every fold of this result of evaluate failed; to see why, {SHOW_THE_ERROR}"
        )
    if len(scored) < len(folds):
        notes.append(FailedFolds(len(folds) - len(scored), len(folds)))
    return pd.concat([_fold_rows(fold, X) for fold in scored], ignore_index=True)


def _fold_rows(fold: Any, X: Any) -> pd.DataFrame:
    actual = pd.DataFrame(fold.y_test)
    predicted = pd.DataFrame(fold.y_pred).reindex(actual.index)
    known = fold.y_train.index
    rows = pd.DataFrame({"ds": actual.index.get_level_values(-1), "cutoff": fold.cutoff})
    if known.nlevels > 1:  # the fold's own cutoff is that of its longest series
        last = dict(zip(known.droplevel(-1), known.get_level_values(-1), strict=True))
        keys = actual.index.droplevel(-1).to_list()
        rows["cutoff"] = [last[key] for key in keys]
        rows[USUAL_GROUP] = keys
    for name, column in () if X is None else X.reindex(actual.index).items():
        rows[name] = column.to_numpy()
    parts = _by_variable(rows, actual, columns_like(predicted, actual))
    for bounds in (getattr(fold, name, None) for name in ("y_pred_interval", "y_pred_quantiles")):
        if isinstance(bounds, pd.DataFrame):  # a metric of intervals or quantiles asked for them
            for part, variable in zip(parts, bounds.columns.unique(0), strict=True):
                for label, values in bounds[variable].reindex(actual.index).items():
                    part[_bound_name(label)] = values.to_numpy()
    return pd.concat(parts)


def by_variable_rows(predicted: pd.DataFrame) -> pd.DataFrame:
    """Lay out sktime's forecasts as a fold's are, variable after variable."""
    rows = pd.DataFrame({"ds": predicted.index.get_level_values(-1)})
    if predicted.index.nlevels > 1:
        rows[USUAL_GROUP] = predicted.index.droplevel(-1).to_list()
    return pd.concat(_by_variable(rows, predicted, predicted), ignore_index=True).drop(columns="y")


def _bound_name(label: Any) -> str:
    if isinstance(label, tuple):
        coverage, side = label
        return f"y_pred-{'hi' if side == 'upper' else 'lo'}-{100 * coverage:g}"
    return f"y_pred-q-{100 * label:g}"


def _by_variable(
    rows: pd.DataFrame, actual: pd.DataFrame, predicted: pd.DataFrame
) -> list[pd.DataFrame]:
    """Add the values to the rows. Each of several variables counts as a series."""
    parts = []
    for i, name in enumerate(actual.columns):
        part = rows.assign(y=actual.iloc[:, i].to_numpy(), y_pred=predicted.iloc[:, i].to_numpy())
        if actual.shape[1] > 1:
            keys = [(key, name) for key in rows[USUAL_GROUP]] if USUAL_GROUP in rows else None
            part[USUAL_GROUP] = keys or [name] * len(rows)
        parts.append(part)
    return parts


# darts


def holds_darts(data: Any) -> bool:
    """Whether this is a darts series, a list of them or a list of such lists."""
    while isinstance(data, list | tuple) and data:
        data = data[0]
    return is_darts(data)


def from_darts(forecasts: Any, series: Any, notes: list[Remark], *, one_step: bool) -> pd.DataFrame:
    """Lay out ``historical_forecasts``. ``one_step`` vouches for its last points' horizon."""
    if not holds_darts(series):
        raise ValueError(f"darts' forecasts need the series that they forecast:\n{_DARTS_CALL}")
    several = not is_darts(series)
    if several and (is_darts(forecasts) or len(forecasts) != len(series)):
        raise ValueError(f"there are {len(series)} series, so pass a list of as many backtests")
    if not several and not is_darts(forecasts) and not all(map(is_darts, forecasts)):
        raise ValueError("these are the backtests of a list of series, so pass that list too")
    parts = []
    pairs = zip(forecasts, series, strict=True) if several else [(forecasts, series)]
    for key, (windows, actual) in enumerate(pairs):
        if is_darts(windows) and not one_step:
            raise ValueError(
                "the last points of darts' forecasts do not say how far ahead they are. If one "
                f"step, use BacktestValidator(cutoff=None); or keep the windows:\n{_DARTS_CALL}"
            )
        frames = [_point_forecasts(w, notes) for w in ([windows] if is_darts(windows) else windows)]
        predicted = pd.concat(frames)
        known = as_pandas(actual).reindex(predicted.index)
        if predicted.shape[1] != known.shape[1]:
            raise ValueError(
                f"the forecasts have the components {list(predicted)}, and the series {list(known)}"
            )
        steps = np.concatenate([np.arange(len(frame)) + 1 for frame in frames])
        rows = pd.DataFrame({"ds": predicted.index, STEP: 1 if is_darts(windows) else steps})
        if several:
            rows[USUAL_GROUP] = key
        parts += _by_variable(rows, known, columns_like(predicted, known))
    if not one_step:
        notes.append(FROM_NEXT_STEP)
    return pd.concat(parts, ignore_index=True)


def _point_forecasts(window: Any, notes: list[Remark]) -> pd.DataFrame:
    if window.is_stochastic:
        notes.append("Each forecast is the mean of its samples.")
        window = window.mean(axis=2)
    return as_pandas(window)


# Actual values that come apart from the forecasts


def actual_values(y: Any, index: pd.Index, names: list[Hashable], axis: TimeAxis) -> Any:
    """Look up each forecast's keys and time in ``y``: a series, a panel, or a column for each.

    ``names`` are those that its column of values may have, if it has several.
    """
    if isinstance(y, dict):
        y = pd.concat({key: as_pandas(series, "y").squeeze() for key, series in y.items()})
    table = arrange(y, "y", axis=axis.settled())
    if not table.labelled:
        raise ValueError("the actual values need their times, in an index or a column")
    values = pd.DataFrame(with_times(table, axis.settled()).frame)
    if index.nlevels == 2 and values.index.nlevels == 1:
        values = pd.concat(dict(values.items())).to_frame()
    if values.index.nlevels != index.nlevels:
        raise ValueError("the actual values must be of the same series as the forecasts")
    column = next((name for name in names if name in values), None)
    if column is None and values.shape[1] > 1:
        raise ValueError(f"any of {list(values)} may hold the actual values; say with actual=")
    known = values.iloc[:, 0] if column is None else values[column]
    known.index = with_known_keys(known.index, index)
    if not known.index.is_unique:
        raise ValueError(f"y has two values for {known.index[known.index.duplicated()][0]}")
    found = known.reindex(index)
    if found.isna().all():
        raise ValueError(f"y has no value for any forecast, such as that for {index[0]}")
    return found.to_numpy()
