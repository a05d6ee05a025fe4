"""The test of many series, with false discoveries controlled. Panels and backtests both call it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from .checks import MAX_REPLICATES
from .types import Array
from .wording import quoted

_REMARKS_SHOWN = 5
#: A larger factor spends more on sound series, and a smaller one repeats more replicates.
_GROWTH = 4


class _Tested(Protocol):
    @property
    def pvalue(self) -> float: ...

    @property
    def at_the_floor(self) -> bool: ...


_Found = TypeVar("_Found", bound=_Tested)


def each_series(
    test: Callable[[list[int], int], list[_Found]],
    n_series: int,
    n_replicates: int,
    threshold: float,
    *,
    share_of_level: float = 1.0,
) -> tuple[list[_Found], Array]:
    """Return each series' result from ``test(positions, n_replicates)``, and the q-values.

    Among N series, one alone is rejected only at p <= threshold / N, which B replicates may be
    unable to give. Series near the smallest possible p-value are therefore run again with four
    times as many replicates, until that no longer limits the verdict. Another test may take all
    but ``share_of_level`` of the threshold.
    """
    enough = min(int(4 * n_series / threshold), MAX_REPLICATES)
    pending = list(range(n_series))
    results = test(pending, n_replicates)
    while True:
        qvalues = _qvalues(np.array([result.pvalue for result in results]))
        passing = qvalues > share_of_level * threshold
        pending = [i for i in pending if results[i].at_the_floor and passing[i]]
        if not pending or n_replicates >= enough:
            return results, qvalues
        n_replicates = _GROWTH * (n_replicates + 1) - 1
        if 2 * n_replicates > enough:  # a last run hardly longer than this one would be wasted
            n_replicates = enough
        for position, result in zip(pending, test(pending, n_replicates), strict=True):
            results[position] = result


def _qvalues(pvalues: Array) -> Array:
    """Return Benjamini-Hochberg q-values; NaN stays NaN and is not counted."""
    from scipy.stats import false_discovery_control

    qvalues = np.full(len(pvalues), np.nan)
    known = ~np.isnan(pvalues)
    if known.any():
        qvalues[known] = false_discovery_control(pvalues[known])
    return qvalues


def remarks(by_series: Sequence[tuple[Any, Iterable[str]]], kind: str) -> list[str]:
    """List each remark once, the commonest first; name its series unless all have it."""
    keys_by_text: dict[str, list[Any]] = {}
    for key, texts in by_series:
        for text in texts:
            keys_by_text.setdefault(text, []).append(key)
    lines = []
    for text, keys in sorted(keys_by_text.items(), key=lambda item: -len(item[1])):
        if len(keys) == len(by_series):
            lines.append(text)
        elif len(keys) == 1:
            lines.append(f"For series {quoted(keys[0])}: {text}")
        else:
            lines.append(f"For series {quoted(keys[0])} and {len(keys) - 1} more: {text}")
    if len(lines) > _REMARKS_SHOWN:
        lines[_REMARKS_SHOWN:] = [f"{len(lines) - _REMARKS_SHOWN} more {kind} are not shown."]
    return lines
