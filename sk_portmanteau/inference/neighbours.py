"""A test that residuals which are neighbours along a covariate are uncorrelated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..models.base import FittedModel, magnitude
from .diagnosis import NeighbourDiagnosis
from .prepared import check_residuals
from .pvalues import limiting_fields
from .resampling.innovations import Draw, Sampler, innovations
from .resampling.monte_carlo import Chunk, MonteCarlo, simulate

_NULL_PANELS = 8
#: The seed's stream for shuffling ties; the replicates use stream 0.
_TIES_STREAM = 2
#: Rounding to these digits keeps equal residuals tied, whatever arithmetic produced them.
_DIGITS = 12
#: Ranking a replicate takes about this many times its own memory.
_CELLS_A_POINT = 4
# An order is suspect when it is this correlated with the residuals, and by so many standard errors.
_LIKE_THE_RESPONSE = 0.5
_LIKE_SORTED_ROWS = 0.3
_STANDARD_ERRORS = 4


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
    notes: tuple[str, ...] = ()


def _taus(batch: Array, orders: Array) -> Array:
    from scipy.stats import rankdata

    from ..statistics.kendall import neighbour_taus

    known = np.nan_to_num(batch)
    rounded = (known / magnitude(known.T)[:, None]).round(_DIGITS)
    taus = neighbour_taus(rankdata(rounded, "min", axis=1), orders)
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


class _Null(NamedTuple):
    """The part of an `Outcome` that a null gives, and a few sets of residuals drawn from it."""

    fields: dict[str, Any]
    examples: Array


def diagnose_neighbours(
    fit: Regression, shuffle: bool, simulated: bool, run: MonteCarlo
) -> NeighbourDiagnosis:
    """Test Kendall's tau between neighbours along each covariate, on both sides."""
    check_residuals(fit.model.residuals, fit.size)
    residuals = fit.model.residuals[:, 0]
    rng = np.random.default_rng([run.seed, _TIES_STREAM])
    orders = _orders(fit.covariates, rng if shuffle else None)
    taus = _taus(residuals[None], orders)[0]
    table = {
        "statistic": ["kendall"] * len(taus),
        "covariate": list(fit.names),
        "lag": [1] * len(taus),
        "value": taus,
        "df": np.full(len(taus), np.nan),
    }
    if simulated:
        null = _simulated_null(fit, orders, table, run)
    else:
        null = _limiting_null(residuals, orders, table, rng)

    warnings = [*fit.warnings, *_response_warnings(fit)]
    if not shuffle:
        warnings += _sorted_rows_warnings(fit)
    null.fields["warnings"] = (*warnings, *null.fields["warnings"])
    # The smallest p-value, and among those the largest correlation.
    worst = np.lexsort((-np.abs(taus), null.fields["table"]["pvalue"]))[0]
    ties = "shuffled" if shuffle else "kept in row order"
    return NeighbourDiagnosis(
        threshold=run.threshold,
        seed=run.seed,
        source=f"{fit.source}, ties {ties}",
        notes=fit.notes,
        residuals=residuals,
        worst=fit.names[worst],
        ordered=residuals[orders[worst]],
        null_ordered=null.examples[:, orders[worst]],
        **null.fields,
    )


def _orders(covariates: Array, rng: np.random.Generator | None) -> Array:
    """Sort the rows by each covariate; ties are shuffled if there is a generator."""
    orders = []
    for values in covariates.T:
        tie_breaker = rng.permutation(len(values)) if rng else np.arange(len(values))
        orders.append(np.lexsort((tie_breaker, values)))
    return np.array(orders)


def _simulated_null(
    fit: Regression, orders: Array, table: dict[str, Any], run: MonteCarlo
) -> _Null:
    model = fit.model
    n = len(model.residuals)
    draw = fit.draw or innovations("permutation", model.residuals).draw
    job = _Replicates(model, orders, Sampler(draw, n, run.seed))
    sizes = np.abs(table["value"])
    cells = _CELLS_A_POINT * n
    simulation = simulate(job, sizes, cells, run, slow=model.slow, stop_early=model.slow)
    return _Null(simulation.fields(table, fit.null_text), np.asarray(simulation.detail))


def _limiting_null(
    residuals: Array, orders: Array, table: dict[str, Any], rng: np.random.Generator
) -> _Null:
    from scipy.stats import kendalltau

    pvalues = np.array([kendalltau(row[:-1], row[1:]).pvalue for row in residuals[orders]])
    pvalues = np.nan_to_num(pvalues, nan=1.0)  # all but one residual are equal
    fields = limiting_fields(table, pvalues, "Kendall's limit for independent errors")
    return _Null(fields, rng.permuted(np.tile(residuals, (_NULL_PANELS, 1)), axis=1))


def _correlation(first: Array, second: Array) -> float:
    return float(np.corrcoef(first / magnitude(first), second / magnitude(second))[0, 1])


def _is_clear(correlation: float, least: float, n: int) -> bool:
    return correlation > max(least, _STANDARD_ERRORS / np.sqrt(n))


def _response_warnings(fit: Regression) -> list[str]:
    residuals = fit.model.residuals[:, 0]
    unit = magnitude(residuals)
    errors = residuals / unit - (residuals / unit).mean()
    warnings = []
    for name, values in zip(fit.names, fit.covariates.T, strict=True):
        # The response's slope on least-squares residuals is exactly one.
        slope = (values - values.mean()) @ errors / (errors @ errors) / unit
        is_response = np.isclose(slope, 1, rtol=1e-6, atol=0)
        if is_response or _is_clear(_correlation(errors, values), _LIKE_THE_RESPONSE, len(errors)):
            warnings.append(
                f"{name} looks like the response. Residuals rise with the response, so ordering "
                "by it rejects even a correct model."
            )
    return warnings


def _sorted_rows_warnings(fit: Regression) -> list[str]:
    residuals = fit.model.residuals[:, 0]
    n = len(residuals)
    has_ties = any(len(np.unique(values)) < n for values in fit.covariates.T)
    if has_ties and _is_clear(abs(_correlation(residuals, np.arange(n))), _LIKE_SORTED_ROWS, n):
        return [
            'The rows seem sorted by the response, and ties="keep" carries that order into the '
            'test; use ties="random".'
        ]
    return []
