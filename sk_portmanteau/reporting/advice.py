"""Which lags to blame for a rejection, and the next step that follows from them."""

import numpy as np

from ..inference.diagnosis import Diagnosis
from ..statistics.correlogram import Correlogram

_MOST_LAGS = 5


def blamed_lags(found: Diagnosis) -> list[int]:
    """Return the lags that stand out, strongest first; none if the test passed."""
    if found.passed:
        return []
    order = np.argsort(-found.lag_scores, kind="stable")
    # Among m innocent lags one often reaches 5%, so only the strongest gets in that cheaply.
    cut = max(0.01, found.lag_pvalues.min())
    kept = [order[0], *(i for i in order[1:] if found.lag_pvalues[i] <= cut)]
    return [int(i) + 1 for i in kept[:_MOST_LAGS]]


def next_step(found: Diagnosis) -> str | None:
    """Suggest the change to the model that the blamed lags point to."""
    lags = blamed_lags(found)
    if not lags:
        return None
    if found.transform:
        return (
            "The size of the errors is predictable: add a volatility model such as GARCH, or one "
            "more term to the one in use."
        )
    top, sp = lags[0], found.sp
    own = np.einsum("lii->li", found.correlations)
    if ((own[0] > 0.8) & (own[:5].min(axis=0) > 0.45)).any():
        return "The correlations die out slowly: take a difference, or add a trend."
    seasonal = next((lag for lag in lags[:2] if sp > 1 and lag % sp == 0), None)
    if seasonal and own[sp - 1].max() > 0.6:
        return f"The season repeats in the errors: take a seasonal difference at lag {sp}."
    if seasonal and (seasonal == top or top > 3):
        return f"Add a seasonal term (seasonal AR or MA) at lag {sp}."
    also = f" Lag {seasonal} also asks for a seasonal term." if seasonal else ""
    if len(found.columns) > 1:
        strongest = np.abs(found.correlations[top - 1])
        later, earlier = np.unravel_index(strongest.argmax(), strongest.shape)
        return (
            f"Add one more AR or MA lag: {found.columns[earlier]!r} still predicts "
            f"{found.columns[later]!r} at lag {top}.{also}"
        )
    if min(lags[:2]) > max(3, found.model_df + 2):
        return f"Add a term at lag {top}; if that is a season, add a seasonal term with sp={top}."
    return _short_memory_step(found) + also


def _short_memory_step(found: Diagnosis) -> str:
    r = found.correlations[:5, 0, 0]
    partials = Correlogram(np.r_[1.0, r][None, :, None, None], 1).partials[0]
    # An AR term leaves one partial autocorrelation, an MA term one autocorrelation.
    likelier = "AR" if (partials**2).sum() < (r**2).sum() else "MA"
    step = f"Add one more AR or MA term; the pattern is closer to {likelier}."
    if r[0] < -0.4:
        step += " If the series was differenced, try one difference fewer."
    return step
