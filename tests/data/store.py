"""Store one fitted instance of everything public: python tests/data/store.py NEW_FOLDER.

Run it once for each release. `behaviour` records what each object did then, and the tests ask
the same of it after loading.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import SingleWindowSplitter

import sk_portmanteau as skp
from sk_portmanteau.simulation import fit_stable, simulate_varima

MONTHS = pd.period_range("2020-01", periods=72, freq="M")
Y = pd.Series(50 + simulate_varima(72, ar=[0.7], random_state=0), MONTHS, name="y")
NOISE = pd.Series(simulate_varima(72, random_state=1), MONTHS, name="noise")
QUICK = {"n_replicates": 39}
CANDIDATES = {
    "params": [{"alpha": 1}, {"alpha": 2}],
    "mean_test_r2": np.array([0.9, 0.5]),
    "mean_test_pvalue": np.array([0.001, 0.5]),
    "split0_test_pvalue": np.array([0.001, 0.5]),
}


def fitted():
    test = skp.PortmanteauTest(**QUICK)
    panel = pd.concat({"a": Y, "b": NOISE, "flat": 0 * Y}, names=["id", "month"]).to_frame("y")
    grid = {"strategy": ["last", "mean"]}
    search = skp.GatedSearchCV(NaiveForecaster(), SingleWindowSplitter([1, 2]), grid, test=test)
    regressor = skp.HiddenCorrelationRegressor(**QUICK)
    return {
        "portmanteau": test.clone().fit(Y),
        "portmanteau_limit": skp.PortmanteauTest("ljung_box", "asymptotic").fit(NOISE),
        "portmanteau_panel": test.clone().fit(panel),
        "cross_correlation": skp.CrossCorrelationTest(**QUICK).fit(Y, NOISE),
        "poincare": skp.PoincareTest(**QUICK).fit(NOISE, y=Y),
        "hidden_correlation": regressor.fit(NOISE.to_frame(), Y),
        "arfima": skp.ARFIMA((1, 0)).fit(Y),
        "fractional_noise": skp.FractionalGaussianNoise().fit(Y),
        "diagnosed": skp.DiagnosedForecaster(skp.ARFIMA(), test, "ignore").fit(Y),
        "search": search.fit(50 + NOISE),
        "scorer": skp.portmanteau_scorer(test),
        "refit_rule": skp.refit_adequate("r2"),
        "custom_model": skp.CustomModel(np.modf, np.add, model_df=1),
        "stable_law": fit_stable(NOISE),
    }


def behaviour(name, stored):
    """Return what an object prints, reports and forecasts, as JSON values."""
    features = NOISE.to_frame()
    if name == "scorer":
        return {"score": stored(LinearRegression().fit(features, Y), features, NOISE + 50)}
    if name == "refit_rule":
        return {"choice": stored(CANDIDATES)}
    record = {"repr": " ".join(repr(stored).split())}
    if hasattr(stored, "to_dict"):
        record["report"] = stored.to_dict()
        record["summary"] = str(stored.summary())
    if name == "hidden_correlation":
        record["forecast"] = stored.predict(features[:3]).tolist()
    elif hasattr(stored, "predict"):
        record["forecast"] = np.ravel(stored.predict([1, 2, 3])).tolist()
    return record


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()  # a release's files are never remade
    records = {}
    for name, estimator in fitted().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        records[name] = behaviour(name, estimator)
    (folder / "behaviour.json").write_text(json.dumps(records, indent=1) + "\n")
