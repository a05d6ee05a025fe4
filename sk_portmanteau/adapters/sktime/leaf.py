"""A forecaster at the bottom of a composition, with the series as it reaches it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._exceptions import UntestableError
from ..._types import Array
from ...inputs.observations import Observations, column_names, matrix
from ..common import UnknownModel, same_values
from . import causal, transformers
from .causal import DIFFERENCER, IMPUTER
from .compositions import Part, Select
from .transformers import Transform

NOT_THE_SERIES = "y is not the series that the forecaster was fitted to"
#: A pipeline may have worked in float32, whose rounding differencing magnifies to this share of
#: the spread.
_TRANSFORMED_ROUNDING = 1e-3


def steps_in_time(data: Observations) -> Array | None:
    """Return each point's step in time as sktime counts it; None if no step is skipped."""
    if getattr(data.index, "freq", None) is not None and data.index.dtype.kind == "M":
        return None  # such as business hours, which only look as if they had gaps
    return data.timeline.positions


def unbroken(data: Observations, width: int) -> Array:
    """Mark the points from ``width`` on whose last ``width`` steps skip none."""
    positions = steps_in_time(data)
    if positions is None:
        return np.ones(max(len(data.index) - width, 0), bool)
    return np.asarray(positions[width:] - positions[:-width] == width)


@dataclass(frozen=True)
class Leaf:
    """A fitted forecaster that composes no others.

    Attributes
    ----------
    data
        The user's series after the ``transforms``, at all of its times.
    imputed
        Which of those values an `Imputer` made up.
    training
        The series that the forecaster remembers, or else ``data`` from its first real value.
    library
        Whether replicates are to be refitted by the forecaster's library.
    """

    forecaster: Any
    transforms: tuple[Transform, ...]
    data: Observations
    imputed: Array
    training: Observations
    library: bool

    def check_holds(self, rows: Array, values: Array) -> None:
        """Refuse ``values`` that are not the series at these rows."""
        if not len(rows) or rows.max() >= len(self.data.index):
            raise UntestableError(NOT_THE_SERIES)
        ours = self.data.values[rows]
        if ours.shape != values.shape:
            raise UntestableError(NOT_THE_SERIES)
        slack = _TRANSFORMED_ROUNDING * np.nan_to_num(values).std() if self.transforms else 0.0
        if not same_values(np.where(self.imputed[rows], values, ours), values, slack):
            raise UntestableError(NOT_THE_SERIES)


def _check_remembered(step: Transform, data: Observations) -> None:
    """Notice another level, which a `Differencer` hides from the forecaster but keeps itself."""
    kept = getattr(step.first, "_X", None)
    if kept is None or len(step.copies) > 1:
        return
    rows = data.index.get_indexer(kept.index)
    if not same_values(data.values[rows[rows >= 0]], matrix(kept, "y")[rows >= 0]):
        raise UntestableError(NOT_THE_SERIES)


def _training(part: Part, data: Observations, n_dropped: int) -> Observations:
    if part.seen is None:
        if not n_dropped:
            return data
        later = data.relabelled(data.index[n_dropped:])
        return replace(later, values=data.values[n_dropped:])
    if not part.seen.index.equals(data.index):
        data = data.relabelled(part.seen.index)
    return replace(data, values=matrix(part.seen, "y"), columns=column_names(part.seen))


def reach(part: Part, data: Observations, *, library: bool) -> Leaf:
    """Take the series down to a leaf, and check that it is the one that the leaf remembers."""
    applied: list[Transform] = []
    imputed = np.zeros(data.values.shape, bool)
    for step in part.steps:
        if isinstance(step, Select):
            if max(step.positions) >= len(data.columns):
                raise UntestableError(NOT_THE_SERIES)
            data = transformers.selected(data, step.positions)
            imputed = imputed[:, list(step.positions)]
            continue
        causal.check_on_values(step.first, data.values[transformers.n_filled(applied) :])
        if step.kind == IMPUTER:
            imputed |= causal.missing(step.first, data.values)
        if step.kind == DIFFERENCER and not imputed.any():
            _check_remembered(step, data)
        output = step(data)
        transformers.check_invertible(step, data, output)
        data = output
        applied.append(step)

    dropping = [s for s in applied if s.kind == DIFFERENCER and s.first.na_handling == "drop_na"]
    training = _training(part, data, transformers.n_filled(dropping))
    leaf = Leaf(part.forecaster, tuple(applied), data, imputed, training, library)
    if part.seen is not None:
        rows = data.index.get_indexer(training.index)
        if rows[0] < 0 and training.index[0] < data.index[0]:  # y lacks the beginning
            raise UntestableError(NOT_THE_SERIES)
        try:
            leaf.check_holds(rows[rows >= 0], training.values[rows >= 0])
        except UntestableError:
            if any(step.missed_updates(data) for step in applied):
                raise UnknownModel(
                    "its Differencer passed on wrong differences in updates"
                ) from None
            raise
    return leaf
