"""A search follows its metric's sense of better."""

import numpy as np
import pytest
from sktime.forecasting.auto_reg import AutoREG
from sktime.performance_metrics.forecasting import make_forecasting_scorer
from sktime.split import SingleWindowSplitter
from support import series

from sk_portmanteau import GatedSearchCV, PortmanteauTest


def absolute_error(y_true, y_pred):
    return float(np.abs(np.asarray(y_true) - np.asarray(y_pred)).mean())


@pytest.mark.parametrize(("greater_is_better", "best_of"), [(False, np.argmin), (True, np.argmax)])
def test_the_winner_and_the_ranks_follow_the_metrics_direction(greater_is_better, best_of):
    y = series(120, ar=[0.5])
    orders = [1, 2, 5]
    forecasts = [AutoREG(order).fit(y[:-2]).predict([1, 2]) for order in orders]
    best = best_of([absolute_error(y[-2:], forecast) for forecast in forecasts])
    metric = make_forecasting_scorer(absolute_error, "error", greater_is_better=greater_is_better)
    test = PortmanteauTest("ljung_box", "asymptotic", p_threshold=0.001)
    cv = SingleWindowSplitter([1, 2])
    search = GatedSearchCV(AutoREG(), cv, {"lags": orders}, test=test, scoring=metric).fit(y)
    assert search.best_params_ == {"lags": orders[best]}
    assert search.cv_results_.filter(like="rank_test").iloc[best, 0] == 1
