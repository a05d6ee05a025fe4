"""Gaps, tails and the choice of null in the test of two series."""

import numpy as np
import pytest
from scipy.stats import norm
from support import series

from sk_portmanteau import CrossCorrelationTest


def test_each_lag_is_rescaled_for_the_pairs_that_gaps_leave():
    x = series(100).mask(lambda values: values.index % 4 == 1)
    y = series(100, 1).where(x.notna())
    test = CrossCorrelationTest(method="asymptotic", lags=2, prewhiten=None).fit(x, y)
    for lag in (1, 2):
        products = ((x - x.mean()) * (y - y.mean()).shift(-lag)).dropna()
        plain = products.sum() / (75 * x.std(ddof=0) * y.std(ddof=0))
        expected = plain * np.sqrt((75 - lag) / len(products))
        assert test.cross_correlations_[lag] == pytest.approx(expected)


@pytest.mark.parametrize("statistic", ["hong", "hong_adjusted"])
def test_hongs_statistics_reject_in_the_upper_tail(statistic):
    test = CrossCorrelationTest(statistic, "asymptotic").fit(series(), series(seed=1))
    assert test.pvalue_ == pytest.approx(norm.sf(test.test_statistic_))


@pytest.mark.parametrize("order", [1, -1])
def test_signs_are_flipped_in_the_series_that_is_already_white(order):
    pair = [series().rename("white"), series(seed=1, ar=[0.9]).rename("smooth")]
    test = CrossCorrelationTest(prewhiten=None, n_replicates=19).fit(*pair[::order])
    assert "for white alone" in test.summary()
