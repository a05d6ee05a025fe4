"""From the pattern that is left in the residuals to new parameters for a family of models.

The rules follow Box and Jenkins' identification of a model. They need no further fit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from ..adapters.options import ModelOptions

#: State-space models with a longer season take minutes to fit.
_LONGEST_SEASON = 52
#: A model keeps at least this many points for each lag that it is given.
_POINTS_PER_LAG = 4


@dataclass(frozen=True)
class Pattern:
    """What the residuals' autocorrelations show.

    Attributes
    ----------
    lags
        Those that stand out, strongest first.
    season
        The season at or beside which the strongest lie; 0 if none.
    repeats
        The season that is still there after two of its periods; 0 if none.
    trend
        Whether the correlations die out slowly.
    like_ar
        Whether the short lags look more like a missing AR term than a missing MA term.
    overdifferenced, growing
        Whether the first correlation is near -1/2, and whether the errors grow over time.
    """

    lags: tuple[int, ...]
    season: int
    repeats: int
    trend: bool
    like_ar: bool
    overdifferenced: bool
    growing: bool
    n_points: int
    n_variables: int


@dataclass(frozen=True)
class Revision:
    """New values of a model's own parameters, and the ``purpose`` that starts their sentence."""

    purpose: str
    params: dict[str, Any]


def revisions_for(pattern: Pattern, model: ModelOptions) -> list[Revision]:
    """Return the changes that may remove the pattern, best first."""
    if model.family not in _RULES:
        return []
    if model.shortest is not None:
        season, repeats = (s * (2 * s <= model.shortest) for s in (pattern.season, pattern.repeats))
        n_points = min(pattern.n_points, model.shortest)
        pattern = replace(pattern, season=season, repeats=repeats, n_points=n_points)
    found: list[Revision] = []
    for revision in _RULES[model.family](pattern, model):
        # A rule may name a parameter that only some models of its family have.
        taken = {key: value for key, value in revision.params.items() if key in model.params}
        changes = {key: new for key, new in taken.items() if repr(new) != repr(model.params[key])}
        if changes and all(changes != earlier.params for earlier in found):
            found.append(Revision(revision.purpose, changes))
    return found


def _are_integers(*values: Any) -> bool:
    return all(isinstance(value, Integral) for value in values)


def _arima(pattern: Pattern, model: ModelOptions) -> Iterator[Revision]:
    order, seasonal_order = model.params["order"], model.params["seasonal_order"] or (0, 0, 0, 0)
    if not _are_integers(*order, *seasonal_order):  # lists of lags
        return
    p, d, q = map(int, order)
    P, D, Q, s = map(int, seasonal_order)
    differences = d + D + model.differenced
    season = pattern.repeats or pattern.season
    # There is one seasonal part, and statsmodels refuses a lag that is in both parts.
    can_be_seasonal = 1 < season <= _LONGEST_SEASON and (s == season or not (P or D or Q))
    if pattern.trend and differences < 2:
        changes = {"order": (p, d + 1, q), **_without_constant(model, d + D + 1)}
        yield Revision("Take a difference", changes)
    if can_be_seasonal and pattern.repeats and not D and q < season and differences < 2:
        changes = {"seasonal_order": (P, 1, max(Q, 1), season), **_without_constant(model, d + 1)}
        yield Revision("Take a seasonal difference, with a seasonal MA term", changes)
    short = _short_terms(pattern, (p, d, q), (P, D, Q, s))
    if not (can_be_seasonal and pattern.season):
        yield from short
        return
    seasonal = []
    if P < 2 and p < season:
        seasonal.append(
            Revision("Add a seasonal term (seasonal AR)", {"seasonal_order": (P + 1, D, Q, season)})
        )
    if Q < 2 and q < season:
        term = Revision(
            "Add a seasonal term (seasonal MA)", {"seasonal_order": (P, D, Q + 1, season)}
        )
        seasonal.insert(0 if Q < P + D else 1, term)
    # Beside a seasonal term, a missing short one shows at the season's neighbours too.
    is_short = (P or Q) and (pattern.lags[0] % season or min(pattern.lags) <= 2)
    yield from [*short, *seasonal] if is_short else [*seasonal, *short]


def _short_terms(
    pattern: Pattern, order: tuple[int, ...], seasonal_order: tuple[int, ...]
) -> list[Revision]:
    (p, d, q), (P, _, Q, s) = order, seasonal_order
    most = pattern.n_points // _POINTS_PER_LAG
    terms = []
    if p + 2 < (s if P else most):
        terms.append(Revision("Add two AR terms", {"order": (p + 2, d, q)}))
    if q + 1 < (s if Q else most):
        term = Revision("Add an MA term", {"order": (p, d, q + 1)})
        terms.insert(1 if pattern.like_ar or q else 0, term)
    return terms


def _without_constant(model: ModelOptions, differences: int) -> dict[str, Any]:
    """Drop a constant that the differences would remove, or turn into a quadratic trend."""
    trend = model.params.get("trend")
    if model.name in ("ARIMA", "StatsModelsARIMA") and "with_intercept" not in model.params:
        # Here the trend is that of the levels: "t" is a drift.
        if trend in (None, "n"):
            return {}
        return {"trend": "t" if differences == 1 else "n"}
    if differences < 2:
        return {}
    return {"with_intercept": False, **({} if trend in (None, "n") else {"trend": "n"})}


def _longer_windows(pattern: Pattern, current: int) -> Iterator[tuple[str, int]]:
    """Yield the numbers of lags to try: past the season, past the blamed lags, or two more."""
    most = pattern.n_points // (_POINTS_PER_LAG * pattern.n_variables)
    season = pattern.repeats or pattern.season
    longer = [
        ("Use lags past the season", season + 1 if season else 0),
        (f"Use the lags up to {pattern.lags[0]}", pattern.lags[0] if pattern.lags[0] > 2 else 0),
        ("Use the lags of one more season", season * (current // season + 1) + 1 if season else 0),
        ("Add two lags", current + 2),
        ("Add a lag", current + 1),
    ]
    return ((purpose, count) for purpose, count in longer if current < count <= most)


def _autoregression(pattern: Pattern, model: ModelOptions) -> Iterator[Revision]:
    def revision(purpose: str, lags: Any, longest: int) -> Revision:
        held = model.params.get("hold_back")
        return Revision(purpose, {"lags": lags, "hold_back": held and max(held, longest)})

    lags = model.params["lags"]
    if model.params.get("auto_ardl"):
        return
    listed = [] if lags is None or _are_integers(lags) else sorted(map(int, lags))
    most = pattern.n_points // _POINTS_PER_LAG
    wanted = sorted({*listed, *(lag for lag in pattern.lags if lag <= most)})
    if listed and wanted != listed:
        yield revision("Add the lags that stand out", wanted, wanted[-1])
    current = listed[-1] - 1 if listed else int(lags or 0)
    for purpose, count in _longer_windows(pattern, current):
        if count > len(listed):
            yield revision(purpose, count, count)


def _reduction(pattern: Pattern, model: ModelOptions) -> Iterator[Revision]:
    window = model.params.get("window_length")
    if window is None or not _are_integers(window):
        return
    # More lags let a linear model mimic an MA term; a tree gains only from those that it lacks.
    covers = window > (pattern.repeats or pattern.season) and window >= pattern.lags[0]
    if model.is_linear or not covers:
        for purpose, count in _longer_windows(pattern, int(window)):
            yield Revision(purpose, {"window_length": count})


def _var(pattern: Pattern, model: ModelOptions) -> Iterator[Revision]:
    name = next(name for name in ("maxlags", "k_ar_diff", "order") if name in model.params)
    value = model.params[name]
    # An information criterion chose fewer lags than it may, and would do so again.
    chosen = model.params.get("ic") is not None
    current = value[0] if name == "order" else 1 if chosen or value is None else value
    for purpose, count in _longer_windows(pattern, int(current)):
        yield Revision(purpose, {name: (count, value[1]) if name == "order" else count, "ic": None})


def _season_key(model: ModelOptions) -> str:
    return next(key for key in ("sp", "season_length", "seasonal_periods") if key in model.params)


def _automatic(pattern: Pattern, model: ModelOptions) -> Iterator[Revision]:
    if season := pattern.repeats or pattern.season:
        switches: dict[str, Any] = (
            {"seasonal": True} if "D" in model.params else {"deseasonalize": True}
        )
        if not model.positive or model.transformers:  # the default factors need positive values
            switches["deseasonalize_model"] = "additive"
        yield Revision("Add the seasonal period", {_season_key(model): season, **switches})
    if pattern.repeats:
        yield Revision("Take a seasonal difference", {"D": 1})


def _smoothing(pattern: Pattern, model: ModelOptions) -> Iterator[Revision]:
    params = model.params
    season = pattern.repeats or pattern.season
    if params.get("auto"):
        yield from _automatic(pattern, model)
        return
    if params.get("initialization_method") == "known":  # a new component has no known start
        return
    may_scale = bool(model.positive) and not model.transformers
    scaled = {"seasonal": "mul", "error": "mul"}
    if season and (not params["seasonal"] or params[_season_key(model)] != season):
        kinds = [{"seasonal": params["seasonal"] or "add"}, *([scaled] if may_scale else [])]
        for kind in reversed(kinds) if pattern.growing else kinds:
            yield Revision("Add a seasonal component", {**kind, _season_key(model): season})
    elif may_scale and str(params["seasonal"]).startswith("add") and (season or pattern.growing):
        yield Revision("Let the season scale with the level", scaled)
    if not (params["trend"] or pattern.overdifferenced or (pattern.season and params["seasonal"])):
        yield Revision("Add a damped trend", {"trend": "add", "damped_trend": True})


def _naive(pattern: Pattern, model: ModelOptions) -> Iterator[Revision]:
    if model.params["window_length"] is not None:
        return
    if pattern.trend and model.params["strategy"] == "mean":
        yield Revision("Forecast the last value", {"strategy": "last"})
    if pattern.repeats and model.params["strategy"] != "drift":
        yield Revision("Use the seasonal naive forecast", {"sp": pattern.repeats})


_RULES: dict[str, Callable[[Pattern, ModelOptions], Iterator[Revision]]] = {
    "arima": _arima,
    "automatic": _automatic,
    "autoregression": _autoregression,
    "naive": _naive,
    "reduction": _reduction,
    "smoothing": _smoothing,
    "var": _var,
}
