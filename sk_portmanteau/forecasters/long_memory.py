"""The ARFIMA and fractional Gaussian noise forecasters: an exact fit and exact forecasts."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from .._core.checks import between, integer
from .._core.estimator import SktimeMixin
from .._core.pickles import public
from .._core.types import Array
from ..inputs.for_sktime import ReadsLongTables, matched_to
from ..inputs.observations import extended, read
from ..models.base import magnitude

if TYPE_CHECKING:
    from ..models.long_memory import Forecasts, Predictor, Process


MAX_POINTS = 20_000
#: The mean, the variance and d.
_OTHER_PARAMETERS = 3


class LongMemoryForecaster(ReadsLongTables, SktimeMixin, BaseForecaster):
    """A stationary Gaussian process about its sample mean, after whole differences."""

    _tags = {  # noqa: RUF012
        "authors": "sk_portmanteau developers",
        "maintainers": "sk_portmanteau developers",
        "capability:exogenous": False,
        "capability:pred_int": True,
        "capability:update": True,
        "requires-fh-in-fit": False,
    }

    def _fitted_target(self) -> Any:
        return getattr(self, "_cur_y", None)

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> Any:
        target = None if y is None else matched_to(self, self._read_target(y)[0])
        X, target, *schemas = super()._check_X_y(X=X, y=target, **options)
        return X, self._numbered_on(y, target, None)[0], *schemas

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
        from ..models.long_memory import Predictor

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
        with self._needing_a_frequency(fh):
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


@public
class ARFIMA(LongMemoryForecaster):
    """Fractionally integrated ARMA, by exact Gaussian likelihood about the sample mean.

    Forecasts and their intervals are exact given the parameters. The cost grows with the square
    of the length, which is limited to 20,000 points.

    Parameters
    ----------
    order : (int, int), default=(0, 0)
        The AR and MA orders.
    d : float, optional
        Fixes the memory parameter, between -0.5 and 0.5. By default it is estimated.
    differences : int, default=0
        Whole differences taken first; their mean is then a drift.

    Attributes
    ----------
    d_, hurst_ : float
        The memory parameter of the differenced series, and that plus one half.
    ar_, ma_ : ndarray
        Coefficients from lag 1; MA terms carry a plus sign.
    mean_, loglikelihood_ : float
        Of the differenced series.

    Examples
    --------
    >>> from statsmodels.datasets import nile
    >>> from sk_portmanteau import ARFIMA
    >>> model = ARFIMA().fit(nile.load().data["volume"])
    >>> round(model.d_, 2), model.predict_interval([1, 2]).shape
    (0.36, (2, 2))
    """

    def __init__(
        self, order: tuple[int, int] = (0, 0), d: float | None = None, differences: int = 0
    ) -> None:
        self.order = order
        self.d = d
        self.differences = differences
        super().__init__()

    def _process(self) -> "Process":
        from ..models.long_memory import Process

        if not isinstance(self.order, tuple | list) or len(self.order) != 2:
            raise ValueError(f"order must be a pair (p, q); got {self.order!r}")
        p, q = (integer("order", value, 0) for value in self.order)
        return Process(p, q, None if self.d is None else between("d", self.d, -0.5, 0.5))

    def _differences(self) -> int:
        return integer("differences", self.differences, 0)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{}, {"order": (1, 0), "d": 0.2}]


@public
class FractionalGaussianNoise(LongMemoryForecaster):
    """Fractional Gaussian noise, by exact likelihood about the sample mean.

    The cost grows with the square of the length, which is limited to 20,000 points.

    Parameters
    ----------
    hurst : float, optional
        Fixes the Hurst exponent, between 0 and 1. By default it is estimated.

    Attributes
    ----------
    hurst_, d_ : float
        The Hurst exponent, and that less one half.
    mean_, loglikelihood_ : float
        The sample mean and the maximized log likelihood.

    Examples
    --------
    >>> from statsmodels.datasets import nile
    >>> from sk_portmanteau import FractionalGaussianNoise
    >>> round(FractionalGaussianNoise().fit(nile.load().data["volume"]).hurst_, 1)
    0.8
    """

    def __init__(self, hurst: float | None = None) -> None:
        self.hurst = hurst
        super().__init__()

    def _process(self) -> "Process":
        from ..models.long_memory import Process

        d = None if self.hurst is None else between("hurst", self.hurst, 0, 1) - 0.5
        return Process(d=d, noise=True)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{}, {"hurst": 0.7}]
