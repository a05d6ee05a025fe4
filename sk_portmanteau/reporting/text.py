"""A report as plain text, which a notebook shows as a table."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from .report import Report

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


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.4g}"
    return printable(str(value))


def cells(table: pd.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text, without the columns that are empty."""
    columns = [[printable(str(name)), *map(_cell, column)] for name, column in table.items()]
    filled = [column for column in columns if any(column[1:])] or columns
    return [list(row) for row in zip(*filled, strict=True)]


def _labelled(pairs: Iterable[tuple[str, str]]) -> list[str]:
    return [f"{label}: {text}" for label, text in pairs]


def _aligned(table: pd.DataFrame) -> list[str]:
    if table.columns.empty:
        return []
    rows = cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def to_text(report: Report) -> str:
    """Lay a report out for a terminal or a log."""
    warnings = [("Warning", warning) for warning in report.warnings]
    first, last = (warnings, []) if report.warnings_first else ([], warnings)
    blocks = [
        [report.headline, *_labelled([*first, *report.lead.items()])],
        _labelled(report.facts.items()),
        _aligned(report.table),
        *([f"{title}:", *_aligned(table)] for title, table in report.tables.items()),
        _labelled([*report.advice.items(), *last]),
    ]
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks if block)
