"""The bulk of a text file by pyarrow, where it is installed: several times quicker than pandas."""

import io
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from .bulk import MISSING_CELLS
from .sheets import Block


@dataclass(frozen=True)
class ArrowBlock:
    """Lines without a blank one. Whatever pyarrow cannot vouch for is read by ``otherwise``."""

    raw: bytes
    rows: pd.RangeIndex
    names: list[str]
    delimiter: str
    dated: Set[str]
    otherwise: Callable[[], Block]

    def read(self, parsed: Sequence[str], texts: Sequence[str], decimal: str) -> pd.DataFrame:
        key_of = {name: f"f{self.names.index(name)}" for name in (*parsed, *texts)}
        try:
            table = self._table(key_of, texts, decimal)
        except pa.ArrowException:  # a row of another width
            return self.otherwise().read(parsed, texts, decimal)
        one_row_a_line = table.num_rows == len(self.rows)
        if not one_row_a_line or not all(self._is_plain(n, table[key_of[n]]) for n in parsed):
            return self.otherwise().read(parsed, texts, decimal)
        frame = table.to_pandas(date_as_object=False, use_threads=False)
        return frame.set_axis(list(key_of), axis=1).set_axis(self.rows)

    def _table(self, key_of: dict[str, str], texts: Sequence[str], decimal: str) -> Any:
        keys = [f"f{position}" for position in range(len(self.names))]
        categories = pa.dictionary(pa.int32(), pa.string())
        return csv.read_csv(
            io.BytesIO(self.raw),
            csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(self.raw) + 1),
            csv.ParseOptions(delimiter=self.delimiter),
            csv.ConvertOptions(
                include_columns=list(key_of.values()),
                column_types={key_of[name]: categories for name in texts},
                null_values=MISSING_CELLS,
                decimal_point=decimal,
            ),
        )

    def _is_plain(self, name: str, column: Any) -> bool:
        """Whether pyarrow gave a column the type that our own reading would."""
        if pa.types.is_string(column.type):
            return True
        if name in self.dated:
            is_date = pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)
            return bool(is_date and not column.null_count)
        if pa.types.is_floating(column.type):
            return bool(compute.all(compute.is_finite(column)).as_py())
        return bool(pa.types.is_integer(column.type))
