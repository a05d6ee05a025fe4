"""A grid search in which only adequate candidates compete."""

import os
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import choice
from .._exceptions import DiagnosticWarning, InadequateModelWarning, NoAdequateModelError
from .backends import workers
from .candidates import Candidate, Trial
from .delegating import COPIED_TAGS, Delegating
from .portmanteau import PortmanteauTest
from .validator import announce


class GatedSearchCV(Delegating):
    """Search a grid, and cross-validate only the candidates whose residuals pass a test.

    Each candidate is tested once, on the whole training series: a test in every fold would
    multiply false alarms. A candidate that fails in any fold gets no score. `update` updates and
    tests the winner; it does not search again.

    Parameters
    ----------
    forecaster : sktime forecaster
        The model whose parameters are searched.
    cv : sktime splitter
        May be None with ``select="simplest"``.
    param_grid : dict or list of dict
        As in scikit-learn's ``ParameterGrid``.
    test : PortmanteauTest, optional
        By default ``PortmanteauTest()``.
    scoring : sktime metric, optional
        By default the mean absolute percentage error.
    select : {"score", "simplest"}, default="score"
        The survivor with the best score, or with the fewest parameters. Ties in size go to the
        better score, then to the larger p-value.
    if_none_pass : {"raise", "warn"}, default="raise"
        Raise `NoAdequateModelError`, or warn and take the best score (without ``cv``, the
        largest p-value).
    backend : str, optional
        One of sktime's parallel backends, over candidates.
    backend_params : dict, optional
        Its options, as in sktime.

    Attributes
    ----------
    best_forecaster_, best_params_, best_index_, best_score_
        The winner, fitted to the whole series, as in sktime's ``ForecastingGridSearchCV``.
    n_best_forecasters_, n_best_scores_ : list
        The winner and its score, as lists of one.
    cv_results_ : DataFrame
        Every candidate: ``params``, ``pvalue``, ``passed``, ``reason`` and ``n_params``, with
        sktime's columns of mean score, times and rank.
    n_splits_ : int
        The number of folds.
    test_, pvalue_, passed_
        The winner's diagnosis.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktime.forecasting.auto_reg import AutoREG
    >>> from sk_portmanteau import GatedSearchCV
    >>> from sk_portmanteau.simulation import simulate_varima
    >>> y = pd.Series(simulate_varima(300, ar=[0.5, -0.4], random_state=0))
    >>> search = GatedSearchCV(AutoREG(), None, {"lags": [1, 2, 3]}, select="simplest").fit(y)
    >>> search.best_params_, search.cv_results_["passed"].tolist()
    ({'lags': 2}, [False, True, True])
    """

    _inner_name = "best_forecaster_"

    def __init__(
        self,
        forecaster: Any,
        cv: Any = None,
        param_grid: Any = None,
        *,
        test: PortmanteauTest | None = None,
        scoring: Any = None,
        select: str = "score",
        if_none_pass: str = "raise",
        backend: str | None = None,
        backend_params: dict[str, Any] | None = None,
    ) -> None:
        self.forecaster = forecaster
        self.cv = cv
        self.param_grid = param_grid
        self.test = test
        self.scoring = scoring
        self.select = select
        self.if_none_pass = if_none_pass
        self.backend = backend
        self.backend_params = backend_params
        super().__init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        # A candidate may use regressors although the template does not.
        self.set_tags(**{"capability:exogenous": True})

    def _grid(self) -> list[dict[str, Any]]:
        from sklearn.model_selection import ParameterGrid

        grid = [] if self.param_grid is None else list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError(f"param_grid must hold a candidate; got {self.param_grid!r}")
        known = self.forecaster.get_params()
        for name in {name.split("__")[0] for params in grid for name in params}:
            if not any(name in key.split("__") for key in known):
                raise ValueError(f"{type(self.forecaster).__name__} has no parameter {name!r}")
        return grid

    def _fit(self, y: Any, X: Any, fh: Any) -> Self:
        from sktime.utils.validation.forecasting import check_cv, check_scoring

        simplest = choice("select", self.select, ("score", "simplest")) == "simplest"
        fall_back = choice("if_none_pass", self.if_none_pass, ("raise", "warn")) == "warn"
        if self.cv is None and not simplest:
            raise ValueError('select="score" needs cv; pass a splitter, or use select="simplest"')
        self.n_splits_ = 0 if self.cv is None else check_cv(self.cv).get_n_splits(y)
        test, scoring = self._new_test(), check_scoring(self.scoring, obj=self)
        pool = workers(None, test.progress, self.backend, self.backend_params)
        inner = test.clone().set_params(progress=False)
        if pool.dispatch:
            inner.set_params(n_jobs=1, backend=None)
        trial = Trial(self.forecaster, inner, y, X, fh, self.cv, scoring)
        candidates: list[Candidate] = list(pool.run(trial, self._grid(), "candidates"))
        _excuse_untestable_series(candidates)
        sign = 1 if scoring.get_tag("lower_is_better") else -1
        eligible = [c for c in candidates if c.passed and (simplest or c.means)]
        if not eligible and fall_back:
            candidates = list(pool.run(trial.cross_validate, candidates, "candidates"))
            simplest, eligible = (
                False,
                [c for c in candidates if c.fitted and (c.means or self.cv is None)],
            )
        self.cv_results_ = _table(candidates, scoring.name, sign)
        if not eligible:
            raise NoAdequateModelError(_closest(candidates))
        if simplest and len(eligible) > 1 and any(np.isnan(c.n_params) for c in eligible):
            note = "Some candidates have no known number of parameters; they count as the largest."
            warnings.warn(note, DiagnosticWarning, stacklevel=3)

        def merit(c: Candidate) -> tuple[float, ...]:
            keys = [c.n_params if simplest else 0, sign * c.score, -c.pvalue]
            return tuple(np.nan_to_num(keys, nan=np.inf))

        best = min(eligible, key=merit)
        self.best_index_ = next(i for i, c in enumerate(candidates) if c is best)
        self.best_params_, self.best_score_ = best.params, best.score
        self._remember(y, X)
        if best.found is None:
            self.best_forecaster_ = trial.configured(best.params).fit(y, X=X, fh=fh)
            self._check("ignore")
            message = f"{_closest(candidates)}\nFalling back to {best.params}."
            warnings.warn(message, InadequateModelWarning, stacklevel=3)
        else:
            self.best_forecaster_, self.test_ = best.forecaster, test._adopt(best.found)
            self.pvalue_, self.passed_, self._untested = test.pvalue_, test.passed_, ""
            announce(best.found)
        self.n_best_forecasters_ = [("1", self.best_forecaster_)]
        self.n_best_scores_ = [self.best_score_]
        self.clone_tags(self.best_forecaster_, [t for t in COPIED_TAGS if "exogenous" not in t])
        return self

    def _get_fitted_params(self) -> dict[str, Any]:
        return {**self.best_params_, **super()._get_fitted_params()}

    def _report(self) -> Any:
        from ..reporting.report import search_report

        self.check_is_fitted()
        winner = None if self._untested else self.test_._report()
        return search_report(self.cv_results_, self.best_index_, winner)

    def summary(self) -> str:
        """Return the winner's diagnosis, and every candidate with the reason it was rejected."""
        from ..reporting.html import summary

        return summary(self._report())

    def to_dict(self) -> dict[str, Any]:
        """Return the candidates and the winner's report as strict JSON values."""
        from ..reporting.strict_json import document

        verdict = self._report().headline
        winner = None if self._untested else self.test_.to_dict()
        return document(
            self,
            passed=self.passed_,
            pvalue=self.pvalue_,
            verdict=verdict,
            best_index=self.best_index_,
            best_params=self.best_params_,
            best_score=self.best_score_,
            results=self.cv_results_.to_dict("records"),
            test=winner,
            seed=winner and winner["seed"],
        )

    def _draw(self, managed: bool) -> Any:
        from ..reporting.plots import draw_search, new_figure

        self.check_is_fitted()
        figure = new_figure(managed=managed)
        return draw_search(self.cv_results_, self.best_index_, self.test_.p_threshold, figure)

    def plot(self) -> Any:
        """Return a matplotlib figure of score against p-value, with the threshold and winner."""
        return self._draw(managed=True)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return one self-contained HTML page; with ``path``, also write it there atomically."""
        from ..reporting.html import page

        return page(self._report(), self._draw(managed=False), path)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        from sktime.forecasting.trend import PolynomialTrendForecaster
        from sktime.split import SingleWindowSplitter

        test = PortmanteauTest("ljung_box", "asymptotic", sp=1)
        shared = {"test": test, "if_none_pass": "warn"}
        scored = {"cv": SingleWindowSplitter(fh=1), "param_grid": {"degree": [1]}}
        unscored = {"param_grid": {"degree": [1, 2]}, "select": "simplest"}
        return [
            {"forecaster": PolynomialTrendForecaster(), **own, **shared}
            for own in (scored, unscored)
        ]


def _excuse_untestable_series(candidates: list[Candidate]) -> None:
    """In a panel, hold against a candidate only the series that some other one could test."""
    tested = [c for c in candidates if not np.isnan(c.pvalue)]
    hopeless = frozenset.intersection(*(c.untested for c in tested)) if tested else frozenset()
    for candidate in tested:
        if candidate.untested != hopeless:
            candidate.passed, candidate.found = False, None


def _table(candidates: list[Candidate], metric: str, sign: int) -> pd.DataFrame:
    def means(name: str) -> pd.Series:
        return pd.Series([c.means.get(name, np.nan) for c in candidates])

    own = ("params", "pvalue", "passed", "reason", "n_params")
    return pd.DataFrame(
        {
            **{name: [getattr(c, name) for c in candidates] for name in own},
            f"mean_test_{metric}": means("score"),
            "mean_fit_time": means("fit_time"),
            "mean_pred_time": means("pred_time"),
            f"rank_test_{metric}": (sign * means("score")).rank(),
        }
    )


def _closest(candidates: list[Candidate]) -> str:
    from ..reporting.report import spelled

    nearest = sorted(candidates, key=lambda c: -np.nan_to_num(c.pvalue, nan=-1))[:5]
    lines = [f"  {spelled(c.params)}: p = {c.pvalue:.3g}; {c.reason}" for c in nearest]
    scored = " and could be scored" * any(c.passed for c in candidates)
    return "\n".join([f"None of the {len(candidates)} candidates passed{scored}. Closest:", *lines])
