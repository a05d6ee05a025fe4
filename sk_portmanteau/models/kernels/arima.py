"""Exact Gaussian likelihood of ARMA errors, for many parameter sets at once.

Both filters take column i of ``ar`` and ``ma`` (coefficients at lags 1, 2, ..) with row
``rows[i]`` of ``series``. They return the Gram matrix of the standardized forecast errors of
the regressors and the series (last), and the sum of the log variances: NaN if not stationary.
If ``out`` has rows it receives the series' errors. With ``simulate``, ``series`` holds the
errors and ``out`` receives the series.
"""

import numpy as np

from ..._compile import kernel
from ..._types import Array

_LANES = 64


@kernel
def stationary_covariance(ar: Array, ma: Array, lane: int, first: Array, work: Array) -> None:
    """Fill ``first`` with the covariances of the ARMA state with the present observation."""
    p, q = len(ar), len(ma)
    phi, theta, psi, pure, gamma = work[0], work[1], work[2], work[3], work[4]
    for j in range(p):
        phi[j] = ar[j, lane]
    theta[0] = 1.0
    for j in range(q):
        theta[j + 1] = ma[j, lane]
    # Step down to partial autocorrelations, then up again to the pure AR's autocovariances.
    variance = 1.0
    for order in range(p - 1, -1, -1):
        last = phi[order]
        variance = variance / (1 - last * last) if abs(last) < 1 else np.nan
        for j in range((order + 1) // 2 if last != 0 else 0):
            low, high = phi[j], phi[order - 1 - j]
            phi[j] = (low + last * high) / (1 - last * last)
            phi[order - 1 - j] = (high + last * low) / (1 - last * last)
    pure[0] = variance
    for order in range(p):
        last = phi[order]
        total = last * variance
        for j in range(order):
            total += phi[j] * pure[order - j]
        pure[order + 1] = total
        variance *= 1 - last * last
        for j in range((order + 1) // 2 if last != 0 else 0):
            low, high = phi[j], phi[order - 1 - j]
            phi[j], phi[order - 1 - j] = low - last * high, high - last * low
    for h in range(p + 1, p + q + 1):
        pure[h] = 0.0
        for j in range(p):
            pure[h] += ar[j, lane] * pure[h - 1 - j]
    for h in range(p + 1):
        gamma[h] = 0.0
    # Seasonal polynomials are mostly zeros, so the sums skip them.
    for i in range(q + 1 if p else 0):
        for j in range(q + 1 if theta[i] != 0 else 0):
            for h in range(p + 1 if theta[j] != 0 else 0):
                gamma[h] += theta[i] * theta[j] * pure[abs(h + i - j)]
    for i in range(q + 1):
        psi[i] = theta[i]
        for j in range(min(i, p)):
            psi[i] += ar[j, lane] * psi[i - 1 - j]
    for i in range(len(first)):
        first[i] = 0.0
    for j in range(p):
        for i in range(j + 1 if ar[j, lane] != 0 else 0):
            first[i] += ar[j, lane] * gamma[j + 1 - i]
    for j in range(q + 1):
        for i in range(j + 1 if theta[j] != 0 else 0):
            first[i] += theta[j] * psi[j - i]


@kernel
def stationary_filter(
    series: Array, rows: Array, regressors: Array, ar: Array, ma: Array, out: Array, simulate: bool
) -> tuple[Array, Array]:
    """Filter unbroken, differenced series by the Chandrasekhar recursions.

    A step costs the order, not its square, and the innermost loops run across series.
    """
    n, columns, p = len(regressors), regressors.shape[1] + 1, len(ar)
    r = max(p, len(ma), 1)
    gram, log_variance = np.empty((columns, columns, len(rows))), np.zeros(len(rows))
    first, work = np.empty(r + 1), np.empty((5, 2 * r + 2))
    phi, gain, change = np.zeros((r, _LANES)), np.zeros((r, _LANES)), np.zeros((r + 1, _LANES))
    state, sums = np.zeros((columns * (r + 1), _LANES)), np.zeros((columns * columns, _LANES))
    variance, inverse, product = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    value, ratio, settled = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES, np.bool_)
    error, scaled = np.empty((columns, _LANES)), np.empty(_LANES)
    for low in range(0, len(rows), _LANES):
        lanes = min(_LANES, len(rows) - low)
        for w in range(lanes):
            stationary_covariance(ar, ma, low + w, first, work)
            variance[w], inverse[w], product[w], settled[w] = first[0], 1 / first[0], 1.0, False
            for i in range(r):
                phi[i, w] = ar[i, low + w] if i < p else 0.0
                gain[i, w] = first[i + 1]
                change[i, w] = phi[i, w] * first[0] + first[i + 1]
        state.fill(0.0)
        sums.fill(0.0)
        moving, picked = lanes, rows[low:]
        for t in range(n):
            for c in range(columns):
                base = c * (r + 1)
                now, v = state[base], error[c]
                if c < columns - 1:
                    for w in range(lanes):
                        value[w] = regressors[t, c]
                else:
                    for w in range(lanes):
                        value[w] = series[np.uint64(picked[w]), t]
                    if simulate:
                        for w in range(lanes):
                            value[w] = now[w] + value[w] * np.sqrt(variance[w])
                            out[low + w, t] = value[w]
                for w in range(lanes):
                    v[w] = value[w] - now[w]
                    scaled[w] = v[w] * inverse[w]
                for other in range(c + 1):
                    total, u = sums[c * columns + other], error[other]
                    for w in range(lanes):
                        total[w] += scaled[w] * u[w]
                for i in range(r):
                    here, ahead, a, k = state[base + i], state[base + i + 1], phi[i], gain[i]
                    for w in range(lanes):
                        here[w] = ahead[w] + a[w] * value[w] + k[w] * scaled[w]
            if len(out) and not simulate:
                for w in range(lanes):
                    out[low + w, t] = error[columns - 1, w] * np.sqrt(inverse[w])
            if not moving:
                continue
            for w in range(lanes):
                product[w] *= variance[w]
                ratio[w] = change[0, w] * inverse[w]
                variance[w] -= ratio[w] * change[0, w]
                inverse[w] = 1 / variance[w]
            for i in range(r):
                here, ahead, k = change[i], change[i + 1], gain[i]
                for w in range(lanes):
                    following = ahead[w]
                    here[w] = following - ratio[w] * k[w]
                    k[w] -= ratio[w] * following
            if t % 16 < 15 and t < n - 1:
                continue
            # Each series settles on its own, so its result ignores the others in the batch.
            for w in range(lanes):
                if settled[w]:
                    continue
                log_variance[low + w] += np.log(product[w])
                product[w], left = 1.0, 0.0
                for i in range(r):
                    left += change[i, w] ** 2
                if not left > 1e-15:
                    log_variance[low + w] += (n - 1 - t) * np.log(variance[w])
                    settled[w] = True
                    moving -= 1
                    for i in range(r):
                        change[i, w] = 0.0
        for c in range(columns):
            for other in range(c + 1):
                for w in range(lanes):
                    gram[c, other, low + w] = gram[other, c, low + w] = sums[c * columns + other, w]
    return gram, log_variance


@kernel
def kalman_filter(
    series: Array,
    rows: Array,
    regressors: Array,
    ar: Array,
    ma: Array,
    out: Array,
    simulate: bool,
    delta: Array,
    observed: Array,
    burn: int,
    diffuse: bool,
) -> tuple[Array, Array]:
    """Filter undifferenced series that have gaps, or whose ARMA state starts ``diffuse``.

    ``delta`` is the differencing polynomial. The first ``burn`` points are not scored.
    """
    n, columns, p, q = len(regressors), regressors.shape[1] + 1, len(ar), len(ma)
    d = len(delta) - 1
    r, wide = max(p + d, q + 1), 1e5
    gram, log_variance = np.zeros((columns, columns, len(rows))), np.zeros(len(rows))
    first, work, error = np.empty(r + 1), np.empty((5, 2 * r + 2)), np.empty(columns)
    cov, state = np.zeros((r + 1, r + 1)), np.zeros((columns, r + 1))
    short, phi, theta = np.zeros(r + 1), np.zeros(r + 1), np.zeros(r)
    for lane in range(len(rows)):
        short[0] = theta[0] = 1.0
        for j in range(p):
            short[j + 1] = -ar[j, lane]
        for j in range(q):
            theta[j + 1] = ma[j, lane]
        phi.fill(0.0)
        for i in range(p + 1):
            for j in range(d + 1):
                phi[i + j] -= short[i] * delta[j]
        cov.fill(0.0)
        state.fill(0.0)
        if diffuse:
            for i in range(r):
                cov[i, i] = wide
        else:
            stationary_covariance(ar, ma, lane, first, work)
            for i in range(r - 1, -1, -1):
                for j in range(i, r):
                    cov[i, j] = cov[i + 1, j + 1] + theta[i] * theta[j]
                    cov[i, j] += short[i + 1] * (short[j + 1] * first[0] - first[j + 1])
                    cov[i, j] -= short[j + 1] * first[i + 1]
            for shift in range(d):  # unknown levels before the sample
                for i in range(p + 1):
                    for j in range(i, p + 1):
                        cov[shift + i, shift + j] += wide * short[i] * short[j]
        for t in range(n):
            variance = cov[0, 0]
            for i in range(r + 1):
                first[i] = cov[0, i]
            for c in range(columns):
                value = regressors[t, c] if c < columns - 1 else series[rows[lane], t]
                if not observed[t]:
                    value = state[c, 0]
                elif simulate:
                    value = out[lane, t] = state[c, 0] + value * np.sqrt(variance)
                error[c] = value - state[c, 0]
                scaled = error[c] / variance
                for i in range(r):
                    state[c, i] = state[c, i + 1] + phi[i + 1] * value + first[i + 1] * scaled
            if observed[t] and t >= burn:
                log_variance[lane] += np.log(variance)
                for c in range(columns):
                    for other in range(columns):
                        gram[c, other, lane] += error[c] * error[other] / variance
                if len(out) and not simulate:
                    out[lane, t] = error[columns - 1] / np.sqrt(variance)
            for i in range(r):  # only the upper triangle is kept
                here, below, tail = cov[i, i:r], cov[i + 1, i + 1 :], theta[i:]
                ahead, pull, shock = first[i + 1 :], first[i + 1] / variance, theta[i]
                for j in range(r - i):
                    here[j] = below[j] + shock * tail[j] - pull * ahead[j]
                if not observed[t]:  # what the missing value would have told stays unknown
                    lost = phi[i + 1] + pull
                    for j in range(r - i):
                        here[j] += lost * (phi[i + 1 + j] * variance + ahead[j])
    return gram, log_variance
