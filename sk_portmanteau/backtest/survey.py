"""What is decided once for the whole panel, before any group is tested or corrected.

Counts and sums come from every series. Quantiles and regressions come from a sample, which in a
small panel is all of it.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .accidents import Norms
from .features import KnownCovariates
from .folds import FoldLayout, relative_windows
from .grid import STEP
from .panel import BySeries, Panel
from .sparse import Sales
from .table import Backtest
from .windows import divided

#: The sample of each model has this many rows for each step ahead, and at least so many.
ROWS_A_STEP = 6_000
_FEWEST_ROWS = 60_000
_FEWEST_SERIES = 20


class Errors(NamedTuple):
    """One model's errors: each series' ``counts`` and the ``sums`` that draw it into a sample.

    Also their distinct ``steps``, the rows that lack one, and the totals for the percent bias.
    """

    counts: Any
    sums: Any
    steps: pd.Index
    n_missing: int
    total: float
    actual_total: float


class Survey(NamedTuple):
    """What one look at every series finds. ``ranges`` are each one's least and largest value."""

    n_rows: int
    n_superseded: int
    times: pd.Index
    origins: pd.Index
    known_times: pd.Index
    steps: pd.Index
    windows: pd.Index
    rows_by_seasons: dict[tuple[int, ...], int]
    totals: Array
    ranges: Any
    sales: Any
    errors: dict[Any, Errors]

    @classmethod
    def of(cls, panel: Panel) -> "Survey":
        return panel.total(_survey)

    @property
    def varies(self) -> Array:
        return self.ranges[:, 1] > self.ranges[:, 0]


def _survey(group: Backtest) -> Survey:
    placed, actual = group.placement, group.actual
    by_series, sizes = partial(BySeries, group.positions), np.abs(actual)
    errors = {}
    for name in group.models:
        own = group.errors(name)
        known = ~np.isnan(own)
        errors[name] = Errors(
            by_series(np.add.reduceat(known, group.edges[:-1], dtype=int)),
            by_series(group.by_series(np.abs(own) + actual, "sum")),
            pd.Index(np.flatnonzero(np.bincount(placed.steps[known]))),
            int(np.isnan(actual - group.forecasts(name)).sum()),
            own[known].sum(),
            sizes[known].sum(),
        )
    kinds, seasons = pd.factorize(placed.seasons[group.edges[:-1]])
    return Survey(
        len(actual),
        int((placed.steps == 0).sum()),
        group.times.unique(),
        group.origins.unique(),
        pd.Index(pd.unique(placed.ends[~np.isnan(actual)])),
        pd.Index(np.flatnonzero(np.bincount(placed.steps))),
        relative_windows(group),
        dict(zip(seasons, np.bincount(kinds, np.diff(group.edges)), strict=True)),
        np.array([np.nansum(actual), np.nansum(sizes)]),
        by_series(np.column_stack([group.by_series(actual, end) for end in ("min", "max")])),
        Sales(*map(by_series, group.once(Sales.of))),  # type: ignore[arg-type]
        errors,
    )


# Samples


def drawn(panel: Panel, model: Hashable, n_rows: int, importance: Any = 1.0) -> Array:
    """Draw series with about so many errors, and return their weights; zero for the others.

    This is priority sampling (Duffield, Lund and Thorup, 2007), so the weights estimate sums of
    ``importance``. The draw is a hash of each series' values, so its name plays no part.
    """
    counts, sums, *_ = panel.once(Survey.of).errors[model]
    importance = importance * (counts > 0)
    size = max(int(divided(n_rows * (counts > 0).sum(), counts.sum())), _FEWEST_SERIES)
    if (importance > 0).sum() <= size:
        return importance
    priorities = importance / ((pd.util.hash_array(sums) + 1.0) / 2.0**64)
    threshold = np.partition(priorities, -size)[-size]
    # Of series with the same values, any will do.
    chosen = np.flatnonzero(priorities >= threshold)
    chosen = chosen[np.argsort(-priorities[chosen], kind="stable")[:size]]
    weights = np.zeros(len(counts))
    weights[chosen] = np.maximum(importance[chosen], threshold)
    return weights


def sampled(panel: Panel, weights: Array) -> Backtest:
    """Return the series that have a weight, or else the first one.

    A draw mostly lies within a larger one, so the samples are kept.
    """
    positions = np.flatnonzero(weights) if weights.any() else np.zeros(1, int)
    kept: list[Backtest] = panel.once(_no_samples)
    sample = next((each for each in kept if np.isin(positions, each.positions).all()), None)
    if sample is None:
        kept.append(sample := panel.gathered(positions))
    vars(sample)["facts"] = panel.outline.facts  # they may have come since
    if len(positions) == len(sample.keys):
        return sample
    return sample.part(np.searchsorted(sample.positions, positions))


def _no_samples(panel: Panel) -> list[Backtest]:
    return []


def sample_of(panel: Panel, model: Hashable) -> Backtest:
    """Return the series that say what is usual for a model."""
    survey = panel.once(Survey.of)
    n_rows = max(ROWS_A_STEP * len(survey.steps), _FEWEST_ROWS)
    is_small = survey.n_rows <= n_rows
    return sampled(panel, np.ones(len(survey.ranges)) if is_small else drawn(panel, model, n_rows))


# What every group is told


class Facts(NamedTuple):
    """What a group must know of the whole panel.

    Attributes
    ----------
    times, last_known
        All the distinct times, and the moment of the last that has an actual value.
    largest, usual_square
        The largest absolute actual value, and the usual square of a sparse series' sales.
    n_steps, norms
        By model: at how many steps ahead it has errors, and what is no accident.
    """

    n_series: int
    times: pd.Index
    last_known: Any
    largest: float
    usual_square: float
    folds: FoldLayout
    covariates: KnownCovariates
    n_steps: dict[Any, int]
    norms: dict[Any, Norms]


def with_facts(panel: Panel) -> Panel:
    """Return the panel, with all that its groups must know of each other."""
    survey, outline = panel.once(Survey.of), panel.outline
    clock = survey.times if outline.origin_kind == STEP else survey.times.union(survey.origins)
    samples = {name: sample_of(panel, name) for name in outline.models}
    fullest = max(samples, key=lambda name: survey.errors[name].counts.sum())
    facts = Facts(
        len(outline.keys),
        survey.times,
        survey.known_times.max(),
        float(np.nanmax(np.abs(survey.ranges), initial=0)),
        survey.sales.usual_square,
        FoldLayout.of(survey.windows),
        KnownCovariates.of(panel, samples[fullest], survey.times, clock),
        {name: len(each.steps) for name, each in survey.errors.items()},
        panel.each(lambda name: Norms.of(samples[name], name), samples),
    )
    return replace(panel, outline=replace(outline, facts=facts))
