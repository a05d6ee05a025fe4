"""How many degrees of freedom a fit takes from each row."""

import numpy as np
import pytest
from statsmodels.tsa.api import ARIMA, AutoReg
from support import series

from sk_portmanteau import PortmanteauTest


def degrees_of_freedom(results, statistic, **options):
    test = PortmanteauTest(statistic, "asymptotic", lags=12, **options)
    return test.fit(results).results_["df"].tolist()


def test_the_seasonal_row_pays_for_seasonal_parameters_alone():
    results = ARIMA(series(80), None, (1, 0, 0), (1, 0, 0, 4)).fit()
    assert degrees_of_freedom(results, ["ljung_box", "seasonal"]) == [12 - 2, 3 - 1]


def test_a_fit_of_the_mean_takes_nothing_from_the_squares():
    results = AutoReg(series(), 2).fit()
    assert degrees_of_freedom(results, "ljung_box", residual_transform="squared") == [12]


def test_trimming_weakens_the_fits_pull_by_the_fourth_power_of_a_correlation():
    results = AutoReg(series(102) ** 3, 2).fit()
    whole = results.resid
    cut = (whole - whole.median()).where(whole.rank().between(6, 95), 0)
    expected = 12 - 2 * np.corrcoef(cut, whole)[0, 1] ** 4
    assert degrees_of_freedom(results, "ljung_box", trim=0.05) == [pytest.approx(expected)]


def test_a_second_season_pays_for_no_parameter():
    results = ARIMA(series(120), None, (0, 0, 0), (1, 0, 0, 4)).fit()
    table = PortmanteauTest(method="asymptotic", sp=[4, 28]).fit(results).results_
    assert table.set_index(["statistic", "lag"]).loc[("seasonal", 28), "df"] == 1
