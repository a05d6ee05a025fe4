"""What a command ends with."""

from typing import NamedTuple

PASSED = 0
REJECTED = 1
COULD_NOT_TEST = 2
EPILOG = "Exit status: 0 passed, 1 rejected, 2 could not test."


class Exit(NamedTuple):
    """The exit status, the text for standard output, and any line for standard error."""

    status: int
    report: str
    error: str | None = None
