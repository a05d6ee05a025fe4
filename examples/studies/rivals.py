"""The default test beside two tests that choose their own lags, in docs/evidence/rivals.md."""

import numpy as np
from errors import ERRORS
from harness import Study, markdown, pvalues, settings
from scipy.signal import lfilter
from scipy.special import chdtrc
from statsmodels.tsa.api import AutoReg

N_BOOTSTRAPS = 999


def lagged(values, lags):
    """Return the values so many steps earlier, by (lag, time, ...), with zeros before the start."""
    shifted = np.zeros((len(lags), *values.shape))
    for row, lag in zip(shifted, lags, strict=True):
        row[lag:] = values[:-lag]
    return shifted


def escanciano_lobato(residuals):
    """Box and Pierce's sum, robust to volatility, up to the lag that BIC or AIC prefers."""
    e, n = residuals - residuals.mean(), len(residuals)
    lags = np.arange(1, min(50, n // 4) + 1)
    products = e * lagged(e, lags)
    # The autocovariance is divided by n, and the mean squared product by its number of terms.
    terms = n * (products.sum(axis=1) / n) ** 2 / ((products**2).sum(axis=1) / (n - lags))
    penalty = np.log(n) if terms.max() <= 2.4 * np.log(n) else 2
    sums = terms.cumsum()
    return chdtrc(1, sums[np.argmax(sums - penalty * lags)])


def hill_motegi(rng, e, regressors):
    """The largest correlation, up to a chosen lag and over all; by the dependent wild bootstrap."""
    n = len(e)
    lags = np.arange(1, int(10 * np.sqrt(n) / np.log(n)) + 1)
    earlier = lagged(e, lags)
    products = e * earlier
    # The bootstrap takes the products' first-order expansion, which has the estimates' error.
    slopes = (earlier @ regressors + e @ lagged(regressors, lags)) / n
    influence = np.linalg.solve(regressors.T @ regressors / n, regressors.T * e)
    terms = products - slopes @ influence
    present = np.arange(n) >= lags[:, None]
    terms = (terms - (terms * present).mean(axis=1, keepdims=True)) * present
    blocks = np.arange(n) // int(np.sqrt(n))
    multipliers = rng.standard_normal((N_BOOTSTRAPS, blocks[-1] + 1))[:, blocks]
    # The data come first, and each draw chooses its lag as they do.
    sums = np.vstack([products.sum(axis=1), multipliers @ terms.T])
    largest = np.maximum.accumulate(np.abs(sums), axis=1) / np.sqrt(n) / e.var()
    penalty = np.sqrt(lags * np.where(largest <= np.sqrt(3 * np.log(n)), np.log(n), 2))
    chosen = largest[np.arange(len(largest)), np.argmax(largest - penalty, axis=1)]
    return [np.mean(each[1:] >= each[0]) for each in (chosen, largest[:, -1])]


def bilinear(rng, n):
    shocks, e = rng.standard_normal(n + 100), np.zeros(n + 100)
    for t in range(2, len(e)):
        e[t] = 0.5 * shocks[t - 1] * e[t - 2] + shocks[t]
    return e[100:]


def all_pass(rng, n):
    return lfilter([1, -1 / 0.8], [1, -0.8], ERRORS["skewed"](rng, n + 100))[100:]


NOISES = {**ERRORS, "bilinear": bilinear, "all-pass": all_pass}


def rivals(rng, fit, errors, lag, weight, n):
    e = lfilter(np.r_[1, np.zeros(max(lag - 1, 0)), weight], [1], NOISES[errors](rng, n + lag))[
        lag:
    ]
    subject, residuals, regressors = e, e - e.mean(), np.ones((n, 1))
    if fit != "none":
        y = lfilter([1], [1, -0.5], e)
        subject = AutoReg(y, 1).fit()
        residuals, regressors = subject.resid, np.column_stack([np.ones(n - 1), y[:-1]])
    chosen, over_all = hill_motegi(rng, residuals, regressors)
    return {
        **pvalues(rng, {"default": settings(n_replicates=999)}, subject),
        "Escanciano-Lobato": escanciano_lobato(residuals),
        "Hill-Motegi": chosen,
        "Hill-Motegi, all lags": over_all,
    }


def size(study):
    names = "Gaussian", "GARCH", "break", "skewed", "outliers", "bilinear", "all-pass"
    cells = [("none", name, 0, 0, 200) for name in names]
    cells += [("AR(1)", name, 0, 0, 200) for name in names[:2]]
    rates = study.rates(rivals, cells, 2).droplevel([2, 3, 4])
    return markdown(rates.rename_axis(["Fitted", "Errors"]))


def power(study):
    cells = [("none", "Gaussian", 1, 0.3, 50)]
    cells += [("none", "Gaussian", lag, 0.2, 200) for lag in (1, 2, 5, 8)]
    cells += [("none", errors, 1, 0.2, 200) for errors in ("GARCH", "outliers")]
    cells += [("none", "Gaussian", lag, 0.25, 500) for lag in (12, 24, 48, 60)]
    cells += [("AR(1)", "Gaussian", lag, 0.3, 200) for lag in (1, 2)]
    rates = study.rates(rivals, cells).rename_axis(["Fitted", "Errors", "Lag", "Weight", "n"])
    return markdown(rates.rename(index=str))


if __name__ == "__main__":
    Study(__doc__, "evidence/rivals.md").run(size, power)
