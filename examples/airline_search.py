"""Search seasonal ARIMA models for the airline data, gated by a residual test."""

import warnings

from sktime.datasets import load_airline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.boxcox import LogTransformer

from sk_portmanteau import GatedSearchCV, PortmanteauTest

warnings.filterwarnings("ignore", module="statsmodels")

search = GatedSearchCV(
    LogTransformer() * StatsModelsARIMA(),
    cv=ExpandingWindowSplitter(fh=range(1, 13), initial_window=108, step_length=12),
    param_grid={
        "order": [(0, 1, 0), (0, 1, 1), (1, 1, 0)],
        "seasonal_order": [(0, 1, 0, 12), (0, 1, 1, 12), (1, 1, 0, 12)],
    },
    test=PortmanteauTest(statistic="gvtest", method="wild_mc", kernel="parzen"),
).fit(load_airline())

for candidate in search.cv_results_.itertuples():
    verdict = "passed" if candidate.passed else f"rejected: {candidate.reason}"
    print(f"{candidate.params}  p = {candidate.pvalue:.3f}  {verdict}")
print(f"\nWinner: {search.best_params_}\n\n{search.test_.summary()}\n")
print(f"Forecast:\n{search.predict(fh=range(1, 13)).round().to_string()}")
