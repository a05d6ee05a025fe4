"""The monitor of a deployed forecaster that users construct."""

import os
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.param_est.base import BaseParamFitter

from .. import _checks as checks
from .._exceptions import DiagnosticWarning, InadequateModelError
from ..adapters.streams.state import MonitorState
from ..inputs.columns import times
from ..inputs.streams.points import read_points
from ..inputs.tables import Roles
from ..reporting import monitor as reports
from .base import Composes, SktimeMixin, refuse_keywords
from .validator import Validator

_LONGEST_SEASON = 100_000


class ResidualMonitor(Composes, SktimeMixin, BaseParamFitter):
    """Watch one-step errors as they arrive, for bias and autocorrelation, without crying wolf.

    It may be read after every point. Errors are actual less predicted: a series, or a panel whose
    series may join late, stop or miss days. Feeding them in pieces, overlapping or not, gives
    what feeding them whole gives. A point that comes again with another value replaces the old
    one, with a warning. Late and revised points count as far back as `evidence_` reaches. An
    alarm stays until `restart`.

    Parameters
    ----------
    period : int, default=365
        The number of points over which false alarms are counted.
    p_threshold : float, default=0.05
        On a sound model, the chance of a false alarm within ``period`` points is about this or
        less. For a panel it is the chance that any of its sound series alarms.
    sp : int, optional
        The seasonal lag to watch, beside lags 1 and 2. By default it is read from the times.
    time, group, column : str or list of str, optional
        The columns of a long table that hold the time, name the series and hold the errors, as
        in `PortmanteauTest`.

    Attributes
    ----------
    passed_ : bool
        Whether there has been no alarm. The first 20 points of a series only set its scale.
    alarm_time_ : label or None
        The time of the first alarm.
    reason_ : str
        What changed and about when it began; empty without an alarm.
    evidence_ : Series
        The evidence after each of the last ``2 * period`` points; for a panel, after the last 90
        of each series. The alarm is at ``period / p_threshold``, times the number of series.
    by_series_ : DataFrame
        For a panel only: ``passed``, ``evidence``, ``alarm_time``, ``reason``, ``n_points`` and
        ``last_time`` of each series.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_portmanteau import ResidualMonitor
    >>> errors = np.random.default_rng(0).standard_normal(260)
    >>> monitor = ResidualMonitor().fit(errors[:200])
    >>> monitor.passed_
    True
    >>> monitor.update(errors[200:] + 1.5).reason_
    'positive bias: the forecasts have been too low since about 199'
    """

    _tags = {**Validator._tags, "scitype:X": ["Series", "Panel", "Hierarchical"]}  # noqa: RUF012
    del _tags["capability:random_state"], _tags["property:randomness"]
    _instead = "send it the errors as they arrive, with monitor.update(y_true - y_pred)"

    def __init__(
        self,
        *,
        period: int = 365,
        p_threshold: float = 0.05,
        sp: int | None = None,
        time: Any = None,
        group: Any = None,
        column: Any = None,
    ) -> None:
        self.period = period
        self.p_threshold = p_threshold
        self.sp = sp
        self.time = time
        self.group = group
        self.column = column
        super().__init__()

    def _settings(self) -> dict[str, Any]:
        sp = self.sp
        if sp is not None:
            sp = checks.integer("sp", sp, 1, _LONGEST_SEASON)
        return {
            "period": checks.integer("period", self.period, 1),
            "p_threshold": checks.between("p_threshold", self.p_threshold, 0, 1),
            "sp": sp,
        }

    def _roles(self) -> Roles:
        return Roles(*(checks.names(value) for value in (self.time, self.group, self.column)))

    def fit(self, X: Any = None, y: Any = None, **others: Any) -> Self:
        """Start watching, with the errors so far. If it raises, the monitor stays as it was."""
        refuse_keywords(self, "fit", others, "y_true - y_pred")
        if X is None:
            X, y = y, None
        settings = self._settings()
        points = read_points(X, self._roles())
        if points is None:
            raise ValueError("a monitor starts with at least one error; got none")
        state = MonitorState.before(points, *settings.values()).fed(points)
        _announce(state, y)
        return self.reset()._adopt(state)

    def update(self, X: Any, y: Any = None) -> Self:
        """Take in further errors. If it raises, the monitor stays as it was."""
        state = self._fitted_state()
        points = read_points(X, self._roles(), state.roles)
        if points is None:
            return self
        state = state.fed(points)
        _announce(state, y)  # first, as a filter may turn the warning into an error
        return self._adopt(state)

    def restart(self, series: Any = None, *, after: Any = None) -> Self:
        """Start afresh after a retraining: forget the alarm, the evidence and the scale.

        Parameters
        ----------
        series : key or list of keys, optional
            The series of a panel to restart; by default all.
        after : time, optional
            The last time that the old model forecast; by default each series' latest. Points up
            to then are passed over if they come again.

        Returns
        -------
        self
        """
        if series is not None and not isinstance(series, list | pd.Index | np.ndarray):
            series = [series]
        if after is not None:
            after = times(pd.Series([after], name="after"))
        state = self._fitted_state().restarted(None if series is None else list(series), after)
        return self._adopt(replace(state, warnings=()))

    def _fitted_state(self) -> MonitorState:
        self.check_is_fitted()
        return self._monitored

    def _adopt(self, state: MonitorState) -> Self:
        table = reports.series_table(state)
        worst = reports.worst_first(state)[0]
        self._monitored = state
        self.passed_ = bool(table["passed"].all())
        self.alarm_time_ = None
        self.reason_ = table["reason"].iloc[worst]
        if not self.passed_:
            self.alarm_time_ = state.label(state.watch.after.alarm_times[worst])
        if state.keys is not None:
            self.by_series_ = table
            if self.reason_:
                self.reason_ = f"for {reports.key_of(state, worst)!r}, {self.reason_}"
        self._is_fitted = True
        return self

    @property
    def evidence_(self) -> pd.Series:
        # Built when read, so that a panel's update does not pay for labelling its history.
        if not self.is_fitted:
            raise AttributeError("evidence_ exists once the monitor is fitted")
        return reports.evidence_series(self._monitored)

    def summary(self) -> str:
        """Return the verdict, the evidence, what to try, and a row for each of the worst series."""
        from ..reporting.summary import summary

        return summary(reports.monitor_report(self._fitted_state()))

    def to_dict(self) -> dict[str, Any]:
        """Return the report as strict JSON values, with a ``schema_version``."""
        from ..reporting.strict_json import document

        state = self._fitted_state()
        report = reports.monitor_report(state)
        remarks = {"warnings": state.warnings, "notes": state.notes}
        no_test: dict[str, Any] = {"pvalue": None, "results": [], "seed": None}
        fields = {"passed": report.passed, "verdict": report.headline, **report.details}
        return document(self, **fields, **remarks, **no_test)

    def plot(self) -> Any:
        """Return a matplotlib figure of the errors, the evidence and the threshold."""
        from ..reporting.plots import new_figure

        return reports.draw_monitor(self._fitted_state(), new_figure())

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return one self-contained HTML page; with ``path``, also write it there atomically."""
        from ..reporting.html import page
        from ..reporting.plots import new_figure

        state = self._fitted_state()
        figure = reports.draw_monitor(state, new_figure(managed=False))
        return page(reports.monitor_report(state), figure, path)

    def raise_if_failed(self) -> Self:
        """Raise `InadequateModelError`, with the summary as its message, after an alarm."""
        self.check_is_fitted()
        if not self.passed_:
            raise InadequateModelError(str(self.summary()))
        return self

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{}, {"period": 50, "sp": 4}]


def _announce(state: MonitorState, y: Any) -> None:
    if y is not None:  # sktime's contract lets it be passed
        text = "The second argument was not used. A monitor takes errors: pass y_true - y_pred."
        warnings.warn(text, DiagnosticWarning, stacklevel=3)
    for text in state.warnings:
        warnings.warn(text, DiagnosticWarning, stacklevel=3)
