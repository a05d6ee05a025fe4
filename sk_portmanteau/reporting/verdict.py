"""The verdict in plain words: what was found, how much it matters, and what to try."""

import numpy as np

from ..inference.diagnosis import Diagnosis, Outcome, PanelDiagnosis
from .advice import BIAS_STEP, blamed_lags, blames_bias, blames_lags, next_step
from .shape import Bias


def listed(lags: list[int]) -> str:
    """Write "lag 1" or "lags 1, 12"."""
    word = "lags" if len(lags) > 1 else "lag"
    return f"{word} {', '.join(map(str, lags))}"


def percent(share: float) -> str:
    """Write a share with the digits that it deserves."""
    return f"{share:.1%}" if share < 0.095 else f"{share:.0%}"


def against_threshold(outcome: Outcome) -> str:
    """Write the end of a headline."""
    return f"(p = {outcome.pvalue:.3g}, threshold {outcome.threshold:g})."


def _structure(diagnosis: Diagnosis) -> str:
    return "volatility clustering" if diagnosis.transform else "autocorrelation"


def reason(outcome: Outcome) -> str:
    """Say in a few words why a test did not pass."""
    if isinstance(outcome, PanelDiagnosis):
        text = f"{outcome.rejected_series.sum()} of {len(outcome.series)} series rejected"
        if outcome.untested.any():
            text += f", {outcome.untested.sum()} could not be tested"
        return text
    if not isinstance(outcome, Diagnosis) or outcome.passed:
        return ""
    causes = []
    if blames_lags(outcome):
        causes.append(f"{_structure(outcome)} at {listed(blamed_lags(outcome))}")
    if blames_bias(outcome):
        causes.append("bias")
    if outcome.misfit:
        return f"the fit did not converge, and left {' and '.join(causes)}"
    return " and ".join(causes)


def headline(diagnosis: Diagnosis, bias: Bias) -> str:
    """Give the verdict on one series."""
    causes = []
    if blames_lags(diagnosis):
        causes.append(_structure(diagnosis))
    if blames_bias(diagnosis):
        causes.append("bias")
    finding = " and ".join(causes)
    if diagnosis.rejected and diagnosis.misfit:
        text = f"Rejected: the fit did not converge, and the residuals have {finding}"
    elif diagnosis.rejected:
        text = f"Rejected: the residuals have {finding}"
    elif diagnosis.significant:
        text = f"Passed: there is {finding}, but within the tolerance of {diagnosis.tolerance:g}"
    elif diagnosis.n_events is not None:
        text = "Passed, but there are too few events to test"
    elif diagnosis.bias_tested:
        text = f"Passed: no {_structure(diagnosis)} or bias was found"
    else:
        text = f"Passed: no {_structure(diagnosis)} was found"
    stored_by_0_1 = np.isnan(diagnosis.removable_share)  # its verdict stays as it was
    if diagnosis.passed and _untested_bias(diagnosis, bias) and not stored_by_0_1:
        text += ", but the errors are biased"
    return f"{text} {against_threshold(diagnosis)}"


def _untested_bias(diagnosis: Diagnosis, bias: Bias) -> bool:
    # Raw values that are tested for volatility need not be errors, and so need no zero mean.
    return bias.is_clear() and not (diagnosis.bias_tested or diagnosis.transform)


def predicted_share(diagnosis: Diagnosis) -> str:
    """Say what share of the variance could be removed, and where."""
    lags = blamed_lags(diagnosis)
    if np.isnan(diagnosis.removable_share):
        return f"not measured; {reason(diagnosis) or 'nothing stands out'}"
    what = "variance"
    if diagnosis.transform:
        what = f"{diagnosis.transform} values' variance"
    elif diagnosis.bias_tested:
        what = "mean square"
    text = f"the errors' own past predicts {percent(diagnosis.removable_share)} of their {what}"
    if diagnosis.steadied:
        text += " once outliers are damped"
    if lags:
        return f"{text}, mostly at lag {lags[0]}"
    return text if diagnosis.significant else f"{text}, which is within chance"


def how_much(diagnosis: Diagnosis, bias: Bias) -> str:
    """Say how much the finding matters; a clear bias is stated whether or not it was tested."""
    text = f"{predicted_share(diagnosis)}."
    if _untested_bias(diagnosis, bias) or blames_bias(diagnosis):
        text += f" They are biased: {bias.text}."
    return text


def what_to_try(diagnosis: Diagnosis, bias: Bias) -> str:
    """Give the next step, for a pass too."""
    if step := next_step(diagnosis):
        return step
    if _untested_bias(diagnosis, bias):
        return f"{BIAS_STEP} Set bias=True (--bias) to make it part of the verdict."
    if diagnosis.n_events is not None:
        return "Sum the series over longer periods, or wait for more events."
    if diagnosis.decisive_point:
        return f"Check the value at {diagnosis.decisive_point.time}."
    if diagnosis.significant:
        return "Nothing; a better model would gain less than the tolerance."
    return "Nothing; judge the model by its accuracy."
