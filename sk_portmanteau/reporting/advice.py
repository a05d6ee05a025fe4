"""Which lags to blame for a rejection, and the next step that follows from them."""

import numpy as np
from scipy.special import chdtrc

from .._types import Array
from ..inference.diagnosis import Diagnosis
from ..statistics.correlogram import Correlogram

_MOST_LAGS = 5
_SHORT_LAGS = 5
#: Correlations that start above the first and stay above the second are those of a trend.
_TREND_START = 0.8
_TREND_FLOOR = 0.45
_SEASON_REPEATS = 0.6
_OVERDIFFERENCED = -0.4
_UNLIKE_AR = 0.1
BIAS_STEP = "Remove the bias: add a constant or a drift, or add the mean error to the forecasts."


def blames_bias(diagnosis: Diagnosis) -> bool:
    """Whether the bias row is among the strongest reasons for a small p-value."""
    if not (diagnosis.bias_tested and diagnosis.significant):
        return False
    return _smallest(diagnosis, bias=True) <= _smallest(diagnosis, bias=False)


def blames_lags(diagnosis: Diagnosis) -> bool:
    """Whether the p-value is small, and would be without the bias row."""
    if blames_bias(diagnosis):
        n_rows = len(diagnosis.table["pvalue"])
        return _smallest(diagnosis, bias=False) <= max(
            diagnosis.threshold / n_rows, _smallest(diagnosis, bias=True)
        )
    return diagnosis.significant


def _smallest(diagnosis: Diagnosis, *, bias: bool) -> float:
    rows = (np.asarray(diagnosis.table["statistic"]) == "bias") == bias
    return float(np.nanmin(diagnosis.table["pvalue"][rows]))


def blamed_lags(diagnosis: Diagnosis) -> list[int]:
    """Return the lags that stand out, strongest first; none if nothing was found."""
    if not blames_lags(diagnosis):
        return []
    strongest, *others = np.argsort(-diagnosis.lag_scores, kind="stable")
    # Among m innocent lags one often reaches 5%, so only the strongest gets in that cheaply.
    cut = max(0.01, diagnosis.lag_pvalues.min())
    kept = [strongest, *(i for i in others if diagnosis.lag_pvalues[i] <= cut)]
    return diagnosis.lags[kept[:_MOST_LAGS]].tolist()


def next_step(diagnosis: Diagnosis) -> str | None:
    """Suggest the change to the model that a rejection points to."""
    if not diagnosis.rejected:
        return None
    if diagnosis.misfit:
        return diagnosis.misfit
    steps = []
    if blames_lags(diagnosis):
        steps.append(_lag_step(diagnosis, blamed_lags(diagnosis)))
    if blames_bias(diagnosis):
        steps.append(BIAS_STEP)
    if horizon := _apparent_horizon(diagnosis):
        steps.append(
            f"The correlation stops after lag {horizon - 1}, as for sound forecasts about "
            f"{horizon} steps ahead: if that is what these are, set horizon= (--horizon)."
        )
    return " ".join(steps)


def _lag_step(diagnosis: Diagnosis, lags: list[int]) -> str:
    if diagnosis.transform:
        return (
            "The size of the errors is predictable: add a volatility model such as GARCH, or one "
            "more term to the one in use."
        )
    if diagnosis.horizon > 1:
        return (
            f"The error {lags[0]} steps back was known when each forecast was made, and still "
            "predicts its error: give the model more of the recent past, or a seasonal term."
        )
    autocorrelations = np.einsum("lii->li", diagnosis.correlations)
    lowest = autocorrelations[:_SHORT_LAGS].min(axis=0)
    if ((autocorrelations[0] > _TREND_START) & (lowest > _TREND_FLOOR)).any():
        return "The correlations die out slowly: take a difference, or add a trend."
    seasonal_lag = next((lag for lag in lags[:2] if _season_of(diagnosis, lag)), None)
    if seasonal_lag is None:
        return _plain_step(diagnosis, lags)
    season = _season_of(diagnosis, seasonal_lag)
    if autocorrelations[diagnosis.lags == season].max(initial=0) > _SEASON_REPEATS:
        return f"The season repeats in the errors: take a seasonal difference at lag {season}."
    if seasonal_lag == lags[0] or lags[0] > 3:
        return f"Add a seasonal term (seasonal AR or MA) at lag {season}."
    return f"{_plain_step(diagnosis, lags)} Lag {seasonal_lag} also asks for a seasonal term."


def _season_of(diagnosis: Diagnosis, lag: int) -> int:
    """Return the longest season that a lag is a multiple of, or 0."""
    seasons = (diagnosis.sp, *diagnosis.other_seasons)
    return max((season for season in seasons if season > 1 and lag % season == 0), default=0)


def _plain_step(diagnosis: Diagnosis, lags: list[int]) -> str:
    top = lags[0]
    if len(diagnosis.columns) > 1:
        strongest = np.abs(diagnosis.correlations[diagnosis.lags == top][0])
        later, earlier = np.unravel_index(strongest.argmax(), strongest.shape)
        return (
            f"Add one more AR or MA lag: {diagnosis.columns[earlier]!r} still predicts "
            f"{diagnosis.columns[later]!r} at lag {top}."
        )
    if min(lags[:2]) > max(3, diagnosis.model_df + 2):
        return f"Add a term at lag {top}; if that is a season, add a seasonal term with sp={top}."
    return _short_memory_step(_near_correlations(diagnosis)[:_SHORT_LAGS])


def _near_correlations(diagnosis: Diagnosis) -> Array:
    """Return the first variable's autocorrelations at lags 1, 2, 3 and so on."""
    unbroken = diagnosis.lags == np.arange(1, len(diagnosis.lags) + 1)
    return diagnosis.correlations[unbroken, 0, 0]


def _partials(r: Array) -> Array:
    return Correlogram(np.r_[1.0, r][None, :, None, None], 1).partials[0]


def _short_memory_step(r: Array) -> str:
    # An AR term leaves one partial autocorrelation, an MA term one autocorrelation.
    likelier = "AR" if (_partials(r) ** 2).sum() < (r**2).sum() else "MA"
    step = f"Add one more AR or MA term; the pattern is closer to {likelier}."
    if r[0] < _OVERDIFFERENCED:
        step += " If the series was differenced, try one difference fewer."
    return step


def _apparent_horizon(diagnosis: Diagnosis) -> int | None:
    """Return h if errors given without a model correlate up to lag h - 1 and then stop."""
    if not diagnosis.as_given or diagnosis.horizon > 1 or diagnosis.transform:
        return None
    r = _near_correlations(diagnosis)
    # Bartlett's standard error of each correlation, if it and the later ones are zero.
    errors = np.sqrt((1 + 2 * np.r_[0, np.cumsum(r**2)[:-1]]) / len(diagnosis.residuals))
    n_clear = int((r > 2 * errors).argmin())
    if n_clear == 0 or (np.abs(r[n_clear:]) > 3 * errors[n_clear]).any():
        return None
    # An AR(1) also fades into the noise, but it leaves no partial autocorrelation past lag 1.
    later = _partials(r)[1 : n_clear + 2]
    if chdtrc(len(later), len(diagnosis.residuals) * (later**2).sum()) > _UNLIKE_AR:
        return None
    return n_clear + 1
