"""The copies that sktime fits when an estimator is given more series or variables than it takes."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..._core.exceptions import UntestableError


@dataclass(frozen=True)
class Copies:
    """One series' fitted copies: one for each variable, or one for all.

    ``key`` is what is left of the series' key; None once the copies see that series alone.
    """

    estimators: tuple[Any, ...]
    key: Any


def copies_of(estimator: Any, attribute: str, key: Any) -> Copies | None:
    """Return the copies for the series ``key``, or None if the estimator made none."""
    table = getattr(estimator, attribute, None)
    if not isinstance(table, pd.DataFrame):
        return None
    if table.index[0] == attribute.rstrip("_"):  # the one row of copies by variable
        return Copies(tuple(table.iloc[0]), key)
    if key is None:
        if len(table) > 1:
            raise ValueError("the forecaster was fitted to a panel; pass that panel as y")
        return Copies(tuple(table.iloc[0]), None)
    levels = key if isinstance(key, tuple) else (key,)
    depth = table.index.nlevels
    row = levels[:depth] if depth > 1 else levels[0]
    try:
        place = table.index.get_loc(row)
    except KeyError:
        raise UntestableError(f"the forecaster was not fitted to series {key!r}") from None
    return Copies(tuple(table.to_numpy()[place]), levels[depth:] or None)


def rows_of(frame: Any, key: Any) -> Any:
    """Return one series of what an estimator remembers, which is a panel if it pooled them."""
    if frame is None or frame.index.nlevels == 1:
        return frame
    if key is None:
        raise ValueError("the forecaster was fitted to a panel; pass that panel as y")
    levels = key if isinstance(key, tuple) else (key,)
    try:
        return frame.xs(levels, level=list(range(len(levels))))
    except KeyError:
        raise UntestableError(f"the forecaster was not fitted to series {key!r}") from None
