"""From a backtest's windows to a verdict for each model and series."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from ..._exceptions import UntestableError
from ..._types import Array
from ...models.backtest import Backtest, Windows
from ..panel import remarks
from ..pvalues import enough_replicates, false_discovery, fewest_for_sign_flips, simes
from ..resampling.monte_carlo import resolution_warnings
from ..settings import Settings
from ..workers import Workers
from .each_series import findings, is_one_series_of_errors, level_of_lags, seasons_for
from .families import families, layout, spacing
from .pooled import FEWEST_WINDOWS, can_pool, fewest_to_pool, pooled_finding
from .profile import profile
from .results import BacktestDiagnosis, Finding, ModelVerdict

_LARGEST_TASK = 100


def diagnose_backtest(
    backtest: Backtest, settings: Settings, workers: Workers
) -> BacktestDiagnosis:
    """Test every model."""
    for text in resolution_warnings(settings.n_replicates, level_of_lags(settings)):
        raise ValueError(text)  # a pass would mean nothing
    n_series = len(backtest.keys)
    models = {
        name: _verdict(blocks, n_series, settings, workers)
        for name, blocks in backtest.models.items()
    }
    overall = [verdict.overall for verdict in models.values()]
    if all(finding.obstacle for finding in overall):
        raise UntestableError(overall[0].obstacle)
    pvalues = np.array([finding.pvalue for finding in overall])
    blocks = max(backtest.models.values(), key=lambda b: sum(w.errors.size for w in b))
    return BacktestDiagnosis(
        pvalue=float(np.nanmin(pvalues)),
        threshold=settings.threshold,
        table={
            "model": list(models),
            "value": np.array([finding.share for finding in overall]),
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


def _verdict(
    blocks: list[Windows], n_series: int, settings: Settings, workers: Workers
) -> ModelVerdict:
    series = _each_series(blocks, n_series, settings, workers)
    qvalues = false_discovery(np.array([finding.pvalue for finding in series]))
    pooled = pooled_finding(blocks, settings)
    alone = _strongest_series(series, qvalues, settings)
    if pooled and alone and _one_series_can_decide(blocks, qvalues, settings):
        overall = _joined(pooled, alone, settings)
    else:
        overall = pooled or alone or Finding(obstacle=_obstacle(blocks, series, settings))
    # No series fails in a model that passes.
    qvalues = np.maximum(qvalues, overall.pvalue)
    errors = profile(blocks, n_series)
    return ModelVerdict(
        overall, tuple(series), qvalues, errors, settings.threshold, settings.tolerance
    )


def _each_series(
    blocks: list[Windows], n_series: int, settings: Settings, workers: Workers
) -> list[Finding]:
    """Test each series, and again with more replicates where those limit its verdict."""
    series = [Finding(obstacle="it has no forecasts")] * n_series
    pending = np.ones(n_series, bool)
    needed = enough_replicates(n_series, settings.threshold)
    while pending.any():
        tasks = _tasks(blocks, pending)
        results = workers.run(partial(findings, settings=settings), tasks, "groups of series")
        for task, task_findings in zip(tasks, results, strict=True):
            for position, finding in zip(task.series, task_findings, strict=True):
                series[position] = finding
        if settings.n_replicates >= needed:
            break
        qvalues = false_discovery(np.array([finding.pvalue for finding in series]))
        pending &= np.array([finding.at_the_floor for finding in series])
        pending &= qvalues > settings.threshold / 2  # the pooled test may take the other half
        settings = replace(settings, n_replicates=min(10 * settings.n_replicates + 9, needed))
    return series


def _tasks(blocks: list[Windows], pending: Array) -> list[Windows]:
    tasks = []
    for windows in blocks:
        rows = np.flatnonzero(pending[windows.series])
        for low in range(0, len(rows), _LARGEST_TASK):
            part = rows[low : low + _LARGEST_TASK]
            tasks.append(replace(windows, series=windows.series[part], errors=windows.errors[part]))
    return tasks


def _strongest_series(series: list[Finding], qvalues: Array, settings: Settings) -> Finding | None:
    """Return the smallest q-value, with the largest share among the series that stand out."""
    if np.isnan(qvalues).all():
        return None
    smallest = float(np.nanmin(qvalues))
    standing_out = np.flatnonzero(qvalues <= max(settings.threshold, smallest))
    return replace(max((series[i] for i in standing_out), key=lambda f: f.share), pvalue=smallest)


def _one_series_can_decide(blocks: list[Windows], qvalues: Array, settings: Settings) -> bool:
    """Whether some series has the windows to be rejected alone, among so many."""
    level = settings.threshold / (2 * int((~np.isnan(qvalues)).sum()))
    return max(map(_longest_family, blocks)) >= fewest_for_sign_flips(level)


def _longest_family(windows: Windows) -> int:
    return max(family.n_windows for family in families(windows))


def _joined(pooled: Finding, alone: Finding, settings: Settings) -> Finding:
    """Describe what the series have in common, unless only single ones stand out."""
    pvalue = simes(np.array([pooled.pvalue, alone.pvalue]))
    only_alone = alone.pvalue <= settings.threshold < pooled.pvalue
    return replace(alone if only_alone else pooled, pvalue=pvalue)


def _obstacle(blocks: list[Windows], series: list[Finding], settings: Settings) -> str:
    """Say why no test can reject: mostly, how many cutoffs there are and how many are needed."""
    if not blocks:
        return "there are no forecasts with an actual value"
    windows = max(blocks, key=_longest_family)
    several = sum(len(block.series) for block in blocks) > 1
    stride = spacing(windows)
    steps = windows.steps[windows.steps <= max(stride, windows.steps[0])]
    needed = fewest_for_sign_flips(level_of_lags(settings))
    if several:
        needed = fewest_to_pool(len(steps), settings)
    if _longest_family(windows) >= needed:
        return series[windows.series[0]].obstacle
    # Only every so many windows starts after the one before has ended.
    skip = int(np.ceil(steps[-1] / stride))
    needed = max((needed - 1) * skip + 1, len(windows.cutoffs) + 1)
    return (
        f"too few cutoffs for any test to reject at p_threshold={settings.threshold:g}: there "
        f"are {len(windows.cutoffs)}, and at least {needed} are needed. Run the backtest with "
        "more windows"
    )


def _layouts(blocks: list[Windows]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for windows in blocks:
        counts[layout(windows)] += len(windows.series)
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
    spacings = [spacing(windows) for windows in blocks]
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
    elif max(map(_longest_family, blocks)) >= fewest_for_sign_flips(level_of_lags(settings)):
        texts.append("each series against its windows with random signs")
    if can_pool(blocks, settings):
        texts.append("all series pooled, against their windows in other orders")
    return "; ".join(texts)


def _warnings(backtest: Backtest, models: dict[object, ModelVerdict]) -> list[str]:
    warnings = []
    keys = backtest.keys.to_list()
    for name, verdict in models.items():
        if verdict.overall.obstacle:
            warnings.append(f"{name!r} could not be tested: {verdict.overall.obstacle}.")
            continue
        by_series = [(key, f.warnings) for key, f in zip(keys, verdict.series, strict=True)]
        warnings += [f"Model {name!r}. {text}" for text in remarks(by_series, "warnings")]
        unseen = np.flatnonzero(verdict.profile.cutoffs_by_series < FEWEST_WINDOWS)
        if len(unseen):
            warnings.append(
                f"For {name!r}, {len(unseen):,} series have fewer than {FEWEST_WINDOWS} cutoffs "
                f"and play no part in the verdict, first {keys[unseen[0]]!r}."
            )
    return warnings
