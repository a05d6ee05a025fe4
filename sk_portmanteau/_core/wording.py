"""How times, counts and the names of series are written in sentences."""

import re
from datetime import datetime
from typing import Any

import numpy as np

_NAMES_SHOWN = 3
_MIDNIGHT = re.compile(r" 00:00:00([+-]\d\d:\d\d)?$")


def when(time: Any) -> str:
    """Write a time; a date needs no time of day."""
    return _MIDNIGHT.sub("", str(time))


def from_to(first: Any, last: Any) -> str:
    """Write a span of time, with both times of day if either has one."""
    are_dates = all(_MIDNIGHT.search(str(time)) for time in (first, last))
    return f"from {when(first)} to {when(last)}" if are_dates else f"from {first} to {last}"


def quoted(key: Any) -> str:
    """Write a key as `repr` does, but with dates as text."""
    if isinstance(key, tuple) and len(key) > 1:
        return f"({', '.join(map(quoted, key))})"
    if isinstance(key, np.number | np.str_):
        key = key.item()
    return repr(when(key) if isinstance(key, datetime) else key)


def counted(count: int, one: str, several: str = "") -> str:
    """Write a count with the words that follow it, such as "1 row lacks" or "2 rows lack"."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def as_clause(sentence: str) -> str:
    """Start a sentence in lower case, so that it can continue another."""
    return sentence[:1].lower() + sentence[1:]


def some_of(names: list[Any]) -> str:
    """List the first few names, and count the rest."""
    texts = [quoted(name) for name in names[:_NAMES_SHOWN]]
    if len(names) > _NAMES_SHOWN:
        texts.append(f"{len(names) - _NAMES_SHOWN:,} more")
    return in_words(texts)


def in_words(texts: list[str]) -> str:
    """Join items as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))
