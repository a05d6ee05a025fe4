"""What users stored with a release must keep opening. Add to these files; never remake them."""

import json
import os
import pickle
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from data.store import NOISE, run_monitor
from sklearn.base import clone
from statsmodels.tsa.ar_model import AutoReg
from support import ROOT, quick, series

import sk_portmanteau as skp
from sk_portmanteau._core.pickles import OLD_NAMES

STORED = ROOT / "tests" / "data"
PICKLES = sorted(STORED.glob("release_*/*.pickle"))
#: Wording and version may change between releases; numbers and verdicts may not.
FREE_FIELDS = {"package_version", "next_step", "accuracy", "mean_fit_time", "mean_pred_time"}
#: These corrections aimed at the median. They now aim at the mean.
LEARNT_ANEW = ("corrected", "backtest_corrected", "backtest_effects")

every_pickle = pytest.mark.parametrize("path", PICKLES, ids=lambda p: f"{p.parent.name}/{p.stem}")


needs_pandas_3 = pytest.mark.skipif(
    int(pd.__version__.split(".")[0]) < 3, reason="an older pandas cannot open pandas 3's objects"
)
#: It imports the other libraries once, and forks for each path that it is sent. So every object is
#: opened by a process that has seen nothing of this package, since an import could hide a fault.
OPEN = """
import json, os, pathlib, pickle, sys, traceback
import matplotlib.figure, numba, scipy.stats, sklearn.base, sktime.forecasting.naive

def report(path):
    assert "sk_portmanteau" not in sys.modules
    stored = pickle.loads(path.read_bytes())
    for method in ("summary", "to_dict", "to_html"):
        if hasattr(stored, method):
            getattr(stored, method)()
    if hasattr(stored, "get_params"):
        assert repr(sklearn.base.clone(stored)) == repr(stored)
    from data.store import behaviour
    record = behaviour(path.stem, stored)
    # A correction of 0.3 is learnt anew on first use, and is in the report from then on.
    now = behaviour(path.stem, stored) if "backtest" in path.stem else record
    assert behaviour(path.stem, pickle.loads(pickle.dumps(stored))) == now
    return record

for line in sys.stdin:
    if os.fork() == 0:
        try:
            print(json.dumps(report(pathlib.Path(line.strip()))), flush=True)
        except BaseException:
            print(json.dumps(traceback.format_exc()), flush=True)
        os._exit(0)
    if os.wait()[1]:
        print(json.dumps("the process died"), flush=True)
"""


@pytest.fixture(scope="module")
def behaviour_in_a_new_process():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", OPEN], cwd=ROOT / "tests", **pipes) as opener:

        def behaviour(path):
            print(path, file=opener.stdin, flush=True)
            record = json.loads(opener.stdout.readline())
            assert isinstance(record, dict), record
            return record

        yield behaviour


def recorded(path):
    return json.loads((path.parent / "behaviour.json").read_text())[path.stem]


def gist(verdict):
    """Return the first word of a verdict, and its p-value and threshold."""
    return re.match(r"\w+", verdict)[0], re.findall(r"= (\S+), threshold (\S+)\)", verdict)


def assert_contains(now, then):
    """Every field of then is in now, with its value; now may have more."""
    if isinstance(then, dict):
        for key in then.keys() - FREE_FIELDS:
            of = gist if key == "verdict" else lambda value: value
            assert_contains(of(now[key]), of(then[key]))
    elif isinstance(then, list):
        for new_item, old_item in zip(now, then, strict=True):
            assert_contains(new_item, old_item)
    else:
        assert now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then)


@needs_pandas_3
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs os.fork")
@every_pickle
def test_a_stored_object_prints_reports_and_forecasts_as_it_did(path, behaviour_in_a_new_process):
    then = recorded(path)
    now = behaviour_in_a_new_process(path)
    # 0.2 took overlapping errors for independent ones.
    if (path.parent.name, path.stem) == ("release_0_2", "portmanteau_ahead"):
        assert now["report"]["bias_standard_errors"] < then["report"].pop("bias_standard_errors")
    if path.parent.name == "release_0_3" and path.stem.startswith(LEARNT_ANEW):
        assert now["forecast"] == pytest.approx(then.pop("forecast"), rel=0.03)
    if "summary" in then:
        assert gist(then.pop("summary").splitlines()[0]) == gist(now["summary"].splitlines()[0])
    assert_contains(now, then)


@pytest.mark.parametrize("name", [name for name in skp.__all__ if name[0].isupper()])
def test_a_public_class_is_saved_under_its_public_name(name):
    assert pickle.dumps(getattr(skp, name), 0).startswith(f"csk_portmanteau\n{name}\n".encode())


@pytest.mark.parametrize("old_name", OLD_NAMES)
def test_every_old_name_leads_somewhere(old_name):
    module, _, name = old_name.rpartition(".")
    assert callable(pickle.loads(f"csk_portmanteau.{module}\n{name}\n.".encode()))


def test_a_test_that_is_saved_today_keeps_its_model_in_a_new_process():
    y = series(ar=[0.5])
    test = quick().fit(AutoReg(y[:100], 1).fit())
    script = "import pickle, sys; t, y = pickle.load(sys.stdin.buffer); print(t.score(y))"
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps((test, y[100:]))
    )
    assert float(printed) == test.score(y[100:])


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


@needs_pandas_3
@pytest.mark.filterwarnings("ignore:The model was not saved")
def test_a_pickled_test_of_version_0_1_can_test_again():
    test = pickle.loads((STORED / "test_0_1.pickle").read_bytes())
    assert_contains(test.to_dict(), json.loads((STORED / "report_1.json").read_text()))
    assert test.score(series()) == quick().score(series())


def test_a_new_report_has_every_field_of_schema_1():
    report = json.loads((STORED / "report_1.json").read_text())
    new = quick().fit(series(40, ar=[0.8])).to_dict()
    assert report.keys() <= new.keys()
    assert_contains(new["results"], report["results"])


@needs_pandas_3
@pytest.mark.filterwarnings("ignore")
def test_a_series_that_was_too_short_in_0_2_is_searched_again_once_it_has_grown():
    search = pickle.loads((STORED / "release_0_2/search_with_a_short_series.pickle").read_bytes())
    search.update_behaviour = "full_refit"
    search.update(pd.concat({"short": 50 + NOISE[30:]}).to_frame("y"))
    assert search.by_series_["score"].notna().all()
