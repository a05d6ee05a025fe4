"""What a rejection is to be blamed on, and what to change in the model that was tested."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc, ndtri

from .._core.types import Array
from .._core.wording import as_clause
from ..adapters.options import ModelOptions
from ..models.base import complete_rows, magnitude
from ..reporting.report import BIAS_STEP, CLEAR
from ..statistics.correlogram import Correlogram, correlogram
from .effects import ADVICE, REASONS, Effect, clear_effects
from .revisions import Pattern, Revision, revisions_for

if TYPE_CHECKING:
    from .results import Diagnosis, SeriesResult

_MOST_LAGS = 5
_SHORT_LAGS = 5
#: Correlations that start above the first and stay above the second are those of a trend.
_TREND_START = 0.8
_TREND_FLOOR = 0.45
#: Correlations above these, after one season and after two, are those of a lasting season.
_SEASON_REPEATS = (0.2, 0.15)
_OVERDIFFERENCED = -0.4
_UNLIKE_AR = 0.1
#: A shorter season has no neighbours that could not as well be short memory.
_SHORTEST_WITH_NEIGHBOURS = 4
#: Errors count as growing if their last third is at least this many times their first.
_LEAST_GROWTH = 1.3
#: A remark on a longer series needs no more of it than this.
ENOUGH_POINTS = 100_000
#: So many of a panel's rejected series, the worst, vote on its parameters.
_MOST_VOTERS = 100
_CORRECT = "wrap the model in CorrectedForecaster, which removes the predictable part of its errors"


# What to blame


def blames_bias(diagnosis: SeriesResult) -> bool:
    """Whether the bias row is among the strongest reasons for a small p-value."""
    if not (diagnosis.bias_tested and _simulated_rows_reject(diagnosis)):
        return False
    return _smallest(diagnosis, bias=True) <= _smallest(diagnosis, bias=False)


def blames_lags(diagnosis: SeriesResult) -> bool:
    """Whether the p-value is small, and would be without the bias row."""
    if blames_bias(diagnosis):
        n_rows = len(diagnosis.table["pvalue"])
        return _smallest(diagnosis, bias=False) <= max(
            diagnosis.threshold / n_rows, _smallest(diagnosis, bias=True)
        )
    return _simulated_rows_reject(diagnosis)


def _simulated_rows_reject(diagnosis: SeriesResult) -> bool:
    """Whether the p-value is small, and not through the predictors alone."""
    without = not diagnosis.effects or diagnosis.lags_pvalue <= diagnosis.threshold
    return diagnosis.significant and without


def blamed_effects(diagnosis: SeriesResult) -> list[Effect]:
    """Return the predictors that would reject alone, or else without the lags; strongest first."""
    ranked = sorted(diagnosis.effects, key=lambda effect: effect.pvalue)
    if not (ranked and diagnosis.significant):
        return []
    blamed = [effect for effect in ranked if 2 * len(ranked) * effect.pvalue <= diagnosis.threshold]
    return blamed or ([] if _simulated_rows_reject(diagnosis) else ranked[:1])


def unasked_effects(diagnosis: SeriesResult, among: int = 1) -> list[Effect]:
    """Return any clear calendar effect or shift that the test did not look for."""
    if diagnosis.transform or diagnosis.index is None or np.isnan(diagnosis.removable_share):
        return []
    asked = {effect.predictor for effect in diagnosis.effects}
    if diagnosis.rejected and any(_season_of(diagnosis, lag) for lag in blamed_lags(diagnosis)[:1]):
        asked.add("calendar")  # the season has been named
    found = clear_effects(diagnosis.residuals, diagnosis.index, among)
    return sorted((each for each in found if each.predictor not in asked), key=lambda e: -e.share)


def _smallest(diagnosis: SeriesResult, *, bias: bool) -> float:
    names = np.asarray(diagnosis.table["statistic"])
    rows = ((names == "bias") == bias) & ~np.isin(names, list(REASONS))
    return float(np.nanmin(diagnosis.table["pvalue"][rows]))


def blamed_lags(diagnosis: SeriesResult) -> list[int]:
    """Return the lags that stand out, strongest first; none if nothing was found."""
    if not blames_lags(diagnosis):
        return []
    strongest, *others = np.argsort(-diagnosis.lag_scores, kind="stable")
    # Among m innocent lags one often reaches 5%, so only the strongest gets in that cheaply.
    cut = max(0.01, diagnosis.lag_pvalues.min())
    kept = [strongest, *(i for i in others if diagnosis.lag_pvalues[i] <= cut)]
    return diagnosis.lags[kept[:_MOST_LAGS]].tolist()


def _season_of(diagnosis: SeriesResult, lag: int) -> int:
    """Return the longest season that a lag is a multiple of, or 0."""
    seasons = (diagnosis.sp, *diagnosis.other_seasons)
    return max((season for season in seasons if season > 1 and lag % season == 0), default=0)


# The pattern


def _near_correlations(diagnosis: SeriesResult) -> Array:
    """Return the first variable's autocorrelations at lags 1, 2, 3 and so on."""
    unbroken = diagnosis.lags == np.arange(1, len(diagnosis.lags) + 1)
    return diagnosis.correlations[unbroken, 0, 0]


def _partials(r: Array) -> Array:
    return Correlogram(np.r_[1.0, r][None, :, None, None], 1).partials[0]


def pattern_of(diagnosis: SeriesResult) -> Pattern:
    """Read the residuals' correlations, for a diagnosis that blames some lags."""
    lags = blamed_lags(diagnosis)
    residuals = diagnosis.residuals
    observed = complete_rows(residuals)
    seasons = sorted(season for season in (diagnosis.sp, *diagnosis.other_seasons) if season > 1)
    seasons = [season for season in seasons if 2 * season + 1 < len(residuals)]
    # The test may have stopped short of the second season.
    m = min(max([_SHORT_LAGS, *(2 * season + 1 for season in seasons)]), len(residuals) - 1)
    scaled = np.nan_to_num(residuals / magnitude(residuals[observed])).T[..., None]
    by_variable = correlogram(scaled, m, None if observed.all() else observed).correlations
    r = by_variable[(by_variable[:, 1:, 0, 0] ** 2).sum(axis=1).argmax(), :, 0, 0]
    short = r[1 : _SHORT_LAGS + 1]
    trend = bool(short[0] > _TREND_START and short.min() > _TREND_FLOOR)

    def repeats(season: int) -> bool:
        is_peak = r[season] > r[season // 2]  # a trend's correlations only fall
        return is_peak and all(r[[season, 2 * season]] > _SEASON_REPEATS)

    return Pattern(
        lags=tuple(lags),
        season=_season_of(diagnosis, lags[0]) or _season_beside(diagnosis, lags[0]),
        repeats=next(filter(repeats, seasons), 0),
        trend=trend,
        # An AR term leaves one partial autocorrelation, an MA term one autocorrelation.
        like_ar=bool((_partials(short) ** 2).sum() < (short**2).sum()),
        overdifferenced=bool(short[0] < _OVERDIFFERENCED),
        growing=growth_of(diagnosis) is not None,
        n_points=int(observed.sum()),
        n_variables=residuals.shape[1],
    )


def _season_beside(diagnosis: SeriesResult, lag: int) -> int:
    """A seasonal term times a short one also leaves correlation next to the season."""
    season = max(_season_of(diagnosis, lag - 1), _season_of(diagnosis, lag + 1))
    return season if lag > 1 and season > _SHORTEST_WITH_NEIGHBOURS else 0


def scaled_residuals(diagnosis: SeriesResult) -> Array:
    """Return the complete rows of the residuals, in a unit in which no sum overflows."""
    residuals = diagnosis.residuals[complete_rows(diagnosis.residuals)]
    return residuals / magnitude(residuals)


def thinned(values: Array) -> Array:
    """Return evenly spaced rows, as many as a remark needs."""
    return values[:: 1 + len(values) // ENOUGH_POINTS]


def ranks_of(values: Array) -> Array:
    """Return how many values of its column lie below each one, by (column, row)."""
    return np.array([np.searchsorted(np.sort(column), column) for column in values.T], float)


def growth_of(diagnosis: SeriesResult) -> float | None:
    """Return how many times the errors' last third exceeds their first, if they clearly grow.

    The test correlates the squared ranks of their sizes with time, as Conover's does with groups.
    """
    scaled = scaled_residuals(diagnosis)
    sizes = np.abs(scaled - np.median(scaled, axis=0))
    first, middle, last = (part.mean(axis=0) for part in np.array_split(sizes, 3))
    scores = ranks_of(thinned(sizes)) ** 2
    k, n = scores.shape
    with np.errstate(all="ignore"):
        correlations = np.corrcoef(np.arange(n), scores)[0, 1:]
        ratios = last / first
    clear = correlations * np.sqrt(n / diagnosis.horizon) > -ndtri(CLEAR / k)
    grows = clear & (ratios > _LEAST_GROWTH) & (first > 0) & (first < middle) & (middle < last)
    return float(ratios[grows].max()) if grows.any() else None


def _apparent_horizon(diagnosis: SeriesResult) -> int | None:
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


# What to change


def revisions_of(result: Diagnosis, model: ModelOptions | None) -> list[Revision]:
    """Return the changes that a rejection points to, best first. A panel's series vote."""
    if model is None or not result.rejected:
        return []
    rejected = sorted((each for each in result.tested if each.rejected), key=lambda e: e.pvalue)
    votes: Counter[str] = Counter()
    proposed: dict[str, Revision] = {}
    for series in rejected[:_MOST_VOTERS]:
        if series.transform or not blames_lags(series):
            continue
        for rank, revision in enumerate(revisions_for(pattern_of(series), model)):
            proposed.setdefault(repr(revision.params), revision)
            votes[repr(revision.params)] += 2 ** max(8 - rank, 0)
    return [proposed[key] for key, _ in votes.most_common()]


def full_params(revision: Revision, model: ModelOptions) -> dict[str, Any]:
    """Return a revision as the whole forecaster's ``set_params`` takes it."""
    return {f"{model.prefix}{name}": value for name, value in revision.params.items()}


def revision_step(revisions: list[Revision], model: ModelOptions) -> str:
    """Write the first of some revisions as a sentence."""
    params = full_params(revisions[0], model)
    values = ", ".join(f"{name}={value!r}" for name, value in params.items())
    return f"{revisions[0].purpose}: {'let the search try' if model.searched else 'set'} {values}."


def next_step(diagnosis: SeriesResult, model: ModelOptions | None) -> str | None:
    """Suggest the change to the model that a rejection points to."""
    if not diagnosis.rejected:
        return None
    revisions = revisions_of(diagnosis, model)
    if diagnosis.convergence_advice:
        otherwise = (
            f" If that does not help, {as_clause(revision_step(revisions, model))}"
            if model and revisions
            else ""
        )
        return diagnosis.convergence_advice + otherwise
    steps = [ADVICE[effect.predictor] for effect in blamed_effects(diagnosis)]
    if model and revisions:
        steps.append(revision_step(revisions, model))
    elif blames_lags(diagnosis):
        steps.append(_lag_step(diagnosis, model))
    if blames_bias(diagnosis):
        steps.append(BIAS_STEP)
    if blames_lags(diagnosis) and (horizon := _apparent_horizon(diagnosis)):
        steps.append(
            f"If these are errors of forecasts about {horizon} steps ahead, set horizon= "
            f"(--horizon): even a correct model leaves those correlated up to lag {horizon - 1}."
        )
    return " ".join(steps)


def growth_step(diagnosis: SeriesResult, model: ModelOptions | None) -> str | None:
    """Advise logarithms for errors that grow, unless they were taken or cannot be."""
    ruled_out = model is not None and (model.logged or model.positive is False)
    if ruled_out or diagnosis.transform or growth_of(diagnosis) is None:
        return None
    how = "" if model is None or model.positive is None else ", as in LogTransformer() * forecaster"
    return f"The errors grow: if the series does too, take logarithms{how}."


def _lag_step(diagnosis: SeriesResult, model: ModelOptions | None) -> str:
    """Say what would help where no parameter does, or the model is not known."""
    if diagnosis.transform:
        return (
            "The size of the errors is predictable: add a volatility model such as GARCH, or one "
            "more term to the one in use."
        )
    pattern = pattern_of(diagnosis)
    if diagnosis.horizon > 1:
        return (
            f"The error {pattern.lags[0]} steps back was known when each forecast was made, and "
            "still predicts its error: give the model more of the recent past, or a seasonal term."
        )
    if model is None or (model.family == "arima" and not pattern.season):
        return _general_step(diagnosis, pattern)
    if model.family == "regression":
        lag = pattern.repeats or pattern.season or pattern.lags[0]
        return f"Add the series' own value at lag {lag} to the features, or model its changes."
    season = pattern.repeats or pattern.season
    if not model.differenced and (pattern.trend or model.family == "reduction"):
        change = "model the changes, as in Differencer() * forecaster"
    elif pattern.repeats and not model.deseasonalized:
        change = f"remove the season first, as in Deseasonalizer(sp={season}) * forecaster"
    elif "ARIMA" in model.name and season:
        change = f"give it regressors for the season, as in FourierFeatures([{season}], [3])"
    else:
        change = f"try {'a seasonal' if season else 'an'} ARIMA model"
    return f"No parameter of {model.name} removes this pattern. Instead, {change}, or {_CORRECT}."


def _general_step(diagnosis: SeriesResult, pattern: Pattern) -> str:
    top = pattern.lags[0]
    if pattern.trend:
        return "The correlations die out slowly: take a difference, or add a trend."
    if pattern.repeats:
        return (
            f"The season repeats in the errors: take a seasonal difference at lag {pattern.repeats}"
            ", with a seasonal term (seasonal MA)."
        )
    if pattern.season:
        return f"Add a seasonal term (seasonal AR or MA) at lag {pattern.season}."
    if pattern.n_variables > 1:
        strongest = np.abs(diagnosis.correlations[diagnosis.lags == top][0])
        later, earlier = np.unravel_index(strongest.argmax(), strongest.shape)
        return (
            f"Add one more AR or MA lag: {diagnosis.columns[earlier]!r} still predicts "
            f"{diagnosis.columns[later]!r} at lag {top}."
        )
    if min(pattern.lags[:2]) > max(3, diagnosis.model_df + 2):
        new_season = f"; if that is a season, add a seasonal term with sp={top}"
        return f"Add a term at lag {top}{new_season if diagnosis.sp == 1 else ''}."
    likelier = "AR" if pattern.like_ar else "MA"
    step = f"Add one more AR or MA term; the pattern is closer to {likelier}."
    if pattern.overdifferenced:
        step += " If the series was differenced, try one difference fewer."
    return step
