"""A backtest as the tests see it: for each model, windows of errors."""

from dataclasses import dataclass
from typing import Any

from .._types import Array


@dataclass(frozen=True)
class Windows:
    """One model's errors on the series that have the same cutoffs and steps.

    Attributes
    ----------
    series
        Their positions among `Backtest.keys`.
    errors
        Shape (series, window, step): actual less predicted, and NaN where there is no row.
    cutoffs, steps
        Each window's origin on the series' time grid, and how far ahead each step lies.
    moments, labels
        Each origin as a number that all series share, and as the user wrote it.
    seasons
        Those of the time grid, in steps.
    """

    series: Array
    errors: Array
    cutoffs: Array
    steps: Array
    moments: Array
    labels: Any
    seasons: tuple[int, ...]


@dataclass(frozen=True)
class Backtest:
    """The keys of the series, each model's windows, and what was assumed in reading them."""

    keys: Any
    models: dict[Any, list[Windows]]
    notes: tuple[str, ...] = ()
