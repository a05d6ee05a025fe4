"""The validator of a table of backtest forecasts that users construct."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

from .._core.checks import names
from .._core.estimator import warn_caller
from .._core.exceptions import DiagnosticWarning
from .._core.pickles import public
from .._core.workers import workers_of
from ..adapters.foreign import refuse_foreign
from ..inputs.tables import Table
from ..portmanteau.estimator import PortmanteauTest, checked_test
from ..portmanteau.panel import SMALL_PANEL
from ..portmanteau.settings import Settings, checked_settings
from ..portmanteau.validator import Validator, unused_parameters, without_effect
from .correction import following
from .each_series import is_one_series_of_errors
from .forecasts import Corrector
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
        Gives ``p_threshold``, ``tolerance``, ``bias``, ``predictors``, ``sp``, the replicates, the
        seed and the workers.
        Its statistic, method and lags apply where each origin has one error. By default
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
    exog : str or list of str, optional
        Columns that were known at the cutoff, such as a promotion. They are never models:
        `correct` uses them where that pays, and a test with ``predictors=["exog"]`` tests them.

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
        accurate model's, and ``pvalue_vs_best`` tests that the two are equal. ``gain`` is the
        share of the mean absolute scaled error that `correct` removed on left-out windows; 0 where
        it leaves the model alone.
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
        exog: Any = None,
    ) -> None:
        self.test = test
        self.actual = actual
        self.predicted = predicted
        self.time = time
        self.group = group
        self.cutoff = cutoff
        self.step = step
        self.exog = exog
        super().__init__()

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> BacktestResult:
        refuse_foreign(X if model is None else model)
        if not (model is None and exog is None):
            raise ValueError(
                "the table holds all that a backtest needs: call fit(frame) alone, and name any "
                "regressors' columns with BacktestValidator(exog=...)"
            )
        return self._diagnose_table(X, y, correcting=True)

    def _diagnose_table(self, X: Any, y: Any, *, correcting: bool) -> BacktestResult:
        test = inner_test(self)
        settings = replace(checked_settings(test), horizon=1, model_df=None)
        pool = workers_of(test, test.progress)
        table = long_table(X, y, self._columns())
        backtest = read_backtest(table)
        settings = replace(settings, stop_clear_passes=len(backtest.keys) > SMALL_PANEL)
        diagnosis = diagnose_backtest(backtest, settings, pool, correcting=correcting)
        of_the_file = X.warnings if isinstance(X, Table) else ()
        warnings = (*_unused(test, settings, backtest), *of_the_file, *diagnosis.warnings)
        return replace(diagnosis, warnings=warnings, axis=table.axis if correcting else None)

    def _columns(self) -> Columns:
        predicted = names(self.predicted)
        if predicted == ():
            raise ValueError("predicted must name a column, or be None to take them all")
        if self.step is not None and self.cutoff not in (None, "cutoff"):
            raise ValueError("step stands in place of cutoff; name one of the two")
        cutoff = self.cutoff if self.step is None else None
        group = names(self.group) or ()
        return Columns(
            self.actual, predicted, self.time, group, cutoff, self.step, names(self.exog) or ()
        )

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

    def correct(self, forecasts: Any) -> Any:
        """Take the predictable part of their errors off the forecasts that follow the backtest.

        A model whose correction did not pay on left-out windows is returned as it is. Intervals
        move with their forecast, and a series that was never negative gets no negative forecast.
        Unknown series, steps past the backtest's horizon and forecasts from another cutoff stay
        as they are, with a warning; if that leaves nothing to correct, it is a ``ValueError``.

        Parameters
        ----------
        forecasts : table
            The forecasts made at the backtest's last time: the time, the series, the models'
            columns and any ``exog``. What sktime's, darts' or skforecast's ``predict`` returns
            will do for a backtest of one model, and a dict for a dict of backtests.

        Returns
        -------
        table
            A copy of the same type, rows and order.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from sk_portmanteau import BacktestValidator
        >>> ds = np.arange(1, 61)
        >>> y = 10 + np.random.default_rng(0).normal(0, 0.1, 60)
        >>> frame = pd.DataFrame({"ds": ds, "cutoff": (ds - 1) // 2 * 2, "y": y, "low": 8.0})
        >>> later = pd.DataFrame({"ds": [61, 62], "low": 8.0})
        >>> BacktestValidator().fit(frame).correct(later)["low"].round().tolist()
        [10.0, 10.0]
        """
        warnings: list[str] = []
        corrected = corrector_of(self).correct(forecasts, warnings)
        for text in dict.fromkeys(warnings):
            warn_caller(text, DiagnosticWarning)
        return corrected

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{}, {"test": PortmanteauTest(n_replicates=99, bias=True)}]


def inner_test(validator: BacktestValidator) -> PortmanteauTest:
    """Return a checked copy of the test that gives a validator its settings."""
    default = PortmanteauTest(tolerance=TOLERANCE)
    return checked_test(default if validator.test is None else validator.test)


def diagnose_forecasts(validator: BacktestValidator, table: Any) -> BacktestResult:
    """Return the verdict alone: fit nothing, learn no correction and raise no warning."""
    return validator._diagnose_table(table, None, correcting=False)


def corrector_of(validator: BacktestValidator) -> Corrector:
    """Return what a fitted validator has learnt for `correct`."""
    result = validator._described()
    if result.axis is None:  # release 0.2 learnt no correction, but kept the table
        result = validator._diagnose(validator._X, validator._y, None, None)
    corrections = {name: model.correction for name, model in result.models.items()}
    return Corrector(validator._columns(), result.axis, result.keys, corrections)


def with_rules_of(earlier: Corrector | None, validator: BacktestValidator) -> Corrector | None:
    """Set what was learnt earlier at the end of a validator's longer backtest."""
    if earlier is None:
        return None
    backtest = read_backtest(long_table(validator._X, validator._y, validator._columns()))
    if not backtest.keys.equals(earlier.keys):  # regressors were scaled series by series
        return corrector_of(validator)
    corrections = {
        name: correction and following(correction.rule, backtest, name)
        for name, correction in earlier.corrections.items()
    }
    return replace(earlier, corrections=corrections)


def _unused(test: PortmanteauTest, settings: Settings, backtest: Backtest) -> Iterator[str]:
    yield from without_effect(test, _FROM_THE_TABLE, "on a backtest", "the table says it")
    blocks = [windows for blocks in backtest.models.values() for windows in blocks]
    if any(is_one_series_of_errors(windows, settings) for windows in blocks):
        yield from unused_parameters(test, settings)
    else:
        remedy = "keep the rows of one step ahead, with enough cutoffs"
        yield from without_effect(test, _FOR_ONE_SERIES, "on windows of errors", remedy)
