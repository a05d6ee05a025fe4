"""A test that two residual series are uncorrelated at every lead and lag."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from .._exceptions import UntestableError
from .._types import Array
from ..models.adapted import AdaptedModel
from ..models.base import complete_rows, magnitude
from ..statistics.correlogram import correlogram
from ..statistics.cross import cross_products, quadratic_form
from ..statistics.lag_windows import WINDOWS
from .diagnosis import CrossDiagnosis
from .portmanteau import check_residuals
from .pvalues import limiting_fields
from .resampling.innovations import Sampler, innovations
from .resampling.monte_carlo import Chunk, MonteCarlo, simulate
from .resampling.null_choice import lopsided


@dataclass(frozen=True)
class _Measure:
    """Correlates a batch of one series with the other, which stays as it is."""

    fixed: Array
    observed: Array
    moving: int
    scale: Array
    weights: Array
    shifts: Array
    m: int
    draw: Sampler

    def _standardized(self, values: Array) -> Array:
        centred = values - values.mean(axis=1, keepdims=True)
        placed = np.zeros((len(values), len(self.observed)))
        placed[:, self.observed] = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        return placed

    def measure(self, batch: Array) -> tuple[Array, Array]:
        pair = [self._standardized(batch), self._standardized(self.fixed[None])]
        reach = len(self.scale) // 2
        r = cross_products(pair[self.moving], pair[1 - self.moving], reach) * self.scale
        values = np.vecdot(r[:, None] ** 2, self.weights) - self.shifts
        return values, r[:, reach - self.m : reach + self.m + 1]

    def __call__(self, replicates: range) -> Chunk:
        values, r = self.measure(self.draw(replicates)[..., 0])
        return Chunk(values, r[: max(1000 - replicates.start, 0)].copy())


def _null(centred: Array) -> tuple[int, str]:
    """Choose the series to disturb and how. That makes it white, so take the whiter one."""
    squares = correlogram(centred.T[..., None], min(10, len(centred) // 3)).squares.sum(axis=1)
    rare, _, moving = min((lopsided(centred[:, [i]]), squares[i], i) for i in range(2))
    return moving, "permutation" if rare else "signflip"


def diagnose_pair(
    adapted: AdaptedModel,
    statistics: tuple[str, ...],
    lags: tuple[int, ...] | None,
    kernel: str,
    simulated: bool,
    run: MonteCarlo,
) -> CrossDiagnosis:
    """Test the two columns of a model's residuals."""
    residuals, names = adapted.model.residuals, adapted.columns
    observed = complete_rows(residuals)
    for column, size in zip(residuals[observed].T, np.broadcast_to(adapted.size, 2), strict=True):
        check_residuals(column[:, None], size)
    centred = residuals[observed] / magnitude(residuals)
    centred, n = centred - centred.mean(axis=0), len(centred)
    lags = lags or (min(max(10, adapted.sp or 1), n // 5),)
    if (m := max(lags)) >= n:
        raise UntestableError(f"lag {m} needs more than {m} shared points; got {n}")
    rows = [(name, lag) for name in statistics for lag in lags]
    hong = np.array([name.startswith("hong") for name, _ in rows])
    if hong.any() and min(lags) < 1:
        raise ValueError("Hong's statistics use lags as a bandwidth, which must be at least 1")
    forms = [quadratic_form(name, lag, n, WINDOWS[kernel]) for name, lag in rows]
    reach = n - 1 if hong.any() else m
    weights = np.array([w[n - 1 - reach : n + reach] for w, _ in forms])
    pairs = np.maximum(cross_products(1.0 * observed, 1.0 * observed, reach).round(), 1)
    scale = np.sqrt((n - np.abs(np.arange(-reach, reach + 1))) / pairs)
    moving, kind = _null(centred)
    draw, text = innovations(kind, centred[:, [moving]])
    shifts, sampler = np.array([shift for _, shift in forms]), Sampler(draw, n, run.seed)
    job = _Measure(centred[:, 1 - moving], observed, moving, scale, weights, shifts, m, sampler)
    (values,), (correlations,) = job.measure(centred[None, :, moving])
    df = np.where(hong, np.nan, [2.0 * lag + 1 for _, lag in rows])
    table = {"statistic": [r[0] for r in rows], "lag": [r[1] for r in rows], "value": values}
    table["df"] = df
    if simulated:
        simulation = simulate(job, values, 4 * len(observed), run)
        fields = simulation.fields(table, f"driven by {text} for {names[moving]} alone")
        band = np.quantile(np.abs(np.asarray(simulation.detail)), 0.95, axis=0) + 1e-12
    else:
        pvalues = np.where(hong, ndtr(-values), chdtrc(df, values))
        text = "the chi-square or normal limit, which assumes independent series"
        fields = limiting_fields(table, pvalues, text)
        band = np.full(2 * m + 1, 1.96 / np.sqrt(n))
    fields["warnings"] = (*adapted.warnings, *fields["warnings"])
    return CrossDiagnosis(
        threshold=run.threshold,
        seed=run.seed,
        source=adapted.source,
        notes=adapted.notes,
        names=(names[0], names[1]),
        lags=np.arange(-m, m + 1),
        correlations=correlations,
        band=band,
        residuals=residuals,
        index=adapted.index,
        **fields,
    )
