"""What the models fitted by maximum likelihood have in common."""

from functools import cached_property, partial

import numpy as np

from .._types import Array
from .base import FittedModel
from .quasi_newton import Box, minimize


class LikelihoodModel(FittedModel):
    """A model of one variable, refitted by a batched search warm-started at ``box.start``."""

    box: Box
    #: A Newton step that promises less log likelihood than this is the last one.
    tolerance = 1e-3

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        """Return the negative log likelihood of each ``params[:, i]`` on ``series[rows[i]]``."""
        raise NotImplementedError

    def errors(self, series: Array, params: Array) -> Array:
        """Return the residuals of each ``params[:, i]`` on ``series[i]``."""
        raise NotImplementedError

    def drive(self, innovations: Array) -> Array:
        """Simulate a batch in the form, a row a series, that the two methods above take."""
        raise NotImplementedError

    def prepare(self, series: Array) -> Array:
        """Put a batch of series in that form."""
        return np.ascontiguousarray(series[..., 0])

    def simulate(self, innovations: Array) -> Array:
        return self.drive(innovations)[..., None]

    def refit(self, series: Array) -> Array:
        return self._fitted_errors(self.prepare(series))

    def replicate(self, innovations: Array) -> Array:
        return self._fitted_errors(self.drive(innovations))

    def _fitted_errors(self, series: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.errors(series, self.estimate(series))[..., None]

    def estimate(self, series: Array) -> Array:
        """Return the parameters that fit each prepared series, a column a series."""
        per_batch = max(1, 4_000_000 // (len(self.box.start) + 1) ** 2)
        parts = [series[i : i + per_batch] for i in range(0, len(series), per_batch)]
        options = self.box, self.curvature, self.tolerance
        return np.hstack([minimize(partial(self.objective, p), len(p), *options) for p in parts])

    @cached_property
    def curvature(self) -> Array:
        """Gauss-Newton Hessian on the observed series, where every replicate's search starts."""
        box = self.box
        free = np.flatnonzero(box.lower < box.upper)
        steps = np.where(box.start + 1e-6 > box.upper, -1e-6, 1e-6)[free]
        points = np.tile(box.start[:, None], len(free) + 1)
        points[free, np.arange(1, len(free) + 1)] += steps
        observed = self.drive(np.nan_to_num(self.residuals)[None])
        with np.errstate(all="ignore"):
            errors = self.errors(np.repeat(observed, len(free) + 1, axis=0), points)
            errors = np.nan_to_num(errors, posinf=0, neginf=0)
            slopes = (errors[1:] - errors[0]) / steps[:, None] / np.sqrt(np.mean(errors[0] ** 2))
        return np.nan_to_num(slopes @ slopes.T)
