"""Retrain on a moving window, and keep the old model when the new one is rejected."""

import numpy as np
import pandas as pd
from sktime.forecasting.auto_reg import AutoREG

from sk_portmanteau import DiagnosedForecaster, InadequateModelError
from sk_portmanteau.simulation import simulate_varima

usual = simulate_varima(600, ar=[0.6], random_state=1)
faulty_feed = np.where(np.arange(600) // 200 == 1, 2 * np.sin(np.arange(600)), 0)
y = pd.Series(usual + faulty_feed)

in_service, trained_to = None, None
for end in (200, 400, 600):
    try:
        candidate = DiagnosedForecaster(AutoREG(lags=1), on_failure="raise").fit(y[end - 200 : end])
    except InadequateModelError as error:
        print(f"{end}: kept the model of {trained_to}. {str(error).splitlines()[0]}")
    else:
        in_service, trained_to = candidate, end
        print(f"{end}: deployed a new model (p = {in_service.pvalue_:.2f})")
