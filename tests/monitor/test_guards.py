"""Guards for special cases, each of which a one-line mistake would remove."""

import numpy as np
import pandas as pd
import pytest
from support import series

import sk_portmanteau as skp

pytestmark = pytest.mark.filterwarnings("ignore")


def test_days_keep_their_place_in_the_week_across_a_clock_change():
    days = pd.date_range("2024-02-20", periods=250, tz="Europe/Berlin")
    errors = series(250, ar=np.r_[np.zeros(6), 0.7])
    errors = errors.set_axis(days).drop(days[[30, 100, 150]])
    zoned = skp.ResidualMonitor().fit(errors)
    naive = skp.ResidualMonitor().fit(errors.tz_localize(None))
    np.testing.assert_allclose(zoned.evidence_, naive.evidence_)


def test_the_variance_of_a_few_events_is_doubted_by_their_number():
    errors = np.zeros(21)
    errors[[2, 6, 20]] = 1.0
    z = 1 / np.sqrt(2 / 20 * (1 + 30 / 4))  # two events are four changes of value
    stakes = np.array([0.25, 0.5, 1, -0.25, -0.5, -1])
    on_bias = np.exp(stakes * z - stakes**2 * (z**2 + 2) / 6)
    assert skp.ResidualMonitor().fit(errors).evidence_[20] == pytest.approx(
        (on_bias.sum() + 12) / 18
    )
