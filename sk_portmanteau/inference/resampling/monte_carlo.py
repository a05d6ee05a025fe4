"""The one Monte-Carlo loop."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._exceptions import UntestableError
from ..._types import Array
from ..pvalues import as_extreme, row_pvalues
from ..workers import Workers

#: Values simulated at a time, which bounds memory.
CHUNK_CELLS = 2**19
#: To fill a model's `batch_width`, a chunk of long series may be this many times as large.
_LARGEST_OVERSHOOT = 16
#: Replicates between two looks at a slow model's count.
_SLOW_STEP = 5
#: A large panel looks at each series after this many replicates, and stops it if its p-value is
#: this many times the threshold.
_PANEL_CHECKS = (40, 200)
_MARGIN = 1.5
_FEWEST_HITS = 10


class Checkpoint(NamedTuple):
    """After this many replicates, stop if ``hits`` of them are as extreme as the data.

    Checkpoints are fixed beforehand, so that the result ignores chunks and workers.
    """

    replicates: int
    hits: int


@dataclass(frozen=True)
class MonteCarlo:
    """The options that every simulated test has."""

    n_replicates: int
    threshold: float
    seed: int
    workers: Workers = field(default_factory=Workers)
    ties_by_size: bool = False
    checkpoints: tuple[Checkpoint, ...] = ()


@dataclass(frozen=True)
class Chunk:
    """Statistics of some replicates (NaN where one failed), and detail kept for plots."""

    values: Array
    detail: Array | None = None
    error: str | None = None


class EarlyStop(NamedTuple):
    """Where a run ended, and Besag and Clifford's (1991) sequential p-value."""

    replicates: int
    pvalue: float
    why: str


@dataclass(frozen=True)
class Simulation:
    """The outcome of the loop. ``null`` and ``detail`` hold the replicates that did not fail."""

    pvalue: float
    row_pvalues: Array
    null: Array
    detail: Array | None
    n_failed: int
    text: str
    warnings: tuple[str, ...]

    def fields(self, table: dict[str, Any], how: str) -> dict[str, Any]:
        """Return this part of an `Outcome`, with the p-values added to its table."""
        errors = np.sqrt(self.row_pvalues * (1 - self.row_pvalues) / len(self.null))
        return {
            "pvalue": self.pvalue,
            "table": {**table, "pvalue": self.row_pvalues, "pvalue_se": errors},
            "null_text": f"Monte Carlo, {self.text}, {how}",
            "null": self.null,
            "n_failed": self.n_failed,
            "warnings": self.warnings,
        }


def simulate(
    job: Callable[[range], Chunk],
    observed: Array,
    cells: int,
    run: MonteCarlo,
    *,
    slow: bool = False,
    stop_early: bool = False,
    width: int = 1,
) -> Simulation:
    """Run ``job`` on replicates 0..B-1, of ``cells`` values each, and rank ``observed``.

    With ``stop_early`` the run ends once so many replicates are as extreme as the data that the
    rest could not bring a rejection. ``width`` replicates cost the job no more than one.
    """
    _reuse_freed_memory()
    parts = _split(run, _chunk_size(cells, width, slow=slow))
    checkpoints = list(run.checkpoints)
    if stop_early:
        checkpoints = sorted(checkpoints + _hopeless_checkpoints(run))
    chunks = []
    stop = None
    running = run.workers.run(
        job, parts, "replicates", threads=not slow, may_stop=bool(checkpoints)
    )
    with closing(running):
        for part, chunk in zip(parts, running, strict=True):
            chunks.append(chunk)
            due = [point for point in checkpoints if part.start < point.replicates <= part.stop]
            stop = early_stop(observed, chunks, due, run)
            if stop:
                break
    return conclude(observed, chunks, run, stop)


def conclude(
    observed: Array, chunks: list[Chunk], run: MonteCarlo, stop: EarlyStop | None
) -> Simulation:
    """Rank the data among the replicates that did not fail."""
    values = np.concatenate([chunk.values for chunk in chunks])
    if stop:
        values = values[: stop.replicates]
    succeeded = np.isfinite(values).all(axis=1)
    null = values[succeeded]
    n_failed = len(values) - len(null)
    warnings = _failure_warnings(len(null), n_failed, chunks)
    text = f"{len(null):,} replicates"
    if n_failed:
        text += f" ({n_failed:,} more failed)"
    if stop:
        pvalue = stop.pvalue
        text += f", stopped early because {stop.why}"
    else:
        hits = as_extreme(observed, null, ties_by_size=run.ties_by_size)
        pvalue = (1 + int(hits.sum())) / (len(null) + 1)
        warnings += resolution_warnings(len(null), run.threshold)
    detail = _details(chunks, succeeded)
    return Simulation(pvalue, row_pvalues(observed, null), null, detail, n_failed, text, warnings)


def _reuse_freed_memory() -> None:
    """Freeing one large block makes glibc reuse memory; page faults were a third of the time."""
    np.empty(31 * 2**20, np.uint8)


def _chunk_size(cells: int, width: int, *, slow: bool) -> int:
    whole_widths = max(CHUNK_CELLS // cells // width, 1) * width
    size = max(min(whole_widths, _LARGEST_OVERSHOOT * CHUNK_CELLS // cells), 1)
    return min(size, _SLOW_STEP) if slow else size


def _split(run: MonteCarlo, size: int) -> list[range]:
    """Cut the replicates into chunks, none of which runs past a checkpoint."""
    edges = [0, *(point.replicates for point in run.checkpoints), run.n_replicates]
    stages = pairwise(edges)
    return [
        range(low, min(low + size, end)) for start, end in stages for low in range(start, end, size)
    ]


def clear_pass_checkpoints(n_replicates: int, threshold: float) -> tuple[Checkpoint, ...]:
    """Return where to stop a series whose p-value is well above the threshold.

    A rejection is then one that all the replicates would give too, so the level still holds.
    """
    counts = [count for count in _PANEL_CHECKS if count < n_replicates]
    return tuple(Checkpoint(n, max(_FEWEST_HITS, int(_MARGIN * threshold * n) + 1)) for n in counts)


def _hopeless_checkpoints(run: MonteCarlo) -> list[Checkpoint]:
    hits = max(_FEWEST_HITS, int(run.threshold * (run.n_replicates + 1)) + 1)
    counts = range(_SLOW_STEP, run.n_replicates + 1, _SLOW_STEP)
    return [Checkpoint(count, hits) for count in counts]


def early_stop(
    observed: Array, chunks: list[Chunk], checkpoints: Sequence[Checkpoint], run: MonteCarlo
) -> EarlyStop | None:
    """Return the first of the checkpoints at which the chunks so far end the run."""
    for point in checkpoints:
        values = np.concatenate([chunk.values for chunk in chunks])[: point.replicates]
        null = values[np.isfinite(values).all(axis=1)]
        places = np.flatnonzero(as_extreme(observed, null, ties_by_size=run.ties_by_size))
        if len(places) >= point.hits:
            pvalue = point.hits / (int(places[point.hits - 1]) + 1)
            why = f"{run.n_replicates:,} could no longer reject"
            if point in run.checkpoints:
                why = "it clearly passes"
            return EarlyStop(point.replicates, pvalue, why)
    return None


def _details(chunks: list[Chunk], succeeded: Array) -> Array | None:
    parts = [chunk.detail for chunk in chunks if chunk.detail is not None]
    if not parts:
        return None
    details = np.concatenate(parts)[: len(succeeded)]
    return details[succeeded[: len(details)]]


def _failure_warnings(n_good: int, n_failed: int, chunks: list[Chunk]) -> tuple[str, ...]:
    """Say how many refits failed; if most did, there is no p-value."""
    if not n_failed:
        return ()
    failure = f"{n_failed} of {n_good + n_failed} replicates failed"
    errors = [chunk.error for chunk in chunks if chunk.error]
    if errors:
        failure += f", for example with {errors[0]}"
    if n_failed > n_good:
        raise UntestableError(f"{failure}; too few are left for a p-value")
    return (f"{failure}; the p-value rests on the other {n_good}.",)


def resolution_warnings(n_replicates: int, threshold: float) -> tuple[str, ...]:
    """Warn if the smallest possible p-value is above the threshold."""
    if 1 / (n_replicates + 1) <= threshold:
        return ()
    needed = int(np.ceil(1 / threshold)) - 1
    return (
        f"With {n_replicates} replicates no p-value can reach p_threshold={threshold:g}, so the "
        f"test cannot reject; set n_replicates to at least {needed}.",
    )
