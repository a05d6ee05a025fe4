"""The Monte-Carlo loop that every resampling test calls."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .exceptions import UntestableError
from .pvalues import as_extreme, row_pvalues
from .types import Array
from .workers import Workers, workers_of

Draw = Callable[[np.random.Generator, int], Array]

#: Values simulated at a time, which bounds memory.
CHUNK_CELLS = 2**19
#: Statistics that are ranked at a time, which stay in the processor's cache.
_CACHED_CELLS = 2**15
#: To fill a model's `batch_width`, a chunk of long series may be this many times as large.
_LARGEST_OVERSHOOT = 16
#: Replicates between two looks at a slow model's count.
_SLOW_STEP = 5
#: A large panel looks at each series after this many replicates, and stops it if its p-value is
#: this many times the threshold.
_PANEL_CHECKS = (40, 200)
_MARGIN = 1.5
_FEWEST_HITS = 10


@dataclass(frozen=True)
class Sampler:
    """Random arrays of ``cells`` values, such that replicate i depends on the seed and i alone."""

    draw: Draw
    cells: int
    seed: int
    stream: int = 0

    def __call__(self, replicates: range) -> Array:
        # Each block of replicates has its own generator.
        block = min(max(2**16 // self.cells, 1), 100)
        first = replicates.start // block
        last = (replicates.stop - 1) // block
        numbers = range(first, last + 1)
        generators = [np.random.default_rng([self.seed, self.stream, i]) for i in numbers]
        if isinstance(self.draw, RandomSigns):
            drawn = self.draw.of_each(generators, block)
        else:
            drawn = head = self.draw(generators[0], block)
            if last > first:
                # One array is filled block by block; a list would double the fresh memory.
                drawn = np.empty_like(head, shape=(len(numbers) * block, *head.shape[1:]))
                drawn[:block] = head
                for i in range(1, len(numbers)):
                    drawn[i * block : (i + 1) * block] = self.draw(generators[i], block)
        return drawn[replicates.start - first * block :][: len(replicates)]


@dataclass(frozen=True)
class RandomSigns:
    """Draws rows of n signs."""

    n: int

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self.of_each([rng], size)

    def of_each(self, generators: list[np.random.Generator], size: int) -> Array:
        """Unpack the bits of many generators at once, which keeps threads from taking turns."""
        count = size * self.n
        words = np.array(
            [rng.bit_generator.random_raw((count + 63) // 64) for rng in generators], "<u8"
        )
        bits = np.unpackbits(words.view(np.uint8), axis=1, count=count)
        return (1 - 2 * bits.view(np.int8)).reshape(-1, self.n)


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
    """Statistics of shape (series, replicate, row), NaN where a replicate failed.

    ``detail`` has what the plots need of the first replicates, and ``error`` says why one failed.
    """

    values: Array
    detail: Array | None = None
    error: str | None = None

    def __getitem__(self, series: int | None) -> "Chunk":
        detail = None if self.detail is None else self.detail[series]
        return Chunk(self.values[series], detail, self.error)


class EarlyStop(NamedTuple):
    """Where a run ended, and Besag and Clifford's (1991) sequential p-value."""

    replicates: int
    pvalue: float
    why: str


@dataclass(frozen=True)
class Simulation:
    """One series' p-values. ``null`` and ``detail`` hold the replicates that did not fail."""

    pvalue: float
    row_pvalues: Array
    null: Array
    detail: Array | None
    n_failed: int
    text: str
    warnings: tuple[str, ...]

    def fields(self, table: dict[str, Any], how: str) -> dict[str, Any]:
        """Return this part of a `Result`, with the p-values added to its table."""
        errors = np.sqrt(self.row_pvalues * (1 - self.row_pvalues) / len(self.null))
        return {
            "pvalue": self.pvalue,
            "table": {**table, "pvalue": self.row_pvalues, "pvalue_se": errors},
            "null_text": f"Monte Carlo, {self.text}, {how}",
            "null": self.null,
            "n_failed": self.n_failed,
            "warnings": self.warnings,
        }


class _Task(NamedTuple):
    replicates: range
    series: Array


def simulate_many(
    job: Callable[[range, Array], Chunk],
    observed: Array,
    cells: int,
    run: MonteCarlo,
    *,
    slow: bool = False,
    stop_early: bool = False,
    width: int = 1,
) -> list[Simulation]:
    """Rank each series' ``observed`` statistics, of shape (series, row), among its replicates.

    ``job(replicates, series)`` returns those of the series at these positions. A replicate of one
    series holds ``cells`` values, and ``width`` of them cost the job no more than one. With
    ``stop_early`` a series ends once so many replicates are as extreme as its data that the rest
    could not bring a rejection.
    """
    _reuse_freed_memory()
    size = _chunk_size(cells, width, slow=slow)
    checkpoints = sorted([*run.checkpoints, *(_hopeless_checkpoints(run) if stop_early else ())])
    chunks: list[list[Chunk]] = [[] for _ in observed]
    stops: dict[int, EarlyStop] = {}
    # A series that stops at one of the run's checkpoints is left out of the later stages.
    edges = [0, *(point.replicates for point in run.checkpoints), run.n_replicates]
    for start, end in pairwise(edges):
        running = np.array([i for i in range(len(observed)) if i not in stops], int)
        tasks = _tasks(range(start, end), running, size, cells)
        counts = [len(task.replicates) * len(task.series) for task in tasks]
        options: dict[str, Any] = {"threads": not slow, "may_stop": stop_early}
        done = run.workers.run(partial(_do, job), tasks, "replicates", counts=counts, **options)
        with closing(done):
            for (replicates, series), chunk in zip(tasks, done, strict=True):
                due = [point for point in checkpoints if point.replicates - 1 in replicates]
                for place, i in enumerate(series.tolist()):
                    chunks[i].append(chunk[place])
                for point in due:
                    if looked := [i for i in series.tolist() if i not in stops]:
                        found = _early_stops(
                            observed[looked], [chunks[i] for i in looked], point, run
                        )
                        stops |= {i: stop for i, stop in zip(looked, found, strict=True) if stop}
                if len(stops) == len(observed):
                    break
        if len(stops) == len(observed):
            break
    full = [i for i in range(len(observed)) if i not in stops]
    hits = dict(zip(full, _hits(observed[full], [chunks[i] for i in full], run), strict=True))
    return [
        _conclude(row, chunks[i], run, stops[i] if i in stops else len(hits[i]))
        for i, row in enumerate(observed)
    ]


def simulate(
    job: Callable[[range], Chunk], observed: Array, cells: int, run: MonteCarlo, **options: Any
) -> Simulation:
    """Do the same for one series, whose arrays have no axis for series."""
    return simulate_many(partial(_as_many, job), observed[None], cells, run, **options)[0]


def _as_many(job: Callable[[range], Chunk], replicates: range, series: Array) -> Chunk:
    return job(replicates)[None]


def _do(job: Callable[[range, Array], Chunk], task: _Task) -> Chunk:
    return job(*task)


def _tasks(replicates: range, series: Array, size: int, cells: int) -> list[_Task]:
    """Cut the replicates into runs of ``size``, and take as many series at once as fit a chunk."""
    together = max(CHUNK_CELLS // (cells * min(size, len(replicates))), 1)
    return [
        _Task(replicates[low : low + size], series[first : first + together])
        for first in range(0, len(series), together)
        for low in range(0, len(replicates), size)
    ]


def _conclude(
    observed: Array, chunks: list[Chunk], run: MonteCarlo, end: EarlyStop | int
) -> Simulation:
    """Sum up a run that ended at a stop, or in full with so many replicates as extreme."""
    values = _joined([chunk.values for chunk in chunks])
    if isinstance(end, EarlyStop):
        values = values[: end.replicates]
    details = [chunk.detail for chunk in chunks if chunk.detail is not None]
    detail = _joined(details)[: len(values)] if details else None
    null = values
    if not np.isfinite(values).all():
        succeeded: Any = np.isfinite(values).all(axis=1)
        null = values[succeeded]
        detail = None if detail is None else detail[succeeded[: len(detail)]]
    n_failed = len(values) - len(null)
    warnings = _failure_warnings(len(null), n_failed, chunks)
    text = f"{len(null):,} replicates"
    if n_failed:
        text += f" ({n_failed:,} more failed)"
    if isinstance(end, EarlyStop):
        pvalue = end.pvalue
        text += f", stopped early because {end.why}"
    else:
        pvalue = (1 + end) / (len(null) + 1)
        warnings += resolution_warnings(len(null), run.threshold)
    return Simulation(pvalue, row_pvalues(observed, null), null, detail, n_failed, text, warnings)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _hits(
    observed: Array, chunks: list[list[Chunk]], run: MonteCarlo, count: int | None = None
) -> list[Array]:
    """Return where each series' first ``count`` replicates, less failed ones, are as extreme."""

    def extreme(rows: Array, nulls: Array) -> Array:
        return as_extreme(rows, nulls, ties_by_size=run.ties_by_size)

    together = max(_CACHED_CELLS // ((count or run.n_replicates) * observed.shape[1]), 1)
    hits: list[Array] = []
    for low in range(0, len(observed), together):
        rows = observed[low : low + together]
        parts = ([chunk.values for chunk in each] for each in chunks[low : low + together])
        values = np.array([_joined(each)[:count] for each in parts])
        if np.isfinite(values).all():
            hits.extend(extreme(rows, values))
        else:
            pairs = zip(rows, values, strict=True)
            hits.extend(
                extreme(row[None], null[None, np.isfinite(null).all(axis=1)])[0]
                for row, null in pairs
            )
    return [each.nonzero()[0] for each in hits]


@cache
def _reuse_freed_memory() -> None:
    """Freeing one large block makes glibc reuse memory; page faults were a third of the time."""
    np.empty(31 * 2**20, np.uint8)


def _chunk_size(cells: int, width: int, *, slow: bool) -> int:
    whole_widths = max(CHUNK_CELLS // cells // width, 1) * width
    size = max(min(whole_widths, _LARGEST_OVERSHOOT * CHUNK_CELLS // cells), 1)
    return min(size, _SLOW_STEP) if slow else size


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


def _early_stops(
    observed: Array, chunks: list[list[Chunk]], point: Checkpoint, run: MonteCarlo
) -> list[EarlyStop | None]:
    """Say, for each series, whether its chunks so far end its run at a checkpoint."""
    why = "it clearly passes"
    if point not in run.checkpoints:
        why = f"{run.n_replicates:,} could no longer reject"
    return [
        EarlyStop(point.replicates, point.hits / (int(places[point.hits - 1]) + 1), why)
        if len(places) >= point.hits
        else None
        for places in _hits(observed, chunks, run, point.replicates)
    ]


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


def monte_carlo_of(test: Any) -> MonteCarlo:
    """Check a test's ``n_replicates``, ``p_threshold``, ``random_state`` and workers."""
    return MonteCarlo(
        checks.replicates(test.n_replicates),
        checks.between("p_threshold", test.p_threshold, 0, 1),
        checks.seed(test.random_state),
        workers_of(test),
    )
