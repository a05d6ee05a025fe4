"""Which columns of a backtest hold what, in the libraries' long tables and sktime's folds."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..frames import as_pandas
from ..names import names_rows

USUAL_GROUP = "unique_id"
#: The endings of interval, quantile and distribution-parameter columns in statsforecast,
#: mlforecast, neuralforecast and Prophet.
_NOT_A_FORECAST = re.compile(
    r"(-(lo|hi|q)-[\d.]+|[-_]ql[\d.]+|_q[\d.]+_d[\d.]+|_lower|_upper"
    r"|-(loc|scale|df|logits|log_mu|total_count)|-(mu|std|lambda|weight|total_count|probs)-\d+)$"
)
_COUNTERS = ("fold", "window", "split", "step", "horizon", "h")


@dataclass(frozen=True)
class Columns:
    """The names of a backtest's columns. ``predicted`` is None until the models are found."""

    actual: Hashable
    predicted: tuple[Hashable, ...] | None
    time: Hashable
    group: tuple[Hashable, ...]
    cutoff: Hashable

    @property
    def roles(self) -> dict[Hashable, str]:
        """The parameter that names each column other than the models'."""
        roles = {self.actual: "actual", self.time: "time", self.cutoff: "cutoff"}
        return roles | dict.fromkeys(self.group, "group")


@dataclass(frozen=True)
class LongTable:
    """A table with every one of its ``columns``, whose row labels are distinct."""

    frame: pd.DataFrame
    columns: Columns
    notes: tuple[str, ...]


def long_table(data: Any, columns: Columns) -> LongTable:
    """Find the columns of any frame, or lay out the result of sktime's ``evaluate``."""
    frame = as_pandas(data, "the backtest")
    if frame.ndim != 2 or not len(frame):
        raise ValueError("the backtest must be a table with a row for each forecast")
    notes: list[str] = []
    if "len_train_window" in frame and columns.time not in frame:
        frame = _from_folds(frame, notes)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"the backtest has several columns named {repeated!r}")
    levels = [name for name in frame.index.names if name in columns.roles and name not in frame]
    if levels or not frame.index.is_unique:
        frame = frame.reset_index(levels).reset_index(drop=True)
    group = columns.group
    if group == (USUAL_GROUP,) and USUAL_GROUP not in frame:
        group = ()
        notes.append(f"There is no column {USUAL_GROUP!r}, so the table is one series.")
    columns = Columns(columns.actual, columns.predicted, columns.time, group, columns.cutoff)
    _check_present(frame, columns)
    predicted = columns.predicted or _find_models(frame, columns, notes)
    columns = Columns(columns.actual, predicted, columns.time, group, columns.cutoff)
    return LongTable(frame, columns, tuple(notes))


def _check_present(frame: pd.DataFrame, columns: Columns) -> None:
    if len(columns.roles) < 3 + len(columns.group):
        raise ValueError("actual, time, cutoff and group must name different columns")
    for name in columns.predicted or ():
        if name in columns.roles:
            raise ValueError(f"column {name!r} cannot be both predicted and {columns.roles[name]}")
    wanted = columns.roles | dict.fromkeys(columns.predicted or (), "predicted")
    for name, parameter in wanted.items():
        if name not in frame:
            raise ValueError(
                f"the backtest has no column {name!r}; set {parameter}= to one of "
                f"{list(frame.columns)[:30]}"
            )


def _find_models(frame: pd.DataFrame, columns: Columns, notes: list[str]) -> tuple[Hashable, ...]:
    others = [name for name in frame.columns if name not in columns.roles]
    models = tuple(name for name in others if _holds_forecasts(frame, name))
    left_out = [name for name in others if name not in models]
    if not models:
        raise ValueError(
            "the backtest has no model column: beside the actual values, times and keys it has "
            f"only {left_out}. Name a column of forecasts with predicted="
        )
    notes.append(f"The models are {', '.join(map(repr, models))}.")
    if left_out:
        notes.append(f"Not taken as models: {', '.join(map(repr, left_out))}.")
    return models


def _holds_forecasts(frame: pd.DataFrame, name: Hashable) -> bool:
    column = frame[name]
    if column.dtype == object:
        column = column.infer_objects()
    text = str(name)
    if column.dtype.kind not in "iuf" or _NOT_A_FORECAST.search(text):
        return False
    if text.endswith("-median") and text.removesuffix("-median") in frame:
        return False
    counts_rows = isinstance(name, str) and (names_rows(name) or text.lower() in _COUNTERS)
    return not (counts_rows and (column.dropna() % 1 == 0).all())


def _from_folds(folds: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Stack the folds that sktime's ``evaluate`` returns."""
    if not {"y_train", "y_test", "y_pred"} <= set(folds.columns):
        raise ValueError(
            "this result of evaluate has no point forecasts; call it with return_data=True and a "
            "metric of point forecasts"
        )
    scored = [f for f in folds.itertuples() if isinstance(f.y_pred, pd.Series | pd.DataFrame)]
    if not scored:
        raise ValueError("every fold of this result of evaluate failed")
    if len(scored) < len(folds):
        notes.append(f"{len(folds) - len(scored)} folds failed, and have no forecasts.")
    return pd.concat([_fold_rows(fold) for fold in scored], ignore_index=True)


def _fold_rows(fold: Any) -> pd.DataFrame:
    actual = pd.DataFrame(fold.y_test)
    predicted = pd.DataFrame(fold.y_pred).reindex(actual.index)
    known = fold.y_train.index
    rows = pd.DataFrame({"ds": actual.index.get_level_values(-1), "cutoff": fold.cutoff})
    keys: list[Any] = [None] * len(rows)
    if known.nlevels > 1:  # the fold's own cutoff is that of its longest series
        last = dict(zip(known.droplevel(-1), known.get_level_values(-1), strict=True))
        keys = actual.index.droplevel(-1).to_list()
        rows["cutoff"] = [last[key] for key in keys]
        rows[USUAL_GROUP] = keys
    parts = []
    for i, name in enumerate(actual.columns):
        part = rows.assign(y=actual.iloc[:, i].to_numpy(), y_pred=predicted.iloc[:, i].to_numpy())
        if actual.shape[1] > 1:  # each variable counts as a series
            part[USUAL_GROUP] = [name if key is None else (key, name) for key in keys]
        parts.append(part)
    return pd.concat(parts)
