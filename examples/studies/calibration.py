"""The size and power of each test, written to docs/evidence/calibration.md."""

from dataclasses import replace

import backtests
import effects
import messy
import numpy as np
import pandas as pd
from arch import arch_model
from errors import ERRORS, fractional, gaussian, volatile
from harness import Study, diagnoses, markdown, rejected, settings
from scipy.signal import lfilter
from scipy.special import chdtrc
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import SARIMAX, VAR, AutoReg, ETSModel

from sk_portmanteau import ARFIMA
from sk_portmanteau.models.arima import Arima
from sk_portmanteau.models.base import AdaptedModel
from sk_portmanteau.models.polynomials import Factor

LENGTHS = (50, 150, 500)
TESTS = {
    "default": settings(),
    "gvtest wild_mc": settings("gvtest", "wild_mc"),
    "weak_arma": settings("ljung_box", "weak_arma"),
}
COLUMNS = ["default", "gvtest mc", *list(TESTS)[1:], "Ljung-Box, model_df", "Ljung-Box"]
QUICK = {"disp": False, "cov_type": "none"}


def ar(rng, draw, n):
    return (AutoReg(lfilter([1], [1, -0.5], draw(rng, n)), 1).fit(),)


def compiled_fit(y, *terms):
    """Fit (is AR, lag, start) terms by the package's exact likelihood, many times faster."""

    def model(residuals, values):
        pairs = zip(terms, values, strict=True)
        factors = [Factor(t[0], np.array([t[1]]), np.ravel(v), np.ones(1, bool)) for t, v in pairs]
        return Arima(residuals, factors, np.ones(1), np.empty((n, 0)), np.ones(n, bool), n)

    n = len(y)
    start = model(y[:, None], [term[2] for term in terms])
    params = start.estimate(y[None])
    fitted = model(start.errors(y[None], params).T, start.coefficients(params))
    return (AdaptedModel(fitted, None, "", sp=terms[-1][1]),)


def arma(rng, draw, n):
    y = lfilter([1, -0.4], [1, -0.5], draw(rng, n))
    if draw is not gaussian:
        return compiled_fit(y, (True, 1, 0.0), (False, 1, 0.05))
    return (SARIMAX(y, order=(1, 0, 1), concentrate_scale=True).fit(**QUICK),)


def airline(rng, draw, n):
    # The likelihood depends on the differences alone.
    y = lfilter(np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6]), [1], draw(rng, n))[13:]
    if draw is not gaussian:
        return compiled_fit(y, (False, 1, -0.1), (False, 12, -0.1))
    return (SARIMAX(y, None, (0, 0, 1), (0, 0, 1, 12), concentrate_scale=True).fit(**QUICK),)


def ets(rng, draw, n):
    y = 100 + lfilter([1, 0.4 + 0.05 - 2, 1 - 0.4], [1, -2, 1], draw(rng, n))
    return (ETSModel(y, trend="add").fit(disp=False),)


def var(rng, draw, n):
    first = lfilter([1], [1, -0.5], draw(rng, n))
    second = lfilter([1], [1, -0.3], 0.4 * np.r_[0, first[:-1]] + draw(rng, n))
    return (VAR(np.column_stack([first, second + 0.5 * first])).fit(1),)


def garch(rng, draw, n):
    if draw is ERRORS["GARCH"]:
        y = draw(rng, n)
    elif draw is ERRORS["break"]:  # as shocks, the break would make the variance explode
        y = volatile(gaussian(rng, n), 0.1, 0.1, 0.8) * np.where(np.arange(n) < 0.8 * n, 1, 4)
    else:
        shocks = draw(rng, n)
        y = volatile(shocks / np.sqrt(np.mean(shocks**2)), 0.1, 0.1, 0.8)
    return (arch_model(y, rescale=False).fit(disp="off", show_warning=False),)


def arfima(rng, draw, n):
    y = pd.Series(fractional(n, 0.3) @ draw(rng, n))
    return y, ARFIMA().fit(y)


MODELS = {
    "AR": ar,
    "ARMA": arma,
    "airline": airline,
    "ETS": ets,
    "VAR": var,
    "GARCH": garch,
    "ARFIMA": arfima,
}


def all_pvalues(rng, fitted, sp=None, names=tuple(TESTS)):
    tests = {name: replace(TESTS[name], seasons=sp and (sp,)) for name in names}
    found = diagnoses(rng, tests, *fitted)
    row = {name: f and f.pvalue for name, f in found.items()}
    if own := found["default"]:
        plain_rows = np.array(own.table["statistic"]) == "gvtest"
        row["gvtest mc"] = own.table["pvalue"][plain_rows][-1]  # at the largest lag
        # statsmodels takes one variable at a time, so several are combined by Bonferroni.
        lag, k = [len(own.correlations)], own.residuals.shape[1]
        value = max(acorr_ljungbox(e, lag)["lb_stat"].iloc[0] for e in own.residuals.T)
        for name, df in (("Ljung-Box, model_df", own.model_df), ("Ljung-Box", 0)):
            row[name] = k * chdtrc(lag[0] - df, value)
    return row


def true_model(rng, model, errors, n):
    try:
        names = tuple(TESTS) if n == LENGTHS[1] else ("default",)
        return all_pvalues(rng, MODELS[model](rng, ERRORS[errors], n), names=names)
    except ValueError:  # the library's fit failed, or the series is constant
        return {}


def wrong_model(rng, truth, errors, n):
    shocks = ERRORS[errors](rng, n)
    if truth == "long memory":
        y = fractional(n, 0.4) @ shocks
    else:
        y = lfilter(
            [1, 0.4] if truth == "short" else np.r_[1, np.zeros(11), 0.35], [1, -0.5], shocks
        )
    return all_pvalues(rng, (AutoReg(y, 1).fit(),), 12 if truth == "seasonal" else None)


def sizes(study):
    cells = [(model, errors, n) for model in MODELS for errors in ERRORS for n in LENGTHS]
    found = study.trials(true_model, cells)
    rates = pd.DataFrame({cell: rejected(table) for cell, table in found.items()}).T
    rates = rates[COLUMNS].rename_axis(["Model", "Errors", "n"])
    count = len(found[cells[0]])
    error = 1.96 * np.sqrt(6.5 * 93.5 / count), 1.96 * np.sqrt(3.5 * 96.5 / count)
    overview = {
        "Cells": rates.count(),
        "Median": rates.median(),
        "Lowest": rates.min(),
        "Highest": rates.max(),
        "Cells too low": (rates < 3.5 - error[1]).sum(),
        "Cells too high": (rates > 6.5 + error[0]).sum(),
    }
    missing = sum(len(t) - t["default"].count() for t in found.values())
    parts = [
        markdown(pd.DataFrame(overview).rename_axis("Test")),
        f"A cell is too low below {3.5 - error[1]:.1f}% and too high above {6.5 + error[0]:.1f}%: "
        "outside 3.5% to 6.5% by more than sampling error. Of "
        f"{len(cells) * count:,} series, {missing} could not be fitted or tested.",
        "![Size of each test in every cell](calibration.png)",
        "Each entry below gives the sizes at lengths 50, 150 and 500, or at 150 alone.",
    ]
    for model in MODELS:
        table = rates.loc[model].dropna(axis=1, how="all").groupby("Errors", sort=False)
        joined = table.agg(lambda sizes: " / ".join(sizes.dropna().map("{:.1f}".format)))
        parts += [f"### {model}", markdown(joined)]
    if study.page:
        chart(rates, study.page.with_name("calibration.png"))
    return "\n\n".join(parts)


def chart(rates, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    ax, jitter = figure.subplots(), np.random.default_rng(0).uniform(-0.3, 0.3, len(rates))
    ax.axhspan(3.5, 6.5, color="0.9", label="3.5% to 6.5%")
    for errors in ERRORS:
        own = rates.index.get_level_values("Errors") == errors
        x = np.arange(rates.shape[1]) + jitter[own, None]
        ax.scatter(x, np.maximum(rates[own], 0.1), s=12, label=errors)
    ax.set(yscale="log", ylabel="true models rejected at the 5% level (%)")
    ax.set_yticks([0.1, 1, 2, 5, 10, 20, 50, 100], ["≤0.1", 1, 2, 5, 10, 20, 50, 100])
    ax.set_xticks(range(rates.shape[1]), [name.replace(", ", ",\n") for name in rates])
    figure.legend(loc="outside right center", title="errors")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def power(study):
    truths = "short", "seasonal", "long memory"
    cells = [
        (truth, errors, n) for truth in truths for errors in ("Gaussian", "GARCH") for n in LENGTHS
    ]
    return markdown(study.rates(wrong_model, cells)[COLUMNS].rename_axis(["Missed", "Errors", "n"]))


if __name__ == "__main__":
    Study(__doc__, "evidence/calibration.md", series=500).run(
        messy.sparse,
        messy.crostons_method,
        messy.outliers,
        messy.week,
        messy.bias,
        effects.spikes,
        effects.remote,
        effects.predictor_sizes,
        effects.predictor_power,
        backtests.calendars,
        backtests.pooling,
        backtests.missing_values,
        backtests.estimation_error,
        backtests.accuracy,
        backtests.backtest_power,
        backtests.horizons,
        power,
        sizes,
    )
