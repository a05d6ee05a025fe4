"""Saved objects: the names that they carry, today and in earlier releases.

A pickle names the module of each class in it. Earlier releases had other modules, so each of
those gets an entry in ``sys.modules`` that finds today's class when asked. A class whose fields
have changed converts them in its ``__setstate__``.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

_PACKAGE = __name__.partition(".")[0]
_Class = TypeVar("_Class", bound=type)

#: Old names to new ones, within the package. A new name without a module is a public one.
OLD_NAMES = {
    "_exceptions.DiagnosticWarning": "DiagnosticWarning",
    "_exceptions.InadequateModelError": "InadequateModelError",
    "_exceptions.InadequateModelWarning": "InadequateModelWarning",
    "_exceptions.NoAdequateModelError": "NoAdequateModelError",
    "_exceptions.UntestableError": "_core.exceptions.UntestableError",
    "adapters.streams.state.MonitorState": "monitor.state.MonitorState",
    "backtest.history.History": "_core.pickles.Retired",
    "backtest.libraries.FailedFolds": "_core.pickles.Retired",
    "backtest.long_table.Columns": "_core.pickles.Retired",
    "backtest.long_table.LongTable": "_core.pickles.Retired",
    "backtest.outside.Exog": "_core.pickles.Retired",
    "backtest.span.Span": "_core.pickles.Retired",
    "estimators.arfima.ARFIMA": "ARFIMA",
    "estimators.backtest.BacktestValidator": "BacktestValidator",
    "estimators.cross_correlation.CrossCorrelationTest": "CrossCorrelationTest",
    "estimators.custom_model.CustomModel": "CustomModel",
    "estimators.diagnosed_forecaster.DiagnosedForecaster": "DiagnosedForecaster",
    "estimators.fractional_noise.FractionalGaussianNoise": "FractionalGaussianNoise",
    "estimators.gated_search.GatedSearchCV": "GatedSearchCV",
    "estimators.hidden_correlation.HiddenCorrelationRegressor": "HiddenCorrelationRegressor",
    "estimators.monitor.ResidualMonitor": "ResidualMonitor",
    "estimators.poincare.PoincareTest": "PoincareTest",
    "estimators.portmanteau.PortmanteauTest": "PortmanteauTest",
    "estimators.scorer._Scorer": "selection.scorer._Scorer",
    "estimators.scorer._best_adequate": "selection.scorer._best_adequate",
    "estimators.scorer._held_out_pvalue": "selection.scorer._held_out_pvalue",
    "estimators.searching.folds.TooShortError": "selection.rules.TooShortError",
    "estimators.searching.series_parts.Division": "selection.by_series.Division",
    "estimators.verdicts.Failure": "_core.results.Failure",
    "estimators.verdicts.Verdict": "_core.pickles.Retired",
    "inference.backtests.results.BacktestDiagnosis": "backtest.results.BacktestResult",
    "inference.backtests.results.Finding": "_core.pickles.Retired",
    "inference.backtests.results.ModelVerdict": "_core.pickles.Retired",
    "inference.backtests.results.Profile": "_core.pickles.Retired",
    "inference.diagnosis.CrossDiagnosis": "dependence.cross_correlation.CrossResult",
    "inference.diagnosis.DecisivePoint": "portmanteau.results.DecisivePoint",
    "inference.diagnosis.Diagnosis": "portmanteau.results.SeriesResult",
    "inference.diagnosis.NeighbourDiagnosis": "dependence.poincare.PoincareResult",
    "inference.diagnosis.PanelDiagnosis": "portmanteau.results.PanelResult",
    "inference.monitoring.detectors.Detectors": "monitor.detector.Detectors",
    "inference.monitoring.log.Log": "monitor.detector.Buffer",
    "inference.monitoring.watch.Watch": "monitor.detector.DetectorState",
    "inference.stable.StableParameters": "statistics.stable.StableParameters",
    "inputs.streams.scale.Season": "monitor.stream.Season",
    "inputs.streams.scale.TimeScale": "inputs.time_axis.TimeAxis",
    "inputs.text_times.TimeError": "inputs.time_spellings.TimeError",
}


class Retired:
    """Holds the fields of a class that is gone, until the object that owns it converts them."""

    def __new__(cls, *values: Any) -> Any:
        retired = super().__new__(cls)
        if values:  # those of a named tuple
            vars(retired)["values"] = values
        return retired


def public(cls: _Class) -> _Class:
    """Have a class saved as ``sk_portmanteau.Name``, which no later layout changes."""
    cls.__module__ = _PACKAGE
    return cls


def restore(instance: Any, state: dict[str, Any], **renamed: str) -> None:
    """Set the saved fields of a frozen dataclass; ``renamed`` maps old names to new ones."""
    vars(instance).update({renamed.get(name, name): value for name, value in state.items()})


def _find(old_module: str, name: str) -> Any:
    if f"{old_module}.{name}" not in OLD_NAMES:
        raise AttributeError(f"module '{_PACKAGE}.{old_module}' has no attribute {name!r}")
    module, _, new_name = f"{_PACKAGE}.{OLD_NAMES[f'{old_module}.{name}']}".rpartition(".")
    return getattr(import_module(module), new_name)


def register_old_modules() -> None:
    """Make every old module, and the old packages above it, known to `pickle`."""
    for old_name in OLD_NAMES:
        path = old_name.rpartition(".")[0]
        while path not in ("", "adapters", "backtest", "inputs"):  # these still exist
            module = ModuleType(f"{_PACKAGE}.{path}")
            vars(module)["__getattr__"] = partial(_find, path)
            sys.modules.setdefault(module.__name__, module)
            path = path.rpartition(".")[0]
