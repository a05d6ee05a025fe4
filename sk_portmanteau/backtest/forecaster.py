"""A forecaster that backtests others, corrects and combines them, and gives their intervals."""

from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sktime.forecasting.base import BaseForecaster
from sktime.split.base import BaseSplitter

from .._core.estimator import warn_caller
from .._core.exceptions import DiagnosticWarning, UntestableError
from .._core.pickles import Retired, public
from .._core.types import Array
from ..adapters.sktime.compositions import without_tests
from ..adapters.wrapping import COPIED_TAGS, Wrapping
from ..inputs.for_sktime import matched_to
from ..inputs.frames import columns_like
from ..portmanteau.estimator import PortmanteauTest, checked_test
from ..portmanteau.predictors import is_regressor
from ..reporting.rendering import ShowsVerdict
from ..reporting.report import Report, less_or_more
from .containers import COMBINED, combined
from .intervals import Bound
from .layouts import USUAL_GROUP, by_variable_rows
from .totals import with_totals_following
from .validator import BacktestValidator, corrector_of, keep_stages, loss_options

_MODEL = "y_pred"
_FEWEST_TO_FIT = 2
#: The variance is that of a normal distribution with the same interval at this coverage.
_COVERAGE_FOR_VARIANCE = 0.8
#: Forecasts as sktime gives them, those of several forecasters side by side, and the last time
#: that each one knew.
_Forecasts = tuple[pd.DataFrame, pd.Index]
#: Release 0.3 saved those under this name.
_Window = Retired


@public
class CorrectedForecaster(ShowsVerdict, Wrapping):
    """Backtest one forecaster or several, correct and combine them, and give intervals.

    The methods are `BacktestValidator.correct`'s and `BacktestValidator.combine`'s. A panel's
    series learn one correction together, which may use the columns of ``X``. Steps past those of
    ``cv`` are not corrected, with a warning, and neither are in-sample forecasts, without one. In a
    hierarchy whose forecasts add up, the totals stay the sums of their corrected parts.

    Intervals and quantiles come from the backtest's errors. Where it has too few, or none at that
    step, the forecasters' own take their place, with a warning; if they have none, it is a
    ``ValueError``. `predict_var` and `predict_proba` give the normal distribution that has the
    same forecast and an 80% interval as wide.

    If ``cv`` stops short of the last observation, windows are added that reach it. `update` adds
    such windows too, at the cost of a fit each, and learns the correction anew if
    ``update_params`` is true.

    Parameters
    ----------
    forecaster : sktime forecaster, or list of (str, sktime forecaster)
        It is cloned, never changed. Those of a list are combined, and their parameters are
        ``<name>__<parameter>``.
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
    forecasters_ : list of (str, sktime forecaster)
        For a list, the fitted clones in its place. ``validator_.weights_`` has their weights.
    validator_ : BacktestValidator or None
        The verdict on the backtest, before correction. None, with a warning, if it has too few
        windows to be tested; the forecasts are then left as they are, and several are averaged.
    gain_ : float
        The share of the ``loss`` that the correction removed on left-out windows. For a list, the
        share of the best forecaster's that the combination removed.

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
    _summary_call = "validator_.summary()"

    def __init__(
        self,
        forecaster: BaseForecaster | list[tuple[str, BaseForecaster]],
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
        members = [each for _, each in self._named_forecasters()]
        for tag in COPIED_TAGS if members else ():
            values = [member.get_tag(tag, None, raise_error=False) for member in members]
            is_ability = tag.startswith("capability:")
            self.set_tags(
                **{tag: all(values) if is_ability else next(filter(None, values), values[0])}
            )
        # The correction can use regressors that the forecaster ignores.
        self.set_tags(**{"capability:exogenous": True, "capability:pred_int": True})

    def _named_forecasters(self) -> list[tuple[str, BaseForecaster]]:
        """Return the well-formed entries of a list; `fit` refuses any others."""
        entries = self.forecaster if isinstance(self.forecaster, list | tuple) else ()
        return [
            (entry[0], entry[1])
            for entry in entries
            if isinstance(entry, list | tuple)
            and len(entry) == 2
            and isinstance(entry[0], str)
            and isinstance(entry[1], BaseForecaster)
        ]

    def _check_forecaster(self) -> None:
        if isinstance(self.forecaster, BaseForecaster):
            return
        names = [name for name, _ in self._named_forecasters()]
        if not names or len(names) < len(self.forecaster):
            raise TypeError(
                "forecaster must be an sktime forecaster, or a list of (name, forecaster); got "
                f"{self.forecaster!r}"
            )
        taken = {*self.get_param_names(), "y", "ds", "cutoff", USUAL_GROUP}
        for name in names:
            if names.count(name) > 1 or name in taken or "__" in name or name.startswith("X "):
                raise ValueError(
                    f"a forecaster cannot be named {name!r}. Names must be unique, must not "
                    f"contain '__' or start with 'X ', and must not be any of {sorted(taken)}"
                )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; with ``deep``, those of a list's forecasters under their names."""
        params: dict[str, Any] = super().get_params(deep)
        for name, member in self._named_forecasters() if deep else ():
            nested = {f"{name}__{key}": value for key, value in member.get_params().items()}
            params = {name: member} | nested | params
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and replace the forecasters of a list by their names."""
        if "forecaster" in params:
            self.forecaster = params["forecaster"]
        named = self._named_forecasters()
        if any(name in params and name not in self.get_param_names() for name, _ in named):
            self.forecaster = [(name, params.pop(name, member)) for name, member in named]
            params["forecaster"] = self.forecaster
        super().set_params(**params)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_corrector" in state:  # release 0.3
            del state["_corrector"]
            state["_windows"] = [window.values for window in state["_windows"]]
        super().__setstate__(state)

    def _verdict_report(self) -> Report | None:
        if not self.is_fitted or self.validator_ is None:
            return None
        report = self.validator_._described().report()
        gain = "the forecasts are left as they are, since nothing clearly helped."
        if len(self._members) > 1 and not np.isnan(self.gain_):
            gain = f"the combination had {less_or_more(self.gain_)} error than the best forecaster."
        elif len(self._members) > 1:
            gain = "the windows overlap too much to measure what the combination gains."
        elif self.gain_:
            gain = f"the corrected forecasts had {less_or_more(self.gain_)} error."
        headline = f"{report.headline} That is before any correction."
        return Report(report.passed, headline, lead={"On left-out windows": gain})

    @property
    def _members(self) -> list[BaseForecaster]:
        return list(self._fitted.values())

    @property
    def _fitted(self) -> dict[str, BaseForecaster]:
        return dict(self.forecasters_) if self._named_forecasters() else {_MODEL: self.forecaster_}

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
        if named := self._named_forecasters():
            self.forecasters_ = [(name, each.clone().fit(y, X=X, fh=fh)) for name, each in named]
        else:
            self.forecaster_ = self.forecaster.clone().fit(y, X=X, fh=fh)
        self._validate(learn=True)
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        for member in self._members:
            member.update(matched_to(member, y), X=X, update_params=update_params)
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
        forecasts = [
            without_tests(each).fit(y.iloc[train], X=X_train, fh=self._steps).predict(X=X_ahead)
            for each in [each for _, each in self._named_forecasters()] or [self.forecaster]
        ]
        return self._side_by_side(forecasts, y.index[test]), _times_at(y.index, known)[test]

    def _side_by_side(self, forecasts: list[Any], index: pd.Index) -> pd.DataFrame:
        """Each forecaster's variables come in the data's order."""
        seen = pd.DataFrame(self._history[0])
        frames = [columns_like(pd.DataFrame(each), seen).reindex(index) for each in forecasts]
        return pd.concat(frames, axis=1).astype(float)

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
        earlier = None if learn else self.validator_
        self.validator_, self.gain_ = None, 0.0
        try:
            if not self._windows:
                raise UntestableError("no window lies within the data")
            forecasts, cutoffs = zip(*self._windows, strict=True)
            table = self._rows(pd.concat(forecasts), cutoffs[0].append(list(cutoffs[1:])), X, y)
            exog = [name for name in table if name.startswith("X ") and is_regressor(table[name])]
            self.validator_ = BacktestValidator(
                self.test,
                predicted=list(self._fitted),
                exog=exog or None,
                loss=self.loss,
                weight_by=self.weight_by,
            ).fit(table)
        except UntestableError as error:
            averaged = ", and are averaged with equal weights" * (len(self._members) > 1)
            warn_caller(f"The forecasts are not corrected{averaged}: {error}.", DiagnosticWarning)
            return
        if earlier is not None:
            keep_stages(earlier, self.validator_)
        self.gain_ = self.validator_.combined_gain_

    def _rows(self, predicted: pd.DataFrame, cutoffs: Any, X: Any, y: Any = None) -> pd.DataFrame:
        """Lay forecasts that stand side by side out as a backtest's table does."""
        variables = pd.DataFrame(self._history[0]).columns
        if len(self._members) == 1:  # release 0.3 kept the forecaster's own order
            predicted = columns_like(predicted, pd.DataFrame(columns=variables))
        first = predicted.iloc[:, : len(variables)].set_axis(variables, axis=1)
        rows = by_variable_rows(first).drop(columns=_MODEL)
        for name, values in zip(
            self._fitted, np.hsplit(predicted.to_numpy(float), len(self._fitted)), strict=True
        ):
            rows[name] = values.ravel("F")
        each_variable = np.tile(np.arange(len(predicted)), len(variables))
        rows["cutoff"] = cutoffs[each_variable]
        if y is not None:
            rows["y"] = pd.DataFrame(y).reindex(predicted.index).to_numpy(float).ravel("F")
        for name, column in () if X is None else pd.DataFrame(X).reindex(predicted.index).items():
            rows[f"X {name}"] = column.to_numpy()[each_variable]
        return rows

    def _forecasts(
        self, fh: Any, X: Any, bounds: dict[str, Bound]
    ) -> tuple[Any, dict[str, pd.DataFrame], Array]:
        """Return the members' own forecasts, then ours and the ``bounds`` by their ending.

        The bounds are NaN where the backtest gives none. The last value marks the in-sample rows.
        """
        with self._needing_a_frequency(fh):
            own = [member.predict(fh=fh, X=X) for member in self._members]
        plain = _mean(own)
        index = self._history[0].index
        last = _times_at(index, _last(index, np.arange(len(index))))
        known = np.ones(len(plain), bool)
        if index.nlevels == 1:
            cutoffs = last[:1].repeat(len(plain))
        else:
            first_rows = ~index.droplevel(-1).duplicated()
            series = index.droplevel(-1)[first_rows].get_indexer(plain.index.droplevel(-1))
            cutoffs, known = last[first_rows][series], series >= 0  # a reconciler adds totals
        in_sample = np.asarray(plain.index.get_level_values(-1) <= cutoffs)
        later = known & ~in_sample
        frames = {"": plain.copy()} | {ending: plain.where(plain.isna()) for ending in bounds}
        if self.validator_ is None or not later.any():
            return own, frames, in_sample
        corrector = corrector_of(self.validator_, bounds, for_forecaster=True)
        rows = self._rows(self._side_by_side(own, plain.index[later]), cutoffs[later], X)
        table = combined(corrector, rows)
        for text in corrector.conclude():
            warn_caller(text, DiagnosticWarning)
        order = columns_like(plain, pd.DataFrame(self._history[0])).columns
        for ending, frame in frames.items():
            frame.loc[later, order] = table[COMBINED + ending].to_numpy().reshape(len(order), -1).T
        if index.nlevels > 1:
            final = with_totals_following(plain, frames[""], known)
            frames = {
                ending: (each + (final - frames[""])).clip(final.clip(upper=0).where(each >= 0))
                for ending, each in frames.items()
            }
            frames[""] = final
        return own, frames, in_sample

    def _predict(self, fh: Any, X: Any) -> Any:
        (first, *others), frames, _ = self._forecasts(fh, X, {})
        if not (others or self.gain_):
            return first
        return frames[""] if first.ndim == 2 else frames[""].iloc[:, 0].rename(first.name)

    def _bounds(self, fh: Any, X: Any, bounds: list[Bound]) -> pd.DataFrame:
        """Return a column for each variable and, within it, each bound."""
        endings = {f" {i}": bound for i, bound in enumerate(bounds)}
        obstacle = "the backtest has no errors for some of these forecasts"
        possible = {}
        for ending, bound in endings.items():
            try:
                if self.validator_ is None:
                    raise UntestableError("the backtest has too few windows for intervals")
                intervals = corrector_of(self.validator_, {}).application.stages.combined_intervals
                intervals.check_size([bound], "the forecasts")
                possible[ending] = bound
            except UntestableError as error:
                obstacle = str(error)
        own, frames, in_sample = self._forecasts(fh, X, possible)
        ours = frames[""]
        values = np.stack([frames.get(ending, ours * np.nan) for ending in endings], axis=2)
        lacking = np.isnan(values) & ours.notna().to_numpy()[..., None]
        if lacking.any():
            if not all(member.get_tag("capability:pred_int") for member in self._members):
                raise UntestableError(
                    f"{obstacle}. A forecaster's own intervals cannot be used instead, as not "
                    "every one has them"
                )
            if lacking[~in_sample].any():
                text = f"The forecasters' own intervals are used, since {obstacle}."
                warn_caller(text, DiagnosticWarning)
            gaps = [
                _own_gaps(member, pd.DataFrame(each), fh, X, bounds, ours)
                for member, each in zip(self._members, own, strict=True)
            ]
            values = np.where(lacking, ours.to_numpy()[..., None] + np.mean(gaps, axis=0), values)
            for outer, inner in product(range(len(bounds)), repeat=2):  # ours stay nested in them
                beyond = bounds[outer].probability - bounds[inner].probability
                crossed = beyond * (values[..., outer] - values[..., inner]) < 0
                crossed &= lacking[..., outer] & ~lacking[..., inner]
                values[..., outer][crossed] = values[..., inner][crossed]
        order = ours.columns.get_indexer(columns_like(ours, pd.DataFrame(self._history[0])).columns)
        return pd.DataFrame(values[:, order].reshape(len(ours), -1), ours.index)

    def _predict_interval(self, fh: Any, X: Any, coverage: Any) -> Any:
        ends = [Bound(0.5 + side * float(each) / 2) for each in coverage for side in (-1, 1)]
        columns = self._get_columns(method="predict_interval", coverage=coverage)
        return self._bounds(fh, X, ends).set_axis(columns, axis=1)

    def _predict_quantiles(self, fh: Any, X: Any, alpha: Any) -> Any:
        quantiles = [Bound(float(each), is_end=False) for each in alpha]
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return self._bounds(fh, X, quantiles).set_axis(columns, axis=1)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> Any:
        if cov and len(self._members) == 1:  # the backtest says nothing of covariances
            return super()._predict_var(fh, X, cov)
        ends = self._predict_interval(fh, X, [_COVERAGE_FOR_VARIANCE])
        widths = ends.iloc[:, 1::2] - ends.iloc[:, ::2].to_numpy()
        variances = (widths / (2 * ndtri(0.5 + _COVERAGE_FOR_VARIANCE / 2))) ** 2
        return variances.droplevel([1, 2], axis=1).clip(lower=np.finfo(float).tiny)

    def _predict_proba(self, fh: Any, X: Any, marginal: bool = True) -> Any:
        return BaseForecaster._predict_proba(self, fh=fh, X=X, marginal=marginal)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        from sktime.forecasting.trend import PolynomialTrendForecaster
        from sktime.split import ExpandingGreedySplitter

        test = PortmanteauTest(n_replicates=19)
        with_intervals = PolynomialTrendForecaster(degree=0, prediction_intervals=True)
        both = [("mean", with_intervals), ("trend", with_intervals.clone().set_params(degree=1))]
        return [
            {"forecaster": with_intervals, "cv": ExpandingGreedySplitter(1, folds=3), "test": test},
            {"forecaster": both, "cv": ExpandingGreedySplitter(2, folds=1)},
        ]


def _mean(forecasts: list[Any]) -> pd.DataFrame:
    first, *others = (pd.DataFrame(each).astype(float) for each in forecasts)
    aligned = (columns_like(each, first).reindex(first.index).to_numpy() for each in others)
    return sum(aligned, first) / len(forecasts)


def _own_gaps(
    member: BaseForecaster, own: pd.DataFrame, fh: Any, X: Any, bounds: list[Bound], like: Any
) -> Array:
    """Return how far a forecaster's quantiles lie from its forecasts, by (row, variable, bound)."""
    alpha, places = np.unique([bound.probability for bound in bounds], return_inverse=True)
    quantiles = member.predict_quantiles(fh=fh, X=X, alpha=alpha.tolist()).reindex(like.index)
    if like.shape[1] > 1:
        quantiles = quantiles[list(like.columns)]
    centres = columns_like(own, like).reindex(like.index).to_numpy(float)
    return quantiles.to_numpy(float).reshape(*like.shape, -1)[..., places] - centres[..., None]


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
