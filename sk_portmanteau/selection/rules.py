"""The parameters of a gated search, checked before any time is spent on a fit."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from .._core.checks import choice, integer
from .._core.exceptions import UntestableError
from .._core.warnings import OnceEach, recorded_warnings
from .._core.workers import Workers, workers_of
from ..portmanteau.estimator import PortmanteauTest
from .diagnosed import DiagnosedForecaster
from .scorer import NOT_A_METRIC, is_test

_PROBE_POINTS = 30

_STRATEGIES = ("refit", "update", "no-update_params")
_UPDATE_BEHAVIOURS = ("full_refit", "inner_only", "no_update")


@dataclass(frozen=True)
class Rules:
    """How to search. ``test`` is set up for a worker; the counts are at most the grid's size."""

    grid: list[dict[str, Any]]
    test: PortmanteauTest
    #: Whether the gate is the test that each candidate's own pipeline ends in.
    tests_itself: bool
    folds: Folds
    workers: Workers
    simplest: bool
    lazy: bool
    fall_back: bool
    n_combined: int
    n_returned: int
    update_behaviour: str


def checked_rules(search: Any, test: PortmanteauTest) -> Rules:
    """Return the rules of a search, or raise an error that names the parameter at fault."""
    grid = _grid(search.forecaster, search.param_grid)
    simplest = choice("select", search.select, ("score", "simplest")) == "simplest"
    if search.cv is None and not simplest:
        raise ValueError('select="score" needs cv; pass a splitter, or use select="simplest"')
    for name in ("refit", "lazy", "tune_by_instance", "tune_by_variable"):
        if not isinstance(value := getattr(search, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {value!r}")
    if search.lazy and simplest:
        raise ValueError('lazy=True tests in the order of the scores, so it needs select="score"')
    if not isinstance(search.verbose, bool):
        integer("verbose", search.verbose, 0)
    pool = workers_of(search, test.progress)
    test.set_params(progress=False)
    if pool.dispatch or pool.width > 1:
        test.set_params(n_jobs=1, backend=None, backend_params=None)
    return Rules(
        grid=grid,
        test=test,
        tests_itself=search.test is None and isinstance(search.forecaster, DiagnosedForecaster),
        folds=_folds(search),
        workers=pool,
        simplest=simplest,
        lazy=bool(search.lazy),
        fall_back=choice("if_none_pass", search.if_none_pass, ("raise", "warn")) == "warn",
        n_combined=_count("combine", search.combine, len(grid)),
        n_returned=_count("return_n_best_forecasters", search.return_n_best_forecasters, len(grid)),
        update_behaviour=choice("update_behaviour", search.update_behaviour, _UPDATE_BEHAVIOURS),
    )


def _count(name: str, value: Any, n_candidates: int) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not (value == -1 or value > 0):
        raise ValueError(f"{name} must be an integer of at least 1, or -1 for all; got {value!r}")
    if value == -1:
        return n_candidates
    return min(int(value), n_candidates)


def _folds(search: Any) -> Folds:
    from sktime.utils.validation.forecasting import check_cv, check_scoring

    if search.cv is not None:
        check_cv(search.cv, enforce_start_with_window=True)
    if search.error_score != "raise" and not isinstance(search.error_score, Real):
        raise ValueError(f'error_score must be "raise" or a number; got {search.error_score!r}')
    if is_test(search.scoring):
        raise TypeError(NOT_A_METRIC)
    # A name gives a metric or a plain function, and the second call makes that a metric too.
    metric = check_scoring(check_scoring(search.scoring))
    strategy = choice("strategy", search.strategy, _STRATEGIES)
    return Folds(search.cv, metric, strategy, search.error_score)


def _grid(template: BaseForecaster, param_grid: Any) -> list[dict[str, Any]]:
    from sklearn.model_selection import ParameterGrid

    grid = [] if param_grid is None else list(ParameterGrid(param_grid))
    if not grid:
        raise ValueError(f"param_grid must hold a candidate; got {param_grid!r}")
    known = {part for name in template.get_params() for part in name.split("__")}
    for params in grid:
        _check_names(template, params, known)
    return grid


def _check_names(template: BaseForecaster, params: dict[str, Any], known: set[str]) -> None:
    """Refuse a misspelt name, which would otherwise look like a candidate that cannot fit."""
    brought = {part for value in params.values() for part in _names_in(value)}
    for name in params:
        if not set(name.split("__")) <= known | brought and _is_refused(template, params):
            raise ValueError(f"{type(template).__name__} has no parameter {name!r}")


def _names_in(value: Any) -> set[str]:
    """Return the names that a value adds: a component's parameters, or the names of steps."""
    if isinstance(value, list | tuple):
        return {name for item in value for name in _names_in(item)}
    if hasattr(value, "get_params") and not isinstance(value, type):
        parts = {part for name in value.get_params() for part in name.split("__")}
        return parts | {type(value).__name__}
    return {value} if isinstance(value, str) else set()


def _is_refused(template: BaseForecaster, params: dict[str, Any]) -> bool:
    """Ask the forecaster too, since some take names that `get_params` does not list."""
    try:
        configured(template, params)
    except ValueError:
        return True
    return False


def configured(template: BaseForecaster, params: dict[str, Any]) -> BaseForecaster:
    """Return an unfitted forecaster that shares no component with the grid."""
    return template.clone().set_params(**_copied(params))


def _copied(value: Any) -> Any:
    """Clone a component of the grid, since setting its parameters would change the user's."""
    from sklearn.base import clone

    if hasattr(value, "get_params") and not isinstance(value, type):
        return value.clone() if hasattr(value, "clone") else clone(value)
    if type(value) is dict:
        return {name: _copied(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_copied(item) for item in value)
    return value


class TooShortError(UntestableError):
    """The splitter cannot make its folds from a series."""


@dataclass(frozen=True)
class Scores:
    """Means over the folds."""

    score: float = np.nan
    fit_time: float = np.nan
    pred_time: float = np.nan


@dataclass(frozen=True)
class Folds:
    """The checked options of cross-validation. ``cv`` is None if there is to be none."""

    cv: Any
    metric: Any
    strategy: str
    error_score: float | str

    @property
    def sign(self) -> int:
        """The factor that makes lower scores better."""
        return 1 if self.metric.get_tag("lower_is_better") else -1

    def count(self, y: Any) -> int:
        """Return the number of folds; 0 if the series is too short for any."""
        try:
            return 0 if self.cv is None else self.cv.get_n_splits(y)
        except (IndexError, ValueError):
            return 0

    def check_length(self, y: Any) -> None:
        """Raise `TooShortError` unless there are folds, each with data to train on."""
        try:
            lengths = [len(train) for train, _ in self.cv.split(y)]
        except (IndexError, ValueError) as error:
            raise TooShortError(f"cv cannot split the series: {error}") from error
        if not lengths or not min(lengths):
            raise TooShortError(f"cv cannot split the series: {len(y)} points are too few")

    def check_metric(self) -> None:
        """Score harmless numbers, so that a broken metric raises its own error.

        This is for after a fold has failed, to tell whether the candidate is to blame.
        """
        if self.metric.get_tag("scitype:y_pred", "pred", raise_error=False) != "pred":
            return
        values = pd.Series(np.arange(1.0, 2 * _PROBE_POINTS + 1))
        past, future = values[:_PROBE_POINTS], values[_PROBE_POINTS:]
        self.metric(future, future + 1, y_train=past)

    def score(self, forecaster: BaseForecaster, y: Any, X: Any) -> Scores:
        """Score on every fold. A failed one raises, unless ``error_score`` can stand in."""
        try:
            table = self._evaluate(forecaster, y, X, "raise")
        except Exception:
            if isinstance(self.error_score, str) or not np.isfinite(self.error_score):
                raise
            self.check_metric()
            table = self._evaluate_with_stand_ins(forecaster, y, X)
        scores = table.filter(regex="^test_").iloc[:, 0].to_numpy(float)
        if not np.isfinite(scores).all():
            raise ValueError("a fold's score is not finite")
        pred_times = table.filter(regex="^pred.*_time$").iloc[:, 0]
        return Scores(scores.mean(), table["fit_time"].mean(), pred_times.mean())

    def _evaluate_with_stand_ins(self, forecaster: BaseForecaster, y: Any, X: Any) -> pd.DataFrame:
        from sktime.exceptions import FitFailedWarning

        with recorded_warnings() as caught:  # the metrics remark on the nullable index
            table = self._evaluate(forecaster, _nullable(y), _nullable(X), self.error_score)
        OnceEach()(warning for warning in caught if warning.category is FitFailedWarning)
        return table

    def _evaluate(
        self, forecaster: BaseForecaster, y: Any, X: Any, error_score: float | str
    ) -> pd.DataFrame:
        from sktime.forecasting.model_evaluation import evaluate

        options = {"strategy": self.strategy, "scoring": self.metric, "error_score": error_score}
        return evaluate(forecaster, self.cv, y, X=X, **options)


def _nullable(data: Any) -> Any:
    """Let an integer index hold NA, which sktime 1.3 records as the cutoff of a failed fold."""
    if data is None or data.index.dtype.kind not in "iu":
        return data
    return data.set_axis(data.index.astype("Int64"))
