"""Exponential smoothing, with any additive or multiplicative error, trend and season.

The gradient comes from one pass back through the recursion (its adjoint), which costs as much
for 50 initial seasons as for one.
"""

from copy import copy as shallow_copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._compile.functions import copy, log
from .._compile.lanes import (
    LaneList,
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
from .._compile.loops import Indices, Matrix, OutMatrix, OutVector, Vector, compiled, step
from .._core.types import Array
from .likelihood import FILTER, SCORE, SIMULATE, Box, Evaluation, LikelihoodModel

#: The rows of the parameters. The initial seasons come last, in order of use.
ALPHA, BETA, GAMMA, PHI, LEVEL, TREND, SEASONS = range(7)
#: Forecasts are multiplied over so many steps, to take fewer logarithms without overflow.
_STEPS_A_LOG = 16
#: A step's entry on the tape: the level, trend and season before it, and its observation.
_ENTRY = 4
#: The tape holds so many steps, to stay in the cache; earlier stretches are run again.
_STRETCH = 1024

#: A long step for an initial state, in standard deviations of the errors.
_STATE_STEP = 10
#: A seasonal weight from here up may hide a second optimum, which is sought from the lower one.
_MOVING_SEASON = 0.05
_STEADY_SEASON = 0.01


class _Recipe(NamedTuple):
    period: int
    unit: Lanes
    relative_error: bool
    growth_trend: bool
    ratio_season: bool
    new_level: bool
    damped: bool


class _Sums(NamedTuple):
    squares: Lanes
    log_forecasts: Lanes


@step
def _times(stretch: int, n: int) -> range:
    return range(stretch * _STRETCH, min((stretch + 1) * _STRETCH, n))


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


@step
def _forwards(
    task: int, recipe: _Recipe, state: LaneList, times: range, given: LaneList, record: LaneList
) -> _Sums:
    """Move ``state``, which is laid out as the parameters are, through these times.

    ``record`` is the output or, to score, the tape from which `_backwards` reads.
    """
    period, unit, relative_error, growth_trend, ratio_season, new_level, damped = recipe
    alpha = state[ALPHA]
    beta = state[BETA]
    gamma = state[GAMMA]
    phi = state[PHI]
    level = state[LEVEL]
    trend = state[TREND]
    squares = log_forecasts = repeated(0.0)
    forecast_product = repeated(1.0)
    for t in times:
        season = state[SEASONS + t % period]
        slope = _damped(trend, phi, growth_trend, damped)
        base = _with(level, slope, growth_trend)
        forecast = _with(base, season, ratio_season)
        value = given[t]
        if task == SIMULATE:
            shock = value * forecast if relative_error else value
            value = record[t] = forecast + shock
        error = value - forecast
        if relative_error:
            error /= forecast
        if task == FILTER:
            record[t] = error
        elif task == SCORE:
            entry = _ENTRY * (t - times.start)
            record[entry] = level
            record[entry + 1] = trend
            record[entry + 2] = season
            record[entry + 3] = value
            if relative_error:
                forecast_product *= forecast * unit
                if (t + 1) % _STEPS_A_LOG == 0 or t + 1 == times.stop:
                    log_forecasts += log(absolute(forecast_product))
                    forecast_product = repeated(1.0)
            else:
                error *= unit
            squares += error * error

        next_level = base + alpha * (_without(value, season, ratio_season) - base)
        trend = slope + beta * (_without(next_level, level, growth_trend) - slope)
        seasonal_part = _without(value, next_level if new_level else base, ratio_season)
        state[SEASONS + t % period] = season + gamma * (seasonal_part - season)
        level = next_level
    state[LEVEL] = level
    state[TREND] = trend
    return _Sums(squares, log_forecasts)


@step
def _backwards(
    recipe: _Recipe,
    state: LaneList,
    times: range,
    tape: LaneList,
    weight: Lanes,
    by_params: LaneList,
) -> None:
    """Carry the derivatives back through the times that led to ``state``.

    by_x is the derivative of the objective by x. Each line of `_forwards` is undone, last first.
    """
    period, unit, relative_error, growth_trend, ratio_season, new_level, damped = recipe
    alpha = state[ALPHA]
    beta = state[BETA]
    gamma = state[GAMMA]
    phi = state[PHI]
    level = state[LEVEL]
    by_level = by_params[LEVEL]
    by_trend = by_params[TREND]
    for t in range(times.stop - 1, times.start - 1, -1):
        next_level = level
        entry = _ENTRY * (t - times.start)
        level = tape[entry]
        trend = tape[entry + 1]
        season = tape[entry + 2]
        value = tape[entry + 3]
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


@compiled
def smooth(
    task: int,
    series: Matrix,
    rows: Indices,
    params: Matrix,
    units: Vector,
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
    their ``units``, and ``gradients`` with their slopes.
    """
    n = series.shape[1]
    size = params.shape[0]
    period = size - SEASONS
    n_stretches = (n + _STRETCH - 1) // _STRETCH
    tape = empty(_ENTRY * min(n, _STRETCH))
    checkpoints = empty(n_stretches * size)
    state = empty(size)
    for first in blocks(rows.shape[0]):
        unit = columns_of(units, first)[0]
        recipe = _Recipe(
            period, unit, relative_error, growth_trend, ratio_season, new_level, damped
        )
        given = chosen_rows_of(series, rows, first)
        copy(columns_of(params, first), state, size)
        if task != SCORE:
            _forwards(task, recipe, state, range(n), given, rows_of(out, first))
            continue

        squares = log_forecasts = repeated(0.0)
        for stretch in range(n_stretches):
            for i in range(size):
                checkpoints[stretch * size + i] = state[i]
            sums = _forwards(SCORE, recipe, state, _times(stretch, n), given, tape)
            squares += sums.squares
            log_forecasts += sums.log_forecasts
        columns_of(objectives, first)[0] = log_forecasts + 0.5 * n * log(squares)

        by_params = zeros(size)
        for stretch in range(n_stretches - 1, -1, -1):
            if stretch < n_stretches - 1:  # the tape holds a later one
                for i in range(size):
                    state[i] = checkpoints[stretch * size + i]
                _forwards(SCORE, recipe, state, _times(stretch, n), given, tape)
            _backwards(recipe, state, _times(stretch, n), tape, n / squares, by_params)
        copy(by_params, columns_of(gradients, first), size)


@dataclass(frozen=True)
class Form:
    """Which recursion a library runs, and how it constrains the smoothing weights.

    The season is updated against the new level if ``new_level``, else against the forecast one.
    The searched trend and season weights are multiplied by alpha ** ``beta_power`` and
    (1 - alpha) ** ``gamma_power``, which turns the libraries' constraints into a box.
    """

    relative_error: bool
    growth_trend: bool
    ratio_season: bool
    new_level: bool
    beta_power: int = 0
    gamma_power: int = 0


class Smoothing(LikelihoodModel):
    """Exponential smoothing whose weights and initial states are refitted together.

    ``box`` holds alpha, beta, gamma, phi, level, trend and the seasons in order of use. A model
    without a trend or season has them fixed at zero.
    """

    own_columns = ("units", "scale")

    def __init__(self, series: Array, form: Form, box: Box) -> None:
        self.form = form
        self.model_df = int((box.free < LEVEL).sum())
        self.seasonal_df = int(GAMMA in box.free)
        self.scale = np.array([[np.abs(series).mean() or 1.0]])
        damped = not box.lower[PHI] == box.upper[PHI] == 1
        self._flags = (
            form.relative_error,
            form.growth_trend,
            form.ratio_season,
            form.new_level,
            damped,
        )
        self.units = np.ones((len(box.start), 1))
        self.residuals = self.errors(series[None], box.starts(1)).T
        self.units = self._search_units()
        self.box = Box(*(np.array([box.start, box.lower, box.upper]) / self.units.T))

    @property
    def stack_key(self) -> tuple[Any, ...]:
        return super().stack_key, self.form, self._flags, len(self.units), self._has_moving_season

    @property
    def _has_moving_season(self) -> bool:
        return bool(self.seasonal_df and np.min(self.box.start[GAMMA]) >= _MOVING_SEASON)

    def _search_units(self) -> Array:
        """Return what a step of one means for each parameter."""
        form = self.form
        spread = _STATE_STEP * float(np.sqrt(np.mean(self.residuals**2))) or 1.0
        scale = self.scale.item()
        relative = spread if form.relative_error else spread / scale
        units = np.ones_like(self.units)
        units[LEVEL:] = relative * scale
        if form.growth_trend:
            units[TREND] = relative
        if form.ratio_season:
            units[SEASONS:] = relative
        return units

    def _natural(self, params: Array) -> Array:
        """Turn searched parameters into those of the recursion."""
        natural = params * self.units
        if self.form.beta_power:
            natural[BETA] *= params[ALPHA] ** self.form.beta_power
        if self.form.gamma_power:
            natural[GAMMA] *= (1 - params[ALPHA]) ** self.form.gamma_power
        return natural

    def _by_searched(self, by_natural: Array, params: Array) -> Array:
        """Carry gradients back through `_natural`."""
        gradients = by_natural * self.units
        alpha = params[ALPHA]
        if power := self.form.beta_power:
            gradients[ALPHA] += by_natural[BETA] * params[BETA] * power * alpha ** (power - 1)
            gradients[BETA] *= alpha**power
        if power := self.form.gamma_power:
            rest = 1 - alpha
            gradients[ALPHA] -= by_natural[GAMMA] * params[GAMMA] * power * rest ** (power - 1)
            gradients[GAMMA] *= rest**power
        return gradients

    def _arguments(self, params: Array) -> tuple[Any, ...]:
        units = np.ones(params.shape[1]) / self.scale[0]
        return self._natural(params), units, *self._flags

    def _run(self, task: int, series: Array, params: Array) -> Array:
        out = np.empty(series.shape)
        model = self._arguments(params)
        smooth(task, series, np.arange(len(series)), *model, out, np.empty(0), np.empty((0, 0)))
        return out

    def evaluate(self, series: Array, rows: Array, params: Array) -> Evaluation:
        values = np.empty(len(rows))
        gradients = np.empty(params.shape)
        model = self._arguments(params)
        smooth(SCORE, series, rows, *model, np.empty((0, 0)), values, gradients)
        return Evaluation(values, self._by_searched(gradients, params)[self.box.free])

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        return self.evaluate(series, rows, params).values

    def errors(self, series: Array, params: Array) -> Array:
        return self._run(FILTER, series, params)

    def drive(self, innovations: Array) -> Array:
        return self._run(SIMULATE, innovations[..., 0], self.box.starts(len(innovations)))

    def estimate(self, series: Array) -> Array:
        """Search from a steady season too: that is a second optimum, and libraries start there."""
        nearby = super().estimate(series)
        if not self._has_moving_season:
            return nearby
        start = self.box.start.copy()
        start[GAMMA] = max(self.box.lower[GAMMA], _STEADY_SEASON)
        restarted = shallow_copy(self)
        restarted.box = replace(self.box, start=start)
        steady = LikelihoodModel.estimate(restarted, series)
        rows = np.arange(len(series))
        is_better = self.objective(series, rows, steady) < self.objective(series, rows, nearby)
        return np.where(is_better, steady, nearby)
