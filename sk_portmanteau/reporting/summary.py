"""A report as a summary: text for a terminal, and HTML for a notebook."""

from .html import fragment
from .report import Report
from .text import Summary, to_text


def summary(report: Report) -> Summary:
    """Return the report as text that also knows its HTML."""
    text = Summary(to_text(report))
    text.html = fragment(report)
    return text
