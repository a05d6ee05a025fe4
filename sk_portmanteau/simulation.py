"""Simulate VARIMA processes, and inspect their polynomials and innovations.

MA terms carry a plus sign, as in statsmodels::

    x[t] = ar[0] x[t-1] + ... + e[t] + ma[0] e[t-1] + ...

Box and Jenkins write them with a minus sign, so negate coefficients taken from there.
Coefficients are a list of numbers for one variable, and of (k, k) matrices for several.
"""

from typing import Any

import numpy as np

from ._checks import integer, seed
from ._types import Array
from .inference.stable import StableParameters, mcculloch
from .inputs.observations import read
from .models.gradients import impulse_responses

__all__ = ["fit_stable", "impulse_response", "is_invertible", "is_stationary", "simulate_varima"]


def _matrices(name: str, value: Any) -> Array | None:
    """Return coefficients with shape (lag, k, k); None if there are none."""
    array = np.asarray([] if value is None else value, float)
    if not array.size:
        return None
    array = array.reshape(-1, 1, 1) if array.ndim < 2 else array[None] if array.ndim == 2 else array
    if array.ndim > 3 or array.shape[1] != array.shape[2] or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers or square matrices; got {value!r}")
    return array


def _polynomials(ar: Any, ma: Any, *others: int) -> tuple[Array, Array]:
    sides = _matrices("ar", ar), _matrices("ma", ma)
    sizes = {side.shape[1] for side in sides if side is not None} | (set(others) - {1})
    if len(sizes) > 1:
        raise ValueError(f"the arguments disagree on the number of variables: {sorted(sizes)}")
    k = max(sizes, default=1)
    left, right = (np.zeros((0, k, k)) if side is None else side for side in sides)
    return left, right


def _radius(coefficients: Array | None) -> float:
    from statsmodels.tsa.vector_ar.util import comp_matrix

    if coefficients is None or not len(coefficients):
        return 0.0
    return float(np.abs(np.linalg.eigvals(comp_matrix(coefficients))).max())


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
    return _radius(_matrices("ar", ar)) < 1 - 1e-10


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
    matrices = _matrices("ma", ma)
    return matrices is None or is_stationary(-matrices)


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
    weights = impulse_responses(*_polynomials(ar, ma), integer("steps", steps, 0) + 1)
    return weights[:, 0, 0] if weights.shape[1] == 1 else weights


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
    from scipy.signal import lfilter

    n, given = integer("n", n, 1), innovations is not None and not callable(innovations)
    shocks = read(np.asarray(innovations), "innovations").values if given else np.empty((0, 1))
    spread = np.atleast_2d(1.0 if cov is None else cov)
    sizes = len(spread), shocks.shape[1], *map(np.size, (d, mean, drift, trend))
    ar, ma = _polynomials(ar, ma, *sizes)
    k, radius = ar.shape[1], _radius(ar)
    if not is_stationary(ar):
        raise ValueError("ar must be stationary; give unit roots as d")
    if not given:
        forgotten = min(int(np.log(1e-8) / np.log(max(radius, 0.5))), 100_000) + len(ar) + len(ma)
        length = n + (forgotten if burn is None else integer("burn", burn, 0))
        rng = np.random.default_rng(seed(random_state))
        shape = (length, k) if k > 1 else (length,)
        drawn = innovations(rng, shape) if innovations else rng.standard_normal(shape)
        shocks = np.asarray(drawn, float).reshape(len(drawn), -1)
    if len(shocks) < n or shocks.shape[1] != k or not np.isfinite(shocks).all():
        raise ValueError(f"innovations must be finite, at least {n} by {k}; got {shocks.shape}")
    if not np.allclose(spread, spread.T) or np.linalg.eigvalsh(spread)[0] <= 0:
        raise ValueError("cov must be symmetric and positive definite")
    shocks = np.dot(shocks, np.linalg.cholesky(spread).T.squeeze())
    if k == 1:
        series = lfilter(np.r_[1, ma.ravel()], np.r_[1, -ar.ravel()], shocks, axis=0)
    else:
        series = shocks.copy()
        for lag, matrix in enumerate(ma, 1):
            series[lag:] += shocks[:-lag] @ matrix.T
        for t in range(1, len(series)):
            series[t] += np.einsum("lij,lj->i", ar[:t], series[max(t - len(ar), 0) : t][::-1])
    series = series[-n:] + drift
    for i, order in enumerate(np.broadcast_to(d, k)):
        for _ in range(integer("d", order, 0)):
            series[:, i] = series[:, i].cumsum()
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
        if len(known) < 5:
            raise ValueError(f"a stable law needs at least 5 values; got {len(known)}")
        laws.append(mcculloch(known))
    return StableParameters(*(map(float, laws[0]) if len(laws) == 1 else np.array(laws).T))
