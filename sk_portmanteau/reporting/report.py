"""One description of a result, from which its text, HTML and JSON are all made."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import pandas as pd

from .._core.results import Result

ROWS_SHOWN = 20
ASIDE = "(not part of the verdict)"
BIAS_STEP = "Remove the bias: add a constant or a drift, or add the mean error to the forecasts."
BIAS_IN_THE_VERDICT = "Set bias=True (--bias) to make it part of the verdict."

#: A remark is made where chance would make it less often than this.
CLEAR = 0.001


@dataclass(frozen=True)
class Report:
    """``lead`` follows the headline, ``facts`` go above the table and ``advice`` below it.

    ``tables`` are further tables, by title. ``details`` go only to JSON. The ``warnings`` come
    last, or right after the headline.
    """

    passed: bool
    headline: str
    facts: dict[str, str]
    table: pd.DataFrame
    advice: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    lead: dict[str, str] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings_first: bool = False


def percent(share: float) -> str:
    """Write a share with the digits that it deserves."""
    return f"{share:.1%}" if share < 0.095 else f"{share:.0%}"


class Described(Protocol):
    """A result that describes itself. `rendering.Reports` renders any such one."""

    def report(self) -> Report:
        """Return what the summary says."""

    def fields(self, report: Report) -> dict[str, Any]:
        """Return what the JSON report holds."""

    def draw(self, figure: Any) -> None:
        """Draw the charts into a matplotlib figure."""


@dataclass(frozen=True, kw_only=True)
class ReportedResult(Result):
    """The result of a whole test. A subclass gives `describe` and `draw`."""

    def describe(self) -> Report:
        """Return the report, without the notes."""
        raise NotImplementedError

    def draw(self, figure: Any) -> None:
        raise NotImplementedError

    def report(self) -> Report:
        report = self.describe()
        if not self.notes:
            return report
        return replace(report, facts={**report.facts, "Assumed": " ".join(self.notes)})

    def headline(self, finding: str, measure: str = "p") -> str:
        """Return the first line of the summary."""
        return f"{self.verdict}: {finding} {self.against_threshold(measure)}"

    def against_threshold(self, measure: str = "p") -> str:
        return f"({measure} = {self.pvalue:.3g}, threshold {self.threshold:g})."

    def results_table(self) -> pd.DataFrame:
        """Return ``results_``: a row for each statistic and lag."""
        return pd.DataFrame(self.table)

    def records(self) -> list[dict[str, Any]]:
        """Return the same rows for JSON."""
        return self.results_table().to_dict("records")

    def fields(self, report: Report) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "pvalue": self.pvalue,
            "p_threshold": self.threshold,
            "verdict": report.headline,
            "residuals": self.source,
            "null": self.null_text,
            "n_failed": self.n_failed,
            **report.details,
            "results": self.records(),
            "warnings": self.warnings,
            "notes": self.notes,
            "seed": self.seed,
        }
