"""The time that a short-lived process may spend running kernels in NumPy instead of compiling.

One small test is done in less time than its kernels take to compile, and a CI container throws
the compiled code away. Larger work uses the allowance up and goes on in compiled code.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

#: About half of what compiling the ARIMA kernels takes.
_SECONDS = 1.5


class UsedUp(Exception):
    """Compiling is now the faster way."""


@dataclass
class _Account:
    seconds_left: float = 0.0
    deadline: float = float("inf")


_account = _Account()


@contextmanager
def postponed_compilation(seconds: float = _SECONDS) -> Iterator[None]:
    """Let portable kernels that are not in the cache run in NumPy, for so much CPU time in all."""
    _account.seconds_left = seconds
    try:
        yield
    finally:
        _account.seconds_left = 0.0


def is_left() -> bool:
    """Say whether a kernel may still run in NumPy."""
    return _account.seconds_left > 0


@contextmanager
def spending() -> Iterator[None]:
    """Count the time of this block against the allowance."""
    deadline = time.process_time() + _account.seconds_left
    _account.deadline = deadline
    try:
        yield
    finally:
        _account.seconds_left = deadline - time.process_time()
        _account.deadline = float("inf")


def check() -> None:
    """Raise `UsedUp` if the allowance has run out."""
    if time.process_time() > _account.deadline:
        raise UsedUp
