"""The columns that bound a model's forecasts, and how often the actual values lay within them."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inputs.columns import floats

#: The spellings of statsforecast, mlforecast, neuralforecast, Prophet, darts, skforecast and
#: AutoGluon. A ``level`` and a ``percent`` are in percent, and a ``share`` is not.
_SPELLINGS = [
    re.compile(spelling, re.IGNORECASE)
    for spelling in (
        r"(?P<model>.+)-(?P<side>lo|hi)-(?P<level>\d+\.?\d*)",
        r"(?P<model>.+)-q-(?P<percent>\d+\.?\d*)",
        r"(?P<model>.+)[-_]ql?(?P<share>0\.\d+)",
        r"((?P<model>.+)_)?(?P<side>lower|upper)(_bound)?",
        r"([pq]_?)?(?P<share>0?\.\d+)",
        r"[pq]_(?P<percent>\d+\.?\d*)",
        r"[pq](?P<percent>\d[05])",
        r"(?P<percent>\d+\.?\d*)%",
    )
]
_PROPHET_LEVEL = 80
PROPHET_LEVEL_NOTE = f"Prophet's interval is taken to have its default level, {_PROPHET_LEVEL}%."


class Bound(NamedTuple):
    """A column of quantiles. ``level`` is that of the interval that it ends, or NaN if unstated."""

    column: Hashable
    upper: bool
    level: float

    def named_for(self, model: Hashable) -> str:
        """Return a name for the column that `bounds_of` gives to another model."""
        if np.isnan(self.level):
            return f"{model}_{'upper' if self.upper else 'lower'}"
        return f"{model}-{'hi' if self.upper else 'lo'}-{self.level:g}"


@dataclass(frozen=True, order=True)
class Interval:
    """The shares of the actual values that lay within an interval, below it and above it."""

    level: float
    n: int
    coverage: float
    below: float
    above: float


def _read(column: Hashable) -> tuple[str | None, Bound] | None:
    """Return the model that a column's name states, if any, and the bound that it spells."""
    match = next(filter(None, (spelling.fullmatch(str(column)) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    model = parts.get("model")
    if "side" in parts:
        level = parts.get("level") or (_PROPHET_LEVEL if model == "yhat" else np.nan)
        return model, Bound(column, parts["side"].lower() in ("hi", "upper"), float(level))
    percent = float(parts["percent"]) if "percent" in parts else 100 * float(parts["share"])
    return model, Bound(column, percent > 50, round(abs(2 * percent - 100), 6))


def is_bound(column: Hashable) -> bool:
    """Whether a name is that of a quantile or of an interval's end."""
    return _read(column) is not None


def bounds_of(model: Hashable, columns: Iterable[Hashable], *, alone: bool) -> list[Bound]:
    """Find a model's bounds. Those that name no model belong to one that is ``alone``."""
    names = {str(model), str(model).removesuffix("-median")}
    read = filter(None, (_read(column) for column in columns if column != model))
    return [bound for owner, bound in read if owner in names or (alone and owner in (None, "y"))]


def intervals(frame: pd.DataFrame, actual: Any, bounds: Sequence[Bound]) -> tuple[Interval, ...]:
    """Pair the bounds by their level, and count the rows that have both and an actual value."""
    uppers = {str(bound.level): bound for bound in bounds if bound.upper}
    found = {}
    for lower in bounds:
        if not lower.upper and (upper := uppers.get(str(lower.level))):
            y = floats(frame[actual], f"column {actual!r}")
            # An end may be infinite, which no actual value or forecast may be.
            low, high = (
                pd.to_numeric(frame[bound.column], errors="coerce").to_numpy(float, na_value=np.nan)
                for bound in (lower, upper)
            )
            known = ~(np.isnan(y) | np.isnan(low) | np.isnan(high))
            if known.any():
                below, above = (y < low)[known], (y > high)[known]
                shares = np.mean([~(below | above), below, above], axis=1).tolist()
                found[str(lower.level)] = Interval(lower.level, len(below), *shares)
    return tuple(sorted(found.values()))
