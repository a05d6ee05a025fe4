"""Large panels stop early on clear passes, and test series in stacks."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import quick

from sk_portmanteau import PortmanteauTest
from sk_portmanteau.portmanteau import panel as panel_module

VALUES = np.random.default_rng(0).standard_normal((110, 60))
VALUES[:3] = lfilter([1], [1, -0.8], VALUES[:3])
VALUES[3, 7] = np.nan
VALUES[4] = 1.0
VALUES[5, 9] = 30
VALUES[6] *= 1e200
INDEX = pd.MultiIndex.from_product([range(110), pd.period_range("2020", periods=60, freq="Q")])
PANEL = pd.Series(VALUES.ravel(), INDEX)
pytestmark = pytest.mark.filterwarnings("ignore::sk_portmanteau.DiagnosticWarning")


@pytest.mark.parametrize("options", [{"n_replicates": 299}, {"statistic": "monti", "lags": [2, 7]}])
def test_stacked_series_get_what_each_gets_alone(options, monkeypatch):
    counts = []
    stack = panel_module.diagnose_alike

    def counting(*arguments):
        counts.append(len(diagnoses := stack(*arguments)))
        return diagnoses

    monkeypatch.setattr(panel_module, "diagnose_alike", counting)
    stacked = quick(**options).fit(PANEL)._result
    assert sum(counts) > 90
    monkeypatch.setattr(panel_module, "diagnose_alike", lambda *arguments: {})
    alone = quick(**options).fit(PANEL)._result
    np.testing.assert_array_equal(stacked.pvalues, alone.pvalues)
    for first, second in zip(stacked.tested, alone.tested, strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(first.table), pd.DataFrame(second.table))
        for field in dataclasses.fields(first):
            now, expected = getattr(first, field.name), getattr(second, field.name)
            if isinstance(now, float | np.ndarray):
                np.testing.assert_allclose(now, expected, atol=1e-12, err_msg=field.name)
            elif field.name != "table":
                assert np.all(now == expected), field.name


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
