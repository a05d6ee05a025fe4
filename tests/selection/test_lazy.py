"""A lazy search tests from the best score down, and chooses what an eager one does."""

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter
from support import quick, series

from sk_portmanteau import GatedSearchCV, NoAdequateModelError

pytestmark = pytest.mark.filterwarnings("ignore")
Y = 20 + series(150, ar=[0.5, -0.4])
CV = ExpandingWindowSplitter([1, 2], 140, 4)


def both(y=Y, forecaster=None, grid=None, **options):
    grid = grid or {"lags": [0, 1, 2, 3, 4, 500]}
    options = {"test": quick(), **options}
    return [
        GatedSearchCV(forecaster or AutoREG(), CV, grid, lazy=lazy, **options).fit(y)
        for lazy in (False, True)
    ]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"combine": 2}, {"return_n_best_forecasters": -1}])
def test_the_choice_is_the_same_and_no_worse_candidate_is_tested(seed, options):
    eager, lazy = both(20 + series(150, ar=[0.5, -0.4], seed=seed), **options)
    assert (lazy.best_index_, lazy.pvalue_) == (eager.best_index_, eager.pvalue_)
    assert lazy.n_best_scores_ == eager.n_best_scores_
    assert [rank for rank, _ in lazy.n_best_forecasters_] == [
        r for r, _ in eager.n_best_forecasters_
    ]
    pd.testing.assert_series_equal(lazy.predict([1, 2]), eager.predict([1, 2]))
    table = lazy.cv_results_
    scores = table["mean_test_MeanAbsolutePercentageError"]
    assert scores[:5].notna().all()
    if "return_n_best_forecasters" not in options:
        assert table["passed"].sum() == options.get("combine", 1)
        assert table["pvalue"].notna().equals(scores <= scores[table["passed"]].max())


def test_the_summary_does_not_count_untested_candidates_as_failed():
    lazy = both(grid={"lags": [2, 3, 4]})[1]
    assert lazy.summary().startswith("Passed: 1 of 1 tested candidates passed; 2 more scored worse")
    assert lazy.cv_results_["reason"].str.startswith("not tested").sum() == 2
    assert "<img" in lazy.to_html()


def test_equal_scores_are_all_tested_as_the_pvalue_decides():
    eager, lazy = both(grid={"lags": [2, 3, 4, 5]}, scoring=lambda y_true, y_pred: 1.0)
    assert lazy.best_index_ == eager.best_index_ > 0


def test_a_candidate_that_leaves_a_series_untested_does_not_end_the_search():
    ramp = pd.Series(np.arange(150.0))  # the last value leaves constant errors, the mean does not
    y = pd.concat({"walk": 50 + series(150).cumsum(), "ramp": ramp}).to_frame("y")
    options = {"test": quick(tolerance=0.999), "grid": {"strategy": ["last", "mean"]}}
    eager, lazy = both(y, NaiveForecaster(), **options)
    assert lazy.best_params_ == eager.best_params_ == {"strategy": "mean"}


def test_if_none_passes_all_are_tested():
    grid = {"lags": [0, 1, 500]}
    eager, lazy = both(grid=grid, if_none_pass="warn")
    columns = ["pvalue", "passed", "mean_test_MeanAbsolutePercentageError"]
    pd.testing.assert_frame_equal(lazy.cv_results_[columns], eager.cv_results_[columns])
    assert lazy.best_index_ == eager.best_index_
    with pytest.raises(
        NoAdequateModelError, match=r"best candidate, earlier errors predict [\d.]+%"
    ):
        GatedSearchCV(AutoREG(), CV, grid, lazy=True, test=quick()).fit(Y)


def test_a_series_too_short_for_the_folds_still_gets_a_model():
    y = pd.concat({"long": Y, "short": Y[:100]}).to_frame("y")
    eager, lazy = both(y, grid={"lags": [2, 3]}, tune_by_instance=True, if_none_pass="warn")
    assert lazy.by_series_["params"].equals(eager.by_series_["params"])


def test_it_needs_scores():
    with pytest.raises(ValueError, match='needs select="score"'):
        both(select="simplest")
