"""The ARFIMA forecaster."""

from typing import TYPE_CHECKING, Any

from .._checks import between, integer
from .long_memory import LongMemoryForecaster

if TYPE_CHECKING:
    from ..models.long_memory import Process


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
