"""What innovations="auto" means for given residuals."""

from ..._types import Array
from ...models.base import FittedModel
from ..measure import Measure

_RARE_SIGN = 0.25


def lopsided(centred: Array) -> bool:
    """Whether nearly all residuals of some variable have one sign, as sparse counts do.

    Flipping those would set a few spikes against a flat line, and reject far too often.
    """
    return bool((abs((centred > 0).mean(axis=0) - 0.5) > 0.5 - _RARE_SIGN).any())


def choose_innovations(centred: Array, model: FittedModel, measure: Measure) -> str:
    """Flip signs, unless they carry no information."""
    if model.arch_terms is not None or any(row.transform for row in measure.rows):
        return "bootstrap"
    return "permutation" if lopsided(centred) else "signflip"
