"""Frames of any library, long tables, and arguments that have no effect."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sktime.forecasting.auto_reg import AutoREG
from statsmodels.tsa.api import AutoReg
from support import series

from sk_portmanteau import CrossCorrelationTest, DiagnosticWarning, PoincareTest, PortmanteauTest
from sk_portmanteau.inputs import frames
from sk_portmanteau.inputs.observations import read_panel
from sk_portmanteau.inputs.tables import arrange

DAYS = pd.date_range("2021-03-01", periods=60, name="ds")
A, B = series(60).set_axis(DAYS), series(60, 1, ar=[0.8]).set_axis(DAYS)
PANEL = pd.concat({"a": A, "b": B}, names=["unique_id"]).to_frame("y")
LONG = PANEL.reset_index().sample(frac=1, random_state=0, ignore_index=True)
ALONE = {"a": A, "b": B}


def new(**options):
    return PortmanteauTest("ljung_box", "asymptotic", **options)


def pvalues(test):
    return test.by_series_["pvalue"].sort_index().tolist()


@pytest.mark.parametrize(
    ("data", "names"),
    [
        (LONG, {}),
        (pl.from_pandas(LONG), {}),
        (pl.from_pandas(LONG).lazy(), {}),
        (pa.Table.from_pandas(LONG), {}),
        (LONG.set_index("unique_id"), {}),
        (LONG.set_index("ds"), {}),
        (LONG.set_index(["ds", "unique_id"]), {}),
        (LONG.set_axis(["store", "day", "error"], axis=1).astype({"day": str}), {}),
        (LONG.assign(unique_id=(LONG.unique_id == "b") + 7), {}),
        (LONG.assign(note="x", seen=LONG.ds), {"time": "ds", "group": "unique_id", "column": "y"}),
        (LONG.assign(region="north"), {"group": ["region", "unique_id"]}),
        (PANEL, {"time": "ds", "group": "unique_id"}),
        (LONG.drop(columns="unique_id").assign(store_id=(LONG.unique_id == "b") + 7), {}),
    ],
    ids=range(13),
)
def test_a_long_table_is_a_panel(data, names):
    assert pvalues(new(**names).fit(data)) == [new().score(y) for y in ALONE.values()]


def test_the_columns_that_were_taken_are_reported():
    notes = new().fit(LONG).to_dict()["notes"]
    assert notes[:2] == ["The time is in 'ds'.", "The series are named in 'unique_id'."]


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        (LONG.assign(cutoff=LONG.ds), {}, "BacktestValidator"),
        (LONG.set_axis(["id", "a", "y"], axis=1).assign(b=LONG.ds), {}, "name one with time="),
        (LONG.drop(columns="unique_id"), {}, "group="),
        (LONG.set_axis(["a", "ds", "y"], axis=1).assign(b="x"), {}, "choose one with group="),
        (LONG, {"time": "date"}, "no column 'date'"),
        (LONG.assign(note="x"), {}, "column="),
    ],
    ids=range(6),
)
def test_an_unclear_table_says_which_name_to_give(data, names, message):
    with pytest.raises(ValueError, match=message):
        new(**names).fit(data)


def test_a_variable_called_time_stays_a_variable():
    frame = pd.DataFrame({"time": A.to_numpy(), "hour": np.arange(60) % 7, "y": B.to_numpy()})
    assert list(new().fit(frame).residuals_) == ["time", "hour", "y"]


def test_a_table_of_numbers_alone_can_be_a_panel():
    frame = pd.DataFrame({"id": np.repeat([1, 2], 60), "t": [*range(60)] * 2, "y": PANEL.y.values})
    assert pvalues(new(sp=7).fit(frame[::-1])) == pvalues(new().fit(PANEL))


def test_year_and_month_columns_are_the_time():
    months = pd.period_range("2001-01", periods=60, freq="M")
    frame = pl.DataFrame({"year": months.year, "month": months.month, "y": B.to_numpy()})
    assert new().score(frame.reverse()) == new().score(B.set_axis(months))


def test_a_bad_series_rules_out_only_itself():
    repeated = pd.concat([A, A[:1]])
    data = pd.concat({"a": A, "infinite": A.mask(A > 1, np.inf), "repeated": repeated, "b": B})
    with pytest.warns(DiagnosticWarning, match="2 of 4 series"):
        table = new().fit(data).by_series_
    assert table["pvalue"].dropna().tolist() == [new().score(A), new().score(B)]
    assert "infinite value" in table["reason"]["infinite"]
    assert "duplicates" in table["reason"]["repeated"]


def test_series_with_the_same_times_share_their_timeline():
    first, second = read_panel(arrange(LONG)).series
    assert first.index is second.index
    assert first.timeline.grid is second.timeline.grid


def test_row_numbers_in_a_panel_do_not_reorder_it():
    by_store = LONG.sort_values("ds").groupby("unique_id")["y"].apply(lambda y: y)
    assert pvalues(new(sp=7).fit(by_store)) == pvalues(new().fit(PANEL))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_update_takes_more_rows_of_a_long_table(convert):
    early = LONG.ds < DAYS[-1]
    test = new().fit(convert(LONG[early])).update(convert(LONG[~early].reset_index(drop=True)))
    assert pvalues(test) == pvalues(new().fit(PANEL))


def test_polars_is_read_without_pyarrow(monkeypatch):
    zoned = LONG.assign(ds=LONG.ds.dt.tz_localize("Asia/Tokyo"), n=pd.array([None, *range(119)]))
    frame = pl.from_pandas(zoned)
    expected = frames.as_pandas(frame)
    monkeypatch.setattr(frames, "find_spec", lambda name: None)
    pd.testing.assert_frame_equal(frames.as_pandas(frame), expected, check_dtype=False)


def test_polars_features_keep_their_names_and_follow_the_time():
    frame = pd.DataFrame({"ds": DAYS, "x": A.to_numpy(), "y": (A + B).to_numpy()})
    shuffled = pl.from_pandas(frame.sample(frac=1, random_state=0))
    model = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    expected = new(sp=7).score(frame.y, model=model.fit(frame[["x"]], frame.y), exog=frame[["x"]])
    model.fit(shuffled.select("x"), shuffled["y"])
    actual = new().score(shuffled.select("ds", "y"), model=model, exog=shuffled.select("x"))
    assert actual == pytest.approx(expected)


def test_a_forecaster_is_tested_on_the_long_table_of_its_panel():
    forecaster = AutoREG(lags=1).fit(PANEL)
    expected = pvalues(new().fit(PANEL, model=forecaster))
    assert pvalues(new().fit(pl.from_pandas(LONG), model=forecaster)) == expected


def test_two_series_meet_however_their_times_are_spelled():
    test = CrossCorrelationTest(method="asymptotic")
    text = A.set_axis(DAYS.strftime("%d %b %Y"))[::-1]
    frame = pl.from_pandas(B.reset_index(name="b")[5:])
    assert test.score(text, frame) == test.score(A.to_period(), B[5:].to_period())


RESULTS = AutoReg(B.to_numpy(), 1).fit()
OLS = sm.OLS(B, sm.add_constant(A.rename("a"))).fit()


@pytest.mark.parametrize(
    ("test", "arguments", "message"),
    [
        (new(), {"X": A, "y": B}, r"fit\(y_true - y_pred\)"),
        (new(), {"X": RESULTS, "y": B}, "second argument"),
        (new(time="ds"), {"X": RESULTS}, "time has no effect"),
        (new(kernel="bartlett"), {"X": A}, 'kernel has no effect.*use method="wild_mc"'),
        (new(bandwidth=4), {"X": A}, "bandwidth has no effect"),
        (new(n_replicates=99), {"X": A}, 'n_replicates has no effect.*use method="mc"'),
        (new(innovations="t"), {"X": A}, "innovations has no effect"),
        (new(backend="None", backend_params={"n_jobs": 2}), {"X": A}, "without a backend"),
        (PortmanteauTest(refit="library"), {"X": A}, "without a model"),
        (CrossCorrelationTest(kernel="parzen"), {"X": A, "y": B}, "kernel has no effect"),
        (CrossCorrelationTest("hong", "asymptotic", n_replicates=9), {"X": A, "y": B}, "n_repl"),
        (PoincareTest(method="asymptotic", n_replicates=9), {"X": A, "y": B}, "n_replicates"),
        (PoincareTest(method="asymptotic"), {"X": OLS, "exog": A}, "exog was not used"),
    ],
    ids=range(13),
)
def test_an_argument_without_effect_is_named(test, arguments, message):
    with pytest.warns(DiagnosticWarning, match=message):
        test.fit(**arguments)


@pytest.mark.filterwarnings("error")
def test_arguments_with_effect_raise_no_warning():
    wild = PortmanteauTest(method="wild_mc", kernel="bartlett", bandwidth=9, n_replicates=99)
    assert wild.fit(A).to_dict()["warnings"] == []
    model = LinearRegression().fit(A.to_frame(), B)
    assert new().fit(A.to_frame(), B, model=model).to_dict()["warnings"] == []
