"""What users stored with a release must keep opening. Add to these files; never remake them."""

import json
import pickle
import shutil

import pandas as pd
import pytest
from data.store import behaviour, run_monitor
from sklearn.base import clone
from support import ROOT, quick, series

import sk_portmanteau as skp

STORED = ROOT / "tests" / "data"
PICKLES = sorted(STORED.glob("release_*/*.pickle"))
#: Wording and version may change between releases; numbers and verdicts may not.
FREE_FIELDS = {"package_version", "next_step", "mean_fit_time", "mean_pred_time"}

every_pickle = pytest.mark.parametrize("path", PICKLES, ids=lambda p: f"{p.parent.name}/{p.stem}")


def loaded(path):
    if int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("stored with pandas 3, whose objects an older pandas cannot open")
    return pickle.loads(path.read_bytes())


def recorded(path):
    return json.loads((path.parent / "behaviour.json").read_text())[path.stem]


def assert_contains(now, then):
    """Every field of then is in now, with its value; now may have more."""
    if isinstance(then, dict):
        for key in then.keys() - FREE_FIELDS:
            assert_contains(now[key], then[key])
    elif isinstance(then, list):
        for new_item, old_item in zip(now, then, strict=True):
            assert_contains(new_item, old_item)
    else:
        assert now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then)


@every_pickle
def test_a_stored_object_prints_reports_and_forecasts_as_it_did(path):
    then = recorded(path)
    now = behaviour(path.stem, loaded(path))
    if "summary" in then:
        assert then.pop("summary").splitlines()[0] in now["summary"]
    assert_contains(now, then)


@every_pickle
def test_a_stored_estimator_clones_and_draws(path):
    stored = loaded(path)
    if hasattr(stored, "get_params"):
        assert repr(clone(stored)) == repr(stored)
    if hasattr(stored, "to_html"):
        assert "<img" in stored.to_html()
    assert type(pickle.loads(pickle.dumps(stored))) is type(stored)


@pytest.mark.parametrize(
    "estimator",
    [
        skp.PortmanteauTest(),
        skp.CrossCorrelationTest(),
        skp.PoincareTest(),
        skp.HiddenCorrelationRegressor(),
        skp.BacktestValidator(),
        skp.ResidualMonitor(),
        skp.ARFIMA(),
        skp.FractionalGaussianNoise(),
        skp.DiagnosedForecaster(skp.ARFIMA()),
        skp.GatedSearchCV(skp.ARFIMA()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_parameter_that_did_not_exist_yet_gets_its_default(estimator):
    older = clone(estimator)
    for name in estimator.get_params(deep=False).keys() - {"forecaster"}:
        delattr(older, name)
    assert pickle.loads(pickle.dumps(older)).get_params() == estimator.get_params()


@pytest.mark.parametrize("path", sorted(STORED.glob("release_*/monitor_state.json")), ids=str)
def test_a_stored_monitor_state_goes_on_where_it_stopped(path, tmp_path):
    state = shutil.copy(path, tmp_path)
    assert_contains(run_monitor(state, slice(40, 72)), recorded(path))


def test_a_pickled_test_of_version_0_1_can_test_again():
    test = loaded(STORED / "test_0_1.pickle")
    assert_contains(test.to_dict(), json.loads((STORED / "report_1.json").read_text()))
    assert test.score(series()) == quick().score(series())


def test_a_new_report_has_every_field_of_schema_1():
    report = json.loads((STORED / "report_1.json").read_text())
    new = quick().fit(series(40, ar=[0.8])).to_dict()
    assert report.keys() <= new.keys()
    assert_contains(new["results"], report["results"])
