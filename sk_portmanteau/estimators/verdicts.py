"""What testing a wrapped forecaster came to. Saved forecasters name these classes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._exceptions import describe
from .portmanteau import PortmanteauTest


@dataclass(frozen=True)
class Failure:
    """A step that the data or one model ruled out. It holds no traceback, so it can be stored."""

    step: str
    cause: str

    @classmethod
    def of(cls, step: str, error: Exception) -> Self:
        return cls(step, describe(error))

    def __str__(self) -> str:
        return f"{self.step}: {self.cause}"


@dataclass(frozen=True)
class Verdict:
    """A fitted test of one forecaster, or an unfitted one with the reason why it could not run."""

    test: PortmanteauTest
    failure: Failure | None = None

    @property
    def passed(self) -> bool:
        return self.failure is None and self.test.passed_

    @property
    def pvalue(self) -> float:
        return np.nan if self.failure else self.test.pvalue_

    @property
    def warnings(self) -> tuple[str, ...]:
        return () if self.failure else self.test._outcome.warnings

    @property
    def reason(self) -> str:
        """Why the forecaster did not pass, in a few words."""
        from ..reporting.search import rejection

        if self.failure:
            return str(self.failure)
        return rejection(self.test._outcome)
