"""Takes later forecasts in any library's container, and returns the results in one like it."""

from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._core.types import Array
from ..inputs.frames import as_pandas, columns_like, is_darts
from ..inputs.roles import dated_columns
from . import layouts
from .forecasts import ForecastCorrector
from .layouts import POSITION
from .read import LaterForecasts, bound_values, read_forecasts
from .table import Backtest, Model

COMBINED = "combined"
#: Maps the forecasts' columns to the backtest's models.
_Models = dict[Any, Any]


def corrected(corrector: ForecastCorrector, forecasts: Any) -> Any:
    """Return a copy with corrected forecasts, and any bounds that are asked for."""
    past = corrector.past.outline
    if isinstance(forecasts, dict):
        return {
            key: _corrected(corrector, _models_under(past, key), each)
            for key, each in forecasts.items()
        }
    return _corrected(corrector, {name: name for name in past.models}, forecasts)


def _corrected(corrector: ForecastCorrector, models: _Models, forecasts: Any) -> Any:
    if layouts.holds_darts(forecasts):
        if corrector.bounds:
            raise ValueError(
                "a darts series has no room for intervals; with level=, pass its point forecasts "
                "as a pandas frame, by to_dataframe()"
            )
        if is_darts(forecasts):
            return _as_darts(corrector, models, forecasts, None)
        return [_as_darts(corrector, models, each, key) for key, each in enumerate(forecasts)]
    frame = _as_frame(forecasts)
    if frame is forecasts and _is_by_index(corrector.past.outline, models, frame):
        return _as_sktime(corrector, models, frame)
    return _with_columns(forecasts, _changes(corrector, models, frame))


def _as_darts(corrector: ForecastCorrector, models: _Models, series: Any, key: Any) -> Any:
    """The samples spread about their mean as a model's own bounds do."""
    samples = series.all_values()
    means = samples.mean(axis=2)
    frame = pd.DataFrame(means, series.time_index, list(series.components))
    table = _by_variable(
        corrector.past.outline, models, frame if key is None else pd.concat({key: frame})
    )
    (model,), ending = models, "-hi-80"
    spread = ndtri(0.9) * samples.std(axis=2)
    table[f"{model}{ending}"] = table[model] + spread.ravel("F")
    changes = _changes(corrector, models, table)
    if model not in changes:
        return series.copy()
    centres, ends = (changes[name].reshape(-1, len(frame)).T for name in (model, model + ending))
    factors = (ends - centres) / np.where(spread > 0, spread, np.inf)
    values = centres[..., None] + factors[..., None] * (samples - means[..., None])
    return series.with_values(values.astype(samples.dtype))


def _as_sktime(corrector: ForecastCorrector, models: _Models, forecasts: Any) -> Any:
    table = _by_variable(corrector.past.outline, models, forecasts)
    changes, (model,) = _changes(corrector, models, table), models
    if not changes:
        return forecasts.copy()
    values = {"": changes.get(model, table[model].to_numpy())}
    values |= {ending: changes[f"{model}{ending}"] for ending in corrector.bounds}
    if forecasts.ndim == 1 and forecasts.name is None and corrector.bounds:
        forecasts = forecasts.rename(model)
    return _by_index(forecasts, values)


def _changes(corrector: ForecastCorrector, models: _Models, given: Any) -> dict[Hashable, Array]:
    """Return the values of the columns that change, and of the new ones."""
    changes: dict[Hashable, Array] = {}

    def write(name: Hashable, positions: Array, values: Array) -> None:
        if name not in changes:
            cells = given[name] if name in given else pd.Series(np.nan, given.index)
            changes[name] = bound_values(cells).copy()
        changes[name][positions] = values

    for later in read_forecasts(given, corrector.past.outline, list(models)):
        found = corrector.correct(models[later.model], later)
        for name, values in found.own.items():
            write(name, later.positions, values)
        sources = pd.unique(later.sources)
        for source in sources:
            own = later.sources == source if len(sources) > 1 else slice(None)
            if found.values is not None:
                write(source, later.positions[own], found.values[own])
            for ending, values in found.asked.items():
                write(f"{source}{ending}", later.positions[own], values[own])
    return changes


# One forecast from all the models


def combined(corrector: ForecastCorrector, forecasts: Any) -> Any:
    """Return the series and the times, with the combination and any bounds that are asked for."""
    past = corrector.past.outline
    if isinstance(forecasts, dict):
        parts = [(_models_under(past, key), each) for key, each in forecasts.items()]
    else:
        parts = [({name: name for name in past.models}, forecasts)]
    if not parts:
        raise ValueError("there are no forecasts to combine")
    frames = [_as_frame(each) for _, each in parts]
    by_index = [
        layouts.holds_darts(each) or (frame is each and _is_by_index(past, models, frame))
        for (models, each), frame in zip(parts, frames, strict=True)
    ]
    if any(by_index) and not all(by_index):
        raise ValueError("the models' forecasts must all be tables, or all be indexed by time")
    first = frames[0]
    if all(by_index):
        first = first.reindex(
            reduce(pd.Index.union, [frame.index for frame in frames[1:]], first.index)
        )
        if first.ndim == 2 and first.shape[1] > 1:
            frames = [columns_like(frame, first) for frame in frames]
        frames = [
            _by_variable(past, models, frame.reindex(first.index))
            for (models, _), frame in zip(parts, frames, strict=True)
        ]
    later = _side_by_side(
        [
            [each._replace(model=models[each.model]) for each in _read(frame, past, models)]
            for (models, _), frame in zip(parts, frames, strict=True)
        ]
    )
    positions = later.rows[POSITION].to_numpy()
    is_sheet = not by_index[0] and dated_columns(first, continues=True)
    has_rows = not (is_sheet or np.isnan(positions).any())
    order = np.argsort(positions, kind="stable") if has_rows else np.arange(len(positions))
    values = {ending: each[order] for ending, each in corrector.combine(later).items()}
    if all(by_index):
        if first.ndim == 1 or first.shape[1] == 1:
            first = (
                first.rename(COMBINED) if first.ndim == 1 else first.set_axis([COMBINED], axis=1)
            )
        return _by_index(first, values)
    changes: dict[Hashable, Array] = {COMBINED + ending: each for ending, each in values.items()}
    names = [*later.columns.group, *later.columns.times]
    if not later.is_first_of_its_time.all():
        names.append(later.columns.origin)
    if has_rows:
        return _with_columns(_rows_of(parts[0][1], positions[order].astype(int), names), changes)
    return _with_columns(_labels_like(parts[0][1], later), changes)


def _read(frame: pd.DataFrame, past: Backtest, models: _Models) -> list[LaterForecasts]:
    """An infinite forecast is a missing one, where other models can take its place."""
    infinite = [name for name, cells in frame.items() if cells.dtype.kind == "f"]
    infinite = [
        name for name in infinite if np.isinf(frame[name].to_numpy(float, na_value=0)).any()
    ]
    if infinite and len(past.models) > 1:
        frame = frame.replace({name: {np.inf: np.nan, -np.inf: np.nan} for name in infinite})
    return list(read_forecasts(frame, past, list(models)))


def _side_by_side(tables: list[list[LaterForecasts]]) -> Backtest:
    """Give each model a column. Each row has its position in the first table, if it has one."""
    parts: dict[int, Backtest] = {}
    for number, each in ((n, each) for n, table in enumerate(tables) for each in table):
        part, model = parts.get(id(each.backtest), each.backtest), Model.named(each.model, [])
        columns = {model.column: each.values, POSITION: np.nan if number else 1.0 * each.positions}
        parts[id(each.backtest)] = replace(
            part, rows=part.rows.assign(**columns), models=part.models | {each.model: model}
        )
    if len({(part.origin_kind, part.keys.nlevels) for part in parts.values()}) > 1:
        raise ValueError("the models' forecasts must have the same columns for series and times")
    return reduce(Backtest.joined, parts.values())


# The containers


def _as_frame(forecasts: Any) -> Any:
    frame = as_pandas(forecasts, "the forecasts")
    if not len(frame):
        raise ValueError("there are no forecasts to correct or combine")
    if frame.ndim != 2 and frame is not forecasts:
        raise ValueError("the forecasts must be a table with their times, or be indexed by them")
    if frame.ndim == 2 and frame.columns.nlevels > 1:
        levels = frame.columns.get_level_values(1)
        if levels.dtype.kind == "f" and ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                "these are quantiles with no point forecast beside them; pass the point "
                "forecasts, and ask for intervals with level="
            )
    return frame


def _models_under(past: Backtest, key: Any) -> _Models:
    """Return the models that came under one key of a dict."""
    prefix = f"{key}: "
    names = {
        str(name).removeprefix(prefix): name
        for name in past.models
        if str(name) == str(key) or str(name).startswith(prefix)
    }
    if not names:
        raise ValueError(f"the backtest has no model {key!r}; it has {list(past.models)}")
    return names


def _is_by_index(past: Backtest, models: _Models, frame: Any) -> bool:
    """Whether the columns are the forecast variables, as in sktime, and not the models."""
    if frame.ndim == 1 or len(models) > 1:
        return frame.ndim == 1
    named = (*models, *past.columns.times, "timestamp", "pred", "mean")
    return not (any(name in frame for name in named) or dated_columns(frame, continues=True))


def _by_variable(past: Backtest, models: _Models, forecasts: Any) -> pd.DataFrame:
    """Lay such forecasts out as a table, variable after variable."""
    if len(models) > 1:
        raise ValueError(
            f"the backtest has the models {list(models)}; name the forecasts' column "
            "after one, or pass a dict by the model's name"
        )
    (model,), frame, group = models, pd.DataFrame(forecasts), past.columns.group
    table = layouts.by_variable_rows(frame).rename(columns={"y_pred": model})
    if not group and frame.shape[1] > 1:
        raise ValueError("the backtest is of one series, but the forecasts have several columns")
    if len(group) > 1:
        table[list(group)] = table.pop(layouts.USUAL_GROUP).to_list()
    elif group:
        table = table.rename(columns={layouts.USUAL_GROUP: group[0]})
    return table


def _by_index(like: Any, values: dict[str, Array]) -> Any:
    """Undo that layout. The values are by the ending of their columns' names."""
    if like.ndim == 1 and len(values) == 1:
        return pd.Series(values[""], like.index, name=like.name)
    names = pd.DataFrame(like).columns
    frames = [
        pd.DataFrame(
            each.reshape(-1, len(like)).T,
            like.index,
            [f"{name}{ending}" for name in names] if ending else names,
        )
        for ending, each in values.items()
    ]
    return pd.concat(frames, axis=1)


def _rows_of(table: Any, positions: Array, names: list[Any]) -> Any:
    """Keep some rows of any library's table, and those of some columns that it has."""
    if isinstance(table, pd.DataFrame):
        return pd.DataFrame(table)[[name for name in table if name in names]].iloc[positions]
    foreign = nw.from_native(table)
    frame = foreign.collect() if isinstance(foreign, nw.LazyFrame) else foreign
    frame = frame.select([name for name in frame.columns if name in names])[positions.tolist()]
    return (frame.lazy() if isinstance(foreign, nw.LazyFrame) else frame).to_native()


def _labels_like(table: Any, later: Backtest) -> Any:
    """Return the series and the times of forecasts that are not the rows of one table."""
    names = [*later.columns.group, later.columns.times[0]]
    labels = later.labels.set_names(names).to_frame(index=False)
    if isinstance(table, pd.DataFrame):
        return labels
    columns = {str(name): cells.to_numpy() for name, cells in labels.items()}
    return nw.from_dict(columns, backend=nw.from_native(table).implementation).to_native()


def _with_columns(table: Any, changes: dict[Hashable, Array]) -> Any:
    """Copy any library's table, with columns replaced or added. Floats keep their width."""
    if isinstance(table, pd.DataFrame):
        table = table.copy()
        for name, values in changes.items():
            kind = table[name].dtype if name in table else values.dtype
            table[name] = pd.array(values, kind) if kind.kind == "f" else values
        return table
    foreign = nw.from_native(table)
    frame = foreign.collect() if isinstance(foreign, nw.LazyFrame) else foreign
    for name, values in changes.items():
        kind = frame.schema.get(str(name), nw.Float64())
        cells = np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
        column = nw.new_series(str(name), cells, nw.Float64, backend=frame.implementation)
        frame = frame.with_columns(column.cast(kind if kind.is_float() else nw.Float64))
    return (frame.lazy() if isinstance(foreign, nw.LazyFrame) else frame).to_native()
