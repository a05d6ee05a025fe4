"""A report as plain text, which a notebook shows as a table."""

import unicodedata
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import pandas as pd

from .._core.wording import quoted, when
from .report import WHAT_TO_TRY, Listing, Report

#: Marks that reorder the text around them on a screen.
_DIRECTION_MARKS = {*map(chr, range(0x202A, 0x202F)), *map(chr, range(0x2066, 0x206A))}


class Summary(str):
    """Text that prints without quotes, and as HTML in notebooks."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def printable(text: str) -> str:
    """Spell out line breaks and escape codes, so that a name in the data stays a name."""
    if text.isprintable():
        return text
    return "".join(repr(mark)[1:-1] if _is_control(mark) else mark for mark in text)


def _is_control(mark: str) -> bool:
    return unicodedata.category(mark) in ("Cc", "Cs", "Zl", "Zp") or mark in _DIRECTION_MARKS


def cell(value: Any) -> str:
    """Write one value of a table."""
    if isinstance(value, float):
        if pd.isna(value):
            return ""
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, tuple):
        return printable(quoted(value))
    return when(value) if isinstance(value, datetime) else printable(str(value))


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text, without the columns that are empty."""
    columns = [[printable(str(name)), *map(cell, column)] for name, column in table.items()]
    filled = [column for column in columns if any(column[1:])] or columns
    return [list(row) for row in zip(*filled, strict=True)]


def _labelled(pairs: Iterable[tuple[str, str]]) -> list[str]:
    return [f"{label}: {text}" for label, text in pairs]


def _aligned(listing: Listing) -> list[str]:
    rows = _cells(listing.in_brief().rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return [*lines, listing.remark] if listing.remark else lines


def in_brief(report: Report) -> str:
    """Return the verdict and what to try, in at most two lines."""
    step = [(label, text) for label, text in report.lead.items() if label == WHAT_TO_TRY]
    return "\n".join(map(printable, [report.headline, *_labelled(step)]))


def to_text(report: Report) -> str:
    """Lay a report out for a terminal or a log."""
    warnings = [("Warning", warning) for warning in report.warnings]
    first, last = (warnings, []) if report.warnings_first else ([], warnings)
    blocks = [
        [report.headline, *_labelled([*first, *report.lead.items()])],
        _labelled(report.facts.items()),
        *map(_aligned, report.summary_listings[:1]),
        *([f"{listing.title}:", *_aligned(listing)] for listing in report.summary_listings[1:]),
        _labelled([*report.advice.items(), *last]),
    ]
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks if block)
