"""Models placed on the time grid that they share."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError
from .._core.types import Array
from ..inputs.columns import native
from ..inputs.observations import Observations
from ..inputs.timeline import Grid, Timeline, filled_index, grid, read_clock, timeline
from ..models.base import AdaptedModel, NoSeason, complete_rows
from ..models.wrappers import Aligned


def on_grid(
    adapted_models: Sequence[AdaptedModel],
    first: Sequence[Any] = (),
    data: Observations | None = None,
) -> AdaptedModel:
    """Put models side by side on the times they share, with gaps in their place.

    Missing values at either end are dropped, and so is anything before the labels ``first``.
    ``data`` is what the models were fitted to; without it, the first model's labels are read.
    """
    leader = adapted_models[0]
    is_alone = len(adapted_models) == 1 and not first
    if is_alone and data is not None and _fills_the_end(leader, line := data.timeline):
        n = len(line.labels)
        index, placed = _shared_grid(line, np.arange(n - len(leader.index), n))
        if placed.positions is None:
            return _described(replace(leader, index=index), line, placed)
    if data is not None and _covers(data.index, leader.index):
        line = data.timeline
        leader_rows = _rows_in(line.labels, leader.index)
    else:
        line = timeline(read_clock(leader.index), fitted=True)
        leader_rows = np.empty(len(line.labels), int)
        leader_rows[line.order] = np.arange(len(line.labels))
    if is_alone and _is_in_place(leader, line):
        return _described(leader, line, line.grid)
    rows = [leader_rows, *(_rows_in(line.labels, other.index) for other in adapted_models[1:])]
    shared = _shared_rows(line.labels, rows, first)
    index, placed = _shared_grid(line, shared)
    # The last entry serves the row -1 of a label that the timeline lacks.
    point_of_row = np.full(len(line.labels) + 1, -1)
    point_of_row[shared] = np.arange(len(shared)) if placed.positions is None else placed.positions
    aligned = _aligned(adapted_models, [point_of_row[part] for part in rows], index)
    return _described(aligned, line, placed)


def _fills_the_end(adapted: AdaptedModel, line: Timeline) -> bool:
    """Whether the residuals are those of the times after a start-up, without a gap."""
    start = len(line.labels) - len(adapted.index)
    if not 0 <= start < len(line.labels) or adapted.index is line.labels:
        return False
    return line.labels[start:].equals(adapted.index) and not np.isnan(adapted.model.residuals).any()


def _covers(labels: pd.Index, index: pd.Index) -> bool:
    return index is labels or bool((_rows_in(labels, index) >= 0).all())


def _rows_in(labels: pd.Index, index: pd.Index) -> Array:
    if index is labels:
        return np.arange(len(labels))
    return labels.get_indexer(native(index))


def _is_in_place(adapted: AdaptedModel, line: Timeline) -> bool:
    """Whether the residuals fill the timeline, in its order and without a gap."""
    if adapted.index is not line.labels or line.positions is not None:
        return False
    return len(line.labels) > 0 and not np.isnan(adapted.model.residuals).any()


def _shared_rows(labels: pd.Index, rows: list[Array], first: Sequence[Any]) -> Array:
    counts = sum(np.bincount(part[part >= 0], minlength=len(labels)) for part in rows)
    shared = np.asarray(counts == len(rows))
    for label in first:
        start = labels.get_loc(label) if label in labels else labels.searchsorted(label)
        shared[:start] = False
    if not shared.any():
        raise UntestableError("there is nothing to test: no time has all of its residuals")
    return np.flatnonzero(shared)


def _shared_grid(line: Timeline, shared: Array) -> tuple[pd.Index, Grid]:
    """Return a label for every point of the grid that the shared rows lie on, and that grid."""
    contiguous = shared[-1] - shared[0] + 1 == len(shared)
    rows = slice(shared[0], shared[-1] + 1) if contiguous else shared  # a slice keeps `freq`
    if line.times is None:
        return line.labels[rows], Grid()
    times = line.times[rows]
    placed = line.grid if len(shared) == len(line.labels) else grid(times)
    if placed.positions is None:
        return line.labels[rows], placed
    return filled_index(times, placed.positions), placed


def _aligned(
    adapted_models: Sequence[AdaptedModel], points: list[Array], index: pd.Index
) -> AdaptedModel:
    """Join the models, given each residual's grid point or -1, and drop the missing ends."""
    present = np.ones(len(index), bool)
    for adapted, where in zip(adapted_models, points, strict=True):
        known = complete_rows(adapted.model.residuals) & (where >= 0)
        present &= np.bincount(where[known], minlength=len(index)) > 0
    if not present.any():
        raise UntestableError("there is nothing to test: every residual is missing")
    unmoved = len(points) == 1 and np.array_equal(points[0], np.arange(len(index)))
    if unmoved and present.all():
        return replace(adapted_models[0], index=index)
    start = int(present.argmax())
    stop = len(index) - int(present[::-1].argmax())
    points = [np.where((where >= start) & (where < stop), where - start, -1) for where in points]
    model = Aligned([adapted.model for adapted in adapted_models], points, stop - start)
    return replace(_merged(adapted_models), model=model, index=index[start:stop])


def _described(adapted: AdaptedModel, line: Timeline, placed: Grid) -> AdaptedModel:
    """Add the seasons, and what was assumed about the time."""
    sp = adapted.sp or placed.season
    other_seasons: tuple[int, ...] = ()
    if placed.week:
        other_seasons = tuple(season for season in (placed.season, placed.week) if season != sp)
    notes = [
        *line.notes,
        placed.note,
        *(note for note in adapted.notes if not isinstance(note, NoSeason)),
    ]
    if sp == 1 and placed.season == 1:
        notes.append(NoSeason())
    return replace(
        adapted,
        sp=sp,
        other_seasons=_distinct([*adapted.other_seasons, *other_seasons]),
        notes=_distinct(notes),
        warnings=_distinct([*line.warnings, *adapted.warnings]),
    )


def _distinct(items: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(filter(None, items)))


def _first_advice(parts: Sequence[AdaptedModel]) -> str | None:
    advice = (part.convergence_advice() for part in parts if part.convergence_advice)
    return next(filter(None, advice), None)


def _merged(parts: Sequence[AdaptedModel]) -> AdaptedModel:
    if len(parts) == 1:
        return parts[0]
    counts = [part.n_params for part in parts if part.n_params is not None]
    return replace(
        parts[0],
        source="; ".join(_distinct(part.source for part in parts)),
        refitted=next((part.refitted for part in parts if part.refitted), None),
        convergence_advice=partial(_first_advice, parts),
        columns=tuple(column for part in parts for column in part.columns),
        sp=max(part.sp or 0 for part in parts) or None,
        n_params=sum(counts) if len(counts) == len(parts) else None,
        size=np.concatenate([np.broadcast_to(part.size, len(part.columns)) for part in parts]),
        warnings=_distinct(warning for part in parts for warning in part.warnings),
        notes=_distinct(note for part in parts for note in part.notes),
    )
