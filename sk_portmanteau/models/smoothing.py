"""Exponential smoothing, with any additive or multiplicative error, trend and season."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .kernels.smoothing import ALPHA, BETA, GAMMA, LEVEL, PHI, SEASONS, TREND, smooth
from .kernels.tasks import FILTER, SCORE, SIMULATE
from .likelihood import LikelihoodModel
from .quasi_newton import Box, Evaluation

#: A long step for an initial state, in standard deviations of the errors.
_STATE_STEP = 10
#: A seasonal weight from here up may hide a second optimum, which is sought from the lower one.
_MOVING_SEASON = 0.05
_STEADY_SEASON = 0.01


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

    def __init__(self, series: Array, form: Form, box: Box) -> None:
        self.form = form
        self.model_df = int((box.free < LEVEL).sum())
        self.seasonal_df = int(GAMMA in box.free)
        self.scale = float(np.abs(series).mean()) or 1.0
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

    def _search_units(self) -> Array:
        """Return what a step of one means for each parameter."""
        form = self.form
        spread = _STATE_STEP * float(np.sqrt(np.mean(self.residuals**2))) or 1.0
        relative = spread if form.relative_error else spread / self.scale
        units = np.ones_like(self.units)
        units[LEVEL:] = relative * self.scale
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

    def _run(self, task: int, series: Array, params: Array) -> Array:
        out = np.empty(series.shape)
        model = self._natural(params), 1 / self.scale, *self._flags
        smooth(task, series, np.arange(len(series)), *model, out, np.empty(0), np.empty((0, 0)))
        return out

    def evaluate(self, series: Array, rows: Array, params: Array) -> Evaluation:
        values = np.empty(len(rows))
        gradients = np.empty(params.shape)
        model = self._natural(params), 1 / self.scale, *self._flags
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
        if not self.seasonal_df or self.box.start[GAMMA] < _MOVING_SEASON:
            return nearby
        start = self.box.start.copy()
        start[GAMMA] = max(self.box.lower[GAMMA], _STEADY_SEASON)
        restarted = copy.copy(self)
        restarted.box = replace(self.box, start=start)
        steady = LikelihoodModel.estimate(restarted, series)
        rows = np.arange(len(series))
        is_better = self.objective(series, rows, steady) < self.objective(series, rows, nearby)
        return np.where(is_better, steady, nearby)
