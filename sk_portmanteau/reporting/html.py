"""A report as HTML: a fragment for notebooks, or one self-contained page."""

import base64
import io
import os
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._core.atomic import write_whole
from .._version import __version__
from .report import Report
from .text import cells, printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; }
h3 { font-size: 1.3rem; padding: .7rem 1rem; border-left: 6px solid; }
.passed { color: #14602f; background: #e9f6ee; } .rejected { color: #9b1c1c; background: #fdeeee; }
table { border-collapse: collapse; margin: 1rem 0; }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #dde1e8; vertical-align: top; }
td { overflow-wrap: anywhere; } th { white-space: nowrap; }
img { max-width: 100%; } footer { color: #667; font-size: .85rem; }
"""


def _row(tags: list[str], texts: Any) -> str:
    pairs = zip(tags, texts, strict=True)
    inner = "".join(
        f'<{tag} style="text-align:left">{escape(printable(t))}</{tag}>' for tag, t in pairs
    )
    return f"<tr>{inner}</tr>"


def _facts(pairs: list[tuple[str, str]]) -> str:
    return f"<table>{''.join(_row(['th', 'td'], pair) for pair in pairs)}</table>"


def _table(table: pd.DataFrame) -> str:
    if table.columns.empty:
        return ""
    header, *rows = cells(table)
    body = "".join(_row(["td"] * len(row), row) for row in rows)
    return f"<table>{_row(['th'] * len(header), header)}{body}</table>"


def fragment(report: Report) -> str:
    """Return the verdict, the facts and the tables."""
    verdict = "passed" if report.passed else "rejected"
    warnings = [("Warning", warning) for warning in report.warnings]
    parts = [
        f'<h3 class="{verdict}">{escape(printable(report.headline))}</h3>',
        _facts([*report.lead.items(), *warnings, *report.facts.items()]),
        _table(report.table),
        *(f"<h4>{escape(title)}</h4>{_table(table)}" for title, table in report.tables.items()),
        _facts(list(report.advice.items())),
    ]
    # The classes keep MathJax from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Section(NamedTuple):
    """A verdict as plain text, and the HTML that belongs to it."""

    title: str
    body: str


def section(report: Report, figure: Any) -> Section:
    """Return a report with its figure inside it."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return Section(
        report.headline, f'{fragment(report)}<img alt="Diagnostic plots" src="{source}">'
    )


def joined(title: str, sections: dict[str, Section | str]) -> Section:
    """Put named sections, or plain sentences, one under another."""
    parts = [f"<h1>{escape(title)}</h1>"]
    for name, content in sections.items():
        body = content.body if isinstance(content, Section) else f"<p>{escape(content)}</p>"
        parts.append(f"<h2>{escape(name)}</h2>{body}")
    return Section(title, "".join(parts))


def page(title: str, body: str, path: str | os.PathLike[str] | None) -> str:
    """Return a whole page, and write it to ``path`` if there is one."""
    html = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>{body}"
        f"<footer>sk_portmanteau {__version__}</footer></body></html>\n"
    )
    if path is not None:
        write_whole(Path(path).expanduser(), html)
    return html
