"""What the tests of one series and of all series share: rows, bias and the removable share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..._types import Array
from ..pvalues import as_extreme, simes
from .families import Family
from .results import Finding

#: Each row sums the squared correlations at up to so many distances; the last has them all.
_ROW_DISTANCES = (1, 3)
PERSISTENCE = "errors known at the cutoff predict the next ones"
SEASON = "errors repeat with the season"
BIAS = "bias"


class Part(NamedTuple):
    """The p-value of one family, and what its strongest row looks at."""

    pvalue: float
    cause: str
    whole: bool


def rank_rows(sums: Array, n_distances: int) -> tuple[int, str]:
    """Count the replicates that are as extreme as the data, and name the data's strongest row.

    ``sums`` has the data first and then the replicates; its columns are sums of products, at
    each distance and then at each season.
    """
    squares = sums**2
    ends = sorted({min(end, n_distances) - 1 for end in (*_ROW_DISTANCES, n_distances)})
    rows = np.hstack([squares[:, :n_distances].cumsum(axis=1)[:, ends], squares[:, n_distances:]])
    hits = int(as_extreme(rows[0], rows[1:], ties_by_size=True).sum())
    strongest = (rows[1:] >= rows[0]).sum(axis=0).argmin()
    return hits, PERSISTENCE if strongest < len(ends) else SEASON


def combine(parts: Sequence[Part], bias_pvalue: float | None, share: float) -> Finding:
    """Join families by Simes's rule: the whole windows, their first steps, and then the bias."""
    sides = [[part.pvalue for part in parts if part.whole == whole] for whole in (True, False)]
    pvalue = simes(np.array([simes(np.array(side)) for side in sides if side]))
    cause = min(parts).cause
    if bias_pvalue is not None:
        cause = BIAS if bias_pvalue < pvalue else cause
        pvalue = simes(np.array([pvalue, bias_pvalue]))
    return Finding(pvalue, share, cause)


def mean_pvalue(means: Array) -> float:
    """Test by Student's t that the means of windows that do not overlap are zero."""
    n = len(means)
    if n < 2 or not means.any():
        return 1.0
    with np.errstate(divide="ignore"):
        distance = np.abs(means.mean()) / means.std(ddof=1) * np.sqrt(n)
    return float(2 * stdtr(n - 1, -distance))


def predictors(family: Family, seasons: Sequence[int]) -> list[Array]:
    """Point to the errors that a forecaster could have used: the last few, and the seasonal."""
    latest = [family.before_cutoff(count + 1) for count in range(_ROW_DISTANCES[-1])]
    return [*latest, *map(family.a_season_back, seasons)]


def predicted_share(products: Array, counts: Array) -> Array:
    """Return the mean squared correlation over the steps, less what chance gives.

    ``products`` has shape (..., pair, step), and ``counts`` says how many each step has.
    """
    between_pairs = products.sum(axis=-2) ** 2 - (products**2).sum(axis=-2)
    squares = between_pairs / np.maximum(counts * (counts - 1), 1)
    return np.clip(squares.mean(axis=-1), 0.0, 1.0)


def with_bias_share(share: Array | float, scaled_means: Array, n_windows: int) -> Array:
    """Add the share of the mean square that lies in the means, of shape (..., step)."""
    squares = (n_windows * scaled_means**2 - 1) / (n_windows - 1)
    return 1 - (1 - share) * (1 - np.clip(squares.mean(axis=-1), 0.0, 1.0))
