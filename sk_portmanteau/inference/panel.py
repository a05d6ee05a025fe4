"""A test for each series of a panel, with false-discovery control."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import MAX_REPLICATES
from .._exceptions import UntestableError, describe
from ..models.adapted import AdaptedModel
from .diagnosis import Diagnosis, PanelDiagnosis
from .portmanteau import diagnose
from .pvalues import false_discovery
from .settings import Settings
from .workers import Workers

#: Adapts one series when called, so that the work happens on a worker.
Member = Callable[[], AdaptedModel]
_NULLS_KEPT = 100


def _test_members(settings: Settings, keep_null: bool, members: Sequence[Member]) -> list[Any]:
    results: list[Diagnosis | str] = []
    for member in members:
        try:
            found = diagnose(member(), settings, Workers())
            results.append(found if keep_null else replace(found, null=None))
        except Exception as error:  # one series must not stop the rest; its row gives the cause
            results.append(describe(error))
    return results


def diagnose_panel(
    keys: Any, members: Sequence[Member], settings: Settings, workers: Workers
) -> PanelDiagnosis:
    """Test every series and adjust the p-values by Benjamini and Hochberg's rule.

    Among N series, one alone is rejected only at p <= threshold / N, which B replicates may be
    unable to give. Series near the smallest possible p-value are therefore run again with ten
    times as many replicates, until that no longer limits the verdict.
    """
    series: list[Any] = [None] * len(members)
    pending = np.arange(len(members))
    needed = min(int(4 * len(members) / settings.threshold), MAX_REPLICATES)
    while len(pending):
        size = int(np.clip(len(pending) // (32 * workers.width), 1, 50))
        groups = [pending[low : low + size] for low in range(0, len(pending), size)]
        task = partial(_test_members, settings, len(members) <= _NULLS_KEPT)
        batches = workers.run(task, [[members[i] for i in group] for group in groups], "series")
        for i, found in zip(pending, (f for batch in batches for f in batch), strict=True):
            series[i] = found
        pvalues = np.array([np.nan if isinstance(s, str) else s.pvalue for s in series])
        qvalues = false_discovery(pvalues)
        if not settings.simulated or settings.n_replicates >= needed:
            break
        coarse = (pvalues <= 3.5 / (settings.n_replicates + 1)) & (qvalues > settings.threshold)
        pending = pending[coarse[pending]]
        settings = replace(settings, n_replicates=min(10 * settings.n_replicates + 9, needed))
    tested = [s for s in series if not isinstance(s, str)]
    if not tested:
        raise UntestableError(f"no series could be tested; for {next(iter(keys))!r}: {series[0]}")
    warnings = list(dict.fromkeys(warning for s in tested for warning in s.warnings))
    if len(warnings) > 5:
        warnings[5:] = [f"{len(warnings) - 5} more warnings are not shown."]
    if len(tested) < len(series):
        first = int(np.isnan(pvalues).argmax())
        warnings.append(
            f"{len(series) - len(tested)} of {len(series)} series could not be tested and do not "
            f"pass; for {list(keys)[first]!r}: {series[first]}."
        )
    return PanelDiagnosis(
        pvalue=float(np.nanmin(qvalues)),
        threshold=settings.threshold,
        table={name: np.concatenate([s.table[name] for s in tested]) for name in tested[0].table},
        source="; ".join(list(dict.fromkeys(s.source for s in tested))[:3]),
        null_text=min(tested, key=lambda s: s.pvalue).null_text,
        seed=settings.seed,
        n_failed=sum(s.n_failed for s in tested),
        warnings=tuple(warnings),
        notes=tuple(dict.fromkeys(note for s in tested for note in s.notes))[:5],
        keys=keys,
        series=tuple(series),
        pvalues=pvalues,
        qvalues=qvalues,
    )
