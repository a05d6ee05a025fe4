"""Every spelling of time gives what a PeriodIndex gives; other labels never move a row."""

import numpy as np
import pandas as pd
import pytest
from spellings import COUNT, DAYS, HOURS, MONTHS, SPELLINGS, N
from statsmodels.tsa.api import ARIMA
from support import series

from sk_portmanteau import DiagnosticWarning, PortmanteauTest
from sk_portmanteau.adapters.dispatch import adapt_series
from sk_portmanteau.inputs.time_axis import times

Y = series(N, ar=[0.5]).to_numpy()
SHUFFLED = np.random.default_rng(0).permutation(N)
CASES = [(sp, name) for sp, spellings in SPELLINGS.items() for name in spellings]


def fitted(data, **options):
    return PortmanteauTest("ljung_box", "asymptotic", lags=5, **options).fit(data)


@pytest.mark.parametrize(("sp", "name"), CASES)
def test_a_spelling_gives_the_order_the_gaps_and_the_season(sp, name):
    y = pd.Series(Y, SPELLINGS[sp][name])
    whole = adapt_series(y.iloc[SHUFFLED])
    assert whole.sp == sp
    np.testing.assert_array_equal(whole.model.residuals[:, 0], Y)
    gapped = adapt_series(y.iloc[SHUFFLED[SHUFFLED != 40]])
    assert gapped.sp == sp
    np.testing.assert_array_equal(gapped.model.residuals[:, 0], np.where(COUNT == 40, np.nan, Y))
    assert whole.warnings == gapped.warnings == ()


@pytest.mark.parametrize(
    ("cells", "date_format", "first"),
    [
        (["2020-W53", "2021-W01"], None, "2020-12-28"),
        (["53/2020", "01/2021"], "%V/%G", "2020-12-28"),
        ([1262304000000, 1264982400000], None, "2010-01-01"),
        (["2021-03-01T00:00+01:00", "2021-04-01T00:00+02:00"], None, "2021-02-28 23:00"),
        (["2021-03-01T05:00+01:00", "2021-03-01T06:00+01:00"], None, "2021-03-01 04:00"),
        ([2021030105, 2021030106], None, "2021-03-01 05:00"),
        (["May 2021", "Jun 2021"], None, "2021-05-01"),
    ],
)
def test_a_column_is_read_to_the_right_time(cells, date_format, first):
    assert times(pd.Series(cells), date_format)[0] == pd.Timestamp(first)


def test_the_residuals_keep_the_users_labels():
    y = pd.Series(Y, MONTHS.astype(str))
    assert fitted(y[::-1]).residuals_.index.equals(y.index)


@pytest.mark.parametrize(
    "labels",
    [SHUFFLED, SHUFFLED * 7 + 10**9, COUNT[::-1], [f"row {i}" for i in SHUFFLED]],
    ids=["row numbers", "identifiers", "reversed", "text"],
)
def test_other_labels_keep_the_row_order_and_say_so(labels):
    test = fitted(pd.Series(Y, labels))
    np.testing.assert_array_equal(test.residuals_, Y)
    assert "the rows keep their order" in test.summary()
    assert test.to_dict()["warnings"] == []


def test_numbers_with_the_name_of_a_time_are_sorted():
    y = pd.Series(Y, pd.Index(COUNT, name="step"))
    np.testing.assert_array_equal(fitted(y.iloc[SHUFFLED]).residuals_, Y)


@pytest.mark.parametrize(
    ("labels", "message", "order"),
    [
        (1900 + SHUFFLED, "sorted as years", SHUFFLED.argsort()),
        (pd.Index(SHUFFLED, name="lot"), "sort_index", COUNT),
        (MONTHS.strftime("01/%m/%Y")[SHUFFLED], "may be %m/%d/%Y or %d/%m/%Y", COUNT),
        ([*DAYS.astype(str)[:-1], "Total"], "'Total' in row 119", COUNT),
    ],
)
def test_doubtful_labels_warn(labels, message, order):
    with pytest.warns(DiagnosticWarning, match=message):
        test = fitted(pd.Series(Y, labels))
    np.testing.assert_array_equal(test.residuals_, Y[order])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("labels", [SHUFFLED, 1900 + SHUFFLED])
def test_results_keep_the_order_that_they_were_fitted_in(labels):
    labelled, bare = (ARIMA(y, order=(1, 0, 0)).fit() for y in (pd.Series(Y, labels), Y))
    assert fitted(labelled).pvalue_ == fitted(bare).pvalue_


def test_a_missing_season_is_said_unless_one_is_given():
    assert "No season" in fitted(Y).summary()
    assert any("No season" in note for note in fitted(Y).to_dict()["notes"])
    assert "No season" not in fitted(Y, sp=4).summary()
    assert "No season" not in fitted(pd.Series(Y, MONTHS)).summary()


@pytest.mark.parametrize(
    ("freq", "sp", "others"),
    [("h", 24, (168,)), ("30min", 48, (336,)), ("3h", 8, ()), ("D", 7, ())],
)
def test_hourly_and_finer_data_have_the_week_too(freq, sp, others):
    for index in (pd.date_range, pd.period_range):
        adapted = adapt_series(pd.Series(Y, index("2021-01-01", periods=N, freq=freq)))
        assert (adapted.sp, adapted.other_seasons) == (sp, others)


def test_a_repeated_hour_points_to_the_clock_change():
    with pytest.raises(ValueError, match=r"duplicates.*clocks went back"):
        fitted(pd.Series(Y, HOURS.tz_localize(None)))
