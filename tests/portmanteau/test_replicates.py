"""What the replicates are made of, and where the verdict turns."""

import numpy as np
from statsmodels.tsa.api import ARIMA
from support import fitted_model, quick, series

from sk_portmanteau import PortmanteauTest


def test_a_pvalue_equal_to_the_threshold_rejects():
    test = quick("ljung_box", n_replicates=19).fit(series(ar=[0.9]))
    assert test.pvalue_ == 0.05
    assert not test.passed_


def test_no_replicate_is_drawn_twice():
    test = PortmanteauTest("ljung_box").fit(series())
    assert len(np.unique(test.null_distribution_)) == 999


def test_replicates_keep_the_mean_on_which_squares_depend():
    y = series(mean=3)
    test = quick(lambda squares: squares.sum(), residual_transform="squared")
    test.set_params(innovations="permutation").fit(y)
    np.testing.assert_allclose(test.null_distribution_, y @ y)


def test_appended_points_do_not_enter_the_refit_of_a_replicate():
    y = series(120, ar=[0.6], mean=5)
    model = fitted_model(ARIMA(y[:80], order=(1, 0, 0)).fit().append(y[80:]))
    other = np.r_[series(80, 1, ar=[0.3]), series(40, 2, ar=[-0.9], mean=4)]
    expected = ARIMA(other[:80], order=(1, 0, 0)).fit().append(other[80:]).resid
    np.testing.assert_allclose(model.refit(other[None, :, None])[0, 1:, 0], expected[1:], atol=0.02)
