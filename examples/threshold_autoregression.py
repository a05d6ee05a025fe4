"""Test a model that no adapter knows: a two-regime threshold autoregression.

The model is that of Mahdi (2011), section 2.4.7, here on the lynx series that sktime ships.
"""

import numpy as np
from sktime.datasets import load_lynx

from sk_portmanteau import CustomModel, PortmanteauTest


def threshold_model(order, delay):
    """Each regime has its own autoregression and variance; the value `delay` steps back picks."""

    def fit(y):
        lagged = [y[order - lag : len(y) - lag] for lag in range(1, order + 1)]
        design, target = np.column_stack([np.ones(len(y) - order), *lagged]), y[order:]
        switch, fits = design[:, delay], []
        for threshold in np.unique(
            np.quantile(switch, np.linspace(0.15, 0.85, 29), method="lower")
        ):
            regimes, residuals, cost = [], np.empty(len(target)), 0.0
            for rows in (switch <= threshold, switch > threshold):
                slopes = np.linalg.lstsq(design[rows], target[rows])[0]
                errors = target[rows] - design[rows] @ slopes
                scale = np.sqrt(errors @ errors / max(len(errors) - order - 1, 1))
                regimes.append((slopes, scale))
                residuals[rows], cost = errors / scale, cost + len(errors) * np.log(scale)
            fits.append((cost, (y[:order], threshold, regimes), residuals))
        return min(fits, key=lambda found: found[0])[1:]

    def simulate(state, innovations):
        start, threshold, regimes = state
        y = list(start)
        for shock in innovations:
            slopes, scale = regimes[int(y[-delay] > threshold)]
            y.append(slopes[0] + slopes[1:] @ y[: -order - 1 : -1] + scale * shock)
        return np.array(y)

    return CustomModel(fit, simulate)


if __name__ == "__main__":
    test = PortmanteauTest("gvtest", n_replicates=199)
    print(test.fit(np.log(load_lynx()), model=threshold_model(order=3, delay=2)).summary())
