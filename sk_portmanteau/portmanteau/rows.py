"""The rows of a test: which statistics it computes at which lags, and their values."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._core.exceptions import UntestableError
from .._core.monte_carlo import RandomSigns, Sampler
from .._core.types import Array
from ..models.base import magnitude, orthonormal
from ..statistics.correlogram import Correlogram, at_lags, correlogram
from ..statistics.portmanteau import STATISTICS, Span
from ..statistics.transforms import transformed, trimmed
from .settings import Settings

MAX_LAGS_TIMES_VARIABLES = 5_000
MAX_NULL_VALUES = 50_000_000
#: A further season is tested once the series holds this many of it.
_CYCLES_NEEDED = 3
#: The weighted limits need every lag up to a season, at a cost that grows with its cube.
_LONGEST_WEIGHTED_SEASON = 400

_BIAS_STREAM = 3
#: A mean this many standard errors from zero was put there by the fit.
_FORCED = 1e-4


@dataclass(frozen=True)
class Row:
    """One statistic over one span of lags, on residuals with one transform.

    A ``winsorized`` row damps the outliers first. A ``far`` row has one lag, ``span.m``, which lies
    beyond those of the other rows.
    """

    name: str
    span: Span
    transform: str | None
    function: Callable[..., Any] | None = None
    takes_lag: bool = True
    winsorized: bool = False
    far: bool = False

    @property
    def label(self) -> str:
        return f"{self.name}_steady" if self.winsorized else self.name


@dataclass(frozen=True)
class Shape:
    """All that the choice of rows depends on: ``n`` observed residuals of ``k`` variables."""

    n: int
    k: int
    sp: int
    other_seasons: tuple[int, ...]
    model_df: int
    arch_terms: int


@dataclass
class Plan:
    """The rows, and what to say about the seasons that they miss."""

    rows: list[Row]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def plan_rows(settings: Settings, shape: Shape, *, winsorized: bool) -> Plan:
    """Choose the rows; with ``winsorized``, each is repeated on the winsorized residuals."""
    lags = settings.lags or (_default_lag(settings, shape),)
    _check_lag(max(lags), shape)
    if settings.statistics:
        pairs = [(statistic, lag) for statistic in settings.statistics for lag in lags]
    else:
        pairs = _automatic_pairs(lags, shape)
    plan = Plan([_row(statistic, lag, settings, shape) for statistic, lag in pairs])
    if max(lags) < shape.sp and (settings.lags is None or settings.seasons):
        plan.warnings.append(_missed_season(shape.sp, max(lags), shape.n))
    for season in shape.other_seasons:
        _add_season(plan, season, max(lags), settings, shape)
    if winsorized:
        plan.rows += [replace(row, winsorized=True) for row in plan.rows]
    if settings.simulated and len(plan.rows) * settings.n_replicates > MAX_NULL_VALUES:
        raise ValueError(
            f"rows times n_replicates is limited to {MAX_NULL_VALUES:,}; "
            f"got {len(plan.rows):,} x {settings.n_replicates:,}"
        )
    return plan


def _default_lag(settings: Settings, shape: Shape) -> int:
    """Take 10 lags or two seasons, up to a fifth of the series, and at least model_df + 3."""
    sp = shape.sp
    if settings.statistics and settings.seasons:  # named statistics get no rows of their own
        sp = max(settings.seasons)
    wanted = 2 * sp if sp > 1 else 10
    m = max(min(wanted, shape.n // 5), shape.model_df + 3)
    if settings.method == "asymptotic":
        # Declining weights leave the statistics fewer degrees of freedom than lags.
        laws = [STATISTICS[name].law for name in settings.statistics if isinstance(name, str)]
        if "gamma" in laws:
            m = max(m, 3 * shape.model_df + 1)
        elif "gvtest" in settings.statistics:
            m = max(m, 4 * shape.model_df // 3 + 1)
    if "seasonal" in settings.statistics:
        m = max(m, shape.sp)
    nonsingular = (shape.n - shape.k - 1) // max(shape.k - 1, 1)
    return max(min(m, shape.n - 2, nonsingular, MAX_LAGS_TIMES_VARIABLES // shape.k), 1)


def _automatic_pairs(lags: tuple[int, ...], shape: Shape) -> list[tuple[Any, int]]:
    m = max(lags)
    if len(lags) == 1:
        # The fit absorbs the first `model_df` lags, so the short rows start past them.
        lags = (max(2, shape.model_df + 1), max(5, shape.model_df + 4), m)
    pairs = [("gvtest", lag) for lag in sorted(set(lags)) if lag <= m]
    if 1 < shape.sp <= m:
        return [*pairs, ("seasonal", shape.sp)]
    return [*pairs, ("ljung_box", m)]


def _add_season(plan: Plan, season: int, m: int, settings: Settings, shape: Shape) -> None:
    """Give a further season its own row, or say why it has none."""
    asked_for = settings.seasons is not None
    automatic = not settings.statistics
    if not (automatic or asked_for):
        return
    row = Row("seasonal", Span(season, season), settings.transform)
    if season <= m:
        if automatic or "seasonal" in settings.statistics:
            plan.rows.append(row)
        return
    if settings.lags or not automatic:
        if asked_for:
            plan.warnings.append(_missed_season(season, m, shape.n))
        return
    remarks = plan.warnings if asked_for else plan.notes
    needed = _CYCLES_NEEDED * season
    if shape.n < needed:
        remarks.append(f"The seasonal lag {season} was not tested: that needs {needed:,} points.")
    elif settings.rows_are_separate:
        plan.rows.append(replace(row, far=True))
    elif season * shape.k**2 <= _LONGEST_WEIGHTED_SEASON:
        plan.rows.append(row)
    else:
        remarks.append(f'The seasonal lag {season} was not tested: that needs method="mc".')


def _missed_season(season: int, m: int, n: int) -> str:
    return (
        f"The seasonal lag {season} was not tested: the lags stop at {m} ({n} residuals). "
        f"Set lags to {season} or more to include it, or sp=1 if there is no season."
    )


def _row(statistic: Any, lag: int, settings: Settings, shape: Shape) -> Row:
    if callable(statistic):
        name = getattr(statistic, "__name__", type(statistic).__name__)
        return Row(name, Span(lag), settings.transform, statistic, _takes_lag(statistic))
    if statistic == "li_mak":
        row = Row(statistic, Span(lag, shape.sp, first=shape.arch_terms + 1), "squared")
    else:
        row = Row(statistic, Span(lag, shape.sp), settings.transform)
    _check_row(row, shape)
    return row


def _takes_lag(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True


def _check_lag(m: int, shape: Shape) -> None:
    if m * shape.k > MAX_LAGS_TIMES_VARIABLES:
        raise ValueError(
            f"lags times variables is limited to {MAX_LAGS_TIMES_VARIABLES:,}; "
            f"got {m:,} x {shape.k}"
        )
    if m >= shape.n:
        raise UntestableError(f"lag {m} needs more than {m} residuals; got {shape.n}")


def _check_row(row: Row, shape: Shape) -> None:
    if shape.k > 1 and not STATISTICS[row.name].multivariate:
        several = ", ".join(name for name, s in STATISTICS.items() if s.multivariate)
        raise ValueError(
            f"{row.name} is defined for one variable; got {shape.k}. Use one of {several}"
        )
    if row.name == "seasonal" and shape.sp == 1:
        raise ValueError("the seasonal statistic needs a season; set sp")
    m = row.span.m
    first = shape.sp if row.name == "seasonal" else row.span.first
    if m < first:
        raise UntestableError(f"{row.name} starts at lag {first} here; got lag {m}")
    singular_up_to = (m + 1) * shape.k - m
    if row.name == "gvtest" and shape.k > 1 and shape.n <= singular_up_to:
        raise UntestableError(
            f"gvtest at lag {m} of {shape.k} variables needs more than {singular_up_to} "
            f"residuals; got {shape.n}"
        )


class Measured(NamedTuple):
    """A batch's ``values``, a column a row of the test, and its untapered ``correlations``.

    These have shape (series, view, lag, variable, variable), at lag 0 and then at `Measure.lags`.
    The first view is the first row's; the second, if there is one, is of the winsorized residuals.
    """

    values: Array
    correlations: Array


class View(NamedTuple):
    """What is done to the residuals before a row correlates them."""

    transform: str | None
    winsorized: bool


@dataclass(frozen=True)
class Measure:
    """The rows, and everything that is done to residuals on the way to them.

    ``unit`` rescales extreme data; ``observed`` marks the non-gaps; ``taper`` weights lags 0..m.
    ``compiled`` says that there are enough replicates to repay a compilation.
    """

    rows: list[Row]
    unit: Array | None
    observed: Array | None
    trim: tuple[float, float]
    taper: Array | None = None
    compiled: bool = False

    @cached_property
    def m(self) -> int:
        """Every lag up to this one is computed."""
        return max(row.span.m for row in self.rows if not row.far)

    @cached_property
    def far_lags(self) -> list[int]:
        return sorted({row.span.m for row in self.rows if row.far})

    @property
    def lags(self) -> Array:
        return np.array([*range(1, self.m + 1), *self.far_lags])

    @cached_property
    def views(self) -> list[View]:
        return list(dict.fromkeys(View(row.transform, row.winsorized) for row in self.rows))

    def prepared(self, batch: Array, transform: str | None, *, winsorized: bool = False) -> Array:
        """Return the series whose autocorrelations are tested."""
        if self.unit is not None:
            batch = batch * self.unit
        if winsorized:
            from ..statistics.winsorizing import winsorize

            return winsorize(batch, self.observed)
        if any(self.trim):
            batch = trimmed(batch, *self.trim, self.observed)
        return transformed(batch, transform)

    def __call__(self, batch: Array, multipliers: Array | None = None) -> Measured:
        values = np.empty((len(batch), len(self.rows)))
        shown: list[Array] = []
        with np.errstate(all="ignore"):
            for view in self.views:
                series = self.prepared(batch, view.transform, winsorized=view.winsorized)
                correlations = self._fill(values, view, series, multipliers)
                if view.winsorized or not shown:
                    shown.append(correlations[:, None])
        return Measured(values, np.concatenate(shown, axis=1) if shown[1:] else shown[0])

    def of_products(self, signs: Array, series: Array) -> Measured:
        """Measure each row of ``series`` times each row of ``signs``, if all rows are plain."""
        from ..statistics.scalar_recursion import compiled_correlogram

        found = compiled_correlogram(signs[..., None], self.m, series)
        near = found if self.taper is None else found.tapered(self.taper)
        values = np.array([STATISTICS[row.name].compute(near, row.span) for row in self.rows])
        return Measured(values.T, found.correlations[:, None])

    def _correlogram(self, series: Array) -> Correlogram:
        if self.compiled and self.observed is None and series.shape[2] == 1:
            from ..statistics.scalar_recursion import compiled_correlogram

            return compiled_correlogram(series, self.m)
        return correlogram(series, self.m, self.observed)

    def _fill(self, values: Array, view: View, series: Array, multipliers: Array | None) -> Array:
        """Write the values of one view's rows, and return its untapered correlations."""
        near = self._correlogram(series)
        correlations = near.correlations
        if self.far_lags:
            far = at_lags(series, self.far_lags, self.observed)
            correlations = np.concatenate([correlations, far.correlations[:, 1:]], axis=1)
        if multipliers is not None:
            series = (series - np.nanmean(series, axis=1, keepdims=True)) * multipliers
            near = self._correlogram(series)
        elif self.taper is not None:
            near = near.tapered(self.taper)
        for column, row in enumerate(self.rows):
            if (row.transform, row.winsorized) != view:
                continue
            if row.far:
                squares = far.squares[:, self.far_lags.index(row.span.m)]
                values[:, column] = far.n * (far.n + 2) * squares / (far.n - row.span.m)
            elif row.function is None:
                values[:, column] = STATISTICS[row.name].compute(near, row.span)
            else:
                values[:, column] = _users_values(row, series, near)
        return correlations


def _users_values(row: Row, batch: Array, correlations: Correlogram) -> Array:
    """Call a user's statistic on each series whose refit succeeded."""
    assert row.function is not None
    values = np.full(len(batch), np.nan)
    if correlations.k == 1:
        batch = batch[..., 0]
    for i in np.flatnonzero(np.isfinite(correlations.correlations[:, 0, 0, 0])):
        if row.takes_lag:
            value = row.function(batch[i].copy(), row.span.m)
        else:
            value = row.function(batch[i].copy())
        if np.size(value) != 1:
            raise ValueError(f"statistic {row.name} must return one number; got {np.size(value)}")
        values[i] = float(np.ravel(value)[0])
    return values


@dataclass(frozen=True)
class BiasRow:
    """The mean over its standard error; for several variables, the root of Hotelling's T²."""

    errors: Array
    seed: int

    @cached_property
    def _basis(self) -> Array:
        """The uncentred errors, whitened. Sign flips leave that whitening as it is."""
        return orthonormal(self.errors, len(self.errors))

    def _distances(self, signs: Array) -> Array:
        n = len(self.errors)
        explained = np.minimum(((signs @ self._basis) ** 2).sum(axis=1) / n, 1 - 1e-15)
        return np.sqrt((n - 1) * explained / (1 - explained))

    @cached_property
    def value(self) -> float:
        return float(self._distances(np.ones((1, len(self.errors))))[0])

    @property
    def forced_to_zero(self) -> bool:
        return self.value < _FORCED

    def flipped(self, replicates: range) -> Array:
        """Return the value for the uncentred errors with random signs."""
        n = len(self.errors)
        signs = Sampler(RandomSigns(n), n, self.seed, _BIAS_STREAM)
        return self._distances(signs(replicates))

    @property
    def limiting_pvalue(self) -> float:
        n, k = self.errors.shape
        return float(fdtrc(k, n - k, self.value**2 * (n - k) / (k * (n - 1))))

    @property
    def share(self) -> float:
        """The share of the mean squared error that is the squared mean, less chance."""
        scaled = self.errors / magnitude(self.errors)
        raw = np.mean(scaled.mean(axis=0) ** 2 / (scaled**2).mean(axis=0))
        chance = 1 / len(scaled)
        return max(float((raw - chance) / (1 - chance)), 0.0)
