"""A portmanteau test of one fitted model, from settings to a diagnosis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._core.exceptions import UntestableError
from .._core.monte_carlo import (
    Chunk,
    MonteCarlo,
    Sampler,
    Simulation,
    clear_pass_checkpoints,
    simulate,
)
from .._core.pvalues import limiting_fields, simes
from .._core.types import Array
from .._core.workers import Workers
from ..models.base import (
    AdaptedModel,
    EstimationError,
    FittedModel,
    WhiteNoise,
    complete_rows,
    magnitude,
)
from .effects import (
    Effect,
    columns_of,
    effects_of,
    joined,
    remote_lags,
    untested_warnings,
    with_remote,
)
from .explanation import NORMAL_BAND, lag_fields, removable_shares, with_influence
from .horizon import diagnose_ahead
from .innovations import DistributionSummary, innovations, within_strata
from .limits import Limits
from .predictors import Regressors
from .prepared import PreparedTest, notes_of, prepare
from .results import SeriesResult
from .rows import BiasRow, Measure, Measured
from .settings import Settings

_HITS_AT_THE_THRESHOLD = 10
_LAWS = {
    "asymptotic": "the chi-square or gamma limit, which assumes independent errors",
    "imhof": "the weighted chi-square limit (Imhof), which assumes independent errors",
    "weak_arma": "the weighted chi-square limit for uncorrelated errors (weak ARMA)",
}
#: Chosen by simulation, to hold the level under variance breaks and stable errors.
_INFLATION_PER_COEFFICIENT = 0.08
_LARGEST_INFLATION = 1.25
_ESTIMATES_STREAM = 5
_EFFECTS_STREAM = 6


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
            "model_df has no effect on a Monte-Carlo p-value, and residuals that come without "
            'their model pass too easily. Pass the fitted model, or use method="asymptotic".'
        )
    return warnings


def _notes(test: PreparedTest) -> list[str]:
    notes = list(test.plan.notes)
    if test.bias and test.bias.forced_to_zero:
        notes.append(
            "The fit forces the residuals' mean to zero, so bias=True cannot find a bias in them; "
            "test held-out errors for bias."
        )
    return notes


# The replicates


def inflate_winsorized(values: Array, measure: Measure, model: FittedModel) -> None:
    """Enlarge the replicates' winsorized rows, in place, by an inflation factor.

    A few large residuals decide the estimates, whose error then shows in the calm points. The fit
    has shrunk those residuals, so replicates driven by them understate that error.
    """
    factor = min(1 + _INFLATION_PER_COEFFICIENT * model.model_df, _LARGEST_INFLATION)
    values[:, [row.winsorized for row in measure.rows]] *= factor


def _normal(shape: tuple[int, ...], rng: np.random.Generator, size: int) -> Array:
    return rng.standard_normal((size, *shape))


@dataclass(frozen=True)
class Replicates:
    """Simulates, refits and measures the replicates that it is called with.

    The first ``n_detailed`` keep their correlations, for the plots and the removable share.
    """

    model: FittedModel
    measure: Measure
    draw: Sampler
    multiply: Sampler | None
    bias: BiasRow | None
    n_detailed: int
    text: str
    estimation_error: EstimationError | None

    def residuals(self, replicates: range) -> Array:
        """Return the residuals of the refitted replicates, with the data's gaps."""
        shocks = self.draw(replicates)
        observed = self.measure.observed
        if observed is not None:
            drawn = shocks
            shocks = np.zeros((len(drawn), *self.model.residuals.shape))
            shocks[:, observed] = drawn
        if self.estimation_error:
            shocks = self._as_held_out(shocks, self.estimation_error, replicates)
        if np.any(self.model.location):
            shocks += self.model.location
        batch = self.model.replicate(shocks)
        if observed is not None:
            batch[:, ~observed] = np.nan
        return batch

    def _as_held_out(self, shocks: Array, error: EstimationError, replicates: range) -> Array:
        """Add the errors of the estimates, which correlate even a true model's held-out errors.

        To first order, each estimate from n points shifts one autocorrelation by a normal amount
        of variance 1 / n.
        """
        known = self.model.residuals[complete_rows(self.model.residuals)]
        scale = magnitude(known)
        root = scale[:, None] * np.linalg.cholesky(np.atleast_2d(np.cov((known / scale).T)))
        shape = (len(error.lags), *root.shape)
        draw = Sampler(partial(_normal, shape), prod(shape), self.draw.seed, _ESTIMATES_STREAM)
        coefficients = root @ draw(replicates) @ np.linalg.inv(root) / np.sqrt(error.n_points)
        errors = shocks.copy()
        for i, lag in enumerate(error.lags):
            errors[:, lag:] += shocks[:, :-lag] @ coefficients[:, i].swapaxes(1, 2)
        return errors

    def __call__(self, replicates: range) -> Chunk:
        multipliers = None
        if self.multiply:  # multiplier 0 belongs to the data
            multipliers = self.multiply(range(replicates.start + 1, replicates.stop + 1))
        measured = self.measure(self.residuals(replicates), multipliers)
        values = measured.values
        inflate_winsorized(values, self.measure, self.model)
        if self.bias:
            values = np.column_stack([values, self.bias.flipped(replicates)])
        detail = None
        if replicates.start < self.n_detailed:
            detail = measured.correlations[: self.n_detailed - replicates.start]
        return Chunk(values, detail, self.model.last_error)


@dataclass(frozen=True)
class SimulatedNull:
    """A simulation, and how its replicates were made."""

    simulation: Simulation
    how: str

    def fields(self, table: dict[str, Any]) -> dict[str, Any]:
        return self.simulation.fields(table, self.how)


def simulated_null(test: PreparedTest, values: Array, workers: Workers) -> SimulatedNull:
    """Rank ``values`` under each null that suits the residuals, and take the largest p-value."""
    settings = test.settings
    model = test.adapted.model
    run = monte_carlo_for(test, workers)
    cells = max(model.residuals.size, _correlations_each(test))
    if model.searches:  # chunks twice as large have half as many stragglers
        cells = max(cells // 2, 1)
    # refit="library" is the reference for the compiled refit, so it runs in full.
    stop_early = model.slow and not settings.library
    nulls = []
    for job in jobs(test):
        simulation = simulate(
            job, values, cells, run, slow=model.slow, stop_early=stop_early, width=model.batch_width
        )
        nulls.append(SimulatedNull(simulation, job.text))
    return max(nulls, key=lambda null: null.simulation.pvalue)


def monte_carlo_for(test: PreparedTest, workers: Workers) -> MonteCarlo:
    """Return the options of a test's simulation."""
    settings = test.settings
    # These rows look for what the others cannot see, so each must be able to decide alone.
    separate = settings.bias or any(row.winsorized or row.far for row in test.measure.rows)
    run = MonteCarlo(settings.n_replicates, settings.threshold, settings.seed, workers, separate)
    if settings.large_panel:
        return replace(run, checkpoints=clear_pass_checkpoints(run.n_replicates, run.threshold))
    return run


def jobs(test: PreparedTest) -> list[Replicates]:
    """Return a job for each null that the test is held against."""
    names = innovation_names(test)
    ending = "taken as white noise, no refit"
    if test.adapted.refitted:
        ending = f"each {test.adapted.refitted}"
    ending += test.wild_text
    if len(names) > 1:
        kind = "are sparse" if test.distribution.sparse else "have one-sided spikes"
        ending += f"; the errors {kind}, so this is the larger p-value of two nulls"
    return [_job(test, name, ending) for name in names]


def innovation_names(test: PreparedTest) -> list[str]:
    """Name what drives each of those nulls."""
    if test.settings.innovations != "auto":
        return [test.settings.innovations]
    signs_are_lost = any(row.transform for row in test.measure.rows)
    if signs_are_lost or test.adapted.model.arch_terms is not None:
        return ["bootstrap"]
    if test.distribution.wants_two_nulls:  # one assumes a constant rate, the other symmetry
        return ["permutation", "signflip"]
    return ["signflip"]


def _job(test: PreparedTest, name: str, ending: str) -> Replicates:
    model = test.adapted.model
    residuals = model.leverage_adjusted() if name == "signflip" else model.residuals
    if test.measure.observed is not None:
        residuals = residuals[test.measure.observed]
    centred = residuals - residuals.mean(axis=0)
    driver = innovations(name, centred, test.measure.trim)
    automatic = name == "permutation" and test.settings.innovations == "auto"
    if automatic and (strata := test.distribution.spike_strata) is not None and strata.any():
        driver = within_strata(strata, centred)
    return Replicates(
        model,
        test.measure,
        Sampler(driver.draw, residuals.size, test.settings.seed),
        test.multiply,
        test.bias,
        _n_detailed(test),
        f"driven by {driver.text}, {ending}",
        test.adapted.estimation_error,
    )


def _correlations_each(test: PreparedTest) -> int:
    return test.measure.m * test.shape.k**2


def _n_detailed(test: PreparedTest) -> int:
    """Keep enough replicates for a 95% band; outside large panels, about 40,000 correlations."""
    each = _correlations_each(test)
    fewest = 200 if each < 20_000 else 40
    return fewest if test.settings.large_panel else max(min(40_000 // each, 1000), fewest)


# The remote lags and the predictors, inside the one p-value


def with_effects(
    adapted: AdaptedModel, settings: Settings, result: SeriesResult, remote: Effect | None = None
) -> SeriesResult:
    """Add the remote lags, if no season says where to look, and the predictors that were named.

    ``remote`` spares their test, if it has been done.
    """
    seasonal = result.sp > 1 or result.other_seasons
    one_series = result.residuals.shape[1] == 1 and result.horizon == 1
    wanted = one_series and not (seasonal or settings.rows_are_chosen or _null_has_memory(result))
    if wanted and (remote := remote or remote_lags(result.residuals.T, int(result.lags[-1]))[0]):
        result = _with_remote_lag(result, remote, settings)
    return _with_predictors(adapted, settings, result) if settings.predictors else result


def _null_has_memory(result: SeriesResult) -> bool:
    """Whether even a sound fit leaves correlation at the last lag, as Croston's start does."""
    low, high = result.band[:, -1, 0, 0].tolist()
    return bool(abs(low + high) > (high - low) / 2)


def _with_remote_lag(result: SeriesResult, remote: Effect, settings: Settings) -> SeriesResult:
    pvalue = _on_the_grid(with_remote(result.pvalue, remote.pvalue), result.pvalue, settings)
    stands_out = with_remote(1.0, remote.pvalue) <= settings.threshold
    # Errors that correlate strongly at the first lags do so at remote ones too.
    is_shown = stands_out and (
        not result.significant or abs(remote.correlation) > np.abs(result.correlations).max()
    )
    result = result.amended(pvalue=pvalue, **_with_rows(result, [remote], settings))
    if not is_shown:
        return result
    edge = NORMAL_BAND / np.sqrt(complete_rows(result.residuals).sum())
    return replace(
        result,
        listed_lags=np.append(result.lags, remote.lag),
        correlations=np.concatenate([result.correlations, [[[remote.correlation]]]]),
        band=np.concatenate([result.band, np.reshape([-edge, edge], (2, 1, 1, 1))], axis=1),
        lag_pvalues=np.append(result.lag_pvalues, remote.pvalue),
        lag_scores=np.append(result.lag_scores, result.lag_scores.max() + 1),
        removable_share=1 - (1 - result.removable_share) * (1 - remote.share),
    )


def _with_predictors(
    adapted: AdaptedModel, settings: Settings, result: SeriesResult
) -> SeriesResult:
    columns = columns_of(settings.predictors, adapted.index, adapted.forecasts, adapted.exog)
    effects = effects_of(result.residuals, list(columns), settings.horizon - 1)
    warnings = untested_warnings(settings.predictors, {effect.predictor for effect in effects})
    if "exog" in settings.predictors and adapted.exog is not None:
        warnings += tuple(Regressors.of(adapted.exog).warnings(adapted.exog))
    result = replace(result, warnings=(*result.warnings, *warnings))
    if not effects:
        return result
    pvalue = joined(result.pvalue, simes(effect.pvalue for effect in effects))
    shares = [effect.share for effect in effects if effect.pvalue <= settings.threshold]
    return replace(
        result,
        **_with_rows(result, effects, settings),
        pvalue=_on_the_grid(pvalue, result.pvalue, settings),
        effects=tuple(effects),
        lags_pvalue=result.pvalue,
        removable_share=1 - (1 - result.removable_share) * (1 - max(shares, default=0.0)),
    )


def _on_the_grid(pvalue: float, simulated: float, settings: Settings) -> float:
    """Round towards the Monte-Carlo p-value, on its grid, so that few replicates can reject."""
    if not settings.simulated:
        return pvalue
    size = settings.n_replicates + 1
    if pvalue < simulated:
        return min(max(float(np.ceil(pvalue * size)), 1) / size, simulated)
    return max(float(np.floor(pvalue * size + 1e-9)) / size, simulated)


def _with_rows(result: SeriesResult, effects: list[Effect], settings: Settings) -> dict[str, Any]:
    """Return the table and the null. A row's value is the normal deviate with its p-value."""
    pvalues = [effect.pvalue for effect in effects]
    rows = {
        "statistic": [effect.predictor for effect in effects],
        "lag": [effect.lag for effect in effects],
        "value": [abs(ndtri(max(pvalue, 1e-300) / 2)) for pvalue in pvalues],
        "pvalue": pvalues,
        "offset": [0] * len(effects),
    }
    blank = [np.nan] * len(effects)
    names = result.table["statistic"]
    place = len(names) - (names[-1] == "bias")  # that row stays the last

    def inserted(column: Any, new: Any) -> list[Any]:
        cells = column.tolist() if isinstance(column, np.ndarray) else list(column)
        cells[place:place] = new
        return cells

    table: dict[str, Any] = {
        name: inserted(column, rows.get(name, blank)) for name, column in result.table.items()
    }
    table |= {name: np.array(table[name]) for name in table if name != "statistic"}
    null = result.null
    if null is not None and not settings.large_panel:
        rng = np.random.default_rng([settings.seed, _EFFECTS_STREAM, null.shape[1]])
        drawn = np.abs(rng.standard_normal((len(null), len(effects))))
        null = np.hstack([null[:, :place], drawn, null[:, place:]])
    return {"table": table, "null": null}
