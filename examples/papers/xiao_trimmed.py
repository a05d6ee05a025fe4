"""Xiao (2016), chapter 4: trimmed tests under stable errors with α = 1.5 and β = 1."""

from common import arma, beside, labels, printed, rows, run, settings, stable
from lin_mcleod import burg

LAGS, WEIGHTED = [5, 10, 15], ["weighted_ljung_box", "weighted_monti"]
EIGHT = [
    ([0.1, 0.3], []),
    ([1.3, -0.35], []),
    ([], [-0.5]),
    ([], [0.8]),
    ([0.7], [-0.4]),
    ([0.4], [-0.6]),
    ([0.7, 0.2], [0.5]),
    ([0.9, -0.4], [1.2, -0.3]),
]


def whole_and_trimmed(trim, replicates):
    options = {"lags": LAGS, "innovations": "stable", "n_replicates": replicates}
    return {t: settings(WEIGHTED, trim=t, **options) for t in (0.0, trim)}


SIZE, POWER = whole_and_trimmed(0.05, 99), whole_and_trimmed(0.01, 999)
COLUMNS = labels(["Q", "M", "Trimmed Q", "Trimmed M"], LAGS)


def skewed_noise(rng, alpha):
    return rows(rng, SIZE, stable(rng, 250, alpha, 1.0))


def skewed_size(rng, phi):
    return burg(rng, arma(stable(rng, 300, 1.5, 1.0), [phi], []), SIZE)


def skewed_power(rng, model):
    return burg(rng, arma(stable(rng, 300, 1.5, 1.0), *EIGHT[model - 1]), POWER)


def xiao_4_1_and_4_2(study):
    ours = study.rates(skewed_noise, [(a,) for a in (1.9, 1.7, 1.5, 1.3, 1.1)])
    published = printed("Xiao 4.2")[:, 2:].reshape(5, 3, 4).swapaxes(1, 2).reshape(5, 12)
    return beside(study, ours, published, "α", COLUMNS)


def xiao_4_3(study):
    published = printed("Xiao 4.3")[:, [0, 2, 1, 3]].reshape(3, 10, 4).transpose(1, 2, 0)
    ours = study.rates(skewed_size, [(phi / 10,) for phi in range(-9, 10, 2)])
    return beside(study, ours, published.reshape(10, 12), "φ", COLUMNS)


def xiao_4_4(study):
    published = printed("Xiao 4.4")[:, [0, 2, 1, 3]].reshape(8, 3, 4).swapaxes(1, 2)
    ours = study.rates(skewed_power, [(model,) for model in range(1, 9)])
    return beside(study, ours, published.reshape(8, 12), "Model", COLUMNS)


if __name__ == "__main__":
    run(__doc__, xiao_4_1_and_4_2, xiao_4_3, xiao_4_4)
