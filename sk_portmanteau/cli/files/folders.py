"""A folder of Parquet files as one table, as Spark, Dask and pandas write it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote

import pandas as pd

from .sheets import Block, FrameBlock, Sheet
from .typed import ParquetSheet

#: Writers keep their own records under names that start so, such as _SUCCESS.
_HIDDEN = ("_", ".")
#: The logs of such tables say which of their files are current.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_DASK_INDEX = "__null_dask_index__"


class FolderSheet(Sheet):
    """The files in a folder and below it, in the order of their names. Rows are counted through.

    A folder that is named like ``store=7`` gives the rows in it that column.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, paths = folder, _files(folder)
        self._labels = _labels([path.relative_to(folder) for path in paths])
        self._paths, tops = [], []
        for path in paths:
            with self._opened(path) as sheet:
                if sheet.n_rows:
                    self._paths.append(path)
                    tops.append(self._labelled(sheet.top, path))
        if not tops:
            raise ValueError(f"the folder {folder} has no Parquet file with any rows")
        # A column shows its kind in the first file that has values in it.
        columns: dict[str, pd.Series] = {}
        for name, cells in (item for top in tops for item in top.items()):
            if name != _DASK_INDEX and (name not in columns or columns[name].isna().all()):
                columns[name] = cells
        super().__init__(pd.DataFrame(columns))
        for name in (name for name in columns if not all(name in top for top in tops)):
            path = next(p for p, top in zip(self._paths, tops, strict=True) if name not in top)
            self.warnings.append(
                f"Some files lack the column {name!r}, first {path.relative_to(folder)}; its "
                "values count as missing there."
            )

    @contextmanager
    def _opened(self, path: Path) -> Iterator[ParquetSheet]:
        try:
            with path.open("rb") as file:
                if file.read(4) != b"PAR1":
                    raise ValueError("this is no Parquet file, and a folder may hold only those")
                yield ParquetSheet(file, is_limited=False)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise ValueError(f"in {path}, {reason}") from error

    def _labelled(self, frame: pd.DataFrame, path: Path) -> pd.DataFrame:
        labels = self._labels[path.relative_to(self._folder)]
        return frame.assign(**{name: labels[name] for name in labels if name not in frame})

    def _frames(self, read: Callable[[ParquetSheet], pd.DataFrame]) -> Iterator[pd.DataFrame]:
        n_before = 0
        for path in self._paths:
            with self._opened(path) as sheet:
                frame = self._labelled(read(sheet), path)
            yield frame.set_axis(frame.index + n_before)
            n_before += len(frame)

    def blocks(self, names: Sequence[str], footer: int) -> Iterator[Block]:
        if footer:
            raise ValueError("--footer is for a single file, and this is a folder")

        def read(sheet: ParquetSheet) -> pd.DataFrame:
            return cast(FrameBlock, next(sheet.blocks(names, 0))).frame

        return (FrameBlock(frame.reindex(columns=names)) for frame in self._frames(read))

    def cells(self) -> pd.DataFrame:
        return pd.concat(self._frames(ParquetSheet.cells))[self.names]


def _files(folder: Path) -> list[Path]:
    for log, kind in _LOGS.items():
        if (folder / log).exists():
            raise ValueError(
                f"{folder} is a {kind} table, whose files may hold rows that were since replaced; "
                "export it as plain Parquet"
            )
    found = []
    try:
        for path in sorted(folder.iterdir(), key=_by_numbers):
            if not path.name.startswith(_HIDDEN) or ("=" in path.name and path.is_dir()):
                found += _files(path) if path.is_dir() else [path]
    except OSError as error:
        raise ValueError(f"cannot read {folder}: {error.strerror}") from error
    return found


def _by_numbers(path: Path) -> list[Any]:
    """Put part.2 before part.10."""
    parts = re.split(r"([0-9]+)", path.name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _labels(paths: list[Path]) -> dict[Path, dict[str, Any]]:
    """Return the columns that each file's folders name. Leading zeros keep a column text."""
    labels: dict[Path, dict[str, Any]] = {}
    for path in paths:
        pairs = (map(unquote, part.split("=", 1)) for part in path.parts[:-1] if "=" in part)
        labels[path] = {name: None if value == _NO_VALUE else value for name, value in pairs}
    for name in {name for own in labels.values() for name in own}:
        filled = [own for own in labels.values() if own.get(name) is not None]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", own[name]) for own in filled):
            for own in filled:
                own[name] = int(own[name])
    return labels
