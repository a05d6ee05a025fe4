"""sktime's pipeline, for one that ends in a test. It only adds the verdict to a notebook.

It keeps sktime's name, from which the keys of ``set_params`` in a larger composition are made.
"""

from typing import Any

from sktime.forecasting import compose

from ..reporting.rendering import ShowsVerdict
from ..reporting.report import Report
from .diagnosed import checks_within
from .verdict import Verdict


class TransformedTargetForecaster(ShowsVerdict, compose.TransformedTargetForecaster):
    """``transformer * (forecaster * test)``."""

    _summary_call = "forecaster_.summary()"

    def _verdict_report(self) -> Report | None:
        checks = tuple(checks_within(self))
        return Verdict(checks).report() if checks else None

    def __rmul__(self, other: Any) -> Any:
        return showing_verdict(super().__rmul__(other))


def showing_verdict(product: Any) -> Any:
    """Return one of sktime's products as the class above, if it is that kind of pipeline."""
    if type(product) is not compose.TransformedTargetForecaster:
        return product
    return TransformedTargetForecaster(product.steps)
