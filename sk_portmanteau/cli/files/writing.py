"""Writes a file's cells back, as CSV or Parquet, with some numbers changed or added."""

import io
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from ..._core.atomic import write_whole
from .sheets import Sheet

_PARQUET = (".parquet", ".pq")


def checked_target(output: str) -> Path:
    """Refuse, before any work, a file that cannot be written."""
    path = Path(output).expanduser()
    if path.suffix.lower() not in (".csv", *_PARQUET):
        raise ValueError(f"--output must end in .csv or .parquet; got {output!r}")
    if path.suffix.lower() in _PARQUET and not find_spec("pyarrow"):
        raise ValueError("writing Parquet needs pyarrow: pip install pyarrow")
    if path.is_dir():
        raise ValueError(f"--output {output} is a folder")
    return path


def write_table(
    path: Path, cells: pd.DataFrame, before: pd.DataFrame, after: pd.DataFrame, sheet: Sheet
) -> None:
    """Write a sheet's ``cells``, but take the numbers that differ ``after`` from there.

    ``before`` has some of the cells as they were read.
    """
    changes = {}
    for name, values in after.items():
        if name not in before:
            changes[name] = values
        elif values.dtype.kind == "f":
            changes[name] = values[
                (values != before[name]) & (values.notna() | before[name].notna())
            ]
    changes = {name: values for name, values in changes.items() if len(values)}
    is_parquet = path.suffix.lower() in _PARQUET
    write_whole(
        path, _parquet(cells, before, changes, sheet) if is_parquet else _csv(cells, changes, sheet)
    )


def _csv(cells: pd.DataFrame, changes: dict[Any, pd.Series], sheet: Sheet) -> str:
    """A text file keeps its delimiter and its decimal mark."""
    is_text, cells = sheet.delimiter is not None, cells.copy()
    for name, values in changes.items():
        # A column of percentages stays one, and new columns follow it.
        factor = (
            sheet.percentages.get(name)
            if name in cells
            else max(sheet.percentages.values(), default=None)
        )
        texts = (values * factor).map("{!r}%".format) if factor else values.map(repr)
        texts = texts.where(values.notna(), "")
        texts = texts.str.replace(".", sheet.decimal if is_text else ".")
        column = cells[name].astype(object) if name in cells else pd.Series("", cells.index, object)
        cells[name] = column.mask(cells.index.isin(values.index), texts)
    delimiter = sheet.delimiter if sheet.delimiter in ("\t", ";", "|") else ","
    return cells.to_csv(sep=delimiter, index=False, lineterminator="\n")


def _parquet(
    cells: pd.DataFrame, before: pd.DataFrame, changes: dict[Any, pd.Series], sheet: Sheet
) -> bytes:
    import pyarrow
    from pyarrow import parquet

    if cells.columns.has_duplicates:
        repeated = cells.columns[cells.columns.duplicated()][0]
        raise ValueError(f"Parquet cannot hold two columns named {repeated!r}; write a .csv")
    columns = {}
    for name in dict.fromkeys([*cells, *changes]):
        own = cells.get(name, pd.Series(float("nan"), cells.index))
        if name in changes:
            numbers = before[name] if name in before else changes[name]
            numbers = numbers.mask(numbers.index.isin(changes[name].index), changes[name])
            own = numbers.reindex(cells.index).astype(own.dtype if own.dtype.kind == "f" else float)
        elif not isinstance(own.dtype, pd.ArrowDtype):
            own = _typed(own, before.get(name))
        columns[name] = pyarrow.array(own)
    buffer = io.BytesIO()
    parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


def _typed(cells: pd.Series, read: pd.Series | None) -> pd.Series:
    """Give text the type that it was read as, or else that of numbers if nothing is lost."""
    cells = cells.infer_objects()
    if cells.dtype.kind != "O":
        return cells
    texts = cells.where(cells != "").astype("string")
    if read is not None and not isinstance(read.dtype, pd.CategoricalDtype):
        is_utc = read.dtype.kind == "M" and texts.str.contains(r":\d\d\S* ?(?:Z|[-+]\d\d)").any()
        return (read.dt.tz_localize("UTC") if is_utc and not read.dt.tz else read).reindex(
            cells.index
        )
    if texts.dropna().str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0|\.\d*[1-9])?").all():
        return pd.to_numeric(texts)
    return texts
