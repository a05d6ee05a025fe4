"""Which model is the most accurate, and whether the others are clearly worse."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._core.types import Array
from .regression import stretches
from .table import Backtest
from .windows import divided

#: Long stretches absorb the correlation between one cutoff's losses and the next one's.
_MOST_STRETCHES = 8
_INSTANTS = 2000
#: On no series does the worst model count for more than this many times what it usually does.
_HEAVIEST = 2


@dataclass(frozen=True)
class Accuracy:
    """A model's mean absolute scaled error over the best model's, and the p-value of that gap."""

    relative_error: float = np.nan
    pvalue_vs_best: float = np.nan
    is_best: bool = False


def compare(backtest: Backtest) -> dict[Any, Accuracy]:
    """Hold each model against the best, on the forecasts that both made."""
    names = [name for name, blocks in backtest.models.items() if blocks]
    found = dict.fromkeys(backtest.models, Accuracy())
    if len(names) < 2:
        return found | dict.fromkeys(names, Accuracy(1.0, 1.0, is_best=True))
    losses, origins, ends = _losses(backtest, names)
    counts = (~np.isnan(losses)).sum(axis=1)
    contenders = np.flatnonzero(2 * counts > counts.max())  # a few rows are no ground to lead
    losses = divided(losses, _units(backtest, losses[contenders]))
    best = _most_accurate(losses, contenders)
    one_sided = {}
    for i, name in enumerate(names):
        both = ~np.isnan(losses[i] + losses[best])
        if both.any():
            own, least = losses[i, both], losses[best, both]
            with np.errstate(divide="ignore"):
                ratio = 1.0 if own.sum() == least.sum() else float(own.sum() / least.sum())
            found[name] = Accuracy(ratio, 1.0, is_best=i == best)
            if i != best:
                one_sided[name] = diebold_mariano(own - least, origins[both], ends[both])
    # Holm's steps allow for the best having been picked among several. Two make a two-sided test.
    pvalue = 0.0
    for rank, name in enumerate(
        sorted(one_sided, key=lambda name: (np.isnan(one_sided[name]), one_sided[name]))
    ):
        pvalue = np.maximum(pvalue, one_sided[name] * (len(one_sided) + 1 - rank))
        found[name] = replace(found[name], pvalue_vs_best=float(np.minimum(pvalue, 1.0)))
    return found


def _losses(backtest: Backtest, names: list[Any]) -> tuple[Array, Array, Array]:
    """Return the absolute errors by (model, row), and each row's origin and end."""
    losses = np.full((len(names), len(backtest.actual)), np.nan)
    origins, ends = np.zeros((2, len(backtest.actual)))
    for i, name in enumerate(names):
        for windows in backtest.models[name]:
            present = windows.present
            rows = windows.rows[:, present]
            losses[i, rows] = np.abs(windows.errors[:, present])
            origins[rows] = windows.moments[np.nonzero(present)[0]]
            ends[rows] = windows.ends[present]
    return losses, origins, ends


def _units(backtest: Backtest, losses: Array) -> Array:
    """Return each row's unit: the median of the models' mean absolute errors on its series.

    So every series counts alike, and no model sets the unit for the others.
    """
    sizes = pd.DataFrame(losses.T).groupby(backtest.series).mean()
    units, largest = sizes.median(axis=1), sizes.max(axis=1)
    # Where most models are nearly exact, as on a series that has died, the others would drown.
    usual_ratio = (largest / units).replace(np.inf, np.nan).dropna()
    units = np.fmax(
        units, largest / (_HEAVIEST * (usual_ratio.median() if len(usual_ratio) else 1))
    )
    actual = pd.Series(backtest.actual).groupby(backtest.series)
    varies = actual.max() > actual.min()
    if varies.any():  # a constant series has no scaled error
        units = units.where(varies, 0)
    return units.fillna(0).to_numpy()[backtest.series]


def _most_accurate(losses: Array, contenders: Array) -> int:
    """Let each model in turn challenge the best so far, since their rows may differ."""
    best, *others = contenders[np.argsort(np.isnan(losses[contenders]).sum(axis=1), kind="stable")]
    for other in others:
        if np.nansum(losses[other] - losses[best]) < 0:
            best = other
    return int(best)


def diebold_mariano(differences: Array, origins: Array, ends: Array) -> float:
    """Return the one-sided p-value that loss differences have mean zero; NaN for one cutoff.

    They are summed over all series in each stretch of cutoffs, so shared shocks only add to the
    spread, and the sums get Student's t (Ibragimov and Müller, 2010). Stretches are taken to
    correlate as far as their forecasts cover the same time, which enlarges the standard error and
    costs degrees of freedom (Satterthwaite, 1946).
    """
    stretch = stretches(origins, _MOST_STRETCHES)
    sums = np.bincount(stretch, differences)
    n = len(sums)
    if not sums.any():
        return 0.5
    correlation = _overlaps(stretch, origins, ends)
    centring = np.eye(n) - 1 / n
    about_the_mean = centring @ correlation @ centring
    expected_squares = np.trace(about_the_mean)
    if expected_squares < 1e-9:
        return np.nan
    variance = ((sums - sums.mean()) ** 2).sum() / expected_squares * correlation.mean()
    df = expected_squares**2 / (about_the_mean**2).sum()
    with np.errstate(divide="ignore"):
        return float(stdtr(df, -sums.mean() / np.sqrt(variance)))


def _overlaps(stretch: Array, origins: Array, ends: Array) -> Array:
    """Correlate the stretches by how many of their forecasts span each instant."""
    instants = np.unique(ends)
    instants = instants[:: len(instants) // _INSTANTS + 1]
    shape = (stretch.max() + 1, len(instants) + 1)

    def before(moments: Array) -> Array:
        cells = stretch * shape[1] + np.searchsorted(instants, moments, side="right")
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape).cumsum(axis=1)

    spanning = before(origins) - before(ends)
    spanning = divided(spanning, np.linalg.norm(spanning, axis=1, keepdims=True))
    correlation = spanning @ spanning.T
    np.fill_diagonal(correlation, 1.0)
    return correlation
