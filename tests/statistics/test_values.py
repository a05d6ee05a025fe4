"""Statistics against R's, against slow and obvious code, and their invariants."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kendalltau, rankdata
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf
from support import ROOT, quick, series

from sk_portmanteau import PortmanteauTest
from sk_portmanteau.statistics.kendall import neighbour_taus
from sk_portmanteau.statistics.lag_windows import WINDOWS

REFERENCE = pd.read_csv(ROOT / "tests" / "data" / "statistics.csv")


@cache
def data(name):
    from arch.data import sp500
    from statsmodels.datasets import macrodata, nile

    if name == "sp500":
        return np.log(sp500.load()["Adj Close"]).diff().dropna().loc["1999":"2006"]
    if name == "nile":
        return nile.load().data["volume"]
    return np.log(macrodata.load().data[["realgdp", "realcons", "realinv"]]).diff().dropna()


@pytest.mark.parametrize(
    "key", REFERENCE.groupby(["data", "transform", "model_df"]).groups, ids=str
)
def test_reference_values(key):
    name, transform, model_df = key
    wild = transform.startswith("parzen")
    options = {"method": "wild_mc", "bandwidth": 20} if wild else {"method": "asymptotic"}
    if transform in ("squared", "absolute"):
        options["residual_transform"] = transform
    rows = REFERENCE.groupby(["data", "transform", "model_df"]).get_group(key)
    for statistic, expected in rows.groupby("statistic"):
        test = quick(statistic, lags=list(expected["lag"]), model_df=int(model_df), **options)
        actual = test.fit(data(name)).results_
        np.testing.assert_allclose(actual["value"], expected["value"], rtol=1e-9)
        if not wild:
            np.testing.assert_allclose(actual["pvalue"], expected["pvalue"], atol=1e-8)


def value(statistic, y, **options):
    return PortmanteauTest(statistic, "asymptotic", **options).fit(y).test_statistic_


@pytest.mark.parametrize("k", [1, 2, 3, 9])
def test_gvtest_is_the_determinant_of_the_block_toeplitz_matrix(k):
    y = pd.DataFrame(series(90, ar=0.3 * np.eye(k) + 0.02)).to_numpy()
    e, m = y - y.mean(axis=0), 6
    e = e @ np.linalg.inv(np.linalg.cholesky(e.T @ e)).T
    r = [e[lag:].T @ e[: len(e) - lag] for lag in range(m + 1)]
    blocks = [[r[j - i] if j >= i else r[i - j].T for j in range(m + 1)] for i in range(m + 1)]
    logdet = np.linalg.slogdet(np.block(blocks))[1]
    assert value("gvtest", y, lags=m) == pytest.approx(-3 * 90 / (2 * m + 1) * logdet)
    if k == 1:
        assert value("pena_rodriguez", y, lags=m) == pytest.approx(90 * (1 - np.exp(logdet / m)))
        assert value("pena_rodriguez_log", y, lags=m) == pytest.approx(-90 / (m + 1) * logdet)


def test_seasonal_takes_the_seasonal_terms_of_ljung_box():
    y = series(100)
    terms = acorr_ljungbox(y, 13)["lb_stat"].diff()
    assert value("seasonal", y, lags=13, sp=4) == pytest.approx(terms[[4, 8, 12]].sum())


def test_trimming_zeroes_the_tails():
    y = series(100) ** 3
    cut = (y - y.median()).where(y.rank().between(6, 90), 0)
    expected = acorr_ljungbox(cut, [5])["lb_stat"].iloc[0]
    assert value("ljung_box", y, lags=5, trim=(0.05, 0.1)) == pytest.approx(expected)


def test_a_callable_statistic_gets_the_same_replicates():
    def box_pierce(residuals, lag):
        return len(residuals) * (acf(residuals, nlags=lag)[1:] ** 2).sum()

    actual = quick([box_pierce, "BoxPierce"], lags=4).fit(series()).results_
    assert actual["value"][0] == pytest.approx(actual["value"][1])
    assert actual["pvalue"][0] == actual["pvalue"][1]


def test_parzen_is_the_corrected_formula():
    np.testing.assert_allclose(
        WINDOWS["parzen"](np.array([0, 0.25, 0.5, 0.75, 1.5])), [1, 0.71875, 0.25, 0.03125, 0]
    )


@given(st.integers(0, 999), st.floats(-150, 150), st.sampled_from([-1, 1]))
def test_scale_and_sign_change_nothing(seed, power, sign):
    y = series(60, seed)
    pd.testing.assert_frame_equal(
        quick().fit(y).results_, quick().fit(sign * 10**power * y).results_
    )


@given(st.integers(0, 999), st.permutations(range(3)))
def test_column_order_changes_nothing(seed, order):
    y = series(60, seed, ar=0.1 * np.eye(3))
    pd.testing.assert_frame_equal(quick().fit(y).results_, quick().fit(y.iloc[:, order]).results_)


@given(st.integers(0, 999), st.sampled_from([3, 10, 1000]))
def test_kendalls_tau_matches_scipy_with_ties(seed, levels):
    rng = np.random.default_rng(seed)
    values, order = rng.integers(levels, size=40), rng.permutation(40)
    ours = neighbour_taus(rankdata(values, "min").astype(np.int64)[None], order[None])[0, 0]
    assert ours == pytest.approx(kendalltau(values[order][:-1], values[order][1:]).statistic)
