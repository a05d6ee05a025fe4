"""The likelihood-ratio test of no hidden correlation.

The null lies on a boundary and has no range, so no chi-square law holds. The ratio is
maximized over one grid for the data and for permuted residuals alike.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...models.exponential_covariance import ExponentialGls
from .innovations import Sampler, innovations
from .monte_carlo import Chunk, MonteCarlo, Simulation, simulate


@dataclass(frozen=True)
class _Ratios:
    model: ExponentialGls
    grid: list[tuple[float, float]]
    draw: Sampler

    def measure(self, targets: Array) -> Array:
        best = np.min([self.model.deviance(targets, *point) for point in self.grid], axis=0)
        return (self.model.deviance(targets, 1.0, 1.0) - best)[:, None]

    def __call__(self, replicates: range) -> Chunk:
        return Chunk(self.measure(np.ascontiguousarray(self.draw(replicates)[..., 0].T)))


def simulate_ratio(
    model: ExponentialGls, residuals: Array, grid: list[tuple[float, float]], run: MonteCarlo
) -> Simulation:
    """Rank the ratio of least-squares residuals among those of their permutations."""
    n = len(residuals)
    job = _Ratios(
        model, grid, Sampler(innovations("permutation", residuals[:, None])[0], n, run.seed)
    )
    # Each chunk whitens the design again, so chunks are made larger than usual.
    return simulate(job, job.measure(residuals[:, None])[0], max(n // 8, 1), run)
