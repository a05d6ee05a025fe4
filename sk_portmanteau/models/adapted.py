"""What an adapter hands to a test."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._types import Array
from .base import FittedModel


class EstimationError(NamedTuple):
    """The lags at which a model has coefficients, and how many points they were estimated on."""

    lags: tuple[int, ...]
    n_points: int


@dataclass(frozen=True)
class AdaptedModel:
    """A user's model as a `FittedModel`, with what a report says about it.

    Attributes
    ----------
    index, columns
        The labels of the residuals' rows and variables.
    source
        Which residuals these are, in words.
    refitted
        Completes "each replicate is ..."; None if replicates are not refitted.
    sp
        The model's season or, failing that, the data's.
    other_seasons
        Further seasons of the data, such as the week of hourly values.
    n_params
        All estimated parameters, if known.
    size
        The typical size of the data in the units of the residuals, to tell rounding errors from
        residuals.
    warnings
        Caveats, which are raised as well as reported.
    notes
        What was assumed on the way, which is reported only.
    misfit
        If the library's fit did not converge and a clearly better one exists: a sentence that
        says what to try. A rejection is then blamed on the fit, not on the model.
    as_given
        Whether the user passed the residuals themselves, with no model.
    estimation_error
        For held-out errors: the estimates, whose own errors correlate them even in a true model.
    """

    model: FittedModel
    index: Any
    source: str
    refitted: str | None = None
    columns: tuple[Any, ...] = (None,)
    sp: int | None = None
    n_params: int | None = None
    size: Array | float = 0.0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    other_seasons: tuple[int, ...] = ()
    misfit: str | None = None
    as_given: bool = False
    estimation_error: EstimationError | None = None
