"""Models built around other models."""

from collections.abc import Callable, Sequence

import numpy as np

from .._core.types import Array
from .base import FittedModel, complete_rows


class _Wrapper(FittedModel):
    def __init__(self, parts: Sequence[FittedModel]) -> None:
        self.parts = parts
        self.model_df = max(part.model_df for part in parts)
        self.seasonal_df = max(part.seasonal_df for part in parts)
        self.arch_terms = parts[0].arch_terms
        if len(parts) == 1:
            self.exact_df = parts[0].exact_df
        self.slow = any(part.slow for part in parts)
        self.location = np.concatenate(
            [np.broadcast_to(part.location, part.residuals.shape[1]) for part in parts]
        )

    @property
    def last_error(self) -> str | None:  # type: ignore[override]
        return next((part.last_error for part in self.parts if part.last_error), None)

    def gradients(self, length: int) -> Array | None:
        return self.parts[0].gradients(length) if len(self.parts) == 1 else None


class Aligned(_Wrapper):
    """Models side by side on one time grid of ``n`` points.

    ``positions`` gives the grid point of each residual of each part, or -1 to leave it untested.
    Grid points that some part lacks are gaps.
    """

    def __init__(self, parts: Sequence[FittedModel], positions: Sequence[Array], n: int) -> None:
        super().__init__(parts)
        self.positions = positions
        self.n = n
        self.residuals = self._place([part.residuals[None] for part in parts])[0]
        self.gaps = ~complete_rows(self.residuals)
        self.residuals[self.gaps] = np.nan

    def _place(self, batches: list[Array]) -> Array:
        placed = []
        for batch, where in zip(batches, self.positions, strict=True):
            on_grid = np.full((len(batch), self.n, batch.shape[2]), np.nan)
            on_grid[:, where[where >= 0]] = batch[:, where >= 0]
            placed.append(on_grid)
        return np.concatenate(placed, axis=2)

    def replicate(self, innovations: Array) -> Array:
        ends = np.cumsum([part.residuals.shape[1] for part in self.parts])[:-1]
        by_part = np.split(innovations, ends, axis=2)
        batches = []
        for part, where, drawn in zip(self.parts, self.positions, by_part, strict=True):
            # Untested points still drive the model, with the residuals that they had.
            tested = (where >= 0) & ~self.gaps[where]
            shocks = np.where(tested[:, None], drawn[:, where], np.nan_to_num(part.residuals))
            batches.append(part.replicate(shocks))
        return self._place(batches)

    def leverage_adjusted(self) -> Array:
        return self._place([part.leverage_adjusted()[None] for part in self.parts])[0]


class Adjusted(_Wrapper):
    """A model fitted after a trend or a season was estimated and removed.

    Removing them leaves its own correlation in the residuals, so replicates go through it too.
    """

    def __init__(self, inner: FittedModel, adjust: Callable[[Array], Array]) -> None:
        super().__init__([inner])
        self.residuals = inner.residuals
        self.adjust = adjust

    def simulate(self, innovations: Array) -> Array:
        return self.adjust(self.parts[0].simulate(innovations))

    def refit(self, series: Array) -> Array:
        return self.parts[0].refit(series)

    def leverage_adjusted(self) -> Array:
        return self.parts[0].leverage_adjusted()


class Shifted(_Wrapper):
    """A model whose forecasts get known ``offsets`` added, such as the theta method's drift."""

    def __init__(self, inner: FittedModel, offsets: Array) -> None:
        super().__init__([inner])
        self.offsets = offsets
        self.residuals = inner.residuals - offsets
        # The inner fit does not see the offsets, so nothing draws this mean to zero.
        self.location = np.nanmean(self.residuals, axis=0)

    def simulate(self, innovations: Array) -> Array:
        return self.parts[0].simulate(innovations + self.offsets)

    def refit(self, series: Array) -> Array:
        return self.parts[0].refit(series) - self.offsets


def remove_trend(series: Array, degree: int) -> Array:
    """Subtract from each series its least-squares polynomial."""
    powers = np.vander(np.linspace(-1, 1, series.shape[1]), degree + 1)
    basis = np.linalg.qr(powers)[0]
    return series - basis @ (basis.T @ np.nan_to_num(series))


def remove_season(series: Array, sp: int, level: Array | None) -> Array:
    """Subtract the season that classical decomposition finds in each series.

    For a multiplicative season, ``level`` is the observed trend that the season scales with.
    """
    n = series.shape[1]
    half = sp // 2
    weights = np.ones(sp) / sp
    if sp % 2 == 0:  # an even season needs one more point to be centred
        weights = np.r_[0.5, np.ones(sp - 1), 0.5] / sp
    trend = np.lib.stride_tricks.sliding_window_view(series, len(weights), axis=1) @ weights
    scale = np.ones((n, 1)) if level is None else level[-n:, None]
    detrended = (series[:, half : n - half] - trend) / scale[half : n - half]
    season = np.stack([detrended[:, (i - half) % sp :: sp].mean(axis=1) for i in range(sp)], 1)
    season -= season.mean(axis=1, keepdims=True)
    return series - season[:, np.arange(n) % sp] * scale


class Settling(FittedModel):
    """Errors that are white noise plus the fading trace of a start, which replicates get too.

    ``settled`` are the errors that the recursion would have had from a typical start.
    """

    batch_width = 1

    def __init__(self, residuals: Array, settled: Array) -> None:
        self.residuals = residuals
        self.settled = settled
        self.location = settled.mean(axis=0)

    def simulate(self, innovations: Array) -> Array:
        return innovations

    def refit(self, series: Array) -> Array:
        return series + (self.residuals - self.settled)

    def gradients(self, length: int) -> Array:
        return np.zeros((length, 1, 1, 0))

    def leverage_adjusted(self) -> Array:
        return self.settled
