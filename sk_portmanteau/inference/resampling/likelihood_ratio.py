"""The likelihood-ratio test of no hidden correlation.

The null lies on a boundary and has no range, so no chi-square law holds. The ratio is
maximized over one grid for the data and for permuted residuals alike.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...models.exponential_covariance import INDEPENDENT, Correlation, ExponentialGls
from .innovations import Sampler, innovations
from .monte_carlo import Chunk, MonteCarlo, Simulation, simulate

#: Each chunk whitens the design again, so chunks are made this many times as large as usual.
_CHUNK_FACTOR = 8


@dataclass(frozen=True)
class _Ratios:
    model: ExponentialGls
    grid: list[Correlation]
    draw: Sampler

    def measure(self, targets: Array) -> Array:
        """Return a row for each column of residuals."""
        best = np.min([self.model.deviance(targets, point) for point in self.grid], axis=0)
        return (self.model.deviance(targets, INDEPENDENT) - best)[:, None]

    def __call__(self, replicates: range) -> Chunk:
        permuted = self.draw(replicates)[..., 0]
        return Chunk(self.measure(np.ascontiguousarray(permuted.T)))


def simulate_ratio(model: ExponentialGls, residuals: Array, run: MonteCarlo) -> Simulation:
    """Rank the ratio of least-squares residuals among those of their permutations."""
    n = len(residuals)
    permute = innovations("permutation", residuals[:, None]).draw
    job = _Ratios(model, model.grid(), Sampler(permute, n, run.seed))
    observed = job.measure(residuals[:, None])[0]
    return simulate(job, observed, max(n // _CHUNK_FACTOR, 1), run)
