"""From a backtest's windows to a verdict for each model and series."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .._core.exceptions import UntestableError
from .._core.monte_carlo import resolution_warnings
from .._core.multiple_testing import each_series, remarks
from .._core.pvalues import fewest_for_sign_flips, simes
from .._core.results import Failure, Result
from .._core.types import Array
from .._core.workers import Workers
from ..portmanteau.effects import joined, untested_warnings
from ..portmanteau.settings import Settings
from . import pooled
from .accuracy import compare
from .correction import learn
from .each_series import is_one_series_of_errors, level_of_lags, results_by_series, seasons_for
from .pooled import FEWEST_WINDOWS
from .regression import stretches
from .results import BacktestResult, ModelResult, Profile
from .shares import Share, removable_shares
from .table import Backtest
from .windows import Windows

_LARGEST_TASK = 250
_PROOF = 0.01
_BAND_STRETCHES = 20
_NO_FORECASTS = Failure("it has no forecasts")


def diagnose_backtest(
    backtest: Backtest, settings: Settings, workers: Workers, *, correcting: bool
) -> BacktestResult:
    """Test every model and, if ``correcting``, learn its correction."""
    for text in resolution_warnings(settings.n_replicates, level_of_lags(settings)):
        raise ValueError(text)  # a pass would mean nothing
    models = {
        name: replace(
            _model_result(backtest, name, settings, workers, correcting=correcting),
            accuracy=accuracy,
            intervals=backtest.intervals[name],
        )
        for name, accuracy in compare(backtest).items()
    }
    failures = [model.failure for model in models.values() if model.failure]
    if len(failures) == len(models):
        raise UntestableError(failures[0].reason)
    pvalues = np.array([model.pvalue for model in models.values()])
    blocks = max(backtest.models.values(), key=lambda b: sum(w.errors.size for w in b))
    return BacktestResult(
        pvalue=float(np.nanmin(pvalues)),
        threshold=settings.threshold,
        removable_share=max(np.nan_to_num(m.removable_share) for m in models.values()),
        table={
            "model": list(models),
            "value": np.array([model.removable_share for model in models.values()]),
            "pvalue": pvalues,
        },
        source=f"{_coverage(blocks)}; {_season_text(blocks, settings)}",
        null_text=_null_text(blocks, settings),
        seed=settings.seed,
        warnings=tuple(_warnings(backtest, models)),
        notes=backtest.notes,
        keys=backtest.keys,
        models=models,
        layouts=_layouts(blocks),
        tolerance=settings.tolerance,
        bias_tested=settings.bias,
    )


def _model_result(
    backtest: Backtest, name: Any, settings: Settings, workers: Workers, *, correcting: bool
) -> ModelResult:
    blocks, keys = backtest.models[name], backtest.keys
    series, qvalues = _each_alone(blocks, len(keys), settings, workers)
    errors = profile(blocks, len(keys))
    in_common = pooled.pooled_result(
        pooled.pools_of(blocks, settings), errors.bias_pvalue, settings
    )
    alone = _strongest_series(series, qvalues)
    overall: Result | Failure
    if in_common and alone and _one_series_can_decide(blocks, qvalues, settings):
        pvalue = simes([in_common.pvalue, alone.pvalue])
        overall = replace(min(in_common, alone, key=lambda each: each.pvalue), pvalue=pvalue)
    else:
        lost = backtest.missing.get(name, "")
        overall = in_common or alone or Failure(_obstacle(blocks, series, lost, settings))
    correction = None
    if isinstance(overall, Result):
        if settings.predictors:
            overall = _with_predictors(overall, backtest, blocks, settings)
        qvalues = np.maximum(qvalues, overall.pvalue)  # no series fails in a model that passes
        standing_out = (qvalues <= settings.threshold) | (len(keys) == 1)
        shares = removable_shares(backtest, blocks, standing_out, settings)
        overall = _with_share(overall, shares.overall)
        series = list(map(_with_share, series, shares.by_series))
        if standing_out.any() and not (overall.rejected and in_common and in_common.significant):
            overall = _with_cause_of_worst(overall, list(compress(series, standing_out)))
    if isinstance(overall, Result) and correcting:
        seasons = settings.seasons and seasons_for(blocks[0], settings)
        proven = overall.pvalue <= max(_PROOF, 1 / (settings.n_replicates + 1))
        correction = learn(backtest, name, seasons, proven=proven)
    return ModelResult.of(
        overall,
        keys=keys,
        series=tuple(series),
        qvalues=qvalues,
        profile=errors,
        correction=correction,
        threshold=settings.threshold,
        tolerance=settings.tolerance,
    )


def _each_alone(
    blocks: list[Windows], n_series: int, settings: Settings, workers: Workers
) -> tuple[list[Result | Failure], Array]:
    def test(positions: list[int], n_replicates: int) -> list[Result | Failure]:
        tasks = _tasks(blocks, np.isin(np.arange(n_series), positions))
        test_task = partial(
            results_by_series, settings=replace(settings, n_replicates=n_replicates)
        )
        found: dict[int, Result | Failure] = {}
        for task, results in zip(
            tasks, workers.run(test_task, tasks, "groups of series"), strict=True
        ):
            found.update(zip(task.series.tolist(), results, strict=True))
        return [found.get(position, _NO_FORECASTS) for position in positions]

    # The pooled tests may take the other half of the level.
    return each_series(
        test, n_series, settings.n_replicates, settings.threshold, share_of_level=0.5
    )


def _with_predictors(
    result: Result, backtest: Backtest, blocks: list[Windows], settings: Settings
) -> Result:
    """Join the tests of the predictors that the settings add."""
    effects = [
        backtest.outside.effects(settings.predictors, windows, backtest.actual)
        for windows in blocks
    ]
    pvalues = pooled.predictor_pvalues(blocks, effects)
    result = replace(result, warnings=untested_warnings(settings.predictors, pvalues))
    if not pvalues:
        return result
    weighted = joined(result.pvalue, simes(pvalues.values()))
    cause = min(pvalues, key=pvalues.__getitem__)
    return replace(
        result, pvalue=weighted, cause=cause if pvalues[cause] < result.pvalue else result.cause
    )


def _with_share(result: Any, share: Share) -> Any:
    """Add the left-out share and its cause, unless the test has measured its own."""
    if isinstance(result, Failure) or not np.isnan(result.removable_share):
        return result
    return replace(result, removable_share=share.value, cause=share.cause or result.cause)


def _with_cause_of_worst(overall: Any, series: list[Any]) -> Result:
    """Where only single series stand out, advise on the one with the most to gain."""
    return replace(overall, cause=max(series, key=lambda each: each.removable_share).cause)


def _tasks(blocks: list[Windows], pending: Array) -> list[Windows]:
    tasks = []
    for windows in blocks:
        rows = np.flatnonzero(pending[windows.series])
        for low in range(0, len(rows), _LARGEST_TASK):
            part = rows[low : low + _LARGEST_TASK]
            tasks.append(windows if len(part) == len(windows.series) else windows.only(part))
    return tasks


def _strongest_series(series: list[Any], qvalues: Array) -> Result | None:
    """Return the result of the series that stands out most, with the smallest q-value."""
    if np.isnan(qvalues).all():
        return None
    strongest = series[int(np.nanargmin([each.pvalue for each in series]))]
    return replace(strongest, pvalue=float(np.nanmin(qvalues)), warnings=())


def _one_series_can_decide(blocks: list[Windows], qvalues: Array, settings: Settings) -> bool:
    """Whether some series has the windows to be rejected alone, among so many."""
    level = settings.threshold / (2 * int((~np.isnan(qvalues)).sum()))
    return max(map(_most_windows, blocks)) >= fewest_for_sign_flips(level)


def _most_windows(windows: Windows) -> int:
    return max(group.n_windows for group in windows.groups)


def _obstacle(blocks: list[Windows], series: list[Any], lost: str, settings: Settings) -> str:
    """Say why no test can reject: mostly, how many cutoffs there are and how many are needed.

    ``lost`` says which forecasts are missing, if any are.
    """
    if not blocks:
        return "there are no forecasts with an actual value"
    windows = max(blocks, key=_most_windows)
    stride = windows.spacing
    steps = windows.steps[windows.steps <= max(stride, windows.steps[0])]
    needed = fewest_for_sign_flips(level_of_lags(settings))
    # A panel needs two series with enough windows, unless none has.
    enough = [len(block.series) for block in blocks if _most_windows(block) >= FEWEST_WINDOWS]
    if sum(enough or [len(block.series) for block in blocks]) > 1:
        needed = FEWEST_WINDOWS
    if _most_windows(windows) >= needed:
        if not any(group.varies.any() for block in blocks for group in block.groups):
            return "the errors are the same in every window"
        return series[windows.series[0]].reason
    # Only every so many windows starts after the one before has ended.
    skip = int(np.ceil(steps[-1] / stride))
    needed = max((needed - 1) * skip + 1, len(windows.cutoffs) + 1)
    count = (
        f"too few cutoffs for any test to reject at p_threshold={settings.threshold:g}: there "
        f"are {len(windows.cutoffs)}, and at least {needed} are needed"
    )
    if lost:
        return f"{lost}, which leaves {count}"
    return f"{count}. Run the backtest with more windows"


def _layouts(blocks: list[Windows]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for windows in blocks:
        counts[windows.layout] += len(windows.series)
    return dict(counts.most_common())


def _span(values: list[int]) -> str:
    if min(values) == max(values):
        return f"{values[0]:,}"
    return f"{min(values):,} to {max(values):,}"


def _coverage(blocks: list[Windows]) -> str:
    counts = [len(windows.cutoffs) for windows in blocks]
    text = f"{sum(len(windows.series) for windows in blocks):,} series"
    if min(counts) < max(counts):
        text += " of unequal length"
    steps = [int(step) for windows in blocks for step in windows.steps[[0, -1]]]
    spacings = [windows.spacing for windows in blocks]
    return (
        f"{text}, with {_span(counts)} cutoffs {_span(spacings)} apart, {_span(steps)} steps ahead"
    )


def _season_text(blocks: list[Windows], settings: Settings) -> str:
    seasons = sorted({season for windows in blocks for season in seasons_for(windows, settings)})
    return f"sp = {', '.join(map(str, seasons))}" if seasons else "no season (see sp)"


def _null_text(blocks: list[Windows], settings: Settings) -> str:
    texts = []
    if any(is_one_series_of_errors(windows, settings) for windows in blocks):
        texts.append("each series by a portmanteau test at its horizon")
    elif max(map(_most_windows, blocks)) >= fewest_for_sign_flips(level_of_lags(settings)):
        texts.append("each series against its windows with random signs")
    if pools := pooled.pools_of(blocks, settings):
        texts.append(pooled.described(pools))
    return "; ".join(texts)


def _warnings(backtest: Backtest, models: dict[object, ModelResult]) -> list[str]:
    warnings = []
    keys = backtest.keys.to_list()
    for name, model in models.items():
        if model.failure:
            warnings.append(f"{name!r} could not be tested: {model.failure.reason}.")
            continue
        by_series = [(key, f.warnings) for key, f in zip(keys, model.series, strict=True)]
        texts = [*model.warnings, *remarks(by_series, "warnings")]
        warnings += [f"Model {name!r}. {text}" for text in dict.fromkeys(texts)]
        unseen = np.flatnonzero(model.profile.cutoffs_by_series < FEWEST_WINDOWS)
        if len(unseen):
            warnings.append(
                f"For {name!r}, {len(unseen):,} series have fewer than {FEWEST_WINDOWS} cutoffs "
                f"and play no part in the verdict, first {keys[unseen[0]]!r}."
            )
    return warnings


def profile(blocks: list[Windows], n_series: int) -> Profile:
    """Sum up one model's errors."""
    steps = np.unique(np.concatenate([np.empty(0, int), *(windows.steps for windows in blocks)]))
    # Rows: the sum of the errors' sizes, their sum, and their count.
    by_step = np.zeros((3, len(steps)))
    by_series = np.zeros((3, n_series))
    cutoffs = np.zeros(n_series, int)
    for windows in blocks:
        errors = np.nan_to_num(windows.errors)
        terms = np.array([np.abs(errors), errors, ~np.isnan(windows.errors)])
        by_step[:, np.searchsorted(steps, windows.steps)] += terms.sum(axis=(1, 2))
        by_series[:, windows.series] = terms.sum(axis=(2, 3))
        cutoffs[windows.series] = len(windows.cutoffs)
    overall = _means(by_step.sum(axis=1))
    step_means = _means(by_step)
    series_means = _means(by_series)
    correlation, band = _correlation(blocks, steps)
    return Profile(
        mae=float(overall[0]),
        bias=float(overall[1]),
        bias_pvalue=pooled.bias_pvalue(blocks) if blocks else np.nan,
        steps=steps,
        mae_by_step=step_means[0],
        bias_by_step=step_means[1],
        correlation=correlation,
        band=band,
        mae_by_series=series_means[0],
        bias_by_series=series_means[1],
        cutoffs_by_series=cutoffs,
    )


def _means(sums: Array) -> Array:
    """Divide by the counts in the last row."""
    return sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.nan)


def _correlation(blocks: list[Windows], steps: Array) -> tuple[Array, Array]:
    """Correlate each step's error with the last one before its window, over all series.

    The 95% band comes from the spread between stretches of time, so shared shocks widen it.
    """
    moments, terms = [], []
    for windows in blocks:
        groups = [group for group in windows.groups if group.n_windows > 2]
        for group in [group for group in groups if group.whole] or groups:
            earlier = group.before_cutoff()
            by_window = np.zeros((group.n_windows, 2, len(steps)))
            places = np.searchsorted(steps, group.steps)
            by_window[:, 0, places] = group.products(earlier).sum(axis=0)
            by_window[:, 1, places] = group.varies.sum() * (earlier >= 0)
            moments.append(group.moments)
            terms.append(by_window)
    by_stretch = np.zeros((_BAND_STRETCHES, 2, len(steps)))
    if terms:
        stretch = stretches(np.concatenate(moments), _BAND_STRETCHES)
        np.add.at(by_stretch, stretch, np.concatenate(terms))
    sums, counts = by_stretch.swapaxes(0, 1)
    correlation = _means(by_stretch.sum(axis=0))[0]
    n = (counts > 0).sum(axis=0)
    with np.errstate(all="ignore"):
        squares = ((sums - correlation * counts) ** 2).sum(axis=0)
        band = stdtrit(n - 1, 0.975) * np.sqrt(squares * n / (n - 1)) / counts.sum(axis=0)
    return np.clip(correlation, -1, 1), np.minimum(band, 1)
