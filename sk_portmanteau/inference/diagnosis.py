"""Frozen results. Fitted estimators hold these, so saved estimators name these classes.

Keep their module, names and fields; give any new field a default.
"""

from dataclasses import dataclass
from typing import Any

from .._types import Array


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What every test finds. ``table`` maps the name of each column of results to its values."""

    pvalue: float
    threshold: float
    table: dict[str, Any]
    source: str
    null_text: str
    seed: int
    null: Array | None = None
    n_failed: int = 0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return bool(self.pvalue > self.threshold)


@dataclass(frozen=True, kw_only=True)
class Diagnosis(Outcome):
    """A portmanteau test of one series.

    ``correlations`` and the two sides of its 95% ``band`` have shape (lag, variable, variable)
    from lag 1. ``lag_pvalues`` judge each lag alone; ``lag_scores`` rank their strength.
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
    misfit: str | None = None


@dataclass(frozen=True, kw_only=True)
class PanelDiagnosis(Outcome):
    """Tests of many series: each has a diagnosis, or the reason why it has none."""

    keys: Any
    series: tuple[Diagnosis | str, ...]
    pvalues: Array
    qvalues: Array

    @property
    def passed(self) -> bool:
        return bool((self.qvalues > self.threshold).all())


@dataclass(frozen=True, kw_only=True)
class CrossDiagnosis(Outcome):
    """A test of two series; entry j of ``correlations`` has the first lead by ``lags[j]``."""

    names: tuple[str, str]
    lags: Array
    correlations: Array
    band: Array
    residuals: Array
    index: Any

    @property
    def peak(self) -> int:
        """The position of the correlation that is farthest outside its band."""
        return int((abs(self.correlations) / self.band).argmax())


@dataclass(frozen=True, kw_only=True)
class NeighbourDiagnosis(Outcome):
    """A test of neighbouring residuals, with those along the worst covariate and null copies."""

    residuals: Array
    worst: str
    ordered: Array
    null_ordered: Array
