"""The parameters of a gated search, checked before any time is spent on a fit."""

from __future__ import annotations

import traceback
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from .._core.checks import choice, integer, names
from .._core.estimator import defaults_of
from .._core.exceptions import UntestableError
from .._core.results import Failure
from .._core.warnings import OnceEach, recorded_warnings
from .._core.workers import Workers, workers_of
from ..adapters.sktime.compositions import ending_in_test, without_tests
from ..backtest.layouts import failed_folds, from_folds
from ..backtest.validator import BacktestValidator, diagnose_forecasts, inner_test
from .scorer import NOT_A_METRIC, is_test
from .verdict import copied_tests, is_backtest

_PROBE_POINTS = 30

_STRATEGIES = ("refit", "update", "no-update_params")
_UPDATE_BEHAVIOURS = ("full_refit", "inner_only", "no_update")


@dataclass(frozen=True)
class Rules:
    """How to search. ``tests`` are set up for a worker; the counts are at most the grid's size."""

    grid: list[dict[str, Any]]
    tests: list[Any]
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

    @property
    def needs_folds(self) -> bool:
        """Whether a series that is too short for ``cv`` stops the search."""
        return bool(self.folds.validators) or not self.simplest


def gate_of(search: Any, forecaster: Any) -> Any:
    """Return a search's ``test`` or, without one, that which its pipeline ends in."""
    if search.test is not None:
        return search.test
    final = ending_in_test(forecaster) or ending_in_test(search.forecaster)
    return None if final is None else final.test


def checked_rules(search: Any) -> Rules:
    """Return the rules of a search, or raise an error that names the parameter at fault."""
    tests = copied_tests(gate_of(search, search.forecaster))
    grid = _grid(search)
    simplest = choice("select", search.select, ("score", "simplest")) == "simplest"
    if search.cv is None and any(map(is_backtest, tests)):
        raise ValueError("a BacktestValidator judges the forecasts of the folds, so it needs cv")
    if search.cv is None and not simplest:
        raise ValueError('select="score" needs cv; pass a splitter, or use select="simplest"')
    if simplest and all(map(is_backtest, tests)):
        raise ValueError(
            'select="simplest" needs the numbers of parameters, which a BacktestValidator does '
            "not see; pass test=[PortmanteauTest(), BacktestValidator()]"
        )
    for name in ("refit", "lazy", "tune_by_instance", "tune_by_variable"):
        if not isinstance(value := getattr(search, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {value!r}")
    if search.lazy and simplest:
        raise ValueError('lazy=True tests in the order of the scores, so it needs select="score"')
    if not isinstance(search.verbose, bool):
        integer("verbose", search.verbose, 0)
    settings = [inner_test(test) if is_backtest(test) else test for test in tests]
    pool = workers_of(search, settings[0].progress)
    for test, inner in zip(tests, settings, strict=True):
        inner.set_params(progress=False)
        if pool.dispatch or pool.width > 1:
            inner.set_params(n_jobs=1, backend=None, backend_params=None)
        if is_backtest(test):
            _check_columns(test.set_params(test=inner))
    return Rules(
        grid=grid,
        tests=tests,
        tests_itself=search.test is None and ending_in_test(search.forecaster) is not None,
        folds=_folds(search, tuple(filter(is_backtest, tests))),
        workers=pool,
        simplest=simplest,
        lazy=bool(search.lazy),
        fall_back=choice("if_none_pass", search.if_none_pass, ("raise", "warn")) == "warn",
        n_combined=_count("combine", search.combine, len(grid)),
        n_returned=_count("return_n_best_forecasters", search.return_n_best_forecasters, len(grid)),
        update_behaviour=choice("update_behaviour", search.update_behaviour, _UPDATE_BEHAVIOURS),
    )


def _check_columns(validator: BacktestValidator) -> None:
    for name, default in defaults_of(BacktestValidator).items():
        if name not in ("test", "exog", "max_windows") and getattr(validator, name) != default:
            raise ValueError(
                f"leave {name}= out of the BacktestValidator, since the search builds the table "
                "of forecasts itself"
            )


def _count(name: str, value: Any, n_candidates: int) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not (value == -1 or value > 0):
        raise ValueError(f"{name} must be an integer of at least 1, or -1 for all; got {value!r}")
    if value == -1:
        return n_candidates
    return min(int(value), n_candidates)


def _folds(search: Any, validators: tuple[BacktestValidator, ...]) -> Folds:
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
    return Folds(search.cv, metric, strategy, search.error_score, validators)


def _grid(search: Any) -> list[dict[str, Any]]:
    from sklearn.model_selection import ParameterGrid, ParameterSampler

    given = [] if search.param_grid is None else search.param_grid
    if search.n_iter is not None:
        n_iter = integer("n_iter", search.n_iter, 1)
        with recorded_warnings():  # a grid smaller than n_iter is simply taken whole
            grid = list(ParameterSampler(given, n_iter, random_state=search.random_state))
    else:
        for part in given if isinstance(given, list | tuple) else [given]:
            if isinstance(part, dict) and any(hasattr(each, "rvs") for each in part.values()):
                raise ValueError("param_grid holds a distribution; set n_iter to sample from it")
        grid = list(ParameterGrid(given))
    if not grid:
        raise ValueError(f"param_grid must hold a candidate; got {search.param_grid!r}")
    # Whether a key is right depends only on the components that are set with it.
    kinds = {repr([(key, _kind(value)) for key, value in each.items()]): each for each in grid}
    for params in kinds.values():
        _check_keys(search.forecaster, params)
    return grid


def _kind(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [item if isinstance(item, str) else _kind(item) for item in value]
    return sorted(value.get_params()) if _is_estimator(value) else None


def _check_keys(template: BaseForecaster, params: dict[str, Any]) -> None:
    """Refuse a wrong key, which would otherwise look like a candidate that cannot fit."""
    error = _key_error(template, params)
    if error is None:
        return
    accepted: dict[str, Any] = {}
    # A component comes before the keys that reach into it.
    for key in sorted(params, key=lambda key: (not _kind(params[key]), key.count("__"))):
        accepted[key] = params[key]
        if _key_error(template, accepted):
            break
    name = type(without_tests(template)).__name__
    meanings = [full for full in template.get_params() if full.endswith(f"__{key}")]
    if len(meanings) > 1:
        raise ValueError(f"in {name}, the key {key!r} could mean any of {meanings}") from error
    raise ValueError(f"{name} has no parameter {key!r}") from error


def _key_error(template: BaseForecaster, params: dict[str, Any]) -> Exception | None:
    """Ask the forecaster, since some take keys that `get_params` does not list."""
    try:
        configured(template, params)
    except Exception as error:
        # What a constructor raises is about a value, and goes into that candidate's row.
        frames = traceback.extract_tb(error.__traceback__)
        if all(frame.name != "__init__" for frame in frames):
            return error
    return None


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def configured(template: BaseForecaster, params: dict[str, Any]) -> BaseForecaster:
    """Return an unfitted forecaster that shares no component with the grid."""
    return template.clone().set_params(**_copied(params))


def _copied(value: Any) -> Any:
    """Clone a component of the grid, since setting its parameters would change the user's."""
    from sklearn.base import clone

    if _is_estimator(value):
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
    """Means over the folds, and their ``forecasts`` if a validator is to judge them."""

    score: float = np.nan
    fit_time: float = np.nan
    pred_time: float = np.nan
    forecasts: pd.DataFrame | Failure | None = None


@dataclass(frozen=True)
class Folds:
    """The checked options of cross-validation. ``cv`` is None if there is to be none."""

    cv: Any
    metric: Any
    strategy: str
    error_score: float | str
    validators: tuple[BacktestValidator, ...] = ()

    @property
    def sign(self) -> int:
        """The factor that makes lower scores better."""
        return 1 if self.metric.get_tag("lower_is_better") else -1

    @property
    def _scores_points(self) -> bool:
        return self.metric.get_tag("scitype:y_pred", "pred", raise_error=False) == "pred"

    def count(self, y: Any) -> int:
        """Return the number of folds; 0 if the series is too short for any."""
        try:
            return 0 if self.cv is None else self.cv.get_n_splits(y)
        except (IndexError, ValueError):
            return 0

    def check_length(self, y: Any, X: Any) -> None:
        """Raise `TooShortError` unless every fold has data, and the validators enough folds."""
        try:
            lengths = [len(train) for train, _ in self.cv.split(y)]
        except (IndexError, ValueError) as error:
            raise TooShortError(f"cv cannot split the series: {error}") from error
        if not lengths or not min(lengths):
            raise TooShortError(f"cv cannot split the series: {len(y)} points are too few")
        for validator in self.validators:
            try:
                diagnose_forecasts(validator, self._forecasts(self._random_folds(y), X))
            except UntestableError as error:
                cause = str(error).removesuffix(". Run the backtest with more windows")
                raise TooShortError(
                    f"the BacktestValidator needs more folds than cv gives: {cause}"
                ) from error

    def _random_folds(self, y: Any) -> pd.DataFrame:
        """Lay out the folds as ``evaluate`` does, with noise for their errors."""
        rng = np.random.default_rng(0)
        rows = []
        for train, test in self.cv.split_series(y):
            noise = 0.0 * test + rng.standard_normal(test.shape)
            cutoff = train.index.get_level_values(-1).max()
            rows.append({"y_train": train, "y_test": 0 * noise, "y_pred": noise, "cutoff": cutoff})
        return pd.DataFrame(rows)

    def _forecasts(self, folds: pd.DataFrame, X: Any) -> pd.DataFrame | Failure:
        if failed := failed_folds(folds):
            return Failure(failed, "could not be tested")
        columns = list({name: None for each in self.validators for name in names(each.exog) or ()})
        if not columns:
            return from_folds(folds)
        if missing := [name for name in columns if name not in getattr(X, "columns", ())]:
            raise ValueError(
                f"the BacktestValidator's exog must be columns of X; {missing} are not"
            )
        return from_folds(folds, X[columns])

    def check_metric(self) -> None:
        """Score harmless numbers, so that a broken metric raises its own error.

        This is for after a fold has failed, to tell whether the candidate is to blame.
        """
        if not self._scores_points:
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
        forecasts = self._forecasts(table, X) if self.validators else None
        return Scores(scores.mean(), table["fit_time"].mean(), pred_times.mean(), forecasts)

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
        from sktime.performance_metrics.forecasting import MeanAbsoluteError

        metrics = [self.metric]
        if self.validators and not self._scores_points:  # or there would be no point forecasts
            metrics.append(MeanAbsoluteError())
        options = {"strategy": self.strategy, "scoring": metrics, "error_score": error_score}
        return evaluate(forecaster, self.cv, y, X=X, return_data=bool(self.validators), **options)


def _nullable(data: Any) -> Any:
    """Let an integer index hold NA, which sktime 1.3 records as the cutoff of a failed fold."""
    if data is None or data.index.dtype.kind not in "iu":
        return data
    return data.set_axis(data.index.astype("Int64"))
