"""A grid search in which only adequate candidates compete.

Its steps are in `rules`, `candidates` and `by_series`. They return results, which it adopts.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from .._core.estimator import warn_caller
from .._core.exceptions import DiagnosticWarning, InadequateModelWarning, NoAdequateModelError
from .._core.pickles import public
from .._core.results import Failure
from .._core.warnings import OnceEach
from .._core.workers import TaskError
from ..adapters.wrapping import COPIED_TAGS
from ..backtest.validator import BacktestValidator
from ..portmanteau.estimator import PortmanteauTest
from .by_series import Attempt, Division, Part, PartStatus, SeriesSearches, joined_caveats, run_jobs
from .candidates import Candidate, MeanForecast, Selection, Trial, select
from .diagnosed import Delegating
from .report import Choice, SeriesChoices, failing_series, failing_series_in_brief
from .rules import Rules, TooShortError, checked_rules, gate_of
from .verdict import Check, Verdict, is_backtest

#: What a search can do only if every forecaster in use can.
_SHARED_CAPABILITIES = [
    "capability:insample",
    "capability:pred_int",
    "capability:pred_int:insample",
]
_TOO_SHORT = "The series is too short for cv, so the simplest adequate candidate was taken."
_UNUSED_SEED = "random_state has no effect without n_iter; set n_iter, or leave it out."

_Jobs = dict[Part, Callable[[], Attempt]]


@public
class GatedSearchCV(Delegating):
    """Search a grid, and cross-validate only the candidates whose residuals pass a test.

    It takes the parameters of sktime's ``ForecastingGridSearchCV``. Each candidate is tested once,
    on the whole training series: a test in every fold would multiply false alarms. One that
    cannot be fitted or tested gets a row with the cause; a mistake in the set-up is raised.

    With ``test=BacktestValidator()``, each candidate is judged on the forecasts of the folds
    instead, at their horizon. Only the chosen ones are then fitted to the whole series.

    Parameters
    ----------
    forecaster : sktime forecaster
        The model whose parameters are searched.
    cv : sktime splitter
        May be None with ``select="simplest"``.
    param_grid : dict or list of dict
        As in scikit-learn's ``ParameterGrid``. With ``n_iter`` it may hold distributions.
    scoring : sktime metric, its name or a callable, optional
        By default the mean absolute percentage error.
    test : PortmanteauTest, BacktestValidator or list of them, optional
        A candidate passes only if every test does, including any in its own pipeline. By default
        the test that ``forecaster`` ends in, or else ``PortmanteauTest()``. The first one's
        ``progress`` also governs the search's bar.
    n_iter : int, optional
        Try only this many candidates, drawn as by scikit-learn's ``ParameterSampler``.
    random_state : int, RandomState or None, default=0
        The seed of that draw. Every series of a panel gets the same candidates.
    select : {"score", "simplest"}, default="score"
        Rank the survivors by score, or by their number of parameters. Ties in size go to the
        better score, then to the larger p-value.
    combine : int, default=1
        Forecast with the mean of this many best survivors, or of all if there are fewer or it is
        -1. Intervals average their quantiles.
    lazy : bool, default=False
        Cross-validate every candidate first, and test from the best score down until enough have
        passed. The winner is the same, and the others have no p-value. It is quicker where a test
        costs more than the folds, as for machine-learning models. ``error_score="raise"`` then
        applies to the folds of candidates that the test would have rejected, too.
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
        The winner's diagnosis by ``test``, a list if that is one, and its smallest p-value.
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

    _tags = {"capability:random_state": True, "property:randomness": "derandomized"}  # noqa: RUF012

    # These defaults also stand in for what earlier releases did not save.
    #: How the data were divided among searches, if they were.
    _division: Division | None = None
    #: The positions in ``cv_results_`` of the forecasters in use.
    _combined: tuple[int, ...] = ()
    #: What casts doubt on the choice.
    _caveats: tuple[str, ...] = ()
    #: For one series of a panel: why its search could not run, or is behind the data.
    _obstacle: Failure | None = None
    #: For one series of a panel: whether it had to do without ``cv``.
    _too_short: bool = False

    def __init__(
        self,
        forecaster: BaseForecaster,
        cv: Any = None,
        param_grid: Any = None,
        scoring: Any = None,
        *,
        test: PortmanteauTest | BacktestValidator | list[Any] | None = None,
        n_iter: int | None = None,
        random_state: Any = 0,
        select: str = "score",
        combine: int = 1,
        lazy: bool = False,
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
        self.n_iter = n_iter
        self.random_state = random_state
        self.select = select
        self.combine = combine
        self.lazy = lazy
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
        # sktime's `reset` spares attributes that the class has too.
        self._division = None
        self._combined = ()
        self._caveats = ()
        self._obstacle = None
        self._too_short = False
        # A candidate may use regressors although the template does not.
        self.set_tags(**{"capability:exogenous": True})
        if self.tune_by_instance or self.tune_by_variable:  # a gap must cost only its own series
            self.set_tags(**{"capability:missing_values": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "best_forecaster_" in state:  # 0.1 did not combine
            state = {"combined_forecasters_": [state["best_forecaster_"]]} | state
        # 0.2 saved this only as a caveat.
        state = {"_too_short": _TOO_SHORT in state.get("_caveats", ())} | state
        super().__setstate__(state)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Without ``n_iter``, ``random_state`` also goes to a lone inner one.

        Returns
        -------
        self
        """
        inner = [name for name in self.get_params() if name.endswith("__random_state")]
        if (
            "random_state" in params
            and params.get("n_iter", self.n_iter) is None
            and len(inner) == 1
        ):
            params = {inner[0]: params["random_state"]} | params
        return super().set_params(**params)

    def _other_seeds(self) -> bool:
        """Whether a component was seeded too, as sktime's ``set_random_state`` does."""
        seeds = (v for name, v in self.get_params().items() if name.endswith("__random_state"))
        return any(seed not in (0, None) for seed in seeds)

    def _members_of_all_series(self) -> list[BaseForecaster]:
        # Searches by series find their data by name, and without ``refit`` there is no model.
        return [] if self._division or not self.refit else super()._members_of_all_series()

    def _takes_new_series(self) -> bool:
        return self.update_behaviour == "full_refit"

    def _fit(self, y: Any, X: Any, fh: Any) -> Self:
        self._check_forecaster()
        rules = checked_rules(self)
        if self.n_iter is None and self.random_state not in (0, None) and not self._other_seeds():
            warn_caller(_UNUSED_SEED, DiagnosticWarning)
        self._remember(y, X)
        if self.verbose and self.lazy:
            print(f"Cross-validating {len(rules.grid)} candidates, and testing from the best down")
        elif self.verbose and rules.folds.validators:
            print(f"Cross-validating {len(rules.grid)} candidates, and testing their forecasts")
        elif self.verbose:
            print(f"Testing {len(rules.grid)} candidates, and cross-validating those that pass")
        axes = {
            "by_series": bool(self.tune_by_instance),
            "by_variable": bool(self.tune_by_variable),
        }
        if division := Division.of(y, **axes):
            self._search_each_part(rules, division, fh)
        else:
            self._search(rules, fh)
        self._take_tags()
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        self._check_refit()
        rules = checked_rules(self)
        if self._division:
            self._update_each_part(rules, y, X, update_params=update_params)
        else:
            self._update_choice(rules, y, X, update_params=update_params)
        self._take_tags()
        return self

    # One search

    def _trial(self, rules: Rules, fh: Any) -> Trial:
        y, X = self._history
        return Trial(self.forecaster, rules.tests, rules.folds, y, X, fh, rules.tests_itself)

    def _search(self, rules: Rules, fh: Any) -> None:
        """Search on all the data seen."""
        selection = select(self._trial(rules, fh), rules)
        if selection.ranking:
            self._adopt(selection)
        elif not self.is_fitted:  # the table says why nothing passed
            self.cv_results_ = selection.table()
            self._caveats = tuple(selection.caveats())
        OnceEach()(selection.library_warnings())
        if not selection.ranking:
            caveats = (f"Warning: {text}" for text in selection.caveats())
            raise NoAdequateModelError("\n".join([selection.closest(), *caveats]))
        for text in self._all_caveats():
            warn_caller(text, DiagnosticWarning)
        if selection.fell_back:
            warn_caller(selection.fallback(), InadequateModelWarning)

    def _adopt(self, selection: Selection) -> None:
        candidates = selection.candidates
        chosen = selection.chosen

        def handed_over(candidate: Candidate) -> Any:
            assert candidate.forecaster is not None
            return candidate.forecaster if self.refit else candidate.forecaster.clone()

        self.cv_results_ = selection.table()
        self.scorer_ = selection.rules.folds.metric
        self.n_splits_ = selection.rules.folds.count(self._history[0])
        self.best_index_ = selection.ranking[0]
        self.best_params_ = chosen[0].params
        self.best_score_ = chosen[0].scores.score
        self.refit_time_ = chosen[0].refit_time
        self.combined_forecasters_ = [handed_over(candidate) for candidate in chosen]
        self.best_forecaster_ = self.combined_forecasters_[0]
        self.n_best_forecasters_ = [
            (selection.rank_label(i), handed_over(candidates[i])) for i in selection.returned
        ]
        self.n_best_scores_ = [candidates[i].scores.score for i in selection.returned]
        self._combined = tuple(selection.ranking[: len(chosen)])
        self._caveats = tuple(selection.caveats())
        self._record([candidate.verdict for candidate in chosen if candidate.verdict])

    def _given_test(self, member: Any) -> Any:
        return gate_of(self, member)

    def _judge(self, member: BaseForecaster) -> Verdict:
        trial = self._trial(checked_rules(self), self._fh)
        return trial.verdict(member, trial.forecasts_of(member))

    def _update_choice(self, rules: Rules, y: Any, X: Any, *, update_params: bool) -> None:
        """Update and test the chosen forecasters or, if the rules say so, search again."""
        if rules.update_behaviour == "no_update":
            update_params = False
        if rules.update_behaviour != "full_refit" or not update_params:
            self._update_members(y, X, update_params=update_params, on_failure="warn")
            return
        self._remember_more(y, X)
        try:
            self._search(rules, self._fh)
        except NoAdequateModelError:  # the last choice stays in use, and must not miss the data
            self._update_members(y, X, update_params=True, on_failure="ignore")
            raise

    # A search for each series or variable

    def _search_each_part(self, rules: Rules, division: Division, fh: Any) -> None:
        targets = division.targets(self._history[0])
        if rules.needs_folds:  # a splitter that suits no series is a mistake in the set-up
            longest = max(targets, key=lambda part: len(targets[part]))
            X = division.regressors(self._history[1], [longest])[longest]
            rules.folds.check_length(targets[longest], X)
        attempts = run_jobs(self._fit_jobs(rules, division, targets, fh), rules.workers)
        self._adopt_parts(rules, SeriesSearches(division, {}), attempts)

    def _update_each_part(self, rules: Rules, y: Any, X: Any, *, update_params: bool) -> None:
        """Update the parts that have new data. One without a usable model is searched."""
        known = self._series_searches()
        division = known.division
        targets = division.targets(y)
        regressors = division.regressors(X, list(targets))
        self._remember_more(y, X)
        searching_again = update_params and rules.update_behaviour == "full_refit"
        jobs: _Jobs = {}
        anew = []
        for part, target in targets.items():
            search = known.searches.get(part)
            if search is None or search._needs_new_search(searching_again=searching_again):
                anew.append(part)
            elif search.is_fitted:
                jobs[part] = partial(search._updated_copy, target, regressors[part], update_params)
            else:
                search._set_cutoff_from_y(target)
        if anew:
            seen = division.targets(self._history[0])
            jobs |= self._fit_jobs(rules, division, {part: seen[part] for part in anew}, self._fh)
        self._adopt_parts(rules, known, run_jobs(jobs, rules.workers))

    def _fit_jobs(
        self, rules: Rules, division: Division, targets: dict[Part, Any], fh: Any
    ) -> _Jobs:
        regressors = division.regressors(self._history[1], list(targets))
        here = {"backend": "None", "backend_params": None, "n_jobs": None, "verbose": 0}
        test = rules.tests if isinstance(self.test, list | tuple) else rules.tests[0]
        template = self.clone().set_params(test=None if rules.tests_itself else test, **here)
        if self.n_iter is not None:
            drawn = [{key: [value] for key, value in params.items()} for params in rules.grid]
            template.set_params(n_iter=None, param_grid=drawn)
        fit = partial(template._fitted_clone, fh=fh, fall_back=rules.fall_back)
        return {part: partial(fit, y, regressors[part]) for part, y in targets.items()}

    def _fitted_clone(self, y: Any, X: Any, *, fh: Any, fall_back: bool) -> Attempt:
        """Search one part. Finding nothing must not cost the other parts their results."""
        search = self.clone()
        try:
            with suppress(NoAdequateModelError):
                search.fit(y, X=X, fh=fh)
        except TooShortError as error:
            tests = self._new_tests(self.forecaster)
            if fall_back and any(map(is_backtest, tests)):  # it gets a model, but does not pass
                others = [test for test in tests if not is_backtest(test)]
                search.set_params(test=others or PortmanteauTest(progress=False))
                search = search._fitted_clone(y, X, fh=fh, fall_back=True).search
                search._obstacle = Failure.of(error, "not tested on folds")
            elif fall_back:
                with suppress(NoAdequateModelError):
                    search.set_params(cv=None, select="simplest", lazy=False).fit(y, X=X, fh=fh)
                search._too_short = True
                search._caveats += (_TOO_SHORT,)
            else:
                search._obstacle = Failure.of(error, "no model")
        return Attempt(search, found_nothing=not search.is_fitted)

    def _updated_copy(self, y: Any, X: Any, update_params: bool) -> Attempt:
        """Update one part. If that fails, its model stays as it was."""
        search = deepcopy(self)
        try:
            search.update(y, X=X, update_params=update_params)
        except NoAdequateModelError:
            return Attempt(search, found_nothing=True)
        except Exception as error:  # raised once the other parts are done
            self._obstacle = Failure.of(error, "the update failed")
            return Attempt(self, error=TaskError(error))
        return Attempt(search)

    def _needs_new_search(self, *, searching_again: bool) -> bool:
        if self.is_fitted and self._obstacle:  # it has missed an update, or had too few folds
            return True
        return searching_again and (not self.is_fitted or self._too_short)

    def _adopt_parts(
        self, rules: Rules, before: SeriesSearches, attempts: dict[Part, Attempt]
    ) -> None:
        division = before.division
        searches = before.searches | {part: attempt.search for part, attempt in attempts.items()}
        statuses = {
            part: PartStatus(search, search._obstacle, search._results, search._all_caveats())
            for part, search in searches.items()
        }
        rows = [status.row() for status in statuses.values()]
        self._division = division
        self.forecasters_ = division.table(searches)
        self.by_series_ = pd.DataFrame(rows, index=division.index(list(searches)))
        self.cv_results_ = SeriesSearches(division, searches).cv_results()
        self.scorer_ = rules.folds.metric
        self.passed_ = bool(self.by_series_["passed"].all())
        self.pvalue_ = float(self.by_series_["pvalue"].min())
        self._caveats = joined_caveats(division, statuses)
        for part, attempt in attempts.items():
            if attempt.error is not None:
                attempt.error.error.add_note(f"This was in the update of {division.label(part)!r}.")
                raise attempt.error.error
        found_nothing = any(attempt.found_nothing for attempt in attempts.values())
        self._announce_parts(must_raise=found_nothing and not rules.fall_back)

    def _announce_parts(self, *, must_raise: bool) -> None:
        for text in self._caveats:
            warn_caller(text, DiagnosticWarning)
        message = failing_series(self.by_series_)
        if not self._members:
            raise NoAdequateModelError(message)
        if must_raise:
            # The error must not cost the other series their models, so the search counts as fitted.
            self._take_tags()
            self._state = "fitted"
            error = NoAdequateModelError(
                f"{message}\nThe search keeps the other series' models and can forecast them. "
                'To fall back for these, set if_none_pass="warn".'
            )
            error.search = self  # type: ignore[attr-defined]
            raise error
        if not self.passed_:
            warn_caller(failing_series_in_brief(self.by_series_), InadequateModelWarning)

    # What a fitted search offers

    def _all_caveats(self) -> tuple[str, ...]:
        from_tests = (text for verdict in self._results for text in verdict.warnings)
        return tuple(dict.fromkeys([*from_tests, *self._caveats]))

    def _checks(self) -> Iterator[Check]:
        if not self._division:
            yield from super()._checks()
            return
        test = self._new_tests(self.forecaster)[0]
        for part, search in self._series_searches().searches.items():
            yield from search._checks()
            if search._obstacle or not search.is_fitted:
                label = self._division.label(part)
                yield Check(test, Failure(f"no adequate model for {label!r}", "in the search"))

    def _described(self) -> Choice | SeriesChoices:
        self.check_is_fitted()
        if not self._division:
            positions = self._combined or (self.best_index_,)
            return Choice(self.cv_results_, positions, self._results, self._all_caveats())
        seeds = {verdict.seed for search in self._members for verdict in search._results}
        return SeriesChoices(self.by_series_, self.cv_results_, seeds - {None}, self._caveats)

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
