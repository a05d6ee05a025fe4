"""What innovations="auto" means for given residuals."""

from .._types import Array
from ..models.base import FittedModel
from .measure import Measure


def choose_innovations(centred: Array, model: FittedModel, measure: Measure) -> str:
    """Flip signs, unless they carry no information."""
    if model.arch_terms is not None or any(row.transform for row in measure.rows):
        return "bootstrap"
    return "signflip"
