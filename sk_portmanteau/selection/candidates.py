"""Trying each candidate of a grid, and ranking those that may be chosen."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from .._core.exceptions import InadequateModelWarning
from .._core.results import Failure
from .._core.warnings import CaughtWarning, recorded_warnings
from ..adapters.sktime.compositions import ending_in_test, without_tests
from ..inputs.frames import columns_like
from ..portmanteau.results import Diagnosis, PanelResult
from ..reporting.report import percent
from .diagnosed import Delegating, checks_within
from .report import NOT_TESTED, spelled
from .rules import Folds, Rules, Scores, configured
from .verdict import Check, Verdict, is_backtest

#: What the libraries raise about a fit that goes badly, as poor candidates' fits are expected to.
_NUMERICAL_WARNINGS = {
    "ConvergenceWarning",
    "LinAlgWarning",
    "ModelFitWarning",
    "ModelWarning",
    "OptimizeWarning",
    "RuntimeWarning",
    "StartingValueWarning",
}

_CLOSEST_SHOWN = 5


def select(trial: Trial, rules: Rules) -> Selection:
    """Try every candidate, and rank the survivors or, failing that and if allowed, the rest."""
    if rules.needs_folds:
        rules.folds.check_length(trial.y, trial.X)
    if rules.lazy:
        candidates = _best_first(trial, rules)
    else:
        candidates = list(rules.workers.run(trial, rules.grid, "candidates"))
    _excuse_untestable_series(candidates)
    while True:  # a candidate that was judged on its folds alone may yet fail on the whole series
        selection = _selection(trial, rules, candidates)
        candidates = selection.candidates
        unfitted = [candidate for candidate in selection.handed_over if not candidate.is_ready]
        if not unfitted:
            return selection
        for candidate in unfitted:
            trial.make_ready(candidate)


def _selection(trial: Trial, rules: Rules, candidates: list[Candidate]) -> Selection:
    survivors = [i for i, c in enumerate(candidates) if c.passed and (rules.simplest or c.scored)]
    if survivors or not rules.fall_back:
        ranking = _ranked(candidates, survivors, rules.folds.sign, by_size=rules.simplest)
        return Selection(rules, candidates, ranking)
    if rules.folds.cv is not None:
        candidates = list(rules.workers.run(trial.cross_validate, candidates, "candidates"))
    scored = [i for i, c in enumerate(candidates) if c.scored]
    fitted = [i for i, c in enumerate(candidates) if c.fitted]
    ranking = _ranked(candidates, scored or fitted, rules.folds.sign, by_size=False)
    return Selection(rules, candidates, ranking, fell_back=True)


def _best_first(trial: Trial, rules: Rules) -> list[Candidate]:
    """Score every candidate, and test from the best down until no other could be chosen."""
    untried = [Candidate(params) for params in rules.grid]
    candidates = list(rules.workers.run(trial.scored, untried, "candidates"))
    scores = np.nan_to_num([rules.folds.sign * c.scores.score for c in candidates], nan=np.inf)
    waiting = np.argsort(scores, kind="stable").tolist()
    needed = max(rules.n_combined, rules.n_returned)
    survivors: list[int] = []
    while waiting:
        count = needed - len(survivors)
        if count <= 0:  # the p-value decides between equal scores
            count = int((scores[waiting] == scores[survivors[needed - 1]]).sum())
        if not count:
            break
        turn, waiting = waiting[:count], waiting[count:]
        gated = rules.workers.run(trial.gated_and_ready, [candidates[i] for i in turn], "tests")
        for position, candidate in zip(turn, gated, strict=True):
            candidates[position] = candidate
            # One that left series untested survives only if no other can test them.
            if candidate.passed and candidate.scored and not candidate.untested:
                survivors.append(position)
    for position in waiting:
        candidates[position].rejection = NOT_TESTED
    return candidates


@dataclass
class Candidate:
    """What is known about one parameter set. Only a survivor keeps its fit and its diagnosis.

    Attributes
    ----------
    rejection, failures
        What the test found, and the steps that could not be done.
    untested
        The keys of a panel's series that could not be tested.
    convergence_advice
        Advice, if the candidate was rejected but its fit had not converged.
    caveats
        The warnings of its diagnosis.
    warnings, fit_warnings
        What other code warned of: what concerns the user in any case, and what does so only if
        this candidate is chosen.
    """

    params: dict[str, Any]
    fitted: bool = False
    passed: bool = False
    pvalue: float = np.nan
    removable_share: float = np.nan
    n_params: float = np.nan
    refit_time: float = np.nan
    scores: Scores = field(default_factory=Scores)
    cross_validated: bool = False
    rejection: str = ""
    failures: list[Failure] = field(default_factory=list)
    untested: frozenset[Any] = frozenset()
    convergence_advice: str | None = None
    caveats: tuple[str, ...] = ()
    warnings: list[CaughtWarning] = field(default_factory=list)
    fit_warnings: list[CaughtWarning] = field(default_factory=list)
    forecaster: BaseForecaster | None = None
    verdict: Verdict | None = None

    @property
    def is_ready(self) -> bool:
        """Whether it can be handed over."""
        return self.forecaster is not None and self.verdict is not None

    @property
    def scored(self) -> bool:
        return not np.isnan(self.scores.score)

    @property
    def reason(self) -> str:
        return "; ".join(filter(None, [self.rejection, *(each.reason for each in self.failures)]))

    def put_out(self) -> None:
        """Count the candidate as not passed, and free what only a survivor needs."""
        self.passed = False
        self.forecaster = None
        self.verdict = None
        self.scores = Scores()
        self.cross_validated = False


@dataclass(frozen=True)
class Trial:
    """Everything a worker needs to try a candidate.

    A fit or a fold that fails goes into the candidate's row, as does a test that the data rule out.
    Any other error of the test or the metric is a mistake in the set-up, and is raised.
    """

    template: BaseForecaster
    tests: list[Any]
    folds: Folds
    y: Any
    X: Any
    fh: Any
    tests_itself: bool

    def __call__(self, params: dict[str, Any]) -> Candidate:
        """Test a candidate, and cross-validate it if it passes or its test needs the folds."""
        if self.folds.validators:
            return self.gated(self.scored(Candidate(params)))
        candidate = self.gated(Candidate(params))
        return self.cross_validate(candidate) if candidate.passed else candidate

    def gated(self, candidate: Candidate) -> Candidate:
        """Test a candidate, after a fit to the whole series if some test needs one."""
        if self.folds.validators and not candidate.scored:
            return candidate  # its row says why
        with self._recording(candidate):
            if not self._needs_fit(candidate) or self._fit(candidate):
                self._test(candidate)
        if not candidate.passed:
            candidate.forecaster = candidate.verdict = None
        return candidate

    def gated_and_ready(self, candidate: Candidate) -> Candidate:
        """Test a candidate that will be chosen if it passes."""
        if self.gated(candidate).passed and not candidate.is_ready:
            self.make_ready(candidate)
        return candidate

    def make_ready(self, candidate: Candidate) -> None:
        """Give a chosen candidate the fit and the verdict that it did not need, or did not keep."""
        with self._recording(candidate):
            if self._fit(candidate) and candidate.verdict is None:
                candidate.verdict = self.verdict(candidate.forecaster, candidate.scores.forecasts)

    def verdict(self, forecaster: Any, forecasts: Any, step: str | None = None) -> Verdict:
        """Apply the gate to a fitted forecaster, if there is one, and to its folds' forecasts."""
        within = [] if forecaster is None else list(checks_within(forecaster))
        if self.tests_itself and ending_in_test(forecaster) is not None:
            return Verdict(tuple(within))
        own = [
            Check.of_folds(test, forecasts)
            if is_backtest(test)
            else Check.of(test, forecaster, self.y, self.X, step)
            for test in self.tests
        ]
        return Verdict((*within, *own))

    def forecasts_of(self, forecaster: BaseForecaster) -> pd.DataFrame | Failure | None:
        """Run the folds again for a forecaster in use, if the gate needs them."""
        if not self.folds.validators:
            return None
        candidate = replace(self, template=forecaster).scored(Candidate({}))
        return candidate.failures[0] if candidate.failures else candidate.scores.forecasts

    @contextmanager
    def _recording(self, candidate: Candidate) -> Iterator[None]:
        with recorded_warnings() as caught:
            yield
        candidate.fit_warnings = list(dict.fromkeys(_not_verdicts(caught)))
        candidate.warnings += _not_numerical(caught)

    def _needs_fit(self, candidate: Candidate) -> bool:
        if not all(map(is_backtest, self.tests)):
            return True
        forecaster = configured(self.template, candidate.params)
        parts = [forecaster, *forecaster.get_params().values()]
        return any(isinstance(part, Delegating) for part in parts)

    def _fit(self, candidate: Candidate) -> bool:
        """Fit a candidate to the whole series, and say whether that worked."""
        start = time.perf_counter()
        try:
            forecaster = configured(self.template, candidate.params)
            candidate.forecaster = forecaster.fit(self.y, X=self.X, fh=self.fh)
            candidate.refit_time = time.perf_counter() - start
        except Exception as error:
            if self.folds.error_score == "raise":
                raise
            candidate.put_out()
            candidate.failures = [Failure.of(error, "the fit failed")]  # it explains any fold's
        candidate.fitted = candidate.forecaster is not None
        return candidate.fitted

    def _test(self, candidate: Candidate) -> None:
        forecasts = candidate.scores.forecasts
        verdict = self.verdict(candidate.forecaster, forecasts, "could not be tested")
        candidate.verdict = verdict
        candidate.failures += dict.fromkeys(verdict.failures)
        candidate.pvalue = verdict.pvalue
        candidate.removable_share = verdict.deciding.result.removable_share
        candidate.passed = not (verdict.rejected or verdict.failures)
        candidate.rejection = verdict.findings
        candidate.caveats = verdict.warnings
        for result in verdict.results:
            if isinstance(result, PanelResult):
                candidate.untested |= frozenset(result.keys[result.untested])
            if isinstance(result, Diagnosis):
                sizes = [series.n_params for series in result.tested]
                candidate.n_params = np.nan if None in sizes else sum(filter(None, sizes))
                advice = (s.convergence_advice for s in result.tested if s.rejected)
                if result.rejected and not candidate.convergence_advice:
                    candidate.convergence_advice = next(filter(None, advice), None)

    def cross_validate(self, candidate: Candidate) -> Candidate:
        """Score a fitted candidate on every fold, unless that has been tried."""
        if self.folds.cv is None or not candidate.fitted or candidate.cross_validated:
            return candidate
        return self.scored(candidate)

    def scored(self, candidate: Candidate) -> Candidate:
        """Score a candidate on every fold, whether or not it has been fitted."""
        candidate.cross_validated = True
        with recorded_warnings() as caught:
            try:
                forecaster = without_tests(configured(self.template, candidate.params))
                candidate.scores = self.folds.score(forecaster, self.y, self.X)
            except Exception as error:
                if self.folds.error_score == "raise":
                    raise
                self.folds.check_metric()
                candidate.failures.append(Failure.of(error, "cross-validation failed"))
        candidate.warnings += _not_numerical(caught)
        return candidate


def _not_verdicts(caught: list[CaughtWarning]) -> list[CaughtWarning]:
    """The search reports on the verdicts itself, even those of a pipeline's own test."""
    return [warning for warning in caught if warning.category is not InadequateModelWarning]


def _not_numerical(caught: list[CaughtWarning]) -> list[CaughtWarning]:
    def is_numerical(warning: CaughtWarning) -> bool:
        names = [kind.__name__ for kind in warning.category.__mro__]
        # sktime's FitFailedWarning is a RuntimeWarning, but `error_score` asks for it.
        return "FitFailedWarning" not in names and not _NUMERICAL_WARNINGS.isdisjoint(names)

    return [
        warning for warning in dict.fromkeys(_not_verdicts(caught)) if not is_numerical(warning)
    ]


@dataclass(frozen=True)
class Selection:
    """All candidates, and the positions of the eligible ones, best first.

    If it ``fell_back``, no survivor could be chosen and the ranking ignores the gate.
    """

    rules: Rules
    candidates: list[Candidate]
    ranking: list[int]
    fell_back: bool = False

    @property
    def chosen(self) -> list[Candidate]:
        """The candidates that are to forecast."""
        return [self.candidates[i] for i in self.ranking[: self.rules.n_combined]]

    @property
    def returned(self) -> list[int]:
        """The positions of the best survivors."""
        # A list of one has always held the winner, even a fallback.
        if self.fell_back and self.rules.n_returned > 1:
            return []
        return self.ranking[: self.rules.n_returned]

    @property
    def handed_over(self) -> list[Candidate]:
        """The chosen and the returned candidates."""
        count = max(len(self.chosen), len(self.returned))
        return [self.candidates[i] for i in self.ranking[:count]]

    def table(self) -> pd.DataFrame:
        """Return ``cv_results_``."""
        names = ("params", "pvalue", "passed", "reason", "n_params")
        table = pd.DataFrame({name: [getattr(c, name) for c in self.candidates] for name in names})
        metric = self.rules.folds.metric.name
        table[f"mean_test_{metric}"] = [c.scores.score for c in self.candidates]
        table["mean_fit_time"] = [c.scores.fit_time for c in self.candidates]
        table["mean_pred_time"] = [c.scores.pred_time for c in self.candidates]
        table[f"rank_test_{metric}"] = self._score_ranks()
        return table

    def _score_ranks(self) -> pd.Series:
        return pd.Series([self.rules.folds.sign * c.scores.score for c in self.candidates]).rank()

    def rank_label(self, position: int) -> str:
        """Return a candidate's rank as sktime writes it, where equal scores share one."""
        if self.rules.simplest or not self.candidates[position].scored:
            return str(self.ranking.index(position) + 1)
        scores = [self.rules.folds.sign * self.candidates[i].scores.score for i in self.ranking]
        return str(int(pd.Series(scores, self.ranking).rank()[position]))

    def library_warnings(self) -> list[CaughtWarning]:
        """Return what other code warned of, less the numerical troubles of fits not in use."""
        in_use = [warning for candidate in self.chosen for warning in candidate.fit_warnings]
        return in_use + [warning for candidate in self.candidates for warning in candidate.warnings]

    def caveats(self) -> list[str]:
        """Return what casts doubt on the choice itself."""
        texts = []
        unconverged = [candidate for candidate in self.candidates if candidate.convergence_advice]
        if unconverged:
            first = unconverged[0]
            texts.append(
                f"{len(unconverged)} of {len(self.candidates)} candidates may have been rejected "
                f"only because the fit did not converge. For {spelled(first.params)}: "
                f"{first.convergence_advice}"
            )
        unscored = self.rules.folds.cv is not None and not any(c.scored for c in self.chosen)
        if self.fell_back and self.ranking and unscored:
            texts.append(
                "No candidate could be cross-validated, so they are ranked by their p-values."
            )
        if self.fell_back or not self.ranking:  # they may explain why nothing passed
            texts += [
                text for c in self.candidates for text in c.caveats if text != c.convergence_advice
            ]
        elif self.rules.simplest and len(self.ranking) > 1:
            sizes = [self.candidates[i].n_params for i in self.ranking]
            if np.isnan(sizes).any():
                texts.append(
                    "Some candidates have no known number of parameters; they count as the largest."
                )
        return list(dict.fromkeys(texts))

    def _none_passed(self) -> str:
        heading = f"None of the {len(self.candidates)} candidates passed"
        if any(candidate.passed for candidate in self.candidates):
            heading += " and could be scored"
        return heading

    def fallback(self) -> str:
        """Say in two lines what was taken for want of a survivor."""
        names = " and ".join(spelled(candidate.params) for candidate in self.chosen)
        first = self.chosen[0]
        return (
            f"{self._none_passed()}; cv_results_ has the reasons.\n"
            f"Falling back to {names} (p = {first.pvalue:.3g}; {first.reason})."
        )

    def closest(self) -> str:
        """Say that no survivor could be chosen, and which candidates came closest."""
        nearest = sorted(self.candidates, key=lambda c: -np.nan_to_num(c.pvalue, nan=-1))
        lines = [
            f"  {spelled(c.params)}: p = {c.pvalue:.3g}; {c.reason}"
            for c in nearest[:_CLOSEST_SHOWN]
        ]
        shares = [c.removable_share for c in self.candidates if c.rejection]
        if np.isfinite(shares).any():
            least = percent(np.nanmin(shares))
            lines.append(
                f"Even for the best candidate, earlier errors predict {least} of the error "
                "variance. If that is acceptable, give the test a tolerance above it."
            )
        return "\n".join([f"{self._none_passed()}. Closest:", *lines])


def _excuse_untestable_series(candidates: list[Candidate]) -> None:
    """In a panel, hold against a candidate only the series that some other one could test."""
    tested = [candidate for candidate in candidates if not np.isnan(candidate.pvalue)]
    if not tested:
        return
    hopeless = frozenset.intersection(*(candidate.untested for candidate in tested))
    for candidate in tested:
        if candidate.untested != hopeless:
            candidate.put_out()


def _ranked(
    candidates: list[Candidate], eligible: list[int], sign: int, *, by_size: bool
) -> list[int]:
    """Sort by size if asked, then by score, then by p-value. What is unknown comes last."""

    def merit(position: int) -> list[float]:
        candidate = candidates[position]
        keys = [sign * candidate.scores.score, -candidate.pvalue]
        if by_size:
            keys.insert(0, candidate.n_params)
        return np.nan_to_num(keys, nan=np.inf).tolist()

    return sorted(eligible, key=merit)


@dataclass(frozen=True)
class MeanForecast:
    """The plain mean of fitted forecasters. Intervals average their quantiles."""

    members: list[BaseForecaster]

    def predict(self, **options: Any) -> Any:
        return _mean([member.predict(**options) for member in self.members])

    def predict_interval(self, **options: Any) -> Any:
        return _mean([member.predict_interval(**options) for member in self.members])

    def predict_quantiles(self, **options: Any) -> Any:
        return _mean([member.predict_quantiles(**options) for member in self.members])

    def predict_var(self, *, cov: bool, **options: Any) -> Any:
        """Average standard deviations, which is what averaging Gaussian quantiles does."""
        if cov:
            raise NotImplementedError("a search with combine has no covariances; use cov=False")
        return _mean([member.predict_var(**options) ** 0.5 for member in self.members]) ** 2

    def predict_proba(self, **options: Any) -> Any:
        raise NotImplementedError("a search with combine has no predict_proba; use its quantiles")


def _mean(forecasts: list[Any]) -> Any:
    """Average by time and variable. Only names that differ, as unnamed ones do, go by position."""
    first = forecasts[0]
    values = [columns_like(each, first).reindex(first.index).to_numpy(float) for each in forecasts]
    mean = first.astype(float)
    mean.iloc[:] = np.mean([value.reshape(first.shape) for value in values], axis=0)
    return mean
