"""A search that judges each candidate on the forecasts of its folds, and one that samples."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import randint
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.base import BaseForecaster
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingRandomizedSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import ExpandingGreedySplitter, ExpandingWindowSplitter
from support import quick, series

import sk_portmanteau as skp
from sk_portmanteau import BacktestValidator, GatedSearchCV

Y = series(200, ar=[0.9], mean=20)
CV = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=110, step_length=3)
GRID = {"weight": [0.0, 0.85, 0.9]}
FITS = []


class Reverting(BaseForecaster):
    """An AR(1) about 20 with a known weight, which counts its fits and may refuse a length."""

    _tags = {"requires-fh-in-fit": False}  # noqa: RUF012

    def __init__(self, weight=0.9, refused=None):
        self.weight = weight
        self.refused = refused
        super().__init__()

    def _fit(self, y, X, fh):
        FITS.append(len(y))
        if len(y) == self.refused:
            raise ValueError("not this length")
        return self._update(y)

    def _update(self, y, X=None, update_params=True):
        self.last_, self.name_ = y.iloc[-1], y.name
        return self

    def _predict(self, fh, X):
        values = 20 + (self.last_ - 20) * self.weight ** fh.to_relative(self.cutoff).to_numpy()
        return pd.Series(values, fh.to_absolute_index(self.cutoff), name=self.name_)


def gate(grid=GRID, cv=CV, **options):
    FITS.clear()
    return GatedSearchCV(Reverting(), cv, grid, **{"test": BacktestValidator(), **options})


def test_each_candidate_gets_the_verdict_of_its_own_backtest_and_only_the_winner_is_refitted():
    search = gate().fit(Y)
    assert len(FITS) == 3 * 30 + 1
    tables = [evaluate(Reverting(w), CV, Y, return_data=True) for w in GRID["weight"]]
    alone = [BacktestValidator().fit(table) for table in tables]
    assert search.cv_results_["pvalue"].tolist() == [each.pvalue_ for each in alone]
    assert search.cv_results_["passed"].tolist() == [False, True, True]
    assert search.cv_results_["reason"][0] == alone[0].by_model_["reason"].item()
    pd.testing.assert_frame_equal(search.test_.by_model_, alone[search.best_index_].by_model_)
    opened = pickle.loads(pickle.dumps(search))
    assert opened.to_dict()["test"]["estimator"] == "BacktestValidator"
    assert "Passed: 2 of 3" in opened.to_html()


def test_lazy_and_combine_choose_the_same():
    eager, lazy = (gate(combine=2, lazy=lazy).fit(Y) for lazy in (False, True))
    assert FITS.count(200) == 2
    assert np.isnan(lazy.cv_results_["pvalue"][0])
    expected = sum(Reverting(weight).fit(Y).predict([1, 2]) for weight in (0.85, 0.9)) / 2
    for search in (eager, lazy):
        pd.testing.assert_series_equal(search.predict([1, 2]), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_winner_that_cannot_be_fitted_to_the_whole_series_gives_way(lazy):
    best = gate().fit(Y).best_params_["weight"]
    grid = [{"weight": [best], "refused": [200]}, {"weight": [1.75 - best]}]
    search = gate(grid, lazy=lazy).fit(Y)
    assert search.best_index_ == 1
    assert search.cv_results_["reason"][0].startswith("the fit failed")


@pytest.mark.filterwarnings("ignore::sktime.exceptions.FitFailedWarning")
@pytest.mark.parametrize("error_score", [np.nan, 0.0])
def test_a_candidate_with_a_failed_fold_does_not_pass(error_score):
    search = gate({"refused": [113, None]}, error_score=error_score).fit(Y)
    assert search.cv_results_["passed"].tolist() == [False, True]


@pytest.mark.parametrize("by_series", [False, True])
def test_a_panel(by_series):
    y = pd.concat({"a": Y, "b": series(200, ar=[0.9], mean=20, seed=3)}).to_frame("y")
    cv = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=140, step_length=3)
    search = gate({"weight": [0.0, 0.9]}, cv, tune_by_instance=by_series).fit(y)
    assert search.passed_
    assert search.cv_results_["passed"].tolist() == [False, True] * (1 + by_series)
    assert search.predict([1]).equals(Reverting().fit(y).predict([1]))


def test_a_series_with_too_few_folds_gets_a_fallback_but_does_not_pass():
    y = pd.concat({"long": Y, "short": Y[:118]}).to_frame("y")
    search = gate({"weight": [0.9]}, tune_by_instance=True, if_none_pass="warn")
    with pytest.warns(skp.InadequateModelWarning, match="needs more folds"):
        search.fit(y)
    assert search.by_series_["passed"].tolist() == [True, False]
    assert search.predict([1]).notna().all(axis=None)


def test_an_update_judges_the_new_folds_too():
    search = gate({"weight": [0.9]}).fit(Y[:170])
    assert search.update(Y[170:]).pvalue_ == gate({"weight": [0.9]}).fit(Y).pvalue_
    drifting = pd.Series(20 + 30 * np.sin(np.arange(150) / 12), range(200, 350))
    with pytest.warns(skp.InadequateModelWarning):
        assert not search.update(drifting).passed_


def test_nothing_passes():
    with pytest.raises(skp.NoAdequateModelError):
        gate({"weight": [0.0]}).fit(Y)
    with pytest.warns(skp.InadequateModelWarning, match="Falling back to weight=0\\.2"):
        search = gate({"weight": [0.0, 0.2]}, if_none_pass="warn").fit(Y)
    assert not search.passed_
    assert not search.test_.passed_


def test_a_test_of_the_fit_counts_beside_it():
    never = skp.PortmanteauTest("ljung_box", "asymptotic", p_threshold=0.9999)
    for forecaster, test in [
        (NaiveForecaster(), [never, BacktestValidator()]),
        (NaiveForecaster() * never, BacktestValidator()),
    ]:
        with pytest.raises(skp.NoAdequateModelError, match="autocorrelation"):
            GatedSearchCV(forecaster, CV, {}, test=test).fit(Y)


def test_a_metric_of_quantiles_still_gives_the_gate_point_forecasts():
    scored, plain = (
        GatedSearchCV(NaiveForecaster(), CV, {}, scoring, test=BacktestValidator()).fit(Y)
        for scoring in (PinballLoss(), None)
    )
    assert scored.pvalue_ == plain.pvalue_
    folds = evaluate(NaiveForecaster(), CV, Y, scoring=PinballLoss())
    assert scored.best_score_ == pytest.approx(folds["test_PinballLoss"].mean())


def test_regressors_are_taken_from_x():
    X = pd.DataFrame({"promotion": np.random.default_rng(0).random(200) < 0.3}).astype(float)
    test = BacktestValidator(quick(predictors=["exog"]), exog="promotion")
    with pytest.raises(skp.NoAdequateModelError, match="regressor"):
        gate({"weight": [0.9]}, test=test).fit(Y + 8 * X["promotion"], X=X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": ExpandingGreedySplitter(3, folds=3)}, r"has 3, and at least \d+ are needed"),
        ({"cv": None, "select": "simplest"}, "needs cv"),
        ({"select": "simplest"}, "numbers of parameters"),
        ({"test": BacktestValidator(cutoff=None)}, "leave cutoff= out"),
        ({"test": BacktestValidator(exog="price")}, "columns of X"),
        ({"test": BacktestValidator(quick(n_replicates=5))}, "replicates"),
        ({"n_iter": 0}, "n_iter"),
        ({"grid": {"weight": randint(0, 2)}}, "set n_iter"),
    ],
)
def test_a_mistake_in_the_set_up_is_raised_before_any_fit(options, message):
    with pytest.raises(ValueError, match=message) as raised:
        gate(**options).fit(Y)
    assert not isinstance(raised.value, skp.NoAdequateModelError)
    assert not FITS


SHORT_CV = ExpandingGreedySplitter(2, folds=1)
LENIENT = skp.PortmanteauTest("ljung_box", "asymptotic", tolerance=0.99)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("grid", [{"lags": randint(1, 9), "trend": ["c", "ct"]}, {"lags": [1, 2]}])
def test_n_iter_draws_what_sktimes_randomized_search_does(grid):
    ours = GatedSearchCV(AutoREG(), SHORT_CV, grid, test=LENIENT, n_iter=3, random_state=5).fit(Y)
    n_iter = len(ours.cv_results_)
    theirs = ForecastingRandomizedSearchCV(AutoREG(), SHORT_CV, grid, n_iter, random_state=5).fit(Y)
    assert ours.cv_results_["params"].tolist() == theirs.cv_results_["params"].tolist()
    assert ours.best_params_ == theirs.best_params_


def test_every_series_gets_the_same_draw():
    search = GatedSearchCV(AutoREG(), SHORT_CV, {"lags": randint(1, 9)}, test=LENIENT, n_iter=3)
    search.set_params(tune_by_instance=True, random_state=None)
    tried = search.fit(pd.concat({"a": Y, "b": Y}).to_frame("y")).cv_results_["params"]
    assert tried["a"].tolist() == tried["b"].tolist()


def test_a_seed_without_n_iter_warns():
    with pytest.warns(skp.DiagnosticWarning, match="no effect without n_iter"):
        GatedSearchCV(AutoREG(1), SHORT_CV, {}, test=LENIENT, random_state=3).fit(Y)


@pytest.mark.parametrize(("fh", "step"), [([1, 2, 3], 1), ([2, 5], 3)])
def test_folds_may_forecast_the_same_time(fh, step):
    cv = ExpandingWindowSplitter(fh, initial_window=130, step_length=step)
    search = gate({"weight": [0.9]}, cv).fit(Y)
    folds = evaluate(Reverting(), cv, Y, return_data=True)
    assert search.pvalue_ == BacktestValidator().fit(folds).pvalue_


@pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")
def test_setting_the_seed_still_seeds_the_test():
    search = GatedSearchCV(AutoREG(1), SHORT_CV, {}, test=quick(tolerance=0.99))
    assert search.set_params(random_state=5).fit(Y).test_.random_state == 5
    assert search.set_random_state(3).fit(Y).passed_
