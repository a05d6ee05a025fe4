"""The interface between models and tests: a fitted model, and what an adapter says about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._compile import WIDTH
from .._core.exceptions import UntestableError, describe
from .._core.results import Note, Remark
from .._core.types import Array
from .._core.warnings import recorded_warnings

#: A singular value below this share of the largest marks a redundant column.
RANK_TOLERANCE = 1e-11

#: No residual is enlarged more than tenfold.
_LEAST_KEPT = 0.1

MIN_POINTS = 6


class FittedModel:
    """A fitted model as the tests see it.

    Attributes
    ----------
    residuals
        Shape (time, variable), after start-up; NaN at gaps.
    model_df, seasonal_df
        Free dynamic parameters (lag matrices, with several variables), and the seasonal ones.
    exact_df
        The lag matrices' worth of free coefficients, where that is not a whole number: for a VECM
        of order p and rank r, p - 1 + r / k.
    arch_terms
        Lagged terms in the variance equation; ``None`` without one.
    location
        The mean that innovations are given.
    slow
        Whether each replicate calls another library.
    batch_width
        How many replicates cost no more than one, because they run side by side.
    searches
        Whether a batch is refitted by one search, which lasts as long as its slowest replicate.
    last_error
        Why the latest failed refit failed, if a library said.
    """

    residuals: Array
    model_df: int = 0
    seasonal_df: int = 0
    exact_df: float | None = None
    arch_terms: int | None = None
    location: Array | float = 0.0
    slow: bool = False
    batch_width: int = WIDTH
    searches: bool = False
    last_error: str | None = None

    def replicate(self, innovations: Array) -> Array:
        """Drive the model with a batch of innovations, refit, and return the new residuals.

        Both have shape (replicate, time, variable). A failed refit is all NaN.
        """
        return self.refit(self.simulate(innovations))

    @property
    def stack_key(self) -> tuple[Any, ...]:
        """What models must share for `replicate_each`, beside their length."""
        return (type(self),)

    def replicate_each(self, models: Sequence[Any], innovations: Array) -> Array:
        """Do what `replicate` does for each of some models with this key, of one variable.

        Both arrays have shape (model, replicate, time), and ``innovations`` have no location yet.
        """
        return np.array(
            [
                model.replicate(shocks[..., None] + model.location)[..., 0]
                for model, shocks in zip(models, innovations, strict=True)
            ]
        )

    def simulate(self, innovations: Array) -> Array:
        """Return the batch of series, start-up values included, that the innovations drive."""
        raise NotImplementedError

    def refit(self, series: Array) -> Array:
        """Fit the model to each series of a batch and return the residuals."""
        raise NotImplementedError

    def leverage_adjusted(self) -> Array:
        """Return the residuals, enlarged where the fit was drawn towards its own points."""
        return self.residuals

    def gradients(self, length: int) -> Array | None:
        """Return how the whitened residuals move with each dynamic parameter, if known.

        Entry [l - 1, :, :, j] is the weight of the innovation l steps back in the derivative
        by parameter j, for l up to ``length``.
        """
        return None


class WhiteNoise(FittedModel):
    """No dynamics: the series is its own residuals."""

    batch_width = 1

    def __init__(self, residuals: Array) -> None:
        self.residuals = residuals
        # Squares and absolute values depend on the mean, so replicates keep it.
        self.location = residuals.mean(axis=0)
        if np.isnan(self.location).any():  # nanmean is slow enough to show in a panel
            self.location = np.nanmean(residuals, axis=0)

    def replicate_each(self, models: Sequence[Any], innovations: Array) -> Array:
        return innovations  # a stack has no row that depends on the mean

    def simulate(self, innovations: Array) -> Array:
        return innovations

    def refit(self, series: Array) -> Array:
        return series

    def gradients(self, length: int) -> Array:
        k = self.residuals.shape[1]
        return np.zeros((length, k, k, 0))


def complete_rows(values: Array) -> Array:
    """Mark the time points at which no variable is missing."""
    return np.asarray(~np.isnan(values).any(axis=1))


def magnitude(values: Array) -> Array:
    """Return a power of two near each column's largest size: dividing by it loses no digits."""
    return np.ldexp(1.0, np.frexp(np.fmax.reduce(np.abs(values), axis=0))[1] - 1)


def orthonormal(regressors: Array, n_fit: int) -> Array:
    """Recombine columns to be orthonormal over the first ``n_fit`` rows; drop redundant ones."""
    if regressors.shape[1] == 0 or n_fit == 0:
        return regressors[:, :0]
    scaled = regressors / magnitude(regressors)
    _, values, right = np.linalg.svd(scaled[:n_fit], full_matrices=False)
    kept = values > RANK_TOLERANCE * values[0]
    return scaled @ (right[kept].T / values[kept])


@dataclass(frozen=True)
class NoSeason(Note):
    """Neither the model nor the times have a season; a test may still be given one."""

    def __str__(self) -> str:
        return (
            "No season could be read from the time labels, so none is tested; set sp if there is "
            "one."
        )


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
    convergence_advice
        Says what to try, if the library's fit did not converge and a clearly better one exists.
        That takes a refit, so it is asked only about a rejection, which is then blamed on the fit.
    as_given
        Whether the user passed the residuals themselves, with no model.
    estimation_error
        For held-out errors: the estimates, whose own errors correlate them even in a true model.
    are_errors
        Whether the residuals are known to be the actual values less their forecasts.
    forecasts, exog
        By residual, where ``predictors=`` asks for them.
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
    notes: tuple[Remark, ...] = ()
    other_seasons: tuple[int, ...] = ()
    convergence_advice: Callable[[], str | None] | None = None
    as_given: bool = False
    estimation_error: EstimationError | None = None
    are_errors: bool = False
    forecasts: Array | None = None
    exog: Any = None


def adjust_for_leverage(
    residuals: Array, series: Array, lags: Array, regressors: Array, n_fit: int
) -> Array:
    """Divide the first ``n_fit`` residuals by one minus their leverage, keeping their mean size.

    The many coefficients of a vector model soak up a volatile stretch, so its residuals would
    drive replicates that are too calm. With one variable the level holds without this.
    """
    n, k = residuals.shape
    if k == 1 or not len(lags) or n_fit <= 0:
        return residuals
    # Measured from its mean, a gap or a point before the start is a zero.
    centred = np.nan_to_num(series - np.nanmean(series, axis=0))
    padded = np.pad(centred, ((max(lags), 0), (0, 0)))
    lagged = [padded[-n - lag : -lag] for lag in lags]
    design = orthonormal(np.hstack([*lagged, regressors]), n_fit)[:n_fit]
    leverages = (design**2).sum(axis=1, keepdims=True)
    kept = np.maximum(1 - leverages, _LEAST_KEPT)
    return np.vstack([residuals[:n_fit] * (kept.mean() / kept), residuals[n_fit:]])


def check_residuals(values: Array, size: Array | float = 0.0) -> None:
    """Refuse residuals, without their gaps, that no autocorrelation can be taken of."""
    n, k = values.shape
    needed = max(MIN_POINTS, k + 3)
    if n < needed:
        raise UntestableError(f"a test needs at least {needed} residuals; got {n}")
    if not np.isfinite(values).all():
        raise UntestableError("the residuals contain infinite values")
    unit = magnitude(values)
    scaled = (values / unit).T.copy()
    if (scaled.std(axis=1) <= 1e-14 * np.maximum(1, size / unit)).any():
        raise UntestableError("the residuals are constant, so they have no autocorrelation")
    if k > 1 and np.linalg.eigvalsh(np.corrcoef(scaled))[0] < 1e-11:
        raise UntestableError("the columns are collinear: one is a combination of the others")


#: Adapts one series when called, so that the work happens on a worker.
Member = Callable[[], AdaptedModel]


class LibraryModel(FittedModel):
    """A model given as two functions.

    ``simulate`` maps a batch of innovations to a sequence of series, and ``fit`` maps one series
    to its residuals.
    """

    slow = True

    def __init__(
        self,
        residuals: Array,
        simulate: Callable[[Array], Array],
        fit: Callable[[Array], Array],
        model_df: int = 0,
        gradients: Callable[[int], Array | None] | None = None,
        leverage_adjusted: Array | None = None,
    ) -> None:
        self.residuals = residuals
        self.model_df = model_df
        self.adjusted_residuals = residuals if leverage_adjusted is None else leverage_adjusted
        self._simulate = simulate
        self._fit = fit
        self._gradients = gradients

    def simulate(self, innovations: Array) -> Array:
        return self._simulate(innovations)

    def refit(self, series: Array) -> Array:
        n, k = self.residuals.shape
        refitted = np.full((len(series), n, k), np.nan)
        for residuals, replicate in zip(refitted, series, strict=True):
            # A thousand convergence warnings would say nothing about the user's own fit.
            with recorded_warnings():
                try:
                    residuals[:] = np.asarray(self._fit(replicate), float).reshape(-1, k)[-n:]
                except Exception as error:  # counted by the caller, who also quotes it
                    self.last_error = describe(error)
        return refitted

    def leverage_adjusted(self) -> Array:
        return self.adjusted_residuals

    def gradients(self, length: int) -> Array | None:
        return self._gradients(length) if self._gradients else None
