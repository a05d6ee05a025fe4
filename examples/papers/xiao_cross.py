"""Xiao (2016), chapter 5: Haugh's and Hong's tests of two AR(1) series."""

import numpy as np
import pandas as pd
from common import arma, beside, printed, run, volatile

from sk_portmanteau import CrossCorrelationTest

NAMES = ["hong", "hong_adjusted", "haugh", "haugh_adjusted"]
LAGS = {100: [5, 8, 12], 200: [5, 9, 15]}
CORRELATIONS = {
    "alternative 1": [0.2],
    "alternative 2": 0.125 * np.sinc(0.125 * np.arange(9)),
    "alternative 3": [0, 0, 0, 0.3],
}


def two_series(rng, case, n):
    u, v = rng.standard_normal((2, n + 200))
    if case in CORRELATIONS:
        weights = np.array(CORRELATIONS[case])
        v = np.convolve(u, weights)[: len(u)] + np.sqrt(1 - weights @ weights) * v
    elif case != "independent":
        v = volatile(v, 0.1, 0.2, 0.7)
        u = volatile(u, 0.1, 0.2, 0.7) if case == "both GARCH" else u
    test = CrossCorrelationTest(NAMES, "asymptotic", lags=LAGS[n], prewhiten=1)
    return test.fit(arma(u, [0.5], []), arma(v, [0.5], [])).results_["pvalue"].tolist()


def table(study, cases, published):
    rates = study.rates(two_series, [(case, n) for case in cases for n in LAGS], 2.5)
    values = rates.to_numpy().reshape(-1, 2, 4, 3).swapaxes(1, 2).reshape(-1, 6)
    ours = pd.DataFrame(values, pd.MultiIndex.from_product([cases, NAMES]))
    columns = [f"N = {n}, M = {lag}" for n in LAGS for lag in LAGS[n]]
    return beside(study, ours, published, "Case", columns, 2.5)


def xiao_5_1(study):
    return table(study, ["independent"], printed("Xiao 5.1")[:, 1::2])


def xiao_5_2(study):
    return table(study, list(CORRELATIONS), printed("Xiao 5.2"))


def xiao_5_3(study):
    return table(study, ["one GARCH", "both GARCH"], printed("Xiao 5.3"))


if __name__ == "__main__":
    run(__doc__, xiao_5_1, xiao_5_2, xiao_5_3)
