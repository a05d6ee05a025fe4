"""The ``*`` operator of the tests: a test in a pipeline judges that pipeline's forecaster.

sktime's own operators for parameter fitters would hand the test the raw series.
"""

from functools import reduce
from operator import mul
from typing import Any

from sktime.forecasting.base import BaseForecaster
from sktime.param_est.base import BaseParamFitter
from sktime.param_est.compose import ParamFitterPipeline
from sktime.param_est.plugin import PluginParamsTransformer
from sktime.transformations.adapt import TabularToSeriesAdaptor
from sktime.transformations.base import BaseTransformer
from sktime.utils.sklearn import is_sklearn_transformer


def _completed(test: Any, transformers: list[Any], forecaster: BaseForecaster) -> Any:
    return test._with_forecaster(reduce(mul, [*transformers, forecaster]))


def _as_sktime(step: Any) -> Any:
    return TabularToSeriesAdaptor(step) if is_sklearn_transformer(step) else step


def times(test: Any, other: Any) -> Any:
    """Return ``test * other``."""
    other = _as_sktime(other)
    if isinstance(other, BaseTransformer):
        return TestThenTransformer(test, other)
    return _with_model(test, other)


def reflected_times(test: Any, other: Any) -> Any:
    """Return ``other * test``."""
    pipeline = BaseParamFitter.__rmul__(test, other)
    if isinstance(pipeline, ParamFitterPipeline):
        return TransformedTest(test, pipeline.transformers)
    return _with_model(test, other)


def _with_model(test: Any, other: Any) -> Any:
    if isinstance(other, BaseForecaster):
        return test._with_forecaster(other)
    if hasattr(other, "predict"):
        raise TypeError(
            f"only an sktime forecaster composes with a test; got {type(other).__name__}. Fit it, "
            "and call PortmanteauTest().fit(y, model=fitted, exog=X)"
        )
    return NotImplemented


class TransformedTest(ParamFitterPipeline):
    """``transformer * test``: tests the transformed series, unless a forecaster follows."""

    def _transformers(self) -> list[Any]:
        return [step for _, step in self.transformers_.steps_]

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, BaseForecaster):
            return _completed(self.param_est, self._transformers(), other)
        return times(self, other)

    def __rmul__(self, other: Any) -> Any:
        if isinstance(other, BaseForecaster):
            return self.param_est._with_forecaster(reduce(mul, [other, *self._transformers()]))
        other = _as_sktime(other)
        if isinstance(other, BaseTransformer):
            return TransformedTest(self.param_est, (other * self.transformers_).steps)
        return NotImplemented

    def _with_forecaster(self, forecaster: BaseForecaster) -> Any:
        return self * forecaster


class TestThenTransformer(PluginParamsTransformer):
    """``test * transformer``, on its way to a forecaster."""

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, BaseForecaster):
            return _completed(self.param_est, [self.transformer], other)
        other = _as_sktime(other)
        if isinstance(other, BaseTransformer):
            return TestThenTransformer(self.param_est, self.transformer * other)
        return super().__mul__(other)
