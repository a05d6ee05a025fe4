"""The verdict on one forecaster, from one test or several. It passes only if every test does."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError
from .._core.results import Failure
from .._core.wording import as_clause
from ..backtest.validator import BacktestValidator, diagnose_forecasts, inner_test
from ..portmanteau.estimator import PortmanteauTest, checked_test, diagnose_forecaster
from ..reporting.rendering import as_dict
from ..reporting.report import WHAT_TO_TRY, Listing, Report

#: A report gives the full results of this many tests; copies in a panel may have thousands.
_TESTS_IN_FULL = 10


def is_backtest(test: Any) -> bool:
    """Whether a test judges the forecasts of folds, and not a fitted model."""
    return isinstance(test, BacktestValidator)


def copied_tests(test: Any) -> list[Any]:
    """Return checked copies of the test, or list of tests, that another estimator was given."""
    tests = list(test) if isinstance(test, list | tuple) else [test]
    if not tests or (test is not None and any(each is None for each in tests)):
        raise ValueError(f"test must be a test or a list of at least one; got {test!r}")
    return [each.clone() if is_backtest(each) else checked_test(each) for each in tests]


@dataclass(frozen=True)
class Check:
    """A test, the result or the `Failure` that it gave, and any ``forecasts`` that it judged."""

    test: Any
    result: Any
    forecasts: pd.DataFrame | None = None

    @classmethod
    def of(
        cls, test: PortmanteauTest, forecaster: Any, y: Any, X: Any, step: str | None = None
    ) -> "Check":
        """Test a fitted forecaster. A mistake in the set-up is raised; ``step`` heads any other."""
        try:
            return cls(test, diagnose_forecaster(test, forecaster, y, X))
        except UntestableError as error:
            step = step or f"{type(forecaster).__name__} could not be tested"
            return cls(test, Failure.of(error, step))

    @classmethod
    def of_folds(cls, test: BacktestValidator, forecasts: pd.DataFrame | Failure) -> "Check":
        """Test the forecasts of a search's folds, unless there are none."""
        if isinstance(forecasts, Failure):
            return cls(test, forecasts)
        try:
            return cls(test, diagnose_forecasts(test, forecasts), forecasts)
        except UntestableError as error:
            return cls(test, Failure.of(error, "could not be tested"))

    @property
    def ran(self) -> bool:
        return not isinstance(self.result, Failure)

    @property
    def name(self) -> str:
        return " ".join(repr(self.test).split())

    @property
    def threshold(self) -> float:
        return (inner_test(self.test) if is_backtest(self.test) else self.test).p_threshold

    def report(self) -> Report:
        if self.ran:
            return self.result.report()
        return Report(False, f"Not passed: {self.result.reason}", subject="a fitted forecaster")

    def fields(self, report: Report) -> dict[str, Any]:
        if self.ran:
            return self.result.fields(report)
        nothing: dict[str, Any] = {"results": [], "seed": None}
        return {"passed": False, "pvalue": None, "verdict": report.headline, **nothing}


@dataclass(frozen=True)
class Verdict:
    """What every test of a forecaster found. The tests inside it come first, and its own last."""

    checks: tuple[Check, ...]

    @property
    def results(self) -> list[Any]:
        """The results of the tests that ran."""
        return [check.result for check in self.checks if check.ran]

    @property
    def failures(self) -> list[Failure]:
        return [check.result for check in self.checks if not check.ran]

    @property
    def deciding(self) -> Check:
        """The strongest rejection, or else a test that did not pass, or else the closest pass."""

        def mildness(check: Check) -> tuple[bool, bool, float]:
            rejected = check.ran and check.result.rejected
            return not rejected, check.result.passed, np.nan_to_num(check.result.pvalue)

        return min(self.checks, key=mildness)

    @property
    def passed(self) -> bool:
        return all(check.result.passed for check in self.checks)

    @property
    def rejected(self) -> bool:
        return any(result.rejected for result in self.results)

    @property
    def pvalue(self) -> float:
        """The smallest p-value; NaN if no test ran."""
        return min((result.pvalue for result in self.results), default=np.nan)

    @property
    def reason(self) -> str:
        return _joined(check.result.reason for check in self.checks)

    @property
    def findings(self) -> str:
        """The part of the `reason` that comes from tests that ran."""
        return _joined(result.reason for result in self.results)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for result in self.results for text in result.warnings))

    @property
    def seed(self) -> int | None:
        return getattr(self.deciding.result, "seed", None)

    def report(self) -> Report:
        """Describe the deciding test in full, under a line for each test."""
        report = self.deciding.report()
        if len(self.checks) == 1:
            return report
        rows = pd.DataFrame(
            {
                "test": [check.name for check in self.checks],
                "pvalue": [check.result.pvalue for check in self.checks],
                "passed": [check.result.passed for check in self.checks],
                "reason": [check.result.reason for check in self.checks],
            }
        )
        listing = Listing.worst_first("Tests", rows.sort_values("passed", kind="stable"))
        deciding = "Closest" if self.passed else "Deciding test"
        lead = {deciding: f"{self.deciding.name}. {report.headline}", **report.lead}
        others = [c for c in self.checks if c is not self.deciding and not c.result.passed]
        if others and (step := others[0].report().lead.get(WHAT_TO_TRY)):
            lead["Also"] = f"for {others[0].name}, {as_clause(step)}"
        return replace(
            report,
            passed=self.passed,
            headline=self._headline(),
            lead=lead,
            listings=(listing, *report.listings),
            warnings=self.warnings,
        )

    def _headline(self) -> str:
        n_failed = sum(not check.result.passed for check in self.checks)
        smallest = f" (smallest p = {self.pvalue:.3g})" if self.results else ""
        if self.passed:
            return f"Passed: all {len(self.checks)} tests passed{smallest}."
        word = "Rejected" if self.rejected else "Not passed"
        return f"{word}: {n_failed} of {len(self.checks)} tests did not pass{smallest}."

    def fields(self, report: Report) -> dict[str, Any]:
        fields = self.deciding.fields(report)
        if len(self.checks) == 1:
            return fields
        shown = sorted(self.checks, key=lambda check: check.result.passed)[:_TESTS_IN_FULL]
        kept = {id(check) for check in shown}
        tests = [as_dict(check, check.test) for check in self.checks if id(check) in kept]
        overall = {"passed": self.passed, "pvalue": self.pvalue, "warnings": self.warnings}
        return fields | overall | {"n_tests": len(self.checks), "tests": tests}

    def draw(self, figure: Any) -> None:
        if not self.deciding.ran:
            raise UntestableError(self.deciding.result.reason)
        self.deciding.result.draw(figure)


def _joined(reasons: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(filter(None, reasons)))
