"""The checked options of a portmanteau test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
    stop_clear_passes: bool = False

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
    def may_steady(self) -> bool:
        """Whether the rows are ours to choose, so that heavy tails may add steadied ones."""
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
