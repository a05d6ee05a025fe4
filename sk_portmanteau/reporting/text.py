"""A report as plain text, which a notebook shows as a table."""

from typing import Any

import pandas as pd

from .report import Report


class Summary(str):
    """Text that prints without quotes, and as HTML in notebooks."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def cells(table: pd.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text, without the columns that are empty."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:.4g}"
        return str(value)

    columns = [[str(name), *map(cell, column)] for name, column in table.items()]
    return [list(row) for row in zip(*(c for c in columns if any(c[1:])), strict=True)]


def _labelled(pairs: Any) -> list[str]:
    return [f"{label}: {text}" for label, text in pairs]


def to_text(report: Report) -> str:
    """Lay a report out for a terminal or a log."""
    rows = cells(report.table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    closing = _labelled([*report.advice.items(), *(("Warning", w) for w in report.warnings)])
    blocks = (
        [report.headline, *_labelled(report.lead.items()), *_labelled(report.facts.items())],
        table,
        closing,
    )
    return "\n\n".join("\n".join(block) for block in blocks if block)
