"""The arithmetic of the comparison and the correction, where a loose bound would miss a slip."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.stats.multitest import multipletests
from support import quick

from sk_portmanteau import BacktestValidator
from sk_portmanteau.backtest.features import History
from sk_portmanteau.backtest.read import read_backtest
from sk_portmanteau.backtest.table import Columns
from sk_portmanteau.backtest.validator import corrector_of
from sk_portmanteau.backtest.windows import windows_of

RNG = np.random.default_rng(0)
MEMORY = lfilter([1], [1, -0.9], RNG.standard_normal((60, 200)))
PROMOTION = RNG.random((60, 200)) < 0.3


def tables(y, spacing=4, windows=10):
    """Return a backtest of a flat forecast, and the forecasts that follow it."""
    cutoffs = np.append(spacing * np.arange(windows), spacing * (windows - 1) + 4)
    key, window, step = np.indices((len(y), windows + 1, 4)).reshape(3, -1)
    time = cutoffs[window] + step + 1
    table = pd.DataFrame({"unique_id": key, "ds": time, "cutoff": cutoffs[window], "flat": 50.0})
    table = table.assign(y=50 + y[key, time], promotion=PROMOTION[key, time])
    return table[window < windows], table[window == windows].drop(columns=["y", "cutoff"])


def test_the_comparison_is_holms_with_the_best_model_counted():
    past = tables(MEMORY[:1], windows=40)[0][["ds", "cutoff", "y"]]
    noise = np.random.default_rng(1).standard_normal((3, len(past)))
    past = past.assign(**{f"m{i}": past["y"] + s * noise[i] for i, s in enumerate([1, 1.3, 1.2])})

    def pvalues(*models):
        return (
            BacktestValidator(quick(), predicted=list(models)).fit(past).by_model_["pvalue_vs_best"]
        )

    one_sided = [pvalues("m0", other)[other] / 2 for other in ("m1", "m2")]
    expected = multipletests([*one_sided, 1], method="holm")[1][:2]
    assert expected.max() < 1
    np.testing.assert_allclose(pvalues("m0", "m1", "m2")[1:], expected)


def test_regressors_stay_with_their_rows_and_leave_the_history():
    past, later = tables(MEMORY + 20 * PROMOTION)
    validator = BacktestValidator(quick(), exog="promotion").fit(past)
    assert "the regressors and earlier errors" in validator.summary()
    corrected = validator.correct(later)["flat"]
    shuffled = later.sample(frac=1, random_state=0)
    np.testing.assert_allclose(validator.correct(shuffled)["flat"], corrected[shuffled.index])
    # A promotion on the last day is no error that persists.
    first = later[later["ds"] == 41]
    ideal = 50 + 0.9 * MEMORY[:, 40] + 20 * first["promotion"]
    excess = (corrected[first.index] - ideal).groupby(PROMOTION[:, 40]).mean()
    assert abs(excess[True] - excess[False]) < 1


def test_errors_newer_than_any_that_training_knew_are_not_used():
    past, later = tables(MEMORY, spacing=6, windows=20)  # each cutoff is 2 after its last error
    corrector = corrector_of(BacktestValidator(quick()).fit(past))

    def after_swapping(time):
        """Correct as if each series' values at this time and the next had changed places."""
        rows = np.arange(len(past)) + (past["ds"] == time) - (past["ds"] == time + 1)
        swapped = read_backtest(past.assign(y=past["y"].to_numpy()[rows]), None, Columns())
        return replace(corrector, past=swapped).correct(later, [])["flat"]

    end = past["ds"].max()
    expected = corrector.correct(later, [])["flat"]
    np.testing.assert_allclose(after_swapping(end - 1), expected)
    assert not np.allclose(after_swapping(end - 2), expected)


def test_a_step_takes_the_coefficients_of_the_band_that_it_starts():
    coefficients = np.array([10.0, 20, 30]).reshape(1, 3, 1)
    regression = Regression(np.array([1, 2, 4]), coefficients, np.zeros(1), np.ones(1))
    assert regression.predict(np.ones((1, 5)), np.arange(1, 6)).tolist() == [10, 20, 20, 30, 30]


def test_of_several_forecasts_of_one_time_the_latest_is_the_known_error():
    past = tables(MEMORY[:1], spacing=1)[0]
    past = past.assign(flat=past["y"] - (past["ds"] - past["cutoff"]))  # the error is the step
    backtest = read_backtest(past, None, Columns())
    history = History.of(windows_of(backtest, "flat")[0], backtest.actual, ())
    assert (history.errors * history.sizes)[0] == pytest.approx([1] * 10 + [2, 3, 4])
