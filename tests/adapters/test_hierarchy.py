"""Every series that a hierarchical pipeline forecasts is tested, totals included."""

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import (
    EnsembleForecaster,
    ForecastingPipeline,
    HierarchyEnsembleForecaster,
    TransformedTargetForecaster,
)
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.reconcile import ReconcilerForecaster
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.hierarchical.aggregate import Aggregator
from sktime.transformations.hierarchical.reconcile import TopdownReconciler
from support import quick

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

N = 22
TIMES = pd.period_range("2000", periods=N, freq="Y")
INDEX = pd.MultiIndex.from_product([["a", "b"], TIMES], names=["store", "year"])
RNG = np.random.default_rng(0)
Y = pd.DataFrame({"y": 50 + RNG.normal(size=(2, N)).cumsum(axis=1).ravel()}, INDEX)
WITH_TOTALS = Aggregator().fit_transform(Y)
AR = AutoREG(1)
NAIVE = NaiveForecaster()


@pytest.mark.filterwarnings("ignore:Found elements in the index")
@pytest.mark.parametrize(
    "forecaster",
    [
        Aggregator() * AR,
        Aggregator(bypass_inverse_transform=False) * AR,
        NAIVE * Aggregator(),
        LogTransformer() * Aggregator() * NAIVE,
        TransformedTargetForecaster([Aggregator(), TopdownReconciler(), NAIVE]),
        ReconcilerForecaster(NAIVE, "ols"),
        ReconcilerForecaster(NAIVE, "ols", return_totals=False),
        HierarchyEnsembleForecaster(NAIVE),
        EnsembleForecaster([("a", Aggregator() * NAIVE), ("b", Aggregator() * NAIVE)]),
    ],
)
def test_the_series_that_are_forecast_are_those_that_are_tested(forecaster):
    model = (forecaster * quick(tolerance=0.999)).fit(Y)
    forecast = set(model.predict([1]).index.get_level_values(0))
    assert set(model.test_.by_series_["pvalue"].dropna().index) == forecast


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("inner", [AR, LogTransformer() * AR, NaiveForecaster("mean", 3)])
def test_an_aggregator_changes_no_series_pvalue(inner):
    test = quick(tolerance=0.999)
    pvalues = (Aggregator() * inner * test).fit(Y).test_.by_series_["pvalue"]
    for y in (Y, WITH_TOTALS):
        expected = (inner * test).fit(y).test_.by_series_["pvalue"]
        assert pvalues[expected.index].tolist() == expected.tolist()


def test_a_total_can_fail_a_model_alone():
    times = pd.period_range("2000", periods=120, freq="D")
    own, shared = 30 * RNG.normal(size=120), RNG.normal(size=120).cumsum()
    y = pd.concat({"a": pd.Series(shared + own, times), "b": pd.Series(shared - own, times)})
    model = Aggregator() * NaiveForecaster("mean") * quick()
    verdicts = model.set_params(on_failure="ignore").fit(y.to_frame("y")).test_.by_series_["passed"]
    assert verdicts.to_dict() == {"a": True, "b": True, "__total": False}


@pytest.mark.filterwarnings("ignore:Found elements in the index")
def test_reconciled_forecasts_are_tested_and_not_those_before():
    pipeline = TransformedTargetForecaster([Aggregator(), TopdownReconciler(), AR])
    errors = quick().fit(Y, model=pipeline.clone().fit(Y)).residuals_
    last = pipeline.clone().fit(Y.drop(TIMES[-1], level=1)).predict([1])
    np.testing.assert_allclose(errors.loc[last.index].squeeze(), (WITH_TOTALS - last).dropna()["y"])


def test_regressors_get_their_totals_too():
    X = pd.DataFrame({"price": RNG.normal(size=2 * N)}, INDEX)
    pipeline = ForecastingPipeline([Aggregator(), Aggregator() * AR]).fit(Y, X=X)
    plain = AR.clone().fit(WITH_TOTALS, X=(summed := Aggregator().fit_transform(X)))
    found = quick().fit(Y, model=pipeline, exog=X).by_series_["pvalue"].sort_index()
    assert found.equals(quick().fit(WITH_TOTALS, model=plain, exog=summed).by_series_["pvalue"])


def test_held_out_points_include_the_totals_unless_series_are_missing():
    def split(y):
        early = y.index.get_level_values(1) < TIMES[12]
        return y[early], y[~early]

    (train, later), (all_train, all_later) = split(Y), split(WITH_TOTALS)
    test = quick().fit(train, model=(Aggregator() * AR).fit(train))
    plain = quick().fit(all_train, model=AR.clone().fit(all_train))
    assert test.score(later) == plain.score(all_later)
    assert test.score(later.loc[["a"]]) == plain.score(later.loc[["a"]])


def test_an_update_needs_no_totals():
    early = Y.index.get_level_values(1) < TIMES[-3]
    model = (Aggregator() * NAIVE * quick()).fit(Y[early]).update(Y[~early])
    assert model.test_.by_series_.equals(model.clone().fit(Y).test_.by_series_)
