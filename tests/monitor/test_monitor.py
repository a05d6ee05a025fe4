"""The monitor in Python."""

import json
import pickle
import warnings
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sktime.utils.estimator_checks import check_estimator
from support import ROOT, series

from sk_portmanteau import DiagnosticWarning, InadequateModelError, ResidualMonitor

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")


def daily(values, start="2024-01-01", frequency="D"):
    return pd.Series(np.asarray(values), pd.date_range(start, periods=len(values), freq=frequency))


def changing(mean=0.0, **process):
    return daily(np.r_[series(100), mean + series(200, seed=1, **process)])


def stores():
    members = {
        "steady": daily(series(300, seed=2)),
        "late": changing(mean=1.5)[40:],
        "stopped": daily(series(50, seed=3)),
        "gappy": daily(series(300, seed=4)).sample(200, random_state=0).sort_index(),
    }
    return pd.concat(members, names=["unique_id", "ds"]).rename("error")


def assert_same(first, second):
    pd.testing.assert_series_equal(first.evidence_.sort_index(), second.evidence_.sort_index())
    assert (first.alarm_time_, first.reason_) == (second.alarm_time_, second.reason_)


def slow_evidence(errors, sp):
    wealth = defaultdict(float)
    scaled = defaultdict(float)
    recent = 0.0
    for t, error in enumerate(errors):
        if t >= 20:
            scaled[t] = error / np.sqrt(max(recent, np.mean(errors[:t] ** 2)))
            signals = [1.0, *(0.7 * np.clip(scaled[t - lag], -2, 2) for lag in (1, 2, sp))]
            for i, signal in enumerate(signals):
                for stake in (-1, -0.5, -0.25, 0.25, 0.5, 1):
                    x = min(stake * signal * scaled[t], 3)
                    factor = np.exp(x - (x**2 + 2 * (stake * signal) ** 2) / 6)
                    wealth[i, stake] = (wealth[i, stake] + 1) * factor
        recent += max(0.06, 1 / (t + 1)) * (error**2 - recent)
        yield np.mean(list(wealth.values()) or [0])


def test_the_evidence_equals_a_slow_loop_and_the_alarm_its_first_crossing():
    errors = changing(mean=1)
    expected = pd.Series(list(slow_evidence(errors.to_numpy(), 7)), errors.index)
    monitor = ResidualMonitor(period=200, p_threshold=0.1).fit(errors)
    assert monitor.evidence_.tolist() == pytest.approx(expected.tolist())
    assert monitor.alarm_time_ == (expected >= 2000).idxmax()


@pytest.mark.parametrize(
    ("errors", "reason"),
    [
        (changing(mean=1), "positive bias: the forecasts have been too low"),
        (changing(mean=-1), "negative bias"),
        (changing(ar=[-0.7]), "negative autocorrelation at lag 1"),
        (changing(ar=[0] * 6 + [0.7]), "positive autocorrelation at the seasonal lag 7"),
    ],
)
def test_the_reason_says_what_changed_and_about_when(errors, reason):
    monitor = ResidualMonitor().fit(errors)
    assert monitor.reason_.startswith(reason)
    assert abs(pd.Timestamp(monitor.reason_[-10:]) - errors.index[100]).days < 25
    with pytest.raises(InadequateModelError, match="Alarm at 2024"):
        monitor.raise_if_failed()


@pytest.mark.parametrize(("frequency", "sp"), [("MS", 12), ("B", 5), ("h", 24), ("QE", 4)])
def test_the_season_is_read_from_the_times_and_a_missed_point_does_not_shift_it(frequency, sp):
    errors = daily(series(400, ar=[0] * (sp - 1) + [0.8]), "1900", frequency)
    monitor = ResidualMonitor().fit(errors[np.arange(400) % 9 < 8 + (np.arange(400) < 60)])
    assert f"seasonal lag {sp} " in monitor.reason_


@pytest.mark.parametrize("place", [0, 15, 50])
def test_an_outlier_does_not_deafen_it(place):
    errors = changing(mean=1)
    errors.iloc[place] = 1e6
    with pytest.warns(DiagnosticWarning, match="times the usual size"):
        monitor = ResidualMonitor().fit(errors)
    assert (
        abs((monitor.alarm_time_ - ResidualMonitor().fit(changing(mean=1)).alarm_time_).days) < 15
    )


def test_a_product_that_has_not_sold_yet_raises_no_alarm():
    errors = np.full(365, -0.01)
    errors[[150, 290]] += 1
    assert ResidualMonitor().fit(errors).passed_


@given(
    st.lists(st.integers(1, 299), max_size=6),
    st.integers(0, 150),
    st.booleans(),
    st.sampled_from([{"period": 50}, {"period": "year", "horizon": 9, "max_growth": 1.5}]),
)
def test_pieces_overlapping_or_not_give_the_whole(cuts, overlap, as_panel, settings):
    errors = stores() if as_panel else changing(mean=1)
    day = (errors.index.get_level_values(-1) - pd.Timestamp("2024")).days
    ends = [*sorted(cuts), 300]
    monitor = ResidualMonitor(**settings).fit(errors[day < ends[0]])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "1 series stopped")
        for start, end in pairwise(ends):
            monitor.update(errors[(day >= start - overlap) & (day < end)])
    assert_same(monitor, ResidualMonitor(**settings).fit(errors))


def test_bare_values_follow_one_another_in_any_unit():
    errors = changing(mean=1).to_numpy(copy=True)
    errors[[0, 3]] = np.nan
    monitor = ResidualMonitor().fit(errors[:4])
    for error in errors[4:150]:
        monitor.update(error)
    assert_same(monitor.update(list(errors[150:])), ResidualMonitor().fit(errors))
    assert ResidualMonitor().fit(-1e-9 * errors).alarm_time_ == monitor.alarm_time_


@pytest.mark.parametrize("joins", [False, True])
def test_late_points_and_a_series_that_joins_with_a_past_are_put_in_their_place(joins):
    errors = stores()
    late = errors.index.isin([("steady", pd.Timestamp("2024-10-01"))])
    late |= joins & (errors.index.get_level_values(0) == "gappy")
    monitor = ResidualMonitor().fit(errors[~late]).update(errors[late])
    pd.testing.assert_series_equal(
        monitor.evidence_.sort_index(), ResidualMonitor().fit(errors).evidence_.sort_index()
    )


def test_an_update_without_any_value_is_reported():
    with pytest.warns(DiagnosticWarning, match="Every new error is missing"):
        ResidualMonitor().fit(series()).update([np.nan, np.nan])


def test_a_revised_point_is_reported_and_used():
    errors = changing()
    monitor = ResidualMonitor().fit(errors)
    revised = errors.copy()
    revised["2024-10-01"] = 2.5
    with pytest.warns(DiagnosticWarning, match="The first, 2024-10-01, changed .* to 2.5"):
        monitor.update(revised[-40:])
    assert_same(monitor, ResidualMonitor().fit(revised))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (daily([1.0, np.inf], "2025"), "infinite"),
        (daily(["a"], "2025"), "numeric"),
        ([0.5], "need times"),
        (pd.Series([0.5], [400]), "times are dates without a zone, but the new ones are steps"),
        (stores(), "fitted to one series"),
        (daily([9.0], "2024-10-01"), "another value"),  # a warning that a filter made an error
    ],
)
def test_a_refused_update_changes_nothing(new, message):
    monitor = ResidualMonitor().fit(changing())
    before = pickle.dumps(monitor)
    with pytest.raises((ValueError, DiagnosticWarning), match=message):
        monitor.update(new)
    assert pickle.dumps(monitor) == before


@pytest.mark.parametrize("n", [150, 2000])
def test_row_numbers_that_start_again_are_not_taken_for_revisions(n):
    with pytest.raises(ValueError, match="numbered from 0, as the earlier"):
        ResidualMonitor().fit(series(n)).update(series(5, seed=1))


def test_a_revision_older_than_the_kept_points_is_reported_too():
    errors = stores()
    monitor = ResidualMonitor().fit(errors).update(errors.astype("float32"))
    errors["steady", pd.Timestamp("2024-01-05")] += 0.1
    with pytest.warns(DiagnosticWarning, match="up to 'steady' at .* were revised or came late"):
        monitor.update(errors)
    with pytest.warns(DiagnosticWarning, match="All 9 points are older than the last 90"):
        monitor.update(errors[:9])


def test_a_panel_shares_the_threshold_among_its_series():
    monitor = ResidualMonitor().fit(stores())
    alone = ResidualMonitor(p_threshold=0.05 / 4).fit(stores()["late"])
    assert monitor.by_series_["passed"].tolist() == [True, False, True, True]
    assert monitor.by_series_["n_points"].tolist() == [300, 260, 50, 200]
    assert monitor.alarm_time_ == alone.alarm_time_
    assert monitor.reason_ == f"for 'late', {alone.reason_}"


def test_a_wide_table_may_lack_a_series_on_some_day():
    wide = stores().unstack(0)
    monitor = ResidualMonitor().fit(wide[:-1]).update(wide[["steady"]][-1:])
    assert monitor.by_series_.loc["steady", "n_points"] == 300


def test_long_tables_of_pandas_and_polars_one_row_at_a_time():
    table = stores().reset_index().sort_values("ds")
    monitor = ResidualMonitor().fit(pl.from_pandas(table[:-2]))
    monitor.update(table[-2:-1]).update(pl.from_pandas(table[-1:])).update(table[:0])
    assert_same(monitor, ResidualMonitor().fit(stores()))


def test_a_restart_forgets_the_old_model_even_if_its_errors_come_again():
    errors = pd.concat([changing(mean=2), daily(series(100), "2024-10-27")])
    fresh = ResidualMonitor().fit(errors[300:])
    monitor = ResidualMonitor().fit(errors[:300])
    assert not monitor.passed_
    assert monitor.restart().passed_
    assert "warming up" in monitor.summary()
    assert_same(monitor.update(errors), fresh)
    assert_same(ResidualMonitor().fit(errors).restart(after="2024-10-26"), fresh)


def test_one_series_of_a_panel_can_restart():
    monitor = ResidualMonitor().fit(stores())
    with pytest.raises(ValueError, match="no series 'other'"):
        monitor.restart("other")
    assert monitor.restart("late").by_series_["n_points"].tolist() == [300, 0, 50, 200]
    assert "<img" in monitor.to_html()


def test_the_state_is_bounded():
    sizes = [len(pickle.dumps(ResidualMonitor().fit(series(n)))) for n in (1000, 20_000)]
    assert sizes[1] < 1.02 * sizes[0]


@pytest.mark.parametrize("errors", [changing(mean=1), stores(), [0.1]], ids=["one", "panel", "new"])
def test_reports_and_pickles(errors):
    monitor = ResidualMonitor().fit(errors)
    report = monitor.to_dict()
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    documented = (ROOT / "docs" / "reference" / "reports.md").read_text("utf-8")
    assert [key for key in report if f"`{key}`" not in documented] == []
    assert "<img" in monitor.to_html()
    assert pickle.loads(pickle.dumps(monitor)).to_dict() == report


def test_sktimes_checks():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = check_estimator(ResidualMonitor, raise_exceptions=False, verbose=False)
    assert {check: result for check, result in results.items() if result != "PASSED"} == {}
