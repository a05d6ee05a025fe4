"""Large and untidy panels: missing errors, series that end apart, and what a sample decides."""

import numpy as np
import pandas as pd
import pytest
from backtest.panels import at_cutoff, backtest_of, persistent
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ttest_1samp
from support import quick

from sk_portmanteau import BacktestValidator, DiagnosticWarning
from sk_portmanteau.backtest import panel, shares, survey, verdicts
from sk_portmanteau.backtest.read import read_backtest
from sk_portmanteau.backtest.table import Columns
from sk_portmanteau.backtest.windows import windows_of


def noise(n_series, n_days=50, seed=0):
    return np.random.default_rng(seed).standard_normal((n_series, n_days))


def with_gaps(y, share, seed=1):
    return np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)


def read(table):
    return read_backtest(table, None, Columns(predicted=("m",)))


def test_gaps_and_other_ends_leave_the_series_in_one_layout():
    past = backtest_of(with_gaps(noise(200), 0.02), m=0.0)[0]
    shift = pd.to_timedelta(past["unique_id"] % 9, "D")
    past = past.assign(ds=past["ds"] + shift, cutoff=past["cutoff"] + shift)
    (windows,) = windows_of(read(past[past.index % 42 > past["unique_id"] % 5]), "m")
    assert (windows.errors.shape, len(windows.cohorts)) == ((200, 6, 7), 9)


def test_a_series_that_lacks_most_errors_is_tested_on_the_last_one_known():
    y = persistent(2, 400)
    y[0, np.arange(400) % 7 != np.arange(400) // 7 % 5 + 2] = np.nan  # one error in each window
    gappy, whole = sorted(
        windows_of(read(backtest_of(y, m=100.0)[0]), "m"), key=lambda w: w.series[0]
    )
    assert gappy.present.sum() == len(gappy.cutoffs) < whole.present.sum() / 6
    (group,) = gappy.groups
    assert group.has_both(group.at_distance(1)).sum() == len(gappy.cutoffs) - 1


@given(st.integers(0, 1000))
def test_the_products_beside_gaps_are_those_of_a_plain_loop(seed):
    y = with_gaps(noise(3, 37, seed), 0.15, seed)
    for windows in windows_of(read(backtest_of(y, 4, m=0.0)[0]), "m"):
        (group,) = windows.groups
        for errors, found in zip(windows.errors, group.products(group.at_distance(1)), strict=True):
            values = (errors - np.nanmean(errors, axis=0)) / np.nanstd(errors, axis=0)
            last, first = values[:, -1], values[:, 0]
            n_last, n_first, n_both = (np.isfinite(v).sum() for v in (last, first, last * first))
            covariance = np.nansum(last * first) / (n_both - 1)
            for w in range(1, len(values)):
                pull = np.isfinite(last[w]) / n_last + np.isfinite(first[w - 1]) / n_first
                expected = first[w] * last[w - 1] + covariance * (pull - n_both / n_last / n_first)
                assert found[w, 0] == pytest.approx(np.nan_to_num(expected))
            assert not found[:, 1:].any()


def test_the_bias_test_counts_each_known_error_once_at_its_own_time():
    y = with_gaps(noise(40, 57) + 0.05, 0.2)
    past = backtest_of(y, m=0.0)[0]
    shift = pd.to_timedelta(past["unique_id"] % 2 * 7, "D")
    past = past.assign(ds=past["ds"] + shift, cutoff=past["cutoff"] + shift)
    terms = []
    for _, own in past.dropna().groupby("unique_id"):
        for cutoff, window in own.groupby("cutoff"):
            earlier = own["y"][own["cutoff"] < cutoff]
            if len(earlier):
                terms.append((cutoff, window["y"].sum() / (earlier**2).mean() ** 0.5, len(window)))
    sums = pd.DataFrame(terms).groupby(0).sum()
    expected = ttest_1samp(sums[1] / np.sqrt(sums[2]), 0).pvalue
    found = BacktestValidator(quick()).fit(past)._result.models["m"].bias_pvalue
    assert found == pytest.approx(expected)


def test_series_that_end_apart_give_one_result_together_and_in_groups_of_their_own(monkeypatch):
    y = persistent(12)
    past = backtest_of(y, m=100 + 0.8 * (at_cutoff(y) - 100))[0]
    shift = pd.to_timedelta(past["unique_id"] % 5 * 3, "D")
    past = past.assign(ds=past["ds"] + shift, cutoff=past["cutoff"] + shift)
    test = quick(bias=True, predictors=["calendar"])
    together = BacktestValidator(test).fit(past).by_model_
    monkeypatch.setattr(panel, "_ROWS_IN_A_GROUP", 42)
    pd.testing.assert_frame_equal(BacktestValidator(test).fit(past).by_model_, together)


def test_series_that_end_apart_get_a_positive_pvalue():
    past = backtest_of(persistent(100), m=100.0)[0]
    shift = pd.to_timedelta(past["unique_id"], "D")
    past = past.assign(ds=past["ds"] + shift, cutoff=past["cutoff"] + shift)
    assert 0 < BacktestValidator().fit(past).pvalue_ < 0.001


def test_a_sample_gives_the_share_only_where_that_settles_the_verdict(monkeypatch):
    past = backtest_of(persistent(600), m=100.0)[0]

    measure, sizes = shares.squares_by_series, []

    def counted(group, *others):
        sizes.append(len(group.keys))
        return measure(group, *others)

    def share(tolerance):
        sizes.clear()
        validator = BacktestValidator(quick(tolerance=tolerance)).fit(past)
        return validator._result.models["m"].removable_share, sum(sizes)

    monkeypatch.setattr(shares, "squares_by_series", counted)
    whole, _ = share(0.01)
    monkeypatch.setattr(verdicts, "ROWS_A_STEP", 600)  # 100 series
    assert share(0.01) == (pytest.approx(whole, abs=0.05), 100)
    assert share(whole) == (pytest.approx(whole, abs=0.01), 100 + 600)


def test_copies_of_one_series_do_not_swell_a_sample():
    past = backtest_of(np.repeat(noise(2), 100, axis=0), m=0.0)[0]
    assert (survey.drawn(panel.Panel.of(read(past)), "m", 30 * 42) > 0).sum() == 30


def test_a_rare_category_and_a_rare_accident_are_found_outside_the_sample(monkeypatch):
    monkeypatch.setattr(survey, "_FEWEST_ROWS", 100)
    monkeypatch.setattr(survey, "ROWS_A_STEP", 100)
    past, later = backtest_of(persistent(300), m=100.0)
    past, later = (
        t.assign(kind=np.where(t["unique_id"] == 7, "rare", "usual")) for t in (past, later)
    )
    past.loc[7 * 42 + 20, "m"] = 1e6
    with pytest.warns(DiagnosticWarning, match="series 7 .* far beyond"):
        validator = BacktestValidator(quick(), exog="kind").fit(past)
    assert 7 not in survey.sample_of(validator._panel(), "m").positions
    with pytest.warns(DiagnosticWarning, match="has 1 value unlike any .* first is 'new'"):
        validator.correct(later.assign(kind=later["kind"].mask(later.index == 0, "new")))


def test_threads_change_no_result(monkeypatch):
    monkeypatch.setattr(panel, "_ROWS_IN_A_GROUP", 500)
    past, later = backtest_of(y := persistent(60), flat=100.0, naive=at_cutoff(y))
    one, two = (BacktestValidator(quick(n_jobs=n_jobs)).fit(past) for n_jobs in (None, 2))
    assert two.summary() == one.summary()
    assert two.combine(later, 80).equals(one.combine(later, 80))
