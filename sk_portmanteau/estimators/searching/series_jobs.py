"""Fits or updates a search for each series, so that none can cost another its result."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ..._exceptions import InadequateModelWarning, NoAdequateModelError
from ..._warnings import CaughtWarning, OnceEach, recorded_warnings
from ...inference.workers import TaskError
from ..diagnosed_forecaster import DiagnosedForecaster
from ..verdicts import Failure
from .folds import TooShortError
from .rules import Rules
from .series_parts import Division, Part
from .series_searches import SeriesSearches

if TYPE_CHECKING:
    from ..gated_search import GatedSearchCV

_TOO_SHORT = "The series is too short for cv, so the simplest adequate candidate was taken."


@dataclass
class Result:
    """One part's search, after its job.

    ``found_nothing`` says that it looked for a model in vain; ``error`` that its update failed.
    """

    search: "GatedSearchCV"
    found_nothing: bool = False
    error: TaskError | None = None
    warnings: list[CaughtWarning] = field(default_factory=list)


@dataclass(frozen=True)
class FitJob:
    """The first search of one part."""

    template: "GatedSearchCV"
    y: Any
    X: Any
    fh: Any
    fall_back: bool

    def __call__(self) -> Result:
        search = self.template.clone()
        try:
            self._fit(search)
        except TooShortError as error:
            if self.fall_back:
                self._fit(search.set_params(cv=None, select="simplest"))
                search._caveats += (_TOO_SHORT,)
            else:
                search._obstacle = Failure.of("no model", error)
        return Result(search, found_nothing=not search.is_fitted)

    def _fit(self, search: "GatedSearchCV") -> None:
        with suppress(NoAdequateModelError):  # the search keeps its table, which says why
            search.fit(self.y, X=self.X, fh=self.fh)


@dataclass(frozen=True)
class UpdateJob:
    """New data for a part that has a model. If that fails, the model stays as it was."""

    search: "GatedSearchCV"
    y: Any
    X: Any
    update_params: bool

    def __call__(self) -> Result:
        search = deepcopy(self.search)
        try:
            search.update(self.y, X=self.X, update_params=self.update_params)
        except NoAdequateModelError:
            return Result(search, found_nothing=True)
        except Exception as error:  # raised once the other parts are done
            self.search._obstacle = Failure.of("the update failed", error)
            return Result(self.search, error=TaskError(error))
        return Result(search)


def fit_jobs(
    search: "GatedSearchCV", rules: Rules, division: Division, fh: Any, parts: list[Part] | None
) -> dict[Part, FitJob]:
    """Return a job for each of ``parts``, or else for every part, on all the data seen."""
    y, X = search._history
    targets = division.targets(y)
    parts = list(targets) if parts is None else parts
    regressors = division.regressors(X, parts)
    here = {"backend": "None", "backend_params": None, "n_jobs": None, "verbose": 0}
    template = search.clone().set_params(**here)
    if search.test is not None or not isinstance(search.forecaster, DiagnosedForecaster):
        template.set_params(test=rules.test)
    return {p: FitJob(template, targets[p], regressors[p], fh, rules.fall_back) for p in parts}


def update_jobs(
    search: "GatedSearchCV", rules: Rules, y: Any, X: Any, *, update_params: bool
) -> dict[Part, FitJob | UpdateJob]:
    """Return jobs for the parts that have new data. One without a usable model is searched."""
    known: SeriesSearches = search._series_searches()
    targets = known.division.targets(y)
    regressors = known.division.regressors(X, list(targets))
    search._remember_more(y, X)
    searching_again = update_params and rules.update_behaviour == "full_refit"
    jobs: dict[Part, FitJob | UpdateJob] = {}
    anew = []
    for part, target in targets.items():
        before = known.searches.get(part)
        if before is None or _needs_new_search(before, searching_again=searching_again):
            anew.append(part)
        elif before.is_fitted:
            jobs[part] = UpdateJob(before, target, regressors[part], update_params)
        else:
            before._set_cutoff_from_y(target)
    if anew:
        jobs |= fit_jobs(search, rules, known.division, search._fh, anew)
    return jobs


def _needs_new_search(search: "GatedSearchCV", *, searching_again: bool) -> bool:
    if search.is_fitted and search._obstacle:  # it has missed an update
        return True
    return searching_again and (not search.is_fitted or _TOO_SHORT in search._caveats)


def run_jobs(jobs: dict[Part, Any], rules: Rules) -> dict[Part, Result]:
    """Run the jobs, and raise what their libraries warned of, once each."""
    results = list(rules.workers.run(_run, list(jobs.values()), "series"))
    OnceEach()(warning for result in results for warning in result.warnings)
    return dict(zip(jobs, results, strict=True))


def _run(job: FitJob | UpdateJob) -> Result:
    with recorded_warnings() as caught:
        result = job()
    # The whole search says these itself, once, with the names of the series.
    said_later = result.search._all_caveats()
    result.warnings = [
        warning
        for warning in caught
        if warning.category is not InadequateModelWarning and warning.text not in said_later
    ]
    return result
