"""Xiao (2016), chapters 2 and 3: the wild Monte-Carlo test, long memory and ARCH errors."""

import numpy as np
import pandas as pd
from common import TWELVE, arma, beside, fractional, labels, printed, rows, run, settings, volatile
from statsmodels.tsa.api import AutoReg

from sk_portmanteau import ARFIMA

BOTH = "MC", "Wild"
MODELS = [(model,) for model in range(1, 13)]
ARCH = [(0, 0), (0, 0.2), (0.5, 0.2), (0.9, 0.2), (0.9, 0.4)]


def pair(lags, **options):
    """Return the plain test, then the wild one with each lag as its own bandwidth."""
    options = {"innovations": "gaussian", **options}
    wild = {lag: settings("gvtest", "wild_mc", lags=lag, **options) for lag in lags}
    return {"mc": settings("gvtest", lags=lags, **options), **wild}


def by_test(table):
    """Reorder columns that alternate between the two tests."""
    return np.hstack([table[:, ::2], table[:, 1::2]])


def bandwidths(lag, widths, statistics):
    options = {"lags": lag, "innovations": "gaussian"}
    return {b: settings(statistics, "wild_mc", bandwidth=b, **options) for b in widths}


ARFIMA_TESTS, AR_TESTS = pair([10, 30]), pair([10, 20])
POWER_TESTS = pair([2, 5, 10, 20, 30]) | {
    f"b{b}": test for b, test in bandwidths(20, [5, 10], "gvtest").items()
}
NOISE_TESTS = pair([2, 5, 10, 20, 40]) | {
    f"b{b}": test for b, test in bandwidths(40, [10, 20], "gvtest").items()
}
SQUARE_TESTS = pair([12, 24, 32], residual_transform="squared")
ARCH_LAGS = [2, 12, 36]
ARCH_TESTS = {
    "bp": settings("box_pierce", "asymptotic", lags=ARCH_LAGS),
    "weak": settings("box_pierce", "weak_arma", lags=ARCH_LAGS),
    **pair(ARCH_LAGS, innovations="garch"),
}


def arfima(rng, side, value, d):
    sides = ([value], []) if side == "ar" else ([], [-value])
    y = pd.Series(arma(fractional(400, d) @ rng.standard_normal(400), *sides))
    return rows(rng, ARFIMA_TESTS, y, ARFIMA(tuple(map(len, sides))).fit(y))


def arfima_sizes(study, side, plain, wild):
    values = -0.9, -0.6, -0.3, 0.3, 0.6, 0.9
    cells = [(side, value, d) for d in (0.2, 0.4) for value in values]
    table = np.hstack([printed(plain), printed(wild)])
    ours = study.rates(arfima, cells, 0.5).droplevel(0)
    published = np.vstack([table[:, ::2], table[:, 1::2]])
    return beside(study, ours, published, "Coefficient, d", labels(BOTH, [10, 30]), 0.5)


def xiao_2_1_and_2_3(study):
    return arfima_sizes(study, "ma", "Xiao 2.1", "Xiao 2.3")


def xiao_2_2_and_2_4(study):
    return arfima_sizes(study, "ar", "Xiao 2.2", "Xiao 2.4")


def ar_size(rng, phi):
    return rows(rng, AR_TESTS, AutoReg(arma(rng.standard_normal(1200), [phi], []), 1).fit())


def xiao_2_5(study):
    published = printed("Xiao 2.5").reshape(2, 5, 2).transpose(1, 2, 0).reshape(5, 4)
    ours = study.rates(ar_size, [(phi,) for phi in (0.1, 0.3, 0.5, 0.7, 0.9)])
    return beside(study, ours, published, "φ", labels(BOTH, [10, 20]))


def ar_power(rng, model):
    y = arma(rng.standard_normal(400), *TWELVE[model - 1])
    return rows(rng, POWER_TESTS, AutoReg(y, 1).fit())


def xiao_2_6_to_2_8(study):
    short, long = printed("Xiao 2.6"), printed("Xiao 2.7")
    table = by_test(np.hstack([short[:, [2, 3, 8, 9]], long[:, [0, 1, 4, 5, 8, 9]]]))
    published = np.hstack([table, printed("Xiao 2.8")[:, [0, 2]]])
    columns = [*labels(BOTH, [2, 5, 10, 20, 30]), "Wild 20, b = 5", "b = 10"]
    return beside(study, study.rates(ar_power, MODELS), published, "Model", columns)


def noise_power(rng, d, n):
    return rows(rng, NOISE_TESTS, fractional(n, d) @ rng.standard_normal(n))


def xiao_2_9_to_2_11(study):
    short, long = printed("Xiao 2.9"), printed("Xiao 2.10")
    table = by_test(np.hstack([short[:, [2, 3, 8, 9]], long[:, [0, 1, 4, 5, 10, 11]]]))
    cells = [(d, n) for n in (128, 256, 512) for d in (-0.3, -0.2, -0.1, 0.1, 0.2, 0.3)]
    ours, wide = study.rates(noise_power, cells, 0.5), [abs(d) != 0.2 for d, _ in cells]
    first = beside(study, ours.iloc[:, :10], table, "d, n", labels(BOTH, [2, 5, 10, 20, 40]), 0.5)
    published, columns = printed("Xiao 2.11")[:, ::2], labels(["Wild 40, b ="], [10, 20, 40])
    return (
        f"{first}\n\n{beside(study, ours.loc[wide, [10, 11, 9]], published, 'd, n', columns, 0.5)}"
    )


def arch_errors(rng, model, theta):
    phi, alpha = ARCH[model - 1]
    y = arma(volatile(rng.standard_normal(1200), 1, alpha, 0), [phi], [theta])
    return rows(rng, ARCH_TESTS, AutoReg(y, 1).fit())


def arch_table(study, name, theta):
    published = printed(name).reshape(5, 5, 4)[:, ::2].swapaxes(1, 2).reshape(5, 12)
    ours = study.rates(arch_errors, [(model, theta) for model in range(1, 6)])
    return beside(study, ours, published, "Model, θ", labels(["BP", "Weak", *BOTH], ARCH_LAGS))


def xiao_3_1(study):
    return arch_table(study, "Xiao 3.1", 0.0)


def xiao_3_3(study):
    return arch_table(study, "Xiao 3.3", 0.2)


def garch_power(rng, alpha, n):
    return rows(
        rng, SQUARE_TESTS, volatile(rng.standard_normal(n + 100), 1, alpha, 0.95 - alpha)[100:]
    )


def xiao_3_2(study):
    ours = study.rates(garch_power, [(a, n) for n in (250, 500, 1000) for a in (0.05, 0.15)])
    return beside(study, ours, by_test(printed("Xiao 3.2")), "α, n", labels(BOTH, [12, 24, 32]))


if __name__ == "__main__":
    chapter_2 = xiao_2_1_and_2_3, xiao_2_2_and_2_4, xiao_2_5, xiao_2_6_to_2_8, xiao_2_9_to_2_11
    run(__doc__, *chapter_2, xiao_3_1, xiao_3_2, xiao_3_3)
