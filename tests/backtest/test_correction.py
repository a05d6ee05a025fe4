"""Forecasts corrected by what their backtest showed."""

import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression
from sktime.forecasting.compose import YfromX
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.reconcile import ReconcilerForecaster
from sktime.forecasting.trend import PolynomialTrendForecaster
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.hierarchical.aggregate import Aggregator
from support import ROOT

from sk_portmanteau import (
    BacktestValidator,
    CorrectedForecaster,
    DiagnosticWarning,
    PortmanteauTest,
)

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")
DAYS = pd.date_range("2024-01-01", periods=400)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def tables(n_series=40, windows=6, spacing=4, steps=(1, 2, 3, 4), times=DAYS, y=None):
    """Return a backtest of an AR(0.8) by its mean and soundly, and the forecasts that follow."""
    cutoffs = 10 + spacing * np.arange(windows)
    cutoffs = np.append(cutoffs, cutoffs[-1] + steps[-1])
    y = 50 + lfilter([1], [1, -0.8], noise(n_series, len(times))) if y is None else y
    key, window, place = np.indices((len(y), windows + 1, len(steps))).reshape(3, -1)
    cutoff, step = cutoffs[window], np.array(steps)[place]
    table = pd.DataFrame({"unique_id": key, "ds": times[cutoff + step], "cutoff": times[cutoff]})
    table = table.assign(y=y[key, cutoff + step], flat=50.0)
    table["sound"] = 50 + 0.8**step * (y[key, cutoff] - 50)
    later = table[window == windows].reset_index(drop=True)
    return table[window < windows], later.drop(columns=["y", "cutoff"]), later["y"]


PAST, LATER, ACTUAL = tables()
VALIDATOR = BacktestValidator().fit(PAST)
CORRECTED = VALIDATOR.correct(LATER)


def mean_size(values):
    return np.abs(values).mean()


def assert_nearly_sound(corrected, later, within=0.5):
    assert mean_size(corrected - later["sound"]) < within * mean_size(50 - later["sound"])


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"windows": 24, "spacing": 1},
        {"windows": 12, "spacing": 1, "steps": (1,)},
        {"windows": 30, "spacing": 1, "steps": (2,)},
        {"times": pd.bdate_range("2024", periods=99)},
        {"times": pd.period_range("2001", periods=99, freq="M")},
        {"times": pd.date_range("2001", periods=99, freq="ME")},
        {"times": pd.date_range("2024-03-30", periods=99, freq="h", tz="Europe/Paris")},
        {"times": np.arange(99) * 5},
    ],
)
def test_the_correction_comes_near_the_true_model_in_every_layout(layout):
    past, later, _ = tables(**layout)
    validator = BacktestValidator().fit(past)
    corrected = validator.correct(later)
    assert_nearly_sound(corrected["flat"], later, 0.6)
    assert validator.by_model_.loc["sound", "gain"] == 0
    assert corrected["sound"].equals(later["sound"])


def test_single_series_come_near_the_true_model_too():
    corrected = []
    for seed in range(12):  # one window of one series says little
        past, later, _ = tables(
            windows=90, y=50 + lfilter([1], [1, -0.8], noise(1, 400, seed=seed))
        )
        corrected.append(BacktestValidator(predicted="flat").fit(past).correct(later))
    corrected = pd.concat(corrected)
    assert_nearly_sound(corrected["flat"], corrected)


def test_the_gain_is_what_later_forecasts_gain():
    past, later, actual = tables(1000)
    validator = BacktestValidator().fit(past)
    gained = 1 - mean_size(actual - validator.correct(later)["flat"]) / mean_size(actual - 50)
    assert 0.8 * gained < validator.by_model_.loc["flat", "gain"] < 1.05 * gained
    assert (
        "cut the absolute error of 'flat' by"
        in BacktestValidator(predicted="flat").fit(past).summary()
    )
    assert "would leave" in validator.to_html()
    assert "would leave" not in validator.summary()  # it passes, so there is nothing to say


def test_the_copy_has_the_type_rows_and_order_of_the_forecasts():
    given = LATER.sample(frac=1, random_state=0).assign(note="kept").astype({"flat": "float32"})
    untouched = given.copy()
    gaps = pl.from_pandas(given.assign(flat=given["flat"].where(given.index > 0)))
    assert VALIDATOR.correct(gaps)["flat"].null_count() == 1
    found = VALIDATOR.correct(given)
    pd.testing.assert_frame_equal(given, untouched)
    pd.testing.assert_frame_equal(found, given.assign(flat=CORRECTED["flat"].astype("float32")))
    for table in (pl.from_pandas(given), pl.from_pandas(given).lazy()):
        result = VALIDATOR.correct(table)
        assert type(result) is type(table)
        assert result.lazy().collect().equals(pl.from_pandas(found))
    indexed = given.set_index(["unique_id", "ds"])
    assert VALIDATOR.correct(indexed).equals(found.set_index(["unique_id", "ds"]))
    as_text = given.assign(ds=given["ds"].astype(str))
    assert VALIDATOR.correct(as_text)["flat"].equals(found["flat"])


def test_a_series_is_corrected_alike_whatever_else_is_passed():
    part = LATER[(LATER["unique_id"] == 7) & (LATER["ds"] < LATER["ds"].max())]
    np.testing.assert_allclose(VALIDATOR.correct(part)["flat"], CORRECTED["flat"][part.index])


def test_series_may_end_at_different_times():
    late = PAST["unique_id"] % 2 * pd.Timedelta("3D")
    past = PAST.assign(ds=PAST["ds"] + late, cutoff=PAST["cutoff"] + late)
    later = LATER.assign(ds=LATER["ds"] + LATER["unique_id"] % 2 * pd.Timedelta("3D"))
    assert_nearly_sound(BacktestValidator().fit(past).correct(later)["flat"], later, 0.6)


def test_nothing_from_after_a_cutoff_is_used():
    assert VALIDATOR.correct(LATER.assign(y=ACTUAL))["flat"].equals(CORRECTED["flat"])
    # Were any predictor to see its own window, it would foretell these independent windows.
    surprises = noise(200, 100, 1).repeat(4, axis=2).reshape(200, -1)
    past, _, _ = tables(y=50 + np.roll(surprises, 11, axis=1))
    assert BacktestValidator(predicted="flat").fit(past).by_model_["gain"].tolist() == [0]


def test_a_series_that_was_never_negative_gets_no_negative_forecast():
    past = PAST.assign(flat=PAST["y"] + 20 + noise(len(PAST)))
    past.loc[past["unique_id"] == 0, ["y", "flat"]] -= 50
    found = BacktestValidator(predicted="flat").fit(past).correct(LATER.assign(flat=1.0))
    assert (found["flat"] < 0).groupby(LATER["unique_id"]).any().tolist() == [True] + [False] * 39


def test_true_means_of_sparse_demand_are_not_pulled_to_zero():
    sales = np.random.default_rng(0).poisson(0.3, (200, 60)) * 1.0
    past = tables(y=sales)[0].assign(flat=0.3)
    assert BacktestValidator(predicted="flat").fit(past).by_model_["gain"].tolist() == [0]


def test_a_holiday_in_the_last_window_does_no_harm():
    y = 50 + noise(30, 60) + noise(1, 60, seed=1)
    y[:, 33:35] -= 15
    past, later, actual = tables(y=y)
    with pytest.warns(DiagnosticWarning, match="from 2024-02-03 to 2024-02-04"):
        found = BacktestValidator(predicted="flat").fit(past).correct(later)["flat"]
    assert mean_size(actual - found) <= 1.02 * mean_size(actual - 50)


@pytest.mark.parametrize("kind", [float, bool, lambda on: not on, lambda on: "a" if on else "b"])
def test_exog_is_used_where_it_pays_and_is_no_model(kind):
    promotion = noise(40, 400, seed=1) > 1
    past, later, actual = tables(y=50 + noise(40, 400) + 8 * promotion)
    past, later = (
        table.drop(columns="sound").assign(
            promo=list(map(kind, promotion[table["unique_id"], DAYS.get_indexer(table["ds"])]))
        )
        for table in (past, later)
    )
    validator = BacktestValidator(exog="promo").fit(past)
    assert validator.by_model_.index.tolist() == ["flat"]
    assert mean_size(actual - validator.correct(later)["flat"]) < 1
    with pytest.raises(ValueError, match=r"needs the exog columns \['promo'\]"):
        validator.correct(later.drop(columns="promo"))
    tested = BacktestValidator(PortmanteauTest(predictors="exog"), exog="promo").fit(past)
    assert tested.by_model_["reason"].tolist() == ["errors depend on the regressors"]


def test_a_cent_on_a_price_that_never_moves_changes_little():
    prices = 10 + noise(40, 400, seed=1)
    prices[0] = np.where(np.isin(range(400), [20, 35]), 9.99, 10)
    past, later, _ = tables(y=50 + noise(40, 400) - 3 * (prices - 10))
    past, later = (
        table.assign(price=prices[table["unique_id"], DAYS.get_indexer(table["ds"])])
        for table in (past, later)
    )
    validator = BacktestValidator(predicted="flat", exog="price").fit(past)
    assert abs(validator.correct(later)["flat"][0] - 50) < 1
    assert "using the regressors" in validator.summary()


def test_a_plain_bias_is_not_credited_to_the_calendar():
    past = tables(y=55 + noise(40, 400))[0]
    assert (
        "Correction: correct(forecasts) cut"
        in BacktestValidator(predicted="flat").fit(past).summary()
    )


@pytest.mark.parametrize(
    ("frequency", "steps", "spacing"),
    [("MS", (1,), 3), ("B", (1,), 5), ("B", (1, 2, 3), 5), ("bh", (1, 2, 3, 4, 5, 6), 6)],
)
def test_the_next_window_is_known_though_its_steps_cannot_be_counted(frequency, steps, spacing):
    times = pd.date_range("2024", periods=200, freq=frequency)
    past, later, actual = tables(20, 20, spacing, steps, times, 55 + noise(20, 200))
    found = BacktestValidator(predicted="flat").fit(past).correct(later)
    assert mean_size(actual - found["flat"]) < 1.2


def test_a_holiday_among_the_forecasts_is_no_step_but_a_step_left_out_is():
    days = pd.bdate_range("2024", periods=99)
    past, later, _ = tables(times=days)
    validator = BacktestValidator().fit(past)
    expected = validator.correct(later)["flat"]
    after_a_holiday = later.assign(ds=later["ds"] + pd.offsets.BDay())
    assert validator.correct(after_a_holiday)["flat"].equals(expected)
    third = later[later["ds"] == days[37]].assign(cutoff=days[34])
    np.testing.assert_allclose(validator.correct(third)["flat"], expected[third.index])


def test_fitted_values_before_the_forecasts_stay_as_they_are():
    fitted = PAST.drop(columns=["y", "cutoff"])
    found = VALIDATOR.correct(pd.concat([fitted, LATER]))
    assert found["flat"].tolist() == [*fitted["flat"], *CORRECTED["flat"]]


def test_a_backtest_of_one_series_corrects_no_other():
    past = tables(1, 60)[0].drop(columns=["unique_id", "sound"])
    with pytest.raises(ValueError, match="one series, but the forecasts seem to have several"):
        BacktestValidator().fit(past).correct(LATER)


def test_the_calendar_is_used_where_it_pays():
    y = 50 + noise(20, 400) + 10 * (DAYS.day == 1)
    past, later, actual = tables(windows=12, spacing=14, steps=tuple(range(1, 15)), y=y)
    found = BacktestValidator(predicted="flat").fit(past).correct(later)["flat"]
    assert mean_size((actual - found)[later["ds"].dt.day == 1]) < 1.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"unique_id": 99}, "the series is not in the backtest"),
        ({"ds": lambda t: t["ds"] + pd.Timedelta("2D")}, "do not directly follow"),
        ({"ds": lambda t: t["ds"] - pd.Timedelta("4D")}, "do not directly follow"),
        ({"ds": lambda t: t["ds"] - pd.Timedelta("1D")}, "do not directly follow"),
    ],
)
def test_forecasts_that_do_not_follow_are_left_with_a_warning_or_refused(change, cause):
    own = LATER["unique_id"] == 0
    odd = LATER[own].assign(**change)
    with pytest.warns(DiagnosticWarning, match=f"Left uncorrected: 4 forecasts.*{cause}"):
        found = VALIDATOR.correct(pd.concat([odd, LATER[~own]]))
    assert found["flat"].tolist() == [50] * 4 + CORRECTED["flat"][~own].tolist()
    with pytest.raises(ValueError, match=f"nothing can be corrected.*{cause}"):
        VALIDATOR.correct(odd)


def test_steps_past_the_horizon_and_other_cutoffs_are_left():
    last = LATER[LATER["ds"] == LATER["ds"].max()]
    longer = pd.concat([LATER, last.assign(ds=last["ds"] + pd.Timedelta("1D"))])
    with pytest.warns(DiagnosticWarning, match="40 forecasts.*so many steps ahead"):
        assert VALIDATOR.correct(longer)["flat"].tolist() == [*CORRECTED["flat"], *[50] * 40]
    assert VALIDATOR.correct(last.assign(cutoff=PAST["ds"].max()))["flat"].equals(
        CORRECTED["flat"][last.index]
    )
    with pytest.raises(ValueError, match="do not directly follow"):
        VALIDATOR.correct(LATER.assign(cutoff=PAST["cutoff"].max()))


def test_working_days_a_week_later_do_not_follow():
    past, later, _ = tables(times=pd.bdate_range("2024", periods=99))
    with pytest.raises(ValueError, match="do not directly follow"):
        BacktestValidator().fit(past).correct(later.assign(ds=later["ds"] + pd.Timedelta("7D")))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (LATER.drop(columns=["flat", "sound"]), "none of the backtest's models"),
        (LATER.drop(columns="ds"), "no column 'ds'"),
        (LATER.drop(columns="unique_id"), "do not name their series"),
        (pd.concat([LATER, LATER]), "two rows for series 0, time 2024-02-05"),
        (LATER[:0], "no forecasts to correct"),
        (np.ones(4), "must be a table"),
    ],
)
def test_bad_forecasts_are_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        VALIDATOR.correct(table)


def test_a_dict_of_backtests_takes_a_dict_of_forecasts():
    validator = BacktestValidator().fit({"old": PAST.drop(columns="sound"), "both": PAST})
    found = validator.correct({"old": LATER.drop(columns="sound"), "both": LATER})
    assert found["old"]["flat"].equals(CORRECTED["flat"])
    assert found["both"].equals(CORRECTED)


def test_saved_validators_correct_in_a_new_process():
    script = (
        "import pickle, sys; v, t = pickle.load(sys.stdin.buffer); print(v.correct(t).flat.sum())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps((VALIDATOR, LATER))
    )
    assert float(printed) == CORRECTED["flat"].sum()


@pytest.mark.skipif(pd.__version__ < "3", reason="an older pandas cannot open pandas 3's objects")
def test_a_validator_of_release_0_2_learns_its_correction_when_asked():
    old = pickle.loads((ROOT / "tests/data/release_0_2/backtest.pickle").read_bytes())
    later = old._X.groupby("unique_id").tail(1).drop(columns=["y", "cutoff"])
    later["ds"] += 1
    assert old.correct(later).equals(old.clone().fit(old._X).correct(later))


# CorrectedForecaster

WALKS = pd.DataFrame(100 + noise(62, 6).cumsum(axis=0), DAYS[:62].to_period())
PANEL = WALKS.unstack().rename_axis(["store", "day"]).to_frame("sales")
CV = ExpandingWindowSplitter([1, 2], initial_window=20, step_length=4)
END_TO_END = ExpandingWindowSplitter([1, 2], initial_window=20, step_length=2)


def mean_model(**options):
    return PolynomialTrendForecaster(degree=0, **options)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("y", [WALKS[1], WALKS[[0, 1]], PANEL.loc[[0, 1]]])
def test_it_is_evaluate_then_correct(y):
    model = CorrectedForecaster(mean_model(), END_TO_END).fit(y)
    validator = BacktestValidator().fit(evaluate(mean_model(), END_TO_END, y, return_data=True))
    expected = validator.correct(mean_model().fit(y).predict([1, 2]))
    assert model.gain_ == pytest.approx(validator.by_model_["gain"].iloc[0])
    assert model.gain_ > 0.2
    np.testing.assert_allclose(model.predict([1, 2]), expected)
    assert model.predict([1, 2]).index.equals(expected.index)


@pytest.mark.parametrize("update_params", [True, False])
def test_it_follows_the_last_observation_wherever_cv_and_updates_end(update_params):
    times = PANEL.index.get_level_values("day")
    model = CorrectedForecaster(mean_model(), END_TO_END).fit(PANEL[times < WALKS.index[41]])
    gain = model.gain_
    for start, end in [(41, 41), (41, 42), (42, 47)]:
        if end > start:
            model.update(PANEL[times.isin(WALKS.index[start:end])], update_params=update_params)
        last = WALKS.iloc[end - 1].to_numpy()
        corrected, plain = (each.predict([1])["sales"] for each in (model, model.forecaster_))
        assert mean_size(corrected - last) < 0.5 * mean_size(plain - last)
    assert (model.gain_ == gain) != update_params
    assert pickle.loads(pickle.dumps(model)).predict([1]).equals(model.predict([1]))


def test_other_steps_stay():
    model = CorrectedForecaster(mean_model(), END_TO_END).fit(WALKS[1])
    assert (model.predict([1, 2]) - model.forecaster_.predict([1, 2])).abs().min() > 1
    np.testing.assert_allclose(model.predict([-1, 0]), model.forecaster_.predict([-1, 0]))
    with pytest.warns(DiagnosticWarning, match="so many steps ahead"):
        np.testing.assert_allclose(model.predict([3]), model.forecaster_.predict([3]))


def test_it_uses_regressors_that_its_forecaster_ignores():
    X = pd.DataFrame({"y": noise(62, seed=1) > 0}, WALKS.index)
    y = 10 + 5 * X["y"] + 0.3 * noise(62)
    model = CorrectedForecaster(NaiveForecaster("mean"), END_TO_END).fit(y[:60], X[:60])
    np.testing.assert_allclose(model.predict([1, 2], X[60:]), y[60:], atol=1)


def test_its_distribution_is_centred_on_the_corrected_forecast():
    model = CorrectedForecaster(NaiveForecaster("mean"), END_TO_END).fit(WALKS[1])
    np.testing.assert_allclose(np.ravel(model.predict_proba([1, 2]).mean()), model.predict([1, 2]))


@pytest.mark.parametrize("has_totals", [False, True])
def test_its_totals_stay_the_sums_of_their_parts(has_totals):
    index = pd.MultiIndex.from_product([["a", "b"], ["x", "y"], range(40)], names=["r", "s", "t"])
    y = pd.DataFrame({"y": (50 + (1 + 2 * noise(4, 40)).cumsum(axis=1)).ravel()}, index)
    inner = NaiveForecaster("mean")
    if has_totals:
        y = Aggregator().fit_transform(y)
    else:
        inner = ReconcilerForecaster(inner, method="bu")
    model = CorrectedForecaster(inner, ExpandingWindowSplitter([1, 2], 28, 2)).fit(y)
    found = model.predict([1, 2])
    parts = found.query("s != '__total'")
    pd.testing.assert_frame_equal(found, Aggregator().fit_transform(parts), check_like=True)
    assert (found > model.forecaster_.predict([1, 2]) + 5).all(axis=None)


def test_it_warns_of_an_absurd_forecast_though_it_corrects_nothing():
    X = pd.DataFrame({"price": noise(62, seed=1)}, WALKS.index)
    y = 50 + 5 * X["price"] + noise(62)
    model = CorrectedForecaster(YfromX(LinearRegression()), END_TO_END).fit(y[:60], X[:60])
    assert model.gain_ == 0
    with pytest.warns(DiagnosticWarning, match="far beyond the series' values"):
        model.predict([1, 2], X[60:] + 9999)


def test_it_passes_its_loss_on_and_checks_it_before_any_fit():
    model = CorrectedForecaster(mean_model(), END_TO_END, loss="squared", weight_by="volume")
    report = model.fit(WALKS[1]).validator_.to_dict()
    assert (report["loss"], report["weight_by"]) == ("squared", "volume")
    with pytest.raises(ValueError, match="loss must be one of"):
        CorrectedForecaster(mean_model(), 5, loss="mape").fit(WALKS[1])


def test_too_few_windows_leave_it_uncorrected_with_a_warning():
    with pytest.warns(DiagnosticWarning, match="not corrected: too few cutoffs"):
        model = CorrectedForecaster(mean_model(), CV).fit(WALKS[0][:30])
    assert (model.gain_, model.validator_) == (0, None)
    assert model.predict([1]).equals(model.forecaster_.predict([1]))
    with pytest.raises(TypeError, match="cv must be an sktime splitter"):
        CorrectedForecaster(mean_model(), 5).fit(WALKS[0])


def chart(figure, title):
    return next(ax for ax in figure.axes if ax.get_title().startswith(title))


def test_the_plot_shows_the_error_before_and_after_a_correction():
    table = tables()[0].rename(columns={"flat": "_flat"})
    validator = BacktestValidator().fit(table)
    figure = validator.plot()
    before, after = (line.get_ydata() for line in chart(figure, "Correcting _flat").lines[:2])
    gain = validator.by_model_["gain"]["_flat"]
    assert 1 - after.sum() / before.sum() == pytest.approx(gain)
    assert after[0] / before[0] == pytest.approx(np.sqrt(1 - 0.8**2), abs=0.1)
    named = [text.get_text() for text in chart(figure, "Error by step").get_legend().get_texts()]
    assert named == ["sound", "_flat"]
    assert len(BacktestValidator(predicted="sound").fit(table).plot().axes) == 3
    plt.close("all")


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_the_band_holds_the_correlations_of_sound_errors_even_with_a_shared_shock(shared):
    outside = []
    for seed in range(12):
        y = 50 + noise(30, 400, seed=seed) + shared * noise(400, seed=seed + 100)
        table = tables(windows=20, spacing=12, steps=range(1, 13), y=y)[0]
        validator = BacktestValidator(PortmanteauTest(n_replicates=99), predicted="flat").fit(table)
        profile = validator._result.models["flat"].by_step
        outside.extend(np.abs(profile["correlation"]) > profile["band"])
    assert 0.01 < np.mean(outside) < 0.12
    (band,) = chart(validator.plot(), "Correlation with the last").collections
    assert band.get_paths()[0].vertices[:, 1].max() == profile["band"].max()
    plt.close("all")
