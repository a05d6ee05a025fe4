"""Held-out accuracy of gated and plain searches, written to docs/evidence/gate.md."""

from functools import cache

import numpy as np
import pandas as pd
from errors import ERRORS
from harness import Study, markdown
from sizes import arma
from sktime import datasets
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from statsmodels import datasets as more
from statsmodels.tsa.api import ARIMA

from sk_portmanteau import GatedSearchCV, PortmanteauTest

GRID = {"order": [(0, 0, 0), (1, 0, 0), (0, 0, 1), (2, 0, 0), (1, 0, 1), (4, 0, 0)]}
TRUTHS = {
    "AR(2), in the grid": ([0.5, -0.4], [], "Gaussian"),
    "ARMA(1,1) with GARCH errors, in the grid": ([0.6], [0.4], "GARCH"),
    "MA(2), not in the grid": ([], [0.7, 0.5], "Gaussian"),
}


def real_series():
    """Return shipped series, transformed so that an ARMA model is a fair candidate."""
    macro, change = more.macrodata.load().data, datasets.load_uschange()
    growth = np.log(macro[["realgdp", "realcons", "realinv", "m1", "cpi"]]).diff() * 100
    series = {
        "airline": 100 * np.log(datasets.load_airline()).diff().diff(12),
        "lynx": np.log(datasets.load_lynx()),
        "US consumption": change[0],
        "US production": change[1]["Production"],
        "Nile": more.nile.load().data["volume"] / 100,
        "sunspots": np.sqrt(more.sunspots.load().data["SUNACTIVITY"]),
        "unemployment": macro["unemp"].diff(),
        **dict(growth.items()),
    }
    return {name: y.dropna().to_numpy() for name, y in series.items()}


def compared(y, n):
    """Choose on the first ``n`` points, and judge each choice on the rest."""
    cv = ExpandingWindowSplitter(range(1, 7), initial_window=n - 18, step_length=6)
    shared = {"forecaster": StatsModelsARIMA(), "param_grid": GRID, "scoring": MeanAbsoluteError()}
    gate = {"test": PortmanteauTest(n_replicates=199), "if_none_pass": "warn", **shared}
    searches = {
        "plain": ForecastingGridSearchCV(cv=cv, backend=None, refit=False, **shared),
        "gated, score": GatedSearchCV(cv=cv, **gate),
        "gated, simplest": GatedSearchCV(select="simplest", **gate),
    }

    @cache
    def judged(order):
        results = ARIMA(y[:n], order=order).fit()
        steps = results.append(y[n:]).get_prediction(n)
        low, high = steps.conf_int(alpha=0.1).T
        return {
            "one": np.log(np.abs(y[n:] - steps.predicted_mean).mean()),
            "six": np.log(np.abs(y[n : n + 6] - results.forecast(6)).mean()),
            "covered": np.mean((low <= y[n:]) & (y[n:] <= high)),
        }

    return {
        f"{name}|{key}": value
        for name, search in searches.items()
        for key, value in judged(search.fit(pd.Series(y[:n])).best_params_["order"]).items()
    }


def simulated(rng, truth):
    ar, ma, errors = TRUTHS[truth]
    return compared(arma(ERRORS[errors](rng, 420), ar, ma), 120)


def real(rng, name):
    y = real_series()[name]
    return compared(y, int(0.75 * len(y)))


def gate_benefit(study):
    found = {cell[0]: t for cell, t in study.trials(simulated, [(t,) for t in TRUTHS]).items()}
    names = list(real_series())[: study.series]
    found[f"{len(names)} real series"] = pd.concat(study.trials(real, [(n,) for n in names], 0))

    def change(table, search, key):
        gaps = 100 * (table[f"{search}|{key}"] - table[f"plain|{key}"])
        return "" if search == "plain" else f"{gaps.mean():+.1f} ± {gaps.sem():.1f}"

    rows = {
        (data, search): (
            change(table, search, "one"),
            change(table, search, "six"),
            100 * table[f"{search}|covered"].mean(),
        )
        for data, table in found.items()
        for search in ("plain", "gated, score", "gated, simplest")
    }
    columns = ["One-step error (%)", "Six-step error (%)", "90% coverage"]
    index = pd.MultiIndex.from_tuples(rows, names=["Data", "Search"])
    return markdown(pd.DataFrame(rows.values(), index, columns))


if __name__ == "__main__":
    Study(__doc__, "evidence/gate.md", series=30).run(gate_benefit)
