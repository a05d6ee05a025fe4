"""P-values from limiting laws: chi-square and gamma, weighted chi-squares, and stable."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, gammaincc

from ..._exceptions import UntestableError
from ..._types import Array
from ...models.base import FittedModel
from ...statistics.portmanteau import STATISTICS
from ..measure import Measure
from ..resampling.innovations import describe_stable
from ..rows import Row
from ..stable import draw_stable, mcculloch
from .quadratic_forms import tail_probability

MAX_CORRELATIONS = 3_000
_STABLE_DRAWS = 20_000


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

    def _series(self, transform: str | None, trim: bool = True) -> Array:
        """Return the tested series, demeaned, with zeros at gaps."""
        measure = self.measure
        if not trim:
            measure = Measure(measure.rows, measure.unit, measure.observed, (0.0, 0.0))
        series = measure.prepared(self.model.residuals[None], transform)[0]
        return np.nan_to_num(series - np.nanmean(series, axis=0))

    def _absorbed(self, row: Row) -> float:
        """Return how much of the fit's pull on the autocorrelations reaches this row.

        None of it reaches squares. Trimming lets through the fourth power of the correlation of
        trimmed with whole residuals: exact for Gaussian errors, and zero for infinite variance.
        """
        if row.transform or not any(self.measure.trim):
            return 0.0 if row.transform else 1.0
        cut, whole = self._series(None), self._series(None, trim=False)
        overlap = (cut * whole).sum(axis=0) ** 2 / ((cut**2).sum(axis=0) * (whole**2).sum(axis=0))
        return float(np.mean(overlap**2))

    def _spent(self, row: Row) -> float:
        seasonal = min(self.model.seasonal_df, self.model_df)
        return self._absorbed(row) * (seasonal if row.name == "seasonal" else self.model_df)

    def degrees_of_freedom(self, row: Row) -> float:
        """Return those of the row's chi-square law; NaN if it has none."""
        if row.function or STATISTICS[row.name].law != "chi2":
            return np.nan
        df = self.k**2 * (STATISTICS[row.name].weights(row.span).sum() - self._spent(row))
        return float(df) if df > 1e-9 else np.nan

    def asymptotic(self, values: Array) -> Array:
        pvalues = []
        for row, value in zip(self.measure.rows, values, strict=True):
            statistic, spent = STATISTICS[row.name], self._spent(row)
            weights = statistic.weights(row.span)
            mean = weights.sum() - (0 if statistic.fixed_mean else spent)
            variance = 2 * (weights**2).sum() - 2 * spent
            if statistic.law == "chi2":
                pvalues.append(chdtrc(self.degrees_of_freedom(row), value))
            elif min(mean, variance) > 1e-9:
                pvalues.append(gammaincc(mean**2 / variance, value * mean / variance))
            else:
                pvalues.append(np.nan)
        return np.array(pvalues)

    def _gradients(self, method: str, length: int) -> Array:
        """Return the model's derivative filters; none if no row depends on the fit."""
        if self.measure.m * self.k**2 > MAX_CORRELATIONS:
            raise ValueError(
                f'method="{method}" is limited to {MAX_CORRELATIONS:,} correlations (lags times '
                f'variables squared); got {self.measure.m * self.k**2:,}. Use method="mc"'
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
        if not np.abs(filters).max(initial=0) < 1e8:
            raise UntestableError(
                f'method="{method}" needs a stationary, invertible model; use method="mc"'
            )
        return filters

    def _fitted_directions(self, method: str, length: int) -> Array:
        """Return the first m lags of an orthonormal basis of the derivative filters."""
        filters = self._gradients(method, length)
        filters = filters.reshape(length * self.k**2, filters.shape[-1])
        basis, sizes, _ = np.linalg.svd(filters, full_matrices=False)
        return basis[: self.measure.m * self.k**2, sizes > 1e-10 * sizes.max(initial=0)]

    def _weighted(self, row: Row, value: float, covariance: Array) -> float:
        roots = np.sqrt(np.repeat(STATISTICS[row.name].weights(row.span), self.k**2))
        weights = np.linalg.eigvalsh(
            roots[:, None] * covariance[: len(roots), : len(roots)] * roots
        )
        return tail_probability(value, weights) if weights[-1] > 1e-9 else np.nan

    def imhof(self, values: Array) -> Array:
        # Summing the information over far more lags than are tested removes the need for m > d.
        length = self.measure.m + (20_000 if self.k == 1 else max(6_000 // self.k**2, 30))
        basis = self._fitted_directions("imhof", length)
        identity, projection = np.eye(len(basis)), basis @ basis.T
        return np.array(
            [
                self._weighted(row, value, identity - self._absorbed(row) * projection)
                for row, value in zip(self.measure.rows, values, strict=True)
            ]
        )

    def weak_arma(self, values: Array) -> Array:
        from scipy.signal import fftconvolve

        if self.k > 1:
            raise ValueError(
                f'method="weak_arma" needs one variable; got {self.k}. Use method="mc"'
            )
        whole = self._series(None, trim=False)
        n = len(whole)
        filters = self._gradients("weak_arma", n)[:, 0, 0]
        slopes = np.zeros((n, filters.shape[1]))
        if slopes.size:
            slopes[1:] = fftconvolve(whole, filters, axes=0)[: n - 1]
        pvalues = []
        for row, value in zip(self.measure.rows, values, strict=True):
            errors, m = self._series(row.transform), row.span.m
            padded = np.r_[np.zeros(m), errors[:-1, 0]]
            past = np.lib.stride_tricks.sliding_window_view(padded, m)[:, ::-1]
            terms = errors * past
            if slopes.size and not row.transform:
                kept = np.vdot(errors, whole) / np.vdot(whole, whole)  # below one if trimmed
                terms = terms - kept * whole * (slopes @ np.linalg.lstsq(slopes, past)[0])
            scale = n / self.n * (self.n / np.vdot(errors, errors)) ** 2
            pvalues.append(self._weighted(row, value, scale * _long_run_covariance(terms)))
        return np.array(pvalues)

    def stable(self, values: Array, seed: int) -> tuple[Array, str]:
        """Simulate the limit of Lin and McLeod (2008); also describe it."""
        from scipy.special import gamma

        if self.k > 1 or any(row.transform for row in self.measure.rows):
            raise ValueError('the stable limit covers one untransformed variable; use method="mc"')
        residuals = self.model.residuals[:, 0]
        law = mcculloch(residuals[~np.isnan(residuals)])
        alpha, fitted = law.alpha, describe_stable([law])
        if alpha >= 2:
            return self.asymptotic(
                values
            ), f"chi-square or gamma, as the tails are light ({fitted})"

        def tail_constant(a: float) -> float:
            return 2 / np.pi * gamma(a) * np.sin(np.pi * a / 2)

        rng, m = np.random.default_rng(seed), self.measure.m
        draws = min(_STABLE_DRAWS, 10_000_000 // m)
        positive = draw_stable(rng, alpha / 2, 1.0, (draws, 1)) + np.tan(np.pi * alpha / 4)
        ratios = draw_stable(rng, alpha, 0.0, (draws, m)) / positive
        ratios *= (tail_constant(alpha / 2) ** 2 / tail_constant(alpha)) ** (1 / alpha)
        rate = (self.n / np.log(self.n)) ** (2 / alpha) / self.n
        pvalues = []
        for row, value in zip(self.measure.rows, values, strict=True):
            lag = row.span.m
            basis = self._fitted_directions("asymptotic", lag)
            left = ratios[:, :lag] - ratios[:, :lag] @ basis @ basis.T
            limit = left**2 @ STATISTICS[row.name].weights(row.span)
            usable = lag > self.model_df
            pvalues.append((1 + (limit >= rate * value).sum()) / (draws + 1) if usable else np.nan)
        return np.array(pvalues), f"the stable limit, from {draws:,} draws ({fitted})"


def _long_run_covariance(terms: Array) -> Array:
    """Estimate the spectrum at zero from an autoregression of Hannan and Quinn's order, up to 5."""
    terms = terms - terms.mean(axis=0)
    n, m = terms.shape
    sizes, axes = np.linalg.eigh(terms.T @ terms / n)
    kept = sizes > 1e-10 * sizes[-1]
    root = axes[:, kept] * np.sqrt(sizes[kept])
    white, m = terms @ (root / sizes[kept]), int(kept.sum())
    best, lowest = np.eye(m), 0.0
    for order in range(1, min(5, n // (10 * max(m, 1))) + 1):
        padded = np.vstack([np.zeros((order, m)), white])
        past = np.hstack([padded[order - lag : -lag] for lag in range(1, order + 1)])
        ar = np.linalg.lstsq(past.T @ past, past.T @ white)[0]
        errors = white - past @ ar
        covariance = errors.T @ errors / n
        criterion = np.linalg.slogdet(covariance)[1] + 2 * order * m * m * np.log(np.log(n)) / n
        if criterion < lowest:
            gain = np.linalg.pinv(np.eye(m) - ar.reshape(order, m, m).sum(axis=0))
            best, lowest = gain.T @ covariance @ gain, criterion
    return root @ best @ root.T
