"""Tables I, III and IV of Lin and McLeod (2008)."""

from common import TWELVE, arma, beside, labels, printed, rows, run, settings, stable
from statsmodels.tsa.api import ARIMA

PAIR = ["pena_rodriguez", "box_pierce"]
SHORT = {"": settings(PAIR, lags=[5, 10, 15], innovations="stable")}
LONG = {"": settings(PAIR, lags=[5, 10, 20], innovations="stable")}
POWER = {"": settings(PAIR, lags=[5, 10, 20], innovations="stable", n_replicates=999)}


def stable_noise(rng, alpha):
    return rows(rng, SHORT, stable(rng, 250, alpha))


def burg(rng, y, tests=LONG):
    return rows(
        rng, tests, ARIMA(y, order=(1, 0, 0), trend="n").fit(method="burg", cov_type="none")
    )


def burg_size(rng, phi):
    return burg(rng, arma(stable(rng, 300), [phi], []))


def burg_power(rng, model):
    return burg(rng, arma(stable(rng, 300), *TWELVE[model - 1]), POWER)


def lin_mcleod_1(study):
    ours = study.rates(stable_noise, [(a,) for a in (1.9, 1.7, 1.5, 1.3, 1.1)], 2)
    return beside(study, ours, printed("Lin and McLeod I"), "α", labels("DQ", [5, 10, 15]), 2)


def lin_mcleod_3(study):
    ours = study.rates(burg_size, [(phi / 10,) for phi in range(9, -10, -2)])
    return beside(study, ours, printed("Lin and McLeod III"), "φ", labels("DQ", [5, 10, 20]))


def lin_mcleod_4(study):
    ours = study.rates(burg_power, [(model,) for model in range(1, 13)])
    return beside(study, ours, printed("Lin and McLeod IV"), "Model", labels("DQ", [5, 10, 20]))


if __name__ == "__main__":
    run(__doc__, lin_mcleod_1, lin_mcleod_3, lin_mcleod_4)
