"""One candidate of a gated search: fit it, test it, and cross-validate it if it survives."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sktime.forecasting.base import BaseForecaster

from ..._exceptions import InadequateModelWarning, UntestableError
from ..._warnings import CaughtWarning, recorded_warnings
from ...inference.diagnosis import Diagnosis, PanelDiagnosis
from ..diagnosed_forecaster import DiagnosedForecaster
from ..portmanteau import PortmanteauTest
from ..verdicts import Failure
from .folds import Folds, Scores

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


@dataclass
class Candidate:
    """What is known about one parameter set. Only a survivor keeps its fit and its diagnosis.

    Attributes
    ----------
    rejection, failures
        What the test found, and the steps that could not be done.
    untested
        The positions of a panel's series that could not be tested.
    misfit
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
    n_params: float = np.nan
    refit_time: float = np.nan
    scores: Scores = field(default_factory=Scores)
    cross_validated: bool = False
    rejection: str = ""
    failures: list[Failure] = field(default_factory=list)
    untested: frozenset[int] = frozenset()
    misfit: str | None = None
    caveats: tuple[str, ...] = ()
    warnings: list[CaughtWarning] = field(default_factory=list)
    fit_warnings: list[CaughtWarning] = field(default_factory=list)
    forecaster: BaseForecaster | None = None
    diagnosis: Diagnosis | PanelDiagnosis | None = None

    @property
    def scored(self) -> bool:
        return not np.isnan(self.scores.score)

    @property
    def reason(self) -> str:
        return "; ".join(str(part) for part in [self.rejection, *self.failures] if part)

    def put_out(self) -> None:
        """Count the candidate as not passed, and free what only a survivor needs."""
        self.passed = False
        self.forecaster = None
        self.diagnosis = None
        self.scores = Scores()
        self.cross_validated = False


@dataclass(frozen=True)
class Trial:
    """Everything a worker needs to try a candidate.

    What the data or one candidate rule out goes into the candidate's row. Any other error is a
    mistake in the set-up, and is raised.
    """

    template: BaseForecaster
    test: PortmanteauTest
    folds: Folds
    y: Any
    X: Any
    fh: Any
    #: Whether the gate is the test that each candidate's pipeline ends in.
    tests_itself: bool = False

    def fitted(self, params: dict[str, Any]) -> BaseForecaster:
        """Return the candidate fitted to the whole series."""
        return configured(self.template, params).fit(self.y, X=self.X, fh=self.fh)

    def __call__(self, params: dict[str, Any]) -> Candidate:
        candidate = Candidate(params)
        with recorded_warnings() as caught:
            self._fit(candidate)
            if candidate.fitted:
                self._test(candidate)
        # The search reports on the verdicts itself, even those of a pipeline's own test.
        caught = [each for each in caught if each.category is not InadequateModelWarning]
        candidate.fit_warnings = list(dict.fromkeys(caught))
        candidate.warnings = _not_numerical(caught)
        if candidate.passed:
            return self.cross_validate(candidate)
        candidate.put_out()
        return candidate

    def _fit(self, candidate: Candidate) -> None:
        start = time.perf_counter()
        try:
            candidate.forecaster = self.fitted(candidate.params)
            candidate.refit_time = time.perf_counter() - start
            candidate.fitted = True
        except Exception as error:
            if self.folds.error_score == "raise":
                raise
            candidate.failures.append(Failure.of("the fit failed", error))

    def _test(self, candidate: Candidate) -> None:
        from ...reporting.search import rejection

        try:
            if self.tests_itself and isinstance(candidate.forecaster, DiagnosedForecaster):
                diagnosis = candidate.forecaster._tested()._outcome
            else:
                diagnosis = self.test._diagnose(self.y, None, candidate.forecaster, self.X)
        except UntestableError as error:
            candidate.failures.append(Failure.of("could not be tested", error))
            return
        if isinstance(diagnosis, PanelDiagnosis):
            tested = diagnosis.tested
            candidate.untested = frozenset(np.flatnonzero(diagnosis.untested).tolist())
        else:
            assert isinstance(diagnosis, Diagnosis)
            tested = [diagnosis]
        candidate.diagnosis = diagnosis
        candidate.pvalue = diagnosis.pvalue
        candidate.passed = not diagnosis.rejected
        candidate.rejection = rejection(diagnosis)
        candidate.caveats = diagnosis.warnings
        if all(series.n_params is not None for series in tested):
            candidate.n_params = sum(series.n_params or 0 for series in tested)
        if diagnosis.rejected:
            candidate.misfit = next((s.misfit for s in tested if s.rejected and s.misfit), None)

    def cross_validate(self, candidate: Candidate) -> Candidate:
        """Score a fitted candidate on every fold, unless that has been tried."""
        if self.folds.cv is None or not candidate.fitted or candidate.cross_validated:
            return candidate
        candidate.cross_validated = True
        with recorded_warnings() as caught:
            try:
                forecaster = configured(self.template, candidate.params)
                while isinstance(forecaster, DiagnosedForecaster):  # a fold needs no test
                    forecaster = forecaster.forecaster
                candidate.scores = self.folds.score(forecaster, self.y, self.X)
            except Exception as error:
                if self.folds.error_score == "raise":
                    raise
                self.folds.check_metric()
                candidate.failures.append(Failure.of("cross-validation failed", error))
        candidate.warnings += _not_numerical(caught)
        return candidate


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


def _not_numerical(caught: list[CaughtWarning]) -> list[CaughtWarning]:
    def is_numerical(warning: CaughtWarning) -> bool:
        names = [kind.__name__ for kind in warning.category.__mro__]
        # sktime's FitFailedWarning is a RuntimeWarning, but `error_score` asks for it.
        return "FitFailedWarning" not in names and not _NUMERICAL_WARNINGS.isdisjoint(names)

    return [warning for warning in dict.fromkeys(caught) if not is_numerical(warning)]
