"""Generalized linear models, redrawn and refitted a batch at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.types import Array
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
