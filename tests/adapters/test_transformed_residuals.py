"""What the transformers of a pipeline mean for its residuals and its replicates."""

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import QuantileTransformer
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.trend import PolynomialTrendForecaster, TrendForecaster
from sktime.transformations.adapt import TabularToSeriesAdaptor
from sktime.transformations.base import BaseTransformer
from sktime.transformations.detrend import Deseasonalizer, Detrender
from sktime.transformations.difference import Differencer
from statsmodels.tsa.seasonal import seasonal_decompose
from support import quick, series


class CentredMean(BaseTransformer):
    """Averages each point with the one before and the one after."""

    _tags = {"fit_is_empty": True, "skip-inverse-transform": True}  # noqa: RUF012

    def _transform(self, X, y=None):
        return X.rolling(3, min_periods=1, center=True).mean()


def diagnosed(transformer, y, statistic="ljung_box"):
    forecaster = (transformer * NaiveForecaster("mean")).fit(y)
    return quick(statistic, lags=4, n_replicates=19).fit(y, model=forecaster)


@pytest.mark.parametrize("degree", [1, 2])
def test_replicates_are_detrended_as_the_data_were(degree):
    def largest_trend_term(residuals):
        return np.abs(np.polyfit(np.linspace(-1, 1, len(residuals)), residuals, degree)).max()

    detrender = Detrender(PolynomialTrendForecaster(degree=degree))
    test = diagnosed(detrender, series(60, trend=0.3), largest_trend_term)
    np.testing.assert_allclose(test.null_distribution_, 0, atol=1e-10)


@pytest.mark.parametrize("sp", [4, 7])
def test_replicates_are_deseasonalized_as_the_data_were(sp):
    def largest_seasonal_term(residuals):
        return np.abs(seasonal_decompose(residuals, period=sp).seasonal).max()

    test = diagnosed(Deseasonalizer(sp), series(60) + np.arange(60) % sp, largest_seasonal_term)
    np.testing.assert_allclose(test.null_distribution_, 0, atol=1e-10)


@pytest.mark.parametrize(
    "transformer",
    [
        CentredMean(),
        Detrender(TrendForecaster(KNeighborsRegressor(3))),
        TabularToSeriesAdaptor(QuantileTransformer(n_quantiles=5)),
    ],
    ids=["centred mean", "local trend", "quantiles"],
)
def test_no_residual_sees_the_future_through_a_transformer(transformer):
    y = series(24)
    other_ending = y.mask(y.index == 23, 10.0)
    before = diagnosed(transformer, y).residuals_
    after = diagnosed(transformer, other_ending).residuals_
    pd.testing.assert_series_equal(before.loc[:22], after.loc[:22])


@pytest.mark.parametrize(("lags", "start_up"), [(1, 1), (4, 4), ([1, 4], 5)])
def test_the_values_that_a_differencer_fills_in_are_not_residuals(lags, start_up):
    y = series(60, d=1, drift=5.0)
    test = diagnosed(Differencer(lags), y)
    assert test.residuals_.index.equals(y.index[start_up:])
