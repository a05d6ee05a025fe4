"""Large panels stop early on clear passes, and test series in stacks."""

import dataclasses
import gc
import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import ARIMA, AutoReg, ETSModel
from support import quick

from sk_portmanteau import PortmanteauTest
from sk_portmanteau._core.results import Failure
from sk_portmanteau._core.workers import Parcel, Workers, collector_paused
from sk_portmanteau.adapters.dispatch import adapt_model
from sk_portmanteau.portmanteau import panel as panel_module
from sk_portmanteau.portmanteau.diagnose import diagnose
from sk_portmanteau.portmanteau.settings import checked_settings
from sk_portmanteau.portmanteau.stacks import diagnose_alike

VALUES = np.random.default_rng(0).standard_normal((110, 60))
VALUES[:3] = lfilter([1], [1, -0.8], VALUES[:3])
VALUES[3, 7] = np.nan
VALUES[4] = 1.0
VALUES[5, 9] = 30
VALUES[6] *= 1e200
INDEX = pd.MultiIndex.from_product([range(110), pd.period_range("2020", periods=60, freq="Q")])
PANEL = pd.Series(VALUES.ravel(), INDEX)
pytestmark = pytest.mark.filterwarnings("ignore::sk_portmanteau.DiagnosticWarning")


def panel_of(values):
    return pd.Series(values.ravel(), pd.MultiIndex.from_product(map(range, values.shape)))


def messy():
    """Return heavy tails, outliers, sparse counts, one-sided spikes and dependence, in turn."""
    rng = np.random.default_rng(1)
    values = rng.standard_t(3, (120, 100))
    values[0::4] = rng.poisson(0.2, (30, 100)) - 0.2
    values[1::8] = lfilter([1], [1, -0.5], values[1::8])
    values[2::16] = rng.standard_normal((8, 100)) + 30 * (rng.random((8, 100)) < 0.14)
    members = panel_of(values)
    return members[members.index.get_level_values(1) >= members.index.get_level_values(0) % 3]


def assert_same_results(first, second, rtol):
    assert first.pvalue == second.pvalue
    pd.testing.assert_frame_equal(pd.DataFrame(first.table), pd.DataFrame(second.table))
    for field in dataclasses.fields(first):
        now, expected = getattr(first, field.name), getattr(second, field.name)
        if isinstance(now, float | np.ndarray):
            np.testing.assert_allclose(now, expected, rtol, atol=1e-12, err_msg=field.name)
        elif field.name != "table":
            assert np.all(now == expected), field.name


@pytest.mark.parametrize(
    ("members", "options"),
    [
        (PANEL, {"n_replicates": 299}),
        (PANEL, {"statistic": "monti", "lags": [2, 7]}),
        (PANEL, {"statistic": "gvtest", "method": "wild_mc", "kernel": "parzen"}),
        (messy(), {"n_replicates": 299}),
    ],
)
def test_stacked_series_get_what_each_gets_alone(members, options, monkeypatch):
    counts = []
    stack = panel_module.diagnose_alike

    def counting(*arguments):
        counts.append(len(diagnoses := stack(*arguments)))
        return diagnoses

    monkeypatch.setattr(panel_module, "diagnose_alike", counting)
    stacked = quick(**options).fit(members)._result
    assert sum(counts) > 90
    monkeypatch.setattr(panel_module, "diagnose_alike", lambda *arguments: {})
    alone = quick(**options).fit(members)._result
    np.testing.assert_array_equal(stacked.pvalues, alone.pvalues)
    for first, second in zip(stacked.tested, alone.tested, strict=True):
        assert_same_results(first, second, 1e-7)


def smoothing(y, **form):
    return ETSModel(pd.Series(y), **form).fit(disp=False, maxiter=30)


FITS = {
    "AR": lambda y: AutoReg(y, 2).fit(),
    "ARIMA": lambda y: ARIMA(y, order=(1, 1, 1)).fit(cov_type="none"),
    "ARMA with a mean": lambda y: ARIMA(y, order=(1, 0, 1)).fit(cov_type="none"),
    "ETS": partial(smoothing, error="mul", trend="add"),
    "seasonal ETS": partial(smoothing, seasonal="add", seasonal_periods=4),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FITS)
def test_stacked_models_get_what_each_gets_alone_and_beside_any_other(name):
    walks = np.random.default_rng(2).standard_normal((6, 61)).cumsum(axis=1)
    values = (50 + walks[:, 1:] - 0.4 * walks[:, :-1]) * np.array([[1], [2], [0.5]] * 2)
    models = {
        i: adapt_model(None, FITS[name](y), None, False, Workers()) for i, y in enumerate(values)
    }
    settings = dataclasses.replace(checked_settings(quick()), large_panel=True)
    together = diagnose_alike(models, settings, Workers())
    assert len({adapted.model.stack_key for adapted in models.values()}) < 4
    for i, adapted in models.items():
        assert_same_results(together[i], diagnose(adapted, settings, Workers()), 1e-5)
        assert_same_results(together[i], diagnose_alike({i: adapted}, settings, Workers())[i], 0)


def test_the_order_of_the_series_changes_nothing():
    members = messy()
    forwards = PortmanteauTest().fit(members)
    backwards = PortmanteauTest().fit(members.sort_index(ascending=[False, True]))
    assert forwards.by_series_.equals(backwards.by_series_[::-1])
    assert forwards.results_.equals(backwards.results_.sort_index(kind="stable"))


def test_a_parcel_arrives_as_a_list_and_leaves_the_collector_as_it_was():
    assert pickle.loads(pickle.dumps(Parcel([1, lambda: 2])))[1]() == 2
    assert gc.isenabled()
    with collector_paused():
        pickle.dumps(Parcel())
        assert not gc.isenabled()


def test_only_clear_passes_stop_and_they_get_besag_and_cliffords_pvalue():
    test = PortmanteauTest("ljung_box")
    pvalues = test.fit(PANEL).by_series_["pvalue"]
    for key in range(7, 50):
        full = test.fit(PANEL[key])
        hits = np.flatnonzero(full.null_distribution_[:, 0] >= full.test_statistic_) + 1
        expected = full.pvalue_
        if (hits <= 40).sum() >= 10:
            expected = 10 / hits[9]
        elif (hits <= 200).sum() >= 16:
            expected = 16 / hits[15]
        assert pvalues[key] == expected


def test_the_workers_change_nothing():
    one = quick().fit(PANEL).by_series_
    assert one.index[~one["passed"]].tolist() == [0, 1, 2, 4]
    pd.testing.assert_frame_equal(quick(backend="threading", n_jobs=3).fit(PANEL).by_series_, one)


def test_a_series_that_fails_in_a_stack_does_not_stop_the_others():
    members = panel_of(np.random.default_rng(0).standard_normal((101, 48)))
    exog = pd.DataFrame(
        {"x": np.random.default_rng(1).standard_normal(len(members))}, members.index
    )
    exog.iloc[100] = np.inf
    table = quick(predictors=["exog"]).fit(members, exog=exog).by_series_
    assert table.index[table["pvalue"].isna()].tolist() == [2]


def test_a_point_that_decides_a_rejection_is_named_in_a_large_panel_too():
    values = np.random.default_rng(0).standard_normal((101, 100))
    values[:, 50:52] += [9, 8]
    results = quick("ljung_box", innovations="permutation").fit(panel_of(values))._result.tested
    decided = [each.decisive_point is not None for each in results if each.significant]
    assert np.mean(decided) > 0.5


def test_series_with_other_seasons_share_no_stack():
    plain = adapt_model(pd.Series(VALUES[10]), None, None, False, Workers())
    models = {sp: dataclasses.replace(plain, sp=sp) for sp in (4, 12)}
    settings = dataclasses.replace(checked_settings(quick()), large_panel=True)
    together = diagnose_alike(models, settings, Workers())
    assert {sp: result.sp for sp, result in together.items()} == {4: 4, 12: 12}


def test_results_come_back_from_a_worker_as_they_left():
    tested = quick().fit(PANEL)._result.series
    sent = [
        *tested[:40],
        Failure("too short"),
        {"a": np.float64(1)},
        {"a": np.float64(2)},
        *tested[40:],
    ]
    sent += [np.ones(2), np.ones(2, int), np.ones(3), {}, {}, None]
    found = pickle.loads(pickle.dumps(Parcel(sent)))
    for own, other in zip(found, sent, strict=True):
        assert type(own) is type(other)
        assert repr(own) == repr(other)


def test_models_that_are_adapted_before_they_are_sent_give_the_same_results(monkeypatch):
    expected = quick().fit(PANEL).by_series_
    for quick_enough in (0, 100):
        monkeypatch.setattr(panel_module, "_QUICK", quick_enough)
        with joblib.parallel_config("threading"):
            pd.testing.assert_frame_equal(quick(n_jobs=2).fit(PANEL).by_series_, expected)
