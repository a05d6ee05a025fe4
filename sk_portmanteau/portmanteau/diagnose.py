"""A portmanteau test of one fitted model, from settings to a diagnosis."""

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

_LAWS = {
    "asymptotic": "the chi-square or gamma limit, which assumes independent errors",
    "imhof": "the weighted chi-square limit (Imhof), which assumes independent errors",
    "weak_arma": "the weighted chi-square limit for uncorrelated errors (weak ARMA)",
}


def diagnose(adapted: AdaptedModel, settings: Settings, workers: Workers) -> SeriesResult:
    """Test one fitted model."""

    def one_step(model: AdaptedModel, options: Settings) -> SeriesResult:
        return run(prepare(model, options), workers)

    def at_the_horizon(model: AdaptedModel) -> SeriesResult:
        if settings.horizon > 1:
            return with_effects(model, settings, diagnose_ahead(model, settings, one_step))
        return with_effects(model, settings, one_step(model, settings))

    diagnosis = at_the_horizon(adapted)
    if any(settings.trim):  # the largest points are gone
        return diagnosis
    distribution = DistributionSummary(diagnosis.residuals[complete_rows(diagnosis.residuals)])
    return with_influence(
        adapted, distribution, diagnosis, lambda model: at_the_horizon(model).pvalue
    )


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
    adapted = test.adapted
    table = _table(test, observed.values[0])
    if null is None:
        fields = _limiting_fields(test, table)
        replicates = None
    else:
        fields = null.fields(table)
        replicates = null.simulation.detail
    fields["warnings"] = (*adapted.warnings, *_warnings(test), *fields["warnings"])
    correlations = observed.correlations[0]
    shares = removable_shares(test, correlations, replicates)
    view = _telling_view(test, fields, shares)
    if replicates is not None:
        replicates = replicates[:, view]
    return SeriesResult(
        **fields,
        **lag_fields(correlations[view], replicates, test.shape.n),
        threshold=test.settings.threshold,
        tolerance=test.settings.tolerance,
        seed=test.settings.seed,
        source=_source(test),
        notes=(*notes_of(adapted, test.settings), *_notes(test)),
        residuals=adapted.model.residuals,
        index=adapted.index,
        columns=adapted.columns,
        model_df=test.model_df,
        seasonal_df=adapted.model.seasonal_df,
        n_params=adapted.n_params,
        as_given=adapted.as_given,
        convergence_advice=adapted.convergence_advice,
        sp=test.shape.sp,
        other_seasons=test.shape.other_seasons,
        listed_lags=test.measure.lags if test.measure.far_lags else None,
        transform=test.measure.rows[0].transform,
        winsorized=view > 0,
        has_winsorized_rows=any(row.winsorized for row in test.measure.rows),
        removable_share=float(shares[view]),
        bias_tested=test.bias is not None,
    )


def _limits(test: PreparedTest) -> Limits:
    return Limits(test.adapted.model, test.measure, test.model_df, test.shape.n)


def _table(test: PreparedTest, values: Array) -> dict[str, Any]:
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


def _telling_view(test: PreparedTest, fields: dict[str, Any], shares: Array) -> int:
    """Describe the winsorized residuals (1) if outliers hide in the raw ones (0) what was found."""
    if len(shares) == 1 or fields["pvalue"] > test.settings.threshold:
        return 0
    winsorized = np.array([row.winsorized for row in test.measure.rows])
    pvalues = fields["table"]["pvalue"][: len(winsorized)]
    return int(pvalues[winsorized].min() <= pvalues[~winsorized].min() and shares[1] > shares[0])


def _source(test: PreparedTest) -> str:
    source = test.adapted.source
    if test.settings.transform:
        source += f", {test.settings.transform}"
    lower, upper = test.settings.trim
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
