"""Fit, diagnose and revise a model of the airline passengers until its residuals pass."""

import warnings

from sktime.datasets import load_airline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.transformations.boxcox import LogTransformer

from sk_portmanteau import PortmanteauTest

warnings.filterwarnings("ignore", module="statsmodels")

y, later = load_airline()[:-24], load_airline()[-24:]
model = LogTransformer() * StatsModelsARIMA(order=(0, 1, 0)) * PortmanteauTest()
model.set_params(on_failure="ignore")

for step in range(5):
    model.fit(y)
    error = (later - model.predict(fh=range(1, 25))).abs().mean()
    verdict, _, advice = model.summary().splitlines()[:3]
    print(f"Fit {step + 1}, with a mean error of {error:.0f} in the two years that follow")
    print(f"  {verdict}\n  {advice}")
    if not model.suggested_params_:  # it passed, or no parameter helps
        break
    model.set_params(**model.suggested_params_[0])

model.raise_if_failed()
