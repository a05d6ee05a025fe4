"""Size and power of each model family and each other test, written to docs/evidence/families.md."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from arch import arch_model
from errors import ERRORS, fractional, stable, variance_break, volatile
from harness import Study, markdown, pvalues, settings
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression
from sktime.forecasting.compose import make_reduction
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.theta import ThetaForecaster
from sktime.forecasting.trend import TrendForecaster

import sk_portmanteau as skp
from sk_portmanteau.simulation import simulate_varima

#: Peña and Rodríguez's (2002) models as (AR, MA), with MA terms written 1 - θB.
TWELVE = [
    ([], [-0.5]),
    ([], [-0.8]),
    ([], [-0.6, 0.3]),
    ([0.1, 0.3], []),
    ([1.3, -0.35], []),
    ([0.7], [-0.4]),
    ([0.7], [-0.9]),
    ([0.4], [-0.6, 0.3]),
    ([0.7], [0.7, -0.15]),
    ([0.7, 0.2], [0.5]),
    ([0.7, 0.2], [-0.5]),
    ([0.9, -0.4], [1.2, -0.3]),
]
DEFAULT = {"default": settings()}


def arma(shocks, ar, ma):
    """Filter shocks, and drop the first 200 points."""
    return lfilter(np.r_[1, ma], np.r_[1, -np.array(ar)], shocks)[200:]


def ar1_fit(rng, y, **options):
    tests = {
        "default": settings(n_replicates=999, **options),
        "Ljung-Box": settings("ljung_box", "asymptotic", **options),
    }
    return pvalues(rng, tests, sm.tsa.AutoReg(y, 1).fit())


def ar1_size(rng, errors):
    return ar1_fit(rng, lfilter([1], [1, -0.5], ERRORS[errors](rng, 150)))


def ar1_power(rng, model):
    if model == "seasonal":
        return ar1_fit(rng, arma(rng.standard_normal(344), [0.5], [0] * 11 + [0.35]), sp=12)
    ar, ma = TWELVE[model]
    return ar1_fit(rng, arma(rng.standard_normal(300), ar, -np.array(ma)))


def headline(study):
    names = "Gaussian", "GARCH", "break", "skewed", "stable"
    table = study.rates(ar1_size, [(name,) for name in names], 2)
    table.index = [f"True AR(1), n = 150, {name} errors" for name in names]
    twelve = study.rates(ar1_power, [(i,) for i in range(12)], 0.5)
    table.loc["Mean of twelve wrong fits, n = 100"] = twelve.mean()
    table.loc["Missed seasonal term, n = 144"] = study.rates(ar1_power, [("seasonal",)]).iloc[0]
    return markdown(table.rename_axis("Rejections (%)"))


def smoothed(shocks, relative):
    """Simulate ETS(M,Ad,M) if ``relative``, else ETS(A,A,A), with four seasons."""
    level, trend, season, y = 100.0, 0.5, [0.9, 1.1, 1.2, 0.8] if relative else [-3, 1, 4, -2], []
    for e in shocks.tolist():
        s, trend = season.pop(0), trend * (0.95 if relative else 1)
        level += trend
        y.append(level * s * (1 + 0.02 * e) if relative else level + s + e)
        step = 0.02 * e * level if relative else e
        level, trend = level + 0.4 * step, trend + 0.05 * step
        season.append(s * (1 + 0.004 * e) if relative else s + 0.2 * e)
    return pd.Series(y)


def forecaster(model, y):
    return (y := pd.Series(y)), model.fit(y)


def two(e, f):
    first = lfilter([1], [1, -0.5], e)
    return np.column_stack([first, lfilter([1], [1, -0.3], f + 0.4 * np.r_[0, first[:-1]])])


def steps(e):
    y = [0.0]
    for shock in e.tolist():
        y.append((1.5 if y[-1] < 0 else -1.5) + shock)
    return np.array(y)


def threshold_fit(y):
    design = np.column_stack([y[:-1] < 0, y[:-1] >= 0]).astype(float)
    means = np.linalg.lstsq(design, y[1:])[0]
    return means, y[1:] - design @ means


def threshold_simulate(means, shocks):
    y = [0.0]
    for shock in shocks.tolist():
        y.append(means[int(y[-1] >= 0)] + shock)
    return np.array(y)


SEASONS = {"trend": "add", "seasonal_periods": 4}
#: Each takes two series of 120 innovations, and fits the model that they drive.
FAST = {
    "ETS(A,A,A)": lambda e, f: (
        sm.tsa.ETSModel(smoothed(e, False), seasonal="add", **SEASONS).fit(disp=False),
    ),
    "ETS(M,Ad,M)": lambda e, f: (
        sm.tsa.ETSModel(smoothed(e, True), "mul", damped_trend=True, seasonal="mul", **SEASONS).fit(
            disp=False
        ),
    ),
    "Holt-Winters": lambda e, f: (
        sm.tsa.ExponentialSmoothing(smoothed(e, False), seasonal="add", **SEASONS).fit(),
    ),
    "Theta": lambda e, f: forecaster(
        ThetaForecaster(), 100 + (0.2 + lfilter([1, -0.4], 1, e)).cumsum()
    ),
    "VAR with trend": lambda e, f: (sm.tsa.VAR(two(e, f)).fit(1, trend="ct"),),
    "Naive": lambda e, f: forecaster(NaiveForecaster(), e.cumsum()),
    "Drift": lambda e, f: forecaster(NaiveForecaster("drift"), (e + 0.5).cumsum()),
    "Trend": lambda e, f: forecaster(TrendForecaster(), e + 0.1 * np.arange(len(e))),
    "Linear reduction": lambda e, f: forecaster(
        make_reduction(LinearRegression(), window_length=2), lfilter([1], [1, -0.5, 0.2], e)
    ),
}
SLOW = {
    "VARMAX": lambda e, f: (sm.tsa.VARMAX(two(e, f), order=(1, 0), trend="n").fit(disp=False),),
    "VECM": lambda e, f: (sm.tsa.VECM(e.cumsum()[:, None] + np.outer(f, [0, 1])).fit(),),
    "Local level": lambda e, f: (
        sm.tsa.UnobservedComponents(e.cumsum() + f, "llevel").fit(disp=False),
    ),
    "CustomModel": lambda e, f: (steps(e), skp.CustomModel(threshold_fit, threshold_simulate)),
}


def family(rng, name, wrong):
    # A model is clearly wrong if its innovations have an autocorrelation of 0.6 at lag 3.
    e, f = lfilter([1], [1, 0, 0, -0.6 * wrong], rng.standard_normal((2, 120)))
    if name == "CustomModel":
        e = e * 0.5
    tests = {"default": settings(n_replicates=19)} if name in ("VARMAX", "Local level") else DEFAULT
    return pvalues(rng, tests, *{**FAST, **SLOW}[name](e, f))


def families(study):
    rows = {}
    for names, share, wrong in ((FAST, 1, 0.1), (SLOW, 0.2, 0.03)):
        for name in names:
            size, power = (
                study.rates(family, [(name, flag)], part).iloc[0, 0]
                for flag, part in ((False, share), (True, wrong))
            )
            counts = (max(round(study.series * part), 1) for part in (share, wrong))
            rows[name] = size, power, "{:,} and {}".format(*counts)
    table = pd.DataFrame(rows.values(), list(rows), ["Size", "Power", "Series"])
    return markdown(table.rename_axis("Family"))


def memory(rng, phi):
    y = lfilter([1], [1, -phi], fractional(250, 0.3) @ rng.standard_normal(250))[100:]
    return pvalues(rng, DEFAULT, *forecaster(skp.ARFIMA((1, 0)), y))


def squares(rng, n):
    y = volatile(rng.standard_normal(n + 100), 0.1, 0.1, 0.8)[100:]
    tests = {"default": settings(residual_transform="squared"), "li_mak": settings("li_mak")}
    return pvalues(rng, tests, arch_model(y, rescale=False).fit(disp="off", show_warning=False))


def trimmed(rng, errors, lower, upper):
    if errors == "break":
        y = arma(np.r_[rng.standard_normal(200), variance_break(rng, 150)], [0.5], [])
    else:
        y = arma(stable(rng, 350, 1.5, float(errors == "skewed stable")), [0.5], [])
    methods = "mc", "wild_mc", "asymptotic", "imhof", "weak_arma"
    trim = int(lower[:-1]) / 100, int(upper[:-1]) / 100
    tests = {method: settings("gvtest", method, trim=trim) for method in methods}
    return pvalues(rng, tests, sm.tsa.AutoReg(y, 1).fit())


def memory_and_volatility(study):
    table = study.rates(memory, [(phi,) for phi in (-0.9, 0.3, 0.9)])["default"]
    sizes = {f"ARFIMA(1, 0.3, 0), φ = {phi}, n = 150": size for (phi,), size in table.items()}
    for name, size in study.rates(squares, [(500,)]).iloc[0].items():
        sizes[f"GARCH(1,1), n = 500, {name} on squares"] = size
    return markdown(pd.Series(sizes, name="Size").rename_axis("True model"))


def trimming(study):
    cells = [("stable", "5%", "5%"), ("skewed stable", "5%", "5%")]
    cells += [(e, *t) for e in ("skewed stable", "break") for t in (("0%", "10%"), ("1%", "5%"))]
    return markdown(study.rates(trimmed, cells).rename_axis(["Errors", "Lower", "Upper"]))


def wide_var(rng, errors, k, order, n):
    y = np.column_stack([lfilter([1], [1, -0.5], ERRORS[errors](rng, n)) for _ in range(k)])
    return pvalues(rng, {"default": settings()}, sm.tsa.VAR(y).fit(order))


def many_variables(study):
    shapes = (3, 1, 100), (5, 2, 150), (10, 1, 300)
    cells = [(e, *shape) for shape in shapes for e in ("Gaussian", "GARCH", "break", "stable")]
    rates = study.rates(wide_var, cells, 0.5)["default"]
    return markdown(rates.rename_axis([None, "Variables", "Order", "n"]).unstack(0, sort=False))


def multiplier(rng):
    results = sm.tsa.AutoReg(arma(rng.standard_normal(300), [], [0.5]), 1).fit()
    tests = {way: settings("gvtest", "wild_mc", multiplier=way) for way in ("expected", "random")}
    runs = [pvalues(rng, tests, results) for _ in range(2)]
    return {f"{way} {i}": run[way] for way in tests for i, run in enumerate(runs)}


def random_multiplier(study):
    found = study.trials(multiplier, [()], 0.5)[()] <= 0.05
    rows = {
        way: (100 * found[f"{way} 0"].mean(), 100 * (found[f"{way} 0"] != found[f"{way} 1"]).mean())
        for way in ("expected", "random")
    }
    table = pd.DataFrame(rows.values(), list(rows), ["Power", "Verdict changes with the seed"])
    return markdown(table.rename_axis("Multiplier"))


def pair(rng, case):
    u, v = rng.standard_normal((2, 150))
    if case == "shared volatility":
        scale = np.abs(ERRORS["GARCH"](rng, 150)) + 0.2
        u, v = u * scale, v * scale
    v = v + 0.4 * np.roll(u, 2) * (case == "related")
    series = lfilter([1], [1, -0.5], [u, v])
    return {
        method: skp.CrossCorrelationTest(method=method, n_replicates=99, random_state=rng).score(
            *series
        )
        for method in ("mc", "asymptotic")
    }


def regression(rng, case):
    X, e = rng.uniform(0, 20, (100, 3)).round(), rng.standard_normal(100)
    if case == "related":
        e = e + simulate_varima(21, ar=[0.7], random_state=rng)[X[:, 0].astype(int)] * 0.7
    design, options = sm.add_constant(X), {"n_replicates": 99, "random_state": rng}
    events = (X[:, 0] / 5 - 2 + rng.logistic(size=100) + 2 * e * (case == "related") > 0) * 1.0
    return {
        "PoincareTest, OLS": skp.PoincareTest(**options).score(sm.OLS(X[:, 0] + e, design).fit()),
        "PoincareTest, logistic GLM": skp.PoincareTest(**options).score(
            sm.GLM(events, design, sm.families.Binomial()).fit()
        ),
        "Likelihood ratio": skp.HiddenCorrelationRegressor(**options).fit(X, X[:, 0] + e).pvalue_,
    }


def other_tests(study):
    rows = {}
    for trial in (pair, regression):
        size, power = (
            study.rates(trial, [(c,)], s).iloc[0] for c, s in (("none", 1), ("related", 0.2))
        )
        prefix = "CrossCorrelationTest, " * (trial is pair)
        rows |= {prefix + name: (size[name], power[name]) for name in size.index}
    for name, size in study.rates(pair, [("shared volatility",)]).iloc[0].items():
        rows[f"CrossCorrelationTest, {name}, shared volatility"] = size, np.nan
    return markdown(pd.DataFrame(rows.values(), list(rows), ["Size", "Power"]).rename_axis("Test"))


if __name__ == "__main__":
    models = headline, families, memory_and_volatility, many_variables
    Study(__doc__, "evidence/families.md").run(*models, trimming, random_multiplier, other_tests)
