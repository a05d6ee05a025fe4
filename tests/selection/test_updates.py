"""A forecaster matches later data to the fitted by name and time, never by position."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression
from sktime.forecasting.compose import YfromX
from sktime.forecasting.naive import NaiveForecaster
from sktime.transformations.exponent import ExponentTransformer

from sk_portmanteau import (
    ARFIMA,
    DiagnosedForecaster,
    DiagnosticWarning,
    GatedSearchCV,
    PortmanteauTest,
)

DAYS = pd.date_range("2024-01-01", periods=60, name="ds")
NOISE = np.random.default_rng(0).standard_normal((3, 60))
WIDE = pd.DataFrame({"b": 100 + NOISE[0], "a": 500 + NOISE[1]}, DAYS)
LONG = WIDE.melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
FIRST, LATER = LONG[LONG["ds"] < DAYS[57]], LONG[LONG["ds"] >= DAYS[57]]
TEST = PortmanteauTest("ljung_box", "asymptotic", lags=3)
MEAN = NaiveForecaster("mean")


def diagnosed(forecaster=MEAN):
    return DiagnosedForecaster(forecaster, TEST, "ignore")


def search(**options):
    grid = {"strategy": ["mean"]}
    return GatedSearchCV(MEAN, param_grid=grid, test=TEST, select="simplest", **options)


FORECASTERS = {
    "diagnosed": diagnosed,
    "pipeline": lambda: diagnosed(ExponentTransformer(1) * MEAN),
    "search": search,
    "long memory": lambda: ARFIMA(d=0.01),
}
each_forecaster = pytest.mark.parametrize("make", FORECASTERS.values(), ids=FORECASTERS)


def levels(model):
    """The next forecast of each series or variable, to the nearest hundred."""
    forecast = model.predict([1]).round(-2)
    is_panel = forecast.index.nlevels > 1
    return (forecast["y"].droplevel(-1) if is_panel else forecast.iloc[0]).to_dict()


def indexed(table):
    return table.set_index(["unique_id", "ds"])


ORDERS = {
    "categories": (FIRST.astype({"unique_id": pd.CategoricalDtype(["b", "a"])}), LATER),
    "index": (indexed(FIRST), indexed(LATER).sort_index()),
    "variables": (WIDE[:57], WIDE[57:][["a", "b"]]),
}


@each_forecaster
@pytest.mark.parametrize("order", ORDERS)
def test_an_update_in_another_order_reaches_the_right_models(make, order):
    first, later = ORDERS[order]
    assert levels(make().fit(first).update(later)) == {"a": 500, "b": 100}


@each_forecaster
@pytest.mark.parametrize(
    ("first", "later", "cause"),
    [
        (FIRST, LATER.replace({"unique_id": {"b": "c"}}), "lacks the series 'b'"),
        (FIRST, pd.concat([LATER, LATER[:3].assign(unique_id="c")]), "has the new series 'c'"),
        (WIDE[:57], WIDE[57:].rename(columns={"b": "c"}), "lacks the variable 'b'"),
    ],
)
def test_other_series_are_refused_and_change_nothing(make, first, later, cause):
    model = make().fit(first)
    before = model.predict([1])
    with pytest.raises(ValueError, match=cause):
        model.update(later)
    pd.testing.assert_frame_equal(model.predict([1]), before)


def test_a_full_refit_takes_a_new_series_and_an_update_of_its_models_does_not():
    later = pd.concat([LATER, LONG[:60].assign(unique_id="c")])
    model = search(update_behaviour="full_refit")
    assert levels(model.fit(FIRST).update(later)) == {"a": 500, "b": 100, "c": 100}
    assert len(levels(diagnosed(model).fit(FIRST).update(later))) == 3
    with pytest.raises(ValueError, match="has the new series 'c'"):
        model.fit(FIRST).update(later, update_params=False)


def test_regressors_in_another_order_reach_the_right_models():
    y = indexed(LONG)
    X = (y + 0.01 * NOISE[:2].reshape(-1, 1)[::-1]).rename(columns={"y": "x"})
    known = y.index.get_level_values("ds") < DAYS[-1]
    model = diagnosed(YfromX(LinearRegression())).fit(y[known], X[known].sort_index())
    forecast = model.predict([1], X[~known].sort_index())
    np.testing.assert_allclose(forecast.loc[y[~known].index], y[~known], atol=0.1)


@each_forecaster
@pytest.mark.parametrize("container", [np.asarray, lambda values: pl.DataFrame({"y": values})])
def test_a_few_unlabelled_points_follow_the_known_ones(make, container):
    values = 9 + NOISE[0]
    model = make().fit(container(values[:58]))
    model.update(container(values[58:59])).update(container(values[59:]))
    assert model.cutoff[0] == 59
    labelled = make().fit(pd.Series(values[:58])).update(pd.Series(values)[58:])
    np.testing.assert_allclose(np.ravel(model.predict([1])), labelled.predict([1]))
    assert model.update(container(values[:50])).cutoff[0] == 49  # these are known


def test_new_rows_that_are_numbered_from_zero_warn():
    test = TEST.clone().fit(pd.Series(NOISE[0]))
    with pytest.warns(DiagnosticWarning, match="number them from 60"):
        test.update(pd.Series(NOISE[1, :10]))


@each_forecaster
def test_indexed_times_are_read_as_the_fitted_ones(make):
    y = WIDE["a"]
    assert (
        make().fit(y[:59]).update(y[59:].to_period("D")).predict([1]).index[0]
        == DAYS[-1] + DAYS.freq
    )
    zoned = y.tz_localize("Europe/Berlin").asfreq("D")
    model = make().fit(zoned[:59])
    with pytest.raises(ValueError, match="earlier times are dates with a zone"):
        model.update(y[59:])
    forecast = model.update(zoned[59:].tz_convert("UTC")).predict([1])
    assert forecast.index[0] == pd.Timestamp("2024-03-01", tz="Europe/Berlin")


@each_forecaster
def test_score_and_residuals_take_a_long_table(make):
    table = WIDE["a"].reset_index()
    model = make().fit(table[:56])
    errors = WIDE[["a"]][56:] - model.predict([1, 2, 3, 4])
    pd.testing.assert_frame_equal(model.predict_residuals(table[56:]), errors)
    expected = (errors.abs() / WIDE[["a"]][56:]).mean().item()
    assert model.score(table[56:], fh=[1, 2, 3, 4]) == pytest.approx(expected)


@pytest.mark.parametrize("model", [diagnosed(NaiveForecaster()), ARFIMA(d=0.1)])
def test_steps_ahead_of_irregular_dates_are_refused_with_the_cause(model):
    with pytest.raises(ValueError, match="no regular frequency"):
        model.fit(WIDE["a"].reset_index().drop(20)).predict([1])
