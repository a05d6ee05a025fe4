"""The quick ways to rank replicates, draw them and correlate them, beside the obvious ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sk_portmanteau._core.pvalues import as_extreme
from sk_portmanteau.portmanteau.innovations import _places
from sk_portmanteau.statistics.correlogram import correlogram
from sk_portmanteau.statistics.scalar_recursion import compiled_correlogram


def slowly_as_extreme(pooled, by_size):
    ranks = (pooled[None] >= pooled[:, None]).sum(axis=1)
    mildness = np.log(ranks).sum(axis=1)
    if by_size:
        centred = pooled - pooled.mean(axis=0)
        mildness = -(centred / np.maximum(np.abs(centred).mean(axis=0), 1e-300)).max(axis=1)
    keys = list(zip(ranks.min(axis=1), mildness.round(8), strict=True))
    return [key <= keys[0] for key in keys[1:]]


@given(st.integers(0, 999), st.integers(1, 70), st.sampled_from([1, 2, 5, 10**6]), st.booleans())
def test_replicates_are_ranked_as_by_comparing_all_pairs(seed, n_replicates, n_values, by_size):
    pooled = np.random.default_rng(seed).integers(n_values, size=(4, n_replicates + 1, 3)) * 1.0
    found = as_extreme(pooled[:, 0], pooled[:, 1:], ties_by_size=by_size)
    assert found.tolist() == [slowly_as_extreme(each, by_size) for each in pooled]


@pytest.mark.parametrize("n", [7, 1000, 3 * 2**20])  # with the last, some word is refused
def test_places_are_those_that_numpy_draws(n):
    expected = np.random.default_rng(0).integers(n, size=50_001)
    np.testing.assert_array_equal(_places(n, 50_001, np.random.default_rng(0)), expected)


@given(st.integers(0, 999), st.integers(1, 35), st.integers(1, 14))
def test_the_compiled_correlogram_is_numpys(seed, size, m):
    rng = np.random.default_rng(seed)
    batch, factors = 3 + rng.standard_normal((size, 30, 1)), rng.standard_normal((2, 30))
    found = compiled_correlogram(batch, m, factors)
    expected = correlogram(np.vstack([batch * row[:, None] for row in factors]), m)
    for name in ("correlations", "partials", "log_determinants"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-11)
