"""Whether a library's optimizer stopped short of the best fit, and what to try then."""

from dataclasses import replace

import numpy as np

from ...models.adapted import AdaptedModel
from ..common import with_warning

#: A fit is clearly better if it gains this much log likelihood. The right form at its true
#: parameters loses about half a unit for each parameter, and an optimum reached loses nothing.
CLEAR_GAIN = 2.0
#: Optimizers work well while the innovations' size is within this many powers of ten of one.
_COMFORTABLE_POWERS = 1.5


def _sentence(library: str, gain: float, advice: str) -> str:
    return (
        f"{library} stopped short of the best fit: the same model reaches a log likelihood "
        f"higher by {gain:,.1f}. {advice}"
    )


def with_misfit(adapted: AdaptedModel, gain: float, library: str, advice: str) -> AdaptedModel:
    """Record that the fit did not converge, if our refit's ``gain`` shows that."""
    if not gain > CLEAR_GAIN:
        return adapted
    return replace(adapted, misfit=_sentence(library, gain, advice))


def with_scale_misfit(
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
    misfit = _sentence(library, gain, advice)
    return with_warning(replace(adapted, misfit=misfit), misfit)


def awkward_units(spread: float) -> bool:
    """Whether innovations of this size are the likely reason that an optimizer stopped early."""
    return bool(spread > 0 and abs(np.log10(spread)) > _COMFORTABLE_POWERS)
