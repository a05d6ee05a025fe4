"""GatedSearchCV with a search for each series or variable."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingGreedySplitter, ExpandingWindowSplitter, SingleWindowSplitter
from support import panel, quick, series

from sk_portmanteau import (
    DiagnosticWarning,
    GatedSearchCV,
    InadequateModelError,
    InadequateModelWarning,
    NoAdequateModelError,
    PortmanteauTest,
)

GOOD = {"two": series(200, ar=[0.5, -0.5], mean=20), "one": series(180, 1, ar=[0.7], mean=9)}
BAD = series(200, 2, ar=[0, 0, 0, 0.8], mean=20)
CV = ExpandingWindowSplitter([1, 2], initial_window=160, step_length=50)
LIMIT = PortmanteauTest("ljung_box", "asymptotic")
NOISE = series(120, 3, mean=10)
pytestmark = pytest.mark.filterwarnings("ignore:Setting an item of incompatible dtype")


def search(cv=CV, **options):
    options = {"test": LIMIT, "tune_by_instance": True} | options
    return GatedSearchCV(AutoREG(), cv, {"lags": [1, 2]}, **options)


def naive(**options):
    options = {"test": LIMIT, "tune_by_instance": True, "select": "simplest"} | options
    return GatedSearchCV(NaiveForecaster(), None, {"strategy": ["mean", "last"]}, **options)


@pytest.mark.filterwarnings("error")
def test_each_series_gets_what_a_search_of_its_own_gives():
    together = search(combine=2).fit(panel(**GOOD))
    forecasts = together.predict([1, 3])
    assert together.by_series_.index.tolist() == list(GOOD)
    for key, y in GOOD.items():
        alone = search(combine=2).fit(y)
        assert together.by_series_.loc[key, "params"] == alone.best_params_
        assert together.forecasters_.loc[key, "forecasters"].best_score_ == alone.best_score_
        assert together.cv_results_.loc[key, "pvalue"].tolist() == list(alone.cv_results_["pvalue"])
        assert forecasts.loc[key, "y"].to_dict() == alone.predict([1, 3]).to_dict()
    assert together.raise_if_failed().passed_


@pytest.mark.parametrize(
    ("by", "index"), [((True, False), "period"), ((False, True), "date"), ((True, True), "date")]
)
def test_layout_and_forecasts_are_sktimes(by, index):
    ranges = {"period": pd.period_range, "date": pd.date_range}
    times = ranges[index]("2020-01-01", periods=60, freq="D")
    keys = [("north", 1), ("north", 2), ("south", 1)]
    rows = pd.MultiIndex.from_tuples([(*key, t) for key in keys for t in times], names=list("rst"))
    y = pd.DataFrame(np.random.default_rng(0).normal(10, 1, (180, 2)), rows, ["u", "v"])
    shared = {
        "forecaster": NaiveForecaster("mean"),
        "cv": ExpandingWindowSplitter([1], 58, 5),
        "param_grid": {"window_length": [None]},
        "tune_by_instance": by[0],
        "tune_by_variable": by[1],
    }
    ours = GatedSearchCV(**shared, test=LIMIT.clone().set_params(p_threshold=1e-6)).fit(y)
    theirs = ForecastingGridSearchCV(**shared, backend=None).fit(y)
    assert ours.forecasters_.index.tolist() == theirs.forecasters_.index.tolist()
    assert ours.forecasters_.columns.tolist() == theirs.forecasters_.columns.tolist()
    assert len(ours.by_series_) == theirs.forecasters_.size
    for method in ("predict", "predict_interval"):
        pd.testing.assert_frame_equal(
            getattr(ours, method)([1, 2]), getattr(theirs, method)([1, 2])
        )


def test_a_series_with_no_survivor_raises_and_the_others_keep_their_results():
    searched = search()
    with pytest.raises(NoAdequateModelError, match=r"1 of 3 series.*\n  'bad': no model") as raised:
        searched.fit(panel(bad=BAD, **GOOD))
    assert raised.value.search is searched
    assert searched.by_series_["passed"].tolist() == [False, True, True]
    with pytest.warns(InadequateModelWarning, match="no model for 'bad'"):
        forecasts = searched.predict([1, 2])
    assert forecasts.loc["bad", "y"].isna().to_dict() == {200: True, 201: True}
    assert forecasts.drop("bad").equals(search().fit(panel(**GOOD)).predict([1, 2]))
    with pytest.raises(InadequateModelError, match="no adequate model for 1 of 3 series"):
        searched.raise_if_failed()


def test_awkward_series_fall_back_and_are_listed_in_one_warning():
    gappy = GOOD["two"].mask(GOOD["two"].index == 50)
    y = panel(bad=BAD, short=GOOD["one"][:90], gappy=gappy, tiny=BAD[:1], **GOOD)
    with warnings.catch_warnings(record=True, action="always") as seen:
        searched = search(if_none_pass="warn").fit(y)
    table = searched.by_series_
    assert table.index[table["passed"]].tolist() == ["short", "two", "one"]
    assert table.index[table["params"].isna()].tolist() == ["gappy", "tiny"]
    assert table.loc["bad", "reason"].startswith("fell back")
    (listed,) = (str(w.message) for w in seen if w.category is InadequateModelWarning)
    assert all(repr(key) in listed for key in ("bad", "gappy", "tiny"))
    (short,) = (str(w.message) for w in seen if w.category is DiagnosticWarning)
    assert "'short'" in short
    report = json.loads(json.dumps(searched.to_dict(), allow_nan=False))
    assert [row["series"] for row in report["by_series"]] == table.index.tolist()
    assert "<img" in searched.to_html()
    assert pickle.loads(pickle.dumps(searched)).summary() == searched.summary()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cv", [SingleWindowSplitter([1, 15]), ExpandingGreedySplitter(10, 2)])
def test_every_splitter_has_its_own_way_to_fail_on_a_short_series(cv):
    y = panel(long=NOISE, short=NOISE[:12])
    searched = naive(select="score", if_none_pass="warn").set_params(cv=cv).fit(y)
    assert searched.by_series_["score"].isna().tolist() == [False, True]
    assert "For 'short': The series is too short for cv" in searched.summary()


def test_a_splitter_that_suits_no_series_is_a_mistake():
    with pytest.raises(ValueError, match="cv cannot split"):
        search(ExpandingWindowSplitter(1, 500), if_none_pass="warn").fit(panel(**GOOD))


def test_each_series_gets_its_own_regressors():
    drivers = {"a": series(103, 4), "b": series(103, 5)}
    X = panel(**drivers).rename(columns={"y": "x"})
    y = panel(**{key: 5 * x[:100] + series(100, 6) for key, x in drivers.items()})
    past = X.index.get_level_values("time") < 100
    searched = search(None, select="simplest").fit(y, X[past])
    expected = AutoREG(**searched.by_series_.loc["b", "params"]).fit(y.loc["b"], X[past].loc["b"])
    forecasts = searched.predict([1, 2, 3], X[~past])
    np.testing.assert_allclose(forecasts.loc["b"], expected.predict([1, 2, 3], X[~past].loc["b"]))
    with pytest.raises(ValueError, match="no rows for series 'b'"):
        searched.predict([1], X[~past].drop("b"))


def test_an_update_may_skip_series_and_bring_new_ones():
    walk = NOISE.cumsum() - 10 * NOISE.index
    searched = naive().fit(panel(walk=walk[:100], noise=NOISE[:100]))
    searched.update(panel(walk=walk[100:], new=NOISE))
    forecasts = searched.predict([1])["y"].to_dict()
    expected = {
        ("walk", 120): walk[119],
        ("noise", 100): NOISE[:100].mean(),
        ("new", 120): NOISE.mean(),
    }
    assert forecasts == pytest.approx(expected)


def test_an_update_that_fails_for_one_series_reaches_the_others():
    y = GOOD["two"]
    searched = search(update_behaviour="full_refit").fit(panel(a=y[:190], b=y[:190]))
    before = searched.predict([1]).loc["a"]
    with pytest.raises((ValueError, NoAdequateModelError), match="'a'"):
        searched.update(panel(a=y[190:] * np.nan, b=y[190:]))
    assert searched.by_series_["passed"].tolist() == [False, True]
    assert searched.predict([1]).loc["a"].equals(before)
    assert searched.predict([1]).loc["b"].index == [200]
    assert searched.update(panel(a=y[190:])).passed_


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_every_backend_gives_the_same_result(backend):
    y = panel(bad=BAD, **GOOD)
    here, there = (
        search(test=quick(), if_none_pass="warn", combine=2, **where).fit(y)
        for where in ({}, {"backend": backend, "n_jobs": 2})
    )
    pd.testing.assert_frame_equal(here.by_series_, there.by_series_)
    pd.testing.assert_frame_equal(here.predict([1, 2]), there.predict([1, 2]))


@settings(max_examples=5)
@given(st.permutations(["a", "b", "c"]))
def test_the_order_of_the_series_does_not_matter(order):
    members = {"a": NOISE, "b": (NOISE - 10).cumsum(), "c": NOISE[:70]}
    table = naive().fit(panel(**{key: members[key] for key in order})).by_series_
    chosen = {key: params["strategy"] for key, params in table["params"].items()}
    assert chosen == {"a": "mean", "b": "last", "c": "mean"}


def test_it_shows_progress_by_series(capsys):
    naive(test=LIMIT.clone().set_params(progress=True)).fit(panel(a=NOISE, b=NOISE))
    shown = capsys.readouterr().err
    assert "series" in shown
    assert "candidates" not in shown


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_long_table_gives_what_its_panel_gives(library):
    days = pd.date_range("2024-01-01", periods=103, name="ds")
    drivers = {"a": series(103, 4).set_axis(days), "b": series(103, 5).set_axis(days)}
    X = pd.concat(drivers, names=["unique_id"]).to_frame("x")
    past = X.index.get_level_values("ds") < days[100]
    y = (5 * X["x"][past] + series(200, 6).to_numpy()).to_frame("y")

    def long(table):
        rows = table.reset_index().sample(frac=1, random_state=0)
        return pytest.importorskip("polars").from_pandas(rows) if library == "polars" else rows

    searched = search(None, select="simplest")
    expected = searched.clone().fit(y, X[past]).predict([1, 2, 3], X[~past])
    forecasts = searched.fit(long(y), long(X[past])).predict([1, 2, 3], long(X[~past]))
    pd.testing.assert_frame_equal(forecasts, expected)


@pytest.mark.filterwarnings("ignore")
def test_series_with_one_date_or_irregular_dates_cost_the_others_nothing():
    dated = GOOD["one"].set_axis(pd.date_range("2020-01-31", periods=180, freq="ME"))
    y = panel(whole=dated, single=dated[-1:], holed=dated.drop(dated.index[[5, 177]]))
    forecasts = search(if_none_pass="warn").fit(y).predict([1])["y"]
    assert forecasts["whole"].tolist() == search().fit(dated).predict([1]).tolist()
    assert forecasts["single"].isna().to_dict() == {pd.Timestamp("2035-01-31"): True}
    assert len(forecasts["holed"]) == 1


def test_a_second_fit_forgets_the_first():
    searched = naive().fit(panel(a=NOISE, b=NOISE)).fit(NOISE)
    assert searched.summary() == naive().fit(NOISE).summary()
