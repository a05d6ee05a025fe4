"""The results of a backtest, for each model and for all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.pickles import Retired, restore
from .._core.results import Failure, ManyResults, Result, matters
from .._core.types import Array
from ..inputs.time_axis import TimeAxis
from ..reporting.report import Report, ReportedResult
from . import plots, report
from .accuracy import Accuracy
from .causes import BIAS, PERSISTENCE, SEASON, WORDING
from .correction import Correction
from .intervals import Interval

#: Release 0.2 saved a cause as its sentence.
_CAUSES_OF_0_2 = {
    "errors known at the cutoff predict the next ones": PERSISTENCE,
    "errors repeat with the season": SEASON,
    "bias": BIAS,
}


@dataclass(frozen=True)
class Profile:
    """A model's errors, by step ahead and by series.

    ``correlation`` is that of each step's error with the last error before its window, where
    the windows allow one, and ``band`` how far from zero chance takes it in 95% of backtests.
    ``bias_pvalue`` is not part of the verdict.
    """

    mae: float
    bias: float
    bias_pvalue: float
    steps: Array
    mae_by_step: Array
    bias_by_step: Array
    correlation: Array
    mae_by_series: Array
    bias_by_series: Array
    cutoffs_by_series: Array
    band: Array | None = None


@dataclass(frozen=True, kw_only=True)
class ModelResult(ManyResults):
    """One model's result on each series, and on all together.

    A series that is too short to test alone still counts in the whole, so it does not stop a pass.
    Only a ``failure`` of the whole does.
    """

    profile: Profile
    failure: Failure | None = None
    accuracy: Accuracy = Accuracy()  # noqa: RUF009 (it is frozen)
    intervals: tuple[Interval, ...] = ()
    correction: Correction | None = None

    @classmethod
    def of(cls, overall: Result | Failure, **fields: Any) -> "ModelResult":
        if isinstance(overall, Failure):
            return cls(pvalue=np.nan, failure=overall, **fields)
        share = overall.removable_share
        fields["warnings"] = overall.warnings
        return cls(pvalue=overall.pvalue, removable_share=share, cause=overall.cause, **fields)

    @property
    def gain(self) -> float:
        return self.correction.rule.gain if self.correction else 0.0

    @property
    def significant(self) -> bool:
        return self.pvalue <= self.threshold

    @property
    def rejected(self) -> bool:
        in_common = self.significant and matters(self.removable_share, self.tolerance)
        return bool(in_common or self.rejected_series.any())

    @property
    def passed(self) -> bool:
        return not (self.rejected or self.failure)

    @property
    def reason(self) -> str:
        if self.failure:
            return self.failure.reason
        return WORDING[self.cause].reason if self.rejected else ""


@dataclass(frozen=True, kw_only=True)
class BacktestResult(ReportedResult):
    """The result for each model of a backtest. ``layouts`` counts the series of each layout.

    ``axis`` reads the times of later forecasts; a result without corrections has none.
    """

    keys: Any
    models: dict[Any, ModelResult]
    layouts: dict[str, int]
    bias_tested: bool
    axis: TimeAxis | None = None

    @property
    def rejected(self) -> bool:
        return any(model.rejected for model in self.models.values())

    @property
    def passed(self) -> bool:
        return all(model.passed for model in self.models.values())

    @property
    def reason(self) -> str:
        """Why the models did not pass, in a few words; nothing if they did."""
        return "; ".join(dict.fromkeys(filter(None, (m.reason for m in self.models.values()))))

    def describe(self) -> Report:
        return report.backtest_report(self)

    def draw(self, figure: Any) -> None:
        plots.draw_backtest(self, figure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        models = {
            name: _model_of_0_2(model, state["keys"]) if isinstance(model, Retired) else model
            for name, model in state["models"].items()
        }
        restore(self, state | {"models": models})


def _model_of_0_2(saved: Any, keys: Any) -> ModelResult:
    levels = {"threshold": saved.threshold, "tolerance": saved.tolerance}

    def converted(finding: Any) -> Result | Failure:
        if finding.obstacle:
            return Failure(finding.obstacle)
        cause = _CAUSES_OF_0_2[finding.cause]
        fields = {"removable_share": finding.share, "cause": cause, "warnings": finding.warnings}
        return Result(pvalue=finding.pvalue, **fields, **levels)

    series = tuple(map(converted, saved.series))
    fields = {"keys": keys, "series": series, "qvalues": saved.qvalues, "profile": saved.profile}
    return ModelResult.of(converted(saved.overall), **fields, **levels)
