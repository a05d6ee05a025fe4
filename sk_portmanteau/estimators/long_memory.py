"""What the two long-memory forecasters share: an exact Gaussian fit and exact forecasts."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from .._types import Array
from ..inputs.observations import extended, read
from ..models.base import magnitude
from .base import SktimeMixin

MAX_POINTS = 20_000


class LongMemoryForecaster(SktimeMixin, BaseForecaster):
    """A stationary Gaussian process about its sample mean, after whole differences."""

    _tags = {  # noqa: RUF012
        "authors": "sk_portmanteau developers",
        "maintainers": "sk_portmanteau developers",
        "capability:exogenous": False,
        "capability:pred_int": True,
        "capability:update": True,
        "requires-fh-in-fit": False,
    }

    def _process(self) -> Any:
        raise NotImplementedError

    def _differences(self) -> int:
        return 0

    def _series(self, y: Any) -> Array:
        if len(y) > MAX_POINTS:
            raise ValueError(
                f"the exact likelihood is limited to {MAX_POINTS:,} points; got {len(y):,}"
            )
        return np.diff(read(y, "y").values[:, 0], self._differences())

    def _fit(self, y: Any, X: Any, fh: Any) -> Self:
        from ..models.long_memory import fit_long_memory

        process, series = self._process(), self._series(y)
        if len(series) < (needed := process.p + process.q + 3):
            raise ValueError(f"the fit needs {needed} points after differencing; got {len(series)}")
        if not np.ptp(series):
            raise ValueError("the series is constant after differencing, so it has no likelihood")
        self._cur_y, self._n_fit = y.copy(), len(series)
        self._unit, self.mean_ = float(magnitude(series)), float(series.mean())
        self._params = fit_long_memory(series / self._unit, process)
        errors, variances = self._filter(series - self.mean_)
        self._scale = float(np.sqrt(np.mean((errors / self._unit) ** 2))) * self._unit
        spread = np.log(2 * np.pi) + 2 * np.log(self._scale) + 1
        self.loglikelihood_ = -0.5 * float(len(series) * spread + np.log(variances).sum())
        self.d_ = float(self._params[0])
        self.hurst_ = self.d_ + 0.5
        self.ar_, self.ma_ = process.arma(self._params)
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        seen = extended(self._cur_y, y)
        seen = seen[seen.index <= y.index[-1]]
        if update_params:
            return self._fit(seen, None, None)
        self._n_fit = min(self._n_fit, len(self._series(seen)))
        self._cur_y = seen
        return self

    def _filter(self, series: Array, simulate: bool = False) -> tuple[Array, Array]:
        found = self._process().filter(
            series[None], np.zeros(1, int), self._params[:, None], simulate
        )
        return found[0][0], found[1][0]

    def _moments(self, fh: Any) -> tuple[pd.Index, Array, Array]:
        """Return the horizon's labels, and the mean and the deviation of each forecast."""
        steps, order = fh.to_relative(self.cutoff).to_numpy(), self._differences()
        levels = self._cur_y.to_numpy(float)
        errors, variances = self._filter(np.diff(levels, order) - self.mean_)
        past = np.r_[np.full(order, np.nan), np.sqrt(variances)]
        means = [levels - np.r_[np.zeros(order), errors] * past]
        deviations = [past]
        if (ahead := int(steps.max())) > 0:
            path = self._filter(np.r_[errors, np.zeros(ahead)], True)[0][-ahead:] + self.mean_
            weights = self._process().forecast_weights(self._params, len(errors), ahead)
            for done in range(order - 1, -1, -1):
                path, weights = np.diff(levels, done)[-1] + path.cumsum(), weights.cumsum(axis=0)
            means.append(path)
            deviations.append(np.linalg.norm(weights, axis=1))
        rows = np.maximum(steps + len(levels), 0)  # row 0 stands for times before the series
        mean, deviation = (
            np.concatenate([[np.nan], *parts])[rows] for parts in (means, deviations)
        )
        return fh.to_absolute_index(self.cutoff), mean, deviation * self._scale

    def _predict(self, fh: Any, X: Any) -> pd.Series:
        index, mean, _ = self._moments(fh)
        return pd.Series(mean, index=index, name=self._cur_y.name)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> pd.DataFrame:
        index, _, deviation = self._moments(fh)
        return pd.DataFrame(deviation**2, index=index, columns=self._get_varnames())

    def _predict_quantiles(self, fh: Any, X: Any, alpha: list[float]) -> pd.DataFrame:
        from scipy.special import ndtri

        index, mean, deviation = self._moments(fh)
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(mean[:, None] + deviation[:, None] * ndtri(alpha), index, columns)
