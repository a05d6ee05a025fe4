"""Cuts a panel or a table into the parts that get a search each, and joins their forecasts."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

#: sktime's label for the one row or column of ``forecasters_`` along which nothing is divided.
WHOLE = "forecasters"


@dataclass(frozen=True)
class Part:
    """One series, one variable, or one variable of one series."""

    series: Hashable = WHOLE
    variable: Hashable = WHOLE


@dataclass(frozen=True)
class Division:
    """Along which axes the data are divided, and the names of the levels of their index."""

    by_series: bool
    by_variable: bool
    levels: tuple[Hashable, ...]

    def rows(self, data: Any) -> dict[Hashable, Any]:
        """Return the rows of each series, in order of appearance."""
        if not self.by_series:
            return {WHOLE: data}
        outer = list(range(data.index.nlevels - 1))
        levels = outer if len(outer) > 1 else outer[0]
        groups = data.groupby(level=levels, sort=False, observed=True)
        rows = {key: series.droplevel(levels) for key, series in groups}
        longest = max(rows.values(), key=len).index
        if not isinstance(longest, pd.DatetimeIndex):
            return rows
        return {key: _with_frequency(series, longest.inferred_freq) for key, series in rows.items()}

    def targets(self, y: Any) -> dict[Part, Any]:
        """Return the data of each part."""
        rows = self.rows(y)
        if not self.by_variable:
            return {Part(key): series for key, series in rows.items()}
        return {Part(key, name): series[[name]] for key, series in rows.items() for name in y}

    def regressors(self, X: Any, parts: list[Part]) -> dict[Part, Any]:
        """Return the regressors of each part."""
        if X is None:
            return dict.fromkeys(parts)
        rows = self.rows(X)
        for part in parts:
            if part.series not in rows:
                raise ValueError(f"X has no rows for series {part.series!r}")
        return {part: rows[part.series] for part in parts}

    def label(self, part: Part) -> Hashable:
        """Return a part's entry in the index of ``by_series_``."""
        if not self.by_variable:
            return part.series
        if not self.by_series:
            return part.variable
        if len(self.levels) == 2:
            return part.series, part.variable
        return (*part.series, part.variable)  # type: ignore[misc]

    def index(self, parts: list[Part]) -> pd.Index:
        """Return the labels of the parts, with named levels."""
        names = list(self.levels[:-1]) if self.by_series else []
        if self.by_variable:
            names.append("variable")
        return _index([self.label(part) for part in parts], names)

    def table(self, cells: dict[Part, Any]) -> pd.DataFrame:
        """Lay out an object for each part as sktime does: series by variables."""
        series = list(dict.fromkeys(part.series for part in cells))
        variables = list(dict.fromkeys(part.variable for part in cells))
        values = np.empty((len(series), len(variables)), object)
        for row, key in zip(values, series, strict=True):
            for position, name in enumerate(variables):
                row[position] = cells[Part(key, name)]
        names: list[Hashable] = list(self.levels[:-1]) if self.by_series else [None]
        return pd.DataFrame(values, _index(series, names), variables)

    def joined(self, forecasts: dict[Part, pd.DataFrame]) -> pd.DataFrame:
        """Put the parts' forecasts side by side and one under another."""
        columns: dict[Hashable, list[pd.DataFrame]] = {}
        for part, forecast in forecasts.items():
            if self.by_variable:  # some forecasters leave a variance's column unnamed
                name = dict.fromkeys(forecast.columns.get_level_values(0), part.variable)
                forecast = forecast.rename(columns=name, level=0)
            columns.setdefault(part.series, []).append(forecast)
        rows = {key: pd.concat(tables, axis=1) for key, tables in columns.items()}
        if not self.by_series:
            return rows[WHOLE]
        return pd.concat(rows).rename_axis(list(self.levels))


def _index(labels: list[Hashable], names: list[Hashable]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _with_frequency(series: pd.DataFrame, usual: str | None) -> pd.DataFrame:
    """Give dates back the frequency that a MultiIndex drops; the panel's, if they fit it."""
    for frequency in (usual or "infer", "infer"):
        with suppress(ValueError):
            return series.set_axis(pd.DatetimeIndex(series.index, freq=frequency))
    return series
