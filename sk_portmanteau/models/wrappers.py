"""Models built around other models."""

from collections.abc import Callable, Sequence

import numpy as np

from .._types import Array
from .base import FittedModel, complete_rows


class _Wrapper(FittedModel):
    def __init__(self, parts: Sequence[FittedModel]) -> None:
        self.parts = parts
        self.model_df = max(part.model_df for part in parts)
        self.seasonal_df = max(part.seasonal_df for part in parts)
        self.arch_terms = parts[0].arch_terms
        self.slow = any(part.slow for part in parts)
        self.location = np.concatenate(
            [np.broadcast_to(part.location, part.residuals.shape[1]) for part in parts]
        )

    @property
    def last_error(self) -> str | None:  # type: ignore[override]
        return next((part.last_error for part in self.parts if part.last_error), None)


class Aligned(_Wrapper):
    """Models side by side on one time grid of ``n`` points.

    ``positions`` gives the grid point of each residual of each part, or -1 to leave it untested.
    Grid points that some part lacks are gaps.
    """

    def __init__(self, parts: Sequence[FittedModel], positions: Sequence[Array], n: int) -> None:
        super().__init__(parts)
        self.positions, self.n = positions, n
        self.residuals = self._place([part.residuals[None] for part in parts])[0]
        self.gaps = ~complete_rows(self.residuals)
        self.residuals[self.gaps] = np.nan

    def _place(self, batches: list[Array]) -> Array:
        placed = []
        for batch, where in zip(batches, self.positions, strict=True):
            placed.append(np.full((len(batch), self.n, batch.shape[2]), np.nan))
            placed[-1][:, where[where >= 0]] = batch[:, where >= 0]
        return np.concatenate(placed, axis=2)

    def replicate(self, innovations: Array) -> Array:
        ends = np.cumsum([part.residuals.shape[1] for part in self.parts])[:-1]
        batches = []
        for part, where, own in zip(
            self.parts, self.positions, np.split(innovations, ends, axis=2), strict=True
        ):
            tested = (where >= 0) & ~self.gaps[where]
            shocks = np.where(tested[:, None], own[:, where], np.nan_to_num(part.residuals))
            batches.append(part.replicate(shocks))
        return self._place(batches)

    def unshrunk(self) -> Array:
        return self._place([part.unshrunk()[None] for part in self.parts])[0]

    def gradients(self, length: int) -> Array | None:
        return self.parts[0].gradients(length) if len(self.parts) == 1 else None


class Adjusted(_Wrapper):
    """A model fitted after a trend or a season was estimated and removed.

    Removing them leaves its own correlation in the residuals, so replicates go through it too.
    """

    def __init__(self, inner: FittedModel, adjust: Callable[[Array], Array]) -> None:
        super().__init__([inner])
        self.residuals, self.adjust = inner.residuals, adjust

    def simulate(self, innovations: Array) -> Array:
        return self.adjust(self.parts[0].simulate(innovations))

    def refit(self, series: Array) -> Array:
        return self.parts[0].refit(series)

    def unshrunk(self) -> Array:
        return self.parts[0].unshrunk()

    def gradients(self, length: int) -> Array | None:
        return self.parts[0].gradients(length)


def remove_trend(series: Array, degree: int) -> Array:
    """Subtract from each series its least-squares polynomial."""
    powers = np.vander(np.linspace(-1, 1, series.shape[1]), degree + 1)
    basis = np.linalg.qr(powers)[0]
    return series - basis @ (basis.T @ np.nan_to_num(series))


def remove_season(series: Array, sp: int, level: Array | None) -> Array:
    """Subtract the season that classical decomposition finds in each series.

    For a multiplicative season, ``level`` is the observed trend that the season scales with.
    """
    n, half = series.shape[1], sp // 2
    weights = np.r_[0.5, np.ones(sp - 1), 0.5] / sp if sp % 2 == 0 else np.ones(sp) / sp
    trend = np.lib.stride_tricks.sliding_window_view(series, len(weights), axis=1) @ weights
    scale = np.ones((n, 1)) if level is None else level[-n:, None]
    detrended = (series[:, half : n - half] - trend) / scale[half : n - half]
    season = np.stack([detrended[:, (i - half) % sp :: sp].mean(axis=1) for i in range(sp)], 1)
    return series - (season - season.mean(axis=1, keepdims=True))[:, np.arange(n) % sp] * scale
