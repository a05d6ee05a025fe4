"""The monitor of a deployed forecaster that users construct."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.param_est.base import BaseParamFitter

from .._core import checks
from .._core.estimator import Composes, SktimeMixin, refuse_keywords, warn_caller
from .._core.exceptions import DiagnosticWarning
from .._core.pickles import public
from ..inputs.roles import Roles
from ..portmanteau.validator import Validator
from ..reporting.rendering import Reports
from .report import evidence_series, series_table, worst_first
from .state import YEAR, MonitorState
from .stream import read_points

_LONGEST_SEASON = 100_000
_LONGEST_HORIZON = 10_000


@public
class ResidualMonitor(Reports, Composes, SktimeMixin, BaseParamFitter):
    """Watch forecast errors as they arrive, for bias and autocorrelation, without crying wolf.

    It may be read after every point. Errors are actual less predicted: a series, or a panel whose
    series may join late, stop or miss days. Feeding them in pieces, overlapping or not, gives
    what feeding them whole gives. A point that comes again with another value replaces the old
    one, with a warning. Late and revised points count as far back as `evidence_` reaches. An
    alarm stays until `restart`.

    A gross fault, such as forecasts that drop to zero, alarms at its third point. A broken feed
    gives a warning: series that stop, constant errors, respelled names, or one absurd value.

    Parameters
    ----------
    period : int or "year", default=365
        The number of points over which false alarms are counted. "year" reads it from the dates.
    p_threshold : float, default=0.05
        The chance of a false alarm within ``period`` points is about this or less. For a panel it
        is the chance of a false alarm in any series.
    sp : int, optional
        The seasonal lag to watch, beside lags 1 and 2. By default it is read from the times.
    horizon : int, default=1
        The errors are of forecasts this many steps ahead, one from each origin. Lags below it are
        not watched, and a fault that is not gross takes about this many times as long to find.
    tolerance : float, default=0.0
        A bias or an autocorrelation below this share of the mean squared error raises no alarm.
    max_growth : float, optional
        Also alarm when the errors have grown to more than this many times their earlier size.
    time, group, column : str or list of str, optional
        The columns of a long table that hold the time, name the series and hold the errors, as
        in `PortmanteauTest`.
    strict : bool, default=False
        Whether a series that has stopped, or whose errors have become constant, is an alarm too.
        Such an alarm ends when its cause does.

    Attributes
    ----------
    passed_ : bool
        Whether there has been no alarm. The first 10 to 20 points of a series only set its scale.
    alarm_time_ : label or None
        The time of the first alarm.
    reason_ : str
        What changed and about when it began; empty without an alarm.
    evidence_ : Series
        The evidence after each of the last ``2 * period`` points; for a panel, after the last 90
        of each series. The alarm is at ``period / p_threshold``, times the number of series.
        A gross fault alarms without it.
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
        period: int | str = 365,
        p_threshold: float = 0.05,
        sp: int | None = None,
        horizon: int = 1,
        tolerance: float = 0.0,
        max_growth: float | None = None,
        time: Any = None,
        group: Any = None,
        column: Any = None,
        strict: bool = False,
    ) -> None:
        self.period = period
        self.p_threshold = p_threshold
        self.sp = sp
        self.horizon = horizon
        self.tolerance = tolerance
        self.max_growth = max_growth
        self.time = time
        self.group = group
        self.column = column
        self.strict = strict
        super().__init__()

    def _settings(self) -> dict[str, Any]:
        sp = self.sp
        if sp is not None:
            sp = checks.integer("sp", sp, 1, _LONGEST_SEASON)
        max_growth = self.max_growth
        if max_growth is not None:
            max_growth = checks.between("max_growth", max_growth, 1, np.inf)
        period = self.period
        if not isinstance(period, str):
            period = checks.integer("period", period, 1)
        elif checks.squash(period) != YEAR:
            raise ValueError(f'period must be a number of points, or "year"; got {period!r}')
        return {
            "period": YEAR if isinstance(period, str) else period,
            "p_threshold": checks.between("p_threshold", self.p_threshold, 0, 1),
            "sp": sp,
            "horizon": checks.integer("horizon", self.horizon, 1, _LONGEST_HORIZON),
            "tolerance": checks.share("tolerance", self.tolerance),
            "max_growth": max_growth,
            "strict": checks.flag("strict", self.strict),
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
        state = MonitorState.before(points, settings).fed(points)
        _announce(state, y, state.standing_warnings)  # in a history, these are for the summary
        return self.reset()._adopt(state)

    def update(self, X: Any, y: Any = None) -> Self:
        """Take in further errors. If it raises, the monitor stays as it was."""
        earlier = self._described()
        points = read_points(X, self._roles(), earlier.roles, earlier.axis)
        if points is None:
            return self
        state = earlier.fed(points)
        # First, as a filter may turn a warning into an error.
        _announce(state, y, earlier.standing_warnings)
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
        state = self._described().restarted(None if series is None else list(series), after)
        return self._adopt(state)

    def _described(self) -> MonitorState:
        self.check_is_fitted()
        return self._monitored

    def _adopt(self, state: MonitorState) -> Self:
        table = series_table(state)
        worst = worst_first(state)[0]
        self._monitored = state
        self.passed_ = bool(table["passed"].all())
        self.alarm_time_ = None
        self.reason_ = table["reason"].iloc[worst]
        if not self.passed_:
            self.alarm_time_ = state.label(state.alarm_times[worst])
        if state.keys is not None:
            self.by_series_ = table
            if self.reason_:
                self.reason_ = f"for {state.key(worst)!r}, {self.reason_}"
        self._is_fitted = True
        return self

    @property
    def evidence_(self) -> pd.Series:
        # Built when read, so that a panel's update does not pay for labelling its history.
        if not self.is_fitted:
            raise AttributeError("evidence_ exists once the monitor is fitted")
        return evidence_series(self._monitored)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{}, {"period": 50, "sp": 4, "horizon": 2, "max_growth": 2.0}]


def _announce(state: MonitorState, y: Any, no_news: tuple[str, ...]) -> None:
    if y is not None:  # sktime's contract lets it be passed
        text = "The second argument was not used. A monitor takes errors: pass y_true - y_pred."
        warn_caller(text, DiagnosticWarning)
    for text in (*state.standing_warnings, *state.warnings):
        if text not in no_news:
            warn_caller(text, DiagnosticWarning)
