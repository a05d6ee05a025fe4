"""statsforecast needs pandas < 3, so these run in an environment of their own."""

import numpy as np
import pandas as pd
import pytest
from adapters.helpers import limiting_test, notes_of, residuals_of
from statsmodels.stats.diagnostic import acorr_ljungbox
from support import AIRLINE, log_airline, quick, series

from sk_portmanteau.adapters.libraries.statsforecast import adapt_ets

models = pytest.importorskip("statsforecast.models")
wrappers = pytest.importorskip("sktime.forecasting.statsforecast")
pytestmark = [pytest.mark.peers, pytest.mark.filterwarnings("error:The innovations of")]


def test_the_airline_model_drops_its_near_zero_start_up():
    model = models.ARIMA(AIRLINE["order"], 12, (0, 1, 1)).fit(log_airline().to_numpy())
    test = quick("ljung_box", "asymptotic", lags=24).fit(model)
    assert len(test.residuals_) == 131
    # statsforecast's estimates stop short of statsmodels', so the published 23.914 is not met.
    wanted = acorr_ljungbox(model.model_["residuals"][13:], [24])["lb_stat"].iloc[0]
    assert test.test_statistic_ == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("name", "options", "y"),
    [
        ("StatsForecastAutoARIMA", {}, series(ar=[0.6], mean=3)),
        ("StatsForecastAutoARIMA", {"d": 1}, series(ar=[0.6], d=1, drift=1)),
        ("StatsForecastAutoETS", {"model": "ANN"}, series(ma=[-0.5], d=1)),
    ],
)
def test_sktimes_wrappers_have_the_librarys_null(name, options, y):
    forecaster = getattr(wrappers, name)(**options).fit(y)
    ours, theirs = (
        quick("gvtest", lags=12, n_replicates=39, refit=refit).fit(y, model=forecaster)
        for refit in ("auto", "library")
    )
    assert "compiled" in ours.summary()
    assert ours.residuals_.index[-1] == y.index[-1]
    assert ours.null_distribution_.mean() == pytest.approx(
        theirs.null_distribution_.mean(), rel=0.2
    )


def test_a_seasonal_ets_is_simulated_exactly():
    y = np.exp(log_airline()).to_numpy()
    model = adapt_ets(models.AutoETS(season_length=12).fit(y), library=False).model
    np.testing.assert_allclose(model.simulate(model.residuals[None])[0, :, 0], y)


def test_a_rejection_of_an_unconverged_ets_blames_the_fit():
    y = np.exp(log_airline()).to_numpy()
    test = quick().fit(models.AutoETS(season_length=12, model="MAM", damped=False).fit(y))
    assert not test.passed_
    assert "did not converge" in test.summary()
    assert "sktime's AutoETS" in " ".join(test.summary().split())
    converged = models.AutoETS(model="ANN").fit(series(ar=[0.3, 0.5]).to_numpy())
    assert "converge" not in quick().fit(converged).summary()


@pytest.mark.parametrize(
    "model",
    [
        models.ARIMA((1, 1, 0), include_drift=True),
        models.AutoRegressive([1, 3]),
        models.AutoETS(model="AAN", damped=True, phi=0.9),
        models.Holt(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_residuals_are_the_errors_of_walking_forward(model):
    y = series(60, ar=[0.5], mean=20).to_numpy()
    test = limiting_test(y, model.fit(y))
    for t in (40, 59):
        error = y[t] - model.forward(y[:t], 1)["mean"][0]
        assert test.residuals_[t] == pytest.approx(error, abs=1e-4)
    assert test.model_df_ == {"ARIMA": 1}.get(type(model).__name__, 2)
    with pytest.raises(ValueError, match="not the series"):
        limiting_test(y[::-1], model)


def test_bare_values_get_their_dates_back_from_y():
    y = log_airline()
    assert residuals_of(y, models.AutoETS(model="ANN").fit(y.to_numpy())).index.equals(y.index)


def test_other_models_are_rolled():
    y = series(30, mean=20).to_numpy()
    model = models.WindowAverage(3).fit(y)
    test = limiting_test(y, model)
    assert "cannot read the residuals of WindowAverage" in notes_of(test)
    assert test.residuals_[29] == pytest.approx(y[29] - y[26:29].mean())
    with pytest.raises(ValueError, match=r"call fit\(y, model="):
        limiting_test(model)


def test_held_out_errors_are_those_of_the_fitted_coefficient():
    y = series(130, ar=[0.6])
    model = models.ARIMA((1, 0, 0), include_mean=False).fit(y[:100].to_numpy())
    errors = (y - model.model_["coef"]["ar1"] * y.shift())[100:]
    test = quick("ljung_box", "asymptotic")
    assert test.clone().fit(model).score(y[100:]) == pytest.approx(test.score(errors))


@pytest.mark.peers
def test_data_that_cross_validation_replaced_are_named_as_the_cause():
    from statsforecast import StatsForecast
    from statsforecast.models import AutoRegressive

    table = pd.DataFrame({"unique_id": "a", "ds": range(100), "y": series(100)})
    sf = StatsForecast([AutoRegressive(1)], freq=1).fit(table[:80])
    sf.cross_validation(df=table, h=5, n_windows=1)
    with pytest.raises(ValueError, match=r"cross_validation replace.*sf\.fit again"):
        quick().fit(table[:80], model=sf)
    assert quick().fit(table[:80], model=sf.fit(table[:80])).passed_
