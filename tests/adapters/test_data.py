"""Input as users have it."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import ARIMA, AutoReg
from support import quick, series

from sk_portmanteau import DiagnosticWarning

Y = (10 * series(120, ar=[0.2])).round()
DAYS = pd.date_range("2021-03-01", periods=120)
TRADING = pd.bdate_range("2021-01-01", periods=123).delete([10, 50, 51])
FORMS = {
    "list": Y.tolist(),
    "integers": Y.astype(int),
    "float32": Y.astype("float32"),
    "nullable": Y.astype("Int64"),
    "objects": Y.astype(object),
    "column": Y.to_numpy()[:, None],
    "missing ends": [None, *Y, np.nan, np.nan],
    "nullable ends": pd.Series([pd.NA, *Y], dtype="Float64"),
    "huge": Y * 1e150,
    "tiny": Y * 1e-150,
    "newest first": Y.set_axis(DAYS)[::-1],
    "shuffled": Y.set_axis(DAYS).sample(frac=1, random_state=0),
    "holidays": Y.set_axis(TRADING),
    "clock change, daily": Y.set_axis(DAYS.tz_localize("Europe/Paris")),
    "clock change, hourly": Y.set_axis(
        pd.date_range("2021-10-29", periods=120, freq="h", tz="Europe/Paris")
    ),
    "month ends": Y.set_axis(pd.date_range("2001", periods=120, freq="ME")),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_result(name):
    pd.testing.assert_frame_equal(quick(sp=1).fit(FORMS[name]).results_, quick().fit(Y).results_)


@pytest.mark.parametrize(
    ("index", "sp"),
    [
        (DAYS, 7),
        (TRADING, 5),
        (pd.period_range("2001", periods=120, freq="M"), 12),
        (pd.period_range("2001", periods=120, freq="Q"), 4),
        (pd.date_range("2001", periods=120, freq="QS"), 4),
        (pd.date_range("2001", periods=120, freq="h"), 24),
        (pd.date_range("1901", periods=120, freq="YS"), 1),
    ],
)
def test_the_season_comes_from_the_index(index, sp):
    assert quick().fit(Y.set_axis(index)).to_dict()["sp"] == sp


@pytest.mark.parametrize("index", [DAYS, pd.period_range("2001", periods=120, freq="M"), Y.index])
def test_a_gap_keeps_its_place_whether_it_is_nan_or_a_missing_row(index):
    y = Y.set_axis(index).mask(np.arange(120) == 40)
    marked, dropped, closed = (quick(sp=1).fit(v) for v in (y, y.dropna(), y.dropna().to_numpy()))
    pd.testing.assert_frame_equal(marked.results_, dropped.results_)
    assert marked.residuals_.index.equals(index)
    assert marked.test_statistic_ != closed.test_statistic_


def test_gaps_use_the_pairs_they_leave():
    y = Y.mask(np.arange(120) % 7 == 3)
    e, n = y - y.mean(), y.count()
    products = e * e.shift()
    r = products.sum() / (e**2).sum() * np.sqrt((n - 1) / products.count())
    assert quick("box_pierce", lags=1).fit(y).test_statistic_ == pytest.approx(n * r**2)


def test_a_models_gaps_stay_gaps():
    test = quick().fit(ARIMA(Y.mask(Y.index == 40), order=(1, 0, 0)).fit())
    assert test.residuals_.isna().tolist() == (Y.index == 40).tolist()
    assert test.passed_


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Y.mask(Y.index == 3, np.inf), "infinite value at 3"),
        ([1.0, 2.0, "x", *Y], "text 'x' at 2"),
        (np.full(50, 0.1), "constant"),
        (pd.DataFrame({"a": Y, "b": 2 * Y + 1}), "collinear"),
        (Y.set_axis(np.arange(120) // 2), "duplicates"),
        (Y[:5], "at least 6 residuals; got 5"),
        ([], "empty"),
        ([np.nan] * 20, "missing"),
        (Y + 1j, "numeric"),
        ("file.csv", "must be a series"),
    ],
)
def test_bad_data_name_their_cause(data, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(data)


def test_default_lags_shrink_and_given_ones_name_both_numbers():
    assert quick().fit(Y[:20]).results_["lag"].max() == 4
    with pytest.raises(ValueError, match=r"lag 30 .* got 20"):
        quick(lags=30).fit(Y[:20])


def test_lags_that_the_fit_uses_up_have_no_asymptotic_pvalue():
    results = AutoReg(Y, 3).fit()
    with pytest.raises(ValueError, match='method="mc"'):
        quick("ljung_box", "asymptotic", lags=3).fit(results)
    test = quick("ljung_box", "asymptotic", lags=[3, 10]).fit(results)
    assert np.isnan(test.results_["pvalue"][0])
    assert test.pvalue_ == test.results_["pvalue"][1]


def test_a_season_out_of_reach_is_flagged():
    y = series(156).set_axis(pd.date_range("2020", periods=156, freq="W"))
    with pytest.warns(DiagnosticWarning, match="seasonal lag 52 was not tested"):
        quick().fit(y)
