"""The advice for a fit that its library's optimizer left unfinished."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...models.base import AdaptedModel
from ..common import with_warning

#: A fit is clearly better if it gains this much log likelihood. The right form at its true
#: parameters loses about half a unit for each parameter, and an optimum reached loses nothing.
CLEAR_GAIN = 2.0
#: Optimizers work well while the innovations' size is within this many powers of ten of one.
_COMFORTABLE_POWERS = 1.5


def _sentence(library: str, gain: float, advice: str) -> str:
    return (
        f"{library} did not converge: the same model can reach a log likelihood that is higher by "
        f"{gain:,.1f}. {advice}"
    )


def with_convergence_advice(
    adapted: AdaptedModel, shortfall: Callable[[], float], library: str, advice: str
) -> AdaptedModel:
    """Add the advice for a fit that proves to fall clearly short of our refit."""
    return replace(adapted, convergence_advice=partial(_advice, shortfall, library, advice))


def _advice(shortfall: Callable[[], float], library: str, advice: str) -> str | None:
    gain = shortfall()
    return _sentence(library, gain, advice) if gain > CLEAR_GAIN else None


def with_rescaling_advice(
    adapted: AdaptedModel, gain: float, library: str, spread: float
) -> AdaptedModel:
    """Record and warn that the units spoilt the fit; its innovations have the size ``spread``."""
    if not gain > CLEAR_GAIN:
        return adapted
    power = round(np.log10(spread))
    if power > 0:
        advice = f"Rescale the series, dividing it by {10**power:,}, and fit again."
    elif power < 0:
        advice = f"Rescale the series, multiplying it by {10**-power:,}, and fit again."
    else:
        advice = "Rescale the series, or subtract its first value, and fit again."
    sentence = _sentence(library, gain, advice)
    return with_warning(replace(adapted, convergence_advice=lambda: sentence), sentence)


def awkward_units(spread: float) -> bool:
    """Whether innovations of this size are the likely reason that an optimizer stopped early."""
    return bool(spread > 0 and abs(np.log10(spread)) > _COMFORTABLE_POWERS)
