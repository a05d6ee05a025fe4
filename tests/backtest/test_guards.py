"""Guards for special cases, each of which a one-line mistake would remove."""

import numpy as np
import pandas as pd
import pytest
from support import series

import sk_portmanteau as skp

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


def test_the_true_order_of_four_windows_counts_once_among_their_24_orders():
    windows, steps = np.divmod(np.arange(12), 3)
    rows = pd.DataFrame({"cutoff": 3 * windows, "ds": 3 * windows + steps + 1, "model": 0.0})
    table = pd.concat(rows.assign(unique_id=i, y=series(12, i, ar=[0.9])) for i in range(200))
    assert skp.BacktestValidator().fit(table).pvalue_ == 1 / 24
