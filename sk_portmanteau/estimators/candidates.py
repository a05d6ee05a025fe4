"""One candidate of a gated search: fit it, test it, and cross-validate it if it survives."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._exceptions import describe
from ..inference.diagnosis import Outcome, PanelDiagnosis
from .portmanteau import PortmanteauTest


@dataclass
class Candidate:
    """What is known about one parameter set. Only a survivor keeps its fit and its diagnosis."""

    params: dict[str, Any]
    fitted: bool = False
    pvalue: float = np.nan
    passed: bool = False
    reason: str = ""
    n_params: float = np.nan
    untested: frozenset[int] = frozenset()
    means: dict[str, float] = field(default_factory=dict)
    forecaster: Any = None
    found: Outcome | None = None

    @property
    def score(self) -> float:
        return self.means.get("score", np.nan)


@dataclass(frozen=True)
class Trial:
    """Everything a worker needs to try a candidate."""

    template: Any
    test: PortmanteauTest
    y: Any
    X: Any
    fh: Any
    cv: Any
    scoring: Any

    def configured(self, params: dict[str, Any]) -> Any:
        """Return an unfitted forecaster that shares no component with the grid."""
        return self.template.clone().set_params(**params).clone()

    def __call__(self, params: dict[str, Any]) -> Candidate:
        from ..reporting.report import reason

        candidate, stage = Candidate(params), "the fit failed"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # poor candidates are expected not to converge
            try:
                forecaster = self.configured(params).fit(self.y, X=self.X, fh=self.fh)
                candidate.fitted, stage = True, "could not be tested"
                found = self.test._diagnose(self.y, None, forecaster, self.X)
            except Exception as error:  # its row gives the cause, and the search goes on
                candidate.reason = f"{stage}: {describe(error)}"
                return candidate
        series: Any = found.series if isinstance(found, PanelDiagnosis) else [found]
        counts = [s.n_params for s in series if not isinstance(s, str)]
        candidate.n_params = np.nan if None in counts else sum(counts)
        candidate.untested = frozenset(i for i, s in enumerate(series) if isinstance(s, str))
        candidate.pvalue, candidate.passed = found.pvalue, found.pvalue > found.threshold
        candidate.reason = "" if found.passed else reason(found)
        if not candidate.passed:
            return candidate
        candidate.forecaster, candidate.found = forecaster, found
        return self.cross_validate(candidate)

    def cross_validate(self, candidate: Candidate) -> Candidate:
        """Score on every fold; one failed fold leaves the candidate without a score."""
        from sktime.forecasting.model_evaluation import evaluate

        if self.cv is None or not candidate.fitted or candidate.means:
            return candidate
        options = {"X": self.X, "scoring": self.scoring, "error_score": "raise"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                folds = evaluate(self.configured(candidate.params), self.cv, self.y, **options)
                scores = folds.filter(regex="^test_").iloc[:, 0].to_numpy(float)
                if not np.isfinite(scores).all():
                    raise ValueError("a fold's score is not finite")
            except Exception as error:
                failure = f"cross-validation failed: {describe(error)}"
                candidate.reason = "; ".join(filter(None, [candidate.reason, failure]))
                return candidate
        predicting = folds.filter(regex="^pred.*_time$").iloc[:, 0]
        times = {"fit_time": folds["fit_time"].mean(), "pred_time": predicting.mean()}
        candidate.means = {"score": scores.mean(), **times}
        return candidate
