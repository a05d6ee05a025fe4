"""A portmanteau test of each series of a panel.

The test of a short series without a model is mostly the cost of calling NumPy. So in a large panel
those that have the same rows are stacked, with the results that each would get alone.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.exceptions import UntestableError, describe
from .._core.monte_carlo import Chunk, Sampler, Simulation, random_signs, simulate_many
from .._core.multiple_testing import each_series, remarks
from .._core.pvalues import NEAR_THE_FLOOR
from .._core.results import Failure
from .._core.types import Array
from .._core.workers import TaskError, Workers
from ..models.base import AdaptedModel, Member, WhiteNoise
from .diagnose import diagnose, run
from .explanation import kept_after_near_lags, lag_fields
from .innovations import DistributionSummary, about_bulk
from .joining import with_effects
from .prepared import PreparedTest, prepare
from .replicates import jobs, monte_carlo_for
from .results import PanelResult, SeriesResult
from .settings import Settings

#: Larger panels stop early on series that clearly pass, and keep no null distributions.
SMALL_PANEL = 100
_LARGEST_TASK = 125

#: Longer series, and more replicates, spend their time in arithmetic anyway.
_LONGEST = 1_000
_MOST_REPLICATES = 2_000
_SHORTEST = 20
_SMALLEST_STACK = 8
#: Deviations outside this range, or this small a share of the data's size, need more care.
_SAFE_DEVIATIONS = (1e-20, 1e20)
_ROUNDING = 1e-9


def diagnose_panel(
    keys: Any, members: Sequence[Member], settings: Settings, workers: Workers
) -> PanelResult:
    """Test every series, with false discoveries controlled."""
    settings = replace(settings, stop_clear_passes=len(members) > SMALL_PANEL)

    def test(positions: list[int], n_replicates: int) -> list[SeriesResult | Failure]:
        chosen = [members[i] for i in positions]
        size = int(np.clip(len(chosen) // (4 * workers.width), 1, _LARGEST_TASK))
        tasks = [chosen[low : low + size] for low in range(0, len(chosen), size)]
        test_task = partial(_test_task, replace(settings, n_replicates=n_replicates))
        return [
            each for batch in workers.run(test_task, tasks, "groups of series") for each in batch
        ]

    results, qvalues = each_series(test, len(members), settings.n_replicates, settings.threshold)
    _raise_if_none_tested(keys, results)
    return _combined(keys, results, qvalues, settings)


def _as_one_of_many(result: SeriesResult, settings: Settings) -> SeriesResult:
    floor = 1 / (settings.n_replicates + 1)
    at_the_floor = (
        min(result.pvalue, result.lags_pvalue) <= NEAR_THE_FLOOR * floor
        or _smallest_simulated(result) <= floor
    )
    null = None if settings.stop_clear_passes else result.null
    return replace(result, at_the_floor=bool(settings.simulated and at_the_floor), null=null)


def _smallest_simulated(result: SeriesResult) -> float:
    return float(result.table["pvalue"][~np.isnan(result.table["pvalue_se"])].min(initial=1.0))


def _test_task(settings: Settings, members: Sequence[Member]) -> list[SeriesResult | Failure]:
    """One series must not stop the rest, so its error becomes its row."""
    results: dict[int, SeriesResult | Failure] = {}
    models = {}
    for position, member in enumerate(members):
        try:
            models[position] = member()
        except Exception as error:
            results[position] = _failure(error)
    stacked = diagnose_alike(models, settings) if settings.stop_clear_passes else {}
    for position, adapted in models.items():
        result = stacked.get(position) or _test_one(adapted, settings)
        if isinstance(result, SeriesResult):
            result = _as_one_of_many(result, settings)
        results[position] = result
    return [results[position] for position in range(len(members))]


def _test_one(adapted: AdaptedModel, settings: Settings) -> SeriesResult | Failure:
    try:
        return diagnose(adapted, settings, Workers())
    except Exception as error:
        if settings.has_users_statistic and not isinstance(error, UntestableError):
            raise
        return _failure(error)


def _failure(error: Exception) -> Failure:
    carried = None if isinstance(error, UntestableError) else TaskError(error)
    return Failure(describe(error), error=carried)


def _raise_if_none_tested(keys: Any, results: list[SeriesResult | Failure]) -> None:
    """An error that leaves no series tested is a mistake in the set-up, and is raised as it is."""
    failures = [result for result in results if isinstance(result, Failure)]
    if len(failures) < len(results):
        return
    for key, failure in zip(keys, failures, strict=True):
        if failure.error:
            error = failure.error.error
            error.add_note(f"Raised for series {key!r}; no series could be tested.")
            raise error
    first_key = next(iter(keys))
    raise UntestableError(f"no series could be tested; for {first_key!r}: {failures[0].reason}")


def _combined(
    keys: Any, results: list[SeriesResult | Failure], qvalues: Array, settings: Settings
) -> PanelResult:
    labelled = list(zip(keys, results, strict=True))
    diagnoses = [(key, result) for key, result in labelled if isinstance(result, SeriesResult)]
    failures = [(key, result) for key, result in labelled if isinstance(result, Failure)]
    tested = [diagnosis for _, diagnosis in diagnoses]
    warnings = remarks([(key, d.warnings) for key, d in diagnoses], "warnings")
    if failures:
        key, failure = failures[0]
        warnings.append(
            f"{len(failures)} of {len(results)} series could not be tested and do not pass; "
            f"for {key!r}: {failure.reason}."
        )
    return PanelResult(
        pvalue=float(np.nanmin(qvalues)),
        threshold=settings.threshold,
        tolerance=settings.tolerance,
        table={name: np.concatenate([d.table[name] for d in tested]) for name in tested[0].table},
        source="; ".join(list(dict.fromkeys(d.source for d in tested))[:3]),
        null_text=min(tested, key=lambda diagnosis: diagnosis.pvalue).null_text,
        seed=settings.seed,
        n_failed=sum(diagnosis.n_failed for diagnosis in tested),
        warnings=tuple(warnings),
        notes=tuple(remarks([(key, d.notes) for key, d in diagnoses], "notes")),
        keys=keys,
        series=tuple(replace(r, error=None) if isinstance(r, Failure) else r for r in results),
        qvalues=qvalues,
    )


# Stacked series


def diagnose_alike(models: dict[int, AdaptedModel], settings: Settings) -> dict[int, SeriesResult]:
    """Diagnose those of the models that can be stacked, by their keys; leave out the rest."""
    if not _suits(settings):
        return {}
    stacks: dict[Hashable, list[int]] = {}
    for key, adapted in models.items():
        if _is_plain(adapted):
            n = len(adapted.model.residuals)
            described = (adapted.source, adapted.notes, adapted.warnings, adapted.as_given)
            stacks.setdefault((n, adapted.sp, adapted.other_seasons, described), []).append(key)
    diagnoses: dict[int, SeriesResult] = {}
    for keys in stacks.values():
        keys = [key for key, usual in zip(keys, _usual(models, keys), strict=True) if usual]
        if len(keys) >= _SMALLEST_STACK:
            diagnoses.update(
                zip(keys, _diagnose([models[k] for k in keys], settings), strict=False)
            )
    return {key: with_effects(models[key], settings, each) for key, each in diagnoses.items()}


def _suits(settings: Settings) -> bool:
    extras = settings.bias or settings.transform or any(settings.trim) or settings.horizon > 1
    flips = settings.method == "mc" and settings.innovations in ("auto", "signflip")
    built_in = not settings.has_users_statistic and "li_mak" not in settings.statistics
    return flips and built_in and not extras and settings.n_replicates <= _MOST_REPLICATES


def _is_plain(adapted: AdaptedModel) -> bool:
    n, k = adapted.model.residuals.shape
    no_refit = type(adapted.model) is WhiteNoise and not (
        adapted.refitted or adapted.convergence_advice
    )
    no_refit = no_refit and adapted.estimation_error is None
    return no_refit and k == 1 and _SHORTEST <= n <= _LONGEST


def _usual(models: dict[int, AdaptedModel], keys: list[int]) -> Array:
    """Mark the series without gaps, odd scales, heavy tails or sparse errors."""
    values = np.hstack([models[key].model.residuals for key in keys])
    sizes = np.hstack([models[key].size for key in keys])
    with np.errstate(all="ignore"):
        deviations = values.std(axis=0)
        usual = (deviations > _SAFE_DEVIATIONS[0]) & (deviations < _SAFE_DEVIATIONS[1])
        usual &= deviations > _ROUNDING * np.maximum(sizes, np.abs(values).max(axis=0))
    if usual.any():
        usual[usual] = DistributionSummary(values[:, usual]).ordinary
    return usual


def _diagnose(models: list[AdaptedModel], settings: Settings) -> list[SeriesResult]:
    """Test the first model in full, and take from it all that the others share."""
    try:
        test = prepare(models[0], settings)
        first = run(test, Workers())
    except ValueError:  # each series will report it for itself
        return []
    if test.measure.far_lags or 2 * test.measure.m > test.shape.n:
        return [first]
    values = np.hstack([adapted.model.residuals for adapted in models[1:]])
    observed = test.measure(values.T[..., None])
    job = jobs(test)[0]
    simulations = _simulate(test, values, observed.values, job.n_detailed)
    diagnoses = [first]
    by_lag = _lag_fields(test, observed.correlations[:, 0], simulations)
    for i, adapted in enumerate(models[1:]):
        fields = simulations[i].fields({**first.table, "value": observed.values[i]}, job.text)
        fields["warnings"] = first.warnings
        labels = {"index": adapted.index, "columns": adapted.columns, "n_params": adapted.n_params}
        residuals = adapted.model.residuals
        diagnoses.append(replace(first, **fields, **by_lag[i], **labels, residuals=residuals))
    return diagnoses


def _simulate(
    test: PreparedTest, values: Array, observed: Array, n_detailed: int
) -> list[Simulation]:
    """Flip the signs of every series in the same way, as each would be flipped alone."""
    options = monte_carlo_for(test, Workers())
    n = len(values)
    signs = Sampler(random_signs(n), n, options.seed)(range(options.n_replicates))
    bulk = about_bulk(values - values.mean(axis=0)).T

    def job(replicates: range, series: Array) -> Chunk:
        flipped = bulk[series, None] * signs[replicates.start : replicates.stop]
        rows, correlations = (
            array.reshape(*flipped.shape[:2], *array.shape[1:])
            for array in test.measure(flipped.reshape(-1, n, 1))
        )
        return Chunk(rows, correlations[:, : max(n_detailed - replicates.start, 0)])

    return simulate_many(job, observed, n, options)


def _lag_fields(
    test: PreparedTest, correlations: Array, simulations: list[Simulation]
) -> list[dict[str, Any]]:
    """Describe each series' lags and share, together for those that stopped together."""
    details = [np.asarray(simulation.detail)[:, 0] for simulation in simulations]
    counts = np.array([len(detail) for detail in details])
    by_series: dict[int, dict[str, Any]] = {}
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count).tolist()
        replicates = np.stack([details[i] for i in alike], axis=1)
        kept = kept_after_near_lags(test, correlations[alike], replicates)
        # Each lag is judged alone, so the series' lags can be laid end to end.
        end_to_end = replicates.reshape(count, -1, 1, 1)
        fields = lag_fields(correlations[alike].reshape(-1, 1, 1), end_to_end, test.shape.n)
        for place, i in enumerate(alike):
            first = place * (test.measure.m + 1)
            lags = slice(first, first + test.measure.m)
            by_series[i] = {name: fields[name][lags] for name in fields if name != "band"}
            by_series[i]["band"] = fields["band"][:, lags]
            by_series[i]["removable_share"] = 1 - kept[place]
    return [by_series[i] for i in range(len(simulations))]
