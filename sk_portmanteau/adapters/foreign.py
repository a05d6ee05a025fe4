"""Models that cannot be tested directly, each with the two lines that run its backtest."""

from typing import Any

from .common import class_names

#: The backtests forecast this many steps, unless the model cannot.
_HORIZON = 7
_SKFORECAST_FUNCTIONS = {
    "ForecasterRecursiveMultiSeries": "backtesting_forecaster_multiseries",
    "ForecasterDirectMultiVariate": "backtesting_forecaster_multiseries",
    "ForecasterFoundation": "backtesting_foundation",
    "ForecasterRnn": "backtesting_forecaster_multiseries",
    "ForecasterStats": "backtesting_stats",
}
#: mlforecast's names for its columns, their defaults, and our names for them.
_NIXTLA_COLUMNS = (
    ("id_col", "unique_id", "group"),
    ("time_col", "ds", "time"),
    ("target_col", "y", "actual"),
)


def _prophet(model: Any) -> tuple[str, str]:
    """Prophet takes durations, so they must suit the spacing of its history."""
    horizon = initial = "7 days"
    if getattr(model, "history", None) is not None:
        times = model.history["ds"].drop_duplicates()
        steps = min(_HORIZON, max(len(times) // 20, 1))  # a short history needs windows too
        horizon = str(steps * times.diff().median()).removesuffix(" 00:00:00")
        initial = str(times.iloc[len(times) // 3] - times.iloc[0]).removesuffix(" 00:00:00")
    return (
        "from prophet.diagnostics import cross_validation; table = cross_validation(model, "
        f'horizon="{horizon}", period="{horizon}", initial="{initial}")',
        "BacktestValidator().fit(table)",
    )


def _mlforecast(model: Any) -> tuple[str, str]:
    """Its backtest forgets the columns and the static features that `fit` was given."""
    theirs = ""
    ours = []
    for option, default, parameter in _NIXTLA_COLUMNS:
        if (name := getattr(model.ts, option, default)) != default:
            theirs += f", {option}={name!r}"
            ours.append(f"{parameter}={name!r}")
    if (static := getattr(model.ts, "static_features", None)) is not None:
        theirs += f", static_features={static!r}"
    return (
        f"table = model.cross_validation(df, n_windows=10, h={_HORIZON}{theirs})",
        f"BacktestValidator({', '.join(ours)}).fit(table)",
    )


def _skforecast(model: Any, kind: str) -> tuple[str, str]:
    function = _SKFORECAST_FUNCTIONS.get(kind, "backtesting_forecaster")
    steps = min(_HORIZON, getattr(model, "max_step", None) or _HORIZON)
    # This counts the times of a series, a dict of them, and a wide or a long frame.
    n_times = "pd.DataFrame(y).index.get_level_values(-1).nunique()"
    return (
        "import pandas as pd; from skforecast import model_selection as ms; "
        f"_, predictions = ms.{function}(model, y, ms.TimeSeriesFold({steps}, {n_times} // 2), "
        '"mean_absolute_error")',
        "BacktestValidator().fit(predictions, y)",
    )


def backtest_lines(model: Any) -> tuple[str, str] | None:
    """Return the lines that backtest a model of another library; None for any other object."""
    for name in class_names(model):
        library, _, kind = name.partition(".")
        if name == "prophet.Prophet":
            return _prophet(model)
        if name == "mlforecast.MLForecast":
            return _mlforecast(model)
        if name == "neuralforecast.NeuralForecast":
            return (
                "table = model.cross_validation(df, n_windows=10, step_size=model.h)",
                "BacktestValidator().fit(table)",
            )
        if name == "darts.ForecastingModel":
            return (
                "forecasts = model.historical_forecasts(series, start=0.5, "
                f"forecast_horizon={_HORIZON}, stride={_HORIZON}, last_points_only=False)",
                "BacktestValidator().fit(forecasts, series)",
            )
        if library == "skforecast" and kind.startswith("Forecaster"):
            return _skforecast(model, kind)
    return None


def refuse_foreign(model: Any) -> None:
    """Raise for such a model, before any data are read."""
    if lines := backtest_lines(model):
        raise ValueError(
            f"{type(model).__name__} cannot be tested directly. Test its backtest, at the "
            "horizon that you need:\n    " + "\n    ".join(lines)
        )
