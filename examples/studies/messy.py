"""The calibration study's parts on business data: sparse demand, outliers, the week, bias."""

import numpy as np
import pandas as pd
from errors import ERRORS, gaussian
from harness import markdown, pvalues, settings
from scipy.signal import lfilter
from sktime.forecasting.croston import Croston
from sktime.forecasting.naive import NaiveForecaster
from statsmodels.tsa.api import AutoReg, SimpleExpSmoothing

DEFAULT = {"default": settings()}
LJUNG_BOX = settings("ljung_box", "asymptotic")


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


def fitted(model, errors):
    """Return the arguments of `fit` for a true model that is driven by the errors."""
    if model == "no model":
        return (errors,)
    if model == "naive":
        y = pd.Series(errors.cumsum())
        return y, NaiveForecaster().fit(y)
    if model == "SES":
        y = 10 + lfilter([1, -0.8], [1, -1], errors)
        return (SimpleExpSmoothing(y, initialization_method="estimated").fit(),)
    return (AutoReg(lfilter([1], [1, -0.5], errors), 1).fit(),)


def sparse_errors(rng, pattern, model):
    sales, rate = demand(rng, pattern, 200)
    try:
        return pvalues(rng, DEFAULT, *fitted(model, sales - rate))
    except ValueError:  # nothing was sold
        return {}


def croston(rng, pattern):
    sales = pd.Series(demand(rng, pattern, 200)[0])
    try:
        return pvalues(rng, DEFAULT, sales, Croston().fit(sales))
    except ValueError:
        return {}


def sparse(study):
    models = ["no model", "naive", "SES", "AutoReg"]
    cells = [(pattern, model) for pattern in RATES for model in models]
    rates = study.rates(sparse_errors, cells, share=2)["default"]
    return markdown(rates.unstack().loc[list(RATES), models].rename_axis("Demand"))


def crostons_method(study):
    rates = study.rates(croston, [(pattern,) for pattern in RATES])
    rates.index = pd.Index(list(RATES), name="Demand")
    return markdown(rates.rename(columns={"default": "Rejected (%)"}))


def spoiled(rng, y, fault):
    y = y + 10
    if fault == "three outliers":
        y[rng.choice(len(y), 3, replace=False)] += 15 * rng.choice([-1, 1], 3)
    elif fault == "one wrong unit":
        y[rng.integers(5, len(y) - 5)] *= 1000
    return y


def with_outliers(rng, truth, fault):
    ar = {"white": [1], "AR(0.4)": [1, -0.4], "0.4 at lag 2": [1, 0, -0.4]}[truth.split(",")[0]]
    y = spoiled(rng, lfilter([1], ar, gaussian(rng, 200)), fault)
    if truth.endswith("fitted"):
        y = AutoReg(y, 0 if "mean" in truth else 1).fit()
    tests = {"default": settings(n_replicates=999), "Ljung-Box": LJUNG_BOX}
    return pvalues(rng, tests, y)


def outliers(study):
    truths = [
        "white",
        "white, AR(1) fitted",
        "AR(0.4)",
        "AR(0.4), mean fitted",
        "0.4 at lag 2, AR(1) fitted",
    ]
    faults = ["none", "three outliers", "one wrong unit"]
    cells = [(truth, fault) for truth in truths for fault in faults]
    return markdown(study.rates(with_outliers, cells).rename_axis(["Series", "Spoiled by"]))


def hourly(rng, coefficient, errors):
    values = lfilter([1], np.r_[1, np.zeros(167), -coefficient], ERRORS[errors](rng, 3000))
    y = pd.Series(values, pd.date_range("2024", periods=3000, freq="h"))
    return pvalues(rng, {"default": settings(), "sp=24": settings(sp=24)}, y)


def week(study):
    cells = [(0.0, "Gaussian"), (0.0, "GARCH"), (0.3, "Gaussian"), (0.1, "Gaussian")]
    return markdown(study.rates(hourly, cells).rename_axis(["At lag 168", "Errors"]))


def shifted(rng, errors, mean):
    return pvalues(rng, {"bias": settings(bias=True)}, ERRORS[errors](rng, 150) + mean)


def bias(study):
    cells = [(errors, mean) for errors in ERRORS for mean in (0.0, 0.3)]
    rates = study.rates(shifted, cells, share=2)["bias"].unstack().loc[list(ERRORS)]
    return markdown(rates.add_prefix("Mean ").rename_axis("Errors"))
