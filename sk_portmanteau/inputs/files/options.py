"""What a user can say about a file that is ambiguous."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """The command line's flags for reading, under the same names."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    percent: str | None = None
    missing: tuple[str, ...] = ()
    zero: tuple[str, ...] = ()
    footer: int | None = None
