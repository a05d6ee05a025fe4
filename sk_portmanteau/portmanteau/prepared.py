"""A test of one model, with everything settled that comes before its statistics."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.exceptions import UntestableError
from .._core.monte_carlo import Sampler
from .._core.types import Array
from ..models.base import AdaptedModel, NoSeason, check_residuals, complete_rows, magnitude
from ..statistics.correlogram import pair_counts
from ..statistics.lag_windows import WINDOWS
from .innovations import DistributionSummary, multipliers
from .rows import BiasRow, Measure, Plan, Shape, plan_rows
from .settings import Settings

#: Values beyond two to this power, or below its inverse, would overflow when multiplied.
_EXTREME_EXPONENT = 100
_MULTIPLIER_STREAM = 1
#: A narrower bandwidth would taper a seasonal lag away.
_SEASONS_IN_BANDWIDTH = 8


@dataclass(frozen=True)
class PreparedTest:
    """``multiply`` draws the random multipliers of ``wild_mc``, which ``wild_text`` describes."""

    adapted: AdaptedModel
    settings: Settings
    model_df: int
    shape: Shape
    distribution: DistributionSummary
    plan: Plan
    measure: Measure
    bias: BiasRow | None
    multiply: Sampler | None = None
    wild_text: str = ""


def prepare(
    adapted: AdaptedModel, settings: Settings, distribution: DistributionSummary | None = None
) -> PreparedTest:
    """Check the residuals, and choose the rows and how they are measured."""
    residuals = adapted.model.residuals
    observed = complete_rows(residuals)
    values = residuals if observed.all() else residuals[observed]
    check_residuals(values, adapted.size)
    model_df = adapted.model.model_df if settings.model_df is None else settings.model_df
    shape = _shape(adapted, settings, len(values), model_df)
    distribution = distribution or DistributionSummary(
        values, phases_of(observed, seasons_of(adapted, settings))
    )
    # A vector model's many coefficients soak up a volatile stretch, which winsorizing brings out.
    vector_model = shape.k > 1 and adapted.model.model_df > 0
    winsorized = settings.may_winsorize and not vector_model and distribution.wants_winsorized_rows
    plan = plan_rows(settings, shape, winsorized=winsorized)
    measure = _measure(plan, values, observed, settings)
    if adapted.model.arch_terms is not None and settings.simulated:  # its refit is compiled anyway
        measure = replace(measure, compiled=True)
    if any(settings.trim) or plan.rows[0].transform:
        check_residuals(measure.prepared(residuals[None], plan.rows[0].transform)[0, observed])
    bias = BiasRow(values, settings.seed) if settings.bias else None
    test = PreparedTest(adapted, settings, model_df, shape, distribution, plan, measure, bias)
    if settings.method == "wild_mc":
        return _with_multiplier(test)
    return test


def seasons_of(adapted: AdaptedModel, settings: Settings) -> tuple[int, ...]:
    """Return the main season, which is 1 if there is none, and then any others."""
    if settings.seasons:
        return tuple(sorted(season for season in settings.seasons if season > 1)) or (1,)
    sp = adapted.sp or 1
    return (sp, *(season for season in adapted.other_seasons if season != sp))


def notes_of(adapted: AdaptedModel, settings: Settings) -> list[str]:
    """Put into words what was assumed in reading the data, as far as the settings leave it true."""
    overruled = (NoSeason,) if settings.seasons else ()
    return [str(note) for note in adapted.notes if not isinstance(note, overruled)]


def _shape(adapted: AdaptedModel, settings: Settings, n: int, model_df: int) -> Shape:
    seasons = seasons_of(adapted, settings)
    return Shape(
        n=n,
        k=adapted.model.residuals.shape[1],
        sp=seasons[0],
        other_seasons=seasons[1:],
        model_df=0 if settings.transform else model_df,  # the fit does not reach the squares
        arch_terms=adapted.model.arch_terms or 0,
    )


def phases_of(observed: Array, seasons: tuple[int, ...]) -> tuple[Array, ...]:
    """Return each observed point's place in each of the seasons."""
    return tuple(np.flatnonzero(observed) % season for season in seasons if season > 1)


def _measure(plan: Plan, values: Array, observed: Array, settings: Settings) -> Measure:
    measure = Measure(plan.rows, None, None, settings.trim)
    unit = magnitude(values)
    if np.abs(np.log2(unit)).max() > _EXTREME_EXPONENT:
        measure = replace(measure, unit=1 / unit)
    if len(values) == len(observed):
        return measure
    if not pair_counts(observed, measure.m)[1:].any():
        raise UntestableError(f"the gaps leave no pair of points within {measure.m} lags")
    return replace(measure, observed=observed)


def _with_multiplier(test: PreparedTest) -> PreparedTest:
    settings = test.settings
    bandwidth = settings.bandwidth or _default_bandwidth(test)
    window = WINDOWS[settings.kernel]
    text = f"; {settings.multiplier} {settings.kernel} multiplier, bandwidth {bandwidth:g}"
    if settings.multiplier == "expected":
        taper = window(np.arange(test.measure.m + 1) / bandwidth)
        return replace(test, measure=replace(test.measure, taper=taper), wild_text=text)
    length = len(test.adapted.model.residuals)
    draw = multipliers(window(np.arange(length + 1) / bandwidth))
    sampler = Sampler(draw, 2 * length, settings.seed, _MULTIPLIER_STREAM)
    return replace(test, multiply=sampler, wild_text=text)


def _default_bandwidth(test: PreparedTest) -> int:
    m = test.measure.m
    seasons = [sp for sp in (test.shape.sp, *test.shape.other_seasons) if 1 < sp <= m]
    return max(m, 2, _SEASONS_IN_BANDWIDTH * max(seasons, default=0))
