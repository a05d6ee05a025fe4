"""One search, from its rules to the fitted attributes of `GatedSearchCV`."""

from typing import TYPE_CHECKING, Any

from ..._exceptions import DiagnosticWarning, InadequateModelWarning, NoAdequateModelError
from ..._warnings import OnceEach, recorded_warnings
from ..delegating import warn_caller
from ..verdicts import Verdict
from .candidates import Candidate, Trial
from .rules import Rules
from .selection import Selection, select

if TYPE_CHECKING:
    from ..gated_search import GatedSearchCV


def fit(search: "GatedSearchCV", rules: Rules, fh: Any) -> None:
    """Search on all the data seen, and give ``search`` its attributes."""
    y, X = search._history
    if rules.folds.cv is not None and not rules.simplest:
        rules.folds.check_length(y)
    trial = Trial(search.forecaster, rules.test, rules.folds, y, X, fh, search.test is None)
    selection = select(trial, rules)
    if not selection.ranking:
        _give_up(search, selection)
    verdicts = [_verdict(search, trial, candidate) for candidate in selection.chosen]
    _adopt(search, selection, verdicts)
    _announce(search, selection)


def update(search: "GatedSearchCV", rules: Rules, y: Any, X: Any, *, update_params: bool) -> None:
    """Update and test the chosen forecasters or, if the rules say so, search again."""
    if rules.update_behaviour == "no_update":
        update_params = False
    if rules.update_behaviour != "full_refit" or not update_params:
        search._update_members(y, X, update_params=update_params, on_failure="warn")
        return
    search._remember_more(y, X)
    try:
        fit(search, rules, search._fh)
    except NoAdequateModelError:  # the last choice stays in use, and must not miss the data
        search._update_members(y, X, update_params=True, on_failure="ignore")
        raise


def _give_up(search: "GatedSearchCV", selection: Selection) -> None:
    caveats = selection.caveats()
    if not search.is_fitted:
        search.cv_results_ = selection.table()
        search._caveats = tuple(caveats)
    OnceEach()(selection.library_warnings())
    lines = [selection.closest(), *(f"Warning: {text}" for text in caveats)]
    raise NoAdequateModelError("\n".join(lines))


def _verdict(search: "GatedSearchCV", trial: Trial, candidate: Candidate) -> Verdict:
    if candidate.diagnosis is not None:
        return Verdict(search._new_test(candidate.forecaster)._adopt(candidate.diagnosis))
    # A fallback did not keep its fit. The warnings of that fit are already known.
    with recorded_warnings():
        candidate.forecaster = trial.fitted(candidate.params)
        return search._judge(candidate.forecaster)


def _adopt(search: "GatedSearchCV", selection: Selection, verdicts: list[Verdict]) -> None:
    candidates = selection.candidates

    def handed_over(candidate: Candidate) -> Any:
        assert candidate.forecaster is not None
        return candidate.forecaster if search.refit else candidate.forecaster.clone()

    winner = selection.chosen[0]
    search.cv_results_ = selection.table()
    search.scorer_ = selection.rules.folds.metric
    search.n_splits_ = selection.rules.folds.count(search._history[0])
    search.best_index_ = selection.ranking[0]
    search.best_params_ = winner.params
    search.best_score_ = winner.scores.score
    search.refit_time_ = winner.refit_time
    search.combined_forecasters_ = [handed_over(candidate) for candidate in selection.chosen]
    search.best_forecaster_ = search.combined_forecasters_[0]
    search.n_best_forecasters_ = [
        (selection.rank_label(i), handed_over(candidates[i])) for i in selection.returned
    ]
    search.n_best_scores_ = [candidates[i].scores.score for i in selection.returned]
    search._combined = tuple(selection.ranking[: len(verdicts)])
    search._caveats = tuple(selection.caveats())
    search._record(verdicts)


def _announce(search: "GatedSearchCV", selection: Selection) -> None:
    OnceEach()(selection.library_warnings())
    for text in search._all_caveats():
        warn_caller(text, DiagnosticWarning)
    if selection.fell_back:
        names = " and ".join(str(candidate.params) for candidate in selection.chosen)
        warn_caller(f"{selection.closest()}\nFalling back to {names}.", InadequateModelWarning)
