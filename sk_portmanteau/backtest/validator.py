"""The validator of a table of backtest forecasts that users construct."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

from .._core.checks import names
from .._core.pickles import public
from .._core.workers import workers_of
from ..adapters.foreign import refuse_foreign
from ..inputs.tables import Table
from ..portmanteau.estimator import PortmanteauTest, checked_test
from ..portmanteau.panel import SMALL_PANEL
from ..portmanteau.settings import Settings, checked_settings
from ..portmanteau.validator import Validator, unused_parameters, without_effect
from .each_series import is_one_series_of_errors
from .long_table import Columns, long_table
from .report import interval_table, model_table, series_table, step_table
from .results import BacktestResult
from .table import Backtest, read_backtest
from .verdicts import diagnose_backtest

#: In a large panel, even the error of a true model's estimates is significant.
TOLERANCE = 0.01

_FROM_THE_TABLE = ("horizon", "time", "group", "column", "model_df", "refit")
_FOR_ONE_SERIES = (
    "statistic",
    "method",
    "lags",
    "innovations",
    "kernel",
    "bandwidth",
    "multiplier",
    "residual_transform",
    "trim",
)


@public
class BacktestValidator(Validator):
    """Test each model in a table of backtest forecasts, at any horizon and from any library.

    A sound forecast's errors cannot be predicted from those known at its cutoff. ``fit(frame)``
    takes the long table, in any row order, the result of sktime's
    ``evaluate(..., return_data=True)``, or a dict of such backtests by the model's name. The
    defaults read the ``cross_validation`` output of statsforecast, mlforecast, neuralforecast and
    Prophet. The backtests of darts and skforecast lack the actual values, so pass them as
    ``fit(forecasts, y)``. With too few cutoffs for any test to reject, it raises a ``ValueError``
    that says how many are needed.

    Parameters
    ----------
    test : PortmanteauTest, optional
        Gives ``p_threshold``, ``tolerance``, ``bias``, ``sp``, the replicates, the seed and the
        workers. Its statistic, method and lags apply where each origin has one error. By default
        ``PortmanteauTest(tolerance=0.01)``; a test that is passed keeps its own tolerance.
    actual : str, default="y"
        The column of actual values.
    predicted : str or list of str, optional
        The models' columns. By default every other numeric one, except intervals and quantiles.
    time : str or list of str, default="ds"
        The time that each forecast is for. Without the default column, an index of times.
    group : str, list of str or None, default="unique_id"
        Names the series. A table without the default column is one series.
    cutoff : str or None, default="cutoff"
        The last time that each forecast knew. Without the default column, ``fold`` numbers the
        windows. With None, every row is one step ahead, as in a table of fitted values.
    step : str, optional
        A column of steps ahead, counted from 1, in place of ``cutoff``.

    Attributes
    ----------
    passed_ : bool
        Whether every model passed.
    pvalue_ : float
        The smallest of the models' p-values.
    by_model_ : DataFrame
        ``passed``, ``pvalue``, ``n_failed`` (series), ``mae``, ``bias`` and ``reason`` of each
        model. ``removable_share`` is the share of the squared error that earlier errors predicted
        on left-out windows. ``relative_error`` is the mean absolute scaled error over the most
        accurate model's, and ``pvalue_vs_best`` tests that the two are equal.
    by_series_ : DataFrame
        A row for each model and series, with false discoveries controlled within a model. A
        series with too few windows to test alone has no p-value and is not marked as passed; it
        still counts in its model's pooled verdict.
    by_step_ : DataFrame
        ``mae`` and ``bias`` for each model and step ahead.
    by_interval_ : DataFrame
        For each model and nominal ``level`` in percent, the ``coverage`` of its interval, and the
        shares ``below`` and ``above`` it. This is no part of the verdict.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_portmanteau import BacktestValidator
    >>> from sk_portmanteau.simulation import simulate_varima
    >>> y = simulate_varima(301, ar=[0.8], random_state=0)
    >>> ds = np.arange(1, 301)
    >>> cutoff = (ds - 1) // 5 * 5
    >>> frame = pd.DataFrame({"ds": ds, "cutoff": cutoff, "y": y[ds], "mean": 0.0})
    >>> frame["ar"] = 0.8 ** (ds - cutoff) * y[cutoff]
    >>> BacktestValidator().fit(frame).by_model_["passed"].to_dict()
    {'mean': False, 'ar': True}
    """

    _usage = "frame"
    _instead = "call BacktestValidator().fit(evaluate(forecaster, cv, y, return_data=True))"

    def __init__(
        self,
        test: PortmanteauTest | None = None,
        *,
        actual: Any = "y",
        predicted: Any = None,
        time: Any = "ds",
        group: Any = "unique_id",
        cutoff: Any = "cutoff",
        step: Any = None,
    ) -> None:
        self.test = test
        self.actual = actual
        self.predicted = predicted
        self.time = time
        self.group = group
        self.cutoff = cutoff
        self.step = step
        super().__init__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"step": None} | state)  # 0.2 had no such parameter

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> BacktestResult:
        refuse_foreign(X if model is None else model)
        if not (model is None and exog is None):
            raise ValueError("the table holds all that a backtest needs: call fit(frame) alone")
        test = checked_test(
            PortmanteauTest(tolerance=TOLERANCE) if self.test is None else self.test
        )
        settings = replace(checked_settings(test), horizon=1, model_df=None)
        pool = workers_of(test, test.progress)
        backtest = read_backtest(long_table(X, y, self._columns()))
        settings = replace(settings, stop_clear_passes=len(backtest.keys) > SMALL_PANEL)
        diagnosis = diagnose_backtest(backtest, settings, pool)
        of_the_file = X.warnings if isinstance(X, Table) else ()
        warnings = (*_unused(test, settings, backtest), *of_the_file, *diagnosis.warnings)
        return replace(diagnosis, warnings=warnings)

    def _columns(self) -> Columns:
        predicted = names(self.predicted)
        if predicted == ():
            raise ValueError("predicted must name a column, or be None to take them all")
        if self.step is not None and self.cutoff not in (None, "cutoff"):
            raise ValueError("step stands in place of cutoff; name one of the two")
        cutoff = self.cutoff if self.step is None else None
        group = names(self.group) or ()
        return Columns(self.actual, predicted, self.time, group, cutoff, self.step)

    def _attributes(self, diagnosis: BacktestResult) -> dict[str, Any]:
        return {
            "by_model_": model_table(diagnosis),
            "by_series_": series_table(diagnosis),
            "by_step_": step_table(diagnosis),
            "by_interval_": interval_table(diagnosis),
        }

    def update(self, X: Any, y: Any = None) -> Self:
        """Append the rows of further cutoffs to the table given to `fit`, and test it again."""
        self.check_is_fitted()
        if hasattr(X, "__len__") and not len(X):
            return self
        earlier = long_table(self._X, self._y, self._columns())
        return self.fit(earlier.followed_by(long_table(X, y, self._columns(), earlier.axis)))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{}, {"test": PortmanteauTest(n_replicates=99, bias=True)}]


def _unused(test: PortmanteauTest, settings: Settings, backtest: Backtest) -> Iterator[str]:
    yield from without_effect(test, _FROM_THE_TABLE, "on a backtest", "the table says it")
    blocks = [windows for blocks in backtest.models.values() for windows in blocks]
    if any(is_one_series_of_errors(windows, settings) for windows in blocks):
        yield from unused_parameters(test, settings)
    else:
        remedy = "keep the rows of one step ahead, with enough cutoffs"
        yield from without_effect(test, _FOR_ONE_SERIES, "on windows of errors", remedy)
