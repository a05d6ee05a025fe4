"""What the models fitted by maximum likelihood have in common."""

from functools import cached_property, partial

import numpy as np

from .._types import Array
from .base import FittedModel
from .quasi_newton import Box, Evaluation, minimize

#: Added to the diagonal of the first Hessian, to keep a step short where the likelihood is flat.
_RIDGE = 4.0
#: The step of a forward difference, in standard errors.
_NUDGE = 1e-4
#: The step that differentiates the residuals, in the search's units.
_RESIDUAL_NUDGE = 1e-6
#: The entries of all the Hessians that are held at once.
_HESSIAN_CELLS = 4_000_000


class LikelihoodModel(FittedModel):
    """A model of one variable, refitted by a batched search warm-started at ``box.start``.

    Its methods take series in a prepared form, a row for each, and parameters as columns.
    """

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
        """Simulate a batch in the prepared form."""
        raise NotImplementedError

    def prepare(self, series: Array) -> Array:
        """Put a batch of series in that form."""
        return np.ascontiguousarray(series[..., 0])

    def evaluate(self, series: Array, rows: Array, params: Array) -> Evaluation:
        """Return the objective with its gradient; by default, from forward differences."""
        free = self.box.free
        nudges = _NUDGE / np.sqrt(self.hessian.diagonal())[:, None]
        nudges = np.where(params[free] + nudges > self.box.upper[free, None], -nudges, nudges)
        # Each point is followed by a neighbour for each free parameter.
        width = len(free) + 1
        points = np.repeat(params[..., None], width, axis=2)
        points[free, :, np.arange(1, width)] += nudges
        values = self.objective(series, np.repeat(rows, width), points.reshape(len(params), -1))
        values = values.reshape(-1, width).T
        return Evaluation(values[0], (values[1:] - values[0]) / nudges)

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
        """Return the parameters that fit each prepared series."""
        at_once = max(1, _HESSIAN_CELLS // (len(self.box.start) + 1) ** 2)
        estimates = []
        for low in range(0, len(series), at_once):
            part = series[low : low + at_once]
            evaluate = partial(self.evaluate, part)
            estimates.append(minimize(evaluate, len(part), self.box, self.hessian, self.tolerance))
        return np.hstack(estimates)

    def _observed_series(self) -> Array:
        """Return the observed series, prepared, as a batch of one."""
        return self.drive(np.nan_to_num(self.residuals)[None])

    def _library_params(self) -> Array:
        """Return the library's estimates in the search's terms."""
        return self.box.start

    def shortfall(self) -> float:
        """Return the log likelihood that refitting the observed series gains over the library.

        It is zero if nothing is free, or if either likelihood is not finite.
        """
        if not len(self.box.free):
            return 0.0
        with np.errstate(all="ignore"):
            observed = self._observed_series()
            params = np.column_stack([self._library_params(), self.estimate(observed)])
            theirs, ours = self.objective(observed, np.zeros(2, int), params)
            gain = theirs - ours
        return max(float(gain), 0.0) if np.isfinite(gain) else 0.0

    @cached_property
    def hessian(self) -> Array:
        """The guess that starts every replicate's search."""
        return self._information() + _RIDGE * np.eye(len(self.box.free))

    def _information(self) -> Array:
        """Return Gauss and Newton's Hessian on the observed series."""
        box = self.box
        width = len(box.free) + 1
        at_edge = box.start + _RESIDUAL_NUDGE > box.upper
        nudges = np.where(at_edge, -_RESIDUAL_NUDGE, _RESIDUAL_NUDGE)[box.free]
        points = box.starts(width)
        points[box.free, np.arange(1, width)] += nudges
        copies = np.repeat(self._observed_series(), width, axis=0)
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(self.errors(copies, points), posinf=0, neginf=0)
            deviation = np.sqrt(np.mean(errors[0] ** 2))
            slopes = (errors[1:] - errors[0]) / nudges[:, None] / deviation
        return np.nan_to_num(slopes @ slopes.T)
