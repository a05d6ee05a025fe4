"""The parameters of a GARCH model, as its kernel reads them.

The variance is omega plus weighted terms of three kinds: p past squared errors, o past squared
errors that were negative, and q past variances.

A column of parameters holds the slopes of the lagged terms of the mean and of its regressors,
omega, a share for each of the weights, and 1 / nu if the errors follow Student's t. The shares
break the persistence as one breaks a stick, which turns arch's constraints into a box.
"""

from typing import NamedTuple

from ..._compile.kernels import step
from ..._compile.lanes import LaneList, empty, repeated


class Terms(NamedTuple):
    """How many terms of each kind a model has; ``n_lags`` is how far back its mean looks."""

    n_lags: int
    n_lagged: int
    n_regressors: int
    p: int
    o: int
    q: int
    student: bool


#: GARCH(1,1) around a constant, with Gaussian errors: arch's default.
USUAL = Terms(n_lags=0, n_lagged=0, n_regressors=1, p=1, o=0, q=1, student=False)


@step
def omega_position(terms: Terms) -> int:
    """Return the row of omega among the parameters; the shares follow it."""
    return terms.n_lagged + terms.n_regressors


@step
def longest_lag(terms: Terms) -> int:
    """Return how far back the variance looks."""
    return max(terms.p, terms.o, terms.q)


@step
def weights_of(params: LaneList, terms: Terms) -> LaneList:
    """Turn the shares into alpha, gamma and beta."""
    p = terms.p
    offset = omega_position(terms) + 1
    weights = empty(p + terms.o + terms.q)
    left = repeated(1.0)
    for i in range(p + terms.o + terms.q):
        weights[i] = params[offset + i] * left
        left *= 1.0 - params[offset + i]
    # Where signs matter, a piece is half the weight of the errors of one sign.
    for i in range(terms.o):
        weights[p + i] *= 2.0
        if i < p:
            weights[i] *= 2.0
            weights[p + i] -= weights[i]
    return weights


@step
def to_shares(gradient: LaneList, params: LaneList, terms: Terms) -> None:
    """Carry derivatives by the weights back through `weights_of`, in place."""
    p = terms.p
    offset = omega_position(terms) + 1
    end = offset + p + terms.o + terms.q
    for i in range(terms.o):
        if i < p:
            gradient[offset + i] = 2.0 * (gradient[offset + i] - gradient[offset + p + i])
        gradient[offset + p + i] *= 2.0
    by_left = repeated(0.0)
    for i in range(end - 1, offset - 1, -1):
        gradient[i] -= by_left
        by_left += params[i] * gradient[i]
    left = repeated(1.0)
    for i in range(offset, end):
        gradient[i] *= left
        left *= 1.0 - params[i]
