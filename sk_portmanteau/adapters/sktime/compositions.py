"""Taking a fitted composite apart, down to the forecasters that model each variable."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from sktime.base import BaseEstimator

from ..._core.exceptions import UntestableError
from ..common import UnknownModel, check_options, class_name, class_names, known_base
from .broadcast import copies_of, rows_of
from .hierarchy import is_aggregator, mixes_series
from .transformers import Transform, check_regressor_transformer, flattened, transforms

TARGET_PIPELINE = "sktime.TransformedTargetForecaster"
EXOG_PIPELINE = "sktime.ForecastingPipeline"
BY_COLUMN = "sktime.ColumnEnsembleForecaster"
_DIAGNOSED = "sk_portmanteau.DiagnosedForecaster"
_GATED_SEARCH = "sk_portmanteau.GatedSearchCV"
#: Wrappers that forecast exactly as the forecaster in this attribute does. Their options only
#: choose, refit or add intervals to it, so none needs vetting.
_DELEGATES = {
    _DIAGNOSED: "forecaster_",
    _GATED_SEARCH: "best_forecaster_",
    "sktime.ConformalIntervals": "forecaster_",
    "sktime.DontUpdate": "forecaster_",
    "sktime.FallbackForecaster": "current_forecaster_",
    "sktime.ForecastByLevel": "forecaster_",
    "sktime.ForecastingGridSearchCV": "best_forecaster_",
    "sktime.ForecastingOptCV": "best_forecaster_",
    "sktime.ForecastingOptunaSearchCV": "best_forecaster_",
    "sktime.ForecastingRandomizedSearchCV": "best_forecaster_",
    "sktime.ForecastingSkoptSearchCV": "best_forecaster_",
    "sktime.IgnoreX": "forecaster_",
    "sktime.MultiplexForecaster": "forecaster_",
    "sktime.NaiveVariance": "forecaster_",
    "sktime.Permute": "estimator_",
    "sktime.PluginParamsForecaster": "forecaster_",
    "sktime.UpdateEvery": "forecaster_",
    "sktime.UpdateRefitsEvery": "forecaster_",
}
_COMPOSITES = {
    TARGET_PIPELINE: ["steps"],
    EXOG_PIPELINE: ["steps"],
    BY_COLUMN: ["forecasters"],
}


@dataclass(frozen=True)
class Select:
    """The step that hands some variables, by position, to a forecaster of their own."""

    positions: tuple[int, ...]


@dataclass(frozen=True)
class Branch:
    """A forecaster that composes no others that we know, and the way that the series takes to it.

    ``seen`` is the series as it remembers it, if it does. ``pooled`` says that it also saw other
    series. ``obstacle`` says why its innovations are not the whole forecaster's errors.
    """

    forecaster: Any
    seen: Any
    pooled: bool
    steps: tuple[Transform | Select, ...] = ()
    obstacle: UnknownModel | None = None

    def after(self, *steps: Transform | Select) -> "Branch":
        """Put steps before those that it has."""
        return replace(self, steps=(*steps, *self.steps))


def composite_kind(forecaster: Any) -> str | None:
    """Return which known composite this is; None for any other, or a subclass that may differ."""
    try:
        kind = known_base(forecaster, _COMPOSITES.keys() | _DELEGATES.keys())
        if kind in _COMPOSITES:
            check_options(forecaster, _COMPOSITES[kind])
    except UnknownModel:
        return None
    return kind


def combined(forecaster: Any) -> list[Any]:
    """Return the forecasters whose mean a gated search forecasts, if there are several."""
    members = getattr(forecaster, "combined_forecasters_", None) or []
    return list(members) if len(members) > 1 and composite_kind(forecaster) == _GATED_SEARCH else []


def delegate(forecaster: Any) -> Any:
    """Return the fitted forecaster that a wrapper forecasts with; None if there is no such one."""
    kind = composite_kind(forecaster)
    if kind not in _DELEGATES or combined(forecaster):
        return None
    if not forecaster.is_fitted:  # a search by series leaves such a copy where nothing passed
        raise UntestableError("no model was chosen for this series")
    inner = getattr(forecaster, _DELEGATES[kind])
    if not inner.is_fitted and not getattr(forecaster, "refit", True):
        raise ValueError(
            f"{type(forecaster).__name__} has refit=False, so it holds no fitted forecaster; "
            "fit its best_forecaster_ and test that"
        )
    return inner


def check_not_overridden(forecaster: Any) -> None:
    """Say why a final estimator that extends a known composite was not taken apart."""
    kind = known_base(forecaster, _COMPOSITES.keys() | _DELEGATES.keys())
    if kind in _COMPOSITES:
        check_options(forecaster, _COMPOSITES[kind])
    if combined(forecaster):
        raise UnknownModel("the search forecasts the mean of several models")


def remembered_series(forecaster: Any, key: Any) -> Any:
    """Return what sktime's forecasters keep of their series; others may mean more by the name."""
    if forecaster.get_config().get("remember_data") and getattr(forecaster, "_y", None) is not None:
        series = forecaster._y
    else:
        definer = next(cls for cls in type(forecaster).__mro__ if "_fit" in vars(cls))
        trusted = class_name(definer).startswith(("sktime.", "sk_portmanteau."))
        series = getattr(forecaster, "_cur_y", None) if trusted else None
    return rows_of(series, key) if hasattr(series, "iloc") else None


def _blocked(inner: list[Branch], obstacle: UnknownModel) -> list[Branch]:
    return [replace(branch, obstacle=branch.obstacle or obstacle) for branch in inner]


def _transformers_of(pipeline: Any) -> tuple[list[Any], list[Any]]:
    """Return the fitted transformers before a pipeline's forecaster, and those after it."""
    before, after = (
        [step for _, each in steps for step in flattened(each)]
        for steps in (pipeline.transformers_pre_, pipeline.transformers_post_)
    )
    return before, after


def _target_pipeline_branches(pipeline: Any, key: Any) -> list[Branch]:
    before, after = _transformers_of(pipeline)
    if key is not None and mixes_series(before, after, key):
        return [Branch(pipeline, None, pooled=True)]
    steps = [step for each in before if not is_aggregator(each) for step in transforms(each, key)]
    inner = [branch.after(*steps) for branch in branches(pipeline.forecaster_, key)]
    if not all(map(is_aggregator, after)):
        return _blocked(inner, UnknownModel("a transformer after the forecaster changes forecasts"))
    return inner


def _exog_pipeline_branches(pipeline: Any, key: Any) -> list[Branch]:
    inner = branches(pipeline.steps_[-1][1], key)
    if pipeline.skip_trafos_:
        return inner
    try:
        for _, transformer in pipeline.steps_[:-1]:
            check_regressor_transformer(transformer)
    except UnknownModel as obstacle:
        return _blocked(inner, obstacle)
    return inner


def _column_ensemble_branches(ensemble: Any, key: Any) -> list[Branch]:
    collected = []
    for _, inner, _ in ensemble.forecasters_:
        columns = inner._y_metadata["feature_names"]
        step = Select(tuple(ensemble.y_columns.index(name) for name in columns))
        collected += [branch.after(step) for branch in branches(inner, key)]
    return collected


def branches(forecaster: Any, key: Any) -> list[Branch]:
    """Descend to the final estimators of the series ``key`` of a panel, or of the only series."""
    copies = copies_of(forecaster, "forecasters_", key)
    if copies is not None and len(copies.estimators) == 1:
        return branches(copies.estimators[0], copies.key)
    if copies is not None:
        return [
            branch.after(Select((i,)))
            for i, each in enumerate(copies.estimators)
            for branch in branches(each, copies.key)
        ]
    if (inner := delegate(forecaster)) is not None:
        return branches(inner, key)
    kind = composite_kind(forecaster)
    if kind == TARGET_PIPELINE:
        return _target_pipeline_branches(forecaster, key)
    if kind == EXOG_PIPELINE:
        return _exog_pipeline_branches(forecaster, key)
    if kind == BY_COLUMN:
        return _column_ensemble_branches(forecaster, key)
    pooled = key is not None
    if members := combined(forecaster):
        pooled = any(branch.pooled for member in members for branch in branches(member, key))
    return [Branch(forecaster, remembered_series(forecaster, key), pooled)]


def fitted_parts(estimator: Any) -> list[Any]:
    """Return the fitted sktime estimators directly inside any composite, as far as it uses them."""
    copies = getattr(estimator, "forecasters_", None)
    if isinstance(copies, pd.DataFrame):
        held = copies.to_numpy().tolist()
    elif (kind := composite_kind(estimator)) in _DELEGATES:
        held = [getattr(estimator, _DELEGATES[kind], None)]
    else:
        held = [value for name, value in vars(estimator).items() if name.endswith("_")]
    return list({id(part): part for part in _estimators_in(held) if part.is_fitted}.values())


def _estimators_in(value: Any) -> Iterator[Any]:
    if isinstance(value, BaseEstimator):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(item)


def aggregator_of(forecaster: Any) -> Any:
    """Return an `Aggregator` of the totals that a fitted forecaster forecasts, if there are any."""
    names = class_names(forecaster)
    if "sktime.ReconcilerForecaster" in names and not forecaster.return_totals:
        return None
    if {"sktime.ReconcilerForecaster", "sktime.HierarchyEnsembleForecaster"} & set(names):
        from sktime.transformations.hierarchical.aggregate import Aggregator

        return Aggregator()
    if isinstance(getattr(forecaster, "forecasters_", None), pd.DataFrame):
        return aggregator_of(forecaster.forecasters_.iloc[0, 0])
    if composite_kind(forecaster) == TARGET_PIPELINE and forecaster.is_fitted:
        before, after = (list(filter(is_aggregator, s)) for s in _transformers_of(forecaster))
        if after:
            return after[0]
        if before:
            return before[0] if before[0].bypass_inverse_transform else None
    return next(filter(None, map(aggregator_of, fitted_parts(forecaster))), None)


def _step_estimator(step: Any) -> Any:
    return step[1] if isinstance(step, tuple) else step


def ending_in_test(forecaster: Any) -> Any:
    """Return the unfitted `DiagnosedForecaster` that is, or ends, a pipeline; else None."""
    kind = composite_kind(forecaster)
    if kind in (TARGET_PIPELINE, EXOG_PIPELINE):
        return ending_in_test(_step_estimator(forecaster.steps[-1]))
    return forecaster if kind == _DIAGNOSED else None


def without_tests(forecaster: Any) -> Any:
    """Return an unfitted copy that forecasts the same, for fits whose verdict nobody reads."""
    kind = composite_kind(forecaster)
    if kind == _DIAGNOSED:
        return without_tests(forecaster.forecaster)
    if ending_in_test(forecaster) is None:
        return forecaster.clone()
    *first, last = (copy := forecaster.clone()).steps
    plain = without_tests(_step_estimator(last))
    return copy.set_params(steps=[*first, (last[0], plain) if isinstance(last, tuple) else plain])


def template(forecaster: Any, key: Any) -> Any:
    """Return an unfitted copy to roll, without the wrappers that need no repeating.

    A finished search is one of those: its choice is part of the model that is tested.
    """
    from sktime.forecasting.compose import ColumnEnsembleForecaster, EnsembleForecaster

    copies = copies_of(forecaster, "forecasters_", key)
    if copies is not None and copies.key is None:
        inner = [template(each, None) for each in copies.estimators]
        if len(inner) == 1:
            return inner[0]
        if composite_kind(forecaster) in _DELEGATES:  # each variable may have chosen another
            return ColumnEnsembleForecaster([(f"v{i}", each, i) for i, each in enumerate(inner)])
    if copies is not None:
        return without_tests(forecaster)
    if members := combined(forecaster):
        return EnsembleForecaster([(f"m{i}", template(m, key)) for i, m in enumerate(members)])
    chosen = delegate(forecaster)
    return without_tests(forecaster) if chosen is None else template(chosen, key)


def shared_template(forecaster: Any) -> Any:
    """Return the `template` of every series, or None if each may have made a choice of its own."""
    return None if composite_kind(forecaster) in _DELEGATES else without_tests(forecaster)
