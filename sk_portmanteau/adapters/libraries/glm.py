"""statsmodels' generalized linear models."""

from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ...models.glm import Family, GeneralizedLinear


def _binomial(mean: Array, trials: Array, rng: np.random.Generator, size: int) -> Array:
    return rng.binomial(trials, mean, (size, len(mean))) / trials


def _poisson(mean: Array, weights: Array, rng: np.random.Generator, size: int) -> Array:
    return rng.poisson(mean * weights, (size, len(mean))) / weights


def _by_scipy(
    family: Any, mean: Array, scale: float, weights: Array, rng: np.random.Generator, size: int
) -> Array:
    if not hasattr(family, "get_distribution"):
        name = type(family).__name__
        raise ValueError(f'the {name} family cannot be simulated; use method="asymptotic"')
    law = family.get_distribution(mean, scale, var_weights=weights)
    return np.asarray(law.rvs((size, len(mean)), random_state=rng), float)


def adapt_glm(results: Any) -> GeneralizedLinear:
    """Adapt `GLMResults`."""
    model = results.model
    if (np.asarray(model.freq_weights) != 1).any():
        raise ValueError("a GLM with freq_weights has no residual for each observation")
    mean = np.asarray(results.mu)
    var_weights = np.asarray(model.var_weights)
    weights = var_weights * np.asarray(model.n_trials)

    # statsmodels' own laws for counts leave the weights out.
    name = type(model.family).__name__
    if name == "Binomial":
        draw = partial(_binomial, mean, np.rint(weights).astype(int))
    elif name == "Poisson":
        draw = partial(_poisson, mean, var_weights)
    else:
        draw = partial(_by_scipy, model.family, mean, float(results.scale), var_weights)

    link = model.family.link
    family = Family(
        link=link,
        inverse_link=link.inverse,
        link_slope=link.deriv,
        variance=model.family.variance,
        residuals=partial(model.family.resid_dev, var_weights=var_weights),
    )
    residuals = np.asarray(results.resid_deviance, float)[:, None]
    return GeneralizedLinear(residuals, np.asarray(model.exog, float), mean, weights, family, draw)
