"""The limit of autocorrelations when errors have infinite variance (Davis and Resnick, 1986)."""

import numpy as np
from scipy.special import gamma

from ..._types import Array
from ..stable import draw_stable

_DRAWS = 20_000
#: Long lags get fewer draws, to hold no more values than this.
_MOST_VALUES = 10_000_000


def _tail_constant(alpha: float) -> float:
    return 2 / np.pi * gamma(alpha) * np.sin(np.pi * alpha / 2)


def draw_correlations(alpha: float, m: int, n: int, seed: int) -> Array:
    """Draw rows of sqrt(n) times the autocorrelations at lags 1..m of n independent errors.

    Each is a symmetric stable variable over one positive stable variable that all lags share.
    """
    rng = np.random.default_rng(seed)
    draws = min(_DRAWS, _MOST_VALUES // m)
    # The shift moves the S0 form's support to start at zero.
    positive = draw_stable(rng, alpha / 2, 1.0, (draws, 1)) + np.tan(np.pi * alpha / 4)
    ratios = draw_stable(rng, alpha, 0.0, (draws, m)) / positive
    ratios *= (_tail_constant(alpha / 2) ** 2 / _tail_constant(alpha)) ** (1 / alpha)
    return ratios * np.sqrt(n) * (np.log(n) / n) ** (1 / alpha)
