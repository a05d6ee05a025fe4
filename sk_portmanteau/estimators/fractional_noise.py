"""The fractional Gaussian noise forecaster."""

from typing import TYPE_CHECKING, Any

from .._checks import between
from .long_memory import LongMemoryForecaster

if TYPE_CHECKING:
    from ..models.long_memory import Process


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
