"""Every test of a forecaster counts, however it is written, and a grid's keys still work."""

import json
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sktime.forecasting.arima import AutoARIMA
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import (
    EnsembleForecaster,
    MultiplexForecaster,
    TransformedTargetForecaster,
    YfromX,
    make_reduction,
)
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.theta import ThetaForecaster
from sktime.pipeline import make_pipeline
from sktime.split import ExpandingGreedySplitter
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.detrend import Deseasonalizer, Detrender
from sktime.transformations.difference import Differencer
from support import quick, series

import sk_portmanteau as skp
from sk_portmanteau import DiagnosedForecaster, GatedSearchCV

pytestmark = pytest.mark.filterwarnings("ignore::sk_portmanteau.InadequateModelWarning")

Y = series(160, ar=[0.7], mean=20).set_axis(pd.period_range("2000-01", periods=160, freq="M"))
CV = ExpandingGreedySplitter(test_size=2, folds=2)
MEAN = NaiveForecaster("mean")
LOG = LogTransformer()
STRICT = skp.PortmanteauTest("ljung_box", "asymptotic")
LENIENT = skp.PortmanteauTest("ljung_box", "asymptotic", tolerance=0.99)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda a, b: MEAN * a * b,
        lambda a, b: MEAN * (a * b),
        lambda a, b: a * b * MEAN,
        lambda a, b: a * (MEAN * b),
        lambda a, b: make_pipeline(a, LOG, b, MEAN),
        lambda a, b: LOG * (a * LOG) * MEAN * b,
        lambda a, b: LOG * (MEAN * a) * b,
        lambda a, b: DiagnosedForecaster(MEAN, [a, b]),
        lambda a, b: DiagnosedForecaster(MEAN * a, b),
        lambda a, b: MultiplexForecaster([("m", MEAN * a)], "m") * b,
        lambda a, b: GatedSearchCV(MEAN, CV, {}, test=[a, b], if_none_pass="warn"),
        lambda a, b: GatedSearchCV(MEAN * a, CV, {}, test=b, if_none_pass="warn"),
        lambda a, b: GatedSearchCV(MEAN * a * b, CV, {}, if_none_pass="warn"),
        lambda a, b: GatedSearchCV(MEAN, CV, {}, test=a, if_none_pass="warn") * b,
    ],
)
def test_a_model_passes_only_if_every_test_does(spelling):
    assert spelling(LENIENT, LENIENT).fit(Y).passed_
    for tests in [(STRICT, LENIENT), (LENIENT, STRICT)]:
        model = spelling(*tests).fit(Y)
        assert not model.passed_
        assert "1 of 2 tests did not pass" in model.summary()
        assert "tolerance=0.99" in model.summary()
        with pytest.raises(skp.InadequateModelError):
            model.raise_if_failed()


def test_a_test_on_a_member_of_an_ensemble_counts():
    ensemble = EnsembleForecaster([("a", MEAN * STRICT), ("b", AutoREG(1))])
    assert not (ensemble * LENIENT).fit(series(40, ar=[0.9])).passed_


def test_a_series_without_a_model_in_an_inner_search_counts():
    y = pd.concat({"long": Y, "short": Y[:3]}).to_frame("y")
    search = GatedSearchCV(AutoREG(1), CV, {}, test=LENIENT, tune_by_instance=True)
    outer = DiagnosedForecaster(search.set_params(if_none_pass="warn"), LENIENT)
    with warnings.catch_warnings(action="ignore"):
        assert "2 of 3 tests did not pass" in outer.fit(y).summary()


def test_the_outer_wrapper_raises_for_an_inner_test():
    with pytest.raises(skp.InadequateModelError, match="NaiveForecaster: Rejected"):
        DiagnosedForecaster(MEAN * STRICT, LENIENT, "raise").fit(Y)


def test_each_test_is_reported_fitted_and_saved(tmp_path):
    squares = quick(residual_transform="squared")
    model = DiagnosedForecaster(MEAN, [STRICT, squares]).fit(Y[:150]).update(Y[150:])
    alone = [test.clone().fit(Y, model=model.forecaster_).pvalue_ for test in model.test]
    assert [test.pvalue_ for test in model.test_] == alone
    assert model.pvalue_ == min(alone)
    report = json.loads(json.dumps(model.to_dict(), allow_nan=False))
    assert [each["pvalue"] for each in report["tests"]] == alone
    assert "residual_transform=" in model.to_html()
    (path := tmp_path / "model.pickle").write_bytes(pickle.dumps(model))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).summary())"
    opened = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert opened.stdout.strip() == model.summary()


@pytest.mark.parametrize("test", [[], [None], [STRICT, "ljung_box"], skp.BacktestValidator()])
def test_what_is_no_list_of_tests_is_refused(test):
    with pytest.raises((TypeError, ValueError), match=r"test must be|needs folds"):
        DiagnosedForecaster(MEAN, test).fit(Y)


@pytest.mark.parametrize(
    "idle", [STRICT * Differencer(), LOG * STRICT * LOG, LOG * (STRICT * LOG), STRICT * LENIENT]
)
def test_a_product_in_which_a_test_would_be_idle_is_refused(idle):
    with pytest.raises(TypeError, match="has no forecaster to test"):
        idle.fit(Y)
    with pytest.raises((TypeError, ValueError)):
        TransformedTargetForecaster([("first", idle), ("forecaster", MEAN)]).fit(Y)


def test_a_rejection_warns_once_in_two_lines():
    with pytest.warns(skp.InadequateModelWarning) as caught:
        (MEAN * STRICT * LENIENT).fit(Y)
    (text,) = (str(warning.message) for warning in caught)
    first, second = text.splitlines()
    assert first.startswith("NaiveForecaster: Rejected")
    assert second.startswith("What to try")


@pytest.mark.parametrize("by_series", [False, True])
def test_a_fallback_warns_in_two_lines(by_series):
    y = pd.concat(dict.fromkeys("abc", Y), names=["series", "month"]).to_frame("y")
    search = GatedSearchCV(MEAN, CV, {"sp": [1, 2, 3]}, test=STRICT, if_none_pass="warn")
    with pytest.warns(skp.InadequateModelWarning) as caught:
        search.set_params(tune_by_instance=by_series).fit(y)
    assert [len(str(warning.message).splitlines()) for warning in caught] == [2]


def test_evaluate_gives_the_pvalue_of_each_fold():
    folds = evaluate(AutoREG(1) * STRICT, CV, Y, return_model=True)
    expected = [STRICT.score(Y[:n], model=AutoREG(1).fit(Y[:n])) for n in (156, 158)]
    assert [model.pvalue_ for model in folds["fitted_forecaster"]] == expected


PIPELINE = TransformedTargetForecaster([("season", Deseasonalizer()), ("forecaster", MEAN)])
GRIDS = [
    (NaiveForecaster(), {"sp": [1, 12], "strategy": ["last", "mean"]}),
    (AutoREG(), {"lags": [1, 2]}),
    (LOG * AutoREG(), {"AutoREG__lags": [1, 2]}),
    (LOG * AutoREG(), {"lags": [1, 2]}),
    (PIPELINE, {"forecaster__sp": [1, 12], "season__sp": [1, 4]}),
    (PIPELINE, {"forecaster__strategy": ["last", "drift"], "season": [LOG]}),
    (make_reduction(Ridge(), window_length=2), {"estimator__alpha": [1, 1e4]}),
    (MultiplexForecaster([("a", MEAN), ("b", ThetaForecaster())]), {"selected_forecaster": ["b"]}),
]


@pytest.mark.parametrize(("forecaster", "grid"), GRIDS)
@pytest.mark.parametrize("n_tests", [1, 2])
def test_a_grid_works_unchanged_after_a_test_is_appended(forecaster, grid, n_tests):
    plain = ForecastingGridSearchCV(forecaster, CV, grid, error_score="raise").fit(Y)
    tested = make_pipeline(forecaster, *[LENIENT] * n_tests)
    for kind in (ForecastingGridSearchCV, GatedSearchCV):
        search = kind(tested, cv=CV, param_grid=grid, error_score="raise").fit(Y)
        scores = (each.cv_results_.filter(like="mean_test") for each in (search, plain))
        np.testing.assert_allclose(*scores)
        assert search.predict([1]).equals(plain.predict([1]))


def test_keys_keep_the_meaning_that_they_had():
    model = (MEAN * quick()).set_params(lags=7, forecaster__sp=4, test__sp=2, on_failure="raise")
    assert (model.test.lags, model.forecaster.sp, model.test.sp) == (7, 4, 2)
    assert model.on_failure == "raise"
    assert DiagnosedForecaster(MEAN.clone()).set_params(test__lags=3).test.lags == 3
    assert (AutoARIMA() * quick()).set_params(test="adf").forecaster.test == "adf"
    with pytest.raises(ValueError, match="any test of the list"):
        DiagnosedForecaster(MEAN, [STRICT, LENIENT]).set_params(test__lags=3)


def test_replacing_a_whole_pipeline_by_the_name_of_its_step_warns():
    with pytest.warns(skp.DiagnosticWarning, match="forecaster__forecaster"):
        (PIPELINE * STRICT).set_params(forecaster=AutoREG())
    model = (PIPELINE.clone() * STRICT).set_params(forecaster__forecaster=AutoREG())
    assert [type(step) for _, step in model.forecaster.steps] == [Deseasonalizer, AutoREG]


def test_the_tags_follow_a_nested_key():
    either = MultiplexForecaster([("a", MEAN), ("b", YfromX(Ridge()))], "a")
    assert (either * STRICT).set_params(selected_forecaster="b").get_tag("capability:exogenous")


@pytest.mark.parametrize(
    ("forecaster", "grid", "message"),
    [
        (MEAN * STRICT, {"spp": [1]}, "no parameter 'spp'"),
        (MEAN * STRICT, [{"sp": [1]}, {"sp": [2], "test__order": [1]}], "'test__order'"),
        (PIPELINE, {"sp": [1]}, "could mean any of"),
        (PIPELINE, {"season__strategy": ["last"]}, "no parameter 'season__strategy'"),
        (PIPELINE, {"forecaster": [MEAN, AutoREG()], "forecaster__lags": [1]}, "forecaster__lags"),
        (MEAN, {"strategy__sp": [1]}, "no parameter 'strategy__sp'"),
    ],
)
def test_a_wrong_key_is_a_mistake_in_the_set_up(forecaster, grid, message):
    with pytest.raises(ValueError, match=message) as raised:
        GatedSearchCV(forecaster, CV, grid).fit(Y)
    assert not isinstance(raised.value, skp.NoAdequateModelError)


def test_a_new_forecaster_keeps_every_test_and_on_failure_reaches_each():
    model = (AutoREG(1) * STRICT * LENIENT).set_params(forecaster=MEAN, on_failure="ignore")
    with warnings.catch_warnings(action="error", category=skp.InadequateModelWarning):
        assert not model.fit(Y).passed_


def test_a_key_that_replaces_more_than_it_does_alone_warns():
    with pytest.warns(skp.DiagnosticWarning, match="forecaster__Detrender__forecaster"):
        (Detrender(MEAN) * AutoREG() * STRICT).set_params(forecaster=MEAN)
    with warnings.catch_warnings(action="error"):
        (PIPELINE.clone() * STRICT).set_params(forecaster__forecaster=MEAN)
        (MEAN * STRICT).set_params(forecaster=AutoREG())


def test_a_saved_test_times_a_transformer_still_takes_a_forecaster():
    saved = pickle.loads(b"csk_portmanteau._core.composing\nTestThenTransformer\n.")
    assert not (saved(STRICT, LOG) * MEAN).fit(Y).passed_


def test_the_pvalue_is_the_smallest_even_if_another_test_decides():
    y = series(200, ar=[0.8])
    tolerant, strict = quick("ljung_box", "asymptotic", tolerance=0.99), quick()
    model = (NaiveForecaster("mean") * tolerant * strict).set_params(on_failure="ignore").fit(y)
    assert not model.passed_
    assert model.pvalue_ == pytest.approx(tolerant.fit(y).pvalue_, rel=1e-6, abs=0)
