"""GatedSearchCV: sktime's options, combining, mistakes in the set-up, and warnings."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sktime.forecasting.arima import StatsModelsARIMA
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import EnsembleForecaster, TransformedTargetForecaster
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.trend import PolynomialTrendForecaster
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import ExpandingWindowSplitter
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import panel, quick, series

from sk_portmanteau import (
    DiagnosedForecaster,
    GatedSearchCV,
    InadequateModelError,
    InadequateModelWarning,
    NoAdequateModelError,
    PortmanteauTest,
)
from sk_portmanteau.selection.rules import checked_rules

Y = series(200, ar=[0.5, -0.5], mean=20)
CV = ExpandingWindowSplitter([1, 2], initial_window=160, step_length=30)
LIMIT = PortmanteauTest("ljung_box", "asymptotic", lags=15)
SCORE = "mean_test_MeanAbsolutePercentageError"
BACKENDS = [{}, {"backend": "threading", "n_jobs": 2}, {"backend": "loky", "n_jobs": 2}]
pytestmark = pytest.mark.filterwarnings("ignore:Setting an item of incompatible dtype")


def search(lags, cv=CV, test=LIMIT, **options):
    return GatedSearchCV(AutoREG(), cv, {"lags": lags}, test=test, **options)


def plain(lags, cv=CV, **options):
    return ForecastingGridSearchCV(AutoREG(), cv, {"lags": lags}, backend=None, **options)


def test_it_takes_every_parameter_of_sktimes_search():
    theirs = plain([2, 3]).get_params(deep=False)
    assert theirs.keys() <= inspect.signature(GatedSearchCV).parameters.keys()
    assert GatedSearchCV(**theirs, test=LIMIT).fit(Y).passed_


def test_sktimes_other_ways_to_ask_for_workers_are_heard():
    config = {"backend:parallel": "threading", "backend:parallel:params": {"n_jobs": 3}}
    for asking in (search([2], backend_params={"n_jobs": 3}), search([2]).set_config(**config)):
        assert checked_rules(asking).workers.width == 3


@pytest.mark.parametrize("n", [2, -1])
def test_the_best_forecasters_are_sktimes_among_the_survivors(n):
    ours = search([1, 2, 3, 4], return_n_best_forecasters=n).fit(Y)
    theirs = plain([2, 3, 4], return_n_best_forecasters=n).fit(Y)
    assert ours.n_best_forecasters_ == theirs.n_best_forecasters_
    assert ours.n_best_scores_ == pytest.approx(theirs.n_best_scores_)
    assert all(forecaster.is_fitted for _, forecaster in ours.n_best_forecasters_)


@pytest.mark.parametrize(
    "options",
    [
        {"scoring": "MeanSquaredError()"},
        {"scoring": lambda y_true, y_pred: np.abs(y_true - y_pred).max()},
    ],
)
def test_scores_are_sktimes(options):
    ours, theirs = (build([2, 3], **options).fit(Y) for build in (search, plain))
    columns = [name for name in theirs.cv_results_ if "_test_" in name]
    np.testing.assert_allclose(ours.cv_results_[columns], theirs.cv_results_[columns].astype(float))
    assert ours.best_score_ != search([2, 3]).fit(Y).best_score_


@pytest.mark.filterwarnings("ignore")
def test_strategy_says_how_a_candidate_takes_in_the_folds():
    shared = (PolynomialTrendForecaster(), CV, {"degree": [1]})
    y = series(200, mean=5)
    ours = GatedSearchCV(*shared, test=LIMIT, strategy="no-update_params").fit(y)
    theirs = ForecastingGridSearchCV(*shared, strategy="no-update_params", backend=None).fit(y)
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    assert ours.best_score_ != pytest.approx(GatedSearchCV(*shared, test=LIMIT).fit(y).best_score_)


def test_a_probabilistic_metric_scores_quantiles():
    grid = {"window_length": [50, 150]}
    model = NaiveForecaster("mean")
    y = series(200, mean=5)
    ours = GatedSearchCV(model, CV, grid, PinballLoss(), test=LIMIT).fit(y)
    theirs = ForecastingGridSearchCV(model, CV, grid, PinballLoss(), backend=None).fit(y)
    assert ours.best_score_ == pytest.approx(theirs.best_score_)


@pytest.mark.filterwarnings("ignore::sktime.exceptions.FitFailedWarning")
def test_error_score_stands_in_for_a_failed_fold_or_raises():
    cv = ExpandingWindowSplitter([1], initial_window=12, step_length=90)
    dated = Y.set_axis(pd.period_range("1800", periods=200, freq="Y"))  # sktime needs dates here
    expected = plain([2, 10], cv, error_score=9).fit(dated).cv_results_[SCORE].astype(float)
    with pytest.warns(Warning, match="score will be set to 9"):
        np.testing.assert_allclose(
            search([2, 10], cv, quick(), error_score=9).fit(Y).cv_results_[SCORE], expected
        )
    assert search([2, 10], cv, quick(), error_score=-np.inf).fit(Y).best_params_ == {"lags": 2}
    for lags in (10, 500):  # the first fails in a fold, the second on the whole series
        with pytest.raises(ValueError, match=r"lag|data points"):
            search([2, lags], cv, quick(), error_score="raise").fit(Y)


def test_without_refit_it_only_chooses():
    tuned = search([1, 2], refit=False).fit(Y)
    assert tuned.get_fitted_params()["lags"] == 2
    assert tuned.passed_
    assert not tuned.best_forecaster_.is_fitted
    with pytest.raises(RuntimeError, match="refit must be True"):
        tuned.predict([1])


@pytest.mark.filterwarnings("ignore")
def test_update_behaviour():
    y = pd.concat([series(60), series(300, 2, ar=[0.6])], ignore_index=True)

    def updated(behaviour, lags=(0, 1)):
        options = {"select": "simplest", "update_behaviour": behaviour}
        return search(lags, None, quick(p_threshold=0.01), **options).fit(y[:60]).update(y[60:])

    again = updated("full_refit")
    assert again.best_params_ == {"lags": 1}
    pd.testing.assert_series_equal(again.predict([1]), AutoREG(1).fit(y).predict([1]))
    assert updated("inner_only").best_params_ == {"lags": 0}
    with pytest.raises(NoAdequateModelError):
        updated("full_refit", [0])


@pytest.mark.parametrize(("behaviour", "expected"), [("inner_only", True), ("no_update", False)])
def test_no_update_keeps_the_parameters(behaviour, expected, monkeypatch):
    calls = []
    fitted = search([2], update_behaviour=behaviour).fit(Y[:190])
    monkeypatch.setattr(AutoREG, "_update", lambda _, **given: calls.append(given["update_params"]))
    with warnings.catch_warnings(action="ignore"):
        fitted.update(Y[190:])
    assert calls == [expected]


def test_the_report_follows_an_update_that_turns_the_verdict():
    y = pd.concat([series(60), series(200, ar=[0.9])], ignore_index=True).cumsum()
    grid = {"strategy": ["last"]}
    fitted = GatedSearchCV(NaiveForecaster(), None, grid, test=LIMIT, select="simplest").fit(y[:60])
    assert fitted.raise_if_failed() is fitted
    with pytest.warns(InadequateModelWarning):
        fitted.update(y[60:])
    assert fitted.to_dict()["verdict"].startswith("Not passed")
    with pytest.raises(InadequateModelError, match="Not passed"):
        fitted.raise_if_failed()


@pytest.mark.parametrize(("combine", "count"), [(2, 2), (9, 3), (-1, 3)])
def test_combine_is_the_mean_of_the_best_survivors(combine, count):
    combined = search([1, 2, 3, 4], combine=combine).fit(Y)
    best = plain([2, 3, 4], return_n_best_forecasters=count).fit(Y).n_best_forecasters_
    expected = EnsembleForecaster(best).fit(Y).predict([1, 2, 3])
    pd.testing.assert_series_equal(combined.predict([1, 2, 3]), expected)
    assert len(combined.to_dict()["combined"]) == count


def test_combined_intervals_agree_with_the_members_and_the_variance():
    grid = {"window_length": [40, 150]}
    y = series(200, mean=5)
    combined = GatedSearchCV(NaiveForecaster("mean"), CV, grid, test=LIMIT, combine=2).fit(y)
    first, second = (m.predict_interval([1], coverage=0.8) for m in combined.combined_forecasters_)
    interval = combined.predict_interval([1], coverage=0.8)
    pd.testing.assert_frame_equal(interval, (first + second) / 2)
    width = 2 * 1.2815516 * combined.predict_var([1]).iloc[0, 0] ** 0.5
    assert np.ptp(interval.iloc[0]) == pytest.approx(width)


def test_a_fallback_combines_the_best_scores_and_lists_no_survivor():
    options = {"combine": 2, "return_n_best_forecasters": 2, "if_none_pass": "warn"}
    with pytest.warns(InadequateModelWarning, match="Falling back"):
        fallback = search([0, 1], **options).fit(Y)
    expected = (AutoREG(0).fit(Y).predict([1]) + AutoREG(1).fit(Y).predict([1])) / 2
    pd.testing.assert_series_equal(fallback.predict([1]), expected)
    assert fallback.n_best_forecasters_ == []


def test_searches_and_wrappers_follow_passed_not_the_pvalue():
    lenient = quick(tolerance=0.9)
    assert search([1], test=lenient).fit(Y).pvalue_ <= 0.05
    assert DiagnosedForecaster(AutoREG(1), lenient, "raise").fit(Y).raise_if_failed().passed_


def broken_statistic(residuals):
    raise ZeroDivisionError("my statistic") from KeyError("deeper")


# An error restarts loky's workers, which is slow; test_relay.py sends one through them.
@pytest.mark.parametrize("backend", BACKENDS[:2], ids=str)
def test_a_test_that_cannot_run_raises_its_own_error(backend):
    options = {"if_none_pass": "warn", **backend}
    two = panel(a=Y, b=Y)
    for y, by_instance in ((Y, False), (two, False), (two, True)):
        with pytest.raises(ValueError, match="needs a season") as raised:
            search([1, 2], test=quick("seasonal"), tune_by_instance=by_instance, **options).fit(y)
        assert type(raised.value) is ValueError
        with pytest.raises(ZeroDivisionError, match="my statistic") as raised:
            search(
                [1, 2], test=quick(broken_statistic), tune_by_instance=by_instance, **options
            ).fit(y)
        assert isinstance(raised.value.__cause__, KeyError)


@pytest.mark.parametrize("y", [Y, panel(a=Y, b=Y)], ids=["series", "panel"])
def test_a_wrapper_raises_a_mistake_even_when_told_to_ignore_failures(y):
    with pytest.raises(ZeroDivisionError, match="my statistic"):
        DiagnosedForecaster(AutoREG(2), quick(broken_statistic), "ignore").fit(y)


def broken_metric(y_true, y_pred):
    raise ZeroDivisionError("my metric")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"scoring": broken_metric}, ZeroDivisionError, "my metric"),
        ({"scoring": broken_metric, "error_score": 1}, ZeroDivisionError, "my metric"),
        ({"cv": ExpandingWindowSplitter(1, 500)}, ValueError, "cv cannot split"),
        ({"combine": 0}, ValueError, "combine must be"),
        ({"return_n_best_forecasters": 1.5}, ValueError, "return_n_best_forecasters must be"),
        ({"error_score": "skip"}, ValueError, "error_score must be"),
        ({"update_behaviour": "all"}, ValueError, "update_behaviour must be"),
        ({"strategy": "never"}, ValueError, "strategy must be"),
        ({"tune_by_instance": "no"}, ValueError, "tune_by_instance must be"),
        ({"backend": "dask_lazy"}, ValueError, "backend must be"),
    ],
)
def test_other_mistakes_are_not_verdicts(options, error, message):
    with pytest.raises(error, match=message):
        search([2], if_none_pass="warn", **options).fit(Y)


def test_a_grid_may_swap_components_and_is_left_unchanged():
    pipe = TransformedTargetForecaster([("model", NaiveForecaster())])
    grid = {"model": [AutoREG(7)], "model__lags": [1, 2]}
    assert GatedSearchCV(pipe, CV, grid, test=LIMIT).fit(Y).best_params_["model__lags"] == 2
    assert grid["model"][0].lags == 7
    with pytest.raises(ValueError, match="no parameter 'model__lag'"):
        GatedSearchCV(pipe, CV, {"model": [AutoREG()], "model__lag": [2]}).fit(Y)


@pytest.mark.parametrize("backend", BACKENDS, ids=str)
@pytest.mark.parametrize("y", [Y, panel(a=Y, b=Y)], ids=["series", "panel"])
def test_warnings_arrive_once_without_the_losers_numerical_troubles(backend, y):
    def grumbling(residuals):
        lags = len(Y) - len(residuals)
        warnings.warn("an option is going away", FutureWarning, stacklevel=1)
        warnings.warn(f"slow with {lags} lags", ConvergenceWarning, stacklevel=1)
        return abs(np.corrcoef(residuals[2:], residuals[:-2])[0, 1])

    options = {"select": "simplest", "tune_by_instance": True, **backend}
    with warnings.catch_warnings(record=True, action="always") as seen:
        search([1, 2, 3], None, quick(grumbling, n_replicates=39), **options).fit(y)
    texts = [str(w.message) for w in seen if w.category in (FutureWarning, ConvergenceWarning)]
    assert texts == ["an option is going away", "slow with 2 lags"]


def test_a_fallback_with_no_scores_says_so():
    cv = ExpandingWindowSplitter([1], initial_window=2, step_length=150)
    with warnings.catch_warnings(record=True, action="always") as seen:
        assert search([1, 2], cv, if_none_pass="warn").fit(Y).best_params_ == {"lags": 2}
    assert any("ranked by their p-values" in str(w.message) for w in seen)


def test_what_a_fit_warns_of_arrives_too(monkeypatch):
    def fit(self, y, X, fh):
        warnings.warn(f"slow with {self.lags} lags", ConvergenceWarning, stacklevel=1)
        return library_fit(self, y, X, fh)

    library_fit = AutoREG._fit
    monkeypatch.setattr(AutoREG, "_fit", fit)
    with warnings.catch_warnings(record=True, action="always") as seen:
        fitted = search([1, 2, 3]).fit(Y)
    assert [str(w.message) for w in seen] == [f"slow with {fitted.best_params_['lags']} lags"]


def test_the_advice_to_rescale_reaches_the_user_once():
    shocks = np.random.default_rng(3).standard_normal(200)
    y = pd.Series(1000 * (50 + lfilter([1, -0.5], [1], shocks).cumsum()))
    grid = {"order": [(0, 1, 1), (1, 1, 1)]}
    searched = GatedSearchCV(StatsModelsARIMA(), None, grid, test=quick(), select="simplest")
    with pytest.raises(NoAdequateModelError) as raised:
        searched.fit(y)
    assert str(raised.value).count("Rescale") == 1
    assert searched.fit(y / 1000).passed_
