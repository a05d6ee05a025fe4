"""What the name of a column or an index says about it."""

import re
import unicodedata
from collections.abc import Hashable

_TIME_WORD = re.compile(
    r"t|ts|dt|ds|time(s|points?|stamp|step)?|datetime|dates?|epoch|unix|period|step|tick|year|yr"
    r"|quarter|qtr|month|week|day|hour|minute|year(month|week)|yyyy(mm|ww|mmdd)"
)
_SERIES_WORD = re.compile(r"id|key|series|group|store|shop|item|sku|product|entity|station")
_ROW_NUMBER = re.compile(r"(index|idx|row|row (number|id)|id|level \d+|unnamed \d+|\d*)")
ACTUAL_WORDS = {"y", "actual", "actuals", "target", "true", "observed", "truth"}


def words(name: Hashable) -> list[str]:
    """Split a name such as "orderDate" or "order_date" into lower-case words."""
    if name is None:
        return []
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W_]+", spaced.lower())


def names_time(name: Hashable) -> bool:
    """Whether a name is one that people give to time."""
    return any(map(_TIME_WORD.fullmatch, words(name)))


def names_series(name: Hashable) -> bool:
    """Whether a name is one that people give to the key of a series."""
    return any(map(_SERIES_WORD.fullmatch, words(name)))


def names_rows(name: Hashable) -> bool:
    """Whether a name is absent, or one that row numbers get."""
    return bool(_ROW_NUMBER.fullmatch(" ".join(words(name))))


def spelling_key(name: str) -> str:
    """Return what two spellings of one name share, whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
