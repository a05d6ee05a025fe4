"""Correlations at one long lag, without the cost of all the lags before it."""

import numpy as np

from .._types import Array
from .correlogram import Correlogram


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
