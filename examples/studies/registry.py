"""Wrap every installed sktime forecaster, and list what was tested in the docs."""

import numpy as np
import pandas as pd
from harness import Study, markdown
from sktime.datasets import load_airline
from sktime.registry import all_estimators
from sktime.utils.dependencies import _check_estimator_deps

from sk_portmanteau import DiagnosedForecaster, PortmanteauTest

FH = [1, 2]
#: These accept one plain series, but are meant for regressors or for several variables.
FIRST_INPUT = {"YfromX": 1, "DynamicFactor": 2, "VAR": 2, "VARMAX": 2, "VECM": 2}


def inputs():
    """Yield (y, X, future X) in the shapes that forecasters may insist on."""
    y = load_airline()[:42].rename("y")
    X = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (42, 2)), y.index, ["a", "b"])
    yield y[:40], None, None
    yield y[:40], X[:40], X[40:]
    yield X.mul(y, axis=0)[:40], None, None
    members = {("all", name): (y * X[name])[:40].to_frame("y") for name in X}
    yield pd.concat(members, names=["top", "id", "time"]), None, None


def forecast(forecaster, y, X, future):
    np.random.seed(0)  # noqa: NPY002 (some forecasters draw from the global generator)
    forecaster.fit(y, X=X, fh=FH)
    np.random.seed(0)  # noqa: NPY002
    return np.asarray(forecaster.predict(X=future), float)


def wrapped(rng, name):
    cls = dict(all_estimators("forecaster"))[name]
    try:
        template = cls.create_test_instance()
    except Exception as error:
        return {"skipped": type(error).__name__}
    seeds = [key for key in template.get_params() if key.endswith("random_state")]
    template.set_params(**dict.fromkeys(seeds, 0))
    for data in list(inputs())[FIRST_INPUT.get(name, 0) :]:
        try:
            expected = forecast(template.clone(), *data)
            break
        except Exception as error:  # it fails without the wrapper too
            failure = type(error).__name__
    else:
        return {"skipped": failure}
    model = DiagnosedForecaster(template, PortmanteauTest(n_replicates=19), "ignore")
    same = np.allclose(forecast(model, *data), expected, equal_nan=True)
    report = model.to_dict()
    if "null" not in report:
        used = "none: " + report["verdict"].partition("tested: ")[2][:90].replace("|", "/"), ""
    else:
        kinds = {"compiled": "compiled refit", "own library": "library refit", "": "white noise"}
        null = next(kind for key, kind in kinds.items() if key in report["null"])
        source = report["residuals"].split(", ")[0]
        used = "rolling one-step errors" if source.startswith("rolling") else source, null
    return {"Residuals": used[0], "Null": used[1], "Same forecasts": "yes" if same else "NO"}


def registry(study):
    installed = [
        (name,)
        for name, cls in all_estimators("forecaster")
        if _check_estimator_deps(cls, severity="none")
    ]
    found = pd.concat(study.trials(wrapped, installed)).droplevel(1).rename_axis("Forecaster")
    skipped = found.pop("skipped").dropna() if "skipped" in found else pd.Series()
    found = found.drop(skipped.index)
    rolled = found["Residuals"].str.startswith("rolling") & (found["Same forecasts"] == "yes")
    return (
        f"{markdown(found[~rolled])}\n\nThese get rolling errors, which are tested as white noise, "
        f"and forecast the same: {', '.join(found.index[rolled])}.\n\nThese fail on the study's "
        f"data without the wrapper too: {', '.join(skipped.index) or 'none'}."
    )


if __name__ == "__main__":
    Study(__doc__, "reference/forecasters.md", series=1).run(registry)
