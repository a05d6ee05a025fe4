"""The bulk of a text file: blocks of regular lines, which pandas' own parser reads."""

import io
import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...inputs.time_spellings import MISSING

MISSING_CELLS = sorted({form for cell in MISSING for form in (cell, cell.lower(), "NaN")})
_DATE_BYTES = 40
#: Before 3.1, pandas by default dropped digits after many zeros; since then it has no choice.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass(frozen=True)
class RegularBlock:
    """Lines that each hold one whole row. The ``dated`` columns seem to hold dates."""

    raw: bytes
    rows: pd.RangeIndex
    names: list[str]
    delimiter: str
    dated: Set[str]

    def read(self, parsed: Sequence[str], texts: Sequence[str], decimal: str) -> pd.DataFrame:
        texts = [*texts, *(name for name in parsed if name in self.dated)]
        parsed = [name for name in parsed if name not in self.dated]
        name_at = {self.names.index(name): name for name in (*parsed, *texts)}
        # pandas keeps a table of the strings it has made, which is slow where none repeats.
        dates = [name for name in texts if name in self.dated]
        types = dict.fromkeys(texts, "object") | dict.fromkeys(dates, f"S{_DATE_BYTES}")
        frame = pd.read_csv(
            io.BytesIO(self.raw),
            sep=self.delimiter,
            header=None,
            usecols=list(name_at),
            dtype={self.names.index(name): kind for name, kind in types.items()},
            na_values={self.names.index(name): MISSING_CELLS for name in parsed},
            keep_default_na=False,
            skipinitialspace=True,
            decimal=decimal,
            low_memory=False,
            **_EXACT_FLOATS,
        )
        frame = frame.rename(columns=name_at).set_axis(self.rows)
        for name in dates:
            cells = frame[name].to_numpy().tolist()
            if max(map(len, cells)) == _DATE_BYTES:  # it may have been cut short
                return replace(self, dated=self.dated - {name}).read(parsed, texts, decimal)
            frame[name] = pd.Series(b"\n".join(cells).decode().split("\n"), self.rows, object)
        # pandas also takes True and inf for numbers; as text, they get their error.
        doubtful = [name for name in parsed if not _is_plain(frame[name])]
        if doubtful:
            plain = [name for name in parsed if name not in doubtful]
            return self.read(plain, [*texts, *doubtful], decimal)
        return frame


def _is_plain(column: pd.Series) -> bool:
    if column.dtype.kind == "f":
        return not np.isinf(column.to_numpy()).any()
    return column.dtype.kind in "iu" or pd.api.types.infer_dtype(column) == "string"


def has_plain_lines(raw: bytes, delimiter: str) -> bool:
    """Whether no line is blank, and all readers agree on where lines and cells end."""
    if delimiter == " " or (b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n")):
        return False
    blank = rb'[ \t\r"' + re.escape(delimiter.encode()) + rb"]*\n"
    return not (re.match(blank, raw) or re.search(rb"\n" + blank, raw))


def is_regular(raw: bytes, delimiter: str, width: int) -> bool:
    """Whether every line has ``width`` cells, which pandas does not check."""
    codes = np.frombuffer(raw, np.uint8)
    is_line_end = codes == ord("\n")
    ends = np.flatnonzero(is_line_end | (codes == ord(delimiter)))
    if b'"' in raw:
        quotes_before = np.flatnonzero(codes == ord('"')).searchsorted(ends)
        ends = ends[quotes_before % 2 == 0]
    n_lines = np.count_nonzero(is_line_end)
    return len(ends) == width * n_lines and bool(is_line_end[ends[width - 1 :: width]].all())
