"""sktime forecasters: unwrap compositions down to models we know, or else roll."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._exceptions import UntestableError, describe
from ...inference.workers import Workers
from ...inputs.observations import Observations, read
from ...models.adapted import AdaptedModel
from ...models.base import complete_rows
from ..alignment import on_grid
from ..common import UnknownModel, class_names
from ..rolling import roll_forecaster
from .leaves import LEAVES, Leaf
from .transformers import adjusted, check_known, flattened

#: Wrappers that forecast exactly as the forecaster in this attribute does.
_DELEGATES = {
    "sk_portmanteau.DiagnosedForecaster": "forecaster_",
    "sk_portmanteau.GatedSearchCV": "best_forecaster_",
    "sktime.BaseGridSearch": "best_forecaster_",
    "sktime.ConformalIntervals": "forecaster_",
    "sktime.DontUpdate": "forecaster_",
    "sktime.FallbackForecaster": "current_forecaster_",
    "sktime.ForecastByLevel": "forecaster_",
    "sktime.ForecastingOptCV": "best_forecaster_",
    "sktime.IgnoreX": "forecaster_",
    "sktime.MultiplexForecaster": "forecaster_",
    "sktime.NaiveVariance": "forecaster_",
    "sktime.Permute": "estimator_",
    "sktime.PluginParamsForecaster": "forecaster_",
    "sktime.UpdateEvery": "forecaster_",
    "sktime.UpdateRefitsEvery": "forecaster_",
}


@dataclass(frozen=True)
class _Part:
    """A forecaster that composes no others, its transformers, and the columns it models."""

    forecaster: Any
    transformers: tuple[Any, ...] = ()
    columns: tuple[Any, ...] | None = None


@dataclass(frozen=True)
class Unwrapped:
    """One series' share of a fitted forecaster; small enough to send to a worker.

    ``parts`` is empty if only rolling will do. ``pooled`` says that it also saw other series.
    """

    forecaster: Any
    parts: tuple[_Part, ...]
    pooled: bool
    warning: str | None = None


def _lookup(table: dict[str, Any], forecaster: Any) -> Any:
    return next((table[name] for name in class_names(forecaster) if name in table), None)


def _broadcast(estimator: Any, attribute: str, key: Any) -> tuple[pd.Series, Any] | None:
    """Return the copies that sktime fitted for one series, by column, and the rest of its key."""
    copies = getattr(estimator, attribute, None)
    if not isinstance(copies, pd.DataFrame):
        return None
    if key is None or copies.index[0] == attribute[:-1]:
        if len(copies) > 1:
            raise ValueError("the forecaster was fitted to a panel; pass that panel as y")
        return copies.iloc[0], key
    depth, full = copies.index.nlevels, key if isinstance(key, tuple) else (key,)
    own = full[:depth] if depth > 1 else full[0]
    if own not in copies.index:
        raise UntestableError(f"the forecaster was not fitted to series {key!r}")
    return copies.iloc[copies.index.get_loc(own)], full[depth:] or None


def _own_transformers(transformer: Any, key: Any) -> list[Any]:
    found = _broadcast(transformer, "transformers_", key)
    return flattened(transformer if found is None else found[0].iloc[0])


def _parts(forecaster: Any, key: Any, pools: list[bool]) -> list[_Part]:
    """Descend to the leaves. ``pools`` collects whether each still sees several series."""
    names = class_names(forecaster)
    if getattr(forecaster, "_is_vectorized", False):
        copies, key = _broadcast(forecaster, "forecasters_", key)  # type: ignore[misc]
        if len(copies) == 1:
            return _parts(copies.iloc[0], key, pools)
        return [replace(p, columns=(c,)) for c, f in copies.items() for p in _parts(f, key, pools)]
    if attribute := _lookup(_DELEGATES, forecaster):
        return _parts(getattr(forecaster, attribute), key, pools)
    if "sktime.ForecastingPipeline" in names:
        return _parts(forecaster.steps_[-1][1], key, pools)
    if "sktime.TransformedTargetForecaster" in names:
        inner = _parts(forecaster.forecaster_, key, pools)
        if forecaster.transformers_post_:  # they change the forecasts
            raise UnknownModel
        steps = [
            t for _, step in forecaster.transformers_pre_ for t in _own_transformers(step, key)
        ]
        return [replace(part, transformers=(*steps, *part.transformers)) for part in inner]
    if "sktime.ColumnEnsembleForecaster" in names:
        return [
            replace(part, columns=part.columns or tuple(inner._y_metadata["feature_names"]))
            for _, inner, _ in forecaster.forecasters_
            for part in _parts(inner, key, pools)
        ]
    pools.append(key is not None)
    if "sktime.ThetaForecaster" in names and forecaster.deseasonalizer_ is not None:
        return [_Part(forecaster, (forecaster.deseasonalizer_,) * int(forecaster.sp > 1))]
    return [_Part(forecaster)]


def _outermost(forecaster: Any, key: Any) -> Any:
    """Strip the wrappers that rolling need not repeat, such as a finished search."""
    while True:
        found = _broadcast(forecaster, "forecasters_", key)
        attribute = _lookup(_DELEGATES, forecaster)
        if found is not None and len(found[0]) == 1 and found[1] is None:
            forecaster, key = found[0].iloc[0], None
        elif found is None and attribute and hasattr(forecaster, attribute):
            forecaster = getattr(forecaster, attribute)
        else:
            return forecaster


def _fallback_note(forecaster: Any, error: Exception) -> str:
    return (
        f"The innovations of {type(forecaster).__name__} were not where they were expected "
        f"({describe(error)}), so its rolling one-step errors are tested instead."
    )


def _leaf_adapter(forecaster: Any) -> Callable[[Leaf], AdaptedModel]:
    adapter = _lookup(LEAVES, forecaster)
    if adapter is None:
        raise UnknownModel
    for cls, name in zip(type(forecaster).__mro__, class_names(forecaster), strict=True):
        if name in LEAVES:
            break
        if "_predict" in vars(cls):
            raise TypeError(f"{cls.__name__} forecasts in a way of its own")
    return adapter


def unwrap(forecaster: Any, key: Any = None) -> Unwrapped:
    """Find what models the series ``key`` of a panel, or the only series."""
    pools: list[bool] = []
    outer, warning = _outermost(forecaster, key), None
    try:
        parts = _parts(forecaster, key, pools)
        for part in parts:
            _leaf_adapter(part.forecaster)
            for transformer in part.transformers:
                check_known(transformer)
    except UnknownModel:
        parts = []
    except (AttributeError, LookupError, TypeError) as error:
        parts, warning = [], _fallback_note(outer, error)
    # A composite we cannot see into may or may not pool; rolling the whole panel is right anyway.
    return Unwrapped(outer.clone(), () if any(pools) else tuple(parts), any(pools), warning)


def labelled(y: Any, forecaster: Any) -> Any:
    """Give bare values the labels that end at the forecaster's cutoff."""
    end = forecaster.cutoff
    if isinstance(end, pd.PeriodIndex):
        return y.set_axis(pd.period_range(end=end[0], periods=len(y)))
    if isinstance(end, pd.DatetimeIndex) and end.freq:
        return y.set_axis(pd.date_range(end=end[0], periods=len(y), freq=end.freq))
    return (
        y.set_axis(pd.RangeIndex(end[0] + 1 - len(y), end[0] + 1)) if end.dtype.kind in "iu" else y
    )


def _check_same_series(part: _Part, given: Observations, seen: Observations) -> None:
    shared = seen.index.intersection(given.index)
    own = [
        t for t in part.transformers if t is not getattr(part.forecaster, "deseasonalizer_", None)
    ]
    same = len(shared) > 0 and seen.index[0] >= given.index[0]
    if same and not own:
        left, right = (d.values[d.index.get_indexer(shared)] for d in (given, seen))
        same = left.shape == right.shape and np.allclose(left, right, 1e-6, 0, equal_nan=True)
    if not same:
        raise UntestableError("y is not the series that the forecaster was fitted to")


def _from_parts(unwrapped: Unwrapped, data: Observations, library: bool) -> AdaptedModel:
    adapted_models, firsts = [], []
    for part in unwrapped.parts:
        own = data
        if part.columns is not None:
            picked = [data.columns.index(name) for name in part.columns]
            own = replace(data, values=data.values[:, picked], columns=part.columns)
        leaf = Leaf(part.forecaster, part.transformers, own, library)
        seen = leaf.training()
        _check_same_series(part, own, seen)
        if not (np.nanmax(seen.values, axis=0) > np.nanmin(seen.values, axis=0)).all():
            raise UntestableError(
                "the series is constant, so its residuals have no autocorrelation"
            )
        adapted = replace(_leaf_adapter(part.forecaster)(leaf), columns=own.columns)
        adapted, first = adjusted(adapted, part.transformers, own, seen)
        adapted_models.append(adapted)
        firsts.append(first)
    adapted = on_grid(adapted_models, firsts)
    unseen = int(((data.index > adapted.index[-1]) & complete_rows(data.values)).sum())
    if unseen:
        note = (
            f"The forecaster has not taken in the last {unseen} observations, so the test covers "
            f"the points up to {adapted.index[-1]}. Fit it again to include them."
        )
        adapted = replace(adapted, warnings=(*adapted.warnings, note))
    return adapted


def adapt(unwrapped: Unwrapped, y: Any, exog: Any, library: bool, workers: Workers) -> AdaptedModel:
    """Adapt one series' forecaster; ``exog`` has the rows of ``y`` in time order."""
    data, warning = read(y, "y"), unwrapped.warning
    if unwrapped.parts:
        try:
            return _from_parts(unwrapped, data, library)
        except UnknownModel:
            pass
        except UntestableError:
            raise
        except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
            warning = _fallback_note(unwrapped.forecaster, error)
    adapted = on_grid([roll_forecaster(unwrapped.forecaster, data, exog, workers)])
    sp = unwrapped.forecaster.get_params(deep=False).get("sp")
    return replace(
        adapted,
        sp=int(sp) if isinstance(sp, int | np.integer) and sp > 1 else adapted.sp,
        warnings=(*adapted.warnings, *filter(None, [warning])),
    )
