"""How much of a model's errors could have been predicted, and by what."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from ..portmanteau.settings import Settings
from . import causes
from .each_series import seasons_for
from .history import (
    CONSTANT,
    EARLIER,
    LAST,
    OWN_MEAN,
    RECENT,
    SEASONAL,
    History,
    typical_sizes,
)
from .outside import at_rows
from .regression import Design, left_out, winsorized
from .table import Backtest
from .windows import Windows, divided

#: The sets of predictors that are tried, each with what it says of the model. Of those that
#: predict nearly as much as the best, the first is the cause: the later ones can stand in for it.
_SETS = (
    (causes.STEP_BIAS, (CONSTANT,)),
    (causes.OWN_BIAS, (OWN_MEAN,)),
    (causes.SEASON, (SEASONAL,)),
    (causes.PERSISTENCE, (LAST,)),
    (causes.PERSISTENCE, (LAST, RECENT)),
    (causes.PERSISTENCE, (LAST, EARLIER)),
    (None, (CONSTANT, OWN_MEAN, SEASONAL, LAST, RECENT)),
)
_NEARLY = 0.8
_HEAVIEST = 3
_OPPOSITE = {causes.PERSISTENCE: causes.REVERSAL, causes.SEASON: causes.SEASON_REVERSAL}
#: A bias is the same at all steps, or grows evenly, if that explains this share of its square.
_MOSTLY = 0.88


class Share(NamedTuple):
    """The share of the squared errors that was predicted, and a code for how; "" if none was."""

    value: float = 0.0
    cause: str = ""


@dataclass(frozen=True)
class Shares:
    """A model's share, and each series'."""

    overall: Share
    by_series: list[Share]


class _Found(NamedTuple):
    """One regression's sums of squares on each of its series, before and after, and its cause."""

    series: Array
    before: Array
    after: Array
    cause: str


def removable_shares(
    backtest: Backtest, blocks: Sequence[Windows], alone: Array, settings: Settings
) -> Shares:
    """Measure the shares on left-out windows, by one regression for all series.

    The series that ``alone`` marks also get one of their own, in which their mean counts only
    with ``bias``. Each predictor that the settings add to the test gets one too.
    """
    before, after = np.zeros((2, len(alone)))
    cause = np.full(len(alone), "", object)
    shared = _pooled(backtest, blocks, settings) if len(alone) > 1 else []
    shared += _by_other_predictors(backtest, blocks, settings)
    chosen = [windows.only(alone[windows.series]) for windows in blocks]
    own = [each for windows in chosen for each in _each_alone(backtest, windows, settings)]
    shares = np.full(len(alone), -np.inf)
    # Only the best of the shared regressions counts: a choice for each series would flatter.
    shared = sorted(
        shared, key=lambda found: float(divided(found.after.sum(), found.before.sum()))
    )[:1]
    for found in (*shared, *own):
        share = divided(found.before - found.after, found.before)
        better = share > shares[found.series]
        series = found.series[better]
        shares[series], cause[series] = share[better], found.cause
        before[series], after[series] = found.before[better], found.after[better]
    for windows in blocks:
        weights = _in_one_step_units(windows)
        before[windows.series] *= weights
        after[windows.series] *= weights
    removed = {code: (before - after)[cause == code].sum() for code in dict.fromkeys(cause)}
    overall = Share(
        float(divided((before - after).sum(), before.sum())), max(removed, key=removed.__getitem__)
    )
    by_series = map(Share, shares.tolist(), cause)
    return Shares(_or_none(overall), [_or_none(share) for share in by_series])


def _in_one_step_units(windows: Windows) -> Array:
    """Return each series' squared size over that of its errors' changes within a window.

    In its own unit a badly biased series would count no more than a sound one. This unit is like
    that of a scaled error, and knows nothing of how one window's errors relate to another's.
    """
    both = windows.present[:, 1:] & windows.present[:, :-1]
    if not both.any():
        return np.ones(len(windows.series))
    sizes = typical_sizes(windows.errors[:, windows.present])
    changes = typical_sizes(np.diff(windows.errors)[:, both]) / np.sqrt(2)
    changes = np.where(changes > 0, changes, sizes)
    return divided(sizes, np.clip(changes, sizes / _HEAVIEST, sizes)) ** 2


def _or_none(share: Share) -> Share:
    return share if share.value > 0 else Share()


def _design(
    backtest: Backtest, windows: Windows, seasons: tuple[int, ...], n_lags: int
) -> Design | None:
    """Lay out the forecasts whose cutoff knew an error, if there are any."""
    known = History.of(windows, backtest.actual, seasons)
    used = known.informed(windows)
    if not used.any():
        return None
    window, step = np.nonzero(used)
    cutoffs, steps = windows.cutoffs[window], windows.steps[step]
    predictors = known.of_errors(known.count_at(cutoffs), cutoffs + steps, steps, n_lags)
    errors = divided(windows.errors[:, used], known.sizes)
    return Design.of(windows, used, errors, predictors)


def _pooled(backtest: Backtest, blocks: Sequence[Windows], settings: Settings) -> list[_Found]:
    if not blocks:
        return []
    largest = max(blocks, key=lambda windows: windows.errors.size)
    seasons = seasons_for(largest, settings)
    designs = [design for windows in blocks if (design := _design(backtest, windows, seasons, 3))]
    if not designs:
        return []
    in_step = any(largest.spacing % season == 0 for season in seasons)
    return _judged(Design.pooled(designs), (), in_step_with_season=in_step)


def _by_other_predictors(
    backtest: Backtest, blocks: Sequence[Windows], settings: Settings
) -> list[_Found]:
    """Measure each effect beyond the errors' mean, with one set of coefficients for all steps."""
    designs: dict[tuple[str, str], list[Design]] = {}
    for windows in blocks if settings.predictors else ():
        errors = windows.errors[:, windows.present]
        errors = divided(errors, typical_sizes(errors)[:, None])
        for effect in backtest.outside.effects(settings.predictors, windows, backtest.actual):
            columns = {
                CONSTANT: [np.ones_like(errors)],
                effect.name: at_rows(effect.values, windows, windows.present),
            }
            design = Design.of(windows, windows.present, errors, columns)
            designs.setdefault((effect.predictor, effect.name), []).append(design)
    found = []
    for (predictor, _), each in designs.items():
        design = Design.pooled(each)
        design = replace(design, errors=winsorized(design.errors), steps=np.ones_like(design.steps))
        choices = np.array([design.columns([CONSTANT]), design.columns(design.names)])
        left = design.weights * (design.errors - left_out(design, choices).predictions[0]) ** 2
        series, places = np.unique(design.series, return_inverse=True)
        before, after = (np.bincount(places.ravel(), squares) for squares in left)
        if after.sum() < before.sum():
            found.append(_Found(series, before, after, predictor))
    return found


def _each_alone(backtest: Backtest, windows: Windows, settings: Settings) -> list[_Found]:
    if not len(windows.series):
        return []
    if not settings.bias:
        means = np.nanmean(windows.errors, axis=1, keepdims=True)
        windows = replace(windows, errors=windows.errors - means)
    seasons = seasons_for(windows, settings)
    # As many lags as a test looks at, so that whatever it finds can be measured.
    design = _design(backtest, windows, seasons, max(group.n_distances for group in windows.groups))
    in_step = any(windows.spacing % season == 0 for season in seasons)
    without = (OWN_MEAN,) if settings.bias else (OWN_MEAN, CONSTANT)
    return _judged(design, without, in_step_with_season=in_step) if design else []


def _judged(design: Design, without: tuple[str, ...], *, in_step_with_season: bool) -> list[_Found]:
    """Take, for each regression, the set of predictors that does best on left-out windows."""
    choices = np.array([design.columns(names) & ~design.columns(without) for _, names in _SETS])
    design = replace(design, errors=winsorized(design.errors))
    predictions = left_out(design, choices).predictions
    found = []
    for i, errors in enumerate(design.errors):
        gains = design.weights[i] * predictions[i] * (2 * errors - predictions[i])
        series, places = np.unique(design.series[i], return_inverse=True)
        before = np.bincount(places, design.weights[i] * errors**2)
        after = before - np.bincount(places, gains[gains.sum(axis=1).argmax()])
        cause = _cause(design, i, gains, predictions[i])
        if cause == causes.STEP_BIAS:
            cause = _kind_of_bias(errors, design.steps, in_step_with_season=in_step_with_season)
        found.append(_Found(series, before, after, cause))
    return found


def _cause(design: Design, i: int, gains: Array, predictions: Array) -> str:
    """Name the predictor that carries the gain, and whether errors repeat or reverse."""
    values = design.values[i]
    # The first cutoffs know no error a season back, which must not count against the season.
    seasonal = values[design.columns([SEASONAL])].any(axis=0)
    sums = gains[:-1] @ seasonal if 2 * seasonal.sum() >= len(seasonal) else gains[:-1].sum(axis=1)
    if sums.max() <= 0:
        return ""
    first = int(np.argmax(sums >= _NEARLY * sums.max()))
    cause, names = _SETS[first]
    assert cause is not None
    if cause in _OPPOSITE and predictions[first] @ values[design.columns(names)].sum(axis=0) < 0:
        return _OPPOSITE[cause]
    return cause


def _kind_of_bias(errors: Array, steps: Array, *, in_step_with_season: bool) -> str:
    """Where all cutoffs lie at one point of the season, a pattern over the steps is the season."""
    distinct, places, counts = np.unique(steps, return_inverse=True, return_counts=True)
    means = np.bincount(places, errors) / counts
    if means.mean() ** 2 >= _MOSTLY * np.mean(means**2):
        return causes.BIAS
    line = np.polyval(np.polyfit(distinct, means, 1), distinct)
    if in_step_with_season and np.mean(line**2) < _MOSTLY * np.mean(means**2):
        return causes.SEASON
    return causes.STEP_BIAS
