"""Small argument checkers. Each says what a value must be and what it got."""

import re
from collections.abc import Collection, Hashable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

MAX_REPLICATES = 1_000_000


def squash(name: str) -> str:
    """Drop case and separators from a name."""
    return re.sub(r"[\W_]", "", name).lower()


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return the option that ``value`` spells, whatever its case and separators."""
    for option in options:
        if isinstance(value, str) and squash(value) == squash(option):
            return option
    raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}")


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return ``value`` as an int from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}; got {value!r}")
    if high is not None and int(value) > high:
        raise ValueError(f"{name} is limited to {high:,}; got {int(value):,}")
    return int(value)


def integers(name: str, value: Any, low: int) -> tuple[int, ...]:
    """Return one integer or several as a tuple, without repeats."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} must not be empty")
    return tuple(dict.fromkeys(integer(name, item, low) for item in values))


def replicates(value: Any) -> int:
    """Return a number of replicates within the limit."""
    return integer("n_replicates", value, 1, MAX_REPLICATES)


def between(name: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` as a float strictly between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number above {low} and below {high}; got {value!r}")
    return float(value)


def share(name: str, value: Any) -> float:
    """Return ``value`` as a float from 0 to below 1."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise ValueError(f"{name} must be a share from 0 to below 1; got {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def names(value: Any) -> tuple[Hashable, ...] | None:
    """Return one column's name, or a list of them, as a tuple; None stays None."""
    if value is None:
        return None
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(value)) if several else (value,)


def seed(random_state: Any) -> int:
    """Turn ``random_state`` into an integer that repeats the run."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return integer("random_state", random_state, 0)
