"""statsforecast needs pandas < 3, so these run in an environment of their own."""

import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox
from support import AIRLINE, log_airline, quick, series

from sk_portmanteau import DiagnosticWarning
from sk_portmanteau.adapters.libraries.statsforecast import adapt_ets

models = pytest.importorskip("statsforecast.models")
wrappers = pytest.importorskip("sktime.forecasting.statsforecast")
pytestmark = pytest.mark.filterwarnings("error:The innovations of")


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


def test_a_seasonal_ets_is_simulated_exactly_and_reported_as_unconverged():
    y = np.exp(log_airline()).to_numpy()
    fitted = models.AutoETS(season_length=12).fit(y)
    model = adapt_ets(fitted, False).model
    np.testing.assert_allclose(model.simulate(model.residuals[None])[0, :, 0], y)
    with pytest.warns(DiagnosticWarning, match="iteration limit"):
        quick().fit(fitted)
