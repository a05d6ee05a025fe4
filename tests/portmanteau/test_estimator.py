import numpy as np
import pandas as pd
import pytest
from sklearn.utils.validation import check_is_fitted
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import make_reduction
from sktime.transformations.difference import Differencer
from statsmodels.stats.multitest import multipletests
from support import panel, quick, series

from sk_portmanteau import DiagnosticWarning, InadequateModelError, PortmanteauTest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "durbin"}, "statistic must be one of"),
        ({"statistic": []}, "statistic must be"),
        ({"method": "exact"}, "method must be one of"),
        ({"lags": 0}, "lags must be an integer"),
        ({"lags": 2.5}, "lags must be an integer"),
        ({"lags": 6000}, "limited to 5,000"),
        ({"n_replicates": 10**7}, "limited to 1,000,000"),
        ({"trim": 0.5}, "trim must be"),
        ({"p_threshold": 5}, "p_threshold must be"),
        ({"kernel": "box"}, "kernel must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"backend": "cloud"}, "backend must be"),
        ({"statistic": "seasonal"}, "set sp"),
    ],
)
def test_bad_options_name_themselves(options, message):
    with pytest.raises(ValueError, match=message):
        PortmanteauTest(**options).fit(series())


def test_rs_names_are_understood():
    found = quick(["LjungBox", "MahdiMcLeod", "li-mcleod"]).fit(series()).results_
    assert found["statistic"].tolist() == ["ljung_box", "gvtest", "li_mcleod"]
    assert found.columns.tolist() == ["statistic", "lag", "value", "df", "pvalue", "pvalue_se"]


def test_score_with_data_leaves_the_test_as_it_was():
    test = quick().fit(series())
    assert test.score(series(d=1)) == 0.01
    assert test.score() == test.pvalue_ > 0.05
    check_is_fitted(test.raise_if_failed())
    with pytest.raises(InadequateModelError, match="Rejected"):
        test.fit(series(d=1)).raise_if_failed()


def test_update_tests_all_points():
    y = series()
    assert quick().fit(y[:100]).update(y[100:]).results_.equals(quick().fit(y).results_)


def test_a_transformer_goes_in_front():
    assert (Differencer() * quick()).fit(series(d=1)).get_fitted_params()["passed"]


def test_a_panel_controls_false_discoveries_and_goes_past_a_bad_series():
    y = panel(good=series(80), short=series(40, 1), bad=series(ar=[0.8]), flat=series(30) * 0)
    with pytest.warns(DiagnosticWarning, match="could not be tested"):
        test = quick().fit(y)
    table = test.by_series_
    assert table["passed"].to_dict() == {"good": True, "short": True, "bad": False, "flat": False}
    assert "constant" in table.loc["flat", "reason"]
    assert table.loc["good", "pvalue"] == quick().score(series(80))
    expected = multipletests(table["pvalue"][:3], method="fdr_bh")[1]
    np.testing.assert_allclose(table["qvalue"][:3], expected)
    assert test.pvalue_ == pytest.approx(expected.min())
    assert test.residuals_.loc["short"].tolist() == series(40, 1).tolist()


def test_one_bad_series_is_found_among_more_than_the_replicates_could_resolve():
    y = panel(**{f"s{i}": series(50, i) for i in range(40)}, bad=series(ar=[0.9]))
    assert not quick().fit(y).by_series_.loc["bad", "passed"]


def test_a_hierarchy_gets_each_series_own_model():
    y = pd.concat(
        {"north": panel(a=series(ar=[0.5]), b=series(90, ar=[0.3, -0.7]))}, names=["region"]
    )
    table = quick().fit(y, model=AutoREG(1).fit(y)).by_series_
    assert table["passed"].to_dict() == {("north", "a"): True, ("north", "b"): False}
    own = series(ar=[0.5])
    assert table["pvalue"].iloc[0] == quick().score(own, model=AutoREG(1).fit(own))


def test_a_pooled_forecaster_is_rolled_over_the_whole_panel():
    from sklearn.linear_model import LinearRegression

    y = panel(a=series(24, ar=[0.5]), b=series(24, 1, ar=[0.5]))
    forecaster = make_reduction(LinearRegression(), window_length=1, pooling="global")
    test = quick().fit(y, model=forecaster.clone().fit(y))
    past = y[y.index.get_level_values(1) < 23]
    expected = y.loc[("b", 23), "y"] - forecaster.fit(past).predict([1]).loc[("b", 23), "y"]
    assert test.residuals_.loc[("b", 23)] == pytest.approx(expected)
