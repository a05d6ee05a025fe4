"""Which statistics a test computes, at which lags."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._exceptions import UntestableError
from ..models.base import FittedModel
from ..statistics.portmanteau import STATISTICS, Span
from .settings import Settings

MIN_POINTS = 6
MAX_LAGS_TIMES_VARIABLES = 5_000
MAX_NULL_VALUES = 50_000_000


@dataclass(frozen=True)
class Row:
    """One statistic over one span of lags, on residuals with one transform."""

    name: str
    span: Span
    transform: str | None
    function: Callable[..., Any] | None = None
    takes_lag: bool = True


def _default_lag(n: int, k: int, sp: int, model_df: int, settings: Settings) -> int:
    m = max(min(2 * sp if sp > 1 else 10, n // 5), model_df + 3)
    if settings.method == "asymptotic":
        # Declining weights leave the statistics fewer degrees of freedom than lags.
        laws = [STATISTICS[name].law for name in settings.statistics if isinstance(name, str)]
        if "gamma" in laws:
            m = max(m, 3 * model_df + 1)
        elif "gvtest" in settings.statistics:
            m = max(m, 4 * model_df // 3 + 1)
    if "seasonal" in settings.statistics:
        m = max(m, sp)
    return max(min(m, n - 2, (n - k - 1) // max(k - 1, 1), MAX_LAGS_TIMES_VARIABLES // k), 1)


def _preset(lags: tuple[int, ...], sp: int, model_df: int) -> list[tuple[Any, int]]:
    m = max(lags)
    if len(lags) == 1:
        # The fit absorbs the first `model_df` lags, so the short rows start past them.
        lags = (max(2, model_df + 1), max(5, model_df + 4), m)
    rows = [("gvtest", lag) for lag in sorted(set(lags)) if lag <= m]
    return [*rows, ("seasonal", sp) if 1 < sp <= m else ("ljung_box", m)]


def _takes_lag(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True


def plan(
    settings: Settings, model: FittedModel, n: int, sp: int, model_df: int
) -> tuple[list[Row], list[str]]:
    """Return the rows for ``n`` observed residuals, and warnings about what they miss."""
    k = model.residuals.shape[1]
    lags = settings.lags or (_default_lag(n, k, sp, model_df, settings),)
    m = max(lags)
    if m * k > MAX_LAGS_TIMES_VARIABLES:
        raise ValueError(
            f"lags times variables is limited to {MAX_LAGS_TIMES_VARIABLES:,}; got {m:,} x {k}"
        )
    if m >= n:
        raise UntestableError(f"lag {m} needs more than {m} residuals; got {n}")
    pairs = [(s, lag) for s in settings.statistics for lag in lags] or _preset(lags, sp, model_df)
    if settings.simulated and len(pairs) * settings.n_replicates > MAX_NULL_VALUES:
        raise ValueError(
            f"rows times n_replicates is limited to {MAX_NULL_VALUES:,}; "
            f"got {len(pairs):,} x {settings.n_replicates:,}"
        )
    rows = []
    for statistic, lag in pairs:
        if callable(statistic):
            name = getattr(statistic, "__name__", type(statistic).__name__)
            rows.append(Row(name, Span(lag), settings.transform, statistic, _takes_lag(statistic)))
            continue
        squares = statistic == "li_mak"
        span = Span(lag, sp, (model.arch_terms or 0) + 1 if squares else 1)
        _check(statistic, span, n, k)
        rows.append(Row(statistic, span, "squared" if squares else settings.transform))
    warnings = []
    if m < sp and (settings.lags is None or settings.seasons):
        warnings.append(
            f"The seasonal lag {sp} was not tested: the lags stop at {m} ({n} residuals). "
            f"Set lags to {sp} or more to include it, or sp=1 if there is no season."
        )
    return rows, warnings


def _check(name: str, span: Span, n: int, k: int) -> None:
    if k > 1 and not STATISTICS[name].multivariate:
        several = ", ".join(key for key, s in STATISTICS.items() if s.multivariate)
        raise ValueError(f"{name} is defined for one variable; got {k}. Use one of {several}")
    if name == "seasonal" and span.sp == 1:
        raise ValueError("the seasonal statistic needs a season; set sp")
    first = span.sp if name == "seasonal" else span.first
    if span.m < first:
        raise UntestableError(f"{name} starts at lag {first} here; got lag {span.m}")
    if name == "gvtest" and (span.m + 1) * k >= n + span.m and k > 1:
        raise UntestableError(
            f"gvtest at lag {span.m} of {k} variables needs more than "
            f"{(span.m + 1) * k - span.m} residuals; got {n}"
        )
