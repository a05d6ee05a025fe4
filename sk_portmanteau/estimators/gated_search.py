"""A grid search in which only adequate candidates compete."""

from typing import Any, Self

import numpy as np
from sktime.forecasting.base import BaseForecaster

from .delegating import COPIED_TAGS
from .diagnosed_forecaster import DiagnosedForecaster
from .portmanteau import PortmanteauTest
from .searching import divided_search, single_search
from .searching.mean_forecast import MeanForecast
from .searching.reports import SearchReports
from .searching.rules import checked_rules
from .searching.series_parts import Part
from .searching.series_searches import SeriesSearches
from .verdicts import Failure

#: What a search can do only if every forecaster in use can.
_SHARED_CAPABILITIES = [
    "capability:insample",
    "capability:pred_int",
    "capability:pred_int:insample",
]


class GatedSearchCV(SearchReports):
    """Search a grid, and cross-validate only the candidates whose residuals pass a test.

    It takes the parameters of sktime's ``ForecastingGridSearchCV``. Each candidate is tested once,
    on the whole training series: a test in every fold would multiply false alarms. One that
    cannot be fitted or tested gets a row with the cause; a mistake in the set-up is raised.

    Parameters
    ----------
    forecaster : sktime forecaster
        The model whose parameters are searched.
    cv : sktime splitter
        May be None with ``select="simplest"``.
    param_grid : dict or list of dict
        As in scikit-learn's ``ParameterGrid``.
    scoring : sktime metric, its name or a callable, optional
        By default the mean absolute percentage error.
    test : PortmanteauTest, optional
        By default the one that ``forecaster`` ends in, or else ``PortmanteauTest()``. Its
        ``progress`` also governs the search's bar.
    select : {"score", "simplest"}, default="score"
        Rank the survivors by score, or by their number of parameters. Ties in size go to the
        better score, then to the larger p-value.
    combine : int, default=1
        Forecast with the mean of this many best survivors, or of all if there are fewer or it is
        -1. Intervals average their quantiles.
    if_none_pass : {"raise", "warn"}, default="raise"
        Raise `NoAdequateModelError`, or warn and rank all candidates by score (without ``cv``, by
        p-value). With a search for each series the error comes after all are done, and the
        search, also given as the error's ``search``, can still forecast the others.
    tune_by_instance, tune_by_variable : bool, default=False
        Search for each series of a panel, or for each column, on its own.
    return_n_best_forecasters : int, default=1
        How many survivors ``n_best_forecasters_`` lists; -1 for all.
    strategy : {"refit", "update", "no-update_params"}, default="refit"
        How a candidate takes in each fold, as in sktime's ``evaluate``.
    error_score : float or "raise", default=np.nan
        The score of a failed fold. With NaN or an infinity, one failed fold puts the candidate
        out. ``raise`` raises the error of any fit that fails.
    update_behaviour : {"inner_only", "full_refit", "no_update"}, default="inner_only"
        What `update` does: update the chosen forecasters, search again on all the data, or update
        them with their parameters fixed. They are then tested again.
    refit : bool, default=True
        If False, the forecasters are handed over unfitted and the search cannot forecast.
    verbose : int, default=0
        Above 0, print the size of the search.
    backend : str, optional
        One of sktime's parallel backends, over candidates or, if each has a search, over series.
    backend_params : dict, optional
        Its options, as in sktime.
    n_jobs : int, optional
        The number of workers.

    Attributes
    ----------
    best_forecaster_, best_params_, best_index_, best_score_, refit_time_
        The winner, fitted to the whole series, as in sktime.
    combined_forecasters_ : list
        The forecasters whose mean is the forecast, the winner first.
    n_best_forecasters_, n_best_scores_ : list
        The best survivors, as pairs of rank and forecaster, and their scores. After a fallback
        they are empty, except that a list of one always holds the winner.
    cv_results_ : DataFrame
        Every candidate: ``params``, ``pvalue``, ``passed``, ``reason`` and ``n_params``, with
        sktime's columns of mean score, times and rank.
    n_splits_, scorer_
        The number of folds, and the metric.
    test_, pvalue_
        The winner's diagnosis.
    passed_ : bool
        Whether every forecaster in use passed its latest test.
    by_series_ : DataFrame
        With a search for each series or column: its ``params``, ``score``, ``pvalue``,
        ``passed``, ``n_passed`` (candidates) and ``reason``. One with no model forecasts NaN.
    forecasters_ : DataFrame
        Those searches, series by variables, which then hold the winners' attributes.
        ``cv_results_`` stacks their tables, and ``pvalue_`` is their smallest.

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

    #: For one series of a panel: why its search could not run, or is behind the data.
    _obstacle: Failure | None = None

    def __init__(
        self,
        forecaster: BaseForecaster,
        cv: Any = None,
        param_grid: Any = None,
        scoring: Any = None,
        *,
        test: PortmanteauTest | None = None,
        select: str = "score",
        combine: int = 1,
        if_none_pass: str = "raise",
        tune_by_instance: bool = False,
        tune_by_variable: bool = False,
        return_n_best_forecasters: int = 1,
        strategy: str = "refit",
        error_score: float | str = np.nan,
        update_behaviour: str = "inner_only",
        refit: bool = True,
        verbose: int = 0,
        backend: str | None = None,
        backend_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.forecaster = forecaster
        self.cv = cv
        self.param_grid = param_grid
        self.scoring = scoring
        self.test = test
        self.select = select
        self.combine = combine
        self.if_none_pass = if_none_pass
        self.tune_by_instance = tune_by_instance
        self.tune_by_variable = tune_by_variable
        self.return_n_best_forecasters = return_n_best_forecasters
        self.strategy = strategy
        self.error_score = error_score
        self.update_behaviour = update_behaviour
        self.refit = refit
        self.verbose = verbose
        self.backend = backend
        self.backend_params = backend_params
        self.n_jobs = n_jobs
        super().__init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._obstacle = None
        # A candidate may use regressors although the template does not.
        self.set_tags(**{"capability:exogenous": True})
        if self.tune_by_instance or self.tune_by_variable:  # a gap must cost only its own series
            self.set_tags(**{"capability:missing_values": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "best_forecaster_" in state:  # 0.1 did not combine
            state = {"combined_forecasters_": [state["best_forecaster_"]]} | state
        super().__setstate__(state)

    def _fit(self, y: Any, X: Any, fh: Any) -> Self:
        rules = checked_rules(self)
        self._remember(y, X)
        if self.verbose:
            print(f"Testing {len(rules.grid)} candidates, and cross-validating those that pass")
        if division := divided_search.division_of(self, y):
            divided_search.fit(self, rules, division, fh)
        else:
            single_search.fit(self, rules, fh)
        self._take_tags()
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        self._check_refit()
        mode = divided_search if self._division else single_search
        mode.update(self, checked_rules(self), y, X, update_params=update_params)
        self._take_tags()
        return self

    def _new_test(self, forecaster: Any = None) -> PortmanteauTest:
        """Without a test of its own, the search takes the one that the pipeline ends in."""
        test = super()._new_test()
        pipeline = self.forecaster if forecaster is None else forecaster
        if self.test is None and isinstance(pipeline, DiagnosedForecaster):
            return pipeline._new_test()
        return test

    def _take_tags(self) -> None:
        """Promise what the forecasters in use can do, not what the template could."""
        members = self._members
        if not self._division:
            self.clone_tags(members[0], [tag for tag in COPIED_TAGS if "exogenous" not in tag])
        for tag in _SHARED_CAPABILITIES:
            self.set_tags(**{tag: all(member.get_tag(tag) for member in members)})

    def _check_refit(self) -> None:
        if not self.refit:
            raise RuntimeError(
                "refit must be True to forecast or update; with refit=False a search only chooses"
            )

    def _series_searches(self) -> SeriesSearches:
        assert self._division is not None
        table = self.forecasters_
        searches = {
            Part(key, name): search
            for key, row in zip(table.index, table.to_numpy(), strict=True)
            for name, search in zip(table.columns, row, strict=True)
        }
        return SeriesSearches(self._division, searches)

    @property
    def _members(self) -> list[BaseForecaster]:
        if self._division:
            return list(self._series_searches().fitted.values())
        return self.combined_forecasters_

    @property
    def _inner(self) -> BaseForecaster | MeanForecast | SeriesSearches:
        self._check_refit()
        if self._division:
            return self._series_searches()
        if len(self._members) > 1:
            return MeanForecast(self._members)
        return self.best_forecaster_

    def _get_fitted_params(self) -> dict[str, Any]:
        attributes = self._get_fitted_params_default()
        if self._division:
            return self._series_searches().fitted_params() | attributes
        estimates = self.best_forecaster_.get_fitted_params() if self.refit else {}
        return estimates | self.best_params_ | attributes

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        from sktime.forecasting.trend import PolynomialTrendForecaster
        from sktime.split import SingleWindowSplitter

        test = PortmanteauTest("ljung_box", "asymptotic", sp=1)
        shared = {"forecaster": PolynomialTrendForecaster(), "test": test, "if_none_pass": "warn"}
        scored = {"cv": SingleWindowSplitter(fh=1), "param_grid": {"degree": [1]}}
        unscored = {"param_grid": {"degree": [1, 2]}, "select": "simplest", "combine": 2}
        return [shared | scored, shared | unscored | {"tune_by_instance": True}]
