"""Formats whose cells have types: Parquet, JSON lines and xlsx."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import pandas as pd

from ...inputs.frames import as_pandas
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
from .sources import NO_LIMIT, Bytes, peek

MAX_PARQUET_CELLS = 200_000_000
_JSON_BLOCK_ROWS = 100_000


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1))


def _without_footer(frame: pd.DataFrame, footer: int) -> FrameBlock:
    return FrameBlock(frame.iloc[: max(len(frame) - footer, 0)])


class FrameSheet(Sheet):
    """A table that is in memory."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__(frame.iloc[:TOP_ROWS])
        self._frame = frame

    def blocks(self, names: Sequence[str], footer: int) -> Iterator[Block]:
        yield _without_footer(self._frame, footer)


class ParquetSheet(Sheet):
    """A Parquet file, of which only the columns in use are read."""

    def __init__(self, file: Bytes, *, is_limited: bool = True) -> None:
        try:
            import pyarrow
            from pyarrow import parquet
        except ImportError:
            raise ValueError("reading Parquet needs pyarrow: pip install pyarrow") from None
        # Only once pandas has converted a period does pyarrow know one in a file from a number.
        pyarrow.array(pd.array([], "period[D]"))
        try:
            self._file = parquet.ParquetFile(file)
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(f"the Parquet file is damaged: {error}") from error
        self.n_rows = self._file.metadata.num_rows
        if is_limited and self.n_rows * self._file.metadata.num_columns > MAX_PARQUET_CELLS:
            raise ValueError(
                f"the input has more cells than the limit of {MAX_PARQUET_CELLS:,}; {NO_LIMIT}"
            )
        batches = islice(self._file.iter_batches(TOP_ROWS, use_threads=False), 1)
        top = pyarrow.Table.from_batches(batches, self._file.schema_arrow)
        super().__init__(self._frame(top))

    def _frame(self, table: Any) -> pd.DataFrame:
        """Convert, with the index that pandas stored as columns, unless it numbers the rows."""
        frame = as_pandas(table)
        stored = (self._file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        for index in stored:
            if isinstance(index, dict) and index.get("name"):  # a range is kept as its two ends
                steps = range(index["start"], index["stop"], index["step"])
                frame.index = pd.Index(steps[: len(frame)], name=index["name"])
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            frame = frame.reset_index()
        return _numbered(frame)

    def blocks(self, names: Sequence[str], footer: int) -> Iterator[Block]:
        stored = [name for name in self._file.schema_arrow.names if name in names]
        table = self._file.read(stored, use_threads=False, use_pandas_metadata=True)
        yield _without_footer(self._frame(table), footer)

    def cells(self) -> pd.DataFrame:
        """The columns keep Arrow's types, so that a whole number beside a gap stays one."""
        table = self._file.read(use_threads=False)
        own = _numbered(table.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True))
        # Arrow knows pandas' periods only as numbers.
        own = own[
            [str(each.name) for each in table.schema if not hasattr(each.type, "extension_name")]
        ]
        named = own if set(self.names) <= set(own) else self._frame(table)
        return pd.DataFrame(
            {name: own[name] if name in own else named[name] for name in self.names}
        )


def is_json(file: Bytes) -> bool:
    """Whether a text file starts with a JSON object, or a list of them."""
    start = b"".join(peek(file, 1000).removeprefix(b"\xef\xbb\xbf").split())
    return start.startswith((b'{"', b'[{"'))


def json_sheet(file: Bytes) -> Sheet:
    """Open JSON lines or, as pandas and many services write, one list of records."""
    if not peek(file, 1000).removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"["):
        return JsonLinesSheet(file)
    try:
        records = json.load(file)
    except json.JSONDecodeError as error:
        raise ValueError(f"row {error.lineno} is not valid JSON: {error.msg}") from error
    if not all(isinstance(record, dict) for record in records):
        raise ValueError("a JSON list must hold one object for each row")
    return FrameSheet(_numbered(pd.DataFrame(records)))


class JsonLinesSheet(Sheet):
    """One JSON object a line. A key that a line lacks is a missing value."""

    def __init__(self, file: Bytes) -> None:
        self._file = file
        first = dict(islice(self._records(), _JSON_BLOCK_ROWS))
        super().__init__(pd.DataFrame(first.values(), list(first)).iloc[:TOP_ROWS])

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        self._file.seek(0)
        for number, line in enumerate(self._file, 1):
            text = line.decode().strip("\ufeff\x1a \t\r\n")
            if not text:
                continue
            try:
                record = json.loads(text)
            except json.JSONDecodeError as error:
                raise ValueError(f"row {number} is not one JSON object: {error.msg}") from error
            if not isinstance(record, dict):
                raise ValueError(f"row {number} is not one JSON object")
            yield number, record

    def blocks(self, names: Sequence[str], footer: int) -> Iterator[Block]:
        records = self._records()
        held: dict[int, dict[str, Any]] = {}
        while batch := dict(islice(records, _JSON_BLOCK_ROWS)):
            if len(batch) == _JSON_BLOCK_ROWS and held:  # a short last batch joins the one before
                yield FrameBlock(pd.DataFrame(held.values(), list(held), self.names))
                held = {}
            held |= batch
        yield _without_footer(pd.DataFrame(held.values(), list(held), self.names), footer)


def workbook_sheet(file: Bytes, wanted: Sequence[str], title: str | None) -> Sheet:
    """Open the sheet with this title, or else the only one that has the wanted columns."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError("reading an xlsx workbook needs openpyxl: pip install openpyxl") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as workbook:
            worksheets = {worksheet.title: worksheet for worksheet in workbook.worksheets}
            tops = {name: _top(worksheet) for name, worksheet in worksheets.items()}
            chosen = _chosen_title(tops, wanted, title)
            sheet = _worksheet(dict(_filled_rows(worksheets[chosen])), tops[chosen], wanted)
    if title is None and len(worksheets) > 1:
        sheet.notes.append(f"The sheet {chosen!r} was read.")
    return sheet


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _filled_rows(worksheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    worksheet.reset_dimensions()  # some programs state them wrongly
    for number, cells in enumerate(worksheet.iter_rows(values_only=True), 1):
        if any(map(_text, cells)):
            yield number, cells


def _top(worksheet: Any) -> list[Row]:
    rows = islice(_filled_rows(worksheet), TOP_ROWS)
    return [Row(number, list(map(_text, cells))) for number, cells in rows]


def _chosen_title(tops: dict[str, list[Row]], wanted: Sequence[str], title: str | None) -> str:
    if title is not None:
        if title not in tops:
            raise ValueError(f"there is no sheet {title!r}; the sheets are {list(tops)}")
        return title
    tables = [
        name for name, top in tops.items() if top and header_position(top, wanted) is not None
    ]
    named = [name for name in tables if any(has_names(row.cells, wanted) for row in tops[name])]
    candidates = named or tables
    if len(candidates) > 1:
        raise ValueError(f"the data may be in any of the sheets {candidates}; give --sheet")
    return (candidates or list(tops))[0]


def _worksheet(rows: dict[int, tuple[Any, ...]], top: list[Row], wanted: Sequence[str]) -> Sheet:
    position = header_position(top, wanted) if top else None
    if position is None:
        raise ValueError("no rows of numbers were found")
    frame = pd.DataFrame(list(rows.values()), list(rows), dtype=object).iloc[position + 1 :]
    width = frame.shape[1]
    names = (top[position].cells + [""] * width)[:width] if position >= 0 else numbered_names(width)
    sheet = FrameSheet(frame.set_axis(names, axis=1))
    if position < 0:
        sheet.warnings.append(NO_HEADER)
    if width == 1 and len(frame) and frame.index[-1] - frame.index[0] >= len(frame):
        sheet.warnings.append(BLANKS_SKIPPED)
    return sheet
