"""How large each model's errors are, which model is the most accurate, and how surely."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from .._core.types import Array
from .regression import block_starts, numbered
from .sparse import Sales
from .table import Backtest
from .tests import Block
from .windows import Windows, divided

#: Long blocks of time absorb the correlation between one cutoff's losses and the next one's.
_MOST_BLOCKS = 8
_BAND_BLOCKS = 20
_INSTANTS = 2000
#: On no series does the worst model count for more than this many times what it usually does.
_HEAVIEST = 2
#: Over so many times or more, the loss differences can show that they are nearly independent: by
#: their autocorrelation, and by the variance of long blocks over what independence would give.
_SHORT_BLOCKS = 48
_LITTLE_MEMORY = 0.25
_LITTLE_EXCESS = 3
#: In a sparse series, an error counts up to this many of its usual sales.
_MOST_SALES = 10

LOSSES = ("auto", "absolute", "squared")
WEIGHTINGS = ("series", "volume")


class Loss(NamedTuple):
    """The ``name`` of the error that ranks models and measures gains, and a correction's aim."""

    name: str
    aims_at_median: bool
    by_volume: bool
    is_sparse: bool

    @classmethod
    def of(cls, sales: Sales, loss: str, weight_by: str) -> "Loss":
        """Settle "auto". The absolute error rewards the median, which sparse demand has at zero."""
        is_sparse = loss == "auto" and sales.is_sparse_panel
        name = "squared" if is_sparse or loss == "squared" else "absolute"
        return cls(name, loss == "absolute", weight_by == "volume", is_sparse)

    @property
    def power(self) -> int:
        return 2 if self.name == "squared" else 1

    def of_errors(self, errors: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.abs(errors) ** self.power


# One model's errors


def error_sums(blocks: list[Windows], n_series: int) -> tuple[Array, pd.DataFrame]:
    """Sum the errors' sizes, the errors, their count and their squares, by series and by step.

    Each series also gets its number of cutoffs.
    """
    by_series, by_step = np.zeros((n_series, 5)), [np.empty((0, 5))]
    for windows in blocks:
        known = ~np.isnan(windows.errors)
        errors = np.where(known, windows.errors, 0)
        with np.errstate(over="ignore"):
            terms = np.abs(errors), errors, 1.0 * known, errors**2
            sums = np.array([np.einsum("swk->sk", each) for each in terms])
            by_series[windows.series, :4] = np.einsum("tsk->st", sums)
            by_step.append(np.column_stack([windows.steps, np.einsum("tsk->kt", sums)]))
        by_series[windows.series, 4] = len(windows.cutoffs)
    steps = np.vstack(by_step)
    return by_series, pd.DataFrame(steps[:, 1:], steps[:, 0].astype(int))


def mean_errors(sums: Array) -> dict[str, Array]:
    """Return the mean absolute error and the bias of `error_sums`; NaN where there is no error."""
    sizes, errors, counts = sums.T[:3]
    counts = np.where(counts > 0, counts, np.nan)
    return {"mae": sizes / counts, "bias": errors / counts}


def correlation_by_step(blocks: list[Block], steps: Array) -> dict[str, Array]:
    """Correlate each step's error with the last one before its window, over all series.

    The 95% band comes from the spread between blocks of time, so shared shocks widen it.
    """
    moments, terms = [], []
    for block in blocks:
        members = [member for member in block.members() if member.group.n_windows > 2]
        for group, sums, starts, _ in [each for each in members if each.group.whole] or members:
            by_window = np.zeros((group.n_windows, 2, len(steps)))
            places = np.searchsorted(steps, group.steps)
            by_window[:, 0, places] = sums["with the last known"]
            by_window[:, 1, places] = sums["pairs"]
            moments.append(starts)
            terms.append(by_window)
    by_block = np.zeros((_BAND_BLOCKS, 2, len(steps)))
    if terms:
        starts = np.concatenate(moments)
        np.add.at(
            by_block, numbered(starts, block_starts(starts, _BAND_BLOCKS)), np.concatenate(terms)
        )
    totals, counts = by_block.swapaxes(0, 1)
    n = (counts > 0).sum(axis=0)
    with np.errstate(all="ignore"):
        correlation = np.where(n > 0, totals.sum(axis=0) / counts.sum(axis=0), np.nan)
        squares = ((totals - correlation * counts) ** 2).sum(axis=0)
        band = stdtrit(n - 1, 0.975) * np.sqrt(squares * n / (n - 1)) / counts.sum(axis=0)
    return {"correlation": np.clip(correlation, -1, 1), "band": np.minimum(band, 1)}


# The models against each other


class Standing(NamedTuple):
    """A model's mean scaled loss over the best model's, and the p-value of that gap."""

    relative_error: float = np.nan
    pvalue_vs_best: float = np.nan
    is_best: bool = False
    relative_volume_error: float = np.nan


def contenders(counts: Array) -> Array:
    """Mark the models that may lead, by their numbers of errors: a few rows are no ground to."""
    return 2 * counts > counts.max()


class Units(NamedTuple):
    """The loss that counts as one in each series. Sparse ones take it from any ``sales``."""

    by_series: Array
    sales: Sales | None = None

    def of_group(self, group: Backtest) -> "Units":
        """Return those of some of the panel's series."""
        return Units(self.by_series[group.positions], self.sales and group.once(Sales.of))

    def scaled(self, losses: Array, table: Backtest) -> Array:
        """Put losses whose last axis is a table's rows in their series' units."""
        scaled = divided(losses, self.by_series[table.series])
        if not (self.sales and self.sales.is_sparse.any()):
            return scaled
        sparse = self.sales.units(table.series, table.actual, table.facts.usual_square)
        limits = _MOST_SALES * self.sales.reach[table.series]
        return np.where(sparse > 0, np.minimum(divided(losses, sparse**2), limits**2), scaled)


def mean_losses(sums: Array, loss: Loss) -> Array:
    """Return each series' mean loss, from `error_sums`."""
    return sums[:, 3 if loss.power == 2 else 0] / np.where(sums[:, 2] > 0, sums[:, 2], np.nan)


def units_of(by_series: Sequence[Array], varies: Array, sales: Sales, loss: Loss) -> Units:
    """Return each series' unit: the median of the models' mean losses on it.

    So every series counts alike, and no model sets the unit for the others. A series has no scaled
    error unless its actual value ``varies``.
    """
    if loss.by_volume:
        return Units(np.ones(len(varies)))
    sizes = np.column_stack(by_series)
    units, largest = middle_of(sizes), np.fmax.reduce(sizes, axis=1)
    # Where most models are nearly exact, as on a series that has died, the others would drown.
    with np.errstate(all="ignore"):
        ratios = largest / units
    ratios = ratios[np.isfinite(ratios)]
    units = np.fmax(units, largest / (_HEAVIEST * (np.median(ratios) if len(ratios) else 1)))
    units = np.where((varies | ~varies.any()) & ~np.isnan(units), units, 0)
    return Units(units, sales if loss.power == 2 and len(units) > 1 else None)


def middle_of(values: Array) -> Array:
    """Return the median of each row's values that are not NaN."""
    counts = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    middle = np.hstack([(counts - 1) // 2, counts // 2])
    return np.take_along_axis(np.sort(values, axis=1), middle, 1).mean(axis=1)


def loss_sums(group: Backtest, names: Sequence[Any], units: Units, loss: Loss) -> list[Array]:
    """Sum the losses of forecasts with one origin, time and set of models.

    The columns are the origin, the time, the count, each model's sum of scaled losses or NaN, and
    then each model's sum in the data's own units. The one table comes in a list, to be merged.
    """
    own = loss.of_errors(np.array([group.errors(name) for name in names]))
    losses = units.of_group(group).scaled(own, group)
    times, is_missing = (group.placement.starts, group.placement.ends), np.isnan(losses)
    cells = np.zeros(len(group.rows), np.int64)
    for key in (*times, *(np.packbits(is_missing, axis=0) if is_missing.any() else ())):
        codes, distinct = pd.factorize(key)
        cells = pd.factorize(cells * len(distinct) + codes)[0] if cells.any() else codes
    rows = np.empty(cells.max() + 1, int)
    rows[cells] = np.arange(len(cells))
    sums = (np.bincount(cells, each) for each in (*losses, *own))
    return [np.column_stack([times[0][rows], times[1][rows], np.bincount(cells), *sums])]


def compare(names: Sequence[Any], sums: Array, may_lead: Array) -> dict[Any, Standing]:
    """Hold each model against the best, on the forecasts that both made."""
    origins, ends, counts = sums.T[:3]
    losses, in_own_units = np.split(sums.T[3:], 2)
    best = _most_accurate(losses, counts, np.flatnonzero(may_lead))
    found = dict.fromkeys(names, Standing())
    one_sided = {}
    for i, name in enumerate(names):
        both = ~np.isnan(losses[i] + losses[best])
        if both.any():
            own, least = losses[i, both], losses[best, both]
            by_volume = loss_ratio(in_own_units[i, both], in_own_units[best, both])
            found[name] = Standing(loss_ratio(own, least), 1.0, i == best, by_volume)
            if i != best:
                one_sided[name] = diebold_mariano(
                    own - least, origins[both], ends[both], counts[both]
                )
    # The best model counts in Holm's steps, since it was picked. Two make a two-sided test.
    pvalue = 0.0
    ranked = sorted(one_sided, key=lambda name: (np.isnan(one_sided[name]), one_sided[name]))
    for rank, name in enumerate(ranked):
        pvalue = np.maximum(pvalue, one_sided[name] * (len(ranked) + 1 - rank))
        found[name] = found[name]._replace(pvalue_vs_best=float(np.minimum(pvalue, 1.0)))
    return found


def loss_ratio(own: Array, least: Array) -> float:
    """Return one sum of losses over another; 1 if both are zero."""
    with np.errstate(divide="ignore"):
        return 1.0 if own.sum() == least.sum() else float(own.sum() / least.sum())


def _most_accurate(losses: Array, counts: Array, candidates: Array) -> int:
    """Let each model in turn challenge the best so far, since their rows may differ."""
    best, *others = candidates[np.argsort(np.isnan(losses[candidates]) @ counts, kind="stable")]
    for other in others:
        if np.nansum(losses[other] - losses[best]) < 0:
            best = other
    return int(best)


def diebold_mariano(differences: Array, origins: Array, ends: Array, counts: Array) -> float:
    """Return the one-sided p-value that loss differences have mean zero; NaN for one cutoff.

    Each is the sum of ``counts`` forecasts' differences. They are summed over all series in each
    block of cutoffs, so shared shocks only add to the spread, and the sums get Student's t
    (Ibragimov and Müller, 2010). Blocks are taken to correlate as far as their forecasts cover the
    same time, which enlarges the standard error and costs degrees of freedom (Satterthwaite, 1946).

    A few blocks give few degrees of freedom. So where the differences of a long backtest show no
    memory, the standard error also draws on short blocks of time.
    """
    block = numbered(origins, block_starts(origins, _MOST_BLOCKS, counts))
    sums = np.bincount(block, differences)
    n = len(sums)
    if not sums.any():
        return 0.5
    correlation = overlaps(block, origins, ends, counts)
    centring = np.eye(n) - 1 / n
    about_the_mean = centring @ correlation @ centring
    expected_squares = np.trace(about_the_mean)
    if expected_squares < 1e-9:
        return np.nan
    variance = ((sums - sums.mean()) ** 2).sum() / expected_squares * correlation.mean()
    df = expected_squares**2 / (about_the_mean**2).sum()
    if len(np.unique(ends)) >= _SHORT_BLOCKS:
        short = np.bincount(numbered(ends, block_starts(ends, _SHORT_BLOCKS, counts)), differences)
        short -= short.mean()
        memory = max(float(divided(short[1:] @ short[:-1], short @ short)) + 1 / len(short), 0)
        if memory <= _LITTLE_MEMORY:
            independent = short.var(ddof=1) * len(short) / n**2 * (1 + memory) / (1 - memory)
            if variance <= _LITTLE_EXCESS * independent:
                variance, df = max(independent, (variance + independent) / 2), len(short) / 2
    with np.errstate(divide="ignore"):
        return float(stdtr(df, -sums.mean() / np.sqrt(variance)))


def overlaps(block: Array, origins: Array, ends: Array, counts: Array) -> Array:
    """Correlate the blocks by how many of their forecasts span each instant."""
    instants = np.unique(ends)
    instants = instants[:: len(instants) // _INSTANTS + 1]
    shape = (block.max() + 1, len(instants) + 1)

    def before(moments: Array) -> Array:
        cells = block * shape[1] + np.searchsorted(instants, moments, side="right")
        return (
            np.bincount(cells, counts, minlength=shape[0] * shape[1]).reshape(shape).cumsum(axis=1)
        )

    spanning = before(origins) - before(ends)
    spanning = divided(spanning, np.linalg.norm(spanning, axis=1, keepdims=True))
    correlation = spanning @ spanning.T
    np.fill_diagonal(correlation, 1.0)
    return correlation
