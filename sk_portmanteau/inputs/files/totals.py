"""Rows at the end of a table that sum it up, and are not data."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from ..._types import Array
from ..text_times import looks_like_date
from .cells import looks_like_number

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|all|overall|mean|average)"
    r"\b.{0,20}",
    re.IGNORECASE,
)
#: How many rows at the end are compared with those above them.
_LAST_ROWS = 8
#: Below this many values, one may well equal the sum of the others by chance.
_ENOUGH_VALUES = 10


def _texts(frame: pd.DataFrame) -> list[list[str]]:
    rows = frame.to_numpy(object).tolist()
    return [["" if pd.isna(cell) is True else str(cell).strip() for cell in row] for row in rows]


def count_named_totals(end: pd.DataFrame, top: pd.DataFrame) -> int:
    """Count the last rows that are called "Total" or the like.

    A row with a date, or with a label that other rows have, belongs to a series of that name.
    """
    rows = _texts(end.iloc[-_LAST_ROWS:])
    earlier = top[top.index < end.index[-len(rows)]]
    labels = {cell for row in _texts(earlier) for cell in row}
    count = 0
    while len(rows) > 1:
        cells = rows.pop()
        # A remark such as "all good" stands in a column that is mostly blank, after other cells.
        first = next((cell for cell in cells if cell), "")
        in_labels = [cell for cell, above in zip(cells, rows[0], strict=True) if above]
        names = set(filter(_SUMMARY.fullmatch, [first, *in_labels])) - labels
        names -= {cell for row in rows for cell in row}
        if not names or any(map(looks_like_date, cells)):
            break
        count += 1
    return count


def is_dated(end: pd.DataFrame) -> bool:
    """Whether the last row has a date, and so is data whatever its numbers are."""
    return any(map(looks_like_date, _texts(end.iloc[-1:])[0]))


def lacks_label(end: pd.DataFrame, number_columns: Collection[str]) -> bool:
    """Whether the last row has no time or name where the rows above it have one."""
    labels = end.iloc[-_LAST_ROWS:].loc[:, ~end.columns.isin(number_columns)]
    *above, last = _texts(labels)
    if not above or is_dated(end):
        return False
    for column, cell in zip(zip(*above, strict=True), last, strict=True):
        if all(map(looks_like_date, column)) or (all(column) and not cell):
            return True
        if all(map(looks_like_number, column)) and not looks_like_number(cell):
            return True
    return False


def sums_up(columns: Iterable[Array]) -> bool:
    """Whether the last values are missing or, up to rounding, the others' sums or means."""
    for values in columns:
        others = values[:-1][~np.isnan(values[:-1])]
        if np.isnan(values[-1]) or not len(others):
            continue
        # Displayed values are rounded, here to about a hundredth of their spread.
        rounding = 0.01 * others.std()
        is_sum = abs(values[-1] - others.sum()) <= rounding * np.sqrt(len(others))
        if not is_sum and abs(values[-1] - others.mean()) > rounding:
            return False
    return True


def is_exact_sum(values: Array) -> bool:
    """Whether the last value is the sum of the others, beyond what chance would explain."""
    others = np.nan_to_num(values[:-1])
    if np.count_nonzero(others) < _ENOUGH_VALUES:
        return False
    equal = np.isclose(values[-1], others.sum(), rtol=1e-7, atol=0)
    return bool(equal and (values[-1] % 1 or abs(values[-1]) > np.abs(others).max()))
