"""A portmanteau test of one fitted model, from settings to a diagnosis."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.exceptions import UntestableError
from .._core.pvalues import limiting_fields
from .._core.types import Array
from .._core.workers import Workers
from ..models.base import AdaptedModel, WhiteNoise, complete_rows
from .explanation import lag_fields, removable_shares, with_influence
from .horizon import diagnose_ahead
from .innovations import DistributionSummary
from .joining import with_effects
from .limits import Limits
from .prepared import PreparedTest, notes_of, prepare
from .replicates import SimulatedNull, simulated_null
from .results import SeriesResult
from .rows import Measured
from .settings import Settings

_HITS_AT_THE_THRESHOLD = 10
_LAWS = {
    "asymptotic": "the chi-square or gamma limit, which assumes independent errors",
    "imhof": "the weighted chi-square limit (Imhof), which assumes independent errors",
    "weak_arma": "the weighted chi-square limit for uncorrelated errors (weak ARMA)",
}


def diagnose(adapted: AdaptedModel, settings: Settings, workers: Workers) -> SeriesResult:
    """Test one fitted model."""
    diagnosis = _at_the_horizon(adapted, settings, workers)
    distribution = DistributionSummary(diagnosis.residuals[complete_rows(diagnosis.residuals)])
    return finished(adapted, settings, diagnosis, distribution, workers)


def _at_the_horizon(adapted: AdaptedModel, settings: Settings, workers: Workers) -> SeriesResult:
    def one_step(model: AdaptedModel, options: Settings) -> SeriesResult:
        return run(prepare(model, options), workers)

    if settings.horizon > 1:
        return with_effects(adapted, settings, diagnose_ahead(adapted, settings, one_step))
    return with_effects(adapted, settings, one_step(adapted, settings))


def finished(
    adapted: AdaptedModel,
    settings: Settings,
    diagnosis: SeriesResult,
    distribution: DistributionSummary,
    workers: Workers,
) -> SeriesResult:
    """Add what may lie behind the verdict: a fit that did not converge, or a few points."""
    if diagnosis.significant and adapted.convergence_advice:
        diagnosis = replace(diagnosis, convergence_advice=adapted.convergence_advice())
    if any(settings.trim):  # the largest points are gone
        return diagnosis

    def retest(model: AdaptedModel) -> float:
        options = settings
        if settings.large_panel:  # it need only tell the two sides of the threshold apart
            enough = math.ceil(_HITS_AT_THE_THRESHOLD / settings.threshold) - 1
            options = replace(settings, n_replicates=min(settings.n_replicates, enough))
        return _at_the_horizon(model, options, workers).pvalue

    # In a large panel, a series that passes would have to fall far below the threshold.
    is_settled = settings.large_panel and not diagnosis.significant
    return with_influence(adapted, distribution, diagnosis, None if is_settled else retest)


def run(test: PreparedTest, workers: Workers) -> SeriesResult:
    """Measure the data, find their null, and conclude."""
    observed = observe(test)
    null = None
    if test.settings.simulated:
        null = simulated_null(test, observed.values[0], workers)
    return conclude(test, observed, null)


def observe(test: PreparedTest) -> Measured:
    """Measure the data, as a batch of one. The bias row comes last."""
    multipliers = test.multiply(range(1)) if test.multiply else None
    measured = test.measure(test.adapted.model.residuals[None], multipliers)
    finite = np.isfinite(measured.values[0])
    if not finite.all():
        name = test.measure.rows[int(finite.argmin())].name
        raise UntestableError(f"statistic {name} is not finite on the residuals")
    if test.bias:
        return measured._replace(values=np.c_[measured.values, test.bias.value])
    return measured


def conclude(test: PreparedTest, observed: Measured, null: SimulatedNull | None) -> SeriesResult:
    """Put the diagnosis together; without a simulated null, from a limiting law."""
    table = table_of(test, observed.values[0])
    if null is None:
        fields = _limiting_fields(test, table)
        replicates = None
    else:
        fields = null.fields(table)
        replicates = null.simulation.detail
    fields |= own_fields(test, test.adapted, fields["warnings"])
    correlations = observed.correlations[0]
    shares = removable_shares(test, correlations, replicates)
    view = use_winsorized(test, fields, shares)
    if replicates is not None:
        replicates = replicates[:, view]
    return SeriesResult(
        **shared_fields(test),
        **fields,
        **lag_fields(correlations[view], replicates, test.shape.n),
        winsorized=view > 0,
        removable_share=float(shares[view]),
    )


def shared_fields(test: PreparedTest) -> dict[str, Any]:
    """Return the part of a `SeriesResult` that follows from the settings and the rows."""
    return {
        "threshold": test.settings.threshold,
        "tolerance": test.settings.tolerance,
        "seed": test.settings.seed,
        "model_df": test.model_df,
        "sp": test.shape.sp,
        "other_seasons": test.shape.other_seasons,
        "listed_lags": test.measure.lags if test.measure.far_lags else None,
        "transform": test.measure.rows[0].transform,
        "has_winsorized_rows": any(row.winsorized for row in test.measure.rows),
        "several_statistics": len(test.settings.statistics) > 1,
        "bias_tested": test.bias is not None,
    }


def own_fields(
    test: PreparedTest, adapted: AdaptedModel, null_warnings: tuple[str, ...]
) -> dict[str, Any]:
    """Return the part that describes a model, which is the test's own or one like it."""
    return {
        "source": _source(adapted, test.settings),
        "notes": (*notes_of(adapted, test.settings), *_notes(test)),
        "warnings": (*adapted.warnings, *_warnings(test), *null_warnings),
        "residuals": adapted.model.residuals,
        "index": adapted.index,
        "columns": adapted.columns,
        "seasonal_df": adapted.model.seasonal_df,
        "n_params": adapted.n_params,
        "as_given": adapted.as_given,
    }


def _limits(test: PreparedTest) -> Limits:
    return Limits(test.adapted.model, test.measure, test.model_df, test.shape.n)


def table_of(test: PreparedTest, values: Array) -> dict[str, Any]:
    """Return the table of the rows, before their p-values."""
    rows = test.measure.rows
    limits = _limits(test)
    names = [row.label for row in rows]
    lags = [row.span.m for row in rows]
    degrees = [limits.degrees_of_freedom(row) for row in rows]
    if test.bias:
        names.append("bias")
        lags.append(0)
        degrees.append(np.nan)
    return {"statistic": names, "lag": np.array(lags), "value": values, "df": np.array(degrees)}


def _limiting_fields(test: PreparedTest, table: dict[str, Any]) -> dict[str, Any]:
    settings = test.settings
    limits = _limits(test)
    values = table["value"][: len(test.measure.rows)]
    stable = settings.innovations == "stable" and not any(settings.trim)
    if stable:
        pvalues, law = limits.stable(values, settings.seed)
    else:
        pvalues = getattr(limits, settings.method)(values)
        law = _LAWS[settings.method]
    if np.isnan(pvalues).all():
        row = test.measure.rows[-1]
        # Lags that the user chose are a mistake in the set-up; ours are the data's limit.
        error = ValueError if settings.lags else UntestableError
        raise error(
            f"{row.name} at lag {row.span.m} has no degrees of freedom left with model_df="
            f'{test.model_df}; use more lags or method="mc"'
        )
    if test.bias:
        pvalues = np.append(pvalues, test.bias.limiting_pvalue)
    chi_square = settings.method == "asymptotic" and not stable
    return {**limiting_fields(table, pvalues, law), "chi_square": chi_square}


def use_winsorized(test: PreparedTest, fields: dict[str, Any], shares: Array) -> int:
    """Describe the winsorized residuals (1) if outliers hide in the raw ones (0) what was found."""
    if len(shares) == 1 or fields["pvalue"] > test.settings.threshold:
        return 0
    winsorized = np.array([row.winsorized for row in test.measure.rows])
    pvalues = fields["table"]["pvalue"][: len(winsorized)]
    return int(pvalues[winsorized].min() <= pvalues[~winsorized].min() and shares[1] > shares[0])


def _source(adapted: AdaptedModel, settings: Settings) -> str:
    source = adapted.source
    if settings.transform:
        source += f", {settings.transform}"
    lower, upper = settings.trim
    if lower or upper:
        source += f", trimmed by {100 * lower:.3g}% below and {100 * upper:.3g}% above"
    return source


def _warnings(test: PreparedTest) -> list[str]:
    settings = test.settings
    warnings = list(test.plan.warnings)
    without_model = isinstance(test.adapted.model, WhiteNoise)
    if settings.simulated and settings.model_df and without_model and not settings.transform:
        warnings.append(
            "model_df does not change a Monte-Carlo p-value, which is too large for residuals "
            'given without their model; pass the fitted model, or use method="asymptotic".'
        )
    return warnings


def _notes(test: PreparedTest) -> list[str]:
    notes = list(test.plan.notes)
    if test.bias and test.bias.forced_to_zero:
        notes.append(
            "The fit forces the residuals' mean to zero, so the bias row has no power; test "
            "held-out errors for bias."
        )
    return notes
