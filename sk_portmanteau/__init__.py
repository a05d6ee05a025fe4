"""Residual diagnostics for sktime and scikit-learn."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._core.exceptions import (
    DiagnosticWarning,
    InadequateModelError,
    InadequateModelWarning,
    NoAdequateModelError,
)
from ._core.pickles import register_old_modules
from ._version import __version__

if TYPE_CHECKING:
    from . import simulation
    from .adapters.custom import CustomModel
    from .backtest.forecaster import CorrectedForecaster
    from .backtest.validator import BacktestValidator
    from .dependence.cross_correlation import CrossCorrelationTest
    from .dependence.hidden_correlation import HiddenCorrelationRegressor
    from .dependence.poincare import PoincareTest
    from .forecasters.long_memory import ARFIMA, FractionalGaussianNoise
    from .monitor.estimator import ResidualMonitor
    from .portmanteau.estimator import PortmanteauTest
    from .selection.diagnosed import DiagnosedForecaster
    from .selection.scorer import portmanteau_scorer, refit_adequate
    from .selection.search import GatedSearchCV

__all__ = [
    "ARFIMA",
    "BacktestValidator",
    "CorrectedForecaster",
    "CrossCorrelationTest",
    "CustomModel",
    "DiagnosedForecaster",
    "DiagnosticWarning",
    "FractionalGaussianNoise",
    "GatedSearchCV",
    "HiddenCorrelationRegressor",
    "InadequateModelError",
    "InadequateModelWarning",
    "NoAdequateModelError",
    "PoincareTest",
    "PortmanteauTest",
    "ResidualMonitor",
    "__version__",
    "portmanteau_scorer",
    "refit_adequate",
    "simulation",
]

# Loaded on first use, so that `--help` and worker processes do not wait for sktime.
_MODULES = {
    "ARFIMA": "forecasters.long_memory",
    "BacktestValidator": "backtest.validator",
    "CorrectedForecaster": "backtest.forecaster",
    "CrossCorrelationTest": "dependence.cross_correlation",
    "CustomModel": "adapters.custom",
    "DiagnosedForecaster": "selection.diagnosed",
    "FractionalGaussianNoise": "forecasters.long_memory",
    "GatedSearchCV": "selection.search",
    "HiddenCorrelationRegressor": "dependence.hidden_correlation",
    "PoincareTest": "dependence.poincare",
    "PortmanteauTest": "portmanteau.estimator",
    "ResidualMonitor": "monitor.estimator",
    "portmanteau_scorer": "selection.scorer",
    "refit_adequate": "selection.scorer",
}


def __getattr__(name: str) -> Any:
    if name == "simulation":
        return import_module(".simulation", __name__)
    if name in _MODULES:
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


register_old_modules()
