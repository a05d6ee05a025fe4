"""Models that cannot be tested directly, each with the two lines that run its backtest."""

from typing import Any

from .common import class_names

#: By a class that the model extends; the first that matches counts.
_BACKTESTS = {
    "prophet.Prophet": (
        "from prophet.diagnostics import cross_validation; "
        'table = cross_validation(model, horizon="7 days", period="7 days")',
        "BacktestValidator().fit(table)",
    ),
    "mlforecast.MLForecast": (
        "table = model.cross_validation(df, n_windows=10, h=7)",
        "BacktestValidator().fit(table)",
    ),
    "neuralforecast.NeuralForecast": (
        "table = model.cross_validation(df, n_windows=10, step_size=model.h)",
        "BacktestValidator().fit(table)",
    ),
    "darts.ForecastingModel": (
        "forecasts = model.historical_forecasts(series, start=0.5, forecast_horizon=7, stride=7, "
        "last_points_only=False)",
        "BacktestValidator().fit(forecasts, series)",
    ),
}
_SKFORECAST = (
    "from skforecast import model_selection as ms; "
    '_, predictions = ms.{}(model, y, ms.TimeSeriesFold(7, len(y) // 2), "mean_absolute_error")'
)
_SKFORECAST_FUNCTIONS = {
    "ForecasterRecursiveMultiSeries": "backtesting_forecaster_multiseries",
    "ForecasterDirectMultiVariate": "backtesting_forecaster_multiseries",
    "ForecasterRnn": "backtesting_forecaster_multiseries",
    "ForecasterStats": "backtesting_stats",
}


def backtest_lines(model: Any) -> tuple[str, str] | None:
    """Return the lines that backtest a model of another library; None for any other object."""
    for name in class_names(model):
        library, _, kind = name.partition(".")
        if name in _BACKTESTS:
            return _BACKTESTS[name]
        if library == "skforecast" and kind.startswith("Forecaster"):
            function = _SKFORECAST_FUNCTIONS.get(kind, "backtesting_forecaster")
            return _SKFORECAST.format(function), "BacktestValidator().fit(predictions, y)"
    return None


def refuse_foreign(model: Any) -> None:
    """Raise for such a model, before any data are read."""
    if lines := backtest_lines(model):
        raise ValueError(
            f"{type(model).__name__} cannot be tested directly. Test its backtest, at the "
            "horizon that you need:\n    " + "\n    ".join(lines)
        )
