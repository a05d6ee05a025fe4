"""The outputs and the models of statsforecast, mlforecast, darts, skforecast and Prophet."""

import logging
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from support import series

from sk_portmanteau import BacktestValidator, DiagnosticWarning, PortmanteauTest

pytestmark = [
    pytest.mark.peers,
    pytest.mark.filterwarnings("ignore", "error::sk_portmanteau.DiagnosticWarning"),
]
N = 150
DAYS = pd.date_range("2024-01-01", periods=N, name="ds")
WIDE = pd.DataFrame(
    {k: 50 + series(N, ar=[0.7], seed=i).to_numpy() for i, k in enumerate("abc")}, DAYS
)
LONG = WIDE.melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
Y = WIDE["a"].rename("y")


def statsforecast(*models):
    from statsforecast import StatsForecast

    return StatsForecast(list(models), "D")


def ar():
    from statsforecast.models import ARIMA

    return ARIMA((1, 0, 0))


def by_hand(rows):
    """Validate (series, cutoff, time, forecast) rows, with their actual values looked up."""
    table = pd.DataFrame(rows, columns=["unique_id", "cutoff", "ds", "model"])
    table["y"] = [
        WIDE.loc[time, key] for key, time in zip(table["unique_id"], table["ds"], strict=True)
    ]
    return BacktestValidator().fit(table).by_model_.iloc[0].tolist()


def test_statsforecasts_fitted_values():
    from statsforecast.models import HistoricAverage

    sf = statsforecast(ar(), HistoricAverage())
    sf.forecast(df=LONG, h=1, fitted=True, level=[80])
    fitted = sf.forecast_fitted_values()
    with pytest.warns(DiagnosticWarning, match=r"BacktestValidator\(cutoff=None\)"):
        PortmanteauTest().fit(fitted[["unique_id", "ds", "y", "ARIMA"]])
    validator = BacktestValidator(cutoff=None).fit(fitted)
    assert validator.by_model_["passed"].to_dict() == {"ARIMA": True, "HistoricAverage": False}


def test_mlforecasts_fitted_values_at_each_horizon():
    from mlforecast import MLForecast

    model = MLForecast(LinearRegression(), "D", lags=[1]).fit(LONG, fitted=True, max_horizon=3)
    assert BacktestValidator(cutoff=None).fit(model.forecast_fitted_values()).passed_
    further = model.forecast_fitted_values(h=3)
    with pytest.raises(ValueError, match="set step='h'"):
        BacktestValidator(cutoff=None).fit(further)
    assert BacktestValidator(step="h").fit(further).passed_


@pytest.mark.parametrize("name", ["ARIMA", "AutoETS", "Naive"])
def test_a_fitted_statsforecast_is_a_panel_of_its_models(name):
    from statsforecast import models

    table = LONG.assign(price=np.cos(np.arange(len(LONG))))
    sf = statsforecast(ar() if name == "ARIMA" else getattr(models, name)()).fit(table)
    test = PortmanteauTest(n_jobs=2).fit(table.sample(frac=1, random_state=0), model=sf)
    for key, model in zip(sf.uids, sf.fitted_[:, 0], strict=True):
        alone = PortmanteauTest().fit(WIDE[key], model=model)
        np.testing.assert_array_equal(test.residuals_[key], alone.residuals_)
        assert test.residuals_[key].index.equals(alone.residuals_.index)
    assert pickle.loads(pickle.dumps(test)).score(table.sample(frac=1)) == test.pvalue_


def test_a_statsforecast_keeps_its_names_and_must_match_its_table():
    table = LONG.set_axis(["day", "store", "sales"], axis=1)
    sf = statsforecast(ar()).fit(table, id_col="store", time_col="day", target_col="sales")
    assert PortmanteauTest().fit(table, model=sf).passed_
    changed = table.replace({"store": {"c": "d"}})
    changed.loc[0, "sales"] += 1
    with pytest.warns(DiagnosticWarning) as caught:
        reasons = PortmanteauTest().fit(changed, model=sf).by_series_["reason"]
    assert any("not in the table, first 'c'" in str(each.message) for each in caught)
    assert "not the values" in reasons["a"]
    assert "not fitted to this series" in reasons["d"]


def test_a_statsforecast_that_cannot_be_tested_says_why():
    from statsforecast.models import Naive

    for sf, cause in [
        (statsforecast(ar()), r"call sf\.fit"),
        (statsforecast(ar(), Naive()).fit(LONG), "has 2 models.*cross_validation"),
    ]:
        with pytest.raises(ValueError, match=cause):
            PortmanteauTest().fit(LONG, model=sf)
    with pytest.raises(ValueError, match=r"fit\(table, model=sf\)"):
        PortmanteauTest().fit(sf)


def darts_series(data):
    from darts import TimeSeries

    return TimeSeries.from_dataframe(pd.DataFrame(data))


def darts_model():
    from darts.models import LinearRegressionModel

    return LinearRegressionModel(lags=1)


def test_darts_residuals(caplog):
    each = [darts_series(WIDE[key]) for key in WIDE]
    model = darts_model().fit(each)
    residuals = model.residuals(each, retrain=False)
    with caplog.at_level(logging.DEBUG, "darts"):
        panel = PortmanteauTest().fit(residuals)
        alone = PortmanteauTest().fit(residuals[0])
    assert not caplog.records
    assert alone.pvalue_ == PortmanteauTest().fit(residuals[0].to_series()).pvalue_
    assert "sp = 7" in alone.summary()
    np.testing.assert_array_equal(panel.residuals_[2], residuals[2].values()[:, 0])
    options = {"retrain": False, "forecast_horizon": 20, "stride": 20, "last_points_only": False}
    with pytest.warns(DiagnosticWarning) as caught:
        PortmanteauTest().fit(model.residuals(each[0], **options))
    assert any("windows of one backtest" in str(each.message) for each in caught)
    with pytest.raises(ValueError, match="historical_forecasts"):
        PortmanteauTest().fit(model.residuals(each, **options))


def test_darts_historical_forecasts():
    each = [darts_series(WIDE[key]) for key in WIDE]
    model = darts_model().fit(each)
    options = {"retrain": False, "forecast_horizon": 4, "stride": 4, "last_points_only": False}
    forecasts = model.historical_forecasts(each, **options)
    rows = [
        (key, window.start_time() - window.freq, time, value)
        for key, windows in zip(WIDE, forecasts, strict=True)
        for window in windows
        for time, value in window.to_series().items()
    ]
    assert BacktestValidator().fit(forecasts, each).by_model_.iloc[0].tolist() == by_hand(rows)
    one = BacktestValidator().fit(forecasts[0], each[0]).by_model_.iloc[0].tolist()
    assert one == by_hand([row for row in rows if row[0] == "a"])
    with pytest.raises(ValueError, match=r"fit\(forecasts, series\)"):
        BacktestValidator().fit(forecasts)
    last_points = model.historical_forecasts(each, retrain=False)
    with pytest.raises(ValueError, match="do not say how far ahead"):
        BacktestValidator().fit(last_points, each)
    assert BacktestValidator(cutoff=None).fit(last_points, each).passed_


def test_darts_components_are_series_and_samples_are_averaged():
    from darts.models import LinearRegressionModel

    whole = darts_series(WIDE)
    model = LinearRegressionModel(lags=1, likelihood="quantile", random_state=0).fit(whole)
    options = {"retrain": False, "forecast_horizon": 4, "stride": 4, "last_points_only": False}
    forecasts = model.historical_forecasts(whole, num_samples=20, **options)
    validator = BacktestValidator().fit(forecasts, whole)
    assert validator.by_series_.loc["y_pred"].index.tolist() == list("abc")
    assert "mean of its samples" in validator.summary()
    with pytest.raises(ValueError, match="20 samples a point"):
        PortmanteauTest().fit(forecasts[0])


@pytest.mark.parametrize("stride", [4, 2])
def test_skforecasts_backtests(stride):
    from skforecast import model_selection, recursive

    folds = model_selection.TimeSeriesFold(4, 30, fold_stride=stride)
    options = {"metric": "mean_absolute_error", "show_progress": False, "n_jobs": 1}
    model = recursive.ForecasterRecursive(LinearRegression(), lags=1)
    _, single = model_selection.backtesting_forecaster(
        model, Y, folds, interval=[0.1, 0.9], **options
    )
    model = recursive.ForecasterRecursiveMultiSeries(LinearRegression(), lags=1)
    _, panel = model_selection.backtesting_forecaster_multiseries(
        model, WIDE, folds, return_predictors=True, **options
    )
    for predictions, y in ((single, Y), (panel, WIDE)):
        rows = [
            (getattr(row, "level", "a"), DAYS[29 + stride * row.fold], row.Index, row.pred)
            for row in predictions.itertuples()
        ]
        found = BacktestValidator().fit(predictions, y).by_model_
        assert found.index.tolist() == ["pred"]
        # The rows come in another order, so sums differ in their last digit.
        expected = pd.Series(by_hand(rows), found.columns, name="pred")
        pd.testing.assert_series_equal(found.iloc[0], expected, rtol=1e-12, atol=0)
    assert BacktestValidator().fit(single.assign(y=Y)).by_model_.index.tolist() == ["pred"]


def foreign_model(library):
    """Return a fitted model, and the names that the lines of its backtest use."""
    if library == "prophet":
        import prophet

        return prophet.Prophet(uncertainty_samples=0).fit(Y.reset_index()), {}
    if library == "monthly prophet":
        import prophet

        months = pd.DataFrame(
            {"ds": pd.date_range("2010", periods=72, freq="MS"), "y": Y.values[:72]}
        )
        return prophet.Prophet(uncertainty_samples=0, yearly_seasonality=False).fit(months), {}
    if library == "mlforecast with options":
        from mlforecast import MLForecast

        df = LONG.set_axis(["day", "store", "sales"], axis=1).assign(price=np.sin(LONG.index))
        names = {"id_col": "store", "time_col": "day", "target_col": "sales"}
        model = MLForecast(LinearRegression(), "D", lags=[1])
        return model.fit(df, static_features=[], **names), {"df": df}
    if library == "direct skforecast":
        from skforecast.direct import ForecasterDirect

        model = ForecasterDirect(LinearRegression(), steps=3, lags=1)
        model.fit(Y)
        return model, {"y": Y}
    if library == "mlforecast":
        from mlforecast import MLForecast

        return MLForecast(LinearRegression(), "D", lags=[1]).fit(LONG), {"df": LONG}
    if library == "darts":
        return darts_model().fit(darts_series(Y)), {"series": darts_series(Y)}
    if library == "foundation":
        from skforecast.foundation import ForecasterFoundation, FoundationModel

        def last_value(steps, context, quantiles=None, **options):
            return {key: np.full((steps, 1), each.iloc[-1]) for key, each in context.items()}

        model = ForecasterFoundation(FoundationModel("amazon/chronos-2"))
        model.estimator.adapter.predict = last_value  # in place of the weights, which need torch
        return model, {"y": Y}
    from skforecast import recursive

    several = library != "skforecast"
    kind = recursive.ForecasterRecursiveMultiSeries if several else recursive.ForecasterRecursive
    model = kind(LinearRegression(), lags=1)
    y = {
        "skforecast": Y,
        "skforecast panel": WIDE,
        "skforecast dict": dict(WIDE.items()),
        "skforecast long": pd.concat(dict(WIDE.items())).to_frame("sales"),
    }[library]
    model.fit(y)
    return model, {"y": y}


@pytest.mark.parametrize(
    "library",
    [
        "prophet",
        "mlforecast",
        "darts",
        "skforecast",
        "skforecast panel",
        "skforecast dict",
        "skforecast long",
        "foundation",
        "direct skforecast",
        "monthly prophet",
        "mlforecast with options",
    ],
)
def test_a_model_that_cannot_be_tested_gives_two_lines_that_run(library):
    model, names = foreign_model(library)
    messages = set()
    for call in (
        lambda: PortmanteauTest().fit(model),
        lambda: PortmanteauTest().fit("not even read", model=model),
        lambda: PortmanteauTest().fit(LONG, model),
        lambda: BacktestValidator().fit(model),
    ):
        with pytest.raises(ValueError, match="cannot be tested directly") as refusal:
            call()
        messages.add(str(refusal.value))
    (message,) = messages
    _, backtest, validation = (line.strip() for line in message.splitlines())
    names |= {"model": model, "BacktestValidator": BacktestValidator}
    exec(backtest, names)
    assert 0 < eval(validation, names).pvalue_ <= 1


def test_darts_series_of_a_panel_are_no_windows_and_their_backtests_need_the_list():
    from darts import TimeSeries

    staggered = pd.concat(LONG[LONG["unique_id"] == k][i : i + 100] for i, k in enumerate("abc"))
    panel = TimeSeries.from_group_dataframe(staggered, "unique_id", "ds", "y")
    assert len(PortmanteauTest().fit(panel).by_series_) == 3
    one = darts_series(Y)
    options = {"retrain": False, "forecast_horizon": 4, "stride": 4, "last_points_only": False}
    forecasts = darts_model().fit(one).historical_forecasts([one], **options)
    with pytest.raises(ValueError, match="pass that list too"):
        BacktestValidator().fit(forecasts, one)


# Each library's own forecasts, corrected after its own backtest. Every model is 5 too low.


def assert_raised_by_five(corrected, given):
    assert type(corrected) is type(given)
    assert np.mean(np.asarray(corrected) - np.asarray(given)) == pytest.approx(5, abs=1.5)


def test_statsforecasts_forecasts_are_corrected():
    sf = statsforecast(ar())
    backtest = sf.cross_validation(4, LONG, n_windows=10, step_size=4, level=[80], refit=False)
    forecasts = sf.forecast(4, LONG, level=[80])
    corrected = BacktestValidator().fit(backtest.assign(y=backtest["y"] + 5)).correct(forecasts)
    for name in ("ARIMA", "ARIMA-lo-80"):
        assert_raised_by_five(corrected[name], forecasts[name])


def test_prophets_forecasts_are_corrected_after_their_history():
    from prophet import Prophet
    from prophet.diagnostics import cross_validation

    model = Prophet().fit(Y.reset_index())
    backtest = cross_validation(model, horizon="4 days", initial="110 days", disable_tqdm=True)
    forecasts = model.predict(model.make_future_dataframe(4))
    corrected = BacktestValidator().fit(backtest.assign(y=backtest["y"] + 5)).correct(forecasts)
    assert corrected[:N].equals(forecasts[:N])
    for name in ("yhat", "yhat_upper"):
        assert_raised_by_five(corrected[name][N:], forecasts[name][N:])


def test_darts_forecasts_are_corrected():
    each = [darts_series(WIDE[key]) for key in WIDE]
    model = darts_model().fit(each)
    options = {"forecast_horizon": 4, "stride": 4, "last_points_only": False, "retrain": False}
    backtest = model.historical_forecasts(each, start=DAYS[-40], **options)
    forecasts = model.predict(4, each)
    corrected = BacktestValidator().fit(backtest, [one + 5 for one in each]).correct(forecasts)
    assert corrected[2].time_index.equals(forecasts[2].time_index)
    assert_raised_by_five(corrected[2].values(), forecasts[2].values())


def test_skforecasts_forecasts_are_corrected():
    from skforecast.model_selection import TimeSeriesFold, backtesting_forecaster
    from skforecast.recursive import ForecasterRecursive

    model = ForecasterRecursive(LinearRegression(), lags=1)
    folds = TimeSeriesFold(steps=4, initial_train_size=70)
    _, backtest = backtesting_forecaster(
        model, Y, folds, "mean_absolute_error", show_progress=False
    )
    model.fit(Y)
    forecasts = model.predict(4)
    assert_raised_by_five(BacktestValidator().fit(backtest, Y + 5).correct(forecasts), forecasts)
