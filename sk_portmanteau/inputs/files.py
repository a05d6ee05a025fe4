"""A file as people save it, to a table of cells indexed by row number."""

import codecs
import csv
import io
import re
import sys
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import pandas as pd

from .cells import looks_like_number

MAX_BYTES = 512 * 2**20
MAX_PARQUET_CELLS = 200_000_000
_TOP_ROWS = 100
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_Row = tuple[int, list[str]]


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


@dataclass(frozen=True)
class Table:
    """Cells, with what the report should say about how they were read."""

    frame: pd.DataFrame
    semicolons: bool = False
    notes: list[str] = field(default_factory=list)

    def find(self, name: str) -> str:
        """Return the column that a name means, whatever its case and spacing."""
        columns = list(self.frame)
        found = [c for c in columns if c == name] or [c for c in columns if _key(c) == _key(name)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}")
        if not found:
            notes = "".join(f". {note}" for note in self.notes)
            raise ValueError(f"there is no column {name!r}; the columns are {columns[:30]}{notes}")
        return found[0]


def _bytes(source: str) -> bytes:
    too_large = ValueError(f"the input is larger than the limit of {MAX_BYTES // 2**20} MB")
    try:
        if source != "-" and Path(source).stat().st_size > MAX_BYTES:
            raise too_large
        with sys.stdin.buffer if source == "-" else open(source, "rb") as f:
            raw = f.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {source}: {error.strerror}") from error
    if len(raw) > MAX_BYTES:
        raise too_large
    return raw


def _parquet(raw: bytes) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError("reading Parquet needs pyarrow: pip install pyarrow") from None
    file = parquet.ParquetFile(io.BytesIO(raw))
    if file.metadata.num_rows * file.metadata.num_columns > MAX_PARQUET_CELLS:
        raise ValueError(f"the input has more cells than the limit of {MAX_PARQUET_CELLS:,}")
    frame = file.read(use_threads=False).to_pandas(use_threads=False)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index()
    return Table(frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1)))


def _decoded(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or a compressed file; save it as CSV or Parquet")
    encoding = encoding or next((name for m, name in _MARKS.items() if raw.startswith(m)), None)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if not encoding and max(even, odd) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"the file is not valid {encoding}: {error.reason}") from error
        # Digits are the same in every code page, so a wrong guess can only garble names.
        notes.append("The file is not UTF-8 and was read as Windows-1252; see --encoding.")
        text = raw.decode("cp1252", "backslashreplace")
    if "\0" in text:
        raise ValueError("this is not a text file; give CSV, TSV or Parquet")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """Yield the rows that are not blank, with their line numbers."""
    # A lone "" is how pandas writes a missing value in a file of one column.
    text = re.sub(r'(?m)^""(?=\r?$)', "NA", text) if delimiter == "\0" else text
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num} cannot be read: {error}") from error


def _header(top: list[_Row], wanted: list[str]) -> int | None:
    """Return the position of the row that has the names, or of the one above the numbers."""
    keys = set(map(_key, wanted))
    named = [i for i, (_, cells) in enumerate(top) if keys and keys <= set(map(_key, cells))]
    if named:
        return named[0]
    width = len(top[-1][1])
    for i, (_, cells) in enumerate(top):
        unnamed_series = i == 0 and width > 1 and not cells[0]
        if len(cells) >= width and any(map(looks_like_number, cells)) and not unnamed_series:
            return i - 1
    return None


def _layout(text: str, wanted: list[str]) -> tuple[str, int]:
    """Find the delimiter, and how many rows stand above the header (-1 if there is none)."""
    start, choices = text[:200_000], []
    for rank, delimiter in enumerate("\t;|,\0 "):  # NUL splits nothing: a file of one column
        try:
            top = list(islice(_rows(start, delimiter), _TOP_ROWS))
        except ValueError:
            continue
        if not top or (at := _header(top, wanted)) is None:
            continue
        names, body = top[max(at, 0)][1], top[at + 1 :]
        fitting = sum(
            len(cells) >= len(names) and not any(cells[len(names) :]) for _, cells in body
        )
        named = at >= 0 and set(map(_key, wanted)) <= set(map(_key, names))
        if len(names) > 1 or delimiter == "\0":
            choices.append((not named, fitting <= len(body) / 2, rank, delimiter, at))
    if not choices:
        raise ValueError("no rows of numbers were found" if text.strip() else "the file is empty")
    return min(choices)[3:]


def read_table(source: str, wanted: list[str], encoding: str | None) -> Table:
    """Read a path, or standard input for "-". The ``wanted`` names help to find the header."""
    raw = _bytes(source)
    table = _parquet(raw) if raw.startswith(b"PAR1") else _text_table(raw, wanted, encoding)
    if not len(table.frame):
        raise ValueError("the file has a header but no rows")
    return table


def _text_table(raw: bytes, wanted: list[str], encoding: str | None) -> Table:
    notes: list[str] = []
    text = _decoded(raw, encoding, notes)
    delimiter, at = _layout(text, wanted)
    rows = _rows(text, delimiter)
    names = list(islice(rows, at + 1))[-1][1] if at >= 0 else []
    lines, body = [], []
    for line, cells in rows:
        names = names or [f"column {i + 1}" for i in range(len(cells))]
        needed = len(names) - (not names[-1])
        if len(cells) < needed or any(cells[len(names) :]):
            raise ValueError(f"row {line} has {len(cells)} cells, and the header has {len(names)}")
        lines.append(line)
        body.append(cells if len(cells) == len(names) else [*cells, ""][: len(names)])
    total = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
    if len(body) > 1 and total.fullmatch(body[-1][0]) and body[-1][0] != body[-2][0]:
        raise ValueError(f"row {lines[-1]} is a {body[-1][0]!r} row, not data; remove it")
    if at < 0:
        notes.append("The file has no header, so its first row was read as data.")
    if len(names) == 1 and lines and lines[-1] - lines[0] >= len(lines):
        notes.append("Blank rows were skipped; if they are missing values, write NA in them.")
    return Table(pd.DataFrame(body, lines, names, dtype=object), delimiter == ";", notes)
