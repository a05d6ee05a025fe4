"""Frozen results. Fitted estimators hold these, so saved estimators name these classes.

Keep their module, names and fields; give any new field a default.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..models.adapted import EstimationError


def matters(share: Array | float, tolerance: float) -> Array:
    """Whether a removable share is large enough to reject. An unknown one (NaN) is."""
    return np.asarray(tolerance == 0) | ~(np.asarray(share) <= tolerance)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What every test finds. ``table`` maps the name of each column of results to its values.

    ``warnings`` are raised as well as reported; ``notes`` say what was assumed.
    ``chi_square`` says that the rows' p-values come from that law, with the table's ``df``.
    """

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
    chi_square: bool = False

    @property
    def significant(self) -> bool:
        """Whether something was found, however small."""
        return not self.pvalue > self.threshold

    @property
    def rejected(self) -> bool:
        """Whether something was found that matters."""
        return self.significant

    @property
    def passed(self) -> bool:
        """Whether everything could be tested and nothing was rejected."""
        return not self.rejected


@dataclass(frozen=True)
class DecisivePoint:
    """One residual that holds ``share`` of the variance, and the p-value without it if known."""

    time: Any
    value: float
    share: float
    pvalue_without: float | None = None


@dataclass(frozen=True, kw_only=True)
class Diagnosis(Outcome):
    """A portmanteau test of one series.

    Attributes
    ----------
    correlations, band
        Shape (lag, variable, variable), at `lags`; the 95% band has two such sides.
    lag_pvalues, lag_scores
        Each lag judged alone, and its strength.
    listed_lags
        The lags, if they are not simply 1, 2, 3 and so on.
    steadied
        Whether the above and the share are of residuals with their outliers damped.
    removable_share
        The share of the variance that the errors' own past predicts; NaN if stored by 0.1.
    as_given
        Whether the user passed the residuals themselves, with no model.
    n_events
        For sparse errors with too few events to test, how many there are.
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
    listed_lags: Array | None = None
    other_seasons: tuple[int, ...] = ()
    steadied: bool = False
    removable_share: float = np.nan
    tolerance: float = 0.0
    bias_tested: bool = False
    horizon: int = 1
    as_given: bool = False
    decisive_point: DecisivePoint | None = None
    n_events: int | None = None
    seasonal_df: int = 0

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
    def rejected(self) -> bool:
        return self.significant and bool(matters(self.removable_share, self.tolerance))


@dataclass(frozen=True, kw_only=True)
class PanelDiagnosis(Outcome):
    """Tests of many series.

    ``series`` has a diagnosis for each or, as 0.1 stored it, the reason why there is none. Read
    it through the properties.
    """

    keys: Any
    series: tuple[Diagnosis | str, ...]
    pvalues: Array
    qvalues: Array
    tolerance: float = 0.0

    @property
    def untested(self) -> Array:
        """Marks the series that could not be tested."""
        return np.isnan(self.pvalues)

    @property
    def diagnoses(self) -> dict[int, Diagnosis]:
        """The diagnosis of each tested series, by position."""
        return {i: s for i, s in enumerate(self.series) if isinstance(s, Diagnosis)}

    @property
    def tested(self) -> list[Diagnosis]:
        return list(self.diagnoses.values())

    @property
    def obstacles(self) -> dict[int, str]:
        """Why each other series could not be tested, by position."""
        return {i: s for i, s in enumerate(self.series) if isinstance(s, str)}

    @property
    def removable_shares(self) -> Array:
        shares = np.full(len(self.series), np.nan)
        shares[~self.untested] = [diagnosis.removable_share for diagnosis in self.tested]
        return shares

    @property
    def rejected_series(self) -> Array:
        return (self.qvalues <= self.threshold) & matters(self.removable_shares, self.tolerance)

    @property
    def rejected(self) -> bool:
        return bool(self.rejected_series.any())

    @property
    def passed(self) -> bool:
        return not (self.rejected or self.untested.any())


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
