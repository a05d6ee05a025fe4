"""Residual diagnostics for sktime and scikit-learn."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._exceptions import (
    DiagnosticWarning,
    InadequateModelError,
    InadequateModelWarning,
    NoAdequateModelError,
)
from ._version import __version__

if TYPE_CHECKING:
    from . import simulation
    from .estimators.arfima import ARFIMA
    from .estimators.backtest import BacktestValidator
    from .estimators.cross_correlation import CrossCorrelationTest
    from .estimators.custom_model import CustomModel
    from .estimators.diagnosed_forecaster import DiagnosedForecaster
    from .estimators.fractional_noise import FractionalGaussianNoise
    from .estimators.gated_search import GatedSearchCV
    from .estimators.hidden_correlation import HiddenCorrelationRegressor
    from .estimators.monitor import ResidualMonitor
    from .estimators.poincare import PoincareTest
    from .estimators.portmanteau import PortmanteauTest
    from .estimators.scorer import portmanteau_scorer, refit_adequate

__all__ = [
    "ARFIMA",
    "BacktestValidator",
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
    "ARFIMA": "arfima",
    "BacktestValidator": "backtest",
    "CrossCorrelationTest": "cross_correlation",
    "CustomModel": "custom_model",
    "DiagnosedForecaster": "diagnosed_forecaster",
    "FractionalGaussianNoise": "fractional_noise",
    "GatedSearchCV": "gated_search",
    "HiddenCorrelationRegressor": "hidden_correlation",
    "PoincareTest": "poincare",
    "PortmanteauTest": "portmanteau",
    "ResidualMonitor": "monitor",
    "portmanteau_scorer": "scorer",
    "refit_adequate": "scorer",
}


def __getattr__(name: str) -> Any:
    if name == "simulation":
        return import_module(".simulation", __name__)
    if name in _MODULES:
        return getattr(import_module(f".estimators.{_MODULES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
