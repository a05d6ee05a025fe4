"""A report as HTML: a fragment for notebooks, or one self-contained page."""

import base64
import io
import os
import stat
import uuid
from html import escape
from pathlib import Path
from typing import Any

from .._version import __version__
from .report import Report
from .text import cells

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
    inner = "".join(f'<{tag} style="text-align:left">{escape(t)}</{tag}>' for tag, t in pairs)
    return f"<tr>{inner}</tr>"


def fragment(report: Report) -> str:
    """Return the verdict, the facts and the table."""
    header, *rows = cells(report.table)
    pairs = [*report.lead.items(), *report.advice.items(), *report.facts.items()]
    facts = "".join(
        _row(["th", "td"], p) for p in pairs + [("Warning", w) for w in report.warnings]
    )
    table = _row(["th"] * len(header), header) + "".join(_row(["td"] * len(r), r) for r in rows)
    verdict = "passed" if report.passed else "rejected"
    # The classes keep MathJax from reading dollar signs in names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><h3 class="{verdict}">'
        f"{escape(report.headline)}</h3><table>{facts}</table><table>{table}</table></div>"
    )


def page(report: Report, figure: Any, path: str | os.PathLike[str] | None) -> str:
    """Return a page with the figure inside it, and write it to ``path`` if there is one."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    html = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(report.headline)}</title><style>{_STYLE}</style></head><body>"
        f'{fragment(report)}<img alt="Diagnostic plots" '
        f'src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
        f"<footer>sk_portmanteau {__version__}</footer></body></html>\n"
    )
    if path is not None:
        _write_whole(Path(path).expanduser(), html)
    return html


def _write_whole(path: Path, text: str) -> None:
    """Replace a file in one step, so that no reader sees half of it."""
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_text(text, encoding="utf-8", errors="replace")
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text, encoding="utf-8", errors="replace")
        if path.exists():
            draft.chmod(stat.S_IMODE(path.stat().st_mode))
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def summary(report: Report) -> Any:
    """Forward to `reporting.summary`."""
    from .summary import summary

    return summary(report)
