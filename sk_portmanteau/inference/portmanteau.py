"""A portmanteau test of one fitted model, from settings to a diagnosis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._exceptions import UntestableError
from .._types import Array
from ..models.adapted import AdaptedModel
from ..models.base import FittedModel, WhiteNoise, complete_rows, magnitude
from ..statistics.correlogram import Correlogram, pair_counts
from ..statistics.lag_windows import WINDOWS
from .diagnosis import Diagnosis
from .laws.limits import Limits
from .measure import Measure
from .pvalues import limiting_fields, row_pvalues
from .resampling.innovations import Sampler, innovations, multipliers
from .resampling.monte_carlo import Chunk, MonteCarlo, Simulation, simulate
from .resampling.null_choice import choose_innovations
from .rows import MIN_POINTS, plan
from .settings import Settings
from .workers import Workers

_LIMITS = {
    "asymptotic": "the chi-square or gamma limit, which assumes independent errors",
    "imhof": "the weighted chi-square limit (Imhof), which assumes independent errors",
    "weak_arma": "the weighted chi-square limit for uncorrelated errors (weak ARMA)",
}


@dataclass(frozen=True)
class _Replicates:
    """Simulates, refits and measures the replicates it is called with."""

    model: FittedModel
    measure: Measure
    draw: Sampler
    multiply: Sampler | None
    n_detailed: int

    def __call__(self, replicates: range) -> Chunk:
        shocks, observed = self.draw(replicates), self.measure.observed
        if observed is not None:
            drawn, shocks = shocks, np.zeros((len(shocks), *self.model.residuals.shape))
            shocks[:, observed] = drawn
        if np.any(self.model.location):
            shocks += self.model.location
        batch = self.model.replicate(shocks)
        if observed is not None:
            batch[:, ~observed] = np.nan
        # Multiplier 0 belongs to the data.
        later = range(replicates.start + 1, replicates.stop + 1)
        values, found = self.measure(batch, self.multiply(later) if self.multiply else None)
        kept = found.correlations[: max(self.n_detailed - replicates.start, 0), 1:]
        return Chunk(values, kept if len(kept) else None, self.model.last_error)


def check_residuals(values: Array, size: Array | float = 0.0) -> None:
    """Refuse residuals, without their gaps, that no autocorrelation can be taken of."""
    n, k = values.shape
    if n < (needed := max(MIN_POINTS, k + 3)):
        raise UntestableError(f"a test needs at least {needed} residuals; got {n}")
    if not np.isfinite(values).all():
        raise UntestableError("the residuals contain infinite values")
    unit = magnitude(values)
    scaled = (values / unit).T.copy()
    if (scaled.std(axis=1) <= 1e-14 * np.maximum(1, size / unit)).any():
        raise UntestableError("the residuals are constant, so they have no autocorrelation")
    if k > 1 and np.linalg.eigvalsh(np.corrcoef(scaled))[0] < 1e-11:
        raise UntestableError("the columns are collinear: one is a combination of the others")


def diagnose(adapted: AdaptedModel, settings: Settings, workers: Workers) -> Diagnosis:
    """Test one fitted model."""
    model = adapted.model
    observed = complete_rows(model.residuals)
    values = model.residuals if observed.all() else model.residuals[observed]
    check_residuals(values, adapted.size)
    n, sp = len(values), min(settings.seasons or [0]) or adapted.sp or 1
    model_df = model.model_df if settings.model_df is None else settings.model_df
    rows, warnings = plan(settings, model, n, sp, 0 if settings.transform else model_df)
    unit = magnitude(values)
    measure = Measure(
        rows,
        1 / unit if np.abs(np.log2(unit)).max() > 100 else None,
        None if observed.all() else observed,
        settings.trim,
    )
    if measure.observed is not None and not pair_counts(observed, measure.m)[1:].any():
        raise UntestableError(f"the gaps leave no pair of points within {measure.m} lags")
    if any(settings.trim) or rows[0].transform:
        check_residuals(measure.prepared(model.residuals[None], rows[0].transform)[0, observed])
    multiply, wild_text = None, ""
    if settings.method == "wild_mc":
        measure, multiply, wild_text = _wild(measure, settings, sp, len(observed))
    statistics, found = measure(model.residuals[None], multiply(range(1)) if multiply else None)
    if not np.isfinite(statistics).all():
        name = rows[int(np.isfinite(statistics).argmin())].name
        raise UntestableError(f"statistic {name} is not finite on the residuals")
    limits, detail = Limits(model, measure, model_df, n), None
    table = {
        "statistic": [row.name for row in rows],
        "lag": np.array([row.span.m for row in rows]),
        "value": statistics[0],
        "df": np.array([limits.degrees_of_freedom(row) for row in rows]),
    }
    if settings.simulated:
        simulation, how = _monte_carlo(adapted, settings, measure, multiply, statistics[0], workers)
        fields, detail = simulation.fields(table, how + wild_text), simulation.detail
        if settings.model_df and isinstance(model, WhiteNoise) and not settings.transform:
            warnings.append(
                "model_df does not change a Monte-Carlo p-value, which is too large for residuals "
                'given without their model; pass the fitted model, or use method="asymptotic".'
            )
    else:
        fields = limiting_fields(table, *_limiting(limits, settings, statistics[0]))
    fields["warnings"] = (*adapted.warnings, *warnings, *fields["warnings"])
    source = adapted.source + (f", {settings.transform}" if settings.transform else "")
    if any(settings.trim):
        source += ", trimmed by {:.3g}% below and {:.3g}% above".format(
            *(100 * np.array(settings.trim))
        )
    return Diagnosis(
        **fields,
        threshold=settings.threshold,
        source=source,
        notes=adapted.notes,
        seed=settings.seed,
        residuals=model.residuals,
        index=adapted.index,
        columns=adapted.columns,
        model_df=model_df,
        sp=sp,
        transform=rows[0].transform,
        n_params=adapted.n_params,
        misfit=adapted.misfit,
        **_by_lag(found, detail),
    )


def _wild(
    measure: Measure, settings: Settings, sp: int, length: int
) -> tuple[Measure, Sampler | None, str]:
    # A bandwidth near the largest lag would taper a seasonal lag away.
    bandwidth = settings.bandwidth or max(measure.m, 2, 8 * sp if 1 < sp <= measure.m else 0)
    window = WINDOWS[settings.kernel]
    text = f"; {settings.multiplier} {settings.kernel} multiplier, bandwidth {bandwidth:g}"
    if settings.multiplier == "expected":
        return replace(measure, taper=window(np.arange(measure.m + 1) / bandwidth)), None, text
    draw = multipliers(window(np.arange(length + 1) / bandwidth))
    return measure, Sampler(draw, 2 * length, settings.seed, stream=1), text


def _monte_carlo(
    adapted: AdaptedModel,
    settings: Settings,
    measure: Measure,
    multiply: Sampler | None,
    statistics: Array,
    workers: Workers,
) -> tuple[Simulation, str]:
    model = adapted.model
    observed = slice(None) if measure.observed is None else measure.observed
    name, values = settings.innovations, model.residuals[observed]
    if name == "auto":
        name = choose_innovations(values - values.mean(axis=0), model, measure)
    if name == "signflip":
        values = model.unshrunk()[observed]
    draw, text = innovations(name, values - values.mean(axis=0), measure.trim)
    per_replicate = measure.m * values.shape[1] ** 2
    n_detailed = max(min(40_000 // per_replicate, 1000), 200 if per_replicate < 20_000 else 40)
    job = _Replicates(
        model, measure, Sampler(draw, values.size, settings.seed), multiply, n_detailed
    )
    simulation = simulate(
        job,
        statistics,
        max(model.residuals.size, per_replicate),
        MonteCarlo(settings.n_replicates, settings.threshold, settings.seed, workers),
        slow=model.slow,
        # refit="library" is the reference for the compiled refit, so it runs in full.
        stop_early=model.slow and not settings.library,
    )
    how = f"each {adapted.refitted}" if adapted.refitted else "taken as white noise, no refit"
    return simulation, f"driven by {text}, {how}"


def _limiting(limits: Limits, settings: Settings, statistics: Array) -> tuple[Array, str]:
    if settings.innovations == "stable" and not any(settings.trim):
        pvalues, text = limits.stable(statistics, settings.seed)
    else:
        pvalues, text = getattr(limits, settings.method)(statistics), _LIMITS[settings.method]
    if np.isnan(pvalues).all():
        row = limits.measure.rows[-1]
        raise (ValueError if settings.lags else UntestableError)(
            f"{row.name} at lag {row.span.m} has no degrees of freedom left with model_df="
            f'{limits.model_df}; use more lags or method="mc"'
        )
    return pvalues, text


def _by_lag(found: Correlogram, replicates: Array | None) -> dict[str, Any]:
    """Judge each lag alone, against the replicates if there are any."""
    correlations = found.correlations[0, 1:]
    if replicates is None or not len(replicates):
        scores = found.n * found.squares[0]
        pvalues = chdtrc(found.k**2, scores)
        edge = np.full(correlations.shape, 1.96 / np.sqrt(found.n))
        band = np.array([-edge, edge])
    else:
        ordered = np.sort(replicates.reshape(len(replicates), -1).T.copy())
        tail = len(replicates) // 40
        band = ordered[:, [tail, -1 - tail]].T.reshape(2, *correlations.shape)
        null = np.einsum("blij,blij->bl", replicates, replicates)
        squares = (correlations**2).sum(axis=(1, 2))
        pvalues, scores = row_pvalues(squares, null), squares / (null.mean(axis=0) + 1 / found.n)
    return {
        "correlations": correlations,
        "band": band,
        "lag_pvalues": pvalues,
        "lag_scores": scores,
    }
