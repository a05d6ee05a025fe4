"""Warnings of a broken feed."""

import numpy as np
import pandas as pd
import pytest

from sk_portmanteau import DiagnosticWarning, ResidualMonitor

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")


def table(names=("a", "b"), n=120, frequency="D"):
    values = np.random.default_rng(0).standard_normal((n, len(names)))
    return pd.DataFrame(values, pd.date_range("2024", periods=n, freq=frequency), list(names))


def second_line(monitor):
    return monitor.summary().splitlines()[1]


@pytest.mark.parametrize(("frequency", "missed"), [("D", 3), ("MS", 3), ("B", 5)])
def test_a_series_that_stops_is_news_once_and_stays_in_the_summary(frequency, missed):
    errors = table(frequency=frequency)
    errors.iloc[100:, 1] = np.nan
    monitor = ResidualMonitor().fit(errors[:100]).update(errors[100 : 99 + missed])
    with pytest.warns(DiagnosticWarning, match=f"stopped.*'b' after {errors.index[99].date()}"):
        monitor.update(errors[: 100 + missed])
    assert second_line(monitor.update(errors)).startswith("Warning: 1 series stopped")
    assert second_line(monitor) == second_line(ResidualMonitor().fit(errors))
    assert monitor.restart("b").update(errors).to_dict()["warnings"] == []


def test_series_that_often_miss_days_or_are_new_have_not_stopped():
    errors = table(range(200))
    errors = errors.mask(np.random.default_rng(1).random(errors.shape) < 0.3)
    errors.loc[errors.index[-4], "new"] = 0.5
    assert ResidualMonitor().fit(errors).to_dict()["warnings"] == []


@pytest.mark.parametrize("value", [0.0, 0.3])
def test_errors_that_become_constant_are_news(value):
    errors = table()
    errors.iloc[100:, 1] = value
    monitor = ResidualMonitor().fit(errors[:103])
    with pytest.warns(DiagnosticWarning, match=f"constant: {value:g} for 'b' since 2024-04-10"):
        monitor.update(errors[:106])
    assert "become constant" in second_line(monitor.update(errors))
    assert "become constant" in second_line(ResidualMonitor().fit(errors["b"]))


@pytest.mark.parametrize("rate", [0.02, 0.2, 2])
def test_counts_that_repeat_by_chance_are_no_news(rate):
    errors = pd.DataFrame(np.random.default_rng(0).poisson(rate, (365, 300)) - rate)
    monitor = ResidualMonitor().fit(errors[:100])
    for end in range(100, 365, 20):
        assert monitor.update(errors[end : end + 20]).to_dict()["warnings"] == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("001", "1"),
        ("North", "NORTH"),
        ("caf\u00e9", "cafe\u0301"),
        ("s 07", "s 7 "),
        ("7", "\uff17"),
    ],
)
def test_a_new_name_that_looks_like_an_old_one_is_news(old, new):
    monitor = ResidualMonitor().fit(table([old, "other"])[:100])
    with pytest.warns(DiagnosticWarning, match="named almost like known ones") as caught:
        monitor.update(table([new, "other"])[100:101])
    assert f"{new!a} like {old!a}" in str(caught[0].message)
    assert "named almost like known ones" in second_line(monitor)


def test_names_are_compared_by_level_and_within_a_first_table():
    errors = table([("x", "01"), ("x", "1"), ("y", "1"), ("y", "10")])
    errors.iloc[:50, 1:] = np.nan
    errors.columns = pd.MultiIndex.from_tuples(errors.columns)
    with pytest.warns(DiagnosticWarning, match=r"ones: \('x', '1'\) like \('x', '01'\)\. "):
        ResidualMonitor().fit(errors.unstack().dropna())


def test_names_that_start_side_by_side_are_meant_to_differ():
    assert ResidualMonitor().fit(table(["a", "A"])).to_dict()["warnings"] == []


@pytest.mark.parametrize("place", [2, 60])
def test_one_absurd_value_is_named_once_and_raises_no_alarm(place):
    errors = table()
    errors.iloc[place, 1] = -9999
    monitor = ResidualMonitor().fit(errors[: min(place + 1, 5)])
    with pytest.warns(DiagnosticWarning, match=f"-9999 for 'b' at {errors.index[place].date()}"):
        monitor.update(errors[:70])
    assert monitor.update(errors).passed_


def test_heavy_tails_are_not_absurd():
    errors = np.random.default_rng(0).standard_t(3, (365, 500))
    assert ResidualMonitor().fit(pd.DataFrame(errors)).to_dict()["warnings"] == []


def test_an_earlier_outage_does_not_excuse_the_next():
    errors = table(n=200)
    errors.iloc[np.r_[100:160, 190:200], 1] = np.nan
    assert "1 series stopped" in second_line(ResidualMonitor().fit(errors))


def test_blank_rows_are_news_only_when_no_value_comes_with_them():
    errors = table()["a"].mask(lambda x: x.index >= "2024-04-10")
    monitor = ResidualMonitor().fit(errors[:99]).update(errors).update(errors[100:101])
    with pytest.warns(DiagnosticWarning, match="has stopped: its errors after 2024-04-09"):
        monitor.update(errors[102:103])
