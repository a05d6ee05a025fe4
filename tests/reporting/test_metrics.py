"""Reports as flat metrics."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from backtest.panels import backtest_of, persistent
from sktime.forecasting.auto_reg import AutoREG
from support import quick, series

import sk_portmanteau as skp

Y, OTHER = series(ar=[0.6]), series(seed=1)
FITS = {
    "test": lambda: quick().fit(Y),
    "panel": lambda: quick().fit(pd.concat({"a": pd.Series(Y), "b": pd.Series(OTHER)})),
    "two tests": lambda: (AutoREG(1) * quick() * quick(lags=3)).fit(pd.Series(Y)),
    "search": lambda: skp.GatedSearchCV(
        AutoREG(), None, {"lags": [0, 1]}, test=quick(), select="simplest"
    ).fit(pd.Series(Y)),
    "cross": lambda: skp.CrossCorrelationTest(n_replicates=19).fit(Y, OTHER),
    "poincare": lambda: skp.PoincareTest(n_replicates=19).fit(Y, OTHER),
    "regressor": lambda: skp.HiddenCorrelationRegressor(n_replicates=19).fit(
        np.reshape(OTHER, (-1, 1))[:40], Y[:40]
    ),
    "monitor": lambda: skp.ResidualMonitor().fit(Y),
}


def assert_fit_for_mlflow(metrics):
    assert all(type(value) is float and math.isfinite(value) for value in metrics.values())
    assert all(re.fullmatch(r"[\w-]+(\.[\w-]+)*", key) for key in metrics)
    assert max(map(len, metrics)) <= 250


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", FITS)
def test_everything_that_reports_has_metrics(kind):
    estimator = FITS[kind]()
    metrics = estimator.to_metrics()
    assert_fit_for_mlflow(metrics)
    assert (metrics["passed"], metrics.get("pvalue")) == (
        estimator.passed_,
        estimator.to_dict()["pvalue"],
    )
    assert "seed" not in metrics


def test_each_model_keeps_its_own_keys_whatever_its_name():
    names = ["ETS(A,N)", "ETS[A,N]", "../x" * 99, "模型"]
    table = backtest_of(persistent(9), **{name: 100 + i for i, name in enumerate(names)})[0]
    table = table.assign(**{"模型-lo-97.5": 80, "模型-hi-97.5": 120})
    validator = skp.BacktestValidator(quick(), predicted=names).fit(table)
    metrics = validator.to_metrics()
    assert_fit_for_mlflow(metrics)
    errors = [value for key, value in metrics.items() if key.endswith(".mae")]
    assert errors == validator.by_model_["mae"].tolist()
    assert metrics["模型.interval_97.5.coverage"] == validator.by_interval_["coverage"].item()
