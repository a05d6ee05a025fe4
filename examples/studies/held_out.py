"""Size and power of score(y_test) after fit(y_train, model=m), with the default replicates."""

import numpy as np
import pandas as pd
from harness import Study, markdown, rejected
from scipy.signal import lfilter
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.auto_reg import AutoREG
from statsmodels.tsa import api as tsa

from sk_portmanteau import PortmanteauTest

N = 200
BURN = 100


def arma(e, ar=(), ma=()):
    return pd.Series(lfilter([1, *ma], [1, *-np.array(ar)], e)[BURN:])


def forecaster(y, model):
    return y, {"X": y[:N], "model": model.fit(y[:N])}, None


def regressor(y, model):
    lags = pd.concat([y.shift(1), y.shift(2)], axis=1, keys=["a", "b"]).fillna(0)
    return y, {"X": y[:N], "model": model.fit(lags[:N], y[:N]), "exog": lags[:N]}, lags


def results(y, fit):
    return y, {"X": fit(y[:N])}, None


def airline(e):
    differences = lfilter(np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6]), 1, e)
    y = pd.Series(
        lfilter([1], np.convolve([1, -1], np.r_[1, np.zeros(11), -1]), differences)[BURN:]
    )
    return results(y, lambda y: tsa.ARIMA(y, None, (0, 1, 1), (0, 1, 1, 12)).fit())


def var(e):
    others = np.random.default_rng(e[:2].view(np.uint64)).standard_normal(len(e))
    y = pd.concat([arma(e, [0.5]), arma(others, [0.3])], axis=1, keys=["a", "b"])
    return results(y, lambda y: tsa.VAR(y).fit(1))


#: Each fits the true model to the first points of the series that the innovations drive.
MODELS = {
    "AR(1), sktime": lambda e: forecaster(arma(e, [0.7]), AutoREG(lags=1)),
    "ARMA(1,1), sktime": lambda e: forecaster(arma(e, [0.7], [0.4]), StatsModelsARIMA((1, 0, 1))),
    "AR(8), statsmodels": lambda e: results(arma(e, [0.5]), lambda y: tsa.AutoReg(y, 8).fit()),
    "Airline, statsmodels": airline,
    "ETS(A,N,N), statsmodels": lambda e: results(
        arma(e, [1], [-0.6]), lambda y: tsa.ETSModel(y).fit(disp=False)
    ),
    "VAR(1), statsmodels": var,
    "Linear regression on 2 lags": lambda e: regressor(arma(e, [0.5, -0.3]), LinearRegression()),
    "Boosted trees on 2 lags": lambda e: regressor(
        arma(e, [0.5, -0.3]), GradientBoostingRegressor(n_estimators=30, max_depth=2)
    ),
}

SHARES = {"Airline, statsmodels": 2, "VAR(1), statsmodels": 2, "Boosted trees on 2 lags": 0.3}


def held_out(rng, name, wrong):
    # A model is wrong if its innovations have an autocorrelation of 0.4 at lag 3.
    e = lfilter([1], [1, 0, 0, -0.4 * wrong], rng.standard_normal(BURN + N + N // 2))
    y, arguments, exog = MODELS[name](e)
    test = PortmanteauTest(random_state=int(rng.integers(2**31))).fit(**arguments)
    return {str(n): test.score(y[N : N + n], exog=exog) for n in (N // 4, N // 2)}


def held_out_errors(study):
    rows = {}
    for name in MODELS:
        (sizes,) = study.trials(held_out, [(name, False)], SHARES.get(name, 1)).values()
        row = {f"Size, {n} points": rate for n, rate in rejected(sizes).items()}
        if not name.startswith("AR(8)"):  # it would fit that lag
            (powers,) = study.trials(held_out, [(name, True)], 0.1).values()
            row |= {f"Power, {n} points": rate for n, rate in rejected(powers).items()}
        rows[name] = row | {"Series": f"{len(sizes):,}"}
    return markdown(pd.DataFrame(rows.values(), pd.Index(rows, name="Model")))


if __name__ == "__main__":
    Study(__doc__, "evidence/families.md").run(held_out_errors)
