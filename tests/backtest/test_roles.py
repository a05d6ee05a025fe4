"""Which columns are models, other layouts of a table, and that every error's advice is right."""

import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage
from sktime.split import ExpandingWindowSplitter
from support import quick, series

from sk_portmanteau import BacktestValidator, DiagnosticWarning, PortmanteauTest

# Some columns here are meant to be absurd.
pytestmark = pytest.mark.filterwarnings(
    "error::sk_portmanteau.DiagnosticWarning", "ignore:.*far beyond the series"
)

RNG = np.random.default_rng(3)
DAYS = pd.date_range("2024-01-01", periods=45)
SALES = 100 + 3 * lfilter([1], [1, -0.8], RNG.standard_normal((12, 145)))[:, 100:]
STORE, WINDOW, PLACE = np.indices((12, 11, 4)).reshape(3, -1)
TIME = 4 * WINDOW + PLACE + 1
ALL = pd.DataFrame({"unique_id": STORE, "ds": DAYS[TIME], "cutoff": DAYS[4 * WINDOW]})
ALL = ALL.assign(
    y=SALES[STORE, TIME], good=100 + 0.8 ** (PLACE + 1) * (SALES[STORE, 4 * WINDOW] - 100)
)
TABLE, LATER = ALL[WINDOW < 10], ALL[WINDOW == 10].drop(columns=["y", "cutoff"])
GOOD, STEP = TABLE["good"], (TABLE["ds"] - TABLE["cutoff"]).dt.days
BASE = TABLE.drop(columns="good")
PERFECT = BacktestValidator().fit(TABLE)
BOTH = BacktestValidator().fit(TABLE.assign(flat=100.0))


def models(table, **options):
    return BacktestValidator(quick(tolerance=0.01), **options).fit(table).by_model_.index.tolist()


def assert_perfect(validator):
    assert validator.passed_
    assert validator.pvalue_ == PERFECT.pvalue_


@pytest.mark.parametrize(
    ("columns", "level"),
    [
        ({"p50": GOOD, "p5": GOOD - 8, "p95": GOOD + 8}, 90),
        ({"q50": GOOD, "q2.5": GOOD - 8, "q97.5": GOOD + 8}, 95),
        ({"0.5": GOOD, "0.1": GOOD - 8, "0.9": GOOD + 8}, 80),
        ({".value": GOOD, ".conf_lo": GOOD - 8, ".conf_hi": GOOD + 8}, np.nan),
        ({"Point Forecast": GOOD, "Lo 80": GOOD - 8, "Hi 80": GOOD + 8}, 80),
        ({"fit": GOOD, "lwr": GOOD - 8, "upr": GOOD + 8}, np.nan),
        ({"m": GOOD, "m_lower95": GOOD - 8, "m_upper95": GOOD + 8}, 95),
        (
            {
                "forecast_value": GOOD,
                "standard_error": 5.0,
                "confidence_level": 0.95,
                "prediction_interval_lower_bound": GOOD - 8,
                "prediction_interval_upper_bound": GOOD + 8,
            },
            np.nan,
        ),
    ],
)
def test_bounds_are_found_and_are_no_models(columns, level):
    validator = BacktestValidator().fit(BASE.assign(**columns))
    assert_perfect(validator)
    np.testing.assert_equal(validator.by_interval_.index.tolist(), [(next(iter(columns)), level)])
    covered = (TABLE["y"] - GOOD).abs() <= 8
    assert validator.by_interval_["coverage"].item() == pytest.approx(covered.mean())


def test_each_of_two_models_keeps_its_own_bounds():
    bounds = {"good_low": GOOD - 3, "good_high": GOOD + 3, "flat_low": 0.0, "flat_high": 900.0}
    found = BacktestValidator().fit(TABLE.assign(flat=100.0, **bounds)).by_interval_["coverage"]
    assert found["flat"].item() == 1 > found["good"].item()


@pytest.mark.parametrize(
    "columns",
    [
        {"Lag": STEP},
        {"k": STEP - 1},
        {"run": WINDOW[WINDOW < 10]},
        {"n": np.arange(len(TABLE))},
        {"price": 9.99 + RNG.random(len(TABLE))},
        {"unit_cost": 3.0, "abs_error": (TABLE["y"] - GOOD).abs(), "month": TABLE["ds"].dt.month},
        {"region": "north", "on_sale": True},
    ],
)
def test_what_is_plainly_no_forecast_is_left_out_with_a_note(columns):
    validator = BacktestValidator().fit(TABLE.assign(**columns))
    assert_perfect(validator)
    assert f"Not taken as models: {', '.join(map(repr, columns))}." in validator.summary()


@pytest.mark.parametrize(
    "columns",
    [
        {"none": 0.0},
        {"lgbm": 1000 * GOOD},
        {"biased": GOOD + 9},
        {"last_week": 100.0},
        {"p1": 100.0, "p2": GOOD.to_numpy()[::-1]},
        {"from_sql": (0 * GOOD + 100).map(Decimal)},
    ],
)
def test_a_poor_model_is_still_a_model(columns):
    assert models(TABLE.assign(**columns)) == ["good", *columns]


@pytest.mark.parametrize(
    ("columns", "is_left_out"),
    [
        ({"x1": 1000 * GOOD}, True),
        ({"price": 100.0}, True),
        ({"a": GOOD - 8, "b": GOOD + 8}, True),
        ({"low": GOOD - 8}, False),
        ({"price_adjusted": 100.0}, False),
    ],
)
def test_a_doubt_that_could_change_the_verdict_warns_and_says_what_settles_it(columns, is_left_out):
    table = TABLE.assign(**columns)
    with pytest.warns(DiagnosticWarning, match=r"predicted=\['good'\]") as caught:
        assert BacktestValidator().fit(table).passed_ == is_left_out
    assert repr(next(iter(columns))) in str(caught[0].message)
    assert_perfect(BacktestValidator(predicted=["good"]).fit(table))
    assert models(table, predicted=["good", *columns]) == ["good", *columns]
    assert not BacktestValidator().fit(table.assign(flat=100.0)).passed_  # nothing to warn of


def test_numbered_columns_of_a_table_without_origins_may_be_steps():
    y = series(200, ar=[0.8])
    table = pd.DataFrame({"ds": range(200), "y": y, "f1": 0.8 * y.shift(), "f2": 0.64 * y.shift(2)})
    with pytest.warns(DiagnosticWarning, match="'f2' failed.*h1, h2"):
        BacktestValidator(cutoff=None).fit(table)
    assert (
        BacktestValidator(cutoff=None).fit(table.rename(columns={"f1": "h1", "f2": "h2"})).passed_
    )


# Other layouts

MELTED = TABLE.assign(flat=100.0).melt(list(BASE), var_name="model", value_name="yhat")
STARTS = TABLE.assign(cutoff=TABLE["cutoff"] + pd.Timedelta("1D"))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (MELTED, {}),
        (MELTED.rename(columns={"model": "kind"}).sample(frac=1), {"model_column": "kind"}),
        (MELTED.rename(columns={"model": ".model", "yhat": ".mean"}).assign(sd=1.0), {}),
    ],
)
def test_models_in_rows_give_what_columns_give(table, options):
    found = BacktestValidator(**options).fit(table).by_model_
    pd.testing.assert_frame_equal(found.loc[["good", "flat"]], BOTH.by_model_)
    assert models(table, predicted="flat", **options) == ["flat"]


def test_later_forecasts_in_rows_are_corrected_in_place():
    wide = LATER.assign(flat=100.0, lo=0.0)
    later, expected = (
        each.drop(columns="lo").melt(["unique_id", "ds"], var_name="model", value_name="yhat")
        for each in (wide, BOTH.correct(wide))
    )
    assert not later.equals(expected)
    pd.testing.assert_frame_equal(
        BacktestValidator().fit(MELTED).correct(later[::-1]), expected[::-1]
    )


@pytest.mark.parametrize("kept", [STEP > 0, STEP != 2, STEP > 1])
def test_windows_labelled_by_their_start_give_what_cutoffs_give(kept):
    expected = BacktestValidator().fit(TABLE[kept].assign(flat=100.0))
    found = BacktestValidator(window_start="cutoff").fit(STARTS[kept].assign(flat=100.0))
    pd.testing.assert_frame_equal(found.by_step_, expected.by_step_)
    assert found.pvalue_ == expected.pvalue_
    later = LATER[kept[: len(LATER)].to_numpy()].assign(flat=100.0)
    started = found.correct(later.assign(cutoff=DAYS[41]))
    pd.testing.assert_series_equal(started["flat"], expected.correct(later)["flat"])


def test_amazons_export_is_read_as_a_whole():
    names = {"unique_id": "item_id", "ds": "timestamp", "y": "target_value", "good": "p50"}
    table = STARTS.rename(columns=names | {"cutoff": "backtestwindow_start_time"})
    table = table.assign(backtestwindow_end_time=DAYS[-1], p10=GOOD - 4, p90=GOOD + 4)
    assert_perfect(BacktestValidator().fit(table))


@pytest.mark.parametrize(("name", "first"), [("yhat{}", 1), ("Lag {}", 0), ("h_{}", 1)])
@pytest.mark.parametrize("options", [{}, {"cutoff": None}])
def test_a_column_for_each_step_is_one_model(name, first, options):
    y = series(200, ar=[0.8])
    ahead = {h: 0.8**h * y.shift(h) for h in (1, 2, 3)}
    table = pd.DataFrame({"ds": range(200), "y": y})
    long = pd.concat(table.assign(h=h, m=each) for h, each in ahead.items()).dropna()
    wide = table.assign(**{name.format(h - 1 + first): each for h, each in ahead.items()})
    validator = BacktestValidator(**options).fit(wide)
    assert validator.passed_
    assert validator.pvalue_ == BacktestValidator(step="h").fit(long).pvalue_


def sheet(table, values, rows):
    across = table.pivot(index=rows, columns="ds", values=values)
    return across.set_axis(across.columns.strftime("%Y-%m-%d"), axis=1).rename_axis(columns=None)


def test_a_sheet_with_a_column_for_each_time():
    forecasts = sheet(TABLE, "good", ["unique_id", "cutoff"]).reset_index()
    actual = sheet(TABLE, "y", "unique_id")
    assert_perfect(BacktestValidator().fit(forecasts, actual))
    together = pd.concat(
        [forecasts.assign(measure="Plan"), actual.reset_index().assign(measure="Actual")]
    )
    together = together.rename(columns={"unique_id": "SKU"}).astype({"SKU": str})
    found = BacktestValidator().fit(together)
    assert found.by_model_.loc["Plan", "mae"] == pytest.approx(PERFECT.by_model_["mae"].item())
    assert found.passed_


@pytest.mark.parametrize(
    "months",
    [
        [f"2024-{m:02}" for m in range(1, 13)],
        range(202401, 202413),
        pd.period_range("2024", periods=12, freq="M"),
    ],
)
def test_a_sheet_of_errors_is_tested_along_its_rows(months):
    errors = pd.DataFrame(
        lfilter([1], [1, -0.8], RNG.standard_normal((5, 12))), list("abcde"), months
    )
    expected = errors.set_axis(pd.period_range("2024", periods=12, freq="M"), axis=1).stack()
    with warnings.catch_warnings(action="ignore"):  # a year is too short for the season
        found = [
            quick().fit(each).by_series_["pvalue"].tolist()
            for each in (errors, errors.reset_index(), expected)
        ]
    assert found[0] == found[1] == found[2]


def test_months_without_a_year_are_refused_with_the_line_that_reshapes_them():
    names = pd.date_range("2024", periods=12, freq="MS").strftime("%b")
    table = pd.DataFrame(series(240, ar=[0.8]).to_numpy().reshape(20, 12), columns=names)
    with pytest.raises(ValueError, match="are months") as raised:
        PortmanteauTest().fit(table)
    for line in re.findall(r"pass (table\.\S+(?: axis=1\)\.stack\(\))?)", str(raised.value)):
        with warnings.catch_warnings(action="ignore"):
            assert np.isfinite(quick().fit(eval(line.rstrip(";."))).pvalue_)


def test_autogluons_data_may_have_covariates_or_come_by_window():
    names = {"unique_id": "item_id", "ds": "timestamp", "y": "target", "good": "mean"}
    table = TABLE.rename(columns=names).set_index(["item_id", "timestamp"])
    windows = [window[["mean"]] for _, window in table.groupby("cutoff")]
    data = table[["target"]].assign(weather="rain")
    for y in (data, [data[table["cutoff"] <= cutoff] for cutoff in DAYS[:40:4]]):
        assert_perfect(BacktestValidator().fit(windows, y))


def test_every_coverage_of_evaluate_is_kept():
    scoring = [MeanAbsoluteError(), *(EmpiricalCoverage(coverage=c) for c in (0.8, 0.95))]
    cv = ExpandingWindowSplitter([1, 2], initial_window=10, step_length=2)
    folds = evaluate(NaiveForecaster(), cv, series(26, d=1), scoring=scoring, return_data=True)
    assert BacktestValidator().fit(folds).by_interval_.loc["y_pred"].index.tolist() == [80, 95]


# Following an error's advice makes a perfect model pass

IN_SAMPLE = TABLE.assign(ds=TABLE["ds"] - pd.Timedelta("4D"), y=np.nan)
QUANTILES = pd.concat(TABLE.assign(q=q, good=GOOD + 9 * (q - 0.5)) for q in (0.1, 0.5, 0.9))
MISTAKES = {
    "windows labelled by their start": (STARTS, {}),
    "a start of another name": (STARTS.rename(columns={"cutoff": "from"}), {}),
    "a start beside cutoff=None": (STARTS.rename(columns={"cutoff": "from"}), {"cutoff": None}),
    "a cutoff of another name": (TABLE.rename(columns={"cutoff": "made_on"}), {}),
    "a cutoff beside cutoff=None": (TABLE.rename(columns={"cutoff": "made_on"}), {"cutoff": None}),
    "steps": (TABLE.drop(columns="cutoff").assign(Lag=STEP), {}),
    "steps beside cutoff=None": (TABLE.drop(columns="cutoff").assign(lead=STEP), {"cutoff": None}),
    "steps from 0": (TABLE.drop(columns="cutoff").assign(horizon=STEP - 1), {}),
    "models in rows": (pd.concat([TABLE.assign(kind="a"), TABLE.assign(kind="b")]), {}),
    "series of another name": (TABLE.rename(columns={"unique_id": "shop"}), {}),
    "series in two columns": (
        BASE.assign(unique_id=TABLE["unique_id"] // 4, shelf=TABLE["unique_id"] % 4, good=GOOD),
        {},
    ),
    "copies": (pd.concat([TABLE, TABLE[:9]]), {}),
    "quantiles in rows": (QUANTILES, {}),
    "history beside forecasts": (pd.concat([IN_SAMPLE, TABLE]), {}),
    "a bad cell": (TABLE.assign(good=GOOD.astype(object).mask(TABLE.index == 5, "#DIV/0!")), {}),
    "numbers as text": (TABLE.assign(good=GOOD.astype(str)), {}),
}


def followed(message, table, options):
    """Do what an error says."""
    scope = {"table": table.copy(), "pd": pd}
    if line := re.search(r"Convert it with (.*\)), or", message):
        exec(line[1], scope)
        return scope["table"], options
    if line := re.search(r"(?:pass|median:) (table[.\[].*)$", message):
        return eval(line[1], scope), options
    if column := re.search(r"column '(\w+)' counts steps from 0; add 1", message):
        scope["table"][column[1]] += 1
    setting = re.search(r"set (\w+=(?:'\w+'|\[.*\]))", message)[1]
    return scope["table"], eval(f"dict({setting})")


@pytest.mark.parametrize("mistake", MISTAKES)
def test_an_errors_advice_is_right(mistake):
    table, options = MISTAKES[mistake]
    with pytest.raises(ValueError, match=r"set \w+=|table[.\[]") as raised:
        BacktestValidator(**options).fit(table)
    table, options = followed(str(raised.value), table, options)
    validator = BacktestValidator(**options).fit(table)
    assert validator.passed_
    assert validator.by_step_.index.unique("step").tolist() == [1, 2, 3, 4]
    assert len(validator.by_series_) == 12 * len(validator.by_model_)


def planners_sheet(skus=str, **rows):
    table = TABLE[STEP == 1].assign(sku=lambda t: (t["unique_id"] + 100).map(skus), **rows)
    table["ds"] = DAYS[table.groupby("sku").cumcount()]
    parts = {"Actual": "y", "Plan": "good"} | {name: name for name in rows}
    return pd.concat(
        sheet(table, values, "sku").reset_index().assign(measure=label)
        for label, values in parts.items()
    ).reset_index(drop=True)


@pytest.mark.parametrize("skus", [str, int])
def test_a_sheets_rows_get_roles_as_columns_do(skus):
    table = planners_sheet(skus, Price=2.5, Upper=GOOD + 8, Lower=GOOD - 8)
    fitted = BacktestValidator(cutoff=None).fit(table)
    assert fitted.passed_
    assert fitted.by_model_.index.tolist() == ["Plan"]
    assert "Not taken as models: 'Price', 'Upper', 'Lower'." in fitted.to_dict()["notes"]
    with pytest.raises(ValueError, match="no column 'cutoff'") as raised:
        BacktestValidator().fit(table)
    assert "in the table" not in str(raised.value)
    with pytest.raises(ValueError, match="no forecasts"):
        BacktestValidator(cutoff=None).fit(table[table["measure"] == "Actual"])


def test_a_sheet_is_updated_and_corrected_one_column_at_a_time():
    table = planners_sheet()
    is_plan, last = table["measure"] == "Plan", "2024-01-10"
    table.loc[is_plan, table.columns[1:-1]] -= 6
    whole = BacktestValidator(cutoff=None).fit(table)
    new = table[["sku", "measure", last]]
    for parts in ([new], [new[is_plan], new[~is_plan]]):
        fitted = BacktestValidator(cutoff=None).fit(table.drop(columns=last))
        for part in parts:
            fitted.update(part)
        pd.testing.assert_frame_equal(fitted.by_model_, whole.by_model_)
    later = new[is_plan].rename(columns={last: "2024-01-11"})
    long = table.melt(["sku", "measure"], var_name="ds")
    long = long.pivot(index=["sku", "ds"], columns="measure", values="value").reset_index()
    rows = pd.DataFrame({"sku": later["sku"], "ds": "2024-01-11", "Plan": later["2024-01-11"]})
    expected = BacktestValidator(actual="Actual", group="sku", cutoff=None).fit(long).correct(rows)
    assert (expected["Plan"] > rows["Plan"]).all()
    np.testing.assert_allclose(whole.correct(later)["2024-01-11"], expected["Plan"])


def by_step(stem):
    y = 20 + series(200, ar=[0.8]).to_numpy()
    table = pd.DataFrame({"ds": range(200), "y": y})
    return table.assign(**{f"{stem}{h}": 20 + 0.8**h * (table["y"].shift(h) - 20) for h in (1, 2)})


@pytest.mark.parametrize("stem", ["h", "yhat"])
def test_forecasts_beside_a_column_for_each_step_are_not_dropped(stem):
    table = by_step(stem).assign(price=2.5)
    assert BacktestValidator().fit(table).passed_
    table["planner"] = 20
    with pytest.raises(ValueError, match=r"table.drop\(columns=\['planner'\]\)"):
        BacktestValidator().fit(table)
    assert not BacktestValidator(predicted=["planner"], cutoff=None).fit(table).passed_


def test_a_librarys_components_are_no_models_but_a_strangers_forecasts_are_in_doubt():
    parts = {"trend": 20.0, "ar1": 0.1, "season_weekly": 0.2, "yhat1 5.0%": 17.0, "my_event": 0.0}
    assert BacktestValidator().fit(by_step("yhat").assign(**parts)).passed_
    prophet = BASE.assign(yhat=GOOD, trend=100.0, additive_terms=GOOD - 100, Easter=0.0)
    assert_perfect(BacktestValidator().fit(prophet))
    with pytest.warns(DiagnosticWarning, match="'NHITS' was left out"):
        BacktestValidator().fit(prophet.assign(NHITS=GOOD - 8))


@pytest.mark.parametrize(
    "text",
    [
        GOOD.map("{:.1f}".format).str.replace(".", ","),
        (100 * GOOD).map("{:,.0f}".format),
        GOOD.astype(str).where(STEP == 1),
    ],
)
def test_forecasts_in_text_are_refused_however_they_are_written(text):
    with pytest.raises(ValueError, match="'forecast' looks like forecasts"):
        BacktestValidator().fit(TABLE.assign(forecast=text))


def test_numbered_columns_that_cross_are_no_quantiles():
    columns = {name: GOOD + RNG.standard_normal(len(GOOD)) for name in ("0.1", "0.5", "0.9")}
    assert models(BASE.assign(**columns)) == list(columns)


def test_errors_may_stand_as_forecasts_of_zero():
    errors = GOOD - TABLE["y"]
    assert models(BASE.assign(y=0.0, forecast=errors, b=2 * errors)) == ["forecast", "b"]


def test_models_that_are_all_far_off_are_tested():
    with pytest.warns(DiagnosticWarning, match="in doubt: its values are far"):
        assert models(BASE.assign(a=500.0, b=900.0)) == ["a", "b"]
