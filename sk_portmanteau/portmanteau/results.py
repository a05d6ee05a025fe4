"""The results of a portmanteau test, of one series and of a panel.

Saved tests hold these: give a new field a default, and record a move in `_core/pickles.py`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.pickles import restore
from .._core.results import Failure, ManyResults
from .._core.types import Array
from ..adapters.options import ModelOptions
from ..models.base import EstimationError
from ..reporting.report import Report, ReportedResult
from . import plots, report
from .effects import Effect
from .report import reason


@dataclass(frozen=True)
class DecisivePoint:
    """One residual that holds ``share`` of the variance, and the p-value without it if known."""

    time: Any
    value: float
    share: float
    pvalue_without: float | None = None


@dataclass(frozen=True, kw_only=True)
class SeriesResult(ReportedResult):
    """A portmanteau test of one series.

    Attributes
    ----------
    correlations, band
        Shape (lag, variable, variable), at `lags`; the 95% band has two such sides.
    lag_pvalues, lag_scores
        Each lag judged alone, and its strength.
    listed_lags
        The lags, if they are not simply 1, 2, 3 and so on.
    winsorized
        Whether the above and the removable share are of residuals with their outliers damped.
    convergence_advice
        What to try, if the model's library stopped short of the best fit.
    several_statistics
        Whether the user listed more than one.
    as_given
        Whether the user passed the residuals themselves, with no model.
    n_events
        For sparse errors with too few events to test, how many there are.
    effects, lags_pvalue
        What each of the test's predictors found, and the p-value without them if there are any.
    model
        What the advice knows of the model. A panel holds this once, for all its series.
    """

    residuals: Array
    index: Any
    columns: tuple[Any, ...]
    model_df: int
    sp: int
    transform: str | None
    correlations: Array
    band: Array
    lag_pvalues: Array
    lag_scores: Array
    n_params: int | None
    convergence_advice: str | None = None
    listed_lags: Array | None = None
    other_seasons: tuple[int, ...] = ()
    winsorized: bool = False
    has_winsorized_rows: bool = False
    several_statistics: bool = False
    bias_tested: bool = False
    horizon: int = 1
    as_given: bool = False
    decisive_point: DecisivePoint | None = None
    n_events: int | None = None
    seasonal_df: int = 0
    effects: tuple[Effect, ...] = ()
    lags_pvalue: float = 1.0
    model: ModelOptions | None = None

    @property
    def estimation_error(self) -> EstimationError | None:
        """Where the model's estimates will show in its errors on later points."""
        n_seasonal = min(self.seasonal_df, self.model_df)
        near = range(1, self.model_df - n_seasonal + 1)
        lags = (*near, *(self.sp * i for i in range(1, n_seasonal + 1)))
        return EstimationError(lags, len(self.residuals)) if lags else None

    @property
    def lags(self) -> Array:
        if self.listed_lags is None:
            return np.arange(1, len(self.correlations) + 1)
        return self.listed_lags

    @property
    def reason(self) -> str:
        """Why the test did not pass, in a few words; nothing if it did."""
        return reason(self)

    @property
    def tested(self) -> "list[SeriesResult]":
        """The result of each series, as a panel has them."""
        return [self]

    def describe(self) -> Report:
        return report.series_report(self)

    def draw(self, figure: Any) -> None:
        plots.draw_series(self, figure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state, misfit="convergence_advice", steadied="winsorized")


@dataclass(frozen=True, kw_only=True)
class PanelResult(ManyResults, ReportedResult):
    """A portmanteau test of each series of a panel. Its p-value is the smallest q-value."""

    model: ModelOptions | None = None

    @property
    def diagnoses(self) -> dict[int, SeriesResult]:
        """The result of each tested series, by position."""
        return {i: s for i, s in enumerate(self.series) if isinstance(s, SeriesResult)}

    @property
    def tested(self) -> list[SeriesResult]:
        return list(self.diagnoses.values())

    @property
    def tally(self) -> str:
        text = f"{self.rejected_series.sum()} of {len(self.series)} series rejected"
        if self.untested.any():
            text += f", {self.untested.sum()} could not be tested"
        return text

    @property
    def reason(self) -> str:
        return "" if self.passed else self.tally

    def results_table(self) -> pd.DataFrame:
        counts = [len(result.table["value"]) for result in self.tested]
        return pd.DataFrame(self.table, index=self.keys[~self.untested].repeat(counts))

    def records(self) -> list[dict[str, Any]]:
        table = self.results_table()
        pairs = zip(table.index, table.to_dict("records"), strict=True)
        return [{"series": key, **row} for key, row in pairs]

    def series_table(self) -> pd.DataFrame:
        """Return ``by_series_``."""
        passed = ~self.rejected_series & ~self.untested
        columns = {
            "pvalue": self.pvalues,
            "qvalue": self.qvalues,
            "passed": passed,
            "reason": ["" if ok else s.reason for s, ok in zip(self.series, passed, strict=True)],
            "removable_share": self.removable_shares,
        }
        return pd.DataFrame(columns, index=self.keys)

    def describe(self) -> Report:
        return report.panel_report(self)

    def draw(self, figure: Any) -> None:
        plots.draw_panel(self, figure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Up to 0.2, an untested series was stored as its reason.
        series = tuple(Failure(s) if isinstance(s, str) else s for s in state["series"])
        restore(self, state | {"series": series})


Diagnosis = SeriesResult | PanelResult
