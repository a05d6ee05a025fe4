"""The searches of all the series or variables, seen as one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._exceptions import InadequateModelWarning, describe
from ..delegating import warn_caller
from .series_parts import Division, Part

if TYPE_CHECKING:
    from ..gated_search import GatedSearchCV

_CAVEATS_SHOWN = 5


@dataclass(frozen=True)
class SeriesSearches:
    """The searches of all parts. One that is not fitted has no model, and forecasts NaN."""

    division: Division
    searches: dict[Part, "GatedSearchCV"]

    @property
    def fitted(self) -> dict[Part, "GatedSearchCV"]:
        return {part: search for part, search in self.searches.items() if search.is_fitted}

    def by_series(self) -> pd.DataFrame:
        """Return a row for each part."""
        rows = [_row(search) for search in self.searches.values()]
        return pd.DataFrame(rows, index=self.division.index(list(self.searches)))

    def cv_results(self) -> pd.DataFrame:
        """Return the searches' tables, one under another."""
        tables = {p: s.cv_results_ for p, s in self.searches.items() if hasattr(s, "cv_results_")}
        if not tables:
            return pd.DataFrame()
        labels = self.division.index(list(tables))
        return pd.concat(tables.values(), keys=labels, names=[*labels.names, "candidate"])

    def caveats(self) -> tuple[str, ...]:
        """Return the searches' caveats, each with the parts that it concerns."""
        from ...reporting.search import some_of

        concerned: dict[str, list[Any]] = {}
        for part, search in self.searches.items():
            for text in search._all_caveats():
                concerned.setdefault(text, []).append(self.division.label(part))
        commonest = sorted(concerned, key=lambda text: -len(concerned[text]))
        texts = [f"For {some_of(concerned[text])}: {text}" for text in commonest[:_CAVEATS_SHOWN]]
        if hidden := len(commonest) - len(texts):
            texts.append(f"{hidden} more warnings are in the summaries of forecasters_.")
        return tuple(texts)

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
        from ...reporting.search import some_of

        names = some_of([self.division.label(part) for part in parts])
        warn_caller(f"{problem} for {names}, so those forecasts are NaN.", InadequateModelWarning)


def _times(fh: Any, cutoff: pd.Index, usual: pd.Index) -> pd.Index:
    """Return the times of a horizon. Irregular dates go on at the frequency of ``usual``."""
    if isinstance(cutoff, pd.DatetimeIndex) and cutoff.freq is None and usual.freq is not None:
        cutoff = pd.date_range(end=usual.freq.rollback(cutoff[0]), periods=1, freq=usual.freq)
    return fh.to_absolute_index(cutoff)


def _row(search: "GatedSearchCV") -> dict[str, Any]:
    from ...reporting.search import why_none_passed

    row = {"params": None, "score": np.nan, "pvalue": np.nan, "passed": False, "n_passed": 0}
    if hasattr(search, "cv_results_"):
        row["n_passed"] = int(search.cv_results_["passed"].sum())
    if search.is_fitted:
        row |= {"params": search.best_params_, "score": search.best_score_}
    if search._obstacle:
        return row | {"reason": str(search._obstacle)}
    if not search.is_fitted:
        return row | {"reason": f"no model: {why_none_passed(search.cv_results_)}"}
    reason = next((verdict.reason for verdict in search._verdicts if not verdict.passed), "")
    if reason and not row["n_passed"]:
        reason = f"fell back: {reason}"
    return row | {"pvalue": search.pvalue_, "passed": search.passed_, "reason": reason}
