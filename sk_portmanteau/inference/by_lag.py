"""Each lag judged alone, for the plots and the advice. None of this enters the p-value."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._types import Array
from ..statistics.correlogram import Correlogram
from .pvalues import row_pvalues

NORMAL_BAND = 1.96
#: A 95% band leaves out one replicate in this many, on each side.
_ONE_IN = 40


def lag_fields(correlations: Array, replicates: Array | None, n: int) -> dict[str, Any]:
    """Return this part of a `Diagnosis`, from correlations that start at lag 0."""
    if replicates is None or not len(replicates):
        return _against_white_noise(correlations, n)
    return _against_replicates(correlations[1:], replicates[:, 1:], n)


def _against_white_noise(correlations: Array, n: int) -> dict[str, Any]:
    scores = n * Correlogram(correlations[None], n).squares[0]
    edge = np.full(correlations[1:].shape, NORMAL_BAND / np.sqrt(n))
    return {
        "correlations": correlations[1:],
        "band": np.array([-edge, edge]),
        "lag_pvalues": chdtrc(correlations.shape[-1] ** 2, scores),
        "lag_scores": scores,
    }


def _against_replicates(correlations: Array, replicates: Array, n: int) -> dict[str, Any]:
    ordered = np.sort(replicates.reshape(len(replicates), -1).T.copy())
    tail = len(replicates) // _ONE_IN
    null = np.einsum("blij,blij->bl", replicates, replicates)
    squares = (correlations**2).sum(axis=(1, 2))
    return {
        "correlations": correlations,
        "band": ordered[:, [tail, -1 - tail]].T.reshape(2, *correlations.shape),
        "lag_pvalues": row_pvalues(squares, null),
        "lag_scores": squares / (null.mean(axis=0) + 1 / n),
    }
