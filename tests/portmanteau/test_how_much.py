"""The removable share, the tolerance and the bias."""

import numpy as np
import pytest
from scipy.stats import ttest_1samp
from statsmodels.tsa.api import VAR, AutoReg
from support import panel, quick, series

from sk_portmanteau import CustomModel, PortmanteauTest


@pytest.mark.parametrize("phi", [0.0, 0.3, 0.6])
@pytest.mark.parametrize("test", [quick(lags=100), PortmanteauTest("ljung_box", "asymptotic")])
def test_the_share_of_an_ar1_is_its_coefficient_squared(phi, test):
    assert test.fit(series(5000, ar=[phi])).removable_share_ == pytest.approx(phi**2, abs=0.018)


def test_the_share_of_several_variables_is_a_geometric_mean():
    y = series(5000, ar=np.diag([0.8, 0.0]))
    ratio = np.linalg.det(VAR(y).fit(1).sigma_u) / np.linalg.det(y.cov())
    assert quick().fit(y).removable_share_ == pytest.approx(1 - np.sqrt(ratio), abs=0.005)


def test_the_tolerance_changes_the_verdict_and_not_the_pvalue():
    y = series(5000, ar=[0.1])
    strict = quick().fit(y)
    share = strict.removable_share_
    assert not strict.passed_
    assert not quick(tolerance=0.99 * share).fit(y).passed_
    lenient = quick(tolerance=share).fit(y).raise_if_failed()
    assert lenient.pvalue_ == strict.pvalue_
    assert "within the tolerance" in lenient.summary().splitlines()[0]


def test_a_panel_follows_the_tolerance_series_by_series():
    both = panel(slight=series(5000, ar=[0.1]), large=series(5000, ar=[0.6]))
    test = quick(tolerance=0.05).fit(both)
    assert test.by_series_["passed"].to_dict() == {"slight": True, "large": False}
    assert test.removable_share_["large"] == pytest.approx(0.36, abs=0.02)
    assert quick(tolerance=0.5).fit(both).passed_


def test_the_bias_row_is_students_t():
    y = series() + 0.15
    expected = ttest_1samp(y, 0)
    limit = PortmanteauTest(method="asymptotic", bias=True).fit(y).results_.iloc[-1]
    assert [limit["value"], limit["pvalue"]] == pytest.approx(
        [abs(expected.statistic), expected.pvalue]
    )
    flipped = PortmanteauTest(bias=True, n_replicates=4999).fit(y).results_.iloc[-1]
    assert flipped["pvalue"] == pytest.approx(expected.pvalue, abs=0.02)


def test_a_bias_alone_decides_among_many_rows_and_no_tolerance_hides_it():
    test = quick("ljung_box", lags=range(1, 30), bias=True, tolerance=0.5).fit(series() + 2)
    assert test.pvalue_ == 0.01
    assert test.summary().startswith("Rejected: the residuals have bias")


def test_a_clear_bias_is_in_the_first_lines_unasked():
    test = quick().fit(series() + 2)
    verdict, how_much, step = test.summary().splitlines()[:3]
    assert test.passed_
    assert "biased" in verdict
    assert "standard errors from zero" in how_much
    assert "bias=True" in step
    assert "biased" not in quick().fit(series()).summary()


def test_a_panel_names_its_biased_series():
    summary = quick().fit(panel(a=series(), b=series(seed=1) + 50, c=series(seed=2))).summary()
    assert "biased: for series 'b', the mean is" in summary.splitlines()[1]


def test_a_fit_that_forces_the_mean_says_so():
    assert "cannot find a bias" in quick(bias=True).fit(AutoReg(series() + 2, 1).fit()).summary()


def test_changing_variance_and_heavy_tails_are_remarked_on():
    wild = quick().fit(series(300) * np.repeat([1, 5], [240, 60])).summary()
    assert "Variance (not part of the verdict): the size of the errors changes" in wild
    assert "Tails (not part of the verdict): heavy" in wild
    calm = quick().fit(series(300)).summary()
    assert "not part of the verdict" not in calm


def test_names_with_control_characters_stay_text():
    summary = quick().fit(panel(**{"two\nlines": series(), "\x1b[31m": series(seed=1)})).summary()
    assert "two\\nlines" in summary
    assert "\x1b" not in summary


def test_a_panel_raises_a_mistake_in_the_set_up_but_goes_past_one_bad_series():
    def fit(y):
        if y[0] > 10:
            raise KeyError("mine")
        return None, y

    model = CustomModel(fit, lambda state, shocks: shocks)
    with pytest.raises(KeyError, match="mine"):
        quick().fit(panel(a=series() + 99, b=series() + 99), model=model)
    with pytest.warns(UserWarning, match="1 of 2 series could not be tested"):
        assert not quick().fit(panel(a=series(), b=series() + 99), model=model).passed_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 5}, "tolerance must be a share"),
        ({"bias": "yes"}, "bias must be True or False"),
        ({"horizon": 0}, "horizon must be an integer"),
        ({"sp": [24, 0]}, "sp must be an integer"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(series())
