"""Simulate VARIMA processes, and inspect their polynomials and innovations.

MA terms carry a plus sign, as in statsmodels::

    x[t] = ar[0] x[t-1] + ... + e[t] + ma[0] e[t-1] + ...

Box and Jenkins write them with a minus sign, so negate coefficients taken from there.
Coefficients are a list of numbers for one variable, and of (k, k) matrices for several.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._core.checks import integer, seed
from ._core.types import Array
from .inputs.observations import read
from .models.polynomials import impulse_responses
from .statistics.stable import StableParameters, mcculloch

__all__ = ["fit_stable", "impulse_response", "is_invertible", "is_stationary", "simulate_varima"]

#: A root this near the unit circle counts as on it.
_UNIT_ROOT_MARGIN = 1e-10
#: The burn-in lasts until this share of the start is left, within these limits.
_FORGOTTEN = 1e-8
_FASTEST_DECAY = 0.5
_LONGEST_BURN = 100_000
#: McCulloch's method reads five quantiles.
_FEWEST_FOR_STABLE = 5


@dataclass(frozen=True)
class _Varma:
    """Coefficients, each side with shape (lag, k, k)."""

    ar: Array
    ma: Array

    @property
    def k(self) -> int:
        return self.ar.shape[1]

    def burn_in(self) -> int:
        steps = int(np.log(_FORGOTTEN) / np.log(max(_radius(self.ar), _FASTEST_DECAY)))
        return min(steps, _LONGEST_BURN) + len(self.ar) + len(self.ma)

    def run(self, shocks: Array) -> Array:
        """Filter shocks of shape (time, k), starting from rest."""
        from scipy.signal import lfilter

        if self.k == 1:
            return lfilter(np.r_[1, self.ma.ravel()], np.r_[1, -self.ar.ravel()], shocks, axis=0)
        series = shocks.copy()
        for lag, matrix in enumerate(self.ma, 1):
            series[lag:] += shocks[:-lag] @ matrix.T
        for t in range(1, len(series)):
            newest_first = series[max(t - len(self.ar), 0) : t][::-1]
            series[t] += np.einsum("lij,lj->i", self.ar[:t], newest_first)
        return series


def _matrices(name: str, value: Any) -> Array:
    """Return coefficients with shape (lag, k, k)."""
    array = np.asarray([] if value is None else value, float)
    if array.ndim < 2 or not array.size:
        array = array.reshape(-1, 1, 1)
    elif array.ndim == 2:
        array = array[None]
    if array.ndim > 3 or array.shape[1] != array.shape[2] or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers or square matrices; got {value!r}")
    return array


def _varma(ar: Any, ma: Any, *other_sizes: int) -> _Varma:
    """Check that all agree on the number of variables; another size of 1 suits any."""
    sides = _matrices("ar", ar), _matrices("ma", ma)
    sizes = {side.shape[1] for side in sides if len(side)} | (set(other_sizes) - {1})
    if len(sizes) > 1:
        raise ValueError(f"the arguments disagree on the number of variables: {sorted(sizes)}")
    k = max(sizes, default=1)
    return _Varma(*(side.reshape(len(side), k, k) for side in sides))


def _radius(coefficients: Array) -> float:
    """Return the size of the largest inverse root."""
    from statsmodels.tsa.vector_ar.util import comp_matrix

    if not len(coefficients):
        return 0.0
    return float(np.abs(np.linalg.eigvals(comp_matrix(coefficients))).max())


def _draw(innovations: Any, length: int, k: int, random_state: Any) -> Array:
    rng = np.random.default_rng(seed(random_state))
    shape = (length, k) if k > 1 else (length,)
    drawn = innovations(rng, shape) if innovations else rng.standard_normal(shape)
    return np.asarray(drawn, float).reshape(len(drawn), -1)


def _with_covariance(shocks: Array, cov: Array) -> Array:
    if not np.allclose(cov, cov.T) or np.linalg.eigvalsh(cov)[0] <= 0:
        raise ValueError("cov must be symmetric and positive definite")
    return np.dot(shocks, np.linalg.cholesky(cov).T.squeeze())


def _integrated(series: Array, d: Any) -> Array:
    for i, order in enumerate(np.broadcast_to(d, series.shape[1])):
        for _ in range(integer("d", order, 0)):
            series[:, i] = series[:, i].cumsum()
    return series


def is_stationary(ar: Any) -> bool:
    """Say whether all roots of the AR polynomial lie outside the unit circle.

    Parameters
    ----------
    ar : array-like
        Coefficients from lag 1.

    Examples
    --------
    >>> from sk_portmanteau.simulation import is_stationary
    >>> is_stationary([0.5, 0.3]), is_stationary([0.5, 0.5])
    (True, False)
    """
    return _radius(_matrices("ar", ar)) < 1 - _UNIT_ROOT_MARGIN


def is_invertible(ma: Any) -> bool:
    """Say whether all roots of the MA polynomial, 1 + ma[0] B + ..., lie outside the unit circle.

    Parameters
    ----------
    ma : array-like
        Coefficients from lag 1.

    Examples
    --------
    >>> from sk_portmanteau.simulation import is_invertible
    >>> is_invertible([0.5, 0.6]), is_invertible([-1.0])
    (True, False)
    """
    return is_stationary(-_matrices("ma", ma))


def impulse_response(ar: Any = None, ma: Any = None, steps: int = 10) -> Array:
    """Return the response to a unit innovation at lags 0 to ``steps``.

    Parameters
    ----------
    ar, ma : array-like, optional
        Coefficients from lag 1.
    steps : int, default=10
        The last lag.

    Returns
    -------
    ndarray
        Shape (steps + 1,) for one variable; else (steps + 1, response, impulse).

    Examples
    --------
    >>> from sk_portmanteau.simulation import impulse_response
    >>> impulse_response(ar=[0.5], ma=[0.5], steps=3).tolist()
    [1.0, 1.0, 0.5, 0.25]
    """
    process = _varma(ar, ma)
    weights = impulse_responses(process.ar, process.ma, integer("steps", steps, 0) + 1)
    return weights[:, 0, 0] if process.k == 1 else weights


def simulate_varima(
    n: int,
    ar: Any = None,
    ma: Any = None,
    d: Any = 0,
    *,
    mean: Any = 0.0,
    drift: Any = 0.0,
    trend: Any = 0.0,
    cov: Any = None,
    innovations: Any = None,
    burn: int | None = None,
    random_state: Any = None,
) -> Array:
    """Simulate a VARMA process, add a drift, integrate it, then add a mean and a trend.

    Parameters
    ----------
    n : int
        The length.
    ar, ma : array-like, optional
        Coefficients from lag 1. The AR part must be stationary; unit roots go in ``d``.
    d : int or one for each variable, default=0
        How often the process is summed.
    mean, drift, trend : float or one for each variable, default=0
        ``drift`` is the mean of the differenced series; ``mean + trend * t``, for t = 1..n, is
        added to the levels.
    cov : float or matrix, optional
        The innovations are multiplied by its Cholesky factor.
    innovations : array-like or callable, optional
        Standard normal by default. An array needs at least ``n`` rows, and the earlier ones are
        the burn-in. A callable gets ``(rng, shape)``.
    burn : int, optional
        Points drawn first and dropped; by default enough to forget the start.
    random_state : int or generator, optional
        The seed.

    Returns
    -------
    ndarray
        Shape (n,) for one variable, else (n, k).

    Examples
    --------
    >>> from sk_portmanteau.simulation import simulate_varima
    >>> simulate_varima(3, ma=[0.5], d=1, drift=1, innovations=[1, 0, 0]).tolist()
    [2.0, 3.5, 4.5]
    >>> heavy = lambda rng, shape: rng.standard_t(3, shape)
    >>> simulate_varima(50, ar=[[0.5, 0.1], [0, 0.3]], innovations=heavy).shape
    (50, 2)
    """
    n = integer("n", n, 1)
    cov = np.atleast_2d(1.0 if cov is None else cov)
    sizes = [len(cov), *map(np.size, (d, mean, drift, trend))]
    shocks = None
    if innovations is not None and not callable(innovations):
        shocks = read(np.asarray(innovations), "innovations").values
        sizes.append(shocks.shape[1])
    process = _varma(ar, ma, *sizes)
    k = process.k
    if not is_stationary(process.ar):
        raise ValueError("ar must be stationary; give unit roots as d")

    if shocks is None:
        burn = process.burn_in() if burn is None else integer("burn", burn, 0)
        shocks = _draw(innovations, n + burn, k, random_state)
    if len(shocks) < n or shocks.shape[1] != k or not np.isfinite(shocks).all():
        raise ValueError(f"innovations must be finite, at least {n} by {k}; got {shocks.shape}")

    stationary = process.run(_with_covariance(shocks, cov))[-n:]
    series = _integrated(stationary + drift, d)
    series = series + mean + np.arange(1, n + 1)[:, None] * np.asarray(trend)
    return series[:, 0] if k == 1 else series


def fit_stable(values: Any) -> StableParameters:
    """Estimate a stable law by McCulloch's (1986) quantile method.

    Parameters
    ----------
    values : array-like
        One variable, or a column for each. Missing values are skipped.

    Returns
    -------
    named tuple
        ``alpha``, ``beta``, ``scale`` and ``location`` in Nolan's S0 form: floats for one
        variable, arrays for several.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_portmanteau.simulation import fit_stable
    >>> round(fit_stable(np.random.default_rng(0).standard_cauchy(20_000)).alpha, 1)
    1.0
    """
    laws = []
    for column in read(np.asarray(values), "values").values.T:
        known = column[~np.isnan(column)]
        if len(known) < _FEWEST_FOR_STABLE:
            raise ValueError(
                f"a stable distribution needs at least {_FEWEST_FOR_STABLE} values; got "
                f"{len(known)}"
            )
        laws.append(mcculloch(known))
    if len(laws) == 1:
        return laws[0]
    return StableParameters(*np.array(laws).T)
