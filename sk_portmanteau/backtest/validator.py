"""The validator of a table of backtest forecasts that users construct."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import pandas as pd

from .._core.checks import choice, integer, names
from .._core.estimator import warn_caller
from .._core.exceptions import DiagnosticWarning
from .._core.pickles import public
from .._core.workers import workers_of
from ..adapters.foreign import refuse_foreign
from ..inputs.tables import Table
from ..portmanteau.estimator import PortmanteauTest, checked_test
from ..portmanteau.settings import checked_settings
from ..portmanteau.validator import Validator
from . import cluster, containers, legacy
from .accuracy import LOSSES, WEIGHTINGS, Loss
from .engines import engine_of
from .features import SeenRegressors
from .forecasts import Application, ForecastCorrector
from .intervals import Bound, bounds_at
from .panel import InMemory, Panel
from .read import read_backtest, updated
from .remarks import Published
from .report import interval_table, model_index, model_table, series_table, step_table
from .results import BacktestResult
from .stages import Stages
from .survey import Survey, with_facts
from .table import Backtest, Columns
from .verdicts import diagnose_backtest

#: In a large panel, even the error of a true model's estimates is significant.
TOLERANCE = 0.01


@public
class BacktestValidator(Validator):
    """Test each model in a table of backtest forecasts, at any horizon and from any library.

    A good forecast's errors cannot be predicted from those known at its cutoff. ``fit(frame)``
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
        The models' columns. By default they are found by their names and values, with a warning
        if a doubtful column could change ``passed_``.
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
        `correct` uses them if that helps, and a test with ``predictors=["exog"]`` tests them.
    model_column : str, optional
        The column that names each row's model, in a table with one column of forecasts.
    window_start : str, optional
        A column of each window's first forecast time, in place of ``cutoff``.
    max_windows : int, optional
        Keep only the latest so many cutoffs of each series, in `fit` and `update`. A series that
        has ended keeps its last ones.
    loss : {"auto", "squared", "absolute"}, default="auto"
        With "auto", corrections aim at the mean, so that totals come out right. Models are ranked
        and ``gain`` is measured by the absolute error; for sparse demand, by the squared error.
        "squared" uses the squared error throughout. "absolute" uses the absolute error
        throughout, and so aims at the median.
    weight_by : {"series", "volume"}, default="series"
        Whether every series counts alike in the ranking and the corrections, or errors count in
        their own units, as in WAPE. It changes the verdict only with a ``baseline``.
    baseline : str, optional
        The model in service, with which the others are compared. That is then the verdict: each
        passes if its ``loss`` on the rows that the two share is at most ``1 + tolerance`` times the
        baseline's, and it has no absurd forecast and lacks none that the baseline has. Predictable
        errors are reported, and do not decide. One window is then enough.

    Attributes
    ----------
    passed_ : bool
        Whether every model passed.
    pvalue_ : float
        The smallest of the models' p-values for predictable errors.
    by_model_ : DataFrame
        ``passed``, ``pvalue``, ``n_failed`` (series), ``mae``, ``bias`` and ``reason`` of each
        model. ``removable_share`` is the share of the squared error that earlier errors predicted
        on left-out windows. ``relative_error`` is the mean scaled ``loss`` over the most accurate
        model's, and ``pvalue_vs_best`` tests that the two are equal. ``percent_bias`` is the sum
        of the errors in percent of the actual total, and is positive for too low forecasts.
        ``gain`` is the share of the loss that `correct` removed on left-out windows; 0 where it
        leaves the model alone, and negative if removing a large bias raised the absolute error.
        The corrections are learnt when this table, a report or `correct` first needs them.
        With a ``baseline`` it also has ``relative_to_baseline``, ``pvalue_vs_baseline`` and
        ``n_skipped``, the number of the baseline's forecasts that the model lacks.
    by_series_ : DataFrame
        A row for each model and series, with false discoveries controlled within a model. A
        series with too few windows to test alone has no p-value and is not marked as passed; it
        still counts in its model's pooled verdict.
    by_step_ : DataFrame
        ``mae`` and ``bias`` for each model and step ahead.
    by_interval_ : DataFrame
        For each model and nominal ``level`` in percent, the ``coverage`` of its own interval, the
        shares ``below`` and ``above`` it, its mean interval ``score`` (lower is better), and the
        ``pvalue`` that the coverage is nominal. This is no part of the verdict.
    weights_ : DataFrame
        The weight that `combine` gives each model (columns) in each series (rows).
    combined_gain_ : float
        The share of the most accurate model's ``loss`` that `combine` removed, on windows that
        neither the corrections nor the weights had seen. NaN if all the windows overlap.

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

    _result: BacktestResult
    _tables: dict[Any, pd.DataFrame]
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
        model_column: Any = None,
        window_start: Any = None,
        max_windows: int | None = None,
        loss: str = "auto",
        weight_by: str = "series",
        baseline: Any = None,
    ) -> None:
        self.test = test
        self.actual = actual
        self.predicted = predicted
        self.time = time
        self.group = group
        self.cutoff = cutoff
        self.step = step
        self.exog = exog
        self.model_column = model_column
        self.window_start = window_start
        self.max_windows = max_windows
        self.loss = loss
        self.weight_by = weight_by
        self.baseline = baseline
        super().__init__()

    def fit(self, X: Any = None, y: Any = None, **others: Any) -> Self:
        """Test every model. If this raises, the validator stays as it was.

        Parameters
        ----------
        X : table, or dict of tables
            The backtest. It is copied, so later changes to it have no effect. The rows of a Dask
            or a Spark DataFrame stay on its cluster.
        y : series or table, optional
            The actual values, if the backtest lacks them.

        Returns
        -------
        self
        """
        X, y = self._data_first(X, y)
        if X is None or any(value is not None for value in others.values()):
            return super().fit(X, y, **others)  # which says what is wrong
        return self._fit_to(self._read(X, y), X.warnings if isinstance(X, Table) else ())

    def update(self, X: Any, y: Any = None) -> Self:
        """Add rows to the backtest, and test it again.

        Rows that it already has take the new values, so a retry changes nothing, and late or
        restated actual values replace the earlier ones. A blank replaces nothing. Pass the models'
        uncorrected forecasts, not what `correct` returned. A backtest on a cluster cannot be
        updated.

        Parameters
        ----------
        X : table, or dict of tables
            Further rows in the layout of `fit`, or only series, times and actual values.
        y : series or table, optional
            The actual values, if the rows lack them. They apply to the earlier rows too.

        Returns
        -------
        self
        """
        self.check_is_fitted()
        if not engine_of(X) and hasattr(X, "__len__") and not len(X):
            X = None
        if X is None and y is None:
            return self
        refuse_foreign(X)
        if self._backtest is None and self._unread is None:
            raise ValueError(
                "update needs a backtest in one process. Append the new rows to the distributed "
                "table, and call fit again"
            )
        _warn_if_collected(X, y)
        table = self._panel().outline
        joined = updated(table, X, y, self._columns(table.models))
        return self._fit_to(self._in_groups(joined.latest(self._max_windows())))

    def _columns(self, candidates: Any = ()) -> Columns:
        """The baseline joins ``predicted`` if both are among the ``candidates``."""
        predicted = names(self.predicted)
        if (
            predicted
            and self.baseline is not None
            and all(name in candidates for name in (*predicted, self.baseline))
        ):
            predicted = names([*predicted, self.baseline])
        if predicted == ():
            raise ValueError("predicted must name a column, or be None to take them all")
        others = [name for name in ("step", "window_start") if getattr(self, name) is not None]
        if len(others) + (self.cutoff not in (None, "cutoff")) > 1:
            rival = others[1] if others[1:] else "cutoff"
            raise ValueError(f"{others[0]} and {rival} cannot both be set; name one of the two")
        return Columns(
            actual=self.actual,
            predicted=predicted,
            time=self.time,
            group=names(self.group) or (),
            cutoff=None if others else self.cutoff,
            window_start=self.window_start,
            step=self.step,
            exog=names(self.exog) or (),
            model_column=self.model_column,
        )

    def _read(self, X: Any, y: Any) -> Panel:
        refuse_foreign(X)
        inner_test(self)  # a wrong setting should not wait for a large table
        loss_options(self)
        if isinstance(self.baseline, list | set | dict):
            raise ValueError(f"baseline must name one model; got {self.baseline!r}")
        table = X.frame if isinstance(X, Table) else X
        columns = self._columns(table if isinstance(table, dict) else getattr(table, "columns", ()))
        if engine_of(table) and y is None:
            return with_facts(cluster.read_panel(table, columns, self._max_windows()))
        _warn_if_collected(table, y)
        return self._in_groups(read_backtest(X, y, columns).latest(self._max_windows()))

    def _max_windows(self) -> int | None:
        return None if self.max_windows is None else integer("max_windows", self.max_windows, 1)

    def _in_groups(self, backtest: Backtest) -> Panel:
        return with_facts(Panel.of(backtest, workers_of(inner_test(self)).n_jobs))

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> BacktestResult:
        refuse_foreign(model)
        if not (model is None and exog is None):
            raise ValueError(
                "the table holds all that a backtest needs: call fit(frame) alone, and name any "
                "regressors' columns with BacktestValidator(exog=...)"
            )
        return self._result_of(self._read(X, y))

    def _loss(self, panel: Panel) -> Loss:
        return Loss.of(panel.once(Survey.of).sales, *loss_options(self))

    def _result_of(self, panel: Panel) -> BacktestResult:
        return diagnose_backtest(panel, inner_test(self), self._loss(panel), self.baseline)

    def _fit_to(self, panel: Panel, warnings: Sequence[str] = ()) -> Self:
        result, stages = self._result_of(panel), None
        published = getattr(self, "_published", {})
        warnings = [*warnings, *self._already_corrected(panel, Published(published))]
        if not isinstance(panel.groups, InMemory):  # the report should outlive the cluster
            stages = self._stages_of(panel, result)
        self._adopt(result.amended(warnings=(*warnings, *result.warnings)))
        self._in_use: Panel | None = panel
        #: What is saved of the table, and what a validator of an earlier release has in its place.
        self._backtest: Backtest | None = panel.outline if stages is None else None
        self._unread: dict[str, Any] | None = None
        self._published: dict[Any, list[Any]] = published
        self._stages: Stages | None = None
        if stages:
            self._keep(stages)
        for text in self._result.warnings:
            warn_caller(text, DiagnosticWarning)
        return self

    def _already_corrected(self, panel: Panel, published: Published) -> Iterator[str]:
        """Name the models whose new rows hold what `correct` returned."""
        for name in (name for name in panel.outline.models if name in published.results):
            now, earlier = Published.n_repeated(panel.total(published.matches, name)), 0
            if self._backtest is not None and name in self._backtest.models:
                earlier = Published.n_repeated(published.matches(self._backtest, name))
            if now > earlier:
                yield (
                    f"The new forecasts of {name!r} were already corrected by correct(), so the "
                    "next correction will be too small. Call update() with the model's own "
                    "forecasts for those rows."
                )

    def _attributes(self, diagnosis: BacktestResult) -> dict[str, Any]:
        return {"_tables": {}}

    def _table_of(self, make: Callable[[BacktestResult], pd.DataFrame]) -> pd.DataFrame:
        """Lay a table of the result out on first use; a job that only updates needs none."""
        self.check_is_fitted()
        if make not in self._tables:
            self._tables[make] = make(self._result)
        return self._tables[make]

    @property
    def by_model_(self) -> pd.DataFrame:
        """A row for each model."""
        self._described()
        return self._table_of(model_table)

    @property
    def by_series_(self) -> pd.DataFrame:
        """A row for each model and series."""
        return self._table_of(series_table)

    @property
    def by_step_(self) -> pd.DataFrame:
        """A row for each model and step ahead."""
        return self._table_of(step_table)

    @property
    def by_interval_(self) -> pd.DataFrame:
        """A row for each model and nominal level."""
        return self._table_of(interval_table)

    @property
    def weights_(self) -> pd.DataFrame:
        """A row for each series, and a column for each model."""
        weights = self._learnt().combination.weights(slice(-1))
        return pd.DataFrame(weights, self._result.keys, model_index(self._result))

    @property
    def combined_gain_(self) -> float:
        """The share of the best model's loss that `combine` removed on left-out windows."""
        return self._learnt().combined_gain.share

    def _described(self) -> BacktestResult:
        self.check_is_fitted()
        if self._unread is None:  # or the report stays as it was saved
            self._learnt()
        return self._result

    def _panel(self) -> Panel:
        if self._backtest is None and self._unread is not None:
            models = list(self._result.models)
            self._backtest = legacy.read_unread(self._unread, self._columns(), models)
        if self._in_use is None:
            if self._backtest is None:
                raise ValueError(
                    "this validator was fitted to a Dask or Spark DataFrame, whose rows were not "
                    "saved with it. It has its verdict and its report; to correct or combine "
                    "forecasts, call fit again"
                )
            self._in_use = self._in_groups(self._backtest)
        return self._in_use

    def _stages_of(self, panel: Panel, result: BacktestResult) -> Stages:
        seasons = checked_settings(inner_test(self)).seasons
        return Stages.fit(panel, result, seasons, self._loss(panel))

    def _learnt(self) -> Stages:
        """Return the corrections, the weights and the intervals, which are learnt on first use."""
        self.check_is_fitted()
        if self._stages is None:
            if self._unread is not None and self._result.gains is not None:
                warn_caller(legacy.LEARNT_ANEW, DiagnosticWarning)
            self._keep(self._stages_of(self._panel(), self._result))
        assert self._stages is not None
        return self._stages

    def _keep(self, stages: Stages) -> None:
        self._stages = stages
        self._result = self._result.amended(
            gains={name: each.gain for name, each in stages.corrections.items() if each},
            combined_gain=stages.combined_gain,
            weights=dict(zip(self._result.models, self.weights_.mean(), strict=True)),
        )
        self._tables.pop(model_table, None)

    def __getstate__(self) -> dict[str, Any]:
        """Save what was fitted as plain data, so that no private name becomes a promise."""
        state = dict(vars(self))
        if "_result" not in state:
            return state
        del state["_tables"], state["_in_use"]
        state["_result"] = self._result.__getstate__()
        state["_backtest"] = self._backtest and self._backtest.to_data()
        state["_stages"] = self._stages and self._stages.to_data()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        saved = vars(self).get("_result")
        if saved is None:
            return
        if isinstance(saved, BacktestResult):  # by release 0.2 or 0.3
            for name in ("by_model_", "by_series_", "by_step_", "by_interval_"):
                self.__dict__.pop(name, None)
            self._unread, self._published = legacy.unread_table(self._X, self._y), {}
            self._X, self._backtest, self._stages = self._unread["X"], None, None
        else:
            self._result = BacktestResult.from_data(saved)
            self._backtest = state["_backtest"] and Backtest.from_data(state["_backtest"])
            self._stages = state.get("_stages") and Stages.from_data(state["_stages"])
        self._tables, self._in_use = {}, None

    def correct(self, forecasts: Any, level: Any = None) -> Any:
        """Take the predictable part of their errors off the forecasts that follow the backtest.

        A model whose correction did not help on left-out windows is returned as it is. A corrected
        model's own intervals and quantiles follow it, and are resized. A series that was always
        positive keeps a positive forecast, and one that has died is not raised. Each series is
        corrected alone, so the forecasts of a hierarchy must be reconciled again; a warning says
        so.

        Unknown series, steps past the backtest's horizon and forecasts from another cutoff stay
        as they are, with a warning; if that leaves nothing to correct, it is a ``ValueError``.

        Parameters
        ----------
        forecasts : table
            The forecasts made at the backtest's last time: the time, the series, the models'
            columns and any ``exog``. What sktime's, darts' or skforecast's ``predict`` returns
            will do for a backtest of one model, and a dict for a dict of backtests.
        level : float or list of float, optional
            With ``[80, 95]``, every model gets columns such as ``ETS-lo-80`` and ``ETS-hi-80``,
            from its left-out errors. They replace any of those names, and are NaN in the rows
            that stay as they are. A level that the backtest is too small for is a ``ValueError``.

        Returns
        -------
        table
            A copy of the same type, rows and order. Spark's rows come in any order.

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
        return self._applied(containers.corrected, forecasts, level)

    def combine(self, forecasts: Any, level: Any = None) -> Any:
        """Correct the models' forecasts, and average them with each series' ``weights_``.

        A model gets no weight where its forecast is missing or absurd, and a warning says so.
        Forecasts that `correct` would leave as they are get the weights of the uncorrected models.

        Parameters
        ----------
        forecasts : table, or dict of tables
            The models' own forecasts, as for `correct`.
        level : float or list of float, optional
            The levels of prediction intervals, in percent.

        Returns
        -------
        table
            The series and time columns, in the same rows and type, with ``combined``, and
            ``combined-lo-80`` and so on. Models that come in rows get one row for each series and
            time. darts' series give a pandas frame.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from sk_portmanteau import BacktestValidator
        >>> ds = np.arange(1, 201)
        >>> y, a, b = np.random.default_rng(0).normal(10, 1, (3, 200))
        >>> frame = pd.DataFrame({"ds": ds, "cutoff": (ds - 1) // 2 * 2, "y": y})
        >>> validator = BacktestValidator().fit(frame.assign(a=y + a - 10, b=y + b - 10))
        >>> later = pd.DataFrame({"ds": [201], "a": 9.0, "b": 11.0})
        >>> validator.combine(later, level=80).round()
            ds  combined  combined-lo-80  combined-hi-80
        0  201      10.0             9.0            11.0
        """
        return self._applied(containers.combined, forecasts, level)

    def _applied(
        self, method: Callable[[ForecastCorrector, Any], Any], forecasts: Any, level: Any
    ) -> Any:
        self.check_is_fitted()
        if self._in_use and not self._in_use.groups.is_alive():
            raise ValueError(
                "the cluster that held this validator's backtest has stopped. It has its verdict "
                "and its report; to correct or combine forecasts, call fit again"
            )
        if _is_pandas_on_spark(forecasts):
            raise ValueError(
                "pandas-on-Spark forecasts are not supported; pass forecasts.to_spark()"
            )
        corrector = corrector_of(self, bounds_at(level))
        if engine_of(forecasts):
            result = cluster.applied(method, corrector, forecasts)
        else:
            _warn_if_collected(forecasts)
            result = method(corrector, forecasts)
        for text in corrector.conclude():
            warn_caller(text, DiagnosticWarning)
        return result

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{}, {"test": PortmanteauTest(n_replicates=99, bias=True)}]


def inner_test(validator: BacktestValidator) -> PortmanteauTest:
    """Return a checked copy of the test that gives a validator its settings."""
    default = PortmanteauTest(tolerance=TOLERANCE)
    return checked_test(default if validator.test is None else validator.test)


def loss_options(estimator: Any) -> tuple[str, str]:
    """Return an estimator's checked ``loss`` and ``weight_by``."""
    return choice("loss", estimator.loss, LOSSES), choice(
        "weight_by", estimator.weight_by, WEIGHTINGS
    )


def diagnose_forecasts(validator: BacktestValidator, table: Any) -> BacktestResult:
    """Return the verdict alone, without fitting the validator or raising its warnings."""
    return validator._diagnose(table, None, None, None)


def _is_pandas_on_spark(table: Any) -> bool:
    return type(table).__module__.startswith("pyspark.pandas")


def _warn_if_collected(tables: Any, y: Any = None) -> None:
    """Only one table with all its columns can stay on its cluster."""
    given = [*(tables.values() if isinstance(tables, dict) else [tables]), y]
    if any(map(_is_pandas_on_spark, given)):
        text = (
            "All the rows were brought into this process. To leave them on Spark, pass to_spark()."
        )
        warn_caller(text, DiagnosticWarning)
    for engine in set(filter(None, map(engine_of, given))):
        warn_caller(
            f"All the rows of a {engine.engine} DataFrame were brought into this process. To leave "
            "them on the cluster, join the models and the actual values into one table, and pass "
            "that alone to fit, correct or combine.",
            DiagnosticWarning,
        )


def corrector_of(
    validator: BacktestValidator, bounds: dict[str, Bound], *, for_forecaster: bool = False
) -> ForecastCorrector:
    """Return what applies a fitted validator's stages to later forecasts."""
    stages, panel = validator._learnt(), validator._panel()
    seen = panel.once(SeenRegressors.of) if panel.outline.columns.exog else None
    published = Published({} if for_forecaster else validator._published)
    return ForecastCorrector(panel, Application(stages, seen, bounds, published, for_forecaster))


def keep_stages(earlier: BacktestValidator, validator: BacktestValidator) -> None:
    """Give a validator of a longer backtest of the same series what an earlier one has learnt."""
    if validator._result.keys.equals(earlier._result.keys):
        validator._keep(earlier._learnt())
