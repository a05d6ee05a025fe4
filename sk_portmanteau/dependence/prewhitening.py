"""Two series to two sets of residuals on the times they share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import integer
from .._core.exceptions import UntestableError
from .._core.types import Array
from .._core.workers import Workers
from ..adapters.alignment import on_grid
from ..adapters.dispatch import adapt_model, adapt_series, kind_of
from ..inputs.observations import Observations, read
from ..inputs.roles import TestedTogether
from ..inputs.tables import Table, arrange
from ..models.base import (
    MIN_POINTS,
    AdaptedModel,
    NoSeason,
    WhiteNoise,
    check_residuals,
    complete_rows,
    magnitude,
)

#: Residuals this many times smaller than rounding error in the series count as constant.
_ROUNDING_MARGIN = 100


def _windows(series: Array, order: int) -> Array:
    """Return rows of a constant, the lagged values and the present one."""
    lagged = np.lib.stride_tricks.sliding_window_view(series, order + 1)[:, ::-1]
    return np.column_stack([np.ones(len(lagged)), lagged[:, 1:], lagged[:, 0]])


def _best_order(series: Array, sp: int) -> int:
    """Minimize AIC. statsmodels' search refuses gaps, and one QR serves every order."""
    n = int((~np.isnan(series)).sum())
    usual_largest = int(10 * np.log10(n))  # as in R's `ar`
    order = min(max(usual_largest, sp + 1), n // 5)
    while order and complete_rows(_windows(series, order)).sum() < n / 2:
        order //= 2
    windows = _windows(series, order)
    windows = windows[complete_rows(windows)]
    # What each further lag explains; the last entry is what none does.
    explained = np.asarray(np.linalg.qr(windows, mode="r"))[1:, -1] ** 2
    squares = np.maximum(explained[::-1].cumsum()[::-1], np.finfo(float).tiny)
    aic = len(windows) * np.log(squares) + 2 * np.arange(len(squares))
    return int(np.argmin(aic))


def _autoregression(adapted: AdaptedModel, order: int | None) -> AdaptedModel:
    values = adapted.model.residuals[:, 0]
    check_residuals(values[~np.isnan(values), None])
    unit = magnitude(values)
    series = values / unit - np.nanmean(values / unit)
    if order is None:
        order = _best_order(series, adapted.sp or 1)
        source = f"AR({order}) residuals, order chosen by AIC"
    else:
        source = f"AR({order}) residuals"
    needed = 2 * order + MIN_POINTS
    if len(series) < needed:
        raise UntestableError(f"AR({order}) needs {needed} points; got {len(series)}")
    windows = _windows(series, order)
    whole = windows[complete_rows(windows)]
    slopes = np.linalg.lstsq(whole[:, :-1], whole[:, -1])[0]
    residuals = unit * (windows[:, -1] - windows[:, :-1] @ slopes)
    return replace(
        adapted,
        model=WhiteNoise(residuals[:, None]),
        index=adapted.index[order:],
        source=source,
        size=_ROUNDING_MARGIN * unit,
    )


def _whitened(data: Observations, name: str, how: Any, workers: Workers) -> AdaptedModel:
    if how is None:
        adapted = replace(adapt_series(data), source="as given")
    elif isinstance(how, str) and how == "auto":
        adapted = _autoregression(adapt_series(data), None)
    elif kind_of(how) == "forecaster":
        unnamed = replace(data, columns=(None,))
        forecaster = how.clone().fit(unnamed.to_pandas(), fh=[1])
        adapted = adapt_model(unnamed, forecaster, None, library=False, workers=workers)
    elif isinstance(how, int | np.integer):
        adapted = _autoregression(adapt_series(data), integer("prewhiten", how, 0))
    else:
        raise ValueError(
            f'prewhiten must be "auto", an order, a forecaster, None or a pair; got {how!r}'
        )
    return replace(adapted, source=f"{name}: {adapted.source}", columns=(name,))


def _two_tables(X: Any, y: Any) -> list[Table]:
    first = arrange(X, "X")
    if y is None:
        if first.frame.shape[1:] != (2,):
            raise ValueError("the test needs two series: call fit(X, y), or give X two columns")
        # The two columns are a pair by design.
        notes = tuple(note for note in first.notes if not isinstance(note, TestedTogether))
        return [replace(first, frame=first.frame.iloc[:, i], notes=notes) for i in (0, 1)]
    tables = [first, arrange(y, "y")]
    if all(table.labelled for table in tables):
        # If one series' numbers count time, then so do the other's, in whatever order.
        if any(table.frame.index.is_monotonic_increasing for table in tables):
            return [replace(table, is_time=True) for table in tables]
        return tables
    # Without labels on both, rows pair up by position.
    n_first, n_second = (len(table.frame) for table in tables)
    if n_first != n_second:
        raise ValueError(f"X has {n_first} points and y {n_second}, with no index")
    leader = first if first.labelled else tables[1]
    return [replace(leader, frame=table.frame.set_axis(leader.frame.index)) for table in tables]


def _on_common_labels(pair: list[Observations]) -> list[Observations]:
    """Label both series by their times, so that two spellings of one time meet."""
    times = [data.timeline.times for data in pair]
    if times[0] is None or times[1] is None:
        return pair
    if any(isinstance(labels, pd.DatetimeIndex) for labels in times):
        times = [t.to_timestamp() if isinstance(t, pd.PeriodIndex) else t for t in times]
    return [
        replace(data, timeline=replace(data.timeline, labels=labels, times=labels), labelled=True)
        for data, labels in zip(pair, times, strict=True)
    ]


def _names(pair: list[Observations]) -> list[str]:
    names = [
        data.columns[0] if isinstance(data.columns[0], str) else role
        for data, role in zip(pair, "Xy", strict=True)
    ]
    return ["X", "y"] if names[0] == names[1] else names


def adapt_pair(X: Any, y: Any, prewhiten: Any, workers: Workers) -> AdaptedModel:
    """Prewhiten each series on all of its points, then align them on their times."""
    pair = [read(table, name) for table, name in zip(_two_tables(X, y), "Xy", strict=True)]
    counts = [len(data.columns) for data in pair]
    if counts != [1, 1]:
        raise ValueError(f"X and y must be one variable each; got {counts[0]} and {counts[1]}")
    pair = _on_common_labels(pair)
    if not pair[0].index.isin(pair[1].index).any():
        raise UntestableError("X and y have no time in common; check their indexes")
    is_pair = isinstance(prewhiten, tuple | list) and len(prewhiten) == 2
    ways = prewhiten if is_pair else [prewhiten, prewhiten]
    whitened = [
        _whitened(data, name, how, workers)
        for data, name, how in zip(pair, _names(pair), ways, strict=True)
    ]
    adapted = on_grid(whitened, data=pair[0])
    # This test has no seasonal row, and no `sp`.
    return replace(
        adapted, notes=tuple(note for note in adapted.notes if not isinstance(note, NoSeason))
    )
