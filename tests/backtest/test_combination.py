"""One forecast from all the models."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from backtest.panels import backtest_of, mean_error, persistent
from hypothesis import given, settings
from hypothesis import strategies as st
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.trend import TrendForecaster
from sktime.split import ExpandingWindowSplitter
from support import published, quick

from sk_portmanteau import BacktestValidator, CorrectedForecaster, DiagnosticWarning

pytestmark = pytest.mark.filterwarnings(
    "error::sk_portmanteau.DiagnosticWarning", "error::RuntimeWarning"
)


def noise(seed, shape=(40, 50)):
    return np.random.default_rng(seed).standard_normal(shape)


def fitted(table, **options):
    return BacktestValidator(quick(), **options).fit(table)


Y = 100 + 5 * noise(0)
#: The first model is the better one in the first half of the series.
SPREAD = np.repeat([1, 1.5], 20)[:, None]
#: Beside this spread the models' noise is too small for a correction to remove.
WIDE = 1000 + 200 * noise(0)
PAST, LATER = backtest_of(WIDE, a=WIDE + SPREAD * noise(1), b=WIDE + SPREAD[::-1] * noise(2))
VALIDATOR = fitted(PAST)
COMBINED = VALIDATOR.combine(LATER)


def error(combined, later=LATER):
    return mean_error(later.assign(m=combined["combined"]))


def slow_weights(table):
    errors = table[["a", "b"]].sub(table["y"], axis=0).abs().groupby(table["unique_id"]).mean()
    relative = errors.div(errors.median(axis=1), axis=0)
    weights = (relative + relative.mean()) ** -6
    return weights.div(weights.sum(axis=1), axis=0)


def slowly_combined(past, later):
    return (slow_weights(past).loc[later["unique_id"]].to_numpy() * later[["a", "b"]]).sum(axis=1)


def test_the_weights_and_the_forecasts_are_those_of_the_formula():
    np.testing.assert_allclose(VALIDATOR.weights_, slow_weights(PAST), rtol=1e-4)
    assert list(VALIDATOR.weights_) == ["a", "b"]
    assert VALIDATOR.weights_.index.name == "unique_id"
    assert list(COMBINED) == ["unique_id", "ds", "combined"]
    np.testing.assert_allclose(COMBINED["combined"], slowly_combined(PAST, LATER), rtol=1e-6)


def test_the_gain_is_measured_on_windows_that_the_weights_had_not_seen():
    left_out = pd.concat(
        slowly_combined(PAST.drop(window.index), window) for _, window in PAST.groupby("cutoff")
    )
    errors = PAST[["a", "b"]].assign(both=left_out).sub(PAST["y"], axis=0).abs()
    errors = errors.groupby(PAST["unique_id"]).mean()
    losses = errors.div(errors[["a", "b"]].mean(axis=1), axis=0).sum()
    expected = 1 - losses["both"] / losses[["a", "b"]].min()
    assert VALIDATOR.combined_gain_ == pytest.approx(expected, rel=1e-4)
    assert VALIDATOR.to_dict()["combined_gain"] == VALIDATOR.combined_gain_
    assert f"Call combine(forecasts), which had {expected:.0%} less" in VALIDATOR.summary()
    assert "weight" in VALIDATOR.to_html()


def test_combining_is_not_advised_where_one_model_is_the_truth():
    summary = fitted(backtest_of(Y, true=100, noisy=100 + 9 * noise(1))[0]).summary()
    assert "Use 'true'" in summary
    assert "Call combine" not in summary


def test_windows_that_all_overlap_give_weights_but_no_gain():
    key, cutoff, step = np.indices((40, 7, 12)).reshape(3, -1)
    table = pd.DataFrame({"unique_id": key, "ds": cutoff + step + 1, "cutoff": cutoff})
    table["y"] = Y[key, table["ds"]]
    validator = fitted(table.assign(a=100 + noise(1, len(key)), b=100 + 9 * noise(2, len(key))))
    assert np.isnan(validator.combined_gain_)
    assert validator.weights_["a"].mean() > 0.8
    assert "overlap too much" in validator.to_html()


def test_with_one_model_it_is_correct():
    past, later = backtest_of(persistent(30), m=100)
    validator = fitted(past)
    corrected, combined = validator.correct(later, 80), validator.combine(later, 80)
    for ending in ("", "-lo-80", "-hi-80"):
        assert corrected[f"m{ending}"].equals(combined[f"combined{ending}"])
    assert validator.combined_gain_ == validator.by_model_["gain"].item() > 0


@pytest.mark.parametrize(
    "extra",
    [
        lambda table, i: table["a"],
        lambda table, i: table["a"] + 0.01 * noise(i, len(table)),
        lambda table, i: table["y"] + 1.5 * (table["a"] - table["y"]) + noise(i, len(table)) / 2,
    ],
    ids=["copies", "near copies", "bad ones"],
)
def test_ten_more_models_do_not_spoil_it(extra):
    past, later = (t.assign(**{f"x{i}": extra(t, i) for i in range(10)}) for t in (PAST, LATER))
    assert error(fitted(past).combine(later)) < 1.02 * error(COMBINED)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9, 0, 5000])
def test_a_later_forecast_that_is_missing_or_absurd_gets_no_weight(value):
    is_spoilt = LATER["unique_id"] == 0
    with pytest.warns(DiagnosticWarning, match="'a'(?=.*series 0).*no weight"):
        found = VALIDATOR.combine(LATER.assign(a=LATER["a"].mask(is_spoilt, value)))
    expected = COMBINED["combined"].mask(is_spoilt, LATER["b"])
    np.testing.assert_allclose(found["combined"], expected)


def test_one_absurd_forecast_discredits_the_others_of_its_series():
    with pytest.warns(DiagnosticWarning, match="far beyond"):
        found = VALIDATOR.combine(LATER.assign(a=LATER["a"].mask(LATER.index == 0, 1e9)))
    np.testing.assert_allclose(found["combined"][:7], LATER["b"][:7])


def test_a_peak_on_one_day_or_one_that_all_foresee_is_not_absurd():
    one_day = LATER.assign(a=LATER["a"].mask(LATER.index == 0, 5000))
    assert VALIDATOR.combine(one_day)["combined"][0] > 3000
    assert (VALIDATOR.combine(LATER.assign(a=0.0, b=1.0))["combined"] < 1).all()


def test_a_copy_stands_in_for_its_original():
    past, later = (table.assign(copy=table["a"]) for table in (PAST, LATER))
    with pytest.warns(DiagnosticWarning, match="'a' lacks"):
        found = fitted(past).combine(later.drop(columns="a"))
    np.testing.assert_allclose(found["combined"][:140], COMBINED["combined"][:140], atol=0.4)


def test_a_model_whose_backtest_ends_early_is_named():
    past, later = backtest_of(WIDE, a=WIDE + 9 + 2 * noise(1), b=WIDE + 1.5 * noise(2))
    past.loc[past["cutoff"] == past["cutoff"].max(), "a"] = np.nan
    with pytest.warns(DiagnosticWarning, match="backtest for 'a', which ends"):
        assert error(fitted(past).combine(later), later) < 1.3


def test_intervals_widen_where_the_better_model_is_missing():
    with pytest.warns(DiagnosticWarning, match="'a' lacks 280 forecasts"):
        alone = VALIDATOR.combine(LATER.drop(columns="a"), 80)
    widths = [
        t["combined-hi-80"] - t["combined-lo-80"] for t in (alone, VALIDATOR.combine(LATER, 80))
    ]
    assert (widths[0] / widths[1])[LATER["unique_id"] < 20].mean() > 1.1


@pytest.mark.parametrize(("value", "n_rows"), [(np.nan, 42), (np.nan, 40), (1e9, 1)])
def test_a_model_that_failed_in_a_series_backtest_gets_no_weight_there(value, n_rows):
    with warnings.catch_warnings(action="ignore", category=DiagnosticWarning):
        weights = fitted(PAST.assign(a=PAST["a"].mask(PAST.index < n_rows, value))).weights_
    assert weights.loc[0].tolist() == [0, 1]
    np.testing.assert_allclose(weights[1:], VALIDATOR.weights_[1:], atol=0.03)


def test_a_model_that_was_not_selected_stands_in():
    past, later = (t.assign(c=t["y"] + 3 * (t["a"] - t["y"])) for t in (PAST, LATER))
    validator = fitted(past)
    assert not validator.weights_["c"].any()
    with pytest.warns(DiagnosticWarning, match="lacks"):
        found = validator.combine(later.drop(columns=["a", "b"]))
    np.testing.assert_allclose(found["combined"], later["c"])


def test_forecasts_that_cannot_be_corrected_get_the_weights_of_the_uncorrected_models():
    past, later = backtest_of(WIDE, biased=WIDE + 30 + noise(1), rough=WIDE + 2 * noise(2))
    validator = fitted(past)
    assert validator.weights_["biased"].mean() > 0.8
    later = later.assign(unique_id=later["unique_id"].replace(0, 99))
    with pytest.warns(DiagnosticWarning, match="not in the backtest .*gives them no"):
        found = validator.combine(later, 80)
    np.testing.assert_allclose(found["combined"][:7], later["rough"][:7], atol=0.1)
    assert found["combined-lo-80"].isna().tolist() == (later["unique_id"] == 99).tolist()


@pytest.mark.parametrize("n_dense", [0, 400])
def test_a_forecast_of_zero_does_not_take_sparse_demand(n_dense):
    rates = np.r_[np.full(200, 0.2), np.full(n_dense, 30)][:, None]
    y = np.random.default_rng(0).poisson(rates, (len(rates), 22))
    zero = np.where(rates < 1, 0, 30)
    past, later = backtest_of(y, 3, mean=rates, zero=zero + (rates > 1) * noise(1, y.shape))
    found = fitted(past).combine(later)["combined"][later["unique_id"] < 200]
    assert found.mean() == pytest.approx(0.2, rel=0.15)


def test_nor_does_it_take_rare_demand_where_it_has_the_least_error():
    y = np.random.default_rng(0).poisson(0.04, (500, 22))
    past, later = backtest_of(y, 3, noisy=0.04 * (noise(1, y.shape) > 1.28) * 10, zero=0)
    assert fitted(past).combine(later)["combined"].mean() == pytest.approx(0.04, rel=0.2)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(1e-3, 1e6))
def test_neither_the_order_nor_a_series_unit_matters(seed, unit):
    def changed(table):
        factors = np.where(table["unique_id"] == 3, unit, 1)
        values = table[["y", "b", "a"]].mul(factors, axis=0)
        return table[["unique_id", "ds", "cutoff"]].join(values).sample(frac=1, random_state=seed)

    later = changed(LATER)
    found = fitted(changed(PAST)).combine(later, 80).set_index(["unique_id", "ds"], append=True)
    assert found.index.get_level_values(0).equals(later.index)
    found = found.div(np.where(later["unique_id"] == 3, unit, 1), axis=0).sort_index()
    np.testing.assert_allclose(found, VALIDATOR.combine(LATER, 80).iloc[:, 2:], rtol=1e-6)


def test_a_large_panel_weighs_the_series_outside_its_sample_after_their_correction():
    y = 100 + 5 * noise(0, (1200, 50))
    spread = np.tile([1, 3], 600)[:, None]
    own_bias = 9 * noise(3, (1200, 1))
    past, _ = backtest_of(
        y, a=y + own_bias + spread * noise(1, y.shape), b=y + 2 * noise(2, y.shape)
    )
    weights = fitted(past).weights_["a"]
    assert weights[::2].mean() > 0.5 > 0.35 > weights[1::2].mean()


# Containers


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda t: pl.from_pandas(t).lazy()])
def test_polars_comes_back_as_polars(convert):
    given = convert(LATER[::-1])
    found = VALIDATOR.combine(given)
    assert type(found) is type(given)
    assert found.lazy().collect().to_dict(as_series=False) == COMBINED[::-1].to_dict("list")


def test_models_in_rows_and_in_a_dict_are_combined_alike():
    def in_rows(table):
        return table.melt(["unique_id", "ds", "cutoff", "y"], var_name="model")

    def in_dict(table):
        return {name: table.drop(columns=other) for name, other in ["ab", "ba"]}

    for layout in (in_rows, in_dict):
        found = fitted(layout(PAST)).combine(layout(LATER))
        pd.testing.assert_frame_equal(found.reset_index(drop=True), COMBINED)
    ragged = in_dict(LATER) | {"a": LATER.drop(columns="b")[7:]}
    with pytest.warns(DiagnosticWarning, match="'a' lacks 7"):
        found = fitted(in_dict(PAST)).combine(ragged)
    np.testing.assert_allclose(found["combined"], np.r_[LATER["b"][:7], COMBINED["combined"][7:]])


def test_it_opens_in_a_new_process(tmp_path):
    (tmp_path / "saved").write_bytes(pickle.dumps((VALIDATOR, LATER, VALIDATOR.combine(LATER, 95))))
    code = (
        "import pickle, sys; validator, later, expected = pickle.load(open(sys.argv[1], 'rb'));"
        "assert validator.combine(later, 95).equals(expected)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "saved"], check=True)


@pytest.mark.parametrize("name", ["retail", "carparts"])
def test_it_beats_the_best_model_of_a_real_panel(name):
    table = published(f"backtests/{name}", "parquet")
    window = table["cutoff"].rank(method="dense")
    past, later = table[window.between(6, 11)].drop(columns="scale"), table[window == 12]
    validator = fitted(past)
    best = later[validator.by_model_["relative_error"].idxmin()]
    combined = validator.combine(later.drop(columns="scale"))["combined"]
    errors = [((later["y"] - each).abs() / later["scale"]).mean() for each in (combined, best)]
    assert errors[0] < errors[1]


# CorrectedForecaster

SERIES = pd.Series(persistent(1, 80)[0] + np.arange(80) / 2, name="sales")
CV = ExpandingWindowSplitter([1, 2], initial_window=30, step_length=2)
MEMBERS = [("naive", NaiveForecaster()), ("trend", TrendForecaster())]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("y", [SERIES, pd.DataFrame({"z": SERIES, "a": SERIES.to_numpy()[::-1]})])
def test_a_list_of_forecasters_is_evaluate_then_combine(y):
    model = CorrectedForecaster(MEMBERS, CV, quick()).fit(y)
    validator = fitted({name: evaluate(each, CV, y, return_data=True) for name, each in MEMBERS})
    own = {name: each.predict([1, 2]) for name, each in model.forecasters_}
    expected = validator.combine(own, 80)
    assert model.gain_ == pytest.approx(validator.combined_gain_)
    np.testing.assert_allclose(pd.DataFrame(model.predict([1, 2])), expected.iloc[:, : y.ndim])
    lower = model.predict_interval([1, 2], coverage=0.8).xs("lower", axis=1, level=2)
    np.testing.assert_allclose(lower, expected.filter(like="-lo-"))


def test_the_forecasters_of_a_list_have_their_parameters_under_their_names():
    model = CorrectedForecaster(MEMBERS, CV).clone()
    model.set_params(naive__strategy="mean", trend=NaiveForecaster(), trend__sp=3)
    assert (model.get_params()["naive__strategy"], model.forecaster[1][1].sp) == ("mean", 3)
    assert MEMBERS[0][1].strategy == "last"


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([], "list of"),
        ([NaiveForecaster()], "list of"),
        (MEMBERS * 2, "cannot be named 'naive'"),
        ([("y", NaiveForecaster())], "cannot be named 'y'"),
    ],
)
def test_a_wrong_list_is_refused(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CorrectedForecaster(members, CV).fit(SERIES)


def test_too_few_windows_give_the_mean_with_a_warning():
    with pytest.warns(DiagnosticWarning, match="equal weights"):
        model = CorrectedForecaster(MEMBERS, CV).fit(SERIES[:34])
    own = [each.predict([1]).item() for _, each in model.forecasters_]
    assert model.predict([1]).item() == pytest.approx(np.mean(own))


def test_a_model_that_fails_in_one_series_keeps_its_weight_in_the_others():
    spread = np.r_[60, np.ones(39)][:, None]
    models = {"a": WIDE + spread * noise(1), "b": WIDE + noise(2), "c": WIDE + noise(3)}
    weights = fitted(backtest_of(WIDE, **models)[0]).weights_["a"]
    assert weights.iloc[0] < 0.01
    assert weights.iloc[1:].mean() == pytest.approx(1 / 3, abs=0.08)
