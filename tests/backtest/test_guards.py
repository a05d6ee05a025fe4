"""Guards for special cases, each of which a one-line mistake would remove."""

import numpy as np
import pandas as pd
import pytest
from support import series

import sk_portmanteau as skp
from sk_portmanteau.backtest import tests as pooled

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_pooled_and_the_single_series_tests_share_the_level():
    """One series alone is rejected at p = 0.001, which Simes's rule doubles for two tests."""
    windows, steps = np.divmod(np.arange(120), 2)
    rows = pd.DataFrame({"cutoff": 2 * windows, "ds": 2 * windows + steps + 1, "model": 0.0})
    errors = series(120, ar=[0.95])
    members = {"a": errors, "b": errors * (-1.0) ** windows}  # pooled, these two cancel
    table = pd.concat(rows.assign(unique_id=key, y=y) for key, y in members.items())
    validator = skp.BacktestValidator().fit(table)
    assert validator.by_series_["pvalue"].tolist() == [0.001, 0.001]
    assert validator.pvalue_ == 0.002


def test_the_24_orders_of_four_windows_can_still_reject_at_half_the_level(monkeypatch):
    windows, steps = np.divmod(np.arange(12), 3)
    rows = pd.DataFrame({"cutoff": 3 * windows, "ds": 3 * windows + steps + 1, "model": 0.0})
    table = pd.concat(rows.assign(unique_id=i, y=series(12, i, ar=[0.9])) for i in range(200))
    monkeypatch.setattr(pooled, "_students_t", lambda *_: 0.4)
    assert skp.BacktestValidator().fit(table).pvalue_ == pytest.approx(2 * 0.4 / 24)


def test_sparse_errors_whose_events_never_meet_are_not_rejected():
    sales = np.zeros(240)
    sales[np.cumsum(np.random.default_rng(0).integers(6, 18, 19))] = 1
    ds = np.arange(240)
    table = pd.DataFrame({"ds": ds, "cutoff": ds // 2 * 2 - 1, "y": sales, "mean": 0.08})
    assert skp.BacktestValidator().fit(table).pvalue_ > 0.05


def test_series_that_await_their_first_sale_show_no_bias():
    key, window, step = np.indices((10, 4, 3)).reshape(3, -1)
    table = pd.DataFrame({"unique_id": key, "cutoff": 3 * window, "ds": 3 * window + step + 1})
    table = table.assign(y=(key == 0) & (table["ds"] == 12), mean=0.05).astype({"y": float})
    assert skp.BacktestValidator().fit(table).pvalue_ > 0.5


def test_cutoffs_whose_sums_happen_to_agree_prove_nothing():
    table = pd.DataFrame({"unique_id": np.repeat([0, 1], 6), "ds": np.tile(np.arange(1, 7), 2)})
    table["cutoff"] = (table["ds"] - 1) // 2 * 2
    table["y"] = [1, 1, 1, 1, 1, 1, 1, -1, -0.1, 1.41, -0.1, 1.41]
    assert skp.BacktestValidator().fit(table.assign(model=0.0)).pvalue_ > 0.05


def test_the_offset_that_an_outlier_gives_the_other_errors_is_no_autocorrelation():
    errors = np.random.default_rng(0).standard_normal((400, 60))
    errors[:, 0] += 18
    key, ds = np.indices(errors.shape).reshape(2, -1)
    table = pd.DataFrame({"unique_id": key, "ds": ds, "y": errors.ravel(), "model": 0.0})
    found = skp.BacktestValidator(cutoff=None).fit(table).by_series_["pvalue"]
    assert (found <= 0.01).mean() <= 0.01
