"""A portmanteau test of each series of a panel. A large one is tested in `stacks`."""

import math
import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from .._core.exceptions import UntestableError, describe
from .._core.multiple_testing import each_series, remarks
from .._core.pvalues import NEAR_THE_FLOOR
from .._core.results import Failure
from .._core.types import Array
from .._core.wording import quoted
from .._core.workers import Parcel, TaskError, Workers, collector_paused
from ..models.base import AdaptedModel, Member
from .diagnose import diagnose
from .results import PanelResult, SeriesResult
from .settings import Settings
from .stacks import diagnose_alike

#: Larger panels stop early on series that clearly pass, and keep no null distributions.
SMALL_PANEL = 100
_LARGEST_TASK = 500
_TASKS_A_WORKER = 4
#: In seconds. This decides only where a model is adapted, and no result.
_QUICK = 0.002


def diagnose_panel(
    keys: Any,
    members: Sequence[Member],
    lengths: Sequence[int],
    settings: Settings,
    workers: Workers,
) -> PanelResult:
    """Test every series, with false discoveries controlled. Equal ``lengths`` go together."""
    settings = replace(settings, large_panel=len(members) > SMALL_PANEL)
    is_sent = settings.large_panel and workers.width > 1 and not workers.dispatch
    prepare = _adapted if is_sent and _is_quick(members[:2]) else None

    def test(positions: list[int], n_replicates: int) -> list[SeriesResult | Failure]:
        order = sorted(positions, key=lengths.__getitem__)
        chosen = [members[i] for i in order]
        size = _task_size(len(chosen), workers.width, stacked=settings.large_panel)
        tasks = [Parcel(chosen[low : low + size]) for low in range(0, len(chosen), size)]
        # A series that is run again alone, with many replicates, shares those among threads.
        inner = Workers(workers.n_jobs) if len(tasks) == 1 and not workers.dispatch else Workers()
        test_task = partial(_test_task, replace(settings, n_replicates=n_replicates), inner)
        batches = workers.run(
            test_task, tasks, "series", counts=list(map(len, tasks)), prepare=prepare
        )
        found = dict(zip(order, chain.from_iterable(batches), strict=True))
        return [found[i] for i in positions]

    # The results that arrive hold no cycles, and walking them would keep a worker off its core.
    with collector_paused() if prepare else nullcontext():
        results, qvalues = each_series(
            test, len(members), settings.n_replicates, settings.threshold
        )
        _raise_if_none_tested(keys, results)
        return _combined(keys, results, qvalues, settings)


def _is_quick(members: Sequence[Member]) -> bool:
    """Whether adapting a library's model takes hardly longer than pickling it would."""
    seconds = []
    for member in members:  # the first may import a library
        start = time.perf_counter()
        _adapted([member])
        seconds.append(time.perf_counter() - start)
    return min(seconds) < _QUICK


def _adapted(members: Sequence[Member]) -> Parcel:
    """Adapt the models here, so that only their arrays travel. A worker reports any error."""
    adapted = Parcel(members)
    with collector_paused():
        for position, member in enumerate(members):
            with suppress(Exception):
                adapted[position] = member()
    return adapted


def _task_size(n_series: int, width: int, *, stacked: bool) -> int:
    """Small tasks keep workers and the progress bar busy, and large ones make for large stacks."""
    rounds = _TASKS_A_WORKER
    if stacked:
        rounds = 1 if width == 1 else min(math.ceil(n_series / (width * SMALL_PANEL)), rounds)
    rounds = max(rounds, math.ceil(n_series / (width * _LARGEST_TASK)))
    return math.ceil(n_series / (width * rounds))


def _as_one_of_many(result: SeriesResult, settings: Settings) -> SeriesResult:
    floor = 1 / (settings.n_replicates + 1)
    at_the_floor = (
        min(result.pvalue, result.lags_pvalue) <= NEAR_THE_FLOOR * floor
        or _smallest_simulated(result) <= floor
    )
    null = None if settings.large_panel else result.null
    return result.amended(at_the_floor=bool(settings.simulated and at_the_floor), null=null)


def _smallest_simulated(result: SeriesResult) -> float:
    rows = zip(result.table["pvalue"].tolist(), result.table["pvalue_se"].tolist(), strict=True)
    return min((pvalue for pvalue, error in rows if not math.isnan(error)), default=1.0)


def _test_task(
    settings: Settings, workers: Workers, members: Sequence[Member | AdaptedModel]
) -> list[SeriesResult | Failure]:
    """One series must not stop the rest, so its error becomes its row."""
    results: dict[int, SeriesResult | Failure] = {}
    models = {}
    for position, member in enumerate(members):
        try:
            models[position] = member if isinstance(member, AdaptedModel) else member()
        except Exception as error:
            results[position] = _failure(error)
    with collector_paused():
        stacked = diagnose_alike(models, settings, workers) if settings.large_panel else {}
    for position, adapted in models.items():
        result = stacked.get(position) or _test_one(adapted, settings)
        if isinstance(result, SeriesResult):
            result = _as_one_of_many(result, settings)
        results[position] = result
    return Parcel(results[position] for position in range(len(members)))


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
            error.add_note(f"Raised for series {quoted(key)}; no series could be tested.")
            raise error
    first_key = next(iter(keys))
    raise UntestableError(
        f"no series could be tested; for {quoted(first_key)}: {failures[0].reason}"
    )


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
            f"{len(failures)} of {len(results)} series could not be tested, which counts as not "
            f"passing. For series {quoted(key)}: {failure.reason}."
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
