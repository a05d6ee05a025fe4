"""Which statistics a test computes, at which lags."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from .._exceptions import UntestableError
from ..statistics.portmanteau import STATISTICS, Span
from .settings import Settings

MIN_POINTS = 6
MAX_LAGS_TIMES_VARIABLES = 5_000
MAX_NULL_VALUES = 50_000_000
#: A further season is tested once the series holds this many of it.
_CYCLES_NEEDED = 3
#: The weighted limits need every lag up to a season, at a cost that grows with its cube.
_LONGEST_WEIGHTED_SEASON = 400


@dataclass(frozen=True)
class Row:
    """One statistic over one span of lags, on residuals with one transform.

    A ``steady`` row damps the outliers first. A ``far`` row has one lag, ``span.m``, which lies
    beyond those of the other rows.
    """

    name: str
    span: Span
    transform: str | None
    function: Callable[..., Any] | None = None
    takes_lag: bool = True
    steady: bool = False
    far: bool = False

    @property
    def label(self) -> str:
        return f"{self.name}_steady" if self.steady else self.name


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


def plan_rows(settings: Settings, shape: Shape, *, steady: bool) -> Plan:
    """Choose the rows; with ``steady``, each is repeated on the steadied residuals."""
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
    if steady:
        plan.rows += [replace(row, steady=True) for row in plan.rows]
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
