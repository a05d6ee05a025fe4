"""Generalized linear models, redrawn and refitted a batch at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .base import FittedModel, orthonormal

_MAX_STEPS = 25
#: A refit ends once no linear predictor moves by more than this.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Family:
    """A link and a law. ``residuals`` takes responses and means; the rest take one array."""

    link: Callable[[Array], Array]
    inverse_link: Callable[[Array], Array]
    link_slope: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    residuals: Callable[[Array, Array], Array]


class GeneralizedLinear(FittedModel):
    """A fitted GLM. `replicate` takes responses from ``draw(rng, size)``, not innovations.

    The variance of a response is the family's, divided by its weight.
    """

    def __init__(
        self,
        residuals: Array,
        design: Array,
        mean: Array,
        weights: Array,
        family: Family,
        draw: Callable[[np.random.Generator, int], Array],
    ) -> None:
        self.residuals = residuals
        self.basis = orthonormal(design, len(design))
        self.mean = mean
        self.weights = weights
        self.family = family
        self.draw = draw

    def replicate(self, innovations: Array) -> Array:
        """Refit by iteratively reweighted least squares, from the fitted means."""
        responses = innovations
        predictors = np.tile(self.family.link(self.mean), (len(responses), 1))
        active = np.arange(len(responses))
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                step = self._step(responses[active], predictors[active])
                predictors[active] += step
                active = active[np.abs(step).max(axis=1) > _TOLERANCE]
                if not len(active):
                    break
            means = self.family.inverse_link(predictors)
            return self.family.residuals(responses, means)[..., None]

    def _step(self, responses: Array, predictors: Array) -> Array:
        """Return the move of the linear predictors that Fisher scoring makes."""
        basis = self.basis
        means = self.family.inverse_link(predictors)
        slopes = self.family.link_slope(means)
        weights = self.weights / (slopes**2 * self.family.variance(means))
        weights = np.nan_to_num(weights, posinf=0)
        information = basis.T @ (weights[..., None] * basis)
        score = np.nan_to_num(weights * slopes * (responses - means))[:, None] @ basis
        return (score @ np.linalg.pinv(information, hermitian=True) @ basis.T)[:, 0]


class Glm(FittedModel):
    """Deviance residuals of a GLM. `replicate` takes responses from `draw`, not innovations."""

    def __init__(self, results: Any) -> None:
        model = results.model
        if (np.asarray(model.freq_weights) != 1).any():
            raise ValueError("a GLM with freq_weights has no residual for each observation")
        self.family, self.scale = model.family, float(results.scale)
        self.mean, self.trials = np.asarray(results.mu), np.asarray(model.n_trials)
        self.weights = np.asarray(model.var_weights)
        self.basis = orthonormal(np.asarray(model.exog, float), len(self.mean))
        self.residuals = np.asarray(results.resid_deviance, float)[:, None]

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draw responses from the fitted law."""
        name, shape = type(self.family).__name__, (size, len(self.mean))
        if name == "Binomial":
            trials = np.rint(self.trials * self.weights).astype(int)
            return rng.binomial(trials, self.mean, shape) / trials
        if name == "Poisson":
            return rng.poisson(self.mean * self.weights, shape) / self.weights
        if not hasattr(self.family, "get_distribution"):
            raise ValueError(f'the {name} family cannot be simulated; use method="asymptotic"')
        law = self.family.get_distribution(self.mean, self.scale, var_weights=self.weights)
        return np.asarray(law.rvs(shape, random_state=rng), float)

    def replicate(self, innovations: Array) -> Array:
        """Refit by iteratively reweighted least squares, from the fitted means."""
        link, y, basis = self.family.link, innovations, self.basis
        eta, active = np.tile(link(self.mean), (len(y), 1)), np.arange(len(y))
        with np.errstate(all="ignore"):
            for _ in range(25):
                mu = link.inverse(eta[active])
                slope = link.deriv(mu)
                weights = self.weights * self.trials / (slope**2 * self.family.variance(mu))
                weights = np.nan_to_num(weights, posinf=0)
                gram = basis.T @ (weights[..., None] * basis)
                pull = np.nan_to_num(weights * slope * (y[active] - mu))[:, None] @ basis
                step = (pull @ np.linalg.pinv(gram, hermitian=True) @ basis.T)[:, 0]
                eta[active] += step
                active = active[np.abs(step).max(axis=1) > 1e-6]
                if not len(active):
                    break
            return self.family.resid_dev(y, link.inverse(eta), self.weights)[..., None]
