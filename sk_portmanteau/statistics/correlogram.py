"""Autocorrelations of a batch of series, and what every statistic needs from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.types import Array

#: Rescaling for gaps can push the correlations of a near-deterministic series past one.
LARGEST_CORRELATION = 1 - 1e-12
LEAST_VARIANCE = 1e-300
#: Past this many variables, matrix products beat the compiled loop.
_FEW_VARIABLES = 7
#: Series are correlated in groups of about this many values, which stay in the processor's cache.
_CACHED_CELLS = 2**16


@dataclass(frozen=True)
class _BlockTerms:
    squares: Array
    steps: Array


@dataclass(frozen=True)
class Correlogram:
    """Correlations at lags 0..m of a batch.

    ``correlations[b, l, i, j]`` pairs variable i at time t with variable j at time t - l.
    ``n`` counts the observed time points.
    """

    correlations: Array
    n: int

    @property
    def k(self) -> int:
        return self.correlations.shape[-1]

    def tapered(self, weights: Array) -> "Correlogram":
        """Multiply the correlations at each lag 0..m by a weight."""
        return replace(self, correlations=self.correlations * weights[:, None, None])

    @cached_property
    def squares(self) -> Array:
        """Sum of the squared whitened correlations at lags 1..m, a row a series."""
        if self.k == 1:
            return self.correlations[:, 1:, 0, 0] ** 2
        return self._block_terms.squares

    @cached_property
    def partials(self) -> Array:
        """Partial autocorrelations of one variable at lags 1..m, by Durbin-Levinson."""
        r = np.ascontiguousarray(self.correlations[:, 1:, 0, 0].T)
        partials = np.empty_like(r)
        ar = np.empty_like(r)
        variance = np.ones(r.shape[1])
        for lag in range(len(r)):
            explained = np.einsum("lb,lb->b", ar[:lag], r[:lag][::-1])
            partial = (r[lag] - explained) / variance
            partial = np.minimum(np.maximum(partial, -LARGEST_CORRELATION), LARGEST_CORRELATION)
            ar[:lag] -= partial * ar[:lag][::-1]
            partials[lag] = ar[lag] = partial
            variance = np.maximum(variance * (1 - partial**2), LEAST_VARIANCE)
        return partials.T

    @cached_property
    def log_determinants(self) -> Array:
        """Log determinant of the block Toeplitz matrix of lags 0..l, for l = 1..m."""
        steps = np.log1p(-(self.partials**2)) if self.k == 1 else self._block_terms.steps
        return steps.cumsum(axis=1).cumsum(axis=1)

    @cached_property
    def _block_terms(self) -> _BlockTerms:
        from .block_recursion import block_terms

        size, n_lags = self.correlations.shape[:2]
        squares, steps = np.empty((2, size, n_lags - 1))
        block_terms(self.correlations.reshape(size, n_lags * self.k**2), self.k, squares, steps)
        return _BlockTerms(squares, steps)


def lagged_products(padded: Array, n: int) -> Array:
    """Sum x[i, t + l] x[j, t] over t, for series of n points followed by m zeros.

    Maps shape (batch, k, n + m) to (batch, m + 1, k, k).
    """
    if 1 < padded.shape[1] <= _FEW_VARIABLES:
        from .block_recursion import block_products

        return block_products(padded, n)
    windows = sliding_window_view(padded, n, axis=-1).transpose(0, 2, 1, 3)
    if padded.shape[1] > 1:  # matrix products win once the matrices are big enough
        return windows @ padded[:, None, :, :n].swapaxes(-1, -2)
    return np.vecdot(windows[:, :, :, None], padded[:, None, None, :, :n])


def pair_counts(observed: Array, m: int) -> Array:
    """Count the pairs of observed points at each lag 0..m."""
    padded = np.concatenate([observed, np.zeros(m)])
    return lagged_products(padded[None, None], len(observed)).ravel()


def _centre(series: Array, observed: Array | None, out: Array) -> None:
    """Subtract the mean along the last axis, and leave zeros at gaps."""
    series = np.ascontiguousarray(series)
    if observed is None:
        np.subtract(series, series.mean(axis=-1, keepdims=True), out=out)
    else:
        mean = np.ascontiguousarray(series[..., observed]).mean(axis=-1, keepdims=True)
        out[...] = np.where(observed, series - mean, 0.0)


def correlogram(batch: Array, m: int, observed: Array | None = None) -> Correlogram:
    """Correlate each series of a batch with itself at lags 0..m.

    ``observed`` marks the time points that are not gaps. Each lag then uses the pairs it has,
    rescaled to the variance it would have in an unbroken series of as many points.
    """
    size, n, k = batch.shape
    at_once = max(_CACHED_CELLS // (n * k), 1)
    products = np.empty((size, m + 1, k, k))
    padded = np.zeros((min(size, at_once), k, n + m))
    for low in range(0, size, at_once):
        series = batch[low : low + at_once].transpose(0, 2, 1)
        group = padded[: len(series)]
        _centre(series, observed, group[..., :n])
        products[low : low + at_once] = lagged_products(group, n)
    if observed is not None:
        n = int(observed.sum())
        pairs = np.maximum(pair_counts(observed, m), 1)
        products *= np.sqrt((n - np.arange(m + 1)) / pairs)[:, None, None]
    with np.errstate(all="ignore"):
        inverse = np.einsum("bii->bi", products[:, 0]) ** -0.5
        products *= (inverse[:, :, None] * inverse[:, None, :])[:, None]
    return Correlogram(products, n)


def at_lags(batch: Array, lags: list[int], observed: Array | None) -> Correlogram:
    """Return the correlations at lag 0 and then at each of ``lags``, as `correlogram` gives them.

    Of the result's properties only ``squares`` has a meaning.
    """
    length = batch.shape[1]
    if observed is None:
        observed = np.ones(length, bool)
        centred = batch - batch.mean(axis=1, keepdims=True)
    else:
        mean = batch[:, observed].mean(axis=1, keepdims=True)
        centred = np.where(observed[:, None], batch - mean, 0.0)
    n = int(observed.sum())
    products = []
    for lag in [0, *lags]:
        pairs = max(int((observed[lag:] & observed[: length - lag]).sum()), 1)
        sums = centred[:, lag:].swapaxes(1, 2) @ centred[:, : length - lag]
        products.append(sums * np.sqrt((n - lag) / pairs))
    inverse = np.einsum("bii->bi", products[0]) ** -0.5
    scale = inverse[:, :, None] * inverse[:, None, :]
    return Correlogram(np.stack(products, axis=1) * scale[:, None], n)
