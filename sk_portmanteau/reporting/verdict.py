"""The verdict in words."""

import numpy as np

from ..inference.diagnosis import Diagnosis, Outcome, PanelDiagnosis
from .advice import blamed_lags


def _listed(lags: list[int]) -> str:
    return f"lag{'s' * (len(lags) > 1)} {', '.join(map(str, lags))}"


def reason(found: Outcome) -> str:
    """Say in a few words why a test did not pass."""
    if isinstance(found, PanelDiagnosis):
        rejected, untested = (found.qvalues <= found.threshold).sum(), np.isnan(found.qvalues).sum()
        text = f"{rejected} of {len(found.series)} series rejected"
        return text + (f", {untested} could not be tested" if untested else "")
    if isinstance(found, Diagnosis) and not found.passed:
        kind = "volatility clustering" if found.transform else "autocorrelation"
        return f"{kind} at {_listed(blamed_lags(found))}"
    return ""
