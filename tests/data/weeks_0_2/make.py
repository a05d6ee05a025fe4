"""Store a year of YYYYWW weeks. Run in this folder, with release 0.2 installed."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from sktime.forecasting.naive import NaiveForecaster

import sk_portmanteau as skp
from sk_portmanteau.cli.main import main

table = pd.DataFrame({"ds": range(202301, 202353), "e": np.random.default_rng(0).normal(size=52)})
test = skp.PortmanteauTest("ljung_box", "asymptotic")
estimators = {
    "monitor": skp.ResidualMonitor(),
    "diagnosed": skp.DiagnosedForecaster(NaiveForecaster("mean"), test, "ignore"),
}
for name, estimator in estimators.items():
    Path(f"{name}.pickle").write_bytes(pickle.dumps(estimator.fit(table)))
table.to_csv("errors.csv", index=False)
main(["monitor", "errors.csv", "--state", "state.json", "--time", "ds", "--column", "e"])
for name in ("errors.csv", ".state.json.lock"):
    Path(name).unlink(missing_ok=True)
