"""A search for each series or variable: dividing the data, and joining the results."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.estimator import warn_caller
from .._core.exceptions import DiagnosticWarning, InadequateModelWarning, describe
from .._core.results import Failure
from .._core.warnings import CaughtWarning, OnceEach, recorded_warnings
from .._core.wording import some_of
from .._core.workers import TaskError, Workers
from ..inputs.timeline import frequency_of
from .report import why_none_passed
from .verdict import Verdict

#: sktime's label for the one row or column of ``forecasters_`` along which nothing is divided.
WHOLE = "forecasters"

_CAVEATS_SHOWN = 5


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

    @classmethod
    def of(cls, y: Any, *, by_series: bool, by_variable: bool) -> "Division | None":
        """Say how ``y`` is to be divided, as far as it can be; None if it gets one search."""
        by_series = by_series and y.index.nlevels > 1
        by_variable = by_variable and y.ndim > 1 and y.shape[1] > 1
        return (
            cls(by_series, by_variable, tuple(y.index.names)) if by_series or by_variable else None
        )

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
        usual = data.index.levels[-1].freq or frequency_of(longest)
        return {key: _with_frequency(series, usual) for key, series in rows.items()}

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


def _with_frequency(series: pd.DataFrame, usual: Any) -> pd.DataFrame:
    """Give dates back the frequency that a MultiIndex drops; the panel's, if they fit it."""
    for frequency in (usual or "infer", "infer"):
        with suppress(ValueError):
            return series.set_axis(pd.DatetimeIndex(series.index, freq=frequency))
    return series


@dataclass(frozen=True)
class SeriesSearches:
    """The searches of all parts. One that is not fitted has no model, and forecasts NaN."""

    division: Division
    searches: dict[Part, Any]

    @property
    def fitted(self) -> dict[Part, Any]:
        return {part: search for part, search in self.searches.items() if search.is_fitted}

    def cv_results(self) -> pd.DataFrame:
        """Return the searches' tables, one under another."""
        tables = {p: s.cv_results_ for p, s in self.searches.items() if hasattr(s, "cv_results_")}
        if not tables:
            return pd.DataFrame()
        labels = self.division.index(list(tables))
        return pd.concat(tables.values(), keys=labels, names=[*labels.names, "candidate"])

    def fitted_params(self) -> dict[str, Any]:
        """Return each search and its fitted parameters, under the names that sktime gives."""
        params: dict[str, Any] = {}
        for part, search in self.fitted.items():
            name = f"forecasters.loc[{part.series!r},{part.variable!r}]"
            params[name] = search
            params |= {f"{name}__{key}": value for key, value in search.get_fitted_params().items()}
        return params

    def predict(self, **options: Any) -> pd.DataFrame:
        return self._forecast("predict", **options)

    def predict_interval(self, **options: Any) -> pd.DataFrame:
        return self._forecast("predict_interval", **options)

    def predict_quantiles(self, **options: Any) -> pd.DataFrame:
        return self._forecast("predict_quantiles", **options)

    def predict_var(self, *, cov: bool, **options: Any) -> pd.DataFrame:
        if cov:
            raise NotImplementedError("searches by series have no covariances; use cov=False")
        return self._forecast("predict_var", **options)

    def predict_proba(self, **options: Any) -> Any:
        raise NotImplementedError("searches by series have no predict_proba; use forecasters_")

    def _forecast(self, method: str, fh: Any, X: Any, **options: Any) -> pd.DataFrame:
        fitted = self.fitted
        regressors = self.division.regressors(X, list(fitted))
        forecasts = {}
        errors = {}
        for part, search in fitted.items():
            try:
                forecasts[part] = getattr(search, method)(fh=fh, X=regressors[part], **options)
            except Exception as error:  # raised below, unless other parts have forecasts
                errors[part] = error
        if not forecasts:
            raise next(iter(errors.values()))
        missing = [part for part in self.searches if part not in fitted]
        if missing:
            self._warn_of_blanks("There is no model", missing)
        if errors:
            cause = describe(next(iter(errors.values())))
            self._warn_of_blanks(f"Forecasting failed ({cause})", list(errors))
        example = next(iter(forecasts))
        for part in [*missing, *errors]:
            times = _times(fh, self.searches[part].cutoff, fitted[example].cutoff)
            forecasts[part] = pd.DataFrame(np.nan, times, forecasts[example].columns)
        return self.division.joined({part: forecasts[part] for part in self.searches})

    def _warn_of_blanks(self, problem: str, parts: list[Part]) -> None:
        names = some_of([self.division.label(part) for part in parts])
        warn_caller(f"{problem} for {names}, so those forecasts are NaN.", InadequateModelWarning)


def _times(fh: Any, cutoff: pd.Index, usual: pd.Index) -> pd.Index:
    """Return the times of a horizon. Irregular dates go on at the frequency of ``usual``."""
    if isinstance(cutoff, pd.DatetimeIndex) and cutoff.freq is None and usual.freq is not None:
        cutoff = pd.date_range(end=usual.freq.rollback(cutoff[0]), periods=1, freq=usual.freq)
    return fh.to_absolute_index(cutoff)


@dataclass(frozen=True)
class PartStatus:
    """What the search of one part has to say, beyond its public attributes.

    ``obstacle`` is why it could not run or is behind the data, and ``results`` are the latest tests
    of its forecasters.
    """

    search: Any
    obstacle: Failure | None
    results: tuple[Verdict, ...]
    caveats: tuple[str, ...]

    def row(self) -> dict[str, Any]:
        """Return its row of ``by_series_``."""
        search = self.search
        row = {"params": None, "score": np.nan, "pvalue": np.nan, "passed": False, "n_passed": 0}
        if hasattr(search, "cv_results_"):
            row["n_passed"] = int(search.cv_results_["passed"].sum())
        if search.is_fitted:
            row |= {"params": search.best_params_, "score": search.best_score_}
        if self.obstacle:
            return row | {"reason": self.obstacle.reason}
        if not search.is_fitted:
            return row | {"reason": f"no model: {why_none_passed(search.cv_results_)}"}
        reason = next((result.reason for result in self.results if not result.passed), "")
        if reason and not row["n_passed"]:
            reason = f"fell back: {reason}"
        return row | {"pvalue": search.pvalue_, "passed": search.passed_, "reason": reason}


def joined_caveats(division: Division, statuses: dict[Part, PartStatus]) -> tuple[str, ...]:
    """Return the searches' caveats, each with the parts that it concerns."""
    concerned: dict[str, list[Any]] = {}
    for part, status in statuses.items():
        for text in status.caveats:
            concerned.setdefault(text, []).append(division.label(part))
    commonest = sorted(concerned, key=lambda text: -len(concerned[text]))
    texts = [f"For {some_of(concerned[text])}: {text}" for text in commonest[:_CAVEATS_SHOWN]]
    if hidden := len(commonest) - len(texts):
        texts.append(f"{hidden} more warnings are in the summaries of forecasters_.")
    return tuple(texts)


class Attempt(NamedTuple):
    """One part's search after a fit or an update.

    ``found_nothing`` says that it looked for a model in vain, and ``error`` that its update failed.
    """

    search: Any
    found_nothing: bool = False
    error: TaskError | None = None


def run_jobs(jobs: dict[Part, Callable[[], Attempt]], workers: Workers) -> dict[Part, Attempt]:
    """Run the jobs, and raise what their libraries warned of, once each."""
    done = list(workers.run(_run, list(jobs.values()), "series"))
    OnceEach()(warning for _, caught in done for warning in caught)
    return {part: attempt for part, (attempt, _) in zip(jobs, done, strict=True)}


def _run(job: Callable[[], Attempt]) -> tuple[Attempt, list[CaughtWarning]]:
    with recorded_warnings() as caught:
        attempt = job()
    # The whole search gives our own warnings itself, once, with the names of the series.
    ours = (DiagnosticWarning, InadequateModelWarning)
    return attempt, [warning for warning in caught if warning.category not in ours]
