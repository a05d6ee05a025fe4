"""The forecasts of a search that combines several survivors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sktime.forecasting.base import BaseForecaster

from ...inputs.frames import columns_like


@dataclass(frozen=True)
class MeanForecast:
    """The plain mean of fitted forecasters. Intervals average their quantiles."""

    members: list[BaseForecaster]

    def predict(self, **options: Any) -> Any:
        return _mean([member.predict(**options) for member in self.members])

    def predict_interval(self, **options: Any) -> Any:
        return _mean([member.predict_interval(**options) for member in self.members])

    def predict_quantiles(self, **options: Any) -> Any:
        return _mean([member.predict_quantiles(**options) for member in self.members])

    def predict_var(self, *, cov: bool, **options: Any) -> Any:
        """Average standard deviations, which is what averaging Gaussian quantiles does."""
        if cov:
            raise NotImplementedError("a search with combine has no covariances; use cov=False")
        return _mean([member.predict_var(**options) ** 0.5 for member in self.members]) ** 2

    def predict_proba(self, **options: Any) -> Any:
        raise NotImplementedError("a search with combine has no predict_proba; use its quantiles")


def _mean(forecasts: list[Any]) -> Any:
    """Average by time and variable. Only names that differ, as unnamed ones do, go by position."""
    first = forecasts[0]
    values = [columns_like(each, first).reindex(first.index).to_numpy(float) for each in forecasts]
    mean = first.astype(float)
    mean.iloc[:] = np.mean([value.reshape(first.shape) for value in values], axis=0)
    return mean
