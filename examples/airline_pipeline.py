"""End a pipeline in a test, follow its advice, and check the result on held-out years."""

import warnings

from sktime.datasets import load_airline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.transformations.boxcox import LogTransformer

from sk_portmanteau import PortmanteauTest

warnings.filterwarnings("ignore", module="statsmodels")

y = load_airline()
model = (
    LogTransformer()
    * StatsModelsARIMA(order=(0, 1, 1), seasonal_order=(0, 1, 0, 12))
    * PortmanteauTest(statistic="gvtest", method="wild_mc", kernel="parzen")
)
model.set_params(on_failure="ignore").fit(y)
print(f"Without a seasonal term:\n{model.summary()}\n")

model.set_params(seasonal_order=(0, 1, 1, 12)).fit(y)
print(f"With one, passed_ is {model.passed_}.")

earlier = model.clone().fit(y[:"1955"])
print(f"Fitted to 1955 and tested on the rest, p = {earlier.test_.score(y['1956':]):.2f}.")
print(f"Forecast:\n{model.predict(fh=range(1, 13)).round().to_string()}")
