"""Data as sktime's forecasters take them, each piece read as the one given to `fit` was."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import floats, is_temporal
from .frames import as_pandas, columns_like, has_labels, same_names
from .keys import is_total, with_known_keys
from .names import names_rows, names_series, names_time
from .observations import rewrites_the_start
from .roles import Roles
from .tables import Table, from_columns, retimed
from .time_axis import TimeAxis, times

#: What sktime calls the only row of a table of models that are not by series.
_UNDIVIDED = ("forecasters", "transformers")


@dataclass(frozen=True, eq=False)
class Layout:
    """How a forecaster's target was laid out in `fit`.

    Attributes
    ----------
    roles
        The columns of a long table that held its time, its keys and its variables.
    axis
        How its times were read.
    frequency, origin
        The pandas offset between its dates, and one of them. sktime infers the frequency anew
        from every update, and cannot from a few rows.
    keys
        For a panel, an index with a row of each series.
    """

    roles: Roles = field(default_factory=Roles)
    axis: TimeAxis | None = None
    frequency: Any = None
    origin: Any = None
    keys: pd.Index | None = None

    @classmethod
    def of(cls, y: Any, table: Table | None = None) -> "Layout":
        """Describe a target that is in sktime's format, and the table that it came from."""
        if not isinstance(y, pd.Series | pd.DataFrame) or not len(y):
            return cls()
        labels = y.index.get_level_values(-1)
        variables = tuple(getattr(y, "columns", ()))
        axis = table.axis if table else None
        if axis is None and (is_temporal(labels) or labels.dtype.kind in "iu"):
            axis = TimeAxis.of(labels)
        return cls(
            replace(table.roles, values=variables) if table else Roles(values=variables),
            axis and axis.settled(),
            _frequency(y.index),
            labels[0],
            y.index[~y.index.droplevel(-1).duplicated()] if y.index.nlevels > 1 else None,
        )

    def continued(self, frame: Any, name: str, *, must_fit: bool = False) -> Any:
        """Give later rows the fitted data's frequency, and its spelling of the keys."""
        if not isinstance(frame, pd.Series | pd.DataFrame) or not len(frame):
            return frame
        index = with_known_keys(frame.index, self.keys)
        dates = index.levels[-1] if index.nlevels > 1 else index
        if isinstance(dates, pd.DatetimeIndex) and self.frequency not in (None, dates.freq):
            dates = index.get_level_values(-1)
            if dates.tz is not None and self.origin.tz is not None:
                dates = dates.tz_convert(self.origin.tz)
            grid = self._grid(dates)
            if dates.isin(grid).all():
                index = _on_grid(index, dates, grid)
            elif must_fit:
                raise ValueError(
                    f"{name} has the time {dates[~dates.isin(grid)][0]}, which does not fit the "
                    f"frequency {self.frequency.freqstr} of the fitted data"
                )
        return frame if index is frame.index else frame.set_axis(index)

    def conformed(self, y: Any) -> Any:
        """Give a later target the fitted kind of dates or periods, or refuse it."""
        if not isinstance(y, pd.Series | pd.DataFrame) or self.axis is None:
            return y
        labels = y.index.get_level_values(-1)
        if not is_temporal(labels) or str(TimeAxis.of(labels[:0])) == str(self.axis):
            return y
        return retimed(Table(y), self.axis.conformed(labels)).frame

    def _grid(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the times of the fitted frequency from the first of these dates to the last."""
        first, last = dates.min(), dates.max()
        if dates.hasnans or str(dates.tz) != str(self.origin.tz):
            return dates[:0]
        options = {"freq": self.frequency, "unit": dates.unit, "name": dates.name}
        if isinstance(self.frequency, pd.offsets.Tick) and self.frequency.rule_code != "D":
            return pd.date_range(first + (self.origin - first) % self.frequency, last, **options)
        if first < self.origin:
            before = pd.date_range(self.origin, first, **options | {"freq": -self.frequency})
            return pd.date_range(before[-1], last, **options)
        grid = pd.date_range(self.origin, last, **options)
        return grid[grid.searchsorted(first) :]


def _frequency(index: pd.Index) -> Any:
    dates = index.levels[-1] if index.nlevels > 1 else index
    if not isinstance(dates, pd.DatetimeIndex):
        return None
    if dates.freq is not None:
        return dates.freq
    distinct = index.get_level_values(-1).unique().sort_values()
    return pd.DatetimeIndex(distinct, freq="infer").freq


def _on_grid(index: pd.Index, dates: pd.DatetimeIndex, grid: pd.DatetimeIndex) -> pd.Index:
    """Set the frequency: for a panel on its level of times, where sktime looks for it."""
    if index.nlevels == 1:
        return grid if grid.equals(dates) else dates
    codes = [*index.codes[:-1], grid.get_indexer(dates)]
    return pd.MultiIndex([*index.levels[:-1], grid], codes, names=index.names)


class ReadsLongTables:
    """Lets a forecaster take long tables, and match later data to the fitted by name and time.

    sktime's methods that fit, update or predict all pass through `_check_X_y`.
    """

    _layout: Layout
    cutoff: Any

    def score(self, y: Any, X: Any = None, fh: Any = None) -> Any:
        """Return the mean absolute percentage error of the forecasts of ``y``, as sktime does."""
        return super().score(self._as_target(y), X, fh)  # type: ignore[misc]

    def predict_residuals(self, y: Any = None, X: Any = None) -> Any:
        """Return ``y`` less its forecasts, as sktime does."""
        return super().predict_residuals(self._as_target(y), X)  # type: ignore[misc]

    def _as_target(self, y: Any) -> Any:
        layout = self._known_layout()
        if layout is None:
            return y
        table = _as_long_table(y, layout)
        if table is None or not (table.roles.time or table.roles.group):
            return y
        return layout.continued(_variables(table), "y", must_fit=True)

    @contextmanager
    def _needing_a_frequency(self, fh: Any) -> Iterator[None]:
        """Explain the error that sktime gives for steps ahead of irregular dates."""
        try:
            yield
        except TypeError as error:
            if (
                fh.is_relative
                and isinstance(self.cutoff, pd.DatetimeIndex)
                and not self.cutoff.freq
            ):
                raise ValueError(
                    "the dates have no regular frequency, so sktime cannot count steps ahead; add "
                    "the missing times, as with asfreq, or use a PeriodIndex"
                ) from error
            raise

    def _numbered_on(self, given: Any, y: Any, X: Any) -> tuple[Any, Any]:
        """Put a few unlabelled points after the known ones. sktime numbers them from 0 again."""
        seen = self._fitted_target()
        if given is None or seen is None or not isinstance(y, pd.Series | pd.DataFrame):
            return y, X
        if not rewrites_the_start(seen, y) or has_labels(given, as_pandas(given)):
            return y, X
        index = y.index + seen.index[-1] + 1
        return y.set_axis(index), X if X is None else X.set_axis(X.index + index[0])

    def _fitted_target(self) -> Any:
        """Return the target so far; None before a fit."""
        raise NotImplementedError

    def _known_layout(self) -> Layout | None:
        if "_layout" in vars(self):
            return self._layout
        seen = self._fitted_target()
        return None if seen is None else Layout.of(seen)

    def _read_target(self, y: Any) -> tuple[Any, bool]:
        """Return ``y`` in sktime's format, and whether it had to be converted."""
        layout = self._known_layout()
        table = _as_long_table(y, layout or Layout())
        target = y if table is None else _variables(table)
        if layout is None:
            layout = self._layout = Layout.of(target, table)
            if table is None:
                return y, False
        elif table is not None and table.axis not in (None, layout.axis):
            layout = self._layout = replace(layout, axis=table.axis)
        if table is None:
            target = layout.conformed(target)
        target = columns_like(target, pd.DataFrame(columns=list(layout.roles.values or ())))
        return layout.continued(target, "y", must_fit=table is not None), table is not None

    def _read_regressors(self, X: Any, y: Any, *, by_columns: bool) -> Any:
        """Return regressors as sktime takes them, beside the converted target ``y``.

        With ``by_columns``, those that give ``y`` its time and keys move into the index.
        """
        frame = as_pandas(X, "X")
        if frame is not X and has_labels(X, frame):
            return X
        layout = self._known_layout() or Layout()
        *group, time = getattr(y, "index", pd.Index([])).names
        roles = Roles(layout.roles.time or (time,), tuple(group))
        if not by_columns or not roles.can_index(frame):
            return frame
        table = from_columns(Table(frame), roles, "X", layout.axis)
        return layout.continued(table.frame.sort_index(), "X", must_fit=True)


def _as_long_table(y: Any, layout: Layout) -> Table | None:
    """Read a table that sktime would not take as it is. Anything else is sktime's to judge."""
    if not hasattr(y, "columns"):
        return None
    frame = as_pandas(y, "y")
    if frame is not y and has_labels(y, frame):  # sktime's own Polars format
        return None
    variables = layout.roles.values or ()
    if layout.roles.can_index(frame):  # a few new rows may be too few to tell the columns by
        return from_columns(Table(frame), replace(layout.roles, values=None), "y", layout.axis)
    if frame is y and (same_names(y, variables) or _holds_only_variables(y)):
        return None
    table = from_columns(Table(frame), Roles(), "y", layout.axis)
    return table if frame is not y or table.roles.time or table.roles.group else None


def _holds_only_variables(frame: pd.DataFrame) -> bool:
    """Whether sktime takes a frame as it is, and none of its columns can be a time or a key."""
    if not frame.index.is_unique or not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return False
    if frame.index.nlevels > 1 or is_temporal(frame.index) or not names_rows(frame.index.name):
        return True
    return not any(
        is_temporal(times(values)) or not (values % 1).any()
        for name, values in frame.items()
        if (names_time(name) or names_series(name)) and not values.hasnans
    )


def _variables(table: Table) -> pd.DataFrame:
    columns = {name: floats(values, f"column {name!r}") for name, values in table.frame.items()}
    frame = pd.DataFrame(columns, table.frame.index)
    return frame.sort_index() if table.roles.time or table.roles.group else frame


def is_indexed_like(X: Any, y: Any) -> bool:
    """Whether regressors have a row under every label of the target."""
    if not isinstance(X, pd.DataFrame) or not isinstance(y, pd.Series | pd.DataFrame):
        return False
    return X.index.nlevels == y.index.nlevels and bool(y.index.isin(X.index).all())


def models_by_part(estimator: Any, *, deep: bool = True) -> pd.DataFrame | None:
    """Return sktime's table of a model for each series and variable.

    It may be that of a pipeline's step or, if ``deep``, of any fitted component.
    """
    if isinstance(estimator, list | tuple):
        tables = (models_by_part(each, deep=deep) for each in estimator)
        return next((table for table in tables if table is not None), None)
    if not hasattr(estimator, "get_fitted_params") or isinstance(estimator, type):
        return None
    fitted = {name: value for name, value in vars(estimator).items() if name.endswith("_")}
    table = fitted.get("forecasters_", fitted.get("transformers_"))
    if getattr(estimator, "_is_vectorized", False) and isinstance(table, pd.DataFrame):
        return table
    return models_by_part(list(fitted.values()) if deep else fitted.get("steps_"), deep=deep)


def matched_to(estimator: Any, y: Any, *, must_match: bool = True) -> Any:
    """Put a target's series and variables in the order of the estimator's models.

    sktime pairs the two by position, and would update one series' model with another's data.
    """
    models = models_by_part(estimator)
    if models is None or not isinstance(y, pd.Series | pd.DataFrame):
        return y
    parts = []
    if models.index[0] not in _UNDIVIDED and y.index.nlevels == models.index.nlevels + 1:
        y = in_order_of_series(y, models.index)
        given = y.index.droplevel(-1).unique()
        # A pipeline's Aggregator adds the totals that y lacks.
        fitted = [key for key in models.index if key in given or not is_total(key)]
        parts.append(("series", given, models.index[models.index.isin(fitted)]))
    if models.shape[1] > 1:
        y = columns_like(y, models)
        parts.append(("variable", pd.DataFrame(y).columns, models.columns))
    # Other compositions, such as searches, may fit anew on whatever they are given.
    if must_match and models_by_part(estimator, deep=False) is not None:
        for kind, given, fitted in parts:
            _check_same(kind, given, fitted)
    return y


def _check_same(kind: str, given: pd.Index, fitted: pd.Index) -> None:
    for keys, others, fault in ((fitted, given, "lacks the"), (given, fitted, "has the new")):
        if odd := keys[~keys.isin(others)].to_list():
            raise ValueError(
                f"y {fault} {kind} {odd[0]!r}. The forecaster has a model for each {kind}, and "
                "sktime updates them all together: give those of the fit, or fit again"
            )


def in_order_of_series(frame: Any, keys: pd.Index | None) -> Any:
    """Let a panel's series first appear in the order of these keys; any others come last."""
    if keys is None or not isinstance(frame, pd.Series | pd.DataFrame):
        return frame
    if frame.index.nlevels != keys.nlevels + 1:
        return frame
    ranks = keys.get_indexer(frame.index.droplevel(-1)) % (len(keys) + 1)
    if (np.diff(pd.unique(ranks)) > 0).all():
        return frame
    return frame.iloc[np.argsort(ranks, kind="stable")]


def series_of(y: Any) -> pd.Index | None:
    """Return a panel's keys in the order in which they first appear; None for anything else."""
    is_panel = isinstance(y, pd.Series | pd.DataFrame) and y.index.nlevels > 1
    return y.index.droplevel(-1).unique() if is_panel else None
