"""The contracts of sktime and scikit-learn, with no check excluded."""

import pickle

import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator as check_sklearn
from sktime.base import load
from sktime.forecasting.auto_reg import AutoREG
from sktime.utils.estimator_checks import check_estimator
from support import quick, series

import sk_portmanteau as skp

SKTIME = "GatedSearchCV PortmanteauTest DiagnosedForecaster ARFIMA FractionalGaussianNoise"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SKTIME.split())
def test_sktimes_checks(name):
    results = check_estimator(getattr(skp, name), raise_exceptions=False, verbose=False)
    assert {check: found for check, found in results.items() if found != "PASSED"} == {}


def test_scikit_learns_checks():
    results = check_sklearn(skp.HiddenCorrelationRegressor(n_replicates=19))
    assert {found["status"] for found in results} <= {"passed", "skipped"}


@pytest.mark.parametrize(
    "estimator",
    [
        quick(),
        skp.DiagnosedForecaster(AutoREG(1), quick()),
        skp.GatedSearchCV(AutoREG(), None, {"lags": [0, 1]}, test=quick(), select="simplest"),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_they_survive_clone_pickle_and_save(estimator, tmp_path):
    fitted = clone(estimator).fit(series(ar=[0.5]))
    fitted.save(tmp_path / "saved")
    for copy in (pickle.loads(pickle.dumps(fitted)), load(tmp_path / "saved.zip")):
        assert copy.to_dict() == fitted.to_dict()
        assert copy.summary() == fitted.summary()
