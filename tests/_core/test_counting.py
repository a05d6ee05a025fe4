"""How replicates and rows become one p-value, checked exactly."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import false_discovery_control
from statsmodels.datasets import macrodata
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import VAR
from support import quick, series

from sk_portmanteau import CustomModel, DiagnosticWarning, PortmanteauTest


def fit_ar(y):
    phi = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    return phi, y[1:] - phi * y[:-1]


def simulate_ar(phi, shocks):
    return lfilter([1], [1, -phi], shocks)


def model_that_fails_at_first(n_failures):
    """An AR(1) whose first refits fail. Call 0 is the fit to the data."""
    calls = itertools.count()

    def fit(y):
        if 0 < next(calls) <= n_failures:
            raise ArithmeticError("no convergence")
        return fit_ar(y)

    return CustomModel(fit, simulate_ar)


def test_limiting_rows_are_combined_by_bonferroni():
    y = series(ar=[0.25])
    smallest = acorr_ljungbox(y, lags=[2, 5, 9])["lb_pvalue"].min()
    test = PortmanteauTest("ljung_box", "asymptotic", lags=[2, 5, 9]).fit(y)
    assert 3 * smallest < 1
    assert test.pvalue_ == pytest.approx(3 * smallest, rel=1e-9)


def test_a_row_without_degrees_of_freedom_does_not_count_in_bonferroni():
    y = series(ar=[0.25])
    smallest = acorr_ljungbox(y, lags=[5, 9], model_df=2)["lb_pvalue"].min()
    test = PortmanteauTest("ljung_box", "asymptotic", lags=[2, 5, 9], model_df=2).fit(y)
    assert test.pvalue_ == pytest.approx(2 * smallest, rel=1e-9)


def test_an_early_stop_reports_besag_and_cliffords_pvalue():
    y = series(ar=[0.5])
    model = CustomModel(fit_ar, simulate_ar)
    full = PortmanteauTest("ljung_box", n_replicates=399, refit="library").fit(y, model=model)
    stopped = PortmanteauTest("ljung_box", n_replicates=399).fit(y, model=model)
    # With 21 replicates as extreme as the data, 399 can no longer give p <= 0.05.
    needed = np.flatnonzero(full.null_distribution_[:, 0] >= full.test_statistic_)[20] + 1
    assert 21 < needed <= len(stopped.null_distribution_) < 399
    assert stopped.pvalue_ == 21 / needed


def test_there_is_no_pvalue_when_most_refits_fail():
    test = quick("ljung_box", refit="library")
    with pytest.raises(ValueError, match=r"50 of 99 replicates failed.*no convergence"):
        test.fit(series(ar=[0.5]), model=model_that_fails_at_first(50))


def test_a_minority_of_failed_refits_is_left_out_of_the_count():
    test = quick("ljung_box", refit="library")
    with pytest.warns(DiagnosticWarning, match="49 of 99 replicates failed"):
        test.fit(series(ar=[0.5]), model=model_that_fails_at_first(49))
    assert test.pvalue_ == (1 + (test.null_distribution_ >= test.test_statistic_).sum()) / 51


@pytest.mark.parametrize("offset", [0, 40], ids=["at zero", "above zero"])
@pytest.mark.parametrize("lags", [3, [3, 4]], ids=["one row", "two equal rows"])
def test_replicates_that_tie_with_the_data_count_against_rejection(offset, lags):
    def opening_signs(residuals):
        return offset - 1 + int(residuals[0] > 0) + int(residuals[1] > 0)

    y = series()
    y[:2] = [2, -2]
    test = quick(opening_signs, lags=lags).fit(y)
    null = test.null_distribution_[:, 0]
    assert (null == offset).sum() > 30
    expected = (1 + (null >= offset).sum()) / 100
    assert test.pvalue_ == expected
    assert (test.results_["pvalue"] == expected).all()


@pytest.mark.parametrize("lags", [3, [3, 4]], ids=["one row", "two equal rows"])
def test_statistics_that_differ_by_rounding_alone_are_ties(lags):
    def energy(residuals):
        return residuals @ residuals

    test = quick(energy, lags=lags, innovations="permutation").fit(series(1000))
    assert len(np.unique(test.null_distribution_)) > 1
    assert test.pvalue_ == 1


def test_more_statistics_that_agree_do_not_undo_a_rejection():
    growth = np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]).diff()
    results = VAR(100 * growth.dropna().to_numpy()).fit(2)
    names = ["box_pierce", "ljung_box", "hosking", "li_mcleod", "gvtest"]
    test = PortmanteauTest(names, "asymptotic", lags=[5, 10, 15]).fit(results)
    each = 3 * test.results_.groupby("statistic")["pvalue"].min()
    assert test.pvalue_ == pytest.approx(false_discovery_control(each).min())
    assert not test.passed_
    narrow = test.set_params(p_threshold=0.99 * test.pvalue_).fit(results)
    assert narrow.passed_
    assert "of 15 statistics in the table would reject alone" in narrow.summary().splitlines()[0]
