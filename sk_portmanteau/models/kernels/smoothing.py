"""The recursion of exponential smoothing, and the gradient of its likelihood.

The gradient comes from one pass back through the recursion (its adjoint), which costs as much
for 50 initial seasons as for one.
"""

from ..._compile.functions import copy, log
from ..._compile.kernels import Indices, Matrix, OutMatrix, OutVector, kernel, step
from ..._compile.lanes import (
    Lanes,
    absolute,
    blocks,
    chosen_rows_of,
    columns_of,
    empty,
    repeated,
    rows_of,
    zeros,
)
from .tasks import FILTER, SCORE, SIMULATE

#: The rows of the parameters. The initial seasons come last, in order of use.
ALPHA, BETA, GAMMA, PHI, LEVEL, TREND, SEASONS = range(7)
#: Forecasts are multiplied over so many steps, to take fewer logarithms without overflow.
_STEPS_A_LOG = 16


@step
def _with(value: Lanes, component: Lanes, is_ratio: bool) -> Lanes:
    return value * component if is_ratio else value + component


@step
def _without(value: Lanes, component: Lanes, is_ratio: bool) -> Lanes:
    return value / component if is_ratio else value - component


@step
def _damped(trend: Lanes, phi: Lanes, growth_trend: bool, damped: bool) -> Lanes:
    if not damped:
        return trend
    return trend**phi if growth_trend else trend * phi


@kernel
def smooth(
    task: int,
    series: Matrix,
    rows: Indices,
    params: Matrix,
    unit: float,
    relative_error: bool,
    growth_trend: bool,
    ratio_season: bool,
    new_level: bool,
    damped: bool,
    out: OutMatrix,
    objectives: OutVector,
    gradients: OutMatrix,
) -> None:
    """Run column i of ``params`` on ``series[rows[i]]``; `Form` explains the flags.

    To score is to fill ``objectives`` with the negative log likelihoods of the series times
    ``unit``, and ``gradients`` with their slopes.
    """
    n = series.shape[1]
    period = params.shape[0] - SEASONS
    n_recorded = n if task == SCORE else 0
    # The state before each step, and the observation, for the way back.
    past_levels = empty(n_recorded)
    past_trends = empty(n_recorded)
    past_seasons = empty(n_recorded)
    past_values = empty(n_recorded)
    seasons = empty(period)
    for first in blocks(rows.shape[0]):
        given = chosen_rows_of(series, rows, first)
        result = rows_of(out, first)
        start = columns_of(params, first)
        alpha = start[ALPHA]
        beta = start[BETA]
        gamma = start[GAMMA]
        phi = start[PHI]
        level = start[LEVEL]
        trend = start[TREND]
        for i in range(period):
            seasons[i] = start[SEASONS + i]

        squares = repeated(0.0)
        forecast_product = repeated(1.0)
        log_forecasts = repeated(0.0)
        for t in range(n):
            season = seasons[t % period]
            slope = _damped(trend, phi, growth_trend, damped)
            base = _with(level, slope, growth_trend)
            forecast = _with(base, season, ratio_season)
            value = given[t]
            if task == SIMULATE:
                shock = value * forecast if relative_error else value
                value = result[t] = forecast + shock
            error = value - forecast
            if relative_error:
                error /= forecast
            if task == FILTER:
                result[t] = error
            elif task == SCORE:
                past_levels[t] = level
                past_trends[t] = trend
                past_seasons[t] = season
                past_values[t] = value
                error = error if relative_error else error * unit
                squares += error * error
                if relative_error:
                    forecast_product *= forecast * unit
                    if (t + 1) % _STEPS_A_LOG == 0 or t == n - 1:
                        log_forecasts += log(absolute(forecast_product))
                        forecast_product = repeated(1.0)
            next_level = base + alpha * (_without(value, season, ratio_season) - base)
            trend = slope + beta * (_without(next_level, level, growth_trend) - slope)
            seen = next_level if new_level else base
            seasons[t % period] = season + gamma * (_without(value, seen, ratio_season) - season)
            level = next_level
        if task != SCORE:
            continue
        columns_of(objectives, first)[0] = log_forecasts + 0.5 * n * log(squares)

        # by_x is the derivative of the objective by x. Each line above is undone, last first.
        by_params = zeros(SEASONS + period)
        by_level = repeated(0.0)
        by_trend = repeated(0.0)
        weight = n / squares
        for t in range(n - 1, -1, -1):
            next_level = level
            level = past_levels[t]
            trend = past_trends[t]
            season = past_seasons[t]
            value = past_values[t]
            slope = _damped(trend, phi, growth_trend, damped)
            base = _with(level, slope, growth_trend)
            forecast = _with(base, season, ratio_season)

            # The new season.
            by_season = by_params[SEASONS + t % period]
            seen = next_level if new_level else base
            seasonal_part = _without(value, seen, ratio_season)
            by_params[GAMMA] += by_season * (seasonal_part - season)
            by_seen = -gamma * by_season
            if ratio_season:
                by_seen *= seasonal_part / seen
            by_season *= 1.0 - gamma
            by_next_level = by_level + by_seen if new_level else by_level
            by_base = repeated(0.0) if new_level else by_seen

            # The new trend.
            growth = _without(next_level, level, growth_trend)
            by_params[BETA] += by_trend * (growth - slope)
            by_slope = by_trend * (1.0 - beta)
            by_growth = beta * by_trend
            if growth_trend:
                by_growth /= level
            by_next_level += by_growth
            by_level = -by_growth * growth if growth_trend else -by_growth

            # The new level.
            adjusted = _without(value, season, ratio_season)
            by_params[ALPHA] += by_next_level * (adjusted - base)
            by_base += by_next_level * (1.0 - alpha)
            by_adjusted = alpha * by_next_level
            by_season -= by_adjusted * adjusted / season if ratio_season else by_adjusted

            # The likelihood of this step.
            if relative_error:
                inverse = 1.0 / forecast
                ratio = value * inverse
                by_forecast = inverse * (1.0 - weight * (ratio - 1.0) * ratio)
            else:
                by_forecast = weight * (unit * (forecast - value)) * unit

            # The forecast, and what it was made from.
            if ratio_season:
                by_base += by_forecast * season
                by_season += by_forecast * base
            else:
                by_base += by_forecast
                by_season += by_forecast
            by_params[SEASONS + t % period] = by_season
            if growth_trend:
                by_level += by_base * slope
                by_slope += by_base * level
            else:
                by_level += by_base
                by_slope += by_base
            if not damped:
                by_trend = by_slope
            elif growth_trend:
                by_params[PHI] += by_slope * slope * log(trend)
                by_trend = by_slope * phi * slope / trend
            else:
                by_params[PHI] += by_slope * trend
                by_trend = by_slope * phi
        by_params[LEVEL] = by_level
        by_params[TREND] = by_trend
        copy(by_params, columns_of(gradients, first), SEASONS + period)
