"""A report as HTML: a fragment for notebooks, or one self-contained page.

The markup is in ``templates/``, which escape every value.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.atomic import write_whole
from .._version import __version__
from .pictures import Picture
from .report import ASIDE, ROWS_SHOWN, WHAT_TO_TRY, Listing, Report
from .text import cell, printable

#: A column with a longer text may wrap.
_SHORT_TEXT = 32
#: Browsers would break a date, 1e-05 or a flag at its hyphens.
_HYPHENATED = re.compile(
    r"(?<![\w.-])(\d[\d.e]{0,8}(?:-\d{1,4}){1,2}|--[a-z-]{1,20}|[pq]-value)(?![\w-])"
)
_HEADINGS = {
    "pvalue": "p-value",
    "qvalue": "q-value",
    "pvalue_se": "its standard error",
    "pvalue_vs_best": "p-value against the best",
    "mae": "MAE",
    "n_failed": "series failed",
    "n_points": "points",
    "n_passed": "candidates passed",
    "params": "parameters",
    "removable_share": "removable share",
    "relative_error": "relative error",
    "alarm_time": "alarm at",
    "last_time": "last point",
}
_SHARES = ("removable_share", "gain")


@dataclass(frozen=True)
class Section:
    """What a page shows of one estimator."""

    report: Report
    picture: Picture | None = None
    settings: dict[str, str] = field(default_factory=dict)


class _Column(NamedTuple):
    name: str
    kind: str
    texts: list[str]


class _Row(NamedTuple):
    failed: bool
    cells: list[tuple[str, str]]


class _Table(NamedTuple):
    columns: list[_Column]
    shown: list[_Row]
    folded: list[_Row]
    n_failed: int
    has_verdicts: bool


def _column(name: Any, values: pd.Series) -> _Column:
    if name in _SHARES:
        texts = ["" if pd.isna(share) else f"{share:.1%}" for share in values]
    else:
        texts = list(map(cell, values))
    kind = "long" if max(map(len, texts), default=0) > _SHORT_TEXT else ""
    return _Column(
        _HEADINGS.get(name, str(name)), "number" if values.dtype.kind in "iuf" else kind, texts
    )


def _laid_out(listing: Listing) -> _Table:
    """Put the failed rows first, and fold away the others beyond the first few."""
    rows = listing.rows
    columns = [_column(name, values) for name, values in rows.items() if name != "passed"]
    columns = [column for column in columns if any(column.texts)]
    failed = listing.failed_rows
    if has_verdicts := "passed" in rows:
        words = np.select([failed, rows["passed"].to_numpy(bool)], ["✗ failed", "passed"], "none")
        columns.insert(0, _Column("verdict", "", words.tolist()))
    body = [
        _Row(failed[i], [(column.texts[i], column.kind) for column in columns])
        for i in np.argsort(~failed, kind="stable").tolist()
    ]
    n_failed = int(failed.sum())
    n_shown = max(n_failed, ROWS_SHOWN)
    return _Table(columns, body[:n_shown], body[n_shown:], n_failed, has_verdicts)


def _words(text: str) -> Iterator[tuple[str, bool]]:
    """Split a text, and mark the parts that must stay on one line."""
    for place, part in enumerate(_HYPHENATED.split(text)):
        yield part, place % 2 == 1


def _action_first(lead: dict[str, str]) -> dict[str, str]:
    return dict(sorted(lead.items(), key=lambda line: line[0] != WHAT_TO_TRY))


def _visible(value: Any) -> Any:
    """Spell out the control characters of any text that is not markup already."""
    return printable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


@cache
def _templates() -> Any:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
    )
    environment.globals.update(
        laid_out=_laid_out, words=_words, action_first=_action_first, ASIDE=ASIDE
    )
    return environment


def fragment(report: Report, *, more: str = "") -> str:
    """Return a summary for a notebook, or its first lines if the call ``more`` has the rest."""
    return str(_templates().get_template("notebook.html").render(report=report, more=more))


def page(
    main: Section,
    path: str | os.PathLike[str] | None,
    *,
    source: str = "",
    models: Mapping[str, Section] | None = None,
) -> str:
    """Return a whole page, and write it to ``path`` if there is one.

    ``source`` names the file that was read, and ``models`` are those that ``main`` compares.
    """
    template = _templates().get_template("page.html")
    html = template.render(main=main, models=models or {}, source=source, version=__version__)
    html = f"{html.strip()}\n"
    if path is not None:
        write_whole(Path(path).expanduser(), html)
    return html
