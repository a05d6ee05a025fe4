"""The mean of the errors: a row of the test on request, and a remark in any case."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from .._types import Array
from ..models.base import magnitude, orthonormal
from .resampling.innovations import Sampler, random_signs

_BIAS_STREAM = 3
#: A mean this many standard errors from zero was put there by the fit.
_FORCED = 1e-4


@dataclass(frozen=True)
class BiasRow:
    """The mean over its standard error; for several variables, the root of Hotelling's T²."""

    errors: Array
    seed: int

    @cached_property
    def _basis(self) -> Array:
        """The uncentred errors, whitened. Sign flips leave that whitening as it is."""
        return orthonormal(self.errors, len(self.errors))

    def _distances(self, signs: Array) -> Array:
        n = len(self.errors)
        explained = np.minimum(((signs @ self._basis) ** 2).sum(axis=1) / n, 1 - 1e-15)
        return np.sqrt((n - 1) * explained / (1 - explained))

    @cached_property
    def value(self) -> float:
        return float(self._distances(np.ones((1, len(self.errors))))[0])

    @property
    def forced_to_zero(self) -> bool:
        return self.value < _FORCED

    def flipped(self, replicates: range) -> Array:
        """Return the value for the uncentred errors with random signs."""
        n = len(self.errors)
        signs = Sampler(random_signs(n), n, self.seed, _BIAS_STREAM)
        return self._distances(signs(replicates))

    @property
    def limiting_pvalue(self) -> float:
        n, k = self.errors.shape
        return float(fdtrc(k, n - k, self.value**2 * (n - k) / (k * (n - 1))))

    @property
    def share(self) -> float:
        """The share of the mean squared error that is the squared mean, less chance."""
        scaled = self.errors / magnitude(self.errors)
        raw = np.mean(scaled.mean(axis=0) ** 2 / (scaled**2).mean(axis=0))
        chance = 1 / len(scaled)
        return max(float((raw - chance) / (1 - chance)), 0.0)
