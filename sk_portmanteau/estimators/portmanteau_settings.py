"""The parameters of a portmanteau test, checked and put in canonical form."""

from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks as checks
from ..inference.settings import INNOVATIONS, METHODS, Settings
from ..statistics.lag_windows import POSITIVE_WINDOWS
from ..statistics.portmanteau import STATISTICS

if TYPE_CHECKING:
    from .portmanteau import PortmanteauTest


def checked_settings(test: "PortmanteauTest") -> Settings:
    """Check every parameter that the result depends on."""

    def optional(name: str, check: Any, *limits: Any) -> Any:
        value = getattr(test, name)
        return None if value is None else check(name, value, *limits)

    return Settings(
        statistics=_statistics(test.statistic),
        method=checks.choice("method", test.method, METHODS),
        lags=optional("lags", checks.integers, 1),
        seasons=optional("sp", checks.integers, 1),
        horizon=checks.integer("horizon", test.horizon, 1),
        tolerance=checks.share("tolerance", test.tolerance),
        bias=checks.flag("bias", test.bias),
        model_df=optional("model_df", checks.integer, 0),
        innovations=checks.choice("innovations", test.innovations, INNOVATIONS),
        kernel=checks.choice("kernel", test.kernel, POSITIVE_WINDOWS),
        bandwidth=optional("bandwidth", checks.between, 1, np.inf),
        multiplier=checks.choice("multiplier", test.multiplier, ("expected", "random")),
        transform=optional("residual_transform", checks.choice, ("squared", "absolute")),
        trim=_trim(test.trim),
        n_replicates=checks.replicates(test.n_replicates),
        library=checks.choice("refit", test.refit, ("auto", "library")) == "library",
        threshold=checks.between("p_threshold", test.p_threshold, 0, 1),
        seed=checks.seed(test.random_state),
    )


def _statistic(value: Any) -> Any:
    if callable(value):
        return value
    if isinstance(value, str) and checks.squash(value) == "mahdimcleod":
        return "gvtest"
    return checks.choice("statistic", value, [*STATISTICS, "auto"])


def _statistics(value: Any) -> tuple[Any, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    names = [_statistic(item) for item in (value if several else [value])]
    if names == ["auto"]:
        return ()
    if not names or "auto" in names:
        raise ValueError(f'statistic must be "auto" alone, or one or more others; got {value!r}')
    return tuple(dict.fromkeys(names))


def _trim(value: Any) -> tuple[float, float]:
    pair = list(value) if isinstance(value, Iterable) else [value, value]
    if len(pair) != 2 or not all(isinstance(x, Real) and 0 <= float(x) < 0.5 for x in pair):
        raise ValueError(f"trim must be a share from 0 to below 0.5, or a pair; got {value!r}")
    return float(pair[0]), float(pair[1])
