"""The latest points of every series. Saved monitors name `Log`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Array

#: A value that went through a text file or single precision is still the same value.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Log:
    """Points in order of series and then time, each with the evidence after it."""

    series: Array
    times: Array
    errors: Array
    evidence: Array

    @classmethod
    def of(cls, series: Array, times: Array, errors: Array) -> "Log":
        """Put points in order; their evidence is yet to come."""
        order = np.lexsort((times, series))
        return cls(series[order], times[order], errors[order], np.zeros(len(order)))

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.series, self.times, self.errors, self.evidence

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, chosen: Array) -> "Log":
        return Log(*(array[chosen] for array in self.arrays))

    @property
    def keys(self) -> Array:
        """NumPy orders complex numbers by their real part first, so one search serves all."""
        return self.series + 1j * self.times

    @property
    def n_after(self) -> Array:
        """For each point, how many later ones its series has."""
        ends = np.bincount(self.series).cumsum()
        return ends[self.series] - 1 - np.arange(len(self))


class Merged(NamedTuple):
    """The ``log`` with the points that were ``added`` and ``revised``, and the replaced errors."""

    log: Log
    added: Log
    revised: Log
    replaced: Array


def merge(log: Log, sent: Log) -> Merged:
    """Insert the new points, take the new value of revised ones, and drop the repeated."""
    if not len(log):
        return Merged(sent, sent, log, log.errors)
    keys = log.keys
    places = np.searchsorted(keys, sent.keys)
    nearest = np.minimum(places, len(log) - 1)
    known = keys[nearest] == sent.keys
    changed = known & ~np.isclose(sent.errors, log.errors[nearest], rtol=ROUNDING, atol=0)
    errors = log.errors.copy()
    errors[nearest[changed]] = sent.errors[changed]
    added = sent[~known]
    old = (log.series, log.times, errors, log.evidence)
    arrays = [np.insert(a, places[~known], b) for a, b in zip(old, added.arrays, strict=True)]
    return Merged(Log(*arrays), added, sent[changed], log.errors[nearest[changed]])
