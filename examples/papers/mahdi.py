"""Mahdi (2011): Tables 1.1 and 1.2 on VAR fits, and Tables 3.3 to 3.8 on hidden correlation."""

import numpy as np
import pandas as pd
from common import beside, labels, markdown, printed, rows, run, settings
from statsmodels.tsa.api import VAR

from sk_portmanteau import HiddenCorrelationRegressor
from sk_portmanteau.simulation import simulate_varima

PHI = [
    [[0.9, 0.1], [-0.6, 0.4]],
    [[-1.5, 1.2], [-0.9, 0.5]],
    [[0.4, 0.1], [-1.0, 0.5]],
    [[0.3, 0.5], [0.0, 0.3]],
]
LUTKEPOHL, CLOSE = [[0.5, 0.1], [0.4, 0.5]], [[1, 0.71], [0.71, 1]]
#: AR, MA (written with a minus sign) and the covariance.
EIGHT = [
    ([LUTKEPOHL, [[0, 0], [0.3, 0]]], [], CLOSE),
    ([[0.7, 0], [0, 0.6]], [[0.5, 0.6], [-0.7, 0.8]], [[1, 0.71], [0.71, 2]]),
    ([[1.2, -0.5], [0.6, 0.3]], [[-0.6, 0.3], [0.3, 0.6]], [[1, 0.5], [0.5, 1.25]]),
    ([[0.8, -2], [0, 0]], [[-0.5, 0], [0, 0]], CLOSE),
    ([], [[0.8, 0.7], [-0.4, 0.6]], [[4, 1], [1, 2]]),
    ([], [[0.2, 0.3], [-0.6, 1.1]], [[2, 1], [1, 1]]),
    ([LUTKEPOHL, [[0, 0], [0.25, 0]]], [[0.6, 0.2], [0, 0.3]], [[1, 0.3], [0.3, 1]]),
    (
        [[0.4, 0.3, -0.6], [0, 0.8, 0.4], [0.3, 0, 0]],
        [[0.7, 0, 0], [0.1, 0.2, 0], [-0.4, 0.5, -0.1]],
        [[1, 0.5, 0.4], [0.5, 1, 0.7], [0.4, 0.7, 1]],
    ),
]
SIZE = {
    m: settings("gvtest", m, lags=[5, 15, 30], innovations="gaussian") for m in ("asymptotic", "mc")
}
POWER = {"": settings(["gvtest", "hosking"], lags=[5, 10, 20], innovations="gaussian")}


def var_size(rng, model, n):
    y = simulate_varima(n, PHI[model - 1], cov=[[1, 0.5], [0.5, 1]], random_state=rng)
    return rows(rng, SIZE, VAR(y).fit(1))


def var_power(rng, model, n):
    ar, ma, cov = EIGHT[model - 1]
    y = simulate_varima(n, ar, -np.array(ma), cov=cov, random_state=rng)
    return rows(rng, POWER, VAR(y).fit(1))


def by_length(name, models, lags):
    """Rearrange the 5% half of a table to a row for each model and length."""
    table = printed(name)[:, 6:].reshape(models, -1, 3, 2)[:, lags]
    return table.transpose(0, 2, 3, 1).reshape(3 * models, -1)


def mahdi_1_1(study):
    ours = study.rates(var_size, [(model, n) for model in range(1, 5) for n in (100, 200, 500)])
    published = by_length("Mahdi 1.1", 4, [0, 2, 5])
    return beside(study, ours, published, "Φ, n", labels(["χ²", "MC"], [5, 15, 30]))


def mahdi_1_2(study):
    ours = study.rates(var_power, [(m, n) for m in range(1, 9) for n in (50, 100, 200)], 0.5)
    published = by_length("Mahdi 1.2", 8, [0, 1, 3])
    return beside(study, ours, published, "Model, n", labels("DQ", [5, 10, 20]), 0.5)


def variances(rng, table, reach):
    law, n, k = DESIGNS[table]
    gaps = {"t": rng.standard_t(5, n), "uniform": rng.random(n), "normal": rng.standard_normal(n)}
    X = np.column_stack([np.abs(gaps[law]).cumsum(), rng.standard_normal((n, k - 1))])
    y = np.linalg.cholesky(np.exp(-np.abs(X[:, :1] - X[:, 0]) / reach)) @ rng.standard_normal(n)
    X -= X.mean(axis=0)
    model = HiddenCorrelationRegressor(correlation_range=reach, nugget=0, n_replicates=1)
    found = model.fit(X, y).results_ ** 2
    # The tables take the error variance as known, and equal to one.
    classical = np.r_[1 / n, np.diag(np.linalg.inv(X.T @ X))]
    scaled = found[["se_sandwich", "se_gls"]] / (model.sigma2_ * n / (n - k - 1))
    return np.column_stack([classical, scaled]).ravel().tolist()


DESIGNS = {
    "3.3": ("t", 30, 1),
    "3.4": ("uniform", 60, 1),
    "3.5": ("normal", 90, 1),
    "3.6": ("normal", 30, 2),
    "3.7": ("t", 60, 2),
    "3.8": ("normal", 30, 3),
}
INTERCEPTS = [
    (0.2291, 0.4889),
    (0.2141, 0.4240),
    (0.0917, 0.2492),
    (0.2448, 0.5136),
    (0.1225, 0.3082),
    (0.2658, 0.5384),
]


def mahdi_3_3_to_3_8(study):
    found = study.trials(variances, [(table, reach) for table in DESIGNS for reach in (3, 9)], 0.1)
    lines = {}
    for (cell, draws), theirs in zip(found.items(), np.ravel(INTERCEPTS), strict=True):
        means = draws.mean().to_numpy().reshape(-1, 3)
        lines[cell] = {f"β{i}": " / ".join(f"{v:.2g}" for v in row) for i, row in enumerate(means)}
        lines[cell]["Published true OLS, β0"] = f"{theirs:.2g}"
    table = pd.DataFrame(lines).T.fillna("").sort_index(axis=1, key=lambda c: c.str[0] == "P")
    return markdown(table.rename_axis(["Table", "Range"]))


if __name__ == "__main__":
    run(__doc__, mahdi_1_1, mahdi_1_2, mahdi_3_3_to_3_8)
