"""Two series to two sets of residuals on the times they share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import integer
from .._exceptions import UntestableError
from .._types import Array
from ..inference.portmanteau import check_residuals
from ..inference.workers import Workers
from ..inputs.observations import as_pandas, read
from ..models.adapted import AdaptedModel
from ..models.base import WhiteNoise, complete_rows, magnitude
from .alignment import on_grid
from .dispatch import adapt_model, adapt_series, kind_of


def _windows(series: Array, order: int) -> tuple[Array, Array]:
    """Return rows of a constant, the lagged values and the present one, and which are whole."""
    lagged = np.lib.stride_tricks.sliding_window_view(series, order + 1)[:, ::-1]
    table = np.column_stack([np.ones(len(lagged)), lagged[:, 1:], lagged[:, 0]])
    return table, complete_rows(table)


def _best_order(series: Array, sp: int) -> int:
    """Minimize AIC. statsmodels' search refuses gaps, and one QR serves every order."""
    n = int((~np.isnan(series)).sum())
    order = min(max(int(10 * np.log10(n)), sp + 1), n // 5)
    while order and _windows(series, order)[1].sum() < n / 2:
        order //= 2
    table, whole = _windows(series, order)
    steps = np.asarray(np.linalg.qr(table[whole], mode="r"))[1:, -1] ** 2
    squares = np.maximum(steps[::-1].cumsum()[::-1], 1e-300)
    return int(np.argmin(whole.sum() * np.log(squares) + 2 * np.arange(len(squares))))


def _autoregression(adapted: AdaptedModel, order: int | None) -> AdaptedModel:
    values = adapted.model.residuals[:, 0]
    check_residuals(values[~np.isnan(values), None])
    unit = magnitude(values)
    series = values / unit - np.nanmean(values / unit)
    source = "AR({}) residuals" + ", order chosen by AIC" * (order is None)
    order = _best_order(series, adapted.sp or 1) if order is None else order
    if len(series) < 2 * order + 6:
        raise UntestableError(f"AR({order}) needs {2 * order + 6} points; got {len(series)}")
    table, whole = _windows(series, order)
    slopes = np.linalg.lstsq(table[whole, :-1], table[whole, -1])[0]
    model = WhiteNoise(unit * (table[:, -1] - table[:, :-1] @ slopes)[:, None])
    index = adapted.index[order:]
    return replace(adapted, model=model, index=index, source=source.format(order), size=100 * unit)


def _whitened(series: Any, name: str, how: Any, workers: Workers) -> AdaptedModel:
    if how is None:
        adapted = replace(adapt_series(series), source="as given")
    elif isinstance(how, str) and how == "auto":
        adapted = _autoregression(adapt_series(series), None)
    elif kind_of(how) == "forecaster":
        adapted = adapt_model(series, how.clone().fit(series, fh=[1]), None, False, workers)
    elif isinstance(how, int | np.integer):
        adapted = _autoregression(adapt_series(series), integer("prewhiten", how, 0))
    else:
        raise ValueError(
            f'prewhiten must be "auto", an order, a forecaster, None or a pair; got {how!r}'
        )
    return replace(adapted, source=f"{name}: {adapted.source}", columns=(name,))


def adapt_pair(X: Any, y: Any, prewhiten: Any, workers: Workers) -> AdaptedModel:
    """Prewhiten each series on all of its points, then align them on their index."""
    if y is None:
        table = as_pandas(X, "X")
        if table.shape[1:] != (2,):
            raise ValueError("the test needs two series: call fit(X, y), or give X two columns")
        X, y = table.iloc[:, 0], table.iloc[:, 1]
    first, second = as_pandas(X, "X"), as_pandas(y, "y")
    if first is not X or second is not y:  # without labels, rows pair up by position
        if len(first) != len(second):
            raise ValueError(f"X has {len(first)} points and y {len(second)}, with no index")
        index = first.index if first is X else second.index
        first, second = first.set_axis(index), second.set_axis(index)
    pair = read(first, "X"), read(second, "y")
    if (counts := [len(data.columns) for data in pair]) != [1, 1]:
        raise ValueError(f"X and y must be one variable each; got {counts[0]} and {counts[1]}")
    if not len(pair[0].index.intersection(pair[1].index)):
        raise UntestableError("X and y have no time in common; check their indexes")
    given = [data.columns[0] for data in pair]
    names = [own if isinstance(own, str) else role for own, role in zip(given, "Xy", strict=True)]
    names = names if names[0] != names[1] else ["X", "y"]
    ways = (
        prewhiten
        if isinstance(prewhiten, tuple | list) and len(prewhiten) == 2
        else [prewhiten] * 2
    )
    series = (pd.Series(data.values[:, 0], data.index) for data in pair)
    return on_grid([_whitened(*each, workers) for each in zip(series, names, ways, strict=True)])
