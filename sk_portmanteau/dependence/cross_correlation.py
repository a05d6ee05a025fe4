"""The test that two residual series are uncorrelated at every lead and lag."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from .._core import checks
from .._core.exceptions import UntestableError
from .._core.monte_carlo import Chunk, MonteCarlo, Sampler, monte_carlo_of, simulate
from .._core.pickles import public
from .._core.pvalues import limiting_fields
from .._core.types import Array
from .._core.wording import from_to, some_of
from ..inputs.observations import to_pandas
from ..models.base import AdaptedModel, check_residuals, complete_rows, magnitude
from ..portmanteau.explanation import NORMAL_BAND
from ..portmanteau.innovations import innovations, lopsided
from ..portmanteau.validator import Validator, unused_replicates, without_effect
from ..reporting import axes
from ..reporting.axes import label
from ..reporting.report import WHAT_TO_TRY, Listing, Report, ReportedResult
from ..statistics.correlogram import correlogram
from ..statistics.cross import CROSS_STATISTICS, cross_products, quadratic_form
from ..statistics.lag_windows import WINDOWS
from .prewhitening import adapt_pair

_USUAL_LAG = 10
#: The band holds each correlation with this chance, and is read from so many replicates.
_BAND_LEVEL = 0.95
_BAND_REPLICATES = 1000
#: Keeps a band above zero, since correlations are divided by it.
_THINNEST_BAND = 1e-12
#: The transforms of a replicate take about this many times its own memory.
_CELLS_A_POINT = 4


@public
class CrossCorrelationTest(Validator):
    """Test whether two series are uncorrelated at all leads and lags, after prewhitening.

    ``fit(X, y)`` aligns the two on their index; ``X`` alone may hold both as columns. To ask
    whether a candidate regressor explains anything that a model left, pass it with the model's
    residuals.

    Parameters
    ----------
    statistic : str or list of str, default="haugh_adjusted"
        ``haugh``, ``haugh_adjusted``, ``hong`` or ``hong_adjusted``.
    method : {"mc", "asymptotic"}, default="mc"
        ``mc`` flips the signs of one series, which keeps any volatility that the two share.
    lags : int or list of int, optional
        The largest lead and lag, or Hong's bandwidth. By default 10 or the season, but at most a
        fifth of the series.
    kernel : str, default="daniell"
        For Hong's statistics: ``daniell``, ``bartlett``, ``parzen``, ``quadratic_spectral`` or
        ``truncated``.
    prewhiten : "auto", int, sktime forecaster, None, or a pair of these, default="auto"
        An autoregression whose order AIC chooses, one of the given order, a clone of the
        forecaster, or nothing if the series are residuals already.
    n_replicates, p_threshold, random_state, n_jobs
        As in `PortmanteauTest`.

    Attributes
    ----------
    pvalue_, passed_, results_, test_statistic_, residuals_, null_distribution_
        As in `PortmanteauTest`.
    cross_correlations_ : Series
        By lag; at positive lags ``X`` leads ``y``.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_portmanteau import CrossCorrelationTest
    >>> x, noise = np.random.default_rng(0).standard_normal((2, 200))
    >>> test = CrossCorrelationTest().fit(x, np.roll(x, 3) + noise)
    >>> test.passed_, int(test.cross_correlations_.idxmax())
    (False, 3)
    """

    _tags = {"capability:pairwise": True}  # noqa: RUF012
    _instead = "it tests two series, as in CrossCorrelationTest(prewhiten=forecaster).fit(X, y)"

    def __init__(
        self,
        statistic: Any = "haugh_adjusted",
        method: str = "mc",
        *,
        lags: Any = None,
        kernel: str = "daniell",
        prewhiten: Any = "auto",
        n_replicates: int = 999,
        p_threshold: float = 0.05,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.statistic = statistic
        self.method = method
        self.lags = lags
        self.kernel = kernel
        self.prewhiten = prewhiten
        self.n_replicates = n_replicates
        self.p_threshold = p_threshold
        self.random_state = random_state
        self.n_jobs = n_jobs
        super().__init__()

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> CrossResult:
        if model is not None or exog is not None:
            raise ValueError("this test takes no model: pass its residuals, or use prewhiten=")
        several = isinstance(self.statistic, list | tuple) and self.statistic
        names = self.statistic if several else [self.statistic]
        statistics = tuple(checks.choice("statistic", name, CROSS_STATISTICS) for name in names)
        lags = None if self.lags is None else checks.integers("lags", self.lags, 0)
        kernel = checks.choice("kernel", self.kernel, WINDOWS)
        simulated = checks.choice("method", self.method, ("mc", "asymptotic")) == "mc"
        run = monte_carlo_of(self)
        adapted = adapt_pair(X, y, self.prewhiten, run.workers)
        diagnosis = diagnose_pair(adapted, statistics, lags, kernel, simulated, run)
        unused = [] if simulated else [*unused_replicates(self, "mc")]
        if not any(name.startswith("hong") for name in statistics):
            unused += without_effect(self, ("kernel",), "on Haugh's statistics", 'use "hong"')
        return replace(diagnosis, warnings=(*unused, *diagnosis.warnings))

    def _attributes(self, diagnosis: CrossResult) -> dict[str, Any]:
        lags = pd.Index(diagnosis.lags, name="lag")
        return {
            "residuals_": to_pandas(diagnosis.residuals, diagnosis.index, diagnosis.names),
            "cross_correlations_": pd.Series(diagnosis.correlations, lags),
        }

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{"n_replicates": 19}, {"statistic": "hong", "method": "asymptotic", "prewhiten": 1}]


@dataclass(frozen=True, kw_only=True)
class CrossResult(ReportedResult):
    """A test of two series; entry j of ``correlations`` has the first lead by ``lags[j]``."""

    names: tuple[str, str]
    lags: Array
    correlations: Array
    band: Array
    residuals: Array
    index: Any

    @property
    def peak(self) -> int:
        """The position of the correlation that is farthest outside its band."""
        return int((abs(self.correlations) / self.band).argmax())

    def describe(self) -> Report:
        lag = int(self.lags[self.peak])
        leader, follower = self.names if lag >= 0 else self.names[::-1]
        if lag:
            relation = f"{leader} leads {follower} at lag {abs(lag)}"
            step = f"Add {leader} at lag {abs(lag)} as a regressor of {follower}."
        else:
            relation = f"{leader} and {follower} move together at lag 0; neither leads"
            step = "Add one as a regressor of the other, if it is known in time to forecast."
        lead = {"Strongest": f"{relation} (r = {self.correlations[self.peak]:.2f})"}
        if self.passed:
            lead["Strongest"] += ", within chance"
        else:
            lead[WHAT_TO_TRY] = step
        return Report(
            passed=self.passed,
            headline=self.headline(
                "no cross-correlation was found" if self.passed else "the series are correlated"
            ),
            lead=lead,
            facts={
                "Residuals": self.source,
                "Covers": f"{len(self.index):,} points {from_to(self.index[0], self.index[-1])}",
                "Method": self.null_text,
            },
            listings=(Listing("Statistics", self.results_table()),),
            subject=some_of(list(self.names)),
            warnings=self.warnings,
            details={"names": self.names, "leader": leader if lag else None, "lead_lag": abs(lag)},
        )

    def draw(self, figure: Any) -> None:
        top, (correlations, null) = figure.subplots(2, 2)
        for ax, values, name in zip(top, self.residuals.T, self.names, strict=True):
            axes.over_time(ax, values, self.index)
            ax.set_title(f"Residuals of {label(name, 34)}")
        blamed = [] if self.passed else [int(self.lags[self.peak])]
        band = np.array([-self.band, self.band])
        axes.correlations(correlations, self.lags, self.correlations, band, blamed)
        correlations.set(title="Cross-correlations, 95% band", ylabel="correlation")
        correlations.set_xlabel(f"steps by which {label(self.names[0], 30)} leads")
        axes.null_distribution(null, self)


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
) -> CrossResult:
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
    return CrossResult(
        threshold=run.threshold,
        seed=run.seed,
        source=adapted.source,
        notes=tuple(map(str, adapted.notes)),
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
