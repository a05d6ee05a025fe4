"""What a test remembers of a fitted model, and that model's errors on the points that follow."""

import copy
import pickle
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError
from .._core.types import Array
from .._core.workers import Workers
from ..inputs.columns import is_temporal
from ..inputs.frames import columns_like, in_column_order, matching_columns
from ..inputs.keys import is_total
from ..inputs.observations import (
    Observations,
    arranged_like,
    matching_features,
    matching_rows,
    read,
    read_panel,
    split_panel,
)
from ..inputs.roles import Roles
from ..inputs.tables import Table
from ..inputs.time_axis import read_times
from ..inputs.time_spellings import TimeError
from ..inputs.timeline import filled_index, grid, read_clock
from . import rolling
from .common import UnknownModel, column, labels, same_values
from .dispatch import arrange_for, kind_of, regressors_for
from .libraries.results import is_training_series, training_values
from .sktime import regressors
from .sktime.forecasters import ending_at_cutoff, fitted_columns
from .sktime.rolling_origin import usable_labels

#: The first later point follows if its step is at most this many times the longest before it.
_LONGEST_STEP = 1.1
_OWN_ERRORS = (
    "Make its one-step forecasts yourself, and call PortmanteauTest().fit(y_test - y_pred)"
)

#: The series of a panel by their keys, or one series under None.
BySeries = dict[Any, Observations]


class Relation(Enum):
    """How a series stands to the training series."""

    SAME = auto()
    LATER = auto()
    OTHER = auto()


class HeldOut(NamedTuple):
    """The one-step errors of each series, and any caveats about how they were made."""

    errors: BySeries
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Training:
    """The arguments of a fit with a model. ``series`` is None if the model keeps its own.

    A forecaster can be too large to copy, so its ``cutoff`` shows if it was fitted or updated
    since. ``shared`` says that whoever holds the test saves the model too.
    """

    series: Any
    model: Any
    exog: Any
    cutoff: Any = None
    shared: bool = False

    @classmethod
    def of(cls, series: Any, model: Any, exog: Any, *, shared: bool = False) -> "Training":
        if kind_of(model) == "regressor":
            with suppress(TypeError, pickle.PicklingError):
                model = copy.deepcopy(model)
        if not shared:
            series = copy.copy(series)
            exog = copy.copy(exog)
        return cls(series, model, exog, getattr(model, "cutoff", None), shared)

    def __reduce__(self) -> tuple[Any, ...]:
        """Save the model apart, so that the test can be saved and opened without it."""
        fields = (self.series, self.model, self.exog, self.cutoff, self.shared)
        if self.shared:
            return Training, fields
        try:
            return _opened, (pickle.dumps(fields),)
        except Exception:  # it is made of lambdas, say; `score` then asks for model=
            return _opened, (b"",)


def _opened(saved: bytes) -> Training | None:
    try:
        return Training(*pickle.loads(saved))
    except Exception:  # the model's class is not to be found here; `score` then asks for model=
        return None


class Continuation:
    """A series or a panel beside the one that a model was fitted to.

    ``tested_times`` are those of the fitted test, for a model that was passed without a series.
    """

    def __init__(
        self, trained: Training, series: Any, exog: Any, roles: Roles, tested_times: Any
    ) -> None:
        self.trained = trained
        self.model = trained.model
        self.kind = kind_of(trained.model)
        self.tested_times = tested_times
        self.known: BySeries = {}
        axis = None
        if trained.series is not None:
            training = arrange_for(self.model, trained.series, roles)
            self.known = _by_series(training)
            axis = training.axis and training.axis.settled()
        try:
            self.table = arrange_for(self.model, series, roles, axis)
        except TimeError:  # then it is another series
            self.table = arrange_for(self.model, series, roles)
        self.later = _by_series(self.table)
        if self.known.keys() - self.later.keys() and any(map(is_total, self.later)):
            # The sum of some of a hierarchy's series is not its total.
            own = _by_series(arrange_for(None, series, roles, axis))
            self.later = {k: data for k, data in self.later.items() if k in own or not is_total(k)}
        self.exog = regressors_for(self.model, exog, self.table)
        if self.kind == "forecaster":
            if None in self.known and not self.known[None].labelled:
                self.known[None] = ending_at_cutoff(self.known[None], self.model)
            order = fitted_columns(self.model)
            self.known = {key: data.in_order_of(order) for key, data in self.known.items()}
        self.variables = self._variables()
        self.later = {key: data.in_order_of(self.variables) for key, data in self.later.items()}

    def _variables(self) -> tuple[Any, ...]:
        """Return the names of the model's variables, in its order."""
        if self.kind == "results":
            own = getattr(
                getattr(getattr(self.model, "model", None), "data", None), "orig_endog", 0
            )
            if isinstance(own, pd.DataFrame):
                return tuple(own.columns)
        return next((data.columns for data in self.known.values()), ())

    def _times(self, key: Any) -> tuple[pd.Index | None, pd.Index | None]:
        """Return the times of the training series, in order, and those of the later one."""
        known = self.tested_times
        if self.known:
            known = self.known[key].index
        elif hasattr(getattr(self.model, "model", None), "data"):
            known = labels(self.model.model)
        clock = read_clock(known, is_time=True)
        if clock.times is None:
            return None, None
        before = read_times([clock.labels], is_time=False)
        try:
            after = read_times([self.later[key].index], before.axis.settled()).times
        except TimeError:
            return None, None
        return before.times.sort_values(), after.sort_values()

    @property
    def relation(self) -> Relation:
        if not self.later or not self.later.keys() <= set(self.known or [None]):
            return Relation.OTHER
        if all(map(self._follows, self.later)):
            return Relation.LATER
        if len(self.later) == max(len(self.known), 1) and all(map(self._is_same, self.later)):
            return Relation.SAME
        return Relation.OTHER

    def _is_same(self, key: Any) -> bool:
        values = self.later[key].values
        if self.known:
            return same_values(values, self.known[key].values)
        own = training_values(self.model)
        return own is not None and is_training_series(self.model, values, own)

    def _follows(self, key: Any) -> bool:
        data = self.later[key]
        if _is_numbered(data):  # only the regressors show that these are the model's series
            return self.exog is not None and not self._is_same(key)
        before, after = self._times(key)
        if before is None or after is None:
            return False
        try:
            if not after[0] > before[-1]:
                return False
        except (TypeError, ValueError):  # another kind of time
            return False
        if self.kind == "regressor":  # its features hold all that it knows of the past
            return True
        times = before.append(after[:1])
        steps = grid(times).positions
        if steps is not None:
            return bool(np.diff(steps)[-1] <= np.diff(steps)[:-1].max())
        spans = np.diff(times.asi8 if is_temporal(times) else times)  # they may fit no grid
        return bool(spans[-1] <= _LONGEST_STEP * spans[:-1].max())

    def _without_gaps(self, key: Any) -> Observations:
        """Give a skipped time its row, unless the model was trained to go by rows."""
        data = self.later[key]
        before, after = self._times(key)
        if _is_numbered(data) or before is None or after is None:
            return data
        times = before.append(after)
        steps = grid(times).positions
        if steps is None or steps[len(before) - 1] >= len(before):
            return data
        index = filled_index(times, steps)[len(before) :]
        return read(Table(data.to_pandas().set_axis(after).reindex(index), is_time=True))

    def held_out(self, workers: Workers) -> HeldOut:
        """Return the model's one-step errors on the later points."""
        for key, data in self.later.items():
            if max(len(self.variables), len(data.columns)) > 1 and self.variables:
                matching_columns(pd.DataFrame(data.to_pandas()), self.variables, "variables")
            if self.kind != "regressor":
                self.later[key] = self._without_gaps(key)
        if self.kind == "forecaster":
            return self._of_forecaster(workers)
        if self.kind == "regressor":
            return self._of_regressor()
        if self.kind == "results":
            return self._of_results(workers)
        name = "StatsForecast" if self.kind == "statsforecast" else "CustomModel"
        raise ValueError(f"a {name} cannot forecast with its parameters fixed. {_OWN_ERRORS}")

    def _of_regressor(self) -> HeldOut:
        from .libraries.regressors import predict_rows

        if self.exog is None:
            raise ValueError("a regressor needs its features; call score(y_test, exog=X_test)")
        data = self.later[None]
        features = matching_features(self.exog, data)
        features = in_column_order(features, getattr(self.model, "feature_names_in_", ()))
        predicted = predict_rows(
            self.model, features, np.arange(len(data.index)), len(data.columns)
        )
        return HeldOut({None: replace(data, values=data.values - predicted)})

    def _of_results(self, workers: Workers) -> HeldOut:
        from .libraries.forecasts import has_regressors, later_errors

        data = self.later[None]
        exog = matching_rows(self.exog, None, data)
        warnings = []
        try:
            errors = later_errors(self.model, data.values, exog)
        except UnknownModel as reason:
            errors = data.values - self._refitted_results(data, reason, workers)
            warnings.append(_refit_warning(reason))
        if exog is not None and not has_regressors(self.model):
            warnings.append(_UNUSED_EXOG)
        return HeldOut({None: replace(data, values=errors)}, tuple(warnings))

    def _refitted_results(self, data: Observations, reason: Exception, workers: Workers) -> Array:
        from .libraries.forecasts import refittable_of

        known = self.known[None].values if self.known else training_values(self.model)
        refittable = None
        if known is not None and self.exog is None:
            refittable = refittable_of(self.model, np.vstack([known, data.values]), None)
        if known is None or refittable is None:
            raise ValueError(f"the model cannot forecast these points: {reason}. {_OWN_ERRORS}")
        blocks = [range(t, t + 1) for t in range(len(known), len(known) + len(data.index))]
        return rolling.roll(refittable, blocks, len(data.columns), workers).values

    def _of_forecaster(self, workers: Workers) -> HeldOut:
        from .sktime.one_step import fixed_forecasts
        from .sktime.rolling_origin import refitted_forecasts

        if self.model.cutoff is not self.trained.cutoff:
            raise ValueError(
                "the forecaster was fitted or updated after this test was; call fit(y_train, "
                "model=...) again, and score the later points before you update it"
            )
        series = {key: self._joined(key) for key in self.known}
        exog = self._joined_regressors(series)
        warnings = [_UNUSED_EXOG] if exog is None and self.exog is not None else []
        ahead = {key: series[key].iloc[-len(data.index) :] for key, data in self.later.items()}
        actual = self._stacked(ahead)
        arguments = (self.model, self._stacked(series), exog and self._stacked(exog), actual.index)
        try:
            forecasts = fixed_forecasts(*arguments)
        except UnknownModel as reason:
            forecasts = refitted_forecasts(*arguments, workers)
            warnings.append(_refit_warning(reason))
        errors = pd.DataFrame(column(actual) - forecasts, actual.index)
        n_lost = int((np.isnan(forecasts) & ~np.isnan(column(actual))).any(axis=1).sum())
        if n_lost:
            warnings.append(
                f"The model made no forecast of {n_lost} held-out points; they are gaps."
            )
        by_key = {None: errors} if None in series else split_panel(errors)
        held_out = {k: replace(data, values=column(by_key[k])) for k, data in self.later.items()}
        return HeldOut(held_out, tuple(warnings))

    def _joined(self, key: Any) -> Any:
        """Return one series with any later points, under labels that sktime can forecast from."""
        known = self.known[key]
        if key not in self.later:
            return known.to_pandas()
        later = replace(self.later[key], columns=known.columns).to_pandas()
        if _is_numbered(later):
            from sktime.forecasting.base import ForecastingHorizon

            steps = ForecastingHorizon(np.arange(len(later)) + 1)
            later.index = steps.to_absolute_index(self.model.cutoff)
        joined = pd.concat([known.to_pandas(), later])
        usable = usable_labels(read(Table(joined, is_time=True)))
        return joined.set_axis(usable) if usable.dtype == joined.index.dtype else joined

    def _joined_regressors(self, series: dict[Any, Any]) -> dict[Any, pd.DataFrame] | None:
        given = self._regressors_by_series(
            regressors_for(self.model, self.trained.exog, self.table)
        )
        later = self._regressors_by_series(self.exog)
        joined = {}
        for key, known in self.known.items():
            fitted = regressors.fitted_exog(self.model, key)
            rows = matching_rows(given.get(key), None, known)
            before = regressors.to_roll_with(fitted, rows, known, "the forecaster").frame
            if fitted.used is False or (before is None and self.exog is None):
                return None
            frames = [] if before is None else [columns_like(before, fitted.frame)]
            if key in self.later:
                if later.get(key) is None:
                    raise ValueError("the model has regressors; call score(y_test, exog=X_test)")
                after = matching_rows(later[key], None, self.later[key])
                if frames:
                    after = matching_columns(after, list(frames[0]), "regressors")
                frames.append(after.set_axis(series[key].index[-len(after) :]))
            if frames:
                joined[key] = pd.concat(frames).reindex(series[key].index)
        return joined

    def _regressors_by_series(self, exog: Any) -> dict[Any, Any]:
        if exog is None or not self.table.is_panel:
            return {None: exog}
        return split_panel(arranged_like(exog, self.table, "exog").frame)

    def _stacked(self, frames: dict[Any, Any]) -> Any:
        if None in frames:
            return frames[None]
        stacked = pd.concat({key: pd.DataFrame(frame) for key, frame in frames.items()})
        return stacked.rename_axis(self.table.frame.index.names).sort_index()


_UNUSED_EXOG = "exog was not used, as the model was fitted without regressors; leave it out."


def _by_series(table: Table) -> BySeries:
    if not table.is_panel:
        return {None: read(table, "y")}
    panel = read_panel(table, "y")
    pairs = zip(panel.keys, panel.series, strict=True)
    return {key: data for key, data in pairs if not isinstance(data, UntestableError)}


def _is_numbered(series: Any) -> bool:
    return bool(series.index.equals(pd.RangeIndex(len(series.index))))


def _refit_warning(reason: Exception) -> str:
    return f"The model was refitted before each held-out point, because {reason}."
