"""Backtest a forecaster with sktime, and exit with 0 if its errors pass and 1 if they do not.

Usage: python backtest_gate.py [naive|airline]
"""

import sys

import numpy as np
from sktime.datasets import load_airline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter

from sk_portmanteau import BacktestValidator

FORECASTERS = {
    "naive": NaiveForecaster(sp=12),
    "airline": StatsModelsARIMA(order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)),
}

forecaster = FORECASTERS[sys.argv[1] if len(sys.argv) > 1 else "naive"]
cv = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=72, step_length=3)
folds = evaluate(forecaster, cv, np.log(load_airline()), return_data=True)
validator = BacktestValidator().fit(folds)
print(validator.summary())
sys.exit(0 if validator.passed_ else 1)
