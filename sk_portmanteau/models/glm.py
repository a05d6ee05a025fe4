"""statsmodels' generalized linear models, redrawn and refitted a batch at a time."""

from typing import Any

import numpy as np

from .._types import Array
from .base import FittedModel, orthonormal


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
