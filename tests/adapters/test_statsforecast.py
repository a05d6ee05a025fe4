"""statsforecast needs pandas < 3, so these run in an environment of their own."""

import numpy as np
import pytest
from support import AIRLINE, log_airline, quick, series

models = pytest.importorskip("statsforecast.models")
wrappers = pytest.importorskip("sktime.forecasting.statsforecast")
pytestmark = pytest.mark.filterwarnings("error:The innovations of")


def test_the_airline_model_drops_its_near_zero_start_up():
    model = models.ARIMA(AIRLINE["order"], 12, (0, 1, 1)).fit(log_airline().to_numpy())
    test = quick("ljung_box", "asymptotic", lags=24).fit(model)
    assert len(test.residuals_) == 131
    assert test.test_statistic_ == pytest.approx(23.914, abs=0.05)


@pytest.mark.parametrize(
    ("name", "options", "y"),
    [
        ("StatsForecastAutoARIMA", {}, series(ar=[0.6], mean=3)),
        ("StatsForecastAutoARIMA", {}, series(ar=[0.6], d=1, drift=1)),
        ("StatsForecastAutoETS", {"model": "ANN"}, series(ma=[-0.5], d=1)),
        ("StatsForecastAutoETS", {"season_length": 12}, np.exp(log_airline())),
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
