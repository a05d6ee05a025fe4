"""A series that comes in pieces is read as it would be whole, however its time is written."""

import json
import pickle
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from sktime.forecasting.naive import NaiveForecaster
from spellings import COUNT, DAYS, MONTHS, QUARTERS, SPELLINGS, WEEKS, N
from support import ROOT, series

import sk_portmanteau as skp
from sk_portmanteau.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore")
Y = series(N, ar=[0.3]).to_numpy()
LATE_DAYS = pd.date_range("2021-01-13", periods=N)  # the first shows that the day comes first
TIMES = {f"{sp}: {name}": each for sp in SPELLINGS for name, each in SPELLINGS[sp].items()} | {
    "7: day first": LATE_DAYS.strftime("%d/%m/%Y"),
    "month first": LATE_DAYS.strftime("%m/%d/%y"),
    "spans": LATE_DAYS.strftime("%d.%m.%Y 00:00 - %d.%m.%Y 23:59"),
    "working days": pd.bdate_range("2021-01-04", periods=N),
    "steps": COUNT + 9_990,
    "YYYY.Q": QUARTERS.year + QUARTERS.quarter / 10,
    "YYYY.MM from October": (MONTHS + 7).year + (MONTHS + 7).month / 100,
    "weeks from 0": WEEKS.strftime("%Y%W").astype(int),
    "weeks with a 53 that ISO lacks": np.r_[202101:202154, 202201:202253, 202301:202316],
    "decimal days": 2019.5 + COUNT / 365.25,
    "year and week": pd.MultiIndex.from_frame(WEEKS.isocalendar()[["year", "week"]]),
    "date and hour": pd.MultiIndex.from_product([DAYS[:5], range(24)], names=["date", "hour"]),
}
QUICK = skp.PortmanteauTest("ljung_box", "asymptotic", lags=3)
every_spelling = pytest.mark.parametrize("spelling", TIMES)


def in_pieces(first):
    """Draw where the pieces start: a short first one, some single points, and any others."""
    cuts = st.builds(
        lambda start, single, others: sorted({start, single, single + 1, single + 2, *others}),
        st.integers(first, first + 14),
        st.integers(first, N - 3),
        st.lists(st.integers(first, N - 1), max_size=2),
    )
    return given(cuts=cuts)


def pieces(data, cuts, rows_a_time=1):
    ends = [rows_a_time * cut for cut in (0, *cuts, N)]
    return [data.iloc[start:stop] for start, stop in pairwise(ends)]


def table_of(spelling, keys=()):
    """Return a long table in order of time, and the names of its columns of time."""
    labels = TIMES[spelling]
    if isinstance(labels, pd.MultiIndex):
        table = labels.to_frame(
            False, [a or b for a, b in zip(labels.names, ["year", "month"], strict=True)]
        )
    else:
        table = pd.DataFrame({"ds": labels})
    time = list(table)
    table["e"] = Y
    if keys:
        parts = [table.assign(unique_id=key, e=np.roll(Y, i)) for i, key in enumerate(keys)]
        table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return table, time


def fed(estimator, parts):
    estimator.fit(parts[0])
    for part in parts[1:]:
        estimator = pickle.loads(pickle.dumps(estimator)).update(part)
    return estimator


@every_spelling
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@example(cuts=[*range(1, 16), 52, 53, 54, 104, 105])
@in_pieces(1)
def test_a_monitor(spelling, cuts):
    table, time = table_of(spelling, keys=["a", "b"])
    monitor = skp.ResidualMonitor(time=time)
    whole = monitor.clone().fit(table).evidence_
    pd.testing.assert_series_equal(fed(monitor, pieces(table, cuts, 2)).evidence_, whole)


@every_spelling
@settings(max_examples=2, phases=[Phase.generate])
@in_pieces(24)  # two unnamed levels are a time only once all twelve months have come
def test_a_monitor_and_a_test_of_a_labelled_series(spelling, cuts):
    y = pd.Series(Y, TIMES[spelling])
    whole = skp.ResidualMonitor().fit(y).evidence_
    pd.testing.assert_series_equal(fed(skp.ResidualMonitor(), pieces(y, cuts)).evidence_, whole)
    whole = QUICK.clone().fit(y)
    test = fed(QUICK.clone(), pieces(y, cuts))
    assert test.pvalue_ == whole.pvalue_
    pd.testing.assert_series_equal(test.residuals_, whole.residuals_, check_freq=False)


@every_spelling
@settings(max_examples=1, phases=[Phase.explicit, Phase.generate])
@example(cuts=[10, 11, 12, 13, 52, 53])
@in_pieces(12)
def test_the_tests_of_a_table(spelling, cuts):
    table, time = table_of(spelling, keys=[1, 2])
    test = QUICK.clone().set_params(time=time)
    whole = test.clone().fit(table).residuals_
    pd.testing.assert_series_equal(fed(test, pieces(table, cuts, 2)).residuals_, whole)


@pytest.mark.parametrize("spelling", ["52: YYYYWW", "7: day first", "12: YYYY.MM"])
@settings(max_examples=2, phases=[Phase.generate])
@in_pieces(30)
def test_the_tests_of_two_inputs(spelling, cuts):
    table = table_of(spelling)[0].assign(x=np.roll(Y, 50))
    test = skp.CrossCorrelationTest(method="asymptotic")
    assert fed(test, pieces(table, cuts)).pvalue_ == test.clone().fit(table).pvalue_
    e, x = (table.set_index("ds")[name] for name in "ex")
    test = skp.PoincareTest().fit(e[: cuts[0]].to_numpy(), x[: cuts[0]].to_numpy())
    for later, covariate in zip(pieces(e, cuts)[1:], pieces(x, cuts)[1:], strict=True):
        test.update(later.to_numpy(), covariate.to_numpy())
    assert test.pvalue_ == skp.PoincareTest().fit(e.to_numpy(), x.to_numpy()).pvalue_


@pytest.mark.parametrize("spelling", [name for name in TIMES if np.ndim(TIMES[name][0]) == 0])
@settings(max_examples=1, phases=[Phase.explicit, Phase.generate])
@example(cuts=[9, 10, 11, 12, 13, 53])
@in_pieces(9)
def test_a_backtest(spelling, cuts):
    table, _ = table_of(spelling, keys=list("abc"))
    table = table.assign(cutoff=table["ds"].iloc[np.maximum(table.index - 3, 0)].array, model=0.0)
    parts = pieces(table, cuts, 3)
    parts[0] = parts[0].iloc[3:]
    validator = skp.BacktestValidator(QUICK.clone().set_params(lags=1), actual="e")
    whole = validator.clone().fit(table.iloc[3:])
    assert "1 step ahead" in whole.summary()
    assert fed(validator, parts).to_dict() == whole.to_dict()


#: sktime cannot forecast times whose step changes with the clocks, nor find their frequency.
UNEVEN = ("in UTC", "Sydney", "7: offsets", "6 hours")
NAIVE = NaiveForecaster()
SEARCH = {"param_grid": {"strategy": ["last"]}, "select": "simplest", "if_none_pass": "warn"}
FORECASTERS = {
    "diagnosed": skp.DiagnosedForecaster(NAIVE, QUICK, "ignore"),
    "search": skp.GatedSearchCV(NAIVE, test=QUICK, update_behaviour="full_refit", **SEARCH),
    "by series": skp.GatedSearchCV(NAIVE, test=QUICK, tune_by_instance=True, **SEARCH),
    "ARFIMA": skp.ARFIMA(d=0.2),
    "fractional noise": skp.FractionalGaussianNoise(),
}
EVEN = [name for name in TIMES if not any(text in name for text in (*UNEVEN, "date and hour"))]
FEW = ["52: YYYYWW", "working days", "7: day first", "12: named levels", "24: zoned"]


@pytest.mark.parametrize(
    ("name", "spelling", "keys"),
    [("diagnosed", spelling, "") for spelling in EVEN]
    + [(name, spelling, keys) for name in FORECASTERS for spelling in FEW for keys in ("", "ab")],
)
@settings(max_examples=1, phases=[Phase.explicit, Phase.generate])
@in_pieces(104)
def test_a_forecaster(name, spelling, keys, cuts):
    table, _ = table_of(spelling, keys)
    parts = pieces(table, [*cuts, N - 4, N - 1] if cuts[-1] < N - 4 else cuts, max(len(keys), 1))
    whole = FORECASTERS[name].clone().fit(table).predict([1, 3])
    forecast = fed(FORECASTERS[name].clone(), parts).predict([1, 3])
    assert forecast.index.to_list() == whole.index.to_list()
    np.testing.assert_allclose(forecast, whole, rtol=1e-5)


def monitor_command(folder, table, *flags, state="state.json"):
    table.to_csv(folder / "errors.csv", index=False)
    return main(["monitor", str(folder / "errors.csv"), "--state", str(folder / state), *flags])


@every_spelling
@settings(max_examples=1, phases=[Phase.explicit, Phase.generate])
@example(cuts=[1, 2, 3, 12, 13, 53, 54])
@in_pieces(1)
def test_the_monitor_command(spelling, tmp_path_factory, cuts):
    folder = tmp_path_factory.mktemp("monitor")
    table, time = table_of(spelling)
    flags = ["--column", "e", "--footer", "0", *(f"--time={name}" for name in time)]
    assert monitor_command(folder, table, *flags, state="whole.json") < 2
    for part in pieces(table, cuts):
        assert monitor_command(folder, part, *flags) < 2
    whole, state = (
        json.loads((folder / name).read_text()) for name in ("whole.json", "state.json")
    )
    for field in ("times", "errors", "season", "detectors", "first_times"):
        assert state[field] == whole[field]


# What does not fit


def errors(times, **columns):
    return pd.DataFrame({"ds": times, "e": Y[: len(times)], **columns})


def estimators():
    yield skp.ResidualMonitor()
    yield QUICK.clone()
    yield FORECASTERS["diagnosed"].clone()


YYYYMM = SPELLINGS[12]["YYYYMM"][:30]


@pytest.mark.parametrize(
    ("first", "later", "cause"),
    [
        (YYYYMM, 200313, "200313, which does not fit.*200308 were read as YYYYMM"),
        (YYYYMM, 20030901, "read as YYYYMM"),
        (range(200301, 200313), 200360, "read as YYYYMM"),
        (range(30), 20030901, "read as steps"),
        (range(30), "2003-09-01", "earlier times are steps, but the new ones are dates"),
        (SPELLINGS[24]["seconds"], 1635890400000, r"Unix time \(s"),
        (SPELLINGS[24]["seconds"], 121, r"Unix time \(s"),
        (TIMES["7: day first"], "05/13/2021", "month first, but the earlier dates have the day"),
        (DAYS.astype(str), "2021-06-01T00:00+02:00", "without a zone, but the new ones"),
        ([*range(202001, 202053), *range(202101, 202109)], 202053, "read as YYYYWW"),
    ],
)
def test_a_time_that_does_not_fit_is_refused_and_changes_nothing(first, later, cause):
    for estimator in estimators():
        before = estimator.fit(errors(first)).summary()
        with pytest.raises(ValueError, match=cause):
            estimator.update(errors([later]))
        assert estimator.summary() == before


def test_a_forecaster_refuses_a_time_off_its_frequency():
    model = FORECASTERS["diagnosed"].clone().fit(errors(pd.bdate_range("2024-01-01", periods=30)))
    with pytest.raises(ValueError, match=r"2024-02-10.*does not fit the frequency B"):
        model.update(errors([pd.Timestamp("2024-02-10")]))
    model.fit(errors(pd.date_range("2024-01-01", periods=30, freq="6h")))
    with pytest.raises(ValueError, match="does not fit the frequency 6h"):
        model.update(errors([pd.Timestamp("2024-01-08 13:00")]))


def test_a_forecaster_cannot_turn_its_months_into_weeks():
    model = FORECASTERS["diagnosed"].clone().fit(errors(range(202401, 202413)))
    with pytest.raises(ValueError, match="put the word 'week' in their name"):
        model.update(errors([202413]))
    weekly = errors(range(202401, 202414)).rename(columns={"ds": "week"})
    assert model.fit(weekly[:12]).update(weekly[12:]).cutoff[0] == pd.Timestamp("2024-03-25")


def test_a_monitor_says_when_its_months_prove_to_be_weeks():
    monitor = skp.ResidualMonitor().fit(errors(range(202401, 202413))).update(errors([202413]))
    assert "read as YYYYMM, and prove to be YYYYWW" in monitor.summary()
    monitor.fit(errors(range(202401, 202413))).restart(after=202405)
    with pytest.raises(ValueError, match="read as YYYYMM"):
        monitor.update(errors([202413]))


def test_the_regressors_and_the_held_out_points_are_read_as_the_target_was():
    from sklearn.linear_model import LinearRegression
    from sktime.forecasting.compose import YfromX

    weeks = [*range(202301, 202353), *range(202401, 202411)]
    y, X = errors(weeks), pd.DataFrame({"ds": weeks, "x": np.roll(Y, 3)[:62]})
    model = skp.DiagnosedForecaster(YfromX(LinearRegression()), QUICK, "ignore").fit(y[:52], X[:52])
    assert model.predict([2], X[52:54]).index[0] == pd.Timestamp("2024-01-08")
    naive = skp.DiagnosedForecaster(NaiveForecaster(), QUICK, "ignore").fit(y[:52]).forecaster_
    expected = QUICK.clone().fit(np.diff(Y[51:62])).pvalue_
    assert QUICK.clone().fit(y[:52], model=naive).score(y[52:]) == pytest.approx(expected)


def test_a_weekly_monitor_of_dates_takes_six_digits_as_weeks():
    monitor = skp.ResidualMonitor().fit(errors(WEEKS[:52])).update(errors([202002]))
    assert monitor.evidence_.index[-1] == WEEKS[52]


@pytest.mark.parametrize("after", ["2021-03-01", "2021-03-01T00:00+01:00", "2021-02-28 23:00Z"])
def test_a_restart_is_in_the_monitors_zone_unless_it_has_an_offset(after):
    monitor = skp.ResidualMonitor().fit(errors(DAYS.tz_localize("Europe/Berlin")))
    first = monitor.restart(after=after).evidence_.index[0]
    assert first == pd.Timestamp("2021-03-02", tz="Europe/Berlin")


# Names of series


@pytest.mark.parametrize(("first", "later"), [(7, 7.0), (7.0, 7), ("7", "7.0"), ("7.0", "7")])
def test_a_whole_number_names_one_series(first, later, tmp_path):
    earlier = errors(DAYS[:40], unique_id=first)
    new = errors(DAYS[40:41], unique_id=later)
    monitor, test, model = (each.fit(earlier).update(new) for each in estimators())
    assert monitor.by_series_["n_points"].to_dict() == {first: 41}
    assert test.residuals_.groupby(level=0).size().to_dict() == {first: 41}
    assert model.predict([1]).index.to_list() == [(first, DAYS[41])]
    assert len(QUICK.clone().fit(pd.concat([earlier, new])).by_series_) == 1
    validator = skp.BacktestValidator(QUICK, actual="e", cutoff=None).fit(earlier.assign(m=0.0))
    assert validator.update(new.assign(m=0.0)).by_series_["n_cutoffs"].tolist() == [41]
    flags = ["--column", "e", "--time", "ds", "--group", "unique_id"]
    for part in (earlier, new, pd.concat([earlier.astype(str), new.astype(str)])):
        assert monitor_command(tmp_path, part, *flags) < 2
        assert len(json.loads((tmp_path / "state.json").read_text())["keys"]) == 1
    restart = ["--restart-after", "2021-03-01", "--restart-series", str(later)]
    assert monitor_command(tmp_path, new, *flags, *restart) < 2


def test_a_number_and_its_text_are_refused_and_leading_zeros_count():
    for estimator in estimators():
        with pytest.raises(ValueError, match="series '7' was named 7 before"):
            estimator.fit(errors(DAYS[:40], unique_id=7)).update(errors(DAYS[40:41], unique_id="7"))
    both = pd.concat([errors(DAYS, unique_id=key) for key in ("7", "007", "7.10", "7.1")])
    assert len(QUICK.clone().fit(both).by_series_) == 4


# What 0.2 stored


GOES_ON = """
import pickle, sys, warnings
import pandas as pd
warnings.simplefilter("ignore")
def opened(name):
    return pickle.load(open(f"{sys.argv[1]}/{name}.pickle", "rb"))
new = pd.DataFrame({"ds": [202402], "e": [0.1]})
print(opened("monitor").update(new).evidence_.index[-1].date())
print(opened("diagnosed").update(new.assign(ds=202401)).update(new).predict([1]).index[0].date())
"""


def test_what_0_2_stored_of_weeks_takes_further_weeks(tmp_path):
    stored = ROOT / "tests" / "data" / "weeks_0_2"
    done = subprocess.run([sys.executable, "-c", GOES_ON, stored], capture_output=True, text=True)
    assert done.stdout.split() == ["2024-01-08", "2024-01-15"], done.stderr
    (tmp_path / "state.json").write_bytes((stored / "state.json").read_bytes())
    assert monitor_command(tmp_path, errors([202402]), "--column", "e", "--time", "ds") == 0
    last = json.loads((tmp_path / "state.json").read_text())["times"][-1]
    assert pd.Timestamp(last, unit="us") == pd.Timestamp("2024-01-08")
