"""The parameters of a gated search, checked before any time is spent on a fit."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from sktime.forecasting.base import BaseForecaster

from ..._checks import choice, integer
from ...inference.workers import Workers
from ..backends import workers
from ..portmanteau import PortmanteauTest
from ..scorer import NOT_A_METRIC, is_test
from .candidates import configured
from .folds import Folds

if TYPE_CHECKING:
    from ..gated_search import GatedSearchCV

_STRATEGIES = ("refit", "update", "no-update_params")
_UPDATE_BEHAVIOURS = ("full_refit", "inner_only", "no_update")


@dataclass(frozen=True)
class Rules:
    """How to search. ``test`` is set up for a worker; the counts are at most the grid's size."""

    grid: list[dict[str, Any]]
    test: PortmanteauTest
    folds: Folds
    workers: Workers
    simplest: bool
    fall_back: bool
    n_combined: int
    n_returned: int
    update_behaviour: str


def checked_rules(search: "GatedSearchCV") -> Rules:
    """Return the rules of a search, or raise an error that names the parameter at fault."""
    test = search._new_test()
    grid = _grid(search.forecaster, search.param_grid)
    simplest = choice("select", search.select, ("score", "simplest")) == "simplest"
    if search.cv is None and not simplest:
        raise ValueError('select="score" needs cv; pass a splitter, or use select="simplest"')
    for name in ("refit", "tune_by_instance", "tune_by_variable"):
        if not isinstance(value := getattr(search, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {value!r}")
    if not isinstance(search.verbose, bool):
        integer("verbose", search.verbose, 0)
    pool = _workers(search, test)
    test.set_params(progress=False)
    if pool.dispatch or pool.width > 1:
        test.set_params(n_jobs=1, backend=None, backend_params=None)
    return Rules(
        grid=grid,
        test=test,
        folds=_folds(search),
        workers=pool,
        simplest=simplest,
        fall_back=choice("if_none_pass", search.if_none_pass, ("raise", "warn")) == "warn",
        n_combined=_count("combine", search.combine, len(grid)),
        n_returned=_count("return_n_best_forecasters", search.return_n_best_forecasters, len(grid)),
        update_behaviour=choice("update_behaviour", search.update_behaviour, _UPDATE_BEHAVIOURS),
    )


def _workers(search: "GatedSearchCV", test: PortmanteauTest) -> Workers:
    # "deprecated" is the default in sktime's search, whose parameters users may copy.
    n_jobs = None if search.n_jobs == "deprecated" else search.n_jobs
    if search.backend is not None:
        return workers(n_jobs, test.progress, search.backend, search.backend_params)
    if search.backend_params:  # sktime's users count on its default backend
        return workers(n_jobs, test.progress, "loky", search.backend_params)
    config = search.get_config()  # where they say how to spread the series of a panel
    backend = config["backend:parallel"]
    return workers(n_jobs, test.progress, backend, config["backend:parallel:params"])


def _count(name: str, value: Any, n_candidates: int) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not (value == -1 or value > 0):
        raise ValueError(f"{name} must be an integer of at least 1, or -1 for all; got {value!r}")
    if value == -1:
        return n_candidates
    return min(int(value), n_candidates)


def _folds(search: "GatedSearchCV") -> Folds:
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
