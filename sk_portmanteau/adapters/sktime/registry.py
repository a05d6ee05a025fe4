"""The adapter registry: the sktime forecasters whose innovations we can reach, and their options.

An option that is not listed must be at its default, so one that a later sktime adds is safe.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.base import AdaptedModel
from ..common import UnknownModel, check_options, known_base
from .compositions import check_not_overridden
from .final_estimators import (
    FinalEstimator,
    intermittent,
    naive,
    pmdarima,
    recursive,
    statsforecast,
    statsmodels,
    theta,
    trend,
    y_from_x,
)


@dataclass(frozen=True)
class Adapter:
    """A function that adapts a final estimator, and the options that it understands."""

    adapt: Callable[[FinalEstimator], AdaptedModel]
    options: str


def _long_memory(final: FinalEstimator) -> AdaptedModel:
    from ...models.long_memory import LongMemory

    forecaster = final.forecaster
    start = forecaster._differences()
    series = np.diff(final.training.values[:, 0], start) / forecaster._unit
    model = LongMemory(series, forecaster._process(), forecaster._params, forecaster._n_fit)
    return AdaptedModel(
        model,
        final.training.index[start:],
        f"standardized one-step forecast errors of {type(forecaster).__name__}",
        "simulated exactly from the model and refitted by exact likelihood (compiled)",
        n_params=model.model_df + 2,  # the mean and the variance
    )


_DATES = "dates freq missing"
_LEAST_SQUARES = (
    "lags trend seasonal hold_back period missing deterministic cov_type cov_kwds use_t"
)
#: These steer statsmodels' optimizer or its standard errors, and leave the model as it is.
_OPTIMIZER = """start_params transformed includes_fixed cov_type cov_kwds method maxiter full_output
    disp callback optim_score optim_complex_step optim_hessian low_memory random_state"""
_ARIMA = "order seasonal_order trend enforce_stationarity enforce_invertibility concentrate_scale"
_SARIMAX = f"""{_ARIMA} measurement_error time_varying_regression mle_regression simple_differencing
    hamilton_representation"""
_PMDARIMA = f"""{_SARIMAX} start_params method maxiter suppress_warnings out_of_sample_size scoring
    scoring_args with_intercept"""
#: These only decide which order is chosen.
_ORDER_SEARCH = """start_p d start_q max_p max_d max_q start_P D start_Q max_P max_D max_Q max_order
    sp seasonal stationary information_criterion test seasonal_test stepwise n_jobs
    offset_test_args seasonal_test_args trace n_fits"""
_SMOOTHING = """trend damped_trend seasonal sp initialization_method initial_level initial_trend
    initial_seasonal start_params random_state"""

ADAPTERS = {
    "sktime.ARDL": Adapter(
        statsmodels,
        f"{_LEAST_SQUARES} order fixed fixed_oos causal auto_ardl maxlag maxorder ic glob dynamic",
    ),
    "sktime.ARIMA": Adapter(pmdarima, _PMDARIMA),
    "sktime.AutoARIMA": Adapter(
        pmdarima,
        f"{_PMDARIMA} {_ORDER_SEARCH} alpha error_action random random_state update_pdq",
    ),
    "sktime.AutoETS": Adapter(
        statsmodels,
        f"""{_SMOOTHING} {_DATES} error bounds maxiter full_output disp callback auto n_jobs
        information_criterion allow_multiplicative_trend restrict additive_only ignore_inf_ic""",
    ),
    "sktime.AutoREG": Adapter(statsmodels, f"{_LEAST_SQUARES} dynamic"),
    "sktime.Croston": Adapter(intermittent, "smoothing"),
    "sktime.DynamicFactor": Adapter(
        statsmodels,
        f"""{_OPTIMIZER} k_factors factor_order error_cov_type error_order error_var
        enforce_stationarity""",
    ),
    "sktime.ExponentialSmoothing": Adapter(
        statsmodels,
        f"""{_SMOOTHING} use_boxcox smoothing_level smoothing_trend smoothing_seasonal
        damping_trend optimized remove_bias method minimize_kwargs use_brute""",
    ),
    "sktime.NaiveForecaster": Adapter(naive, "strategy window_length sp"),
    "sktime.PolynomialTrendForecaster": Adapter(
        trend, "regressor degree with_intercept prediction_intervals"
    ),
    "sktime.RecursiveTabularRegressionForecaster": Adapter(recursive, "estimator window_length"),
    "sktime.SARIMAX": Adapter(
        statsmodels,
        f"{_SARIMAX} {_OPTIMIZER} {_DATES} trend_offset use_exact_diffuse validate_specification",
    ),
    "sktime.StatsForecastAutoARIMA": Adapter(
        statsforecast,
        f"{_ORDER_SEARCH} trend method with_intercept approximation truncate parallel",
    ),
    "sktime.StatsForecastAutoETS": Adapter(statsforecast, "season_length model damped phi"),
    "sktime.StatsModelsARIMA": Adapter(
        statsmodels,
        f"{_ARIMA} {_OPTIMIZER} {_DATES} trend_offset validate_specification method_kwargs gls "
        "gls_kwargs",
    ),
    "sktime.ThetaForecaster": Adapter(theta, "initial_level deseasonalize sp deseasonalize_model"),
    "sktime.TrendForecaster": Adapter(trend, "regressor"),
    "sktime.TSB": Adapter(intermittent, "alpha beta"),
    "sktime.UnobservedComponents": Adapter(
        statsmodels,
        f"""{_OPTIMIZER} level trend seasonal freq_seasonal cycle autoregressive irregular
        stochastic_level stochastic_trend stochastic_seasonal stochastic_freq_seasonal
        stochastic_cycle damped_cycle cycle_period_bounds mle_regression use_exact_diffuse""",
    ),
    "sktime.VAR": Adapter(statsmodels, f"{_DATES} maxlags method verbose trend ic random_state"),
    "sktime.VARMAX": Adapter(
        statsmodels,
        f"""{_OPTIMIZER} order trend error_cov_type measurement_error enforce_stationarity
        enforce_invertibility trend_offset suppress_warnings dynamic""",
    ),
    "sktime.VECM": Adapter(
        statsmodels,
        f"""{_DATES} k_ar_diff coint_rank deterministic seasons first_season method exog_coint
        exog_coint_fc""",
    ),
    "sktime.YfromX": Adapter(y_from_x, "estimator"),
    "sk_portmanteau.ARFIMA": Adapter(_long_memory, "order d differences"),
    "sk_portmanteau.FractionalGaussianNoise": Adapter(_long_memory, "hurst"),
}


def adapter_of(forecaster: Any) -> Adapter:
    """Return a final estimator's adapter. Raises `UnknownModel` if none covers it as it is."""
    name = known_base(forecaster, ADAPTERS)
    if name is None:
        check_not_overridden(forecaster)
        raise UnknownModel(f"this package cannot read the residuals of {type(forecaster).__name__}")
    check_options(forecaster, ADAPTERS[name].options.split())
    return ADAPTERS[name]
