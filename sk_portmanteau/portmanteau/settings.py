"""The parameters of a portmanteau test, checked and put in canonical form."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import checks
from ..statistics.lag_windows import POSITIVE_WINDOWS
from ..statistics.portmanteau import STATISTICS
from .predictors import PREDICTORS

if TYPE_CHECKING:
    from .estimator import PortmanteauTest


METHODS = ("mc", "wild_mc", "asymptotic", "imhof", "weak_arma")
INNOVATIONS = ("auto", "signflip", "bootstrap", "permutation", "gaussian", "t", "stable", "garch")


@dataclass(frozen=True)
class Settings:
    """`PortmanteauTest`'s parameters in canonical form. ``statistics`` is empty for "auto"."""

    statistics: tuple[str | Callable[..., Any], ...]
    method: str
    lags: tuple[int, ...] | None
    seasons: tuple[int, ...] | None
    horizon: int
    tolerance: float
    bias: bool
    model_df: int | None
    innovations: str
    kernel: str
    bandwidth: float | None
    multiplier: str
    transform: str | None
    trim: tuple[float, float]
    n_replicates: int
    library: bool
    threshold: float
    seed: int
    large_panel: bool = False
    predictors: tuple[str, ...] = ()

    @property
    def simulated(self) -> bool:
        return self.method in ("mc", "wild_mc")

    @property
    def has_users_statistic(self) -> bool:
        return any(callable(statistic) for statistic in self.statistics)

    @property
    def rows_are_separate(self) -> bool:
        """Whether a row's p-value needs nothing of the lags before its own."""
        return self.simulated or (self.method == "asymptotic" and self.innovations != "stable")

    @property
    def rows_are_chosen(self) -> bool:
        """Whether the user said what to look at."""
        return bool(self.statistics or self.lags or self.transform or any(self.trim))

    @property
    def may_winsorize(self) -> bool:
        """Whether the rows are ours to choose, so that heavy tails may add winsorized ones."""
        plain = not (self.statistics or self.transform or any(self.trim))
        return plain and self.simulated and self.innovations in ("auto", "signflip")

    def __post_init__(self) -> None:
        """Refuse the combinations that have no valid p-value, naming one that has."""
        custom = self.has_users_statistic
        if custom and not self.simulated:
            raise ValueError(f'a callable statistic has no {self.method} p-value; use method="mc"')
        if custom and self.method == "wild_mc" and self.multiplier == "expected":
            raise ValueError(
                'multiplier="expected" tapers autocorrelations, which a callable statistic does '
                'not expose; use multiplier="random" or method="mc"'
            )
        if self.innovations == "signflip" and (self.transform or "li_mak" in self.statistics):
            raise ValueError(
                "random signs leave squared and absolute residuals as they are, so "
                'innovations="signflip" gives no p-value; use innovations="bootstrap"'
            )
        if "li_mak" in self.statistics and self.transform == "absolute":
            raise ValueError('li_mak is defined on squares; use residual_transform="squared"')
        if self.innovations == "stable" and self.method in ("imhof", "weak_arma"):
            raise ValueError(
                f'method="{self.method}" assumes a finite variance; with innovations="stable" '
                'use method="mc"'
            )
        if self.innovations == "garch" and self.method in ("asymptotic", "imhof"):
            raise ValueError(
                f'method="{self.method}" assumes a constant variance; with innovations="garch" '
                'use method="mc" or "weak_arma"'
            )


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
        predictors=_predictors(test.predictors),
    )


def _predictors(value: Any) -> tuple[str, ...]:
    given = checks.names(value) or ()
    return tuple(dict.fromkeys(checks.choice("predictors", name, PREDICTORS) for name in given))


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
