"""Guards for special cases, each of which a one-line mistake would remove."""

import numpy as np
import pytest
from statsmodels.tsa.api import VAR
from support import quick, series

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_fitted_vector_model_gets_no_winsorized_rows():
    y = series(300, ar=np.diag([0.3, 0.3]), innovations=lambda rng, shape: rng.standard_t(3, shape))
    results = VAR(y).fit(1)
    assert quick().fit(results.resid).results_["statistic"].str.endswith("_steady").any()
    assert not quick().fit(results).results_["statistic"].str.endswith("_steady").any()


def test_clustered_errors_get_both_nulls_in_a_large_panel_too():
    """Half of the errors are zero, but their tails are light and their signs balanced."""
    rng = np.random.default_rng(0)
    errors = rng.choice([-1.0, 0.0, 0.0, 1.0], (101, 80)) + 0.01 * rng.standard_normal((101, 80))
    test = quick(n_replicates=39, p_threshold=0.9)  # nothing stops early, or is run again
    panel = test.clone().fit(errors[:, None])
    for position in range(1, 12):
        assert panel.by_series_["pvalue"][position] == test.score(errors[position])


def test_columns_may_be_named_by_an_index():
    frame = series(60, ar=np.zeros((3, 3)))
    assert quick(column=frame.columns[:2]).score(frame) == quick().score(frame.iloc[:, :2])
