"""The methods that render an estimator's result: as text, JSON, a figure and a page."""

import math
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._core.estimator import defaults_of
from .._core.exceptions import InadequateModelError, UntestableError
from .._version import __version__
from . import html
from .axes import RED, label, new_figure
from .metrics import metrics_of
from .pictures import picture_of
from .report import Described, Report
from .text import Summary, printable, to_text

SCHEMA_VERSION = 1
HEADER = {"schema_version": SCHEMA_VERSION, "package_version": __version__}


class ShowsVerdict:
    """Puts the verdict, once there is one, above the parameters that a notebook shows."""

    #: The call that gives the details.
    _summary_call = "summary()"

    def _verdict_report(self) -> Report | None:
        raise NotImplementedError

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        shown: dict[str, str] = super()._repr_mimebundle_(**options)  # type: ignore[misc]
        if (report := self._verdict_report()) is None:
            return shown
        shown["text/plain"] = f"{printable(report.headline)}\n{shown['text/plain']}"
        if "text/html" in shown:
            shown["text/html"] = html.fragment(report, more=self._summary_call) + shown["text/html"]
        return shown

    @property
    def _repr_html_(self) -> Any:
        super()._repr_html_  # type: ignore[misc]  # noqa: B018  (raises if diagrams are off)
        return lambda: self._repr_mimebundle_()["text/html"]


class Summaries(ShowsVerdict):
    """Gives `summary`, `to_dict` and `to_metrics` to an estimator whose result describes itself."""

    def _described(self) -> Any:
        """Return the result, or raise if the estimator is not fitted."""
        raise NotImplementedError

    def _reported_estimator(self) -> Any:
        """Return the estimator whose name and settings the JSON report gives."""
        return self

    def summary(self) -> str:
        """Return the verdict, the size of the fault and what to try, and then what was tested."""
        report = self._described().report()
        summary = Summary(to_text(report))
        summary.html = html.fragment(report)
        return summary

    def to_dict(self) -> dict[str, Any]:
        """Return the report as strict JSON values, with a ``schema_version``."""
        return as_dict(self._described(), self._reported_estimator())

    def to_metrics(self) -> dict[str, float]:
        """Return the report's measurements as floats, under keys that MLflow accepts.

        ``passed`` is 1.0 or 0.0. A number that does not exist is left out, and a backtest's models
        have keys such as ``ETS.mae``.

        Examples
        --------
        >>> import numpy as np
        >>> from sk_portmanteau import PortmanteauTest
        >>> PortmanteauTest().fit(np.random.default_rng(0).normal(size=99)).to_metrics()["passed"]
        1.0
        """
        return metrics_of(self.to_dict())

    def _verdict_report(self) -> Report | None:
        return self._described().report() if hasattr(self, "passed_") else None


class Reports(Summaries):
    """Adds the figure, the page and `raise_if_failed`."""

    passed_: bool

    def _described(self) -> Described:
        raise NotImplementedError

    def plot(self) -> Any:
        """Return a matplotlib figure of the result, without showing it."""
        result = self._described()
        report = result.report()
        figure = new_figure()
        try:
            return draw(result, report, figure)
        except Exception:
            from matplotlib.pyplot import close

            close(figure)
            raise

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return one self-contained HTML page; with ``path``, also write it there atomically."""
        return html.page(section_of(self), path)

    def raise_if_failed(self) -> Self:
        """Raise `InadequateModelError`, with the summary as its message, unless ``passed_``."""
        if not getattr(self, "passed_", False):  # the summary refuses one that is not fitted
            raise InadequateModelError(str(self.summary()))
        return self


def as_dict(result: Any, estimator: Any) -> dict[str, Any]:
    """Return the JSON report of a result, with the name and settings of what gave it."""
    fields = {**HEADER, "estimator": type(estimator).__name__, **result.fields(result.report())}
    return plain({**fields, "settings": estimator.get_params(deep=False)})


def draw(result: Any, report: Report, figure: Any, **options: Any) -> Any:
    """Fill a figure with a result's charts, under its verdict."""
    result.draw(figure, **options)
    color = "black" if report.passed else RED
    figure.suptitle(label(report.headline, 95, 2), color=color, fontweight="bold")
    return figure


def section_of(estimator: Reports) -> html.Section:
    """Return an estimator's report, figure and settings, as a part of a page."""
    result = estimator._described()
    report = result.report()
    figure = new_figure(managed=False)
    try:
        result.draw(figure)
        picture = picture_of(figure)
    except UntestableError:  # the verdict says why
        picture = None
    settings = _settings(estimator._reported_estimator())
    if "tolerance" in report.details:
        settings["Tolerance"] = f"{report.details['tolerance']:g}"
    if (seed := getattr(result, "seed", None)) is not None:
        settings["Seed"] = str(seed)
    return html.Section(report, picture, settings)


def _settings(estimator: Any) -> dict[str, str]:
    """Spell out the parameters, those that were set apart from the rest."""
    kind: type = type(estimator)
    defaults = defaults_of(kind)
    texts: dict[str, list[str]] = {"Set": [], "Defaults": []}
    for name, value in estimator.get_params(deep=False).items():
        if value is None and name in ("column", "group", "time"):
            continue  # the command chooses these before the estimator sees the table
        is_default = name in defaults and repr(value) == repr(defaults[name])
        texts["Defaults" if is_default else "Set"].append(f"{name}={_spelled(value)}")
    lines = {label: ", ".join(each) for label, each in texts.items() if each}
    return {"Estimator": kind.__name__, **lines}


def _spelled(value: Any) -> str:
    return getattr(value, "__name__", None) or " ".join(repr(value).split())


def plain(value: Any) -> Any:
    """Convert to JSON's types: what is not finite becomes None, and what is unknown, text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or isinstance(value, bool | int):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return getattr(value, "__name__", str(value))
