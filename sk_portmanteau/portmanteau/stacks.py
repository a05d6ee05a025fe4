"""Many short series through the Monte-Carlo loop together, with the results each would get alone.

The test of one short series is mostly the cost of calling NumPy. A stack holds series of one
length and one family of models that get the same rows and nulls. They share each replicate's signs
or order, as they would alone, since those depend on the seed and the length only.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from .._core.monte_carlo import Chunk, RandomSigns, Sampler, Simulation, simulate_many
from .._core.types import Array
from .._core.workers import Workers
from ..models.base import AdaptedModel, WhiteNoise
from .diagnose import (
    finished,
    inflate_winsorized,
    innovation_names,
    jobs,
    monte_carlo_for,
    own_fields,
    shared_fields,
    table_of,
    use_winsorized,
    with_effects,
)
from .effects import remote_lags
from .explanation import kept_after_near_lags, lag_fields
from .innovations import DistributionSummary, about_bulk, random_orders
from .prepared import PreparedTest, phases_of, prepare, seasons_of
from .results import SeriesResult
from .rows import Measured
from .settings import Settings

#: Longer series spend their time in arithmetic anyway.
_LONGEST = 1_000
_SHORTEST = 20
#: A stack holds the statistics of at most this many replicates, which bounds memory.
_MOST_REPLICATES = 2**18
#: Deviations outside this range, or this small a share of the data's size, need more care.
_SAFE_DEVIATIONS = (1e-20, 1e20)
_ROUNDING = 1e-9

#: Measures some replicates of the series at some positions, series by series.
_Measurer = Callable[[range, Array], Measured]


def diagnose_alike(
    models: dict[int, AdaptedModel], settings: Settings, workers: Workers
) -> dict[int, SeriesResult]:
    """Diagnose those of the models that can be stacked, by their keys; leave out the rest."""
    if not _suits(settings):
        return {}
    families: dict[Hashable, list[int]] = {}
    for key, adapted in models.items():
        if (family := _family(adapted)) is not None:
            families.setdefault(family, []).append(key)
    diagnoses: dict[int, SeriesResult] = {}
    for keys in families.values():
        for places, distributions in _stacks([models[key] for key in keys], settings):
            chosen = [keys[place] for place in places]
            with suppress(Exception):  # each series is then tested alone, and one reports why
                found = _diagnose([models[key] for key in chosen], distributions, settings, workers)
                diagnoses.update(zip(chosen, found, strict=False))
    return diagnoses


def _suits(settings: Settings) -> bool:
    extras = settings.bias or settings.transform or any(settings.trim) or settings.horizon > 1
    built_in = not settings.has_users_statistic and "li_mak" not in settings.statistics
    shared_draws = settings.simulated and settings.innovations in (
        "auto",
        "signflip",
        "permutation",
    )
    return shared_draws and built_in and not extras


def _family(adapted: AdaptedModel) -> Hashable | None:
    """Return what the series of a stack have in common; None if this one must be tested alone."""
    model = adapted.model
    n, k = model.residuals.shape
    is_special = model.slow or model.arch_terms is not None or adapted.estimation_error
    if is_special or k > 1 or not _SHORTEST <= n <= _LONGEST:
        return None
    return n, model.stack_key, model.model_df, adapted.sp, adapted.other_seasons, adapted.refitted


def _stacks(
    models: list[AdaptedModel], settings: Settings
) -> Iterator[tuple[list[int], list[DistributionSummary]]]:
    """Sort series without gaps or odd scales by the rows and the nulls that they get."""
    values = _rows([adapted.model.residuals for adapted in models])
    sizes = np.hstack([adapted.size for adapted in models])
    with np.errstate(all="ignore"):
        deviations = values.std(axis=1)
        usual = (deviations > _SAFE_DEVIATIONS[0]) & (deviations < _SAFE_DEVIATIONS[1])
        usual &= deviations > _ROUNDING * np.maximum(sizes, np.abs(values).max(axis=1))
    if not usual.any():
        return
    phases = phases_of(np.ones(values.shape[1], bool), seasons_of(models[0], settings))
    summaries = DistributionSummary(values[usual].T, phases).of_each_variable()
    kinds: dict[Hashable, dict[int, DistributionSummary]] = {}
    for place, each in zip(np.flatnonzero(usual).tolist(), summaries, strict=True):
        if each.spike_strata is None or not each.spike_strata.any():  # or it has its own orders
            kind = each.sparse, each.wants_two_nulls, each.wants_winsorized_rows
            kinds.setdefault(kind, {})[place] = each
    size = max(_MOST_REPLICATES // settings.n_replicates, 1)
    for members in kinds.values():
        places = list(members)
        for low in range(0, len(places), size):
            yield places[low : low + size], [members[i] for i in places[low : low + size]]


def _rows(columns: list[Array]) -> Array:
    """Return a row for each series. Sums along a row do not depend on the other rows."""
    return np.array(columns)[..., 0]


def _diagnose(
    models: list[AdaptedModel],
    distributions: list[DistributionSummary],
    settings: Settings,
    workers: Workers,
) -> list[SeriesResult]:
    """Return a result for each model, or none if their rows do not suit a stack."""
    test = prepare(models[0], settings, distributions[0])
    if test.measure.far_lags or test.multiply or 2 * test.measure.m > test.shape.n:
        return []
    stack = _Stack(replace(test, measure=replace(test.measure, compiled=True)), models)
    observed = stack.observe()
    if not np.isfinite(observed.values).all():
        return []
    nulls = stack.simulate(observed.values, workers)
    shared = shared_fields(test)
    table = table_of(test, observed.values[0])
    simulated = [
        simulation.fields({**table, "value": values}, text)
        for (simulation, text), values in zip(nulls, observed.values, strict=True)
    ]
    details = [np.asarray(simulation.detail) for simulation, _ in nulls]
    by_lag = _lag_fields(test, observed.correlations, details, simulated)
    remote = remote_lags(stack.residuals, after=test.measure.m)
    results = []
    for i, adapted in enumerate(models):
        fields = {**simulated[i], **own_fields(test, adapted, simulated[i]["warnings"])}
        result = with_effects(
            adapted, settings, SeriesResult(**shared, **fields, **by_lag[i]), remote[i]
        )
        results.append(finished(adapted, settings, result, distributions[i], Workers()))
    return results


@dataclass(frozen=True)
class _Stack:
    """``test`` is that of the first of the ``models``; its rows and options are those of all."""

    test: PreparedTest
    models: list[AdaptedModel]

    @cached_property
    def residuals(self) -> Array:
        return _rows([adapted.model.residuals for adapted in self.models])

    def observe(self) -> Measured:
        """Measure the data. NumPy sums a batch of one in another order, so one more is added."""
        batch = np.vstack([self.residuals, self.residuals[:1]])
        return Measured(*(array[:-1] for array in self.test.measure(batch[..., None])))

    def simulate(self, observed: Array, workers: Workers) -> list[tuple[Simulation, str]]:
        """Return each series' simulation with the largest p-value, and how that was driven."""
        test = self.test
        run = monte_carlo_for(test, workers)
        nulls = []
        for name, job in zip(innovation_names(test), jobs(test), strict=True):
            replicates = partial(_chunk, self._measurer(name), job.n_detailed)
            found = simulate_many(replicates, observed, test.shape.n, run)
            nulls.append([(simulation, job.text) for simulation in found])
        return [max(each, key=lambda null: null[0].pvalue) for each in zip(*nulls, strict=True)]

    def _measurer(self, name: str) -> _Measurer:
        n = self.test.shape.n
        seed = self.test.settings.seed
        if name != "signflip":
            centred = self.residuals - self.residuals.mean(axis=1, keepdims=True)
            orders = lru_cache(1)(Sampler(random_orders(n), n, seed))
            return lambda drawn, series: self._refitted(
                series, centred[series].take(orders(drawn), 1)
            )
        values = _rows([adapted.model.leverage_adjusted() for adapted in self.models])
        bulk = np.ascontiguousarray(about_bulk((values - values.mean(axis=1, keepdims=True)).T).T)
        signs = lru_cache(1)(lambda drawn: Sampler(RandomSigns(n), n, seed)(drawn).astype(float))
        measure = self.test.measure
        if type(self.models[0].model) is WhiteNoise and len(measure.views) == 1:
            return lambda drawn, series: measure.of_products(signs(drawn), bulk[series])
        return lambda drawn, series: self._refitted(series, bulk[series, None] * signs(drawn))

    def _refitted(self, series: Array, shocks: Array) -> Measured:
        """Drive the models by ``shocks`` of shape (series, replicate, time), refit and measure."""
        models = [self.models[i].model for i in series.tolist()]
        batch = models[0].replicate_each(models, shocks)
        measure = self.test.measure
        measured = measure(batch.reshape(-1, batch.shape[2], 1))
        inflate_winsorized(measured.values, measure, models[0])
        return measured


def _chunk(measurer: _Measurer, n_detailed: int, replicates: range, series: Array) -> Chunk:
    values, correlations = (
        array.reshape(len(series), len(replicates), *array.shape[1:])
        for array in measurer(replicates, series)
    )
    n_kept = n_detailed - replicates.start
    return Chunk(values, correlations[:, :n_kept] if n_kept > 0 else None)


def _lag_fields(
    test: PreparedTest, correlations: Array, details: list[Array], simulated: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Describe each series' lags and share, together for those that stopped together."""
    counts = np.array([len(detail) for detail in details])
    m = test.measure.m
    by_series: dict[int, dict[str, Any]] = {}
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count).tolist()
        shares = 1 - kept_after_near_lags(test, correlations[alike], [details[i] for i in alike])
        shares = np.clip(shares, 0.0, 1.0)
        views = [use_winsorized(test, simulated[i], shares[place]) for place, i in enumerate(alike)]
        # Each lag is judged alone, so the series' lags can be laid end to end.
        end_to_end = np.concatenate(
            [details[i][:, view].T[0, 0] for i, view in zip(alike, views, strict=True)]
        )
        fields = lag_fields(
            correlations[alike, views].reshape(-1, 1, 1),
            end_to_end.T[..., None, None],
            test.shape.n,
        )
        for place, (i, view) in enumerate(zip(alike, views, strict=True)):
            lags = slice(place * (m + 1), place * (m + 1) + m)
            by_series[i] = {name: fields[name][lags] for name in fields if name != "band"}
            by_series[i] |= {
                "band": fields["band"][:, lags],
                "removable_share": float(shares[place, view]),
                "winsorized": view > 0,
            }
    return [by_series[i] for i in range(len(details))]
