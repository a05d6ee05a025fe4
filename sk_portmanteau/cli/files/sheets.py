"""What every format becomes: named columns, whose rows arrive in blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, cast

import pandas as pd

from ...inputs.names import spelling_key
from .numbers import looks_like_number

#: How many rows are looked at to find the header and to tell the kinds of the columns.
TOP_ROWS = 100
NO_HEADER = "The file has no header, so its first row was read as data."
BLANKS_SKIPPED = "Blank rows were skipped; if they are missing values, write NA in them."


class Row(NamedTuple):
    """A row that is not blank, with its number in the file."""

    number: int
    cells: list[str]


class Block(Protocol):
    """Some rows of a sheet."""

    def read(self, parsed: Sequence[str], texts: Sequence[str], decimal: str) -> pd.DataFrame:
        """Return the named columns by row number; ``parsed`` ones may come as numbers or dates."""


@dataclass(frozen=True)
class FrameBlock:
    """Rows whose cells are already apart."""

    frame: pd.DataFrame

    def read(self, parsed: Sequence[str], texts: Sequence[str], decimal: str) -> pd.DataFrame:
        return self.frame[[*parsed, *texts]]


@dataclass
class Sheet:
    """An open table.

    Attributes
    ----------
    top
        The first rows, under the names of all columns.
    delimiter
        What stands between the cells of a text file.
    decimal, percentages
        Once numbers have been read: their decimal mark, and what each column that is written in
        percent was divided by.
    notes, warnings
        What was assumed, and what may well be wrong; reading adds to them.
    """

    top: pd.DataFrame
    delimiter: str | None = None
    decimal: str = "."
    percentages: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(self.top.columns)

    def matches(self, name: str) -> list[str]:
        """Return the columns that a name may mean, whatever its case and spacing."""
        exact = [column for column in self.names if column == name]
        return exact or [c for c in self.names if spelling_key(c) == spelling_key(name)]

    def find(self, name: str) -> str:
        """Return the one column that a name means."""
        matches = self.matches(name)
        if len(matches) > 1:
            raise ValueError(f"{len(matches)} columns are named {name!r}")
        if not matches:
            remarks = "".join(f". {text}" for text in (*self.notes, *self.warnings))
            listed = self.names[:30]
            raise ValueError(f"there is no column {name!r}; the columns are {listed}{remarks}")
        return matches[0]

    def blocks(self, names: Sequence[str], footer: int) -> Iterator[Block]:
        """Yield blocks that have at least the named columns, without the last ``footer`` rows."""
        raise NotImplementedError

    def cells(self) -> pd.DataFrame:
        """Return every cell as it was written, by the numbers that the blocks give their rows."""
        return pd.concat(cast(FrameBlock, block).frame for block in self.blocks(self.names, 0))


def has_names(cells: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether a row has all the wanted names."""
    return set(map(spelling_key, wanted)) <= set(map(spelling_key, cells))


def header_position(top: Sequence[Row], wanted: Sequence[str]) -> int | None:
    """Find the row that has the names, or else the one above the numbers.

    Returns -1 if numbers come first, and None if there are none.
    """
    for position, row in enumerate(top):
        if wanted and has_names(row.cells, wanted):
            return position
    widths = [len(row.cells) for row in top[len(top) // 2 :]]
    width = max(widths, key=widths.count)
    for position, (_, cells) in enumerate(top):
        unnamed_series = position == 0 and width > 1 and not cells[0]  # pandas writes ",0"
        if len(cells) >= width and any(map(looks_like_number, cells)) and not unnamed_series:
            return position - 1
    return None


def numbered_names(width: int) -> list[str]:
    """Name the columns of a file that has no header."""
    return [f"column {number}" for number in range(1, width + 1)]
