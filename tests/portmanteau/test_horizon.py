"""Errors several steps ahead, one for each origin."""

import numpy as np
import pytest
from scipy.stats import false_discovery_control
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import AutoReg
from support import panel, quick, series

from sk_portmanteau import PortmanteauTest

SOUND = series(300, ma=[0.9, 0.81, 0.729])  # optimal forecasts of an AR(0.9), four steps ahead
TRUTH = series(304, ar=[0.9])
WRONG = (TRUTH - 0.6**4 * TRUTH.shift(4)).dropna()


def test_the_strands_are_joined_by_simes():
    strands = [acorr_ljungbox(SOUND[i::4], [2])["lb_pvalue"].iloc[0] for i in range(4)]
    test = PortmanteauTest("ljung_box", "asymptotic", lags=8, horizon=4).fit(SOUND)
    assert test.results_["pvalue"].tolist() == pytest.approx(strands)
    assert test.results_["lag"].tolist() == [8] * 4
    assert test.pvalue_ == pytest.approx(false_discovery_control(strands).min())


def test_sound_forecasts_pass_and_wrong_ones_are_blamed_from_the_horizon_on():
    assert quick(horizon=4).fit(SOUND).passed_
    test = quick(horizon=4).fit(WRONG)
    assert not test.passed_
    assert test.to_dict()["blamed_lags"][0] == 4
    assert test.removable_share_ == pytest.approx(WRONG.autocorr(4) ** 2, abs=0.08)
    assert "<img" in test.to_html()
    assert quick(horizon=4, tolerance=0.8).fit(WRONG).passed_
    assert not quick(horizon=4, bias=True).fit(SOUND + 3).passed_


def test_a_season_that_the_strands_miss_gets_strands_of_its_own():
    errors = series(400, ar=[0] * 6 + [0.7])
    assert quick(horizon=4, sp=7).fit(errors).to_dict()["blamed_lags"][0] == 7


def test_a_giant_error_is_named_at_a_horizon_too():
    with pytest.warns(UserWarning, match="The residual at 99 "):
        quick(horizon=4).fit(SOUND.mask(SOUND.index == 99, 1e4))


def test_a_panel_takes_the_horizon():
    table = PortmanteauTest(horizon=4).fit(panel(a=SOUND, b=WRONG)).by_series_
    assert table["passed"].tolist() == [True, False]


def test_errors_that_look_further_ahead_get_a_hint():
    assert "about 4 steps ahead" in quick().fit(SOUND).to_dict()["next_step"]
    assert "horizon=" not in quick().fit(series(300, ar=[0.6])).summary()
    assert "horizon=" not in quick().fit(AutoReg(SOUND, 0).fit()).summary()


@pytest.mark.parametrize(
    ("errors", "options", "message"),
    [
        (AutoReg(SOUND, 1).fit(), {}, "a model's residuals are one step ahead"),
        (SOUND, {"lags": 3}, "correlate at lags below 4"),
        (SOUND[:27], {}, "needs at least 28 errors; got 27"),
        (np.ones(100), {}, "constant"),
    ],
)
def test_what_cannot_be_tested_at_a_horizon(errors, options, message):
    with pytest.raises(ValueError, match=message):
        quick(horizon=4, **options).fit(errors)
