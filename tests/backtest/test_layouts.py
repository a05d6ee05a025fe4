"""Every way to say a forecast's origin gives the verdict that its cutoff gives."""

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter
from support import series

from sk_portmanteau import BacktestValidator, DiagnosticWarning, PortmanteauTest, ResidualMonitor
from sk_portmanteau.cli.main import main

DAYS = pd.date_range("2024-01-01", periods=200)
SALES = {key: 50 + series(200, ar=[0.7], seed=i).to_numpy() for i, key in enumerate("abc", 10)}


def backtest(horizon=4, stride=4, times=DAYS, keys="abc", cutoffs=None):
    rows = [
        (key, times[c + h], times[c], h, fold, y[c + h], 50 + 0.7**h * (y[c] - 50), 50.0)
        for key, y in SALES.items()
        for fold, c in enumerate(cutoffs or range(0, len(times) - horizon, stride))
        for h in range(1, horizon + 1)
        if key in keys
    ]
    return pd.DataFrame(rows, columns=["unique_id", "ds", "cutoff", "h", "fold", "y", "ar", "mean"])


def assert_same(first, second):
    for name in ("by_model_", "by_step_"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name))
    assert first.to_dict()["layout"] == second.to_dict()["layout"]


TIMES = {
    "days": DAYS,
    "working days": pd.bdate_range("2024-01-01", periods=200),
    "months": pd.period_range("2001-01", periods=200, freq="M"),
    "month ends": pd.date_range("2001-01-31", periods=200, freq="ME"),
    "steps": np.arange(200) + 5,
}


@pytest.mark.parametrize(
    ("times", "horizon", "stride"),
    [(name, 4, 4) for name in TIMES] + [("days", 4, 2), ("days", 3, 10), ("days", 1, 1)],
)
def test_steps_and_folds_give_what_cutoffs_give(times, horizon, stride):
    table = backtest(horizon, stride, TIMES[times]).sample(frac=1, random_state=0)
    expected = BacktestValidator().fit(table)
    assert_same(BacktestValidator(step="h").fit(table), expected)
    by_fold = BacktestValidator().fit(table.drop(columns="cutoff"))
    assert_same(by_fold, expected)
    assert "starts one step after its cutoff" in by_fold.summary()


def test_a_row_without_a_forecast_keeps_its_place_among_the_steps():
    table = backtest(times=TIMES["working days"])
    table.loc[table["ds"] == table["ds"][41], ["ar", "mean"]] = np.nan
    found = BacktestValidator(step="h").fit(table).by_series_["n_cutoffs"]
    assert set(found) == {table["cutoff"].nunique()}


def test_fitted_values_are_tested_as_their_errors_are():
    table = backtest(1, 1).drop(columns=["cutoff", "fold"])
    validator = BacktestValidator(cutoff=None).fit(table)
    assert_same(validator, BacktestValidator().fit(backtest(1, 1)))
    assert validator.by_model_["passed"].to_dict() == {"ar": True, "mean": False}
    assert "in-sample errors pass too easily" in validator.summary()
    with pytest.raises(ValueError, match=r"no column 'cutoff'.*BacktestValidator\(cutoff=None\)"):
        BacktestValidator().fit(table)


@pytest.mark.parametrize(
    ("options", "change", "cause"),
    [
        ({"cutoff": None}, {}, "column 'h' reaches 4; set step='h'"),
        ({"cutoff": None}, {"h": 1}, "column 'cutoff' shows windows of several"),
        ({"step": "h"}, {"h": lambda t: t["h"] - 1}, "whole numbers from 1.*has 0 in rows 0, 4"),
        ({"step": "h"}, {"h": lambda t: t["ds"] - t["cutoff"]}, "holds durations"),
        ({"step": "h", "cutoff": "fold"}, {}, "name one of the two"),
        ({"step": "lead"}, {}, "no column 'lead'; set step="),
        ({"step": "h", "group": None}, {}, r"repeat one forecast \(time 2024-01-02.*step 1\)"),
    ],
)
def test_steps_that_make_no_sense_are_refused(options, change, cause):
    with pytest.raises(ValueError, match=cause):
        BacktestValidator(**options).fit(backtest().assign(**change))


def test_cutoffs_and_times_get_one_reading(tmp_path, capsys):
    iso = pd.date_range("2020-09-07", periods=60, freq="W-MON").isocalendar()
    tables = [
        backtest(times=(iso.year * 100 + iso.week).astype(int).tolist(), cutoffs=range(1, 41, 4)),
        backtest(times=range(202401, 202430), cutoffs=range(10)),
        backtest(times=DAYS.strftime("%d/%m/%Y"), cutoffs=[9, 40, 69, 100, 130, 161]),
    ]
    for table in tables:
        validator = BacktestValidator().fit(table)
        assert validator.by_step_.loc["ar"].index.tolist() == [1, 2, 3, 4]
        table.to_csv(tmp_path / "table.csv", index=False)
        main(["check", str(tmp_path / "table.csv"), "--cutoff", "cutoff"])
        assert capsys.readouterr().out.strip() == validator.summary().strip()


def test_columns_that_disagree_on_the_days_place_are_refused():
    table = backtest()
    table["ds"] = table["ds"].dt.strftime("%d/%m/%Y")
    table["cutoff"] = table["cutoff"].dt.strftime("%m/%d/%Y")
    with pytest.raises(ValueError, match="'cutoff' have the month first, but those of 'ds'"):
        BacktestValidator().fit(table)


def test_columns_may_be_written_in_two_unmistakable_ways():
    table = backtest(times=DAYS.tz_localize("Europe/Paris"))
    expected = BacktestValidator().fit(table)
    assert_same(BacktestValidator().fit(table.astype({"cutoff": str})), expected)
    digits = {"ds": "%Y%m%d%H", "cutoff": "%Y%m%d"}
    table = table.assign(
        **{name: table[name].dt.strftime(f).astype(int) for name, f in digits.items()}
    )
    assert_same(BacktestValidator().fit(table), expected)


def test_the_time_may_be_in_parts_or_in_the_index(tmp_path, capsys):
    table = backtest(times=TIMES["months"])
    expected = BacktestValidator().fit(table)
    assert_same(BacktestValidator().fit(table.set_index("ds").rename_axis(None)), expected)
    parts = table.assign(year=table["ds"].dt.year, month=table["ds"].dt.month).drop(columns="ds")
    assert_same(BacktestValidator(time=["year", "month"]).fit(parts), expected)
    parts.to_csv(tmp_path / "table.csv", index=False)
    for cutoff in ("cutoff", "fold"):
        flags = ["--cutoff", cutoff, "--time", "month", "--time", "year"]
        assert main(["check", str(tmp_path / "table.csv"), *flags]) == 1
        assert expected.summary().splitlines()[0] in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["0.1", 0.9, "lower_bound", "upper", "q_0.05", "p_10", "P90", "y_q0.05", "pred_boot_3"]
)
def test_quantiles_and_bounds_are_never_models(name):
    table = backtest(keys="a")
    table[name] = 48.7
    table["p2"] = table["ar"]
    assert BacktestValidator().fit(table).by_model_.index.tolist() == ["ar", "mean", "p2"]


def test_autogluons_windows_find_their_actual_values():
    table = backtest().rename(columns={"unique_id": "item_id", "ds": "timestamp", "y": "target"})
    indexed = table.set_index(["item_id", "timestamp"]).assign(**{"0.1": 48.7})
    windows = [window[["mean", "0.1"]] for _, window in indexed.groupby("fold")]
    expected = BacktestValidator(predicted="mean").fit(backtest())
    assert_same(BacktestValidator().fit(windows, indexed[["h", "target"]]), expected)
    assert_same(BacktestValidator(predicted="mean").fit(table), expected)


def test_actual_values_come_in_any_shape_and_must_match():
    table = backtest()
    expected = BacktestValidator().fit(table)
    forecasts = table.drop(columns="y")
    wide = pd.DataFrame(SALES, DAYS)
    for y in (wide, dict(wide.items()), table[["unique_id", "ds", "y"]][::-1]):
        assert_same(BacktestValidator().fit(forecasts, y), expected)
    first = forecasts["fold"] < 20
    assert_same(
        BacktestValidator().fit(forecasts[first], wide).update(forecasts[~first], wide), expected
    )
    for y, cause in [
        (None, r"fit\(predictions, y\)"),
        (wide.to_numpy(), "need their times"),
        (wide.shift(999, freq="D"), "no value for any forecast"),
    ]:
        with pytest.raises(ValueError, match=cause):
            BacktestValidator().fit(forecasts, y)


@pytest.mark.filterwarnings("ignore")
def test_a_dict_of_backtests_gives_a_model_for_each():
    y = pd.Series(SALES["a"][:70], DAYS[:70])
    cv = ExpandingWindowSplitter([1, 2], 20, 2)
    results = {s: evaluate(NaiveForecaster(s), cv, y, return_data=True) for s in ("last", "mean")}
    together = BacktestValidator().fit(results).by_model_
    for name, result in results.items():
        alone = BacktestValidator().fit(result).by_model_.iloc[0]
        assert together.loc[name, :"reason"].tolist() == alone[:"reason"].tolist()
    assert BacktestValidator(predicted="mean").fit(results).by_model_.index.tolist() == ["mean"]
    with pytest.raises(ValueError, match="disagree on the actual value"):
        BacktestValidator().fit({"one": backtest(), "other": backtest().assign(y=1.0)})
    with pytest.raises(ValueError, match=r"in the backtest of 'last'.*return_data=True"):
        BacktestValidator().fit({"last": results["last"].drop(columns="y_pred")})


FITTED = backtest(1, 1)[["unique_id", "ds", "y", "ar"]]
ONE = FITTED[FITTED["unique_id"] == "a"].drop(columns="unique_id")


@pytest.mark.parametrize(
    "table",
    [
        FITTED,
        FITTED.assign(y=FITTED["y"] - 50, ar=50 - FITTED["ar"]).rename(columns={"ar": "Naive"}),
        ONE.rename(columns={"ds": "day", "y": "sales", "ar": "fitted"}),
        ONE.set_index("ds")
        .set_axis(["y_true", "y_pred"], axis=1)
        .assign(y_pred=np.sin(range(199))),
    ],
)
def test_actual_values_beside_forecasts_are_not_taken_as_errors_in_silence(table):
    with pytest.warns(DiagnosticWarning, match=r"BacktestValidator\(cutoff=None"):
        PortmanteauTest("ljung_box", "asymptotic").fit(table)


def test_the_monitor_warns_of_them_too():
    with pytest.warns(DiagnosticWarning, match="look like actual values beside forecasts"):
        ResidualMonitor().fit(ONE)


@pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")
def test_residuals_of_several_variables_raise_no_such_warning():
    first, second = (series(199, seed=seed).to_numpy() for seed in (1, 2))
    test = PortmanteauTest("ljung_box", "asymptotic")
    for names in (["y", "x"], ["y_resid", "forecast_error"], ["sales", "price"]):
        table = pd.DataFrame(
            dict(zip(names, [first, second + 0.3 * first], strict=True)), DAYS[:199]
        )
        assert test.fit(table.reset_index(names="ds")).residuals_.shape == (199, 2)
    test.set_params(column=["y", "ar"]).fit(ONE)


@pytest.mark.parametrize("keys", [(1.0, 0.1), ("naive", "p10"), ((1, 0), (0, 1)), (None, 12)])
def test_every_key_of_a_dict_is_a_model(keys):
    table = backtest()
    tables = dict(zip(keys, [table.drop(columns="mean"), table.drop(columns="ar")], strict=True))
    expected = BacktestValidator().fit(table).by_model_["pvalue"].tolist()
    assert BacktestValidator().fit(tables).by_model_["pvalue"].tolist() == expected
    first, later = (
        {k: t[(t["fold"] < 30) == is_first] for k, t in tables.items()}
        for is_first in (True, False)
    )
    assert BacktestValidator().fit(first).update(later).by_model_["pvalue"].tolist() == expected


def test_predicted_names_a_dicts_columns_or_its_keys():
    table = backtest()
    by_column = BacktestValidator(predicted="ar").fit({"old": table, "new": table})
    assert by_column.by_model_.index.tolist() == ["old", "new"]
    one = table.drop(columns="mean")
    by_key = BacktestValidator(predicted="new").fit({"old": one, "new": one})
    assert by_key.by_model_.index.tolist() == ["new"]


def test_a_dicts_backtests_name_their_series_alike():
    table = backtest(keys="a").assign(unique_id=7)
    with pytest.raises(ValueError, match="'7' was named 7 before"):
        BacktestValidator().fit({"old": table, "new": table.assign(unique_id="7")})


@pytest.mark.parametrize("stride", [4, 2])
def test_a_fold_may_come_in_pieces(stride):
    table = backtest(stride=stride, keys="ab").drop(columns=["cutoff", "h"])
    validator = BacktestValidator().fit(table[table["ds"] <= DAYS[190]])
    for _, rows in table[table["ds"] > DAYS[190]].groupby("ds"):
        validator.update(rows)
    assert_same(validator, BacktestValidator().fit(table))


def test_a_backtest_that_was_run_anew_continues_no_fold():
    runs = [backtest(cutoffs=range(start, start + 80, 4), keys="a")[:-2] for start in (0, 100)]
    first, second = (run.drop(columns=["cutoff", "h"]) for run in runs)
    found = BacktestValidator().fit(first).update(second)
    assert_same(found, BacktestValidator(step="h").fit(pd.concat(runs)))


def test_a_column_named_fold_may_hold_the_cutoffs():
    table = backtest().query("h > 2").drop(columns=["h", "fold"])
    found = BacktestValidator(cutoff="fold").fit(table.rename(columns={"cutoff": "fold"}))
    assert_same(found, BacktestValidator().fit(table))


@pytest.mark.parametrize(
    ("forecast", "others"),
    [
        ("pred", ["loc", "scale", "df"]),
        ("pred", ["roll_mean_2", "price"]),
        ("yhat", ["trend", "additive_terms", "weekly"]),
    ],
)
def test_features_and_components_are_no_models(forecast, others):
    table = backtest().drop(columns="mean").rename(columns={"ar": forecast})
    found = BacktestValidator().fit(table.assign(**dict.fromkeys(others, 1.5)))
    assert found.by_model_.index.tolist() == [forecast]


@pytest.mark.parametrize("window", ["cutoff", "fold"])
@pytest.mark.parametrize("options", [{}, {"cutoff": None}])
def test_fitted_values_of_several_windows_say_what_to_do(window, options):
    fitted = backtest(1, 1).drop(columns=["cutoff", "fold", "h"])
    labels = {"cutoff": DAYS[-2:], "fold": [0, 1]}[window]
    table = pd.concat([fitted.assign(**{window: label}) for label in labels])
    with pytest.raises(ValueError, match="keep one window, drop the column"):
        BacktestValidator(**options).fit(table)


def test_forecasts_taken_as_errors_name_the_call_also_in_an_error():
    fitted = backtest(1, 1)[["unique_id", "ds", "y", "ar"]].rename(columns={"ar": "ARIMA"})
    with pytest.raises(ValueError, match=r"constant.*BacktestValidator\(cutoff=None\)"):
        PortmanteauTest().fit(fitted.assign(h=1))
    with pytest.warns(DiagnosticWarning, match="cutoff=None, actual='sales'"):
        PortmanteauTest().fit(fitted.rename(columns={"y": "sales"}))
    predictions = backtest(keys="a").set_index("ds")[["fold", "ar"]].rename(columns={"ar": "pred"})
    with pytest.warns(DiagnosticWarning, match=r"fit\(predictions, y\)"):
        PortmanteauTest().fit(predictions)
