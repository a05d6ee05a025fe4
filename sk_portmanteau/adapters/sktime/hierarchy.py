"""Forecasters of a hierarchy: the totals that they add, and the steps that mix its series."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from ..._core.warnings import OnceEach, recorded_warnings
from ...inputs.keys import is_total
from ..common import class_names


def is_aggregator(step: Any) -> bool:
    """Whether a step only adds totals to a panel, and leaves its series as they are."""
    return class_names(step)[0] == "sktime.Aggregator"


def mixes_series(before: list[Any], after: list[Any], key: Any) -> bool:
    """Whether a pipeline's transformers make the forecast of ``key`` depend on other series."""
    steps = [*before, *after]
    hierarchical = [step for step in steps if ".hierarchical." in type(step).__module__]
    if not all(map(is_aggregator, hierarchical)):  # a reconciler
        return True
    # A sum of transformed series, or of forecasts, is not the total's own series.
    return is_total(key) and any(map(is_aggregator, [*before[1:], *after]))


def with_totals(frame: Any, aggregator: Any) -> Any:
    """Append to a panel the totals that an `Aggregator` would add."""
    keys = frame.index.droplevel(-1)
    bottom = frame[~keys.map(is_total).to_numpy(bool)]
    summed = aggregator.clone().fit_transform(pd.DataFrame(bottom).sort_index())
    new = summed[~summed.index.droplevel(-1).isin(keys)]
    if new.empty:
        return frame
    return pd.concat([frame, new.iloc[:, 0].rename(frame.name) if frame.ndim == 1 else new])


@contextmanager
def without_remarks_on_totals() -> Iterator[None]:
    """Hide what sktime says when a refit is given a panel with its totals, or one series of it."""
    with recorded_warnings() as caught:
        yield
    OnceEach()(warning for warning in caught if ".hierarchical." not in warning.module)
