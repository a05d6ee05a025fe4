"""P-values from limiting laws: chi-square and gamma, weighted chi-squares, and stable."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc, gamma, gammaincc

from .._core.exceptions import UntestableError
from .._core.types import Array
from ..models.base import FittedModel
from ..statistics.portmanteau import STATISTICS
from ..statistics.stable import draw_stable, mcculloch
from .innovations import describe_stable
from .rows import Measure, Row

MAX_CORRELATIONS = 3_000
#: Degrees of freedom, moments and weights below this are zero.
_NOTHING = 1e-9
#: A derivative filter that grows past this belongs to an explosive model.
_EXPLOSIVE = 1e8
#: A direction below this share of the largest is that of a redundant parameter.
_REDUNDANT = 1e-10
# Imhof's law sums the information over far more lags than are tested, so that it needs no more
# lags than parameters: this many for one variable; for several, lags that hold this many
# correlations, but no fewer than the last.
_EXTRA_LAGS = 20_000
_EXTRA_CORRELATIONS = 6_000
_FEWEST_EXTRA_LAGS = 30

_PANELS = 24
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
#: In units of the largest weight: weights and values too small to matter.
_NEGLIGIBLE_WEIGHT = 1e-12
_NEGLIGIBLE_VALUE = 1e-10
#: So far past three times the mean, the tail is below the smallest float.
_UNDERFLOW = 5000
#: The saddle point lies between the poles at 0 and 1/2.
_BRACKET = 1e-9, 0.5 - 1e-13
#: The ray leans from the vertical towards the side on which exp(-s x) decays.
_DIRECTION = np.exp(0.4j * np.pi)
#: The integral runs over so many widths of the peak, and then so many lengths of that decay.
_PEAK_WIDTHS = 40
_DECAY_LENGTHS = 200

_DRAWS = 20_000
#: Long lags get fewer draws, to hold no more values than this.
_MOST_VALUES = 10_000_000

#: The autoregression behind a long-run covariance has at most this order, and at least so many
#: points for each coefficient of an equation.
_HIGHEST_ORDER = 5
_POINTS_A_COEFFICIENT = 10
#: A direction with less than this share of the largest variance is dropped.
_NEGLIGIBLE = 1e-10


class DescribedLaw(NamedTuple):
    """A p-value for each row, and the law that gave them, in words."""

    pvalues: Array
    text: str


@dataclass(frozen=True)
class Limits:
    """The limiting laws of one test's rows. Each method returns a p-value a row, or NaN."""

    model: FittedModel
    measure: Measure
    model_df: int
    n: int

    @property
    def k(self) -> int:
        return self.model.residuals.shape[1]

    def degrees_of_freedom(self, row: Row) -> float:
        """Return those of the row's chi-square law; NaN if it has none."""
        if row.function or STATISTICS[row.name].law != "chi2":
            return np.nan
        df = self.k**2 * (_weights(row).sum() - self._spent(row))
        return float(df) if df > _NOTHING else np.nan

    def asymptotic(self, values: Array) -> Array:
        """Take the chi-square law or, for a weighted statistic, the gamma with its moments."""

        def pvalue(row: Row, value: float) -> float:
            statistic = STATISTICS[row.name]
            if statistic.law == "chi2":
                return chdtrc(self.degrees_of_freedom(row), value)
            mean = _weights(row).sum()
            if not statistic.fixed_mean:
                mean -= self._spent(row)
            variance = 2 * (_weights(row) ** 2).sum() - 2 * self._spent(row)
            if min(mean, variance) <= _NOTHING:
                return np.nan
            return gammaincc(mean**2 / variance, value * mean / variance)

        return self._by_row(pvalue, values)

    def imhof(self, values: Array) -> Array:
        """Take the exact limit for independent errors: the fit projects some directions away."""
        extra_lags = _EXTRA_LAGS
        if self.k > 1:
            extra_lags = max(_EXTRA_CORRELATIONS // self.k**2, _FEWEST_EXTRA_LAGS)
        basis = self._fitted_directions("imhof", self.measure.m + extra_lags)
        projection = basis @ basis.T

        def pvalue(row: Row, value: float) -> float:
            covariance = np.eye(len(basis)) - self._absorbed(row) * projection
            return self._weighted_tail(row, value, covariance)

        return self._by_row(pvalue, values)

    def weak_arma(self, values: Array) -> Array:
        """Estimate the covariance of the autocorrelations from the residuals themselves."""
        if self.k > 1:
            raise ValueError(
                f'method="weak_arma" needs one variable; got {self.k}. Use method="mc"'
            )
        whole = self._untrimmed()
        slopes = residual_slopes(whole, self._gradients("weak_arma", len(whole))[:, 0, 0])

        def pvalue(row: Row, value: float) -> float:
            tested = _centred(self.model, self.measure, row.transform)
            reaching = slopes[:, :0] if row.transform else slopes
            covariance = correlation_covariance(tested, whole, reaching, row.span.m, self.n)
            return self._weighted_tail(row, value, covariance)

        return self._by_row(pvalue, values)

    def stable(self, values: Array, seed: int) -> DescribedLaw:
        """Simulate the limit of Lin and McLeod (2008), for errors of infinite variance."""
        if self.k > 1 or any(row.transform for row in self.measure.rows):
            raise ValueError('the stable limit covers one untransformed variable; use method="mc"')
        residuals = self.model.residuals[:, 0]
        law = mcculloch(residuals[~np.isnan(residuals)])
        fitted = describe_stable([law])
        if law.alpha >= 2:
            text = f"chi-square or gamma, as the tails are light ({fitted})"
            return DescribedLaw(self.asymptotic(values), text)
        draws = draw_correlations(law.alpha, self.measure.m, self.n, seed)

        def pvalue(row: Row, value: float) -> float:
            lag = row.span.m
            basis = self._fitted_directions("asymptotic", lag)
            if lag <= self.model_df:
                return np.nan
            after_fit = draws[:, :lag] - draws[:, :lag] @ basis @ basis.T
            return (1 + (after_fit**2 @ _weights(row) >= value).sum()) / (len(draws) + 1)

        text = f"the stable limit, from {len(draws):,} draws ({fitted})"
        return DescribedLaw(self._by_row(pvalue, values), text)

    def _by_row(self, pvalue: Callable[[Row, float], float], values: Array) -> Array:
        return np.array([pvalue(*pair) for pair in zip(self.measure.rows, values, strict=True)])

    def _untrimmed(self) -> Array:
        return _centred(self.model, replace(self.measure, trim=(0.0, 0.0)), None)

    def _absorbed(self, row: Row) -> float:
        """Return how much of the fit's pull on the autocorrelations reaches this row.

        None of it reaches squares. Trimming lets through the fourth power of the correlation of
        trimmed with whole residuals: exact for Gaussian errors, and zero for infinite variance.
        """
        if row.transform:
            return 0.0
        if not any(self.measure.trim):
            return 1.0
        cut = _centred(self.model, self.measure, None)
        whole = self._untrimmed()
        overlap = (cut * whole).sum(axis=0) ** 2 / ((cut**2).sum(axis=0) * (whole**2).sum(axis=0))
        return float(np.mean(overlap**2))

    def _spent(self, row: Row) -> float:
        """Return the lags' worth of freedom that the fit takes from this row."""
        fitted: float = self.model_df
        if row.name == "seasonal":
            # Seasonal parameters belong to the shortest season; a week on top of it keeps all.
            seasons = [other.span.sp for other in self.measure.rows if other.name == "seasonal"]
            if row.far or row.span.sp > min(seasons):
                return 0.0
            fitted = min(self.model.seasonal_df, self.model_df)
        elif self.model.exact_df is not None and self.model_df == self.model.model_df:
            fitted = self.model.exact_df
        return self._absorbed(row) * fitted

    def _gradients(self, method: str, length: int) -> Array:
        """Return the model's derivative filters; none if no row depends on the fit."""
        n_correlations = self.measure.m * self.k**2
        if n_correlations > MAX_CORRELATIONS:
            raise ValueError(
                f'method="{method}" is limited to {MAX_CORRELATIONS:,} correlations (lags times '
                f'variables squared); got {n_correlations:,}. Use method="mc"'
            )
        if self.model.arch_terms is None and all(row.transform for row in self.measure.rows):
            return np.zeros((length, self.k, self.k, 0))
        with np.errstate(all="ignore"):
            filters = self.model.gradients(length)
        if filters is None or (self.model_df and not filters.shape[-1]):
            raise ValueError(
                f'method="{method}" needs white noise or a fitted ARMA, VARMA or ARFIMA model '
                'without lagged effects of regressors; use method="mc"'
            )
        if not np.abs(filters).max(initial=0) < _EXPLOSIVE:
            raise UntestableError(
                f'method="{method}" needs a stationary, invertible model; use method="mc"'
            )
        return filters

    def _fitted_directions(self, method: str, length: int) -> Array:
        """Return the first m lags of an orthonormal basis of the derivative filters."""
        filters = self._gradients(method, length)
        filters = filters.reshape(length * self.k**2, filters.shape[-1])
        basis, sizes, _ = np.linalg.svd(filters, full_matrices=False)
        return basis[: self.measure.m * self.k**2, sizes > _REDUNDANT * sizes.max(initial=0)]

    def _weighted_tail(self, row: Row, value: float, covariance: Array) -> float:
        """Return the row's p-value if its correlations are Gaussian with this covariance."""
        roots = np.sqrt(np.repeat(_weights(row), self.k**2))
        size = len(roots)
        eigenvalues = np.linalg.eigvalsh(roots[:, None] * covariance[:size, :size] * roots)
        if not eigenvalues[-1] > _NOTHING:
            return np.nan
        return tail_probability(value, eigenvalues)


def _weights(row: Row) -> Array:
    return STATISTICS[row.name].weights(row.span)


def _centred(model: FittedModel, measure: Measure, transform: str | None) -> Array:
    """Return the tested series, demeaned, with zeros at gaps."""
    series = measure.prepared(model.residuals[None], transform)[0]
    return np.nan_to_num(series - np.nanmean(series, axis=0))


# Weighted sums of chi-square variables


def tail_probability(x: float, weights: Array) -> float:
    """Return P(sum(weights * chi2_1) > x) for weights that are not negative.

    This is Imhof's (1961) inversion of the characteristic function, moved onto a ray through
    the saddle point, where the integrand decays without oscillating and far tails stay accurate.
    """
    from scipy.optimize import brentq

    largest = weights.max()
    x = x / largest
    weights = weights[weights > _NEGLIGIBLE_WEIGHT * largest] / largest
    if x < _NEGLIGIBLE_VALUE:
        return 1.0
    if x > 3 * weights.sum() + _UNDERFLOW:
        return 0.0

    def tilted(s: float) -> Array:
        return weights / (1 - 2 * weights * s)

    saddle = brentq(lambda s: tilted(s).sum() - x - 1 / s, *_BRACKET)
    width = (2 * (tilted(saddle) ** 2).sum() + saddle**-2) ** -0.5
    ray = width * _DIRECTION

    # Gauss-Legendre panels in u = log(1 + distance), as the decay can be slow.
    step = np.log1p(_PEAK_WIDTHS + _DECAY_LENGTHS / (x * width)) / _PANELS
    u = step * (np.arange(_PANELS)[:, None] + (_NODES + 1) / 2)
    s = saddle + np.expm1(u) * ray
    exponent = -0.5 * np.log(1 - 2 * weights * s[..., None]).sum(axis=-1) - s * x - np.log(s)
    area = ((np.exp(exponent + u) * ray).imag @ _WEIGHTS).sum() * step / 2
    return float(np.clip(area / np.pi, 0, 1))


# Errors of infinite variance (Davis and Resnick, 1986)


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


# Errors that are uncorrelated but not independent


def residual_slopes(errors: Array, filters: Array) -> Array:
    """Return the derivative of each residual by each parameter, given their filters."""
    from scipy.signal import fftconvolve

    n = len(errors)
    slopes = np.zeros((n, filters.shape[1]))
    if slopes.size:
        slopes[1:] = fftconvolve(errors, filters, axes=0)[: n - 1]
    return slopes


def correlation_covariance(
    tested: Array, whole: Array, slopes: Array, m: int, n_observed: int
) -> Array:
    """Return that of sqrt(n) times the autocorrelations of ``tested`` at lags 1..m.

    It is the long-run covariance of the lagged products, less what the fit takes from them (Francq,
    Roy and Zakoïan, 2005). ``whole`` is the untrimmed residuals.
    Both are centred columns, with zeros at gaps.
    """
    padded = np.r_[np.zeros(m), tested[:-1, 0]]
    past = sliding_window_view(padded, m)[:, ::-1]
    products = tested * past
    if slopes.size:
        kept = np.vdot(tested, whole) / np.vdot(whole, whole)  # below one if trimmed
        products = products - kept * whole * (slopes @ np.linalg.lstsq(slopes, past)[0])
    variance = np.vdot(tested, tested) / n_observed
    return len(whole) / n_observed / variance**2 * _long_run_covariance(products)


def _long_run_covariance(terms: Array) -> Array:
    """Estimate the spectrum at zero from an autoregression of Hannan and Quinn's order."""
    terms = terms - terms.mean(axis=0)
    n = len(terms)
    variances, axes = np.linalg.eigh(terms.T @ terms / n)
    kept = variances > _NEGLIGIBLE * variances[-1]
    root = axes[:, kept] * np.sqrt(variances[kept])
    white = terms @ (root / variances[kept])
    m = white.shape[1]

    spectrum = np.eye(m)  # that of order 0, whose criterion is 0
    lowest = 0.0
    highest_order = min(_HIGHEST_ORDER, n // (_POINTS_A_COEFFICIENT * max(m, 1)))
    for order in range(1, highest_order + 1):
        padded = np.vstack([np.zeros((order, m)), white])
        past = np.hstack([padded[order - lag : -lag] for lag in range(1, order + 1)])
        ar = np.linalg.lstsq(past.T @ past, past.T @ white)[0]
        errors = white - past @ ar
        covariance = errors.T @ errors / n
        criterion = np.linalg.slogdet(covariance)[1] + 2 * order * m * m * np.log(np.log(n)) / n
        if criterion < lowest:
            gain = np.linalg.pinv(np.eye(m) - ar.reshape(order, m, m).sum(axis=0))
            spectrum = gain.T @ covariance @ gain
            lowest = criterion
    return root @ spectrum @ root.T
