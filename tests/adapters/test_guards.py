"""Guards for special cases, each of which a one-line mistake would remove."""

import pytest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.compose import YfromX
from sktime.transformations.lag import Lag
from statsmodels.tsa.api import ARIMA
from support import quick, series

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(("lags", "rolled"), [([0, 1], False), ([-1, 0, 1], True)])
def test_one_negative_lag_among_others_makes_regressors_look_ahead(lags, rolled):
    y = series(24)
    X = series(24, seed=1).to_frame("x")
    regression = YfromX(make_pipeline(SimpleImputer(keep_empty_features=True), LinearRegression()))
    model = (Lag(lags, index_out="original") ** regression).fit(y, X=X)
    assert ("a negative Lag" in quick().fit(y, model=model, exog=X).summary()) == rolled


def test_points_that_an_update_appended_are_not_estimated_on():
    y = series(120, ar=[0.6])
    model = StatsModelsARIMA((1, 0, 0)).fit(y[:60]).update(y[60:], update_params=False)
    appended = ARIMA(y[:60], order=(1, 0, 0)).fit().append(y[60:])
    test = quick().fit(y, model=model)
    assert "estimated on the first 60" in test.summary()
    assert test.pvalue_ == quick().score(appended)
