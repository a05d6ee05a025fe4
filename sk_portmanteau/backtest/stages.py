"""Learns all that improves a backtest's later forecasts, from one set of left-out forecasts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.types import Array
from .accuracy import Loss
from .combination import Combination
from .correction import Correction
from .intervals import Intervals
from .regression import sampled_series
from .results import BacktestResult, CombinedGain
from .table import Backtest

#: In a large panel, the models are selected and the errors pooled on about so many rows.
_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Stages:
    """Each model's correction and intervals, and the models' combination with its own."""

    loss: Loss
    corrections: dict[Any, Correction | None]
    intervals: dict[Any, Intervals]
    combination: Combination
    combined_intervals: Intervals
    combined_gain: CombinedGain

    @classmethod
    def fit(
        cls, backtest: Backtest, result: BacktestResult, seasons: tuple[int, ...] | None, loss: Loss
    ) -> "Stages":
        names = list(backtest.models)
        best = int(np.argmax([result.models[name].is_best for name in names]))
        sample = _sample(backtest, names[best])
        corrections: dict[Any, Correction | None] = dict.fromkeys(names)
        intervals, left_out = {}, np.array([backtest.forecasts(name) for name in names])
        for name, forecasts in zip(names, left_out, strict=True):
            learnt = not result.models[name].obstacle and Correction.fit(
                backtest, name, seasons, loss
            )
            if learnt:
                corrections[name], forecasts[:] = learnt
            found = Intervals.fit(backtest, name, forecasts, sample)
            if learnt:
                found = found.with_own_factors(backtest, name, forecasts, learnt[0].gain)
            intervals[name] = found
        if len(names) == 1:
            (correction,) = corrections.values()
            share = correction.gain.share if correction else 0.0
            alone = Combination(np.ones((len(backtest.keys) + 1, 1)), np.ones(1, bool))
            return cls(
                loss, corrections, intervals, alone, found, CombinedGain(share, np.nan, share)
            )
        combination, combined, gain = Combination.fit(backtest, left_out, loss, sample, best)
        around = Intervals.fit(backtest, names[best], combined, sample)
        return cls(loss, corrections, intervals, combination, around, gain)

    def uncorrected_combination(self, backtest: Backtest) -> Combination:
        """Return the weights for forecasts that cannot be corrected, which may be far worse."""
        names = list(backtest.models)
        if len(names) == 1 or not any(self.corrections.values()):
            return self.combination
        sample = _sample(backtest, names[self.combination.selected.argmax()])
        return Combination.of_uncorrected(backtest, self.loss, sample)

    def to_data(self) -> dict[str, Any]:
        """Return all as dicts and arrays."""
        return {
            "loss": self.loss._asdict(),
            "corrections": {name: c and c.to_data() for name, c in self.corrections.items()},
            "intervals": {name: dict(vars(each)) for name, each in self.intervals.items()},
            "combination": dict(vars(self.combination)),
            "combined_intervals": dict(vars(self.combined_intervals)),
            "combined_gain": self.combined_gain._asdict(),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Stages":
        return cls(
            Loss(**data["loss"]),
            {name: c and Correction.from_data(c) for name, c in data["corrections"].items()},
            {name: Intervals(**each) for name, each in data["intervals"].items()},
            Combination(**data["combination"]),
            Intervals(**data["combined_intervals"]),
            CombinedGain(**data["combined_gain"]),
        )


def _sample(backtest: Backtest, model: Any) -> Array:
    """Return how many series each one stands for; zero for those that are not drawn."""
    return sampled_series(backtest, model, _MOST_ROWS, np.ones(len(backtest.keys)))
