"""A search for each series or variable, from its rules to the fitted attributes."""

from typing import TYPE_CHECKING, Any

from ..._exceptions import DiagnosticWarning, InadequateModelWarning, NoAdequateModelError
from ..delegating import warn_caller
from .rules import Rules
from .series_jobs import Result, fit_jobs, run_jobs, update_jobs
from .series_parts import Division, Part
from .series_searches import SeriesSearches

if TYPE_CHECKING:
    from ..gated_search import GatedSearchCV


def division_of(search: "GatedSearchCV", y: Any) -> Division | None:
    """Say how ``y`` is to be divided; None if it gets one search."""
    by_series = bool(search.tune_by_instance) and y.index.nlevels > 1
    by_variable = bool(search.tune_by_variable) and y.ndim > 1 and y.shape[1] > 1
    if not (by_series or by_variable):
        return None
    return Division(by_series, by_variable, tuple(y.index.names))


def fit(search: "GatedSearchCV", rules: Rules, division: Division, fh: Any) -> None:
    """Search every part, and give ``search`` its attributes."""
    jobs = fit_jobs(search, rules, division, fh, parts=None)
    if rules.folds.cv is not None and not rules.simplest:
        # A splitter that suits no series is a mistake in the set-up.
        rules.folds.check_length(max((job.y for job in jobs.values()), key=len))
    results = run_jobs(jobs, rules)
    searches = SeriesSearches(division, {part: result.search for part, result in results.items()})
    _adopt(search, searches, rules)
    _announce(search, searches, results, rules)


def update(search: "GatedSearchCV", rules: Rules, y: Any, X: Any, *, update_params: bool) -> None:
    """Update the parts that have new data. An error in one is raised after the rest are done."""
    before = search._series_searches()
    results = run_jobs(update_jobs(search, rules, y, X, update_params=update_params), rules)
    updated = {part: result.search for part, result in results.items()}
    searches = SeriesSearches(before.division, before.searches | updated)
    _adopt(search, searches, rules)
    for part, result in results.items():
        if result.error is not None:
            error = result.error.error
            error.add_note(f"This was in the update of {searches.division.label(part)!r}.")
            raise error
    _announce(search, searches, results, rules)


def _adopt(search: "GatedSearchCV", searches: SeriesSearches, rules: Rules) -> None:
    search._division = searches.division
    search.forecasters_ = searches.division.table(searches.searches)
    search.by_series_ = searches.by_series()
    search.cv_results_ = searches.cv_results()
    search.scorer_ = rules.folds.metric
    search.passed_ = bool(search.by_series_["passed"].all())
    search.pvalue_ = float(search.by_series_["pvalue"].min())
    search._caveats = searches.caveats()


def _announce(
    search: "GatedSearchCV", searches: SeriesSearches, results: dict[Part, Result], rules: Rules
) -> None:
    from ...reporting.search import failing_series

    for text in search._caveats:
        warn_caller(text, DiagnosticWarning)
    message = failing_series(search.by_series_)
    if not searches.fitted:
        raise NoAdequateModelError(message)
    if not rules.fall_back and any(result.found_nothing for result in results.values()):
        # The error must not cost the other series their models, so the search counts as fitted.
        search._take_tags()
        search._state = "fitted"
        error = NoAdequateModelError(
            f"{message}\nThe search keeps the other series' models and can forecast them. "
            'To fall back for these, set if_none_pass="warn".'
        )
        error.search = search  # type: ignore[attr-defined]
        raise error
    if not search.passed_:
        warn_caller(message, InadequateModelWarning)
