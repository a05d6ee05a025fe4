"""One description of a result, from which its text, HTML and JSON are all made."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._core.results import Result
from .._core.types import Array
from .._core.wording import some_of

ROWS_SHOWN = 20
#: The line of a lead that a page puts first.
WHAT_TO_TRY = "What to try"
ASIDE = "(not part of the verdict)"
BIAS_STEP = "Remove the bias by adding a constant or a drift to the model."
BIAS_IN_THE_VERDICT = "Set bias=True (--bias) to make it part of the verdict."

#: A remark is made where chance would make it less often than this.
CLEAR = 0.001
#: A model with this many times the best one's error is far less accurate.
FAR_WORSE = 1.2


@dataclass(frozen=True)
class Listing:
    """A table of a report. A page has all its ``rows``, and text only the ``brief`` ones, if any.

    The rows that failed are those that a column ``passed`` says, unless ``failed`` marks fewer.
    The summary leaves out a table that is ``page_only``.
    """

    title: str
    rows: pd.DataFrame
    brief: pd.DataFrame | None = None
    failed: Array | None = None
    page_only: bool = False

    @classmethod
    def worst_first(cls, title: str, rows: pd.DataFrame) -> "Listing":
        """List rows that come in that order."""
        return cls(title, rows, rows.head(ROWS_SHOWN))

    @property
    def failed_rows(self) -> Array:
        if self.failed is not None:
            return self.failed
        if "passed" in self.rows:
            return ~self.rows["passed"].to_numpy(bool)
        return np.zeros(len(self.rows), bool)

    def in_brief(self) -> "Listing":
        """Return the part that text shows."""
        if self.brief is None:
            return self
        failed = self.failed_rows[self.rows.index.get_indexer(self.brief.index)]
        return Listing(self.title, self.brief, failed=failed)

    @property
    def remark(self) -> str:
        """Says that text leaves rows out, if it does."""
        if self.brief is None or len(self.brief) == len(self.rows):
            return ""
        return (
            f"These are {len(self.brief)} of {len(self.rows):,} rows; to_html() (--html) has them "
            "all."
        )


@dataclass(frozen=True)
class Report:
    """In text, ``lead`` follows the headline, ``facts`` go above the tables and ``advice`` below.

    The ``warnings`` come last there, or right after the headline. ``subject`` names the input on
    a page, and ``page_facts`` go only there, since they do not bear on the verdict or on what to
    try. ``details`` go only to JSON.
    """

    passed: bool
    headline: str
    facts: dict[str, str] = field(default_factory=dict)
    listings: tuple[Listing, ...] = ()
    advice: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    lead: dict[str, str] = field(default_factory=dict)
    subject: str = ""
    warnings_first: bool = False
    page_facts: dict[str, str] = field(default_factory=dict)

    @property
    def summary_listings(self) -> list[Listing]:
        return [listing for listing in self.listings if not listing.page_only]


def percent(share: float) -> str:
    """Write a share with the digits that it deserves."""
    return f"{share:.1%}" if share < 0.095 else f"{share:.0%}"


def less_or_more(gain: float) -> str:
    """Write the share of an error that was removed, or added if it is negative."""
    return f"{percent(abs(gain))} {'less' if gain >= 0 else 'more'}"


def counted_series(keys: pd.Index) -> str:
    """Say how many series a panel has, and what tells them apart."""
    names = [name for name in keys.names if name is not None]
    return f"{len(keys):,} series" + (f", by {some_of(names)}" if names else "")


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
