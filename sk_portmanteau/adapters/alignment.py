"""Models placed on the time grid that they share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._exceptions import UntestableError
from ..inputs.observations import time_order
from ..inputs.time_grid import filled_index, grid
from ..models.adapted import AdaptedModel
from ..models.base import complete_rows
from ..models.wrappers import Aligned


def on_grid(adapted_models: Sequence[AdaptedModel], first: Sequence[Any] = ()) -> AdaptedModel:
    """Put models side by side on the times they share, with gaps in their place.

    Missing values at either end are dropped, and so is anything before the labels ``first``.
    """
    indexes = [time_order(adapted.index)[0] for adapted in adapted_models]
    index = indexes[0]
    for other in indexes[1:]:
        index = index.intersection(other)
    for label in first:
        index = index[index >= label]
    positions, season = grid(index)
    if positions is not None:
        index = filled_index(index, positions)
    present = np.ones(len(index), bool)
    places = []
    for adapted in adapted_models:
        where = (
            np.arange(len(index)) if index is adapted.index else index.get_indexer(adapted.index)
        )
        known = complete_rows(adapted.model.residuals)
        present &= np.bincount(where[known & (where >= 0)], minlength=len(index)) > 0
        places.append(where)
    if not present.any():
        raise UntestableError("there is nothing to test: every residual is missing")
    low, high = int(present.argmax()), len(index) - int(present[::-1].argmax())
    merged = adapted_models[0] if len(adapted_models) == 1 else _merged(adapted_models)
    if len(adapted_models) > 1 or not present.all() or not index.equals(merged.index):
        places = [np.where((where >= low) & (where < high), where - low, -1) for where in places]
        merged = replace(
            merged, model=Aligned([s.model for s in adapted_models], places, high - low)
        )
    return replace(merged, index=index[low:high], sp=merged.sp or season)


def _merged(adapted_models: Sequence[AdaptedModel]) -> AdaptedModel:
    counts = [s.n_params for s in adapted_models if s.n_params is not None]
    return replace(
        adapted_models[0],
        source="; ".join(dict.fromkeys(s.source for s in adapted_models)),
        refitted=next((s.refitted for s in adapted_models if s.refitted), None),
        columns=tuple(column for s in adapted_models for column in s.columns),
        sp=max(s.sp or 0 for s in adapted_models) or None,
        n_params=sum(counts) if len(counts) == len(adapted_models) else None,
        size=np.concatenate([np.broadcast_to(s.size, len(s.columns)) for s in adapted_models]),
        warnings=tuple(dict.fromkeys(w for s in adapted_models for w in s.warnings)),
    )
