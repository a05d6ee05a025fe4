"""Exponential smoothing, with any additive or multiplicative error, trend and season."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from .._compile import kernel
from .._types import Array
from .likelihood import LikelihoodModel
from .quasi_newton import Box

_LANES = 64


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
        self.model_df = int((box.lower < box.upper)[:4].sum())
        self.seasonal_df = int(box.lower[2] < box.upper[2])
        self.scale = float(np.abs(series).mean()) or 1.0
        start = box.start[:, None]
        self.units = np.ones_like(start)
        data = np.ascontiguousarray(series[None])
        self.residuals = self.errors(data, start).T
        spread = 10 * float(np.sqrt(np.mean(self.residuals**2))) or 1.0
        relative = spread if form.relative_error else spread / self.scale
        self.units[4:] = relative * self.scale
        self.units[5] = relative if form.growth_trend else self.units[4]
        self.units[6:] = relative if form.ratio_season else self.units[4]
        self.box = Box(*(np.array([box.start, box.lower, box.upper]) / self.units.T))

    def _run(self, series: Array, rows: Array, params: Array, out: Array, simulate: bool) -> Array:
        form = self.form
        params = params * self.units
        if form.beta_power:
            params[1] *= params[0] ** form.beta_power
        if form.gamma_power:
            params[2] *= (1 - params[0]) ** form.gamma_power
        flags = form.relative_error, form.growth_trend, form.ratio_season, form.new_level
        return _smooth(series, rows, params, out, simulate, 1 / self.scale, *flags)

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        return self._run(series, rows, params, np.empty((0, 0)), False)

    def errors(self, series: Array, params: Array) -> Array:
        out = np.empty_like(series)
        self._run(series, np.arange(len(series)), params, out, False)
        return out

    def estimate(self, series: Array) -> Array:
        """Search from a steady season too: that is a second optimum, and libraries start there."""
        found, box = super().estimate(series), self.box
        if not self.seasonal_df or box.start[2] < 0.05:
            return found
        steady = copy.copy(self)
        start = np.r_[box.start[:2], max(box.lower[2], 0.01), box.start[3:]]
        steady.box = replace(box, start=start)
        other, rows = LikelihoodModel.estimate(steady, series), np.arange(len(series))
        better = self.objective(series, rows, other) < self.objective(series, rows, found)
        return np.where(better, other, found)

    def drive(self, innovations: Array) -> Array:
        shocks = self.prepare(innovations)
        out = np.empty_like(shocks)
        params = np.tile(self.box.start[:, None], len(shocks))
        self._run(shocks, np.arange(len(shocks)), params, out, True)
        return out


@kernel
def _smooth(
    series: Array,
    rows: Array,
    params: Array,
    out: Array,
    simulate: bool,
    unit: float,
    relative_error: bool,
    growth_trend: bool,
    ratio_season: bool,
    new_level: bool,
) -> Array:
    """Return negative log likelihoods; ``out``, if it has rows, receives errors or simulations."""
    n, period = series.shape[1], len(params) - 6
    objective = np.zeros(len(rows))
    local, work = np.empty((len(params), _LANES)), np.empty((6, _LANES))
    alpha, beta, gamma, phi, level, trend = (
        local[0],
        local[1],
        local[2],
        local[3],
        local[4],
        local[5],
    )
    y, base, forecast, squares, product, target = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
    )
    for low in range(0, len(rows), _LANES):
        lanes, picked = min(_LANES, len(rows) - low), rows[low:]
        for i in range(len(params)):
            for w in range(lanes):
                local[i, w] = params[i, low + w]
        squares.fill(0.0)
        product.fill(1.0)
        for t in range(n):
            season = local[6 + t % period]
            for w in range(lanes):
                y[w] = series[np.uint64(picked[w]), t]
            if growth_trend:
                for w in range(lanes):
                    if phi[w] != 1:
                        trend[w] **= phi[w]
                    base[w] = level[w] * trend[w]
            else:
                for w in range(lanes):
                    trend[w] *= phi[w]
                    base[w] = level[w] + trend[w]
            for w in range(lanes):
                forecast[w] = base[w] * season[w] if ratio_season else base[w] + season[w]
            if simulate:
                for w in range(lanes):
                    y[w] = forecast[w] + y[w] * (forecast[w] if relative_error else 1.0)
                    out[low + w, t] = y[w]
            elif len(out):
                for w in range(lanes):
                    out[low + w, t] = (y[w] - forecast[w]) / (
                        forecast[w] if relative_error else 1.0
                    )
            if relative_error:
                for w in range(lanes):
                    squares[w] += (y[w] / forecast[w] - 1) ** 2
                    product[w] *= forecast[w] * unit
                if t % 16 == 15 or t == n - 1:
                    for w in range(lanes):
                        objective[low + w] += np.log(abs(product[w]))
                        product[w] = 1.0
            else:
                for w in range(lanes):
                    squares[w] += ((y[w] - forecast[w]) * unit) ** 2
            # `target` becomes the new level, then `base` whichever level the season sees.
            if ratio_season:
                for w in range(lanes):
                    target[w] = base[w] + alpha[w] * (y[w] / season[w] - base[w])
            else:
                for w in range(lanes):
                    target[w] = base[w] + alpha[w] * (y[w] - forecast[w])
            if growth_trend:
                for w in range(lanes):
                    trend[w] += beta[w] * (target[w] / level[w] - trend[w])
            else:
                for w in range(lanes):
                    trend[w] += beta[w] * (target[w] - base[w])
            for w in range(lanes):
                level[w] = target[w]
            seen = target if new_level else base
            if ratio_season:
                for w in range(lanes):
                    season[w] += gamma[w] * (y[w] / seen[w] - season[w])
            else:
                for w in range(lanes):
                    season[w] += gamma[w] * (y[w] - seen[w] - season[w])
        for w in range(lanes):
            objective[low + w] += 0.5 * n * np.log(squares[w])
    return objective
