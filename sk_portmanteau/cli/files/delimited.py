"""CSV and its kin. A library parses the bulk; Python's reader takes the irregular rows."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from itertools import islice

import numpy as np
import pandas as pd

from ...inputs.time_spellings import looks_like_date
from .bulk import RegularBlock, has_plain_lines, is_regular
from .sheets import (
    BLANKS_SKIPPED,
    NO_HEADER,
    TOP_ROWS,
    Block,
    FrameBlock,
    Row,
    Sheet,
    has_names,
    header_position,
    numbered_names,
)
from .sources import Bytes, peek

BLOCK_BYTES = 8 * 2**20
#: The end of a file is read row by row, as totals and footnotes stand there.
TAIL_BYTES = 2**16
_TOP_BYTES = 200_000
#: No file has this character, so it splits nothing: a file of one column.
_ONE_COLUMN = "\x1f"
_DELIMITERS = ("\t", ";", "|", ",", _ONE_COLUMN, " ")


def _rows(text: str, delimiter: str, lines_before: int = 0, *, strip: bool = True) -> Iterator[Row]:
    if delimiter == _ONE_COLUMN:  # a lone "" is how pandas writes a missing value there
        text = re.sub(r'(?m)^""(?=\r?$)', "NA", text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield Row(lines_before + reader.line_num, cells if strip else row)
    except csv.Error as error:
        raise ValueError(f"row {lines_before + reader.line_num} cannot be read: {error}") from error


def _fits(cells: list[str], names: list[str]) -> bool:
    """Whether a row is as wide as the header, allowing either a delimiter at its end."""
    needed = len(names) if names[-1] else len(names) - 1
    return len(cells) >= needed and not any(cells[len(names) :])


def _frame(rows: Sequence[Row], names: list[str]) -> pd.DataFrame:
    cells = [[*row.cells, ""][: len(names)] for row in rows]
    return pd.DataFrame(cells, [row.number for row in rows], names, dtype=object)


@dataclass(frozen=True, order=True)
class _Layout:
    """One way to split the top of a file. The smallest is the best."""

    lacks_names: bool
    is_ragged: bool
    rank: int
    header: Row | None = field(compare=False)
    body: list[Row] = field(compare=False)


def _layout(text: str, rank: int, wanted: Sequence[str]) -> _Layout | None:
    try:
        top = list(islice(_rows(text, _DELIMITERS[rank]), TOP_ROWS))
    except ValueError:
        return None
    position = header_position(top, wanted) if top else None
    if position is None:
        return None
    first = top[max(position, 0)]
    if len(first.cells) == 1 and _DELIMITERS[rank] != _ONE_COLUMN:
        return None
    header = first if position >= 0 else None
    body = top[position + 1 :]
    n_fitting = sum(_fits(row.cells, first.cells) for row in body)
    named = header is not None and has_names(header.cells, wanted)
    return _Layout(not named, n_fitting <= len(body) / 2, rank, header, body)


def _count(raw: bytes, character: str, end: int) -> int:
    """Count a character in the first bytes, several times quicker than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(raw, np.uint8)[:end] == ord(character)))


def _last_row_end(raw: bytes, limit: int) -> int:
    """Return the position after the last line end before ``limit`` that is outside quotes."""
    last = end = raw.rfind(b"\n", 0, limit) + 1
    quotes = _count(raw, '"', end)
    while quotes % 2 and last - end < TAIL_BYTES and end:
        previous = raw.rfind(b"\n", 0, end - 1) + 1
        quotes -= raw.count(b'"', previous, end)
        end = previous
    # A quote that never closes is part of a name, such as 5" pipe.
    return last if quotes % 2 else end


class DelimitedSheet(Sheet):
    """A UTF-8 text file with a delimiter between its cells."""

    def __init__(self, file: Bytes, wanted: Sequence[str]) -> None:
        text = peek(file, _TOP_BYTES).decode(errors="ignore").lstrip("\ufeff").rstrip("\x1a")
        layouts = [_layout(text, rank, wanted) for rank in range(len(_DELIMITERS))]
        if not any(layouts):
            empty = not text.strip()
            raise ValueError("the file is empty" if empty else "no rows of numbers were found")
        layout = min(filter(None, layouts))
        if layout.header is None:
            names = numbered_names(len(layout.body[0].cells))
            self._lines_above = 0
        else:
            names = layout.header.cells
            self._lines_above = layout.header.number
        self._file = file
        self._delimiter = _DELIMITERS[layout.rank]
        top = _frame([row for row in layout.body if _fits(row.cells, names)], names)
        first = layout.body[0].cells if layout.body else []
        self._dated = {
            name for name, cell in zip(names, first, strict=False) if looks_like_date(cell)
        }
        super().__init__(top, self._delimiter, warnings=[] if layout.header else [NO_HEADER])

    def blocks(self, names: Sequence[str], footer: int) -> Iterator[Block]:
        pending = self._after_header()
        lines_before = self._lines_above
        size = TAIL_BYTES  # a small first block is enough to rule out wrong readings
        while more := self._file.read(size):
            pending += more
            end = _last_row_end(pending, max(len(pending) - TAIL_BYTES, 0))
            if end:
                n_lines = _count(pending, "\n", end)
                rows = pd.RangeIndex(n_lines) + lines_before + 1
                yield self._block(pending[:end], rows)
                lines_before += n_lines
                pending = pending[end:]
                size = BLOCK_BYTES
        yield self._row_by_row(pending.rstrip(b"\x1a"), lines_before, footer)

    def cells(self) -> pd.DataFrame:
        raw = (self._after_header() + self._file.read()).rstrip(b"\x1a")
        rows = _rows(raw.decode(), self._delimiter, self._lines_above, strip=False)
        return _frame(list(rows), self.names)

    def _after_header(self) -> bytes:
        """Read past the header, counting lines as Python's reader did; return any excess."""
        self._file.seek(0)
        lines: list[bytes] = []
        while len(lines) <= self._lines_above and (line := self._file.readline()):
            lines += line.splitlines(keepends=True)
        return b"".join(lines[self._lines_above :]).decode().lstrip("\ufeff").encode()

    def _block(self, raw: bytes, rows: pd.RangeIndex) -> Block:
        """Return the quickest reader that these lines allow."""
        if not has_plain_lines(raw, self._delimiter):
            return self._row_by_row(raw, rows.start - 1, footer=0)
        # pyarrow would keep the quotes of a cell that starts after a space.
        if not find_spec("pyarrow") or (b'"' in raw and b' "' in raw):
            return self._by_pandas(raw, rows)
        from .arrow_bulk import ArrowBlock

        otherwise = partial(self._by_pandas, raw, rows)
        return ArrowBlock(raw, rows, self.names, self._delimiter, self._dated, otherwise)

    def _by_pandas(self, raw: bytes, rows: pd.RangeIndex) -> Block:
        if is_regular(raw, self._delimiter, len(self.names)):
            return RegularBlock(raw, rows, self.names, self._delimiter, self._dated)
        return self._row_by_row(raw, rows.start - 1, footer=0)

    def _row_by_row(self, raw: bytes, lines_before: int, footer: int) -> FrameBlock:
        names = self.names
        rows = list(_rows(raw.decode(), self._delimiter, lines_before))
        if footer and footer >= len(rows):
            raise ValueError(f"--footer is limited to {max(len(rows) - 1, 0)} rows in this file")
        rows = rows[: len(rows) - footer]
        for position, (number, cells) in enumerate(rows):
            if not _fits(cells, names):
                message = f"row {number} has {len(cells)} cells, and the header has {len(names)}"
                if not any(_fits(row.cells, names) for row in rows[position:]):
                    message += f"; if the data end above it, give --footer {len(rows) - position}"
                raise ValueError(message)
        skipped = bool(rows) and rows[-1].number - rows[0].number >= len(rows)
        if skipped and len(names) == 1 and BLANKS_SKIPPED not in self.warnings:
            self.warnings.append(BLANKS_SKIPPED)
        return FrameBlock(_frame(rows, names))
