"""A test for each series of a panel, with false-discovery control."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._exceptions import UntestableError, describe
from .._types import Array
from ..models.adapted import AdaptedModel
from .batched import diagnose_alike
from .diagnosis import Diagnosis, PanelDiagnosis
from .portmanteau import diagnose
from .pvalues import NEAR_THE_FLOOR, enough_replicates, false_discovery
from .settings import Settings
from .workers import Workers

#: Adapts one series when called, so that the work happens on a worker.
Member = Callable[[], AdaptedModel]
#: Larger panels stop early on series that clearly pass, and keep no null distributions.
_SMALL_PANEL = 100
_LARGEST_TASK = 125
_REMARKS_SHOWN = 5


@dataclass(frozen=True)
class Failure:
    """Why one series has no diagnosis. ``error`` is kept if the cause may be the set-up."""

    reason: str
    error: Exception | None


def diagnose_panel(
    keys: Any, members: Sequence[Member], settings: Settings, workers: Workers
) -> PanelDiagnosis:
    """Test every series and adjust the p-values by Benjamini and Hochberg's rule.

    Among N series, one alone is rejected only at p <= threshold / N, which B replicates may be
    unable to give. Series near the smallest possible p-value are therefore run again with ten
    times as many replicates, until that no longer limits the verdict.
    """
    settings = replace(settings, stop_clear_passes=len(members) > _SMALL_PANEL)
    results = _test_all(members, settings, workers)
    _raise_if_none_tested(keys, results)
    pending = list(range(len(members)))
    needed = enough_replicates(len(members), settings.threshold)
    while settings.simulated and settings.n_replicates < needed:
        passing = false_discovery(_pvalues(results)) > settings.threshold
        pending = [i for i in pending if passing[i] and _at_the_floor(results[i], settings)]
        if not pending:
            break
        settings = replace(settings, n_replicates=min(10 * settings.n_replicates + 9, needed))
        again = _test_all([members[i] for i in pending], settings, workers)
        for position, result in zip(pending, again, strict=True):
            results[position] = result
    return _combined(keys, results, settings)


def _at_the_floor(result: Diagnosis | Failure, settings: Settings) -> bool:
    """Whether more replicates might give a series a much smaller p-value."""
    if isinstance(result, Failure):
        return False
    floor = 1 / (settings.n_replicates + 1)
    return result.pvalue <= NEAR_THE_FLOOR * floor or result.table["pvalue"].min() <= floor


def _test_all(
    members: Sequence[Member], settings: Settings, workers: Workers
) -> list[Diagnosis | Failure]:
    size = int(np.clip(len(members) // (4 * workers.width), 1, _LARGEST_TASK))
    tasks = [members[low : low + size] for low in range(0, len(members), size)]
    batches = workers.run(partial(_test_task, settings), tasks, "groups of series")
    return [result for batch in batches for result in batch]


def _test_task(settings: Settings, members: Sequence[Member]) -> list[Diagnosis | Failure]:
    """One series must not stop the rest, so its error becomes its row."""
    results: dict[int, Diagnosis | Failure] = {}
    models = {}
    for position, member in enumerate(members):
        try:
            models[position] = member()
        except Exception as error:
            results[position] = _failure(error)
    stacked = diagnose_alike(models, settings) if settings.stop_clear_passes else {}
    for position, adapted in models.items():
        result = stacked.get(position) or _test_one(adapted, settings)
        if settings.stop_clear_passes and isinstance(result, Diagnosis):
            result = replace(result, null=None)
        results[position] = result
    return [results[position] for position in range(len(members))]


def _test_one(adapted: AdaptedModel, settings: Settings) -> Diagnosis | Failure:
    try:
        return diagnose(adapted, settings, Workers())
    except Exception as error:
        if settings.has_users_statistic and not isinstance(error, UntestableError):
            raise
        return _failure(error)


def _failure(error: Exception) -> Failure:
    return Failure(describe(error), None if isinstance(error, UntestableError) else error)


def _raise_if_none_tested(keys: Any, results: list[Diagnosis | Failure]) -> None:
    """An error that leaves no series tested is a mistake in the set-up, and is raised as it is."""
    failures = [result for result in results if isinstance(result, Failure)]
    if len(failures) < len(results):
        return
    for key, failure in zip(keys, failures, strict=True):
        if failure.error:
            failure.error.add_note(f"Raised for series {key!r}; no series could be tested.")
            raise failure.error
    first_key = next(iter(keys))
    raise UntestableError(f"no series could be tested; for {first_key!r}: {failures[0].reason}")


def _pvalues(results: list[Diagnosis | Failure]) -> Array:
    return np.array([np.nan if isinstance(r, Failure) else r.pvalue for r in results])


def _combined(keys: Any, results: list[Diagnosis | Failure], settings: Settings) -> PanelDiagnosis:
    labelled = list(zip(keys, results, strict=True))
    diagnoses = [(key, result) for key, result in labelled if isinstance(result, Diagnosis)]
    failures = [(key, result) for key, result in labelled if isinstance(result, Failure)]
    tested = [diagnosis for _, diagnosis in diagnoses]
    warnings = remarks([(key, d.warnings) for key, d in diagnoses], "warnings")
    if failures:
        key, failure = failures[0]
        warnings.append(
            f"{len(failures)} of {len(results)} series could not be tested and do not pass; "
            f"for {key!r}: {failure.reason}."
        )
    pvalues = _pvalues(results)
    qvalues = false_discovery(pvalues)
    return PanelDiagnosis(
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
        series=tuple(r.reason if isinstance(r, Failure) else r for r in results),
        pvalues=pvalues,
        qvalues=qvalues,
    )


def remarks(by_series: Sequence[tuple[Any, Iterable[str]]], kind: str) -> list[str]:
    """List each remark once, the commonest first; name its series unless all have it."""
    keys_by_text: dict[str, list[Any]] = {}
    for key, texts in by_series:
        for text in texts:
            keys_by_text.setdefault(text, []).append(key)
    remarks = []
    for text, keys in sorted(keys_by_text.items(), key=lambda item: -len(item[1])):
        if len(keys) == len(by_series):
            remarks.append(text)
        elif len(keys) == 1:
            remarks.append(f"For {keys[0]!r}: {text}")
        else:
            remarks.append(f"For {keys[0]!r} and {len(keys) - 1} more: {text}")
    if len(remarks) > _REMARKS_SHOWN:
        remarks[_REMARKS_SHOWN:] = [f"{len(remarks) - _REMARKS_SHOWN} more {kind} are not shown."]
    return remarks
