"""Fast adapters against the oracle: a seeded sample of the grid, and what it cannot replay."""

import numpy as np
import pandas as pd
import pytest
from adapters import grid
from adapters.grid import Case, LibraryFails
from adapters.helpers import residuals_of
from sktime.forecasting.exp_smoothing import ExponentialSmoothing
from sktime.forecasting.naive import NaiveForecaster
from support import series

pytestmark = pytest.mark.filterwarnings("ignore")
#: One for each kind of fault that the grid has shown.
ONCE_WRONG = [
    Case("polynomial", "two", "season"),
    Case("trend", "plain", "difference"),
    Case("autoreg", "missing", "fill drift"),
    Case("naive seasonal", "skipped"),
    Case("naive seasonal window", "skipped"),
    Case("reduction", "skipped"),
    Case("sarimax low memory", "plain"),
    Case("smoothing growth", "plain"),
    Case("theta seasonal", "plain"),
    Case("croston", "plain"),
]


@pytest.mark.parametrize("case", ONCE_WRONG, ids=str)
def test_what_was_once_wrong_equals_the_oracle(case):
    case.check()


def test_a_seeded_sample_of_the_grid_equals_the_oracle():
    cases = grid.cases()
    n_checked = 0
    for i in np.random.default_rng(0).choice(len(cases), 14, replace=False):
        try:
            cases[i].check()
            n_checked += 1
        except LibraryFails:
            continue
        except AssertionError as error:
            raise AssertionError(f"{cases[i]}: {error}") from error
    assert n_checked >= 9


def test_the_oracle_notices_errors_that_are_one_step_off(monkeypatch):
    from sk_portmanteau.adapters.sktime import final_estimators as formulas

    monkeypatch.setattr(formulas, "naive_forecasts", lambda y, *_: y.shift(2))
    with pytest.raises(AssertionError, match="Not equal"):
        Case("naive", "plain").check()


def test_the_whole_series_mean_and_drift_are_the_forecasters_own():
    y = series(41, d=1, drift=0.5)
    seasonal = NaiveForecaster("mean", sp=4).fit(y)
    means = seasonal.predict([4, 1, 2, 3]).sort_index().iloc[[3, 0, 1, 2]].to_numpy()
    np.testing.assert_allclose(residuals_of(y, seasonal), y - np.resize(means, 41))
    drift = NaiveForecaster("drift").fit(y)
    slope = drift.predict([1]).iloc[0] - y.iloc[-1]
    pd.testing.assert_series_equal(residuals_of(y, drift), y.diff()[1:] - slope)


def test_a_removed_bias_is_removed_from_the_residuals_too():
    y = series(40, d=1, drift=1.0)
    forecaster = ExponentialSmoothing("add", smoothing_level=0.3, remove_bias=True).fit(y)
    np.testing.assert_allclose(residuals_of(y, forecaster), y - forecaster.predict(range(-39, 1)))
