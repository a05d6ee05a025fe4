"""A test that residuals which are neighbours along a covariate are uncorrelated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..models.base import FittedModel, magnitude
from .diagnosis import NeighbourDiagnosis
from .portmanteau import check_residuals
from .pvalues import limiting_fields
from .resampling.innovations import Draw, Sampler, innovations
from .resampling.monte_carlo import Chunk, MonteCarlo, simulate

_NULL_PANELS = 8


@dataclass(frozen=True)
class Regression:
    """A fitted regression with covariates to order its residuals by, a column each.

    ``draw`` gives what ``model.replicate`` takes; by default, permuted residuals.
    """

    model: FittedModel
    covariates: Array
    names: tuple[str, ...]
    source: str
    null_text: str
    draw: Draw | None = None
    size: float = 0.0
    warnings: tuple[str, ...] = ()


def _taus(batch: Array, orders: Array) -> Array:
    from scipy.stats import rankdata

    from ..statistics.kendall import neighbour_taus

    # Rounding keeps equal residuals tied, whatever arithmetic produced them.
    known = np.nan_to_num(batch)
    ranks = rankdata((known / magnitude(known.T)[:, None]).round(12), "min", axis=1)
    taus = neighbour_taus(np.ascontiguousarray(ranks, np.int64), orders)
    return np.where(np.isfinite(batch).all(axis=1, keepdims=True), taus, np.nan)


@dataclass(frozen=True)
class _Replicates:
    model: FittedModel
    orders: Array
    draw: Callable[[range], Array]

    def __call__(self, replicates: range) -> Chunk:
        batch = self.model.replicate(self.draw(replicates))[..., 0]
        kept = batch[: max(_NULL_PANELS - replicates.start, 0)].copy()
        return Chunk(np.abs(_taus(batch, self.orders)), kept, self.model.last_error)


def _ordering_warnings(fit: Regression, shuffle: bool) -> list[str]:
    residuals = fit.model.residuals[:, 0]
    unit, n, warnings = magnitude(residuals), len(residuals), []
    errors = residuals / unit - (residuals / unit).mean()

    def correlation(values: Array) -> float:
        return float(np.corrcoef(errors, values / magnitude(values))[0, 1])

    for name, values in zip(fit.names, fit.covariates.T, strict=True):
        # The response's slope on least-squares residuals is exactly one.
        slope = (values - values.mean()) @ errors / (errors @ errors) / unit
        if abs(slope - 1) < 1e-6 or correlation(values) > max(0.5, 4 / np.sqrt(n)):
            warnings.append(
                f"{name} looks like the response. Residuals rise with the response, so ordering "
                "by it rejects even a correct model."
            )
    tied = any(len(np.unique(values)) < n for values in fit.covariates.T)
    if tied and not shuffle and abs(correlation(np.arange(n))) > max(0.3, 4 / np.sqrt(n)):
        warnings.append(
            'The rows seem sorted by the response, and ties="keep" carries that order into the '
            'test; use ties="random".'
        )
    return warnings


def diagnose_neighbours(
    fit: Regression, shuffle: bool, simulated: bool, run: MonteCarlo
) -> NeighbourDiagnosis:
    """Test Kendall's tau between neighbours along each covariate, on both sides."""
    from scipy.stats import kendalltau

    residuals = fit.model.residuals
    check_residuals(residuals, fit.size)
    n, rng = len(residuals), np.random.default_rng([run.seed, 2])
    orders = np.array(
        [np.lexsort((rng.permutation(n) if shuffle else np.arange(n), x)) for x in fit.covariates.T]
    )
    taus = _taus(residuals.T, orders)[0]
    count = len(taus)
    table: dict[str, Any] = {"statistic": ["kendall"] * count, "covariate": list(fit.names)}
    table |= {"lag": [1] * count, "value": taus, "df": np.full(count, np.nan)}
    if simulated:
        draw = fit.draw or innovations("permutation", residuals)[0]
        job = _Replicates(fit.model, orders, Sampler(draw, n, run.seed))
        slow = fit.model.slow
        simulation = simulate(job, np.abs(taus), 4 * n, run, slow=slow, stop_early=slow)
        fields, null = simulation.fields(table, fit.null_text), np.asarray(simulation.detail)
    else:
        pvalues = np.array([kendalltau(e[:-1], e[1:]).pvalue for e in residuals[orders, 0]])
        pvalues = np.nan_to_num(pvalues, nan=1.0)  # all but one residual are equal
        fields = limiting_fields(table, pvalues, "Kendall's limit for independent errors")
        null = rng.permuted(np.tile(residuals.T, (_NULL_PANELS, 1)), axis=1)
    own = _ordering_warnings(fit, shuffle)
    fields["warnings"] = (*fit.warnings, *own, *fields["warnings"])
    # The smallest p-value, and among those the largest correlation.
    worst = np.lexsort((-np.abs(taus), fields["table"]["pvalue"]))[0]
    return NeighbourDiagnosis(
        threshold=run.threshold,
        seed=run.seed,
        source=f"{fit.source}, ties {'shuffled' if shuffle else 'kept in row order'}",
        residuals=residuals[:, 0],
        worst=fit.names[worst],
        ordered=residuals[orders[worst], 0],
        null_ordered=null[:, orders[worst]],
        **fields,
    )
