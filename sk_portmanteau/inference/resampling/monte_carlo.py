"""The one Monte-Carlo loop."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._exceptions import UntestableError
from ..._types import Array
from ..pvalues import as_extreme, row_pvalues
from ..workers import Workers

#: Values simulated at a time, which bounds memory.
CHUNK_CELLS = 2**19
_SLOW_CHUNK = 5


@dataclass(frozen=True)
class MonteCarlo:
    """The options that every simulated test has."""

    n_replicates: int
    threshold: float
    seed: int
    workers: Workers = field(default_factory=Workers)


@dataclass(frozen=True)
class Chunk:
    """Statistics of some replicates (NaN where one failed), and detail kept for plots."""

    values: Array
    detail: Array | None = None
    error: str | None = None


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
) -> Simulation:
    """Run ``job`` on replicates 0..B-1, of ``cells`` values each, and rank ``observed``.

    With ``stop_early`` the run ends once so many replicates are as extreme as the data that the
    rest could not bring a rejection, and the p-value is Besag and Clifford's (1991).
    """
    n_replicates, threshold = run.n_replicates, run.threshold
    # Freeing one large block makes glibc reuse memory; page faults were a third of the time.
    np.empty(31 * 2**20, np.uint8)
    # Long series still go eight at a time while that fits, to keep the kernels vectorized.
    size = max(CHUNK_CELLS // cells, min(8, 16 * CHUNK_CELLS // cells), 1)
    size = min(size, _SLOW_CHUNK) if slow else size
    parts = [range(low, min(low + size, n_replicates)) for low in range(0, n_replicates, size)]
    enough = max(10, int(threshold * (n_replicates + 1)) + 1)
    chunks: list[Chunk] = []
    pvalue, checked = None, 0
    running = run.workers.run(job, parts, "replicates", threads=not slow, may_stop=stop_early)
    with closing(running):
        for part, chunk in zip(parts, running, strict=True):
            chunks.append(chunk)
            # Checkpoints are fixed, so that the result ignores chunks and workers.
            while stop_early and pvalue is None and checked + _SLOW_CHUNK <= part.stop:
                checked += _SLOW_CHUNK
                values = np.vstack([c.values for c in chunks])[:checked]
                hits = np.flatnonzero(as_extreme(observed, values[np.isfinite(values).all(axis=1)]))
                pvalue = enough / (hits[enough - 1] + 1) if len(hits) >= enough else None
            if pvalue is not None:
                break
    values = np.vstack([c.values for c in chunks])[: n_replicates if pvalue is None else checked]
    good = np.isfinite(values).all(axis=1)
    null, n_failed = values[good], int((~good).sum())
    warnings = _caveats(len(null), n_failed, chunks, threshold if pvalue is None else 1.0)
    details = [c.detail for c in chunks if c.detail is not None]
    detail = np.concatenate(details)[: len(good)] if details else None
    text = f"{len(null):,} replicates" + (f" ({n_failed:,} more failed)" if n_failed else "")
    if pvalue is None:
        pvalue = (1 + as_extreme(observed, null).sum()) / (len(null) + 1)
    else:
        text += f", stopped early because {n_replicates:,} could no longer reject"
    return Simulation(
        float(pvalue),
        row_pvalues(observed, null),
        null,
        None if detail is None else detail[good[: len(detail)]],
        n_failed,
        text,
        warnings,
    )


def _caveats(n_good: int, n_failed: int, chunks: list[Chunk], threshold: float) -> tuple[str, ...]:
    warnings = []
    if n_failed:
        errors = [f", for example with {c.error}" for c in chunks if c.error]
        failure = f"{n_failed} of {n_good + n_failed} replicates failed{''.join(errors[:1])}"
        if n_failed > n_good:
            raise UntestableError(f"{failure}; too few are left for a p-value")
        warnings.append(f"{failure}; the p-value rests on the other {n_good}.")
    if 1 / (n_good + 1) > threshold:
        warnings.append(
            f"With {n_good} replicates no p-value can reach p_threshold={threshold:g}, so the "
            f"test cannot reject; set n_replicates to at least {int(np.ceil(1 / threshold)) - 1}."
        )
    return tuple(warnings)
