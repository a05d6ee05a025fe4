"""The layouts of libraries' and planners' backtests, and how each gets a row for each forecast."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.wording import quoted
from ..inputs.columns import floats
from ..inputs.frames import as_pandas, columns_like, is_darts
from ..inputs.keys import with_known_keys
from ..inputs.names import ACTUAL_WORDS, words
from ..inputs.roles import FOLD, Roles, dated_columns
from ..inputs.tables import arrange, with_times
from ..inputs.time_axis import TimeAxis
from .table import Columns

USUAL_GROUP = "unique_id"
#: The column that is added where a table gives windows or steps in another way.
STEPS_AHEAD = "steps ahead"
#: A reshaped table keeps in these columns where each forecast stood in the user's.
POSITION = "position in the table"
SOURCE = "column in the table"
FROM_NEXT_STEP = (
    "Each window starts one step after its cutoff. If the backtest left a gap, name a column of "
    "steps ahead with step=."
)
SHOW_THE_ERROR = 'call evaluate with error_score="raise"'
_DARTS_CALL = (
    "forecasts = model.historical_forecasts(series, forecast_horizon=h, stride=h, "
    "last_points_only=False)\nBacktestValidator().fit(forecasts, series)"
)
_FEATURES = r"lag_\d+|roll_[a-z_]+_\d+|_level_skforecast"
_STEP_COLUMN = re.compile(r"(yhat|lag|lead|step|horizon|h|[tmw] ?\+)[ _]?(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """A library's table, known by its ``signs``: patterns that must each match some column.

    ``names`` are its columns for the parameters of `BacktestValidator`. ``forecast`` matches its
    only column of point forecasts, and ``extras`` those that never hold any.
    """

    signs: tuple[str, ...]
    names: dict[str, str] = field(default_factory=dict)
    forecast: str | None = None
    extras: str | None = None


LAYOUTS = {
    "Amazon Forecast": Layout(
        ("target_value", "backtestwindow_start_time"),
        {"actual": "target_value", "window_start": "backtestwindow_start_time"},
    ),
    "BigQuery ML": Layout(
        ("forecast_value", "standard_error|confidence_level|forecast_timestamp"),
        {"time": "forecast_timestamp"},
        "forecast_value",
    ),
    "fable": Layout((r"\.model", r"\.mean"), {"model_column": ".model"}, r"\.mean"),
    "hubverse": Layout(
        ("model_id", "reference_date", "target_end_date"),
        {
            "model_column": "model_id",
            "window_start": "reference_date",
            "time": "target_end_date",
            "group": "location",
            "actual": "observation",
        },
        "value",
    ),
    "modeltime": Layout(
        (r"\.model_desc", r"\.index"),
        {"model_column": ".model_desc", "time": ".index", "actual": ".actual"},
        r"\.value|\.prediction",
    ),
    "Prophet and NeuralProphet": Layout(
        ("yhat", "trend"),
        forecast="yhat",
        extras=r"trend|cap|floor|(dai|week|year)ly|holidays|.*_terms|extra_regressors_.*"
        r"|season_.*|ar\d+|yhat\d+ [\d.]+%",
    ),
    "skforecast": Layout((f"{FOLD}|pred", "level"), {"group": "level"}),
    "skforecast with its predictors": Layout(
        ("pred", FOLD, rf"{_FEATURES}|scale"), forecast="pred", extras=_FEATURES
    ),
    # These names mean the same in any table.
    "AutoGluon": Layout((), {"time": "timestamp", "group": "item_id", "actual": "target"}),
    "neuralforecast's and skforecast's distributions": Layout(
        (),
        extras=r".*([-_]ql[\d.]+|_q[\d.]+_d[\d.]+|-(loc|scale|df|logits|log_mu|total_count))"
        r"|.*-(mu|std|lambda|weight|total_count|probs)-\d+|loc|scale|pred_boot_\d+",
    ),
}
_NOTES = {
    "actual": "The actual values are in {!r}.",
    "group": "The series are named in {!r}.",
    "model_column": "The models are named in {!r}.",
    "time": "The time is in {!r}.",
    "window_start": "Each window starts at its {!r}.",
}


def layouts_of(frame: pd.DataFrame) -> list[Layout]:
    """Return the layouts that a table has."""
    names = [str(name) for name in (*frame.columns, *frame.index.names)]
    return [
        layout
        for layout in LAYOUTS.values()
        if all(any(re.fullmatch(sign, name) for name in names) for sign in layout.signs)
    ]


def with_library_names(frame: pd.DataFrame, columns: Columns, notes: list[str]) -> Columns:
    """Where a parameter's default names no column, take the one that the table's library uses."""
    present = {*frame.columns, *frame.index.names} - {None}
    usual = Columns()
    is_open = {
        "actual": columns.actual == usual.actual and usual.actual not in present,
        "group": columns.group == usual.group and USUAL_GROUP not in present,
        "model_column": columns.model_column is None,
        "time": columns.time == usual.time and usual.time not in present,
        "window_start": columns.origin == usual.cutoff and usual.cutoff not in present,
    }
    for layout in layouts_of(frame):
        for role, name in layout.names.items():
            if is_open[role] and name in present and name not in columns.roles:
                is_open[role] = False
                changes: dict[str, Any] = {role: (name,) if role == "group" else name}
                columns = replace(columns, **changes)
                notes.append(_NOTES[role].format(name))
    if columns.window_start is not None:
        return replace(columns, cutoff=None)
    return replace(columns, cutoff=FOLD) if is_open["window_start"] and FOLD in present else columns


# A column for each step ahead, or for each month


def stacked_steps(
    frame: pd.DataFrame, columns: Columns, notes: list[str]
) -> tuple[pd.DataFrame, Columns]:
    """Read columns such as ``yhat1`` and ``yhat2`` as one model, in a table with no origins."""
    if columns.origin in frame or columns.predicted or columns.origin not in (None, "cutoff"):
        return frame, columns
    others = [name for name in frame if name not in columns.roles]
    found = {name: match for name in others if (match := _STEP_COLUMN.fullmatch(str(name)))}
    stems = {match[1] for match in found.values()}
    numbers = {name: int(match[2]) for name, match in found.items()}
    kept = [name for name in frame if name not in found]
    # Beside a model, lags are its features.
    are_features = stems == {"lag"} and any(frame[n].dtype.kind == "f" for n in others if n in kept)
    if len(found) < 2 or len(stems) > 1 or are_features or stems & set(kept):
        return frame, columns
    (model,) = stems
    first = min(*numbers.values(), 1)
    frame = _melted(frame, kept, list(found), model)
    frame[STEPS_AHEAD] = frame[SOURCE].map(numbers) + 1 - first
    lowest = min(numbers, key=numbers.__getitem__)
    notes.append(
        f"The columns {list(found)} are one model's forecasts of each row's time, made from "
        f"{numbers[lowest] + 1 - first} or more steps before it."
    )
    return frame, replace(columns, cutoff=None, step=STEPS_AHEAD, predicted=(model,))


def stacked_months(
    frame: pd.DataFrame, columns: Columns, notes: list[str], *, continues: bool
) -> tuple[pd.DataFrame, Columns, pd.Series | None]:
    """Read a sheet with a column for each time. Also return any rows that are marked as actual."""
    dated = dated_columns(frame, continues=continues)
    if not dated or columns.time in frame or isinstance(columns.time, list):
        return frame, columns, None
    if not isinstance(frame.index, pd.RangeIndex) and frame.index.dtype.kind not in "iu":
        unnamed = frame.index.names == [None]
        frame = (frame.rename_axis(USUAL_GROUP) if unnamed else frame).reset_index()
    labels = [name for name in frame if name not in dated]
    frame = _melted(frame, labels, dated, "forecast")
    frame[columns.time] = frame[SOURCE].infer_objects()
    notes.append("The columns are the times that were forecast.")
    texts = [name for name in labels if frame[name].dtype.kind == "O"]
    texts = [name for name in texts if name not in columns.roles or name == columns.model_column]
    marks = {name: frame[name].map(_says_actual).astype(bool) for name in texts}
    measure = next((name for name in texts if marks[name].any() and not frame[name].hasnans), None)
    free = [name for name in labels if name not in {*columns.roles, measure, FOLD}]
    free = [n for n in free if n in texts] or [n for n in free if frame[n].dtype.kind in "iu"]
    if columns.group == (USUAL_GROUP,) and USUAL_GROUP not in frame and len(free) == 1:
        columns = replace(columns, group=(free[0],))
        notes.append(_NOTES["group"].format(free[0]))
    columns = replace(columns, predicted=columns.predicted or ("forecast",))
    if measure is None:
        return frame, columns, None
    keys = [name for name in columns.group if name in frame]
    actual = frame[marks[measure]].drop_duplicates([*keys, columns.time, "forecast"])
    values = actual.set_index([*keys, columns.time])["forecast"]
    return frame[~marks[measure]], replace(columns, model_column=measure), values


def _says_actual(cell: Any) -> bool:
    parts = set(words(cell))
    return bool(parts) and parts <= ACTUAL_WORDS


def _melted(frame: pd.DataFrame, kept: list[Any], stacked: list[Any], name: str) -> pd.DataFrame:
    rows = pd.DataFrame(frame).assign(**{POSITION: np.arange(len(frame))})
    rows = rows.melt([*kept, POSITION], stacked, var_name=SOURCE, value_name=name)
    return rows.dropna(subset=name).reset_index(drop=True)


# sktime


def is_evaluation(frame: pd.DataFrame, columns: Columns) -> bool:
    """Whether this is what sktime's ``evaluate`` returns."""
    return "len_train_window" in frame and columns.times[0] not in frame


def failed_folds(folds: pd.DataFrame) -> str:
    """Say how many folds failed, if any did: ``evaluate`` goes on past a model's error."""
    n_failed = sum(not isinstance(each, pd.Series | pd.DataFrame) for each in folds["y_pred"])
    return f"{n_failed} of the {len(folds)} folds of evaluate failed" if n_failed else ""


def from_folds(folds: pd.DataFrame, X: Any = None) -> pd.DataFrame:
    """Stack the folds that sktime's ``evaluate`` returns, with the columns of any ``X``."""
    if not {"y_train", "y_test", "y_pred"} <= set(folds.columns):
        raise ValueError(
            "this result of evaluate has no point forecasts; call it with return_data=True and a "
            "metric of point forecasts"
        )
    records = folds.to_dict("records")
    scored = [fold for fold in records if isinstance(fold["y_pred"], pd.Series | pd.DataFrame)]
    if not scored:
        raise ValueError(
            f"every fold of this result of evaluate failed; to see why, {SHOW_THE_ERROR}"
        )
    return pd.concat([_fold_rows(fold, X) for fold in scored], ignore_index=True)


def _fold_rows(fold: dict[Any, Any], X: Any) -> pd.DataFrame:
    actual = pd.DataFrame(fold["y_test"])
    predicted = pd.DataFrame(fold["y_pred"]).reindex(actual.index)
    known = fold["y_train"].index
    rows = pd.DataFrame({"ds": actual.index.get_level_values(-1), "cutoff": fold["cutoff"]})
    if known.nlevels > 1:  # the fold's own cutoff is that of its longest series
        last = dict(zip(known.droplevel(-1), known.get_level_values(-1), strict=True))
        keys = actual.index.droplevel(-1).to_list()
        rows["cutoff"] = [last[key] for key in keys]
        rows[USUAL_GROUP] = keys
    for name, column in () if X is None else X.reindex(actual.index).items():
        rows[name] = column.to_numpy()
    parts = _by_variable(rows, actual, columns_like(predicted, actual))
    # A metric of intervals or quantiles asks for these; with several, their names end in the level.
    for name, bounds in fold.items():
        if str(name).startswith(("y_pred_interval", "y_pred_quantiles")) and isinstance(
            bounds, pd.DataFrame
        ):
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


def from_darts(forecasts: Any, series: Any, notes: list[str], *, one_step: bool) -> pd.DataFrame:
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
        rows = pd.DataFrame({"ds": predicted.index, STEPS_AHEAD: 1 if is_darts(windows) else steps})
        if several:
            rows[USUAL_GROUP] = key
        parts += _by_variable(rows, known, columns_like(predicted, known))
    if not one_step:
        notes.append(FROM_NEXT_STEP)
    return pd.concat(parts, ignore_index=True)


def _point_forecasts(window: Any, notes: list[str]) -> pd.DataFrame:
    if window.is_stochastic:
        notes.append("Each forecast is the mean of its samples.")
        window = window.mean(axis=2)
    return as_pandas(window)


# Actual values that come apart from the forecasts


def actual_values(y: Any, labels: pd.Index, columns: Columns, axis: TimeAxis) -> pd.Series:
    """Index ``y`` as the forecasts' ``labels`` are. It is a series, a panel or a wide table."""
    if isinstance(y, dict):
        y = pd.concat({key: as_pandas(series, "y").squeeze() for key, series in y.items()})
    elif isinstance(y, list) and y and all(map(_is_panel, y)):
        y = pd.concat(map(pd.DataFrame, y))  # AutoGluon gives the data up to each window's end
        y = y[~y.index.duplicated(keep="last")]
    frame = as_pandas(y, "y")
    column = next((n for n in (columns.actual, "target") if frame.ndim == 2 and n in frame), None)
    roles = Roles()
    if columns.group and column is not None and {*columns.group, *columns.times} <= set(frame):
        roles = Roles(time=tuple(columns.times), group=columns.group, values=(column,))
    elif column is not None:  # covariates are no concern here
        kept = {column, "ds", "timestamp", USUAL_GROUP, "item_id", *columns.group, *columns.times}
        present = [each for each in frame if each in kept]
        has_times = isinstance(frame.index, pd.MultiIndex | pd.DatetimeIndex | pd.PeriodIndex)
        if len(present) + has_times * frame.index.nlevels > labels.nlevels:
            y = pd.DataFrame(frame)[present]
    table = arrange(y, "y", roles, axis.settled())
    if not table.labelled:
        raise ValueError("the actual values need their times, in an index or a column")
    values = pd.DataFrame(with_times(table, axis.settled()).frame)
    if labels.nlevels == 2 and values.index.nlevels == 1:
        values = pd.concat(dict(values.items())).to_frame()
    if values.index.nlevels != labels.nlevels:
        raise ValueError("the actual values must be of the same series as the forecasts")
    if column not in values and values.shape[1] > 1:
        raise ValueError(
            f"any of {list(values)} may hold the actual values; choose one with actual="
        )
    known = values[column] if column in values else values.iloc[:, 0]
    known.index = with_known_keys(known.index, labels)
    if not known.index.is_unique:  # overlapping windows repeat their actual values
        known = known[
            ~pd.DataFrame({"at": list(known.index), "y": known.array}).duplicated().to_numpy()
        ]
    if not known.index.is_unique:
        raise ValueError(f"y has two values for {quoted(known.index[known.index.duplicated()][0])}")
    return pd.Series(floats(known, "y"), known.index)


def _is_panel(data: Any) -> bool:
    return isinstance(getattr(data, "index", None), pd.MultiIndex)
