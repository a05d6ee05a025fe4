"""Frozen results of a backtest. Saved validators name these classes: keep them as they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ..diagnosis import Outcome, matters


@dataclass(frozen=True)
class Finding:
    """What a test of one series, or of all together, finds; or the ``obstacle`` to any test.

    ``cause`` says in a few words what a rejection would rest on.
    """

    pvalue: float = np.nan
    share: float = np.nan
    cause: str = ""
    obstacle: str = ""
    at_the_floor: bool = False
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Profile:
    """A model's errors, by step ahead and by series.

    ``correlation`` is that of each step's error with the last error before its window, where
    the windows allow one. ``bias_pvalue`` is not part of the verdict.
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


@dataclass(frozen=True)
class ModelVerdict:
    """One model's ``overall`` finding, and one for each series with its q-value."""

    overall: Finding
    series: tuple[Finding, ...]
    qvalues: Array
    profile: Profile
    threshold: float
    tolerance: float

    @property
    def rejected_series(self) -> Array:
        shares = np.array([finding.share for finding in self.series])
        return (self.qvalues <= self.threshold) & matters(shares, self.tolerance)

    @property
    def rejected(self) -> bool:
        significant = self.overall.pvalue <= self.threshold
        in_common = significant and matters(self.overall.share, self.tolerance)
        return bool(in_common or self.rejected_series.any())

    @property
    def passed(self) -> bool:
        return not (self.rejected or self.overall.obstacle)


@dataclass(frozen=True, kw_only=True)
class BacktestDiagnosis(Outcome):
    """The verdict on each model of a backtest. ``layouts`` counts the series of each layout."""

    keys: Any
    models: dict[Any, ModelVerdict]
    layouts: dict[str, int]
    tolerance: float
    bias_tested: bool

    @property
    def rejected(self) -> bool:
        return any(verdict.rejected for verdict in self.models.values())

    @property
    def passed(self) -> bool:
        return all(verdict.passed for verdict in self.models.values())
