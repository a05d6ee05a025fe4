"""The portmanteau statistics: one function and one table row each.

Each takes a correlogram ``c`` of n points and k variables, and gives a value for each series.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.types import Array
from .correlogram import Correlogram


@dataclass(frozen=True)
class Span:
    """The lags a statistic covers: ``first`` to ``m``, with seasonal period ``sp``."""

    m: int
    sp: int = 1
    first: int = 1

    @property
    def lags(self) -> Array:
        return np.arange(1, self.m + 1)


def _equal(span: Span) -> Array:
    return np.ones(span.m)


def _falling(span: Span) -> Array:
    return (span.m + 1 - span.lags) / span.m


def _gvtest_weights(span: Span) -> Array:
    return _falling(span) * 3 * span.m / (2 * span.m + 1)


def _log_weights(span: Span) -> Array:
    return _falling(span) * span.m / (span.m + 1)


def _seasons(span: Span) -> Array:
    return (span.lags % span.sp == 0).astype(float)


def _past_arch_terms(span: Span) -> Array:
    return (span.lags >= span.first).astype(float)


def _ljung(terms: Array, n: int, span: Span, weights: Array) -> Array:
    """Sum squared correlations, each scaled by its variance in a finite sample."""
    return n * (n + 2) * np.vecdot(terms[:, : span.m], weights / (n - span.lags))


def _box_pierce(c: Correlogram, span: Span) -> Array:
    """Box and Pierce (1970)."""
    return c.n * c.squares[:, : span.m].sum(axis=1)


def _ljung_box(c: Correlogram, span: Span) -> Array:
    """Ljung and Box (1978)."""
    return _ljung(c.squares, c.n, span, _equal(span))


def _hosking(c: Correlogram, span: Span) -> Array:
    """Hosking (1980)."""
    return _ljung_box(c, span) * c.n / (c.n + 2)


def _li_mcleod(c: Correlogram, span: Span) -> Array:
    """Li and McLeod (1981)."""
    return _box_pierce(c, span) + c.k**2 * span.m * (span.m + 1) / (2 * c.n)


def _gvtest(c: Correlogram, span: Span) -> Array:
    """Mahdi and McLeod (2012): the generalized variance."""
    return -3 * c.n / (2 * span.m + 1) * c.log_determinants[:, span.m - 1]


def _monti(c: Correlogram, span: Span) -> Array:
    """Monti (1994): Ljung and Box's, on partial autocorrelations."""
    return _ljung(c.partials**2, c.n, span, _equal(span))


def _weighted_ljung_box(c: Correlogram, span: Span) -> Array:
    """Fisher and Gallagher (2012)."""
    return _ljung(c.squares, c.n, span, _falling(span))


def _weighted_monti(c: Correlogram, span: Span) -> Array:
    """Fisher and Gallagher (2012)."""
    return _ljung(c.partials**2, c.n, span, _falling(span))


def _pena_rodriguez(c: Correlogram, span: Span) -> Array:
    """Peña and Rodríguez (2002)."""
    return -c.n * np.expm1(c.log_determinants[:, span.m - 1] / span.m)


def _pena_rodriguez_log(c: Correlogram, span: Span) -> Array:
    """Peña and Rodríguez (2006)."""
    return -c.n / (span.m + 1) * c.log_determinants[:, span.m - 1]


def _seasonal(c: Correlogram, span: Span) -> Array:
    """Ljung and Box's terms at multiples of the season."""
    return _ljung(c.squares, c.n, span, _seasons(span))


def _li_mak(c: Correlogram, span: Span) -> Array:
    """Li and Mak (1994); the correlogram is of squared residuals."""
    return c.n * c.squares[:, span.first - 1 : span.m].sum(axis=1)


@dataclass(frozen=True)
class Statistic:
    """A statistic and its limit, the sum over lags of ``weights`` times n r².

    ``law``, "chi2" or "gamma", is the distribution that approximates that limit. Fisher and
    Gallagher's gamma has ``fixed_mean``: fitted parameters lower its variance alone.
    """

    compute: Callable[[Correlogram, Span], Array]
    weights: Callable[[Span], Array]
    law: str = "chi2"
    multivariate: bool = False
    fixed_mean: bool = False


STATISTICS = {
    "gvtest": Statistic(_gvtest, _gvtest_weights, multivariate=True),
    "box_pierce": Statistic(_box_pierce, _equal, multivariate=True),
    "ljung_box": Statistic(_ljung_box, _equal, multivariate=True),
    "hosking": Statistic(_hosking, _equal, multivariate=True),
    "li_mcleod": Statistic(_li_mcleod, _equal, multivariate=True),
    "monti": Statistic(_monti, _equal),
    "weighted_ljung_box": Statistic(_weighted_ljung_box, _falling, "gamma", fixed_mean=True),
    "weighted_monti": Statistic(_weighted_monti, _falling, "gamma", fixed_mean=True),
    "pena_rodriguez": Statistic(_pena_rodriguez, _falling, "gamma"),
    "pena_rodriguez_log": Statistic(_pena_rodriguez_log, _log_weights, "gamma"),
    "seasonal": Statistic(_seasonal, _seasons, multivariate=True),
    "li_mak": Statistic(_li_mak, _past_arch_terms),
}
