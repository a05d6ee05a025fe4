"""The contracts of sktime and scikit-learn."""

import copy
import pickle

import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator as check_sklearn
from sktime.base import load
from sktime.forecasting.auto_reg import AutoREG
from sktime.utils._testing.scenarios_param_est import ParamFitterTestScenario
from sktime.utils.estimator_checks import check_estimator
from support import quick, series

import sk_portmanteau as skp

SKTIME = (
    "GatedSearchCV PortmanteauTest DiagnosedForecaster CorrectedForecaster ARFIMA "
    "FractionalGaussianNoise"
)
PAIRWISE = [skp.CrossCorrelationTest, skp.PoincareTest]
#: The checks that cannot apply to an estimator of two inputs, with the reason. Those of array
#: outputs (idempotence, persistence, multiprocessing) are generated for no parameter estimator.
#: The last three tests of this file stand in for both kinds.
NOT_FOR_TWO_INPUTS = {"test_update": "it takes no scenario, and calls fit(X) with one series"}


class TwoSeries(ParamFitterTestScenario):
    """sktime also hands a pairwise estimator its one-input scenarios; this replaces them."""

    _tags = {"X_univariate": True, "pairwise": True, "is_enabled": True}  # noqa: RUF012
    default_method_sequence = ["fit", "get_fitted_params"]  # noqa: RUF012

    @property
    def args(self):
        return {"fit": {"X": series(40), "y": series(40, seed=1)}}


def failures(results):
    return {check: result for check, result in results.items() if result != "PASSED"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SKTIME.split())
def test_sktimes_checks(name):
    assert failures(check_estimator(getattr(skp, name), verbose=False)) == {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", PAIRWISE)
def test_sktimes_checks_with_two_inputs(kind, monkeypatch):
    scenarios = "sktime.tests.test_all_estimators.retrieve_scenarios"
    monkeypatch.setattr(scenarios, lambda estimator: [TwoSeries()])
    results = check_estimator(kind, verbose=False, tests_to_exclude=list(NOT_FOR_TWO_INPUTS))
    assert f"test_fit_updates_state[{kind.__name__}-0-TwoSeries]" in results
    assert failures(results) == {}


def test_scikit_learns_checks():
    results = check_sklearn(skp.HiddenCorrelationRegressor(n_replicates=19))
    assert {result["status"] for result in results} <= {"passed", "skipped"}


@pytest.mark.parametrize(
    "estimator",
    [
        quick(),
        skp.DiagnosedForecaster(AutoREG(1), quick()),
        skp.GatedSearchCV(AutoREG(), None, {"lags": [0, 1]}, test=quick(), select="simplest"),
        *(kind(n_replicates=19) for kind in PAIRWISE),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_they_survive_clone_copy_pickle_and_save(estimator, tmp_path):
    inputs = [series(ar=[0.5])]
    if type(estimator) in PAIRWISE:
        inputs.append(series(seed=1))
    fitted = clone(estimator).fit(*inputs)
    fitted.save(tmp_path / "saved")
    pickled = pickle.loads(pickle.dumps(fitted))
    for restored in (copy.deepcopy(fitted), pickled, load(tmp_path / "saved.zip")):
        assert restored.to_dict() == fitted.to_dict()
        assert restored.summary() == fitted.summary()


@pytest.mark.parametrize("kind", PAIRWISE)
def test_an_update_with_two_inputs_gives_the_fit_to_all_points(kind):
    X, y = series(100), series(100, seed=1)
    updated = kind(n_replicates=19).fit(X[:80], y[:80]).update(X[80:], y[80:])
    assert updated.results_.equals(kind(n_replicates=19).fit(X, y).results_)


@pytest.mark.parametrize("kind", PAIRWISE)
def test_fitting_two_inputs_again_on_two_workers_changes_nothing(kind):
    X, y = series(400), series(400, seed=1)
    test = kind().fit(X, y)
    first = test.results_
    assert test.set_params(n_jobs=2).fit(X, y).results_.equals(first)
