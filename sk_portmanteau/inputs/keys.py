"""The names of series. One series keeps one name, however a later table writes it."""

import re
from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd

#: A whole number gets a decimal point as soon as its column has had a missing value.
TOTAL = "__total"
_WHOLE = re.compile(r"(-?\d+)\.0+")
#: A date gets a time of day in every format that has a type for it.
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[T ]00:00:00(\.0+)?")


def key_text(key: Hashable) -> str:
    """Return what 7, 7.0 and "7.0" have in common. Leading zeros are part of a name."""
    if isinstance(key, Real) and not isinstance(key, bool) and key % 1 == 0:
        return str(int(key))  # type: ignore[call-overload]
    whole = _WHOLE.fullmatch(str(key)) or _MIDNIGHT.fullmatch(str(key))
    return whole[1] if whole else str(key)


def is_total(key: Hashable) -> bool:
    """Whether a key is sktime's name for a sum of a hierarchy's series."""
    return TOTAL in (key if isinstance(key, tuple) else (key,))


def as_known(keys: pd.Index, known: pd.Index | None = None) -> pd.Index:
    """Write each key as the ``known`` ones do, or else as it first comes.

    Refuses 7 beside "7": they may be one series, and neither type is the obvious one to keep.
    """
    if known is not None and known.nlevels != keys.nlevels:
        return keys
    if isinstance(keys, pd.MultiIndex):
        return _respelled(keys, known, keys.nlevels)
    if keys.dtype.kind in "iuf" and (known is None or known.dtype.kind in "iuf"):
        to_whole = known is not None and known.dtype.kind in "iu" and keys.dtype.kind == "f"
        return keys.astype("int64") if to_whole and (keys % 1 == 0).all() else keys
    new = keys.unique().dropna()
    if known is not None:
        known = known.unique()
        new = new[known.get_indexer(new) < 0]
    if not len(new):
        return keys
    spellings = {key_text(key): key for key in ([] if known is None else known.to_list())}
    twins = {}
    for key in new.to_list():
        twin = spellings.setdefault(key_text(key), key)
        if isinstance(key, str) != isinstance(twin, str):
            raise ValueError(
                f"the series {key!r} was named {twin!r} before; use either numbers or text for "
                "its name"
            )
        if twin != key:
            twins[key] = twin
    return keys.astype(object).map(lambda key: twins.get(key, key)) if twins else keys


def with_known_keys(index: pd.Index, known: pd.Index | None = None) -> pd.Index:
    """Do as `as_known` does to every level but the last, which is the time."""
    if index.nlevels == 1 or (known is not None and known.nlevels != index.nlevels):
        return index
    return _respelled(index, known, index.nlevels - 1)


def _respelled(index: pd.MultiIndex, known: pd.Index | None, n_levels: int) -> pd.MultiIndex:
    levels = list(index.levels)
    for i in range(n_levels):
        levels[i] = as_known(levels[i], None if known is None else known.unique(i))
    if all(new is old for new, old in zip(levels, index.levels, strict=True)):
        return index
    codes = list(index.codes)
    for i in range(n_levels):
        merged, levels[i] = pd.factorize(levels[i], sort=True)
        codes[i] = np.append(merged, -1)[codes[i]]  # -1 is a missing key
    return pd.MultiIndex(levels, codes, names=index.names)
