"""What a test finds: a result, a result of many series, or a failure.

Fitted estimators hold these, so saved ones name them. Give any new field a default.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .exceptions import describe
from .types import Array


class Note:
    """A remark that later steps must recognize. Its class is its code, and `str` its sentence."""


#: Something that was assumed on the way to a result. Most are only ever shown, and are plain text.
Remark = str | Note


def matters(share: Array | float, tolerance: float) -> Array:
    """Whether a removable share is large enough to reject. An unknown one (NaN) is."""
    return np.asarray(tolerance == 0) | ~(np.asarray(share) <= tolerance)


@dataclass(frozen=True, kw_only=True)
class Result:
    """A p-value, and what it rests on.

    Attributes
    ----------
    removable_share, tolerance
        How much of the errors' variance could be predicted, if known, and how much may be.
    cause
        A code for what a rejection would rest on, where there is no table to tell by.
    table
        Maps the name of each column of ``results_`` to its values.
    source, null_text
        Which residuals were tested, and against what, in words.
    null, n_failed
        The replicates' statistics, and how many more failed.
    at_the_floor
        Whether more replicates might give a much smaller p-value.
    chi_square
        Whether the rows' p-values come from that law, with the table's ``df``.
    warnings, notes
        Caveats, which are raised as well as reported, and what was assumed.
    """

    pvalue: float
    threshold: float
    removable_share: float = np.nan
    tolerance: float = 0.0
    cause: str = ""
    table: dict[str, Any] = field(default_factory=dict)
    source: str = ""
    null_text: str = ""
    seed: int = 0
    null: Array | None = None
    n_failed: int = 0
    at_the_floor: bool = False
    chi_square: bool = False
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def amended(self, **changes: Any) -> Self:
        """Do what `dataclasses.replace` does, at a fifth of its cost. Cached values are kept."""
        result = object.__new__(type(self))
        vars(result).update(vars(self), **changes)
        return result

    @property
    def significant(self) -> bool:
        """Whether something was found, however small."""
        return not self.pvalue > self.threshold

    @property
    def rejected(self) -> bool:
        """Whether something was found that matters."""
        return self.significant and bool(matters(self.removable_share, self.tolerance))

    @property
    def passed(self) -> bool:
        """Whether everything could be tested and nothing was rejected."""
        return not self.rejected

    @property
    def verdict(self) -> str:
        """The first word of a summary."""
        if self.rejected:
            return "Rejected"
        return "Passed" if self.passed else "Not passed"


@dataclass(frozen=True)
class Failure:
    """Why there is no result: a ``cause``, and the ``step`` that it stopped.

    ``error`` is kept only until it is clear whether the set-up is to blame.
    """

    cause: str
    step: str = ""
    error: Any = field(default=None, compare=False)

    pvalue: ClassVar[float] = np.nan
    removable_share: ClassVar[float] = np.nan
    passed: ClassVar[bool] = False
    at_the_floor: ClassVar[bool] = False
    warnings: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, error: Exception, step: str = "") -> Self:
        return cls(describe(error), step)

    @property
    def reason(self) -> str:
        return f"{self.step}: {self.cause}" if self.step else self.cause


@dataclass(frozen=True, kw_only=True)
class ManyResults(Result):
    """A result or a failure for each of the ``keys``, with Benjamini and Hochberg's q-values."""

    keys: Any
    series: tuple[Any, ...]
    qvalues: Array

    @cached_property
    def pvalues(self) -> Array:
        return np.array([result.pvalue for result in self.series])

    @cached_property
    def removable_shares(self) -> Array:
        return np.array([result.removable_share for result in self.series])

    @property
    def untested(self) -> Array:
        """Marks the series that could not be tested."""
        return np.isnan(self.pvalues)

    @property
    def rejected_series(self) -> Array:
        return (self.qvalues <= self.threshold) & matters(self.removable_shares, self.tolerance)

    @property
    def rejected(self) -> bool:
        return bool(self.rejected_series.any())

    @property
    def passed(self) -> bool:
        return not (self.rejected or self.untested.any())
