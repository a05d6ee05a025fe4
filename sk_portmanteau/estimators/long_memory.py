"""What the two long-memory forecasters share: an exact Gaussian fit and exact forecasts."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from .._types import Array
from ..inputs.observations import extended, read
from ..inputs.tables import target_for_sktime
from ..models.base import magnitude
from .base import SktimeMixin

if TYPE_CHECKING:  # the models import numba, which only a fit should wait for
    from ..models.long_memory import Process
    from ..models.long_memory_forecasts import Forecasts, Predictor

MAX_POINTS = 20_000
#: The mean, the variance and d.
_OTHER_PARAMETERS = 3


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

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> Any:
        """Let a frame of any library hold its dates. All of sktime's methods pass through here."""
        if hasattr(y, "columns"):
            y = target_for_sktime(y)
        return super()._check_X_y(X=X, y=y, **options)

    def _process(self) -> "Process":
        raise NotImplementedError

    def _differences(self) -> int:
        return 0

    def _levels(self, y: pd.Series) -> Array:
        if len(y) > MAX_POINTS:
            raise ValueError(
                f"the exact likelihood is limited to {MAX_POINTS:,} points; got {len(y):,}"
            )
        return read(y, "y").values[:, 0]

    def _predictor(self) -> "Predictor":
        from ..models.long_memory_forecasts import Predictor

        return Predictor(self._process(), self._params, self.mean_, self._differences())

    def _fit(self, y: pd.Series, X: Any, fh: Any) -> Self:
        from ..models.long_memory import fit_long_memory

        process = self._process()
        levels = self._levels(y)
        series = np.diff(levels, self._differences())
        needed = process.p + process.q + _OTHER_PARAMETERS
        if len(series) < needed:
            raise ValueError(f"the fit needs {needed} points after differencing; got {len(series)}")
        if not np.ptp(series):
            raise ValueError("the series is constant after differencing, so it has no likelihood")

        self._cur_y = y.copy()
        self._n_fit = len(series)
        self._unit = float(magnitude(series))
        self._params = fit_long_memory(series / self._unit, process)
        self.mean_ = float(series.mean())
        self.d_ = float(self._params[0])
        self.hurst_ = self.d_ + 0.5
        self.ar_ = process.ar(self._params)
        self.ma_ = process.ma(self._params)
        predictor = self._predictor()
        self._scale = predictor.scale(levels, self._unit)
        self.loglikelihood_ = predictor.log_likelihood(levels, self._scale)
        return self

    def _update(self, y: pd.Series, X: Any = None, update_params: bool = True) -> Self:
        seen = extended(self._cur_y, y)
        seen = seen[seen.index <= y.index[-1]]
        if update_params:
            return self._fit(seen, None, None)
        self._n_fit = min(self._n_fit, len(self._levels(seen)) - self._differences())
        self._cur_y = seen
        return self

    def _forecasts(self, fh: Any) -> "Forecasts":
        steps = fh.to_relative(self.cutoff).to_numpy()
        return self._predictor().forecast(self._cur_y.to_numpy(float), steps, self._scale)

    def _predict(self, fh: Any, X: Any) -> pd.Series:
        index = fh.to_absolute_index(self.cutoff)
        return pd.Series(self._forecasts(fh).means, index, name=self._cur_y.name)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> pd.DataFrame:
        index = fh.to_absolute_index(self.cutoff)
        return pd.DataFrame(self._forecasts(fh).deviations ** 2, index, self._get_varnames())

    def _predict_quantiles(self, fh: Any, X: Any, alpha: list[float]) -> pd.DataFrame:
        from scipy.special import ndtri

        forecasts = self._forecasts(fh)
        quantiles = forecasts.means[:, None] + forecasts.deviations[:, None] * ndtri(alpha)
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(quantiles, fh.to_absolute_index(self.cutoff), columns)
