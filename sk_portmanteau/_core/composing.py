"""The ``*`` operator of the tests: a test in a pipeline judges that pipeline's forecaster.

sktime's own operators for parameter fitters would hand the test the raw series.
"""

from functools import reduce
from operator import mul
from typing import Any, NoReturn

from sktime.forecasting.base import BaseForecaster
from sktime.param_est.compose import ParamFitterPipeline
from sktime.param_est.plugin import PluginParamsTransformer
from sktime.transformations.adapt import TabularToSeriesAdaptor
from sktime.transformations.base import BaseTransformer
from sktime.transformations.compose import TransformerPipeline
from sktime.utils.sklearn import is_sklearn_transformer

from .estimator import Composes


def _steps_of(factor: Any) -> list[Any]:
    if isinstance(factor, AwaitingForecaster):
        return factor.steps
    if isinstance(factor, TransformedTest):
        return [*(step for _, step in factor.transformers_.steps_), factor.param_est]
    if isinstance(factor, TestThenTransformer):
        return [*_steps_of(factor.param_est), factor.transformer]
    if isinstance(factor, Composes | BaseForecaster | BaseTransformer):
        return [factor]
    if is_sklearn_transformer(factor):
        return [TabularToSeriesAdaptor(factor)]
    if hasattr(factor, "predict"):
        raise TypeError(
            f"only an sktime forecaster composes with a test; got {type(factor).__name__}. Fit it, "
            "and call PortmanteauTest().fit(y, model=fitted, exog=X)"
        )
    return []


def times(left: Any, right: Any) -> Any:
    """Return ``left * right``, of which at least one holds a test."""
    first, second = _steps_of(left), _steps_of(right)
    if not (first and second):
        return NotImplemented
    steps = [*first, *second]
    tests = [step for step in steps if isinstance(step, Composes)]
    others = [step for step in steps if not isinstance(step, Composes)]
    if any(isinstance(step, BaseForecaster) for step in others):
        return reduce(lambda model, test: test._with_forecaster(model), tests, reduce(mul, others))
    if len(tests) == 1 and steps[-1] is tests[0]:
        pipeline = reduce(mul, others)
        transformers = pipeline.steps if type(pipeline) is TransformerPipeline else [pipeline]
        return TransformedTest(tests[0], transformers)
    return AwaitingForecaster(steps)


class _Factor:
    def __mul__(self, other: Any) -> Any:
        return times(self, other)

    def __rmul__(self, other: Any) -> Any:
        return times(other, self)


class TransformedTest(_Factor, ParamFitterPipeline):
    """``transformer * test``: tests the transformed series, unless a forecaster joins it."""


class TestThenTransformer(_Factor, PluginParamsTransformer):
    """``test * transformer`` as release 0.3 saved it."""


class AwaitingForecaster(_Factor):
    """A product such as ``test * transformer``, which means nothing until a forecaster joins it.

    It is no transformer, so sktime cannot take it into a pipeline in which the test would be idle.
    """

    def __init__(self, steps: list[Any]) -> None:
        self.steps = steps

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.steps))

    def fit(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError(
            f"{self!r} has no forecaster to test. Multiply it by one, as in transformer * "
            "forecaster * test; to test a transformed series, write transformer * test"
        )

    fit_transform = __sklearn_clone__ = fit
