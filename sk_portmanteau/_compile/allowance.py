"""The time that a short-lived process may spend running loops in NumPy instead of compiling them.

One small test is done in less time than its loops take to compile, and a CI container throws the
machine code away. In larger work, a loop that has used its allowance up is compiled.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

#: About what compiling one loop takes, so a wrong guess costs at most twice the right one.
_SECONDS = 2.5


class UsedUp(Exception):
    """Compiling is now the faster way."""


@dataclass
class _Account:
    seconds_each: float = 0.0
    spent: dict[str, float] = field(default_factory=dict)
    deadline: float = float("inf")


_account = _Account()


@contextmanager
def postponed_compilation(seconds: float = _SECONDS) -> Iterator[None]:
    """Let portable loops that are not in the cache run in NumPy, for so much CPU time each."""
    _account.seconds_each = seconds
    _account.spent.clear()
    try:
        yield
    finally:
        _account.seconds_each = 0.0


def seconds_left(loop: str) -> float:
    """Return how much longer this loop may run in NumPy."""
    return _account.seconds_each - _account.spent.get(loop, 0.0)


@contextmanager
def spending(loop: str) -> Iterator[None]:
    """Count the time of this block against the loop's allowance."""
    start = time.process_time()
    _account.deadline = start + seconds_left(loop)
    try:
        yield
    finally:
        _account.spent[loop] = _account.spent.get(loop, 0.0) + time.process_time() - start
        _account.deadline = float("inf")


def check() -> None:
    """Raise `UsedUp` if the allowance has run out."""
    if time.process_time() > _account.deadline:
        raise UsedUp
