"""A forecaster that backtests another, and takes the predictable part off its errors."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster
from sktime.split.base import BaseSplitter

from .._core.estimator import warn_caller
from .._core.exceptions import DiagnosticWarning, UntestableError
from .._core.pickles import Retired, public
from .._core.types import Array
from ..adapters.sktime.compositions import without_tests
from ..adapters.wrapping import Wrapping
from ..inputs.for_sktime import matched_to
from ..inputs.frames import columns_like
from ..inputs.keys import is_total
from ..portmanteau.estimator import PortmanteauTest, checked_test
from ..portmanteau.predictors import is_regressor
from .layouts import by_variable_rows
from .totals import NO_LONGER_ADD_UP, with_totals_following
from .validator import BacktestValidator, corrector_of, keep_corrections, loss_options

_MODEL = "y_pred"
_FEWEST_TO_FIT = 2
#: Forecasts as sktime gives them, and the last time that each one knew.
_Forecasts = tuple[pd.DataFrame, pd.Index]
#: Release 0.3 saved those under this name.
_Window = Retired


@public
class CorrectedForecaster(Wrapping):
    """Backtest a forecaster, and correct its forecasts where that helped on left-out windows.

    The method is `BacktestValidator.correct`'s. A panel's series learn one correction together,
    which may use the columns of ``X``. Intervals and quantiles move with the forecast. Steps past
    those of ``cv`` stay as they are, with a warning, and so do in-sample forecasts, without one.
    In a hierarchy whose forecasts add up, the totals stay the sums of their corrected parts.

    If ``cv`` stops short of the last observation, windows are added that reach it. `update` adds
    such windows too, at the cost of a fit each, and learns the correction anew if
    ``update_params`` is true.

    Parameters
    ----------
    forecaster : sktime forecaster
        It is cloned, never changed.
    cv : sktime splitter
        The backtest's windows. Give it the steps that will be forecast, and at least 6 windows
        for a panel, or 20 for one series.
    test : PortmanteauTest, optional
        That of the `BacktestValidator`.
    loss : {"auto", "squared", "absolute"}, default="auto"
        The correction aims at the mean, or with "absolute" at the median. See `BacktestValidator`.
    weight_by : {"series", "volume"}, default="series"
        Whether every series counts alike, or errors count in their own units.

    Attributes
    ----------
    forecaster_ : sktime forecaster
        The clone that was fitted to all the data.
    validator_ : BacktestValidator or None
        The verdict on the backtest, before correction. None, with a warning, if it has too few
        windows to be tested; the forecasts are then left as they are.
    gain_ : float
        The share of the ``loss`` that the correction removed on left-out windows.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from sktime.forecasting.naive import NaiveForecaster
    >>> from sktime.split import ExpandingWindowSplitter
    >>> from sk_portmanteau import CorrectedForecaster
    >>> cv = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=48, step_length=3)
    >>> model = CorrectedForecaster(NaiveForecaster(sp=12), cv).fit(load_airline())
    >>> model.gain_ > 0.4
    True
    >>> bool((model.predict(fh=[1, 2, 3]) > model.forecaster_.predict(fh=[1, 2, 3])).all())
    True
    """

    validator_: BacktestValidator | None
    gain_: float

    def __init__(
        self,
        forecaster: BaseForecaster,
        cv: BaseSplitter,
        test: PortmanteauTest | None = None,
        *,
        loss: str = "auto",
        weight_by: str = "series",
    ) -> None:
        self.forecaster = forecaster
        self.cv = cv
        self.test = test
        self.loss = loss
        self.weight_by = weight_by
        super().__init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        # The correction can use regressors that the forecaster ignores.
        self.set_tags(**{"capability:exogenous": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_corrector" in state:  # release 0.3
            del state["_corrector"]
            state["_windows"] = [window.values for window in state["_windows"]]
        super().__setstate__(state)

    @property
    def _members(self) -> list[BaseForecaster]:
        return [self.forecaster_]

    def _fit(self, y: Any, X: Any, fh: Any) -> Self:
        self._check_forecaster()
        checked_test(self.test)
        loss_options(self)
        if not isinstance(self.cv, BaseSplitter):
            raise TypeError(f"cv must be an sktime splitter; got {self.cv!r}")
        self._remember(y, X)
        # Some splitters need the levels of a panel to have names.
        splits = self.cv.split(y.index.set_names([f"level {i}" for i in range(y.index.nlevels)]))
        self._windows = [self._window(train, test) for train, test in splits if len(test)]
        if not self._windows:
            raise ValueError("cv gives no window of these data")
        self.forecaster_ = self.forecaster.clone().fit(y, X=X, fh=fh)
        self._validate(learn=True)
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        self.forecaster_.update(matched_to(self.forecaster_, y), X=X, update_params=update_params)
        self._remember_more(y, X)
        self._validate(learn=update_params)
        return self

    def _window(self, train: Array, test: Array) -> _Forecasts:
        """Fit to the rows at some positions, and forecast those at others."""
        y, X = self._history
        places = _places(y.index)
        known = _last(y.index, train)
        self._steps = np.unique(places[test] - known[test]).tolist()
        if self._steps[0] < 1:
            raise ValueError("cv must test points that come after those that it trains on")
        ahead = y.index[(places > known) & (places <= known + self._steps[-1])]
        X_train, X_ahead = (None if X is None else X.reindex(i) for i in (y.index[train], ahead))
        model = without_tests(self.forecaster).fit(y.iloc[train], X=X_train, fh=self._steps)
        predicted = pd.DataFrame(model.predict(X=X_ahead)).reindex(y.index[test])
        return predicted, _times_at(y.index, known)[test]

    def _closing_windows(self) -> list[_Forecasts]:
        """Backtest up to the last observation, since a correction starts from the latest errors."""
        index = self._history[0].index
        places = _places(index)
        forecast = [np.flatnonzero(index.isin(each.index)) for each, _ in self._windows]
        reached = _last(index, np.concatenate(forecast))
        steps = self._steps
        end = _last(index, np.arange(len(index)))
        windows = []
        while (wanted := (end > reached) & (end - steps[-1] >= _FEWEST_TO_FIT)).any():
            known = end - steps[-1]
            test = np.flatnonzero(wanted & np.isin(places - known, steps))
            windows.append(self._window(np.flatnonzero(places <= known), test))
            end = known
        return windows

    def _validate(self, *, learn: bool) -> None:
        y, X = self._history
        # Older data can move the cutoff back.
        self._windows = [w for w in self._windows if w[0].index.isin(y.index).all()]
        self._windows += self._closing_windows() if self._windows else []
        earlier = self.validator_ if not learn and self.gain_ else None
        self.validator_, self.gain_ = None, 0.0
        try:
            if not self._windows:
                raise UntestableError("no window lies within the data")
            forecasts, cutoffs = zip(*self._windows, strict=True)
            table = self._rows(pd.concat(forecasts), cutoffs[0].append(list(cutoffs[1:])), X, y)
            exog = [name for name in table if name.startswith("X ") and is_regressor(table[name])]
            self.validator_ = BacktestValidator(
                self.test,
                predicted=_MODEL,
                exog=exog or None,
                loss=self.loss,
                weight_by=self.weight_by,
            ).fit(table)
        except UntestableError as error:
            warn_caller(f"The forecasts are not corrected: {error}.", DiagnosticWarning)
            return
        if earlier is not None:
            keep_corrections(earlier, self.validator_)
        if learn or earlier is not None:
            self.gain_ = float(self.validator_.by_model_["gain"].item())

    def _rows(self, predicted: pd.DataFrame, cutoffs: Any, X: Any, y: Any = None) -> pd.DataFrame:
        """Lay forecasts out as a backtest's table does."""
        seen = pd.DataFrame(self._history[0])
        rows = by_variable_rows(columns_like(predicted, seen).set_axis(seen.columns, axis=1))
        each_variable = np.tile(np.arange(len(predicted)), predicted.shape[1])
        rows["cutoff"] = cutoffs[each_variable]
        if y is not None:
            rows["y"] = pd.DataFrame(y).reindex(predicted.index).to_numpy(float).ravel("F")
        for name, column in () if X is None else pd.DataFrame(X).reindex(predicted.index).items():
            rows[f"X {name}"] = column.to_numpy()[each_variable]
        return rows

    def _corrected(self, predicted: Any, X: Any) -> pd.DataFrame:
        """Return the corrected forecasts, in a frame."""
        frame = pd.DataFrame(predicted).astype(float)
        index = self._history[0].index
        last = _times_at(index, _last(index, np.arange(len(index))))
        known = np.ones(len(frame), bool)
        if index.nlevels == 1:
            cutoffs = last[:1].repeat(len(frame))
        else:
            first_rows = ~index.droplevel(-1).duplicated()
            series = index.droplevel(-1)[first_rows].get_indexer(frame.index.droplevel(-1))
            cutoffs, known = last[first_rows][series], series >= 0  # a reconciler adds totals
        later = known & np.asarray(frame.index.get_level_values(-1) > cutoffs)
        if self.validator_ is None or not later.any():
            return frame
        warnings: list[str] = []
        rows = self._rows(frame[later], cutoffs[later], X)
        rows = corrector_of(self.validator_, checks_only=not self.gain_).correct(rows, warnings)
        if any(map(is_total, frame.index)):  # sktime's own totals are kept, below
            warnings = [text for text in warnings if text != NO_LONGER_ADD_UP.format(_MODEL)]
        for text in warnings:
            warn_caller(text, DiagnosticWarning)
        order = columns_like(frame, pd.DataFrame(self._history[0])).columns
        corrected = frame.copy()
        corrected.loc[later, order] = rows[_MODEL].to_numpy().reshape(frame.shape[1], -1).T
        return with_totals_following(frame, corrected, known) if index.nlevels > 1 else corrected

    def _predict(self, fh: Any, X: Any) -> Any:
        predicted = super()._predict(fh, X)
        corrected = self._corrected(predicted, X)  # which also warns of absurd forecasts
        if not self.gain_:
            return predicted
        return corrected if predicted.ndim == 2 else corrected.iloc[:, 0].rename(predicted.name)

    def _moved(self, bounds: pd.DataFrame, fh: Any, X: Any) -> pd.DataFrame:
        if not self.gain_:
            return bounds
        predicted = pd.DataFrame(super()._predict(fh, X))
        shift = (self._corrected(predicted, X) - predicted).reindex(bounds.index)
        variables = bounds.columns.get_level_values(0)
        return bounds + (shift[variables] if shift.shape[1] > 1 else shift).to_numpy()

    def _predict_interval(self, fh: Any, X: Any, coverage: Any) -> Any:
        return self._moved(super()._predict_interval(fh, X, coverage), fh, X)

    def _predict_quantiles(self, fh: Any, X: Any, alpha: Any) -> Any:
        return self._moved(super()._predict_quantiles(fh, X, alpha), fh, X)

    def _predict_proba(self, fh: Any, X: Any, marginal: bool = True) -> Any:
        """A corrected forecast gets sktime's default, a normal law with the fitted variance."""
        if not self.gain_:
            return super()._predict_proba(fh, X, marginal)
        return BaseForecaster._predict_proba(self, fh=fh, X=X, marginal=marginal)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        from sktime.forecasting.trend import PolynomialTrendForecaster, TrendForecaster
        from sktime.split import ExpandingGreedySplitter

        test = PortmanteauTest(n_replicates=19)
        with_intervals = PolynomialTrendForecaster(degree=0, prediction_intervals=True)
        return [
            {"forecaster": with_intervals, "cv": ExpandingGreedySplitter(1, folds=3), "test": test},
            {"forecaster": TrendForecaster(), "cv": ExpandingGreedySplitter(2, folds=1)},
        ]


def _series_numbers(index: pd.Index) -> Array:
    return pd.factorize(index.droplevel(-1))[0] if index.nlevels > 1 else np.zeros(len(index), int)


def _places(index: pd.Index) -> Array:
    """Number the rows within each series."""
    return pd.Series(0, range(len(index))).groupby(_series_numbers(index)).cumcount().to_numpy()


def _last(index: pd.Index, chosen: Array) -> Array:
    """Return, for each row, the last place among the chosen rows of its series, or -1."""
    series = _series_numbers(index)
    last = np.full(series.max() + 1, -1)
    np.maximum.at(last, series[chosen], _places(index)[chosen])
    return last[series]


def _times_at(index: pd.Index, places: Array) -> pd.Index:
    """Return, for each row, the time at a given place in its series."""
    series = _series_numbers(index)
    starts = np.r_[0, np.bincount(series).cumsum()]
    rows = np.argsort(series, kind="stable")[starts[series] + np.maximum(places, 0)]
    return index.get_level_values(-1)[rows]
