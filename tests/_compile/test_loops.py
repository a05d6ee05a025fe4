"""The compiled loops' own machinery: gradients, lanes, and running them without compiling."""

import numpy as np
import pytest
from arch import arch_model
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.api import ARIMA, SARIMAX, AutoReg, ETSModel, ExponentialSmoothing
from support import fitted_model, series

from sk_portmanteau._compile import allowance, functions
from sk_portmanteau._compile.loops import PortableLoop

ARMA = series(60, ar=[0.6], ma=[0.3], mean=5)
QUARTERS = 50 + series(48, ma=[-0.5], d=1, drift=0.3) + np.tile([3, -1, -4, 2], 12)
RETURNS = series(200) * np.repeat([1, 3, 1, 2], 50)
SEASON = {"seasonal_periods": 4}


def ets(*form, **options):
    return lambda: ETSModel(QUARTERS, *form, **SEASON, **options).fit(disp=False, maxiter=5)


def garch(**options):
    return lambda: arch_model(RETURNS, **options).fit(disp="off")


WITH_GRADIENTS = {
    "ets additive": ets("add", "add", True, "add"),
    "ets multiplicative": ets("mul", "mul", True, "mul"),
    "ets mixed": ets("add", "mul", False, "add", bounds={"smoothing_trend": (0.001, 0.5)}),
    "ets bounded season": ets(
        "mul", None, False, "add", bounds={"smoothing_seasonal": (0.01, 0.5)}
    ),
    "holt-winters": lambda: ExponentialSmoothing(QUARTERS, "add", True, "mul", **SEASON).fit(),
    "longer than the tape": lambda: ExponentialSmoothing(
        series(2200, ma=[-0.5]) + np.arange(2200) % 7, seasonal="add", seasonal_periods=7
    ).fit(use_brute=False),
    "garch": garch(),
    "long lags": garch(p=3, o=1, q=2),
    "more asymmetric terms": garch(p=1, o=2, q=1, mean="Zero"),
    "har and t": garch(mean="HAR", lags=[1, 4], o=1, dist="t"),
}


@pytest.mark.parametrize("name", WITH_GRADIENTS)
def test_gradients_match_central_differences(name):
    model = fitted_model(WITH_GRADIENTS[name]())
    box = model.box
    observed = model.drive(model.residuals[None])
    bounded = np.isfinite(box.upper)
    point = box.start.copy()
    point[bounded] = 0.8 * point[bounded] + 0.2 * np.clip(0.3, box.lower, box.upper)[bounded]
    nudges = 1e-6 * np.eye(len(point))[:, box.free]
    rows = np.zeros(len(box.free), int)
    above = model.objective(observed, rows, point[:, None] + nudges)
    below = model.objective(observed, rows, point[:, None] - nudges)
    gradient = model.evaluate(observed, rows[:1], point[:, None]).gradients[:, 0]
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("size", [1, 15, 17])
@pytest.mark.parametrize("name", ["ets multiplicative", "har and t"])
def test_a_replicate_ignores_the_others_of_its_batch(name, size):
    model = fitted_model(WITH_GRADIENTS[name]())
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (35, len(model.residuals), 1))
    shocks = signs * model.residuals
    np.testing.assert_allclose(
        model.replicate(shocks[-size:]), model.replicate(shocks)[-size:], 1e-7
    )


@given(st.floats(1e-300, 1e300))
def test_the_logarithm_of_lanes_is_numpys(value):
    assert functions.log(np.array([value]))[0] == pytest.approx(np.log(value), rel=1e-15, abs=1e-18)


def test_the_logarithm_of_lanes_marks_what_it_cannot_take():
    with np.errstate(all="ignore"):
        assert np.isnan(functions.log(np.array([0.0, -1.0, np.inf, np.nan]))).all()


PORTABLE = {
    "seasonal": lambda: ARIMA(QUARTERS, None, (1, 1, 1), (1, 0, 0, 4), "t").fit(),
    "gaps": lambda: ARIMA(ARMA.mask(ARMA.index == 20).cumsum(), order=(1, 1, 1), trend="t").fit(),
    "diffuse": lambda: SARIMAX(ARMA - 5, order=(1, 0, 1), enforce_stationarity=False).fit(disp=0),
}


@pytest.mark.parametrize("seconds", [600, 0.02], ids=["in full", "until time runs out"])
@pytest.mark.parametrize("name", PORTABLE)
def test_kernels_run_in_numpy_give_the_compiled_result_bit_for_bit(name, seconds, monkeypatch):
    model = fitted_model(PORTABLE[name]())
    shocks = np.random.default_rng(0).standard_normal((20, len(model.residuals), 1))
    compiled = model.replicate(shocks)
    interpreted = []
    interpret = PortableLoop._interpret

    def record(kernel, arguments):
        interpreted.append(kernel.function.__name__)
        interpret(kernel, arguments)

    monkeypatch.setattr(PortableLoop, "is_compiled", False)
    monkeypatch.setattr(PortableLoop, "_interpret", record)
    with allowance.postponed_compilation(seconds):
        np.testing.assert_array_equal(model.replicate(shocks), compiled)
    assert interpreted
    assert seconds < 1 or "advance" in interpreted


def test_the_shortfall_is_the_likelihood_that_an_unfinished_fit_left():
    model = ARIMA(ARMA - 5, order=(1, 0, 1), trend="n", concentrate_scale=True)
    finished = model.fit()
    unfinished = model.fit([-0.3, 0.95], method_kwargs={"maxiter": 1})
    left = finished.llf - unfinished.llf
    assert left > 1
    assert fitted_model(unfinished).shortfall() == pytest.approx(left, abs=0.01)
    assert fitted_model(finished).shortfall() < 0.01


@pytest.mark.parametrize("n", [100, 40_000], ids=["side by side", "alone"])
@pytest.mark.parametrize("lags", [0, 1, [2, 3], [1, 2, 8]], ids=str)
def test_an_autoregressions_own_residuals_drive_its_series(lags, n):
    y = series(n, ar=[0.5, 0.2], mean=3)
    model = fitted_model(AutoReg(y, lags).fit())
    np.testing.assert_allclose(model.simulate(model.residuals[None])[0, :, 0], y, atol=1e-10)
