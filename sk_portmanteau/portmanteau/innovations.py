"""What drives the replicates, and which of those nulls suit given residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._core.exceptions import UntestableError
from .._core.monte_carlo import Draw, RandomSigns
from .._core.types import Array
from ..models.base import magnitude
from ..statistics.stable import StableParameters, draw_stable, mcculloch
from ..statistics.transforms import trimmed

_RARE_SIGN = 0.25
HEAVY_KURTOSIS = 4.0
#: Clipping errors that are more skewed than this breaks the level.
_SYMMETRIC_SKEWNESS = 0.5
#: Spikes are giant when this share of the points holds over half of the sum of squares.
_SPIKE_SHARE = 0.02
#: Errors are clustered when 40% of them lie within 11% of the range between their deciles.
#: For Gaussian errors that width is 41%, and for Cauchy errors 24%.
_CLUSTER_SHARE = 0.4
_CLUSTER_WIDTH = 0.11
_TAIL_SHARE = 0.1
_SMALLEST_CLUSTER = 10
#: Spikes lie beyond this many median sizes, which is 4.7 normal deviations. They are one-sided if
#: one side has this many times as many as the other.
_SPIKE_REACH = 7
_ONE_SIDE = 4
_MANY_SPIKES = 12
#: The bulk is averaged over at least so many points, and leans if by so many standard errors.
_NEAR = 5
_STRETCHES = 24
_LEANING = 2.3
#: Residuals beyond this many median sizes are outliers.
_BULK_REACH = 20
_SELDOM_BIASED = 10_000


def lopsided(centred: Array) -> bool:
    """Whether nearly all residuals of some variable have one sign, as sparse counts do.

    Flipping those would set a few spikes against a flat line, and reject far too often.
    """
    return bool(one_sided(centred).any())


def one_sided(centred: Array) -> Array:
    """Mark the variables that are `lopsided`."""
    positive = (centred > 0).sum(axis=0) / len(centred)
    return abs(positive - 0.5) > 0.5 - _RARE_SIGN


def _moment(values: Array, order: int) -> Array:
    """Return each variable's skewness (3) or kurtosis (4)."""
    centred = values - values.mean(axis=0)
    squares = centred * centred  # NumPy's third and fourth powers are many times slower
    powers = squares * (centred if order == 3 else squares)
    return powers.mean(axis=0) / squares.mean(axis=0) ** (order / 2)


class _Spikes(NamedTuple):
    """Errors, turned so that most outliers are above: the others, and the places of those.

    ``are_many`` marks the variables in which they far outnumber the outliers below.
    """

    bulk: Array
    places: Array
    are_many: Array


@dataclass(frozen=True)
class DistributionSummary:
    """How residuals without their gaps, of shape (time, variable), are spread.

    ``phases`` give each one's place in each season.
    """

    values: Array
    phases: tuple[Array, ...] = ()

    @cached_property
    def centred(self) -> Array:
        scaled = self.values / magnitude(self.values)
        return scaled - scaled.mean(axis=0)

    @cached_property
    def squares(self) -> Array:
        """The squared distances from the median, which outliers do not move."""
        return (self.centred - np.median(self.centred, axis=0)) ** 2

    @property
    def _heavy_tailed(self) -> Array:
        return _moment(self.centred, 4) >= HEAVY_KURTOSIS

    @cached_property
    def heavy_tailed(self) -> bool:
        return bool(self._heavy_tailed.any())

    @property
    def _winsorizes_well(self) -> Array:
        from ..statistics.winsorizing import winsorize

        with np.errstate(all="ignore"):
            skewness = _moment(winsorize(self.centred[None], None)[0], 3)
        return np.abs(skewness) <= _SYMMETRIC_SKEWNESS

    @cached_property
    def winsorizes_well(self) -> bool:
        """Whether winsorized residuals exist, and are symmetric enough for sign flips."""
        return bool(self._winsorizes_well.all())

    @cached_property
    def sparse(self) -> bool:
        """Whether the errors are a flat line with events, as those of intermittent demand are."""
        if self._clustered.any():
            return True
        # Giant spikes move the mean, which makes balanced signs look lopsided.
        return lopsided(self.centred) and not (self._spiked.any() and self.winsorizes_well)

    @property
    def _clustered(self) -> Array:
        ordered = np.sort(self.centred, axis=0)
        n = len(ordered)
        size = max(int(_CLUSTER_SHARE * n), _SMALLEST_CLUSTER)
        if n <= size:
            return np.zeros(ordered.shape[1], bool)
        narrowest = (ordered[size:] - ordered[:-size]).min(axis=0)
        tail = max(round(_TAIL_SHARE * n), 1)
        return narrowest <= _CLUSTER_WIDTH * (ordered[-1 - tail] - ordered[tail])

    @property
    def _spiked(self) -> Array:
        squares = np.sort(self.squares, axis=0)
        largest = squares[-max(int(_SPIKE_SHARE * len(squares)), 1) :]
        return largest.sum(axis=0) > squares.sum(axis=0) / 2

    @cached_property
    def _spikes(self) -> "_Spikes":
        errors = self.centred - np.median(self.centred, axis=0)
        outlying = np.abs(errors) > _SPIKE_REACH * np.median(np.abs(errors), axis=0)
        errors = np.where((np.sign(errors) * outlying).sum(axis=0) >= 0, errors, -errors)
        spikes = outlying & (errors > 0)
        are_many = spikes.sum(axis=0) >= np.maximum(_ONE_SIDE * (outlying & ~spikes).sum(axis=0), 2)
        return _Spikes(np.where(outlying, 0, errors), spikes, are_many)

    def of_each_variable(self) -> list["DistributionSummary"]:
        """Return the summary that each variable would have alone, worked out for all at once."""
        heavy = self._heavy_tailed
        symmetric = self._winsorizes_well
        sparse = self._clustered | (one_sided(self.centred) & ~(self._spiked & symmetric))
        bulk, spikes, are_many = self._spikes
        summaries = []
        for i, marks in enumerate(np.column_stack([heavy, symmetric, sparse]).tolist()):
            alone = slice(i, i + 1)
            summary = DistributionSummary(self.values[:, alone], self.phases)
            known = vars(summary)  # where its cached properties look first
            known.update(zip(("heavy_tailed", "winsorizes_well", "sparse"), marks, strict=True))
            if summary.heavy_tailed:
                known["squares"] = self.squares[:, alone]
                known["_spikes"] = _Spikes(bulk[:, alone], spikes[:, alone], are_many[alone])
            summaries.append(summary)
        return summaries

    @cached_property
    def spike_strata(self) -> Array | None:
        """If spikes on one side belong to the process, group the times by how likely they are.

        A mean forecast allows for such spikes, and damping them would leave that allowance as a
        pattern. A few are taken for accidents, unless the other errors lean away from them.
        """
        if not self.heavy_tailed:
            return None
        for variable in self._spikes.are_many.nonzero()[0]:
            bulk = self._spikes.bulk[:, variable]
            spikes = self._spikes.places[:, variable]
            strata = _leaning_strata(bulk, spikes, self.phases) if bulk.any() else None
            if strata is not None:
                return strata
            if spikes.sum() >= _MANY_SPIKES and self.winsorizes_well:
                return np.zeros(len(bulk), int)
        return None

    @property
    def wants_two_nulls(self) -> bool:
        return self.sparse or self.spike_strata is not None

    @property
    def wants_winsorized_rows(self) -> bool:
        return self.heavy_tailed and not self.wants_two_nulls and self.winsorizes_well


def _leaning_strata(bulk: Array, spikes: Array, phases: tuple[Array, ...]) -> Array | None:
    """Return the season or the stretches in which the bulk is clearly lower where spikes happen."""
    from scipy.ndimage import uniform_filter1d

    def leaning(means: Array) -> float:
        return (means.mean() - means[spikes].mean()) / (means.std() + 1e-300) * spikes.sum() ** 0.5

    def by_stratum(strata: Array) -> float:
        return leaning((np.bincount(strata, bulk) / np.maximum(np.bincount(strata), 1))[strata])

    stretches = np.arange(len(bulk)) // max(len(bulk) // _STRETCHES, _NEAR)
    best = max((*phases, stretches), key=by_stratum)
    if by_stratum(best) > _LEANING:
        return best
    near = uniform_filter1d(bulk, _NEAR)  # for a season that nobody has named
    if leaning(near) > _LEANING + 1:
        return (near < (near.mean() + near[spikes].mean()) / 2).astype(int)
    return None


class Driver(NamedTuple):
    """A way to draw innovations, and its description."""

    draw: Draw
    text: str


def about_bulk(centred: Array) -> Array:
    """Measure from the mean of the bulk.

    An outlier drags the plain mean away from the other residuals, and flipping that shared
    offset would add noise that the data do not have.
    """
    middle = len(centred) // 2
    around = centred - np.partition(centred, middle, axis=0)[middle]
    reach = _BULK_REACH * np.partition(np.abs(around), middle, axis=0)[middle]
    return around - np.clip(around, -reach, reach).mean(axis=0)


def _flipped(centred: Array, rng: np.random.Generator, size: int) -> Array:
    signs = RandomSigns(len(centred))(rng, size)[:, None]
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


def _places(n: int, count: int, rng: np.random.Generator) -> Array:
    """Return ``rng.integers(n, size=count)`` sooner, by Lemire's method on a whole array."""
    before = rng.bit_generator.state
    words = rng.bit_generator.random_raw((count + 1) // 2).astype("<u8", copy=False).view("<u4")
    products = np.multiply(words[:count], np.uint64(n))
    if products.astype(np.uint32).min() < 2**32 % n:  # rarely, a word would bias the draw
        rng.bit_generator.state = before
        return rng.integers(n, size=count)
    products >>= np.uint64(32)
    return products.view(np.int64)


def _resample(centred: Array, rng: np.random.Generator, size: int) -> Array:
    n = len(centred)
    places = _places(n, size * n, rng) if n <= _SELDOM_BIASED else rng.integers(n, size=size * n)
    return centred.take(places.reshape(size, n), axis=0)


def _orders(n: int, rng: np.random.Generator, size: int) -> Array:
    return rng.permuted(np.tile(np.arange(n), (size, 1)), axis=1)


def random_orders(n: int) -> Draw:
    """Draw permutations of n places."""
    return partial(_orders, n)


def _permute(centred: Array, rng: np.random.Generator, size: int) -> Array:
    return np.take(centred, _orders(len(centred), rng, size), axis=0)


def _permute_within(strata: Array, centred: Array, rng: np.random.Generator, size: int) -> Array:
    order = np.empty((size, len(centred)), int)
    order[:, strata.argsort()] = (strata + rng.random(order.shape)).argsort(axis=1)
    return np.take(centred, order, axis=0)


def within_strata(strata: Array, centred: Array) -> Driver:
    """Return a way to shuffle residuals among the times at which spikes are equally likely."""
    text = "the residuals in random order among like times (permutation)"
    return Driver(partial(_permute_within, strata, centred), text)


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
    from ..models.garch import fit_garch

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
