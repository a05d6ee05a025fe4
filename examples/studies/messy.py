"""Sparse demand and outliers: the errors, and the models that are fitted on top of them."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sktime.forecasting.croston import Croston
from sktime.forecasting.naive import NaiveForecaster
from statsmodels.tsa.api import AutoReg, SimpleExpSmoothing


def _promotions(rng, t):
    starts = rng.random(len(t)) < 0.025
    return np.where(np.convolve(starts, np.ones(5))[: len(t)] > 0, 4.0, 0.1)


#: The expected demand on each day, where t runs from 0 to 1.
RATES = {
    "constant": lambda rng, t: np.full(len(t), 0.2),
    "launched": lambda rng, t: np.where(t > 0.7, 0.5, 0.0),
    "launched halfway": lambda rng, t: np.where(t > 0.5, 0.2, 0.0),
    "discontinued": lambda rng, t: np.where(t < 0.3, 0.3, 0.0),
    "summer item": lambda rng, t: np.where(np.sin(4 * np.pi * t) > 0.5, 1.0, 0.02),
    "promotions": _promotions,
    "fading": lambda rng, t: np.exp(-5 * t),
    "lumpy": lambda rng, t: np.where(t > 0.5, 0.3, 0.03),
    "four events": lambda rng, t: np.full(len(t), 4 / len(t)),
}


def demand(rng, pattern, n):
    """Return sparse demand and its errors about the true rate, which nothing can predict."""
    rate = RATES[pattern](rng, np.arange(n) / n)
    counts = rng.poisson(rate)
    if pattern == "lumpy":  # orders of five units on average
        return rng.gamma(counts, 5.0), 5 * rate
    return counts.astype(float), rate


def smoothed(errors):
    """Return the series for which exponential smoothing with weight 0.2 has these errors."""
    return pd.Series(10 + lfilter([1, -0.8], [1, -1], errors))


def fitted(model, errors):
    """Return the arguments of `fit` for a true model that is driven by the errors."""
    if model == "none":
        return (errors,)
    if model == "naive":
        y = pd.Series(errors.cumsum())
        return y, NaiveForecaster().fit(y)
    if model == "SES":
        return (SimpleExpSmoothing(smoothed(errors), initialization_method="estimated").fit(),)
    return (AutoReg(lfilter([1], [1, -0.5], errors), 1).fit(),)


def croston(sales):
    y = pd.Series(sales)
    return y, Croston().fit(y)
