"""How much of a model's errors could have been predicted, and by what.

One regression is learnt for all series, from a sample of a large panel, and each group of series
then measures what it leaves on left-out windows. A series that stands out gets its own too.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array
from ..portmanteau.settings import Settings
from . import causes
from .features import (
    EARLIER,
    FEWEST_RECENT,
    INTERCEPT,
    LAST,
    OWN_MEAN,
    REACH,
    RECENT,
    SEASONAL,
    History,
    Predictors,
    Targets,
    typical_sizes,
)
from .regression import Design, left_out, numbered, outlier_bound, winsorized
from .table import Backtest
from .tests import seasons_for
from .windows import Windows, divided, windows_of

#: The sets of predictors that are tried, each with what it says of the model. Of those that
#: predict nearly as much as the best, the first is the cause: the later ones can stand in for it.
_SETS = (
    (causes.STEP_BIAS, (INTERCEPT,)),
    (causes.OWN_BIAS, (OWN_MEAN,)),
    (causes.SEASON, (SEASONAL,)),
    (causes.PERSISTENCE, (LAST,)),
    (causes.PERSISTENCE, (LAST, RECENT)),
    (causes.PERSISTENCE, (LAST, EARLIER)),
    (None, (INTERCEPT, OWN_MEAN, SEASONAL, LAST, RECENT)),
)
_NEARLY = 0.8
_HEAVIEST = 3
_OPPOSITE = {causes.PERSISTENCE: causes.REVERSAL, causes.SEASON: causes.SEASON_REVERSAL}
#: A bias is the same at all steps, or grows evenly, if that explains this share of its square.
_MOSTLY = 0.88
_POOLED_LAGS = 3
_STANDARD_ERRORS = 5


class Squares(NamedTuple):
    """Some ``series``' squared errors ``before`` and ``after`` prediction, and each one's cause."""

    series: Array
    before: Array
    after: Array
    causes: Array

    @classmethod
    def joined(cls, parts: Iterable["Squares"]) -> "Squares":
        none = cls(np.empty(0, int), np.empty(0), np.empty(0), np.empty(0, object))
        joined = cls(*map(np.concatenate, zip(none, *parts, strict=True)))
        order = np.argsort(joined.series, kind="stable")
        return cls(*(each[order] for each in joined))

    @property
    def shares(self) -> Array:
        """Each series' removable share, which is negative where the prediction did harm."""
        return divided(self.before - self.after, self.before)

    def is_clear_of(self, tolerance: float) -> bool:
        """Whether, as a sample, these series tell on which side of it the panel's share lies."""
        excess = (1 - tolerance) * self.before - self.after
        return bool(abs(excess.sum()) > _STANDARD_ERRORS * excess.std() * np.sqrt(len(excess)))

    def overall(self) -> tuple[float, str]:
        """Return the share of all together, and the cause that carries most of it."""
        gains = self.before - self.after
        share = float(divided(gains.sum(), self.before.sum()))
        if not share > 0:
            return 0.0, ""
        return share, max(dict.fromkeys(self.causes), key=lambda c: gains[self.causes == c].sum())


@dataclass(frozen=True)
class SharedRegression:
    """The regression for all series: on their history at these ``seasons``, or on an ``effect``.

    ``coefficients`` are by (fold, band, 2, column): of a baseline, and of the prediction, both
    learnt without the fold. ``left`` is the share of the baseline's squared error that remains.
    """

    effect: tuple[str, str] | None
    seasons: tuple[int, ...]
    fold_starts: Array
    bands: Array
    coefficients: Array
    bound: float
    cause: str
    left: float = np.nan

    def squares(self, design: Design) -> tuple[Array, Array]:
        """Return the design's series, and their weighted squared errors before and after."""
        design = replace(design, errors=np.clip(design.errors, -self.bound, self.bound))
        folds = numbered(design.origins, self.fold_starts)
        coefficients = self.coefficients[folds, numbered(design.steps, self.bands)]
        predictions = np.einsum("rkc,cr->kr", coefficients, design.values[0])
        squares = design.weights(folds) * (design.errors - predictions) ** 2
        series = np.flatnonzero(np.bincount(design.series[0]))
        return series, np.array([np.bincount(design.series[0], each)[series] for each in squares])


def shared_regression(
    sample: Backtest, model: Hashable, settings: Settings
) -> SharedRegression | None:
    """Learn from the history and from each of the settings' predictors, and keep the best.

    Only one counts, since a choice for each series would flatter.
    """
    blocks = windows_of(sample, model)
    largest = max(blocks, key=lambda windows: windows.errors.size)
    seasons = seasons_for(largest, settings)
    found = []
    if sample.facts.n_series > 1 and (design := _pooled_design(sample, blocks, seasons)):
        ((cause, coefficients, _),) = _best_sets(design, (), _is_in_step(largest, seasons))
        pair = np.stack([np.zeros_like(coefficients), coefficients], axis=2)
        found.append(_measured(design, None, seasons, pair, cause))
    for effect, design in _effect_designs(sample, blocks, settings).items():
        choices = np.array([design.columns([INTERCEPT]), design.columns(design.names)])
        pair = left_out(replace(design, errors=winsorized(design.errors)), choices).coefficients
        regression = _measured(design, effect, seasons, pair[:, :, 0], effect[0])
        found += [regression] if regression.left < 1 else []
    return min(found, key=lambda regression: regression.left, default=None)


def _measured(
    design: Design,
    effect: tuple[str, str] | None,
    seasons: tuple[int, ...],
    pair: Array,
    cause: str,
) -> SharedRegression:
    bound = outlier_bound(design.errors).item()
    regression = SharedRegression(
        effect, seasons, design.fold_starts, design.bands, pair, bound, cause
    )
    before, after = regression.squares(design)[1].sum(axis=1)
    return replace(regression, left=float(after / before) if before > 0 else 1.0)


def squares_by_series(
    group: Backtest,
    model: Hashable,
    shared: SharedRegression | None,
    alone: Array,
    settings: Settings,
) -> Squares:
    """Return what the best regression leaves of each series' squared errors.

    The series that ``alone`` marks get a regression of their own too, in which their mean counts
    only with ``bias``.
    """
    blocks = windows_of(group, model)
    found = []
    if shared and blocks:
        if shared.effect is None:
            design = _pooled_design(group, blocks, shared.seasons)
        else:
            design = _effect_designs(group, blocks, settings)[shared.effect]
        if design:
            series, (before, after) = shared.squares(design)
            found.append(Squares(series, before, after, np.full(len(series), shared.cause, object)))
    weights = np.ones(len(alone))
    for windows in blocks:
        found += _each_alone(windows.only(alone[windows.series]), settings)
        weights[windows.series] = _in_one_step_units(windows)
    tried = Squares.joined(found)
    order = np.argsort(-tried.shares, kind="stable")
    series, firsts = np.unique(tried.series[order], return_index=True)
    best = order[firsts]
    before, after = (squares[best] * weights[series] for squares in (tried.before, tried.after))
    return Squares(group.positions[series], before, after, tried.causes[best])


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


def _from_history(
    windows: Windows, seasons: tuple[int, ...], n_lags: int
) -> tuple[Array, Array, Predictors] | None:
    """Return the errors whose cutoff knew an earlier one, by (series, row), and their predictors.

    The first result marks them by (window, step). There may be none.
    """
    window, step = np.nonzero(windows.present)
    past = Targets(
        np.arange(len(windows.series))[:, None], windows.cutoffs[window], windows.steps[step]
    )
    errors = _in_own_units(windows)
    first = np.where(np.isnan(errors), np.inf, past.cutoffs + past.steps).min(axis=1, keepdims=True)
    knew = past.cutoffs >= first
    if not (kept := knew.any(axis=0)).any():
        return None
    n_recent = max(len(windows.steps), FEWEST_RECENT)
    known = History.of(past, np.clip(errors, -REACH, REACH), errors, n_recent, seasons)
    later = Targets(past.series, past.cutoffs[kept], past.steps[kept])
    # All the steps of a window knew the same errors.
    by_window = known.of_cutoffs(known.known_span(past.series, windows.cutoffs), n_lags)
    predictors = {
        code: [column.take(window[kept], axis=1) for column in columns]
        for code, columns in by_window.items()
    }
    used = np.zeros(windows.present.shape, bool)
    used[window[kept], step[kept]] = True
    return used, np.where(knew, errors, np.nan)[:, kept], predictors | known.of_seasons(later)


def _in_own_units(windows: Windows) -> Array:
    errors = windows.errors[:, windows.present]
    return divided(errors, typical_sizes(errors)[:, None])


def _pooled_design(
    backtest: Backtest, blocks: list[Windows], seasons: tuple[int, ...]
) -> Design | None:
    parts = []
    for windows in blocks:
        if found := _from_history(windows, seasons, _POOLED_LAGS):
            parts.append((windows.rows[:, found[0]], *found[1:]))
    design = Design.pooled(backtest, parts) if parts else None
    return design if design and design.errors.size else None


def _effect_designs(
    backtest: Backtest, blocks: list[Windows], settings: Settings
) -> dict[tuple[str, str], Design]:
    """Lay out each effect beside the errors' mean, with one set of coefficients for all steps."""
    parts: dict[tuple[str, str], list[Any]] = {}
    for windows in blocks if settings.predictors else ():
        rows, errors = windows.rows[:, windows.present], _in_own_units(windows)
        for effect in backtest.facts.covariates.of_windows(settings.predictors, backtest, windows):
            values = effect.values[:, :, windows.present]
            columns = {INTERCEPT: [np.ones_like(errors)], effect.name: values}
            parts.setdefault((effect.predictor, effect.name), []).append((rows, errors, columns))
    pooled = {effect: Design.pooled(backtest, each) for effect, each in parts.items()}
    return {
        effect: replace(each, steps=np.ones_like(each.steps)) for effect, each in pooled.items()
    }


def _is_in_step(windows: Windows, seasons: tuple[int, ...]) -> bool:
    """Whether all cutoffs lie at one point of a season."""
    return any(windows.spacing % season == 0 for season in seasons)


def _each_alone(windows: Windows, settings: Settings) -> list[Squares]:
    if not len(windows.series):
        return []
    if not settings.bias:
        means = np.nanmean(windows.errors, axis=1, keepdims=True)
        windows = replace(windows, errors=windows.errors - means)
    seasons = seasons_for(windows, settings)
    # As many lags as a test looks at, so that whatever it finds can be measured.
    found = _from_history(windows, seasons, max(group.n_distances for group in windows.groups))
    if found is None:
        return []
    design = Design.each_alone(windows, *found)
    without = (OWN_MEAN,) if settings.bias else (OWN_MEAN, INTERCEPT)
    codes, _, squares = zip(
        *_best_sets(design, without, _is_in_step(windows, seasons)), strict=True
    )
    before, after = np.transpose(squares)
    return [Squares(windows.series, before, after, np.array(codes, object))]


def _best_sets(
    design: Design, without: tuple[str, ...], in_step_with_season: bool
) -> Iterator[tuple[str, Array, tuple[float, float]]]:
    """Take, for each regression, the set of predictors that does best on left-out windows.

    Yield its cause, its coefficients by (fold, band, column), and the squares before and after.
    """
    choices = np.array([design.columns(names) & ~design.columns(without) for _, names in _SETS])
    design = replace(design, errors=winsorized(design.errors))
    predictions, coefficients = left_out(design, choices)
    weights = design.weights(design.folds)
    for i, errors in enumerate(design.errors):
        gains = weights[i] * predictions[i] * (2 * errors - predictions[i])
        best = gains.sum(axis=1).argmax()
        cause = _cause(design, i, gains, predictions[i])
        if cause == causes.STEP_BIAS:
            cause = _kind_of_bias(errors, design.steps, in_step_with_season=in_step_with_season)
        before = weights[i] @ errors**2
        yield cause, coefficients[:, :, i, best], (before, before - gains[best].sum())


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
