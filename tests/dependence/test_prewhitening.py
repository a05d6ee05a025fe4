"""The autoregressions that CrossCorrelationTest removes, against statsmodels'."""

import numpy as np
import pytest
from statsmodels.tsa.ar_model import AutoReg, ar_select_order
from support import series

from sk_portmanteau import CrossCorrelationTest


@pytest.mark.parametrize("ar", [[0.8], [0.5, -0.4], [0.3, 0.0, 0.0, 0.5]])
def test_the_order_is_the_one_that_aic_chooses(ar):
    x = series(200, ar=ar, mean=10)
    order = len(ar_select_order(x, maxlag=23, ic="aic").ar_lags)
    assert order >= len(ar)
    test = CrossCorrelationTest(method="asymptotic", prewhiten=("auto", None))
    residuals = test.fit(x, series(200, seed=1)).residuals_.iloc[:, 0].dropna()
    np.testing.assert_allclose(residuals, AutoReg(x, order).fit().resid, atol=1e-9)
