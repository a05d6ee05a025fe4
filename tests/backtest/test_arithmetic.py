"""The arithmetic of the comparison and the correction, where a loose bound would miss a slip."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.linear_model import Ridge
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.stats.multitest import multipletests
from support import quick

from sk_portmanteau import BacktestValidator
from sk_portmanteau.backtest import correction
from sk_portmanteau.backtest.containers import corrected
from sk_portmanteau.backtest.correction import huber_ridge
from sk_portmanteau.backtest.folds import Folds
from sk_portmanteau.backtest.panel import Panel
from sk_portmanteau.backtest.past import Past, Zeros
from sk_portmanteau.backtest.read import read_backtest
from sk_portmanteau.backtest.survey import drawn, with_facts
from sk_portmanteau.backtest.table import Columns
from sk_portmanteau.backtest.validator import corrector_of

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


def panel_of(table, *models):
    return with_facts(Panel.of(read_backtest(table, None, Columns(predicted=models or None))))


def test_errors_newer_than_any_that_training_knew_are_not_used():
    past, later = tables(MEMORY, spacing=6, windows=20)  # each cutoff is 2 after its last error
    corrector = corrector_of(BacktestValidator(quick()).fit(past), {})

    def after_swapping(time):
        """Correct as if each series' values at this time and the next had changed places."""
        rows = np.arange(len(past)) + (past["ds"] == time) - (past["ds"] == time + 1)
        swapped = panel_of(past.assign(y=past["y"].to_numpy()[rows]))
        return corrected(replace(corrector, past=swapped), later)["flat"]

    end = past["ds"].max()
    expected = corrected(corrector, later)["flat"]
    np.testing.assert_allclose(after_swapping(end - 1), expected)
    assert not np.allclose(after_swapping(end - 2), expected)


def slowly_corrected(y, f, season):
    """Correct the last window by loops. The arrays are by (series, window, step)."""
    n, windows, h = y.shape
    cells = [(i, w, k) for i in range(n) for w in range(1, windows) for k in range(h)]
    sizes = []
    for i in range(n):
        ranked = sorted(abs(y - f)[i, :-1].ravel())
        sizes.append(np.mean([*ranked[:-1], ranked[-2]]))

    def predictors(i, w, k):
        values = list(y[i, :w].ravel() / sizes[i])
        errors = list(np.clip((y - f)[i, :w].ravel() / sizes[i], -4, 4))
        own, back = f[i, w, k] / sizes[i], w * h + k - season
        row = [1, np.mean(errors), errors[-1], np.mean(errors[-h:])]
        row += [own - values[-1], own - np.mean(values[-season:])]
        row += [errors[back], own - values[back]] if back >= 0 else [0, 0]
        row = np.clip(row, -8, 8)
        return np.r_[row, row * (np.log(k + 1) - np.log(np.arange(1, h + 1)).mean())]

    X = np.array([predictors(*cell) for cell in cells])
    z = np.array([(y - f)[cell] / sizes[cell[0]] for cell in cells])
    window = np.array([w for _, w, _ in cells])
    past = window < windows - 1

    def predicted(learnt, rows):
        ridge = Ridge(10 + 0.01 * learnt.sum(), fit_intercept=False)
        return ridge.fit(X[learnt], z[learnt]).predict(rows)

    left_out = np.zeros(len(z))
    for w in range(1, windows - 1):
        left_out[window == w] = predicted(past & (window != w), X[window == w])
    share = min((0.25, 0.5, 0.75, 1), key=lambda a: ((z - a * left_out)[past] ** 2).sum())
    later = predicted(past, np.clip(X[~past], X[past].min(axis=0), X[past].max(axis=0)))
    gain = 1 - abs(z - share * left_out)[past].sum() / abs(z[past]).sum()
    return f[:, -1] + share * later.reshape(n, h) * np.array(sizes)[:, None], gain


@pytest.mark.parametrize("seed", range(3))
def test_the_correction_is_that_of_a_slow_and_obvious_implementation(seed):
    rng = np.random.default_rng(seed)
    y = lfilter([1], [1, -0.8], rng.standard_normal((30, 32))).reshape(30, 8, 4)
    y[:, 0, 0] = -1  # so that no series has a floor
    units = rng.lognormal(size=(30, 1, 1))
    y, f = y * units, (0.5 * rng.standard_normal(y.shape) - 0.3) * units
    key, window, step = np.indices(y.shape).reshape(3, -1)
    table = pd.DataFrame({"unique_id": key, "ds": 4 * window + step + 1, "cutoff": 4 * window})
    table = table.assign(y=y.ravel(), model=f.ravel())
    validator = BacktestValidator(quick(sp=6), predicted="model").fit(table[window < 7])
    expected, gain = slowly_corrected(y, f, 6)
    np.testing.assert_allclose(validator.correct(table[window == 7])["model"], expected.ravel())
    assert validator.by_model_["gain"].item() == pytest.approx(gain)
    assert sum(each["gain"] for each in validator.to_dict()["contributions"]) == pytest.approx(gain)


@pytest.mark.parametrize("spacing", [1, 4, 6])
@pytest.mark.parametrize("by_factor", [False, True])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_later_forecast_has_the_predictors_that_it_would_have_in_training(
    spacing, by_factor, missing, monkeypatch
):
    """So no predictor in training has seen anything after its cutoff, either."""
    monkeypatch.setattr(Past, "_mean_sizes", lambda _, errors: np.arange(1, 6) / 5)
    table = tables(MEMORY[:5], spacing, 16)[0].assign(flat=lambda t: 50 + np.sin(t.index))
    table = table[(np.random.default_rng(0).random(len(table)) >= missing) | (table["ds"] % 2 == 0)]
    cutoff = 12 * spacing

    def predictors(table, choose):
        past = Past(panel_of(table, "flat").outline, "flat", (3, 7), Zeros())
        known = np.arange(len(table))
        history = past.history(known, np.zeros(len(known)), by_factor=by_factor)
        rows = choose(past)
        return past.predictors(history, rows, past.units(rows, by_factor=by_factor), 0.5)[1]

    own = table[table["cutoff"] == cutoff]
    in_training = predictors(table, lambda past: past.at(np.flatnonzero(table["cutoff"] == cutoff)))
    earlier = table[table["ds"] <= cutoff]
    steps = own["ds"] - own["unique_id"].map(earlier.groupby("unique_id")["ds"].max())
    given = own["unique_id"].to_numpy(), steps.to_numpy(), own["flat"].to_numpy()
    if spacing > 4:  # the backtest must reach the cutoff, where training knew no error
        earlier = table[table["cutoff"] <= cutoff - spacing]
        given = (given[0], (own["ds"] - cutoff).to_numpy(), given[2])

    def following(past):
        rows = past.following(*given)
        if spacing <= 4:
            return rows
        assert (rows.targets.cutoffs - rows.known_until == 2).all()
        targets = rows.targets._replace(cutoffs=rows.targets.cutoffs + 2)
        return rows._replace(targets=targets, known_until=rows.known_until + 2)

    assert in_training.any(axis=0).all()
    np.testing.assert_allclose(predictors(earlier, following), in_training, atol=1e-12)


def test_of_several_forecasts_of_one_time_the_latest_is_the_known_error():
    past = tables(MEMORY[:1], spacing=1)[0]
    past = past.assign(flat=past["y"] - (past["ds"] - past["cutoff"]))  # the error is the step
    known = Past(panel_of(past, "flat").outline, "flat", (), Zeros())
    assert known.plain_history.errors * known.sizes == pytest.approx([1] * 10 + [2, 3, 4])


@pytest.mark.parametrize("n_series", [1, 20])
def test_steps_and_cutoffs_give_one_correction_where_windows_overlap(n_series):
    past, later = tables(MEMORY[:n_series], spacing=2, windows=60)
    past = past.drop(columns="promotion").assign(flat=50 + np.sin(past.index))
    by_step = past.assign(h=past["ds"] - past["cutoff"]).drop(columns="cutoff")
    expected = BacktestValidator(quick()).fit(past).correct(later)["flat"]
    assert (expected != 50).all()
    found = BacktestValidator(quick(), step="h").fit(by_step).correct(later)["flat"]
    np.testing.assert_allclose(found, expected)


def test_a_narrow_knee_gives_the_median_and_a_wide_one_the_mean():
    rng = np.random.default_rng(0)
    values = np.c_[np.ones(3000), rng.standard_normal(3000)]
    errors, ones = values[:, 1] + rng.exponential(size=3000), np.ones(3000)
    median = QuantReg(errors, values).fit().params
    mean = np.linalg.lstsq(values, errors)[0]
    np.testing.assert_allclose(huber_ridge(values, errors, ones, ones / 20, (0, 0)), median, 0.02)
    errors[0] = 1e9
    np.testing.assert_allclose(huber_ridge(values, errors, ones, 10 * ones, (0, 0)), mean, 0.02)


def test_a_sample_estimates_the_volume_and_does_not_follow_the_names(monkeypatch):
    volumes = np.random.default_rng(0).lognormal(size=60)
    past, later = tables(MEMORY * volumes[:, None])
    weights = drawn(panel_of(past, "flat"), "flat", 30 * 40, volumes)
    assert (weights > 0).sum() == 30
    assert weights.sum() == pytest.approx(volumes.sum(), rel=0.15)
    monkeypatch.setattr(correction, "_MOST_ROWS", 30 * 40)
    found = []
    for names in (np.arange(60), np.random.default_rng(1).permutation(60)):
        renamed = [each.assign(unique_id=names[each["unique_id"]]) for each in (past, later)]
        found.append(
            BacktestValidator(quick(), predicted="flat").fit(renamed[0]).correct(renamed[1])
        )
    assert (found[0]["flat"] != 50).all()
    np.testing.assert_allclose(found[0]["flat"], found[1]["flat"])


def test_a_correction_by_a_factor_still_weighs_the_errors_in_their_own_units(monkeypatch):
    """Dividing an error by its forecast must not let the small forecasts decide."""
    spreads = []

    def spying(values, errors, weights, *others):
        spreads.append(weights.max() / weights[weights > 0].min())
        return huber_ridge(values, errors, weights, *others)

    monkeypatch.setattr(correction, "huber_ridge", spying)
    past, later = (
        table.assign(flat=np.where(table["ds"] % 2, 20.0, 80.0)) for table in tables(MEMORY)
    )
    past["y"] = past["flat"] * (1.2 + (past["y"] - 50) / 100)
    BacktestValidator(quick(), predicted="flat").fit(past).correct(later)
    assert max(spreads) == pytest.approx((80 / 20) ** 2, rel=0.2)


def test_every_series_ends_in_the_last_fold_however_few_windows_it_has():
    past = tables(MEMORY)[0]
    backtest = panel_of(past[(past["unique_id"] < 30) | (past["cutoff"] < 20)], "flat").outline
    folds = Folds.of(backtest)
    assert set(backtest.by_series(folds.numbers.astype(float), "max")) == {folds.n_folds - 1}
