"""Which family a fitted model belongs to, and the parameters that advice can ask to change."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .common import MOVED_ATTRIBUTE, class_names
from .dispatch import kind_of
from .libraries.results import unwrapped
from .sktime import compositions
from .sktime.transformers import DESEASONALIZERS, DIFFERENCER, POWERS

_ARIMA = ("arima", "order seasonal_order trend with_intercept")
_SMOOTHING = ("smoothing", "trend damped_trend seasonal sp error auto initialization_method")
#: The family of each forecaster, and the names of the parameters that its advice reads.
_FORECASTERS = {
    "sktime.ARIMA": _ARIMA,
    "sktime.SARIMAX": _ARIMA,
    "sktime.StatsModelsARIMA": _ARIMA,
    "sktime.AutoARIMA": ("automatic", "sp seasonal D"),
    "sktime.StatsForecastAutoARIMA": ("automatic", "sp seasonal D"),
    "sktime.StatsForecastAutoETS": ("automatic", "season_length"),
    "sktime.StatsForecastAutoTheta": ("automatic", "season_length"),
    "sktime.StatsForecastAutoCES": ("automatic", "season_length"),
    "sktime.AutoREG": ("autoregression", "lags hold_back"),
    "sktime.ARDL": ("autoregression", "lags hold_back auto_ardl"),
    "sktime.ThetaForecaster": ("automatic", "sp deseasonalize deseasonalize_model"),
    "sktime.ExponentialSmoothing": _SMOOTHING,
    "sktime.AutoETS": _SMOOTHING,
    "sktime.VAR": ("var", "maxlags ic"),
    "sktime.VARMAX": ("var", "order"),
    "sktime.VECM": ("var", "k_ar_diff"),
    "sktime._Reducer": ("reduction", "window_length"),
    "sktime.RecursiveReductionForecaster": ("reduction", "window_length"),
    "sktime.DirectReductionForecaster": ("reduction", "window_length"),
    "sktime.NaiveForecaster": ("naive", "strategy sp window_length"),
    "sktime.YfromX": ("regression", ""),
}
#: Wrappers that hand the model in their parameter ``forecaster`` on unchanged.
_TRANSPARENT = {
    "sk_portmanteau.CorrectedForecaster",
    "sk_portmanteau.DiagnosedForecaster",
    "sktime.ConformalIntervals",
    "sktime.DontUpdate",
    "sktime.ForecastByLevel",
    "sktime.IgnoreX",
    "sktime.NaiveVariance",
    "sktime.UpdateEvery",
    "sktime.UpdateRefitsEvery",
}


@dataclass(frozen=True)
class ModelOptions:
    """What advice needs to know of a model, as plain data.

    Attributes
    ----------
    family
        Empty for a model none of whose parameters is known to help.
    params, prefix
        The final model's parameters, and what precedes their names in ``set_params``.
    searched
        Whether a search chose them, so that they belong in its grid.
    transformers
        The classes of the steps that the series passes on its way to the model.
    positive
        Whether the series has only positive values; None if that is not known.
    is_linear
        Whether a reduction's regressor is one of scikit-learn's linear models.
    shortest
        The length of a panel's shortest series, which must bear the same parameters.
    """

    name: str
    family: str = ""
    params: dict[str, Any] = field(default_factory=dict)
    prefix: str = ""
    searched: bool = False
    transformers: tuple[str, ...] = ()
    positive: bool | None = None
    is_linear: bool = False
    shortest: int | None = None

    @property
    def logged(self) -> bool:
        return bool({"sktime.LogTransformer", *POWERS} & set(self.transformers))

    @property
    def differenced(self) -> bool:
        return DIFFERENCER in self.transformers

    @property
    def deseasonalized(self) -> bool:
        return bool(set(DESEASONALIZERS) & set(self.transformers))


def options_of(model: Any, y: Any = None) -> ModelOptions | None:
    """Describe a fitted model; None if advice in general terms will do, or there is no model."""
    kind = kind_of(model)
    try:
        if kind == "forecaster":
            return replace(_of_forecaster(model), positive=_is_positive(y), shortest=_shortest(y))
        if kind == "results":
            return _of_results(model)
    except MOVED_ATTRIBUTE:  # advice is not worth an error
        return None
    return ModelOptions(type(model).__name__, "regression") if kind == "regressor" else None


def _is_positive(y: Any) -> bool | None:
    if not isinstance(y, pd.Series | pd.DataFrame):
        return None
    return not (pd.DataFrame(y).select_dtypes("number") <= 0).any(axis=None)


def _shortest(y: Any) -> int | None:
    if not isinstance(y, pd.Series | pd.DataFrame) or y.index.nlevels == 1:
        return None
    return int(np.bincount(pd.factorize(y.index.droplevel(-1), use_na_sentinel=False)[0]).min())


def _inside(name: str, inner: Any) -> ModelOptions:
    options = _of_forecaster(inner)
    return replace(options, prefix=f"{name}__{options.prefix}")


def _of_forecaster(forecaster: Any) -> ModelOptions:
    names = class_names(forecaster)
    kind = compositions.composite_kind(forecaster)
    if names[0] == "sk_portmanteau.DiagnosedForecaster":  # it takes its forecaster's own keys
        return _of_forecaster(getattr(forecaster, "forecaster_", forecaster.forecaster))
    if names[0] in _TRANSPARENT:
        return _inside("forecaster", forecaster.forecaster)
    if kind in (compositions.TARGET_PIPELINE, compositions.EXOG_PIPELINE):
        return _of_pipeline(forecaster, of_target=kind == compositions.TARGET_PIPELINE)
    if kind == "sktime.MultiplexForecaster":
        own = forecaster.get_params().items()
        choices = {k: v for k, v in own if "__" not in k and kind_of(v) == "forecaster"}
        name = forecaster.selected_forecaster or next(iter(choices))
        return _inside(name, choices[name])
    if hasattr(forecaster, "best_forecaster_") and not compositions.combined(forecaster):
        return replace(_of_forecaster(forecaster.best_forecaster_), searched=True)
    family, read = next((_FORECASTERS[name] for name in names if name in _FORECASTERS), ("", ""))
    own = forecaster.get_params(deep=False)
    params = {name: own[name] for name in read.split() if name in own}
    regressor = own.get("estimator")
    final = getattr(regressor, "steps", [("", regressor)])[-1][1]
    is_linear = ".linear_model" in type(final).__module__
    return ModelOptions(type(forecaster).__name__, family, params, is_linear=is_linear)


def _of_pipeline(pipeline: Any, *, of_target: bool) -> ModelOptions:
    place = next(i for i, (_, step) in enumerate(pipeline.steps_) if kind_of(step) == "forecaster")
    options = _inside(*pipeline.steps_[place])
    if not of_target:
        return options
    steps = [step for _, step in pipeline.steps_[:place] if not getattr(step, "passthrough", False)]
    parts = [part for step in steps for part in (step, *step.get_params().values())]
    names = (name for part in parts if hasattr(part, "transform") for name in class_names(part))
    return replace(options, transformers=(*names, *options.transformers))


def _of_results(results: Any) -> ModelOptions | None:
    from .libraries.pmdarima import chosen_arima

    results = unwrapped(results)
    names = class_names(results)
    if "pmdarima.ARIMA" in class_names(arima := chosen_arima(results)):
        params = {name: getattr(arima, name) for name in _ARIMA[1].split()}
        return ModelOptions("ARIMA", "arima", params)
    model: Any = getattr(results, "model", None)
    name = type(model).__name__
    if "statsmodels.SARIMAXResults" in names:
        params = {key: getattr(model, key) for key in ("order", "seasonal_order", "trend")}
        return ModelOptions(name, "arima", params)
    if "statsmodels.AutoRegResults" in names:
        lags = list(results.ar_lags or ())
        unbroken = lags == list(np.arange(len(lags)) + 1)
        return ModelOptions(name, "autoregression", {"lags": len(lags) if unbroken else lags})
    if "statsmodels.VARResults" in names:
        return ModelOptions(name, "var", {"maxlags": results.k_ar})
    if {"statsmodels.ETSResults", "statsmodels.HoltWintersResults"} & set(names):
        read = ("trend", "damped_trend", "seasonal", "seasonal_periods")
        return ModelOptions(name, "smoothing", {key: getattr(model, key) for key in read})
    if "statsmodels.ThetaModelResults" in names:
        return ModelOptions(name)
    return None
