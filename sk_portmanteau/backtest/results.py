"""The results of a backtest, for each model and for all. They hold only plain data."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..reporting.report import Report, ReportedResult
from . import plots, report
from .causes import WORDING

#: Of what a validator stores. A later format must convert this one in `BacktestResult.from_data`.
FORMAT_VERSION = 1


class Comparison(NamedTuple):
    """A model's loss over the baseline's on their ``n_shared`` rows, scaled and ``by_volume``.

    It lacks ``n_skipped`` of the baseline's forecasts, and has ``n_more`` that this lacks.
    ``reason`` says why it fails, if it does.
    """

    ratio: float
    by_volume: float
    pvalue: float
    n_shared: int
    n_skipped: int
    reason: str
    n_more: int = 0


@dataclass(frozen=True)
class ModelResult:
    """One model's errors, and its test on each series and on all together.

    A series that is too short to test alone still counts in the whole, so it does not stop a pass.

    Attributes
    ----------
    by_series
        ``pvalue``, ``qvalue``, ``rejected``, ``mae``, ``bias``, ``removable_share``,
        ``n_cutoffs``, ``cause`` and ``obstacle``, in the order of the keys.
    by_step
        ``mae`` and ``bias``; the ``correlation`` of each step's error with the last one before its
        window, and the ``band`` within which chance keeps that in 95% of backtests.
    bias_pvalue, percent_bias, intervals
        These are not part of the verdict.
    relative_error, relative_volume_error
        The loss over the best model's: as the models are ranked, and in the data's own units.
    has_a_total
        Whether the actual values are amounts, whose sum means something; returns are not.
    accidents
        A clause that names the outliers, if there are any.
    cause, obstacle
        A code for what a rejection would rest on, and why the model could not be tested.
    comparison
        That with the baseline, if there is one. It then decides whether the model passes.
    """

    by_series: pd.DataFrame
    by_step: pd.DataFrame
    mae: float
    bias: float
    bias_pvalue: float
    intervals: list[dict[str, Any]] = field(default_factory=list)
    percent_bias: float = np.nan
    has_a_total: bool = False
    accidents: str = ""
    relative_error: float = np.nan
    relative_volume_error: float = np.nan
    pvalue_vs_best: float = np.nan
    is_best: bool = False
    pvalue: float = np.nan
    removable_share: float = np.nan
    cause: str = ""
    significant: bool = False
    rejected: bool = False
    obstacle: str = ""
    comparison: Comparison | None = None

    @property
    def passed(self) -> bool:
        return not (self.comparison.reason if self.comparison else self.rejected or self.obstacle)

    @property
    def fails(self) -> bool:
        """Whether it was judged, and did not pass."""
        return (
            not self.passed and self.comparison.n_shared > 0 if self.comparison else self.rejected
        )

    @property
    def pattern(self) -> str:
        """What its errors can be predicted from, if the test rejects them."""
        return WORDING[self.cause].reason if self.rejected else ""

    @property
    def reason(self) -> str:
        return self.comparison.reason if self.comparison else self.obstacle or self.pattern


class Gain(NamedTuple):
    """What a correction did on left-out windows.

    ``share`` is that of the mean scaled ``loss`` which it removed, by the ``effects`` with these
    codes and perhaps the ``history``. The ``contributions`` of the predictors add up to it. That
    loss is given ``before`` and ``after``, by step. The biases are shares of the actual total, and
    ``total_change`` is one of the forecasts' total. Release 0.3 saved none of the last five.
    """

    share: float
    effects: tuple[str, ...]
    history: bool
    steps: Array
    before: Array
    after: Array
    loss: str = "absolute"
    contributions: dict[str, float] | None = None
    bias_before: float = np.nan
    bias_after: float = np.nan
    total_change: float = np.nan


class CombinedGain(NamedTuple):
    """The ``share`` of the best model's loss that the combination removed on left-out windows.

    ``pvalue`` tests that it is zero, and that model's own correction removed ``by_correction``.
    """

    share: float
    pvalue: float = np.nan
    by_correction: float = 0.0


@dataclass(frozen=True, kw_only=True)
class BacktestResult(ReportedResult):
    """The result for each model of a backtest. ``layouts`` counts the series of each layout.

    ``gains`` has the models that a correction helps, and is None until corrections are learnt.
    So are the ``combined_gain`` and each model's mean of its ``weights`` over the series.
    The models are ranked by the ``loss``, perhaps because demand ``is_sparse``.
    """

    keys: Any
    models: dict[Any, ModelResult]
    layouts: dict[str, int]
    bias_tested: bool
    gains: dict[Any, Gain] | None = None
    combined_gain: CombinedGain | None = None
    weights: dict[Any, float] | None = None
    loss: str = "absolute"
    is_sparse: bool = False
    by_volume: bool = False
    baseline: Any = None

    @property
    def rejected(self) -> bool:
        return any(model.fails for model in self.models.values())

    @property
    def passed(self) -> bool:
        return all(model.passed for model in self.models.values())

    @property
    def reason(self) -> str:
        """Why the models did not pass, in a few words; nothing if they did."""
        return "; ".join(dict.fromkeys(filter(None, (m.reason for m in self.models.values()))))

    @property
    def n_steps(self) -> int:
        return len({step for model in self.models.values() for step in model.by_step.index})

    def gain_of(self, name: Any) -> Gain | None:
        return (self.gains or {}).get(name)

    def describe(self) -> Report:
        return report.backtest_report(self)

    def draw(self, figure: Any) -> None:
        plots.draw_backtest(self, figure)

    def __getstate__(self) -> dict[str, Any]:
        """Return the result as dicts, arrays and frames, under stable keys."""
        data = {each.name: getattr(self, each.name) for each in fields(self)}
        data["models"] = {
            name: vars(model) | {"comparison": model.comparison and model.comparison._asdict()}
            for name, model in self.models.items()
        }
        if self.gains is not None:
            data["gains"] = {name: gain._asdict() for name, gain in self.gains.items()}
        data["combined_gain"] = self.combined_gain and self.combined_gain._asdict()
        return {"format_version": FORMAT_VERSION, **data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_data(state)))

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "BacktestResult":
        from .legacy import result_data

        data = dict(data) if "format_version" in data else result_data(data)
        if data.pop("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise ValueError(
                "this backtest was saved by a later sk_portmanteau; upgrade to open it"
            )
        data["models"] = {name: _model_from(model) for name, model in data["models"].items()}
        data["gains"] = data["gains"] and {name: Gain(**g) for name, g in data["gains"].items()}
        if combined := data.get("combined_gain"):
            data["combined_gain"] = CombinedGain(**combined)
        return cls(**data)


def _model_from(data: dict[str, Any]) -> ModelResult:
    comparison = data.get("comparison")
    return replace(ModelResult(**data), comparison=comparison and Comparison(**comparison))
