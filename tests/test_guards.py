"""Guards for special cases, each of which a one-line mistake would remove."""

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.compose import YfromX
from sktime.transformations.lag import Lag
from statsmodels.tsa.api import ARIMA, VAR
from support import quick, series

import sk_portmanteau as skp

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


def test_a_fitted_vector_model_gets_no_winsorized_rows():
    y = series(300, ar=np.diag([0.3, 0.3]), innovations=lambda rng, shape: rng.standard_t(3, shape))
    results = VAR(y).fit(1)
    assert quick().fit(results.resid).results_["statistic"].str.endswith("_steady").any()
    assert not quick().fit(results).results_["statistic"].str.endswith("_steady").any()


def test_clustered_errors_get_both_nulls_in_a_large_panel_too():
    """Half of the errors are zero, but their tails are light and their signs balanced."""
    rng = np.random.default_rng(0)
    errors = rng.choice([-1.0, 0.0, 0.0, 1.0], (101, 80)) + 0.01 * rng.standard_normal((101, 80))
    test = quick(n_replicates=39, p_threshold=0.9)  # nothing stops early, or is run again
    panel = test.clone().fit(errors[:, None])
    for position in range(1, 12):
        assert panel.by_series_["pvalue"][position] == test.score(errors[position])


def test_days_keep_their_place_in_the_week_across_a_clock_change():
    days = pd.date_range("2024-02-20", periods=250, tz="Europe/Berlin")
    errors = series(250, ar=np.r_[np.zeros(6), 0.7])
    errors = errors.set_axis(days).drop(days[[30, 100, 150]])
    zoned = skp.ResidualMonitor().fit(errors)
    naive = skp.ResidualMonitor().fit(errors.tz_localize(None))
    np.testing.assert_allclose(zoned.evidence_, naive.evidence_)


def test_the_pooled_and_the_single_series_tests_share_the_level():
    """One series alone is rejected at p = 0.001, which Simes's rule doubles for two tests."""
    windows, steps = np.divmod(np.arange(120), 2)
    rows = pd.DataFrame({"cutoff": 2 * windows, "ds": 2 * windows + steps + 1, "model": 0.0})
    errors = series(120, ar=[0.95])
    members = {"a": errors, "b": errors * (-1.0) ** windows}  # pooled, these two cancel
    table = pd.concat(rows.assign(unique_id=key, y=y) for key, y in members.items())
    validator = skp.BacktestValidator().fit(table)
    assert validator.by_series_["pvalue"].tolist() == [0.001, 0.001]
    assert validator.pvalue_ == 0.002


def test_the_variance_of_a_few_events_is_doubted_by_their_number():
    errors = np.zeros(21)
    errors[[2, 6, 20]] = 1.0
    z = 1 / np.sqrt(2 / 20 * (1 + 30 / 4))  # two events are four changes of value
    stakes = np.array([0.25, 0.5, 1, -0.25, -0.5, -1])
    on_bias = np.exp(stakes * z - stakes**2 * (z**2 + 2) / 6)
    assert skp.ResidualMonitor().fit(errors).evidence_[20] == pytest.approx(
        (on_bias.sum() + 12) / 18
    )
