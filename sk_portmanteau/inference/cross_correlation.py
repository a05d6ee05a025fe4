"""A test that two residual series are uncorrelated at every lead and lag."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from .._exceptions import UntestableError
from .._types import Array
from ..models.adapted import AdaptedModel
from ..models.base import complete_rows, magnitude
from ..statistics.correlogram import correlogram
from ..statistics.cross import cross_products, quadratic_form
from ..statistics.lag_windows import WINDOWS
from .by_lag import NORMAL_BAND
from .diagnosis import CrossDiagnosis
from .prepared import check_residuals
from .pvalues import limiting_fields
from .resampling.innovations import Sampler, innovations
from .resampling.monte_carlo import Chunk, MonteCarlo, simulate
from .resampling.null_choice import lopsided

_USUAL_LAG = 10
#: The band holds each correlation with this chance, and is read from so many replicates.
_BAND_LEVEL = 0.95
_BAND_REPLICATES = 1000
#: Keeps a band above zero, since correlations are divided by it.
_THINNEST_BAND = 1e-12
#: The transforms of a replicate take about this many times its own memory.
_CELLS_A_POINT = 4


class _Row(NamedTuple):
    statistic: str
    lag: int

    @property
    def is_hong(self) -> bool:
        return self.statistic.startswith("hong")


class _Measured(NamedTuple):
    """For each pair of a batch: a value for each row, and the correlations at lags -m..m."""

    values: Array
    correlations: Array


class _Measure:
    """From pairs of series, given at the ``observed`` times, to the rows' values."""

    def __init__(self, rows: list[_Row], kernel: str, observed: Array) -> None:
        n = int(observed.sum())
        self.observed = observed
        self.m = max(row.lag for row in rows)
        # Hong's kernels may weight every lag.
        self.reach = n - 1 if any(row.is_hong for row in rows) else self.m
        lags = np.arange(-self.reach, self.reach + 1)
        forms = [quadratic_form(row.statistic, row.lag, n, WINDOWS[kernel]) for row in rows]
        self.weights = np.array([form.weights[n - 1 + lags] for form in forms])
        self.shifts = np.array([form.shift for form in forms])
        # Each lag is rescaled to the variance it would have without gaps.
        present = observed.astype(float)
        pairs = np.maximum(cross_products(present, present, self.reach).round(), 1)
        self.scale = np.sqrt((n - np.abs(lags)) / pairs)

    def _standardized(self, batch: Array) -> Array:
        centred = batch - batch.mean(axis=1, keepdims=True)
        placed = np.zeros((len(batch), len(self.observed)))
        placed[:, self.observed] = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        return placed

    def __call__(self, first: Array, second: Array) -> _Measured:
        products = cross_products(self._standardized(first), self._standardized(second), self.reach)
        correlations = products * self.scale
        values = np.vecdot(correlations[:, None] ** 2, self.weights) - self.shifts
        return _Measured(values, correlations[:, self.reach - self.m : self.reach + self.m + 1])


@dataclass(frozen=True)
class _Replicates:
    """Redraws the column ``moving`` of the pair, and leaves the other as it is."""

    measure: _Measure
    pair: Array
    moving: int
    draw: Sampler

    def __call__(self, replicates: range) -> Chunk:
        batches = [column[None] for column in self.pair.T]
        batches[self.moving] = self.draw(replicates)[..., 0]
        measured = self.measure(*batches)
        n_detailed = max(_BAND_REPLICATES - replicates.start, 0)
        return Chunk(measured.values, measured.correlations[:n_detailed].copy())


def diagnose_pair(
    adapted: AdaptedModel,
    statistics: tuple[str, ...],
    lags: tuple[int, ...] | None,
    kernel: str,
    simulated: bool,
    run: MonteCarlo,
) -> CrossDiagnosis:
    """Test the two columns of a model's residuals."""
    residuals = adapted.model.residuals
    observed = complete_rows(residuals)
    pair = _checked_pair(adapted, observed)
    rows = _rows(statistics, lags, len(pair), adapted.sp or 1)
    measure = _Measure(rows, kernel, observed)
    measured = measure(pair[None, :, 0], pair[None, :, 1])
    table = {
        "statistic": [row.statistic for row in rows],
        "lag": [row.lag for row in rows],
        "value": measured.values[0],
        "df": np.array([np.nan if row.is_hong else 2.0 * row.lag + 1 for row in rows]),
    }
    if simulated:
        fields = _simulated_fields(table, measure, pair, adapted.columns, run)
    else:
        fields = _limiting_fields(table, measure, len(pair))
    fields["warnings"] = (*adapted.warnings, *fields["warnings"])
    return CrossDiagnosis(
        threshold=run.threshold,
        seed=run.seed,
        source=adapted.source,
        notes=adapted.notes,
        names=(adapted.columns[0], adapted.columns[1]),
        lags=np.arange(-measure.m, measure.m + 1),
        correlations=measured.correlations[0],
        residuals=residuals,
        index=adapted.index,
        **fields,
    )


def _checked_pair(adapted: AdaptedModel, observed: Array) -> Array:
    """Return the points that both series have, centred and of about unit size."""
    residuals = adapted.model.residuals
    for column, size in zip(residuals[observed].T, np.broadcast_to(adapted.size, 2), strict=True):
        check_residuals(column[:, None], size)
    scaled = residuals[observed] / magnitude(residuals)
    return scaled - scaled.mean(axis=0)


def _rows(statistics: tuple[str, ...], lags: tuple[int, ...] | None, n: int, sp: int) -> list[_Row]:
    lags = lags or (min(max(_USUAL_LAG, sp), n // 5),)
    m = max(lags)
    if m >= n:
        raise UntestableError(f"lag {m} needs more than {m} shared points; got {n}")
    rows = [_Row(statistic, lag) for statistic in statistics for lag in lags]
    if any(row.is_hong and row.lag < 1 for row in rows):
        raise ValueError("Hong's statistics use lags as a bandwidth, which must be at least 1")
    return rows


def _column_to_disturb(pair: Array) -> int:
    """Prefer one whose signs can be flipped, then the whiter one: disturbing makes it white."""
    m = min(_USUAL_LAG, len(pair) // 3)
    autocorrelation = correlogram(pair.T[..., None], m).squares.sum(axis=1)
    return min((0, 1), key=lambda i: (lopsided(pair[:, [i]]), autocorrelation[i]))


def _simulated_fields(
    table: dict[str, Any], measure: _Measure, pair: Array, names: tuple[Any, ...], run: MonteCarlo
) -> dict[str, Any]:
    moving = _column_to_disturb(pair)
    column = pair[:, [moving]]
    driver = innovations("permutation" if lopsided(column) else "signflip", column)
    job = _Replicates(measure, pair, moving, Sampler(driver.draw, len(pair), run.seed))
    simulation = simulate(job, table["value"], _CELLS_A_POINT * len(measure.observed), run)
    band = np.quantile(np.abs(np.asarray(simulation.detail)), _BAND_LEVEL, axis=0)
    fields = simulation.fields(table, f"driven by {driver.text} for {names[moving]} alone")
    return {**fields, "band": band + _THINNEST_BAND}


def _limiting_fields(table: dict[str, Any], measure: _Measure, n: int) -> dict[str, Any]:
    is_normal = np.isnan(table["df"])
    pvalues = np.where(is_normal, ndtr(-table["value"]), chdtrc(table["df"], table["value"]))
    law = "the chi-square or normal limit, which assumes independent series"
    band = np.full(2 * measure.m + 1, NORMAL_BAND / np.sqrt(n))
    return {**limiting_fields(table, pvalues, law), "band": band}
