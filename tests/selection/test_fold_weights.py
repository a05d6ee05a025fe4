"""How `refit_adequate` combines the p-values of folds."""

import numpy as np
import pytest
from scipy.stats import chi2, combine_pvalues

from sk_portmanteau import NoAdequateModelError, refit_adequate


def test_folds_are_combined_by_stouffers_rule_with_rising_weights():
    folds = [0.6, 0.2, 0.03]
    # A chi-square of two degrees of freedom, less the share that the estimates add to it.
    deflated = chi2.sf(chi2.isf(folds, 2) / [1.5, 1.25, 1 + 1 / 6], 2)
    combined = combine_pvalues(deflated, "stouffer", weights=[1, 2, 3]).pvalue
    results = {f"split{i}_test_pvalue": np.array([p]) for i, p in enumerate(folds)}
    results["mean_test_pvalue"] = np.array([np.mean(folds)])
    results["mean_test_r2"] = np.array([0.5])
    results["params"] = [{}]
    assert refit_adequate("r2", p_threshold=0.99 * combined)(results) == 0
    with pytest.raises(NoAdequateModelError, match="None of the 1"):
        refit_adequate("r2", p_threshold=1.01 * combined)(results)
