"""Forecasters x options x transformers x wrappers x data, each held against the oracle.

The tests run a seeded sample. To run it all, or the cases whose names match a pattern:

    PYTHONPATH=tests python tests/adapters/grid.py [PATTERN]
"""

import re
import sys
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import cycle, product

import numpy as np
import pandas as pd
from adapters.oracle import one_step_errors
from scipy.signal import lfilter
from sklearn.linear_model import HuberRegressor, Lasso, LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PowerTransformer, StandardScaler
from sktime.forecasting import compose, stream
from sktime.forecasting.ardl import ARDL
from sktime.forecasting.arima import ARIMA, AutoARIMA, StatsModelsARIMA
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import YfromX, make_reduction
from sktime.forecasting.croston import Croston
from sktime.forecasting.dynamic_factor import DynamicFactor
from sktime.forecasting.ets import AutoETS
from sktime.forecasting.exp_smoothing import ExponentialSmoothing
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster, NaiveVariance
from sktime.forecasting.sarimax import SARIMAX
from sktime.forecasting.structural import UnobservedComponents
from sktime.forecasting.theta import ThetaForecaster
from sktime.forecasting.trend import PolynomialTrendForecaster, TrendForecaster
from sktime.forecasting.tsb import TSB
from sktime.forecasting.var import VAR
from sktime.forecasting.varmax import VARMAX
from sktime.forecasting.vecm import VECM
from sktime.split import SingleWindowSplitter
from sktime.transformations.adapt import TabularToSeriesAdaptor
from sktime.transformations.boxcox import BoxCoxTransformer, LogTransformer
from sktime.transformations.compose import MultiplexTransformer, OptionalPassthrough
from sktime.transformations.detrend import ConditionalDeseasonalizer, Deseasonalizer, Detrender
from sktime.transformations.difference import Differencer
from sktime.transformations.exponent import ExponentTransformer, SqrtTransformer
from sktime.transformations.fourier import FourierFeatures
from sktime.transformations.impute import Imputer
from sktime.transformations.scaledasinh import ScaledAsinhTransformer
from sktime.transformations.scaledlogit import ScaledLogitTransformer

from sk_portmanteau import PortmanteauTest

N = 72
SP = 4
GAP = 60
#: Past the start-up: one of each season, the points around the gap, and the last.
POINTS = [45, 50, GAP - 1, GAP, GAP + 1, GAP + 2, GAP + SP, N - 1]
SEASONAL = (0, 1, 1, SP)


def reduction(regressor, width=3):
    return make_reduction(regressor, window_length=width)


ONE_VARIABLE = {
    "naive": NaiveForecaster(),
    "naive seasonal": NaiveForecaster(sp=SP),
    "naive last in window": NaiveForecaster(window_length=9, sp=SP),
    "naive window": NaiveForecaster("mean", window_length=5),
    "naive seasonal window": NaiveForecaster("mean", window_length=10, sp=SP),
    "naive window drift": NaiveForecaster("drift", window_length=6),
    "croston": Croston(0.2),
    "tsb": TSB(0.3, 0.1),
    "trend": TrendForecaster(),
    "trend ridge": TrendForecaster(Ridge(50.0)),
    "polynomial": PolynomialTrendForecaster(degree=3),
    "polynomial through zero": PolynomialTrendForecaster(degree=2, with_intercept=False),
    "autoreg": AutoREG(2),
    "autoreg subset": AutoREG([1, SP], trend="ct"),
    "autoreg seasons": AutoREG(1, seasonal=True, period=SP, hold_back=5),
    "autoreg dynamic": AutoREG(1, trend="n", dynamic=True, cov_type="HC0"),
    "ardl": ARDL(2, order=1),
    "ardl causal": ARDL(1, order=2, causal=True, trend="ct"),
    "reduction": reduction(LinearRegression()),
    "reduction through zero": reduction(LinearRegression(fit_intercept=False), 5),
    "reduction lasso": reduction(Lasso(0.05)),
    "reduction huber": reduction(HuberRegressor()),
    "reduction scaled": reduction(make_pipeline(StandardScaler(), Ridge())),
    "arima": StatsModelsARIMA((1, 0, 1)),
    "arima drift": StatsModelsARIMA((1, 1, 0), trend="t"),
    "arima seasonal": StatsModelsARIMA((0, 1, 1), SEASONAL),
    "arima burg": StatsModelsARIMA((2, 0, 0), method="burg", trend="n"),
    "arima concentrated": StatsModelsARIMA((1, 1, 0), concentrate_scale=True),
    "arima free": StatsModelsARIMA((1, 0, 0), enforce_stationarity=False),
    "sarimax": SARIMAX((1, 0, 0), trend="ct", trend_offset=5),
    "sarimax subset": SARIMAX(([1, 0, 1], 1, 0), trend="n", enforce_stationarity=False),
    "sarimax noise": SARIMAX((1, 0, 0), measurement_error=True),
    "sarimax hamilton": SARIMAX((2, 0, 0), hamilton_representation=True, trend="n"),
    "sarimax exact": SARIMAX((0, 1, 1), use_exact_diffuse=True),
    "sarimax low memory": SARIMAX((1, 1, 0), low_memory=True),
    "sarimax states": SARIMAX((1, 0, 0), mle_regression=False),
    "sarimax powell": SARIMAX((1, 1, 0), method="powell", maxiter=3),
    "pmdarima": ARIMA((1, 1, 1)),
    "pmdarima seasonal": ARIMA((1, 0, 0), SEASONAL, with_intercept=False),
    "auto arima": AutoARIMA(start_p=0, start_q=0, max_p=1, max_q=1, d=1, seasonal=False),
    "local level": UnobservedComponents("llevel"),
    "structural": UnobservedComponents("lltrend", seasonal=SP, use_exact_diffuse=True),
    "structural ar": UnobservedComponents("dtrend", autoregressive=1),
    "ets": AutoETS(),
    "ets damped": AutoETS(trend="add", damped_trend=True),
    "ets seasonal": AutoETS(seasonal="add", sp=SP, initialization_method="heuristic"),
    "ets relative": AutoETS("mul", "add", seasonal="mul", sp=SP),
    "ets growth": AutoETS("mul", "mul", True),
    "ets known": AutoETS(initialization_method="known", initial_level=50.0),
    "ets bounds": AutoETS(trend="add", bounds={"smoothing_trend": (0.05, 0.2)}),
    "ets auto": AutoETS(auto=True, additive_only=True),
    "smoothing": ExponentialSmoothing(),
    "smoothing given": ExponentialSmoothing("add", smoothing_level=0.4, smoothing_trend=0.1),
    "smoothing damped": ExponentialSmoothing("add", True, "add", SP),
    "smoothing growth": ExponentialSmoothing("mul", True, "mul", SP),
    "smoothing heuristic": ExponentialSmoothing("add", initialization_method="heuristic"),
    "smoothing log": ExponentialSmoothing("add", use_boxcox=0.0),
    "theta": ThetaForecaster(deseasonalize=False),
    "theta level": ThetaForecaster(initial_level=48.0),
    "theta seasonal": ThetaForecaster(sp=SP),
    "theta additive": ThetaForecaster(sp=SP, deseasonalize_model="additive"),
}
NEEDS_EXOG = {"y from x": YfromX(LinearRegression()), "y from x ridge": YfromX(Ridge(5.0))}
JOINT = {
    "var": VAR(2),
    "var trend": VAR(1, trend="ctt"),
    "var no trend": VAR(1, trend="n"),
    "varmax": VARMAX((1, 0), maxiter=5),
    "varma": VARMAX((1, 1), trend="n", error_cov_type="diagonal", maxiter=5),
    "vecm": VECM(),
    "vecm seasons": VECM(k_ar_diff=2, deterministic="co", seasons=SP),
    "vecm inside": VECM(deterministic="cili"),
    "factor": DynamicFactor(maxiter=5),
    "columns": compose.ColumnEnsembleForecaster(
        [("b", AutoREG(1), 1), ("a", NaiveForecaster(sp=SP), 0)]
    ),
}
ADAPTERS = ONE_VARIABLE | NEEDS_EXOG | JOINT
#: The transformations that some leaves make by themselves.
INNER_SCALES = {
    "smoothing log": LogTransformer(),
    "theta seasonal": Deseasonalizer(SP, "multiplicative"),
    "theta additive": Deseasonalizer(SP),
}
#: One of each family, to put behind every transformer and in every wrapper.
TYPICAL = [
    "naive seasonal",
    "polynomial",
    "autoreg",
    "reduction",
    "arima",
    "pmdarima",
    "ets",
    "theta",
    "var",
]

TRANSFORMERS = {
    "log": LogTransformer(offset=2, scale=3),
    "box-cox": BoxCoxTransformer(bounds=(-1, 2)),
    "power": ExponentTransformer(1.5),
    "root": SqrtTransformer(),
    "asinh": ScaledAsinhTransformer(),
    "logit": ScaledLogitTransformer(0, 500),
    "standardize": TabularToSeriesAdaptor(StandardScaler()),
    "min-max": TabularToSeriesAdaptor(MinMaxScaler()),
    "yeo-johnson": TabularToSeriesAdaptor(PowerTransformer()),
    "difference": Differencer(),
    "differences dropped": Differencer([1, SP], na_handling="drop_na"),
    "detrend": Detrender(),
    "detrend ratio": Detrender(PolynomialTrendForecaster(degree=2), model="multiplicative"),
    "season": Deseasonalizer(SP),
    "season ratio": Deseasonalizer(SP, "multiplicative"),
    "season if any": ConditionalDeseasonalizer(sp=SP),
    "chain": LogTransformer() * Deseasonalizer(SP) * Detrender(),
    "log difference": LogTransformer() * Differencer(),
    "optional": OptionalPassthrough(LogTransformer()),
    "passed through": OptionalPassthrough(LogTransformer(), passthrough=True),
    "multiplexed": MultiplexTransformer([("a", LogTransformer()), ("b", Detrender())], "b"),
}
IMPUTERS = {
    "fill drift": Imputer(),
    "fill forward": Imputer("ffill"),
    "fill mean": Imputer("mean") * Differencer(),
}

WRAPPERS = {
    "bare": lambda f: f,
    "multiplex": lambda f: compose.MultiplexForecaster([("a", NaiveForecaster()), ("b", f)], "b"),
    "fallback": lambda f: compose.FallbackForecaster([("a", f), ("b", NaiveForecaster())]),
    "ignore x": compose.IgnoreX,
    "by level": compose.ForecastByLevel,
    "intervals": lambda f: NaiveVariance(f, initial_window=N - 2),
    "no updates": stream.DontUpdate,
    "refits": stream.UpdateRefitsEvery,
    "nested": lambda f: compose.TransformedTargetForecaster([compose.ForecastingPipeline([f])]),
    "scaled x": lambda f: TabularToSeriesAdaptor(StandardScaler()) ** f,
    "fourier x": lambda f: FourierFeatures([SP], [1], keep_original_columns=True) ** f,
    "search": lambda f: ForecastingGridSearchCV(
        compose.MultiplexForecaster([("a", f)]),
        SingleWindowSplitter([1]),
        {"selected_forecaster": ["a"]},
        backend=None,
    ),
}
INDEXES = {
    "periods": pd.period_range("2001Q2", periods=N, freq="Q"),
    "dates": pd.date_range("2020-03-01", periods=N, freq="D"),
    "numbers": pd.RangeIndex(7, 7 + N),
}
RULED_OUT = "after a skipped period|invents a second variable|wrong differences in updates"
DATA = ("plain", "exog", "missing", "skipped", "two", "two exog", "updated")


def _settled(leaf, fitted):
    """Return a leaf that searches, as the plain forecaster that it chose."""
    if isinstance(leaf, AutoARIMA):
        chosen = fitted._forecaster.model_
        return ARIMA(chosen.order, with_intercept=chosen.with_intercept)
    chosen = fitted._fitted_forecaster.model
    return AutoETS(chosen.error, chosen.trend, chosen.damped_trend)


class LibraryFails(Exception):
    """sktime itself cannot fit this case, or forecast with it."""


@dataclass(frozen=True)
class Case:
    leaf: str
    data: str
    transformer: str = ""
    wrapper: str = "bare"

    def __str__(self):
        return "/".join(filter(None, [self.leaf, self.data, self.transformer, self.wrapper]))

    def series(self):
        """Return a positive series with a trend, a season and dynamics, and any regressors."""
        rng = np.random.default_rng(zlib.crc32(str(self).encode()))
        index = list(INDEXES.values())[rng.integers(2 if self.data == "skipped" else 3) - 1]
        t = np.arange(N)[:, None]
        exog = pd.DataFrame(rng.normal(size=(N, 2)), index, ["u", "v"])
        noise = lfilter([1], [1, -0.7], rng.normal(size=(N, 2)), axis=0)
        season = np.array([[2.0, -1], [-1, 3], [0.5, 0], [-1.5, -2]])[t[:, 0] % SP]
        y = pd.DataFrame([50, 80] + [0.2, 0.1] * t + season + noise + exog.to_numpy(), index)
        y = y.set_axis(["b", "a"], axis=1)
        if self.leaf in ("croston", "tsb"):
            y *= rng.random((N, 2)) < 0.4
        if "two" not in self.data and self.leaf not in JOINT:
            y = y["b"]
        if self.data == "missing":
            y.iloc[[20, GAP]] = np.nan
        if self.data == "skipped":
            y = y.drop(index[GAP])
        return y, exog.loc[y.index] if "exog" in self.data or self.leaf in NEEDS_EXOG else None

    def build(self, leaf, wrapper):
        transformer = (TRANSFORMERS | IMPUTERS).get(self.transformer)
        return WRAPPERS[wrapper](leaf if transformer is None else transformer * leaf).clone()

    def fitted(self, y, exog):
        forecaster = self.build(ADAPTERS[self.leaf], self.wrapper)
        if self.data != "updated":
            return forecaster.fit(y.copy(), X=exog, fh=[1])
        for rows in (slice(GAP), slice(GAP, GAP + 5), slice(GAP + 5, N)):
            regressors = None if exog is None else exog.iloc[rows]
            if forecaster.is_fitted:
                forecaster.update(y.iloc[rows], X=regressors, update_params=False)
            else:
                forecaster.fit(y.iloc[rows], X=regressors, fh=[1])
        return forecaster

    def expected(self, forecaster, y, exog):
        leaf = ADAPTERS[self.leaf]
        if "auto" in self.leaf.split():
            leaf = _settled(leaf, forecaster)
        # These two only choose or add intervals, by further fits that the oracle cannot replay.
        wrapper = "bare" if self.wrapper in ("search", "intervals") else self.wrapper
        scale = (TRANSFORMERS | IMPUTERS).get(self.transformer, INNER_SCALES.get(self.leaf))
        points = [t for t in POINTS if t < len(y)]
        fitted_on = None
        if self.data == "updated" and not isinstance(leaf, ARDL):  # ARDL always estimates again
            fitted_on = GAP
        horizon = SP if self.transformer == "differences dropped" else 1
        forecaster = self.build(leaf, wrapper)
        return one_step_errors(forecaster, y, exog, points, scale, fitted_on, horizon)

    def check(self):
        """Raise unless a fast adapter takes this case and its residuals are the oracle's."""
        y, exog = self.series()
        try:
            forecaster = self.fitted(y, exog)
            if self.data == "skipped":  # it may be rolled, and a fit can spoil its own options
                forecaster.clone().fit(y.copy(), X=exog, fh=[1])
            expected = self.expected(forecaster, y, exog).dropna()
        except Exception as error:
            raise LibraryFails(f"{type(error).__name__}: {error}") from error
        if expected.empty:
            raise LibraryFails("it forecasts nothing")
        test = PortmanteauTest("ljung_box", "asymptotic", lags=12, model_df=0)
        report = test.fit(y, model=forecaster, exog=exog).to_dict()
        if "rolling" in report["residuals"]:
            # Only rolling can follow what sktime then forecasts.
            assert re.search(RULED_OUT, " ".join(report["notes"])), report["notes"]
            return "rolled, with a reason"
        residuals = pd.DataFrame(test.residuals_).dropna()
        if y.ndim == 2:
            residuals = residuals[y.columns]
        tested = [
            label
            for label in y.index[[t for t in POINTS if t < len(y)]]
            if label in residuals.index
        ]
        if self.data == "skipped":  # past the skip itself, the forecast is two steps ahead
            tested = [label for label in tested if label != y.index[GAP]]
        assert len(tested) >= min(3, len(expected)), "too few residuals"
        assert set(tested) <= set(expected.index), "a residual where there is no one-step error"
        size = float(expected.abs().mean().mean())
        np.testing.assert_allclose(residuals.loc[tested], expected.loc[tested], atol=2e-4 * size)
        return "equal to the oracle"


def cases():
    """Every leaf on every kind of data; typical leaves behind every transformer and wrapper."""
    grid = []
    for leaf, data in product(ADAPTERS, DATA):
        repeats_another = leaf in JOINT and "two" in data
        searches = "auto" in leaf.split() and "two" in data
        if not (repeats_another or searches):
            grid.append(Case(leaf, data))
    kinds = cycle(["plain", "two", "exog", "updated", "two exog"])
    wrappers = cycle(["bare", "multiplex", "ignore x", "by level", "nested", "no updates", "bare"])
    for transformer, leaf in product(TRANSFORMERS, TYPICAL):
        grid.append(Case(leaf, next(kinds), transformer, next(wrappers)))
    for wrapper, leaf in product(list(WRAPPERS)[1:], TYPICAL):
        grid.append(Case(leaf, "exog", wrapper=wrapper))
    grid += [Case(leaf, "missing", imputer) for imputer, leaf in product(IMPUTERS, TYPICAL)]
    return grid


def main(pattern=""):
    warnings.simplefilter("ignore")
    counts = Counter()
    for case in cases():
        if not re.search(pattern, str(case)):
            continue
        try:
            counts[case.check()] += 1
        except LibraryFails as error:
            counts["sktime fails by itself"] += 1
            print(f"skip {case}: {' '.join(str(error).split())[:100]}", flush=True)
        except Exception as error:
            counts["WRONG"] += 1
            print(
                f"WRONG {case}: {type(error).__name__} {' '.join(str(error).split())[:400]}",
                flush=True,
            )
    print(dict(counts))
    return int(counts["WRONG"] > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
