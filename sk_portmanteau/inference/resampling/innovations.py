"""What drives the replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._exceptions import UntestableError
from ..._types import Array
from ...models.base import magnitude
from ...statistics.transforms import trimmed
from ..stable import StableParameters, draw_stable, mcculloch

Draw = Callable[[np.random.Generator, int], Array]
#: Residuals beyond this many median sizes are outliers.
_BULK_REACH = 20


class Driver(NamedTuple):
    """A way to draw innovations, and its description."""

    draw: Draw
    text: str


@dataclass(frozen=True)
class Sampler:
    """Random arrays of ``cells`` values, such that replicate i depends on the seed and i alone."""

    draw: Draw
    cells: int
    seed: int
    stream: int = 0

    def __call__(self, replicates: range) -> Array:
        # Each block of replicates has its own generator.
        block = min(max(2**16 // self.cells, 1), 100)
        first = replicates.start // block
        last = (replicates.stop - 1) // block
        drawn = self._block(first, block)
        if last > first:
            # One array is filled block by block; a list of blocks would double the fresh memory.
            head = drawn
            drawn = np.empty_like(head, shape=((last + 1 - first) * block, *head.shape[1:]))
            drawn[:block] = head
            for i in range(1, last + 1 - first):
                drawn[i * block : (i + 1) * block] = self._block(first + i, block)
        return drawn[replicates.start - first * block :][: len(replicates)]

    def _block(self, number: int, size: int) -> Array:
        return self.draw(np.random.default_rng([self.seed, self.stream, number]), size)


def about_bulk(centred: Array) -> Array:
    """Measure from the mean of the bulk.

    An outlier drags the plain mean away from the other residuals, and flipping that shared
    offset would add noise that the data do not have.
    """
    middle = len(centred) // 2
    around = centred - np.partition(centred, middle, axis=0)[middle]
    reach = _BULK_REACH * np.partition(np.abs(around), middle, axis=0)[middle]
    return around - np.clip(around, -reach, reach).mean(axis=0)


def _signs(n: int, rng: np.random.Generator, size: int) -> Array:
    count = size * n
    random_bytes = np.frombuffer(rng.bytes((count + 7) // 8), np.uint8)
    bits = np.unpackbits(random_bytes, count=count)
    return (1 - 2 * bits.view(np.int8)).reshape(size, n)


def random_signs(n: int) -> Draw:
    """Draw rows of n signs."""
    return partial(_signs, n)


def _flipped(centred: Array, rng: np.random.Generator, size: int) -> Array:
    signs = _signs(len(centred), rng, size)[:, None]
    return (signs * np.ascontiguousarray(centred.T)).swapaxes(1, 2)


def _flipped_but(fixed: Array, centred: Array, rng: np.random.Generator, size: int) -> Array:
    return np.where(fixed, centred, _flipped(centred, rng, size))


def _flips(centred: Array, lower: float, upper: float) -> Draw:
    """Under lopsided trimming, leave the signs of the residuals too large to survive it.

    Flipped into the less trimmed tail, one of them would swamp the replicate.
    """
    if lower == upper:
        return partial(_flipped, centred)
    kept = trimmed(centred[None], lower, upper, None)[0] != 0
    largest = np.abs(centred * kept).max(axis=0)
    return partial(_flipped_but, np.abs(centred) >= largest, centred)


def _resample(centred: Array, rng: np.random.Generator, size: int) -> Array:
    return np.take(centred, rng.integers(len(centred), size=(size, len(centred))), axis=0)


def _permute(centred: Array, rng: np.random.Generator, size: int) -> Array:
    order = rng.permuted(np.tile(np.arange(len(centred)), (size, 1)), axis=1)
    return np.take(centred, order, axis=0)


def _elliptical(root: Array, n: int, nu: float, rng: np.random.Generator, size: int) -> Array:
    drawn = rng.standard_normal((size, n, len(root)))
    drawn = drawn * root if len(root) == 1 else drawn @ root.T
    if np.isfinite(nu):
        drawn *= np.sqrt((nu - 2) / rng.chisquare(nu, (size, n, 1)))
    return drawn


def _stable(laws: list[StableParameters], n: int, rng: np.random.Generator, size: int) -> Array:
    columns = [a.location + a.scale * draw_stable(rng, a.alpha, a.beta, (size, n)) for a in laws]
    return np.stack(columns, axis=-1)


def _driven(
    simulate: Callable[[Array], Array], n: int, unit: float, rng: np.random.Generator, size: int
) -> Array:
    return simulate(rng.standard_normal((size, n, 1))) * unit


def _degrees_of_freedom(whitened: Array) -> float:
    """Maximize the likelihood of a unit-variance t over a grid."""
    from scipy.special import gammaln

    k = whitened.shape[1]
    distances = (whitened**2).sum(axis=1)
    grid = 2 + np.geomspace(0.1, 200, 60)
    tails = np.array([np.log1p(distances / (nu - 2)).mean() for nu in grid])
    constant = gammaln((grid + k) / 2) - gammaln(grid / 2) - k / 2 * np.log(grid - 2)
    return float(grid[np.argmax(constant - (grid + k) / 2 * tails)])


def describe_stable(laws: list[StableParameters]) -> str:
    """Name the fitted stable law of each variable."""
    return "; ".join(
        f"alpha={a.alpha:.3f}, beta={a.beta:.3f}, scale={a.scale:.4g}, location={a.location:.4g}"
        for a in laws
    )


def innovations(name: str, centred: Array, trim: tuple[float, float] = (0.0, 0.0)) -> Driver:
    """Return a way to draw innovations like the centred residuals."""
    if name == "signflip":
        flips = _flips(about_bulk(centred), *trim)
        return Driver(flips, "the residuals with random signs (signflip)")
    if name == "bootstrap":
        return Driver(partial(_resample, centred), "resampled residuals (bootstrap)")
    if name == "permutation":
        return Driver(partial(_permute, centred), "the residuals in random order (permutation)")
    if name == "stable":
        laws = [mcculloch(column) for column in centred.T]
        text = f"stable innovations ({describe_stable(laws)})"
        return Driver(partial(_stable, laws, len(centred)), text)
    if name == "garch":
        return _garch_driver(centred)
    return _elliptical_driver(name, centred)


def _garch_driver(centred: Array) -> Driver:
    from ...models.garch import fit_garch

    n, k = centred.shape
    if k > 1:
        raise UntestableError(f'innovations="garch" needs one variable; got {k}')
    unit = magnitude(centred)[0]
    model = fit_garch(centred[:, 0] / unit)
    _, alpha, beta_share = model.box.start
    text = f"GARCH(1,1) innovations (alpha={alpha:.3f}, beta={beta_share * (1 - alpha):.3f})"
    return Driver(partial(_driven, model.simulate, n, model.scale * unit), text)


def _elliptical_driver(name: str, centred: Array) -> Driver:
    unit = magnitude(centred)
    scaled = centred / unit
    root = np.linalg.cholesky(scaled.T @ scaled / len(scaled))
    draw = partial(_elliptical, unit[:, None] * root, len(scaled))
    if name == "gaussian":
        return Driver(partial(draw, np.inf), "Gaussian innovations")
    nu = _degrees_of_freedom(np.linalg.solve(root, scaled.T).T)
    return Driver(partial(draw, nu), f"t innovations ({nu:.1f} degrees of freedom)")


def _embedded(spectrum: Array, n: int, rng: np.random.Generator, size: int) -> Array:
    noise = np.fft.rfft(rng.standard_normal((size, 2 * n)))
    return np.fft.irfft(noise * spectrum)[:, :n, None]


def multipliers(autocovariances: Array) -> Draw:
    """Draw Gaussian series of n points by circulant embedding, given lags 0..n."""
    circle = np.r_[autocovariances, autocovariances[-2:0:-1]]
    # Kernels without a last lag leave small negative eigenvalues.
    spectrum = np.sqrt(np.maximum(np.fft.rfft(circle).real, 0))
    return partial(_embedded, spectrum, len(autocovariances) - 1)
