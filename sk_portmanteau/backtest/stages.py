"""Learns all that improves a backtest's later forecasts, from one set of left-out forecasts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.types import Array
from .accuracy import Loss
from .combination import Combination
from .correction import Correction, CrossFitted
from .intervals import Intervals
from .panel import BySeries, Panel
from .results import BacktestResult, CombinedGain
from .survey import drawn, sampled
from .table import Backtest

#: In a large panel, the models are compared and the errors pooled on about so many rows.
_MOST_ROWS = 40_000

_Learnt = dict[Any, tuple[Correction, CrossFitted] | None]


@dataclass(frozen=True)
class Stages:
    """Each model's correction and intervals, and the models' combination with its own.

    Forecasts that cannot be corrected may be far worse, so they get the ``uncorrected`` weights.
    """

    loss: Loss
    corrections: dict[Any, Correction | None]
    intervals: dict[Any, Intervals]
    combination: Combination
    uncorrected: Combination
    combined_intervals: Intervals
    combined_gain: CombinedGain

    @classmethod
    def fit(
        cls, panel: Panel, result: BacktestResult, seasons: tuple[int, ...] | None, loss: Loss
    ) -> "Stages":
        """Learn what the series share from a sample, and then each one's sizes and weights."""
        names = list(result.models)
        best = names[int(np.argmax([model.is_best for model in result.models.values()]))]
        learnt = {
            name: None if model.obstacle else Correction.fit(panel, name, seasons, loss)
            for name, model in result.models.items()
        }
        importance = np.ones(len(result.keys))
        if loss.by_volume:  # half of the sample goes by size
            sizes = np.nan_to_num(result.models[best].by_series["mae"].to_numpy())
            sizes = (sizes / (sizes.max() or 1)) ** loss.power
            importance += sizes / (sizes.mean() or 1)
        weights = drawn(panel, best, _MOST_ROWS, importance)
        sample = sampled(panel, weights)
        shared = cls._of_sample(
            sample, (weights / importance)[sample.positions], learnt, best, loss
        )
        intervals, around, errors = panel.total(shared._by_series, learnt, best)
        combination, uncorrected = (
            replace(each, errors=np.vstack([own, each.errors[-1]]))
            for each, own in zip((shared.combination, shared.uncorrected), errors, strict=True)
        )
        return replace(
            shared,
            intervals={name: replace(shared.intervals[name], **intervals[name]) for name in names},
            combination=combination,
            uncorrected=uncorrected,
            combined_intervals=replace(shared.combined_intervals, **around),
        )

    @classmethod
    def _of_sample(
        cls, sample: Backtest, weights: Array, learnt: _Learnt, best: Any, loss: Loss
    ) -> "Stages":
        corrections = {name: each[0] if each else None for name, each in learnt.items()}
        left_out, intervals = _left_out(sample, learnt), {}
        for (name, correction), forecasts in zip(corrections.items(), left_out, strict=True):
            found = Intervals.fit(sample, name, forecasts)
            if correction:
                found = found.with_own_factors(sample, name, forecasts, correction.gain)
            intervals[name] = found
        if len(learnt) == 1:
            share = correction.gain.share if correction else 0.0
            alone = Combination(np.ones((1, 1)), np.ones(1, bool), np.zeros(1, bool))
            gain = CombinedGain(share, np.nan, share)
            return cls(loss, corrections, intervals, alone, alone, found, gain)
        combination, gain = Combination.fit(
            sample, left_out, loss, weights, list(learnt).index(best)
        )
        uncorrected = combination
        if any(learnt.values()):
            uncorrected = Combination.fit(sample, _left_out(sample, {}), loss, weights, None)[0]
        around = Intervals.fit(sample, best, combination.of_group(sample, left_out, loss)[1])
        return cls(loss, corrections, intervals, combination, uncorrected, around, gain)

    def _by_series(self, group: Backtest, learnt: _Learnt, best: Any) -> tuple[Any, ...]:
        def sizes(name: Any, forecasts: Array) -> dict[str, BySeries]:
            found = Intervals.by_series(group, name, forecasts)
            return {key: BySeries(group.positions, values) for key, values in found.items()}

        left_out = _left_out(group, learnt)
        intervals = {name: sizes(name, each) for name, each in zip(learnt, left_out, strict=True)}
        if len(learnt) == 1:
            alone = BySeries(group.positions, np.ones((len(group.keys), 1)))
            return intervals, intervals[best], (alone, alone)
        combination, combined = self.combination.of_group(group, left_out, self.loss)
        uncorrected = combination
        if any(learnt.values()):
            uncorrected = self.uncorrected.of_group(group, _left_out(group, {}), self.loss)[0]
        errors = (
            BySeries(group.positions, each.errors[:-1]) for each in (combination, uncorrected)
        )
        return intervals, sizes(best, combined), tuple(errors)

    def to_data(self) -> dict[str, Any]:
        """Return all as dicts and arrays."""
        return {
            "loss": self.loss._asdict(),
            "corrections": {name: c and c.to_data() for name, c in self.corrections.items()},
            "intervals": {name: dict(vars(each)) for name, each in self.intervals.items()},
            "combination": dict(vars(self.combination)),
            "uncorrected": dict(vars(self.uncorrected)),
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
            Combination(**data["uncorrected"]),
            Intervals(**data["combined_intervals"]),
            CombinedGain(**data["combined_gain"]),
        )


def _left_out(group: Backtest, learnt: _Learnt) -> Array:
    """Return the forecasts by (model, row): those left out of a correction, or else its own."""
    return np.array(
        [
            each[0].left_out(group, name, each[1])
            if (each := learnt.get(name))
            else group.forecasts(name)
            for name in group.models
        ]
    )
