import numpy as np
import pytest
from scipy.stats import levy_stable
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.vector_ar.var_model import ma_rep

from sk_portmanteau import simulation as sim

AR = np.array([[[0.5, 0.1], [0.4, 0.5]], [[0.0, 0.0], [0.25, 0.0]]])


def test_impulse_responses_match_statsmodels():
    expected = ArmaProcess([1, -0.5, 0.2], [1, 0.4]).impulse_response(9)
    np.testing.assert_allclose(sim.impulse_response([0.5, -0.2], [0.4], 8), expected)
    np.testing.assert_allclose(sim.impulse_response(AR, steps=8), ma_rep(AR, 8))


def test_one_shock_traces_the_impulse_response():
    shocks, ma = np.zeros((9, 2)), [[0.3, -0.2], [0.0, 0.6]]
    shocks[0, 1] = 1
    actual = sim.simulate_varima(9, AR, ma, innovations=shocks)
    np.testing.assert_allclose(actual, sim.impulse_response(AR, ma, 8)[:, :, 1])


def test_mean_drift_trend_and_covariance():
    cov = [[1.0, 0.5], [0.5, 2.0]]
    y = sim.simulate_varima(
        20_000, d=[0, 1], mean=[3, 0], drift=[0, 2], trend=[1, 0], cov=cov, random_state=0
    )
    stationary = np.column_stack([y[1:, 0] - np.arange(2, 20_001), np.diff(y[:, 1])])
    np.testing.assert_allclose(stationary.mean(axis=0), [3, 2], atol=0.04)
    np.testing.assert_allclose(np.cov(stationary.T), cov, atol=0.06)


@pytest.mark.parametrize("seed", range(8))
def test_root_checks_match_statsmodels(seed):
    ar, ma = np.random.default_rng(seed).uniform(-0.9, 0.9, (2, 3))
    process = ArmaProcess.from_coeffs(ar, ma)
    assert (sim.is_stationary(ar), sim.is_invertible(ma)) == (
        process.isstationary,
        process.isinvertible,
    )


def test_fit_stable_recovers_each_columns_law():
    values = levy_stable.rvs([1.3, 1.7], 0, [5, 0], [2, 1], (40_000, 2), random_state=0)
    actual = sim.fit_stable(values)
    np.testing.assert_allclose(actual, [[1.3, 1.7], [0, 0], [2, 1], [5, 0]], atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ar": [1.0]}, "stationary"),
        ({"ar": AR, "ma": [0.5]}, "number of variables"),
        ({"innovations": [1.0, 2.0]}, "at least 10"),
        ({"cov": [[1, 2], [2, 1]]}, "positive definite"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        sim.simulate_varima(10, **options)


def test_the_first_point_already_has_the_stationary_variance():
    first = [sim.simulate_varima(1, ar=[0.95], random_state=seed)[0] for seed in range(300)]
    assert np.var(first) == pytest.approx(1 / (1 - 0.95**2), rel=0.25)


@pytest.mark.parametrize("alpha", [0.4, 0.8, 1.05, 1.5, 1.9, 2.0])
@pytest.mark.parametrize("beta", [-1.0, -0.4, 0.0, 0.7])
def test_fit_stable_gives_the_estimates_that_scipy_starts_from(alpha, beta):
    values = levy_stable.rvs(alpha, beta, 3, 2, 500, random_state=0)
    law = type(levy_stable)(name="stable")
    law.parameterization = "S0"
    alpha, beta, location, scale = law._fitstart(values)
    expected = [alpha, beta if alpha < 2 else 0, scale, location]
    np.testing.assert_allclose(sim.fit_stable(values), expected, atol=1e-9)
