"""Rolling errors: how many fits they take, and that they are the forecaster's own."""

import numpy as np
import pandas as pd
import pytest
from adapters.helpers import limiting_test, notes_of, residuals_of
from adapters.oracle import one_step_errors
from hypothesis import given
from hypothesis import strategies as st
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor
from sktime.forecasting import compose
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.base import BaseForecaster
from sktime.forecasting.compose import make_reduction
from sktime.forecasting.trend import STLForecaster
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.detrend import Deseasonalizer, Detrender
from sktime.transformations.difference import Differencer
from sktime.transformations.fourier import FourierFeatures
from support import panel, series

from sk_portmanteau import GatedSearchCV, PortmanteauTest
from sk_portmanteau._core.exceptions import UntestableError
from sk_portmanteau.adapters import rolling

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")
TREE = DecisionTreeRegressor(min_samples_leaf=3, random_state=0)
Y = series(48, ar=[0.6], mean=20)
X = series(48, seed=1).to_frame("x")


@pytest.fixture
def three_fits(monkeypatch):
    """Refit at 16, 23 and 33 of 48 points."""
    monkeypatch.setattr(rolling, "SPACED_FITS", 3)


@given(st.integers(10, 10**6))
def test_spaced_blocks_cover_the_last_two_thirds_in_few_fits(n):
    blocks = rolling.spaced_blocks(n)
    assert len(blocks) <= rolling.SPACED_FITS
    assert [block.start for block in blocks] == [n // 3] + [block.stop for block in blocks[:-1]]
    assert blocks[-1].stop == n
    assert all(len(block) <= 2 + 0.03 * block.start for block in blocks)


@pytest.mark.parametrize("reduced", [True, False])
def test_a_thousand_points_take_at_most_fifty_fits(reduced, monkeypatch):
    y = series(1000, ar=[0.6])
    lags = y.shift(fill_value=0).to_frame()
    model = make_reduction(TREE, window_length=2).fit(y) if reduced else TREE.fit(lags, y)
    fits = []
    fit = DecisionTreeRegressor.fit
    monkeypatch.setattr(DecisionTreeRegressor, "fit", lambda *a: fits.append(0) or fit(*a))
    errors = residuals_of(y, model, exog=None if reduced else lags)
    assert len(fits) <= 49
    assert errors.count() == 667


def tree(strategy="recursive", **options):
    return make_reduction(TREE, strategy, window_length=3, **options)


WALKED = {
    "recursive": (tree(), X),
    "direct": (tree("direct"), X),
    "multioutput": (tree("multioutput"), None),
    "dirrec": (tree("dirrec"), None),
    "global": (tree(pooling="global"), X),
    "lagged table": (compose.DirectReductionForecaster(TREE, 3), X),
    "by update": (compose.RecursiveReductionForecaster(TREE, 3), None),
    "y from x": (compose.YfromX(TREE), X),
    "transformed": (LogTransformer() * Deseasonalizer(4) * Detrender() * tree(), None),
    "differenced": (Differencer(na_handling="drop_na") * tree(), None),
    "calendar": (FourierFeatures([4], [1], keep_original_columns=True) ** tree(), X),
    "ensemble": (
        compose.EnsembleForecaster([("a", tree()), ("b", tree("direct"))], weights=[1, 3]),
        None,
    ),
}


@pytest.mark.parametrize("name", WALKED)
def test_between_refits_a_reduction_is_walked_with_its_parameters_fixed(name, three_fits):
    forecaster, exog = WALKED[name]
    test = limiting_test(Y, forecaster.clone().fit(Y, X=exog, fh=[1]), exog=exog)
    assert "refitted 3 times" in test.to_dict()["residuals"]
    expected = one_step_errors(forecaster, Y, exog, [24, 32], fitted_on=23)[0]
    np.testing.assert_allclose(test.residuals_[[24, 32]], expected)


def test_each_variable_of_a_reduction_is_walked_on_its_own(three_fits):
    both = pd.DataFrame({"b": Y, "a": X.x})
    errors = residuals_of(both, tree().fit(both))
    np.testing.assert_allclose(errors["a"], residuals_of(X.x, tree().fit(X.x)))


def test_a_pooled_panel_is_walked_and_a_late_series_joins_it(three_fits):
    y = panel(a=Y, b=(Y[::-1].set_axis(Y.index) + 1)[25:], c=Y[:44] ** 0.9)
    forecaster = make_reduction(LinearRegression(), window_length=1, pooling="global")
    errors = residuals_of(y, forecaster.clone().fit(y))
    # Series b gets a past at 26, so there is a refit there, and the next is at 33.
    fitted = forecaster.clone().fit(y[y.index.get_level_values("time") < 26]).estimator_
    for key in "abc":
        forecast = fitted.intercept_ + fitted.coef_[0] * y.y[key, 29]
        assert errors[key, 30] == pytest.approx(y.y[key, 30] - forecast)
    assert errors["c"].index[-1] == 43


def test_a_reduction_that_cannot_be_walked_is_refitted_every_time(three_fits):
    forecaster = (tree() * LogTransformer()).fit(Y[:21])
    test = limiting_test(Y[:21], forecaster)
    assert "before each forecast" in test.to_dict()["residuals"]
    assert "which is slow, because a transformer after" in notes_of(test)


def test_a_frozen_regressor_that_saw_the_data_is_thawed():
    nearest = KNeighborsRegressor(1).fit(X, Y)
    test = limiting_test(Y, FrozenEstimator(nearest), exog=X)
    pd.testing.assert_series_equal(test.residuals_, residuals_of(Y, nearest, exog=X))
    assert "may have been trained on these data" in notes_of(test)


def test_a_frozen_regressor_in_a_reduction_is_thawed(three_fits):
    plain = make_reduction(KNeighborsRegressor(1), window_length=2).fit(Y)
    frozen = make_reduction(FrozenEstimator(plain.estimator_), window_length=2).fit(Y)
    pd.testing.assert_series_equal(residuals_of(Y, frozen), residuals_of(Y, plain))


def test_a_frozen_regressor_from_other_data_is_tested_as_it_is():
    nearest = KNeighborsRegressor(3).fit(X + 0.1, series(48, seed=5, mean=20))
    errors = residuals_of(Y, FrozenEstimator(nearest), exog=X)
    np.testing.assert_allclose(errors, (Y - nearest.predict(X))[16:])


def test_a_frozen_linear_regressor_keeps_its_adapter():
    linear = LinearRegression().fit(X, Y)
    errors = residuals_of(Y, FrozenEstimator(linear), exog=X)
    np.testing.assert_allclose(errors, Y - linear.predict(X))


class Broken(BaseForecaster):
    _tags = {"requires-fh-in-fit": False}  # noqa: RUF012

    def _fit(self, y, X, fh):
        return self

    def _predict(self, fh, X):
        raise RuntimeError("no licence")


def test_a_mistake_in_the_set_up_is_raised_as_it_is():
    with pytest.raises(RuntimeError, match="no licence"):
        limiting_test(Y[:12], Broken().fit(Y[:12]))
    regressor = KNeighborsRegressor().fit(X, Y).set_params(weights="wrong")
    with pytest.raises(ValueError, match="'weights' parameter") as raised:
        limiting_test(Y, regressor, exog=X)
    assert not isinstance(raised.value, UntestableError)


def test_a_series_too_short_to_refit_on_is_untestable():
    forecaster = (Deseasonalizer(6) * STLForecaster(sp=2)).fit(Y[:12])
    with pytest.raises(UntestableError, match=r"made only 0 of 8 .*2 complete cycles"):
        limiting_test(Y[:12], forecaster)


@pytest.mark.parametrize("walked", [True, False])
def test_a_seasonal_difference_is_undone_as_over_a_whole_season(walked, three_fits):
    forecaster = Differencer([1, 4]) * (tree() if walked else STLForecaster(sp=2))
    y = Y if walked else Y[:24]
    test = limiting_test(y, forecaster.clone().fit(y))
    expected = Y[23] - forecaster.clone().fit(Y[:23]).predict([1, 2, 3, 4]).iloc[0]
    assert test.residuals_[23] == pytest.approx(expected)
    assert ("refitted 3 times" in test.summary()) == walked


def test_a_search_that_combines_is_rolled_as_the_mean_of_its_choices():
    y = Y[:20]
    grid = {"lags": [1, 2]}
    test = PortmanteauTest(n_replicates=39)
    search = GatedSearchCV(AutoREG(), None, grid, test=test, select="simplest", combine=2).fit(y)
    forecasts = [AutoREG(order).fit(y[:19]).predict([1]).iloc[0] for order in (1, 2)]
    assert residuals_of(y, search)[19] == pytest.approx(y[19] - np.mean(forecasts))
