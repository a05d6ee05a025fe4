"""Many short series of plain errors at once, with the results that each would get alone.

One such test is mostly the cost of calling NumPy, so series that have the same rows are stacked
and go through each step together. Anything unusual is left to the test of one series.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Array
from ..models.adapted import AdaptedModel
from ..models.base import WhiteNoise
from .by_lag import lag_fields
from .diagnosis import Diagnosis
from .effect import kept_after_near_lags
from .portmanteau import diagnose
from .prepared import PreparedTest, prepare
from .resampling import monte_carlo
from .resampling.innovations import Sampler, about_bulk, random_signs
from .resampling.monte_carlo import CHUNK_CELLS, Chunk, Simulation
from .resampling.null_choice import Texture
from .resampling.replicates import jobs, monte_carlo_for
from .settings import Settings
from .workers import Workers

#: Longer series, and more replicates, spend their time in arithmetic anyway.
_LONGEST = 1_000
_MOST_REPLICATES = 2_000
_SHORTEST = 20
_SMALLEST_STACK = 8
#: Deviations outside this range, or this small a share of the data's size, need more care.
_SAFE_DEVIATIONS = (1e-20, 1e20)
_ROUNDING = 1e-9


def diagnose_alike(models: dict[int, AdaptedModel], settings: Settings) -> dict[int, Diagnosis]:
    """Diagnose those of the models that can be stacked, by their keys; leave out the rest."""
    if not _suits(settings):
        return {}
    stacks: dict[Hashable, list[int]] = {}
    for key, adapted in models.items():
        if _is_plain(adapted):
            n = len(adapted.model.residuals)
            described = (adapted.source, adapted.notes, adapted.warnings, adapted.as_given)
            stacks.setdefault((n, adapted.sp, adapted.other_seasons, described), []).append(key)
    diagnoses: dict[int, Diagnosis] = {}
    for keys in stacks.values():
        keys = [key for key, usual in zip(keys, _usual(models, keys), strict=True) if usual]
        if len(keys) >= _SMALLEST_STACK:
            diagnoses.update(
                zip(keys, _diagnose([models[k] for k in keys], settings), strict=False)
            )
    return diagnoses


def _suits(settings: Settings) -> bool:
    extras = settings.bias or settings.transform or any(settings.trim) or settings.horizon > 1
    flips = settings.method == "mc" and settings.innovations in ("auto", "signflip")
    built_in = not settings.has_users_statistic and "li_mak" not in settings.statistics
    return flips and built_in and not extras and settings.n_replicates <= _MOST_REPLICATES


def _is_plain(adapted: AdaptedModel) -> bool:
    n, k = adapted.model.residuals.shape
    no_refit = type(adapted.model) is WhiteNoise and not (adapted.refitted or adapted.misfit)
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
        usual[usual] = Texture(values[:, usual]).ordinary
    return usual


def _diagnose(models: list[AdaptedModel], settings: Settings) -> list[Diagnosis]:
    """Test the first model in full, and take from it all that the others share."""
    try:
        first = diagnose(models[0], settings, Workers())
    except ValueError:  # each series will report it for itself
        return []
    test = prepare(models[0], settings)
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
    """Run the replicates up to each checkpoint, for the series that have not yet stopped."""
    run = monte_carlo_for(test, Workers())
    n, n_series = values.shape
    signs = Sampler(random_signs(n), n, run.seed)(range(run.n_replicates))
    bulk = about_bulk(values - values.mean(axis=0)).T
    chunks: list[list[Chunk]] = [[] for _ in range(n_series)]
    simulations: dict[int, Simulation] = {}
    start = 0
    for end in [*(point.replicates for point in run.checkpoints), run.n_replicates]:
        running = [i for i in range(n_series) if i not in simulations]
        size = max(CHUNK_CELLS // signs[start:end].size, 1)
        for low in range(0, len(running), size):
            part = running[low : low + size]
            measured = test.measure((bulk[part, None] * signs[start:end]).reshape(-1, n, 1))
            pairs = zip(*(np.split(array, len(part)) for array in measured), strict=True)
            for i, (rows, correlations) in zip(part, pairs, strict=True):
                chunks[i].append(Chunk(rows, correlations[: max(n_detailed - start, 0)]))
        due = [point for point in run.checkpoints if point.replicates == end]
        for i in running:
            stop = monte_carlo.early_stop(observed[i], chunks[i], due, run)
            if stop or not due:
                simulations[i] = monte_carlo.conclude(observed[i], chunks[i], run, stop)
        start = end
    return [simulations[i] for i in range(n_series)]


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
